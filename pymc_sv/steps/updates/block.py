"""The block sampler's path update (Omori and Watanabe, 2008, Algorithm 1.2).

Between random knots, f is the conditional density and g the Gaussian at its mode,
scaled to touch f there. A candidate is drawn from min(f, g) by accept-reject, and
then faces a Metropolis test. All blocks are drawn at once, as they are independent.
"""

import numpy as np

from pymc_sv.kernels.blocks import accept_blocks, block_totals, fill_noise, screen_blocks
from pymc_sv.kernels.density import VALUE
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.layout import TERMS
from pymc_sv.kernels.tridiagonal import colour, whiten
from pymc_sv.steps.chain import Chain, Update
from pymc_sv.steps.path_density import ModeFinder
from pymc_sv.steps.target import State, Target
from pymc_sv.steps.updates.knots import Knots

_WANTED_ACCEPTANCE = 0.75
_MODE_TOLERANCE = 0.03
# A block with no candidate by then stays put. The chance of that does not depend on
# its present value, so the move stays exact.
_MOST_ROUNDS = 3


class BlockPath(Update):
    """Draws the path given the parameters.

    The search for the mode starts from ``reference``, never from the present
    block, which would make the proposal depend on it.
    """

    def __init__(
        self, reference: Floats, blocks: int | None, finder: ModeFinder | None = None
    ) -> None:
        n = reference.size
        self.knots = Knots(n, blocks or n / 40, None if blocks else _WANTED_ACCEPTANCE)
        self.reports = True
        self._reference, self._finder = reference.copy(), finder or ModeFinder(n)
        self._noise, self._draw, self._proposal, self._zeros = np.zeros((4, n))

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Update every block once."""
        knots, stream = self.knots.draw(chain), chain.stream
        noise, draw, finder = self._noise, self._draw, self._finder
        at_mode, present, excess, kept = self.knots.totals
        draw[:] = self._reference
        draw[knots] = state.h[knots]
        finder(target, state.z, state.theta, draw, _MODE_TOLERANCE, knots)
        self._log_ratio(target, state, finder.mean, self._zeros, knots, at_mode)
        whiten(finder.factor, state.h, noise)
        self._log_ratio(target, state, state.h, noise, knots, present)
        kept[:], waiting, tried = np.nan, kept.size, 0
        for _ in range(_MOST_ROUNDS):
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
        moved = accept_blocks(stream, new, old, knots, self._proposal, state.h)
        found = kept.size - waiting
        if self.reports:
            chain.report("path_accept", moved * kept.size / max(found, 1))
            chain.report("screen_accept", found / tried)
            chain.report("n_blocks", kept.size)
        self.knots.adapt(moved * found / tried, chain)

    @staticmethod
    def _log_ratio(
        target: Target, state: State, h: Floats, noise: Floats, knots: Integers, out: Floats
    ) -> None:
        """Write log f - log g for each block, up to a constant."""
        target.log_density(h, state.z, state.theta, VALUE)
        block_totals(target.work[TERMS], noise, 0.5, knots, out)
