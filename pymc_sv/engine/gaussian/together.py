"""The assembly and tuning of the move of several paths at once, with a block integrated out."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.target import Target
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves.together import Strand, Trajectory
from pymc_sv.kernels.simd.variates import acceptance_probability, uniform
from pymc_sv.kernels.targets.layout import CURVATURE, SCORE
from pymc_sv.kernels.targets.target import State

_WANTED_ACCEPTANCE, _MOST_LEAPS = 0.75, 100
# The pseudo-observations know each path given the others, and so overstate what is known of it.
_TRUST = 0.35
# The mean length of a trajectory, in radians of a standard normal's rotation.
_TURN = 4.0


class Together(Trajectory):
    """The move, and what it has learnt: a step size, and the parameters' centre and spread.

    ``with_slope`` takes all z and all paths, and returns the block's log integral and its gradient.
    """

    def __init__(
        self, targets: Sequence[Target], states: Sequence[State], with_slope: Callable[..., Any]
    ) -> None:
        self._targets, self._with_slope = targets, with_slope
        self._each = [
            Strand(target, state, np.zeros((0, 0)), target.groups.dynamics)
            for target, state in zip(targets, states, strict=True)
        ]
        ends = np.zeros(3, int)
        for strand, rest in zip(self._each, [*self._each[1:], None], strict=True):
            strand.rest, (strand.path_start, strand.z_start, strand.start) = rest, ends
            ends += strand.nudged.size, strand.size_of_z, strand.index.size
        self.strands, self.force = self._each[0], np.zeros(ends[0] + ends[2])
        self.h, self.pull = np.zeros((2, ends[0]))
        self.centre, self.natural, self._variance = np.zeros((3, ends[2]))
        self._angle, self._count = 0.3, 0

    def integral(self, z: Floats, h: Floats, pull: Floats) -> float:
        """Call the model."""
        (value,), pull[:] = self._with_slope(z, h)
        return value

    def _learn(self, parameters: Floats, pseudo: Sequence[Floats]) -> None:
        self._count += 1
        weight, gap = 2 / (self._count + 1), parameters - self.centre
        self.centre = self.centre + weight * gap
        self._variance = (1 - weight) * (self._variance + weight * gap**2)
        self.spread = np.sqrt(self._variance + 0.1 / self._count)
        for strand, own in zip(self._each, pseudo, strict=True):
            strand.pseudo = own.copy()
            strand.pseudo[SCORE : CURVATURE + 1] *= _TRUST

    def __call__(self, states: Sequence[State], pseudo: Sequence[Floats], chain: Chain) -> None:
        """Run one trajectory, under each path's learnt pseudo-observations."""
        pairs = list(zip(self._each, states, strict=True))
        start = np.concatenate([state.z[strand.index] for strand, state in pairs])
        if chain.tuning or not self._count:
            self._learn(start, pseudo)
        self.z = np.concatenate([state.z for state in states])
        x = np.append(self.h, (start - self.centre) / self.spread)
        for strand, state in pairs:
            strand.whiten(state, x[strand.path_start :][: state.h.size])
        angle = self._angle * (0.6 + 0.6 * uniform(chain.stream))
        leaps = min(math.ceil(_TURN * (0.5 + uniform(chain.stream)) / self._angle), _MOST_LEAPS)
        momentum = chain.generator.standard_normal(x.size)
        rate = acceptance_probability(self.run(x, momentum, angle, leaps))
        if uniform(chain.stream) < rate:
            for target, (strand, state) in zip(self._targets, pairs, strict=True):
                state.z = self.z[strand.z_start :][: state.z.size].copy()
                state.h = self.h[strand.path_start :][: state.h.size].copy()
                state.theta = target.parameters(state.z)
        if chain.tuning:
            gain = (self._count + 3) ** -0.6
            self._angle = min(self._angle * math.exp(gain * (rate - _WANTED_ACCEPTANCE)), 0.8)
        chain.report("path_accept", rate)
        chain.report("parameter_accept", rate)
        chain.report("n_leapfrog", leaps)
