"""Parametrisations: each says how the path follows a move of the parameters.

Centred: the path stays. Non-centred: (h - mu) / sigma stays. Whitened: the path's standardised
distance from a Gaussian approximation stays. Each is a change of variables, so a move in it
accepts on the true density times a Jacobian.

``guide`` is a fast log likelihood of a Gaussian AR(1)'s parameters, given what stays. It only
shapes proposals.
"""

import math
from typing import Any

import numpy as np

from pymc_sv.kernels.jit import Floats, Integers, Matrix, Stack, Vector, inner
from pymc_sv.kernels.moves import guides
from pymc_sv.kernels.records import Record, compiled, hook, virtual
from pymc_sv.kernels.simd.arithmetic import copy_into
from pymc_sv.kernels.targets.first_order import rescale_path
from pymc_sv.kernels.targets.layout import (
    OBSERVED,
    POINT,
    PSEUDO_ROWS,
    RHO,
    SCORE,
    VALUE,
    WORK_ROWS,
)
from pymc_sv.kernels.targets.mixture import Mixture
from pymc_sv.kernels.targets.target import Approximation, Posterior, State, Target


class Parametrisation(Record):
    """What a Metropolis move of the parameters asks for."""

    @virtual
    def hold(self, target: Any, state: Any) -> float:
        """Fix what stays, and return the log density of the present parameters given it."""
        raise NotImplementedError

    @virtual
    def evaluate(self, target: Any, state: Any, z: Vector, theta: Vector) -> float:
        """Return the log density of other parameters."""
        raise NotImplementedError

    @hook
    def keep(self, state: Any) -> None:
        """Adopt what followed in the last evaluation."""

    @hook
    def release(self, target: Any, state: Any) -> None:
        """Undo what rejected moves left in the target."""

    @hook
    def summarise(self, target: Any, state: Any) -> None:
        """Take the sums that :meth:`guide` needs, directly after :meth:`hold`."""

    @virtual
    def guide(self, target: Any, state: Any, theta: Vector) -> float:
        """Return the fast log likelihood."""
        raise NotImplementedError


class Centred(Parametrisation):
    """The path stays where it is."""

    work: Matrix  # (WORK_ROWS, size), which has the present shocks after hold
    approximation: Approximation | None  # stands in for the target's density
    moments: Matrix  # see guides

    def __init__(self, size: int = 0, approximation: Approximation | None = None) -> None:
        self.work, self.approximation = np.zeros((WORK_ROWS, size)), approximation
        self.moments = np.zeros(guides.MOMENTS_SHAPE)

    @compiled
    def hold(self, target: Posterior, state: State) -> float:
        """Return the present density."""
        return _log_joint(self, target, state.h, state.z, state.theta)

    @compiled
    def evaluate(self, target: Posterior, state: State, z: Vector, theta: Vector) -> float:
        """Return that of other parameters."""
        return _log_joint(self, target, state.h, z, theta)

    @compiled
    def summarise(self, target: Target, state: State) -> None:
        """Take the path's moments."""
        guides.fill_moments(state.h, target.returns.data, self.work, self.moments)

    @compiled
    def guide(self, target: Target, state: State, theta: Vector) -> float:
        """Return the transitions' density."""
        return guides.given_path(state.h[0], self.moments, theta)


@inner
def _log_joint(held: Any, target: Any, h: Floats, z: Floats, theta: Floats) -> float:
    if held.approximation:
        return held.approximation.approximate(target, h, z, theta, held.work)
    return target.log_joint(h, z, theta, held.work)


