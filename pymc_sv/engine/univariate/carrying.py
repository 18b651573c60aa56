"""Let the joint sampler carry lambda along; see :mod:`pymc_sv.kernels.targets.mixing`."""

from dataclasses import replace

import numpy as np

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.target import NO_KNOTS, Target
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.targets.mixing import GivenMixing
from pymc_sv.kernels.targets.target import State


def can_carry(target: Target) -> bool:
    """Tell whether a target keeps lambda, and is of the kind in which lambda can follow."""
    returns = target.returns
    return bool(returns.errors.has_scales and target.path.is_first_order and not returns.varies)


class CarryingScales(Update):
    """Runs an update on :meth:`inner`, in which the tail is a parameter like any other."""

    update: Update

    def __init__(self, target: Target) -> None:
        self.path, groups = GivenMixing(target.returns.student), target.groups
        self.path.resize(target.n)
        measurement = np.union1d(groups.measurement, groups.tail)
        self._groups = replace(groups, measurement=measurement, tail=NO_KNOTS)

    def inner(self, target: Target) -> Target:
        """Return the target in which the standardised mixing variables stand for lambda."""
        return target.replace(path=self.path, groups=self._groups)

    def move(self, target: Target, state: State, chain: Chain) -> None:
        """Standardise lambda, run the update, and rebuild it."""
        returns, log_scales = target.returns, state.log_scales
        assert log_scales is not None
        returns.set_scales(None)
        self.path.standardise(state.h, returns.data, state.theta, log_scales)
        chain.perform(self.update, self.inner(target), state)
        self.path.restore(state.h, returns.data, state.theta, log_scales)
        returns.set_scales(log_scales)
