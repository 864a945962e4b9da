"""Small soft clusters that the batches share, each batch seeing them through its own shifts.

Memberships and shifts are estimated in turn, as in Harmony (Korsunsky et al., 2019). But no region
is asked to hold every batch, which would merge the types that batches have in unequal shares.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Array, sample_rows
from ..kmeans import squared_distances
from ..runtime.threads import Workers, blocks
from .field import centres_and_shifts, prior_covariance

ROUNDS = 10
_FIRST_ROUNDS = 3  # Of k-means alone: a region that spans several types would mislead the shifts.
# Regions are small, or a batch's choice of cell types within one would pass for its effect.
_SAMPLES_PER_REGION, _MOST_REGIONS = 30, 100
_MOST_SHIFTS = 100_000  # Batches x regions, which bounds the memory.
_MOST_FITTED, _FEWEST_FITTED_PER_BATCH = 16_000, 200  # In every round but the last.
# A membership falls by e for this share more of the squared distance to the nearest centre. Any
# softer, and a type that one batch is rich in leaks into the next one's, and is drawn there.
SOFTNESS = 0.12
# Where noise is slight, a type's batches can lie too far apart to share a region. So while many
# samples have met no other batch, memberships reach further, by this many variances of the shifts.
REACH = 2.0
_REACHING_ROUNDS = 7  # The others settle at the true scale.
_MET = 0.2  # A sample has met other batches if its region holds this much of their due share.
# Beyond a region's usual squared distance, a sample's say in the shift falls with this power.
# Such a sample is likely of another type, which has no region of its own. A small batch needs
# every sample's say, so the power rises between these sizes.
STRAY_POWERS, _SMALL_AND_LARGE = (3, 10), (50, 200)
# Samples differ in how much of their batch's effect they take, which no shift removes. So its
# directions are shrunk, as if the noise in them had this many variances of the shifts more.
DAMPING = 1.5
_BLOCK = 2048
_EMPTY = 1e-6  # The size of a region that holds nothing.


@dataclass(frozen=True)
class Regions:
    """The regions, and each batch's effect on them."""

    centres: Array  # Regions x dimensions.
    shifts: Array  # Batches x regions x dimensions.
    sizes: Array  # Batches x regions.
    radii: Array  # By region, its members' mean squared distance.
    damping: Array  # A linear map that shrinks the directions in which batches differ.
    is_anchored: bool  # Whether the first batch stays, and the others come to it.
    reach: float = 0.0

    def memberships(self, points: Array, batch: int) -> tuple[Array, Array]:
        """Return the memberships of some points of one batch, and their squared distances."""
        places = (self.centres + self.shifts[batch]) @ self.damping
        squares = squared_distances(points @ self.damping, places)
        least = squares.min(axis=1, keepdims=True)
        floor = np.float32(self.reach + SOFTNESS**2 * np.median(self.radii) + 1e-12)
        scores = (least - squares) / (SOFTNESS * least + floor)
        weights = np.exp(np.maximum(scores, -30, out=scores), out=scores)  # Denormals are slow.
        weights /= weights.sum(axis=1, keepdims=True)
        return weights, squares

    def without_shifts(self, points: Array, members: list[Array], workers: Workers) -> Array:
        """Return the points, each less its batch's shift at its place."""
        corrected = points.copy()

        def correct(batch: int, rows: Array) -> None:
            corrected[rows] -= self.memberships(points[rows], batch)[0] @ self.shifts[batch]

        workers.run([partial(correct, *piece) for piece in _pieces(members)])
        return corrected

    def have_met(self) -> Array:
        """Return, by batch and region, whether the region also holds other batches."""
        others = 1 - self.sizes / self.sizes.sum(axis=0)
        return others >= _MET * (1 - self.sizes.sum(axis=1, keepdims=True) / self.sizes.sum())

    def share_met(self) -> float:
        """Return the share of the samples that can move which have met other batches."""
        moving = slice(int(self.is_anchored), None)
        return float(np.average(self.have_met()[moving], weights=self.sizes[moving]))

    def shift_covariance(self) -> Array:
        """Return the covariance of the samples' shifts. An anchor counts as half of them."""
        sizes = self.sizes.copy()
        if self.is_anchored:
            sizes[0] *= sizes[1:].sum() / sizes[0].sum()
        shares = (sizes / sizes.sum()).reshape(-1, 1)
        shifts = self.shifts.reshape(len(shares), -1)
        weighted = (shifts - (shares * shifts).sum(axis=0)) * np.sqrt(shares)
        return weighted.T @ weighted


@dataclass(frozen=True)
class _Tally:
    """Sums over the samples, weighted by their memberships."""

    sizes: Array  # Batches x regions.
    says: Array  # The same, with strays counting less.
    sums: Array  # Batches x regions x dimensions, weighted as `says`.
    squares: Array  # By region.
    variances: Array  # By dimension, the mean square about the samples' regions.


