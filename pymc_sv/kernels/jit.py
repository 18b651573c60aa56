"""The compiler settings that every kernel shares.

There is no fast-math. It would let the optimiser round a freshly compiled kernel
differently from a cached one, so that one seed gave two sets of draws; and a NaN
or an overflow must reach the acceptance test, where it means rejection.
:mod:`pymc_sv.kernels.arithmetic` recovers the speed in a fixed order.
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
    """Compile a function, cached on disk."""
    return cast(Function, numba.njit(cache=True, error_model="numpy")(function))


def inlined(function: Function) -> Function:
    """Compile a scalar function that is copied into its callers' loops."""
    return cast(Function, numba.njit(cache=True, error_model="numpy", forceinline=True)(function))
