from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from .._analysis import origin
from .._analysis.fit import analysed
from .._core.fitted import FittedRates
from .._core.graph.agreement import agreement
from .._core.joint.geometry import Joint
from .._docs import shared_parameters
from .._input.checks.counts import require_samples
from .._input.options import arguments
from .._input.options.arguments import AUTO, SEED_0, ByModality, Default, Rng, Seed
from .._input.options.resolved import resolve
from .._input.read.containers import MuData
from .._input.read.dataset import read
from .._input.read.samples import SampleTable
from .._input.read.select import select
from .._results import contents, entries, writing
from .._results.entries import DEFAULT_BASIS
from .._running import running

_OF_COUNTS = {"layer", "use_raw", "mask_var", "modality_key", "modality_weights"}
_OF_FIT = {*_OF_COUNTS, "size_factors", *origin.OF_SAMPLES, *origin.OF_MODEL}


@shared_parameters
def score(
    adata: AnnData | MuData,
    *,
    basis: str = "psne",
    n_neighbors: int = 15,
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
    copy: bool = False,
) -> AnnData | MuData | None:
    """Score how far each cell's neighbours on a map are its neighbours in Poisson divergence.

    The score is the share of a cell's map neighbours that are among its nearest 2% of the cells
    (at least four times `n_neighbors`) by the divergence between fitted rates. It works for any
    embedding. It takes p-SNE's own geometry as the truth, so it favours p-SNE's maps: use it to
    find the doubtful parts of one map, not to rank methods. It is no measure of confidence. To
    rank maps, use :func:`psne_sc.tl.compare`; to judge clusters, :func:`psne_sc.tl.check_clusters`.

    With none of the options from `layer` to `smooth_width`, the rates are those stored with this
    map, or else with the default p-SNE map or Poisson graph. Failing that, or if they are not those
    of these cells, as after joining objects, they are fitted with the map's options. A fit reads
    the map's layer and genes, unless you name others.

    Parameters
    ----------
    adata
        Cells x genes, or a MuData, with an embedding.
    basis
        The embedding: a key of ``obsm``, with or without ``X_``.
    n_neighbors
        How many map neighbours are looked at.

    Returns
    -------
    None, or the copy. For ``basis="psne"``, these are set:

    ``obs["psne_score"]``
        From 0 (misplaced) to 1.
    ``uns["psne_score"]``
        The parameters.
    """
    asked = dict(locals())
    writing.require_writable(adata, copy)
    if isinstance(basis, str) and basis not in adata.obsm and f"X_{basis}" in adata.obsm:
        basis = f"X_{basis}"
    points = SampleTable(adata).coordinates(
        arguments.key("basis", basis, adata.obsm, "`adata.obsm`")
    )
    require_samples(*points.shape)
    key = entries.score_key(basis)
    writing.require_free(adata, key, "scores")
    k = min(arguments.integer("n_neighbors", n_neighbors, 1, 1000), adata.n_obs - 1)
    seed = resolve(asked).rates.random_state
    params: dict[str, Any] = {"basis": basis, "n_neighbors": k, "random_state": seed}

    with running("scores", n_jobs, progress) as workers:
        sources, given = _sources(adata, basis), origin.given_options(score, asked)
        stored = None if given & _OF_FIT else _stored_rates(adata, basis, sources)
        if stored:
            params["rates_from"], rates = stored
        else:
            if sources:
                # A fit that was asked for takes only the map's counts and genes, not its columns.
                given |= _OF_FIT - _OF_COUNTS if given & _OF_FIT else set()
                data, asked = origin.following(adata, sources[0], asked, given)
            else:
                data = read(adata, modality_key)
            resolved = resolve(asked | {"random_state": seed, "rng": AUTO})
            fit = analysed(adata, select(data, asked), resolved, workers)
            assert fit.rates is not None
            params, rates = params | fit.params, fit.rates
        divergence = rates.divergence(workers)
        scores = agreement(divergence, points, k, np.random.default_rng(seed), workers)

    return writing.store(adata, key, "scores", params, {}, {("obs", key): scores}, copy)


def _sources(adata: AnnData, basis: str) -> list[str]:
    """The entries that may tell the geometry: this map's own, then the default map and graph."""
    maps = entries.maps_in(adata)
    own, default = ([key for key in maps if maps[key] == at] for at in (basis, DEFAULT_BASIS))
    for key in own:
        entries.require_readable(adata.uns[key], key)
    others = (basis.removeprefix("X_"), *default, entries.DEFAULT_KEY, "neighbors")
    stored = {key: adata.uns.get(key) for key in (*own, *others)}
    fits = [key for key, entry in stored.items() if entries.kind_of(entry) in ("map", "graph")]
    return [key for key in fits if entries.is_readable(stored[key])]


def _stored_rates(
    adata: AnnData, basis: str, sources: list[str]
) -> tuple[str, Joint[FittedRates]] | None:
    """The geometry of an earlier run, which outlives a later normalisation of the counts."""
    if sources and adata.uns[sources[0]].get("basis") == basis:
        own, *others = sources
        sources = [own, *(key for key in others if _same_counts(adata, own, key))]
    for key in sources:
        if rates := contents.unpack_rates(adata, key):
            return key, rates
    return None


def _same_counts(adata: AnnData, key: str, other: str) -> bool:
    """Whether the entry under `other` read the counts as the map under `key` did."""
    params, others = adata.uns[key]["params"], adata.uns[other]["params"]
    is_fitted = params.get("flavor") == "fitted"
    names = _OF_FIT - {"n_top_genes", "n_factors"} if is_fitted else _OF_COUNTS
    # Two masks that were arrays may differ.
    are_equal = all(origin.listed(params.get(n)) == origin.listed(others.get(n)) for n in names)
    return are_equal and params.get("mask_var") != "array"
