"""Read the counts once, and refuse or warn of whatever would give a misleading map."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix

from ..._core.arrays import Array, CountSource, evenly_spaced, load_rows
from ..._core.model.copies import find_originals
from ..._core.model.counts import Counts, smoothed
from ..._core.model.features import USUAL_GENES
from ..._core.model.modality import Modality
from ..._core.model.rank import MOST_FACTORS
from ..._core.model.survey import LARGEST_COUNT, Survey, is_invalid, survey
from ..._core.model.windows import Places
from ..._core.runtime.threads import Workers
from ..._report import warn
from ..options.arguments import AUTO, flag
from ..options.resolved import Resolved
from ..sources import as_source
from . import pitfalls
from .features import is_expression
from .limits import refuse_beyond_memory
from .values import guess_rounded, guess_transform

MOST_COUNTS_WORK = 2e13  # Samples x nonzero counts, for the divergence between counts.
_ROWS_TO_JUDGE = 200


class NoCountsError(ValueError):
    """A matrix of zeros."""


@dataclass(frozen=True)
class Selection:
    """The matrix that the user pointed to, and the names by which to speak of it."""

    matrix: Any
    label: str
    sample_names: pd.Index
    gene_names: pd.Index
    mask: Array | None = None
    sizes: Array | None = None  # None: each sample's total.
    batches: Array | None = None  # Samples x columns, as codes.
    # Where else counts may be, by the argument that would choose them.
    alternatives: Mapping[str, Callable[[], Any]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()  # Warnings about the choice, for whoever makes a result of it.
    empty_key: str | None = None  # The column of `obs` that will mark the empty samples.
    places: Places | None = None  # To smooth over.
    labels: Array | None = None  # Codes, and -1 where unknown.
    # More warnings, given the mask of the features that are used in the end.
    feature_warnings: Callable[[Array], Iterable[str | None]] | None = None
    covariates: Array | None = None  # Samples x columns.
    modality: str | None = None  # Its name, if it is one of several.

    @property
    def used(self) -> Array:
        return np.ones(len(self.gene_names), bool) if self.mask is None else self.mask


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


def valid_counts(selection: Selection, check_values: bool, workers: Workers) -> Counts:
    """Return the counts if their values can be counts. Alone, this is for a second reading."""
    check_values = flag("check_values", check_values)
    whole = as_source(selection.matrix)
    source = whole if selection.used.all() else whole.only(np.flatnonzero(selection.used))
    found = survey(source, selection.sizes, workers)
    if found.invalid.any():
        raise ValueError(_describe_invalid(selection, source, found, workers))
    if check_values:
        _refuse_transformed(selection, whole, found, workers)
    if (len(found.totals) > 1 or selection.modality) and not found.totals.any():
        raise NoCountsError(
            f"{selection.label} holds only zeros in the genes used. Check `layer` and `mask_var`."
        )
    return Counts(
        Modality(source, found),
        selection.batches,
        selection.labels,
        find_originals(found),
        covariates=selection.covariates,
    )


def warn_of_empty(selection: Selection, counts: Counts) -> None:
    """For calls that place samples: warn of those that have no counts, even after pooling."""
    # One of several modalities may be missing.
    if selection.modality is None and (n_empty := int((counts.samples.totals == 0).sum())):
        marked = f" `obs[{selection.empty_key!r}]` marks them." if selection.empty_key else ""
        if counts.pooling:
            marked = " Their neighbours in `smooth_over` are empty too."
        warn(
            f"{n_empty} of {len(counts.sizes)} samples have no counts in the genes used (they are "
            "empty). They keep their rows, but their places mean nothing; consider filtering "
            f"them.{marked}"
        )


def _describe_copies(selection: Selection, counts: Counts) -> str | None:
    if counts.originals is None:
        return None
    n_copies = np.bincount(counts.originals) - 1
    names = selection.sample_names[np.flatnonzero(counts.originals == n_copies.argmax())[:2]]
    return (
        f"{n_copies[n_copies > 0].sum():,} of {len(counts.sizes):,} samples are exact copies of "
        f"{np.sum(n_copies > 0):,} others (for one, {str(names[1])!r} of {str(names[0])!r}), with "
        "too many counts for that to be chance. Was the file resampled, or joined with itself? "
        "The fit counts each once, but copies inflate the sizes of clusters and the significance "
        "of markers. Keep one of each."
    )


def checked_values(selection: Selection, check_values: bool, workers: Workers) -> Counts:
    """Return the counts if their values can be counts, having given every warning that applies.

    Every call reads its counts through this.
    """
    counts = valid_counts(selection, check_values, workers)
    of_features = selection.feature_warnings(selection.used) if selection.feature_warnings else ()
    warnings = *selection.warnings, *of_features, pitfalls.unfiltered(counts.survey.totals)
    for warning in dict.fromkeys(filter(None, (*warnings, _describe_copies(selection, counts)))):
        warn(warning)
    hashes = counts.survey.hashes
    if len(hashes) > 1 and np.all(hashes == hashes[0]):
        warn("All samples have equal counts, so any pattern in the result means nothing.")
    return counts


def checked_counts(selection: Selection, resolved: Resolved, workers: Workers) -> Counts:
    """Return the checked counts for a fit or a map, smoothed if that was asked for."""
    if resolved.has_model:
        n_factors = resolved.rates.n_factors or min(MOST_FACTORS, len(selection.gene_names))
        has_batches, n_used = selection.batches is not None, int(selection.used.sum())
        refuse_beyond_memory(len(selection.sample_names), n_factors, has_batches, n_used)
    counts = checked_values(selection, resolved.values["check_values"], workers)
    if selection.places is not None:
        counts = _smoothed(counts, selection.places, resolved, workers)
    warn_of_empty(selection, counts)
    n_samples, n_expressed = len(counts.sizes), np.count_nonzero(counts.survey.gene_totals)
    if not resolved.has_model:
        return counts
    rates = resolved.rates
    most_factors = min(n_samples, int(n_expressed), rates.n_top_genes or USUAL_GENES)
    if rates.n_factors is not None and rates.n_factors > most_factors:
        warn(f"`n_factors={rates.n_factors}` is more than the data allow; using {most_factors}.")
    if n_expressed == 1 and selection.sizes is None and not counts.pooling:
        warn("With one gene, dividing by the total would leave nothing; size factors are off.")
        return replace(counts, modality=counts.modality.without_sizes(workers))
    return counts


def _smoothed(counts: Counts, places: Places, resolved: Resolved, workers: Workers) -> Counts:
    may_drop_sizes, width = resolved.values["size_factors"] is AUTO, resolved.rates.smooth_width
    counts = smoothed(counts, places, may_drop_sizes, resolved.rates, workers)
    if not counts.pooling and width != 0:
        warn(
            "Neighbours in `smooth_over` predict a sample's counts no better than chance"
            + (" at any width" if width is None else f" at `smooth_width={width:g}`")
            + ", so the counts are not pooled: that would only draw their noise as threads. Check "
            "that the rows and their coordinates match, and the unit of any `smooth_width`."
        )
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
    selection: Selection, whole: CountSource, found: Survey, workers: Workers
) -> None:
    is_fractional = found.fractional.any()
    # Whole numbers are counts, unless they are normalised ones that were rounded.
    is_level = np.ptp(found.totals) < 0.01 * found.totals.max()
    if not is_fractional and not is_level:
        return
    rows = np.flatnonzero(found.fractional if is_fractional else found.totals)
    # All genes, masked or not: only they add up to a normalised total.
    sample = load_rows(whole, workers, rows[evenly_spaced(len(rows), _ROWS_TO_JUDGE)])
    sample.data[is_invalid(sample.data)] = 0
    sample.eliminate_zeros()
    transform = guess_transform(sample) if is_fractional else guess_rounded(sample)
    # Genes may have estimated counts. For antibodies and peaks, fractions nearly always mean this.
    if is_fractional and selection.modality and not is_expression(selection.modality):
        transform = transform or "transformed, as by CLR or TF-IDF (it holds fractions)"
    if transform:
        raise ValueError(
            f"{selection.label} looks {transform}, but p-SNE needs raw counts. "
            f"{_where_counts_are(selection, workers)} "
            "To use these values anyway, pass `check_values=False`."
        )
    if is_fractional:
        warn(
            f"{selection.label} holds values that are not whole numbers. They are treated as "
            "counts, which suits corrected or estimated counts; multiply firing rates by the "
            "window's length first. `check_values=False` turns this check off."
        )


def _describe_invalid(
    selection: Selection, source: CountSource, found: Survey, workers: Workers
) -> str:
    rows = np.flatnonzero(found.invalid)
    first = load_rows(source, workers, rows[:1])
    entry = np.argmax(is_invalid(first.data))
    value, column = first.data[entry], np.flatnonzero(selection.used)[first.indices[entry]]
    if np.isnan(value):
        kind, cure = "NaN", "Fill or drop the missing values."
    elif value < 0 and np.isfinite(value):
        kind = f"a negative value ({value:g})"
        cure = "Negative values in data come from scaling or centring, and cannot be used."
    else:
        kind, cure = f"an infinite or huge value ({value:g})", f"The limit is {LARGEST_COUNT:.0e}."
    sample, gene = str(selection.sample_names[rows[0]]), str(selection.gene_names[column])
    return (
        f"{selection.label} holds {kind} at row {rows[0]} ({sample!r}), column {column} "
        f"({gene!r}); {len(rows)} of {source.shape[0]} rows hold such values. "
        f"p-SNE needs raw counts. {cure} {_where_counts_are(selection, workers)}"
    )


def _where_counts_are(selection: Selection, workers: Workers) -> str:
    holders = []
    for argument, read in selection.alternatives.items():
        try:
            source = as_source(read())
        except ValueError:  # Not numbers, so not counts.
            continue
        values = load_rows(source, workers, np.arange(min(source.shape[0], _ROWS_TO_JUDGE))).data
        is_whole = not is_invalid(values).any() and np.all(values == values.round())
        if len(values) and is_whole:
            holders.append(argument)
    if holders:
        return f"Counts seem to be held elsewhere: pass {' or '.join(holders)}."
    return "Start from the counts as they were before any transform."
