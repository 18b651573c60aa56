"""Fast log likelihoods of a Gaussian AR(1)'s parameters, given what a parametrisation holds.

They only guide proposals. ``moments`` has sums over the held path, from which the first two take
constant time. ``work`` must hold that path's shocks.
"""

import math
from typing import Any

from pymc_sv.kernels.jit import Floats, inner, kernel
from pymc_sv.kernels.simd import scans
from pymc_sv.kernels.simd.arithmetic import LogSum, fma, larger, sum_of
from pymc_sv.kernels.simd.elementary import sqrt
from pymc_sv.kernels.simd.tracing import Cell, Real, Rows, tiles, traced, where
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
from pymc_sv.kernels.targets.transitions import start_term

# The terms of the series for exp(x) that reach machine precision for |x| <= 1.
_TERMS = 18
# Rows 0 and 1 come from fill_moments, and the others from _fill_powers.
POWERS, LEVELS = 2, 3
MOMENTS_SHAPE = (4, _TERMS)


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
    total, slope = start_term(first, theta[START_MEAN], theta[START_SD]), 1.0 - theta[PHI]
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
def given_standardised(first: float, held: Floats, moments: Floats, theta: Floats) -> float:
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


@inner
def fill_powers(h: Floats, data: Floats, work: Floats, moments: Floats) -> None:
    """Take the sums that :func:`given_standardised` needs."""
    _fill_powers(h, data, work, sum_of(h) / h.size, moments)
    fill_moments(h, data, work, moments)


@traced
def _filter(pseudo: Rows, observed: Rows, theta: Rows) -> Real:
    drift, phi, leverage = theta[DRIFT], theta[PHI], theta[SIGMA] * theta[RHO]
    in_gap, narrowing = theta[SIGMA] * theta[SIGMA], leverage * leverage
    precision, mean = Cell(1.0 / (theta[START_SD] * theta[START_SD])), Cell(theta[START_MEAN])
    squares, logs = Cell(0.0), LogSum()
    for at in tiles(observed.size):
        point, curvature, first = pseudo[POINT, at], pseudo[CURVATURE, at], precision.value
        slope, variance = (
            phi + leverage * pseudo[SHOCK_SLOPE, at],
            in_gap - narrowing * observed[at],
        )
        numerator, _ = scans.ratios(scans.precision_map(curvature, slope, variance), precision)
        # The predicted precision over the filtered one.
        kept, before = numerator.delayed(1, first) / numerator, mean.value
        following = drift + leverage * pseudo[SHOCK, at] + (phi - slope * kept) * point
        error = point - scans.linear(slope * kept, following, mean).delayed(1, before)
        squares.value += curvature * kept * error * error
        logs.add(kept)
    return 0.5 * (logs.total() - squares.value.reduce())


@kernel
def given_indicators(pseudo: Floats, observed: Floats, theta: Floats) -> float:
    """Return the Kalman filter's log likelihood for pseudo whose scores are zero."""
    return _filter(pseudo, observed, theta)
