"""The density of one lane of a panel: a Gaussian AR(1) path and its returns.

Three laws serve. The plain one is that of :mod:`pymc_sv.kernels.density`. With ``latent``, the
errors keep lambda, and its standardised place v stays while the path and the parameters move.
With ``noise``, a known variance is added to exp(h), as when factors are integrated out.
Numba compiles only the law whose argument is not None.
"""

from typing import Any

from pymc_sv.kernels import places
from pymc_sv.kernels.density import (
    WITH_GRADIENT,
    add_transitions,
    fill_gradient,
    log_density,
)
from pymc_sv.kernels.elementary import exp, log
from pymc_sv.kernels.jit import Floats, inner, kernel
from pymc_sv.kernels.layout import (
    CURVATURE,
    DATA_ROWS,
    EXTRAS,
    OBSERVED,
    POINT,
    RESIDUAL,
    SCORE,
    SHOCK,
    SHOCK_SLOPE,
    TERMS,
    WORK_ROWS,
)

# A lane's theta also has the returns' constant mean, and its data the returns themselves.
MEAN, LANE_COLUMNS = EXTRAS, EXTRAS + 1
RETURN, LANE_ROWS = DATA_ROWS, DATA_ROWS + 1
# room: the work array, and then the room of :mod:`pymc_sv.kernels.places`.
PLACES = WORK_ROWS
LAW_ROWS = PLACES + places.ROOM_ROWS


@kernel
def centre_returns(data: Floats, theta: Floats) -> None:
    """Subtract the mean."""
    residual, observed, y, mean = data[RESIDUAL], data[OBSERVED], data[RETURN], theta[MEAN]
    for t in range(y.size):
        residual[t] = (y[t] - mean) * observed[t]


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


@inner
def residual_density(
    h: Floats,
    data: Floats,
    theta: Floats,
    student: int,
    depth: int,
    room: Floats,
    latent: Any,
    noise: Any,
) -> float:
    """Return log p(h, residuals | theta), and fill the work rows of ``room`` to a depth."""
    if latent is not None:
        return places.log_density(h, latent, data, theta, student, depth, room[PLACES:], room)
    if noise is not None:
        return _noisy(h, data, theta, depth, room, noise)
    return log_density(h, data, theta, student, depth, room)
