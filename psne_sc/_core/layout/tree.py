"""Repulsion in two or three dimensions by a Barnes-Hut tree, at a cost that ignores the map's size.

Nearby points walk the tree together and share one list of sources, so the sums vectorise.
Nodes are stored depth first: a node's first child follows it, and `skip` leads past its subtree.
"""

from functools import partial

import numpy as np

from ..arrays import Array
from ..runtime.compiled import finite_kernel
from ..runtime.threads import blocks
from .exact import Task, axes

ZERO, ONE = np.float32(0), np.float32(1)
# A node is one source if its diagonal over its distance is below this. Rough forces, whose edges
# are sampled, err far more in their attraction than the second value makes them in repulsion.
OPENING, ROUGH_OPENING = 0.65, 1.25
_LEAF_SIZE = 12
_GROUP_SIZE = 96
_GROUPS_PER_TASK = 16
_LANES = 32  # Sources without mass fill the last vectors, which spares a slower loop for the rest.
_STALE = 1.2  # The growth of the groups, relative to the whole map, at which a new tree pays.
_START, _STOP, _SKIP = range(3)


class Tree:
    """A split of the points. As they move it stays correct, and only grows slower."""

    def __init__(self, points: Array) -> None:
        n_points = points.shape[1]
        self._order = np.arange(n_points, dtype=np.int32)
        nodes, waiting = np.empty((2, 2 * n_points, 3), np.uint32)
        self._nodes = nodes[: _build(points.copy(), self._order, nodes, waiting)].copy()
        small = np.flatnonzero(self._nodes[:, _STOP] - self._nodes[:, _START] <= _GROUP_SIZE)
        self._groups = small[np.unique(self._nodes[small, _START], return_index=True)[1]]
        # Groups start inside no other group.
        ends = np.maximum.accumulate(self._nodes[self._groups, _STOP])
        is_outermost = self._nodes[self._groups, _START] >= np.append(0, ends[:-1])
        self._groups = self._groups[is_outermost].astype(np.uint32)
        self._first_looseness: float | None = None
        self.is_stale = False

    def repulsion(self, points: Array, push: Array, opening: float = OPENING) -> list[Task]:
        """Return the tasks that fill `push`."""
        ordered = points.take(self._order, axis=1)
        boxes = np.zeros((len(self._nodes), 3, 3), np.float32)
        _measure(ordered, self._nodes, boxes)
        sides = boxes[self._groups, :, 1] - boxes[self._groups, :, 0]
        looseness = float(sides.sum() / (np.sum(boxes[0, :, 1] - boxes[0, :, 0]) + 1e-30))
        self._first_looseness = self._first_looseness or looseness
        self.is_stale = looseness > _STALE * self._first_looseness

        def walk(groups: Array) -> None:
            sources = np.empty((4, points.shape[1] + _LANES), np.float32)
            tree = self._order, self._nodes, boxes, np.float32(opening)
            _walk(*axes(ordered), *tree, push, groups, *sources)

        return [
            partial(walk, self._groups[some])
            for some in blocks(len(self._groups), _GROUPS_PER_TASK)
        ]


