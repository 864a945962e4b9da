"""Keep what was not measured out of fits, new cells, markers and rates, and warn of it."""

from dataclasses import replace

import numpy as np
from scipy.sparse import issparse

from .._core.arrays import Array
from .._core.fitted import FittedRates
from .._core.joint.counts import is_measured
from .._core.joint.failures import FEWEST_FAILED
from .._core.joint.panels import Panels, find_panels, padded_in_query
from .._core.model.counts import Counts
from .._core.model.survey import survey
from .._core.runtime.threads import Workers
from .._input.checks.counts import valid_counts
from .._input.checks.features import is_expression
from .._input.checks.matching import examples
from .._input.selection import ONLY, Matrix
from .._report import warn
from .depth import without_depth_if_small

_LEAST_IN_COMMON = 0.02  # Panels that share less of their counts cannot be compared.
_FEW_FAILED = 0.05  # A sparse modality says nothing in a few per cent of sound cells.
_TRANSCRIPTOME = 1000  # Among so many genes, a cell type has stray counts of those that are off.


def panels_of(matrix: Matrix, counts: Counts, workers: Workers) -> Panels | None:
    """Return the groups of samples with different features, if their zeros are surely padding.

    Antibodies and peaks have a background in every cell. Genes may be off in a whole cell type, so
    their blocks of zeros count only if they follow the batches, or are too large for that.
    """
    is_in_memory = isinstance(matrix.values, np.ndarray) or issparse(matrix.values)
    if matrix.name == ONLY and counts.batches is None and not is_in_memory:
        return None  # The search would cost a file of genes one more reading, mostly in vain.
    if (panels := find_panels(counts, workers)) is None:
        return None
    has_background = matrix.name != ONLY and not is_expression(matrix.name, matrix.gene_names)
    is_sure = has_background or panels.follow(counts.batches) or panels.are_cut_from_one
    if is_sure or panels.share_in_common() < _LEAST_IN_COMMON:
        return panels
    if counts.source.shape[1] >= _TRANSCRIPTOME:
        warn(
            f"{_described(matrix, panels)} The zeros are read as counts, and set these samples "
            "apart. If data sets were joined, pass their column as `batch_key`, or join them with "
            "`join='inner'`."
        )
    return None


def as_measured(
    matrix: Matrix, counts: Counts, has_others: Array, workers: Workers
) -> tuple[Matrix, Counts]:
    """For a fit, cut a modality down to samples and features that were measured together.

    Only the rows that `has_others` marks can do without the modality.
    """
    if (panels := panels_of(matrix, counts, workers)) is None:
        return matrix, counts
    is_kept, problem = panels.worth_keeping(), _described(matrix, panels)
    is_kept[panels.of_sample[~has_others | (matrix.columns.places is not None)]] = True
    if panels.share_in_common(is_kept) < _LEAST_IN_COMMON:
        warn(f"{problem} Nothing can compare them, so they lie apart whatever their types.")
        return matrix, counts
    mask, rows = matrix.used.copy(), np.flatnonzero(is_kept[panels.of_sample])
    mask[mask] = panels.is_measured[is_kept].all(axis=0)
    n_cut, n_lacking = matrix.used.sum() - mask.sum(), len(matrix.samples) - len(rows)
    if n_cut:
        problem += f" {n_cut:,} features are left out, as not measured in all."
    if n_lacking:
        problem += f" {n_lacking:,} samples are placed by their other modalities."
    warn(problem)
    matrix = without_depth_if_small(replace(matrix, mask=mask))
    counts = valid_counts(matrix, False, workers)
    if n_lacking:
        matrix = replace(matrix, samples=matrix.samples[rows])
        counts = counts.of_rows(rows, workers)
    return matrix, counts


def sizes_by_block(
    matrix: Matrix, counts: Counts, sizes: Array, is_imputed: Array | None, workers: Workers
) -> list[tuple[Array, Array]]:
    """For markers and rates: sets of features, and sizes that are 0 where a set was not measured.

    `is_imputed` marks the samples in which a stored fit found the modality missing or failed.
    """
    is_there = is_measured(counts) | (matrix.name == ONLY)
    is_there &= True if is_imputed is None else ~is_imputed[matrix.samples]
    if (panels := panels_of(matrix, counts, workers)) is None:
        return [(np.ones(counts.source.shape[1], bool), sizes * is_there)]
    is_comparable = panels.share_in_common() >= _LEAST_IN_COMMON
    if not is_comparable and matrix.name == ONLY and not panels.follow(counts.batches):
        return [(np.ones(counts.source.shape[1], bool), sizes)]
    if is_comparable and np.array_equal(sizes, counts.survey.totals):
        shared = np.flatnonzero(panels.is_measured.all(axis=0))
        sizes = survey(counts.source.only(shared), None, workers).totals
    patterns, of_feature = np.unique(panels.is_measured.T, return_inverse=True, axis=0)
    return [
        (of_feature.ravel() == block, sizes * is_there * pattern[panels.of_sample])
        for block, pattern in enumerate(patterns)
    ]


def _described(matrix: Matrix, panels: Panels) -> str:
    is_lacked, sizes = ~panels.is_measured, np.bincount(panels.of_sample)
    poorest = is_lacked.sum(axis=1).argmax()
    if panels.share_in_common() < _LEAST_IN_COMMON:
        return (
            f"Groups of {', '.join(f'{size:,}' for size in sizes)} samples have next to no feature "
            "in common, as when peaks were called for each sample by itself. Count all samples in "
            "one set of features."
        )
    names = matrix.gene_names[matrix.used][is_lacked[poorest]]
    return (
        f"{sizes[poorest]:,} of {sizes.sum():,} samples have only zeros in {len(names):,} of the "
        f"{is_lacked.shape[1]:,} features (such as {examples(names)}) in which the others have "
        "counts, as an outer join of different panels leaves them."
    )


def panels_of_query(
    counts: Counts, columns: Array, reference: FittedRates, workers: Workers
) -> tuple[Array, Array]:
    """Return each new sample's panel, and which of a reference's features each panel measured."""
    is_found, found = columns >= 0, find_panels(counts, workers)
    panels = found.of_sample if found else np.zeros(len(counts.sizes), int)
    totals = found.totals if found else counts.survey.gene_totals[None]
    totals = np.where(is_found, totals[:, columns], np.nan)
    is_padded = [
        padded_in_query(own[reference.model.genes], n_samples, reference)
        for own, n_samples in zip(totals, np.bincount(panels).tolist(), strict=True)
    ]
    is_seen = is_found & ~((totals == 0) & np.array(is_padded)[:, None])
    if n_padded := int(np.sum(is_found & ~is_seen.all(axis=0))):
        warn(
            f"{n_padded:,} features are zero throughout {'a group of ' if found else ''}the new "
            "samples, where many counts are expected, as an outer join leaves them. They count as "
            "unobserved there, not as zeros."
        )
    return (panels, is_seen) if any(is_padded) else (0 * panels, is_seen[:1])


def warn_of_failures(matrix: Matrix, n_failed: int) -> None:
    """Tell of the rows that were set aside, if they are more than stray ones."""
    if n_failed >= max(FEWEST_FAILED, _FEW_FAILED * len(matrix.samples)):
        warn(
            f"The modality {matrix.name!r} seems to have failed in {n_failed:,} of its "
            f"{len(matrix.samples):,} cells: their counts are few or like the ambient ones, and "
            "say nothing of what the other modalities show. They are placed by those alone."
        )
