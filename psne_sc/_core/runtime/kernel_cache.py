"""Numba's cache on disk, made safe against upgrades and against a disk that fails.

Numba watches only a kernel's own file, yet compiles in the constants and helpers of other files.
"""

import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from hashlib import sha256
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

_CHECKSUM_BYTES = sha256().digest_size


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
        name, stamp = self._impl.filename_base, self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, name, stamp)

    @cached_property
    def _fingerprint(self) -> str:
        # At the first call: on import, the names further down the file do not exist yet.
        return fingerprint(self._compiled_from, self._compiled_from[0].__module__.split(".")[0])

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        compilers = numba.__version__, llvmlite.__version__
        return *super()._index_key(signature, codegen), self._fingerprint, compilers

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _CheckedFiles(IndexDataCacheFile):
    """Keeps a checksum in each file, and each kernel's key beside its code.

    Machine code with a block of zeros in it would load, and then crash. And numba writes its index
    first: if the disk is then full, or two jobs save at once, it points to a file of other code.
    """

    def save(self, key: Any, code: Any) -> None:
        super().save(key, (key, code))

    def load(self, key: Any) -> Any:
        saved = super().load(key)
        return saved[1] if saved is not None and saved[0] == key else None

    def _load_index(self) -> dict[Any, str]:
        stamp, names = self._load_data(self._index_name) or (None, {})
        return names if stamp == self._source_stamp else {}

    def _save_index(self, names: dict[Any, str]) -> None:
        self._save_data(self._index_name, (self._source_stamp, names))

    def _load_data(self, name: str) -> Any:
        with suppress(Exception):  # A sound file may still name a class that has since gone.
            content = Path(self._data_path(name)).read_bytes()
            if content[:_CHECKSUM_BYTES] == _checksum(content[_CHECKSUM_BYTES:]):
                return pickle.loads(content[_CHECKSUM_BYTES:])
        return None

    def _save_data(self, name: str, value: Any) -> None:
        content = self._dump(value)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(_checksum(content) + content)


def _checksum(content: bytes) -> bytes:
    """With numba's version, so that another version's objects are not even unpickled."""
    return sha256(numba.__version__.encode() + content).digest()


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
