"""Updates of the variance multipliers lambda behind heavy-tailed errors."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.target import Target
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves.parametrisations import Parametrisation
from pymc_sv.kernels.moves.update import Update, in_turn
from pymc_sv.kernels.targets.errors.student import student_spread
from pymc_sv.kernels.targets.layout import TAIL
from pymc_sv.kernels.targets.multipliers import (
    LAPLACE_ROWS,
    colour_scales,
    fit_laplace,
    redraw_scales,
    whiten_scales,
)
from pymc_sv.kernels.targets.target import State


def _is_student(target: Target) -> bool:
    """Tell whether lambda is inverse gamma, rather than log-normal."""
    return bool(target.returns.student)


@contextmanager
def normal_errors(target: Target, state: State, chain: Chain) -> Iterator[None]:
    """Make Student-t errors normal for a while, by drawing lambda from its full conditional."""
    if not target.returns.is_student:
        yield
        return
    target.returns.update(state.z, state.h)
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


class GivenNormalErrors(Update):
    """Runs an update under one draw of the lambda of Student-t errors."""

    update: Update

    def move(self, target: Target, state: State, chain: Chain) -> None:
        """Run it."""
        with normal_errors(target, state, chain):
            chain.perform(self.update, target, state)


def given_normal_errors(target: Target, updates: list[Update]) -> list[Update]:
    """Return updates that need normal errors, with the draw that makes them so."""
    is_student = target.returns.student and not target.returns.errors.has_scales
    return [GivenNormalErrors(update=in_turn(updates))] if is_student else updates


def _fit(target: Target, h: Floats, z: Floats, theta: Floats, laplace: Floats) -> None:
    """Approximate lambda's conditional distribution at a point."""
    target.returns.update(z, h)
    returns, leverage = target.returns, target.leverage(h, z, theta)
    given = (target.log_variance(h), returns.scaled, returns.observed, leverage, theta[TAIL])
    fit_laplace(*given, _is_student(target), laplace)


class WhitenedScales(Parametrisation):
    """The parametrisation in which lambda follows the parameters.

    Given all of lambda, nu could hardly move. What stays instead is each lambda, standardised
    under its own conditional distribution.
    """

    def __init__(self, n: int) -> None:
        self._laplace, (self._noise, self._trial) = np.zeros((LAPLACE_ROWS, n)), np.zeros((2, n))

    def hold(self, target: Target, state: State) -> float:
        """Standardise lambda."""
        assert state.log_scales is not None
        _fit(target, state.h, state.z, state.theta, self._laplace)
        whiten_scales(self._laplace, _is_student(target), state.log_scales, self._noise)
        return self._colour(target, state.h, state.z, state.theta)

    def evaluate(self, target: Target, state: State, z: Floats, theta: Floats) -> float:
        """Rebuild lambda under other parameters."""
        _fit(target, state.h, z, theta, self._laplace)
        return self._colour(target, state.h, z, theta)

    def _colour(self, target: Target, h: Floats, z: Floats, theta: Floats) -> float:
        log_jacobian = colour_scales(self._laplace, _is_student(target), self._noise, self._trial)
        target.returns.set_scales(self._trial)
        return target.value(h, z, theta) + log_jacobian

    def keep(self, state: State) -> None:
        """Adopt the rebuilt lambda."""
        state.log_scales = self._trial.copy()

    def release(self, target: Target, state: State) -> None:
        """Condition on the lambda that was kept."""
        target.returns.set_scales(state.log_scales)


class ScaleUpdate(Update):
    """Draws each lambda of the model by an independence Metropolis move."""

    def __init__(self, n: int) -> None:
        self._laplace, self._workspace = np.zeros((LAPLACE_ROWS, n)), np.zeros((3, n))

    def move(self, target: Target, state: State, chain: Chain) -> None:
        """Update every lambda once."""
        assert state.log_scales is not None
        _fit(target, state.h, state.z, state.theta, self._laplace)
        law = target.returns.observed, state.theta[TAIL], _is_student(target)
        redraw_scales(chain.stream, self._laplace, *law, self._workspace, state.log_scales)
        target.returns.set_scales(state.log_scales)
