"""Rare types as rates of their markers, and how well each sample fits them."""

from dataclasses import dataclass, fields
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix, vstack
from scipy.special import expit

from ..arrays import Array, Samples
from ..kmeans import squared_distances
from ..runtime.compiled import kernel
from ..runtime.threads import Workers

# Other lineages may raise some of a type's markers too. So a sample's score falls by this much
# with each reach that it lies beyond the first.
_DISTANCE_PENALTY = 40.0


@dataclass(frozen=True)
class RareTypes:
    """A row for each type. One with fewer markers than others is padded with unchanged rates."""

    genes: Array  # Types x markers: columns of the counts.
    rates: Array  # In the type, for a size of 1.
    usual_rates: Array  # In the samples around it.
    log_odds: Array  # Of being a member, before the counts are seen.
    centres: Array  # Of the members, in the divergence's metric.
    reaches: Array  # A squared radius about the centre, beyond which members grow unlikely.
    codes: Array  # Types x a few axes: where the members stand.

    def __len__(self) -> int:
        return len(self.genes)

    def __getitem__(self, types: Array) -> "RareTypes":
        return RareTypes(*(getattr(self, field.name)[types] for field in fields(self)))

    def observed_in(self, columns: Array) -> "RareTypes":
        """Return the types for counts that hold gene g in `columns[g]`, or lack it at -1."""
        genes = columns[self.genes]
        rates = np.where(genes >= 0, self.rates, self.usual_rates)
        rest = self.log_odds, self.centres, self.reaches, self.codes
        return RareTypes(genes, rates, self.usual_rates, *rest)

    def markers(self) -> list[Array]:
        """Return each type's markers, the most informative first."""
        gains = self.rates * np.log(self.rates / self.usual_rates) - self.rates + self.usual_rates
        ranks = np.argsort(-gains, axis=1, kind="stable")
        n_markers = (self.rates > self.usual_rates).sum(axis=1)
        return [self.genes[type_, ranks[type_, :n]] for type_, n in enumerate(n_markers)]

    def excess(self, level: float) -> Array:
        """The counts that markers add for a size of 1, at this share of their log fold changes."""
        return (self.usual_rates * ((self.rates / self.usual_rates) ** level - 1)).sum(axis=1)


def marker_scores(
    samples: Samples, factors: Array, root: Array, types: RareTypes, workers: Workers
) -> csr_matrix:
    """Return samples x types: the sum of the markers' counts, weighted by log fold change.

    The log likelihood ratio for a level of a type is `level * score - size * excess(level)`. Scores
    are left out where that is negative halfway to the type.
    """
    owners, slots = np.nonzero(types.rates > types.usual_rates)
    order = np.argsort(types.genes[owners, slots], kind="stable")
    at = owners[order], slots[order]
    genes, starts = np.unique(types.genes[at], return_index=True)
    log_folds = np.log(types.rates / types.usual_rates)
    markers = np.append(starts, len(order)), at[0], log_folds[at], types.rates[at]
    task = partial(_chunk_scores, types, types.excess(0.5), markers, root)
    parts = samples.source.only(genes).map(
        task, samples.sizes, factors, workers=workers, stage="assigning cells to rare types"
    )
    return vstack(parts, format="csr")


def member_log_odds(scores: csr_matrix, sizes: Array, types: RareTypes) -> csr_matrix:
    """Return the log odds of being a member, wherever there is a score."""
    sizes, columns = np.repeat(sizes, np.diff(scores.indptr)), scores.indices
    odds = scores.data - sizes * types.excess(1)[columns] + types.log_odds[columns]
    return csr_matrix((odds, columns, scores.indptr), scores.shape)


def rare_coordinates(scores: csr_matrix, sizes: Array, types: RareTypes) -> Array:
    """Return each sample's coordinates on the rare types' axes. Most samples are at zero."""
    chances = member_log_odds(scores, sizes, types).astype(np.float32)
    expit(chances.data, out=chances.data)
    return chances @ types.codes.astype(np.float32)


def memberships(coordinates: Array, types: RareTypes) -> Array:
    """Return each sample's type, or -1, from its coordinates on the types' axes."""
    lengths = np.linalg.norm(types.codes, axis=1)
    rows = np.flatnonzero(coordinates.any(axis=1))
    along = coordinates[rows] @ (types.codes.T / lengths)
    best, found = along.argmax(axis=1), np.full(len(coordinates), -1, np.int16)
    found[rows] = np.where(along.max(axis=1) > lengths[best] / 2, best, -1)
    return found


def _chunk_scores(
    types: RareTypes,
    halfway: Array,
    markers: tuple[Array, ...],
    root: Array,
    counts: csr_matrix,
    sizes: Array,
    factors: Array,
) -> csr_matrix:
    scores = np.zeros((len(sizes), len(types)))
    _add_markers(counts.indptr, counts.indices, counts.data, sizes, *markers, scores)
    # Rounded, since BLAS rounds a row differently in a chunk of another shape.
    points = factors.astype(np.float64) @ root
    reaches = np.round(squared_distances(points, types.centres) / types.reaches, 3)
    scores -= _DISTANCE_PENALTY * np.maximum(reaches - 1, 0)
    kept = np.nonzero(scores > 2 * np.outer(sizes, halfway))
    return csr_matrix((scores[kept].astype(np.float32), kept), scores.shape)


@kernel
def _add_markers(
    indptr: Array,
    indices: Array,
    data: Array,
    sizes: Array,
    starts: Array,
    owners: Array,
    log_folds: Array,
    rates: Array,
    scores: Array,
) -> None:
    for row in range(len(sizes)):
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            gene = np.uint32(indices[entry])
            for marker in range(np.uint64(starts[gene]), np.uint64(starts[gene + 1])):
                # A burst of one gene counts no more than a member's high count would.
                most = 2 * sizes[row] * rates[marker] + 1
                scores[row, owners[marker]] += min(data[entry], most) * log_folds[marker]
