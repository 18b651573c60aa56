"""Proposals for a handful of parameters, compiled because NumPy's call overhead would dominate.

A Student-t mixture is one array with a slice per component: row 0 starts with
the weight, row 1 with the log of the weight over the Cholesky determinant, row 2
is the centre, and the rest is the lower Cholesky factor.
"""

import math

from pymc_sv.kernels.jit import Floats, Integers, Stream, kernel
from pymc_sv.kernels.variates import normal, uniform

DEGREES_OF_FREEDOM = 8
WEIGHT, LOG_HEIGHT, CENTRE, CHOLESKY = range(4)


@kernel
def walk(
    stream: Stream, z: Floats, index: Integers, root: Floats, scale: float, noise: Floats, out: Floats
) -> None:
    """Write ``z`` plus a symmetric step of covariance about scale^2 root root' to ``out``.

    Steps have nearly fixed length, since very short ones waste an evaluation.
    One in ten is shrunk by a random factor, so that no scale freezes the chain.
    """
    length = 0.0
    for i in range(index.size):
        noise[i] = normal(stream)
        length += noise[i] ** 2
    scale *= math.sqrt(index.size / length) * (0.7 + 0.6 * uniform(stream))
    if uniform(stream) < 0.1:
        scale *= uniform(stream) ** 2
    for i in range(z.size):
        out[i] = z[i]
    for i in range(index.size):
        for j in range(index.size):
            out[index[i]] += scale * root[i, j] * noise[j]


@kernel
def student_log_density(mixture: Floats, x: Floats, index: Integers, noise: Floats) -> float:
    """Return the mixture's log density at ``x[index]``, up to a constant."""
    total = 0.0
    for component in mixture:
        distance = 0.0
        for i in range(index.size):
            value = x[index[i]] - component[CENTRE, i]
            for j in range(i):
                value -= component[CHOLESKY + i, j] * noise[j]
            noise[i] = value / component[CHOLESKY + i, i]
            distance += noise[i] ** 2
        decay = 0.5 * (DEGREES_OF_FREEDOM + index.size) * math.log1p(distance / DEGREES_OF_FREEDOM)
        total += math.exp(component[LOG_HEIGHT, 0] - decay)
    return math.log(total)


@kernel
def draw_student(
    stream: Stream, mixture: Floats, z: Floats, index: Integers, noise: Floats, out: Floats
) -> float:
    """Write ``z`` to ``out`` with ``index`` drawn from the mixture; return the log density."""
    chosen, level = 0, uniform(stream)
    while chosen < mixture.shape[0] - 1 and level > mixture[chosen, WEIGHT, 0]:
        level -= mixture[chosen, WEIGHT, 0]
        chosen += 1
    product = 1.0
    for _ in range(DEGREES_OF_FREEDOM // 2):
        product *= uniform(stream)
    stretch = math.sqrt(DEGREES_OF_FREEDOM / (-2.0 * math.log(product)))
    for i in range(z.size):
        out[i] = z[i]
    for i in range(index.size):
        noise[i] = stretch * normal(stream)
        out[index[i]] = mixture[chosen, CENTRE, i]
        for j in range(i + 1):
            out[index[i]] += mixture[chosen, CHOLESKY + i, j] * noise[j]
    return student_log_density(mixture, out, index, noise)
