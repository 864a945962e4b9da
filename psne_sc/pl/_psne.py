import inspect
import re
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._core.arrays import load_rows
from .._core.threads import Workers
from .._input.select import require_anndata
from .._input.sources import as_source
from .._results import storage
from ._finish import save_and_show

_embedding = getattr(sc.pl, "legacy", sc.pl).embedding


def psne(
    adata: AnnData, *, key: str | None = None, **kwargs: Any
) -> Figure | Axes | list[Axes] | None:
    """Draw a p-SNE map. It takes, and returns, what ``scanpy.pl.umap`` does.

    Parameters
    ----------
    adata
        An object on which :func:`psne_sc.tl.psne` or :func:`psne_sc.tl.ingest` was run.
    key
        The map's ``key_added``. It can be left out for the default map, or if there is only one.
    color
        Columns of ``obs`` or genes, with a panel for each.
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
    return_fig
        Return the figure.
    kwargs
        See ``scanpy.pl.embedding`` for the other parameters.

    Returns
    -------
    The figure with `return_fig`; else the axes, or a list of them, if the figure was not shown.
    """
    basis = _basis(adata, kwargs.pop("basis", key))
    show, save = kwargs.pop("show", None), kwargs.pop("save", None)
    return_fig = kwargs.pop("return_fig", None)
    adata = _drawable(adata, kwargs)
    drawn = _embedding(adata, basis, show=False, **kwargs)
    panels = drawn if isinstance(drawn, list) else [drawn]
    for panel in panels:
        for axis in (getattr(panel, name, None) for name in ("xaxis", "yaxis", "zaxis")):
            if axis is not None:
                axis.label.set_text(re.sub(f"^{re.escape(basis)}", "p-SNE", axis.label.get_text()))
    if return_fig:
        return panels[0].figure
    return None if save_and_show(panels[0], basis.removeprefix("X_"), save, show) else drawn


def _basis(adata: AnnData, key: str | None) -> str:
    require_anndata(adata)
    # Coordinates alone will do, as when `uns` was lost in `anndata.concat`.
    for basis in (key, f"X_{key or storage.DEFAULT_KEY}"):
        if basis is not None and basis in adata.obsm:
            return basis
    return str(adata.uns[storage.find_map(adata, key)]["basis"])


def _drawable(adata: AnnData, options: dict[str, Any]) -> AnnData:
    """Scanpy cannot draw from `read_lazy`, so load its tables and the genes to colour by."""
    obs, var = (t if isinstance(t, pd.DataFrame) else t.to_memory() for t in (adata.obs, adata.var))
    if obs is adata.obs and var is adata.var:
        return adata
    names = var[options["gene_symbols"]] if options.get("gene_symbols") else var.index
    genes = np.flatnonzero(names.isin(np.ravel(options.get("color", []))))
    loaded = AnnData(obs=obs, var=var.iloc[genes], uns=adata.uns, obsm=dict(adata.obsm))
    layer = options.pop("layer", None)
    if len(genes):
        source = as_source(adata.X if layer is None else adata.layers[layer]).only(genes)
        with Workers() as workers:
            loaded.X = load_rows(source, workers)
    return loaded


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
