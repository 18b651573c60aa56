"""The compiler settings that every kernel shares.

The fast-math flags leave out ``nnan`` and ``ninf``: a NaN or an overflow must
reach the acceptance test, where it means rejection.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Stream = NDArray[np.uint64]

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a loop, cached on disk, whose sums may be reordered into vector lanes."""
    flags = {"contract", "reassoc", "arcp", "nsz"}
    return cast(Function, numba.njit(cache=True, fastmath=flags, error_model="numpy")(function))


def ordered_kernel(function: Function) -> Function:
    """Compile a recurrence whose operations must stay in the order written."""
    compiler = numba.njit(cache=True, fastmath={"contract"}, error_model="numpy")
    return cast(Function, compiler(function))


def inlined(function: Function) -> Function:
    """Compile a scalar function that is copied into its callers' loops, order intact."""
    compiler = numba.njit(cache=True, fastmath={"contract"}, error_model="numpy", forceinline=True)
    return cast(Function, compiler(function))
