"""The path whose innovations have the sd sigma s, with s = 1 + logistic(h - mu).

This is section 4 of Omori and Watanabe (2008). Its Gaussian approximation uses their
auxiliary state equation, with slope T = phi + sigma s' eta and sd R = sigma s, and
has the true gradient at the point of expansion.
"""

from pymc_sv.kernels.jit import Floats, Integers, inlined, kernel
from pymc_sv.kernels.linalg.tridiagonal import factorise
from pymc_sv.kernels.simd.elementary import log
from pymc_sv.kernels.targets.density import WITH_GRADIENT, fill_returns, start_term
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    DRIFT,
    GRADIENT,
    LINEAR,
    OBSERVED,
    PHI,
    POINT,
    PRECISION,
    RHO,
    SCORE,
    SHOCK,
    SHOCK_SLOPE,
    SIGMA,
    SLOPE,
    START_MEAN,
    START_SD,
    TERMS,
    VARIANCE,
)
from pymc_sv.kernels.targets.recursion import state_scale


@inlined
def _transition(
    h: Floats, t: int, sites: Floats, data: Floats, theta: Floats
) -> tuple[float, float, float, float]:
    """Return the residual, variance and linearised slope from t, and the slope of log s."""
    scale, rho = state_scale(h[t] - theta[START_MEAN]), theta[RHO] * data[OBSERVED, t]
    sd, log_slope = theta[SIGMA] * scale, (scale - 1.0) * (2.0 - scale) / scale
    change = h[t + 1] - theta[DRIFT] - theta[PHI] * h[t]
    slope = theta[PHI] + log_slope * change + sd * rho * sites[SHOCK_SLOPE, t]
    return change - sd * rho * sites[SHOCK, t], sd**2 * (1.0 - rho**2), slope, log_slope


@kernel
def log_density(
    h: Floats, data: Floats, theta: Floats, student: int, depth: int, work: Floats
) -> float:
    """Return log p(h, y | theta), and fill ``work`` to the given ``depth``."""
    fill_returns(h, data, theta, student, depth, work)
    terms, gradient = work[TERMS], work[GRADIENT]
    # A negative sigma must give NaN, though only its square enters below.
    terms[0] += start_term(h[0], theta) + 0.0 * log(theta[SIGMA])
    gradient[0] = work[SCORE, 0] - (h[0] - theta[START_MEAN]) / theta[START_SD] ** 2
    for t in range(h.size - 1):
        residual, variance, slope, log_slope = _transition(h, t, work, data, theta)
        terms[t] -= 0.5 * (residual**2 / variance + log(variance))
        if depth >= WITH_GRADIENT:
            gradient[t] += slope * residual / variance - log_slope
            gradient[t + 1] = work[SCORE, t + 1] - residual / variance
    return terms.sum()


@kernel
def factorise_surrogate(
    sites: Floats,
    data: Floats,
    theta: Floats,
    knots: Integers,
    h: Floats,
    system: Floats,
    factor: Floats,
) -> float:
    """Factor the surrogate given ``h`` at the knots; return the log Jacobian of colouring."""
    point, b, w, a, v = (
        sites[POINT],
        system[LINEAR],
        system[PRECISION],
        system[SLOPE],
        system[VARIANCE],
    )
    for t in range(h.size):
        w[t] = max(sites[CURVATURE, t], 0.0)
        b[t] = sites[SCORE, t] + w[t] * point[t]
    for t in range(h.size - 1):
        residual, v[t], a[t], log_slope = _transition(point, t, sites, data, theta)
        pull = (point[t + 1] - a[t] * point[t] - residual) / v[t]
        b[t] -= a[t] * pull + log_slope
        b[t + 1] += pull
    a[-1], v[-1] = 0.0, 1.0
    w[0] += 1.0 / theta[START_SD] ** 2
    b[0] += theta[START_MEAN] / theta[START_SD] ** 2
    return factorise(system, knots, h, factor)
