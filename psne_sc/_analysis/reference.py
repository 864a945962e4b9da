"""A finished map as a reference for new samples, shared by `tl.ingest` and `PSNE.transform`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from .._core.arrays import Array, run_once
from .._core.fitted import FittedRates
from .._core.graph.divergence import CountDivergence
from .._core.graph.neighbors import exact_neighbors
from .._core.joint.donors import patterns
from .._core.joint.geometry import Joint, Rates
from .._core.landmarks import Landmarks
from .._core.layout.landmarks import landmark_rows
from .._core.layout.placement import Placed, joined, n_neighbors, placed
from .._core.model.counts import Counts, pooled
from .._core.model.model import RateModel
from .._core.model.windows import RADIUS, Places
from .._core.newcomers import as_compared, new_rates
from .._core.runtime.threads import Workers
from .._core.transfer.novelty import NOVEL, calibrating_rows, many_look_new, novelty
from .._input.checks.counts import all_counts, checked_values
from .._input.checks.covariates import check_like_reference
from .._input.checks.limits import refuse_beyond_memory
from .._input.checks.matching import (
    GeneSet,
    match_genes,
    require_overlap,
    require_same_genes,
    warn_of_missing,
)
from .._input.checks.places import warn_of_other_unit
from .._input.selection import ONLY, Matrix, Selection
from .._report import warn
from .counts import each_modality, joint_counts

_MOST_EXPOSURE_RATIO, _COUNTS_TO_TELL = 3, 100


@dataclass(frozen=True)
class PlacedQuery:
    """New samples on the map."""

    placed: Placed
    novelty: Array
    is_empty: Array  # Whether a sample has no counts in the reference's genes.
    trust: Array | None = None  # If they were aligned: the share of its shift that each was given.

    def report(self, novelty_key: str | None = None, may_align: bool = False) -> None:
        """Warn of batches that were hardly aligned, and of many samples unlike the reference."""
        if self.trust is not None and (n_left := int((self.trust < 0.5).sum())):
            warn(
                f"{n_left:,} of the {len(self.trust):,} new cells are in batches that cover few of "
                "the reference's types. Their effect cannot be told from their types, so most of "
                "it was left in."
            )
        if many_look_new(self.novelty):
            marked = f" (`obs[{novelty_key!r}]` above {NOVEL})" if novelty_key else ""
            warn(
                f"{(self.novelty > NOVEL).mean():.0%} of the new cells look new to the reference"
                f"{marked}, so their places and labels may be wrong. They may be of types that it "
                "lacks"
                + (", or have a batch effect, which `align=True` takes out." if may_align else ".")
            )


@dataclass(frozen=True)
class Projection:
    """New samples under a reference's model."""

    rates: FittedRates
    shallowness: Array  # How many times shallower each is than the reference's shallow samples.
    trust: Array | None


@dataclass(frozen=True)
class MappedModality:
    """What new samples are compared with in one modality."""

    genes: GeneSet
    rates: FittedRates | csr_matrix
    smooth_width: float = 0.0
    places: Places | None = None  # Of the samples, if they were pooled and it is still known.
    spacing: float | None = None  # How far apart they lay.

    @classmethod
    def of(
        cls, genes: GeneSet, rates: Any, params: Mapping[str, Any], places: Places | None
    ) -> "MappedModality":
        if not params.get("smoothed"):
            return cls(genes, rates)
        return cls(
            genes, rates, float(params["smooth_width"]), places, params.get("smooth_spacing")
        )

    @property
    def is_needed(self) -> Array:
        """Which of the used genes the map rests on."""
        if isinstance(self.rates, FittedRates):
            return np.isin(np.arange(len(self.genes.totals)), self.rates.model.genes)
        return self.genes.totals > 0

    def projected(
        self, counts: Counts, columns: Array, landmarks: Array, align: bool, workers: Workers
    ) -> Projection:
        """Return the new samples under the model."""
        # Totals lack the missing genes. The reference tells what share that is, roughly.
        totals, model, missing = self.genes.totals, self.rates.model, 0.0
        if counts.modality.is_sized_by_totals:
            missing = float(totals[columns < 0].sum() / totals.sum())
        else:
            _warn_of_other_exposure(counts, columns[model.genes], model)
        new, trust = new_rates(self.rates[landmarks], counts, columns, missing, align, workers)
        # Missing genes make a sample noisier, so it counts as shallower by their share.
        depths = (1 - missing) * counts.samples.sizes / model.typical_size
        return Projection(new, model.shallow_size / (depths + 1e-30), trust)

    def shared_counts(
        self, matrix: Matrix, align: bool, check_values: bool, workers: Workers
    ) -> tuple[Counts, Array]:
        """Return the new samples' counts, and the column of each reference gene in them, or -1."""
        places, covariates = matrix.columns.places, matrix.columns.covariates
        if places is not None:
            warn_of_other_unit(places, self.places, self.smooth_width, self.spacing)
        if isinstance(self.rates, FittedRates):
            refuse_beyond_memory(len(matrix.samples), self.rates.factors.shape[1], align)
            if covariates is not None and self.rates.covariate_effects is not None:
                check_like_reference(covariates, self.rates.covariate_effects.bounds)
        names = matrix.gene_names
        positions = match_genes(self.genes, names)
        is_found, is_needed = positions >= 0, self.is_needed
        require_overlap(self.genes, names, is_found, is_needed)
        mask = np.isin(np.arange(len(names)), positions)
        columns = np.where(is_found, np.cumsum(mask)[positions] - 1, -1)
        counts = checked_values(replace(matrix, mask=mask), check_values, workers)
        totals = counts.survey.gene_totals[columns[is_found]]
        require_same_genes(self.genes, names, is_found, totals)
        warn_of_missing(is_found, is_needed)
        if places is not None:
            counts = pooled(counts, places, self.smooth_width, workers)
        return counts, columns


