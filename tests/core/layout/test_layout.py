import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.spatial.distance import cdist

from psne_sc._core.layout import descent, exact, forces, grid, stepper, tree
from psne_sc._core.layout.forces import Forces
from psne_sc._core.layout.spacing import LocalWeights
from psne_sc._core.options import LayoutOptions


def kernel_matrix(points):
    u = 1 / (1 + cdist(points.T, points.T, "sqeuclidean"))
    np.fill_diagonal(u, 0)
    return u


def repulsion(points):
    u = kernel_matrix(points)
    return points * (u**2).sum(axis=1) - points @ u**2, u.sum()


def hellinger(points, joint):
    u = kernel_matrix(points)
    return np.sqrt(((np.sqrt(joint) - np.sqrt(u / u.sum())) ** 2).sum() / 2)


def problem(n_dimensions, n=21):
    rng = np.random.default_rng(0)
    joint = np.triu(rng.random((n, n)) * (rng.random((n, n)) < 0.3), 1)
    joint = (joint + joint.T) / (2 * joint.sum())
    return 2 * rng.normal(size=(n_dimensions, n)).astype(np.float32), joint


def finite_differences(cost, points):
    flat = points.ravel().astype(float)
    gradient = optimize.approx_fprime(flat, lambda x: cost(x.reshape(points.shape)), 1e-7)
    return gradient.reshape(points.shape)


def blobs(n, n_dimensions, span):
    rng = np.random.default_rng(0)
    centres = rng.random((n_dimensions, 12))[:, rng.integers(12, size=n)]
    return (span * (centres + 0.04 * rng.normal(size=centres.shape))).astype(np.float32, order="C")


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize("n_dimensions", [1, 2, 3, 5])
def test_hellinger_cost_and_gradient(form, n_dimensions, workers):
    points, joint = problem(n_dimensions)
    balance = Forces(form(joint, dtype=np.float32), workers)(points)
    assert balance.cost == pytest.approx(hellinger(points, joint), rel=1e-5)
    gradient = balance.overlap / balance.cost * (balance.attraction - balance.repulsion)
    expected = finite_differences(lambda x: hellinger(x, joint), points)
    assert relative_error(gradient, expected) < 1e-4


@pytest.mark.parametrize("stiffest", [0, 1])
@pytest.mark.parametrize("n_dimensions", [2, 3, 5])
def test_kl_gradient_with_and_without_springs(n_dimensions, stiffest, workers):
    points, joint = problem(n_dimensions)
    labels = np.arange(len(joint)) % 3
    stiffness = stiffest * np.array([[1, 0.4, 0], [0.4, 0.2, 0.6], [0, 0.6, 0]])
    t = stiffness[np.ix_(labels, labels)]

    def kl(x):
        squares = cdist(x.T, x.T, "sqeuclidean")
        stretch = (1 - t) * np.log1p(squares) + t * squares
        return (joint * stretch).sum() + np.log(kernel_matrix(x).sum())

    measure = Forces(sparse.csr_matrix(joint, dtype=np.float32), workers)
    measure.stiffen(labels, stiffness)
    balance = measure(points, kl=True)
    gradient = 4 * (balance.attraction - balance.repulsion)
    assert relative_error(gradient, finite_differences(kl, points)) < 1e-4
    assert balance.cost == pytest.approx(hellinger(points, joint), rel=1e-5)


def test_last_phase_descends_the_documented_objective(workers, monkeypatch):
    features, joint = problem(4, n=40)
    visited, a = [], 0.4

    def objective(x):
        overlap, normaliser = 1 - hellinger(x, joint) ** 2, kernel_matrix(x).sum()
        return -2 * a * np.log(overlap) + (1 - a) * np.log(normaliser)

    class Watched(Forces):
        def __call__(self, points, kl=False, rough=False):
            if not kl:
                visited.append(points.astype(float))
            return super().__call__(points, kl, rough)

    # The weights that vary over the map would bend each step away from the plain gradient.
    monkeypatch.setattr(descent, "spread_out", lambda *_: LocalWeights())
    options = LayoutOptions("fitted", 2, 10.0, 0.0, 10.0, (0.5, 0.8), 12.0, 120, 0.0, "pca", 0)
    measure = Watched(sparse.csr_matrix(joint, dtype=np.float32), workers)
    layout = descent.fast_descent(measure, features.T, options, np.random.default_rng(0), workers)
    assert len(visited) == 40 == len(layout.costs) - layout.final_phase_start
    step, slope = visited[0] - visited[1], finite_differences(objective, visited[0])
    assert relative_error(step / np.linalg.norm(step), slope / np.linalg.norm(slope)) < 1e-3
    assert objective(visited[-1]) < objective(visited[0]) - 0.5
    assert objective(layout.coordinates.T) < objective(visited[0]) - 0.5


