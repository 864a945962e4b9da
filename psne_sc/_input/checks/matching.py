"""Line new samples' genes up with a reference's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..._report import warn
from .features import are_barcodes

LEAST_SHARE = 0.2
# Log totals of mismatched genes correlate by about 0. Those of the same genes do so by over 0.2
# even between a few cells and the other types, and by far more between whole data sets.
_UNRELATED, _ALIKE = 0.15, 0.5
# With fewer genes or counts, or with more even totals, a low correlation could be chance.
_GENES_TO_TELL, _COUNTS_TO_TELL, _LOG_SPREAD_TO_TELL = 100, 1000, 0.5
_FEWEST_LAST_GENES = 30
_STORED_NAMES = (
    "A map keeps the names that its genes had when it was made, so after renaming the "
    "reference's genes, make the map again."
)


@dataclass(frozen=True)
class GeneSet:
    """The genes of a finished map."""

    names: pd.Index  # Of every column of the counts.
    used: Array  # The mask.
    totals: Array  # By used gene.


def match_genes(reference: GeneSet, names: pd.Index) -> Array:
    """Return the column among `names` of each gene that the reference used, or -1."""
    if names.equals(reference.names):
        return np.flatnonzero(reference.used)
    wanted = reference.names[reference.used]
    repeated = names[names.duplicated()].union(reference.names[reference.names.duplicated()])
    unclear = wanted[wanted.isin(repeated) & wanted.isin(names)]
    if len(unclear):
        raise ValueError(
            f"Genes are matched by name, but {unclear[0]!r} is repeated. Give both data sets the "
            "same unique names, such as gene IDs, or the same genes in the same order. "
            + _STORED_NAMES
        )
    first = np.flatnonzero(~names.duplicated())
    columns = names[first].get_indexer(wanted)
    return np.where(columns >= 0, first[columns], -1)


def require_shared_genes(
    reference: GeneSet, names: pd.Index, is_found: Array, is_needed: Array
) -> None:
    """Refuse if too few of the reference's genes are among `names`."""
    n_found, n_needed = int((is_found & is_needed).sum()), int(is_needed.sum())
    if n_found < max(LEAST_SHARE * n_needed, min(2, n_needed)):
        if are_barcodes(names) and not are_barcodes(reference.names):
            raise ValueError(
                f"The new samples look transposed: their features are named like {examples(names)}."
                " Cells must be rows, and genes columns. Pass their transpose, `.T`."
            )
        lacking = reference.names[reference.used][is_needed & ~is_found]
        raise ValueError(
            f"Too few genes are shared: {n_found} of the {n_needed} that the map rests on, and "
            f"{LEAST_SHARE:.0%} are needed. The map has stored names like {examples(lacking)}, and "
            f"the new samples have {examples(names)}. Rename the new samples' genes to match, or "
            f"make the map from the shared genes. {_STORED_NAMES}"
        )


def warn_of_missing(is_found: Array, is_needed: Array) -> None:
    """Warn of the reference's genes that the new samples lack."""
    if not is_found.all():
        warn(
            f"{int((~is_found).sum())} of the reference's {len(is_found)} genes are missing, among "
            f"them {(is_needed & ~is_found).sum()} of the {is_needed.sum()} that the map rests on. "
            "They count as unobserved, not as zeros."
        )


def require_same_genes(reference: GeneSet, names: pd.Index, is_found: Array, totals: Array) -> None:
    """Check by their `totals` in the new samples that the genes found are the reference's.

    Numbers in place of names match whatever the genes are.
    """
    known, new = np.log1p(reference.totals[is_found]), np.log1p(totals)
    can_tell = (
        len(new) >= _GENES_TO_TELL
        and totals.sum() >= _COUNTS_TO_TELL
        and known.std() >= _LOG_SPREAD_TO_TELL
    )
    are_unrelated = can_tell and _correlation(known, new) < _UNRELATED
    if _are_numbers(names) and _are_numbers(reference.names) and not names.equals(reference.names):
        # Two lists that were each numbered from the start drift apart, so their ends tell most.
        last = slice(-max(len(new) // 10, _FEWEST_LAST_GENES), None)
        may_be_renumbered = _are_consecutive(names) and _are_consecutive(reference.names)
        if are_unrelated or (may_be_renumbered and _correlation(known[last], new[last]) < _ALIKE):
            raise ValueError(
                f"The genes are numbered, not named ({examples(names)}): {len(reference.names):,} "
                f"in the reference and {len(names):,} in the new samples. Their counts do not "
                "show that equal numbers are the same gene. Give both data sets gene names; a "
                f"conversion from Seurat leaves those of `.raw` in `raw.var['_index']`. "
                + _STORED_NAMES
            )
    elif are_unrelated:
        warn(
            "The genes that are abundant in the new samples are not those that are in the "
            "reference, so the places may mean nothing. Check that both hold the same kind of "
            "counts and, if the genes are numbered or have no names, that their order is the same."
        )


def examples(names: pd.Index) -> str:
    """Return the first few names, for a message."""
    return ", ".join(map(repr, names[:3].tolist()))


def _are_numbers(names: pd.Index) -> bool:
    return all(str(name).isdecimal() for name in names)


def _are_consecutive(numbers: pd.Index) -> bool:
    values = [int(number) for number in numbers]
    return values[0] in (0, 1) and values == list(range(values[0], values[0] + len(values)))


def _correlation(first: Array, second: Array) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else 0.0
