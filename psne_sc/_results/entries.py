"""The format of our entries in `uns`: their kinds, their keys and their fields.

docs/format.md describes them.
"""

from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from anndata import AnnData

from .._core.model.model import MODEL_FIELDS
from .._input.options import arguments
from .._input.read.containers import require_annotated
from .._input.selection import ONLY
from .marks import are_among, mark_rows
from .migrations import guessed_kind, migrated

FORMAT_VERSION = 4
DEFAULT_KEY, DEFAULT_BASIS = "psne", "X_psne"
GRAPH_LAYER = "counts_layer"  # What the `params` of a graph call the option `layer`.

Entry = Mapping[str, Any]
Slot = tuple[str, str]  # An attribute of an object, such as "obsm", and a key in it.

# The fields that an entry must have, by the part that they belong to. A dot goes one level down.
_OF_LAYOUT = ("cost", "n_iter", "final_phase_start", "active_dimensions")
_OF_MAP = (
    *_OF_LAYOUT,
    *("genes.names", "genes.used", "genes.totals", "row_marks.map"),
    *("params.flavor", "params.use_raw", "params.check_values"),
)
_OF_FIT = (
    *(f"rates.{name}" for name in MODEL_FIELDS),
    *(
        "rates.fingerprint",
        "rates.per_sample",
        "rates.prefix",
        "row_marks.rates",
        "params.size_factors",
    ),
)


class UnusableEntryError(ValueError):
    """An entry that is partial, or that does not describe the object's samples."""

    def __init__(self, key: str, name: str, problem: str) -> None:
        option = "" if key == DEFAULT_KEY else f", key_added={key!r}"
        super().__init__(
            f"`{name}.uns[{key!r}]` no longer fits the object: {problem}. That happens when "
            "objects are joined, or results overwritten. Pass the object on which the map was "
            f"made, or run `psne_sc.tl.psne({name}{option})` again."
        )
        self.key, self.name, self.problem = key, name, problem

    def __reduce__(self) -> Any:  # So that it can come back from another process.
        return type(self), (self.key, self.name, self.problem)


def is_ours(entry: Any) -> bool:
    """Whether a value of `uns` is an entry of this package, whole or not."""
    return (
        isinstance(entry, Mapping)
        and isinstance(entry.get("format_version"), Integral)
        and entry["format_version"] >= 1
        and isinstance(entry.get("params"), Mapping)
    )


def is_readable(entry: Any) -> bool:
    """Whether a value of `uns` is ours, and of no later release."""
    return is_ours(entry) and entry["format_version"] <= FORMAT_VERSION


def kind_of(entry: Any) -> str | None:
    """Return "map", "graph" and so on, or None for what is not ours or too partial to tell."""
    kind = entry.get("kind") or guessed_kind(entry) if is_ours(entry) else None
    return None if kind == "map" and not isinstance(entry.get("basis"), str) else kind


def keys_of(adata: AnnData, key: str) -> set[Slot]:
    """Return what belongs to the entry under `key`, outside it."""
    entry = adata.uns.get(key)
    keys = migrated(entry, key).get("keys", {}) if is_ours(entry) else {}
    return {(at, str(name)) for at, names in keys.items() for name in np.ravel(names)}


def is_placed(entry: Entry) -> bool:
    """Whether a map holds only coordinates, as `tl.ingest` leaves it."""
    return not any(field in entry for field in (*_OF_LAYOUT, "genes", "rates", "modalities"))


def has_fit(entry: Entry) -> bool:
    """Whether an entry should hold fitted rates."""
    if kind_of(entry) == "map":
        return not is_placed(entry) and entry["params"].get("flavor") == "fitted"
    return kind_of(entry) == "graph"


def modalities_of(entry: Entry) -> list[str]:
    """Return an entry's modalities, the heaviest first. That of one matrix is `ONLY`."""
    held, weights = entry.get("modalities"), entry["params"].get("modality_weights")
    if not isinstance(held, Mapping) or not isinstance(weights, Mapping):
        return [ONLY]
    names = [name for name, weight in weights.items() if np.any(weight)]
    return sorted(names, key=lambda name: (-weights[name], name))


def modality_params(params: Mapping[str, Any], modality: str) -> dict[str, Any]:
    """Return the options as they held for one modality."""
    own = {
        option: value.get(modality) if isinstance(value, Mapping) else value
        for option, value in params.items()
        if option not in ("modality_key", "modality_weights")
    }
    own.setdefault("layer", own.pop(GRAPH_LAYER, None))
    return {option: value for option, value in own.items() if value is not None}


