"""One pass over the counts, for all that the checks and the choice of genes need."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, CountSource
from ..runtime.compiled import kernel
from ..runtime.interrupts import interruptible
from ..runtime.threads import Workers

LARGEST_COUNT = 1e15  # Sums of products stay finite in float32.
_LOG_2_PI = float(np.log(2 * np.pi))


@dataclass(frozen=True)
class Survey:
    """Sums by sample and by gene."""

    totals: Array
    sizes: Array  # Those with which `gene_log_terms` was made.
    hashes: Array  # Of each sample's counts, to tell whether they are equal or have changed.
    log_p_bounds: Array  # At no Poisson rates are a sample's counts more probable than this.
    fractional: Array  # Whether a sample holds a value that is not whole.
    invalid: Array  # Whether it holds one that is negative, too large or not a number.
    gene_totals: Array
    gene_log_terms: Array  # Sum of y log(y / size): the data's part of the Poisson deviance.
    n_nonzero: int
    mean_log_count: float  # Of those above zero.

    @property
    def count_scale(self) -> float:
        """Values that are mostly below one count would pass for noise, so they are scaled up."""
        return max(self.n_nonzero / float(self.totals.sum()), 1.0)


@interruptible
def survey(counts: CountSource, sizes: Array | None, workers: Workers) -> Survey:
    """Survey the counts. Without `sizes`, a sample's size is its total."""
    given = np.zeros(counts.shape[0]) if sizes is None else sizes
    parts, sums = counts.map_and_sum(_survey_chunk, given, workers=workers, stage="reading counts")
    totals, *by_sample = (np.concatenate(values) for values in zip(*parts, strict=True))
    hashes, log_p_bounds, fractional, invalid = by_sample
    n_nonzero, log_counts = sums[-1]
    return Survey(
        totals=totals,
        sizes=totals if sizes is None else sizes,
        hashes=hashes,
        log_p_bounds=log_p_bounds,
        fractional=fractional,
        invalid=invalid,
        gene_totals=sums[:-1, 0].copy(),
        gene_log_terms=sums[:-1, 1].copy(),
        n_nonzero=int(n_nonzero),
        mean_log_count=float(log_counts / max(n_nonzero, 1)),
    )


def is_invalid(values: Array) -> Array:
    """Mark the values that cannot be counts."""
    return ~((values >= 0) & (values <= LARGEST_COUNT))


def _survey_chunk(chunk: csr_matrix, sizes: Array) -> tuple[tuple[Array, ...], Array]:
    """Return the values by sample; and two sums for each gene, then two for the whole chunk."""
    n_rows, n_genes = chunk.shape
    totals, hashes = np.zeros(n_rows), np.zeros(n_rows, np.uint64)
    fractional, invalid = np.zeros(n_rows, bool), np.zeros(n_rows, bool)
    log_p_bounds, sums = np.zeros(n_rows, np.float32), np.zeros((n_genes + 1, 2))
    with np.errstate(all="ignore"):
        logs = np.log(chunk.data)
        sums[-1] = len(logs), logs.sum()
    _sum_rows(chunk.indptr, chunk.data, logs, totals, log_p_bounds, fractional, invalid)
    _hash_rows(chunk.indptr, chunk.indices, chunk.data.view(np.uint32), hashes)
    sizes = np.where(sizes > 0, sizes, totals)
    _sum_genes(chunk.indptr, chunk.indices, chunk.data, logs, sizes, sums)
    return (totals, hashes, log_p_bounds, fractional, invalid), sums


@kernel
def _sum_rows(
    indptr: Array,
    data: Array,
    logs: Array,
    totals: Array,
    log_p_bounds: Array,
    fractional: Array,
    invalid: Array,
) -> None:
    for row in range(len(totals)):
        values, own_logs = data[indptr[row] : indptr[row + 1]], logs[indptr[row] : indptr[row + 1]]
        total, log_variances, n_whole, n_valid = 0.0, 0.0, 0, 0
        for entry in range(len(values)):
            value, term = values[entry], own_logs[entry] + _LOG_2_PI
            total += value
            log_variances += term if term > 0 else 0.0
            n_whole += value == np.floor(value)
            n_valid += (value >= 0) & (value <= LARGEST_COUNT)
        totals[row] = total
        log_p_bounds[row] = -log_variances / 2  # Poisson(y; rate) <= 1 / sqrt(2 pi y), by Stirling.
        fractional[row] = n_whole < len(values)
        invalid[row] = n_valid < len(values)


@kernel
def _hash_rows(indptr: Array, indices: Array, bits: Array, hashes: Array) -> None:
    for row in range(len(hashes)):
        genes, values = indices[indptr[row] : indptr[row + 1]], bits[indptr[row] : indptr[row + 1]]
        total = np.uint64(0)
        for entry in range(len(values)):
            mixed = (np.uint64(values[entry]) << np.uint64(32)) | np.uint64(genes[entry])
            for _ in range(2):
                mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
            total += mixed ^ (mixed >> np.uint64(31))
        hashes[row] = total


@kernel
def _sum_genes(
    indptr: Array, indices: Array, data: Array, logs: Array, sizes: Array, by_gene: Array
) -> None:
    for row in range(len(sizes)):
        log_size = np.log(sizes[row])
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            gene = np.uint32(indices[entry])
            by_gene[gene, 0] += data[entry]
            by_gene[gene, 1] += data[entry] * (logs[entry] - log_size)