def test_dense_forces_add_up_over_many_tasks(workers):
    points = blobs(1700, 3, 20)
    _, push = exact.dense_forces(points, np.zeros((1700, 1700), np.float32), workers)
    expected, normaliser = repulsion(points)
    assert relative_error(push[:3], expected) < 1e-4
    assert push[3].sum() == pytest.approx(normaliser, rel=1e-5)


@pytest.mark.parametrize("span", [0.05, 3, 30, 100])
@pytest.mark.parametrize("method", ["grid", "tree", "tree in 3-D"])
def test_approximate_repulsion_is_within_the_stated_error(method, span, workers):
    points = blobs(3000, 3 if "3" in method else 2, span)
    push = np.empty((len(points) + 1, 3000), np.float32)
    if method == "grid":
        grid.grid_repulsion(points, grid.Grid.around(points), push, workers)
    else:
        workers.run(tree.Tree(points).repulsion(points, push))
    expected, normaliser = repulsion(points)
    assert relative_error(push[:-1], expected) < 0.03
    assert push[-1].sum() == pytest.approx(normaliser, rel=0.01)


def test_a_stale_tree_and_coinciding_points_are_still_right(workers):
    points = blobs(2000, 2, 50)
    points[:, :500] = points[:, :1]
    stale = tree.Tree(points)
    points[:, 1000:] = points[:, :999:-1].copy()
    push = np.empty((3, 2000), np.float32)
    workers.run(stale.repulsion(points, push))
    assert relative_error(push[:2], repulsion(points)[0]) < 0.03


@pytest.mark.parametrize("n", [forces.MOST_EXACT_POINTS, forces.MOST_EXACT_POINTS + 1, 3000])
@pytest.mark.parametrize(("n_dimensions", "span"), [(1, 50), (2, 15), (2, 300), (3, 50), (4, 50)])
def test_every_choice_of_method_gives_the_same_forces(n, n_dimensions, span, workers):
    points = blobs(n, n_dimensions, span)
    balance = Forces(sparse.eye(n, k=1, dtype=np.float32, format="csr"), workers)(points)
    expected, normaliser = repulsion(points)
    assert relative_error(balance.repulsion, expected / normaliser) < 0.05


def test_an_outlier_does_not_enlarge_the_grid(workers, monkeypatch):
    monkeypatch.setattr(forces, "grid_repulsion", lambda *_: pytest.fail("a grid was allocated"))
    points = blobs(3000, 2, 10)
    points[:, 0] = 1e6
    balance = Forces(sparse.eye(3000, k=1, dtype=np.float32, format="csr"), workers)(points)
    expected, normaliser = repulsion(points)
    assert relative_error(balance.repulsion, expected / normaliser) < 0.05


def test_shrinking_is_the_group_lassos_proximal_step():
    points = np.float32([[3, -1, -2], [0.2, 0.1, -0.3]])
    shrunk = stepper.shrink_dimensions(points, np.array([1.0, 1.0]))
    best = optimize.minimize(
        lambda x: ((x - points[0]) ** 2).sum() / 2 + np.linalg.norm(x), [1, 1, 1]
    )
    np.testing.assert_allclose(shrunk[0], best.x, atol=1e-4)
    assert not shrunk[1].any()


def test_steps_follow_momentum_gains_and_the_cap():
    rng = np.random.default_rng(0)
    points = np.zeros((2, 50), np.float32)
    moving, expected = stepper.Stepper(points, 2.0, 0.7), np.zeros((2, 50))
    velocity, gains = np.zeros((2, 50)), np.ones((2, 50))
    for gradient in rng.normal(size=(8, 2, 50)).astype(np.float32):
        moving.step(gradient, 0.0)
        gains = np.maximum(np.where(gradient * velocity < 0, gains + 0.2, gains * 0.8), 0.01)
        velocity = 0.7 * velocity - 2 * gains * gradient
        velocity *= np.minimum(1, 5 / np.linalg.norm(velocity, axis=0))
        expected += velocity
    np.testing.assert_allclose(points, expected, atol=1e-4)
