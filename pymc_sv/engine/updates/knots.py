"""Random knots, whose number can be tuned to an acceptance rate."""

import math

import numpy as np

from pymc_sv.engine.chain import Chain
from pymc_sv.kernels.jit import Integers
from pymc_sv.kernels.moves.blocks import draw_knots


def most_blocks(n: int) -> int:
    """Return the most blocks that leave every knot room to vary."""
    return max(1, n // 2 - 1)


class Knots:
    """Splits a path into ``blocks`` stretches, afresh in each sweep.

    With ``wanted``, tuning takes the fewest blocks that are accepted that often.
    """

    def __init__(self, n: int, blocks: float, wanted: float | None = None) -> None:
        self._n, self._wanted = n, wanted
        self._resize(blocks)

    def _resize(self, blocks: float) -> None:
        self._blocks = min(max(blocks, 1.0), most_blocks(self._n))
        self.count = round(self._blocks)
        self._knots = np.zeros(self.count - 1, dtype=np.int64)
        self.totals = np.zeros((4, self.count))

    def draw(self, chain: Chain) -> Integers:
        """Return new knots."""
        if self._knots.size:
            draw_knots(chain.stream, self._n, self._knots)
        return self._knots

    def adapt(self, acceptance: float, chain: Chain) -> None:
        """Split more finely after rejections, and less after acceptances."""
        if chain.tuning and self._wanted:
            self._resize(self._blocks * math.exp(chain.gain() * (self._wanted - acceptance)))
