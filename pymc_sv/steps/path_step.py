"""The base of the steps that own one volatility path."""

from contextlib import suppress
from contextvars import ContextVar
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pymc.exceptions import SamplingError

from pymc_sv.engine.adaptation.parameters import RelaxedUpdate, WalkUpdate, sign_flips
from pymc_sv.engine.adaptation.relaxation import Relaxation, can_relax
from pymc_sv.engine.chain import Chain, Draws
from pymc_sv.engine.univariate.leapfrog import start_by_slopes
from pymc_sv.engine.univariate.mean import LinearMean
from pymc_sv.engine.univariate.offset import LinearOffset
from pymc_sv.engine.univariate.scales import ScaleUpdate, WhitenedScales
from pymc_sv.engine.univariate.start import Laplace, is_noiseless, residual_size, start_chain
from pymc_sv.engine.univariate.student_shocks import RedrawMultipliers, multipliers_of
from pymc_sv.engine.univariate.target import Target
from pymc_sv.graph.binding import Binding, Plan, StaleReadingError
from pymc_sv.graph.correlated import find_paths
from pymc_sv.graph.model import Reading, read
from pymc_sv.graph.nodes import UnsupportedModelError
from pymc_sv.graph.paths import Path
from pymc_sv.graph.trial import mismatch
from pymc_sv.kernels.jit import Integers
from pymc_sv.kernels.moves.parametrisations import Centred, NonCentred, Parametrisation
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.moves.zeros import CensoredZeros
from pymc_sv.kernels.targets.target import Approximation, State
from pymc_sv.series import COMMON_ZEROS
from pymc_sv.steps.base import SweepStep

# While another step's series leaves no residuals, the path waits for so many draws at most.
_MOST_WAITING = 100
_NO_RESIDUALS, _SOUND_RESIDUALS = 0.02, 0.3

# The variables that the steps now being built should leave alone.
LEFT_TO_OTHERS: ContextVar[frozenset[str]] = ContextVar("left", default=frozenset())