def joint_params(params: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Return the modalities' options: each once if they agree, and else as a dictionary."""
    merged = {}
    for option in dict.fromkeys(
        option for own in params.values() for option in own if own[option] is not None
    ):
        values = {name: own[option] for name, own in params.items() if own.get(option) is not None}
        first = next(iter(values.values()))
        agree = all(np.array_equal(first, value) for value in values.values())
        merged[option] = first if agree and len(values) == len(params) else values
    return merged


def read_entry(adata: AnnData, key: str, name: str = "adata", modality: str = ONLY) -> Entry:
    """Return `uns[key]`, one of ours, in today's format and with all its fields.

    One `modality` of a joint entry is returned as if it had been mapped alone.
    """
    require_readable(adata.uns[key], key)
    entry = migrated(adata.uns[key], key)
    if modality != ONLY:
        own, params = entry["modalities"].get(modality), modality_params(entry["params"], modality)
        if not _has(own, "scale"):
            raise UnusableEntryError(key, name, f"it lacks the modality {modality!r}")
        entry = {field: v for field, v in entry.items() if field != "modalities"}
        entry |= {**own, "params": params}
    missing = [path for path in _required(entry) if not _has(entry, path)]
    if missing:
        raise UnusableEntryError(key, name, f"it lacks {', '.join(missing[:3])}")
    return entry


def require_readable(entry: Entry, key: str) -> None:
    """Refuse an entry of a later release."""
    if not is_readable(entry):
        raise ValueError(
            f"`uns[{key!r}]` has format version {entry['format_version']}, and this release of "
            f"psne_sc reads up to {FORMAT_VERSION}. Upgrade psne_sc."
        )


def _required(entry: Entry) -> Iterator[str]:
    if modalities_of(entry) != [ONLY]:  # Each one's fields are checked as it is read.
        yield from (
            (*_OF_LAYOUT, "row_marks.map", "params.flavor") if kind_of(entry) == "map" else ()
        )
        return
    if kind_of(entry) == "map" and not is_placed(entry):
        yield from _OF_MAP
        yield "row_marks.pairs" if has_fit(entry) else "params.epsilon"
    if has_fit(entry):
        yield from _OF_FIT


def _has(entry: Any, path: str) -> bool:
    field, _, rest = path.partition(".")
    return isinstance(entry, Mapping) and field in entry and (not rest or _has(entry[field], rest))


def map_keys(key_added: Any) -> tuple[str, str]:
    """Return a map's keys in `uns` and in `obsm`."""
    return (
        (DEFAULT_KEY, DEFAULT_BASIS) if key_added is None else (arguments.new_key(key_added),) * 2
    )


def score_key(basis: str) -> str:
    """Return the key, in `obs` and `uns`, of an embedding's scores."""
    return f"{basis.removeprefix('X_')}_score"


def check_key(prefix: str) -> str:
    """Return the key in `uns` of the verdicts on a clustering."""
    return f"{prefix}_check"


def empty_key(key: str) -> str:
    """Return the column of `obs` that marks a map's samples without counts."""
    return f"{key}_empty"


def novelty_key(key: str) -> str:
    """Return the column of `obs` that tells how new the samples placed on a map are."""
    return f"{key}_novelty"


def rare_type_key(key: str) -> str:
    """Return the column of `obs` that names a map's rare types."""
    return f"{key}_rare_type"


def maps_in(adata: AnnData) -> dict[str, str]:
    """Return the key in `obsm` of each map, by its key in `uns`. Stale entries are left out."""
    claims: dict[str, list[str]] = {}
    for key, entry in adata.uns.items():
        if kind_of(entry) == "map" and entry["basis"] in adata.obsm:
            claims.setdefault(entry["basis"], []).append(key)
    # Stored objects can hold both the default map's entry and that of `key_added="X_psne"`.
    for basis, keys in claims.items():
        if len(keys) > 1:
            keys.sort(key=lambda key: (-_share_marked(adata, key, basis), key != basis))
    return {keys[0]: basis for basis, keys in claims.items()}


def _share_marked(adata: AnnData, key: str, basis: str) -> float:
    """The share of the rows that an entry knows. Without marks, as after `tl.ingest`, a half."""
    marks, coordinates = adata.uns[key].get("row_marks"), np.asarray(adata.obsm[basis])
    if not isinstance(marks, Mapping) or "map" not in marks:
        return 0.5
    if not coordinates.size or coordinates.dtype.kind not in "iuf":
        return 0.0
    return float(are_among(mark_rows(None, coordinates)["map"], np.asarray(marks["map"])).mean())


def find_map(adata: AnnData, key: Any, name: str = "adata") -> str:
    """Return the key in `uns` of the map that the user means: the named, default or only one."""
    require_annotated(adata, name)
    maps = maps_in(adata)
    if key is None:
        # Another map must not stand in for a default one of which a part was lost.
        has_default = DEFAULT_BASIS in adata.obsm or kind_of(adata.uns.get(DEFAULT_KEY)) == "map"
        key = next(iter(maps)) if len(maps) == 1 and not has_default else DEFAULT_KEY
    if key in maps:
        return str(key)
    for known, basis in maps.items():
        if basis in (key, f"X_{key}"):
            return str(known)
    option = "" if key in (DEFAULT_KEY, DEFAULT_BASIS) else f", key_added={key!r}"
    others = f", or choose one of {list(maps)} with `key`" if maps else ""
    is_orphan = key in adata.obsm or f"X_{key}" in adata.obsm
    lost = ", only coordinates without their entry in `uns`" if is_orphan else ""
    if is_orphan and f"{key}_factors" not in adata.obsm:  # They may be a UMAP, which must stay.
        option = ""
    raise arguments.MissingKeyError(
        f"`{name}` holds no p-SNE map {key!r}{lost}. "
        f"Call `psne_sc.tl.psne({name}{option})` first{others}."
    )
