"""Fast log likelihoods of the path's parameters, one per frame. They only guide proposals.

``held`` is the tuple (h, theta, data, sites, moments, work, trial): the present
path and parameters, the arrays of :mod:`pymc_sv.kernels.layout`, the output of
:func:`fill_sums`, and a scratch path.
"""

import math
from typing import Any

import numpy as np

from pymc_sv.kernels.arithmetic import dot, fma, sum_of
from pymc_sv.kernels.density import VALUE, log_density, rescale_path, start_term
from pymc_sv.kernels.jit import Floats, inner, kernel
from pymc_sv.kernels.layout import (
    CURVATURE,
    DRIFT,
    GRADIENT,
    OBSERVED,
    PHI,
    POINT,
    PULL,
    RHO,
    SHOCK,
    SHOCK_SLOPE,
    SIGMA,
    START_MEAN,
    START_SD,
    TERMS,
)
from pymc_sv.kernels.tridiagonal import RESCALE_EVERY

# For Student-t errors the density's ``student`` is added to NONCENTRED.
CENTRED, INTEGRATED, NONCENTRED = range(3)
# The terms of the series for exp(x) that reach machine precision for |x| <= 1.
_TERMS = 18
# Rows 0 and 1 come from fill_moments, and the others from _fill_powers.
POWERS, LEVELS = 2, 3
MOMENTS_SHAPE = (4, _TERMS)
Held = tuple[Floats, Floats, Floats, Floats, Floats, Floats, Floats]


@kernel
def fill_moments(h: Floats, data: Floats, work: Floats, moments: Floats) -> None:
    """Sum the products of 1, x = h[t] - h[0], d = h[t+1] - h[t] and the shock in ``work``.

    Row 0 sums over the gaps, and row 1 over the observed times. The last rows of
    ``work`` are overwritten.
    """
    observed, shock = data[OBSERVED, :-1], work[SHOCK]
    x, d, e = work[TERMS, :-1], work[GRADIENT, :-1], work[PULL, :-1]
    first, returns = h[0], sum_of(observed)
    for row in range(2):
        out, count = moments[row], returns if row else x.size - returns
        out[:] = 0.0
        if count:
            for t in range(x.size):
                on = 1.0 if observed[t] == row else 0.0
                x[t], d[t], e[t] = on * (h[t] - first), on * (h[t + 1] - h[t]), on * shock[t]
            out[0], out[1], out[2], out[3] = count, sum_of(x), sum_of(d), sum_of(e)
            out[4], out[5], out[6] = dot(x, x), dot(x, d), dot(x, e)
            out[7], out[8], out[9] = dot(d, d), dot(d, e), dot(e, e)


@kernel
def given_path(first: float, moments: Floats, theta: Any) -> float:
    """Return the transitions' log density from the path's moments, in constant time."""
    total, slope = start_term(first, theta), 1.0 - theta[PHI]
    offset = slope * first - theta[DRIFT]
    for row in range(2):
        count, sx, sd, se, xx, xd, xe, dd, de, ee = moments[row, :10]
        rho = row * theta[RHO]
        load, variance = -theta[SIGMA] * rho, theta[SIGMA] ** 2 * (1.0 - rho**2)
        # Each residual is d + slope x + offset + load e.
        squares = dd + slope**2 * xx + offset**2 * count + load**2 * ee
        products = slope * xd + offset * (sd + slope * sx + load * se) + load * (de + slope * xe)
        total -= 0.5 * ((squares + 2.0 * products) / variance + count * math.log(variance))
    return total


@inner
def _fill_powers(h: Floats, observed: Floats, work: Floats, moments: Floats) -> None:
    """Sum eps^2 x^k / k!, where x is the path less its mean."""
    shock, x, square, term = work[SHOCK], work[TERMS], work[GRADIENT], work[PULL]
    centre, factorial = sum_of(h) / h.size, 1.0
    for t in range(h.size):
        x[t], term[t] = h[t] - centre, shock[t] * shock[t]
        square[t] = x[t] * x[t]
    for k in range(0, _TERMS, 2):
        moments[POWERS, k] = sum_of(term) / factorial
        moments[POWERS, k + 1] = dot(term, x) / (factorial * (k + 1))
        factorial *= (k + 1) * (k + 2)
        for t in range(h.size):
            term[t] *= square[t]
    # A norm of high order bounds the largest |x|, and unlike a maximum it vectorises.
    for t in range(h.size):
        term[t] = ((square[t] * square[t]) ** 2) ** 2
    out = moments[LEVELS]
    out[0], out[1] = centre, dot(term, term) ** (1 / 32)
    out[2], out[3] = sum_of(observed), dot(observed, x)


