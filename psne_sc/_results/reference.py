"""A finished map as a reference for new samples, shared by `tl.ingest` and `PSNE.transform`."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_matrix

from .._core.arrays import Array
from .._core.graph.divergence import CountDivergence, Divergence, RateDivergence, rate_divergence
from .._core.layout.placement import reference_neighbors
from .._core.pipeline import Counts, FittedRates
from .._core.rates.model import project
from .._core.threads import Workers
from .._input.checks import Selection, all_counts, checked_values
from .._input.matching import GeneSet, match_genes, require_overlap


@dataclass(frozen=True)
class Reference:
    """What new samples are compared with."""

    genes: GeneSet
    rates: FittedRates | csr_matrix
    epsilon: float | None = None  # Where the rates are the counts themselves.

    def neighbors(
        self, selection: Selection, check_values: bool, workers: Workers
    ) -> tuple[Array, Array]:
        """Return each new sample's nearest reference samples, and its affinities to them."""
        places = match_genes(self.genes, selection.gene_names)
        is_found, is_needed = places >= 0, self.genes.totals > 0
        if isinstance(self.rates, FittedRates):
            is_needed = np.isin(np.arange(len(places)), self.rates.model.genes)
        require_overlap(is_found, is_needed)
        mask = np.isin(np.arange(len(selection.gene_names)), places)
        counts = checked_values(replace(selection, mask=mask), check_values, workers)
        columns = np.where(is_found, np.cumsum(mask)[places] - 1, -1)

        divergence: Divergence
        if isinstance(self.rates, FittedRates):
            by_totals = selection.sizes is None
            divergence = self._between_rates(self.rates, counts, columns, by_totals, workers)
        else:
            assert self.epsilon is not None
            queries = all_counts(counts, workers)[:, columns[is_found]]
            divergence = CountDivergence(queries, self.rates[:, is_found], self.epsilon)
        return reference_neighbors(divergence, workers)

    def _between_rates(
        self, rates: FittedRates, counts: Counts, columns: Array, by_totals: bool, workers: Workers
    ) -> RateDivergence:
        # Totals lack the missing genes. The reference tells what share that is, roughly.
        totals, model = self.genes.totals, rates.model
        missing = float(totals[columns < 0].sum() / totals.sum()) if by_totals else 0.0
        sizes, doubt = counts.sizes / (1 - missing), (missing / 2) ** 2
        factors = project(counts.source, sizes, model, workers, columns[model.genes], doubt)
        # New samples are uncorrected, so they are compared with the reference as it was.
        known = rates.factors if rates.uncorrected is None else rates.uncorrected
        return RateDivergence(
            rate_divergence(model, factors, workers).queries,
            rate_divergence(model, known, workers).keys,
        )
