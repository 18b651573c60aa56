"""The density of one lane of a panel: a Gaussian AR(1) path and its returns.

The plain law is that of :mod:`pymc_sv.kernels.targets.density`. With ``latent``, the
errors keep lambda, and its standardised place v stays while the path and the parameters move.
With ``noise``, a known variance is added to exp(h), as when factors are integrated out.
Numba compiles only the law whose argument is not None.
"""

from typing import Any

from pymc_sv.kernels.jit import Floats, inner, kernel
from pymc_sv.kernels.simd.arithmetic import LogSum
from pymc_sv.kernels.simd.elementary import exp, log
from pymc_sv.kernels.simd.tracing import Real, Rows, Tile, traced, where
from pymc_sv.kernels.targets import places
from pymc_sv.kernels.targets.density import VALUE, Expansion, log_density, with_transitions
from pymc_sv.kernels.targets.layout import (
    DATA_ROWS,
    EXTRAS,
    OBSERVED,
    RESIDUAL,
    WORK_ROWS,
)

# A lane's theta also has the returns' constant mean, and its data the returns themselves.
MEAN, LANE_COLUMNS = EXTRAS, EXTRAS + 1
RETURN, LANE_ROWS = DATA_ROWS, DATA_ROWS + 1
# room: the work array, and then the room of :mod:`pymc_sv.kernels.targets.places`.
PLACES = WORK_ROWS
LAW_ROWS = PLACES + places.ROOM_ROWS


@kernel
def centre_returns(data: Floats, theta: Floats) -> None:
    """Subtract the mean."""
    residual, observed, y, mean = data[RESIDUAL], data[OBSERVED], data[RETURN], theta[MEAN]
    for t in range(y.size):
        residual[t] = (y[t] - mean) * observed[t]


@traced
def _noisy(h: Rows, data: Rows, theta: Rows, depth: Real, work: Rows, noise: Rows) -> Real:
    def returns(at: Tile) -> Expansion:
        own, residual, observed = exp(h[at]), data[RESIDUAL, at], data[OBSERVED, at]
        variance = noise[at] + own
        precision = observed / variance
        share, square = own * precision, residual * residual * precision
        score = 0.5 * share * (square - 1.0)
        curvature = 0.5 * share * share * square - (1.0 - share) * score
        return Expansion(-0.5 * (observed * log(variance) + square), 0.0, 0.0, score, curvature)

    return with_transitions(returns, h, data, theta, depth, work)


@traced
def _noisy_total(h: Rows, data: Rows, theta: Rows, work: Rows, noise: Rows) -> Real:
    """Return the same total without a log at each time, and so without whole terms."""
    logs = LogSum()

    def returns(at: Tile) -> Expansion:
        variance, residual = noise[at] + exp(h[at]), data[RESIDUAL, at]
        logs.add(variance := where(data[OBSERVED, at] != 0.0, variance, 1.0))
        return Expansion(-0.5 * residual * residual / variance)

    return with_transitions(returns, h, data, theta, None, work) - 0.5 * logs.total()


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
        if depth == VALUE:
            return _noisy_total(h, data, theta, room, noise)
        return _noisy(h, data, theta, depth, room, noise)
    return log_density(h, data, theta, student, depth, room)
