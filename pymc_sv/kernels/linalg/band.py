"""The normal law of a quadratic with a narrow band, from its gradient at a few points."""

import math

import numpy as np

from pymc_sv.kernels.jit import Floats, allocating
from pymc_sv.kernels.linalg.spread import spread_of


@allocating
def narrow_normal(
    gradients: Floats, width: int
) -> tuple[Floats, Floats, Floats, float, float, float]:
    """Take the gradient at a point, and then at that point plus each comb.

    Returns the precision's Cholesky band with a row per element, the step to the mode, the
    vectors of :func:`spread_of`, the rise to the mode, the band's log determinant, and the sum
    of each diagonal entry times its element's variance. An improper law gives NaN.
    """
    period, size = len(gradients) - 1, gradients.shape[1]
    root, step, diagonal = np.zeros((size, width + 1)), gradients[0].copy(), np.empty(size)
    for t in range(size):
        comb = gradients[1 + t % period]
        for j in range(min(width + 1, size - t)):
            root[t, j] = gradients[0, t + j] - comb[t + j]
        diagonal[t] = root[t, 0]
    rise, log_determinant, product = 0.0, 0.0, 1.0
    for t in range(size):
        pivot, later = math.sqrt(root[t, 0]), min(width + 1, size - t)
        inverse = 1.0 / pivot
        root[t, 0], step[t], product = pivot, step[t] * inverse, product * pivot
        rise += 0.5 * step[t] ** 2
        for j in range(1, later):
            root[t, j] *= inverse
            step[t + j] -= root[t, j] * step[t]
            for i in range(1, j + 1):
                root[t + i, j - i] -= root[t, j] * root[t, i]
        if not 1e-100 < product < 1e100:
            log_determinant, product = log_determinant + math.log(product), 1.0
    for t in range(size - 1, -1, -1):
        for j in range(1, min(width + 1, size - t)):
            step[t] -= root[t, j] * step[t + j]
        step[t] /= root[t, 0]
    vectors, stiffness = spread_of(root), 0.0
    for t in range(size):
        for j in range(width + 1):
            stiffness += diagonal[t] * vectors[t, j] ** 2
    return root, step, vectors, rise, log_determinant + math.log(product), stiffness
