import numpy as np

from psne_sc._core.transfer.voting import vote


def test_only_the_labelled_vote_and_a_stray_label_is_not_trusted():
    codes = np.array([0, 1, 1, -1, -1])
    indices = np.array([[0, 1, 2], [0, 1, 2], [3, 0, 1], [3, 4, 1], [3, 4, 3]])
    weights = np.array(
        [[0.6, 0.3, 0.1], [0.4, 0.3, 0.3], [0.6, 0.3, 0.1], [0.5, 0.47, 0.03], [0.5, 0.3, 0.2]]
    )
    winners, confidences = vote(indices, weights, codes)
    assert winners.tolist() == [0, 1, 0, 1, -1]
    np.testing.assert_allclose(confidences, [0.6, 0.6, 0.75, 0.2, 0])


def test_numbers_get_the_weighted_median_of_those_that_are_known():
    rng = np.random.default_rng(0)
    known = np.r_[np.nan, np.nan, rng.normal(size=40)]
    indices = np.vstack([np.zeros(9, int), 1 + np.argsort(rng.random((30, 41)))[:, :9]])
    weights = rng.dirichlet(np.full(9, 20), 31)
    medians, confidences = vote(indices, weights, known)
    assert np.isnan(medians[0]) and confidences[0] == 0
    for row in range(1, 31):
        values, shares = (part[indices[row] > 1] for part in (known[indices[row]], weights[row]))
        assert medians[row] == values[(np.abs(values[:, None] - values) @ shares).argmin()]
        explained = 1 - np.cov(values, aweights=shares, ddof=0) / np.nanvar(known)
        np.testing.assert_allclose(confidences[row], max(explained, 0), atol=1e-12)
