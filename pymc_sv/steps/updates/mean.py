"""The Gibbs draw of coefficients that enter the mean linearly and have normal priors."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.layout import LOG_PRIOR, OBSERVED
from pymc_sv.kernels.variates import accepts
from pymc_sv.steps.chain import Chain, Update
from pymc_sv.steps.structure import depends_on
from pymc_sv.steps.target import State, Target
from pymc_sv.steps.updates.scales import normal_errors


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
    pairs = np.array([[f(a + b - origin) for b in units] for a in units])
    with np.errstate(invalid="ignore"):
        precision = singles[:, None] + singles - pairs - base
    if not np.isfinite(precision).all() or np.linalg.eigvalsh(precision)[0] < 0:
        return np.zeros_like(precision), np.zeros_like(singles)
    return precision, singles - base + np.diag(precision) / 2


class LinearMean(Update):
    """Proposes ``z[index]`` from its Gaussian full conditional.

    The proposal is still tested against the true density. It always passes, unless
    the coefficients also enter a term that is not normal, and then the test honours it.
    """

    def __init__(self, index: Integers) -> None:
        self.index, self._version = index, -1

    def _refresh(self, target: Target, state: State) -> None:
        """Measure the design matrix and the prior, whenever they may have changed."""
        stale = self._version != target.data_version
        if stale:
            structure, coordinates = target.structure, target.coordinates
            own = [v for v in coordinates.variables if coordinates.index([v])[0] in self.index]
            rest = [value for value in structure.model.value_vars if value not in own]
            priors = [term for term in structure.others.values() if depends_on(term, own)]
            self._design_moves = depends_on(structure.mean, rest)
            self._prior_moves = any(depends_on(term, rest) for term in priors)
            self._version = target.data_version
        if stale or self._design_moves:
            means = np.empty((self.index.size + 1, target.n))
            for row, corner in zip(means, _corners(state.z, self.index), strict=True):
                row[:] = target.mean(corner, state.h)
            self._offset, self._design = means[0], means[1:] - means[0]
        if stale or self._prior_moves:
            self._prior = exact_quadratic(
                lambda z: target.parameters(z)[LOG_PRIOR], state.z, self.index
            )

    def _conditional(self, target: Target, shift: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """Return the conditional mean and the Cholesky factor of the precision."""
        weighted = self._design * (target.data[OBSERVED] / sd**2)
        precision = weighted @ self._design.T + self._prior[0]
        # The ridge keeps collinear regressors under a flat prior from stopping the chain.
        root = np.linalg.cholesky(precision + np.diag(1e-12 * np.diag(precision) + 1e-300))
        linear = weighted @ (target.y - self._offset - shift) + self._prior[1]
        return cho_solve((root, True), linear, check_finite=False), root

    def _propose(self, state: State, centre: Floats, root: Floats, noise: Floats) -> Floats:
        z = state.z.copy()
        z[self.index] = centre + solve_triangular(root.T, noise, check_finite=False)
        return z

    def jump(self, target: Target, state: State, chain: Chain) -> None:
        """Start a chain at a weighted least-squares draw, if the model allows that point."""
        self._refresh(target, state)
        centre, root = self._conditional(
            target, np.zeros(target.n), np.exp(target.log_variance(state.h) / 2)
        )
        z = self._propose(state, centre, root, chain.generator.standard_normal(centre.size))
        if np.isfinite(theta := target.parameters(z)).all():
            state.z, state.theta = z, theta
            target.set_mean(z, state.h)

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Draw the coefficients."""
        with normal_errors(target, state, chain):
            self._refresh(target, state)
            centre, root = self._conditional(target, *target.return_law(state))
            noise = chain.generator.standard_normal(centre.size)
            present_noise = (state.z[self.index] - centre) @ root
            old = (
                target.log_joint(state.h, state.z, state.theta) + present_noise @ present_noise / 2
            )
            z = self._propose(state, centre, root, noise)
            theta = target.parameters(z)
            target.set_mean(z, state.h)
            new = target.log_joint(state.h, z, theta) + noise @ noise / 2
            accepted = accepts(chain.stream, float(new - old))
            if accepted:
                state.z, state.theta = z, theta
            else:
                target.set_mean(state.z, state.h)
        chain.report("mean_accept", accepted)
