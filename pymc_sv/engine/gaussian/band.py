"""A quadratic log density whose precision is banded: its normal law, and its integral.

The precision is read off the density's own gradient. Elements further apart than twice the
band share no term, so one gradient gives a column for each of them. A dense block is the case
of a band as wide as the block.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import helmert
from scipy.linalg.lapack import dpbtrf, dtbtrs

from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.spread import spread_of


class Normal(NamedTuple):
    """The log of the density's integral, its mode, and its precision's Cholesky band."""

    log_integral: float
    mean: Floats
    root: Floats

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw from the law."""
        return self.mean + dtbtrs(self.root, rng.standard_normal(self.mean.size), "L", "T")[0]


class Band:
    """The pattern of a block's precision.

    Attributes
    ----------
    reference : ndarray
        Where the density is expanded. Any point is exact, and a near one rounds least.
    """

    def load(self, size: int, width: int) -> None:
        """Take the number of elements, and the greatest distance between two in one term."""
        self.width, period, places = width, min(2 * width + 1, size), np.arange(size)
        self.reference = np.zeros(size)
        self._combs = (places % period == np.arange(period)[:, None]).astype(float)
        below = np.minimum(places + np.arange(width + 1)[:, None], size - 1)
        self._entries = places % period * size + below
        self._corners = helmert(width + 2).T * math.sqrt(width + 2)

    def solve(self, density: Callable[[Floats], Any]) -> Normal | None:
        """Return the law of a function that gives value and gradient; None if it is improper."""
        value, gradient = map(np.array, density(self.reference))
        changes = np.array([gradient - density(x)[1] for x in self.reference + self._combs])
        root, fault = dpbtrf(changes.take(self._entries), lower=1)
        if fault:
            return None
        half = dtbtrs(root, gradient, "L")[0]
        total = value + 0.5 * half @ half - np.log(root[0]).sum()
        if not math.isfinite(total):
            return None
        return Normal(total, self.reference + dtbtrs(root, half, "L", "T")[0], root)

    def points(self, normal: Normal) -> Floats:
        """Return a few points, over which any quadratic within the band has its true mean."""
        return normal.mean + self._corners @ spread_of(np.ascontiguousarray(normal.root.T)).T


class Integrated:
    """A path's terms with a block integrated out, as the functions that ``Terms`` takes.

    ``density`` and ``slope`` take z, the path and the block. The slope of the integral is the
    block's mean of the slope, by Fisher's identity.
    """

    def __init__(self, band: Band, density: Callable[..., Any], slope: Callable[..., Any]) -> None:
        self._band, self._density, self._slope = band, density, slope

    def values(self, z: Floats, h: Floats) -> Floats:
        """Return the log integral."""
        normal = self._band.solve(lambda x: self._density(z, h, x))
        return np.array([normal.log_integral if normal else -math.inf])

    def with_slope(self, z: Floats, h: Floats) -> tuple[Floats, Floats]:
        """Return it, and its gradient in the path."""
        if (normal := self._band.solve(lambda x: self._density(z, h, x))) is None:
            return np.array([-math.inf]), np.zeros(h.size)
        points, slope = self._band.points(normal), np.zeros(h.size)
        for x in points:
            slope += self._slope(z, h, x)
        return np.array([normal.log_integral]), slope / len(points)
