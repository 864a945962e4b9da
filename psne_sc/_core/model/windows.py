"""Pool each sample's counts with its neighbours' in time or space.

A weighted sum of Poisson counts can be scaled to have Poisson variance, so pooled counts pass
through the same model as plain ones, only deeper.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, vstack
from scipy.spatial import KDTree

from ..arrays import Array, CountSource, Result, evenly_spaced, run_once
from ..runtime.threads import Workers, blocks

RADIUS = 3.0  # A window ends this many widths from its centre, where weights are below 3%.
_BLOCK = 512
_BAND_ENTRIES, _MOST_BAND_ROWS = 30_000_000, 250_000  # What is read at once.


@dataclass(frozen=True)
class Places:
    """Where or when the samples were taken."""

    coordinates: Array  # Samples x dimensions, as float64.
    groups: Array  # Codes from 0. Samples of different groups are never neighbours.

    def __getitem__(self, rows: Array) -> "Places":
        return Places(self.coordinates[rows], self.groups[rows])

    @property
    def extent(self) -> float:
        """A distance that no two samples of a group reach."""
        return 2 * float(np.ptp(self.coordinates, axis=0).sum()) or 1.0

    def in_units(self, unit: float, between_groups: float = 2 * RADIUS) -> Array:
        """Return points in that unit, with one more axis that parts the groups."""
        return np.column_stack([self.coordinates / unit, between_groups * self.groups])


def falloff(distances: Array) -> Array:
    """A neighbour's weight, at a distance in widths.

    Its sharp peak follows fast changes, its long tail steadies slow ones, and it ends at zero.
    """
    return np.maximum(1 / (1 + 4 * distances**2) - 1 / (1 + 4 * RADIUS**2), 0)


def window_sizes(points: KDTree, widths: Array) -> Array:
    """The mean number of samples in a window of each width, which must be ascending."""
    probes = KDTree(points.data[evenly_spaced(points.n, 200)])
    return probes.count_neighbors(points, RADIUS * widths) / probes.n


def window_weights(centres: Array, points: KDTree) -> csr_matrix:
    """Return centres x points, scaled so that pooled counts have their mean as variance."""
    pairs = KDTree(centres).sparse_distance_matrix(points, RADIUS, output_type="ndarray")
    rows, weights = pairs["i"], falloff(pairs["v"])
    weights *= (np.bincount(rows, weights) / np.bincount(rows, weights**2))[rows]
    return csr_matrix((weights.astype(np.float32), (rows, pairs["j"])), (len(centres), points.n))


@dataclass(frozen=True)
class PooledCounts:
    """A `CountSource` of pooled counts. It reads the plain ones in bands of nearby samples."""

    plain: CountSource
    points: KDTree  # In widths.
    entries_per_row: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.plain.shape

    def only(self, genes: Array) -> "PooledCounts":
        return replace(self, plain=self.plain.only(genes))

    def pool(self, values: Array, workers: Workers) -> tuple[Array, int]:
        """Return per-sample values pooled as the counts are, and the size of the largest window."""

        def pool_block(some: slice) -> tuple[Array, int]:
            weights = window_weights(self.points.data[self.points.indices[some]], self.points)
            return weights @ values, int(np.diff(weights.indptr).max())

        parts, sizes = zip(*workers.over_blocks(pool_block, len(values), _BLOCK), strict=True)
        return np.concatenate(parts)[np.argsort(self.points.indices)], max(sizes)

    def map(
        self, function: Callable[..., Result], *per_row: Array, workers: Workers, stage: str
    ) -> list[Result]:
        """As `CountSource.map`, for a function that returns an array with a row for each sample."""
        parts: list[Any] = self._over_bands(self.points.indices, function, per_row, workers, stage)
        return [np.concatenate(parts)[np.argsort(self.points.indices)]]

    def map_and_sum(self, *arguments: Any, **options: Any) -> Any:
        raise TypeError("Sums are made of the plain counts, since windows share them.")

    def apply(
        self, function: Callable[[csr_matrix, Workers], Result], rows: Array, workers: Workers
    ) -> Result:
        nearby = self.points.indices[np.isin(self.points.indices, rows)]
        parts = self._over_bands(nearby, csr_matrix, (), workers, "pooling counts")
        task = partial(function, vstack(parts, format="csr")[np.argsort(nearby)])
        return run_once(self.plain, task, workers, "fitting rates")

    def run(self, *arguments: Any, **options: Any) -> list[Any]:
        return self.plain.run(*arguments, **options)

    def _over_bands(
        self,
        rows: Array,
        function: Callable[..., Result],
        per_row: tuple[Array, ...],
        workers: Workers,
        stage: str,
    ) -> list[Result]:
        """Call `function` on blocks of the pooled `rows`, which come in the tree's order."""
        everywhere = self.points.data
        band_rows = min(_BAND_ENTRIES / self.entries_per_row, _MOST_BAND_ROWS)
        bands = blocks(len(rows), int(band_rows * len(rows) / len(everywhere)) + 1)
        results: list[Result] = []
        for done, band in enumerate(bands):
            workers.progress(stage, done, len(bands))
            centres = everywhere[rows[band]]
            needed = _in_windows(centres, everywhere)
            shares = [values[rows[band]] for values in per_row]
            task = partial(_pool_band, centres, everywhere[needed], function, shares)
            results += self.plain.apply(task, needed, workers)
        return results


def _in_windows(centres: Array, points: Array) -> Array:
    """Return the rows of the points in any centre's window."""
    low, high = centres.min(axis=0) - RADIUS, centres.max(axis=0) + RADIUS
    rows = np.flatnonzero(((low <= points) & (points <= high)).all(axis=1))
    return rows[KDTree(centres).query(points[rows], distance_upper_bound=RADIUS)[0] <= RADIUS]


def _pool_band(
    centres: Array,
    places: Array,
    function: Callable[..., Result],
    per_row: list[Array],
    counts: csr_matrix,
    workers: Workers,
) -> list[Result]:
    points = KDTree(places)

    def pool_block(rows: slice) -> Result:
        pooled = window_weights(centres[rows], points) @ counts
        return function(pooled, *(values[rows] for values in per_row))

    return workers.over_blocks(pool_block, len(centres), _BLOCK)
