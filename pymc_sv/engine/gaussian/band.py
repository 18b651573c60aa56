"""A quadratic log density whose precision is banded: its normal law, and its integral.

The precision is read off the density's own gradient. Elements further apart than twice the
band share no term, so one gradient gives a column for each of them. A dense block is the case
of a band as wide as the block.
"""

import math
from collections.abc import Callable
from functools import partial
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
# This offsets the pull of other steps' variables, at little cost to a draw's squares.
_RELAXATION = -0.6

Density = Callable[[Floats], Any]
Reading = tuple[float, Floats]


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

    def read(self, density: Density, point: Floats, is_diagonal: bool = False) -> Reading:
        """Return a function's value at a point, and its gradients there and at each comb."""
        if is_diagonal:
            value, gradient = density(point)
            gradient = np.array(gradient)
            return float(value), gradient + (density(point + 1.0)[1] - gradient) * self._combs
        gradients = np.empty(self._combs.shape)
        for i, x in enumerate((point + self._combs)[::-1], 1):
            value, gradients[-i] = density(x)
        return float(value), gradients

    def of_dense(self, point: Floats, gradient: Floats, precision: Floats) -> Reading:
        """Return the reading of a quadratic that is zero at the origin."""
        value = float(point @ (gradient + 0.5 * precision @ point))
        return value, gradient - self._combs @ precision

    def solve(self, density: Density, most_error: float = MOST_ERROR) -> Normal | None:
        """Return the law of a function that gives value and gradient.

        None means that it is improper, or so stiff that rounding could put more than
        ``most_error`` into the log integral, where a chain would take that noise for density.
        """
        normal = self.law_of(partial(self.read, density))
        return normal if normal.rounding < most_error else None

    def law_of(self, read: Callable[[Floats], Reading]) -> Normal:
        """Return the law of any readings. If it is improper, its rounding is not finite."""
        reference = self.reference
        for _ in range(_MOST_EXPANSIONS):
            value, gradients = read(reference)
            factor, step, vectors, rise, log_jacobian, stiffness = self._factorise(gradients)
            reference = reference + step
            # Far from the mode the integral is a small difference of large numbers.
            if not rise > _FAR:
                break
        total = value + rise + log_jacobian
        # Each diagonal entry's rounding enters the determinant times that element's variance.
        rounding = _EPSILON * (stiffness + rise + abs(value)) if math.isfinite(total) else math.inf
        return Normal(total, reference, factor, vectors, rounding)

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

    def draw(self, normal: Normal, rng: np.random.Generator, last: Floats | None = None) -> Floats:
        """Draw from a law; given the ``last`` draw, whitened, by over-relaxation (Adler, 1981)."""
        noise, x = rng.standard_normal(normal.mean.size), np.empty(normal.mean.size)
        if last is not None:
            noise = _RELAXATION * last + math.sqrt(1 - _RELAXATION**2) * noise
        self._solver.colour(normal.factor, noise, x)
        return normal.mean + x

    def whiten(self, normal: Normal, x: Floats) -> Floats:
        """Return the standard normals that give x."""
        self._solver.whiten(normal.factor, x - normal.mean, u := np.empty(x.size))
        return u

    def log_density(self, normal: Normal, x: Floats) -> float:
        """Return a law's log density, up to a constant of the size."""
        u = self.whiten(normal, x)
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
