"""Gaussian Markov paths: factor once, then draw, whiten and differentiate in O(n).

This is forward filtering and backward sampling in information form. With p[t]
the predicted precision, w[t] the site's, a[t] the slope and v[t] the variance,

    f[t] = p[t] + w[t],    p[t+1] = 1 / (a[t]^2 / f[t] + v[t]),    D[t] = f[t] + a[t]^2 / v[t].

The recursion for p is carried as a ratio of two positive sums, so that nothing
cancels, and :mod:`pymc_sv.kernels.simd.scans` can run it a tile at a time.

Knots are sorted time points held at their present values. Given them the
stretches in between are independent, and one pass serves them all.
"""

from collections.abc import Callable

from pymc_sv.kernels.jit import Floats, Integers, kernel
from pymc_sv.kernels.simd import scans
from pymc_sv.kernels.simd.arithmetic import LogSum
from pymc_sv.kernels.simd.elementary import sqrt
from pymc_sv.kernels.simd.tracing import (
    WIDTH,
    Cell,
    Real,
    Rows,
    Tile,
    tiles,
    traced,
    when,
    where,
    while_true,
)
from pymc_sv.kernels.targets.layout import LINEAR, LOW, PRECISION, ROOT, SHIFT, SLOPE, VARIANCE


class _Knots:
    """Finds the knots in each tile in turn."""

    def __init__(self, knots: Rows, n: Real) -> None:
        self._knots, self._n, self._passed = knots, n, Cell(n * 0, is_single=True)
        self._next = Cell(n, is_single=True)
        self._look_ahead()

    def _look_ahead(self) -> None:
        self._next.value = self._n + WIDTH
        with when(self._passed.value < self._knots.size):
            self._next.value = self._knots[self._passed.value]

    def within(self, at: Tile) -> Real:
        found = Cell(at.times < 0)
        for _ in while_true(lambda: self._next.value < at.start + WIDTH):
            found.value |= at.times == self._next.value
            self._passed.value += 1
            self._look_ahead()
        return found.value


def factor_system(
    system: Callable[[Tile], list[Real]], knots: Rows, h: Rows, factor: Rows, start: Real = 0.0
) -> Real:
    """Trace :func:`factorise`, given each tile of the system, and a further precision at time 0."""
    n, finder, logs = factor.shape[1], _Knots(knots, factor.shape[1]), LogSum()
    predicted, carried = Cell(start), Cell(0.0)
    for at in tiles(n):
        b, w, a, v = system(at)
        is_knot, v = finder.within(at), at.inside(v, 1.0)
        # Whatever came before a knot, the precision after it is 1 / v.
        _, denominator = scans.ratios(
            scans.precision_map(where(is_knot, 1.0, w), where(is_knot, 0.0, a), v), predicted
        )
        factor[ROOT, at] = where(is_knot, 0.0, v * denominator.delayed(1, 1.0) / denominator)
        factor[LOW, at], factor[SHIFT, at] = a / v, b
    for at in tiles(n):
        variance, pull, b = factor[ROOT, at], factor[LOW, at], factor[SHIFT, at]
        is_knot, low, before, own = variance == 0.0, pull * variance, carried.value, Cell(0.0)
        with when(knots.size > 0):
            own.value = where(is_knot, h[at], 0.0)
        passed = scans.linear(low, low * b + pull * own.value, carried)
        factor[SHIFT, at] = own.value + (b + passed.delayed(1, before)) * variance
        factor[LOW, at], factor[ROOT, at] = low, sqrt(variance)
        logs.add(where(is_knot, 1.0, variance))
    return 0.5 * logs.total()


@traced
def _factorise(system: Rows, knots: Rows, h: Rows, factor: Rows) -> Real:
    rows = LINEAR, PRECISION, SLOPE, VARIANCE
    return factor_system(lambda at: [system[row, at] for row in rows], knots, h, factor)


@traced
def _colour(factor: Rows, u: Rows, h: Rows) -> None:
    later = Cell(0.0)
    for at in tiles(u.size, backward=True):
        own = factor[SHIFT, at] + factor[ROOT, at] * u[at]
        h[at] = scans.linear(factor[LOW, at], own, later, backward=True)


@traced
def _whiten(factor: Rows, h: Rows, u: Rows) -> None:
    for at in tiles(h.size):
        root, deviation = factor[ROOT, at], h[at] - factor[SHIFT, at] - factor[LOW, at] * h[at + 1]
        u[at] = where(root != 0.0, deviation / root, 0.0)


def pulled_back(low: Real, gradient: Real, passed: Cell) -> Real:
    """Trace a tile of :func:`pull_back`, given what the tiles before it have ``passed`` on."""
    before = passed.value
    return gradient + scans.linear(low, low * gradient, passed).delayed(1, before)


@traced
def _pull_back(factor: Rows, gradient: Rows, out: Rows) -> None:
    passed = Cell(0.0)
    for at in tiles(gradient.size):
        out[at] = pulled_back(factor[LOW, at], gradient[at], passed)


@kernel
def factorise(system: Floats, knots: Integers, h: Floats, factor: Floats) -> float:
    """Factor a Gaussian system given the values of ``h`` at the knots.

    The last slope must be 0 and the last variance 1: nothing follows the last point.

    Returns
    -------
    float
        The log Jacobian of :func:`colour`, over the points that are not knots.
    """
    return _factorise(system, knots, h, factor)


@kernel
def colour(factor: Floats, u: Floats, h: Floats) -> None:
    """Turn standard normals ``u`` into the path ``h``. Zeros give the mean."""
    _colour(factor, u, h)


@kernel
def whiten(factor: Floats, h: Floats, u: Floats) -> None:
    """Invert :func:`colour`. Knots get zero."""
    _whiten(factor, h, u)


@kernel
def pull_back(factor: Floats, gradient: Floats, out: Floats) -> None:
    """Turn a gradient in ``h`` into the gradient in ``u``, short of a factor ROOT."""
    _pull_back(factor, gradient, out)
