"""A finished map as a reference for new samples, shared by `tl.ingest` and `PSNE.transform`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from .._core.arrays import Array
from .._core.fitted import FittedRates
from .._core.graph.divergence import CountDivergence
from .._core.graph.neighbors import exact_neighbors
from .._core.joint.geometry import Joint
from .._core.layout.landmarks import landmark_rows
from .._core.layout.placement import n_neighbors, placed
from .._core.model.counts import Counts, pooled
from .._core.model.model import RateModel
from .._core.model.windows import RADIUS, Places
from .._core.newcomers import (
    Arrivals,
    Projection,
    SharedFeatures,
    as_compared,
    place_new,
    projected,
)
from .._core.runtime.threads import Workers
from .._core.transfer.novelty import NOVEL, calibrating_rows, many_look_new, novelty
from .._input.checks.counts import all_counts, checked_values
from .._input.checks.covariates import require_as_many, warn_of_other_units
from .._input.checks.limits import refuse_beyond_memory
from .._input.checks.matching import (
    GeneSet,
    match_genes,
    require_same_genes,
    require_shared_genes,
    warn_of_missing,
)
from .._input.checks.places import warn_of_other_unit
from .._input.selection import ONLY, Matrix, Selection
from .._report import about, warn
from .counts import each_modality, joint_counts
from .measured import panels_of_query, warn_of_failures

_MOST_EXPOSURE_RATIO, _COUNTS_TO_TELL = 3, 100


def report_arrivals(
    found: Arrivals, novelty_key: str | None = None, may_align: bool = False
) -> None:
    """Warn of batches that were hardly aligned, and of many samples unlike the reference."""
    if n_left := int((found.trust < 0.5).sum()):
        warn(
            f"{n_left:,} of the {len(found.trust):,} new cells are in batches that cover few of "
            "the reference's types. Their effect cannot be told from their types, so most of "
            "it was left in."
        )
    if many_look_new(found.novelty):
        marked = f" (`obs[{novelty_key!r}]` above {NOVEL})" if novelty_key else ""
        warn(
            f"{(found.novelty > NOVEL).mean():.0%} of the new cells look new to the reference"
            f"{marked}, so their places and labels may be wrong. They may be of types that it "
            "lacks"
            + (", or have a batch effect, which `align=True` takes out." if may_align else ".")
        )


@dataclass(frozen=True)
class MappedModality:
    """What new samples are compared with in one modality."""

    genes: GeneSet
    rates: FittedRates | csr_matrix
    smooth_width: float = 0.0
    places: Places | None = None  # Where the samples lay, if they were pooled and it is known.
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
        """Return the new samples under the model, by the features that each of them measured."""
        totals, model = self.genes.totals, self.rates.model
        panels, is_measured = panels_of_query(counts, columns, self.rates, workers)
        # Totals lack the missing genes. The reference tells what share that is, roughly.
        missing = ~is_measured @ totals / totals.sum() * counts.modality.is_sized_by_totals
        if not counts.modality.is_sized_by_totals:
            seen = np.where(is_measured.all(axis=0), columns, -1)
            _warn_of_other_exposure(counts, seen[model.genes], model)
        shared = SharedFeatures(columns, is_measured, missing, panels)
        found = projected(self.rates[landmarks], counts, shared, align, workers)
        if (effects := self.rates.covariate_effects) and counts.covariates is not None:
            warn_of_other_units(counts.covariates, effects.bounds, found.is_converted)
        return found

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
                require_as_many(covariates, self.rates.covariate_effects.bounds)
        names = matrix.gene_names
        positions = match_genes(self.genes, names)
        is_found, is_needed = positions >= 0, self.is_needed
        require_shared_genes(self.genes, names, is_found, is_needed)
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
    epsilon: float | None = None  # Set in the flavors that compare the counts themselves.
    is_imputed: dict[str, Array] = field(default_factory=dict)  # As in `Joint`.

    def receive(
        self,
        selection: Selection,
        labels: list[Array],
        align: bool,
        check_values: bool,
        workers: Workers,
    ) -> Arrivals:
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
        counts = counts.measured(workers)
        rates = Joint({name: part.rates for name, part in self.parts.items()}, self.scales)
        rows = landmark_rows(rates, np.random.default_rng(0), counts.source, workers)
        new, windows = {}, None
        for name, own in counts.parts.items():
            mapped = self.parts[name]
            with about(selection.parts[name].name):
                new[name] = mapped.projected(own, read[name][1], rows, align, workers)
            if windows is None and mapped.places:
                windows = mapped.places[rows].in_units(mapped.smooth_width) / RADIUS
        compared = {name: as_compared(rates.parts[name], align) for name in new}
        known = Joint(compared, self.scales, self.is_imputed)[rows]
        labels = [codes[rows] for codes in labels]
        found = place_new(known, self.coordinates[rows], labels, windows, counts, new, workers)
        for name, n_failed in found.n_failed.items():
            warn_of_failures(selection.parts[name], n_failed)
        return found

    def _by_counts(
        self,
        known: csr_matrix,
        counts: Counts,
        columns: Array,
        labels: list[Array],
        workers: Workers,
    ) -> Arrivals:
        """Place by the counts themselves. A misfit is the mean divergence from the neighbours."""
        assert self.epsilon is not None
        is_found, k = columns >= 0, n_neighbors(known.shape[0])
        known, new = known[:, is_found], all_counts(counts, workers)[:, columns[is_found]]
        found = exact_neighbors(CountDivergence(new, known, self.epsilon), k, workers)
        rows = calibrating_rows(known.shape[0])
        own = exact_neighbors(CountDivergence(known[rows], known, self.epsilon), k, workers, rows)
        misfits, own_misfits = (part.divergences.mean(axis=1) for part in (found, own))
        on_map = placed(found, misfits, self.coordinates, labels, workers)
        ones, is_empty = np.ones(len(misfits)), counts.survey.totals == 0
        return Arrivals(on_map, novelty(misfits, ones, own_misfits), is_empty, ones, {})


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