class PathStep(SweepStep):
    """Owns a path, the variables behind its parameters, and those of its returns.

    A subclass supplies the path update and the update of the path's parameters.
    This class adds the moves for zeros, heavy tails, the mean and the offset.
    """

    # Whether the subclass's parameter update covers the likelihood's parameters too.
    moves_likelihood: ClassVar[bool] = False

    def __init__(
        self, path: Any, parameters: str | None, sweeps: int, model: Any, rng: Any
    ) -> None:
        self.parameters, self._model = parameters, pm.modelcontext(model)
        self._path_name = self._compile(path)
        present = {
            "parameter_accept": self._moves_parameters(),
            "mean_accept": self.target.groups.mean,
            "offset_accept": self.target.groups.offset,
            "other_accept": self._other_groups(),
        }
        rates = ["path_accept", *(name for name, reported in present.items() if reported)]
        super().__init__(
            self._model, self.binding.variables, rates + self._statistics(), sweeps, rng
        )

    def _compile(self, variable: Any) -> str:
        reading = read(self._model)
        path = find_paths(reading, variable)
        for trusts_proofs in (True, False):
            self.binding = self._binding(reading, path, trusts_proofs)
            if self.binding.agrees(self.binding.plan.point):
                return path.variables[-1].name
        raise mismatch(path.name)

    def _binding(self, reading: Reading, path: Path, trusts_proofs: bool) -> Binding:
        plan = Plan(reading, path, trusts_proofs=trusts_proofs)
        plan.left = LEFT_TO_OTHERS.get()
        try:
            self._check(plan)
        except UnsupportedModelError:
            if trusts_proofs:
                raise
            raise mismatch(path.name) from None
        return Binding(plan, owns_parameters=self.parameters is not None)

    @property
    def target(self) -> Target:
        """The conditional posterior that the step leaves invariant."""
        return self.binding.target

    def _moves_parameters(self) -> bool:
        return bool(self.target.groups.dynamics.size)

    def _moves_tail(self) -> bool:
        """Tell whether the subclass's updates move the parameter behind a lambda."""
        return False

    def _statistics(self) -> list[str]:
        """Name the sampler statistics that the subclass's updates report."""
        raise NotImplementedError

    def _check(self, plan: Plan) -> None:
        """Refuse a model that this step cannot sample exactly. By default it tests blocks."""
        name = plan.view.path.name
        if plan.view.kind not in ("first_order", "state_dependent"):
            raise UnsupportedModelError(
                f"{type(self).__name__} takes first-order paths that are Gaussian and alike at all "
                f"times, and '{name}' is not one. Use sv.JointSampler."
            )
        for term in plan.tied:
            raise UnsupportedModelError(
                f"'{term}' depends on '{name}' but not point by point: an element of it involves "
                f"several time points, or '{name}' at another time. Use sv.JointSampler."
            )

    def _updates(self, laplace: Laplace) -> list[Update]:
        """Return the updates of the path and of its parameters."""
        raise NotImplementedError

    def begin_chain(self) -> None:
        """Forget the previous chain, and its draws of censored returns."""
        super().begin_chain()
        self.binding.watch.forget()
        self._waited = 0

    def _bind(self, point: PointType) -> State:
        if self.is_alone and self.chain:
            return self.binding.last
        with suppress(StaleReadingError):
            if not self.binding.trial.is_due(self.chain is None) or self.binding.agrees(point):
                return self.binding.bind(point)
        self.chain = None
        self._compile(self._path_name)
        if [x.name for x in self.binding.variables] != [x.name for x in self.vars]:
            raise ValueError("The new data change what this step samples. Make a new step.")
        return self.binding.bind(point)

    def _advance(self, point: PointType) -> tuple[PointType, int]:
        length, sweeps = self.target.n, self.sweeps
        state, target = self._bind(point), self.target
        if self.chain is None or target.n != length:
            if self._must_wait(state):
                return {}, 0
            # Other paths are still flat, and would drag a shared sigma to zero.
            if self.binding.shares_parameters and is_noiseless(target, state):
                sweeps = 0
            self.chain = self._start(state)
        self.chain.sweep(target, state, sweeps)
        return self.binding.values(state, self.chain.generator, point), sweeps

    def state_source(self, point: PointType) -> Binding | None:
        """Return the binding, if z and the path are all that a draw changes."""
        if not isinstance(self.binding, Binding):
            return None
        # A reading that new data have undone is replaced here.
        self._bind(point)
        view = self.binding.view
        return (
            None
            if view.drawn or view.scales is not None or self.target.has_slopes
            else self.binding
        )

    def run_ahead(self, draws: int) -> Draws | None:
        """Make many draws in one call, if the chain is tuned."""
        if self.chain is None or self.chain.tuning:
            return None
        with np.errstate(all="ignore"):
            return self.chain.draw(self.target, self.binding.last, draws, self.sweeps)

    def warm_up_ahead(self, draws: int) -> int:
        """Make likewise so many draws of the warm-up, if it has begun; return their number."""
        if self.chain is None:
            return 0
        with np.errstate(all="ignore"):
            self.chain.sweep(self.target, self.binding.last, draws * self.sweeps)
        self.chain.collect()
        return draws

    def _must_wait(self, state: State) -> bool:
        """Hold the path while a flat trend, say, would send it down for good."""
        if not (self.tune and self.binding.has_latent_series and self._waited < _MOST_WAITING):
            return False
        waits = residual_size(self.target, state) < (
            _SOUND_RESIDUALS if self._waited else _NO_RESIDUALS
        )
        self._waited += waits
        return waits

    def _start(self, state: State) -> Chain:
        target, chain = self.target, Chain(self.rng)
        chain.updates = [*self._start_updates(target, state, chain), *self._after(state)]
        self._freeze_if_tuned(chain)
        return chain

    def _laplace(self, target: Target, state: State, chain: Chain) -> Laplace:
        """Move the state to its start, and return a first approximation to the posterior."""
        start = start_by_slopes if target.has_slopes else start_chain
        laplace = start(target, state, chain, self.binding.left_at_default(state.z))
        if not np.isfinite(target.value(state.h, state.z, state.theta)):
            raise SamplingError(self._fault_at_start())
        return laplace

    def _start_updates(self, target: Target, state: State, chain: Chain) -> list[Update]:
        laplace = self._laplace(target, state, chain)
        return [*self._before(), *self._updates(laplace), *sign_flips(laplace)]

    def _fault_at_start(self) -> str:
        y = self.target.returns.y[self.target.returns.observed != 0]
        if (zeros := int((y == 0).sum())) > COMMON_ZEROS * y.size:
            return (
                f"The posterior is improper: {zeros} returns are exactly zero, and with "
                "zeros='keep' their density grows without bound as the volatility falls. Use "
                "sv.Returns with zeros='censor' or 'missing'."
            )
        return (
            f"The log density is not finite where '{self.binding.view.path.name}' starts. Check "
            "that the priors keep |phi| < 1, sigma > 0, |rho| < 1 and nu > 2 at their centres, and "
            "any initvals; model.debug() shows the term at fault."
        )

    def _before(self) -> list[Update]:
        target, groups = self.target, self.target.groups
        updates: list[Update] = [
            CensoredZeros(target.n, target.path.width),
            *map(LinearMean, groups.mean),
            *map(LinearOffset, groups.offset),
        ]
        if multipliers_of(target):
            updates.insert(0, RedrawMultipliers())
        return [*updates, ScaleUpdate(target.n)] if target.returns.errors.has_scales else updates

    def _other_groups(self) -> dict[str, Integers]:
        """Return the positions in z that the subclass's updates leave, by their role."""
        groups, latent_tail = self.target.groups, self.target.returns.errors.has_scales
        rest = groups.measurement if latent_tail else np.union1d(groups.measurement, groups.tail)
        found = {
            "tail": groups.tail if latent_tail and not self._moves_tail() else rest[:0],
            "likelihood": rest[:0] if self.moves_likelihood else rest,
            "idle": groups.idle,
        }
        return {role: index for role, index in found.items() if index.size}

    def _after(self, state: State) -> list[Update]:
        target, moves = self.target, {"tail": 3, "idle": 1}
        return [
            WalkUpdate(
                WhitenedScales(target.n) if role == "tail" else Centred(target.size),
                *(index, state, "other_accept", moves.get(role)),
            )
            for role, index in self._other_groups().items()
        ]

    def _parametrisation(self, name: str | None, density: Approximation | None = None) -> Centred:
        """Return the "centred" or the "noncentred" one."""
        return (NonCentred if name == "noncentred" else Centred)(self.target.size, density)

    def _parameter_updates(self, laplace: Laplace, *each: Parametrisation) -> list[Update]:
        """Return an update of the path's parameters in each; none if they are not ours."""
        target, index = self.target, self.target.groups.dynamics
        return [
            RelaxedUpdate(held, Relaxation(target, laplace), laplace, "parameter_accept")
            if can_relax(target, held)
            else WalkUpdate(held, index, laplace, "parameter_accept")
            for held in each
            if index.size
        ]