@inner
def _given_standardised(first: float, held: Floats, moments: Floats, theta: Floats) -> float:
    """Return the non-centred log density without leverage, in constant time; NaN out of reach."""
    centre, widest, count, total = moments[LEVELS, :4]
    ratio = theta[SIGMA] / held[SIGMA]
    if not abs(ratio - 1.0) * widest <= 1.0:
        return math.nan
    offset = theta[START_MEAN] - ratio * held[START_MEAN]
    level, squares = offset + ratio * centre, 0.0
    for k in range(_TERMS - 1, -1, -1):
        squares = fma(squares, 1.0 - ratio, moments[POWERS, k])
    returns = -0.5 * (count * level + ratio * total + math.exp(centre - level) * squares)
    # The law of the held path, if offset + ratio h has the parameters theta.
    drift = (theta[DRIFT] - (1.0 - theta[PHI]) * offset) / ratio
    start_sd = theta[START_SD] / ratio
    law = (drift, theta[PHI], held[SIGMA], held[START_MEAN], start_sd, 0.0)
    return returns + given_path(first, moments, law)


@kernel
def fill_sums(frame: int, held: Held) -> None:
    """Take the sums that the frame's likelihood needs. ``work`` must hold the present shocks."""
    h, theta, data, _, moments, work, _ = held
    has_series = frame == NONCENTRED and theta[RHO] == 0.0
    moments[LEVELS] = math.nan
    if has_series:
        _fill_powers(h, data[OBSERVED], work, moments)
    if has_series or frame == CENTRED:
        fill_moments(h, data, work, moments)


@kernel
def given_indicators(sites: Floats, observed: Floats, theta: Floats) -> float:
    """Return the Kalman filter's log likelihood for sites whose scores are zero."""
    point, curvature = sites[POINT], sites[CURVATURE]
    shock, shock_slope = sites[SHOCK], sites[SHOCK_SLOPE]
    drift, phi, leverage = theta[DRIFT], theta[PHI], theta[SIGMA] * theta[RHO]
    in_gap, narrowing = theta[SIGMA] ** 2, leverage**2
    # The predicted variance is spread / weight; the weight's growth is the determinant.
    mean, spread, weight = theta[START_MEAN], theta[START_SD] ** 2, 1.0
    squares, log_determinant, product = 0.0, 0.0, 1.0
    for start in range(0, point.size, RESCALE_EVERY):
        for i in range(min(RESCALE_EVERY, point.size - start)):
            t = np.uint64(start + i)
            slope = fma(leverage, shock_slope[t], phi)
            filtered = fma(curvature[t], spread, weight)
            kept, error = weight / filtered, point[t] - mean
            squares += curvature[t] * kept * error * error
            mean = fma(-slope * kept, error, fma(leverage, shock[t], fma(phi, point[t], drift)))
            variance = in_gap - narrowing * observed[t]
            spread, weight = (
                fma(fma(variance, curvature[t], slope * slope), spread, variance * weight),
                filtered,
            )
        product *= weight
        spread, weight = spread / weight, 1.0
        if product > 1e100:
            log_determinant, product = log_determinant + math.log(product), 1.0
    return -0.5 * (squares + log_determinant + math.log(product))


@kernel
def conditional_log_likelihood(frame: int, held: Held, theta: Floats) -> float:
    """Return the log likelihood of ``theta`` given what the frame holds."""
    h, held_theta, data, sites, moments, work, trial = held
    if frame == CENTRED:
        return given_path(h[0], moments, theta)
    if frame == INTEGRATED:
        return given_indicators(sites, data[OBSERVED], theta)
    if theta[RHO] == 0.0:
        value = _given_standardised(h[0], held_theta, moments, theta)
        if not math.isnan(value):
            return value
    log_jacobian = rescale_path(h, held_theta, theta, trial)
    student = frame - NONCENTRED
    # A plain constant would make Numba compile the density again for that literal.
    depth: Any = np.int64(VALUE)
    return log_density(trial, data, theta, student, depth, work) + log_jacobian
