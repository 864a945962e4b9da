"""The stored result whose options the checks of clusters and markers follow."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from .._analysis import origin
from .._input.options import arguments
from .._input.options.arguments import AUTO
from .._input.read.dataset import Dataset, read
from .._results import entries

# These default to AUTO, so that None can overrule a stored map.
_NONE_IF_UNSET = ("layer", "batch_key", "covariates")


def with_stored_options(
    adata: AnnData, function: Callable[..., Any], asked: Mapping[str, Any]
) -> tuple[Dataset, dict[str, Any]]:
    """Read `adata`, and complete a call's options. `like` becomes the key that was followed."""
    key = _followed(adata, asked["like"])
    if key is None:
        data, options = read(adata, asked["modality_key"]), dict(asked)
    else:
        entries.require_readable(adata.uns[key], key)
        smoothed = adata.uns[key]["params"].get("smoothed", False)
        if np.any(list(smoothed.values()) if isinstance(smoothed, Mapping) else smoothed):
            raise ValueError(
                f"Cannot tell: {key!r} was smoothed, so its samples share counts, and their shared "
                "noise would pass for a real difference. Pass `like=None` to judge each sample by "
                "its own counts, which can miss what only smoothing shows."
            )
        data, options = origin.following(adata, key, asked, origin.given_options(function, asked))
    # Labels may be the very clusters that are judged.
    options |= dict.fromkeys(("labels_key", "smooth_over", "smooth_within", "smooth_width"))
    return data, {"n_top_genes": None, "n_factors": None} | without_auto(options) | {"like": key}


def without_auto(asked: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options as they stand where no map is followed."""
    return {**asked, **{name: None for name in _NONE_IF_UNSET if asked[name] is AUTO}}


def _followed(adata: AnnData, like: Any) -> str | None:
    """The default map, or the only one, or else the default graph, or the only one."""
    maps = [key for key in entries.maps_in(adata) if not entries.is_placed(adata.uns[key])]
    graphs = [key for key, entry in adata.uns.items() if entries.kind_of(entry) == "graph"]
    if like is None or like is False:
        return None
    if like is not AUTO and like is not True:
        like = next((key for key in maps if adata.uns[key]["basis"] == like), like)
        return arguments.key("like", like, [*maps, *graphs], "the p-SNE maps and graphs")
    for keys, default in ((maps, entries.DEFAULT_KEY), (graphs, "neighbors")):
        if default in keys or len(keys) == 1:
            return default if default in keys else keys[0]
        if keys:
            raise ValueError(
                f"`adata` holds {keys}. Say whose options to follow, as in `like={keys[0]!r}`, or "
                "pass `like=None`."
            )
    return None
