"""The two halves of the gradient, each by the method that is cheapest for the map at hand.

With Q = u / Z and B = sum sqrt(S Q), the Hellinger cost is H = sqrt(1 - B), and its gradient is
(B / H) * (attraction - repulsion), for the two terms as `Forces` returns them.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from math import prod, sqrt

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array
from ..runtime.threads import Workers
from .attraction import Edges, attraction
from .exact import Task, dense_forces, exact_repulsion
from .grid import Grid, grid_repulsion
from .tree import OPENING, ROUGH_OPENING, Tree

MOST_EXACT_POINTS = 1_000
_MOST_NODES_PER_POINT = 2  # A larger grid is slower than the tree. This also bounds its memory.
_TREE_LIFETIME = 8  # Steps, and beyond them for as long as it is not stale.
_ROOTS_PER_TASK = 500_000
# Beyond this many points, rough forces come from a sample of each one's edges.
_MOST_WITH_ALL_EDGES, SAMPLED_EDGES = 10_000, 12


@dataclass(frozen=True)
class Balance:
    """The forces on each point, B, and the mean of u."""

    attraction: Array
    repulsion: Array
    overlap: float
    crowding: float  # Near 1 if the map has collapsed.

    @property
    def cost(self) -> float:
        return sqrt(max(1 - self.overlap, 1e-12))


class Forces:
    """Measures the forces for one S. It takes the affinities over, and holds their roots."""

    def __init__(self, affinities: csr_matrix | Array, workers: Workers) -> None:
        values = affinities if isinstance(affinities, np.ndarray) else affinities.data
        size = _ROOTS_PER_TASK // values[:1].size if values.size else 1
        workers.over_blocks(lambda some: np.sqrt(values[some], out=values[some]), len(values), size)
        self.roots = affinities
        self.samples_edges = affinities.shape[0] > _MOST_WITH_ALL_EDGES
        self._workers = workers
        self._tree: Tree | None = None
        self._tree_age = 0

    def __call__(self, points: Array, kl: bool = False, rough: bool = False) -> Balance:
        """Measure the forces. With `kl`, the attraction is that of t-SNE's cost."""
        n_dimensions, n_points = points.shape
        pull, push = self._sums(points, kl, rough and self.samples_edges)
        shared = float(pull[-1].sum(dtype=np.float64)) + 1e-30
        normaliser = max(float(push[-1].sum(dtype=np.float64)), 1e-30)
        pull, push = pull[:n_dimensions], push[:n_dimensions]
        if not kl:
            pull /= shared
        push /= normaliser
        return Balance(pull, push, shared / sqrt(normaliser), normaliser / n_points**2)

    def totals(self, points: Array) -> Array:
        """Return each point's terms of B and of Z, up to a factor."""
        return np.column_stack([sums[-1] for sums in self._sums(points, False, False)])

    def stiffen(self, labels: Array, stiffness: Array) -> None:
        """Make springs of the edges between some `labels`, for the attraction of t-SNE's cost."""
        self._edges = self._edges.stiffened(labels, stiffness, self._workers)
        self.sampled_edges = self.sampled_edges.stiffened(labels, stiffness, self._workers)

    @cached_property
    def sampled_edges(self) -> Edges:
        return Edges.sampled(self.roots, SAMPLED_EDGES, self._workers)

    @cached_property
    def _edges(self) -> Edges:
        return Edges.of(self.roots)

    def _sums(self, points: Array, kl: bool, is_rough: bool) -> Array:
        if len(points) == 1:
            points = np.vstack([points, np.zeros_like(points)])
        if isinstance(self.roots, np.ndarray):
            return dense_forces(points, self.roots, self._workers)
        pull, push = sums = np.empty((2, len(points) + 1, points.shape[1]), np.float32)
        edges = self.sampled_edges if is_rough else self._edges
        repel: Task = partial(self._repel, points, push, ROUGH_OPENING if is_rough else OPENING)
        # Parts of the repulsion cannot be split, so the attraction keeps the other threads busy.
        self._workers.run([repel, *attraction(points, edges, kl, pull)])
        return sums

    def _repel(self, points: Array, push: Array, opening: float) -> None:
        (n_dimensions, n_points), workers = points.shape, self._workers
        if n_points <= MOST_EXACT_POINTS or n_dimensions > 3:
            workers.run(exact_repulsion(points, push))
            return
        self._tree_age += 1
        if n_dimensions == 2:
            grid = Grid.around(points)
            if prod(grid.shape) <= _MOST_NODES_PER_POINT * n_points:
                self._tree = None
                grid_repulsion(points, grid, push, workers)
                return
        if self._tree is None or (self._tree.is_stale and self._tree_age >= _TREE_LIFETIME):
            self._tree, self._tree_age = Tree(points), 0
        workers.run(self._tree.repulsion(points, push, opening))