def batch_members(codes: Array) -> list[Array]:
    """Return the ascending rows of each code that occurs."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def fit_regions(
    points: Array,
    members: list[Array],
    whole: Array,
    is_anchored: bool,
    rng: np.random.Generator,
    workers: Workers,
) -> Regions:
    """Fit regions, and shifts about the `whole` batches'. If `is_anchored`, the first one stays."""
    most = max(_MOST_FITTED // len(members), _FEWEST_FITTED_PER_BATCH)
    fitted = [sample_rows(rows, most, rng) for rows in members]
    if is_anchored:
        fitted[0] = sample_rows(members[0], _MOST_FITTED // 2, rng)
    regions = _first_regions(points, fitted, whole, is_anchored, rng)
    for _ in range(_FIRST_ROUNDS):
        regions = _centred(regions, _tally(regions, points, fitted, workers))
    reach = REACH * float(np.trace(regions.shift_covariance()))
    for round_ in range(ROUNDS):
        fading = max(1 - round_ / _REACHING_ROUNDS, 0)
        regions = replace(regions, reach=reach * fading * (1 - regions.share_met()) ** 2)
        tally = _tally(regions, points, members if round_ == ROUNDS - 1 else fitted, workers)
        regions = _improved(regions, tally, whole, workers)
        workers.progress("correcting batches", round_ + 1, ROUNDS)
    return regions


def _first_regions(
    points: Array, members: list[Array], whole: Array, is_anchored: bool, rng: np.random.Generator
) -> Regions:
    counts = np.array([len(rows) for rows in members])
    rows, batches = np.concatenate(members), np.repeat(np.arange(len(members)), counts)
    most = min(len(rows) // _SAMPLES_PER_REGION, _MOST_REGIONS, _MOST_SHIFTS // len(members))
    n_regions = max(most, 1)
    seeds = rng.choice(len(rows), n_regions, replace=False)
    centres = points[rows[seeds]] - whole[batches[seeds]]
    some = rng.choice(len(rows), min(len(rows), _BLOCK), replace=False)
    squares = squared_distances(points[rows[some]] - whole[batches[some]], centres)
    sizes = np.repeat(counts[:, None] / n_regions, n_regions, axis=1).astype(np.float32)
    return Regions(
        centres,
        np.repeat(whole[:, None], n_regions, axis=1),
        sizes,
        np.full(n_regions, squares.min(axis=1).mean(), np.float32),
        np.eye(points.shape[1], dtype=np.float32),
        is_anchored,
    )


def _pieces(members: list[Array]) -> list[tuple[int, Array]]:
    """Cut the batches into blocks."""
    return [(b, rows[part]) for b, rows in enumerate(members) for part in blocks(len(rows), _BLOCK)]


def _tally(regions: Regions, points: Array, members: list[Array], workers: Workers) -> _Tally:
    def tally_piece(batch: int, rows: Array) -> tuple[Array, ...]:
        block = points[rows]
        weights, squares = regions.memberships(block, batch)
        closeness = np.clip((regions.radii + regions.reach) / (squares + 1e-12), 0.05, 1)
        power = float(np.interp(len(members[batch]), _SMALL_AND_LARGE, STRAY_POWERS))
        says = weights * closeness**power
        residuals = block - (regions.centres + regions.shifts[batch])[weights.argmax(axis=1)]
        spreads = np.einsum("ij,ij->j", weights, squares), (residuals**2).sum(axis=0)
        return weights.sum(axis=0), says.sum(axis=0), says.T @ block, *spreads

    pieces = _pieces(members)
    parts = workers.run([partial(tally_piece, *piece) for piece in pieces])
    sizes, says, sums, squares, residuals = map(np.array, zip(*parts, strict=True))
    firsts = np.searchsorted([batch for batch, _ in pieces], np.arange(len(members)))
    sizes, says, sums = (np.add.reduceat(part, firsts) for part in (sizes, says, sums))
    return _Tally(sizes + _EMPTY, says, sums, squares.sum(0), residuals.sum(0) / sizes.sum())


def _centred(regions: Regions, tally: _Tally) -> Regions:
    """Take a step of k-means, which leaves the shifts as they are."""
    places = regions.centres + regions.shifts
    steps = (tally.sums - tally.says[..., None] * places).sum(axis=0)
    centres = regions.centres + steps / (tally.says.sum(axis=0)[:, None] + _EMPTY)
    radii = tally.squares / tally.sizes.sum(axis=0)
    return replace(regions, centres=centres, sizes=tally.sizes, radii=radii)


def _improved(regions: Regions, tally: _Tally, whole: Array, workers: Workers) -> Regions:
    """Estimate the shifts anew, about those of the whole batches."""
    totals, says = tally.sizes.sum(axis=0), tally.says + _EMPTY
    places = regions.centres + regions.shifts  # Where an empty region stays.
    means = (tally.sums + _EMPTY * places) / says[..., None] - whole[:, None]
    covariance = prior_covariance(regions.centres @ regions.damping, totals, regions.is_anchored)
    centres, shifts = centres_and_shifts(means, says, covariance, regions.is_anchored, workers)
    regions = replace(
        regions,
        centres=centres,
        shifts=shifts + whole[:, None],
        sizes=tally.sizes,
        radii=tally.squares / totals,
    )
    return replace(regions, damping=_damping(regions.shift_covariance(), tally.variances))


def _damping(shift_covariance: Array, variances: Array) -> Array:
    # Weighted by itself, so that dimensions in which little varies do not dilute it.
    noise = (variances.astype(np.float64) ** 2).sum() / (variances.sum() + 1e-20) + 1e-20
    values, vectors = np.linalg.eigh(shift_covariance.astype(np.float64))
    scales = (1 + DAMPING * np.maximum(values, 0) / noise) ** -0.5
    return ((vectors * scales) @ vectors.T).astype(np.float32)
