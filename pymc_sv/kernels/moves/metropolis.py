"""Metropolis moves of the parameters in a parametrisation, and the move across a sign symmetry.

A scale of either sign, as in ``level + s * x``, gives the posterior two modes. Proposals work on
one side, and a flip moves the chain between the sides.
"""

import math
from typing import Any

from pymc_sv.kernels.jit import Floats, Integers, Matrix, Vector, inner
from pymc_sv.kernels.moves.parametrisations import Parametrisation
from pymc_sv.kernels.moves.proposals import Proposal
from pymc_sv.kernels.moves.update import Chain, Update, report
from pymc_sv.kernels.records import Record, compiled
from pymc_sv.kernels.simd.arithmetic import copy_into
from pymc_sv.kernels.simd.variates import accepts, uniform
from pymc_sv.kernels.targets.layout import LOG_PRIOR
from pymc_sv.kernels.targets.target import Posterior, State


class SignSymmetry(Record):
    """The coordinates whose signs can all change without a change in the path's law."""

    index: Integers  # the first decides the side
    side: float  # the sign of that one where proposals work

    def flipped(self, z: Floats) -> Floats:
        """Return the image of z."""
        z = z.copy()
        z[..., self.index] *= -1
        return z

    def folded(self, z: Floats) -> Floats:
        """Return z or its image, whichever lies on the proposals' side. It may have rows."""
        is_beyond = (z[..., self.index[:1]] * self.side < 0).any(axis=-1, keepdims=True)
        return z + is_beyond * (self.flipped(z) - z)


@inner
def _is_beyond(symmetry: Any, z: Floats) -> bool:
    return symmetry.index.size > 0 and z[symmetry.index[0]] * symmetry.side < 0


@inner
def _flip(symmetry: Any, z: Floats) -> None:
    for i in symmetry.index:
        z[i] = -z[i]


class Metropolis(Update):
    """So many moves by a main proposal, and then, in a share of the sweeps, so many of a walk.

    The worse the first does, the more are the second, so that no prior and no poor warm-up can
    freeze the chain.
    """

    parametrisation: Parametrisation
    symmetry: SignSymmetry
    main: Proposal | None
    main_moves: int
    walk: Proposal
    walk_moves: int
    walk_share: float
    statistic: int
    counts: Matrix  # (2, 2): the main moves tried and passed since the last look; the walk's
    z: Vector  # the candidate
    theta: Vector
    present: float  # the present state's log density

    @compiled
    def test(self, target: Posterior, state: State, chain: Chain, correction: float) -> float:
        """Test the candidate, given the proposal's share of the log ratio; 1 if it passes."""
        if not correction > -math.inf:
            return 0.0
        target.fill_theta(self.z, self.theta)
        if not self.theta[LOG_PRIOR] > -math.inf:
            return 0.0
        value = self.parametrisation.evaluate(target, state, self.z, self.theta)
        if not accepts(chain.stream, value - self.present + correction):
            return 0.0
        copy_into(state.z, self.z)
        copy_into(state.theta, self.theta)
        self.parametrisation.keep(state)
        self.present = value
        return 1.0

    @compiled
    def move(self, target: Posterior, state: State, chain: Chain) -> None:
        """Hold the parametrisation and make the moves."""
        held, symmetry, z, passed = self.parametrisation, self.symmetry, self.z, 0.0
        self.present = held.hold(target, state)
        walks = self.walk_moves if uniform(chain.stream) < self.walk_share else 0
        for turn in range(-self.main_moves, walks):
            proposal: Any = self.main if turn < 0 else self.walk
            proposal.prepare(held, target, state)
            copy_into(z, state.z)
            is_beyond = _is_beyond(symmetry, z)
            if is_beyond:
                _flip(symmetry, z)
            correction = proposal.propose(chain.stream, z)
            if _is_beyond(symmetry, z):
                correction = -math.inf
            if is_beyond:
                _flip(symmetry, z)
            accepted = self.test(target, state, chain, correction)
            self.counts[int(turn >= 0), 0] += 1.0
            self.counts[int(turn >= 0), 1] += accepted
            passed += accepted
        held.release(target, state)
        report(chain.tally, self.statistic, passed / (self.main_moves + walks))


class SignFlip(Metropolis):
    """Proposes the other side of the symmetry, half of the time."""

    @compiled
    def move(self, target: Posterior, state: State, chain: Chain) -> None:
        """Test the flip."""
        if uniform(chain.stream) < 0.5:
            self.present = self.parametrisation.hold(target, state)
            copy_into(self.z, state.z)
            _flip(self.symmetry, self.z)
            self.test(target, state, chain, 0.0)
