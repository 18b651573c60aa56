"""Metropolis moves of the parameters, in a frame that says how the path follows them.

Centred: the path stays. Non-centred: (h - mu) / sigma stays. Whitened: the path's
standardised distance from a Gaussian surrogate stays. Each is a change of
variables, so each move accepts on the true density times a Jacobian.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_sv.kernels.density import rescale_path
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.layout import FACTOR_ROWS, LOG_PRIOR
from pymc_sv.kernels.tridiagonal import colour, whiten
from pymc_sv.kernels.variates import accepts, uniform
from pymc_sv.steps.chain import Chain, Update
from pymc_sv.steps.path_density import NO_KNOTS
from pymc_sv.steps.target import State, Target
from pymc_sv.steps.updates.proposals import Independence, RandomWalk

LogJoint = Callable[[Target, Floats, Floats, Floats], float]


def exact_log_joint(target: Target, h: Floats, z: Floats, theta: Floats) -> float:
    """Return the declared model's log density."""
    return target.log_joint(h, z, theta)


class Centred:
    """The frame in which the path stays where it is. Other frames override its four methods."""

    def __init__(self, log_joint: LogJoint = exact_log_joint) -> None:
        self.log_joint = log_joint

    def hold(self, target: Target, state: State, chain: Chain) -> float:
        """Fix what stays, and return the log density of the present parameters given it."""
        return self.log_joint(target, state.h, state.z, state.theta)

    def evaluate(self, target: Target, state: State, z: Floats, theta: Floats) -> float:
        """Return the log density of other parameters."""
        return self.log_joint(target, state.h, z, theta)

    def keep(self, state: State) -> None:
        """Adopt the path that went with the last evaluation."""

    def release(self, target: Target, state: State, chain: Chain) -> bool:
        """Finish the moves; return False if they had to be undone."""
        return True


class NonCentred(Centred):
    """The frame in which (h - mu) / sigma stays."""

    def __init__(self, n: int, log_joint: LogJoint = exact_log_joint) -> None:
        super().__init__(log_joint)
        self._trial, self._held = np.zeros(n), np.zeros(n)

    def hold(self, target: Target, state: State, chain: Chain) -> float:
        """Remember the path and the parameters that standardise it."""
        self._held[:], self._theta = state.h, state.theta
        return super().hold(target, state, chain)

    def evaluate(self, target: Target, state: State, z: Floats, theta: Floats) -> float:
        """Shift and stretch the path."""
        log_jacobian = rescale_path(self._held, self._theta, theta, self._trial)
        return self.log_joint(target, self._trial, z, theta) + log_jacobian

    def keep(self, state: State) -> None:
        """Adopt the stretched path."""
        state.h, self._trial = self._trial, state.h


class Whitened(Centred):
    """The frame in which u stays, where h = m(theta) + Q(theta)^(-1/2) u under a surrogate.

    Attributes
    ----------
    sites : ndarray
        They define the surrogate. Call :meth:`forget` after changing them.
    knots : ndarray
        Times at which the path itself stays.
    factor : ndarray
        The surrogate's factor at the present parameters, after :meth:`refactor`.
    """

    def __init__(self, sites: Floats, log_joint: LogJoint = exact_log_joint) -> None:
        super().__init__(log_joint)
        n = sites.shape[1]
        self.sites, self.knots = sites, NO_KNOTS
        self.factor, self._trial_factor = np.zeros((2, FACTOR_ROWS, n))
        self._u, self._trial = np.zeros(n), np.zeros(n)
        self.forget()

    def forget(self) -> None:
        """Mark the factor as out of date."""
        self._key: tuple[int, bytes] | None = None

    def refactor(self, target: Target, state: State) -> None:
        """Bring the factor up to the present parameters, unless it is there."""
        key = (target.data_version, state.theta.tobytes())
        if key != self._key:
            self._log_jacobian = target.factorise(
                self.sites, state.theta, self.knots, state.h, self.factor
            )
            self._key = key

    def hold(self, target: Target, state: State, chain: Chain) -> float:
        """Whiten the path."""
        self.refactor(target, state)
        whiten(self.factor, state.h, self._u)
        return super().hold(target, state, chain) + self._log_jacobian

    def evaluate(self, target: Target, state: State, z: Floats, theta: Floats) -> float:
        """Colour u under the surrogate of other parameters."""
        factor = self._trial_factor
        self._trial_jacobian = target.factorise(self.sites, theta, self.knots, state.h, factor)
        colour(factor, self._u, self._trial)
        self._trial_key = (target.data_version, theta.tobytes())
        return self.log_joint(target, self._trial, z, theta) + self._trial_jacobian

    def keep(self, state: State) -> None:
        """Adopt the path and its factor."""
        state.h, self._trial = self._trial, state.h
        self.factor, self._trial_factor = self._trial_factor, self.factor
        self._log_jacobian, self._key = self._trial_jacobian, self._trial_key


class ParameterUpdate(Update):
    """Several Metropolis moves of ``z[index]`` in one frame.

    Each move is at random an independence move or a random walk, so the whole is
    reversible. With ``most_moves``, tuning sets their number between ``moves`` and
    that, so that the parameters seldom stay put for a sweep.
    """

    def __init__(
        self,
        frame: Centred,
        index: Integers,
        moves: int,
        independence: Independence | None = None,
        most_moves: int | None = None,
        statistic: str = "parameter_accept",
    ) -> None:
        self.frame, self.moves, self.statistic = frame, moves, statistic
        self.walk, self.independence = RandomWalk(index), independence
        self.independence_share = 0.8 if independence else 0.0
        self._move_range = (moves, most_moves or moves)
        self._independence_rate = 0.5

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Run the moves."""
        frame, walk, independence, stream = self.frame, self.walk, self.independence, chain.stream
        current = frame.hold(target, state, chain)
        if walk.wants_shape(chain):
            walk.fit_shape(lambda z: self._value(target, state, z, target.parameters(z)), state.z)
        successes, backward = 0, None
        for _ in range(self.moves):
            if independence and uniform(stream) < self.independence_share:
                if backward is None:
                    backward = independence.log_density(state.z, state.theta)
                z, forward = independence.propose(stream, state.z, target.parameters)
                correction = backward - forward
            else:
                z, forward, correction = walk.propose(stream, state.z), None, 0.0
            theta = target.parameters(z)
            value = self._value(target, state, z, theta)
            accepted = accepts(stream, value - current + correction)
            if accepted:
                frame.keep(state)
                state.z, state.theta, current, backward = z, theta, value, forward
                successes += 1
            if chain.tuning:
                if forward is None:
                    walk.adapt(accepted, chain)
                else:
                    self._independence_rate += 0.1 * chain.gain() * (accepted - self._independence_rate)
        kept = frame.release(target, state, chain)
        chain.report(self.statistic, kept * successes / self.moves)
        if chain.tuning and independence:
            independence.observe(state.z, state.theta)
            self._balance()

    def _value(self, target: Target, state: State, z: Floats, theta: Floats) -> float:
        if not theta[LOG_PRIOR] > -math.inf:
            return -math.inf
        return self.frame.evaluate(target, state, z, theta)

    def _balance(self) -> None:
        rate = min(max(self._independence_rate, 0.01), 0.99)
        self.independence_share = min(max(4 * rate, 0.2), 0.92)
        fewest, most = self._move_range
        self.moves = min(max(round(math.log(STAY) / math.log1p(-rate)), fewest), most)

    def freeze(self) -> None:
        """Fit the independence proposal to the whole warm-up."""
        if self.independence:
            self.independence.refit()


STAY = 0.1
