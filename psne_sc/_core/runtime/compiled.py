"""How kernels are compiled: on first use, serial, without the GIL, cached on disk.

Kernels cannot allocate, and take their scratch arrays as arguments. So numba need not count
references to arrays, which compiles faster and makes slices free.
"""

from collections.abc import Callable
from typing import Any

import numba

from .kernel_cache import cache_for

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "afn", "nsz"}
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,  # No kernel is passed as a value, and it saves compiling.
    "_nrt": False,
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that may meet NaN or infinity."""
    return _compile(function, _FAST_MATH)


def finite_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of finite numbers, which may use the fast reciprocal square root."""
    return _compile(function, True)


def _compile(function: Callable[..., Any], fast_math: set[str] | bool) -> Callable[..., Any]:
    options = _OPTIONS | {"nogil": True, "fastmath": fast_math}
    compiled = numba.njit(**options)(function)
    compiled._cache = cache_for(function, options)  # Where `cache=True` would put numba's own.
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a helper of kernels.

    A helper that was called instead could round differently with a cold and a warm cache.
    """
    options = _OPTIONS | {"forceinline": True, "fastmath": _FAST_MATH, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)
