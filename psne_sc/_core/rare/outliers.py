"""Counts far above their cluster's rate, and the samples that share such outlier genes."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix, vstack

from ..arrays import Array, Samples, evenly_spaced
from ..runtime.compiled import kernel
from ..runtime.threads import Workers

# A count is an outlier if its root is this far above its mean's, as about one in a thousand is.
EXCESS = 1.2
MOST_PER_SAMPLE = 24  # The largest are kept, which bounds the memory.
FEWEST_MEMBERS = 5
MOST_CANDIDATES, _MOST_IN_CORE = 400, 60  # They bound the time.
_GENE_BLOCK = 512


@dataclass(frozen=True)
class Background:
    """What is expected of a sample: its size, times the rates of its cluster."""

    clusters: Array  # By sample; -1 for one that is not searched.
    rates: Array  # Clusters x genes.
    overdispersion: float


def find_outliers(samples: Samples, background: Background, workers: Workers) -> csr_matrix:
    """Return samples x genes, with a 1 for each outlier count."""
    task = partial(_chunk_outliers, np.sqrt(background.rates), background.overdispersion)
    per_row = background.clusters, samples.sizes
    parts = samples.source.map(task, *per_row, workers=workers, stage="looking for rare types")
    return vstack(parts, format="csr")


def candidate_cores(outliers: csr_matrix, workers: Workers) -> list[Array]:
    """Return sets of samples that share more outlier genes than chance would give them."""
    by_gene = outliers.T.tocsr()
    frequencies = np.diff(by_gene.indptr)
    least_ratio = np.log(max(np.sum(frequencies >= FEWEST_MEMBERS), 30))  # Bonferroni's bound.
    is_claimed, cores = np.zeros(outliers.shape[0], bool), list[Array]()
    for pair in _linked_pairs(outliers, by_gene, 2 * least_ratio, workers):
        seeds = np.intersect1d(_row(by_gene, pair[0]), _row(by_gene, pair[1]), assume_unique=True)
        if is_claimed[seeds].mean() > 0.5:
            continue
        # The other genes of the seeds bring in the members that missed one of the pair.
        genes, shared = np.unique(_rows(outliers, seeds), return_counts=True)
        ratios = log_likelihood_ratio(shared, frequencies[genes] * (shared.sum() / outliers.nnz))
        genes = np.union1d(genes[ratios > least_ratio], pair)
        rows, hits = np.unique(_rows(by_gene, genes), return_counts=True)
        rows = rows[hits >= max(np.median(hits[np.searchsorted(rows, seeds)]) / 2, 2)]
        is_claimed[rows] = is_claimed[seeds] = True
        cores.append(rows[evenly_spaced(len(rows), _MOST_IN_CORE)])
        if len(cores) == MOST_CANDIDATES:
            break
    return cores


def log_likelihood_ratio(observed: Array, expected: Array) -> Array:
    """Poisson's, for an excess over what was expected. Where there is none, it is 0."""
    observed = np.maximum(observed, expected)
    return observed * np.log(observed / expected) - (observed - expected)


def _row(matrix: csr_matrix, row: int) -> Array:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]


def _rows(matrix: csr_matrix, rows: Array) -> Array:
    """Return `matrix[rows].indices`, without the cost of a new matrix."""
    stops, lengths = matrix.indptr[rows + 1], matrix.indptr[rows + 1] - matrix.indptr[rows]
    return matrix.indices[np.repeat(stops - lengths.cumsum(), lengths) + np.arange(lengths.sum())]


def _linked_pairs(
    outliers: csr_matrix, by_gene: csr_matrix, least_ratio: float, workers: Workers
) -> Array:
    """Pair each gene with its best partner. Keep the pairs beyond chance, the clearest first."""
    n_genes, per_sample = outliers.shape[1], np.diff(outliers.indptr).astype(float)
    chance = per_sample @ per_sample / max(outliers.nnz, 1) ** 2
    partners, ratios = np.zeros(n_genes, np.int64), np.zeros(n_genes)
    lists = by_gene.indptr, by_gene.indices, outliers.indptr, outliers.indices

    def pair(genes: slice) -> None:
        together = np.zeros(n_genes, np.int32)
        _best_partners(*lists, chance, genes.start, genes.stop, together, partners, ratios)

    workers.over_blocks(pair, n_genes, _GENE_BLOCK)
    genes = np.argsort(-ratios, kind="stable")[: np.sum(ratios > least_ratio)]
    return np.column_stack([genes, partners[genes]])


def _chunk_outliers(
    root_rates: Array, overdispersion: float, counts: csr_matrix, clusters: Array, sizes: Array
) -> csr_matrix:
    genes = np.full((len(sizes), MOST_PER_SAMPLE), -1, np.int32)
    entries = counts.indptr, counts.indices, counts.data
    rows = np.argsort(clusters)[np.sum(clusters < 0) :]  # A cluster's rates then stay in the cache.
    expected = clusters, np.sqrt(sizes), root_rates, overdispersion
    _largest_excesses(*entries, rows, *expected, np.full(genes.shape, EXCESS, "f4"), genes)
    indptr, genes = np.append(0, (genes >= 0).sum(axis=1).cumsum()), genes[genes >= 0]
    return csr_matrix((np.ones(len(genes), np.int8), genes, indptr), counts.shape)


@kernel
def _largest_excesses(
    indptr: Array,
    indices: Array,
    data: Array,
    rows: Array,
    clusters: Array,
    root_sizes: Array,
    root_rates: Array,
    overdispersion: float,
    excesses: Array,
    genes: Array,
) -> None:
    for row in rows:
        root_size, own_rates = np.float32(root_sizes[row]), root_rates[clusters[row]]
        least, least_excess = 0, np.float32(EXCESS)
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            root = root_size * own_rates[np.uint32(indices[entry])]
            if data[entry] <= (root + np.float32(EXCESS)) ** 2:  # Most counts, with no root taken.
                continue
            excess = (np.sqrt(data[entry]) - root) / np.sqrt(1 + overdispersion * root * root)
            if excess > least_excess:
                excesses[row, least], genes[row, least] = excess, indices[entry]
                least_excess = excesses[row, least]
                for slot in range(genes.shape[1]):
                    if excesses[row, slot] < least_excess:
                        least, least_excess = slot, excesses[row, slot]


@kernel
def _best_partners(
    gene_starts: Array,
    samples: Array,
    sample_starts: Array,
    genes: Array,
    chance: float,
    first: int,
    last: int,
    together: Array,
    partners: Array,
    ratios: Array,
) -> None:
    for gene in range(first, last):
        own = samples[gene_starts[gene] : gene_starts[gene + 1]]
        for sample in own:
            for other in genes[sample_starts[sample] : sample_starts[sample + 1]]:
                together[other] += 1
        for sample in own:
            for other in genes[sample_starts[sample] : sample_starts[sample + 1]]:
                seen, together[other] = together[other], 0
                if seen >= FEWEST_MEMBERS and other != gene:
                    expected = chance * len(own) * (gene_starts[other + 1] - gene_starts[other])
                    ratio = seen * np.log(seen / expected) - (seen - expected)
                    if seen > expected and ratio > ratios[gene]:
                        partners[gene], ratios[gene] = other, ratio
