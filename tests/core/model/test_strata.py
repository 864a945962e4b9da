"""Plates and droplets in one object."""

import numpy as np
import pytest
from helpers import as_adata, clustered, purity
from scipy import sparse

import psne_sc
from psne_sc._core.arrays import Samples
from psne_sc._core.model.strata import depth_strata


def neighbors_of(counts, **options):
    adata = as_adata(sparse.csr_matrix(counts, dtype=np.float32))
    psne_sc.pp.neighbors(adata, **options)
    return adata.obsp["distances"]


def agreement(graph, labels):
    """By cell, the share of its neighbours that have its label."""
    labels = np.asarray(labels)
    return (labels[graph.indices.reshape(len(labels), -1)] == labels[:, None]).mean(axis=1)


def two_depths(n_shallow, n_deep, change):
    rng, is_deep = np.random.default_rng(0), np.repeat([0, 1], [n_shallow, n_deep])
    rates = np.exp(rng.normal(size=300) + change * rng.normal(size=(2, 300)))
    means = rates * np.array([[500], [500_000]]) / rates.sum(axis=1, keepdims=True)
    return rng.poisson(means[is_deep]), is_deep


@pytest.mark.parametrize(
    ("totals", "numbers", "expected"),
    [
        ([2000, 500], [100, 100], [200]),
        ([1e6, 2000, 20], [60, 500, 900], [60, 500]),
        ([2000, 1e6], [9000, 12], [9000, 12]),
        ([2000, 1e6], [500, 3], [500]),
    ],
)
def test_strata_leave_out_only_the_empty_and_the_stray(totals, numbers, expected):
    totals = np.repeat(totals, numbers).astype(float)
    assert [len(rows) for rows in depth_strata(Samples(None, totals, totals), 1)] == expected


@pytest.mark.parametrize(("n_droplets", "n_wells"), [(600, 90), (150, 600)])
def test_droplets_and_wells_each_keep_their_types(n_droplets, n_wells):
    droplets = clustered(n_droplets, genes=300, depth=200, types=5)
    wells = clustered(n_wells, genes=300, depth=500_000, types=3, seed=1)
    labels = np.r_[np.arange(n_droplets) % 5, 5 + np.arange(n_wells) % 3]
    alone = agreement(neighbors_of(droplets.X), labels[:n_droplets]).mean()
    together = agreement(neighbors_of(sparse.vstack([droplets.X, wells.X])), labels)
    assert together[:n_droplets].mean() > alone - 0.03 > 0.9
    assert together[n_droplets:].min() == 1


def test_the_droplets_markers_are_among_the_genes():
    rng, labels = np.random.default_rng(0), np.arange(200) % 2
    means = np.full((200, 2300), 0.2)
    means[labels == 1, :100] *= 6
    wells = rng.poisson(np.r_[np.zeros(100), np.full(2200, 300)] * rng.gamma(5, 0.2, (40, 2300)))
    graph = neighbors_of(np.vstack([rng.poisson(means), wells]))
    assert agreement(graph, np.r_[labels, np.full(40, 2)]).mean() > 0.98


@pytest.mark.parametrize("numbers", [(200, 200), (20, 400), (400, 20)])
def test_two_types_a_thousandfold_apart_in_depth_do_not_merge(numbers):
    counts, is_deep = two_depths(*numbers, change=0.5)
    assert agreement(neighbors_of(counts), is_deep).min() == 1


def test_one_type_at_two_depths_is_not_parted():
    counts, is_deep = two_depths(200, 200, change=0)
    assert agreement(neighbors_of(counts), is_deep).mean() < 0.6


def test_given_numbers_of_factors_and_genes_hold_and_new_cells_are_placed():
    counts, is_deep = two_depths(150, 150, change=0.5)
    cells, new = (as_adata(counts[start::2]) for start in (0, 1))
    psne_sc.tl.psne(cells, n_factors=5, n_top_genes=200)
    psne_sc.tl.ingest(new, cells)
    assert cells.obsm["psne_factors"].shape == (150, 5)
    assert purity(new.obsm["X_psne"], is_deep[1::2]) == 1
