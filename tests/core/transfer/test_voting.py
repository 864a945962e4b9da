import numpy as np

from psne_sc._core.transfer.voting import vote


def test_votes_are_weighted_and_the_unlabelled_never_win():
    codes = np.array([0, 1, 1, -1, -1])
    indices = np.array([[0, 1, 2], [0, 1, 2], [3, 4, 1], [3, 4, 3]])
    weights = np.array([[0.6, 0.3, 0.1], [0.4, 0.3, 0.3], [0.5, 0.3, 0.2], [0.5, 0.3, 0.2]])
    winners, shares = vote(indices, weights, codes)
    assert winners.tolist() == [0, 1, 1, -1]
    np.testing.assert_allclose(shares, [0.6, 0.6, 0.2, 0])
