"""A linear path with Student-t shocks, as a Gaussian one given a variance multiplier per step.

The log of a multiplier's inverse is a piecewise linear function of a nearly normal v, through
the quantiles of its prior. v is what stays while the parameters move, so the multipliers
follow the degrees of freedom. They are no part of the model, and are drawn anew each sweep.
"""

from typing import Any

import numpy as np
from scipy import special, stats

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.paths import FromFunction, recursion_of
from pymc_sv.engine.univariate.target import Target
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.targets.layout import EXTRAS
from pymc_sv.kernels.targets.recursion import Coefficients, Recursion
from pymc_sv.kernels.targets.target import State

_NODES = np.arange(-6.0, 6.1, 0.5)
_LEVELS = special.ndtr(_NODES)


def _log_quantiles(nu: float) -> Floats:
    """Return the log inverse multiplier at each node. The outer cells go on without end."""
    return np.log(special.gammaincinv(nu / 2, _LEVELS) * 2 / nu)


class GivenMultipliers(Coefficients):
    """The coefficients given v. Theta ends with the degrees of freedom.

    ``linearised`` is the path with normal shocks of the same scales, which those of the rows
    before ``first`` are.
    """

    def __init__(self, order: int, function: Any, first: int) -> None:
        super().__init__(order)
        self._function, self._first = function, first
        self.linearised = recursion_of(FromFunction(order, function, is_linear=True))
        self._key: Any = None

    def resize(self, n: int) -> None:
        """Make the arrays."""
        self.linearised.resize(n)
        plain = self.linearised.table
        self.drift, self.sd, self.slopes, self.rho = (
            plain.drift,
            plain.sd.copy(),
            plain.slopes,
            plain.rho,
        )
        self._cells, self._within = (
            np.full(n - self._first, _NODES.size // 2),
            np.zeros(n - self._first),
        )

    def update(self, h: Floats, z: Floats, theta: Floats) -> None:
        """Scale the shocks."""
        if (key := (z.tobytes(), self._function.version)) == self._key:
            return
        self._key, plain = None, self.linearised.table
        plain.update(h, z, theta)
        nodes = _log_quantiles(nu := theta[EXTRAS])
        widths = np.diff(nodes)
        logs = nodes.take(self._cells) + widths.take(self._cells) * self._within
        sizes, self.sd[:] = np.exp(-0.5 * logs), plain.sd
        self.sd[0, self._first :] *= sizes
        constant = nu / 2 * np.log(nu / 2) - special.gammaln(nu / 2)
        total = logs.size * constant + nu / 2 * (logs.sum() - (1 / (sizes * sizes)).sum())
        self.log_auxiliary, self._key = total + np.log(widths).take(self._cells).sum(), key

    def _shocks(self, state: State) -> Floats:
        plain, eta = self.linearised.table, np.empty(state.h.size)
        self.linearised.innovations(state.h, state.z, state.theta, eta, np.empty(1))
        return np.append((state.h[0] - plain.drift[0, 0]) / plain.sd[0, 0], eta[:-1])[self._first :]

    def heavy_tails(self, state: State) -> float:
        """Return the path's own log density, without v, less that under normal shocks."""
        self._key, shocks = None, self._shocks(state)
        return float(np.sum(stats.t.logpdf(shocks, state.theta[EXTRAS]) + 0.5 * shocks**2))

    def redraw(self, state: State, rng: np.random.Generator) -> None:
        """Draw v from its full conditional."""
        self._key, nu, shocks = None, state.theta[EXTRAS], self._shocks(state)
        inverse = 2 * rng.standard_gamma((nu + 1) / 2, shocks.size) / (nu + shocks**2)
        logs, nodes = np.log(inverse), _log_quantiles(nu)
        self._cells = np.searchsorted(nodes[1:-1], logs)
        self._within = (logs - nodes[self._cells]) / np.diff(nodes)[self._cells]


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
