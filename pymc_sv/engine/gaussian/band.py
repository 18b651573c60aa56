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
from pymc_sv.kernels.linalg.band import narrow_normal

_EPSILON, _FAR, _MOST_EXPANSIONS, _NARROW = float(np.finfo(float).eps), 1e6, 4, 12
MOST_ERROR = 0.05


class Normal(NamedTuple):
    """The log of the density's integral, its mode, and its precision's Cholesky band.

    A narrow band also has the vectors of :func:`spread_of`. ``rounding`` bounds the
    error of the log integral.
    """

    log_integral: float
    mean: Floats
    root: Floats
    vectors: Floats | None
    rounding: float

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw from the law."""
        return self.mean + dtbtrs(self.root, rng.standard_normal(self.mean.size), "L", "T")[0]

    def log_density(self, x: Floats) -> float:
        """Return the law's log density, up to a constant of the size."""
        gap = np.append(x - self.mean, np.zeros(len(self.root)))
        noise = sum(row * gap[j : j + x.size] for j, row in enumerate(self.root))
        return float(np.log(self.root[0]).sum() - 0.5 * np.vdot(noise, noise))


class Band:
    """The pattern of a precision: ``size`` elements, none beyond ``width`` apart in one term.

    Attributes
    ----------
    reference : ndarray
        Where the density is expanded. Any point is exact, and a near one rounds least.
    """

    def __init__(self, size: int, width: int) -> None:
        self.width, period, places = width, min(2 * width + 1, size), np.arange(size)
        self.reference, self.is_narrow = np.zeros(size), width <= _NARROW
        self._combs = (places % period == np.arange(-1, period)[:, None]).astype(float)
        below = np.minimum(places + np.arange(width + 1)[:, None], size - 1)
        self._entries = places % period * size + below
        self._corners = helmert(width + 2).T * math.sqrt(width + 2)

    def solve(
        self, density: Callable[[Floats], Any], most_error: float = MOST_ERROR
    ) -> Normal | None:
        """Return the law of a function that gives value and gradient.

        None means that it is improper, or so stiff that rounding could put more than
        ``most_error`` into the log integral, where a chain would take that noise for density.
        """
        reference, gradients = self.reference, np.empty(self._combs.shape)
        for _ in range(_MOST_EXPANSIONS):
            for i, x in enumerate((reference + self._combs)[::-1], 1):
                value, gradients[-i] = density(x)
            found = (
                narrow_normal(gradients, self.width) if self.is_narrow else self._wide(gradients)
            )
            root, step, vectors, rise, log_determinant, stiffness = found
            reference = reference + step
            # Far from the mode the integral is a small difference of large numbers.
            if not rise > _FAR:
                break
        total = float(value) + rise - log_determinant
        # Each diagonal entry's rounding enters the determinant times that element's variance.
        rounding = _EPSILON * (stiffness + rise + abs(value))
        is_sound = rounding < most_error and math.isfinite(total)
        return Normal(total, reference, root.T, vectors, rounding) if is_sound else None

    def _wide(self, gradients: Floats) -> tuple[Any, ...]:
        """Do by LAPACK what :func:`narrow_normal` does, with conditional variances."""
        precision = (gradients[0] - gradients[1:]).take(self._entries)
        root, fault = dpbtrf(precision, lower=1)
        if fault:
            return root.T, 0.0, None, math.nan, math.nan, math.nan
        half = dtbtrs(root, gradients[0], "L")[0]
        sums = 0.5 * half @ half, np.log(root[0]).sum(), (precision[0] / root[0] ** 2).sum()
        return root.T, dtbtrs(root, half, "L", "T")[0], None, *sums

    def points(self, normal: Normal) -> Floats:
        """Return a few points, over which any quadratic in a narrow band has its true mean."""
        assert normal.vectors is not None
        return normal.mean + self._corners @ normal.vectors.T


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
