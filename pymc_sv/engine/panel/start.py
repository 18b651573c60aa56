"""Where a panel's chain starts: near the mode of a Laplace approximation."""

from typing import Any

import numpy as np

from pymc_sv.engine.adaptation.parameters import IndependenceUpdate
from pymc_sv.engine.adaptation.proposals import Independence
from pymc_sv.engine.adaptation.quadratic import fit_quadratic
from pymc_sv.engine.chain import Chain
from pymc_sv.engine.panel.adaptation import EachSeries
from pymc_sv.engine.panel.approximation import Quadratic
from pymc_sv.engine.panel.target import Panel
from pymc_sv.engine.univariate.start import Laplace, smoothed_log_variance
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves.local_laplace import LocalLaplace
from pymc_sv.kernels.moves.series import Carried, PanelSweep, PanelWhitening
from pymc_sv.kernels.moves.update import Update, in_turn
from pymc_sv.kernels.moves.zeros import CensoredZeros
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    LOG_PRIOR,
    MEAN,
    OBSERVED,
    POINT,
    RETURN,
    SIGMA,
)
from pymc_sv.kernels.targets.panel import PanelState

_BLOCK_SIZE = 6
# Far from the mode the features' interactions mislead, so the first rounds ignore them.
_ROUNDS, _LOOSE_ROUNDS = 10, 2
_MOST_CHANGE = 0.7


