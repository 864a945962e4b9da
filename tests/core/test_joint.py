import numpy as np
import pytest
from sklearn.neighbors import NearestNeighbors

from psne_sc._core.graph.divergence import RateDivergence
from psne_sc._core.joint.geometry import Joint
from psne_sc._core.joint.weights import predicted_share


class Euclidean:
    def __init__(self, values):
        self.values = values.astype(np.float32)

    def __len__(self):
        return len(self.values)

    def points(self):
        return self.values

    def divergence(self, workers):
        ones = np.ones(len(self), np.float32)
        empty = RateDivergence(
            *(np.column_stack(each) for each in [(ones, 0 * ones), (0 * ones, ones)])
        )
        return empty.with_axes(self.values)


def test_the_joint_divergence_is_the_weighted_sum(workers):
    rng = np.random.default_rng(0)
    parts = {"a": rng.normal(size=(30, 3)), "b": rng.normal(size=(30, 5))}
    joint = Joint({name: Euclidean(v) for name, v in parts.items()}, {"a": 0.5, "b": 3.0})
    a, b, both = (((v[:, None] - v) ** 2).sum(axis=2) for v in (*parts.values(), joint.points()))
    found = joint.divergence(workers)
    np.testing.assert_allclose(found.queries @ found.keys.T, 0.5 * a + 3 * b, atol=1e-4)
    np.testing.assert_allclose(both, 0.5 * a + 3 * b, atol=1e-4)
    assert (found.queries[:, -2] == 1).all() and (found.keys[:, -1] == 1).all()


def test_the_predicted_share_is_a_squared_correlation():
    rng = np.random.default_rng(0)
    predictors = rng.normal(size=(1000, 2))
    targets = predictors[:, :1] + rng.normal(size=(1000, 1))
    near = NearestNeighbors(n_neighbors=15).fit(predictors).kneighbors(return_distance=False)
    expected = np.corrcoef(targets[:, 0], targets[near, 0].mean(axis=1))[0, 1] ** 2
    assert predicted_share(targets, predictors) == pytest.approx(expected, abs=1e-3)
    assert predicted_share(rng.permutation(targets), predictors) < 0.02
