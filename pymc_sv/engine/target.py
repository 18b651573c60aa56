"""The conditional posterior that a step must leave invariant, composed of four parts.

- ``parameters`` is a function of the step's coordinates z. It returns theta: the path's
  dynamics, rho, the tail parameter, and the sum of every other term that involves z,
  Jacobians included. Constants, expressions and hierarchies need no special cases.
- ``path`` is the kind of path, ``returns`` the series that the kernels evaluate, and
  ``terms`` whatever else involves the path.

A caller that wants terms, gradients or sites passes its own ``work`` array for them.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_sv.engine.paths import PathLaw
from pymc_sv.engine.returns import Returns
from pymc_sv.engine.terms import Terms
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.targets.density import VALUE
from pymc_sv.kernels.targets.layout import LOG_PRIOR, TAIL, WORK_ROWS

NO_KNOTS = np.empty(0, dtype=np.int64)


@dataclass
class State:
    """The step's variables. Updates replace ``z`` and ``theta``, and may write into the paths."""

    z: Floats
    theta: Floats
    h: Floats
    log_scales: Floats | None = None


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
    says that the tail parameter involves a variable of the dynamics.
    """

    dynamics: Integers = field(default_factory=NO_KNOTS.copy)
    tail: Integers = field(default_factory=NO_KNOTS.copy)
    measurement: Integers = field(default_factory=NO_KNOTS.copy)
    idle: Integers = field(default_factory=NO_KNOTS.copy)
    mean: list[Linear] = field(default_factory=list)
    offset: list[Linear] = field(default_factory=list)
    tail_moves: bool = False


@dataclass
class Target:
    """The density of the path, the returns and z, given the model's other variables.

    Attributes
    ----------
    bind : callable, optional
        Conditions on the arrays of a model's point, and returns the step's part of them.
    n, size : int
        The path's times, and its values in all.
    data_version : int
        Counts the loads, so that what was derived from older data is seen to be stale.
    """

    parameters: Callable[[Floats], Floats]
    path: PathLaw
    returns: Returns
    terms: Terms | None = None
    groups: Groups = field(default_factory=Groups)
    bind: Callable[[dict[str, Any]], State] | None = None
    n: int = 0
    size: int = 0
    data_version: int = 0

    def loaded(self) -> None:
        """Follow the returns, after they have taken new data."""
        if self.n != self.returns.n:
            self.path.resize(self.returns.n)
            self.n, self.size = self.returns.n, self.returns.n * self.path.width
            self._scratch = self.new_work()
        self.data_version += 1

    def with_path(self, path: PathLaw, groups: Groups) -> "Target":
        """Return a target that shares all else with this one."""
        other = copy(self)
        other.path, other.groups = path, groups
        return other

    def new_work(self) -> Floats:
        """Return an array for :meth:`log_density` to fill."""
        return np.zeros((WORK_ROWS, self.size))

    @property
    def has_knots(self) -> bool:
        """Whether stretches between fixed points can be accepted separately."""
        return self.path.has_knots and (self.terms is None or self.terms.is_pointwise)

    @property
    def marginal_index(self) -> Integers:
        """The positions in z that can move with the path alone following, the dynamics first."""
        groups = self.groups
        tail = groups.tail[:0] if self.returns.errors.has_scales else groups.tail
        return np.concatenate([groups.dynamics, groups.measurement, tail])

    def log_density(
        self, h: Floats, z: Floats, theta: Floats, work: Floats | None = None, depth: int = VALUE
    ) -> float:
        """Return the sum of the terms that involve the path."""
        returns, work = self.returns, self._scratch if work is None else work
        if returns.varies:
            returns.sync(z, h)
        total = self.path.log_density(h, z, theta, returns.data, returns.student, depth, work)
        if returns.has_offset:
            total += returns.add_offset(work, depth)
        if self.terms:
            total += self.terms.add_to(work, h, z, depth)
        return total

    def log_prior(self, theta: Floats) -> float:
        """Return the sum of the terms that do not involve the path."""
        return theta[LOG_PRIOR] + self.returns.log_scale_density(theta[TAIL])

    def log_joint(self, h: Floats, z: Floats, theta: Floats, work: Floats | None = None) -> float:
        """Return the whole target, up to a constant."""
        return self.log_density(h, z, theta, work) + self.log_prior(theta)

    def factorise(
        self, sites: Floats, z: Floats, theta: Floats, knots: Integers, h: Floats, factor: Floats
    ) -> float:
        """Factor the Gaussian model of ``sites``; return the log Jacobian of colouring."""
        return self.path.factorise(sites, z, theta, self.returns.data, knots, h, factor)

    def log_variance(self, h: Floats) -> Floats:
        """Return the sum of the components: the returns' log variance, less its offset."""
        return h if self.path.width == 1 else h.reshape(self.n, -1).sum(axis=1)

    def leverage(self, h: Floats, z: Floats, theta: Floats) -> tuple[Floats, float]:
        """Return rho . eta for every return but the last, and the sum of squares of rho."""
        shocks, rho = self.path.shocks(h, z, theta)
        return shocks[:, 0] * rho[0] if rho.size == 1 else shocks @ rho, float(rho @ rho)

    def return_law(self, state: State) -> tuple[Floats, Floats]:
        """Return the mean and sd of each return's deviation, given the path and lambda."""
        log_variance = self.log_variance(state.h) + self.returns.offset
        if state.log_scales is not None:
            log_variance += state.log_scales
        sd = np.exp(0.5 * log_variance)
        explained, share = self.leverage(state.h, state.z, state.theta)
        shift = np.append(sd[:-1] * explained, 0.0) if share else np.zeros(self.n)
        sd[:-1] *= np.sqrt(1 - share)
        return shift, sd
