import pickle

import numpy as np
from scipy import sparse

from psne_sc._core.genes.markers import contrasts, stratify
from psne_sc._core.genes.sums import sum_by_stratum
from psne_sc._input.sources import as_source


def example(n=2500):
    rng = np.random.default_rng(0)
    groups, sizes = rng.integers(3, size=n), rng.uniform(0.5, 3, n)
    counts = rng.poisson(np.outer(sizes, [0, 0.01, 0.5, 2, 9]) * (1 + (groups == 0))[:, None])
    return counts, groups, sizes


class Elsewhere:
    """Calls a copy of the function, as a cluster does."""

    def __init__(self, source):
        self.source, self.shape = source, source.shape

    def map(self, function, *per_row, **options):
        return self.source.map(pickle.loads(pickle.dumps(function)), *per_row, **options)


def test_sums_match_numpy_wherever_the_chunks_are_read(workers):
    counts, groups, sizes = example()
    sizes[:9] = 0
    weights = np.divide(1, np.sqrt(sizes), out=np.zeros(len(sizes)), where=sizes > 0)[:, None]
    terms = [counts * weights, (counts * weights) ** 2, counts * (weights > 0), counts > 0]
    expected = [np.stack(terms, axis=2)[groups == group].sum(axis=0) for group in range(3)]
    source = as_source(sparse.csr_matrix(counts))
    sums = sum_by_stratum(source, groups, sizes, workers)
    np.testing.assert_allclose(sums, expected, rtol=1e-12)
    assert sum_by_stratum(Elsewhere(source), groups, sizes, workers).tobytes() == sums.tobytes()


def test_a_clear_difference_scores_its_term_in_the_divergence(workers):
    counts, groups, sizes = example()
    strata = stratify(groups, None)
    sums = sum_by_stratum(as_source(counts), strata.of_sample, sizes, workers)
    up, down = (next(contrasts(sums, sizes, strata, [a], b)) for a, b in [(0, None), (1, 0)])
    rates = np.median(sizes) * np.array([2, 9])
    np.testing.assert_allclose(up.scores[3:], rates * (2 * np.log(2) - 1), rtol=0.1)
    np.testing.assert_allclose(down.scores[3:], -rates * (1 - np.log(2)), rtol=0.1)
    np.testing.assert_allclose(up.log2_folds[3:], 1, atol=0.05)
    assert up.scores[0] == up.log2_folds[0] == 0
    assert list(up.order) == [4, 3, 2, 1, 0]
