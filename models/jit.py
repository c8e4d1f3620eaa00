"""Typed access to numba, and the array types that kernels share."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use and cache on disk.

    The cache is keyed by the defining file alone: after editing a kernel that another file calls,
    delete `__pycache__`.
    """
    return cast(_Function, numba.njit(cache=True, nogil=True)(function))
