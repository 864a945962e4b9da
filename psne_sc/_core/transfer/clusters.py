"""Small soft clusters that the batches share, each batch seeing them through its own shifts.

Memberships and shifts are estimated in turn, as in Harmony (Korsunsky et al., 2019). But no cluster
is asked to hold every batch, which would merge the types that batches have in unequal shares.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Array, sample_rows
from ..kmeans import assign, k_means, squared_distances
from ..runtime.threads import Workers, blocks
from .field import centres_and_shifts, prior_covariance

ROUNDS = 10
# Clusters are small, or a batch's choice of cell types within one would pass for its effect.
_SAMPLES_PER_CLUSTER, _MOST_CLUSTERS = 30, 100
_MOST_SHIFTS = 100_000  # Batches x clusters, which bounds the memory.
_MOST_FITTED, _FEWEST_FITTED_PER_BATCH = 16_000, 200  # In every round but the last.
# The memberships' temperature, as a share of the squared distance to the nearest centre. Any
# softer, and a type that one batch is rich in leaks into the next one's cluster.
SOFTNESS = 0.12
# Where noise is slight, a type's batches can lie too far apart to share a cluster. So while many
# samples are unmixed, the temperature is higher by up to this many variances of the shifts.
ANNEALING = 2.0
_MIXED = 0.2  # A sample is mixed if its cluster holds this much of the other batches' due share.
# Beyond a cluster's mean squared distance, a sample's robust weight falls with this power. Such an
# outlier is likely of another type, which has no cluster of its own.
ROBUST_POWER = 10
# Samples differ in how much of their batch's effect they take, which no shift removes. So its
# directions are shrunk, as if the noise in them had this many variances of the shifts more.
DAMPING = 1.5
_BLOCK = 2048
_EMPTY = 1e-6  # The size of a cluster that holds nothing.


@dataclass(frozen=True)
class Clusters:
    """The clusters, and each batch's effect on them."""

    centres: Array  # Clusters x dimensions.
    shifts: Array  # Batches x clusters x dimensions.
    sizes: Array  # Batches x clusters.
    radii: Array  # By cluster, its members' mean squared distance.
    damping: Array  # A linear map that shrinks the directions in which batches differ.
    is_anchored: bool  # Whether the first batch stays, and the others come to it.
    temperature: float = 0.0  # Beyond `SOFTNESS`.

    def memberships(self, points: Array, batch: int) -> tuple[Array, Array]:
        """Return the memberships of some points of one batch, and their squared distances."""
        centres = (self.centres + self.shifts[batch]) @ self.damping
        squares = squared_distances(points @ self.damping, centres)
        least = squares.min(axis=1, keepdims=True)
        scores = (least - squares) / (SOFTNESS * least + np.float32(self.temperature + 1e-12))
        weights = np.exp(np.maximum(scores, -30, out=scores), out=scores)  # Denormals are slow.
        weights /= weights.sum(axis=1, keepdims=True)
        return weights, squares

    def without_shifts(self, points: Array, members: list[Array], workers: Workers) -> Array:
        """Return the points, each less its batch's shifts in its clusters."""
        corrected = points.copy()

        def correct(batch: int, rows: Array) -> None:
            corrected[rows] -= self.memberships(points[rows], batch)[0] @ self.shifts[batch]

        workers.run([partial(correct, *piece) for piece in _pieces(members)])
        return corrected

    def is_mixed(self) -> Array:
        """Return, by batch and cluster, whether the cluster also holds other batches."""
        others = 1 - self.sizes / self.sizes.sum(axis=0)
        return others >= _MIXED * (1 - self.sizes.sum(axis=1, keepdims=True) / self.sizes.sum())

    def share_mixed(self) -> float:
        """Return the share of the samples that can move which lie among other batches."""
        moving = slice(int(self.is_anchored), None)
        return float(np.average(self.is_mixed()[moving], weights=self.sizes[moving]))

    def shift_covariance(self) -> Array:
        """Return the covariance of the samples' shifts."""
        sizes = self.sizes.copy()
        if self.is_anchored:  # As half of them, or a small query's effect would look slight.
            sizes[0] *= sizes[1:].sum() / sizes[0].sum()
        shares = (sizes / sizes.sum()).reshape(-1, 1)
        shifts = self.shifts.reshape(len(shares), -1)
        weighted = (shifts - (shares * shifts).sum(axis=0)) * np.sqrt(shares)
        return weighted.T @ weighted


