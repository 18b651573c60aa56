"""The density of one lane of a panel: a Gaussian AR(1) path and its returns.

Three laws serve. The plain one is that of :mod:`pymc_sv.kernels.density`. With ``latent``, the
errors keep lambda, and its standardised place v stays while the path and the parameters move.
With ``noise``, a known variance is added to exp(h), as when factors are integrated out.
Numba compiles only the law whose argument is not None.
"""

from typing import Any

from pymc_sv.kernels.density import (
    NOT_STUDENT,
    VALUE,
    WITH_GRADIENT,
    WITH_SITES,
    add_transitions,
    fill_gradient,
    log_density,
)
from pymc_sv.kernels.elementary import exp, log
from pymc_sv.kernels.jit import Floats, at_run_time, inner, kernel
from pymc_sv.kernels.layout import (
    CURVATURE,
    DATA_ROWS,
    DRIFT,
    EXTRAS,
    OBSERVED,
    PHI,
    POINT,
    RESIDUAL,
    RHO,
    SCORE,
    SHOCK,
    SHOCK_SLOPE,
    SIGMA,
    TAIL,
    TERMS,
    WORK_ROWS,
)
from pymc_sv.kernels.scales import (
    CENTRE,
    FRAME_ROWS,
    SPREAD,
    colour_scales,
    divide_by_scales,
    fit_frame,
    log_scale_density,
)

# A lane's theta also has the returns' constant mean, and its data the returns themselves.
MEAN, LANE_COLUMNS = EXTRAS, EXTRAS + 1
RETURN, LANE_ROWS = DATA_ROWS, DATA_ROWS + 1
# room: the work array, lambda's frame, and log lambda at the last path evaluated.
FRAME = WORK_ROWS
LOG_SCALES = FRAME + FRAME_ROWS
LAW_ROWS = LOG_SCALES + 1


@kernel
def centre_returns(data: Floats, theta: Floats) -> None:
    """Subtract the mean."""
    residual, observed, y, mean = data[RESIDUAL], data[OBSERVED], data[RETURN], theta[MEAN]
    for t in range(y.size):
        residual[t] = (y[t] - mean) * observed[t]


@kernel
def fit_scales(h: Floats, data: Floats, theta: Floats, student: int, room: Floats) -> None:
    """Approximate the conditional distribution of each lambda."""
    centre_returns(data, theta)
    explained, drift, phi = room[LOG_SCALES], theta[DRIFT], theta[PHI]
    ratio = theta[RHO] / theta[SIGMA]
    for t in range(h.size - 1):
        explained[t] = ratio * (h[t + 1] - drift - phi * h[t])
    leverage, frame = (explained, theta[RHO] ** 2), room[FRAME:LOG_SCALES]
    fit_frame(h, data[RESIDUAL], data[OBSERVED], leverage, theta[TAIL], student != 0, frame)


@inner
def _divide(data: Floats, theta: Floats, student: int, room: Floats) -> float:
    centre_returns(data, theta)
    deviation, residual = room[TERMS], data[RESIDUAL]
    for t in range(residual.size):
        deviation[t] = residual[t]
    sums = divide_by_scales(deviation, data[OBSERVED], room[LOG_SCALES], student != 0, residual)
    return log_scale_density(sums, residual.size, theta[TAIL], student)


@inner
def _latent(
    h: Floats, data: Floats, theta: Floats, student: int, depth: int, room: Floats, v: Floats
) -> float:
    """Return the exact density. The sites, which only propose, average over lambda."""
    fit_scales(h, data, theta, student, room)
    frame, log_scales, tail = room[FRAME:LOG_SCALES], room[LOG_SCALES], theta[TAIL]
    total = colour_scales(frame, student != 0, v, log_scales) + _divide(data, theta, student, room)
    total += log_density(h, data, theta, at_run_time(NOT_STUDENT), at_run_time(VALUE), room)
    if depth < WITH_SITES:
        return total
    centre, spread, curvature, slope = (
        frame[CENTRE],
        frame[SPREAD],
        room[CURVATURE],
        room[SHOCK_SLOPE],
    )
    for t in range(h.size):
        c, variance = centre[t], spread[t] ** 2
        log_scales[t] = -log(c * (c * c + 3.0 * variance)) if student else c - 0.5 * variance
    _divide(data, theta, student, room)
    log_density(h, data, theta, at_run_time(NOT_STUDENT), depth, room)
    for t in range(h.size):
        prior = (0.5 * tail - 1.0) * exp(-log_scales[t]) if student else 1.0 / tail**2
        share = prior / (prior + curvature[t])
        curvature[t] *= share
        slope[t] *= share
    return total


@inner
def _noisy(
    h: Floats, data: Floats, theta: Floats, depth: int, work: Floats, noise: Floats
) -> float:
    residual, observed, terms = data[RESIDUAL], data[OBSERVED], work[TERMS]
    share, square, shock, slope = work[SCORE], work[CURVATURE], work[SHOCK], work[SHOCK_SLOPE]
    for t in range(h.size):
        share[t] = exp(h[t])
    for t in range(h.size):
        terms[t] = noise[t] + share[t]
    for t in range(h.size):
        precision = observed[t] / terms[t]
        share[t] *= precision
        square[t] = residual[t] * residual[t] * precision
    for t in range(h.size):
        terms[t] = -0.5 * (observed[t] * log(terms[t]) + square[t])
    shock[:], slope[:] = 0.0, 0.0
    total = add_transitions(h, observed, theta, work)
    if depth >= WITH_GRADIENT:
        point = work[POINT]
        for t in range(h.size):
            own, size = share[t], square[t]
            share[t] = 0.5 * own * (size - 1.0)
            square[t], point[t] = 0.5 * own * own * size - (1.0 - own) * share[t], h[t]
        fill_gradient(h, theta, work)
    return total


@kernel
def residual_density(
    h: Floats, data: Floats, theta: Floats, student: int, depth: int, room: Floats, noise: Any
) -> float:
    """Return the log density, given the residuals as they stand."""
    if noise is not None:
        return _noisy(h, data, theta, depth, room, noise)
    return log_density(h, data, theta, student, depth, room)


@kernel
def lane_density(
    h: Floats,
    data: Floats,
    theta: Floats,
    student: int,
    depth: int,
    room: Floats,
    latent: Any,
    noise: Any,
) -> float:
    """Return log p(h, y | theta), and fill the work rows of ``room`` to the given depth."""
    if latent is not None:
        return _latent(h, data, theta, student, depth, room, latent)
    centre_returns(data, theta)
    return residual_density(h, data, theta, student, depth, room, noise)
