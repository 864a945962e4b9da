"""A flavor's defaults, the user's overrides, and the limits on size."""

from dataclasses import asdict
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.options import LayoutOptions, RateOptions
from .._core.pipeline import NEIGHBORS_PER_PERPLEXITY
from .._report import warn
from . import arguments
from .arguments import AUTO, integer, number

MOST_PAPER_SAMPLES = 10_000
MOST_COUNTS_SAMPLES = 200_000
MOST_EXACT_WORK = 5e9  # Samples^2 x dimensions, beyond three dimensions.
MOST_EDGES = 500_000_000

_FAST = {
    "perplexity": 30.0,
    "tightness": 1.0,
    "learning_rate": None,  # The number of samples.
    "momentum": (0.5, 0.8),
    "early_exaggeration": 12.0,
    "max_iter": 300,
    "tol": 1e-6,
    "init_pos": "pca",
}
_RATE_MODEL = {"n_top_genes": 2000, "n_factors": None, "size_factors": AUTO, "batch_key": None}
# An option applies to a flavor if it has a default here.
DEFAULTS: dict[str, dict[str, Any]] = {
    "fitted": _FAST | _RATE_MODEL,
    "counts": _FAST | {"epsilon": 0.01},
    "paper": {
        "sharpness": 1.0,
        "perplexity": None,
        "epsilon": 0.01,
        "learning_rate": 100.0,
        "momentum": (0.5, 0.8),
        "early_exaggeration": 1.0,
        "max_iter": 500,
        "tol": 1e-8,
        "init_pos": "random",
    },
}
STARTS = ("pca", "random")


def rate_options(n_top_genes: Any, n_factors: Any, seed: int) -> RateOptions:
    """Check the rate model's options."""
    if n_top_genes is None:
        n_top_genes = _RATE_MODEL["n_top_genes"]
    if n_factors is not None:
        n_factors = integer("n_factors", n_factors, 1, 200)
    return RateOptions(integer("n_top_genes", n_top_genes, 1), n_factors, seed)


def resolve(
    n_samples: int,
    *,
    flavor: Any,
    n_components: Any,
    group_lasso: Any,
    random_state: Any,
    **options: Any,
) -> tuple[LayoutOptions, RateOptions | None]:
    """Check every option of a map. Those that are None take the flavor's default."""
    flavor = arguments.key("flavor", flavor, DEFAULTS, "the flavors")
    size_factors = options.pop("size_factors")
    given = {name: value for name, value in options.items() if value is not None}
    if not any(size_factors is same_as_no_model for same_as_no_model in (AUTO, None, False)):
        given["size_factors"] = size_factors
    _refuse_misplaced(flavor, given)
    values = DEFAULTS[flavor] | given
    n_components = integer("n_components", n_components, 1, 1000)
    seed = arguments.seed(random_state)

    perplexity = sharpness = None
    if values["perplexity"] is None:
        sharpness = number("sharpness", values["sharpness"], 0, ends="()")
    else:
        perplexity = _perplexity(values["perplexity"], n_samples, "perplexity" in given)
    rate = n_samples if values["learning_rate"] is None else values["learning_rate"]
    layout = LayoutOptions(
        flavor=flavor,
        n_components=n_components,
        perplexity=perplexity,
        sharpness=sharpness,
        epsilon=number("epsilon", values.get("epsilon", 1), 1e-30),
        tightness=number("tightness", values.get("tightness", 1), 0.25, 4, "[]"),
        group_lasso=number("group_lasso", group_lasso, 0),
        learning_rate=number("learning_rate", rate, 0, ends="()"),
        momentum=_momentum(values["momentum"]),
        early_exaggeration=number("early_exaggeration", values["early_exaggeration"], 1),
        max_iter=integer("max_iter", values["max_iter"], 1),
        tol=number("tol", values["tol"], 0),
        start=_start(values["init_pos"], (n_samples, n_components)),
        seed=seed,
    )
    _refuse_unreasonable(n_samples, layout)
    if flavor != "fitted":
        return layout, None
    return layout, rate_options(values["n_top_genes"], values["n_factors"], seed)


