"""Where the counts of the genes that were asked for are, and what gives their depth."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._core.runtime.threads import Workers
from .._input.checks import depth
from .._input.checks.counts import Selection, valid_counts
from .._input.checks.matching import GeneSet
from .._input.options import arguments
from .._input.read import select
from .._input.read.columns import obs_keys
from .._input.read.containers import MuData
from .._input.read.dataset import Part, by_modality, find_feature, from_part, parts_of
from .._report import warn
from .._results import contents, entries


@dataclass(frozen=True)
class Source:
    """The matrix, or the one modality, from which some of the genes are read."""

    whole: AnnData | MuData
    part: Part
    params: Mapping[str, Any]
    genes: GeneSet
    asked: dict[str, Any]

    @property
    def samples(self) -> Array:
        return self.part.samples

    def select(self, asked: Mapping[str, Any]) -> Selection:
        if not self.part.name:
            return select.from_anndata(self.whole, asked)
        return from_part(self.whole, self.part, asked)

    def with_counted_genes(self, asked: Mapping[str, Any]) -> Selection:
        """Select the genes whose total is a cell's depth: the map's, which may omit antibodies."""
        selection, mapped = self.select(asked), self.genes
        genes = selection.gene_names
        is_counted = ~genes.isin(mapped.names[~mapped.used])
        is_renamed = len(genes) == len(mapped.names) and not genes.isin(mapped.names).all()
        if is_renamed or genes.equals(mapped.names):
            is_counted = mapped.used
        if depth.picks_genes(self.params.get("mask_var"), mapped.used) or not is_counted.any():
            holder = self.part.holder.raw if asked["use_raw"] else self.part.holder
            is_counted = (
                np.ones(len(genes), bool)
                if self.part.type_key
                else depth.of_same_type(holder.var, is_counted)
            )
        return replace(selection, mask=is_counted)


def sources_of(
    adata: AnnData | MuData, key: str, names: list[str], layer: Any, use_raw: Any, symbols: Any
) -> list[tuple[Source, Array, Array]]:
    """Return each modality with genes among `names`, their columns in it, and their positions."""
    given, mapped = {"layer": layer, "use_raw": use_raw}, entries.modalities_of(adata.uns[key])
    if not mapped:
        only = _source(adata, key, Part("", adata, "adata", np.arange(adata.n_obs)), given)
        selection = only.select(only.asked)
        known = _symbols(adata, symbols, selection.gene_names, bool(only.asked["use_raw"]))
        columns = _find(names, selection.gene_names, known, selection.label)
        return [(only, columns, np.arange(len(names)))]
    held = parts_of(adata, adata.uns[key]["params"].get("modality_key")) or {}
    parts = {name: held[name] for name in mapped if name in held}
    own = by_modality(adata, parts, {o: v for o, v in given.items() if v is not None})
    sources = {name: _source(adata, key, part, own[name]) for name, part in parts.items()}
    asked = {name: source.asked for name, source in sources.items()}
    found = [find_feature(parts, asked, name, symbols) for name in names]
    owners, columns = map(np.array, zip(*found, strict=True))
    return [
        (source, columns[owners == name], np.flatnonzero(owners == name))
        for name, source in sources.items()
        if name in owners
    ]


def _source(adata: AnnData | MuData, key: str, part: Part, given: Mapping[str, Any]) -> Source:
    params = entries.read_entry(adata, key, modality=part.name or None)["params"]
    is_given = any(value is not None for value in given.values())
    asked = {option: (given if is_given else params).get(option) for option in ("layer", "use_raw")}
    asked["size_factors"] = _size_factors(part.holder, params)
    batch_keys = arguments.column_names("batch_key", params.get("batch_key"))
    asked["batch_key"] = [column for column in batch_keys if column in obs_keys(adata)]
    genes = contents.read_genes(adata, key, modality=part.name or None)
    return Source(adata, part, params, genes, asked)


def _symbols(adata: AnnData, column: str | None, genes: pd.Index, use_raw: bool) -> pd.Index | None:
    """Return the symbol of each of `genes`, from the table of ``raw`` if it has them."""
    if column is None:
        return None
    var = adata.raw.var if use_raw and column in adata.raw.var.columns else adata.var
    var = var[[arguments.key("gene_symbols", column, var.columns, "`adata.var`")]]
    symbols = (var if isinstance(var, pd.DataFrame) else var.to_memory())[column]
    return pd.Index(symbols if symbols.index.equals(genes) else symbols.reindex(genes))


def _find(names: list[str], genes: pd.Index, symbols: pd.Index | None, label: str) -> Array:
    columns = []
    for name in names:
        known = genes if symbols is None or name in genes else symbols
        if name not in known:
            raise arguments.MissingKeyError(
                f"{name!r} is not among the genes of {label}, which are named like {genes[0]!r}. "
                "For names in a column of `var`, pass `gene_symbols`; for counts held elsewhere, "
                "`layer` or `use_raw`."
            )
        matches = np.atleast_1d(np.arange(len(known))[known.get_loc(name)])
        if len(matches) > 1:
            raise ValueError(
                f"{len(matches)} genes are named {name!r}. Ask for one by a unique name, as "
                "`adata.var_names_make_unique()` gives."
            )
        columns.append(matches[0])
    return np.array(columns)


def _size_factors(adata: AnnData, params: Mapping[str, Any]) -> Any:
    name = params["size_factors"]
    if isinstance(name, str) and name != "totals" and name not in adata.obs.columns:
        raise arguments.MissingKeyError(
            f"The map took each cell's depth from `obs[{name!r}]`, which is gone. Put it back, "
            "or run `psne_sc.tl.psne` again."
        )
    return name if isinstance(name, str) else bool(name)


def whole_totals(source: Source, selection: Selection, totals: Array, workers: Workers) -> Array:
    """Find the totals from before most of the map's genes were dropped, or tell of their loss."""
    adata, mapped, params = source.part.holder, source.genes, source.params
    mask_var, n_left = params.get("mask_var"), len(selection.gene_names)
    if adata.raw is not None and not depth.are_mostly_gone(mapped, mask_var, adata.raw.var_names):
        with suppress(ValueError):  # It may hold anything.
            in_raw = source.with_counted_genes({"use_raw": True})
            found = valid_counts(in_raw, False, workers).survey
            if not found.fractional.any():
                return found.totals
    if recorded := depth.recorded_totals(adata, totals):
        # It must not hold what the map left out, such as antibodies.
        is_of_all = mapped.used.all() or depth.picks_genes(mask_var, mapped.used)
        if is_of_all or recorded[1].sum() <= 1.05 * mapped.totals.sum():
            return recorded[1]
    if selection.sizes is None:
        problem = (
            f"Only {n_left:,} of the map's {len(mapped.names):,} genes are left in "
            f"{selection.label}. Their total is not a cell's depth, and would bend the rates. Pass "
            "the object with all genes, or store the totals before dropping any: "
            "`adata.obs['total_counts'] = np.ravel(counts.sum(axis=1))`."
        )
        if n_left < depth.FEW_GENES:
            raise ValueError(problem)
        warn(problem)
    return totals
