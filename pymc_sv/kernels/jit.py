"""The compiler settings that every kernel shares, and the kinds of array that kernels take.

There is no fast-math. It would let the optimiser round a freshly compiled kernel
differently from a cached one, so that one seed gave two sets of draws; and a NaN
or an overflow must reach the acceptance test, where it means rejection.
:mod:`pymc_sv.kernels.simd.arithmetic` recovers the speed in a fixed order.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast

import numpy as np
from numba import types
from numpy.typing import NDArray

from pymc_sv._internals import numba as compiler

Floats = NDArray[np.float64]
# Dense arrays of one, two and three axes, as records and their operations declare them.
Vector = Annotated[Floats, types.float64[::1]]
Matrix = Annotated[Floats, types.float64[:, ::1]]
Stack = Annotated[Floats, types.float64[:, :, ::1]]
Integers = Annotated[NDArray[np.int64], types.int64[::1]]
IntegerMatrix = Annotated[NDArray[np.int64], types.int64[:, ::1]]
Stream = Annotated[NDArray[np.uint64], types.uint64[::1]]

# Makes a constant an ordinary integer. Each literal would compile its callee once more.
at_run_time: Any = np.int64

Function = TypeVar("Function", bound=Callable[..., Any])


def _digest() -> str:
    files = [*sorted(Path(__file__).parent.rglob("*.py")), Path(compiler.__file__)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


_SOURCE_DIGEST = _digest()


def _compile(function: Function, **options: Any) -> Function:
    # Numba checks a cached kernel against its own file only, though it holds the code of all
    # that it calls. The cache's files take their names from this, so any change renames them.
    function.__qualname__ = f"{function.__name__}_{_SOURCE_DIGEST}"
    return cast(Function, compiler.jit(function, **options))


def kernel(function: Function) -> Function:
    """Compile a function, cached on disk. It makes no arrays, so it counts no references."""
    return _compile(function, allocates=False)


def allocating(function: Function) -> Function:
    """Compile a function that makes or returns arrays."""
    return _compile(function, allocates=True)


def inner(function: Function) -> Function:
    """Compile a kernel that only kernels call, and so needs no entry from Python."""
    return _compile(function, allocates=False, has_entry=False)


def inlined(function: Function) -> Function:
    """Compile a scalar function that is copied into its callers' loops."""
    return _compile(function, allocates=False, forceinline=True)