@finite_kernel
def _build(points: Array, order: Array, nodes: Array, waiting: Array) -> int:
    """Halve each node's box along its longest side. Reorders `points` and `order` together."""
    waiting[0, 0], waiting[0, 1] = 0, points.shape[1]
    n_waiting, n_nodes = 1, 0
    while n_waiting:
        n_waiting -= 1
        start, stop = waiting[n_waiting, 0], waiting[n_waiting, 1]
        nodes[n_nodes, _START], nodes[n_nodes, _STOP] = start, stop
        n_nodes += 1
        if stop - start <= _LEAF_SIZE:
            continue
        longest, cut, cut_axis = -ONE, ZERO, 0
        for axis in range(len(points)):
            low = high = points[axis, start]
            for i in range(np.uint32(start), np.uint32(stop)):
                low, high = min(low, points[axis, i]), max(high, points[axis, i])
            if high - low > longest:
                longest, cut, cut_axis = high - low, np.float32(0.5) * (low + high), axis
        middle = np.uint64(start)
        for i in range(np.uint64(start), np.uint64(stop)):
            below = points[cut_axis, i] < cut
            for axis in range(len(points)):
                points[axis, i], points[axis, middle] = points[axis, middle], points[axis, i]
            order[i], order[middle] = order[middle], order[i]
            middle += np.uint64(below)
        if np.int64(middle) == start or np.int64(middle) == stop:  # The points coincide.
            middle = np.uint64((start + stop) // 2)
        waiting[n_waiting, 0], waiting[n_waiting, 1] = middle, stop
        waiting[n_waiting + 1, 0], waiting[n_waiting + 1, 1] = start, middle
        n_waiting += 2
    for node in range(n_nodes - 1, -1, -1):
        is_leaf = nodes[node, _STOP] - nodes[node, _START] <= _LEAF_SIZE
        nodes[node, _SKIP] = node + 1 if is_leaf else nodes[nodes[node + 1, _SKIP], _SKIP]
    return n_nodes


@finite_kernel
def _measure(points: Array, nodes: Array, boxes: Array) -> None:
    """Fill boxes[node, axis] with the least, the largest and the mean coordinate."""
    for node in range(len(nodes) - 1, -1, -1):
        start, stop = nodes[node, _START], nodes[node, _STOP]
        for axis in range(len(points)):
            if nodes[node, _SKIP] == node + 1:
                low = high = points[axis, start]
                total = ZERO
                for i in range(np.uint32(start), np.uint32(stop)):
                    low, high = min(low, points[axis, i]), max(high, points[axis, i])
                    total += points[axis, i]
            else:
                left, right = node + 1, nodes[node + 1, _SKIP]
                low = min(boxes[left, axis, 0], boxes[right, axis, 0])
                high = max(boxes[left, axis, 1], boxes[right, axis, 1])
                total = boxes[left, axis, 2] * np.float32(nodes[left, _STOP] - start)
                total += boxes[right, axis, 2] * np.float32(stop - nodes[left, _STOP])
            boxes[node, axis, 0], boxes[node, axis, 1] = low, high
            boxes[node, axis, 2] = total / np.float32(stop - start)


@finite_kernel
def _walk(
    x: Array,
    y: Array,
    z: Array | None,
    order: Array,
    nodes: Array,
    boxes: Array,
    opening: float,
    push: Array,
    groups: Array,
    source_x: Array,
    source_y: Array,
    source_z: Array,
    masses: Array,
) -> None:
    n_nodes, one = np.uint64(len(nodes)), np.uint64(1)
    for group in groups:
        node = n_sources = np.uint64(0)  # Unsigned, which spares numba a test at each index.
        while node < n_nodes:
            start, stop, skip = nodes[node, _START], nodes[node, _STOP], nodes[node, _SKIP]
            diagonal, distance = ZERO, ONE  # Both squared. Within a distance of 1, u is smooth.
            for axis in range(2 if z is None else 3):
                centre = boxes[node, axis, 2]
                gap = max(boxes[group, axis, 0] - centre, centre - boxes[group, axis, 1], ZERO)
                distance += gap * gap
                diagonal += (boxes[node, axis, 1] - boxes[node, axis, 0]) ** 2
            # A node that holds the group's own points is opened: they are all summed one by one.
            is_apart = skip <= group or node >= nodes[group, _SKIP]
            if is_apart and diagonal < opening * opening * distance:
                source_x[n_sources], source_y[n_sources] = boxes[node, 0, 2], boxes[node, 1, 2]
                source_z[n_sources], masses[n_sources] = boxes[node, 2, 2], stop - start
                node, n_sources = np.uint64(skip), n_sources + one
                continue
            if skip == node + one:
                for j in range(start, stop):
                    source_x[n_sources], source_y[n_sources], masses[n_sources] = x[j], y[j], ONE
                    if z is not None:
                        source_z[n_sources] = z[j]
                    n_sources += one
            node += one
        while n_sources % np.uint64(_LANES):
            source_x[n_sources] = source_y[n_sources] = source_z[n_sources] = ZERO
            masses[n_sources], n_sources = ZERO, n_sources + one

        for i in range(nodes[group, _START], nodes[group, _STOP]):
            push_x = push_y = push_z = total = ZERO
            for j in range(n_sources):
                dx, dy = x[i] - source_x[j], y[i] - source_y[j]
                inverse = ONE + dx * dx + dy * dy
                if z is not None:
                    dz = z[i] - source_z[j]
                    inverse += dz * dz
                u = ONE / inverse
                total += masses[j] * u
                push_x += masses[j] * u * u * dx
                push_y += masses[j] * u * u * dy
                if z is not None:
                    push_z += masses[j] * u * u * dz
            push[0, order[i]], push[1, order[i]], push[2, order[i]] = push_x, push_y, push_z
            push[-1, order[i]] = total - ONE
