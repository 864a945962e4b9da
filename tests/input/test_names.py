"""Whatever carries names is read by them."""

import numpy as np
import pandas as pd
import pytest
from helpers import embed

from psne_sc import PSNE
from psne_sc._input.read.names import in_order

NAMES = pd.Index(["a", "b", "c"])


def test_a_mask_and_a_start_in_another_order(adata):
    mask = pd.Series(np.arange(120) < 50, adata.var_names)
    start = pd.DataFrame(np.random.default_rng(0).normal(size=(240, 2)), adata.obs_names)
    np.testing.assert_array_equal(
        embed(adata, mask_var=mask[::-1], init_pos=start[::-1], max_iter=5),
        embed(adata, mask_var=mask.to_numpy(), init_pos=start.to_numpy(), max_iter=5),
    )


def test_the_estimators_columns_in_another_order(adata):
    counts, rng = adata.to_df(), np.random.default_rng(0)
    table = pd.DataFrame(1 + rng.random((240, 3)), counts.index, ["size", "x", "y"])
    table["batch"] = np.arange(240) < 100

    def results(given):
        model = PSNE(size_factors=given("size"), init_pos=given(["x", "y"]), max_iter=5)
        model.fit(counts, batches=given("batch"))
        return model.embedding_, model.transform(counts, size_factors=given("size"))

    shuffled = table.iloc[rng.permutation(240)]
    np.testing.assert_array_equal(results(shuffled.get), results(lambda k: table[k].to_numpy()))


@pytest.mark.parametrize(
    ("index", "names", "expected"),
    [
        (["c", "z", "a", "b"], NAMES, [2, 3, 0]),
        ([0, 1, 2], NAMES, [0, 1, 2]),
        (["c", "b", "a"], None, [0, 1, 2]),
        (["c", "b", "a"], pd.RangeIndex(3), [0, 1, 2]),
        (["a", "a", "b"], pd.Index(["a", "a", "b"]), [0, 1, 2]),
        ([9, 5, 7], pd.Index([5, 7, 9]), [1, 2, 0]),
        ([2, 0, 1], pd.Index(["0", "1", "2"]), [1, 2, 0]),
    ],
)
def test_rows_are_matched_if_both_sides_have_names(index, names, expected):
    assert in_order(pd.Series(range(len(index)), index), names, "x").tolist() == expected


@pytest.mark.parametrize(
    ("index", "names", "message"),
    [
        (["a", "b", "z"], NAMES, "lacks 1 of the 3 names, first 'c'"),
        (["c", "a", "b", "a"], NAMES, "'a' is repeated"),
        ([0, 1, 2], pd.Index([2, 0, 1]), "names or just positions"),
        ([2, 0, 1], pd.RangeIndex(3), "names or just positions"),
    ],
)
def test_unclear_names_are_refused(index, names, message):
    with pytest.raises(ValueError, match=message):
        in_order(pd.Series(range(len(index)), index), names, "x")


def test_names_of_another_kind_are_taken_by_position_with_a_warning():
    with pytest.warns(UserWarning, match="None are shared"):
        assert in_order(pd.Series([1, 2, 3], list("zyx")), NAMES, "x").tolist() == [1, 2, 3]
