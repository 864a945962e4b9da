"""What the gradient checks on a few points cannot see: many blocks, and the choice of method."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from psne_sc._core.graph.symmetry import as_graph
from psne_sc._core.layout import exact, forces, grid, tree
from psne_sc._core.layout.attraction import Edges, attraction


def scattered(n_dimensions, n, span=20):
    return span * np.random.default_rng(0).random((n_dimensions, n), np.float32)


def chain(n):
    return sparse.eye(n, k=1, dtype=np.float32, format="csr")


def pulls(points, roots):
    """The Hellinger attraction on each point, and below it the point's overlap."""
    edges = sparse.coo_matrix(roots)
    steps = points[:, edges.row].astype(float) - points[:, edges.col]
    u = 1 / (1 + (steps**2).sum(axis=0))
    terms = edges.data * np.sqrt(u) * np.vstack([u * steps, np.ones_like(u)])
    return np.array([np.bincount(edges.row, term, points.shape[1]) for term in terms])


@pytest.mark.parametrize(
    ("n_dimensions", "index_type"), [(2, "i4"), (2, "i8"), (3, "i4"), (5, "i4")]
)
def test_attraction_over_many_blocks(n_dimensions, index_type, workers):
    n, rng = 9000, np.random.default_rng(1)
    points, ends = scattered(n_dimensions, n, 3), rng.integers(n, size=(2, 5 * n))
    roots = sparse.csr_matrix((rng.random(5 * n, np.float32), tuple(ends)), (n, n))
    roots.indices, roots.indptr = roots.indices.astype(index_type), roots.indptr.astype(index_type)
    pull = np.full((n_dimensions + 1, n), np.nan, np.float32)
    workers.run(attraction(points, Edges.of(roots), False, pull))
    np.testing.assert_allclose(pull, pulls(points, roots), atol=1e-5)


@pytest.mark.parametrize("kl", [False, True])
def test_sampled_edges_give_the_same_pull_on_average(kl, workers):
    n, rng = 5000, np.random.default_rng(1)
    points, ends = scattered(2, n, 3), rng.integers(n, size=(2, 60 * n))
    roots = sparse.csr_matrix((rng.random(60 * n, np.float32), tuple(ends)), (n, n))
    whole, rough = np.empty((2, 3, n), np.float32)
    workers.run(attraction(points, Edges.of(roots), kl, whole))
    workers.run(attraction(points, Edges.sampled(roots, 12, workers), kl, rough))
    assert (rough * whole).sum(axis=1) / (whole**2).sum(axis=1) == pytest.approx(1, abs=0.03)
    assert rough[-1].sum() == pytest.approx(whole[-1].sum(), rel=0.01)


def test_edges_are_sampled_at_equal_steps_through_their_roots(workers):
    roots = sparse.random(2500, 2500, 0.01, "csr", np.float32, np.random.default_rng(0))
    edges = Edges.sampled(roots, 12, workers)
    for row in range(0, 2500, 7):
        own, slots = roots[row], slice(12 * row, 12 * row + 12)
        sums, phase = own.data.cumsum(dtype=float), (row * 0.6180339887 % 1) * 0.98 + 0.01
        chosen = np.searchsorted(sums, sums[-1] / 12 * (phase + np.arange(12)))
        np.testing.assert_array_equal(edges.indices[slots], own.indices[chosen])
        np.testing.assert_array_equal(edges.roots[slots], own.data[chosen])
        np.testing.assert_allclose(edges.weights[slots], sums[-1] / 12, rtol=1e-6)


@pytest.mark.parametrize("n_dimensions", [2, 3])
def test_rough_forces_err_less_in_repulsion_than_in_attraction(n_dimensions, workers):
    n = 12_000
    points = scattered(n_dimensions, n, 300)
    near = KDTree(points.T).query(points.T, 61)[1][:, 1:]
    measure = forces.Forces(as_graph(near, np.full(near.shape, 1 / near.size, "f4")), workers)
    rough, fine = measure(points, rough=True), measure(points)
    in_repulsion, in_attraction = (
        np.linalg.norm(getattr(rough, name) - getattr(fine, name))
        / np.linalg.norm(getattr(fine, name))
        for name in ("repulsion", "attraction")
    )
    assert 0 < in_repulsion < min(0.05, in_attraction)
    assert rough.crowding == pytest.approx(fine.crowding, rel=0.02)


