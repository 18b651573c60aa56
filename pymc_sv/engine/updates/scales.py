"""Updates of the variance multipliers lambda behind heavy-tailed errors."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np

from pymc_sv.engine.chain import Chain, Nested, Update
from pymc_sv.engine.target import State, Target
from pymc_sv.engine.updates.frames import Centred
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.simd.variates import fill_normal
from pymc_sv.kernels.targets.density import student_spread
from pymc_sv.kernels.targets.layout import TAIL
from pymc_sv.kernels.targets.scales import (
    FRAME_ROWS,
    accept_scales,
    colour_scales,
    fit_frame,
    whiten_scales,
)


def _is_student(target: Target) -> bool:
    """Tell whether lambda is inverse gamma, rather than log-normal."""
    return bool(target.returns.errors.student)


@contextmanager
def normal_errors(target: Target, state: State, chain: Chain) -> Iterator[None]:
    """Make Student-t errors normal for a while, by drawing lambda from its full conditional."""
    if not target.returns.student:
        yield
        return
    target.returns.sync(state.z, state.h)
    nu, observed = state.theta[TAIL], target.returns.observed
    squares = observed * target.returns.scaled**2 * np.exp(-target.log_variance(state.h))
    rate = (student_spread(nu, target.returns.student) + squares) / 2
    state.log_scales = np.log(rate / chain.generator.standard_gamma((nu + observed) / 2))
    target.returns.set_scales(state.log_scales)
    try:
        yield
    finally:
        state.log_scales = None
        target.returns.set_scales(None)


class GivenNormalErrors(Nested):
    """Runs updates that need normal errors."""

    def __init__(self, updates: list[Update]) -> None:
        self.updates = updates

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Run them under one draw of lambda."""
        with normal_errors(target, state, chain) if target.returns.student else nullcontext():
            for update in self.updates:
                update(target, state, chain)


class WhitenedScales(Centred):
    """The frame in which lambda follows the parameters.

    Given all of lambda, nu could hardly move. What stays instead is each lambda's
    standardised place in its own conditional distribution.
    """

    def __init__(self, n: int) -> None:
        super().__init__()
        self.frame = np.zeros((FRAME_ROWS, n))
        self.noise, self.trial = np.zeros(n), np.zeros(n)

    def fit(self, target: Target, h: Floats, z: Floats, theta: Floats) -> None:
        """Approximate lambda's conditional distribution at a point."""
        target.returns.sync(z, h)
        returns, leverage = target.returns, target.leverage(h, z, theta)
        given = (target.log_variance(h), returns.scaled, returns.observed, leverage, theta[TAIL])
        fit_frame(*given, _is_student(target), self.frame)

    def whiten(self, target: Target, state: State) -> None:
        """Standardise the present lambda."""
        self.fit(target, state.h, state.z, state.theta)
        assert state.log_scales is not None
        whiten_scales(self.frame, _is_student(target), state.log_scales, self.noise)

    def hold(self, target: Target, state: State) -> float:
        """Standardise lambda."""
        self.whiten(target, state)
        return self._colour(target, state.h, state.z, state.theta)

    def evaluate(self, target: Target, state: State, z: Floats, theta: Floats) -> float:
        """Rebuild lambda under other parameters."""
        self.fit(target, state.h, z, theta)
        return self._colour(target, state.h, z, theta)

    def _colour(self, target: Target, h: Floats, z: Floats, theta: Floats) -> float:
        log_jacobian = colour_scales(self.frame, _is_student(target), self.noise, self.trial)
        target.returns.set_scales(self.trial)
        return target.log_joint(h, z, theta) + log_jacobian

    def keep(self, state: State) -> None:
        """Adopt the rebuilt lambda."""
        assert state.log_scales is not None
        state.log_scales, self.trial = self.trial, state.log_scales

    def release(self, target: Target, state: State) -> None:
        """Condition on the lambda that was kept."""
        target.returns.set_scales(state.log_scales)


class ScaleUpdate(Update):
    """Draws each lambda of the model by an independence Metropolis move."""

    def __init__(self, n: int) -> None:
        self._scales, self._new_noise = WhitenedScales(n), np.zeros(n)

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Update every lambda once."""
        scales, student = self._scales, _is_student(target)
        assert state.log_scales is not None
        scales.whiten(target, state)
        fill_normal(chain.stream, self._new_noise)
        colour_scales(scales.frame, student, self._new_noise, scales.trial)
        accept_scales(
            chain.stream,
            scales.frame,
            target.returns.observed,
            state.theta[TAIL],
            student,
            scales.noise,
            self._new_noise,
            scales.trial,
            state.log_scales,
        )
        target.returns.set_scales(state.log_scales)
