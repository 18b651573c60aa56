"""Outliers or jumps: an indicator times a normal size at each time (Tsay, 2010, section 12.6)."""

import math

from pymc_sv.kernels.jit import Floats, Stream, kernel
from pymc_sv.kernels.simd.variates import normal, uniform

CHANCE, SIZE_MEAN, SIZE_SD = range(3)


@kernel
def draw_indicators(
    stream: Stream,
    residuals: Floats,
    weights: Floats,
    response: Floats,
    prior: Floats,
    on: Floats,
    size: Floats,
) -> None:
    """Draw each pair in turn: the indicator with its size integrated out, and then the size.

    A unit effect at t raises the mean at t + k by ``response[t, k]``. The ``residuals``,
    whose precisions are ``weights``, are kept up to date.
    """
    for t in range(on.size):
        old, reach = on[t] * size[t], min(response.shape[1], on.size - t)
        mean, sd = prior[SIZE_MEAN, t], prior[SIZE_SD, t]
        precision, linear = 1.0 / sd**2, mean / sd**2
        for k in range(reach):
            precision += weights[t + k] * response[t, k] ** 2
            linear += weights[t + k] * response[t, k] * (residuals[t + k] + response[t, k] * old)
        log_factor = 0.5 * (linear**2 / precision - (mean / sd) ** 2 - math.log(precision * sd**2))
        chance = prior[CHANCE, t]
        if 0.0 < chance < 1.0:
            chance = 1.0 / (1.0 + (1.0 - chance) / chance * math.exp(-log_factor))
        on[t] = uniform(stream) < chance
        if on[t]:
            mean, sd = linear / precision, 1.0 / math.sqrt(precision)
        size[t] = mean + sd * normal(stream)
        for k in range(reach):
            residuals[t + k] -= response[t, k] * (on[t] * size[t] - old)
