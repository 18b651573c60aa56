"""Fused multiply-adds and vector sums whose order of rounding is written down, not optimised."""

from pymc_sv.kernels.jit import Floats, inner, kernel
from pymc_sv.kernels.simd.elementary import log
from pymc_sv.kernels.simd.tracing import (
    Cell,
    Real,
    Rows,
    count,
    intrinsic,
    tiles,
    traced,
    when,
    where,
)


@traced
def fma(a: Real, b: Real, c: Real) -> Real:
    """Return a b + c, in one instruction where the processor has it."""
    return intrinsic("fmuladd", a, b, c)


def larger(x: Real, y: Real) -> Real:
    """Return the larger of two traced values; NaN if one is."""
    return where((x > y) | (x != x), x, y)


class LogSum:
    """A traced sum of the logs of values between 1e-200 and 1e200, through a running product."""

    def __init__(self) -> None:
        self._logs, self._product = Cell(0.0), Cell(1.0)

    def add(self, x: Real) -> None:
        """Take in a tile."""
        self._product.value = product = self._product.value * x
        with when(((product < 1e-100) | (product > 1e100)).any()):
            self._logs.value += log(product)
            self._product.value = 1.0

    def by_element(self) -> Real:
        """Return each element's sum."""
        return self._logs.value + log(self._product.value)

    def total(self) -> Real:
        """Return the sum."""
        return self.by_element().reduce()


@traced
def _sum_of_products(factors: list[Rows]) -> Real:
    total = Cell(0.0)
    for at in tiles(factors[0].size):
        total.value += factors[0][at] * factors[1][at] if factors[1:] else factors[0][at]
    return total.value.reduce()


@traced
def _sum_of_logs(x: Rows) -> Real:
    logs = LogSum()
    for at in tiles(x.size):
        logs.add(at.inside(x[at], 1.0))
    return logs.total()


@traced
def _largest_difference(a: Rows, b: Rows) -> Real:
    largest = Cell(0.0)
    for at in tiles(a.size):
        largest.value = larger(intrinsic("fabs", a[at] - b[at]), largest.value)
    return largest.value.reduce(larger)


@inner
def largest_difference(a: Floats, b: Floats) -> float:
    """Return the largest absolute difference; NaN if there is one."""
    return _largest_difference(a, b)


@traced
def copy_into(target: Rows, source: Rows) -> None:
    """Copy a vector of reals, without the slow checks of slice assignment."""
    for t in count(target.size):
        target[t] = source[t]


@kernel
def sum_of(x: Floats) -> float:
    """Add up a vector."""
    return _sum_of_products((x,))


@kernel
def dot(a: Floats, b: Floats) -> float:
    """Return the inner product of two vectors of one length."""
    return _sum_of_products((a, b))


@kernel
def sum_of_logs(x: Floats) -> float:
    """Add up the logs of values between 1e-200 and 1e200."""
    return _sum_of_logs(x)