class NonCentred(Centred):
    """(h - mu) / sigma stays."""

    trial: Vector  # (n,)
    stretched: float  # the log Jacobian from the held path to the present one
    trial_stretched: float
    has_series: bool  # whether the moments give the guide

    def __init__(self, size: int, approximation: Approximation | None = None) -> None:
        super().__init__(size, approximation)
        self.trial = np.zeros(size)

    @compiled
    def hold(self, target: Target, state: State) -> float:
        """Return the present density."""
        self.stretched = 0.0
        return _log_joint(self, target, state.h, state.z, state.theta)

    @compiled
    def evaluate(self, target: Target, state: State, z: Vector, theta: Vector) -> float:
        """Shift and stretch the path."""
        self.trial_stretched = self.stretched + rescale_path(
            state.h, state.theta, theta, self.trial
        )
        return _log_joint(self, target, self.trial, z, theta) + self.trial_stretched

    @compiled
    def keep(self, state: State) -> None:
        """Adopt the stretched path."""
        self.stretched = self.trial_stretched
        copy_into(state.h, self.trial)

    @compiled
    def summarise(self, target: Target, state: State) -> None:
        """Take the path's moments and powers, if the errors are normal and without leverage."""
        self.has_series = target.returns.law.is_normal and state.theta[RHO] == 0.0
        if self.has_series:
            guides.fill_powers(state.h, target.returns.data, self.work, self.moments)

    @compiled
    def guide(self, target: Target, state: State, theta: Vector) -> float:
        """Return the density from a power series where that reaches, and otherwise in full."""
        if self.has_series and theta[RHO] == 0.0:
            value = guides.given_standardised(state.h[0], state.theta, self.moments, theta)
            if not math.isnan(value):
                return value
        value, returns = rescale_path(state.h, state.theta, theta, self.trial), target.returns
        return value + target.path.log_density(
            self.trial, state.z, theta, returns, VALUE, self.work
        )


@inner
def blend(average: Floats, expansion: Floats, weight: float) -> None:
    """Move a running average of pseudo-observations by the given weight."""
    for row in range(PSEUDO_ROWS):
        old, new = average[row], expansion[row]
        for t in range(old.size):
            old[t] += weight * (new[t] - old[t])


class Whitened(Parametrisation):
    """u stays, where h = m(theta) + Q(theta)^(-1/2) u under pseudo-observations.

    The likelihood's own parameters, such as nu or a skew, change those. The change goes with
    ``slopes`` times exp(bend z), since a tail's effect dies out towards the normal limit.
    """

    pseudo: Matrix  # (PSEUDO_ROWS, size); after changing it, set is_factored to false
    knots: Integers  # the times at which the path itself stays
    sloped: Integers  # (s,): the positions in z of the likelihood's own parameters
    centre: Vector  # (s,)
    bends: Vector  # (s,)
    slopes: Stack  # (s, PSEUDO_ROWS, size)
    shifted: Matrix  # the pseudo-observations at the last z
    work: Matrix
    u: Vector
    trial: Vector
    factors: Stack  # (2, rows, size): of the present parameters at ``side``, and of a trial
    side: int
    log_jacobians: Vector  # (2,)
    factored_at: Matrix  # (2, z and theta)
    versions: Integers  # (2,): of the target
    is_factored: bool
    is_held: bool  # whether the move before has left u, and the path's ``value``
    value: float

    def __init__(self, target: Target, pseudo: Floats, state: Any) -> None:
        size, self.pseudo = pseudo.shape[1], pseudo
        self.work, (self.u, self.trial) = np.zeros((WORK_ROWS, size)), np.zeros((2, size))
        self.factors, self.log_jacobians = np.zeros((2, target.path.solver.rows, size)), np.zeros(2)
        self.factored_at = np.zeros((2, state.z.size + state.theta.size))
        self.versions = np.zeros(2, np.int64)

    @compiled
    def blend(self, expansion: Matrix, weight: float) -> None:
        """Move the pseudo-observations towards those of an expansion."""
        self.is_factored = False
        blend(self.pseudo, expansion, weight)

    @compiled
    def factorise(
        self, target: Target, z: Vector, theta: Vector, knots: Integers, h: Vector, factor: Matrix
    ) -> float:
        """Factor the approximation at some parameters; return the log Jacobian of colouring."""
        pseudo = self.pseudo
        for j in range(self.sloped.size):
            before, pseudo, change = pseudo, self.shifted, z[self.sloped[j]] - self.centre[j]
            if self.bends[j]:
                change = math.expm1(self.bends[j] * change) / self.bends[j]
            copy_into(pseudo[POINT], before[POINT])
            for row in range(SCORE, PSEUDO_ROWS):
                new, old, slope = pseudo[row], before[row], self.slopes[j, row]
                for t in range(new.size):
                    new[t] = old[t] + change * slope[t]
        return target.path.factorise(pseudo, z, theta, target.returns.data, knots, h, factor)

    @compiled
    def factor_side(self, side: int, target: Target, z: Vector, theta: Vector, h: Vector) -> None:
        """Make one of the two factors that of some parameters, unless the present one is so."""
        key, is_same = self.factored_at[side], side == self.side and self.is_factored
        is_same = is_same and self.versions[side] == target.version
        for i in range(key.size):
            value = z[i] if i < z.size else theta[i - z.size]
            is_same, key[i] = is_same and key[i] == value, value
        if not is_same:
            self.is_factored = self.is_factored and side != self.side
            factor, self.versions[side] = self.factors[side], target.version
            self.log_jacobians[side] = self.factorise(target, z, theta, self.knots, h, factor)
            self.is_factored = self.is_factored or side == self.side

    @compiled
    def hold(self, target: Target, state: State) -> float:
        """Whiten the path."""
        h, z, theta = state.h, state.z, state.theta
        if not self.is_held:
            self.factor_side(self.side, target, z, theta, h)
            target.path.solver.whiten(self.factors[self.side], h, self.u)
            self.value = self.log_density(target, h, z, theta)
        self.is_held = False
        return self.value + target.log_prior(theta) + self.log_jacobians[self.side]

    @compiled
    def log_density(self, target: Target, h: Vector, z: Vector, theta: Vector) -> float:
        """Return the terms that involve the path."""
        return target.log_density(h, z, theta, VALUE, self.work)

    @compiled
    def evaluate(self, target: Target, state: State, z: Vector, theta: Vector) -> float:
        """Colour u under the approximation at other parameters."""
        other = 1 - self.side
        self.factor_side(other, target, z, theta, state.h)
        target.path.solver.colour(self.factors[other], self.u, self.trial)
        value = self.log_density(target, self.trial, z, theta)
        return value + target.log_prior(theta) + self.log_jacobians[other]

    @compiled
    def keep(self, state: State) -> None:
        """Adopt the path and its factor."""
        copy_into(state.h, self.trial)
        self.side = 1 - self.side