@pytest.mark.parametrize("n_dimensions", [2, 5])
def test_dense_attraction_over_many_tasks(n_dimensions, workers):
    points = scattered(n_dimensions, 1100)
    roots = np.triu(np.random.default_rng(1).random((1100, 1100), np.float32), 1)
    roots += roots.T
    pull, expected = exact.dense_forces(points, roots, workers)[0], pulls(points, roots)
    np.testing.assert_allclose(pull[:-1], expected[:-1], atol=1e-3)
    assert pull[-1].sum() == pytest.approx(expected[-1].sum(), rel=1e-5)


@pytest.mark.parametrize(("method", "span"), [("grid", 2), ("grid", 60), ("tree", 200)])
def test_each_points_share_of_the_normaliser(method, span, workers):
    points, push = scattered(2, 300, span), np.empty((3, 300), np.float32)
    if method == "grid":
        grid.grid_repulsion(points, grid.Grid.around(points), push, workers)
    else:
        workers.run(tree.Tree(points).repulsion(points, push))
    expected = (1 / (1 + cdist(points.T, points.T, "sqeuclidean"))).sum(axis=1) - 1
    np.testing.assert_allclose(push[-1], expected, rtol=0.03)


def test_large_maps_take_the_grid_or_a_tree_that_is_renewed(workers, monkeypatch):
    used = []
    for name in ("exact_repulsion", "grid_repulsion", "Tree"):
        real = getattr(forces, name)
        monkeypatch.setattr(forces, name, lambda *a, f=real, n=name: used.append(n) or f(*a))
    measure = forces.Forces(chain(3000), workers)
    measure(scattered(2, 3000, 15))
    for span in range(500, 500 + 2 * forces._TREE_LIFETIME):
        measure(scattered(2, 3000, span))
    assert used == ["grid_repulsion", "Tree"]
    for _ in range(forces._TREE_LIFETIME):
        measure(scattered(2, 3000, 500)[:, ::-1].copy())
    assert used == ["grid_repulsion", "Tree", "Tree"]


def test_the_grid_in_blocks_gives_the_forces_of_the_whole(workers, monkeypatch):
    points, (whole, in_blocks) = scattered(2, 9000, 15), np.full((2, 3, 9000), np.nan, np.float32)
    grid.grid_repulsion(points, grid.Grid.around(points), whole, workers)
    monkeypatch.setattr(grid, "_BLOCK", 1000)
    grid.grid_repulsion(points, grid.Grid.around(points), in_blocks, workers)
    np.testing.assert_allclose(in_blocks, whole, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("kl", [False, True])
@pytest.mark.parametrize("n_dimensions", [2, 3])
def test_sampled_edges_pull_alike_by_slot_and_by_point(n_dimensions, kl, workers):
    n, rng = 20_001, np.random.default_rng(1)
    points, ends = scattered(n_dimensions, n, 3), rng.integers(n, size=(2, 20 * n))
    roots = sparse.csr_matrix((rng.random(20 * n, np.float32), tuple(ends)), (n, n))
    edges = Edges.sampled(roots, 12, workers).stiffened(
        ends[0, :n] % 3, rng.random((3, 3)), workers
    )
    by_slot, by_point = np.full((2, n_dimensions + 1, n), np.nan, np.float32)
    workers.run(attraction(points, edges, kl, by_slot))
    workers.run(attraction(points, replace(edges, per_point=None), kl, by_point))
    np.testing.assert_allclose(by_slot, by_point, atol=1e-4)


def test_totals_by_point_and_crowding(workers):
    points, measure = scattered(2, 50, 3), forces.Forces(chain(50), workers)
    u = 1 / (1 + cdist(points.T, points.T, "sqeuclidean")) - np.eye(50)
    expected = np.column_stack([pulls(points, chain(50))[-1], u.sum(axis=1)])
    np.testing.assert_allclose(measure.totals(points), expected, rtol=1e-5)
    assert measure(points).crowding == pytest.approx(u.mean(), rel=1e-5)


def test_the_tree_takes_a_far_group_as_one_source(workers):
    far, push = scattered(2, 200, 20) + 100, np.empty((3, 400), np.float32)
    points = np.hstack([np.zeros_like(far), far])
    workers.run(tree.Tree(points).repulsion(points, push))
    centre = far.mean(axis=1, dtype=float)
    expected = -200 * centre / (1 + centre @ centre) ** 2
    np.testing.assert_allclose(push[:2, 0], expected, rtol=1e-5)
