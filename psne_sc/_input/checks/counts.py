"""Read the counts once, and refuse or warn of whatever would give a misleading map."""

import numpy as np
from scipy.sparse import csr_matrix

from ..._core.arrays import CountSource, evenly_spaced, load_rows
from ..._core.model.copies import find_originals
from ..._core.model.counts import Counts
from ..._core.model.modality import Modality
from ..._core.model.survey import LARGEST_COUNT, Survey, is_invalid, survey
from ..._core.runtime.threads import Workers
from ..._report import warn
from ..options.arguments import flag
from ..selection import Matrix
from ..sources import as_source
from ..sources.matrices import ROWS_TO_JUDGE
from . import pitfalls
from .features import feature_warnings, is_expression
from .values import guess_rounded, guess_transform

MOST_COUNTS_WORK = 2e13  # Samples x nonzero counts, for the divergence between counts.


class NoCountsError(ValueError):
    """A matrix of zeros."""


def require_samples(n_samples: int, n_genes: int, least: int = 2) -> None:
    """Refuse a matrix that is too small for any result."""
    if n_samples < least or n_genes < 1:
        shape = n_samples, n_genes
        # In the words that scikit-learn's checks look for.
        found, limit = (f"{n_samples} sample(s)", least) if n_genes else ("0 feature(s)", 1)
        raise ValueError(
            f"p-SNE needs at least {least} sample{'s' * (least > 1)} (cells) and 1 feature (gene), "
            f"but got {found} (shape={shape}) while a minimum of {limit} is required. "
            "Check your filters, that samples are rows, and the separator if it was read from text."
        )


def valid_counts(matrix: Matrix, check_values: bool, workers: Workers) -> Counts:
    """Return the counts if their values can be counts. Nothing else is warned of."""
    check_values = flag("check_values", check_values)
    whole = as_source(matrix.values)
    source = whole if matrix.used.all() else whole.only(np.flatnonzero(matrix.used))
    found = survey(source, matrix.sizes, workers)
    if found.invalid.any():
        raise ValueError(_describe_invalid(matrix, source, found, workers))
    if check_values:
        _refuse_transformed(matrix, whole, found, workers)
    if (len(found.totals) > 1 or matrix.name) and not found.totals.any():
        raise NoCountsError(
            f"{matrix.label} holds only zeros in the genes used. Check `layer` and `mask_var`."
        )
    return Counts(
        Modality(source, found),
        matrix.columns.batches,
        matrix.columns.labels,
        find_originals(found),
        covariates=matrix.columns.covariates,
    )


def _describe_copies(matrix: Matrix, counts: Counts) -> str | None:
    if counts.originals is None:
        return None
    n_copies = np.bincount(counts.originals) - 1
    names = matrix.sample_names[np.flatnonzero(counts.originals == n_copies.argmax())[:2]]
    return (
        f"{n_copies[n_copies > 0].sum():,} of {len(counts.sizes):,} samples are exact copies of "
        f"{np.sum(n_copies > 0):,} others (for one, {str(names[1])!r} of {str(names[0])!r}), with "
        "too many counts for that to be chance. Was the file resampled, or joined with itself? "
        "The fit counts each once, but copies inflate the sizes of clusters and the significance "
        "of markers. Keep one of each."
    )


def checked_values(matrix: Matrix, check_values: bool, workers: Workers) -> Counts:
    """Return the counts if their values can be counts, having given every warning that applies.

    Every call reads its counts through this.
    """
    counts = valid_counts(matrix, check_values, workers)
    warnings = (
        *matrix.warnings,
        *feature_warnings(matrix),
        pitfalls.unfiltered(counts.survey.totals),
    )
    for warning in dict.fromkeys(filter(None, (*warnings, _describe_copies(matrix, counts)))):
        warn(warning)
    hashes = counts.survey.hashes
    if len(hashes) > 1 and np.all(hashes == hashes[0]):
        warn("All samples have equal counts, so any pattern in the result means nothing.")
    return counts


