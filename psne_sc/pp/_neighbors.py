from collections.abc import Mapping, Sequence

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from .._analysis import origin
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
from .._results import entries, writing
from .._running import running
from ._corrections import warn_if_left_out

_EDGES_AT_ONCE = 16_384


@shared_parameters
def neighbors(
    adata: AnnData | MuData,
    *,
    like: str | bool | None = None,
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
    the rate options are the same. After a map, pass ``like="psne"``: else the graph lacks the map's
    `layer`, `batch_key` and other options.

    ``scanpy.tl.ingest`` cannot bring new cells into this fit, and stops with
    ``KeyError: 'metric'``. Use :func:`psne_sc.tl.ingest`.

    ``scanpy.tl.dpt`` all but ignores eigenvalues of 0.9994 or more, which a long trajectory can
    have on this graph. If so, run ``adata.uns["diffmap_evals"] **= 10`` after ``tl.diffmap``.

    On a MuData, call ``scanpy.tl.umap(mdata)`` and ``scanpy.tl.leiden(mdata)``. Muon's functions of
    those names want a graph for each modality, and fail on a joint one.

    Parameters
    ----------
    adata
        Cells x genes, or a MuData.
    like
        The key of a stored map, such as ``"psne"``, or True for the default or only one. The graph
        takes all of that map's options for the counts and their fit, and its seed. Options that you
        give beside it hold, and an empty list turns one off, as in ``batch_key=[]``. Without it, a
        warning tells if the graph leaves out a map's batches, covariates or smoothing; False says
        that this is meant.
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
    ``obsm["neighbors_points"]``
        Coordinates whose Euclidean distances are close to the graph's. They stand in for a PCA,
        and are the ``use_rep`` that scanpy, scVelo, Milo and muon find in the parameters.

    Examples
    --------
    >>> psne_sc.tl.psne(adata, layer="counts", batch_key="donor")
    >>> psne_sc.pp.neighbors(adata, like="psne")
    >>> sc.tl.leiden(adata, flavor="igraph")
    """
    asked = dict(locals())
    writing.require_writable(adata, copy)
    key = "neighbors" if key_added is None else arguments.new_key(key_added)
    writing.require_free(adata, key, "graph")
    if (points_key := f"{key}_points") in entries.maps_in(adata).values():
        raise ValueError(f"`obsm[{points_key!r}]` holds a map. Choose a different `key_added`.")
    prefix = "" if key_added is None else f"{key}_"
    if like is None or like is False:
        data = read(adata, modality_key)
    else:
        given = origin.given_options(neighbors, asked)
        data, asked = origin.following(adata, _map_to_follow(adata, like), asked, given)
    selection = select(data, asked)
    size = 15 if n_neighbors is None else arguments.integer("n_neighbors", n_neighbors, 2)
    if n_neighbors is not None and size > adata.n_obs:
        warn(f"`n_neighbors={size}` is more than the {adata.n_obs} cells; using all of them.")
    size = min(size, adata.n_obs)
    refuse_many_edges("n_neighbors", size, adata.n_obs)
    resolved = resolve(asked)
    seed = resolved.rates.random_state
    if like is None:
        warn_if_left_out(adata, data.samples, asked)

    with running("Poisson neighbours", n_jobs, progress) as workers:
        fit = analysed(adata, selection, resolved, workers)
        assert fit.rates is not None
        found = rate_neighbors(fit.counts, fit.rates, size - 1, seed, workers)
        indices, distances = _by_distance(found, fit.rates.divergence(workers), workers)
        connectivities = fuzzy_connectivities(indices, distances, workers)

    # With `use_rep`, scanpy's tools make no PCA of the counts. There is no `metric`, which only
    # `sc.tl.ingest` insists on: it would compare these points with another fit's, or with counts.
    params = {"n_neighbors": size, "method": "umap", "use_rep": points_key}
    fields, changes = fit.stored(adata, key)
    params |= fit.params
    if "layer" in params:  # Under that name, scanpy 1.13 would read it in place of `use_rep`.
        params[entries.GRAPH_LAYER] = params.pop("layer")
    changes["obsm", points_key] = fit.rates.points().astype(np.float32, copy=False)
    changes["obsp", f"{prefix}distances"] = as_graph(indices, distances)
    changes["obsp", f"{prefix}connectivities"] = connectivities
    fields |= {f"{kind}_key": prefix + kind for kind in ("distances", "connectivities")}
    return writing.store(adata, key, "graph", params, fields, changes, copy)


def _map_to_follow(adata: AnnData | MuData, like: str | bool) -> str:
    if not isinstance(like, str | bool):
        raise ValueError(f"`like` must be the key of a map, such as 'psne', not {like!r}.")
    maps = entries.maps_in(adata)
    if isinstance(like, str) and maps and not {like, f"X_{like}"} & {*maps, *maps.values()}:
        raise arguments.MissingKeyError(f"`like={like!r}` is none of the p-SNE maps, {list(maps)}.")
    key = entries.find_map(adata, None if like is True else like)
    if entries.is_placed(entries.read_entry(adata, key)):
        raise ValueError(
            f"The cells were placed on the map {key!r} by `tl.ingest`, so it has no options to "
            "take. Leave `like` out, and name the options."
        )
    return key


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
