"""Find a sign symmetry of the posterior."""

from itertools import combinations

import numpy as np

from pymc_sv.engine.univariate.target import NO_KNOTS, Target
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves.metropolis import SignSymmetry
from pymc_sv.kernels.targets.layout import LOG_PRIOR, SIGMA


def find_symmetry(target: Target, z: Floats) -> SignSymmetry:
    """Try one coordinate of the dynamics at a time, and then two, as for a scale and rho."""
    theta, dynamics = target.parameters(z), [i for i in target.groups.dynamics if z[i]]
    for chosen in (*combinations(dynamics, 1), *combinations(dynamics, 2)):
        other = target.parameters(SignSymmetry(index=np.array(chosen)).flipped(z))
        if np.allclose(other[:LOG_PRIOR], theta[:LOG_PRIOR], 1e-9, 0) and np.isfinite(other).all():
            # The scale decides the side, and it is the one that cannot be zero.
            index = np.array(sorted(chosen, key=lambda i: _may_vanish(target, z, i)))
            return SignSymmetry(index=index, side=np.sign(z[index[0]]))
    return SignSymmetry(index=NO_KNOTS)


def _may_vanish(target: Target, z: Floats, position: int) -> bool:
    theta = target.parameters(np.where(np.arange(z.size) == position, 0.0, z))
    return bool(np.isfinite(theta).all() and theta[SIGMA] > 0)
