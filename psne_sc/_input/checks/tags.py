"""Hashtags and guides, which would split every cell type by sample or by guide.

A name only raises the suspicion. The counts decide.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..sources import some_rows
from .features import is_expression

_MODALITY = re.compile(
    r"hto|hash|multiplex|crispr|guide|(?<![a-z])(cmo|gdo|s?g.?rna|(sample.?)?tag)s?(?![a-z])", re.I
)
_FEATURE = re.compile(
    r"hash.?tag|(?<![a-z])(hash|HTO|sample.?tag|s?gRNA)(?![a-z])|^CMO.?\d{3}", re.I
)
_MOST_FEATURES = 2000  # Only the most abundant are looked at, since peaks are far too many.
_ABOVE_BACKGROUND = 4  # A cell has this many times more of its own tag than other cells do.
_FEWEST_TAGGED = 0.1  # Of the cells.
# Guides: in this share of the tagged cells, a few features hold that share of the counts.
_MOST_CELLS, _MOST_COUNTS, _MOST_IN_CELL = 0.6, 0.8, 10
# Hashtags: they are few, and each is less correlated than this with any other.
_MOST_HASHTAGS, _TOGETHER = 400, 0.3


def are_named_so(modality: str, features: pd.Index) -> bool:
    """Whether a modality, or each of its features, is named like hashtags or guides."""
    return bool(_MODALITY.search(modality)) or all(_FEATURE.search(str(n)) for n in features)


def are_tags_or_no_counts(matrix: Any, columns: Array | None = None) -> bool:
    """Whether each cell has its own feature or a few, in no recurring sets, or holds no counts."""
    if matrix is None:
        return True
    rows = some_rows(matrix, columns)
    if not rows.nnz or np.any((rows.data < 0) | (rows.data != rows.data.round())):
        return True
    abundant = np.argsort(-np.ravel(rows.sum(axis=0)), kind="stable")[:_MOST_FEATURES]
    counts = rows[rows.getnnz(axis=1) > 0][:, abundant].toarray()
    background = np.quantile(counts, 0.25, axis=0)
    excess = np.maximum(counts - background, 0)
    own = np.sort(excess * (counts >= _ABOVE_BACKGROUND * (background + 1)), axis=1)
    is_tagged, n_own = own.any(axis=1), int(np.clip(rows.shape[1] // 10, 1, _MOST_IN_CELL))
    if is_tagged.mean() < _FEWEST_TAGGED:
        return False
    is_few = own[:, -n_own:].sum(axis=1) > _MOST_COUNTS * excess.sum(axis=1)
    if is_few[is_tagged].mean() > _MOST_CELLS:
        return True
    # Ambient tags can hide that. But antibodies and genes rise together, and hashtags do not.
    roots = np.sqrt(excess[:, np.ptp(excess, axis=0) > 0])
    if not 1 < roots.shape[1] <= _MOST_HASHTAGS:
        return False
    return bool(np.median(np.sort(np.corrcoef(roots.T), axis=1)[:, -2]) < _TOGETHER)


def among_features(
    modality: str, matrix: Any, features: pd.Index, used: Array
) -> tuple[Array, str | None]:
    """Return a mask of the tags that Cell Ranger lists among antibodies, and the warning if any."""
    if is_expression(modality, features):
        return ~used, None
    is_tag = used & np.array([_FEATURE.search(str(name)) is not None for name in features], bool)
    if not 0 < is_tag.sum() < used.sum() or not are_tags_or_no_counts(
        matrix, np.flatnonzero(is_tag)
    ):
        return is_tag, None
    return is_tag, (
        f"{is_tag.sum()} features are named like hashtags or guides, such as "
        f"{features[is_tag][0]!r}. They would split every cell type, and are left out. "
        "To choose the features yourself, pass `mask_var`."
    )


def left_out(name: str, reason: str) -> str:
    """Return the warning of a modality that is taken for tags."""
    return (
        f"The modality {name!r} {reason} hashtags or guides, which would split every cell type, so "
        f"it is left out. To use it, pass `modality_weights={{{name!r}: 0.3}}`; a weight of 0 "
        "leaves it out without this warning."
    )
