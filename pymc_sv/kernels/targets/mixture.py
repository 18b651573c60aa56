"""The normal mixture for log eps^2, bivariate under leverage (Omori et al., 2007, section 2).

Given component j and x = log y^2 - h - m[j],

    x ~ N(0, v[j]),    eps is taken as sign(y) exp(m[j] / 2 + v[j] / 8) (1 + x / 2),

which makes the model linear and Gaussian in h.
"""

import math

import numpy as np

from pymc_sv.kernels.jit import Floats, Stream, kernel
from pymc_sv.kernels.simd.elementary import exp, log, small_power_of_two, sqrt
from pymc_sv.kernels.simd.tracing import (
    WIDTH,
    Cell,
    Real,
    Rows,
    Tile,
    count,
    intrinsic,
    tiles,
    traced,
    when,
    where,
)
from pymc_sv.kernels.simd.variates import reserve, uniform_at
from pymc_sv.kernels.targets.density import start_term
from pymc_sv.kernels.targets.layout import (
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
_BITS = 1 / math.log(2)


def component_table(count: int) -> Floats:
    """Return the rows LOG_HEIGHT, MEAN, INVERSE_VARIANCE and SIZE, a column per component."""
    weight, mean, variance = np.array(_COMPONENTS[count]).T
    size = np.exp(mean / 2 + variance / 8)
    return np.array([np.log(weight / np.sqrt(variance)), mean, 1 / variance, size])


def new_scratch(table: Floats) -> Floats:
    """Return the scratch array that :func:`mixture_terms` needs."""
    return np.empty((table.shape[1], WIDTH))


@kernel
def fill_log_squares(data: Floats, floor: Floats, out: Floats) -> None:
    """Write log y^2, raised to ``floor`` so that a zero stays in the mixture's range."""
    residual = data[RESIDUAL]
    for t in range(out.size):
        out[t] = max(log(residual[t] * residual[t]), floor[t])


def _add_up(noise: Real, table: Rows, scratch: Rows, leverage: tuple[Real, Real] | None) -> Real:
    """Return the components' total density, and write each partial sum to ``scratch``.

    ``leverage`` has the innovation and its loading on eps, in units whose squares are bits.
    """
    total = Cell(0.0)
    for j in count(table.shape[1]):
        x = noise - table[MEAN, j]
        power = _BITS * table[LOG_HEIGHT, j] - 0.5 * _BITS * table[INVERSE_VARIANCE, j] * x * x
        if leverage:
            residual = leverage[0] - leverage[1] * (table[SIZE, j] + 0.5 * table[SIZE, j] * x)
            power -= residual * residual
        scratch[j, Tile(0)] = total.value = total.value + small_power_of_two(power)
    return total.value


def _choose(level: Real, table: Rows, scratch: Rows) -> list[Real]:
    """Return the mean, inverse variance and size of the component whose sum passes a level."""
    chosen = {row: Cell(table[row, 0]) for row in (MEAN, INVERSE_VARIANCE, SIZE)}
    for j in count(table.shape[1] - 1):
        is_later = scratch[j, Tile(0)] < level
        for row, cell in chosen.items():
            cell.value = where(is_later, table[row, j + 1], cell.value)
    return [cell.value for cell in chosen.values()]


@traced
def _terms(
    counter: Real, given: list[Rows], draw: Real, scratch: Rows, terms: Rows, sites: Rows
) -> Real:
    h, log_squares, data, theta, table = given
    drift, phi, sigma, rho = theta[DRIFT], theta[PHI], theta[SIGMA], theta[RHO]
    narrowing, in_gap, total = 1.0 - rho * rho, -0.5 / (sigma * sigma), Cell(0.0)
    log_sigma, log_narrowing, with_return = log(sigma), 0.5 * log(narrowing), in_gap / narrowing
    for at in tiles(h.size):
        observed, sign = data[OBSERVED, at], intrinsic("copysign", 1.0, data[RESIDUAL, at])
        noise, loading, summed = (
            log_squares[at] - h[at],
            (at + 1).inside(sigma * rho * sign),
            Cell(0.0),
        )
        innovation = (at + 1).inside(h[at + 1] - drift - phi * h[at])
        with when(rho == 0.0):
            summed.value = _add_up(noise, table, scratch, None)
        with when(rho != 0.0):
            known, unit = (sqrt(-_BITS * with_return) * x for x in (innovation, loading))
            summed.value = _add_up(noise, table, scratch, (known, unit))
        own = where((observed != 0.0) & (rho != 0.0), 0.0, in_gap * innovation * innovation)
        term = own + where(observed != 0.0, log(summed.value), 0.0)
        terms[at] = term = term - (at + 1).inside(log_sigma + observed * log_narrowing)
        total.value += at.inside(term)
        with when(draw != 0):
            level = uniform_at(counter, at.times) * summed.value
            mean, precision, size = _choose(level, table, scratch)
            sites[POINT, at], sites[SCORE, at] = log_squares[at] - mean, 0.0
            sites[CURVATURE, at], shock = precision * observed, size * sign * observed
            sites[SHOCK, at], sites[SHOCK_SLOPE, at] = shock, -0.5 * shock
    terms[0] += (start := start_term(h[0], theta))
    return total.value.reduce() + start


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
    counter = reserve(stream, h.size * draw)
    return _terms(counter, (h, log_squares, data, theta, table), draw, scratch, terms, sites)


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
