from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from numpy.typing import ArrayLike

from .._analysis.fit import analysed
from .._core.arrays import Array
from .._core.evidence.clusters import check
from .._core.evidence.verdicts import VERDICTS
from .._docs import shared_parameters
from .._input.checks.sharing import require_own_counts
from .._input.options import arguments
from .._input.options.arguments import AUTO, SEED_0, ByModality, Default, Rng, Seed
from .._input.options.resolved import resolve
from .._input.read.containers import MuData
from .._input.read.grouping import REST, grouping
from .._input.read.select import select
from .._report import HINT, say, warn
from .._results import entries, writing
from .._running import running
from ._following import with_stored_options

_MOST_CLUSTERS = 1000  # Time grows with the square of their number.
_MOST_NAMED = 4  # Of the clusters in a merged group.


@shared_parameters
def check_clusters(
    adata: AnnData | MuData,
    groupby: str | Sequence[str],
    *,
    like: str | bool | Default | None = AUTO,
    layer: ByModality[str | Default | None] = AUTO,
    use_raw: ByModality[bool] = False,
    mask_var: ByModality[str | ArrayLike | Default | None] = AUTO,
    modality_key: str | None = None,
    modality_weights: Mapping[str, float] | None = None,
    size_factors: ByModality[str | bool | Default | None] = AUTO,
    batch_key: str | Sequence[str] | Default | None = AUTO,
    covariates: str | Sequence[str] | Default | None = AUTO,
    check_values: bool = True,
    random_state: Seed = SEED_0,
    rng: Rng | Default = AUTO,
    n_jobs: int | None = None,
    progress: bool = True,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | MuData | None:
    """Tell whether adjacent clusters are parted by a gap, cut a gradient, or split noise.

    Half of the features sort the cells into the clusters again, and the other half must confirm
    the difference. It judges any clustering, reads raw counts, and needs no map. It takes at least
    20 features, and 10 cells in a cluster; copies of a cell count once.

    Parameters
    ----------
    adata
        Cells x genes, or a MuData.
    groupby
        The column of ``obs`` that holds the clusters, or a list of columns for their combinations.
        Cells without a cluster are left out.
    like
        The key of the map or graph whose options stand in for those left out, or None for none.
        Default: the stored map, or else the stored graph, if there is one.
    key_added
        What the keys of the result begin with. Default: `groupby`.

    Returns
    -------
    None, or the copy. For ``groupby="leiden"``, these are set:

    ``obs["leiden_supported"]``
        The clusters, with the noise splits merged. It is missing for those too small to judge.
    ``obs["leiden_distinct"]``
        The same, with the gradients merged too.
    ``uns["leiden_check"]["borders"]``
        A row for each pair of adjacent clusters, ``first`` and ``second``. The ``verdict`` is
        ``"gap"``, ``"gradient"``, ``"noise"`` or ``"cannot tell"``. ``separation`` is the size of
        the difference in held-out features, in standard deviations, and ``z`` its strength as
        evidence. ``valley`` runs from 0, where no cells lie between the two, to 1. ``confounder``
        is ``"depth"``, ``"batch"`` or ``"covariate"`` where that parts them better than their
        counts do, and else empty.

    Examples
    --------
    >>> psne_sc.tl.check_clusters(adata, "leiden")
    >>> adata.uns["leiden_check"]["borders"]
    >>> psne_sc.pl.check_clusters(adata, "leiden")
    """
    asked = dict(locals())
    writing.require_writable(adata, copy)
    data, asked = with_stored_options(adata, check_clusters, asked)
    clusters = grouping(data.samples, groupby, None, REST)
    names, codes = np.array(clusters.names, object), clusters.labels.codes.astype(np.int64)
    if not 2 <= len(names) <= _MOST_CLUSTERS:
        raise ValueError(
            f"`groupby` must hold from 2 to {_MOST_CLUSTERS:,} clusters, not {len(names):,}."
        )
    prefix = (
        clusters.column.replace("/", "_") if key_added is None else arguments.new_key(key_added)
    )
    key = entries.check_key(prefix)
    writing.require_free(adata, key, "clusters")
    selection, resolved = select(data, asked), resolve(asked)

    with running("verdicts on clusters", n_jobs, progress) as workers:
        fit = analysed(adata, selection, resolved, workers)
        assert fit.rates is not None
        if resolved.values["check_values"]:
            require_own_counts(fit.counts, workers)
        found = check(fit.counts, fit.rates, fit.weights, resolved.rates, codes, workers)

    if len(small := names[found.supported < 0]):
        warn(
            f"The clusters {small[:10].tolist()}{' and more' * (len(small) > 10)} have too few "
            f"distinct cells to judge. They have no value in `obs['{prefix}_supported']`."
        )
    order = np.lexsort(found.pairs.T[::-1])
    borders = pd.DataFrame(
        {"first": names[found.pairs[order, 0]], "second": names[found.pairs[order, 1]]}
        | {name: values[order] for name, values in found.columns.items()}
    ).astype({"verdict": pd.CategoricalDtype(VERDICTS), "confounder": "category"})
    merged = {
        "supported": _merged(names, found.supported),
        "distinct": _merged(names, found.distinct),
    }
    columns: writing.Changes = {
        ("obs", f"{prefix}_{kind}"): groups.take(codes, allow_fill=True)
        for kind, groups in merged.items()
    }
    say(
        f"    of {len(names)} clusters, "
        + " and ".join(f"{len(groups.categories)} are {kind}" for kind, groups in merged.items())
    )
    say(f"    added obs['{prefix}_supported'], obs['{prefix}_distinct'] and uns[{key!r}]", HINT)
    keys = arguments.column_names("groupby", groupby)
    params = fit.params | {"groupby": keys if len(keys) > 1 else keys[0], "like": asked["like"]}
    fields = {"borders": borders, "clusters": pd.DataFrame({"name": names} | merged)}
    return writing.store(adata, key, "clusters", params, fields, columns, copy)


def _merged(names: Array, groups: Array) -> pd.Categorical:
    """Return each cluster's group, which is named after its members, as in "0+3"."""
    labels = []
    for group in range(groups.max() + 1):
        members = names[groups == group]
        is_short = len(members) <= _MOST_NAMED
        labels.append("+".join(members) if is_short else f"{members[0]}+{len(members) - 1} more")
    return pd.Categorical.from_codes(groups, make_index_unique(pd.Index(labels, dtype=object)))
