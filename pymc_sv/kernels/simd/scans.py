"""Recurrences along a tile, in a few steps of doubling length (Hillis and Steele, 1986).

Time by time, each operation would wait for the one before. But the steps are maps that compose,
so those of a whole tile are composed at once, and only one value passes from tile to tile.
"""

from typing import Any

from pymc_sv.kernels.simd.tracing import WIDTH, Cell, Real

_DISTANCES = [2**k for k in range(WIDTH.bit_length() - 1)]


def linear(slope: Real, addend: Real, carried: Cell, backward: bool = False) -> Real:
    """Return x[t] = slope[t] x[t-1] + addend[t], or the same in x[t+1]; carry its last value."""
    for distance in _DISTANCES:
        steps = -distance if backward else distance
        slope, addend = (
            slope * slope.delayed(steps, 1.0),
            addend + slope * addend.delayed(steps, 0.0),
        )
    x = slope * carried.value + addend
    carried.value = x.spread(0 if backward else WIDTH - 1)
    return x


def precision_map(weight: Real, slope: Real, variance: Real) -> list[Any]:
    """Return the matrix of p -> 1 / (slope^2 / (p + weight) + variance), by rows."""
    return [1.0, weight, variance, slope * slope + weight * variance]


def ratios(matrix: list[Any], carried: Cell) -> tuple[Real, Real]:
    """Return the numerators and denominators of p[t] = (a p[t-1] + b) / (c p[t-1] + d).

    They start from the ``carried`` p and 1. No entry is negative, so nothing cancels, and each
    time may multiply them by up to 1e19.
    """
    a, b, c, d = matrix
    for distance in _DISTANCES:
        e, f, g, h = (
            x if isinstance(x, float) else x.delayed(distance, fill)
            for x, fill in zip((a, b, c, d), (1.0, 0.0, 0.0, 1.0), strict=True)
        )
        a, b, c, d = a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h
    numerator, denominator = a * carried.value + b, c * carried.value + d
    carried.value = (numerator / denominator).spread(WIDTH - 1)
    return numerator, denominator
