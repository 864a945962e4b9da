"""Checks of single arguments. Each error says what would be right."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from enum import Enum
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from .host import default_threads, usable_cores

Seed = int | np.random.Generator | np.random.RandomState | None
Rng = np.random.Generator | np.random.BitGenerator | np.random.SeedSequence | Sequence[int] | Seed


Value = TypeVar("Value")
ByModality: TypeAlias = Value | Mapping[str, Value]


class Default(Enum):
    """Marks an argument that was left out, where None has a meaning of its own."""

    AUTO = "auto"

    def __repr__(self) -> str:
        return "<auto>"


AUTO = Default.AUTO


class DefaultSeed(int):
    """Tells a `random_state` that was left out from the same number typed beside `rng`."""


SEED_0, SEED_42 = DefaultSeed(0), DefaultSeed(42)


def integer(name: str, value: Any, low: int, high: int = 10**9) -> int:
    """Return `value` if it is a whole number in the range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise ValueError(f"`{name}` must be an integer from {low} to {high:,}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, low: float, high: float = np.inf, ends: str = "[)") -> float:
    """Return `value` if it is in the range. `ends` says which bounds belong to it."""
    if isinstance(value, Real) and not isinstance(value, bool):
        value = float(value)
        at_closed_end = (value == low and ends[0] == "[") or (value == high and ends[1] == "]")
        if low < value < high or at_closed_end:
            return value
    bounds = f"{'at least' if ends[0] == '[' else 'greater than'} {low:g}"
    if high < np.inf:
        bounds += f" and {'at most' if ends[1] == ']' else 'less than'} {high:g}"
    raise ValueError(f"`{name}` must be a finite number, {bounds}, not {value!r}.")


def pair_of_shares(name: str, value: Any) -> tuple[float, float]:
    """Return one number or two, from 0 to below 1, as a pair."""
    is_pair = isinstance(value, tuple | list | np.ndarray) and np.shape(value) == (2,)
    first, second = value if is_pair else (value, value)
    return number(name, first, 0, 1), number(name, second, 0, 1)


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


class MissingKeyError(KeyError, ValueError):
    """A name that is not among the choices. Scanpy raises either of these errors for that."""

    def __str__(self) -> str:
        return str(self.args[0])


def key(name: str, value: Any, choices: Iterable[Any], where: str) -> str:
    """Return `value` if it is one of the choices."""
    names = [choice for choice in choices if isinstance(choice, str)]
    if not isinstance(value, str) or value not in names:
        listed = ", ".join(map(repr, names[:40])) + ", ..." * (len(names) > 40)
        raise MissingKeyError(
            f"`{name}={value!r}` is not in {where}. "
            + (f"The choices are {listed}." if names else "There is nothing to choose from.")
        )
    return value


def new_key(value: Any) -> str:
    """Return `value` if results can be saved under it."""
    if not isinstance(value, str) or "/" in value or not value.strip(".") or value[:2] == "__":
        raise ValueError(f"`key_added` must be a plain name without '/', not {value!r}.")
    return value


def thread_count(n_jobs: Any) -> int:
    """Resolve `n_jobs`: -1 is every core that the process may use, -2 all but one."""
    if n_jobs is None:
        return default_threads()
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"`n_jobs` must be at least 1, or -1 for all cores, not {n_jobs!r}.")
    return min(int(n_jobs), 1024) if int(n_jobs) > 0 else max(usable_cores() + 1 + int(n_jobs), 1)


def seed(random_state: Any, rng: Any = AUTO) -> int:
    """Reduce any way to give a seed to an integer that can be saved, and that repeats the run."""
    if rng is not AUTO:
        if not isinstance(random_state, DefaultSeed):
            raise TypeError("Give either `rng` or `random_state`, not both.")
        with suppress(TypeError, ValueError):
            is_plain = isinstance(rng, int | np.integer | np.random.RandomState)
            return seed(rng if is_plain else np.random.default_rng(rng))
        raise ValueError(
            "`rng` must be an integer of at least 0, a NumPy Generator or SeedSequence, or None, "
            f"not {rng!r}."
        )
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(8), "little") >> 1
    if random_state is not None:
        if not isinstance(random_state, int | np.integer) or int(random_state) < 0:
            raise ValueError(
                "`random_state` must be an integer of at least 0, a NumPy Generator or "
                f"RandomState, or None, not {random_state!r}."
            )
        if int(random_state) < 2**63:
            return int(random_state)
        random_state = int(random_state)
    return seed(np.random.default_rng(random_state))


def column_names(name: str, value: Any) -> list[Any]:
    """Return the distinct names in an argument that takes one column, several or none."""
    if not isinstance(value, list | tuple | np.ndarray | pd.Index):
        return [] if value is None else [value]
    if np.ndim(value) != 1 or not all(isinstance(item, str) for item in value):
        raise ValueError(
            f"`{name}` must be the name of a column of `obs`, or a list of names. Put your own "
            "values in a column, and pass its name."
        )
    return list(dict.fromkeys(map(str, value)))