@dataclass(frozen=True)
class Reference:
    """A map of one or more modalities, the heaviest first."""

    parts: dict[str, MappedModality]
    scales: dict[str, float]
    coordinates: Array
    epsilon: float | None = None  # Where the counts themselves are compared.

    def receive(
        self,
        selection: Selection,
        labels: list[Array],
        align: bool,
        check_values: bool,
        workers: Workers,
    ) -> PlacedQuery:
        """Place new samples by the modalities that each has, and vote on the `labels`' codes."""
        read = each_modality(
            selection,
            lambda name, matrix: self.parts[name].shared_counts(
                matrix, align, check_values, workers
            ),
        )
        counts = joint_counts(selection, {name: own for name, (own, _) in read.items()})
        if self.epsilon is not None:
            return self._by_counts(self.parts[ONLY].rates, *read[ONLY], labels, workers)
        if ONLY not in self.parts:
            # Only a total of zero is taken as not measured: no cell's place may depend on others.
            counts = counts.measured(workers, least_depth=0)
        rates = Joint({name: part.rates for name, part in self.parts.items()}, self.scales)
        rows = landmark_rows(rates, np.random.default_rng(0), counts.source, workers)
        new = {
            name: self.parts[name].projected(own, read[name][1], rows, align, workers)
            for name, own in counts.parts.items()
        }
        known = Joint({n: as_compared(rates.parts[n][rows], align) for n in new}, self.scales)
        labels, own_rows = [codes[rows] for codes in labels], counts.own_rows
        found: list[Placed] = []
        # Samples without any counts take the first result.
        order, trust = np.zeros(counts.n_samples, int), np.ones(counts.n_samples, np.float32)
        novelties: list[Array] = []
        for held, some in patterns(own_rows).items():
            if not held:
                continue
            heaviest, own, mapped = new[held[0]], own_rows[held[0]][some], self.parts[held[0]]
            order[some] = sum(map(len, novelties)) + np.arange(len(some))
            trust[some] = 1 if heaviest.trust is None else heaviest.trust[own]
            places = (
                mapped.places[rows].in_units(mapped.smooth_width) / RADIUS
                if mapped.places
                else None
            )
            task = partial(_landmarks, known.only(held), self.coordinates[rows], labels, places)
            landmarks, own_misfits = run_once(counts.source, task, workers, "placing")
            compared = Joint({n: new[n].rates[own_rows[n][some]] for n in held}, self.scales)
            found.append(landmarks.place_all(compared, counts.source, workers))
            novelties.append(novelty(found[-1].misfits, heaviest.shallowness[own], own_misfits))
        everyone = Placed(*(values[order] for values in vars(joined(found)).values()))
        return PlacedQuery(
            everyone, np.concatenate(novelties)[order], counts.is_empty, trust if align else None
        )

    def _by_counts(
        self,
        known: csr_matrix,
        counts: Counts,
        columns: Array,
        labels: list[Array],
        workers: Workers,
    ) -> PlacedQuery:
        """A misfit is then the mean divergence from the neighbours."""
        assert self.epsilon is not None
        is_found, k = columns >= 0, n_neighbors(known.shape[0])
        known, new = known[:, is_found], all_counts(counts, workers)[:, columns[is_found]]
        found = exact_neighbors(CountDivergence(new, known, self.epsilon), k, workers)
        rows = calibrating_rows(known.shape[0])
        own = exact_neighbors(CountDivergence(known[rows], known, self.epsilon), k, workers, rows)
        misfits, own_misfits = (part.divergences.mean(axis=1) for part in (found, own))
        return PlacedQuery(
            placed(found, misfits, self.coordinates, labels, workers),
            novelty(misfits, np.ones(len(misfits)), own_misfits),
            counts.survey.totals == 0,
        )


def _warn_of_other_exposure(counts: Counts, columns: Array, model: RateModel) -> None:
    """Sizes that are not totals have a unit, and so has the length of a bin without sizes."""
    is_seen = columns >= 0
    observed = model.noise.count_scale * counts.survey.gene_totals[columns[is_seen]].sum()
    expected = float(model.mean_rates[is_seen].sum()) * counts.sizes.sum() / model.typical_size
    low, high = sorted((observed, expected))
    if high > max(_MOST_EXPOSURE_RATIO * low, _COUNTS_TO_TELL):
        warn(
            f"For their sizes, the new samples have {high / max(low, 1):,.0f} times "
            f"{'more' if observed > expected else 'fewer'} counts than the reference, which is "
            "read as a change in every rate. Unless it is one, give `size_factors` in the "
            "reference's unit or, without them, count in windows of the reference's length."
        )


def _landmarks(
    rates: Rates,
    coordinates: Array,
    labels: list[Array],
    places: Array | None,
    workers: Workers,
) -> tuple[Landmarks, Array]:
    landmarks = Landmarks.of(rates, coordinates, labels, workers)
    return landmarks, landmarks.own_misfits(places, workers)
