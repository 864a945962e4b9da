"""The counts that are far above those of like samples, and the samples that share such genes."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix, vstack

from ..arrays import Array, Samples
from ..runtime.compiled import kernel
from ..runtime.threads import Workers

# A count surprises if its root is this far above its mean's, as about one in a thousand is.
EXCESS = 1.2
MOST_PER_SAMPLE = 24  # Deep samples hold many bursts, of which the largest are kept.
FEWEST_MEMBERS = 5
MOST_CANDIDATES = 400
_MOST_CORES = 60
_JOINS = 8.0  # The evidence, as a log likelihood ratio, by which a gene joins a pair.
_GENE_BLOCK = 512


@dataclass(frozen=True)
class Background:
    """What is expected of a sample: its size, times the rates of its region."""

    regions: Array  # By sample; -1 for one that is not searched.
    rates: Array  # Regions x genes.
    overdispersion: float


def find_surprises(samples: Samples, background: Background, workers: Workers) -> csr_matrix:
    """Return samples x genes, with a 1 for each surprising count."""
    task = partial(_chunk_surprises, np.sqrt(background.rates), background.overdispersion)
    per_row = background.regions, samples.sizes
    parts = samples.source.map(task, *per_row, workers=workers, stage="looking for rare types")
    return vstack(parts, format="csr")


def candidate_cores(surprises: csr_matrix, workers: Workers) -> list[Array]:
    """Return sets of samples that share more surprising genes than chance would give them."""
    by_gene = surprises.T.tocsr()
    frequencies = np.diff(by_gene.indptr)
    is_claimed, cores = np.zeros(surprises.shape[0], bool), list[Array]()
    owners = np.full(surprises.shape[1], -1)  # The last candidate that each gene joined.
    for pair in _linked_pairs(surprises, by_gene, workers):
        if owners[pair[0]] == owners[pair[1]] >= 0:
            continue
        seeds = np.intersect1d(_row(by_gene, pair[0]), _row(by_gene, pair[1]), assume_unique=True)
        if is_claimed[seeds].mean() > 0.5:
            continue
        genes, shared = np.unique(surprises[seeds].indices, return_counts=True)
        by_chance = frequencies[genes] * (shared.sum() / surprises.nnz)
        joins = (evidence(shared, by_chance) > _JOINS) & (5 * shared >= len(seeds))
        genes = np.union1d(genes[joins], pair)
        rows, hits = np.unique(by_gene[genes].indices, return_counts=True)
        rows = rows[hits >= max(np.median(hits[np.searchsorted(rows, seeds)]) / 2, 2)]
        is_claimed[rows] = is_claimed[seeds] = True
        owners[genes] = len(cores)
        cores.append(rows[:: -(-len(rows) // _MOST_CORES)])
        if len(cores) == MOST_CANDIDATES:
            break
    return cores


def evidence(observed: Array, expected: Array) -> Array:
    """The Poisson log likelihood ratio for an excess, and 0 where there is none."""
    observed = np.maximum(observed, expected)
    return observed * np.log(observed / expected) - (observed - expected)


def _row(matrix: csr_matrix, row: int) -> Array:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]


def _linked_pairs(surprises: csr_matrix, by_gene: csr_matrix, workers: Workers) -> Array:
    """Pair each gene with its best partner. Keep the pairs beyond chance, the clearest first."""
    n_genes, per_sample = surprises.shape[1], np.diff(surprises.indptr).astype(float)
    chance = per_sample @ per_sample / max(surprises.nnz, 1) ** 2
    partners, strengths = np.zeros(n_genes, np.int64), np.zeros(n_genes)
    lists = by_gene.indptr, by_gene.indices, surprises.indptr, surprises.indices
    workers.over_blocks(
        lambda genes: _best_partners(*lists, chance, genes.start, genes.stop, partners, strengths),
        n_genes,
        _GENE_BLOCK,
    )
    n_tested = max(int(np.sum(np.diff(by_gene.indptr) >= FEWEST_MEMBERS)), 30)
    genes = np.argsort(-strengths, kind="stable")[: np.sum(strengths > 2 * np.log(n_tested))]
    return np.column_stack([genes, partners[genes]])


def _chunk_surprises(
    root_rates: Array, overdispersion: float, counts: csr_matrix, regions: Array, sizes: Array
) -> csr_matrix:
    genes = np.full((len(sizes), MOST_PER_SAMPLE), -1, np.int32)
    entries = counts.indptr, counts.indices, counts.data
    rows = np.argsort(regions)[np.sum(regions < 0) :]  # A region's rates then stay in the cache.
    _largest_excesses(*entries, rows, regions, np.sqrt(sizes), root_rates, overdispersion, genes)
    indptr, genes = np.append(0, (genes >= 0).sum(axis=1).cumsum()), genes[genes >= 0]
    return csr_matrix((np.ones(len(genes), np.int8), genes, indptr), counts.shape)


@kernel
def _largest_excesses(
    indptr: Array,
    indices: Array,
    data: Array,
    rows: Array,
    regions: Array,
    root_sizes: Array,
    root_rates: Array,
    overdispersion: float,
    genes: Array,
) -> None:
    excesses = np.empty(genes.shape[1], np.float32)
    high = np.empty(root_rates.shape[1] + 1, np.uint32)
    for row in rows:
        root_size, own_rates = np.float32(root_sizes[row]), root_rates[regions[row]]
        n_high = np.uint32(0)
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            # Few counts pass this test, which needs no root and no branch.
            needed = root_size * own_rates[np.uint32(indices[entry])] + np.float32(EXCESS)
            high[n_high] = entry
            n_high += np.uint32(data[entry] > needed * needed)
        excesses[:], least = EXCESS, 0
        for entry in high[:n_high]:
            root = root_size * own_rates[np.uint32(indices[entry])]
            excess = (np.sqrt(data[entry]) - root) / np.sqrt(1 + overdispersion * root * root)
            if excess > excesses[least]:
                excesses[least], genes[row, least] = excess, indices[entry]
                for place in range(len(excesses)):
                    if excesses[place] < excesses[least]:
                        least = place


@kernel
def _best_partners(
    gene_starts: Array,
    samples: Array,
    sample_starts: Array,
    genes: Array,
    chance: float,
    first: int,
    last: int,
    partners: Array,
    strengths: Array,
) -> None:
    together = np.zeros(len(partners), np.int32)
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
                    strength = seen * np.log(seen / expected) - (seen - expected)
                    if seen > expected and strength > strengths[gene]:
                        partners[gene], strengths[gene] = other, strength
