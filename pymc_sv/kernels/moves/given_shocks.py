"""The parametrisation of Heston's variance in which its start and its shocks stay.

Whitening rests on a linearised law, whose error does not shrink with the shocks' scale s. So it
cannot reach scales near zero, and this one can. From the shocks to the root x, the Jacobian is
the product of |s| x[t] / (2 |x[t+1]|), in which all but the last x cancel or stay.
"""

import math

import numpy as np

from pymc_sv.kernels.jit import Floats, Vector, inner
from pymc_sv.kernels.moves.parametrisations import Centred
from pymc_sv.kernels.records import compiled
from pymc_sv.kernels.simd.arithmetic import copy_into
from pymc_sv.kernels.targets.square_root import INTERCEPT, SCALE, SLOPE
from pymc_sv.kernels.targets.target import State, Target


@inner
def _log_jacobian(x: Floats, theta: Floats) -> float:
    return (x.size - 1) * math.log(abs(theta[SCALE])) - math.log(abs(x[-1] / x[0]))


class GivenShocks(Centred):
    """The variance follows its own recursion."""

    shocks: Vector  # (n,)
    trial: Vector  # (n,)
    rho: Vector  # (1,), unused

    def __init__(self, size: int) -> None:
        super().__init__(size)
        (self.shocks, self.trial), self.rho = np.zeros((2, size)), np.zeros(1)

    @compiled
    def hold(self, target: Target, state: State) -> float:
        """Take the shocks."""
        x, z, theta = state.h, state.z, state.theta
        target.path.innovations(x, z, theta, self.shocks, self.rho)
        return target.log_joint(x, z, theta, self.work) + _log_jacobian(x, theta)

    @compiled
    def evaluate(self, target: Target, state: State, z: Vector, theta: Vector) -> float:
        """Run the recursion at other parameters."""
        x, shocks = self.trial, self.shocks
        x[0] = state.h[0]
        for t in range(x.size - 1):
            v = theta[INTERCEPT] + (theta[SLOPE] * x[t] + theta[SCALE] * shocks[t]) * x[t]
            x[t + 1] = math.copysign(math.sqrt(abs(v)), v)
        return target.log_joint(x, z, theta, self.work) + _log_jacobian(x, theta)

    @compiled
    def keep(self, state: State) -> None:
        """Adopt the path."""
        copy_into(state.h, self.trial)
