"""The path's part of a target: its density with the returns', and its Gaussian surrogate.

Paths are flat, with ``width`` components running fastest. ``data`` is that of the returns.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy.special import expit

from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.targets import density, recursion, state_dependent, surrogate, varying
from pymc_sv.kernels.targets.density import WITH_GRADIENT
from pymc_sv.kernels.targets.layout import (
    DRIFT,
    EXTRAS,
    FACTOR_ROWS,
    GRADIENT,
    LOW,
    OBSERVED,
    PHI,
    POINT,
    RHO,
    SCORE,
    SHOCK,
    SHOCK_SLOPE,
    SIGMA,
    START_MEAN,
    START_SD,
    SYSTEM_ROWS,
    TERMS,
    WORK_ROWS,
)
from pymc_sv.kernels.targets.recursion import Tables


def path_density(h: Floats, theta: Floats) -> float:
    """Return the log density of Gaussian first-order paths, a row each, without their returns."""
    drift, phi, sigma, mean, sd = theta[:, : START_SD + 1].T
    shocks = h[:, 1:] - drift[:, None] - phi[:, None] * h[:, :-1]
    squares = np.einsum("ij,ij->i", shocks, shocks) / sigma**2
    squares += ((h[:, 0] - mean) / sd) ** 2
    return float(-(0.5 * squares + shocks.shape[1] * np.log(abs(sigma)) + np.log(abs(sd))).sum())


class PathLaw(Protocol):
    """What the updates ask of a kind of path.

    ``has_knots`` says that single points separate the path, and that ``work`` gets each
    time's own term. ``is_first_order`` says that theta describes the path in full. ``version``
    changes whenever the law may have changed though z and theta have not.
    """

    width: int
    factor_rows: int
    has_knots: bool
    is_first_order: bool

    @property
    def version(self) -> int:
        """The count of such changes."""

    def resize(self, n: int) -> None:
        """Make room for ``n`` times."""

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
        """Return log p(h, residuals | z), and fill ``work`` to the given depth."""

    def factorise(
        self,
        sites: Floats,
        z: Floats,
        theta: Floats,
        data: Floats,
        knots: Integers,
        h: Floats,
        factor: Floats,
    ) -> float:
        """Factor the Gaussian model of ``sites``; return the log Jacobian of colouring."""

    def shocks(self, h: Floats, z: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """Return the standardised shocks after the first time, by component, and their rho."""


class FirstOrder:
    """A Gaussian AR(1), or with ``state_dependent`` one whose sd depends on its level."""

    width, factor_rows, has_knots, version = 1, FACTOR_ROWS, True, 0

    def __init__(self, state_dependent: bool = False) -> None:
        self.is_first_order = not state_dependent

    def resize(self, n: int) -> None:
        """Make the scratch array."""
        self._system = np.zeros((SYSTEM_ROWS, 0 if self.is_first_order else n))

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
        """Return the log density."""
        kernels = density if self.is_first_order else state_dependent
        return kernels.log_density(h, data, theta, student, depth, work)

    def factorise(
        self,
        sites: Floats,
        z: Floats,
        theta: Floats,
        data: Floats,
        knots: Integers,
        h: Floats,
        factor: Floats,
    ) -> float:
        """Factor the surrogate."""
        if self.is_first_order:
            return surrogate.factorise_surrogate(sites, data, theta, knots, h, factor)
        return state_dependent.factorise_surrogate(
            sites, data, theta, knots, h, self._system, factor
        )

    def shocks(self, h: Floats, z: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """Return the shocks and rho."""
        eta = (h[1:] - theta[DRIFT] - theta[PHI] * h[:-1]) / theta[SIGMA]
        if not self.is_first_order:
            eta /= 1 + expit(h[:-1] - theta[START_MEAN])
        return eta[:, None], theta[RHO : RHO + 1]


class Banded:
    """Linear Gaussian recursions of any order, whose tables follow the scalars in theta."""

    has_knots = is_first_order = False

    def __init__(self, order: int, width: int = 1) -> None:
        self.order, self.width = order, width
        self._forms = np.zeros((2, (order + 1) * width))
        self.factor_rows = LOW + self._forms.shape[1] - 1

    @property
    def version(self) -> int:
        """The count of changes in the data and in the other variables."""
        return 0

    def resize(self, n: int) -> None:
        """Make the scratch array."""
        if n <= self.order:
            raise ValueError(f"A path of order {self.order} needs more than {n} time points.")
        self._returns = np.zeros((WORK_ROWS, n))

    def tables(self, h: Floats, z: Floats, theta: Floats) -> Tables:
        """Return the kernels' tables."""
        p, r = self.order, self.width
        drift, sd = theta[EXTRAS : EXTRAS + 2 * (p + 1) * r].reshape(2, p + 1, r)
        return drift, sd, theta[EXTRAS + 2 * (p + 1) * r : -r].reshape(p + 1, r, p), theta[-r:]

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
        """Return the log density."""
        tables = self.tables(h, z, theta)
        return recursion.log_density(h, data, theta, tables, student, depth, self._returns, work)

    def factorise(
        self,
        sites: Floats,
        z: Floats,
        theta: Floats,
        data: Floats,
        knots: Integers,
        h: Floats,
        factor: Floats,
    ) -> float:
        """Factor the surrogate."""
        tables = self.tables(sites[POINT], z, theta)
        return recursion.factorise_surrogate(sites, data, tables, self._forms, factor)

    def shocks(self, h: Floats, z: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """Return the shocks and rho."""
        drift, sd, coefficients, rho = self.tables(h, z, theta)
        x = h.reshape(-1, self.width)
        rows = np.minimum(np.arange(len(x)), len(sd) - 1)
        lags = sum(coefficients[rows, :, j] * np.roll(x, j + 1, axis=0) for j in range(self.order))
        return ((x - drift[rows] - lags) / sd[rows])[1:], rho


class Tabled(Banded):
    """A recursion whose tables have a row per time, and come from the model's graph.

    ``function`` takes z and a path, and returns the drift, the sd and the coefficients of
    the recursion linearised there. For a linear Gaussian path that is the path's own law.
    """

    def __init__(self, order: int, function: Any, is_linear: bool) -> None:
        super().__init__(order)
        self._function, self._is_linear = function, is_linear
        self._key: Any = None
        self.has_knots = order == 1 and is_linear

    @property
    def version(self) -> int:
        """The count of changes in the data and in the other variables."""
        return self._function.version

    def tables(self, h: Floats, z: Floats, theta: Floats) -> Tables:
        """Return the kernels' tables."""
        key = (z.tobytes(), self._function.version)
        if key != self._key or not self._is_linear:
            drift, sd, slopes = (np.array(x, order="C") for x in self._function(z, h))
            self._key, self._tables = key, (drift[:, None], sd[:, None], slopes[:, None])
        return *self._tables, theta[RHO : RHO + 1].copy()

    def resize(self, n: int) -> None:
        """Make the scratch arrays."""
        super().resize(n)
        self._system = np.zeros((SYSTEM_ROWS, n))

    def _rows(self, h: Floats, z: Floats, theta: Floats) -> varying.Rows:
        drift, sd, slopes, _ = self.tables(h, z, theta)
        return drift.ravel(), sd.ravel(), slopes.ravel()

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
        """Return the log density."""
        if self.order > 1:
            return super().log_density(h, z, theta, data, student, depth, work)
        return varying.log_density(h, data, theta, self._rows(h, z, theta), student, depth, work)

    def factorise(
        self,
        sites: Floats,
        z: Floats,
        theta: Floats,
        data: Floats,
        knots: Integers,
        h: Floats,
        factor: Floats,
    ) -> float:
        """Factor the surrogate."""
        if self.order > 1:
            return super().factorise(sites, z, theta, data, knots, h, factor)
        rows = self._rows(sites[POINT], z, theta)
        return varying.factorise_surrogate(
            sites, data, theta[RHO], rows, knots, h, self._system, factor
        )


class FromGraph:
    """Any other path. Its density is the model's own, and its surrogate a linearisation.

    ``value`` takes z, h, the returns' shocks and where they are observed. It returns the
    log density of the path given those shocks, and ``gradient`` adds its slopes in both.
    """

    width, has_knots, is_first_order = 1, False, False

    def __init__(
        self, linearised: Tabled, value: Callable[..., Any], gradient: Callable[..., Any]
    ) -> None:
        self.linearised, self._value, self._gradient = linearised, value, gradient
        self.factor_rows = linearised.factor_rows
        self.resize, self.factorise = linearised.resize, linearised.factorise
        self.shocks = linearised.shocks

    @property
    def version(self) -> int:
        """The count of changes in the data and in the other variables."""
        return self.linearised.version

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
        """Return the log density."""
        density.fill_returns(h, data, theta, student, depth, work)
        if depth < WITH_GRADIENT:
            prior = self._value(z, h, work[SHOCK], data[OBSERVED])
        else:
            prior, in_path, in_shocks = self._gradient(z, h, work[SHOCK], data[OBSERVED])
            work[GRADIENT] = work[SCORE] + in_path + in_shocks * work[SHOCK_SLOPE]
        work[TERMS, 0] += prior
        return float(work[TERMS].sum())
