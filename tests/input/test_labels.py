"""What counts as no label, and which columns are carried as numbers."""

import numpy as np
import pandas as pd
import pytest
from helpers import embed

from psne_sc._input.checks.labels import annotation, label_codes


@pytest.mark.parametrize(
    ("values", "is_unknown", "is_warned_of"),
    [
        *((["B", "T", word], True, False) for word in ("Unknown", "unlabeled ", "not_assigned")),
        *((["B", "T", word], True, False) for word in ("nan", "N/A", "", "?", None)),
        *((["B", "T", word], True, True) for word in ("None", "NA", "-")),
        ([0, 5, -1], True, True),
        (["B", "T", "Unknown 2"], False, False),
        (["drug", "drug", "none"], False, False),
        (["+", "++", "-"], False, False),
        ([0, 1, -1], False, False),
        ([-2, 2, -1], False, False),
    ],
    ids=str,
)
def test_which_values_mean_no_label(values, is_unknown, is_warned_of):
    column = pd.Series(values * 2)
    learnt, warnings = label_codes({"x": column})
    carried = annotation(column, "x")
    for codes, warning in ((learnt, *warnings), (carried.known, carried.warning)):
        assert (codes < 0).tolist() == [False, False, is_unknown] * 2
        assert (warning is not None) == is_warned_of


def test_unknown_guides_a_map_as_missing_does_and_columns_combine(adata):
    is_shown = np.arange(240) % 4 == 0
    adata.obs["missing"] = adata.obs["label"].astype(object).where(is_shown)
    adata.obs["unknown"] = adata.obs["missing"].fillna("Unknown")
    adata.obs["is_first"] = adata.obs["label"] == "t0"
    adata.obs["is_second"] = np.where(is_shown, adata.obs["label"] == "t1", "Unknown")
    expected = embed(adata, labels_key="missing", max_iter=2)
    for key in ("unknown", ["is_first", "is_second"]):
        np.testing.assert_array_equal(embed(adata, labels_key=key, max_iter=2), expected)


def test_measurements_and_empty_columns_are_not_labels():
    with pytest.raises(ValueError, match="holds measurements"):
        label_codes({"x": pd.Series([0.5, 0.5, 1.5, 1.5, np.nan])})
    assert "holds measurements" in label_codes({"x": pd.Series([*range(30), 0, 1])})[1][0]
    for nothing in ("Unknown", np.nan):
        with pytest.raises(ValueError, match="nothing to carry"):
            annotation(pd.Series([nothing] * 3), "x")
