from collections.abc import Mapping, Sequence

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from .._analysis.fit import analysed
from .._core.arrays import Array
from .._core.graph.affinities import fuzzy_connectivities
from .._core.graph.divergence import RateDivergence
from .._core.graph.symmetry import as_graph
from .._core.pipeline import rate_neighbors
from .._core.runtime.threads import Workers
from .._docs import shared_parameters
from .._input.checks.limits import refuse_many_edges
from .._input.options import arguments
from .._input.options.arguments import AUTO, SEED_0, ByModality, Default, Rng, Seed
from .._input.options.resolved import resolve
from .._input.read.containers import MuData
from .._input.read.dataset import read
from .._input.read.select import select
from .._report import warn
from .._results import writing
from .._running import running

_EDGES_AT_ONCE = 16_384


@shared_parameters
def neighbors(
    adata: AnnData | MuData,
    *,
    n_neighbors: int | None = None,
    layer: ByModality[str | None] = None,
    use_raw: ByModality[bool] = False,
    mask_var: ByModality[str | ArrayLike | Default | None] = AUTO,
    modality_key: str | None = None,
    modality_weights: Mapping[str, float] | None = None,
    n_top_genes: int | None = None,
    n_factors: int | None = None,
    size_factors: ByModality[str | bool | Default | None] = AUTO,
    batch_key: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    labels_key: str | Sequence[str] | None = None,
    smooth_over: str | Sequence[str] | None = None,
    smooth_within: str | Sequence[str] | None = None,
    smooth_width: float | None = None,
    check_values: bool = True,
    random_state: Seed = SEED_0,
    rng: Rng | Default = AUTO,
    n_jobs: int | None = None,
    progress: bool = True,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | MuData | None:
    """Build the neighbour graph of raw counts, by the Poisson divergence between fitted rates.

    It stands in for normalising, PCA and ``scanpy.pp.neighbors``: Leiden, PAGA, UMAP and diffusion
    maps run on it. This function and :func:`psne_sc.tl.psne` share one fit while the counts and
    the rate options are the same.

    ``scanpy.tl.ingest`` cannot bring new cells into this fit, and stops with
    ``KeyError: 'metric'``. Use :func:`psne_sc.tl.ingest`.

    Parameters
    ----------
    adata
        Cells x genes, or a MuData.
    n_neighbors
        The size of a neighbourhood. As in scanpy, it counts the cell itself. Default: 15.
    key_added
        Store the graph in ``uns[key_added]``, ``obsp[key_added + "_distances"]`` and
        ``obsp[key_added + "_connectivities"]``.

    Returns
    -------
    None, or the copy. These are set:

    ``obsp["distances"]``
        The root of the divergence from each cell to its neighbours. Those of a shallow or smoothed
        cell are chosen over the rates that its counts leave open, so not all are its nearest.
    ``obsp["connectivities"]``
        UMAP's symmetric weights for those distances.
    ``uns["neighbors"]``, ``obsm["neighbors_factors"]``
        The parameters, the rate model, and each cell's factors.
    """
    asked = dict(locals())
    writing.require_writable(adata, copy)
    key = "neighbors" if key_added is None else arguments.new_key(key_added)
    writing.require_free(adata, key, "graph")
    prefix = "" if key_added is None else f"{key}_"
    selection = select(read(adata, modality_key), asked)
    size = 15 if n_neighbors is None else arguments.integer("n_neighbors", n_neighbors, 2)
    if n_neighbors is not None and size > adata.n_obs:
        warn(f"`n_neighbors={size}` is more than the {adata.n_obs} cells; using all of them.")
    size = min(size, adata.n_obs)
    refuse_many_edges("n_neighbors", size, adata.n_obs)
    resolved = resolve(asked)
    seed = resolved.rates.random_state

    with running("Poisson neighbours", n_jobs, progress) as workers:
        fit = analysed(adata, selection, resolved, workers)
        assert fit.rates is not None
        found = rate_neighbors(fit.counts, fit.rates, size - 1, seed, workers)
        indices, distances = _by_distance(found, fit.rates.divergence(workers), workers)
        connectivities = fuzzy_connectivities(indices, distances, workers)

    # With `use_rep`, scanpy's tools make no PCA of the counts. There is no `metric`, which only
    # `sc.tl.ingest` insists on: it would compare these factors with another fit's, or with counts.
    params = {"n_neighbors": size, "method": "umap"}
    fields, changes = fit.stored(adata, key)
    params["use_rep"] = next(name for _, name in changes)
    params |= fit.params
    changes["obsp", f"{prefix}distances"] = as_graph(indices, distances)
    changes["obsp", f"{prefix}connectivities"] = connectivities
    fields |= {f"{kind}_key": prefix + kind for kind in ("distances", "connectivities")}
    return writing.store(adata, key, "graph", params, fields, changes, copy)


def _by_distance(
    indices: Array, divergence: RateDivergence, workers: Workers
) -> tuple[Array, Array]:
    """Return each row's neighbours and their distances, nearest first.

    The search's own divergences will not do: they are between draws around the rates.
    """
    ordered, distances = np.empty_like(indices), np.empty(indices.shape, np.float32)

    def fill(rows: slice) -> None:
        # Never zero: scanpy drops stored zeros, which would cut equal cells apart.
        found = np.sqrt(np.maximum(divergence.pairs(rows, indices[rows]), 1e-12))
        order = np.argsort(found, axis=1, kind="stable")
        ordered[rows] = np.take_along_axis(indices[rows], order, axis=1)
        distances[rows] = np.take_along_axis(found, order, axis=1)

    workers.over_blocks(fill, len(indices), _EDGES_AT_ONCE // indices.shape[1] + 1)
    return ordered, distances
