"""The targets of paths that are not linear and of first order."""

import numpy as np
from scipy.special import expit

from pymc_sv.distributions.dynamics import is_state_dependent, read_recursion
from pymc_sv.kernels import recursion, state_dependent
from pymc_sv.kernels.density import VALUE
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.layout import EXTRAS, LOW, START_MEAN, WORK_ROWS
from pymc_sv.steps.path_density import PathDensity
from pymc_sv.steps.structure import Structure, UnsupportedModelError, depends_on
from pymc_sv.steps.target import Target


class StateDependentDensity(PathDensity):
    """The kernels of :mod:`pymc_sv.kernels.state_dependent`."""

    def log_density(self, h: Floats, z: Floats, theta: Floats, depth: int = VALUE) -> float:
        """Return log p(h, y | parameters)."""
        return state_dependent.log_density(h, self.data, theta, self.student, depth, self.work)

    def factorise(
        self, sites: Floats, theta: Floats, knots: Integers, h: Floats, factor: Floats
    ) -> float:
        """Factor the Gaussian model of ``sites``."""
        return state_dependent.factorise_surrogate(
            sites, self.data, theta, knots, h, self._system, factor
        )

    def leverage(self, h: Floats, theta: Floats) -> tuple[Floats, float]:
        """Return rho eta for every return but the last, and rho squared."""
        explained, share = super().leverage(h, theta)
        return explained / (1 + expit(h[:-1] - theta[START_MEAN])), share


class BandedDensity(PathDensity):
    """The kernels of :mod:`pymc_sv.kernels.recursion`, whose tables follow the scalars in theta."""

    has_knots = False
    order: int

    def allocate(self, shape: tuple[int, ...], student: bool) -> None:
        """Make the arrays."""
        super().allocate(shape, student)
        if self.n <= self.order:
            raise ValueError(f"A path of order {self.order} needs more than {self.n} time points.")
        self._components = self.size // self.n
        self._forms = np.zeros((2, (self.order + 1) * self._components))
        self._returns = np.zeros((WORK_ROWS, self.n))
        self.factor_rows = LOW + self._forms.shape[1] - 1

    def _tables(self, theta: Floats) -> recursion.Tables:
        p, r = self.order, self._components
        drift, sd = theta[EXTRAS : EXTRAS + 2 * (p + 1) * r].reshape(2, p + 1, r)
        return drift, sd, theta[EXTRAS + 2 * (p + 1) * r : -r].reshape(p + 1, r, p), theta[-r:]

    def log_density(self, h: Floats, z: Floats, theta: Floats, depth: int = VALUE) -> float:
        """Return log p(h, y | parameters)."""
        tables = self._tables(theta)
        return recursion.log_density(
            h, self.data, theta, tables, self.student, depth, self._returns, self.work
        )

    def factorise(
        self, sites: Floats, theta: Floats, knots: Integers, h: Floats, factor: Floats
    ) -> float:
        """Factor the Gaussian model of ``sites``."""
        return recursion.factorise_surrogate(
            sites, self.data, self._tables(theta), self._forms, factor
        )

    def log_variance(self, h: Floats) -> Floats:
        """Sum the components."""
        return h.reshape(self.n, -1).sum(axis=1)

    def path_like(self, log_variance: Floats) -> Floats:
        """Put it all in the first component."""
        return np.outer(log_variance, np.eye(self._components)[0]).ravel()

    def is_unstarted(self, h: Floats, theta: Floats) -> bool:
        """Tell whether every component is flat at its mean."""
        return bool(np.allclose(h.reshape(self.n, -1), self._tables(theta)[0][0], 1e-12, 1e-12))

    def leverage(self, h: Floats, theta: Floats) -> tuple[Floats, float]:
        """Return rho . eta for every return but the last, and the sum of squares of rho."""
        drift, sd, coefficients, rho = self._tables(theta)
        x, rows = h.reshape(self.n, -1), np.minimum(np.arange(self.n), self.order)
        lags = sum(coefficients[rows, :, j] * np.roll(x, j + 1, axis=0) for j in range(self.order))
        return ((x - drift[rows] - lags) / sd[rows])[1:] @ rho, float(rho @ rho)


class StateDependentTarget(Target, StateDependentDensity):
    """The target of a :class:`StateDependentVolatility`."""


class BandedTarget(Target, BandedDensity):
    """The target of an AR(p) :class:`LogVolatility` or a :class:`Superposition`."""

    def __init__(self, structure: Structure, owns_parameters: bool) -> None:
        self.order = read_recursion(structure.path).order
        super().__init__(structure, owns_parameters)


def target_for(structure: Structure, owns_parameters: bool) -> Target:
    """Compile the target that suits a path, or refuse what its kernels lack."""
    if structure.is_linear_first_order:
        return Target(structure, owns_parameters)
    path, lacking = structure.path, []
    if structure.scales is not None:
        lacking.append("normal-log-normal errors, or Student-t errors with leverage")
    if structure.tables:
        lacking += [f"the term '{name}'" for name in structure.measurements]
        lacking += ["a mean that involves it"] * depends_on(structure.mean, [structure.path_value])
    if lacking:
        raise UnsupportedModelError(
            f"'{path}' is not a linear first-order path, so no step takes it with {lacking[0]}. "
            "Use NUTS on this model."
        )
    return (StateDependentTarget if is_state_dependent(path) else BandedTarget)(
        structure, owns_parameters
    )
