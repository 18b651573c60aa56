"""The classic path moves, with their number of blocks tuned to an acceptance rate."""

import math
from typing import Any

import numpy as np

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.start import Laplace
from pymc_sv.engine.univariate.target import Target
from pymc_sv.kernels.moves import block_path, mixture_path
from pymc_sv.kernels.moves.blocks import Knots, most_blocks
from pymc_sv.kernels.moves.update import Sometimes, Update, in_turn
from pymc_sv.kernels.targets.layout import SHOCK
from pymc_sv.kernels.targets.mixture import Mixture

# Beyond about five standard deviations the mixture's right tail is far too heavy.
_OUTLIER = 5.0


class TunedKnots(Knots):
    """With ``wanted``, tuning takes the fewest blocks that are accepted that often."""

    def __init__(self, n: int, blocks: float, wanted: float | None) -> None:
        super().__init__(n, round(blocks))
        self._blocks, self._most, self._wanted = float(self.count), most_blocks(n), wanted

    def adapt(self, chain: Chain) -> None:
        """Split more finely after rejections, and less after acceptances."""
        if self._wanted and self.sweeps:
            change = min(chain.gain() * self.sweeps, 1) * (self._wanted - self.passed / self.sweeps)
            self._blocks = min(max(self._blocks * math.exp(change), 1.0), self._most)
            self.count, self.passed, self.sweeps = round(self._blocks), 0.0, 0


class BlockPath(block_path.BlockPath):
    """The block sampler's move, in so many ``blocks`` or in a tuned number."""

    knots: TunedKnots

    def __init__(
        self, target: Target, laplace: Laplace, blocks: int | None, relaxation: float = 0.0
    ) -> None:
        knots = TunedKnots(target.n, blocks or target.n / 40, None if blocks else 0.75)
        super().__init__(target, laplace.path, knots, relaxation)

    def adapt(self, target: Any, state: Any, chain: Chain) -> None:
        """Tune the knots."""
        self.knots.adapt(chain)


class MixturePath(mixture_path.MixturePath):
    """The mixture sampler's move."""

    knots: TunedKnots

    def __init__(self, mixture: Mixture) -> None:
        n, is_exact = mixture.floor.size, mixture.is_exact
        super().__init__(mixture, TunedKnots(n, n / 500 * is_exact, 0.85 if is_exact else None))

    def adapt(self, target: Any, state: Any, chain: Chain) -> None:
        """Tune the knots."""
        self.knots.adapt(chain)


def rescue(target: Target, laplace: Laplace, parameters: list[Update]) -> Update:
    """Return a block move, which takes the path around an outlier where the mixture cannot.

    It runs in every sweep if the data have such an outlier, and otherwise seldom.
    """
    path = BlockPath(target, laplace, None)
    path.reports = False
    is_normal = not target.returns.errors
    has_outlier = is_normal and np.abs(laplace.pseudo[SHOCK]).max() > _OUTLIER
    return Sometimes(update=in_turn([path, *parameters]), share=1.0 if has_outlier else 0.02)
