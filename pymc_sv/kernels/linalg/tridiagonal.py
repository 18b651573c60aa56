"""Gaussian Markov paths: factor once, then draw, whiten and differentiate in O(n).

This is forward filtering and backward sampling in information form. With p[t]
the predicted precision, w[t] an observation's, a[t] the slope and v[t] the variance,

    f[t] = p[t] + w[t],    p[t+1] = 1 / (a[t]^2 / f[t] + v[t]),    D[t] = f[t] + a[t]^2 / v[t].

The recursion for p is carried as a ratio of two positive sums, so that nothing
cancels, and :mod:`pymc_sv.kernels.simd.scans` can run it a tile at a time.

Knots are sorted time points held at their present values. Given them the
stretches in between are independent, and one pass serves them all.
"""

from collections.abc import Callable
from typing import NamedTuple

from pymc_sv.kernels.jit import Matrix, Vector
from pymc_sv.kernels.linalg.solver import LOW, ROOT, SHIFT, Solver
from pymc_sv.kernels.records import compiled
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


class System(NamedTuple):
    """A tile of sum(linear h - precision h^2 / 2 - (h[t+1] - slope h)^2 / (2 variance)).

    ``pull`` is the slope over the variance. Nothing follows the last point: its slope is 0.
    """

    linear: Real
    precision: Real
    slope: Real
    variance: Real
    pull: Real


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
    system: Callable[[Tile], System], knots: Rows, h: Rows, factor: Rows, start: Real = 0.0
) -> Real:
    """Trace the factorisation, given ``h`` at the knots and a further precision at time 0.

    Returns the log Jacobian of colouring, over the points that are not knots.
    """
    n, finder, logs = factor.shape[1], _Knots(knots, factor.shape[1]), LogSum()
    predicted, carried = Cell(start), Cell(0.0)
    for at in tiles(n):
        b, w, a, v, pull = system(at)
        is_knot, v = finder.within(at), at.inside(v, 1.0)
        # Whatever came before a knot, the precision after it is 1 / v.
        _, denominator = scans.ratios(
            scans.precision_map(where(is_knot, 1.0, w), where(is_knot, 0.0, a), v), predicted
        )
        factor[ROOT, at] = where(is_knot, 0.0, v * denominator.delayed(1, 1.0) / denominator)
        factor[LOW, at], factor[SHIFT, at] = pull, b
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


@traced
def _pull_back(factor: Rows, gradient: Rows, out: Rows) -> None:
    passed = Cell(0.0)
    for at in tiles(gradient.size):
        low, own, before = factor[LOW, at], gradient[at], passed.value
        out[at] = factor[ROOT, at] * (own + scans.linear(low, low * own, passed).delayed(1, before))


class Tridiagonal(Solver):
    """A first-order path's solver. Whitening gives zero at the knots."""

    rows = LOW + 1

    @compiled
    def colour(self, factor: Matrix, u: Vector, x: Vector) -> None:
        """Sample backwards."""
        _colour(factor, u, x)

    @compiled
    def whiten(self, factor: Matrix, x: Vector, u: Vector) -> None:
        """Standardise each point given the next."""
        _whiten(factor, x, u)

    @compiled
    def pull_back(self, factor: Matrix, gradient: Vector, out: Vector) -> None:
        """Pass the gradient forwards."""
        _pull_back(factor, gradient, out)
