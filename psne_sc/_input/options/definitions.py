"""Every shared option, once: what it means, how it is checked, and its default in each flavor.

A new option needs an entry here and a place in the public signatures. A stage receives it by
having a field of that name in `_core.options`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from . import arguments
from .arguments import AUTO, flag, integer, number

FLAVORS = ("fitted", "counts", "paper")


@dataclass(frozen=True)
class Option:
    """An option of the public calls."""

    doc: str
    # None: it is checked where it is looked up, as are those that point into the data.
    check: Callable[[str, Any], Any] | None = None
    # What None stands for, in each flavor that the option applies to. None: it applies to all.
    defaults: Mapping[str, Any] | None = None
    shapes_result: bool = True  # If so, it is recorded in `params`.


def _fitted(default: Any = None) -> dict[str, Any]:
    return {"fitted": default}


def _fast(default: Any) -> dict[str, Any]:
    return {"fitted": default, "counts": default}


def _each(fast: Any, paper: Any) -> dict[str, Any]:
    return _fast(fast) | {"paper": paper}


def _columns(name: str, value: Any) -> Any:
    names = arguments.column_names(name, value)
    return tuple(names) if len(names) > 1 else next(iter(names), None)


_positive = partial(number, low=0, ends="()")

OPTIONS = {
    "layer": Option(
        """The layer that holds raw counts. By default they are read from ``adata.X``. This,
        `use_raw`, `mask_var` and `size_factors` may each be a dictionary by modality."""
    ),
    "use_raw": Option(
        "Read the counts from ``adata.raw``.",
        lambda name, value: value if isinstance(value, Mapping) else flag(name, value or False),
    ),
    "mask_var": Option(
        """The genes to use: the name of a boolean column of ``var``, a boolean array, a Series by
        gene name, or None for all. Left out, it is ``var["highly_variable"]`` if that exists, with
        a warning."""
    ),
    "modality_key": Option(
        """The column of ``var`` that tells each feature's modality, such as ``"feature_types"``.
        Each then has its own depth, features and noise, as those of a MuData have.""",
        defaults=_fitted(),
    ),
    "modality_weights": Option(
        """A dictionary of the modalities' shares in the result. If all are named, only their ratios
        matter; 0 leaves one out. Those not named share the rest by their ratios of signal to
        noise, as held-out counts tell them, and hashtags and guides get none.""",
        defaults=_fitted(),
    ),
    "flavor": Option(
        """What is compared, and how. ``"fitted"``: rates from a low-rank Poisson model.
        ``"counts"``: the counts themselves. ``"paper"``: the counts, with the paper's dense
        affinities and optimiser. Options that are None take the flavor's default, and one
        that does not apply to the flavor is an error."""
    ),
    "n_components": Option("The map's dimensions.", partial(integer, low=1, high=1000)),
    "perplexity": Option(
        "The effective number of neighbours. Default: 30, or a fifteenth of few samples.",
        partial(number, low=1),
        _each(30.0, None),
    ),
    "sharpness": Option(
        """The paper's w, for ``"paper"`` only and instead of `perplexity`. Default: 1.""",
        _positive,
        {"paper": 1.0},
    ),
    "tightness": Option(
        """From 0.25 to 4: above 1, clusters are tighter and their gaps wider; below, looser.
        Not for ``"paper"``. Default: 1.""",
        partial(number, low=0.25, high=4, ends="[]"),
        _fast(1.0),
    ),
    "epsilon": Option(
        """Added to counts inside the logarithm, for ``"counts"`` and ``"paper"``.
        Default: 0.01.""",
        partial(number, low=1e-30),
        {"counts": 0.01, "paper": 0.01},
    ),
    "group_lasso": Option(
        "The paper's gamma: a penalty on each dimension's length, which switches dimensions off.",
        partial(number, low=0),
    ),
    "learning_rate": Option(
        """Default: the number of samples, or 100 for ``"paper"``.""", _positive, _each(None, 100.0)
    ),
    "momentum": Option(
        """One value or a pair, by default (0.5, 0.8). The second holds while clusters separate,
        and their mean after that. For ``"paper"``, the second holds from iteration 250 on.""",
        arguments.pair_of_shares,
        _each((0.5, 0.8), (0.5, 0.8)),
    ),
    "early_exaggeration": Option(
        """Scales attraction in the first fifteenth of the iterations (default: 12), or in the
        first 100 for ``"paper"`` (default: 1, since the published step has no effect).""",
        partial(number, low=1),
        _each(12.0, 1.0),
    ),
    "max_iter": Option(
        """Default: 120, twice that with `group_lasso`, or 500 for ``"paper"``.""",
        partial(integer, low=1),
        _each(None, 500),
    ),
    "tol": Option(
        """Stop once the cost changes by less than this in an iteration; 0 never stops early.
        Default: 1e-6, or 1e-8 for ``"paper"``.""",
        partial(number, low=0),
        _each(1e-6, 1e-8),
    ),
    "init_pos": Option(
        """The start: ``"pca"`` (the default: principal coordinates, refined by metric MDS),
        ``"random"`` (the default for ``"paper"``), a key of ``obsm``, an array, or a DataFrame by
        sample name. Only ``"paper"`` keeps its scale.""",
        defaults=_each("pca", "random"),
    ),
    "n_top_genes": Option(
        """How many genes the rate model takes, by Poisson deviance. Default: 2,000, or up to 8,000
        where those leave a sample few counts.""",
        partial(integer, low=1),
        _fitted(),
    ),
    "n_factors": Option(
        """The rank of the rate model. By default it is chosen from the data, up to 50, and rare
        types get axes of their own.""",
        partial(integer, low=1, high=200),
        _fitted(),
    ),
    "size_factors": Option(
        """Each sample's depth in the rate model: ``"totals"`` (the default), the name of a column
        of ``obs``, or False for none. Turn it off where the total is signal, as it can be for
        spikes. Left out while smoothing over time, it is off if the totals change smoothly.""",
        defaults=_fitted(AUTO),
    ),
    "batch_key": Option(
        """A column of ``obs``, or a list of them such as donor and chemistry, whose effects are
        taken out of the fitted rates.""",
        _columns,
        _fitted(),
    ),
    "covariates": Option(
        """A numeric column of ``obs``, or a list of them, such as cell-cycle scores, the
        mitochondrial share or running speed. Their effects are left out, with a slope for each
        cell type. For categories, use `batch_key`.""",
        _columns,
        _fitted(),
    ),
    "labels_key": Option(
        """A column of ``obs`` with labels for some or all samples, or a list of them whose
        combinations are the labels. NaN, "Unknown" and the like mean none. The differences that
        part those labels then weigh more, for every sample alike.""",
        _columns,
        _fitted(),
    ),
    "smooth_over": Option(
        """A numeric column of ``obs`` (time), a list of up to three such as ``["x", "y"]``, or a
        key of ``obsm`` (coordinates). Each sample's rates then draw on its neighbours there. If
        those predict nothing of it, the counts are left as they are, with a warning.""",
        _columns,
        _fitted(),
    ),
    "smooth_within": Option(
        """A column of ``obs``, or a list of them such as session and trial, whose groups are never
        pooled. Nor are batches. Name whatever has its own origin or clock: sections, fields of
        view, trials.""",
        _columns,
        _fitted(),
    ),
    "smooth_width": Option(
        """How far to pool, in the unit of `smooth_over`: about the standard deviation of the
        window, which ends at three widths. By default it is chosen by held-out likelihood.""",
        partial(number, low=0),
        _fitted(),
    ),
    "check_values": Option(
        """Guess from fractional values whether they were log-transformed or normalised, and
        refuse those. Negative, NaN and infinite values are always refused.""",
        flag,
    ),
    "random_state": Option("The seed. The same seed gives the same bytes, for any `n_jobs`."),
    "rng": Option(
        """Instead of `random_state`: a NumPy ``Generator`` or ``SeedSequence``, an integer, or None
        for a new seed. The integer that repeats the run is recorded as ``random_state``.""",
        shapes_result=False,
    ),
    "n_jobs": Option(
        """The number of threads, or -1 for all cores that the process or its job may use. That is
        the default too, unless ``OMP_NUM_THREADS`` or ``NUMBA_NUM_THREADS`` asks for fewer.""",
        shapes_result=False,
    ),
    "progress": Option(
        "Show a progress bar once a run has taken two seconds.", shapes_result=False
    ),
    "copy": Option("Return a changed copy, and leave `adata` as it is.", shapes_result=False),
}
