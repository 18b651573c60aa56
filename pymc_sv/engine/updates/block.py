"""The block sampler's path update (Omori and Watanabe, 2008, Algorithm 1.2).

Between random knots, f is the conditional density and g the Gaussian at its mode,
scaled to touch f there. A candidate is drawn from min(f, g) by accept-reject, and
then faces a Metropolis test. All blocks are drawn at once, as they are independent.
"""

import math

import numpy as np

from pymc_sv.engine.chain import Chain, Update
from pymc_sv.engine.mode import ModeFinder
from pymc_sv.engine.start import Laplace
from pymc_sv.engine.target import State, Target
from pymc_sv.engine.updates.frames import Whitened
from pymc_sv.engine.updates.knots import Knots
from pymc_sv.engine.whitening import colour, whiten
from pymc_sv.kernels.classic_sweeps import MODE_TOLERANCE, MOST_ROUNDS
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.moves.blocks import accept_blocks, block_totals, fill_noise, screen_blocks
from pymc_sv.kernels.targets.density import WITH_SITES
from pymc_sv.kernels.targets.layout import SITE_ROWS, TERMS

_WANTED_ACCEPTANCE = 0.75


class BlockPath(Update):
    """Draws the path given the parameters.

    The search for the mode starts from ``reference``, never from the present
    block, which would make the proposal depend on it. With ``relaxation``, the
    candidate is mixed with the present block's mirror image in the mode (Pitt and
    Shephard, 1996, section 3).
    """

    def __init__(
        self, target: Target, reference: Floats, blocks: int | None, relaxation: float = 0.0
    ) -> None:
        n = reference.size
        self.knots = Knots(n, blocks or n / 40, None if blocks else _WANTED_ACCEPTANCE)
        self.reports, self.relaxation = True, relaxation
        self.reference, self.finder = reference.copy(), ModeFinder(target)
        self._noise, self._draw, self._proposal, self._zeros = np.zeros((4, n))

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Update every block once."""
        knots, stream = self.knots.draw(chain), chain.stream
        noise, draw, finder = self._noise, self._draw, self.finder
        at_mode, present, excess, kept = self.knots.totals
        self.find_mode(target, state.h, state.z, state.theta, knots)
        self._proposal[:] = finder.mean
        self._log_ratio(target, state, finder.mean, self._zeros, knots, at_mode)
        whiten(finder.factor, state.h, noise)
        self._log_ratio(target, state, state.h, noise, knots, present)
        kept[:], waiting, tried = np.nan, kept.size, 0
        for _ in range(MOST_ROUNDS):
            fill_noise(stream, knots, noise)
            colour(finder.factor, noise, draw)
            self._log_ratio(target, state, draw, noise, knots, excess)
            excess -= at_mode
            tried += waiting
            waiting = screen_blocks(stream, excess, knots, draw, kept, self._proposal)
            if not waiting:
                break
        # Where f lies under g the candidate came from f itself, and only the excess counts.
        new, old = np.maximum(kept, 0.0), np.maximum(present - at_mode, 0.0)
        if self.relaxation:
            new, old = self._relax(target, state, knots)
        moved = accept_blocks(stream, new, old, knots, self._proposal, state.h)
        found = kept.size - waiting
        if self.reports:
            chain.report("path_accept", moved * kept.size / max(found, 1))
            chain.report("screen_accept", found / tried)
            chain.report("n_blocks", kept.size)
        self.knots.adapt(moved * found / tried, chain)

    def find_mode(
        self, target: Target, h: Floats, z: Floats, theta: Floats, knots: Integers
    ) -> None:
        """Run the finder given the values of ``h`` at the knots."""
        self._draw[:] = self.reference
        self._draw[knots] = h[knots]
        self.finder(target, z, theta, self._draw, MODE_TOLERANCE, knots)

    def _relax(self, target: Target, state: State, knots: Integers) -> tuple[Floats, Floats]:
        """Turn the candidates into relaxed proposals; return the two sides of their test."""
        at_mode, present, excess, kept = self.knots.totals
        mean, weight = self.finder.mean, self.relaxation
        spread = math.sqrt(1 - weight**2)
        self._proposal[:] = mean + spread * (self._proposal - mean) - weight * (state.h - mean)
        reverse_candidate = mean + ((state.h - mean) + weight * (self._proposal - mean)) / spread
        ratios = []
        for path in (self._proposal, reverse_candidate):
            whiten(self.finder.factor, path, self._noise)
            self._log_ratio(target, state, path, self._noise, knots, excess)
            ratios.append(excess - at_mode)
        return ratios[0] + np.minimum(ratios[1], 0), present - at_mode + np.minimum(kept, 0)

    def _log_ratio(
        self, target: Target, state: State, h: Floats, noise: Floats, knots: Integers, out: Floats
    ) -> None:
        """Write log f - log g for each block, up to a constant."""
        target.log_density(h, state.z, state.theta, self.finder.work)
        block_totals(self.finder.work[TERMS], noise, 0.5, knots, out)


class GivenKnots(Whitened, Update):
    """The frame of Pitt and Shephard (1996, section 4): all but the knots follows the parameters.

    As an update it draws new knots, and expands the likelihood at the mode given
    them. That mode is found at fixed parameters, so it depends on nothing that moves.
    """

    def __init__(self, target: Target, path: BlockPath, laplace: Laplace) -> None:
        super().__init__(target, laplace.sites.copy())
        self._path, self._laplace = path, laplace

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Set the knots and the sites."""
        z, theta = self._laplace.z, self._laplace.theta
        self.knots = self._path.knots.draw(chain)
        self._path.find_mode(target, state.h, z, theta, self.knots)
        target.log_density(self._path.finder.mean, z, theta, self.work, WITH_SITES)
        self.sites[:] = self.work[:SITE_ROWS]
        self.forget()
