"""A function from z to a vector, which the kernels can call.

A call through Python takes microseconds, and a sweep may make dozens. So where Numba has compiled
the function, as under PyMC 6, the kernels call that code themselves.
"""

from collections.abc import Callable

import numpy as np

from pymc_sv._internals.numba import call_native
from pymc_sv.kernels.jit import Floats, Integers, Vector
from pymc_sv.kernels.records import Record, allocating_operation, virtual
from pymc_sv.kernels.simd.arithmetic import copy_into

NOT_NATIVE = np.empty(0, np.int64)


class Function(Record):
    """Python calls it, and kernels call :meth:`fill`."""

    native: Integers = NOT_NATIVE  # the code's address, and its arguments after z

    def __call__(self, *arguments: Floats) -> Floats:
        """Evaluate it."""
        raise NotImplementedError

    @allocating_operation
    def fill(self, z: Vector, out: Vector) -> None:
        """Write its value at z."""
        if self.native.size:
            (found,) = call_native(self.native, z)
            if found.size == out.size:
                copy_into(out, found)
                return
        self.fill_in_python(z, out)

    @virtual
    def fill_in_python(self, z: Vector, out: Vector) -> None:
        """Write it by way of Python."""
        out[...] = self(z)


class InPython(Function):
    """Any Python function."""

    def __init__(self, function: Callable[[Floats], Floats]) -> None:
        self._function = function

    def __call__(self, *arguments: Floats) -> Floats:
        """Evaluate it."""
        return self._function(*arguments)
