"""Proposals for a handful of parameters, compiled because NumPy's call overhead would dominate.

A Student-t mixture is one array with a slice per component: row 0 starts with
the weight, row 1 with the log of the weight over the Cholesky determinant, row 2
is the centre, and the rest is the lower Cholesky factor.

The mixture describes mu's coordinate after division by :func:`level_scale`. In
the array ``level``, two rows give atanh(phi) and log(sigma) as linear functions
of z, intercept last. A negative POSITION turns the scaling off.
"""

import math

from pymc_sv.kernels.jit import Floats, Integers, Stream, inner, kernel
from pymc_sv.kernels.simd.variates import normal, uniform

DEGREES_OF_FREEDOM = 8
WEIGHT, LOG_HEIGHT, CENTRE, CHOLESKY = range(4)
SETTINGS, ATANH_PHI, LOG_SIGMA = range(3)
POSITION, ANCHOR, LENGTH, NOISE, PRIOR_PRECISION = range(5)


@kernel
def walk(
    stream: Stream, root: Floats, scale: float, index: Integers, noise: Floats, z: Floats
) -> None:
    """Add to ``z[index]`` a symmetric step of covariance about scale^2 root root'.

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
    for i in range(index.size):
        for j in range(index.size):
            z[index[i]] += scale * root[i, j] * noise[j]


@kernel
def level_scale(level: Floats, z: Floats) -> float:
    """Return the posterior sd of mu given phi and sigma, which soars as phi nears 1."""
    settings = level[SETTINGS]
    if settings[POSITION] < 0:
        return 1.0
    atanh_phi, log_sigma = level[ATANH_PHI, z.size], level[LOG_SIGMA, z.size]
    for i in range(z.size):
        if i != settings[POSITION]:
            atanh_phi += level[ATANH_PHI, i] * z[i]
            log_sigma += level[LOG_SIGMA, i] * z[i]
    gap = 2.0 / (1.0 + math.exp(2.0 * atanh_phi))
    variance = settings[NOISE] + math.exp(2.0 * log_sigma) / (
        gap * ((settings[LENGTH] - 2) * gap + 2)
    )
    return 1.0 / math.sqrt(1.0 / variance + settings[PRIOR_PRECISION])


@inner
def _log_density(
    mixture: Floats, level: Floats, z: Floats, index: Integers, noise: Floats
) -> float:
    total, scale = 0.0, level_scale(level, z)
    for k in range(mixture.shape[0]):
        distance = 0.0
        for i in range(index.size):
            value = z[index[i]]
            if index[i] == level[SETTINGS, POSITION]:
                value = (value - level[SETTINGS, ANCHOR]) / scale
            value -= mixture[k, CENTRE, i]
            for j in range(i):
                value -= mixture[k, CHOLESKY + i, j] * noise[j]
            noise[i] = value / mixture[k, CHOLESKY + i, i]
            distance += noise[i] ** 2
        decay = 0.5 * (DEGREES_OF_FREEDOM + index.size) * math.log1p(distance / DEGREES_OF_FREEDOM)
        total += math.exp(mixture[k, LOG_HEIGHT, 0] - decay)
    return math.log(total / scale)


@kernel
def draw_independent(
    stream: Stream, mixture: Floats, level: Floats, index: Integers, noise: Floats, z: Floats
) -> float:
    """Redraw ``z[index]`` in place; return the proposal's log density before, less after."""
    backward = _log_density(mixture, level, z, index, noise)
    chosen, share = 0, uniform(stream)
    while chosen < mixture.shape[0] - 1 and share > mixture[chosen, WEIGHT, 0]:
        share -= mixture[chosen, WEIGHT, 0]
        chosen += 1
    product = 1.0
    for _ in range(DEGREES_OF_FREEDOM // 2):
        product *= uniform(stream)
    stretch = math.sqrt(DEGREES_OF_FREEDOM / (-2.0 * math.log(product)))
    for i in range(index.size):
        noise[i] = stretch * normal(stream)
        z[index[i]] = mixture[chosen, CENTRE, i]
        for j in range(i + 1):
            z[index[i]] += mixture[chosen, CHOLESKY + i, j] * noise[j]
    position = int(level[SETTINGS, POSITION])
    if position >= 0:
        z[position] = level[SETTINGS, ANCHOR] + level_scale(level, z) * z[position]
    return backward - _log_density(mixture, level, z, index, noise)
