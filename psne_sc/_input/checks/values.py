"""Tell from their values what was done to the counts."""

import numpy as np
from scipy.sparse import csr_matrix

from ..._core.arrays import Array

_LARGEST_LOG = 40
_LOG_BASES = (np.e, 2.0, 10.0)
_MOST_ROWS = 0.8
_FEWEST_VALUES = 6  # Fewer values than this could match one of the patterns by chance.


def guess_transform(rows: csr_matrix) -> str | None:
    """Return "log-transformed", "depth-normalised" or None, for rows that hold fractions."""
    if rows.nnz < _FEWEST_VALUES:
        return None
    values = _by_row(rows)
    if _have_equal_totals(values):
        return "depth-normalised"
    if _are_whole_multiples(values):
        return "depth-normalised" if _is_scaled_by_depth(values, rows) else None
    if rows.data.max() < _LARGEST_LOG:
        for base in _LOG_BASES:
            undone = [np.expm1(row * np.log(base)) for row in values]
            if _have_equal_totals(undone) or _are_whole_multiples(undone) or _are_whole(undone):
                return "log-transformed"
        if _is_compressed(rows):
            return "log-transformed"
    return None


def guess_rounded(rows: csr_matrix) -> str | None:
    """Return "depth-normalised" or None, for rows of whole numbers with about equal totals."""
    values = _by_row(rows)
    skip_small_counts = np.median([_unit(row) for row in values]) > 10
    is_scaled = skip_small_counts and _have_equal_totals(values) and _are_whole_multiples(values)
    return "depth-normalised" if is_scaled else None


def _by_row(rows: csr_matrix) -> list[Array]:
    return [row.astype(np.float64) for row in np.split(rows.data, rows.indptr[1:-1]) if len(row)]


def _have_equal_totals(values: list[Array]) -> bool:
    totals = np.array([row.sum() for row in values])
    n_distinct = len({np.sort(row).tobytes() for row in values})
    return n_distinct >= 3 and np.mean(np.abs(totals / np.median(totals) - 1) < 2e-3) > _MOST_ROWS


def _are_whole(values: list[Array]) -> bool:
    small = np.concatenate([row[row < 100] for row in values])
    return (
        len(small) >= 5 and np.mean(np.abs(small / np.maximum(small.round(), 1) - 1) < 1e-3) > 0.99
    )


def _is_compressed(rows: csr_matrix) -> bool:
    """Whether most genes are either zero or in a narrow band far from it, as counts never are."""
    n_rows, n_genes = rows.shape
    found = np.bincount(rows.indices, minlength=n_genes)
    patchy = (found >= 5) & (found < 0.7 * n_rows)
    means, squares = (
        np.bincount(rows.indices, rows.data**power, n_genes)[patchy] / found[patchy]
        for power in (1, 2)
    )
    return len(means) >= 20 and np.mean((means > 3) & (squares - means**2 < means / 2)) > _MOST_ROWS


def _unit(row: Array) -> float:
    """The least step between a row's values: one count, if the row is scaled counts."""
    steps = np.diff(np.unique(row), prepend=0)
    return float(row.min() / np.round(row.min() / steps.min()))


def _are_whole_multiples(values: list[Array]) -> bool:
    """Whether each row's values are small whole multiples of a unit of its own."""
    verdicts = []
    for row in values:
        multiples = np.unique(row)[:6] / _unit(row)
        if len(multiples) >= 2:
            verdicts.append(
                multiples[1] < 100 and np.abs(multiples - multiples.round()).max() < 0.03
            )
    return len(verdicts) >= min(3, len(values)) and np.mean(verdicts) > _MOST_ROWS


def _is_scaled_by_depth(values: list[Array], rows: csr_matrix) -> bool:
    """Whether the rows' units undo their depths, as after normalising and then dropping genes.

    Firing rates over windows of unequal length look the same, so only wide, sparse data qualify.
    """
    n_expressed = len(np.unique(rows.indices))
    if n_expressed < 200 or rows.nnz > rows.shape[0] * n_expressed / 2:
        return False
    log_totals = np.log([row.sum() for row in values])
    log_units = np.log([_unit(row) for row in values])
    quartiles = np.quantile(log_units, [0.25, 0.75])
    return bool(np.ptp(quartiles) > 0.1 and log_totals.std() < (log_totals - log_units).std())
