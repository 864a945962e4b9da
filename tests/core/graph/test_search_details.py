"""The searches' corners, and the savings that make the approximate one worth having."""

import numpy as np
import pytest

from psne_sc._core.graph import inverted_file
from psne_sc._core.graph.affinities import conditional_affinities
from psne_sc._core.graph.divergence import RateDivergence
from psne_sc._core.graph.neighbors import (
    NO_OVERLAPS,
    Overlaps,
    RunningNearest,
    empty_neighbors,
    exact_neighbors,
)
from psne_sc._core.graph.search import nearest


def squared_distance(points):
    squares, ones = (points**2).sum(axis=1), np.ones(len(points))
    sides = np.c_[-2 * points, ones, squares], np.c_[points, squares, ones]
    return RateDivergence(*(side.astype(np.float32) for side in sides))


def cloud(n, n_dimensions):
    return squared_distance(np.random.default_rng(0).normal(size=(n, n_dimensions)))


def search(divergence, k, workers):
    groups = inverted_file.InvertedFile(divergence, k, np.random.default_rng(0), workers)
    found = groups.search(divergence.queries, workers, np.arange(divergence.shape[0]))
    return found.renumbered(groups.order, workers), groups.order


def test_a_query_alone_gets_the_bytes_that_it_gets_among_others(workers):
    divergence = cloud(200, 40)
    together = exact_neighbors(divergence, 9, workers)
    alone = exact_neighbors(RateDivergence(divergence.queries[:1], divergence.keys), 9, workers)
    assert together.indices[:, 0].tolist() == list(range(200))  # No key is passed over.
    np.testing.assert_array_equal(alone.divergences, together.divergences[:1])


def test_the_stated_recall_for_a_fraction_of_the_work(workers, monkeypatch):
    divergence, offered, offer = cloud(4000, 6), [], inverted_file._offer_groups
    truth = exact_neighbors(divergence, 30, workers, np.arange(4000))

    def counted(queries, is_probed, groups, sizes, *rest):
        offered.append((is_probed @ sizes).sum())
        offer(queries, is_probed, groups, sizes, *rest)

    monkeypatch.setattr(inverted_file, "_offer_groups", counted)
    monkeypatch.setattr(inverted_file, "_TEST_QUERIES", 256)
    found, order = search(divergence, 30, workers)
    is_found = (truth.indices[order][:, :, None] == order[found.indices][:, None]).any(axis=2)
    mass = conditional_affinities(truth.divergences[order], 15, workers)
    assert (mass * is_found).sum(axis=1).mean() > 0.97
    assert sum(offered) < 0.3 * 4000**2


@pytest.mark.parametrize("n_equal", [0, 700])  # More in one group than are multiplied at once.
def test_a_search_of_every_group_is_exact(n_equal, workers, monkeypatch):
    points = np.random.default_rng(0).normal(size=(1500, 5))
    points[:n_equal] = points[0]
    divergence = squared_distance(points)
    truth = exact_neighbors(divergence, 20, workers, np.arange(1500))
    monkeypatch.setattr(inverted_file.InvertedFile, "_probes_needed", lambda *_: 1500)
    found, order = search(divergence, 20, workers)
    np.testing.assert_allclose(found.divergences, truth.divergences[order], atol=1e-4)
    apart = ((points[order][:, None] - points[order[found.indices]]) ** 2).sum(axis=2)
    np.testing.assert_allclose(found.divergences, apart, atol=1e-4)
    assert all(len({row, *own}) == 21 for row, own in enumerate(found.indices))


@pytest.mark.parametrize(("n_probes", "n_needed"), [(1, 1), (7, 1), (2, 150), (90, 1), (1, 10**6)])
def test_the_nearest_groups_are_probed_until_they_hold_enough(n_probes, n_needed):
    rng = np.random.default_rng(0)
    to_centres = rng.normal(size=(40, 75)) * np.geomspace(1e-20, 1e20, 40)[:, None]
    to_centres, sizes = to_centres.astype(np.float32), rng.integers(0, 30, 75, np.int32)
    to_centres[-5:] = to_centres[-5:, :1]  # Groups that tie are all probed.
    is_probed = np.empty(to_centres.shape, bool)
    inverted_file._mark_nearest(to_centres, sizes, n_probes, n_needed, is_probed)
    for own, marks in zip(to_centres, is_probed, strict=True):
        order = np.argsort(own)
        last = max(n_probes - 1, np.searchsorted(sizes[order].cumsum(), n_needed))
        np.testing.assert_array_equal(marks, own <= own[order[min(last, 74)]])


