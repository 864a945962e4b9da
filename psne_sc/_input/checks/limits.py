"""Sizes that are refused before the work starts."""

import numpy as np

from ..._core.graph.affinities import NEIGHBORS_PER_PERPLEXITY
from ..._core.layout import landmarks
from ..._core.options import LayoutOptions
from ..options.host import memory_limit

MOST_PAPER_SAMPLES = 10_000
MOST_COUNTS_SAMPLES = 200_000
MOST_EXACT_WORK = 5e9  # Samples^2 x dimensions, beyond three dimensions.
MOST_EDGES = 500_000_000
# At the peak: a sample's sums, marks and coordinates, and copies of its factors.
_BYTES_PER_SAMPLE, _COPIES, _COPIES_WITH_BATCHES = 150, 2, 4
_BYTES_PER_LANDMARK = 2500  # Its neighbours and edges.
_BYTES_PER_FEATURE = 1000  # Mostly its rates in the clusters where rare types are looked for.
_BYTES_PER_SUM, _BYTES_PER_MARKER = 32, 80  # For a gene in a stratum, and in a ranked group.


def refuse_unreasonable(n_samples: int, options: LayoutOptions) -> None:
    """Refuse a layout whose time or memory would grow beyond use."""
    way_out = f"there are {n_samples:,}. Use flavor='fitted', or a subsample."
    if options.flavor == "paper" and n_samples > MOST_PAPER_SAMPLES:
        raise ValueError(
            f"flavor='paper' holds an n x n matrix, and takes at most {MOST_PAPER_SAMPLES:,} "
            f"samples; {way_out}"
        )
    if options.flavor == "counts" and n_samples > MOST_COUNTS_SAMPLES:
        raise ValueError(
            f"flavor='counts' compares all pairs, and takes at most {MOST_COUNTS_SAMPLES:,} "
            f"samples; {way_out}"
        )
    most = int(np.sqrt(MOST_EXACT_WORK / options.n_components))
    if options.n_components > 3 and n_samples > most:
        raise ValueError(
            f"A layout in {options.n_components} dimensions sums over all pairs, and takes at most "
            f"{most:,} samples; there are {n_samples:,}. Use `n_components` of 2 or 3, or a "
            "subsample."
        )
    if options.flavor == "fitted":
        n_samples = min(n_samples, landmarks.MOST_LANDMARKS)
    if options.perplexity is not None:
        refuse_many_edges("perplexity", options.perplexity, NEIGHBORS_PER_PERPLEXITY * n_samples)


def refuse_many_edges(name: str, value: float, edges_per_unit: int) -> None:
    """Refuse a neighbour graph that would not fit in memory."""
    if value * edges_per_unit > MOST_EDGES:
        raise ValueError(
            f"`{name}={value:g}` would need more than {MOST_EDGES:,} edges. "
            f"For this many samples it can be at most {MOST_EDGES // edges_per_unit}."
        )


def refuse_beyond_memory(
    n_samples: int, n_factors: int, has_batches: bool, n_features: int = 0
) -> None:
    """Refuse a fit whose arrays this process could not hold."""
    copies = _COPIES_WITH_BATCHES if has_batches else _COPIES
    by_sample = n_samples * (_BYTES_PER_SAMPLE + 4 * copies * n_factors)
    by_sample += min(n_samples, landmarks.MOST_LANDMARKS) * _BYTES_PER_LANDMARK
    by_feature = n_features * _BYTES_PER_FEATURE
    what = f"{n_samples:,} samples"
    way_out = "lower `n_factors`, or add samples in parts to a map with `psne_sc.tl.ingest`"
    if by_feature > by_sample:
        what, way_out = f"With {n_features:,} features, {what}", "choose fewer with `mask_var`"
    _require_memory(by_sample + by_feature, what, way_out)


def refuse_markers_beyond_memory(n_strata: int, n_groups: int, n_genes: int) -> None:
    """Refuse markers whose sums and tables this process could not hold."""
    _require_memory(
        n_genes * (n_strata * _BYTES_PER_SUM + n_groups * _BYTES_PER_MARKER),
        f"The markers of {n_groups:,} groups among {n_genes:,} genes",
        "name fewer in `groups` or `mask_var`",
    )


def _require_memory(needed: int, what: str, way_out: str) -> None:
    if needed > (memory := memory_limit()):
        raise MemoryError(
            f"{what} need about {needed / 2**30:,.1f} GiB of memory, and this process may use "
            f"{memory / 2**30:,.1f} GiB. Use a larger machine, or {way_out}."
        )