def all_counts(counts: Counts, workers: Workers) -> csr_matrix:
    """Load the counts for the divergence between them, unless that is unreasonable."""
    n_samples, n_nonzero = len(counts.sizes), counts.survey.n_nonzero
    if n_samples * n_nonzero > MOST_COUNTS_WORK:
        raise ValueError(
            f"Comparing all pairs of raw counts is limited to samples x nonzero counts of "
            f"{MOST_COUNTS_WORK:.0e}, and these are {n_samples:,} x {n_nonzero:,}. "
            "Use flavor='fitted', fewer genes (`mask_var`) or a subsample."
        )
    return load_rows(counts.source, workers)


def _refuse_transformed(
    matrix: Matrix, whole: CountSource, found: Survey, workers: Workers
) -> None:
    is_fractional = found.fractional.any()
    # Whole numbers are counts, unless they are normalised ones that were rounded.
    is_level = np.ptp(found.totals) < 0.01 * found.totals.max()
    if not is_fractional and not is_level:
        return
    rows = np.flatnonzero(found.fractional if is_fractional else found.totals)
    # All genes, masked or not: only they add up to a normalised total.
    sample = load_rows(whole, workers, rows[evenly_spaced(len(rows), ROWS_TO_JUDGE)])
    sample.data[is_invalid(sample.data)] = 0
    sample.eliminate_zeros()
    transform = guess_transform(sample) if is_fractional else guess_rounded(sample)
    # Genes may have estimated counts. For antibodies and peaks, fractions nearly always mean this.
    if is_fractional and matrix.name and not is_expression(matrix.name, matrix.gene_names):
        transform = transform or "transformed, as by CLR or TF-IDF (it holds fractions)"
    if transform:
        raise ValueError(
            f"{matrix.label} looks {transform}, but p-SNE needs raw counts. "
            f"{_where_counts_are(matrix, workers)} "
            "To use these values anyway, pass `check_values=False`."
        )
    if is_fractional:
        warn(
            f"{matrix.label} holds values that are not whole numbers. They are treated as "
            "counts, which suits corrected or estimated counts; multiply firing rates by the "
            "window's length first. `check_values=False` turns this check off."
        )


def _describe_invalid(matrix: Matrix, source: CountSource, found: Survey, workers: Workers) -> str:
    rows = np.flatnonzero(found.invalid)
    first = load_rows(source, workers, rows[:1])
    entry = np.argmax(is_invalid(first.data))
    value, column = first.data[entry], np.flatnonzero(matrix.used)[first.indices[entry]]
    if np.isnan(value):
        kind, cure = "NaN", "Fill or drop the missing values."
    elif value < 0 and np.isfinite(value):
        kind = f"a negative value ({value:g})"
        cure = "Negative values in data come from scaling or centring, and cannot be used."
    else:
        kind, cure = f"an infinite or huge value ({value:g})", f"The limit is {LARGEST_COUNT:.0e}."
    sample, gene = str(matrix.sample_names[rows[0]]), str(matrix.gene_names[column])
    return (
        f"{matrix.label} holds {kind} at row {rows[0]} ({sample!r}), column {column} "
        f"({gene!r}); {len(rows)} of {source.shape[0]} rows hold such values. "
        f"p-SNE needs raw counts. {cure} {_where_counts_are(matrix, workers)}"
    )


def _where_counts_are(matrix: Matrix, workers: Workers) -> str:
    holders = []
    for argument, read in matrix.alternatives.items():
        try:
            source = as_source(read())
        except ValueError:  # Not numbers, so not counts.
            continue
        values = load_rows(source, workers, np.arange(min(source.shape[0], ROWS_TO_JUDGE))).data
        is_whole = not is_invalid(values).any() and np.all(values == values.round())
        if len(values) and is_whole:
            holders.append(argument)
    if holders:
        return f"Counts seem to be held elsewhere: pass {' or '.join(holders)}."
    return "Start from the counts as they were before any transform."
