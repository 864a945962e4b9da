"""Whether to pool, how widely, and by which sizes."""

import numpy as np
import pytest
from helpers import recording
from scipy import sparse

from psne_sc._core.model.smoothing import choose_smoothing, totals_are_signal
from psne_sc._core.model.windows import Places
from psne_sc._input.sources import as_source

pytestmark = pytest.mark.parametrize("seed", range(2))


def in_a_row(n):
    return Places(np.arange(float(n))[:, None], np.zeros(n, int))


def chosen(counts, workers, width=None, places=None):
    source, n = as_source(sparse.csr_matrix(counts)), len(counts)
    return choose_smoothing(source, places or in_a_row(n), np.ones(n), width, 0, workers)


def with_bursts(counts, rng):
    """Half of the spikes are followed by another in the next bin."""
    return counts[1:] + rng.binomial(counts[:-1].astype(int), 0.5)


def test_noise_is_not_pooled_even_in_a_few_wide_windows(seed, workers):
    rng = np.random.default_rng(seed)
    counts, plane = rng.poisson(0.2, (1500, 50)), Places(rng.random((1500, 2)), np.zeros(1500, int))
    for width in (None, 100):
        assert chosen(counts, workers, width) == (0, 0)
    assert chosen(counts, workers, 0.15, plane) == (0, 0)


def test_bursts_do_not_pass_for_slow_changes(seed, workers):
    rng = np.random.default_rng(seed)
    counts = with_bursts(rng.poisson(0.2, (1500, 30)), rng)
    assert chosen(counts, workers, 20) == (0, 0)
    assert chosen(counts, workers)[0] < 1


def test_bursts_do_not_narrow_the_window(seed, workers):
    rng = np.random.default_rng(seed)
    counts = rng.binomial(recording(seed=seed).X.astype(int), 0.3)
    assert chosen(with_bursts(counts, rng), workers)[0] > 0.7 * chosen(counts, workers)[0] > 2


def test_deep_bins_are_pooled_less(seed, workers):
    shallow, deep = (chosen(recording(1500, units, seed).X, workers)[0] for units in (24, 400))
    assert 0 < deep < 4 < shallow


def test_spikes_that_tell_nothing_do_not_narrow_the_window(seed, workers):
    tuned = recording(1500, 24, seed).X
    untuned = np.random.default_rng(seed).poisson(5, (1500, 24))
    assert chosen(np.hstack([tuned, untuned]), workers)[0] > 0.8 * chosen(tuned, workers)[0] > 0


def test_the_width_is_beyond_that_which_predicts_best(seed, workers, monkeypatch):
    counts = np.random.default_rng(seed).binomial(recording(4000, seed=seed).X.astype(int), 0.3)
    width = chosen(counts, workers)[0]
    monkeypatch.setattr("psne_sc._core.model.smoothing._GAIN_GIVEN_UP", 0)
    assert width > 1.3 * chosen(counts, workers)[0] > 0


def test_totals_are_signal_only_if_neighbours_predict_them(seed, workers):
    rng, slow = np.random.default_rng(seed), 20 * np.exp(np.sin(np.arange(1000) / 30))
    for means, expected in [(slow, True), (rng.permutation(slow), False)]:
        assert totals_are_signal(in_a_row(1000), 1.0 * rng.poisson(means), 0, workers) is expected
