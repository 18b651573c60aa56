"""The moves of the paths that add to every log variance of a factor model.

Their sum c[t] scales all of row t by exp(c[t] / 2). So the other moves see the rows divided by
that, and c sees m[t] normal returns a row, whose mean square comes of the row's quadratic form.
"""

from functools import partial
from typing import cast

import numpy as np

from pymc_sv.engine.adaptation.learnt import joint_updates
from pymc_sv.engine.chain import Chain
from pymc_sv.engine.factor.target import FactorTarget
from pymc_sv.engine.panel.adaptation import EachSeries
from pymc_sv.engine.panel.ridge import Ridge, level_direction
from pymc_sv.engine.univariate.start import start_chain
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves.hamiltonian import Hamiltonian
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.targets.factors import FactorState
from pymc_sv.kernels.targets.layout import CURVATURE, EXTRAS, OBSERVED, POINT, RESIDUAL, START_SD


def _observe(target: FactorTarget, state: FactorState) -> None:
    """Give the common paths' target the rows, as the other variables now have them."""
    law, returns = target.law, target.common.returns
    variance = np.exp(target.rebuild(state)[: target.series]) + law.floors[:, None]
    law.decompose()
    squares = (law.observed * (law.y - state.loadings @ law.centre) ** 2 / variance).sum(axis=0)
    squares += (law.precisions * law.centre**2).sum(axis=0)
    returns.data[OBSERVED] = counts = law.observed.sum(axis=0)
    size = np.exp(target.common.log_variance(state.common.h) / 2)
    returns.y[:] = returns.data[RESIDUAL] = size * np.sqrt(squares / np.maximum(counts, 1))


def _with_common(target: FactorTarget, state: FactorState, z: Floats) -> tuple[Floats, float]:
    """Return the thetas of the own paths, and then of the common ones, whose z is held."""
    (own, rest), width = target.panel.thetas_of(z), target.common.path.width
    mean, drift, sd, sigma, _, phi = state.common.theta[EXTRAS:-width].reshape(6, width)
    common = np.zeros((width, own.shape[1]))
    common[:, : START_SD + 1] = np.column_stack([drift, phi, sigma, mean, sd])
    return np.concatenate([own, common]), rest


class FollowLevel(Update):
    """Shifts the series' approximations with the common paths' mean, which their levels offset."""

    def __init__(self, series: EachSeries) -> None:
        self._shift, self._level = series.shift_levels, 0.0

    def move(self, target: FactorTarget, state: FactorState, chain: Chain) -> None:
        """Shift them. The state stays."""
        level = state.common.h.sum() / target.n
        self._shift(slice(target.series), self._level - level)
        self._level = level


class CommonUpdate(Update):
    """The joint sampler's moves on the common paths, and the first one's ridge with the others."""

    def __init__(
        self,
        target: FactorTarget,
        state: FactorState,
        chain: Chain,
        free: np.ndarray,
        companions: list[int],
    ) -> None:
        _observe(target, state)
        self.chain = Chain(chain.generator)
        laplace = start_chain(target.common, state.common, chain, free)
        self.chain.updates, self.chain.tuning = joint_updates(target.common, laplace), chain.tuning
        self._whitened = cast(Hamiltonian, self.chain.updates[0]).whitened
        weights = np.append(-np.ones(len(state.paths)), np.eye(target.common.path.width)[0])
        # A factor has no level of its own, so its loadings take that up, if they are all free to.
        self._scaled, level_weights = ~target.fixed.any(axis=0), weights.copy()
        level_weights[target.series + np.flatnonzero(self._scaled)] = 0.0
        levels = level_direction(partial(_with_common, target, state), state.z, level_weights)
        self._ridge = Ridge(weights, np.append(levels, -0.5), level_weights)
        self._companions = np.isin(np.arange(state.w.size), np.compress(self._scaled, companions))

    def freeze(self, chain: Chain) -> None:
        """End the tuning of the common paths' own chain."""
        self.chain.freeze()

    def move(self, target: FactorTarget, state: FactorState, chain: Chain) -> None:
        """Make the moves."""
        common, count = state.common, len(state.paths)
        _observe(target, state)
        # The other variables shift each row's likelihood too far for an average to serve.
        held, (size, counts, _) = self._whitened, target.common.returns.data
        held.pseudo[:], held.is_factored = 0.0, False
        held.pseudo[[POINT, CURVATURE], : target.n] = 2 * np.log(size + (counts == 0)), counts / 2
        self.chain.sweep(target.common, common)
        chain.report("shared_accept", self.chain.collect().get("parameter_accept", 1.0))

        w, loadings, scaled = state.w, state.loadings, self._scaled

        # The ridge's z ends with the log of the change in the loadings' size.
        def resized(size: float) -> tuple[Floats, Floats]:
            return w + size * self._companions, loadings * np.exp(size * scaled)

        def thetas_of(z: Floats) -> tuple[Floats, float]:
            thetas, rest = _with_common(target, state, z[:-1])
            jacobian = z[-1] * target.free[:, scaled].sum()
            return thetas, rest + target.log_prior(*resized(z[-1])) + jacobian

        def adopt(z: Floats, paths: Floats) -> FactorState:
            (state.w, state.loadings), state.z = resized(z[-1]), z[:-1]
            state.paths, common.h[:] = paths[:count], paths[count:].T.ravel()
            return state

        def log_likelihood(z: Floats, paths: Floats) -> float:
            return target.log_likelihood(adopt(z, paths))

        paths = np.concatenate([state.paths, common.h.reshape(target.n, -1).T])
        adopt(*self._ridge.move(thetas_of, log_likelihood, np.append(state.z, 0.0), paths, chain))
        state.thetas = target.panel.thetas_of(state.z)[0]
