"""The normal mixture for log eps^2, bivariate under leverage (Omori et al., 2007, section 2).

Given component j and x = log y^2 - h - m[j],

    x ~ N(0, v[j]),    eps is taken as sign(y) exp(m[j] / 2 + v[j] / 8) (1 + x / 2),

which makes the model linear and Gaussian in h.
"""

import math

import numpy as np

from pymc_sv.kernels.arithmetic import sum_of
from pymc_sv.kernels.density import start_term
from pymc_sv.kernels.elementary import exp, log
from pymc_sv.kernels.jit import Floats, Stream, inner, kernel
from pymc_sv.kernels.layout import (
    CURVATURE,
    DRIFT,
    OBSERVED,
    PHI,
    POINT,
    RESIDUAL,
    RHO,
    SCORE,
    SHOCK,
    SHOCK_SLOPE,
    SIGMA,
    START_MEAN,
    START_SD,
)
from pymc_sv.kernels.variates import reserve, uniform_at

# Weight, mean and variance: Kim, Shephard and Chib (1998), and Omori et al. (2007, Table 1).
_COMPONENTS = {
    7: [
        (0.04395, 1.50746, 0.16735),
        (0.24566, 0.52478, 0.34023),
        (0.34001, -0.65098, 0.64009),
        (0.25750, -2.35859, 1.26261),
        (0.10556, -5.24321, 2.61369),
        (0.00002, -9.83726, 5.17950),
        (0.00730, -11.40039, 5.79596),
    ],
    10: [
        (0.00609, 1.92677, 0.11265),
        (0.04775, 1.34744, 0.17788),
        (0.13057, 0.73504, 0.26768),
        (0.20674, 0.02266, 0.40611),
        (0.22715, -0.85173, 0.62699),
        (0.18842, -1.97278, 0.98583),
        (0.12047, -3.46788, 1.57469),
        (0.05591, -5.55246, 2.54498),
        (0.01575, -8.68384, 4.16591),
        (0.00115, -14.65000, 7.33342),
    ],
}
LOG_HEIGHT, MEAN, INVERSE_VARIANCE, SIZE = range(4)

# Time points handled together, so that the components' densities stay in the first cache.
CHUNK = 256


def component_table(count: int) -> Floats:
    """Return the rows LOG_HEIGHT, MEAN, INVERSE_VARIANCE and SIZE, a column per component."""
    weight, mean, variance = np.array(_COMPONENTS[count]).T
    size = np.exp(mean / 2 + variance / 8)
    return np.array([np.log(weight / np.sqrt(variance)), mean, 1 / variance, size])


def new_scratch(table: Floats) -> Floats:
    """Return the scratch array that :func:`mixture_terms` needs."""
    return np.empty((table.shape[1] + 4, CHUNK))


@kernel
def fill_log_squares(data: Floats, floor: Floats, out: Floats) -> None:
    """Write log y^2, raised to ``floor`` so that a zero stays in the mixture's range."""
    residual = data[RESIDUAL]
    for t in range(out.size):
        out[t] = max(log(residual[t] * residual[t]), floor[t])


@inner
def _accumulate(table: Floats, precision: float, count: int, scratch: Floats) -> None:
    """Fill row j of ``scratch`` with the summed densities of the components before j."""
    noise, innovation, loading = scratch[-1], scratch[-2], scratch[-3]
    scratch[0, :] = 0.0
    for j in range(table.shape[1]):
        height, mean, size = table[LOG_HEIGHT, j], table[MEAN, j], table[SIZE, j]
        inverse_variance = table[INVERSE_VARIANCE, j]
        below, above = scratch[j], scratch[j + 1]
        for t in range(count):
            x = noise[t] - mean
            residual = innovation[t] - loading[t] * size * (1.0 + 0.5 * x)
            exponent = height - 0.5 * (inverse_variance * x * x + precision * residual * residual)
            above[t] = below[t] + exp(exponent)


