"""The most probable path at given parameters."""

import numpy as np

from pymc_sv.engine.target import NO_KNOTS, Target
from pymc_sv.engine.whitening import colour
from pymc_sv.kernels.classic_sweeps import MOST_MODE_STEPS
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.targets.density import WITH_SITES
from pymc_sv.kernels.targets.surrogate import largest_difference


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

    max_steps = MOST_MODE_STEPS

    def __init__(self, target: Target) -> None:
        self.factor, self.work = np.zeros((target.path.factor_rows, target.size)), target.new_work()
        self.mean, self._path, self._zeros = np.zeros((3, target.size))
        self.converged = False

    def __call__(
        self,
        target: Target,
        z: Floats,
        theta: Floats,
        start: Floats,
        tolerance: float,
        knots: Integers = NO_KNOTS,
    ) -> float:
        """Search from ``start``, whose knots stay fixed; return the factor's log Jacobian."""
        path, mean = self._path, self.mean
        path[:] = start
        value = target.log_density(path, z, theta, self.work, WITH_SITES)
        for remaining in range(self.max_steps, -1, -1):
            log_jacobian = target.factorise(self.work, z, theta, knots, path, self.factor)
            colour(self.factor, self._zeros, mean)
            change = largest_difference(mean, path)
            self.converged = change <= tolerance
            if not (remaining and tolerance < change < np.inf):
                break
            floor = value - 1e-12 * abs(value)
            while not (value := target.log_density(mean, z, theta, self.work, WITH_SITES)) >= floor:
                if (change := change / 2) < tolerance / 4:
                    # No ascent is left to find; keep the approximation at the present path.
                    colour(self.factor, self._zeros, mean)
                    self.converged = True
                    return log_jacobian
                mean += path
                mean *= 0.5
            path[:] = mean
        return log_jacobian
