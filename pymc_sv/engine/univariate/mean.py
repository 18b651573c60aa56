"""The Gibbs draw of coefficients that enter the mean linearly and have normal priors."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.scales import normal_errors
from pymc_sv.engine.univariate.target import Linear, Target
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.simd.variates import accepts
from pymc_sv.kernels.targets.layout import LOG_PRIOR
from pymc_sv.kernels.targets.target import State


def _corners(z: Floats, index: Integers) -> Floats:
    """Return z with the coefficients at zero, and then at each unit vector."""
    corners = np.tile(z, (index.size + 1, 1))
    corners[:, index] = np.eye(index.size + 1)[:, 1:]
    return corners


def exact_quadratic(
    f: Callable[[Floats], float], z: Floats, index: Integers
) -> tuple[Floats, Floats]:
    """Return P and b such that f = b'x - x'Px / 2 + constant in x = z[index], if f is quadratic.

    If it is not, the result only shapes a proposal; if it is unusable, both are zero.
    """
    origin, *units = _corners(z, index)
    base, singles = f(origin), np.array([f(unit) for unit in units])
    pairs = np.zeros((index.size, index.size))
    for i, j in combinations_with_replacement(range(index.size), 2):
        pairs[i, j] = pairs[j, i] = f(units[i] + units[j] - origin)
    with np.errstate(invalid="ignore"):
        precision = singles[:, None] + singles - pairs - base
    if not np.isfinite(precision).all() or np.linalg.eigvalsh(precision)[0] < 0:
        return np.zeros_like(precision), np.zeros_like(singles)
    return precision, singles - base + np.diag(precision) / 2


class LinearUpdate(Update):
    """An update of coefficients, which keeps their design matrix and their prior."""

    def __init__(self, group: Linear) -> None:
        self.group, self.index, self._version = group, group.index, -1

    def _refresh(self, target: Target, state: State, profile: Callable[..., Floats]) -> None:
        """Measure the design matrix and the prior, whenever they may have changed."""
        stale, self._version = self._version != target.data_version, target.data_version
        if stale or self.group.design_moves:
            values = np.empty((self.index.size + 1, target.n))
            for row, corner in zip(values, _corners(state.z, self.index), strict=True):
                row[:] = profile(corner, state.h)
            self._base, self._design = values[0], values[1:] - values[0]
        if stale or self.group.prior_moves:
            self._prior = exact_quadratic(
                lambda z: target.parameters(z)[LOG_PRIOR], state.z, self.index
            )


class LinearMean(LinearUpdate):
    """Proposes ``z[index]`` from its Gaussian full conditional.

    The proposal is still tested against the true density. It always passes, unless
    the coefficients also enter a term that is not normal, and then the test honours it.
    """

    def _conditional(self, target: Target, shift: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """Return the conditional mean and the Cholesky factor of the precision."""
        weighted = self._design * (target.returns.observed / sd**2)
        precision = weighted @ self._design.T + self._prior[0]
        # The ridge keeps collinear regressors under a flat prior from stopping the chain.
        root = np.linalg.cholesky(precision + np.diag(1e-12 * np.diag(precision) + 1e-300))
        linear = weighted @ (target.returns.y - self._base - shift) + self._prior[1]
        return cho_solve((root, True), linear, check_finite=False), root

    def _propose(self, state: State, centre: Floats, root: Floats, noise: Floats) -> Floats:
        z = state.z.copy()
        z[self.index] = centre + solve_triangular(root.T, noise, check_finite=False)
        return z

    def jump(self, target: Target, state: State, chain: Chain) -> None:
        """Start a chain at a weighted least-squares draw, if the model allows that point."""
        self._refresh(target, state, target.returns.mean_at)
        centre, root = self._conditional(
            target,
            np.zeros(target.n),
            np.exp((target.log_variance(state.h) + target.returns.offset) / 2),
        )
        z = self._propose(state, centre, root, chain.generator.standard_normal(centre.size))
        if np.isfinite(theta := target.parameters(z)).all():
            state.z, state.theta = z, theta
            target.returns.locate(z, state.h)

    def move(self, target: Target, state: State, chain: Chain) -> None:
        """Draw the coefficients."""
        target.returns.update(state.z, state.h)
        with normal_errors(target, state, chain):
            self._refresh(target, state, target.returns.mean_at)
            size, explained, spread = target.shock_law(state)
            centre, root = self._conditional(target, size * explained, size * spread)
            noise = chain.generator.standard_normal(centre.size)
            present_noise = (state.z[self.index] - centre) @ root
            old = target.value(state.h, state.z, state.theta) + present_noise @ present_noise / 2
            z = self._propose(state, centre, root, noise)
            theta = target.parameters(z)
            target.returns.locate(z, state.h)
            new = target.value(state.h, z, theta) + noise @ noise / 2
            accepted = accepts(chain.stream, float(new - old))
            if accepted:
                state.z, state.theta = z, theta
            else:
                target.returns.locate(state.z, state.h)
        chain.report("mean_accept", accepted)
