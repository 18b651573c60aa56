"""Frames: each says how the path follows a move of the parameters.

Centred: the path stays. Non-centred: (h - mu) / sigma stays. Whitened: the path's
standardised distance from a Gaussian surrogate stays. Each is a change of
variables, so each move accepts on the true density times a Jacobian.
"""

from collections.abc import Callable

import numpy as np

from pymc_sv.engine.target import NO_KNOTS, State, Target
from pymc_sv.engine.whitening import colour, whiten
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves import conditionals
from pymc_sv.kernels.targets.density import rescale_path

LogJoint = Callable[[Target, Floats, Floats, Floats, Floats | None], float]


class Centred:
    """The frame in which the path stays where it is. Other frames override its four methods.

    If it has a ``work`` array, :meth:`hold` leaves the present shocks in it.
    """

    # Which of the kernels' conditional likelihoods imitates this frame.
    kind = conditionals.CENTRED

    def __init__(self, log_joint: LogJoint = Target.log_joint, work: Floats | None = None) -> None:
        self.log_joint, self.work = log_joint, work

    def hold(self, target: Target, state: State) -> float:
        """Fix what stays, and return the log density of the present parameters given it."""
        return self.log_joint(target, state.h, state.z, state.theta, self.work)

    def evaluate(self, target: Target, state: State, z: Floats, theta: Floats) -> float:
        """Return the log density of other parameters."""
        return self.log_joint(target, state.h, z, theta, self.work)

    def keep(self, state: State) -> None:
        """Adopt the path that went with the last evaluation."""

    def release(self, target: Target, state: State) -> None:
        """Undo what rejected moves left in the target."""


class NonCentred(Centred):
    """The frame in which (h - mu) / sigma stays."""

    kind = conditionals.NONCENTRED

    def __init__(self, target: Target, log_joint: LogJoint = Target.log_joint) -> None:
        super().__init__(log_joint, target.new_work())
        self._trial, self._held = np.zeros(target.n), np.zeros(target.n)

    def hold(self, target: Target, state: State) -> float:
        """Remember the path and the parameters that standardise it."""
        self._held[:], self._theta = state.h, state.theta
        return super().hold(target, state)

    def evaluate(self, target: Target, state: State, z: Floats, theta: Floats) -> float:
        """Shift and stretch the path."""
        log_jacobian = rescale_path(self._held, self._theta, theta, self._trial)
        return self.log_joint(target, self._trial, z, theta, self.work) + log_jacobian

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

    work: Floats

    def __init__(
        self, target: Target, sites: Floats, log_joint: LogJoint = Target.log_joint
    ) -> None:
        super().__init__(log_joint, target.new_work())
        n = sites.shape[1]
        self.sites, self.knots = sites, NO_KNOTS
        self.factor, self._trial_factor = np.zeros((2, target.path.factor_rows, n))
        self._u, self._trial = np.zeros(n), np.zeros(n)
        self.forget()

    def sites_at(self, z: Floats) -> Floats:
        """Return the sites to use at ``z``."""
        return self.sites

    def forget(self) -> None:
        """Mark the factor as out of date."""
        self._key: tuple[int, bytes, bytes] | None = None

    def refactor(self, target: Target, state: State) -> None:
        """Bring the factor up to the present parameters, unless it is there."""
        key = (target.data_version + target.path.version, state.z.tobytes(), state.theta.tobytes())
        if key != self._key:
            self._log_jacobian = target.factorise(
                self.sites_at(state.z), state.z, state.theta, self.knots, state.h, self.factor
            )
            self._key = key

    def hold(self, target: Target, state: State) -> float:
        """Whiten the path."""
        self.refactor(target, state)
        whiten(self.factor, state.h, self._u)
        return super().hold(target, state) + self._log_jacobian

    def evaluate(self, target: Target, state: State, z: Floats, theta: Floats) -> float:
        """Colour u under the surrogate of other parameters."""
        factor = self._trial_factor
        self._trial_jacobian = target.factorise(
            self.sites_at(z), z, theta, self.knots, state.h, factor
        )
        colour(factor, self._u, self._trial)
        self._trial_key = (target.data_version + target.path.version, z.tobytes(), theta.tobytes())
        return self.log_joint(target, self._trial, z, theta, self.work) + self._trial_jacobian

    def keep(self, state: State) -> None:
        """Adopt the path and its factor."""
        state.h, self._trial = self._trial, state.h
        self.factor, self._trial_factor = self._trial_factor, self.factor
        self._log_jacobian, self._key = self._trial_jacobian, self._trial_key
