"""Metropolis updates of the parameters within a frame.

Each mixes in random-walk moves, the more the worse its main proposal does, so
that no prior and no poor warm-up can freeze the chain.
"""

import math

import numpy as np

from pymc_sv.engine.chain import Chain, Update
from pymc_sv.engine.target import State, Target
from pymc_sv.engine.updates.frames import Centred
from pymc_sv.engine.updates.mirror import NO_MIRROR, Mirror
from pymc_sv.engine.updates.proposals import Independence, RandomWalk
from pymc_sv.engine.updates.relaxation import Relaxation
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.simd.variates import accepts, uniform
from pymc_sv.kernels.targets.layout import LOG_PRIOR

# Random-walk moves per coordinate, where there is nothing better.
_WALKS_PER_COORDINATE = 2
# The share of sweeps with such moves, beside a relaxed proposal that does well.
_SELDOM = 0.02
_FIRST_DRAWS = 100
# The joint sampler makes enough moves to leave the parameters in place this seldom.
_STAY_CHANCE, _MOST_MOVES = 0.11, 12


class WalkUpdate(Update):
    """Random-walk moves of ``z[index]``, and the machinery of the other updates."""

    def __init__(
        self, frame: Centred, index: Integers, statistic: str | None, moves: int | None = None
    ) -> None:
        self.frame, self.walk, self.statistic = frame, RandomWalk(index), statistic
        self.moves = moves or _WALKS_PER_COORDINATE * index.size
        self.mirror = NO_MIRROR
        self._main_rate, self.walk_share = 0.7, 1.0

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Hold the frame and make the moves."""
        frame = self.frame
        self._current = frame.hold(target, state)
        if self.walk.wants_shape(chain):
            self._fit_shape(target, state)
            self._current = frame.hold(target, state)
        rate = self._move(target, state, chain)
        frame.release(target, state)
        if self.statistic:
            chain.report(self.statistic, rate)

    def _fit_shape(self, target: Target, state: State) -> None:
        def log_density(z: Floats) -> float:
            theta = target.parameters(z)
            return (
                self.frame.evaluate(target, state, z, theta)
                if theta[LOG_PRIOR] > -math.inf
                else -math.inf
            )

        self.walk.fit_shape(log_density, self.mirror.folded(state.z))
        self.frame.release(target, state)

    def _move(self, target: Target, state: State, chain: Chain) -> float:
        """Make the moves, and return the share that was accepted."""
        return sum(self._take_walk(target, state, chain) for _ in range(self.moves)) / self.moves

    def _take_walk(self, target: Target, state: State, chain: Chain) -> bool:
        accepted = self._test(
            target, state, chain, *self.mirror.around(self.walk, chain.stream, state.z)
        )
        if chain.tuning:
            self.walk.adapt(accepted, chain)
        return accepted

    def _test(
        self, target: Target, state: State, chain: Chain, z: Floats, correction: float
    ) -> bool:
        """Accept or reject ``z``, given the proposal's share of the log ratio."""
        theta = target.parameters(z)
        if not theta[LOG_PRIOR] + correction > -math.inf:
            return False
        value = self.frame.evaluate(target, state, z, theta)
        if not accepts(chain.stream, value - self._current + correction):
            return False
        self.frame.keep(state)
        state.z, state.theta, self._current = z, theta, value
        return True

    def _track(self, accepted: bool, chain: Chain) -> None:
        """Follow the main proposal's acceptance rate while tuning."""
        if chain.tuning:
            self._main_rate += 0.1 * chain.gain() * (accepted - self._main_rate)


class DifferenceUpdate(WalkUpdate):
    """Adds to the walk steps along differences of warm-up draws, as in differential evolution.

    Those follow a ridge along a constraint, where the curvature at a point misleads.
    """

    def __init__(self, frame: Centred, index: Integers, statistic: str) -> None:
        super().__init__(frame, index, statistic, moves=index.size // 2 + 1)
        self._history: list[Floats] = []

    def _move(self, target: Target, state: State, chain: Chain) -> float:
        history, index, rng = self._history, self.walk.index, chain.generator
        if chain.tuning:
            history.append(state.z[index])
        count = 3 * self.moves * (len(history) > _FIRST_DRAWS)
        pairs = rng.integers(len(history) // 10, max(len(history), 1), (count, 2)).tolist()
        # Each step takes a random part of the coordinates, and a length that suits their number.
        chosen = rng.random((count, index.size)) < rng.random((count, 1))
        lengths = rng.uniform(0.3, 2.0, (count, 1)) / np.sqrt(1 + chosen.sum(axis=1, keepdims=True))
        for (first, second), scale in zip(pairs, chosen * lengths, strict=True):
            z = state.z.copy()
            z[index] += scale * (history[first] - history[second])
            self._test(target, state, chain, z, 0.0)
        return super()._move(target, state, chain)


class RelaxedUpdate(WalkUpdate):
    """One over-relaxed move of the path's parameters."""

    def __init__(
        self, frame: Centred, relaxation: Relaxation, statistic: str | None, mirror: Mirror
    ) -> None:
        super().__init__(frame, relaxation.index, statistic)
        self.relaxation, self.mirror, self.walk_share = relaxation, mirror, _SELDOM

    def _fit_shape(self, target: Target, state: State) -> None:
        super()._fit_shape(target, state)
        self.relaxation.orient(self.walk.precision)

    def _move(self, target: Target, state: State, chain: Chain) -> float:
        z, correction = self.mirror.around(
            self.relaxation, chain.stream, state.z, target, state, self.frame
        )
        accepted = self._test(target, state, chain, z, correction)
        self._track(accepted, chain)
        self.walk_share = _SELDOM if self._main_rate > 0.5 else 1.0
        if uniform(chain.stream) < self.walk_share:
            return max(accepted, super()._move(target, state, chain))
        return accepted


class IndependenceUpdate(WalkUpdate):
    """Independence moves, whose number is tuned to their acceptance rate."""

    def __init__(self, frame: Centred, proposal: Independence, statistic: str) -> None:
        super().__init__(frame, proposal.index, statistic, moves=3)
        self.proposal, self.walk_share, self.mirror = proposal, 0.3, proposal.mirror

    def _move(self, target: Target, state: State, chain: Chain) -> float:
        successes, stream = 0, chain.stream
        for _ in range(self.moves):
            if uniform(stream) < self.walk_share:
                successes += self._take_walk(target, state, chain)
                continue
            accepted = self._test(
                target, state, chain, *self.mirror.around(self.proposal, stream, state.z)
            )
            self._track(accepted, chain)
            successes += accepted
        rate = successes / self.moves
        if chain.tuning:
            self.proposal.observe(self.mirror.folded(state.z))
            self._balance(chain)
        return rate

    def _balance(self, chain: Chain) -> None:
        rate = min(max(self._main_rate, 0.01), 0.99)
        self.walk_share = min(max(0.9 - 2.5 * rate, 0.05, 0.3 * chain.gain()), 0.8)
        self.moves = min(max(round(math.log(_STAY_CHANCE) / math.log1p(-rate)), 2), _MOST_MOVES)

    def freeze(self) -> None:
        """Fit the proposal to the whole warm-up."""
        self.proposal.refit()
