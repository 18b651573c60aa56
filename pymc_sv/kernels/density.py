"""The exact log density of a path and its returns, term by term.

It is factored forwards in time: term t is log p(y[t] | h[t]) plus
log p(h[t+1] | h[t], y[t]), where, with eps[t] the return's shock,

    h[t+1] | h[t], y[t] ~ N(drift + phi h[t] + sigma rho eps[t], sigma^2 (1 - rho^2)).

In a gap the first part is absent and rho counts as zero. Term 0 also holds the
density of h[0]. Constants are left out. Parameters outside their range give NaN.
"""

import math

from pymc_sv.kernels.arithmetic import sum_of
from pymc_sv.kernels.elementary import exp, log
from pymc_sv.kernels.jit import Floats, inlined, inner, kernel
from pymc_sv.kernels.layout import (
    CURVATURE,
    DRIFT,
    GRADIENT,
    OBSERVED,
    PHI,
    POINT,
    PULL,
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


@inlined
def start_term(first: float, theta: Floats) -> float:
    """Return the log density of h[0]."""
    return -0.5 * ((first - theta[START_MEAN]) / theta[START_SD]) ** 2 - log(theta[START_SD])


@kernel
def add_transitions(h: Floats, observed: Floats, theta: Floats, work: Floats) -> float:
    """Add the transitions, given the shocks in ``work``, to its terms; return their total."""
    terms, shock, pull = work[TERMS], work[SHOCK], work[PULL]
    drift, phi, sigma, rho = theta[DRIFT], theta[PHI], theta[SIGMA], theta[RHO]
    in_gap, with_return = 1.0 / sigma**2, 1.0 / (sigma**2 * (1.0 - rho**2))
    log_sigma, log_narrowing = log(sigma), 0.5 * log(1.0 - rho**2)
    last = h.size - 1
    terms[0] += start_term(h[0], theta)
    for t in range(last):
        residual = h[t + 1] - drift - phi * h[t] - sigma * rho * shock[t]
        pull[t] = residual * (with_return if observed[t] != 0.0 else in_gap)
        terms[t] -= 0.5 * residual * pull[t] + log_sigma + observed[t] * log_narrowing
    pull[last] = 0.0
    return sum_of(terms)


@inner
def _normal_returns(h: Floats, data: Floats, derivatives: bool, work: Floats) -> None:
    residual, observed, slope = data[RESIDUAL], data[OBSERVED], data[RESIDUAL_SLOPE]
    terms, shock, shock_slope, score = work[TERMS], work[SHOCK], work[SHOCK_SLOPE], work[SCORE]
    if not derivatives:
        for t in range(h.size):
            shock[t] = residual[t] * exp(-0.5 * h[t])
            terms[t] = -0.5 * (observed[t] * h[t] + shock[t] * shock[t])
        return
    for t in range(h.size):
        inverse_sd = exp(-0.5 * h[t])
        shock[t] = residual[t] * inverse_sd
        shock_slope[t] = (slope[t] - 0.5 * residual[t]) * inverse_sd
    for t in range(h.size):
        terms[t] = -0.5 * (observed[t] * h[t] + shock[t] * shock[t])
        score[t] = -0.5 * observed[t] - shock[t] * shock_slope[t]


@inner
def _make_student(
    h: Floats, observed: Floats, nu: float, c: float, derivatives: bool, work: Floats
) -> None:
    """Replace the normal terms and scores by those of Student's t."""
    terms, shock, shock_slope, score = work[TERMS], work[SHOCK], work[SHOCK_SLOPE], work[SCORE]
    constant = math.lgamma(0.5 * (nu + 1.0)) - math.lgamma(0.5 * nu) - 0.5 * log(0.5 * c)
    inverse_scale = 1.0 / c
    for t in range(h.size):
        spread = 1.0 + shock[t] * shock[t] * inverse_scale
        terms[t] = observed[t] * (constant - 0.5 * h[t]) - 0.5 * (nu + 1.0) * log(spread)
    if derivatives:
        for t in range(h.size):
            weight = (nu + 1.0) / (c + shock[t] * shock[t])
            score[t] = -0.5 * observed[t] - weight * shock[t] * shock_slope[t]


@kernel
def fill_gradient(h: Floats, theta: Floats, work: Floats) -> None:
    """Fill the gradient, given the scores and the pulls."""
    gradient, score, pull, shock_slope = work[GRADIENT], work[SCORE], work[PULL], work[SHOCK_SLOPE]
    phi, leverage = theta[PHI], theta[SIGMA] * theta[RHO]
    from_start = (h[0] - theta[START_MEAN]) / theta[START_SD] ** 2
    gradient[0] = score[0] + pull[0] * (phi + leverage * shock_slope[0]) - from_start
    for t in range(h.size - 1):
        gradient[t + 1] = (
            score[t + 1] + pull[t + 1] * (phi + leverage * shock_slope[t + 1]) - pull[t]
        )


@inner
def _fill_sites(h: Floats, nu: float, student: int, work: Floats) -> None:
    point, curvature = work[POINT], work[CURVATURE]
    shock, shock_slope = work[SHOCK], work[SHOCK_SLOPE]
    for t in range(h.size):
        point[t] = h[t]
        # Exactly eps^2 / 2 unless the mean depends on h; never negative.
        curvature[t] = shock_slope[t] ** 2 + max(0.0, -0.5 * shock[t] * shock_slope[t])
    if student:
        c = student_spread(nu, student)
        for t in range(h.size):
            curvature[t] *= (nu + 1.0) * c / (c + shock[t] ** 2) ** 2


@kernel
def fill_returns(
    h: Floats, data: Floats, theta: Floats, student: int, depth: int, work: Floats
) -> None:
    """Fill the terms with log p(y[t] | h[t]), the shocks, and the sites to the given ``depth``.

    Errors are Student-t if ``student``, which needs rho = 0, and otherwise normal.
    """
    _normal_returns(h, data, depth >= WITH_GRADIENT, work)
    if student:
        c = student_spread(theta[TAIL], student)
        _make_student(h, data[OBSERVED], theta[TAIL], c, depth >= WITH_GRADIENT, work)
    if depth >= WITH_SITES:
        _fill_sites(h, theta[TAIL], student, work)


@kernel
def log_density(
    h: Floats, data: Floats, theta: Floats, student: int, depth: int, work: Floats
) -> float:
    """Return log p(h, y | theta), and fill ``work`` to the given ``depth``."""
    fill_returns(h, data, theta, student, depth, work)
    total = add_transitions(h, data[OBSERVED], theta, work)
    if depth >= WITH_GRADIENT:
        fill_gradient(h, theta, work)
    return total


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
