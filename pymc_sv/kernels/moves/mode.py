"""The posterior-mode smoother (Omori and Watanabe, 2008, Algorithm 1.1).

Each scoring step smooths the Gaussian model that matches the gradient at the present path, and is
halved until the density does not fall.
"""

import math

import numpy as np

from pymc_sv.kernels.jit import Integers, Matrix, Vector
from pymc_sv.kernels.records import Record, compiled
from pymc_sv.kernels.simd.arithmetic import copy_into, largest_difference
from pymc_sv.kernels.targets.layout import WITH_CURVATURE, WORK_ROWS
from pymc_sv.kernels.targets.target import Target

_MOST_STEPS = 100


class ModeFinder(Record):
    """Finds the most probable path at given parameters."""

    factor: Matrix  # the last Gaussian approximation
    mean: Vector  # its mean: the mode
    converged: bool  # whether the last search met its tolerance
    work: Matrix
    path: Vector
    zeros: Vector

    def __init__(self, target: Target, size: int) -> None:
        self.factor, self.work = (
            np.zeros((target.path.solver.rows, size)),
            np.zeros((WORK_ROWS, size)),
        )
        self.mean, self.path, self.zeros = np.zeros((3, size))

    @compiled
    def find(
        self,
        target: Target,
        z: Vector,
        theta: Vector,
        start: Vector,
        tolerance: float,
        knots: Integers,
    ) -> float:
        """Search from ``start``, whose knots stay fixed; return the factor's log Jacobian."""
        path, mean, work, factor, law = self.path, self.mean, self.work, self.factor, target.path
        copy_into(path, start)
        value, log_jacobian = target.log_density(path, z, theta, WITH_CURVATURE, work), 0.0
        for remaining in range(_MOST_STEPS, -1, -1):
            log_jacobian = law.factorise(work, z, theta, target.returns.data, knots, path, factor)
            law.solver.colour(factor, self.zeros, mean)
            change = largest_difference(mean, path)
            self.converged = change <= tolerance
            if not (remaining and tolerance < change < math.inf):
                break
            floor = value - 1e-12 * abs(value)
            while True:
                value, change = target.log_density(mean, z, theta, WITH_CURVATURE, work), change / 2
                if value >= floor:
                    break
                if change < tolerance / 4:
                    # No ascent is left to find; keep the approximation at the present path.
                    law.solver.colour(factor, self.zeros, mean)
                    self.converged = True
                    return log_jacobian
                for t in range(mean.size):
                    mean[t] = 0.5 * (mean[t] + path[t])
            copy_into(path, mean)
        return log_jacobian
