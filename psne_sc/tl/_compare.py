from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike
from sklearn.neighbors import kneighbors_graph

from .._analysis.counts import checked_counts
from .._core.arrays import Array
from .._core.evidence.prediction import N_NEIGHBORS, hold_out
from .._docs import shared_parameters
from .._input.checks.sharing import require_own_counts
from .._input.options import arguments
from .._input.options.arguments import AUTO, SEED_0, ByModality, Default, Rng, Seed
from .._input.options.resolved import resolve
from .._input.read.containers import MuData, require_annotated
from .._input.read.dataset import read
from .._input.read.select import select
from .._report import say
from .._running import running
from . import _contestants as contestants

Method = Callable[[Any], ArrayLike]


@shared_parameters
def compare(
    adata: AnnData | MuData,
    *,
    methods: Mapping[str, Method | None] | None = None,
    max_cells: int = 5000,
    layer: ByModality[str | None] = None,
    use_raw: ByModality[bool] = False,
    mask_var: ByModality[str | ArrayLike | Default | None] = AUTO,
    modality_key: str | None = None,
    size_factors: ByModality[str | bool | Default | None] = AUTO,
    batch_key: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    check_values: bool = True,
    random_state: Seed = SEED_0,
    rng: Rng | Default = AUTO,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Tell which map is truer to these counts: p-SNE's, UMAP's, or one of your own.

    Every method maps the same three quarters of the features. A map is as good as each cell's 20
    neighbours on it are at predicting the other quarter. It needs no labels, and stores nothing.

    ``"umap"`` is scanpy's usual pipeline: normalise, log, 2,000 variable genes, 50 principal
    components, neighbours and UMAP. Modalities get components of their own, at equal weights.

    Parameters
    ----------
    adata
        Cells x genes, or a MuData.
    methods
        Further pipelines, by name. Each is a function that takes a new object like `adata`, with
        raw counts in ``X`` and the cells' ``obs``, and returns cells x dimensions. The names
        ``"psne"`` and ``"umap"`` replace those methods, and None leaves one out.
    max_cells
        More cells are judged by a random sample of this size.
    batch_key
        A column of ``obs``, or a list of them. Both built-in methods take their effects out, and
        no map gets credit for showing them.
    covariates
        Likewise, for numeric columns.

    Returns
    -------
    A table with a row for each method. Higher is better, and noise gives 0.

    ``explained``
        The share of a held-out feature's Poisson deviance that the neighbours explain, as a mean
        over the 600 commonest.
    ``explained_log``
        Likewise for the variance of log-normalised values, which is UMAP's own scale.
    ``explained_se``, ``explained_log_se``
        Their standard errors over features. All methods meet the same features, so a difference
        is surer than these suggest.
    ``margin_se``
        The standard error of the difference in ``explained`` from the best other method. A margin
        of less than twice this is a tie.

    Examples
    --------
    >>> psne_sc.tl.compare(adata)
    >>> def wide(cells):
    ...     return psne_sc.tl.psne(cells, perplexity=100, copy=True).obsm["X_psne"]
    >>> psne_sc.tl.compare(adata, methods={"wide": wide, "umap": None})
    """
    asked = dict(locals())
    require_annotated(adata)
    max_cells = arguments.integer("max_cells", max_cells, 3 * N_NEIGHBORS)
    own = _checked_methods(methods)
    data = read(adata, modality_key)
    selection = select(data, asked)
    resolved = resolve(asked | {"n_top_genes": None, "n_factors": None})
    seed = resolved.rates.random_state
    with running("held-out features", n_jobs, progress) as workers:
        selection, counts = checked_counts(selection, resolved, workers)
        if check_values:
            require_own_counts(counts, workers)
        parted = hold_out(counts, max_cells, seed, workers)

    shown = contestants.Shown(data, selection, parted, asked)
    built_in = {
        "psne": partial(contestants.psne, shown, seed, n_jobs, progress),
        "umap": partial(contestants.umap, shown, seed),
    }
    added = {name: partial(shown.mapped_by, method) for name, method in own.items() if method}
    shares = {}
    for name, draw in (built_in | added).items():
        if own.get(name, draw) is not None:
            say(f"mapping with {name!r}")
            points = _checked_points(name, draw(), len(parted.rows))
            shares[name] = parted.explained(kneighbors_graph(points, N_NEIGHBORS))
    return _table(shares)


def _table(shares: dict[str, Array]) -> pd.DataFrame:
    """Each method has two rows of shares by feature: of the counts, and of their logs."""
    counts, logs = (pd.DataFrame({name: own[i] for name, own in shares.items()}) for i in (0, 1))
    best, *others = counts.mean().sort_values(ascending=False).index
    margins = counts.sub(counts[best], axis=0)
    margins[best] = margins[others[0]] if others else np.nan
    table = {"explained": counts.mean(), "explained_se": counts.sem()}
    table |= {"explained_log": logs.mean(), "explained_log_se": logs.sem()}
    return pd.DataFrame(table | {"margin_se": margins.sem()}).rename_axis("method")


def _checked_methods(methods: Any) -> Mapping[str, Method | None]:
    if methods is None:
        return {}
    if not isinstance(methods, Mapping) or not all(
        m is None or callable(m) for m in methods.values()
    ):
        raise ValueError(
            "`methods` must be a dictionary of functions, each of which takes counts and returns "
            f"coordinates, as in `methods={{'mine': my_pipeline}}`, not {methods!r}."
        )
    if not any(({"psne": True, "umap": True} | dict(methods)).values()):
        raise ValueError("`methods` leaves nothing to compare.")
    return methods


def _checked_points(name: str, result: Any, n_samples: int) -> Array:
    points = np.asarray(
        result if hasattr(result, "__array__") or isinstance(result, list) else None
    )
    is_table = points.ndim == 2 and points.size and points.dtype.kind in "iuf"
    if not is_table or len(points) != n_samples or not np.isfinite(points).all():
        raise ValueError(
            f"The method {name!r} must return finite coordinates with a row for each of the "
            f"{n_samples:,} cells that it is given, such as `cells.obsm['X_umap']`. It returned "
            f"{type(result).__name__}{f' of shape {points.shape}' * bool(points.ndim)}."
        )
    return points
