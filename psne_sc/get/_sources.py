"""Where the counts of the genes that were asked for are, in each modality of a map."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from .._analysis import depth
from .._core.arrays import Array
from .._input.checks.matching import GeneSet
from .._input.options import arguments
from .._input.read.columns import of_table
from .._input.read.dataset import Dataset, Part
from .._input.read.matrix import of_part
from .._input.read.select import by_modality
from .._input.selection import Matrix
from .._results import contents, entries


@dataclass(frozen=True)
class Source:
    """The modality from which some of the genes are read."""

    part: Part
    matrix: Matrix  # Its mask is of the features whose total is a cell's depth.
    params: Mapping[str, Any]
    genes: GeneSet  # As the map knew them.
    columns: Array  # Of the genes in the matrix.
    positions: Array  # Of the genes among those asked for.


def sources_of(
    adata: AnnData, data: Dataset, key: str, names: list[str], where: Mapping[str, Any]
) -> list[Source]:
    """Find each of the `names`. `where` has the call's `layer`, `use_raw` and `gene_symbols`."""
    mapped = [name for name in entries.modalities_of(adata.uns[key]) if name in data.parts]
    if not mapped:
        raise ValueError(
            f"The modalities of the map {key!r} are gone. Run `psne_sc.tl.psne` again."
        )
    params = {name: entries.read_entry(adata, key, modality=name)["params"] for name in mapped}
    given = by_modality(data, {o: where[o] for o in ("layer", "use_raw") if where[o] is not None})
    options = {}
    for name in mapped:
        held = given[name] if any(v is not None for v in given[name].values()) else params[name]
        options[name] = {option: held.get(option) for option in ("layer", "use_raw")}
    in_raw = {name: own["use_raw"] for name, own in options.items()}
    found = [data.find_feature(name, in_raw, where["gene_symbols"]) for name in names]
    owners, columns = map(np.array, zip(*found, strict=True))
    batch_keys = arguments.column_names("batch_key", params[mapped[0]].get("batch_key"))
    batches, _ = of_table(data.samples, {"batch_key": list(filter(data.samples.has, batch_keys))})
    sources = []
    for name in filter(owners.tolist().__contains__, mapped):
        part, genes = data.parts[name], contents.read_genes(adata, key, modality=name)
        if not len(part.samples):  # Every cell lacks it.
            continue
        matrix = of_part(part, options[name] | _size_factors(part, params[name]), batches)
        matrix = depth.counted_as_mapped(part, matrix, genes, params[name].get("mask_var"))
        positions = np.flatnonzero(owners == name)
        sources.append(Source(part, matrix, params[name], genes, columns[positions], positions))
    return sources


def _size_factors(part: Part, params: Mapping[str, Any]) -> dict[str, Any]:
    name = params["size_factors"]
    if not isinstance(name, str):
        return {"size_factors": bool(name)}
    if name not in ("totals", *part.holder.obs.columns, *part.table.keys):
        raise arguments.MissingKeyError(
            f"The map took each cell's depth from `obs[{name!r}]`, which is gone. Put it back, "
            "or run `psne_sc.tl.psne` again."
        )
    return {"size_factors": name}
