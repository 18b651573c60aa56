"""The joint sampler's path update: Hamiltonian Monte Carlo on the whitened path."""

import math

import numpy as np

from pymc_sv.engine.chain import Chain, Update
from pymc_sv.engine.target import NO_KNOTS, State, Target
from pymc_sv.engine.updates.knots import Knots
from pymc_sv.engine.updates.learnt import Learnt
from pymc_sv.engine.whitening import kick_and_rotate, whiten
from pymc_sv.kernels.lanes import MOST_LEAPS, WANTED_REJECTION
from pymc_sv.kernels.moves.blocks import accept_blocks, block_totals, fill_noise
from pymc_sv.kernels.moves.hamiltonian import MOMENTUM, PHASE_ROWS, POSITION
from pymc_sv.kernels.simd.variates import uniform
from pymc_sv.kernels.targets.density import WITH_GRADIENT
from pymc_sv.kernels.targets.layout import FACTOR_ROWS, TERMS

# A quarter turn takes a standard normal to an independent one.
_QUARTER_TURN = math.pi / 2
# Longer paths are accepted in blocks, so that the leapfrog count does not grow with n.
_BLOCK_LENGTH = 6000


class HamiltonianPath(Update):
    """Draws the path given the parameters, and while tuning teaches the frame."""

    def __init__(self, frame: Learnt, has_knots: bool) -> None:
        n = frame.sites.shape[1]
        self.frame, self.knots = frame, Knots(n, math.ceil(n / _BLOCK_LENGTH) if has_knots else 1)
        # The rejection rate is about this number over the square of the steps per turn.
        self.roughness = 5.0
        self._phase, self._trial = np.zeros((PHASE_ROWS, n)), np.zeros(n)
        self._block_factor = np.zeros((FACTOR_ROWS, n if self.knots.count > 1 else 0))

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Run one trajectory."""
        frame, stream, work, phase = self.frame, chain.stream, self.frame.work, self._phase
        z, theta, trial = state.z, state.theta, self._trial
        if chain.tuning:
            frame.learn(target, state, chain.tuned_sweeps)
        else:
            target.log_density(state.h, z, theta, work, WITH_GRADIENT)
        knots = self.knots.draw(chain) if target.has_knots else NO_KNOTS
        if knots.size:
            factor = self._block_factor
            target.factorise(frame.sites_at(z), z, theta, knots, state.h, factor)
        else:
            frame.refactor(target, state)
            factor = frame.factor
        momentum, terms = phase[MOMENTUM], work[TERMS]
        before, after = self.knots.totals[0], self.knots.totals[1]
        whiten(factor, state.h, phase[POSITION])
        fill_noise(stream, knots, momentum)
        block_totals(terms, momentum, -0.5, knots, before)
        steps_per_turn = max(math.ceil(math.sqrt(self.roughness / WANTED_REJECTION)), 2)
        leaps = min(steps_per_turn, MOST_LEAPS)
        angle = _QUARTER_TURN / steps_per_turn * (0.85 + 0.3 * uniform(stream))
        # A rare short trajectory frees the chain where the tuned step is too long.
        shortened = uniform(stream) < 0.02
        if shortened:
            angle *= uniform(stream) ** 2
        for leap in range(leaps):
            kick_and_rotate(factor, work, angle if leap else angle / 2, angle, phase, trial)
            target.log_density(trial, z, theta, work, WITH_GRADIENT)
        kick_and_rotate(factor, work, angle / 2, 0.0, phase, trial)
        block_totals(terms, momentum, -0.5, knots, after)
        acceptance = accept_blocks(stream, after, before, knots, trial, state.h)
        if chain.tuning and not shortened:
            seen = min((1 - acceptance) * steps_per_turn**2, 1e8)
            self.roughness += (seen - self.roughness) * 5 / (chain.tuned_sweeps + 10)
        chain.report("path_accept", acceptance)
        chain.report("n_leapfrog", leaps)
