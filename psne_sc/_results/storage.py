"""What the public functions need of stored results, in one namespace.

`entries` has the format, `contents` and `marks` pack and check what is in it, `writing` stores it.
"""

from .contents import (
    pack_genes,
    pack_rates,
    per_sample_keys,
    read_coordinates,
    read_genes,
    read_joint,
    read_rates,
    unpack_genes,
    unpack_part,
    unpack_rates,
)
from .entries import (
    DEFAULT_KEY,
    FORMAT_VERSION,
    empty_key,
    find_map,
    is_ours,
    is_placed,
    is_readable,
    map_keys,
    maps_in,
    modalities_of,
    modality_params,
    new_entry,
    novelty_key,
    read_entry,
    require_readable,
    score_key,
)
from .marks import pack_marks
from .writing import Changes, marking_empty, replacing, require_free, require_writable, write

__all__ = [
    "DEFAULT_KEY",
    "FORMAT_VERSION",
    "Changes",
    "empty_key",
    "find_map",
    "is_ours",
    "is_placed",
    "is_readable",
    "map_keys",
    "maps_in",
    "marking_empty",
    "modalities_of",
    "modality_params",
    "new_entry",
    "novelty_key",
    "pack_genes",
    "pack_marks",
    "pack_rates",
    "per_sample_keys",
    "read_coordinates",
    "read_entry",
    "read_genes",
    "read_joint",
    "read_rates",
    "replacing",
    "require_free",
    "require_readable",
    "require_writable",
    "score_key",
    "unpack_genes",
    "unpack_part",
    "unpack_rates",
    "write",
]
