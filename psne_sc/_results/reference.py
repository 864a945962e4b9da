"""A finished map as a reference for new samples, shared by `tl.ingest` and `PSNE.transform`."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_matrix

from .._core.arrays import Array
from .._core.counts import Counts, pooled
from .._core.graph.divergence import CountDivergence, Divergence, RateDivergence, rate_divergence
from .._core.layout.placement import reference_neighbors
from .._core.pipeline import FittedRates
from .._core.rates.model import project
from .._core.threads import Workers
from .._input.checks import Selection, all_counts, valid_counts, warn_of_empty
from .._input.matching import (
    GeneSet,
    match_genes,
    require_overlap,
    require_same_genes,
    warn_of_missing,
)


@dataclass(frozen=True)
class Matches:
    """Each new sample's nearest reference samples, and its affinities to them."""

    indices: Array
    affinities: Array
    is_empty: Array  # Whether it has no counts in the reference's genes.


@dataclass(frozen=True)
class Reference:
    """What new samples are compared with."""

    genes: GeneSet
    rates: FittedRates | csr_matrix
    epsilon: float | None = None  # Where the rates are the counts themselves.
    smooth_width: float = 0.0

    def neighbors(self, selection: Selection, check_values: bool, workers: Workers) -> Matches:
        """Find the new samples' neighbours in the reference."""
        counts, columns = self._shared_counts(selection, check_values, workers)
        is_found = columns >= 0
        divergence: Divergence
        if isinstance(self.rates, FittedRates):
            by_totals = selection.sizes is None
            divergence = self._between_rates(self.rates, counts, columns, by_totals, workers)
        else:
            assert self.epsilon is not None
            queries = all_counts(counts, workers)[:, columns[is_found]]
            divergence = CountDivergence(queries, self.rates[:, is_found], self.epsilon)
        return Matches(*reference_neighbors(divergence, workers), counts.survey.totals == 0)

    def _shared_counts(
        self, selection: Selection, check_values: bool, workers: Workers
    ) -> tuple[Counts, Array]:
        """Return the new samples' counts, and the column of each reference gene in them, or -1."""
        names = selection.gene_names
        places = match_genes(self.genes, names)
        is_found, is_needed = places >= 0, self.genes.totals > 0
        if isinstance(self.rates, FittedRates):
            is_needed = np.isin(np.arange(len(places)), self.rates.model.genes)
        require_overlap(self.genes, names, is_found, is_needed)
        mask = np.isin(np.arange(len(names)), places)
        counts = valid_counts(replace(selection, mask=mask), check_values, workers)
        columns = np.where(is_found, np.cumsum(mask)[places] - 1, -1)
        totals = counts.survey.gene_totals[columns[is_found]]
        require_same_genes(self.genes, names, is_found, totals)
        warn_of_missing(is_found, is_needed)
        if selection.places is not None:
            counts = pooled(counts, selection.places, self.smooth_width, workers)
        warn_of_empty(selection, counts)
        return counts, columns

    def _between_rates(
        self, rates: FittedRates, counts: Counts, columns: Array, by_totals: bool, workers: Workers
    ) -> RateDivergence:
        # Totals lack the missing genes. The reference tells what share that is, roughly.
        totals, model = self.genes.totals, rates.model
        missing = float(totals[columns < 0].sum() / totals.sum()) if by_totals else 0.0
        sizes, doubt = counts.samples.sizes / (1 - missing), (missing / 2) ** 2
        factors = project(counts.samples.source, sizes, model, workers, columns[model.genes], doubt)
        # New samples are uncorrected, so they are compared with the reference as it was.
        known = rates.factors if rates.uncorrected is None else rates.uncorrected
        return RateDivergence(
            rate_divergence(model, factors, workers).queries,
            rate_divergence(model, known, workers).keys,
        )
