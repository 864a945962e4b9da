"""One pass over the counts, for all that the checks and the choice of genes need."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, CountSource
from ..runtime.compiled import inlined, kernel
from ..runtime.interrupts import interruptible
from ..runtime.threads import Workers
from .exponentials import log

LARGEST_COUNT = 1e15  # Sums of products stay finite in float32.
_LARGEST_VALID = np.float32(LARGEST_COUNT)
_ZERO, _NONE, _LOG_2_PI = np.float32(0), np.int32(0), np.float32(np.log(2 * np.pi))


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
    by_sample = totals, hashes, log_p_bounds, fractional, invalid
    logs = np.empty(n_genes, np.float32)  # Of one row.
    _survey_rows(chunk.indptr, chunk.indices, chunk.data, sizes, logs, *by_sample, sums)
    return by_sample, sums


@kernel
def _survey_rows(
    indptr: Array,
    indices: Array,
    data: Array,
    sizes: Array,
    logs: Array,
    totals: Array,
    hashes: Array,
    log_p_bounds: Array,
    fractional: Array,
    invalid: Array,
    sums: Array,
) -> None:
    for row in range(len(totals)):
        genes, values = indices[indptr[row] : indptr[row + 1]], data[indptr[row] : indptr[row + 1]]
        total, log_total, log_variances, n_whole, n_valid = 0.0, _ZERO, _ZERO, _NONE, _NONE
        for entry in range(len(values)):
            value = values[entry]
            logs[entry] = own_log = log(value)
            log_total += own_log
            log_variances += own_log + _LOG_2_PI if own_log > -_LOG_2_PI else _ZERO
            n_whole = np.int32(n_whole + (value == np.floor(value)))
            n_valid = np.int32(n_valid + ((value >= 0) & (value <= _LARGEST_VALID)))
        for entry in range(len(values)):  # Apart, as its double precision would halve the vectors.
            total += values[entry]
        totals[row] = total
        log_p_bounds[row] = -log_variances / 2  # Poisson(y; rate) <= 1 / sqrt(2 pi y), by Stirling.
        fractional[row], invalid[row] = n_whole < len(values), n_valid < len(values)
        sums[-1, 0] += len(values)
        sums[-1, 1] += log_total

        log_size, row_hash = np.log(sizes[row] if sizes[row] > 0 else total), np.uint64(0)
        for entry in range(len(values)):
            gene, value = np.uint32(genes[entry]), np.float32(values[entry])
            sums[gene, 0] += value
            sums[gene, 1] += value * (logs[entry] - log_size)
        for entry in range(len(values)):
            bits = np.uint64(np.float32(values[entry]).view(np.uint32))
            row_hash += _mixed((bits << np.uint64(32)) | np.uint64(genes[entry]))
        hashes[row] = row_hash


@inlined
def _mixed(bits: np.uint64) -> np.uint64:
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return bits ^ (bits >> np.uint64(31))
