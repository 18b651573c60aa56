"""A linear path with Student-t shocks, as a Gaussian one given a variance multiplier per step.

The log of a multiplier's inverse is a piecewise linear function of a nearly normal v, through
the quantiles of its prior. v is what stays while the parameters move, so the multipliers
follow the degrees of freedom. They are no part of the model, and are drawn anew each sweep.
"""

from typing import Any

import numpy as np
from scipy import special, stats

from pymc_sv.engine.chain import Chain, Update
from pymc_sv.engine.paths import Tabled
from pymc_sv.engine.target import State, Target
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.targets.layout import EXTRAS
from pymc_sv.kernels.targets.recursion import Tables

_NODES = np.arange(-6.0, 6.1, 0.5)
_LEVELS = special.ndtr(_NODES)


def _log_quantiles(nu: float) -> Floats:
    """Return the log inverse multiplier at each node. The outer cells go on without end."""
    return np.log(special.gammaincinv(nu / 2, _LEVELS) * 2 / nu)


class StudentShocks(Tabled):
    """The tables are those of the shocks' scales; theta ends with the degrees of freedom.

    The rows before ``first`` have normal shocks.
    """

    def __init__(self, order: int, function: Any, first: int) -> None:
        super().__init__(order, function, is_linear=True)
        self.linearised, self.first = Tabled(order, function, is_linear=True), first
        self.has_knots, self._draws = False, 0
        self._mixed_key: Any = None

    @property
    def version(self) -> int:
        """The count of changes in the data, the other variables and v."""
        return self._function.version + self._draws

    def resize(self, n: int) -> None:
        """Make the arrays."""
        super().resize(n)
        self.linearised.resize(n)
        self._cells, self._places = (
            np.full(n - self.first, _NODES.size // 2),
            np.zeros(n - self.first),
        )

    def tables(self, h: Floats, z: Floats, theta: Floats) -> Tables:
        """Return the tables given the multipliers."""
        if (key := (z.tobytes(), self.version)) != self._mixed_key:
            drift, sd, slopes, rho = self.linearised.tables(h, z, theta)
            nu, sd = theta[EXTRAS], sd.copy()
            nodes = _log_quantiles(nu)
            widths = np.diff(nodes)
            logs = nodes[self._cells] + widths[self._cells] * self._places
            inverse = np.exp(logs)
            sd[self.first :, 0] /= np.sqrt(inverse)
            constant = nu / 2 * np.log(nu / 2) - special.gammaln(nu / 2)
            self._log_density = logs.size * constant + nu / 2 * (logs.sum() - inverse.sum())
            self._log_density += np.log(widths)[self._cells].sum()
            self._mixed_key, self._mixed = key, (drift, sd, slopes, rho)
        return self._mixed

    def log_density(
        self,
        h: Floats,
        z: Floats,
        theta: Floats,
        data: Floats,
        student: int,
        depth: int,
        work: Floats,
    ) -> float:
        """Return the log density of the path, the returns and v."""
        return super().log_density(h, z, theta, data, student, depth, work) + self._log_density

    def _shocks(self, state: State) -> Floats:
        drift, sd, _, _ = self.linearised.tables(state.h, state.z, state.theta)
        later = self.linearised.shocks(state.h, state.z, state.theta)[0]
        return np.append((state.h[0] - drift[0]) / sd[0], later)[self.first :]

    def heavy_tails(self, state: State) -> float:
        """Return the path's own log density, without v, less that under normal shocks."""
        shocks = self._shocks(state)
        return float(np.sum(stats.t.logpdf(shocks, state.theta[EXTRAS]) + 0.5 * shocks**2))

    def redraw(self, state: State, rng: np.random.Generator) -> None:
        """Draw v from its full conditional."""
        nu, shocks = state.theta[EXTRAS], self._shocks(state)
        inverse = 2 * rng.standard_gamma((nu + 1) / 2, shocks.size) / (nu + shocks**2)
        logs, nodes = np.log(inverse), _log_quantiles(nu)
        self._cells = np.searchsorted(nodes[1:-1], logs)
        self._places = (logs - nodes[self._cells]) / np.diff(nodes)[self._cells]
        self._draws += 1


class RedrawMultipliers(Update):
    """Draws the multipliers of :class:`StudentShocks`. It must come first in a sweep."""

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Draw them."""
        assert isinstance(target.path, StudentShocks)
        target.path.redraw(state, chain.generator)
