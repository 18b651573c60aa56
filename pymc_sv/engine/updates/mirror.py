"""A scale of either sign, as in ``level + s * x``, gives the posterior two mirrored modes.

Proposals work on one side of the mirror, and a flip moves the chain between the sides.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from pymc_sv.engine.chain import Chain, Update
from pymc_sv.engine.target import NO_KNOTS, State, Target
from pymc_sv.kernels.jit import Floats, Integers, Stream
from pymc_sv.kernels.simd.variates import accepts, uniform
from pymc_sv.kernels.targets.layout import LOG_PRIOR, SIGMA


class Mirror(Update):
    """The coordinates whose signs can all change without a change in the path's law."""

    def __init__(self, index: Integers, side: float = 1.0) -> None:
        self.index, self.side = index, side

    @classmethod
    def find(cls, target: Target, z: Floats) -> "Mirror":
        """Try one coordinate of the dynamics at a time, and then two, as for a scale and rho."""
        theta, dynamics = target.parameters(z), [i for i in target.groups.dynamics if z[i]]
        for size in (1, 2):
            for chosen in combinations(dynamics, size):
                mirror = cls(np.array(chosen))
                other = target.parameters(mirror.flipped(z))
                if (
                    np.allclose(other[:LOG_PRIOR], theta[:LOG_PRIOR], 1e-9, 0)
                    and np.isfinite(other).all()
                ):
                    # The scale decides the side, and it is the one that cannot be zero.
                    mirror.index = np.array(sorted(chosen, key=lambda i: _may_vanish(target, z, i)))
                    return cls(mirror.index, np.sign(z[mirror.index[0]]))
        return NO_MIRROR

    def flipped(self, z: Floats) -> Floats:
        """Return the mirror image."""
        z = z.copy()
        z[self.index] *= -1
        return z

    def _is_beyond(self, z: Floats) -> bool:
        return bool(self.index.size) and z[self.index[0]] * self.side < 0

    def folded(self, z: Floats) -> Floats:
        """Return z or its image, whichever lies on the proposals' side."""
        return self.flipped(z) if self._is_beyond(z) else z

    def around(
        self, proposal: Callable[..., float], stream: Stream, z: Floats, *more: Any
    ) -> tuple[Floats, float]:
        """Propose on the present side of the mirror; return the point and its correction."""
        if not self.index.size:
            z = z.copy()
            return z, proposal(stream, z, *more)
        moved = self.folded(z).copy()
        correction = proposal(stream, moved, *more)
        if self._is_beyond(moved):
            return moved, -np.inf
        return self.flipped(moved) if self._is_beyond(z) else moved, correction

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Propose the other side, half of the time, with the path held."""
        if uniform(chain.stream) < 0.5:
            theta = target.parameters(z := self.flipped(state.z))
            new, old = (
                target.log_joint(state.h, z, theta),
                target.log_joint(state.h, state.z, state.theta),
            )
            if accepts(chain.stream, new - old):
                state.z, state.theta = z, theta


def _may_vanish(target: Target, z: Floats, position: int) -> bool:
    theta = target.parameters(np.where(np.arange(z.size) == position, 0.0, z))
    return bool(np.isfinite(theta).all() and theta[SIGMA] > 0)


NO_MIRROR = Mirror(NO_KNOTS)
