"""A regression whose coefficients are independent first-order paths, by the Kalman filter.

    y[t] = loadings[t] . q[t] + noise of precision weights[t]  (zero in a gap).

``dynamics`` has the rows DRIFT to START_SD of :mod:`pymc_sv.kernels.targets.layout`, a column per
coefficient, and on its last axis a tile of candidates, which one pass filters together. The filter
carries covariances, so unlike a precision's band it stays accurate as an sd falls to zero.
"""

import math
from itertools import product
from typing import Any

from pymc_sv.kernels.jit import Floats, Stream, allocating, kernel
from pymc_sv.kernels.simd.arithmetic import LogSum
from pymc_sv.kernels.simd.tracing import Cell, Rank, Rows, Tile, count, traced
from pymc_sv.kernels.simd.variates import fill_normal
from pymc_sv.kernels.targets.layout import DRIFT, PHI, SIGMA, START_MEAN, START_SD

# Up to so many coefficients the filter is compiled for their number, and its state is in registers.
MOST_UNROLLED = 6


class _Registers(dict[Any, Cell]):
    """Stands for the filter's state where its indices are known while tracing."""

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(index).value

    def __setitem__(self, index: Any, value: Any) -> None:
        if index not in self:
            super().__setitem__(index, Cell(value))
        super().__getitem__(index).value = value


@traced
def _filter(
    rank: Rank, regression: list[Rows], dynamics: Rows, scratch: list[Rows], out: Rows
) -> None:
    (y, loadings, weights), (state, gains, errors), at = regression, scratch, Tile(0)
    r, squares, logs = len(rank) or loadings.shape[1], Cell(0.0), LogSum()
    below: Any = range if rank else count
    # The covariance's lower triangle, and after it the mean and the covariance with y.
    state, mean, gain = _Registers() if rank else state, r, r + 1
    if rank:
        rows = product(range(START_SD + 1), range(r))
        dynamics = {(row, i, at): dynamics[row, i, at] for row, i in rows}
    for i in below(r):
        for j in below(i):
            state[i, j, at] = 0.0
        state[i, i, at] = dynamics[START_SD, i, at] * dynamics[START_SD, i, at]
        state[mean, i, at] = dynamics[START_MEAN, i, at]
    for t in count(y.size):
        variance, error = Cell(0.0), Cell(y[t])
        for i in below(r):
            own = Cell(state[i, i, at] * loadings[t, i])
            for j in below(i):
                own.value += state[i, j, at] * loadings[t, j]
                state[gain, j, at] += state[i, j, at] * loadings[t, i]
            state[gain, i, at] = own.value
        for i in below(r):
            variance.value += loadings[t, i] * state[gain, i, at]
            error.value -= loadings[t, i] * state[mean, i, at]
        logs.add(growth := 1.0 + weights[t] * variance.value)
        precision = weights[t] / growth
        squares.value += (pull := precision * error.value) * error.value
        errors[t] = pull.first()
        for i in below(r):
            phi, sigma = dynamics[PHI, i, at], dynamics[SIGMA, i, at]
            covariance, scaled = state[gain, i, at], precision * state[gain, i, at]
            filtered, gains[t, i] = state[mean, i, at] + covariance * pull, scaled.first()
            state[mean, i, at] = dynamics[DRIFT, i, at] + phi * filtered
            state[i, i, at] = sigma * sigma + phi * phi * (state[i, i, at] - scaled * covariance)
            for j in below(i):
                filtered = state[i, j, at] - scaled * state[gain, j, at]
                state[i, j, at] = phi * dynamics[PHI, j, at] * filtered
    out[at] = -0.5 * (squares.value + logs.by_element())


@kernel
def kalman_filter(
    rank: Rank,
    regression: tuple[Floats, ...],
    dynamics: Floats,
    scratch: tuple[Floats, ...],
    out: Floats,
) -> None:
    """Write each candidate's log likelihood, up to a term in the weights.

    An empty ``rank`` serves any r. ``regression`` is (y, loadings, weights). ``scratch`` is the
    state, of shape (r + 2, r, WIDTH), and then the first candidate's gains and scaled errors.
    """
    _filter(rank, regression, dynamics, scratch, out)


@allocating
def draw_coefficients(
    stream: Stream,
    q: Floats,
    rank: Rank,
    regression: tuple[Floats, ...],
    dynamics: Floats,
    scratch: tuple[Floats, ...],
    out: Floats,
) -> None:
    """Draw ``q`` for the first candidate: noise plus a smoothed mean (Durbin and Koopman, 2002)."""
    (y, loadings, weights), (_, gains, errors), own = regression, scratch, dynamics[:, :, 0].copy()
    (n, r), phi = loadings.shape, own[PHI]
    fill_normal(stream, q.reshape(n * r))
    fill_normal(stream, errors)
    for t in range(n):
        errors[t] = y[t] - errors[t] / math.sqrt(weights[t]) if weights[t] else 0.0
        for i in range(r):
            q[t, i] = (
                phi[i] * q[t - 1, i] + own[SIGMA, i] * q[t, i] if t else own[START_SD, i] * q[0, i]
            )
            errors[t] -= loadings[t, i] * q[t, i]
    kalman_filter(rank, (errors, loadings, weights), dynamics, scratch, out)
    for t in range(n - 1, -1, -1):
        # From here on, row t of the gains holds the smoother's weighted sum of later errors.
        surprise = errors[t]
        for i in range(r):
            surprise -= gains[t, i] * phi[i] * gains[t + 1, i] if t < n - 1 else 0.0
        for i in range(r):
            gains[t, i] = loadings[t, i] * surprise + (
                phi[i] * gains[t + 1, i] if t < n - 1 else 0.0
            )
    for i in range(r):
        mean = own[START_MEAN, i] + own[START_SD, i] ** 2 * gains[0, i]
        q[0, i] += mean
        for t in range(1, n):
            mean = own[DRIFT, i] + phi[i] * mean + own[SIGMA, i] ** 2 * gains[t, i]
            q[t, i] += mean
