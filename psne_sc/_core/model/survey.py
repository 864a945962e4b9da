"""One pass over the counts, for all that the checks and the choice of genes need."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, CountSource
from ..runtime.compiled import kernel
from ..runtime.interrupts import interruptible
from ..runtime.threads import Workers

LARGEST_COUNT = 1e15  # Sums of products stay finite in float32.


@dataclass(frozen=True)
class Survey:
    """Sums by sample and by gene."""

    totals: Array
    hashes: Array  # Of each sample's counts, to tell whether they have changed.
    fractional: Array  # Whether a sample holds a value that is not whole.
    invalid: Array  # Whether it holds one that is negative, too large or not a number.
    gene_totals: Array
    gene_log_terms: Array  # Sum of y log(y / size): the data's part of the Poisson deviance.
    n_nonzero: int

    @property
    def count_scale(self) -> float:
        """Values that are mostly below one count would pass for noise, so they are scaled up."""
        return max(self.n_nonzero / float(self.totals.sum()), 1.0)


@interruptible
def survey(counts: CountSource, sizes: Array | None, workers: Workers) -> Survey:
    """Survey the counts. Without `sizes`, a sample's size is its total."""
    given = np.zeros(counts.shape[0]) if sizes is None else sizes
    parts = counts.map(_survey_chunk, given, workers=workers, stage="reading counts")
    return Survey(
        totals=np.concatenate([part.totals for part in parts]),
        hashes=np.concatenate([part.hashes for part in parts]),
        fractional=np.concatenate([part.fractional for part in parts]),
        invalid=np.concatenate([part.invalid for part in parts]),
        gene_totals=sum((part.gene_totals for part in parts), np.zeros(1)),
        gene_log_terms=sum((part.gene_log_terms for part in parts), np.zeros(1)),
        n_nonzero=sum(part.n_nonzero for part in parts),
    )


def is_invalid(values: Array) -> Array:
    """Mark the values that cannot be counts."""
    return ~((values >= 0) & (values <= LARGEST_COUNT))


def _survey_chunk(chunk: csr_matrix, sizes: Array) -> Survey:
    n_rows, n_genes = chunk.shape
    totals, hashes = np.zeros(n_rows), np.zeros(n_rows, np.uint64)
    fractional, invalid = np.zeros(n_rows, bool), np.zeros(n_rows, bool)
    by_gene = np.zeros((n_genes, 2))
    with np.errstate(all="ignore"):
        logs = np.log(chunk.data)
    _sum_rows(chunk.indptr, chunk.data, totals, fractional, invalid)
    _hash_rows(chunk.indptr, chunk.indices, chunk.data.view(np.uint32), hashes)
    sizes = np.where(sizes > 0, sizes, totals)
    _sum_genes(chunk.indptr, chunk.indices, chunk.data, logs, sizes, by_gene)
    return Survey(totals, hashes, fractional, invalid, by_gene[:, 0], by_gene[:, 1], chunk.nnz)


@kernel
def _sum_rows(indptr: Array, data: Array, totals: Array, fractional: Array, invalid: Array) -> None:
    for row in range(len(totals)):
        values = data[indptr[row] : indptr[row + 1]]
        total, n_whole, n_valid = 0.0, 0, 0
        for entry in range(len(values)):
            value = values[entry]
            total += value
            n_whole += value == np.floor(value)
            n_valid += (value >= 0) & (value <= LARGEST_COUNT)
        totals[row] = total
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
