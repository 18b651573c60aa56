"""The variance multipliers of a path with Student-t shocks.

They are no part of the model, and are drawn anew each sweep.
"""

import numpy as np
from scipy import stats

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.paths import recursion_of
from pymc_sv.engine.univariate.target import Target
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.targets import student_shocks
from pymc_sv.kernels.targets.layout import EXTRAS
from pymc_sv.kernels.targets.recursion import Coefficients, Recursion
from pymc_sv.kernels.targets.target import State


class GivenMultipliers(student_shocks.GivenMultipliers):
    """Adds ``linearised``: the path with normal shocks of the same scales."""

    def __init__(self, plain: Coefficients, first: int) -> None:
        super().__init__(plain, first)
        self.linearised = recursion_of(plain)

    def resize(self, n: int) -> None:
        """Make the arrays of both."""
        self.linearised.resize(n)
        super().resize(n)

    def _shocks(self, state: State) -> Floats:
        plain, eta = self.plain, np.empty(state.h.size + 1)
        self.linearised.innovations(state.h, state.z, state.theta, eta[1:], np.empty(1))
        eta[0] = (state.h[0] - plain.drift[0, 0]) / plain.sd[0, 0]
        return eta[self.first : -1]

    def heavy_tails(self, state: State) -> float:
        """Return the path's own log density, without v, less that under normal shocks."""
        shocks = self._shocks(state)
        return float(np.sum(stats.t.logpdf(shocks, state.theta[EXTRAS]) + 0.5 * shocks**2))

    def redraw(self, state: State, rng: np.random.Generator) -> None:
        """Draw v from its full conditional."""
        nu, shocks = state.theta[EXTRAS], self._shocks(state)
        self.place(nu, rng.gamma((nu + 1) / 2, 2.0, shocks.size) / (nu + shocks * shocks))


def multipliers_of(target: Target) -> GivenMultipliers | None:
    """Return the coefficients of a path with Student-t shocks; None for any other path."""
    table = target.path.table if isinstance(target.path, Recursion) else None
    return table if isinstance(table, GivenMultipliers) else None


class RedrawMultipliers(Update):
    """Draws the multipliers. It must come first in a sweep."""

    def move(self, target: Target, state: State, chain: Chain) -> None:
        """Draw them."""
        table = multipliers_of(target)
        assert table is not None
        table.redraw(state, chain.generator)
        target.version += 1


def declared_density(target: Target, state: State) -> float:
    """Return the log density that the model declares: without multipliers or censored returns."""
    total = 0.0
    if table := multipliers_of(target):
        total, target = table.heavy_tails(state), target.replace(path=table.linearised)
    return total + target.value(state.h, state.z, state.theta) + target.censoring_correction(state)
