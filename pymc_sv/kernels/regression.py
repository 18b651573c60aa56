"""A regression whose coefficients are independent stationary AR(1) paths.

    y[t] = loadings[t] . q[t] + noise of precision weights[t]  (zero in a gap).

``dynamics`` has the rows MU, PHI and SIGMA, and a column per coefficient.
"""

import math
from typing import Any

import numpy as np

from pymc_sv.kernels.jit import Floats, Stream, allocating, inlined
from pymc_sv.kernels.variates import fill_normal

MU, PHI, SIGMA = range(3)


@inlined
def _filter(r: Any, arrays: tuple[Floats, ...]) -> float:
    y, loadings, weights, dynamics, state, gains, errors = arrays
    mu, phi, sigma, mean = dynamics[MU], dynamics[PHI], dynamics[SIGMA], state[r]
    state[:] = 0.0
    total, product = 0.0, 1.0
    for i in range(r):
        if not (sigma[i] > 0.0 and abs(phi[i]) < 1.0):
            return math.nan
        state[i, i], mean[i] = sigma[i] ** 2 / (1.0 - phi[i] ** 2), mu[i]
    for t in range(y.size):
        variance, error = 0.0, y[t]
        for i in range(r):
            covariance = 0.0
            for j in range(r):
                covariance += state[i, j] * loadings[t, j]
            gains[t, i] = covariance
            variance += loadings[t, i] * covariance
            error -= loadings[t, i] * mean[i]
        growth = 1.0 + weights[t] * variance
        precision = weights[t] / growth
        errors[t], total, product = (
            precision * error,
            total + precision * error**2,
            product * growth,
        )
        if product > 1e200:
            total, product = total + math.log(product), 1.0
        for i in range(r):
            mean[i] = mu[i] + phi[i] * (mean[i] + gains[t, i] * errors[t] - mu[i])
            for j in range(i + 1):
                filtered = state[i, j] - precision * gains[t, i] * gains[t, j]
                state[i, j] = state[j, i] = phi[i] * phi[j] * filtered
            state[i, i] += sigma[i] ** 2
        for i in range(r):
            gains[t, i] *= precision
    return -0.5 * (total + math.log(product))


@allocating
def kalman_filter(arrays: tuple[Floats, ...]) -> float:
    """Return the log likelihood, up to a term in the weights; store the gains and scaled errors.

    ``arrays`` is (y, loadings, weights, dynamics, state, gains, errors), where ``state``
    is scratch: r rows for the covariance and one for the mean.
    """
    r = arrays[1].shape[1]
    # Each branch gets a copy whose short loops the compiler unrolls. A plain constant
    # would make Numba compile the filter again for that literal.
    if r == 1:
        return _filter(np.int64(1), arrays)
    if r == 2:
        return _filter(np.int64(2), arrays)
    if r == 3:
        return _filter(np.int64(3), arrays)
    if r == 4:
        return _filter(np.int64(4), arrays)
    return _filter(r, arrays)


@allocating
def draw_coefficients(
    stream: Stream,
    q: Floats,
    y: Floats,
    loadings: Floats,
    weights: Floats,
    dynamics: Floats,
    state: Floats,
    gains: Floats,
    errors: Floats,
) -> None:
    """Draw all paths into ``q``: a prior draw plus a smoothed error (Durbin and Koopman, 2002)."""
    n, r = loadings.shape
    mu, phi, sigma = dynamics[MU], dynamics[PHI], dynamics[SIGMA]
    fill_normal(stream, q.reshape(n * r))
    fill_normal(stream, errors)
    for t in range(n):
        errors[t] = y[t] - errors[t] / math.sqrt(weights[t]) if weights[t] else 0.0
        for i in range(r):
            q[t, i] = (
                phi[i] * q[t - 1, i] + sigma[i] * q[t, i]
                if t
                else sigma[i] * q[0, i] / math.sqrt(1.0 - phi[i] ** 2)
            )
            errors[t] -= loadings[t, i] * q[t, i]
    kalman_filter((errors, loadings, weights, dynamics, state, gains, errors))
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
        correction = 0.0
        for t in range(n):
            correction = phi[i] * correction + sigma[i] ** 2 * gains[t, i] / (
                1.0 if t else 1.0 - phi[i] ** 2
            )
            q[t, i] += mu[i] + correction
