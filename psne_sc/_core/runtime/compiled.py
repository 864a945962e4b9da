"""How kernels are compiled: on first use, serial, without the GIL, cached on disk.

The kernels of the default map take their scratch arrays as arguments, which compiles faster.
"""

from collections.abc import Callable
from typing import Any

import numba

from .kernel_cache import cache_for

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "afn", "nsz"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that may meet NaN or infinity."""
    return _compile(function, _FAST_MATH)


def finite_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of finite numbers, which may use the fast reciprocal square root."""
    return _compile(function, True)


def _compile(function: Callable[..., Any], fast_math: set[str] | bool) -> Callable[..., Any]:
    options: dict[str, Any] = {"nogil": True, "fastmath": fast_math, "error_model": "numpy"}
    options["no_cfunc_wrapper"] = True  # No kernel is passed as a value, and it saves compiling.
    compiled = numba.njit(**options)(function)
    compiled._cache = cache_for(function, options)  # Where `cache=True` would put numba's own.
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a helper of kernels.

    A helper that was called instead could round differently with a cold and a warm cache.
    """
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, fastmath=_FAST_MATH, error_model="numpy", **wrappers)(
        function
    )
