"""The density of a first-order path with its returns, and its Gaussian approximation, as traces.

The density is factored forwards in time: term t is log p(y[t] | h[t]) plus
log p(h[t+1] | h[t], y[t]), where, with e[t] the return's shock,

    h[t+1] | h[t], y[t] ~ N(location(h[t]) + sd(h[t]) rho e[t], sd(h[t])^2 (1 - rho^2)).

In a gap the first part is absent and rho counts as zero. Term 0 also holds the density of h[0].
Constants are left out. Parameters outside their range give NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

from pymc_sv.kernels.linalg.tridiagonal import System, factor_system
from pymc_sv.kernels.simd.elementary import log
from pymc_sv.kernels.simd.tracing import Cell, Real, Rows, Tile, tiles, traced, when, where
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    DRIFT,
    GRADIENT,
    OBSERVED,
    PHI,
    POINT,
    RHO,
    SCORE,
    SHOCK,
    SHOCK_SLOPE,
    SIGMA,
    START_MEAN,
    START_SD,
    TERMS,
    WITH_CURVATURE,
    WITH_GRADIENT,
)


class Expansion(NamedTuple):
    """A tile of log p(y[t] | h[t]), and of the pseudo-observations that it gives at h[t]."""

    term: Real
    shock: Real = 0.0
    shock_slope: Real = 0.0
    score: Real = 0.0
    curvature: Real = 0.0

    @classmethod
    def load(cls, at: Tile, work: Rows) -> "Expansion":
        """Read what :meth:`store` wrote."""
        return cls(*(work[row, at] for row in (TERMS, SHOCK, SHOCK_SLOPE, SCORE, CURVATURE)))

    def store(self, at: Tile, h: Rows, depth: Real, work: Rows) -> None:
        """Write the rows that a depth asks for; the terms and the shocks if it is None."""
        work[TERMS, at], work[SHOCK, at] = self.term, self.shock
        if depth is not None:
            with when(depth >= WITH_GRADIENT):
                work[SHOCK_SLOPE, at], work[SCORE, at] = self.shock_slope, self.score
            with when(depth >= WITH_CURVATURE):
                work[POINT, at], work[CURVATURE, at] = h[at], self.curvature


class Transition(NamedTuple):
    """The law of h[t+1] at h[t]: its location and that one's slope, its signed sd and log size.

    ``log_slope`` is the slope of the log sd, if that depends on h[t].
    """

    location: Real
    slope: Real
    sd: Real
    log_sd: Real
    log_slope: Real = None


class Dynamics(NamedTuple):
    """A path's start, its leverage, and its transitions from a tile of values."""

    start_mean: Real
    start_sd: Real
    rho: Real
    transition: Callable[[Tile, Real], Transition]


def constant_dynamics(theta: Rows) -> Dynamics:
    """Return those of a Gaussian AR(1)."""
    drift, phi, sigma, log_sigma = theta[DRIFT], theta[PHI], theta[SIGMA], log(theta[SIGMA])

    def transition(at: Tile, h: Real) -> Transition:
        return Transition(phi * h + drift, phi, sigma, log_sigma)

    return Dynamics(theta[START_MEAN], theta[START_SD], theta[RHO], transition)


@traced
def start_term(first: Real, mean: Real, sd: Real) -> Real:
    """Return the log density of h[0]."""
    distance = (first - mean) / sd
    return -0.5 * distance * distance - log(sd)


def fill_innovations(dynamics: Dynamics, h: Rows, eta: Rows) -> None:
    """Trace the standardised innovation that follows each time but the last."""
    for at in tiles(h.size):
        step = dynamics.transition(at, h[at])
        eta[at] = (at + 1).inside((h[at + 1] - step.location) * (1.0 / step.sd))


def log_density(
    returns: Callable[[Tile], Expansion],
    dynamics: Dynamics,
    h: Rows,
    data: Rows,
    depth: Real,
    work: Rows,
) -> Real:
    """Trace the log density of a path and of any law of its returns, in one pass."""
    mean, start_sd, rho, transition = dynamics
    widening, log_narrowing = 1.0 / (1.0 - rho * rho), 0.5 * log(1.0 - rho * rho)
    total, pulled = Cell(0.0), Cell((h[0] - mean) / (start_sd * start_sd))
    for at in tiles(h.size):
        own, observed, step, later = returns(at), data[OBSERVED, at], transition(at, h[at]), at + 1
        leverage, in_gap = step.sd * rho, 1.0 / (step.sd * step.sd)
        change = h[later] - step.location
        residual = change - leverage * own.shock
        pull = later.inside(residual * where(observed != 0.0, in_gap * widening, in_gap))
        fall = later.inside(step.log_sd + observed * log_narrowing + 0.5 * residual * pull)
        own = own._replace(term=own.term - fall)
        total.value += at.inside(own.term)
        own.store(at, h, depth, work)
        if depth is not None:
            with when(depth >= WITH_GRADIENT):
                gradient = own.score - pull.delayed(1, pulled.value)
                if step.log_slope is not None:
                    gradient += later.inside(step.log_slope * (pull * change - 1.0))
                work[GRADIENT, at] = gradient + pull * (step.slope + leverage * own.shock_slope)
        pulled.value = pull
    work[TERMS, 0] += (start := start_term(h[0], mean, start_sd))
    return total.value.reduce() + start


def factorise(
    dynamics: Dynamics, pseudo: Rows, data: Rows, knots: Rows, h: Rows, factor: Rows
) -> Real:
    """Trace the factor of the linear Gaussian model that pseudo-observations give.

    The transitions are linearised at their points (Omori and Watanabe, 2008, section 4). A value
    of OBSERVED below 1 says that a return tells only that share of its shock.
    """
    mean, start_sd, rho, transition = dynamics
    start = 1.0 / (start_sd * start_sd)
    pulled = Cell(start * mean)

    def system(at: Tile) -> System:
        point, later, score = pseudo[POINT, at], at + 1, pseudo[SCORE, at]
        step = transition(at, point)
        leverage = step.sd * rho
        slope = step.slope + leverage * pseudo[SHOCK_SLOPE, at]
        if step.log_slope is not None:
            slope += step.log_slope * (pseudo[POINT, later] - step.location)
            score -= later.inside(step.log_slope)
        variance = later.inside(step.sd * step.sd - leverage * leverage * data[OBSERVED, at], 1.0)
        slope, inverse = later.inside(slope), 1.0 / variance
        pull = (step.location + leverage * pseudo[SHOCK, at] - slope * point) * inverse
        precision = where(pseudo[CURVATURE, at] < 0.0, 0.0, pseudo[CURVATURE, at])
        linear = score + pull.delayed(1, pulled.value) + precision * point - slope * pull
        pulled.value = pull
        return System(at.inside(linear), precision, slope, variance, slope * inverse)

    return factor_system(system, knots, h, factor, start)
