"""The move of coefficients in the log variance, such as those of a season or a regressor.

The path can take up the smooth part of any change in the offset, so given the path those
coefficients would hardly move. The path therefore follows them along fixed directions: the
smoothed columns of their design, with the sign changed. That shear has a Jacobian of one.
The step is drawn around a Newton step, and is tested on the true density.
"""

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.mean import LinearUpdate
from pymc_sv.engine.univariate.target import NO_KNOTS, Linear, Target
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.simd.variates import accepts, uniform
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    GRADIENT,
    SCORE,
    SHOCK,
    SHOCK_SLOPE,
    WITH_CURVATURE,
)
from pymc_sv.kernels.targets.target import State

_SCORING_STEPS = 8


class LinearOffset(LinearUpdate):
    """Moves ``z[index]``, in which the offset is affine, and shears the path."""

    def __init__(self, group: Linear) -> None:
        super().__init__(group)
        self._directions: Floats | None = None
        self._boldness, self._due = 1.0, 0

    def jump(self, target: Target, state: State, chain: Chain) -> None:
        """Start a chain near the coefficients' mode given the path, by Fisher scoring."""
        returns = target.returns
        self._refresh(target, state, returns.offset_at)
        information = 0.5 * (self._design * returns.observed) @ self._design.T + self._prior[0]
        for _ in range(_SCORING_STEPS):
            squares = returns.scaled**2 * np.exp(-target.log_variance(state.h))
            score = self._design @ (returns.observed * (np.minimum(squares, 10.0) - 1) / 2)
            score += self._prior[1] - self._prior[0] @ state.z[self.index]
            z = state.z.copy()
            z[self.index] += np.linalg.lstsq(information, score)[0] / 2
            if not np.isfinite(theta := target.parameters(z)).all():
                return
            state.z, state.theta = z, theta
            returns.locate(z, state.h)

    def _fit(self, target: Target, state: State) -> None:
        """Find the directions, and the precision along them, from the expected information."""
        self._work = pseudo = target.new_work()
        target.log_density(state.h, state.z, state.theta, WITH_CURVATURE, pseudo)
        observed, n = target.returns.observed, target.n
        pseudo[CURVATURE, :n] = (
            np.maximum(pseudo[CURVATURE, :n].sum() / observed.sum(), 1e-3) * observed
        )
        pseudo[[SHOCK, SHOCK_SLOPE]] = 0.0
        weighted = self._design * pseudo[CURVATURE, :n]
        factor, (mean, pulled) = (
            np.zeros((target.path.solver.rows, target.size)),
            np.zeros((2, target.size)),
        )
        target.factorise(pseudo, state.z, state.theta, NO_KNOTS, state.h, factor)
        target.path.solver.colour(factor, np.zeros(target.size), mean)
        self._directions = np.repeat(weighted, target.path.width, axis=1)
        for direction in self._directions:
            target.path.solver.pull_back(factor, direction, pulled)
            target.path.solver.colour(factor, pulled, direction)
            direction -= mean
        taken_up = self._directions.reshape(len(weighted), n, -1).sum(axis=2)
        share = target.leverage(state.h, state.z, state.theta)[1]
        left = self._design - taken_up
        self._information = weighted @ left.T + (left * observed) @ left.T * share / (4 - 4 * share)

    def _value_and_slope(
        self, target: Target, h: Floats, z: Floats, theta: Floats
    ) -> tuple[float, Floats]:
        """Return the log density, and its gradient along the shear."""
        assert self._directions is not None
        work = self._work
        value = target.log_density(h, z, theta, WITH_CURVATURE, work) + target.log_prior(theta)
        # The offset moves a return's term, and through its shock the next transition.
        n, (explained, share) = target.n, target.leverage(h, z, theta)
        score = work[SCORE, :n].copy()
        if share:
            shock = work[SHOCK, : n - 1]
            score[:-1] += (explained - share * shock) / (1 - share) * work[SHOCK_SLOPE, : n - 1]
        slope = self._design @ score - self._directions @ work[GRADIENT]
        return value, slope + self._prior[1] - self._prior[0] @ z[self.index]

    def move(self, target: Target, state: State, chain: Chain) -> None:
        """Make one move."""
        returns, stale = target.returns, self._version != target.data_version
        self._refresh(target, state, returns.offset_at)
        if self._directions is None or (
            chain.tuning and (stale or chain.tuned_sweeps >= self._due)
        ):
            self._due = max(10, 4 * chain.tuned_sweeps)
            self._fit(target, state)
        assert self._directions is not None
        precision = (self._information + self._information.T) / 2 + self._prior[0]
        root = np.linalg.cholesky(precision + np.diag(1e-9 * np.diag(precision) + 1e-12))
        # A share of the Newton step, with the noise that keeps a Gaussian in place.
        share = self._boldness * (
            uniform(chain.stream) ** 2 if uniform(chain.stream) < 0.1 else 1.0
        )
        root /= np.sqrt(share * (2 - share))
        pull = 1 / (2 - share)
        old, slope = self._value_and_slope(target, state.h, state.z, state.theta)
        noise = chain.generator.standard_normal(self.index.size)
        step = pull * cho_solve((root, True), slope, check_finite=False)
        step += solve_triangular(root.T, noise, check_finite=False)
        z, h = state.z.copy(), state.h - step @ self._directions
        z[self.index] += step
        theta = target.parameters(z)
        returns.locate(z, h)
        new, slope = self._value_and_slope(target, h, z, theta)
        back = (step + pull * cho_solve((root, True), slope, check_finite=False)) @ root
        accepted = accepts(chain.stream, float(new - old + (noise @ noise - back @ back) / 2))
        if accepted:
            state.z, state.theta, state.h[:] = z, theta, h
        else:
            returns.locate(state.z, state.h)
        if chain.tuning:
            self._boldness = min(
                self._boldness * np.exp(0.5 * chain.gain() * (accepted - 0.55)), 1.0
            )
        chain.report("offset_accept", accepted)
