"""The exact log density of a path and its returns, term by term.

It is factored forwards in time: term t is log p(y[t] | h[t]) plus
log p(h[t+1] | h[t], y[t]), where, with eps[t] the return's shock,

    h[t+1] | h[t], y[t] ~ N(drift + phi h[t] + sigma rho eps[t], sigma^2 (1 - rho^2)).

In a gap the first part is absent and rho counts as zero. Term 0 also holds the
density of h[0]. Constants are left out. Parameters outside their range give NaN.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from pymc_sv.kernels.jit import Floats, inlined, inner, kernel
from pymc_sv.kernels.simd.elementary import exp, log
from pymc_sv.kernels.simd.tracing import Cell, Real, Rows, Tile, tiles, traced, when, where
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    DRIFT,
    GRADIENT,
    OBSERVED,
    PHI,
    POINT,
    RESIDUAL,
    RESIDUAL_SLOPE,
    RHO,
    SCORE,
    SHOCK,
    SHOCK_SLOPE,
    SIGMA,
    START_MEAN,
    START_SD,
    TAIL,
    TERMS,
)

# How much of the work array an evaluation fills.
VALUE, WITH_GRADIENT, WITH_SITES = range(3)
# The values of ``student``: normal errors, and Student-t ones of unit variance or unit scale.
NOT_STUDENT, UNIT_VARIANCE, UNIT_SCALE = range(3)


@inlined
def student_spread(nu: float, student: int) -> float:
    """Return c, where the errors' density is a power of 1 + eps^2 / c."""
    return nu - 2.0 if student == UNIT_VARIANCE else nu


@traced
def start_term(first: Real, theta: Rows) -> Real:
    """Return the log density of h[0]."""
    distance = (first - theta[START_MEAN]) / theta[START_SD]
    return -0.5 * distance * distance - log(theta[START_SD])


class Expansion(NamedTuple):
    """A tile of log p(y[t] | h[t]), and of the sites' rows."""

    term: Real
    shock: Real = 0.0
    shock_slope: Real = 0.0
    score: Real = 0.0
    curvature: Real = 0.0

    def store(self, at: Tile, h: Rows, depth: Real, work: Rows) -> None:
        """Write the rows that a depth asks for; the terms and the shocks if it is None."""
        work[TERMS, at], work[SHOCK, at] = self.term, self.shock
        if depth is not None:
            with when(depth >= WITH_GRADIENT):
                work[SHOCK_SLOPE, at], work[SCORE, at] = self.shock_slope, self.score
            with when(depth >= WITH_SITES):
                work[POINT, at], work[CURVATURE, at] = h[at], self.curvature


def _returns(h: Rows, data: Rows, tails: list[Real]) -> Callable[[Tile], Expansion]:
    """Return the law of normal errors, or given nu, c and a constant that of Student's t."""

    def expand(at: Tile) -> Expansion:
        half, residual, observed = -0.5 * h[at], data[RESIDUAL, at], data[OBSERVED, at]
        inverse_sd = exp(half)
        shock, slope = (
            residual * inverse_sd,
            (data[RESIDUAL_SLOPE, at] - 0.5 * residual) * inverse_sd,
        )
        square, pull = shock * shock, shock * slope
        # Exactly eps^2 / 2 unless the mean depends on h; never negative.
        curvature = slope * slope - 0.5 * where(pull < 0.0, pull, 0.0)
        if not tails:
            return Expansion(
                observed * half - 0.5 * square, shock, slope, -0.5 * observed - pull, curvature
            )
        nu, c, constant = tails
        term = observed * (constant + half) - 0.5 * (nu + 1.0) * log(1.0 + square * (1.0 / c))
        weight = (nu + 1.0) / (c + square)
        curvature *= weight * weight * (c / (nu + 1.0))
        return Expansion(term, shock, slope, -0.5 * observed - weight * pull, curvature)

    return expand


def with_transitions(
    returns: Callable[[Tile], Expansion], h: Rows, data: Rows, theta: Rows, depth: Real, work: Rows
) -> Real:
    """Trace the log density of a path and of any law of its returns, in one pass."""
    drift, phi, sigma, rho = theta[DRIFT], theta[PHI], theta[SIGMA], theta[RHO]
    leverage, narrowing, in_gap = sigma * rho, 1.0 - rho * rho, 1.0 / (sigma * sigma)
    with_return, log_sigma, log_narrowing = in_gap / narrowing, log(sigma), 0.5 * log(narrowing)
    total, pulled = (
        Cell(0.0),
        Cell((h[0] - theta[START_MEAN]) / (theta[START_SD] * theta[START_SD])),
    )
    for at in tiles(h.size):
        own, observed = returns(at), data[OBSERVED, at]
        residual = h[at + 1] - drift - phi * h[at] - leverage * own.shock
        pull = (at + 1).inside(residual * where(observed != 0.0, with_return, in_gap))
        fall = (at + 1).inside(log_sigma + observed * log_narrowing + 0.5 * residual * pull)
        own = own._replace(term=own.term - fall)
        total.value += at.inside(own.term)
        own.store(at, h, depth, work)
        if depth is not None:
            with when(depth >= WITH_GRADIENT):
                gradient = own.score - pull.delayed(1, pulled.value)
                work[GRADIENT, at] = gradient + pull * (phi + leverage * own.shock_slope)
        pulled.value = pull
    work[TERMS, 0] += (start := start_term(h[0], theta))
    return total.value.reduce() + start


@traced
def _fill_returns(h: Rows, data: Rows, tails: list[Real], depth: Real, work: Rows) -> None:
    returns = _returns(h, data, tails)
    for at in tiles(h.size):
        returns(at).store(at, h, depth, work)


@traced
def _log_density(
    h: Rows, data: Rows, theta: Rows, tails: list[Real], depth: Real, work: Rows
) -> Real:
    return with_transitions(_returns(h, data, tails), h, data, theta, depth, work)


@inner
def _tails(nu: float, student: int) -> tuple[float, float, float]:
    c = student_spread(nu, student)
    return nu, c, math.lgamma(0.5 * (nu + 1.0)) - math.lgamma(0.5 * nu) - 0.5 * math.log(0.5 * c)


@kernel
def fill_returns(
    h: Floats, data: Floats, theta: Floats, student: int, depth: int, work: Floats
) -> None:
    """Fill the terms with log p(y[t] | h[t]), the shocks, and the sites to the given ``depth``.

    Errors are Student-t if ``student``, which needs rho = 0, and otherwise normal.
    """
    if student:
        return _fill_returns(h, data, _tails(theta[TAIL], student), depth, work)
    return _fill_returns(h, data, (), depth, work)


@kernel
def log_density(
    h: Floats, data: Floats, theta: Floats, student: int, depth: int, work: Floats
) -> float:
    """Return log p(h, y | theta), and fill ``work`` to the given ``depth``."""
    if student:
        return _log_density(h, data, theta, _tails(theta[TAIL], student), depth, work)
    return _log_density(h, data, theta, (), depth, work)


@kernel
def rescale_path(h: Floats, theta: Floats, new_theta: Floats, out: Floats) -> float:
    """Move ``h`` to new parameters with (h - mu) / sigma fixed; return the log Jacobian."""
    ratio, old_level, new_level = (
        new_theta[SIGMA] / theta[SIGMA],
        theta[START_MEAN],
        new_theta[START_MEAN],
    )
    for t in range(h.size):
        out[t] = new_level + ratio * (h[t] - old_level)
    return h.size * log(ratio)
