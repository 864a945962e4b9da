"""Numba's cache on disk, made safe against upgrades and against a disk that fails.

Numba watches only a kernel's own file, yet compiles in the constants and helpers of other files.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from hashlib import sha256
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache, NullCache


def cache_for(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return the cache of a kernel that is compiled with these options."""
    try:
        return _KernelCache(function, options)
    except (RuntimeError, OSError):  # No folder can be written to: each process compiles anew.
        return NullCache()


class _KernelCache(FunctionCache):
    """Whatever goes wrong in it costs only the time to compile."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function)
        self._compiled_from = function, options
        self._cache_file = _KeyedFiles(self._cache_file)  # type: ignore[has-type]

    @cached_property
    def _fingerprint(self) -> str:
        # At the first call: on import, the names further down the file do not exist yet.
        return fingerprint(self._compiled_from, self._compiled_from[0].__module__.split(".")[0])

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return *super()._index_key(signature, codegen), self._fingerprint

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _KeyedFiles:
    """Keeps each kernel's key beside its code.

    Numba writes its index first. If the disk is then full, or two jobs save at once, the index
    points to a file that holds other code.
    """

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def save(self, key: Any, code: Any) -> None:
        self._files.save(key, (key, code))

    def load(self, key: Any) -> Any:
        try:
            saved = self._files.load(key)
        except Exception:  # A damaged pickle can raise anything. It would stop saving too.
            with suppress(OSError):
                self.flush()
            return None
        return saved[1] if saved is not None and saved[0] == key else None


def fingerprint(value: Any, package: str) -> str:
    """Hash a function with all that it reads, down through the helpers in its own package."""
    seen: set[FunctionType] = set()

    def parts(value: Any, names: tuple[str, ...] = ()) -> Iterator[Any]:
        if hasattr(value, "py_func"):  # A kernel, or an inlined helper.
            yield from parts((value.py_func, getattr(value, "targetoptions", None)))
        elif isinstance(value, FunctionType) and value.__module__.split(".")[0] == package:
            yield value.__qualname__
            if value not in seen:
                seen.add(value)
                names = _names_in(value.__code__)
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
                read = [value.__globals__[name] for name in names if name in value.__globals__]
                yield from parts((value.__code__, value.__defaults__, cells, read), names)
        elif isinstance(value, ModuleType) and value.__name__.split(".")[0] == package:
            for name in filter(vars(value).__contains__, names):
                yield from parts(vars(value)[name], tuple(n for n in names if n != name))
        elif isinstance(value, CodeType):
            yield from parts((value.co_code, value.co_names, value.co_consts))
        elif isinstance(value, tuple | list | dict):
            yield len(value)
            for item in value.items() if isinstance(value, dict) else value:
                yield from parts(item, names)
        elif isinstance(value, set | frozenset):
            yield sorted(map(repr, value))
        elif isinstance(value, np.ndarray | np.generic):
            yield str(value.dtype), value.shape, value.tobytes()
        elif isinstance(value, int | float | complex | str | bytes | np.dtype | None):
            yield value
        elif hasattr(value, "__wrapped__"):  # An intrinsic.
            yield from parts(value.__wrapped__)
        else:  # Another library's, whose text may hold an address.
            yield getattr(value, "__name__", type(value).__name__)

    return sha256(repr(list(parts(value))).encode()).hexdigest()


def _names_in(code: CodeType) -> tuple[str, ...]:
    inner = (_names_in(const) for const in code.co_consts if isinstance(const, CodeType))
    return sum(inner, code.co_names)
