"""Line new samples' genes up with a reference's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._report import warn

LEAST_SHARE = 0.2


@dataclass(frozen=True)
class GeneSet:
    """The genes of a finished map."""

    names: pd.Index  # Of every column of the counts.
    used: Array  # The mask.
    totals: Array  # By used gene.


def match_genes(reference: GeneSet, names: pd.Index) -> Array:
    """Return the place among `names` of each gene that the reference used, or -1."""
    if names.equals(reference.names):
        return np.flatnonzero(reference.used)
    wanted = reference.names[reference.used]
    repeated = names[names.duplicated()].union(reference.names[reference.names.duplicated()])
    unclear = wanted[wanted.isin(repeated) & wanted.isin(names)]
    if len(unclear):
        raise ValueError(
            f"Genes are matched by name, but {unclear[0]!r} is repeated. Give both data sets the "
            "same unique names, such as gene IDs, or the same genes in the same order."
        )
    first = np.flatnonzero(~names.duplicated())
    places = names[first].get_indexer(wanted)
    return np.where(places >= 0, first[places], -1)


def require_overlap(is_found: Array, is_needed: Array) -> None:
    """Warn of the reference's genes that are missing, and refuse if too few are left."""
    n_found, n_needed = int((is_found & is_needed).sum()), int(is_needed.sum())
    if n_found < max(LEAST_SHARE * n_needed, min(2, n_needed)):
        raise ValueError(
            f"Too few genes are shared: {n_found} of the {n_needed} that the map rests on, and "
            f"{LEAST_SHARE:.0%} are needed. Check that both data sets name their genes the same "
            "way, or make the map from the shared genes."
        )
    if not is_found.all():
        warn(
            f"{int((~is_found).sum())} of the reference's {len(is_found)} genes are missing, among "
            f"them {n_needed - n_found} of the {n_needed} that the map rests on. They count as "
            "unobserved, not as zeros."
        )
