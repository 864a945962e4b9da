from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from anndata import AnnData
from numpy.typing import ArrayLike

from .._analysis.fit import analysed
from .._docs import shared_parameters
from .._input.options import arguments
from .._input.options.arguments import AUTO, SEED_0, ByModality, Default, Rng, Seed
from .._input.options.resolved import STARTS, resolve_map
from .._input.read.containers import MuData
from .._input.read.dataset import read
from .._input.read.names import in_order
from .._input.read.samples import SampleTable
from .._input.read.select import select
from .._report import HINT, say
from .._results import entries, writing
from .._results.entries import rare_type_key
from .._running import running


@shared_parameters
def psne(
    adata: AnnData | MuData,
    *,
    layer: ByModality[str | None] = None,
    mask_var: ByModality[str | ArrayLike | Default | None] = AUTO,
    batch_key: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    tightness: float | None = None,
    key_added: str | None = None,
    use_raw: ByModality[bool] = False,
    modality_key: str | None = None,
    modality_weights: Mapping[str, float] | None = None,
    check_values: bool = True,
    smooth_over: str | Sequence[str] | None = None,
    smooth_within: str | Sequence[str] | None = None,
    smooth_width: float | None = None,
    size_factors: ByModality[str | bool | Default | None] = AUTO,
    n_top_genes: int | None = None,
    n_factors: int | None = None,
    labels_key: str | Sequence[str] | None = None,
    n_components: int = 2,
    perplexity: float | None = None,
    init_pos: str | ArrayLike | None = None,
    max_iter: int | None = None,
    random_state: Seed = SEED_0,
    rng: Rng | Default = AUTO,
    n_jobs: int | None = None,
    progress: bool = True,
    copy: bool = False,
    flavor: Literal["fitted", "counts", "paper"] = "fitted",
    sharpness: float | None = None,
    epsilon: float | None = None,
    group_lasso: float = 0.0,
    learning_rate: float | None = None,
    momentum: float | tuple[float, float] | None = None,
    early_exaggeration: float | None = None,
    tol: float | None = None,
) -> AnnData | MuData | None:
    """Embed raw counts with p-SNE (Mudrik and Charles, 2026).

    Do not normalise or log-transform the counts first. They may be dense or sparse, in memory, in
    a backed file or in a Dask array, and they are never changed. Most data need no option, or
    one of the first few.

    Parameters
    ----------
    adata
        Cells (or trials, spots, documents) x genes (or units, words). Of a MuData, all modalities
        make one map, and a cell that lacks one is placed by those it has.
    key_added
        Store the map in ``obsm[key_added]`` and the rest in ``uns[key_added]``.

    Counts and Modalities
    ---------------------
    use_raw
    modality_key
    modality_weights
    check_values

    Time and Space
    --------------
    smooth_over
    smooth_within
    smooth_width

    The Rate Model
    --------------
    size_factors
    n_top_genes
    n_factors
    labels_key

    The Layout
    ----------
    n_components
    perplexity
    init_pos
    max_iter

    Running
    -------
    random_state
    rng
    n_jobs
    progress
    copy

    From the Paper
    --------------
    flavor
    sharpness
    epsilon
    group_lasso
    learning_rate
    momentum
    early_exaggeration
    tol

    Returns
    -------
    None, or the copy. These are set:

    ``obsm["X_psne"]``
        The map.
    ``uns["psne"]``
        ``params`` as resolved, the Hellinger ``cost`` at each of ``n_iter`` iterations, the
        ``active_dimensions``, the rate model and a ``format_version``.
    ``obsm["psne_factors"]``
        Each cell's factors in the rate model, for ``flavor="fitted"``. Several modalities have
        one array each, such as ``obsm["psne_rna_factors"]``.
    ``obs["psne_rare_type"]``, ``obsm["psne_rare_types"]``
        Only if types too rare for the factors were found: each cell's type, named by its first
        markers and missing for all other cells, and its place on those types' axes. The markers
        tell whether it is a cell type, or a state such as cycling or stress.
    ``obs["psne_empty"]``
        True for the cells without counts, if there are any. Unless they are smoothed, their
        places mean nothing.

    Examples
    --------
    >>> adata = psne_sc.datasets.pbmc()
    >>> psne_sc.tl.psne(adata)
    >>> psne_sc.pl.psne(adata, color="label")
    """
    asked = dict(locals())
    writing.require_writable(adata, copy)
    key, basis = entries.map_keys(key_added)
    writing.require_free(adata, key, "map")
    data = read(adata, modality_key)
    selection = replace(select(data, asked), empty_key=entries.empty_key(key))
    start = _start(data.samples, init_pos, n_components)
    resolved = resolve_map(asked | {"init_pos": start}, adata.n_obs)

    with running("p-SNE", n_jobs, progress) as workers:
        found = analysed(adata, selection, resolved, workers)
        layout, _ = found.laid_out(resolved, workers)

    params = found.params | ({"init_pos": init_pos} if isinstance(init_pos, str) else {})
    fields, changes = found.stored(adata, key, layout.coordinates)
    changes["obsm", basis] = layout.coordinates
    fields |= {"basis": basis, "cost": layout.costs, "n_iter": len(layout.costs)}
    fields["final_phase_start"] = layout.final_phase_start
    fields["active_dimensions"] = layout.active_dimensions
    changes |= writing.marking_empty(key, found.counts.is_empty)
    labels = found.rare_types()
    if labels is not None:
        changes["obs", rare_type_key(key)] = labels
        say(f"    obs[{rare_type_key(key)!r}] names the rare types: {len(labels.categories)} found")
    say(f"    added obsm[{basis!r}] and uns[{key!r}]", HINT)
    return writing.store(adata, key, "map", params, fields, changes, copy)


def _start(samples: SampleTable, init_pos: Any, n_components: Any) -> Any:
    """Look a key of `obsm` up. A wider entry, such as a PCA, gives its first columns."""
    if not isinstance(init_pos, str) or init_pos in STARTS:
        return in_order(init_pos, samples.names, "init_pos")
    choices = [*STARTS, *samples.obsm]
    key = arguments.key("init_pos", init_pos, choices, "the named starts or `adata.obsm`")
    return samples.coordinates(key)[:, : arguments.integer("n_components", n_components, 1)]
