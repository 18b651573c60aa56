"""Heston's variance v, as a path x with v = x |x|, in which its shocks are nearly of one size.

    v[0] ~ N(START, START_SCALE^2),    v[t+1] = INTERCEPT + SLOPE v[t] + SCALE sqrt(v[t]) eta[t].

Those numbers follow the scalars in theta, and then a rough mean and sd of x[0].
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_sv.kernels.jit import Matrix, Vector
from pymc_sv.kernels.records import compiled
from pymc_sv.kernels.simd.arithmetic import sum_of
from pymc_sv.kernels.simd.elementary import log, sqrt
from pymc_sv.kernels.simd.tracing import Real, Rows, Tile, intrinsic, tiles, traced
from pymc_sv.kernels.targets import transitions
from pymc_sv.kernels.targets.layout import EXTRAS, GRADIENT, RHO, TERMS, WITH_GRADIENT, WORK_ROWS
from pymc_sv.kernels.targets.profiles import Profile
from pymc_sv.kernels.targets.recursion import Coefficients, Linearised, VaryingFirstOrder
from pymc_sv.kernels.targets.target import Returns
from pymc_sv.kernels.targets.transitions import Dynamics, Expansion, Transition

INTERCEPT, SLOPE, SCALE, START, START_SCALE, ROOT_START, ROOT_START_SD = range(EXTRAS, EXTRAS + 7)


def root_law(location: Any, sd: Any, root_of: Callable[[Any], Any]) -> tuple[Any, Any, Any]:
    """Return roughly the mean and sd of a normal's root, and that mean's slope in the location."""
    square = location * location + 0.25 * sd * sd
    root = root_of(root_of(square))
    gain = 0.5 / root
    return root * (1.0 - 0.1875 * sd * sd / square), sd * gain, gain


@traced
def _linearise(x: Rows, theta: Rows, drift: Rows, sd: Rows, slopes: Rows) -> None:
    for at in tiles(x.size):
        size = intrinsic("fabs", x[at])
        location = theta[INTERCEPT] + theta[SLOPE] * x[at] * size
        mean, spread, gain = root_law(location, theta[SCALE] * size, sqrt)
        slope = 2.0 * theta[SLOPE] * size * gain
        drift[at], sd[at], slopes[at] = mean - slope * x[at], spread, slope


class _RootTable(Coefficients):
    """The law of x, linearised."""

    @compiled
    def update(self, h: Vector, z: Vector, theta: Vector) -> None:
        """Linearise at h."""
        _linearise(h[:-1], theta, self.drift[0, 1:], self.sd[0, 1:], self.slopes[0, 0, 1:])
        self.drift[0, 0], self.sd[0, 0] = theta[ROOT_START], theta[ROOT_START_SD]
        self.rho[0] = theta[RHO]


def _dynamics(theta: Rows) -> Dynamics:
    def transition(at: Tile, v: Real) -> Transition:
        v = (at + 1).inside(v, 1.0)
        location, sd = theta[INTERCEPT] + theta[SLOPE] * v, theta[SCALE] * sqrt(v)
        return Transition(location, theta[SLOPE], sd, log(intrinsic("fabs", sd)), 0.5 / v)

    return Dynamics(theta[START], theta[START_SCALE], theta[RHO], transition)


@traced
def _in_variance(paths: Rows, data: Rows, theta: Rows, depth: Real, works: Rows) -> None:
    """Fill the second work array in v, from the returns' expansion in x in the first."""
    (x, v), (in_root, work) = paths, works

    def returns(at: Tile) -> Expansion:
        own, size = Expansion.load(at, in_root), intrinsic("fabs", x[at])
        term, gain = own.term + log(size), 0.5 / size
        return Expansion(term, own.shock, own.shock_slope * gain, (own.score + 1.0 / x[at]) * gain)

    transitions.log_density(returns, _dynamics(theta), v, data, depth, work)


@traced
def _innovations(v: Rows, theta: Rows, eta: Rows) -> None:
    transitions.fill_innovations(_dynamics(theta), v, eta)


class SquareRoot(Linearised):
    """The law of x."""

    variance: Vector  # (n,)
    in_variance: Matrix  # (WORK_ROWS, n)

    def __init__(self) -> None:
        super().__init__(VaryingFirstOrder(_RootTable(1), has_knots=False))

    def resize(self, n: int) -> None:
        """Make the workspace."""
        super().resize(n)
        self.variance, self.in_variance = np.zeros(n), np.zeros((WORK_ROWS, n))

    @compiled
    def square(self, h: Vector) -> None:
        """Make the variance that of a path."""
        variance = self.variance
        for t in range(h.size):
            variance[t] = h[t] * abs(h[t])

    @compiled
    def innovations(self, h: Vector, z: Vector, theta: Vector, eta: Vector, rho: Vector) -> None:
        """Write those of the variance."""
        self.square(h)
        _innovations(self.variance, theta, eta)
        rho[0] = theta[RHO]

    @compiled
    def log_density(
        self, h: Vector, z: Vector, theta: Vector, returns: Returns, depth: int, work: Matrix
    ) -> float:
        """Return the log density, with the Jacobian."""
        self.square(h)
        returns.law.fill(h, returns.data, theta, depth, work)
        _in_variance((h, self.variance), returns.data, theta, depth, (work, self.in_variance))
        terms, own_terms = work[TERMS], self.in_variance[TERMS]
        gradient, own_gradient = work[GRADIENT], self.in_variance[GRADIENT]
        for t in range(h.size):
            terms[t] = own_terms[t]
        for t in range(h.size if depth >= WITH_GRADIENT else 0):
            gradient[t] = 2.0 * abs(h[t]) * own_gradient[t]
        return sum_of(terms)


class LogVariance(Profile):
    """The returns' log variance: log v, plus any ``rest`` that is free of the path."""

    has_path = True
    rest: Profile | None

    @compiled
    def fill(self, z: Vector, h: Vector, values: Vector, slope: Vector) -> None:
        """Write it."""
        values[:] = 0.0
        if self.rest:
            self.rest.fill(z, h, values, slope)
        for t in range(h.size):
            values[t] += 2.0 * log(h[t])
            slope[t] = 2.0 / h[t]
