"""k paths with correlated normal shocks, whose elements the moves see as one long path.

With v the rows t - 1 and t side by side, row t adds g . v - v' G v / 2 to the log density. From
EXTRAS on theta has (G, g) for each of the first rows, and then for all later ones; only G's lower
triangle counts. The precision is a band of 2k - 1 diagonals beside the main one, and the returns
are terms of the model's own.
"""

import numpy as np

from pymc_sv.kernels.jit import Floats, Integers, Matrix, Vector, inlined
from pymc_sv.kernels.linalg.band import Banded
from pymc_sv.kernels.linalg.solver import ROOT, SHIFT
from pymc_sv.kernels.records import compiled
from pymc_sv.kernels.simd.arithmetic import copy_into, dot
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    EXTRAS,
    GRADIENT,
    POINT,
    SCORE,
    TERMS,
    WITH_CURVATURE,
)
from pymc_sv.kernels.targets.target import PathLaw, Returns


@inlined
def _place(piece: int, a: int, b: int, k: int) -> int:
    """Return the position in theta of G[a, b], or with a = 2k that of g[b]."""
    return EXTRAS + (piece * (2 * k + 1) + a) * 2 * k + b


class Correlated(PathLaw):
    """The law of the paths."""

    band: Banded
    series: int  # k
    heads: int  # the first rows, which have laws of their own
    prior: Matrix  # (rows, size): the band at ``prior_theta``
    prior_theta: Vector

    def __init__(self, series: int, heads: int) -> None:
        self.series, self.heads = series, heads
        self.solver = self.band = Banded.of_width(2 * series - 1)

    def resize(self, n: int) -> None:
        """Make the band for ``n`` elements."""
        self.prior = np.zeros((self.band.rows, n))
        self.prior_theta = np.full(_place.py_func(self.heads + 1, 0, 0, self.series), np.nan)  # type: ignore[attr-defined]

    @compiled
    def exchange(self, band: Matrix, theta: Vector, gathers: bool) -> None:
        """Add theta's numbers to their places in a band; or gather slopes in those into theta."""
        k, n = self.series, band.shape[1] // self.series
        for piece in range(self.heads + 1):
            end = piece + 1 if piece < self.heads else n
            for a in range(2 * k + 1):
                for b in range(0 if piece else k, min(a + 1, 2 * k)):
                    row = band[ROOT + a - b if a < 2 * k else SHIFT, (piece - 1) * k + b :]
                    value, total = theta[_place(piece, a, b, k)], 0.0
                    for t in range(end - piece):
                        if gathers:
                            total += row[t * k]
                        else:
                            row[t * k] += value
                    if gathers:
                        theta[_place(piece, a, b, k)] = total

    @compiled
    def assemble(self, theta: Vector) -> None:
        """Make ``prior`` the band of theta."""
        known, is_same = self.prior_theta, True
        for i in range(EXTRAS, theta.size):
            is_same, known[i] = is_same and known[i] == theta[i], theta[i]
        if not is_same:
            for row in range(len(self.prior)):
                self.prior[row][:] = 0.0
            self.exchange(self.prior, theta, False)

    @compiled
    def log_density(
        self, h: Vector, z: Vector, theta: Vector, returns: Returns, depth: int, work: Matrix
    ) -> float:
        """Return the log density. It stands in the first term."""
        self.assemble(theta)
        gradient, linear, diagonal = work[GRADIENT], self.prior[SHIFT], self.prior[ROOT]
        for j in range(h.size):
            gradient[j] = linear[j] - diagonal[j] * h[j]
        for lag in range(1, len(self.prior) - ROOT):
            entries, later, later_gradient = self.prior[ROOT + lag], h[lag:], gradient[lag:]
            for j in range(later.size):
                gradient[j] -= entries[j] * later[j]
            for j in range(later.size):
                later_gradient[j] -= entries[j] * h[j]
        for row in range(0 if depth >= WITH_CURVATURE else TERMS, GRADIENT):
            work[row][:] = 0.0
        copy_into(work[POINT], h)
        work[TERMS, 0] = 0.5 * (dot(h, linear) + dot(h, gradient))
        return work[TERMS, 0]

    @compiled
    def factorise(
        self,
        pseudo: Matrix,
        z: Vector,
        theta: Vector,
        data: Matrix,
        knots: Integers,
        h: Vector,
        factor: Matrix,
    ) -> float:
        """Add the pseudo-observations to the diagonal, and factor the band."""
        self.assemble(theta)
        for row in range(len(factor)):
            copy_into(factor[row], self.prior[row])
        for j in range(h.size):
            precision = max(pseudo[CURVATURE, j], 0.0)
            factor[ROOT, j] += precision
            factor[SHIFT, j] += pseudo[SCORE, j] + precision * pseudo[POINT, j]
        return self.band.factorise(factor)

    @compiled
    def theta_slope(
        self, factor: Matrix, u: Vector, h: Vector, gradient: Vector, band: Matrix, out: Vector
    ) -> None:
        """Write the whitened density's slope in theta, given its ``gradient`` in h.

        ``band`` is a workspace.
        """
        self.band.differentiate(factor, u, h, gradient, band)
        linear, diagonal = band[SHIFT], band[ROOT]
        for j in range(h.size):
            linear[j] += h[j]
            diagonal[j] -= 0.5 * h[j] * h[j]
        for lag in range(1, len(band) - ROOT):
            entries, later = band[ROOT + lag], h[lag:]
            for j in range(later.size):
                entries[j] -= h[j] * later[j]
        self.exchange(band, out, True)

    def innovations(self, h: Floats, z: Floats, theta: Floats, eta: Floats, rho: Floats) -> None:
        """Write each element's change, which tells whether a path has any noise."""
        eta[: -self.series], eta[-self.series :], rho[:] = (
            h[self.series :] - h[: -self.series],
            0,
            0,
        )
