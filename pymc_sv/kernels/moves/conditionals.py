"""Fast log likelihoods of the path's parameters, one per frame. They only guide proposals.

``held`` is the tuple (h, theta, data, sites, moments, work, trial): the present
path and parameters, the arrays of :mod:`pymc_sv.kernels.targets.layout`, the output of
:func:`fill_sums`, and a scratch path.
"""

import math
from typing import Any

import numpy as np

from pymc_sv.kernels.jit import Floats, inner, kernel
from pymc_sv.kernels.simd import scans
from pymc_sv.kernels.simd.arithmetic import LogSum, fma, larger, sum_of
from pymc_sv.kernels.simd.elementary import sqrt
from pymc_sv.kernels.simd.tracing import Cell, Real, Rows, tiles, traced, where
from pymc_sv.kernels.targets.density import VALUE, log_density, rescale_path, start_term
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    DRIFT,
    OBSERVED,
    PHI,
    POINT,
    RHO,
    SHOCK,
    SHOCK_SLOPE,
    SIGMA,
    START_MEAN,
    START_SD,
)

# For Student-t errors the density's ``student`` is added to NONCENTRED.
CENTRED, INTEGRATED, NONCENTRED = range(3)
# The terms of the series for exp(x) that reach machine precision for |x| <= 1.
_TERMS = 18
# Rows 0 and 1 come from fill_moments, and the others from _fill_powers.
POWERS, LEVELS = 2, 3
MOMENTS_SHAPE = (4, _TERMS)
Held = tuple[Floats, Floats, Floats, Floats, Floats, Floats, Floats]


@traced
def _sum_moments(h: Rows, data: Rows, work: Rows, row: Real, out: Rows) -> None:
    first, sums = h[0], [Cell(0.0) for _ in range(10)]
    for at in tiles(h.size):
        on = (at + 1).inside(where(data[OBSERVED, at] == row, 1.0, 0.0))
        x, d, e = on * (h[at] - first), on * (h[at + 1] - h[at]), on * work[SHOCK, at]
        products = on, x, d, e, x * x, x * d, x * e, d * d, d * e, e * e
        for total, product in zip(sums, products, strict=True):
            total.value += product
    for i, total in enumerate(sums):
        out[i] = total.value.reduce()


@kernel
def fill_moments(h: Floats, data: Floats, work: Floats, moments: Floats) -> None:
    """Sum the products of 1, x = h[t] - h[0], d = h[t+1] - h[t] and the shock in ``work``.

    Row 0 sums over the gaps, and row 1 over the observed times.
    """
    for row in (1, 0):
        if row or moments[1, 0] < h.size - 1:
            _sum_moments(h, data, work, row, moments[row])
        else:
            moments[row] = 0.0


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


@traced
def _fill_powers(h: Rows, data: Rows, work: Rows, centre: Real, moments: Rows) -> None:
    """Sum eps^2 x^k / k!, where x is the path less its mean."""
    powers, (widest, count, total) = (
        [Cell(0.0) for _ in range(_TERMS)],
        (Cell(0.0) for _ in range(3)),
    )
    for at in tiles(h.size):
        x, term = at.inside(h[at] - centre), work[SHOCK, at] * work[SHOCK, at]
        for even, odd in zip(powers[::2], powers[1::2], strict=True):
            even.value += term
            odd.value += term * x
            term *= x * x
        widest.value = larger(x * x, widest.value)
        count.value += data[OBSERVED, at]
        total.value += data[OBSERVED, at] * x
    for k, power in enumerate(powers):
        moments[POWERS, k] = power.value.reduce() / float(math.factorial(k))
    levels = centre, sqrt(widest.value.reduce(larger)), count.value.reduce(), total.value.reduce()
    for i, level in enumerate(levels):
        moments[LEVELS, i] = level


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
        _fill_powers(h, data, work, sum_of(h) / h.size, moments)
    if has_series or frame == CENTRED:
        fill_moments(h, data, work, moments)


@traced
def _filter(sites: Rows, observed: Rows, theta: Rows) -> Real:
    drift, phi, leverage = theta[DRIFT], theta[PHI], theta[SIGMA] * theta[RHO]
    in_gap, narrowing = theta[SIGMA] * theta[SIGMA], leverage * leverage
    precision, mean = Cell(1.0 / (theta[START_SD] * theta[START_SD])), Cell(theta[START_MEAN])
    squares, logs = Cell(0.0), LogSum()
    for at in tiles(observed.size):
        point, curvature, first = sites[POINT, at], sites[CURVATURE, at], precision.value
        slope, variance = phi + leverage * sites[SHOCK_SLOPE, at], in_gap - narrowing * observed[at]
        numerator, _ = scans.ratios(scans.precision_map(curvature, slope, variance), precision)
        # The predicted precision over the filtered one.
        kept, before = numerator.delayed(1, first) / numerator, mean.value
        following = drift + leverage * sites[SHOCK, at] + (phi - slope * kept) * point
        error = point - scans.linear(slope * kept, following, mean).delayed(1, before)
        squares.value += curvature * kept * error * error
        logs.add(kept)
    return 0.5 * (logs.total() - squares.value.reduce())


@kernel
def given_indicators(sites: Floats, observed: Floats, theta: Floats) -> float:
    """Return the Kalman filter's log likelihood for sites whose scores are zero."""
    return _filter(sites, observed, theta)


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
