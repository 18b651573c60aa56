"""A return given its log variance, as the filters see it.

Errors are a discrete scale mixture of normals, ``law``, with rows PROBABILITY and
INVERSE_SD; normal errors have one column. ``model`` holds the scalars below. The
rows of ``base`` are BASE_MEAN and OFFSET. A return's log variance h is the path plus its
offset, and its mean is the base mean plus loadings on exp(h / 2), exp(h) and h.
"""

import math

from pymc_sv.kernels.jit import Floats, inlined, kernel
from pymc_sv.kernels.simd.elementary import exp

DRIFT, PHI, SIGMA, RHO, THRESHOLD, ON_SD, ON_VARIANCE, ON_LOG = range(8)
# The map of skewed errors; a TAU of zero means that there is none.
TAU, SHIFT, SD, CENTRE = range(8, 12)
PROBABILITY, INVERSE_SD = range(2)
# A base of four rows also has a normal measurement of h, and its precision, zero in a gap.
BASE_MEAN, OFFSET, MEASURED, PRECISION = range(4)
# Output columns, a row per time point. Quantiles of the next return follow them.
LOG_DENSITY, PIT, H_MEAN, H_SQUARE, VOLATILITY, PREDICTED_VARIANCE = range(6)
COLUMNS = 6

NORMAL_HEIGHT = 1.0 / math.sqrt(2.0 * math.pi)


@inlined
def standardise(value: float, h: float, model: Floats) -> float:
    """Return a return less its base mean, in units of exp(h / 2) and less the rest of its mean."""
    inverse_sd = exp(-0.5 * h)
    return (value - model[ON_LOG] * h) * inverse_sd - model[ON_SD] - model[ON_VARIANCE] / inverse_sd


@kernel
def shock_of(error: float, model: Floats) -> float:
    """Return the normal shock behind an error."""
    if model[TAU] == 0.0:
        return error
    return (math.asinh(model[SD] * error + model[CENTRE]) - model[SHIFT]) / model[TAU]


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
def is_censored(y: float, model: Floats) -> bool:
    """Tell whether a return is only known to be small."""
    return y == 0.0 and model[THRESHOLD] > 0.0


@kernel
def normal_cdf(x: float) -> float:
    """Return the standard normal distribution function."""
    return 0.5 * math.erfc(-x / math.sqrt(2.0))


@kernel
def normal_mass(lower: float, upper: float) -> float:
    """Return the probability of an interval, accurately in either tail."""
    if lower + upper > 0.0:
        lower, upper = -upper, -lower
    return normal_cdf(upper) - normal_cdf(lower)


@kernel
def error_cdf(z: float, law: Floats) -> float:
    """Return the errors' distribution function."""
    total = 0.0
    for k in range(law.shape[1]):
        total += law[PROBABILITY, k] * normal_cdf(z * law[INVERSE_SD, k])
    return total


@kernel
def fill_likelihoods(
    y: float, base: float, h: Floats, model: Floats, law: Floats, z: Floats, out: Floats
) -> None:
    """Write the likelihood of ``y`` at each ``h``, and its standardised value to ``z``."""
    for i in range(h.size):
        z[i], out[i] = standardise(y - base, h[i], model), 0.0
    if math.isnan(y):
        out[:] = 1.0
    elif is_censored(y, model):
        for i in range(h.size):
            half = model[THRESHOLD] * exp(-0.5 * h[i])
            for k in range(law.shape[1]):
                w = law[INVERSE_SD, k]
                ends = shock_of((z[i] - half) * w, model), shock_of((z[i] + half) * w, model)
                out[i] += law[PROBABILITY, k] * normal_mass(*ends)
    elif model[TAU] != 0.0:
        for i in range(h.size):
            slope = model[SD] / model[TAU] / math.hypot(1.0, model[SD] * z[i] + model[CENTRE])
            out[i] = NORMAL_HEIGHT * slope * exp(-0.5 * (h[i] + shock_of(z[i], model) ** 2))
    else:
        for k in range(law.shape[1]):
            w = law[INVERSE_SD, k]
            height = NORMAL_HEIGHT * law[PROBABILITY, k] * w
            for i in range(h.size):
                out[i] += height * exp(-0.5 * (h[i] + (z[i] * w) ** 2))


@kernel
def record_filtered(h: Floats, weights: Floats, row: Floats) -> None:
    """Write the moments of a filtered distribution, whose weights sum to one."""
    mean = square = volatility = 0.0
    for i in range(h.size):
        mean += weights[i] * h[i]
        square += weights[i] * h[i] ** 2
        volatility += weights[i] * exp(0.5 * h[i])
    row[H_MEAN], row[H_SQUARE], row[VOLATILITY] = mean, square, volatility
