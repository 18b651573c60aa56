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
from pymc_sv.kernels.linalg.band import Banded
from pymc_sv.kernels.linalg.solver import LOW, ROOT, SHIFT
from pymc_sv.kernels.linalg.spread import narrow_normal

_EPSILON, _FAR, _MOST_EXPANSIONS, _NARROW = float(np.finfo(float).eps), 1e6, 4, 12
MOST_ERROR = 0.05


class Normal(NamedTuple):
    """The log of the density's integral, its mode, and the factor of its precision.

    A narrow band also has the vectors of :func:`spread_of`. ``rounding`` bounds the error of the
    log integral.
    """

    log_integral: float
    mean: Floats
    factor: Floats
    vectors: Floats | None
    rounding: float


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
        below = places + np.arange(width + 1)[:, None]
        self._entries = places % period * size + np.minimum(below, size - 1)
        self._solver = Banded.of_width(width)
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
            factor, step, vectors, rise, log_jacobian, stiffness = self._factorise(gradients)
            reference = reference + step
            # Far from the mode the integral is a small difference of large numbers.
            if not rise > _FAR:
                break
        total = float(value) + rise + log_jacobian
        # Each diagonal entry's rounding enters the determinant times that element's variance.
        rounding = _EPSILON * (stiffness + rise + abs(value))
        is_sound = rounding < most_error and math.isfinite(total)
        return Normal(total, reference, factor, vectors, rounding) if is_sound else None

    def _factorise(self, gradients: Floats) -> tuple[Any, ...]:
        """Return the factor, the step to the mode, the vectors, the rise to the mode, and two sums.

        Those are the log Jacobian, and of each diagonal entry times its element's variance.
        """
        band, step = np.empty((LOW + self.width, gradients.shape[1])), np.empty(gradients.shape[1])
        if self.is_narrow:
            vectors, *sums = narrow_normal(self._solver, gradients, band, step)
            return band, step, vectors, *sums
        # LAPACK's blocked factorisation pays for a wide band. It gives conditional variances.
        precision = (gradients[0] - gradients[1:]).take(self._entries)
        root, fault = dpbtrf(precision, lower=1)
        if fault:
            return band, 0.0, None, math.nan, math.nan, math.nan
        half = dtbtrs(root, gradients[0], "L")[0]
        band[SHIFT], band[ROOT], band[LOW:] = 0.0, 1 / root[0], -root[1:] / root[0]
        self._solver.colour(band, half, step)
        stiffness = precision[0] @ band[ROOT] ** 2
        return band, step, None, 0.5 * half @ half, np.log(band[ROOT]).sum(), stiffness

    def draw(self, normal: Normal, rng: np.random.Generator) -> Floats:
        """Draw from a law."""
        self._solver.colour(
            normal.factor, rng.standard_normal(normal.mean.size), x := np.empty(normal.mean.size)
        )
        return normal.mean + x

    def log_density(self, normal: Normal, x: Floats) -> float:
        """Return a law's log density, up to a constant of the size."""
        self._solver.whiten(normal.factor, x - normal.mean, u := np.empty(x.size))
        return float(-np.log(normal.factor[ROOT]).sum() - 0.5 * u @ u)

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
