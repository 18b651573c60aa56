"""A banded Gaussian's covariances within its band, as inner products of short vectors."""

import math

import numpy as np

from pymc_sv.kernels.jit import Floats, allocating, inlined
from pymc_sv.kernels.linalg.band import Banded
from pymc_sv.kernels.linalg.solver import LOW, ROOT, SHIFT


@inlined
def _orthonormalise(basis: Floats, count: int) -> float:
    """Make row ``count`` a unit vector at right angles to those before; return its squared rest."""
    row = basis[count]
    for other in range(count):
        overlap = 0.0
        for i in range(row.size):
            overlap += row[i] * basis[other, i]
        for i in range(row.size):
            row[i] -= overlap * basis[other, i]
    rest = 1e-300
    for i in range(row.size):
        rest += row[i] * row[i]
    for i in range(row.size):
        row[i] /= math.sqrt(rest)
    return rest


@allocating
def spread_of(factor: Floats) -> Floats:
    """Return a vector per element, given a factor; see :mod:`.solver`.

    An element is a combination of the next few plus a shock. Its vector is that combination of
    theirs, plus the shock's sd in the one direction that they leave free.
    """
    length, size = len(factor) - ROOT, factor.shape[1]
    vectors, basis = np.zeros((size, length)), np.zeros((length, length))
    for t in range(size - 1, -1, -1):
        later = min(length - 1, size - 1 - t)
        if length == 2 and later:
            a, b = vectors[t + 1, 0], vectors[t + 1, 1]
            across = factor[ROOT, t] / math.sqrt(a * a + b * b)
            vectors[t, 0] = factor[LOW, t] * a + across * b
            vectors[t, 1] = factor[LOW, t] * b - across * a
            continue
        for j in range(later):
            for i in range(length):
                basis[j, i] = vectors[t + 1 + j, i]
                vectors[t, i] += factor[LOW + j, t] * vectors[t + 1 + j, i]
            _orthonormalise(basis, j)
        for axis in range(length):
            for i in range(length):
                basis[later, i] = 1.0 if i == axis else 0.0
            if _orthonormalise(basis, later) > 0.5 / length:
                break
        for i in range(length):
            vectors[t, i] += basis[later, i] * factor[ROOT, t]
    return vectors


@allocating
def narrow_normal(
    solver: Banded, gradients: Floats, band: Floats, step: Floats
) -> tuple[Floats, float, float, float]:
    """Factor a quadratic, given its gradient at a point and then at that point plus each comb.

    ``band`` gets the factor about the mode, and ``step`` the way there. Returns the vectors of
    :func:`spread_of`, the rise to the mode, the log Jacobian, and the sum of each diagonal entry
    times its element's variance. An improper law gives NaN.
    """
    period, size = len(gradients) - 1, step.size
    for t in range(size):
        band[SHIFT, t], comb = gradients[0, t], gradients[1 + t % period]
        for j in range(len(band) - ROOT):
            band[ROOT + j, t] = gradients[0, t + j] - comb[t + j] if t + j < size else 0.0
    diagonal, rise, stiffness = band[ROOT].copy(), 0.0, 0.0
    log_jacobian = solver.factorise(band)
    solver.colour(band, np.zeros(size), step)
    vectors = spread_of(band)
    for t in range(size):
        rise, band[SHIFT, t] = rise + 0.5 * (band[SHIFT, t] / band[ROOT, t]) ** 2, 0.0
        for j in range(vectors.shape[1]):
            stiffness += diagonal[t] * vectors[t, j] ** 2
    return vectors, rise, log_jacobian, stiffness