def as_params(options: LayoutOptions) -> dict[str, Any]:
    """Return the options that applied, by their public names, in types that can be saved."""
    params = asdict(options)
    start = params.pop("start")
    params["init_pos"] = start if isinstance(start, str) else "array"
    params["random_state"] = params.pop("seed")
    params["momentum"] = list(options.momentum)
    elsewhere = {"epsilon", "tightness"} - DEFAULTS[options.flavor].keys()
    return {k: v for k, v in params.items() if v is not None and k not in elsewhere}


def _refuse_misplaced(flavor: str, given: dict[str, Any]) -> None:
    for name in given:
        if name not in DEFAULTS[flavor]:
            homes = " or ".join(f"flavor={f!r}" for f in DEFAULTS if name in DEFAULTS[f])
            raise ValueError(
                f"`{name}` does not apply to flavor={flavor!r}. Leave it out, or use {homes}."
            )
    if "sharpness" in given and "perplexity" in given:
        raise ValueError("Give either `sharpness` or `perplexity`: each sets the other.")


def _perplexity(value: Any, n_samples: int, is_given: bool) -> float:
    perplexity = number("perplexity", value, 1)
    fitting = max((n_samples - 1) / 3, 1.0)
    if not is_given:
        return min(perplexity, fitting)
    if perplexity >= n_samples - 1 and perplexity > fitting:
        warn(f"`perplexity={value}` is too large for {n_samples} samples; using {fitting:.3g}.")
        return fitting
    return perplexity


def _momentum(value: Any) -> tuple[float, float]:
    is_pair = isinstance(value, tuple | list | np.ndarray) and np.shape(value) == (2,)
    first, second = value if is_pair else (value, value)
    return number("momentum", first, 0, 1), number("momentum", second, 0, 1)


def _start(value: Any, shape: tuple[int, int]) -> str | Array:
    if isinstance(value, str):
        return arguments.key("init_pos", value, STARTS, "the named starts")
    start = np.asarray(value)
    if start.shape != shape or start.dtype.kind not in "iuf":
        raise ValueError(
            f"`init_pos` must be numbers of shape {shape} (samples x n_components), "
            f"not {start.dtype} of shape {start.shape}."
        )
    if not np.isfinite(start).all():
        raise ValueError("`init_pos` must be finite, but it holds NaN or infinite values.")
    return np.array(start, np.float64, order="C")


def _refuse_unreasonable(n_samples: int, options: LayoutOptions) -> None:
    way_out = f"there are {n_samples:,}. Use flavor='fitted', or a subsample."
    if options.flavor == "paper" and n_samples > MOST_PAPER_SAMPLES:
        raise ValueError(
            f"flavor='paper' holds an n x n matrix, and takes at most {MOST_PAPER_SAMPLES:,} "
            f"samples; {way_out}"
        )
    if options.flavor == "counts" and n_samples > MOST_COUNTS_SAMPLES:
        raise ValueError(
            f"flavor='counts' compares all pairs, and takes at most {MOST_COUNTS_SAMPLES:,} "
            f"samples; {way_out}"
        )
    most = int(np.sqrt(MOST_EXACT_WORK / options.n_components))
    if options.n_components > 3 and n_samples > most:
        raise ValueError(
            f"A layout in {options.n_components} dimensions sums over all pairs, and takes at most "
            f"{most:,} samples; there are {n_samples:,}. Use `n_components` of 2 or 3, or a "
            "subsample."
        )
    if options.perplexity is not None:
        refuse_many_edges("perplexity", options.perplexity, NEIGHBORS_PER_PERPLEXITY * n_samples)


def refuse_many_edges(name: str, value: float, edges_per_unit: int) -> None:
    """Refuse a neighbour graph that would not fit in memory."""
    if value * edges_per_unit > MOST_EDGES:
        raise ValueError(
            f"`{name}={value:g}` would need more than {MOST_EDGES:,} edges. "
            f"For this many samples it can be at most {MOST_EDGES // edges_per_unit}."
        )
