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

_EPSILON, _FAR, _MOST_EXPANSIONS, _NARROW = float(np.finfo(float).eps), 1e6, 4, 12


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

    def solve(self, density: Callable[[Floats], Any], most_error: float = 0.05) -> Normal | None:
        """Return the law of a function that gives value and gradient.

        None means that it is improper, or so stiff that rounding could put more than
        ``most_error`` into the log integral, where a chain would take that noise for density.
        """
        reference = self.reference
        for _ in range(_MOST_EXPANSIONS):
            value, gradient = map(np.array, density(reference))
            changes = np.array([gradient - density(x)[1] for x in reference + self._combs])
            precision = changes.take(self._entries)
            root, fault = dpbtrf(precision, lower=1)
            if fault:
                return None
            half = dtbtrs(root, gradient, "L")[0]
            rise, reference = 0.5 * half @ half, reference + dtbtrs(root, half, "L", "T")[0]
            # Far from the mode the integral is a small difference of large numbers.
            if rise < _FAR:
                break
        # Each diagonal entry's rounding enters the determinant times that element's variance.
        stiffness = (
            precision[0] @ (spread_of(np.ascontiguousarray(root.T)) ** 2).sum(axis=1)
            if self.width <= _NARROW
            else (precision[0] / root[0] ** 2).sum()
        )
        total = value + rise - np.log(root[0]).sum()
        is_sound = _EPSILON * (stiffness + rise + abs(value)) < most_error and math.isfinite(total)
        return Normal(total, reference, root) if is_sound else None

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