def batch_members(codes: Array) -> list[Array]:
    """Return the ascending rows of each code that occurs."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def fit_clusters(
    points: Array,
    members: list[Array],
    whole: Array,
    is_anchored: bool,
    rng: np.random.Generator,
    workers: Workers,
) -> Clusters:
    """Fit clusters, and shifts about the `whole` batches'. If `is_anchored`, the first stays."""
    most = max(_MOST_FITTED // len(members), _FEWEST_FITTED_PER_BATCH)
    fitted = [sample_rows(rows, most, rng) for rows in members]
    if is_anchored:
        fitted[0] = sample_rows(members[0], _MOST_FITTED // 2, rng)
    clusters = _first_clusters(points, fitted, whole, is_anchored, rng, workers)
    hottest = ANNEALING * float(np.trace(clusters.shift_covariance()))
    for done in range(1, ROUNDS + 1):
        heat = (1 - done / ROUNDS) * (1 - clusters.share_mixed())
        clusters = replace(clusters, temperature=hottest * heat**2)
        clusters = _improved(clusters, points, fitted if done < ROUNDS else members, whole, workers)
        workers.progress("correcting batches", done, ROUNDS)
    return clusters


def _first_clusters(
    points: Array,
    members: list[Array],
    whole: Array,
    is_anchored: bool,
    rng: np.random.Generator,
    workers: Workers,
) -> Clusters:
    """K-means, once each batch has been shifted as a whole."""
    batches = np.repeat(np.arange(len(members)), [len(rows) for rows in members])
    points = points[np.concatenate(members)] - whole[batches]
    most = min(len(points) // _SAMPLES_PER_CLUSTER, _MOST_CLUSTERS, _MOST_SHIFTS // len(members))
    centres = k_means(points, max(most, 1), rng, workers)
    nearest = assign(points, centres, workers)
    sizes = np.full((len(members), len(centres)), _EMPTY, np.float32)
    np.add.at(sizes, (batches, nearest), 1)
    squares = np.bincount(nearest, ((points - centres[nearest]) ** 2).sum(axis=1), len(centres))
    radii = (squares / sizes.sum(axis=0)).astype(np.float32)
    shifts = np.repeat(whole[:, None], len(centres), axis=1)
    return Clusters(centres, shifts, sizes, radii, np.eye(points.shape[1], dtype="f4"), is_anchored)


def _pieces(members: list[Array]) -> list[tuple[int, Array]]:
    """Cut the batches into blocks."""
    return [(b, rows[part]) for b, rows in enumerate(members) for part in blocks(len(rows), _BLOCK)]


def _improved(
    old: Clusters, points: Array, members: list[Array], whole: Array, workers: Workers
) -> Clusters:
    """Take one round: the memberships, then the shifts about those of the whole batches."""

    def sums_of(batch: int, rows: Array) -> tuple[Array, ...]:
        block = points[rows]
        shares, squares = old.memberships(block, batch)
        closeness = np.clip((old.radii + old.temperature) / (squares + 1e-12), 0.05, 1)
        # A batch too small to fill many clusters needs all its samples.
        robust = shares * closeness ** min(len(members[batch]) / _SAMPLES_PER_CLUSTER, ROBUST_POWER)
        residuals = block - (old.centres + old.shifts[batch])[shares.argmax(axis=1)]
        spreads = np.einsum("ij,ij->j", shares, squares), (residuals**2).sum(axis=0)
        return shares.sum(axis=0) + _EMPTY, robust.sum(axis=0) + _EMPTY, robust.T @ block, *spreads

    pieces = _pieces(members)
    parts = workers.run([partial(sums_of, *piece) for piece in pieces])
    sizes, weights, sums, squares, residuals = map(np.array, zip(*parts, strict=True))
    firsts = np.searchsorted([batch for batch, _ in pieces], np.arange(len(members)))
    sizes, weights, sums = (np.add.reduceat(part, firsts) for part in (sizes, weights, sums))

    # An empty cluster stays where it is.
    means = (sums + _EMPTY * (old.centres + old.shifts)) / weights[..., None] - whole[:, None]
    totals = sizes.sum(axis=0)
    covariance = prior_covariance(old.centres @ old.damping, totals)
    centres, shifts = centres_and_shifts(means, weights, covariance, old.is_anchored, workers)
    radii = squares.sum(axis=0) / totals
    new = replace(old, centres=centres, shifts=shifts + whole[:, None], sizes=sizes, radii=radii)
    return replace(new, damping=_damping(new.shift_covariance(), residuals.sum(0) / totals.sum()))


def _damping(shift_covariance: Array, variances: Array) -> Array:
    # Weighted by itself, so that dimensions in which little varies do not dilute it.
    noise = (variances.astype(np.float64) ** 2).sum() / (variances.sum() + 1e-20) + 1e-20
    values, vectors = np.linalg.eigh(shift_covariance.astype(np.float64))
    scales = (1 + DAMPING * np.maximum(values, 0) / noise) ** -0.5
    return ((vectors * scales) @ vectors.T).astype(np.float32)
