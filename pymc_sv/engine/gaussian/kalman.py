"""A block of first-order paths behind one series, integrated out and drawn by filtering."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_sv.engine.adaptation.proposals import Independence
from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.paths import path_density
from pymc_sv.engine.univariate.start import Laplace
from pymc_sv.kernels.jit import Floats, Stream
from pymc_sv.kernels.linalg import kalman
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.simd.tracing import WIDTH
from pymc_sv.kernels.simd.variates import accepts, uniform
from pymc_sv.kernels.targets.layout import EXTRAS, LOG_PRIOR, SIGMA, START_SD
from pymc_sv.kernels.targets.target import State

_WANTED_NEAR_RATE = 0.3


class Kalman:
    """The regression of :mod:`pymc_sv.kernels.linalg.kalman`. Theta has the dynamics last."""

    def __init__(self, n: int, r: int) -> None:
        self._dynamics, self._out = np.ones((START_SD + 1, r, WIDTH)), np.empty(WIDTH)
        self._scratch = (
            np.zeros((r + 2, r, WIDTH)),
            np.empty((n, r)),
            np.empty(n),
        )
        self._rank = (0,) * r * (r <= kalman.MOST_UNROLLED)

    def load(self, y: Floats, loadings: Floats, weights: Floats) -> None:
        """Take the regression, given the model's other variables."""
        self._regression = tuple(np.array(x, float, order="C") for x in (y, loadings, weights))

    def _set(self, thetas: Floats) -> None:
        # What an earlier call left in spare places could change the others' rounding.
        self._dynamics.reshape(-1, WIDTH)[:] = thetas.take(range(WIDTH), 0, mode="wrap").T[EXTRAS:]

    def log_marginals(self, thetas: Floats) -> Floats:
        """Return the log density of up to WIDTH thetas, with the paths integrated out."""
        self._set(thetas)
        kalman.kalman_filter(self._rank, self._regression, self._dynamics, self._scratch, self._out)
        has_spread = (self._dynamics[[SIGMA, START_SD], :, : len(thetas)] != 0).all(axis=(0, 1))
        values = self._out[: len(thetas)] + thetas[:, LOG_PRIOR]
        return np.where(has_spread & (values < math.inf), values, -math.inf)

    def log_joint(self, q: Floats, theta: Floats) -> float:
        """Return the log density of given paths and of theta."""
        y, loadings, weights = self._regression
        q, dynamics = q.reshape(loadings.shape), theta[EXTRAS:].reshape(START_SD + 1, -1).T
        errors = y - (loadings * q).sum(axis=1)
        return theta[LOG_PRIOR] + path_density(q.T, dynamics) - 0.5 * weights @ errors**2

    def draw(self, stream: Stream, theta: Floats) -> Floats:
        """Draw the paths, side by side with time slowest."""
        self._set(theta[None])
        q, given = np.empty(self._scratch[1].shape), (self._dynamics, self._scratch, self._out)
        kalman.draw_coefficients(stream, q, self._rank, self._regression, *given)
        return q.ravel()


class BatchUpdate(Update):
    """Tests in turn a batch of candidates, where a batch costs what one would.

    They are independent draws and, the worse those do, draws near the present point.
    """

    def __init__(self, log_densities: Callable[[Floats], Floats], laplace: Laplace) -> None:
        self._log_densities, self._proposal = log_densities, Independence(laplace)
        self._root = np.linalg.cholesky(laplace.covariance / laplace.index.size).T
        self._rate, self._reach = 0.3, 1.0

    def move(self, target: Any, state: State, chain: Chain) -> None:
        """Move all of z."""
        zs = np.tile(state.z, (WIDTH, 1))
        corrections = [0.0, *(self._proposal.propose(chain.stream, z) for z in zs[1:])]
        rate = self._test(target, state, chain, zs, corrections)
        self._rate += 0.1 * chain.gain() * chain.tuning * (rate - self._rate)
        if uniform(chain.stream) < max(1.0 - 5.0 * self._rate, 0.05):
            noise = chain.generator.standard_normal(zs.shape) @ self._root
            # All scatter about one point, so they are exchangeable (Tjelmeland, 2004).
            zs = state.z + self._reach * (noise[0] - noise)
            near = self._test(target, state, chain, zs, 0.0)
            self._reach *= math.exp(chain.gain() * chain.tuning * (near - _WANTED_NEAR_RATE))
            rate = max(rate, near)
        if chain.tuning:
            self._proposal.refit_if_due(chain)
        chain.report("parameter_accept", rate)

    def _test(self, target: Any, state: State, chain: Chain, zs: Floats, corrections: Any) -> float:
        """Take row 0 as the present point; return the share of the others that passed."""
        thetas, chosen, passed = np.array([target.parameters(z) for z in zs]), 0, 0
        weights = (self._log_densities(thetas) + corrections).tolist()
        for m in range(1, len(zs)):
            if accepts(chain.stream, weights[m] - weights[chosen]):
                chosen, passed = m, passed + 1
        state.z, state.theta = zs[chosen], thetas[chosen]
        return passed / (len(zs) - 1)

    def freeze(self, chain: Any) -> None:
        """Fit the proposal to the whole warm-up."""
        self._proposal.refit(chain)
