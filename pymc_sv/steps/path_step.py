"""The base of the steps that own one first-order path."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import PointType

from pymc_sv.distributions.returns import Errors
from pymc_sv.kernels.jit import Integers
from pymc_sv.kernels.layout import CURVATURE
from pymc_sv.steps.base import SweepStep
from pymc_sv.steps.chain import Chain, Update
from pymc_sv.steps.start import Laplace, is_unstarted, start_chain
from pymc_sv.steps.structure import Structure, depends_on, read_structure
from pymc_sv.steps.target import Target
from pymc_sv.steps.updates.mean import LinearMean
from pymc_sv.steps.updates.parameters import (
    Centred,
    LogJoint,
    NonCentred,
    ParameterUpdate,
    exact_log_joint,
)
from pymc_sv.steps.updates.proposals import Independence, LevelScale
from pymc_sv.steps.updates.scales import ScaleUpdate, WhitenedScales
from pymc_sv.steps.updates.zeros import CensoredZeros

# Random-walk moves per coordinate in a centred or non-centred update.
_MOVES_PER_COORDINATE = 2


class PathStep(SweepStep):
    """Owns a path, the variables behind its parameters, and those of its returns.

    A subclass supplies the path update and the update of the path's parameters.
    This class adds the moves for zeros, heavy tails and the mean.
    """

    # Whether the subclass's parameter update covers the likelihood's parameters too.
    moves_likelihood: ClassVar[bool] = False

    def __init__(self, path: Any, parameters: str | None, sweeps: int, model: Any, rng: Any) -> None:
        structure = read_structure(pm.modelcontext(model), path)
        self.parameters = parameters
        self._check(structure)
        self.target = Target(structure, owns_parameters=parameters is not None)
        scales = [] if structure.scales is None else [structure.scales]
        super().__init__([structure.path_value, *self.target.coordinates.variables, *scales], sweeps, rng)

    def _check(self, structure: Structure) -> None:
        """Refuse a model that this step cannot sample exactly."""

    def _updates(self, laplace: Laplace) -> list[Update]:
        """Return the updates of the path and of its parameters."""
        raise NotImplementedError

    def begin_chain(self) -> None:
        """Forget the previous chain, and its draws of censored returns."""
        super().begin_chain()
        self.target.watch.forget()

    def _advance(self, point: PointType) -> tuple[PointType, int]:
        target, length = self.target, self.target.n
        state = target.bind(point)
        sweeps = self._sweeps_now()
        if self.chain is None or target.n != length:
            # Other paths are still flat, and would drag a shared sigma to zero.
            if target.shares_parameters and is_unstarted(state):
                sweeps = 0
            self.chain = Chain(self.rng)
            laplace = start_chain(target, state, self.chain)
            self.chain.updates = [*self._before(), *self._updates(laplace), *self._after()]
            if not self.tune:
                self.chain.freeze()
        for _ in range(sweeps):
            self.chain.sweep(target, state)
        values = target.coordinates.unpack(state.z)
        values[target.path_name] = state.h.copy()
        if target.scales_name:
            values[target.scales_name] = np.array(state.log_scales)
        return values, sweeps

    def _sweeps_now(self) -> int:
        return self.sweeps

    def _before(self) -> list[Update]:
        target = self.target
        updates: list[Update] = [CensoredZeros(), *map(LinearMean, target.groups.linear)]
        return [*updates, ScaleUpdate(target.n)] if target.scales_name else updates

    def _after(self) -> list[Update]:
        target, groups = self.target, self.target.groups
        latent_tail = target.errors >= Errors.LATENT_STUDENT
        updates: list[Update] = []
        if latent_tail and groups.tail.size:
            updates.append(ParameterUpdate(WhitenedScales(target.n), groups.tail, 3, statistic="other_accept"))
        rest = groups.measurement if latent_tail else np.union1d(groups.measurement, groups.tail)
        if rest.size and not self.moves_likelihood:
            moves = _MOVES_PER_COORDINATE * rest.size
            updates.append(ParameterUpdate(Centred(), rest, moves, statistic="other_accept"))
        if groups.idle.size:
            updates.append(ParameterUpdate(Centred(), groups.idle, 1, statistic="other_accept"))
        return updates

    def _gibbs_updates(self, *frames: str | None, log_joint: LogJoint = exact_log_joint) -> list[Update]:
        """Return a "centred" or "noncentred" update of the path's parameters for each name."""
        index = self.target.groups.dynamics
        return [
            ParameterUpdate(
                Centred(log_joint) if name == "centred" else NonCentred(self.target.n, log_joint),
                index,
                _MOVES_PER_COORDINATE * index.size,
            )
            for name in frames
            if index.size
        ]

    def _independence(self, laplace: Laplace, index: Integers) -> Independence:
        """Return a proposal for ``z[index]``, which must lead the Laplace fit's coordinates."""
        covariance = laplace.covariance[: index.size, : index.size]
        return Independence(index, laplace.z, laplace.theta, covariance, self._level_scale(laplace))

    def _level_scale(self, laplace: Laplace) -> LevelScale | None:
        """Find the one coordinate that moves mu but neither phi nor sigma, if there is one."""
        target = self.target
        dynamics, stationary = target.structure.dynamics, target.structure.is_stationary
        levels = [
            value
            for value in target.coordinates.variables
            if depends_on(dynamics.start_mean, [value]) and not depends_on(dynamics.start_sd, [value])
        ]
        positions = np.intersect1d(target.coordinates.index(levels), target.groups.dynamics)
        if not stationary or positions.size != 1:
            return None
        information = float(np.maximum(laplace.sites[CURVATURE], 0).sum())
        return LevelScale.fit(target.parameters, laplace.z, int(positions[0]), target.n, information)
