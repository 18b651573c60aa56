"""Gaussian paths whose precision has a band wider than one.

The factor has the rows of the tridiagonal one, and a further LOW row for each
further diagonal: x[j] = SHIFT + ROOT u[j] + sum over k of LOW[k] x[j + 1 + k].
"""

import math

from pymc_sv.kernels.jit import Floats, inner, kernel
from pymc_sv.kernels.simd.arithmetic import fma, sum_of_logs
from pymc_sv.kernels.targets.layout import LOW, ROOT, SHIFT


@kernel
def add_square(form: Floats, offset: float, weight: float, first: int, band: Floats) -> None:
    """Add -weight (form . x[first:] - offset)^2 / 2 to a log density. ``first`` may be negative.

    ``band`` holds the linear term in row SHIFT, and the precision's diagonals from row ROOT on.
    """
    for i in range(max(-first, 0), form.size):
        if form[i] != 0.0:
            band[SHIFT, first + i] += weight * offset * form[i]
            for k in range(form.size - i):
                band[ROOT + k, first + i] += weight * form[i] * form[i + k]


@kernel
def factorise_band(band: Floats) -> float:
    """Turn a band into its factor, in place; return the log Jacobian of colouring."""
    size = band.shape[1]
    for j in range(size):
        inverse, reach = 1.0 / band[ROOT, j], min(band.shape[0] - LOW, size - 1 - j)
        for k in range(reach):
            low = -band[LOW + k, j] * inverse
            band[SHIFT, j + 1 + k] += low * band[SHIFT, j]
            for m in range(k, reach):
                band[ROOT + m - k, j + 1 + k] += low * band[LOW + m, j]
            band[LOW + k, j] = low
        band[SHIFT, j] *= inverse
        band[ROOT, j] = math.sqrt(inverse)
    return sum_of_logs(band[ROOT])


@inner
def _expected(factor: Floats, x: Floats, j: int) -> float:
    value = factor[SHIFT, j]
    for k in range(min(factor.shape[0] - LOW, x.size - 1 - j)):
        value = fma(factor[LOW + k, j], x[j + 1 + k], value)
    return value


@kernel
def colour_band(factor: Floats, u: Floats, x: Floats) -> None:
    """Turn standard normals into a path."""
    for j in range(x.size - 1, -1, -1):
        x[j] = _expected(factor, x, j) + factor[ROOT, j] * u[j]


@kernel
def whiten_band(factor: Floats, x: Floats, u: Floats) -> None:
    """Invert :func:`colour_band`."""
    for j in range(x.size):
        u[j] = (x[j] - _expected(factor, x, j)) / factor[ROOT, j]


@kernel
def pull_back_band(factor: Floats, gradient: Floats, out: Floats) -> None:
    """Turn a gradient in the path into that in ``u``, short of a factor ROOT."""
    for j in range(out.size):
        total = gradient[j]
        for k in range(min(factor.shape[0] - LOW, j)):
            total += factor[LOW + k, j - 1 - k] * out[j - 1 - k]
        out[j] = total
