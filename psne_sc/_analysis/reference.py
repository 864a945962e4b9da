"""A finished map as a reference for new samples, shared by `tl.ingest` and `PSNE.transform`."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from .._core.arrays import Array, CountSource, run_once
from .._core.fitted import FittedRates
from .._core.graph.divergence import CountDivergence
from .._core.graph.neighbors import exact_neighbors
from .._core.joint.geometry import Rates
from .._core.landmarks import Landmarks
from .._core.layout.landmarks import landmark_rows
from .._core.layout.placement import Placed, n_neighbors, placed
from .._core.model.counts import Counts, pooled
from .._core.model.model import RateModel
from .._core.model.windows import RADIUS, Places
from .._core.newcomers import as_compared, new_rates
from .._core.runtime.threads import Workers
from .._core.transfer.novelty import NOVEL, calibrating_rows, many_look_new, novelty
from .._input.checks.counts import Selection, all_counts, checked_values, warn_of_empty
from .._input.checks.covariates import check_like_reference
from .._input.checks.limits import refuse_beyond_memory
from .._input.checks.matching import (
    GeneSet,
    match_genes,
    require_overlap,
    require_same_genes,
    warn_of_missing,
)
from .._report import warn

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
class Reference:
    """What new samples are compared with."""

    genes: GeneSet
    rates: FittedRates | csr_matrix
    coordinates: Array
    epsilon: float | None = None  # Where the rates are the counts themselves.
    smooth_width: float = 0.0
    places: Places | None = None  # Of the samples, if they were pooled and it is still known.

    def receive(
        self,
        selection: Selection,
        labels: list[Array],
        align: bool,
        check_values: bool,
        workers: Workers,
    ) -> PlacedQuery:
        """Place new samples, and vote on each of the reference's `labels`, which are codes."""
        counts, columns = self.shared_counts(selection, align, check_values, workers)
        if not isinstance(self.rates, FittedRates):
            return self._by_counts(self.rates, counts, columns, labels, workers)
        rows = landmark_rows(self.rates, np.random.default_rng(0), counts.source, workers)
        new, known = self.projected(counts, columns, rows, align, workers), self.rates[rows]
        found = self.placed(
            as_compared(known, align),
            new.rates,
            new.shallowness,
            rows,
            labels,
            counts.source,
            workers,
        )
        return PlacedQuery(*found, counts.survey.totals == 0, new.trust)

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
        # Missing genes add only noise, so they are excused twice over.
        depths = (1 - missing) * counts.samples.sizes / model.typical_size
        return Projection(new, model.shallow_size / (depths + 1e-30), trust)

    def placed(
        self,
        known: Rates,
        new: Rates,
        shallowness: Array,
        rows: Array,
        labels: list[Array],
        source: CountSource,
        workers: Workers,
    ) -> tuple[Placed, Array]:
        """Place new samples among the `known` ones, which are these rows. Also return novelties."""
        labels = [codes[rows] for codes in labels]
        places = self.places[rows].in_units(self.smooth_width) / RADIUS if self.places else None
        task = partial(_landmarks, known, self.coordinates[rows], labels, places)
        landmarks, own_misfits = run_once(source, task, workers, "placing")
        found = landmarks.place_all(new, source, workers)
        return found, novelty(found.misfits, shallowness, own_misfits)

    def shared_counts(
        self, selection: Selection, align: bool, check_values: bool, workers: Workers
    ) -> tuple[Counts, Array]:
        """Return the new samples' counts, and the column of each reference gene in them, or -1."""
        if isinstance(self.rates, FittedRates):
            refuse_beyond_memory(len(selection.sample_names), self.rates.factors.shape[1], align)
            if selection.covariates is not None and self.rates.covariate_effects is not None:
                check_like_reference(selection.covariates, self.rates.covariate_effects.bounds)
        names = selection.gene_names
        positions = match_genes(self.genes, names)
        is_found, is_needed = positions >= 0, self.genes.totals > 0
        if isinstance(self.rates, FittedRates):
            is_needed = np.isin(np.arange(len(positions)), self.rates.model.genes)
        require_overlap(self.genes, names, is_found, is_needed)
        mask = np.isin(np.arange(len(names)), positions)
        columns = np.where(is_found, np.cumsum(mask)[positions] - 1, -1)
        counts = checked_values(replace(selection, mask=mask), check_values, workers)
        totals = counts.survey.gene_totals[columns[is_found]]
        require_same_genes(self.genes, names, is_found, totals)
        warn_of_missing(is_found, is_needed)
        if selection.places is not None:
            counts = pooled(counts, selection.places, self.smooth_width, workers)
        warn_of_empty(selection, counts)
        return counts, columns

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
