import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import scanpy as sc
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._input.options.arguments import MissingKeyError, flag
from .._input.read.containers import MuData, is_mudata, require_annotated
from .._results import entries
from . import _rates, _stand_in
from ._draw_paths import draw_paths
from ._finish import save_and_show
from ._multimodal import as_anndata
from ._panels import label_as_psne, panels_of
from ._paths import find_paths
from ._split import draw_split, find_split

_embedding = getattr(sc.pl, "legacy", sc.pl).embedding
_AREA_UNDER_PATHS = 20_000  # Of all points together: a sixth of scanpy's, which would hide lines.


def psne(
    adata: AnnData | MuData,
    *,
    key: str | None = None,
    rates: bool = False,
    split_by: str | Sequence[str] | None = None,
    paths: str | Sequence[str] | bool | None = None,
    mean_paths: str | Sequence[str] | None = None,
    time_key: str | None = None,
    **kwargs: Any,
) -> Figure | Axes | list[Axes] | None:
    """Draw a p-SNE map. It takes, and returns, what ``scanpy.pl.umap`` does.

    The object may be in memory, backed or lazy: only what is drawn is loaded.

    Parameters
    ----------
    adata
        An object on which :func:`psne_sc.tl.psne` or :func:`psne_sc.tl.ingest` was run.
    key
        The map's ``key_added``. It can be left out for the default map, or if there is only one.
    rates
        Colour genes by their estimated rates at equal depth, from :func:`psne_sc.get.rates`, on
        a scale from 0. A gene with no pattern beyond noise is grey, and its panel says so. `layer`
        and `use_raw` then say where the raw counts are, if they have moved since the map was made.
    split_by
        A column of ``obs``, such as the condition, or a list of them: each colour gets a panel
        for each group, over the pale outline of all samples. They share axes and colour scales.
    paths
        A column of ``obs`` that names the trials, or a list such as session and trial: a thin line
        joins each one's samples in time, within the map's batches.
        True takes the map's ``smooth_within``, or else joins all samples. All paths take the
        colours of a categorical `color`, and leave out what `groups` or `mask_obs` greys out.
    mean_paths
        A column of ``obs`` that names the conditions, or a list of them: a thick line, from a dot,
        follows the mean of each one's trials while at least half of them run. The trials are those
        of `paths` or of the map's ``smooth_within``; without either, samples of equal time are
        averaged.
    time_key
        The column of ``obs`` that orders the paths. Default: the map's ``smooth_over``. Trials
        that share an instant, such as 0 at a cue, are averaged on these times as they are, and
        trials on one running clock from their starts.
    basis
        Other coordinates in ``obsm`` to draw, such as ``"umap"``. Rates still come from the map.
    color
        Columns of ``obs`` or genes, with a panel for each. In a MuData they may be of any
        modality, and ``"rna:CD4"`` says which.
    groups
        The categories to colour; the rest are grey.
    projection
        ``"3d"`` for a map made with ``n_components=3``.
    ax
        The axes to draw one panel in.
    show
        Whether to show the figure. Default: ``scanpy.settings.autoshow``.
    save
        True, or a suffix such as ``".png"``, to save the figure in ``scanpy.settings.figdir``.
        Default: ``scanpy.settings.autosave``.
    return_fig
        Return the figure.
    kwargs
        See ``scanpy.pl.embedding`` for the other parameters.

    Returns
    -------
    The figure with `return_fig`; else the axes, or a list of them, if the figure was not shown.

    Examples
    --------
    >>> psne_sc.pl.psne(cells, color=["label", "CD79A"], rates=True)
    >>> psne_sc.pl.psne(cells, color="label", split_by="condition")
    >>> psne_sc.pl.psne(bins, color="target", paths="trial", mean_paths="target", time_key="bin")
    """
    other = kwargs.pop("basis", None)
    basis = _basis(adata, key) if other is None else _other_basis(adata, other)
    is_ours = other is None or basis in (entries.DEFAULT_BASIS, *entries.maps_in(adata).values())
    map_key = basis if is_ours and key is None else key
    show, save, return_fig = (kwargs.pop(name, None) for name in ("show", "save", "return_fig"))
    kwargs["color"] = _stand_in.colour_keys(kwargs)
    split = None if split_by is None else find_split(adata, split_by, kwargs)
    found = None
    paths = paths if isinstance(paths, str | bool | None) else list(paths)
    if paths or mean_paths is not None:
        found = find_paths(adata, basis, _params(adata, basis), paths, mean_paths, time_key)
        if paths and kwargs.get("size") is None and "s" not in kwargs:
            kwargs["size"] = _AREA_UNDER_PATHS / adata.n_obs
    elif time_key is not None:
        raise ValueError("`time_key` orders paths. Ask for them with `paths` or `mean_paths`.")
    if flag("rates", rates):
        cells = as_anndata(adata, kwargs, with_values=False) if is_mudata(adata) else adata
        drawable, kwargs = _rates.with_rates(cells, basis, kwargs, adata, map_key)
    elif is_mudata(adata):
        drawable = as_anndata(adata, kwargs, with_values=True)
        kwargs = {o: v for o, v in kwargs.items() if o not in _stand_in.WHERE_GENES_ARE}
    elif split is None and _stand_in.is_in_memory(adata, kwargs):
        drawable = adata
    else:
        drawable = _stand_in.with_stored_values(adata, basis, kwargs)

    name = _name_for_scanpy(drawable, basis)
    # Saved and shown only below, once the figure is complete.
    if split is None:
        drawn = _embedding(drawable, name, show=False, save=False, **kwargs)
        panels = panels_of(drawn, name, kwargs)
    else:
        panels = draw_split(_embedding, drawable, name, split, kwargs)
        drawn = [panel.ax for panel in panels]
    if drawable is not adata:
        _stand_in.keep_colours(drawable, adata)
    for panel in panels:
        if is_ours:
            label_as_psne(panel.ax, name)
        if rates and panel.color in drawable.var_names:
            _rates.mark_as_rates(panel, drawable, kwargs)
        if found is not None:
            draw_paths(panel, found, drawable, kwargs)
    first = panels[0].ax
    if return_fig:
        return first.get_figure(root=True)
    return None if save_and_show(first, basis.removeprefix("X_"), save, show) else drawn