class Integrated(Whitened):
    """The parameters move with the path integrated out, given a mixture's indicators.

    In a linear Gaussian model the whitened path is independent of the parameters, so holding it
    is the same as integrating the path out. It also keeps the new path near the old one, and the
    weight f / g with it.
    """

    mixture: Mixture
    trial_weight: float

    def __init__(self, target: Target, mixture: Mixture, state: Any) -> None:
        super().__init__(target, mixture.pseudo, state)
        self.mixture = mixture

    @compiled
    def hold(self, target: Target, state: State) -> float:
        """Whiten the path under the new indicators, whose draw has weighed it."""
        h, theta, mixture, self.is_factored = state.h, state.theta, self.mixture, False
        self.factor_side(self.side, target, state.z, theta, h)
        target.path.solver.whiten(self.factors[self.side], h, self.u)
        value = mixture.linear_density(h, target.returns.data, theta) + target.log_prior(theta)
        return (
            value + self.log_jacobians[self.side] + (mixture.log_weight if mixture.is_exact else 0)
        )

    @compiled
    def log_density(self, target: Target, h: Vector, z: Vector, theta: Vector) -> float:
        """Return the linear model's density, times the weight if the step is exact."""
        mixture = self.mixture
        self.trial_weight = (
            mixture.weigh(target, h, z, theta, False, 0) if mixture.is_exact else 0.0
        )
        return mixture.linear_density(h, target.returns.data, theta) + self.trial_weight

    @compiled
    def keep(self, state: State) -> None:
        """Adopt the path, its factor and its weights."""
        copy_into(state.h, self.trial)
        copy_into(self.mixture.weights, self.mixture.trial_weights)
        self.side, self.mixture.log_weight = 1 - self.side, self.trial_weight

    @compiled
    def guide(self, target: Target, state: State, theta: Vector) -> float:
        """Return the filter's likelihood."""
        return guides.given_indicators(self.pseudo, target.returns.data[OBSERVED], theta)
