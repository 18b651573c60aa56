"""A banded Gaussian's covariances within its band, as inner products of short vectors."""

import math

import numpy as np

from pymc_sv.kernels.jit import Floats, allocating, inlined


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
def spread_of(root: Floats) -> Floats:
    """Return a vector per element, given the precision's Cholesky band with a row per element.

    An element is a combination of the next few plus a shock. Its vector is that combination of
    theirs, plus the shock's sd in the one direction that they leave free.
    """
    size, length = root.shape
    vectors, basis = np.zeros((size, length)), np.zeros((length, length))
    for t in range(size - 1, -1, -1):
        later = min(length - 1, size - 1 - t)
        if length == 2 and later:
            a, b = vectors[t + 1, 0], vectors[t + 1, 1]
            across, inverse = 1.0 / math.sqrt(a * a + b * b), 1.0 / root[t, 0]
            vectors[t, 0] = (across * b - root[t, 1] * a) * inverse
            vectors[t, 1] = -(across * a + root[t, 1] * b) * inverse
            continue
        for j in range(later):
            for i in range(length):
                basis[j, i] = vectors[t + 1 + j, i]
                vectors[t, i] -= root[t, j + 1] * vectors[t + 1 + j, i]
            _orthonormalise(basis, j)
        for axis in range(length):
            for i in range(length):
                basis[later, i] = 1.0 if i == axis else 0.0
            if _orthonormalise(basis, later) > 0.5 / length:
                break
        for i in range(length):
            vectors[t, i] = (vectors[t, i] + basis[later, i]) / root[t, 0]
    return vectors
