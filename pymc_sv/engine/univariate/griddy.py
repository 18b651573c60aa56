"""Griddy Gibbs (Ritter and Tanner, 1992), made exact.

The density at the midpoints of equal cells defines a piecewise constant proposal
on (0, 1), which is then tested by Metropolis-Hastings. The grid never depends on
the present value.
"""

import numpy as np
from scipy.special import softmax

from pymc_sv.kernels.jit import Floats

# The share spread evenly, so that a cell whose midpoint is impossible can still be left.
_UNIFORM_SHARE = 0.01


def midpoints(count: int) -> Floats:
    """Return the centres of ``count`` equal cells of (0, 1)."""
    return (np.arange(count) + 0.5) / count


class GridProposal:
    """One proposal per column of log densities, which have a row per midpoint."""

    def __init__(self, log_densities: Floats) -> None:
        shares = softmax(np.where(np.isfinite(log_densities), log_densities, -1e300), axis=0)
        self._shares = (1 - _UNIFORM_SHARE) * shares + _UNIFORM_SHARE / len(shares)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return one value per column."""
        levels, offsets = rng.random((2, self._shares.shape[1]))
        cells = (self._shares.cumsum(axis=0)[:-1] < levels).sum(axis=0)
        return (cells + offsets) / len(self._shares)

    def log_density(self, x: Floats) -> Floats:
        """Return the log density of one value per column, up to a constant."""
        cells = np.minimum((x * len(self._shares)).astype(int), len(self._shares) - 1)
        return np.log(self._shares[cells, np.arange(x.size)])
