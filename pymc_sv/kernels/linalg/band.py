"""Gaussian paths whose precision is a band.

A *band* is laid out as a factor is, with the log density's linear term in row SHIFT and the
precision's diagonals from row ROOT on. Elimination turns it into the factor in place.
"""

import math

from pymc_sv.kernels.jit import Floats, Matrix, Vector, inlined
from pymc_sv.kernels.linalg.solver import LOW, ROOT, SHIFT, Solver
from pymc_sv.kernels.records import compiled, size_of, specialised
from pymc_sv.kernels.simd.arithmetic import fma, sum_of_logs

# Up to this width the loops across the band are unrolled, which compiles once for each width.
_MOST_UNROLLED = 7


@inlined
def _eliminate(band: Floats, j: int, reach: int) -> None:
    inverse, linear = 1.0 / band[ROOT, j], band[SHIFT, j]
    for k in range(reach):
        low = -band[LOW + k, j] * inverse
        band[SHIFT, j + 1 + k] += low * linear
        for m in range(k, reach):
            band[ROOT + m - k, j + 1 + k] += low * band[LOW + m, j]
        band[LOW + k, j] = low
    band[SHIFT, j], band[ROOT, j] = linear * inverse, inverse


@inlined
def _expected(factor: Floats, x: Floats, j: int, reach: int, own: float) -> float:
    # The nearest element comes last, since it is the one that must be waited for.
    for k in range(reach - 1, -1, -1):
        own = fma(factor[LOW + k, j], x[j + 1 + k], own)
    return own


@inlined
def _passed(factor: Floats, out: Floats, j: int, reach: int, own: float) -> float:
    for k in range(reach - 1, -1, -1):
        own = fma(factor[LOW + k, j - 1 - k], out[j - 1 - k], own)
    return own


@inlined
def _reverse(factor: Floats, x: Floats, j: int, reach: int, u: float, slopes: Floats) -> None:
    """Differentiate the elimination of element j, and the draw of it."""
    root = factor[ROOT, j]
    inverse, pull, pivot = root * root, slopes[SHIFT, j] / root, 1.0 / (root * root)
    linear = factor[SHIFT, j] * pivot
    in_linear, in_inverse = pull * inverse, pull * linear + 0.5 * (pull * u * root + 1.0) * pivot
    for k in range(reach):
        slopes[LOW + k, j] = 0.0
    for k in range(reach):
        low, passed, along = factor[LOW + k, j], slopes[SHIFT, j + 1 + k], 0.0
        for m in range(k, reach):
            entry = slopes[ROOT + m - k, j + 1 + k]
            along += entry * factor[LOW + m, j]
            slopes[LOW + m, j] += entry * low
        in_low = pull * x[j + 1 + k] + passed * linear - along * pivot
        slopes[LOW + k, j] -= in_low * inverse
        in_linear, in_inverse = in_linear + passed * low, in_inverse + in_low * low * pivot
    slopes[SHIFT, j], slopes[ROOT, j] = in_linear, -in_inverse * inverse * inverse


class Banded(Solver):
    """The solver of a band with so many diagonals beside the main one."""

    @staticmethod
    def of_width(width: int) -> "Banded":
        """Return it."""
        return Banded.of(width * (width <= _MOST_UNROLLED))(rows=LOW + width)

    @specialised
    def factorise(self, band: Matrix) -> float:
        """Turn a band into its factor; return the log Jacobian of colouring, NaN if improper."""
        size, width, root = band.shape[1], int(size_of(self)) or self.rows - LOW, band[ROOT]
        for j in range(size - width):
            _eliminate(band, j, width)
        for j in range(max(size - width, 0), size):
            _eliminate(band, j, size - 1 - j)
        for j in range(size):
            root[j] = math.sqrt(root[j])
        return sum_of_logs(root)

    @specialised
    def colour(self, factor: Matrix, u: Vector, x: Vector) -> None:
        """Substitute backwards."""
        size, width = x.size, int(size_of(self)) or self.rows - LOW
        for j in range(size):
            x[j] = fma(factor[ROOT, j], u[j], factor[SHIFT, j])
        for j in range(size - 1, max(size - 1 - width, -1), -1):
            x[j] = _expected(factor, x, j, size - 1 - j, x[j])
        for j in range(size - 1 - width, -1, -1):
            x[j] = _expected(factor, x, j, width, x[j])

    @compiled
    def whiten(self, factor: Matrix, x: Vector, u: Vector) -> None:
        """Standardise each element given the later ones."""
        for j in range(x.size):
            u[j] = x[j] - factor[SHIFT, j]
        for k in range(self.rows - LOW):
            low, later = factor[LOW + k], x[k + 1 :]
            for j in range(later.size):
                u[j] -= low[j] * later[j]
        for j in range(x.size):
            u[j] /= factor[ROOT, j]

    @specialised
    def pull_back(self, factor: Matrix, gradient: Vector, out: Vector) -> None:
        """Substitute forwards."""
        size, width = out.size, int(size_of(self)) or self.rows - LOW
        for j in range(min(width, size)):
            out[j] = _passed(factor, out, j, j, gradient[j])
        for j in range(width, size):
            out[j] = _passed(factor, out, j, width, gradient[j])
        for j in range(size):
            out[j] *= factor[ROOT, j]

    @specialised
    def differentiate(
        self, factor: Matrix, u: Vector, x: Vector, gradient: Vector, slopes: Matrix
    ) -> None:
        """Write the slopes in the band's entries of gradient . x plus the log Jacobian, u held."""
        size, width = x.size, int(size_of(self)) or self.rows - LOW
        self.pull_back(factor, gradient, slopes[SHIFT])
        for j in range(size - 1, max(size - 1 - width, -1), -1):
            _reverse(factor, x, j, size - 1 - j, u[j], slopes)
        for j in range(size - 1 - width, -1, -1):
            _reverse(factor, x, j, width, u[j], slopes)
