"""How numba compiles our kernels, so that the first call after an install is short.

Most of the time goes on code that numba adds. So a kernel allocates nothing: its caller passes in
NumPy's arrays, and no reference counts are compiled. It is written in plain loops, since one array
expression, reduction or copy of a slice can take longer than all the rest. A helper is optimized
again within each function above it, so calls should nest little.

numba's cache sees a change only in a kernel's own file. So kernels that call each other share a
file, and after a change to the options here the cached `*.nbi` files must be deleted.
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba import njit
from numba.extending import register_jitable
from numpy.typing import NDArray

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_CACHE_LINE = 64


def kernel(*fastmath: str) -> Callable[[_Function], _Function]:
    """Compile a function that Python calls, with these of LLVM's fast-math flags."""
    return njit(nogil=True, cache=True, fastmath=set(fastmath), **_OPTIONS)


def helper(*fastmath: str) -> Callable[[_Function], _Function]:
    """Compile a function only for the kernels that call it. From Python it stays as it is."""
    return register_jitable(fastmath=set(fastmath), **_OPTIONS)


def aligned(*shape: int, dtype: type[np.generic] = np.float64) -> NDArray[Any]:
    """Return an empty array that starts on a cache line, where vector loops run fastest."""
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory.data))  # `memory.ctypes` is slower
    return np.ndarray(shape, dtype, memory, -address % _CACHE_LINE)
