"""Tell when a graph leaves out what the stored maps were corrected for."""

from collections.abc import Mapping
from typing import Any

from anndata import AnnData

from .._analysis.origin import listed
from .._input.read.samples import SampleTable
from .._report import warn
from .._results import entries

_CORRECTIONS = ("batch_key", "covariates", "smooth_over")


def warn_if_left_out(adata: AnnData, samples: SampleTable, asked: Mapping[str, Any]) -> None:
    """A graph that has all the corrections of one map is taken to be meant for that map."""
    maps = [key for key in entries.maps_in(adata) if entries.has_fit(adata.uns[key])]
    left_out = {key: _left_out(adata.uns[key]["params"], samples, asked) for key in maps}
    if not maps or not all(left_out.values()):
        return
    key = entries.DEFAULT_KEY if entries.DEFAULT_KEY in maps else maps[0]
    warn(
        f"The map {key!r} was made with {' and '.join(left_out[key])}, and this graph is not. Its "
        f"clusters may follow what the map took out. Pass `like={key!r}` to take the map's "
        "options, or `like=False` if the graph is meant to differ."
    )


def _left_out(
    params: Mapping[str, Any], samples: SampleTable, asked: Mapping[str, Any]
) -> list[str]:
    """Return the map's options that name a column which the call names nowhere, as code."""
    named = {name for option in _CORRECTIONS for name in listed(asked[option])}
    found = []
    for option in _CORRECTIONS:
        columns = listed(params.get(option, []))
        if option == "smooth_over" and not any(_each(params.get("smoothed"))):
            continue
        if any(_matters(name, samples) for name in set(columns) - named):
            found.append(f"`{option}={columns[0] if len(columns) == 1 else columns!r}`")
    return found


def _each(value: Any) -> list[Any]:
    """An option that differs by modality is stored as a dictionary."""
    return list(value.values()) if isinstance(value, Mapping) else [value]


def _matters(name: str, samples: SampleTable) -> bool:
    """In a subset of one batch, there is nothing left to correct."""
    return name in samples.obsm or (samples.has(name) and samples.column("", name).nunique() > 1)
