"""The base of the steps that own one volatility path."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import PointType

from pymc_sv.distributions.returns import Errors
from pymc_sv.steps.base import SweepStep
from pymc_sv.steps.chain import Chain, Update
from pymc_sv.steps.start import Laplace, start_chain
from pymc_sv.steps.structure import Structure, UnsupportedModelError, read_structure
from pymc_sv.steps.targets import target_for
from pymc_sv.steps.updates.frames import Centred, LogJoint, NonCentred, exact_log_joint
from pymc_sv.steps.updates.mean import LinearMean
from pymc_sv.steps.updates.parameters import RelaxedUpdate, WalkUpdate
from pymc_sv.steps.updates.relaxation import Relaxation, can_relax
from pymc_sv.steps.updates.scales import ScaleUpdate, WhitenedScales
from pymc_sv.steps.updates.zeros import CensoredZeros


class PathStep(SweepStep):
    """Owns a path, the variables behind its parameters, and those of its returns.

    A subclass supplies the path update and the update of the path's parameters.
    This class adds the moves for zeros, heavy tails and the mean.
    """

    # Whether the subclass's parameter update covers the likelihood's parameters too.
    moves_likelihood: ClassVar[bool] = False
    takes_banded: ClassVar[bool] = False

    def __init__(
        self, path: Any, parameters: str | None, sweeps: int, model: Any, rng: Any
    ) -> None:
        structure = read_structure(pm.modelcontext(model), path)
        self.parameters = parameters
        if structure.tables and not self.takes_banded:
            raise UnsupportedModelError(
                f"{type(self).__name__} takes first-order paths, and '{structure.path}' is not "
                "one. Use sv.JointSampler."
            )
        self._check(structure)
        self.target = target_for(structure, owns_parameters=parameters is not None)
        scales = [] if structure.scales is None else [structure.scales]
        variables = [structure.path_value, *self.target.coordinates.variables, *scales]
        present = {
            "parameter_accept": self._moves_parameters(),
            "mean_accept": self.target.groups.linear,
            "other_accept": self._after(),
        }
        rates = ["path_accept", *(name for name, reported in present.items() if reported)]
        super().__init__(variables, rates + self._statistics(), sweeps, rng)

    def _moves_parameters(self) -> bool:
        return bool(self.target.groups.dynamics.size)

    def _statistics(self) -> list[str]:
        """Name the sampler statistics that the subclass's updates report."""
        raise NotImplementedError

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
        sweeps = self.sweeps
        if self.chain is None or target.n != length:
            # Other paths are still flat, and would drag a shared sigma to zero.
            if target.shares_parameters and target.is_unstarted(state.h, state.theta):
                sweeps = 0
            self.chain = Chain(self.rng)
            laplace = start_chain(target, state, self.chain)
            self.chain.updates = [*self._before(), *self._updates(laplace), *self._after()]
            if not self.tune:
                self.chain.freeze()
        for _ in range(sweeps):
            self.chain.sweep(target, state)
        return target.values(state), sweeps

    def _before(self) -> list[Update]:
        target = self.target
        updates: list[Update] = [CensoredZeros(), *map(LinearMean, target.groups.linear)]
        return [*updates, ScaleUpdate(target.n)] if target.scales_name else updates

    def _after(self) -> list[Update]:
        target, groups = self.target, self.target.groups
        latent_tail = target.errors >= Errors.LATENT_STUDENT
        updates: list[Update] = []
        if latent_tail and groups.tail.size:
            updates.append(WalkUpdate(WhitenedScales(target.n), groups.tail, "other_accept", 3))
        rest = groups.measurement if latent_tail else np.union1d(groups.measurement, groups.tail)
        if rest.size and not self.moves_likelihood:
            updates.append(WalkUpdate(Centred(), rest, "other_accept"))
        if groups.idle.size:
            updates.append(WalkUpdate(Centred(), groups.idle, "other_accept", 1))
        return updates

    def _frame(self, name: str | None, log_joint: LogJoint = exact_log_joint) -> Centred:
        """Return the "centred" or the "noncentred" frame."""
        return NonCentred(self.target.n, log_joint) if name == "noncentred" else Centred(log_joint)

    def _parameter_updates(self, laplace: Laplace, *frames: Centred) -> list[Update]:
        """Return an update of the path's parameters in each frame; none if they are not ours."""
        target, index = self.target, self.target.groups.dynamics
        return [
            RelaxedUpdate(frame, Relaxation(target, laplace), "parameter_accept")
            if can_relax(target, frame)
            else WalkUpdate(frame, index, "parameter_accept")
            for frame in frames
            if index.size
        ]
