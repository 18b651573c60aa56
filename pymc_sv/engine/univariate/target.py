"""One path's target, with what its start and the moves in Python need beside the kernels."""

from copy import copy
from dataclasses import dataclass, field

import numpy as np

from pymc_sv.engine.univariate.returns import Returns
from pymc_sv.engine.univariate.terms import Terms
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.targets import target
from pymc_sv.kernels.targets.function import Function
from pymc_sv.kernels.targets.layout import VALUE, WORK_ROWS
from pymc_sv.kernels.targets.target import PathLaw, State

NO_KNOTS = np.empty(0, dtype=np.int64)


@dataclass(frozen=True)
class Linear:
    """Positions in z in which the mean or the offset is affine.

    The flags say whether other variables can change their design, and their prior.
    """

    index: Integers
    design_moves: bool
    prior_moves: bool


@dataclass(frozen=True)
class Groups:
    """Positions in z, by the role they play. Roles decide efficiency, never validity.

    ``idle`` holds the elements of owned vectors that only other paths use. ``tail_moves``
    says that the errors' shape involves a variable of the dynamics. ``in_terms`` is no role:
    it has those of any role that the model's other terms involve.
    """

    dynamics: Integers = field(default_factory=NO_KNOTS.copy)
    tail: Integers = field(default_factory=NO_KNOTS.copy)
    measurement: Integers = field(default_factory=NO_KNOTS.copy)
    idle: Integers = field(default_factory=NO_KNOTS.copy)
    mean: list[Linear] = field(default_factory=list)
    offset: list[Linear] = field(default_factory=list)
    tail_moves: bool = False
    in_terms: Integers = field(default_factory=NO_KNOTS.copy)


class Target(target.Target):
    """The density of the path, the returns and z, given the model's other variables.

    Attributes
    ----------
    n, size : int
        The path's times, and its values in all.
    data_version : int
        Counts the loads, so that what was derived from older data is seen to be stale.
    scratch : ndarray
        A work array whose contents no one keeps.
    """

    returns: Returns
    terms: Terms | None

    def __init__(
        self,
        parameters: Function,
        path: PathLaw,
        returns: Returns,
        terms: Terms | None = None,
    ) -> None:
        self.parameters, self.path, self.returns, self.terms = parameters, path, returns, terms
        self.groups, self.n, self.size, self.data_version = Groups(), 0, 0, 0

    def loaded(self) -> None:
        """Follow the returns, after they have taken new data."""
        if self.n != self.returns.n:
            self.path.resize(self.returns.n)
            self.n, self.size = self.returns.n, self.returns.n * self.path.width
            self.scratch = self.new_work()
        self.data_version += 1
        self.version += 1

    def replace(self, **parts: object) -> "Target":
        """Return a target that shares all but some parts with this one."""
        other = copy(self)
        other.__setstate__(parts)
        return other

    def new_work(self) -> Floats:
        """Return an array for :meth:`log_density` to fill."""
        return np.zeros((WORK_ROWS, self.size))

    def value(self, h: Floats, z: Floats, theta: Floats) -> float:
        """Return the whole log density, up to a constant."""
        return self.log_density(h, z, theta, VALUE, self.scratch) + self.log_prior(theta)

    @property
    def has_knots(self) -> bool:
        """Whether stretches between fixed points can be accepted separately."""
        return bool(self.path.has_knots and (self.terms is None or self.terms.is_pointwise))

    @property
    def has_slopes(self) -> bool:
        """Whether the path's law can differentiate its whitened density in theta."""
        return hasattr(self.path, "theta_slope")

    @property
    def marginal_index(self) -> Integers:
        """The positions in z that can move with the path alone following, the dynamics first."""
        groups = self.groups
        tail = groups.tail[:0] if self.returns.errors.has_scales else groups.tail
        return np.concatenate([groups.dynamics, groups.measurement, tail])

    def factorise(
        self, pseudo: Floats, z: Floats, theta: Floats, knots: Integers, h: Floats, factor: Floats
    ) -> float:
        """Factor the Gaussian of pseudo-observations; return the log Jacobian of colouring."""
        return self.path.factorise(pseudo, z, theta, self.returns.data, knots, h, factor)

    def log_variance(self, h: Floats) -> Floats:
        """Return the sum of the components: the returns' log variance, less its offset."""
        return h if self.path.width == 1 else h.reshape(self.n, -1).sum(axis=1)

    def innovations(self, h: Floats, z: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """Return the standardised shocks after the first time, by component, and their rho."""
        eta, rho = np.empty(self.size), np.empty(self.path.width)
        self.path.innovations(h, z, theta, eta, rho)
        return eta.reshape(self.n, -1)[:-1], rho

    def leverage(self, h: Floats, z: Floats, theta: Floats) -> tuple[Floats, float]:
        """Return rho . eta for every return but the last, and the sum of squares of rho."""
        shocks, rho = self.innovations(h, z, theta)
        return shocks[:, 0] * rho[0] if rho.size == 1 else shocks @ rho, float(rho @ rho)

    def shock_law(self, state: State) -> tuple[Floats, Floats, Floats]:
        """Return each return's sd given the path and lambda, and its shock's mean and sd."""
        log_variance = self.log_variance(state.h) + self.returns.offset
        if state.log_scales is not None:
            log_variance += state.log_scales
        explained, share = self.leverage(state.h, state.z, state.theta)
        spread = np.append(np.full(self.n - 1, np.sqrt(1 - share)), 1.0)
        return (
            np.exp(0.5 * log_variance),
            np.append(explained if share else 0 * spread[1:], 0),
            spread,
        )

    def censoring_correction(self, state: State) -> float:
        """Return the zeros' log probability less the log density of their stand-ins."""
        returns, times = self.returns, self.returns.censored
        if not times.size:
            return 0.0
        sd, mean, spread = (x[times] for x in self.shock_law(state))
        values = np.array([returns.lower, returns.upper, returns.y[times]])
        errors = (values - np.broadcast_to(returns.mean, self.n)[times]) / sd
        densities, shocks = np.empty((2, *errors.shape))
        returns.law.describe(errors.ravel(), state.theta, densities.ravel(), shocks.ravel())
        low, high, own = (shocks - mean) / spread
        density = densities[2] + 0.5 * (shocks[2] ** 2 - own**2) - np.log(sd * spread)
        return float(np.sum(returns.law.log_mass(low, high, state.theta) - density))