@inner
def _choose(
    stream: Stream,
    table: Floats,
    log_squares: Floats,
    data: Floats,
    start: int,
    scratch: Floats,
    sites: Floats,
) -> None:
    """Draw the indicators of one chunk from the sums in ``scratch``, and write their sites."""
    count = min(CHUNK, log_squares.size - start)
    level, chosen, total = scratch[-1], scratch[-2], scratch[table.shape[1]]
    counter = reserve(stream, count)
    for t in range(count):
        level[t], chosen[t] = uniform_at(counter, t) * total[t], 0.0
    for j in range(1, table.shape[1]):
        below = scratch[j]
        for t in range(count):
            chosen[t] += 1.0 if below[t] < level[t] else 0.0
    for i in range(count):
        at, k = np.uint64(start + i), np.uint64(chosen[i])
        shock = math.copysign(table[SIZE, k], data[RESIDUAL, at]) * data[OBSERVED, at]
        sites[POINT, at], sites[SCORE, at] = log_squares[at] - table[MEAN, k], 0.0
        sites[CURVATURE, at] = table[INVERSE_VARIANCE, k] * data[OBSERVED, at]
        sites[SHOCK, at], sites[SHOCK_SLOPE, at] = shock, -0.5 * shock


@kernel
def mixture_terms(
    stream: Stream,
    h: Floats,
    log_squares: Floats,
    data: Floats,
    theta: Floats,
    table: Floats,
    draw: bool,
    scratch: Floats,
    terms: Floats,
    sites: Floats,
) -> float:
    """Write the mixture's counterpart of each exact term, and return their total.

    With ``draw``, also draw the indicators given ``h`` and write their ``sites``.
    """
    drift, phi, sigma, rho = theta[DRIFT], theta[PHI], theta[SIGMA], theta[RHO]
    precision = 1.0 / (sigma**2 * (1.0 - rho**2))
    log_sigma, log_narrowing = log(sigma), 0.5 * log(1.0 - rho**2)
    noise, innovation, loading = scratch[-1], scratch[-2], scratch[-3]
    summed, n, gap_precision = scratch[table.shape[1]], h.size, 1.0 / sigma**2
    for start in range(0, n, CHUNK):
        end = min(start + CHUNK, n)
        path, following, out = h[start:end], h[start + 1 : end + 1], terms[start:end]
        squares, residual = log_squares[start:end], data[RESIDUAL, start:end]
        observed = data[OBSERVED, start:end]
        for t in range(path.size):
            noise[t], innovation[t], loading[t] = squares[t] - path[t], 0.0, 0.0
        for t in range(following.size):
            innovation[t] = following[t] - drift - phi * path[t]
            loading[t] = sigma * rho * math.copysign(1.0, residual[t])
        _accumulate(table, precision, path.size, scratch)
        for t in range(path.size):
            in_gap = -0.5 * gap_precision * innovation[t] ** 2
            out[t] = (log(summed[t]) - log_narrowing if observed[t] != 0.0 else in_gap) - log_sigma
        if draw:
            _choose(stream, table, log_squares, data, start, scratch, sites)
    terms[0] += start_term(h[0], theta)
    # No transition follows the last point.
    terms[-1] += log_sigma + data[OBSERVED, -1] * log_narrowing
    return sum_of(terms)


@kernel
def linearise_at_filtered_means(data: Floats, theta: Floats, sites: Floats) -> None:
    """Rewrite the sites' shocks as the extended Kalman filter of Artigas and Tsay (2004) does."""
    mean, variance = theta[START_MEAN], theta[START_SD] ** 2
    for t in range(sites.shape[1]):
        variance /= 1.0 + sites[CURVATURE, t] * variance
        mean += variance * sites[CURVATURE, t] * (sites[POINT, t] - mean)
        shock, leverage = (
            data[RESIDUAL, t] * exp(-0.5 * mean),
            theta[SIGMA] * theta[RHO] * data[OBSERVED, t],
        )
        sites[SHOCK, t], sites[SHOCK_SLOPE, t] = (
            shock * (1.0 - 0.5 * (sites[POINT, t] - mean)),
            -0.5 * shock,
        )
        mean = theta[DRIFT] + theta[PHI] * mean + leverage * shock
        variance = (
            (theta[PHI] - 0.5 * leverage * shock) ** 2 * variance + theta[SIGMA] ** 2 - leverage**2
        )
