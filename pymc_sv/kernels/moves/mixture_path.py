"""The mixture sampler's moves (Omori, Chib, Shephard and Nakajima, 2007), made exact."""

import numpy as np

from pymc_sv.kernels.jit import Matrix, Vector
from pymc_sv.kernels.linalg.tridiagonal import Tridiagonal
from pymc_sv.kernels.moves.blocks import Knots, accept_blocks, block_totals, draw_knots, fill_noise
from pymc_sv.kernels.moves.update import BLOCKS, PATH_ACCEPT, Chain, Update, report
from pymc_sv.kernels.records import compiled
from pymc_sv.kernels.targets.mixture import Mixture
from pymc_sv.kernels.targets.target import State, Target


class DrawIndicators(Update):
    """Draws the mixture's indicators given the path."""

    mixture: Mixture

    @compiled
    def move(self, target: Target, state: State, chain: Chain) -> None:
        """Draw them."""
        self.mixture.draw_indicators(chain.stream, target, state.h, state.z, state.theta)


class MixturePath(Update):
    """Draws the path given the indicators, by forward filtering and backward sampling.

    One test of the whole path would seldom pass for a long series with strong leverage, so the
    exact form tests blocks between random knots.
    """

    mixture: Mixture
    knots: Knots
    factor: Matrix
    noise: Vector  # (n,)
    trial: Vector

    def __init__(self, mixture: Mixture, knots: Knots) -> None:
        self.mixture, self.knots, n = mixture, knots, mixture.floor.size
        self.factor, (self.noise, self.trial) = np.zeros((Tridiagonal().rows, n)), np.zeros((2, n))

    @compiled
    def move(self, target: Target, state: State, chain: Chain) -> None:
        """Update the path."""
        mixture, stream, noise, law = self.mixture, chain.stream, self.noise, target.path
        h, z, theta, rate = state.h, state.z, state.theta, 1.0
        knots = self.knots.times[: self.knots.count - 1]
        draw_knots(stream, h.size, knots)
        law.factorise(mixture.pseudo, z, theta, target.returns.data, knots, h, self.factor)
        fill_noise(stream, knots, noise)
        law.solver.colour(self.factor, noise, self.trial if mixture.is_exact else h)
        if mixture.is_exact:
            before, after = self.knots.totals[0], self.knots.totals[1]
            mixture.weigh(target, self.trial, z, theta, False, 0)
            block_totals(mixture.weights, noise, 0.0, knots, before)
            block_totals(mixture.trial_weights, noise, 0.0, knots, after)
            rate = accept_blocks(stream, after, before, knots, self.trial, h)
        self.knots.passed += rate
        self.knots.sweeps += 1
        report(chain.tally, PATH_ACCEPT, rate)
        report(chain.tally, BLOCKS, knots.size + 1)
