"""Valid input that would spoil a map gets a warning that says what to pass."""

import re

import numpy as np
import pytest
from helpers import clustered, embed

import psne_sc
from psne_sc._input import pitfalls

TYPES = np.repeat(["Gene Expression", "Multiplexing Capture"], [116, 4])


def quick(adata, **options):
    return embed(adata, max_iter=1, **options)


def totals(*groups):
    rng = np.random.default_rng(0)
    return np.concatenate([rng.poisson(mean * rng.lognormal(0, 0.5, n)) for n, mean in groups])


@pytest.mark.parametrize(
    ("groups", "is_unfiltered"),
    [
        ([(700, 500), (9000, 2)], True),
        ([(1000, 5000), (60_000, 40), (300_000, 1)], True),
        ([(700, 500), (50, 2)], False),
        ([(5000, 7)], False),  # An imaging panel.
        ([(9000, 0.3), (300, 30)], False),  # Spike bins with bursts.
        ([(5000, 7), (5, 1e7)], False),
        ([(500, 50), (500, 50_000)], False),
        ([(100, 500_000), (900, 2000)], False),  # Reads beside molecules.
    ],
    ids=str,
)
def test_which_depths_look_unfiltered(groups, is_unfiltered):
    assert (pitfalls.unfiltered(totals(*groups)) is not None) == is_unfiltered


@pytest.mark.filterwarnings("ignore:.*no counts")
def test_an_unfiltered_matrix():
    with pytest.warns(UserWarning, match="looks unfiltered.*filter_cells"):
        quick(clustered(300, depth=np.where(np.arange(300) < 50, 600, 2)))


@pytest.mark.parametrize("column", ["feature_types", "feature_type", "modality"])
@pytest.mark.parametrize("place", ["X", "raw", "bare raw"])
def test_mixed_feature_types_name_a_mask_that_works(adata, column, place):
    expected = quick(adata[:, :116])
    adata.raw = adata.copy()
    adata.var[column] = TYPES
    if place == "raw":
        adata.raw = adata.copy()
        adata = adata[:, :50].copy()
    with pytest.warns(UserWarning, match="4 'Multiplexing Capture'") as caught:
        quick(adata, use_raw=place != "X")
    mask = eval(re.search("`mask_var=(.*?)`", str(caught[0].message))[1], {"adata": adata})
    np.testing.assert_array_equal(quick(adata, use_raw=place != "X", mask_var=mask), expected)


def test_genes_are_advised_among_more_peaks(adata):
    adata.var["feature_types"] = np.repeat(["Gene Expression", "Peaks"], [20, 100])
    with pytest.warns(UserWarning, match="== 'Gene Expression'"):
        psne_sc.pp.neighbors(adata)


def test_biotypes_are_one_type(adata):
    adata.var["feature_type"] = ["protein_coding", "lncRNA", "IG_C_gene"] * 40
    quick(adata)


def test_the_highly_variable_flag_is_told_when_it_was_not_asked_for(adata):
    plain = quick(adata)
    adata.var["highly_variable"] = np.arange(120) < 50
    with pytest.warns(UserWarning, match='50 of 120.*mask_var=None.*mask_var="highly_variable"'):
        flagged = quick(adata)
    np.testing.assert_array_equal(quick(adata, mask_var="highly_variable"), flagged)
    np.testing.assert_array_equal(quick(adata, mask_var=None), plain)
    np.testing.assert_array_equal(quick(adata[:, :50]), flagged)  # Nothing is left out.


@pytest.mark.parametrize(
    ("values", "looks"),
    [
        (np.arange(240).astype(str), "a barcode"),
        ((np.arange(240) // 2).astype(str), "a barcode"),
        (np.arange(240) % 30 / 7, "a continuous"),
        (np.random.default_rng(0).poisson(60, 240), "a continuous"),
    ],
    ids=range(4),
)
def test_columns_that_are_not_batches(adata, values, looks):
    adata.obs["batch"] = values
    with pytest.warns(UserWarning, match=f"looks like {looks}"):
        quick(adata, batch_key="batch")
    with pytest.warns(UserWarning, match=f"`batches` has .* looks like {looks}"):
        psne_sc.PSNE(max_iter=1).fit(adata.X, batches=values)


@pytest.mark.parametrize("values", [np.arange(240) % 30, np.arange(240) // 80 / 2], ids=range(2))
def test_small_batches_and_doses_are_batches(adata, values):
    adata.obs["batch"] = values
    quick(adata, batch_key="batch")
