"""A return given its log variance, as the filters see it.

An error is that of a law, times sqrt(lambda), which takes a few values: just 1, unless the model
keeps lambda, and then the law is normal. A return's log variance h is the path plus its offset,
and its mean is the base mean plus loadings on exp(h / 2), exp(h) and h.
"""

import math

import numpy as np

from pymc_sv.kernels.jit import Floats, Vector, allocating, inlined, kernel
from pymc_sv.kernels.records import Record
from pymc_sv.kernels.simd.elementary import exp
from pymc_sv.kernels.targets.errors.law import ErrorLaw

# The rows of a base. One of four also has a normal measurement of h, and its precision, zero in a
# gap.
BASE_MEAN, OFFSET, MEASURED, PRECISION = range(4)
# Output columns, a row per time point. Quantiles of the next return follow them.
LOG_DENSITY, PIT, H_MEAN, H_SQUARE, VOLATILITY, PREDICTED_VARIANCE = range(6)
COLUMNS = 6

NORMAL_HEIGHT = 1.0 / math.sqrt(2.0 * math.pi)


class Observation(Record):
    """The law of a return given h."""

    law: ErrorLaw
    theta: Vector  # the path's dynamics, if it is of first order, and the law's shape
    probabilities: Vector  # (k,): of each value of lambda
    inverse_sds: Vector  # (k,): lambda^(-1/2)
    threshold: float  # the size below which a return is recorded as zero
    on_sd: float
    on_variance: float
    on_log: float


@inlined
def standardise(value: float, h: float, seen: Observation) -> float:
    """Return a return less its base mean, in units of exp(h / 2) and less the rest of its mean."""
    inverse_sd = exp(-0.5 * h)
    return (value - seen.on_log * h) * inverse_sd - seen.on_sd - seen.on_variance / inverse_sd


@kernel
def measure(base: Floats, t: int, h: Floats, weights: Floats) -> float:
    """Take in the measurement at time t, if there is one, and return its log density."""
    if base.shape[0] <= MEASURED or base[PRECISION, t] == 0.0:
        return 0.0
    before, value, precision = weights.sum(), base[MEASURED, t], base[PRECISION, t]
    for i in range(h.size):
        weights[i] *= exp(-0.5 * precision * (h[i] - value) ** 2)
    share = weights.sum() / before
    for i in range(h.size):
        weights[i] /= share
    return math.log(share * NORMAL_HEIGHT * math.sqrt(precision))


@inlined
def is_censored(y: float, seen: Observation) -> bool:
    """Tell whether a return is only known to be small."""
    return y == 0.0 and seen.threshold > 0.0


@allocating
def shocks_of(z: Floats, inverse_sd: float, seen: Observation) -> tuple[Floats, Floats]:
    """Return the log densities and the shocks of standardised returns, at one value of lambda."""
    log_densities, shocks = np.empty(z.size), np.empty(z.size)
    for i in range(z.size):
        shocks[i] = inverse_sd * z[i]
    seen.law.describe(shocks, seen.theta, log_densities, shocks)
    return log_densities, shocks


@allocating
def fill_likelihoods(
    y: float, base: float, h: Floats, seen: Observation, z: Floats, out: Floats
) -> None:
    """Write the likelihood of ``y`` at each ``h``, and its standardised value to ``z``."""
    n, censored = h.size, is_censored(y, seen)
    ends = np.empty(2 * n * censored)
    for i in range(n):
        z[i], out[i] = standardise(y - base, h[i], seen), math.isnan(y)
    for i in range(n * censored):
        half = seen.threshold * exp(-0.5 * h[i])
        ends[i], ends[n + i] = z[i] - half, z[i] + half
    for k in range(0 if math.isnan(y) else seen.probabilities.size):
        log_densities, shocks = shocks_of(ends if censored else z, seen.inverse_sds[k], seen)
        if censored:
            # The shock is symmetric, and its distribution function is accurate on the left.
            for i in range(n):
                if shocks[i] + shocks[n + i] > 0.0:
                    shocks[i], shocks[n + i] = -shocks[n + i], -shocks[i]
            seen.law.cumulate(shocks, seen.theta)
            for i in range(n):
                out[i] += seen.probabilities[k] * (shocks[n + i] - shocks[i])
        else:
            height = NORMAL_HEIGHT * seen.probabilities[k] * seen.inverse_sds[k]
            for i in range(n):
                out[i] += height * exp(log_densities[i] - 0.5 * h[i])


@allocating
def cumulative(z: Floats, weights: Floats, inverse_sd: float, seen: Observation) -> float:
    """Return the weighted distribution function at standardised returns, at one value of lambda."""
    shocks, total = shocks_of(z, inverse_sd, seen)[1], 0.0
    seen.law.cumulate(shocks, seen.theta)
    for i in range(z.size):
        total += weights[i] * shocks[i]
    return total


@kernel
def record_filtered(h: Floats, weights: Floats, row: Floats) -> None:
    """Write the moments of a filtered distribution, whose weights sum to one."""
    mean = square = volatility = 0.0
    for i in range(h.size):
        mean += weights[i] * h[i]
        square += weights[i] * h[i] ** 2
        volatility += weights[i] * exp(0.5 * h[i])
    row[H_MEAN], row[H_SQUARE], row[VOLATILITY] = mean, square, volatility
