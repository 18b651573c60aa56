"""The density of a first-order path and its returns, on plain arrays."""

import math

import numpy as np

from pymc_sv.kernels.density import VALUE, WITH_SITES, log_density
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.layout import (
    DATA_ROWS,
    DRIFT,
    FACTOR_ROWS,
    PHI,
    RHO,
    SIGMA,
    START_MEAN,
    SYSTEM_ROWS,
    WORK_ROWS,
)
from pymc_sv.kernels.surrogate import factorise_surrogate, largest_difference
from pymc_sv.kernels.tridiagonal import colour

NO_KNOTS = np.empty(0, dtype=np.int64)


class PathDensity:
    """Data and scratch arrays for the density kernels.

    Attributes
    ----------
    data, work
        Arrays laid out as in :mod:`pymc_sv.kernels.layout`.
    student : bool
        Whether the errors are Student-t with lambda integrated out.
    """

    # The rows of a factor, and whether single points can separate blocks.
    factor_rows, has_knots = FACTOR_ROWS, True

    def __init__(self, shape: tuple[int, ...], student: bool) -> None:
        self.allocate(shape, student)

    def allocate(self, shape: tuple[int, ...], student: bool) -> None:
        """Make the arrays for a path of this shape: ``n`` times, and ``size`` values in all."""
        self.shape, self.n, self.size, self.student = shape, shape[0], math.prod(shape), student
        self.data = np.zeros((DATA_ROWS, self.n))
        self.work = np.zeros((WORK_ROWS, self.size))
        self._system = np.zeros((SYSTEM_ROWS, self.n))

    def log_variance(self, h: Floats) -> Floats:
        """Return the returns' log variance along a path."""
        return h

    def path_like(self, log_variance: Floats) -> Floats:
        """Return a path with this log variance."""
        return log_variance

    def is_unstarted(self, h: Floats, theta: Floats) -> bool:
        """Tell whether a path is PyMC's default: flat at the starting mean, or the prior's mean."""
        flat = np.ptp(h) == 0 or np.allclose(
            h[1:], theta[DRIFT] + theta[PHI] * h[:-1], 1e-12, 1e-12
        )
        return bool(flat and np.isclose(h[0], theta[START_MEAN], 1e-12, 1e-12))

    def leverage(self, h: Floats, theta: Floats) -> tuple[Floats, float]:
        """Return rho eta for every return but the last, and rho squared."""
        eta = (h[1:] - theta[DRIFT] - theta[PHI] * h[:-1]) / theta[SIGMA]
        return theta[RHO] * eta, theta[RHO] ** 2

    def log_density(self, h: Floats, z: Floats, theta: Floats, depth: int = VALUE) -> float:
        """Return log p(h, y | parameters), and fill ``work`` to the given depth."""
        return log_density(h, self.data, theta, self.student, depth, self.work)

    def factorise(
        self, sites: Floats, theta: Floats, knots: Integers, h: Floats, factor: Floats
    ) -> float:
        """Factor the Gaussian model of ``sites``; return the log Jacobian of colouring."""
        return factorise_surrogate(sites, self.data, theta, knots, h, self._system, factor)


class ModeFinder:
    """The posterior-mode smoother (Omori and Watanabe, 2008, Algorithm 1.1).

    Each scoring step smooths the Gaussian model that matches the gradient at the
    present path, and is halved until the density does not fall.

    Attributes
    ----------
    factor, mean
        The last Gaussian approximation, and its mean: the mode.
    converged : bool
        Whether the last search met its tolerance.
    """

    max_steps = 100

    def __init__(self, n: int, factor_rows: int = FACTOR_ROWS) -> None:
        self.factor = np.zeros((factor_rows, n))
        self.mean, self._path, self._zeros = np.zeros((3, n))
        self.converged = False

    def __call__(
        self,
        density: PathDensity,
        z: Floats,
        theta: Floats,
        start: Floats,
        tolerance: float,
        knots: Integers = NO_KNOTS,
    ) -> float:
        """Search from ``start``, whose knots stay fixed; return the factor's log Jacobian."""
        path, mean = self._path, self.mean
        path[:] = start
        value = density.log_density(path, z, theta, WITH_SITES)
        for remaining in range(self.max_steps, -1, -1):
            log_jacobian = density.factorise(density.work, theta, knots, path, self.factor)
            colour(self.factor, self._zeros, mean)
            change = largest_difference(mean, path)
            self.converged = change <= tolerance
            if not (remaining and tolerance < change < np.inf):
                break
            floor = value - 1e-12 * abs(value)
            while not (value := density.log_density(mean, z, theta, WITH_SITES)) >= floor:
                if (change := change / 2) < tolerance / 4:
                    # No ascent is left to find; keep the approximation at the present path.
                    colour(self.factor, self._zeros, mean)
                    self.converged = True
                    return log_jacobian
                mean += path
                mean *= 0.5
            path[:] = mean
        return log_jacobian
