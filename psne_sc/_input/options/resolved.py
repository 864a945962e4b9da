"""Check a call's options against their definitions, and fill in the flavor's defaults."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np

from ..._core.arrays import Array
from ..._core.layout.descent import ITERATIONS
from ..._core.options import LayoutOptions, RateOptions
from ..._report import warn
from ..checks.limits import refuse_unreasonable
from . import arguments
from .arguments import AUTO
from .definitions import FLAVORS, OPTIONS

STARTS = ("pca", "random")
Stage = TypeVar("Stage", LayoutOptions, RateOptions)


@dataclass(frozen=True)
class Resolved:
    """The options that apply to a call and shape its result, by their public names."""

    values: dict[str, Any]

    @property
    def has_model(self) -> bool:
        return self.values.get("flavor", "fitted") == "fitted"

    @property
    def rates(self) -> RateOptions:
        return self._for(RateOptions)

    @property
    def layout(self) -> LayoutOptions:
        return self._for(LayoutOptions)

    @property
    def params(self) -> dict[str, Any]:
        """The values in types that can be saved."""
        return {name: _storable(value) for name, value in self.values.items() if value is not None}

    def _for(self, stage: type[Stage]) -> Stage:
        names = {field.name for field in fields(stage)}
        return stage(**{name: value for name, value in self.values.items() if name in names})


def resolve(asked: Mapping[str, Any]) -> Resolved:
    """Check the options among a call's arguments. Those that are None take their default."""
    flavor = arguments.key("flavor", asked.get("flavor", "fitted"), FLAVORS, "the flavors")
    values = {}
    for name, option in OPTIONS.items():
        if name not in asked or not option.shapes_result:
            continue
        value = asked[name]
        if option.defaults is not None:
            if flavor not in option.defaults:
                _refuse_misplaced(name, value, flavor, option.defaults)
                continue
            # For size factors, None is False.
            if value is None:
                value = False if name == "size_factors" else option.defaults[flavor]
        is_unset = value is None and option.defaults is not None
        values[name] = value if is_unset or option.check is None else option.check(name, value)
    if "random_state" in values:
        values["random_state"] = arguments.seed(values["random_state"], asked.get("rng", AUTO))
    return Resolved(values)


def resolve_map(asked: Mapping[str, Any], n_samples: int) -> Resolved:
    """As `resolve`, with the layout's options fitted to each other and to the data's size."""
    values = resolve(asked).values
    if values["perplexity"] is not None:
        if asked["sharpness"] is not None:
            raise ValueError("Give either `sharpness` or `perplexity`: each sets the other.")
        values.pop("sharpness", None)
        is_given = asked["perplexity"] is not None
        values["perplexity"] = _perplexity(values["perplexity"], n_samples, is_given)
    values["learning_rate"] = values["learning_rate"] or float(n_samples)
    values["max_iter"] = values["max_iter"] or ITERATIONS * (2 if values["group_lasso"] else 1)
    values["init_pos"] = _start(values["init_pos"], (n_samples, values["n_components"]))
    resolved = Resolved(values)
    refuse_unreasonable(n_samples, resolved.layout)
    return resolved


def _refuse_misplaced(name: str, value: Any, flavor: str, homes: Mapping[str, Any]) -> None:
    # A flavor without a model has no size factors, so turning them off is no mistake.
    if value is None or value is AUTO or (name == "size_factors" and value is False):
        return
    elsewhere = " or ".join(f"flavor={home!r}" for home in homes)
    raise ValueError(
        f"`{name}` does not apply to flavor={flavor!r}. Leave it out, or use {elsewhere}."
    )


def _storable(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(value)
    return "array" if np.ndim(value) else value


def _perplexity(perplexity: float, n_samples: int, is_given: bool) -> float:
    fitting = max((n_samples - 1) / 3, 1.0)
    if not is_given:
        # Fewer, or the neighbourhoods of a small map would each span several types.
        return min(perplexity, fitting, max(n_samples / 15, 10.0))
    if perplexity >= n_samples - 1 and perplexity > fitting:
        warn(
            f"`perplexity={perplexity:g}` is too large for {n_samples} samples; "
            f"using {fitting:.3g}."
        )
        return fitting
    return perplexity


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