def _basis(adata: AnnData, key: str | None) -> str:
    require_annotated(adata)
    # Coordinates alone will do, as when `uns` was lost in `anndata.concat`.
    for basis in (key, f"X_{key or entries.DEFAULT_KEY}"):
        if basis is not None and basis in adata.obsm:
            return basis
    return str(adata.uns[entries.find_map(adata, key)]["basis"])


def _other_basis(adata: AnnData, name: str) -> str:
    require_annotated(adata)
    if not {name, f"X_{name}"} & {*adata.obsm, *entries.maps_in(adata)}:
        raise MissingKeyError(f"`basis={name!r}` is not in `adata.obsm`: {list(adata.obsm)}.")
    return _basis(adata, name)


def _params(adata: AnnData, basis: str) -> Mapping[str, Any]:
    """The options that the map was made with, if they are still known."""
    maps = entries.maps_in(adata)
    return next((adata.uns[key]["params"] for key in maps if maps[key] == basis), {})


def _name_for_scanpy(adata: AnnData, basis: str) -> str:
    """Without "X_", as scanpy and scvelo name a map, unless that would find something else."""
    short = basis.removeprefix("X_")

    def has_arrows(name: str) -> bool:
        return any(f"{prefix}_{name}" in adata.obsm for prefix in _stand_in.ARROWS)

    return basis if short in adata.obsm or (has_arrows(basis) and not has_arrows(short)) else short


def _full_signature() -> inspect.Signature:
    """Ours, with the installed scanpy's parameters spelled out for `help` and completion."""
    ours = inspect.signature(psne)
    *named, rest = ours.parameters.values()
    theirs = [
        parameter.replace(kind=parameter.KEYWORD_ONLY, annotation=parameter.empty)
        for name, parameter in inspect.signature(_embedding).parameters.items()
        if name not in ("adata", "basis") and parameter.kind != parameter.VAR_KEYWORD
    ]
    return ours.replace(parameters=[*named, *theirs, rest])


psne.__signature__ = _full_signature()  # type: ignore[attr-defined]