def start_panel(
    panel: Panel, state: PanelState, chain: Chain, free: np.ndarray
) -> tuple[EachSeries, PanelSweep]:
    """Move the paths without noise, and the coordinates that are ``free``.

    Returns the moves of the series, and the whole sweep, which has them in it.
    """
    z, thetas, chain.always_adapts = state.z.copy(), state.thetas, True
    if not (np.isfinite(thetas).all() and (thetas[:, SIGMA] > 0).all()):
        z += 0.3 * (free & (z == 0))
    search = _Search(panel, z)
    for turn in range(_ROUNDS):
        precision = search.climb(is_loose=turn < _LOOSE_ROUNDS)
    state.z = np.where(free, search.dispersed(precision, chain), state.z)
    state.thetas = panel.thetas_of(state.z)[0]
    steps = np.diff(state.paths[:, panel.n // 2 - 1 :], 2)
    noiseless = ~(np.abs(steps) > 1e-3 * state.thetas[:, SIGMA, None]).any(axis=1)
    noiseless &= steps.size > 0 or not np.ptp(state.paths, axis=1).any()
    whitening, noise = search.whitening, chain.generator.standard_normal(state.paths.shape)
    whitening.follow(panel, noise, search.paths, state.thetas, False)
    state.paths[noiseless] = search.paths[noiseless]
    each, shared = EachSeries(panel, whitening, search.laplace), panel.shared
    updates: list[Update] = [each]
    if shared.size:
        carried = Carried(whitening, search.laplace, state.paths)
        for x in np.array_split(np.arange(shared.size), -(-shared.size // _BLOCK_SIZE)):
            laplace = Laplace(
                search.z, shared[x], np.linalg.inv(precision[np.ix_(x, x)]), state.theta
            )
            updates.append(
                IndependenceUpdate(carried, Independence(laplace), laplace, "shared_accept")
            )
    zeros, workspace = CensoredZeros(panel.n), np.zeros((3, panel.n))
    return each, PanelSweep(update=in_turn(updates), zeros=zeros, workspace=workspace)


class _Search:
    """The search for the mode ``z``, with the paths' modes and the approximations there."""

    def __init__(self, panel: Panel, z: Floats) -> None:
        self.panel, self.z, self.whitening = panel, z, PanelWhitening(panel)
        thetas, observed, pseudo = (
            panel.thetas_of(z)[0],
            panel.data[:, OBSERVED],
            self.whitening.pseudo,
        )
        residuals = (panel.data[:, RETURN] - thetas[:, MEAN, None]) * observed
        pseudo[:, POINT] = list(map(smoothed_log_variance, residuals, observed))
        pseudo[:, CURVATURE] = 0.5 * observed
        self.quadratic = Quadratic(panel, z, pseudo[:, POINT].mean(axis=1))
        self.laplace = LocalLaplace(panel, self.quadratic, z, thetas)
        self.paths, self._zeros, self._scratch = np.zeros((3, *observed.shape))

    def _heights(self, z: Floats) -> Floats:
        thetas, prior = self.panel.thetas_of(z)
        self.whitening.follow(self.panel, self._zeros, self._scratch, thetas, False)
        values = self.whitening.values + thetas[:, LOG_PRIOR] + prior / self.panel.count
        return np.nan_to_num(values, nan=-np.inf, posinf=-np.inf)

    def _located(self, z: Floats, v: Any = 0.0) -> tuple[Floats, float]:
        """Return z with the local coordinates of v, and the log Jacobian."""
        z = z.copy()
        return z, self.laplace.convert(self.panel, z, v + np.zeros(self.panel.local.shape), False)

    def _log_marginal(self, z: Floats) -> float:
        z, total = self._located(z)
        thetas, prior = self.panel.thetas_of(z)
        return total + prior + thetas[:, LOG_PRIOR].sum() + self.quadratic.log_likelihood(thetas)

    def _approximate(self, is_loose: bool) -> None:
        panel, thetas = self.panel, self.panel.thetas_of(self.z)[0]
        for _ in range(3):
            self.whitening.follow(panel, self._zeros, self.paths, thetas, False)
            for i, path in enumerate(self.paths):
                panel.select(i, thetas[i : i + 1], path)
                self.whitening.blend(panel, i, 0.7)
        self.quadratic.learn(panel, self.whitening, self.paths, thetas, 1.0)
        if is_loose:
            self.quadratic.precision *= np.eye(self.quadratic.precision.shape[1])
        self.laplace.is_fitted = False

    def climb(self, is_loose: bool) -> Floats:
        """Take damped Newton steps; return the shared coordinates' precision."""
        self._approximate(is_loose)
        local, shared, is_level = self.panel.local, self.panel.shared, self.quadratic.is_level
        z, precision, height = self.z.copy(), np.empty((0, 0)), self._heights(self.z)
        if local.size:
            change = _limited((self._located(z)[0] - z)[local], is_level[local])
            for shrinkage in 0.4 ** np.arange(5):
                trial = z.copy()
                trial[local] += shrinkage * change
                better = (new := self._heights(trial)) > height
                z[local[better]], change[better] = trial[local[better]], 0.0
                height = np.where(better, new, height)
            self.laplace.reference, self.laplace.is_fitted = z[local], False
        if shared.size:
            gradient, precision, _ = fit_quadratic(self._log_marginal, z, shared)
            change = _limited(np.linalg.solve(precision, gradient), is_level[shared])
            for shrinkage in 0.4 ** np.arange(5):
                trial = z.copy()
                trial[shared] += shrinkage * change
                # A hierarchy's density has no mode, so a fall of a draw's usual size passes.
                if self._heights(trial).sum() > height.sum() - local.size:
                    z = trial
                    break
        self.z = z
        return precision

    def dispersed(self, precision: Floats, chain: Chain) -> Floats:
        """Return a draw around the mode, wider than the posterior."""
        panel, rng, root = self.panel, chain.generator, np.linalg.cholesky(np.linalg.inv(precision))
        for shrinkage in 1.5 * 0.5 ** np.arange(8):
            z = self.z.copy()
            z[panel.shared] += np.clip(shrinkage * root @ rng.standard_normal(len(root)), -1, 1)
            noise = shrinkage * rng.standard_normal(panel.local.shape)
            z += np.clip(self._located(z, noise)[0] - self._located(z)[0], -1, 1)
            thetas, prior = panel.thetas_of(z)
            if np.isfinite(prior + thetas.sum() + self.quadratic.features(thetas).sum()):
                return z
        return self.z


def _limited(change: Floats, is_level: np.ndarray) -> Floats:
    """Shorten steps. The level may go far, since the approximation is good in it."""
    change = np.where(np.isfinite(change), change, 0.0)
    excess = np.abs(change) / np.where(is_level, 15 * _MOST_CHANGE, _MOST_CHANGE)
    return change / np.maximum(excess.max(axis=-1, keepdims=True), 1.0)
