"""The mixture finds a type's markers, and the vetting drops what is no rare type."""

import numpy as np
import pytest
from scipy import sparse

from psne_sc._core.rare.mixture import Candidates, fit_types
from psne_sc._core.rare.outliers import Background
from psne_sc._core.rare.profiles import RareTypes
from psne_sc._core.rare.vetting import Surroundings, member_spans

N, MARKERS = 2000, 20


def fitted(counts, core, workers):
    """Fit one candidate among samples of size 1, whose genes all have a rate of 0.3."""
    background = Background(np.zeros(400, int), np.full((1, 300), 0.3, np.float32), 0.1)
    points = np.random.default_rng(0).normal(size=(400, 3)).astype(np.float32)
    candidates = Candidates([core], np.arange(400), np.ones(400), points, background, 400)
    return fit_types(candidates, sparse.csr_matrix(counts, dtype=np.float32), workers)


def test_the_mixture_finds_the_markers_from_an_impure_core(workers):
    counts = np.random.default_rng(1).poisson(0.3, (400, 300))
    assert fitted(counts, np.arange(20), workers) is None
    counts[:20, :MARKERS] = np.random.default_rng(2).poisson(3, (20, MARKERS))
    counts[10, 50] = 60  # A burst in one member.
    types = fitted(counts, np.arange(8, 28), workers)
    assert set(range(MARKERS)) <= set(types.markers()[0]) <= set(range(300)) - {50}
    assert len(types.markers()[0]) <= MARKERS + 2
    is_marker = types.genes[0] < MARKERS
    assert np.median(types.rates[0, is_marker]) == pytest.approx(3, rel=0.2)
    assert np.median(types.usual_rates[0, is_marker]) == pytest.approx(0.3, rel=0.2)


def test_the_end_of_a_continuum_is_dropped_before_the_counts_are_read_again(workers):
    rng = np.random.default_rng(1)
    counts = rng.poisson(0.3, (400, 300))
    counts[:200, :MARKERS] = rng.poisson(np.geomspace(3, 0.3, 200)[:, None], (200, MARKERS))
    assert fitted(counts, np.arange(20), workers) is None
    counts[20:200] = rng.poisson(0.3, (180, 300))
    assert fitted(counts, np.arange(20), workers) is not None


def spans(levels, workers, copies=1, offset=0.0, log_odds=-6):
    """Vet a type whose first samples have these shares of its log fold changes."""
    rng, levels = np.random.default_rng(0), np.pad(levels, (0, N - len(levels)))
    scores = rng.poisson(0.3 * 10 ** levels[:, None], (N, MARKERS)).sum(axis=1) * np.log(10)
    points = rng.normal(size=(N, 10)) + offset * levels[:, None]
    by_marker, by_type = np.ones((copies, MARKERS)), np.ones(copies)
    types = RareTypes(by_marker, 3 * by_marker, 0.3 * by_marker, log_odds * by_type, *[by_type] * 3)
    around = Surroundings(points, np.ones(N), np.zeros(N, int), None)
    return member_spans(sparse.csr_matrix(np.outer(scores, by_type)), types, around, workers)


def test_a_type_is_kept_once_with_its_members_squared_distance(workers):
    first, second = spans(np.ones(30), workers, copies=2)
    assert first == pytest.approx(20, rel=0.45)
    assert second == 0


def test_a_type_is_dropped_if_many_of_its_samples_lack_the_odds_to_join(workers):
    assert spans(np.ones(60), workers, log_odds=-40).all()
    assert not spans(np.ones(60), workers, log_odds=-78).any()


@pytest.mark.parametrize(
    ("levels", "offset"),
    [(np.ones(4), 0), (np.ones(150), 0), (np.linspace(0, 1.1, 120), 0), (np.ones(30), 5)],
    ids=["too few", "too many", "a continuum", "shown by the factors"],
)
def test_what_is_no_rare_type_is_dropped(workers, levels, offset):
    assert not spans(levels, workers, offset=offset).any()