def test_near_samples_end_up_near_in_memory(workers):
    found, _ = search(cloud(3000, 1), 60, workers)
    assert np.quantile(np.abs(found.indices - np.arange(3000)[:, None]), 0.9) < 150


def test_too_few_candidates_widen_the_search(workers, monkeypatch):
    monkeypatch.setattr(inverted_file.InvertedFile, "_probes_needed", lambda *_: 1)
    found, _ = search(cloud(400, 3), 40, workers)
    assert np.isfinite(found.divergences).all()


@pytest.mark.parametrize("k", [1, 7, 60])
@pytest.mark.parametrize("kind", ["ties", "mostly zeros", "falling", "wide"])
def test_the_running_nearest_match_a_sort(kind, k):
    rng = np.random.default_rng(0)
    values = {
        "ties": rng.integers(3, size=(20, 900)),
        "mostly zeros": rng.random((20, 900)) < 0.05,
        "falling": -np.sort(rng.random((20, 900))),
        "wide": np.exp(20 * rng.normal(size=(20, 900)).clip(-4, 4)),
    }[kind].astype(np.float32)
    nearest, found = RunningNearest(np.full(20, -1), k, NO_OVERLAPS), empty_neighbors(20, k)
    for keys in np.array_split(np.arange(900, dtype=np.int32), 7):
        nearest.offer(np.arange(20), keys, np.ascontiguousarray(values[:, keys]))
    nearest.write_to(found, slice(None))
    np.testing.assert_array_equal(found.divergences, np.sort(values)[:, :k])
    np.testing.assert_array_equal(np.take_along_axis(values, found.indices, 1), found.divergences)
    assert all(len(set(row)) == k for row in found.indices)


def test_samples_that_overlap_are_no_neighbours(workers):
    places = np.arange(300.0)[:, None] / 5
    divergence, overlaps = squared_distance(places), Overlaps(places, 9)
    found = exact_neighbors(divergence, 2, workers, np.arange(300), overlaps).indices
    assert set(np.abs(found - np.arange(300)[:, None])[10:-10].ravel()) <= {5, 6}


def test_one_wild_sample_does_not_merge_the_groups(workers):
    factors = np.random.default_rng(0).normal(size=(3000, 3))
    factors[::1000] = 18
    rates = np.exp(factors)
    queries = np.c_[-rates, np.ones(3000), (rates * (factors - 1)).sum(axis=1)]
    keys = np.c_[factors, rates.sum(axis=1), np.ones(3000)]
    divergence = RateDivergence(queries.astype(np.float32), keys.astype(np.float32))
    groups = inverted_file._split(divergence, 100, np.random.default_rng(0), workers)[0]
    assert np.bincount(groups).max() < 300


@pytest.mark.parametrize(("is_sure", "most"), [(True, 100), (False, 200)])
def test_the_search_is_exact_up_to_its_limit(is_sure, most, workers, monkeypatch):
    monkeypatch.setattr("psne_sc._core.graph.search.MOST_EXACT_IF_SURE", 100)
    monkeypatch.setattr("psne_sc._core.graph.search.MOST_EXACT_SEARCH", 200)
    for n in (most, most + 1):
        divergence, rng = cloud(n, 3), np.random.default_rng(0)
        found, order = nearest(divergence, 5, rng, workers, is_sure=is_sure)
        assert (order.tolist() == list(range(n))) == (n == most)  # Only the groups reorder.
        truth = exact_neighbors(divergence, 5, workers, np.arange(n))
        recall = (truth.indices[:, :, None] == found.indices[:, None]).any(axis=2).mean()
        assert recall == 1 if n == most else recall > 0.9
