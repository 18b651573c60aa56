"""The step for variables that are jointly normal given the rest of the model."""

import copy
import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import PointType
from pymc.exceptions import SamplingError
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_sv.engine.adaptation.parameters import IndependenceUpdate, WalkUpdate
from pymc_sv.engine.adaptation.proposals import Independence
from pymc_sv.engine.adaptation.quadratic import maximise
from pymc_sv.engine.chain import Chain
from pymc_sv.engine.gaussian.kalman import BatchUpdate
from pymc_sv.engine.univariate.start import Laplace
from pymc_sv.graph.factorisations import Banded, Filtered, factorise
from pymc_sv.graph.functions import DataWatch, ModelFunction
from pymc_sv.graph.gaussian import Block, part_of
from pymc_sv.graph.model import read
from pymc_sv.graph.nodes import evaluate
from pymc_sv.graph.panel import point_values
from pymc_sv.graph.trial import Trial, mismatch
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves.parametrisations import Centred
from pymc_sv.kernels.targets.target import State
from pymc_sv.steps.base import SweepStep
from pymc_sv.steps.collapsed import CollapsedPaths

# In a wider band, moving the paths with the block integrated out costs too many gradients.
_WIDEST_FOR_PATHS = 12
# So many draws near the limit of rounding earn a warning.
_MOST_NEAR_LIMIT = 10


class GaussianBlock(SweepStep):
    """Draw at once variables that are jointly normal given the rest: a trend, or coefficients.

    The graph must prove that. The block's own parameters, such as the sd of a drift, move with
    the block integrated out. So do the volatility paths in its terms, if one of them is the
    variance of a latent shock. The step owns all of those, and lists them in ``vars``.

    Parameters
    ----------
    vars : tensor or list of tensors
        Free variables, or paths however they are written, as for :class:`JointSampler`.
    model, rng
        As for :class:`JointSampler`.
    """

    name = "gaussian_block"
    remedy = "Try a longer warm-up, or tighter priors on the block's parameters."

    def __init__(self, vars: Any, *, model: Any = None, rng: Any = None) -> None:
        self._model = pm.modelcontext(model)
        own = self._read(vars if isinstance(vars, list | tuple) else [vars])
        has_paths = bool(self._path_steps)
        statistics = ["parameter_accept"] * bool(self._law.own.coordinates.size or has_paths)
        statistics += ["path_accept", "n_leapfrog"] * has_paths
        super().__init__(self._model, own, statistics, 1, rng)

    def _read(self, given: Any) -> list[Any]:
        """Prove the block normal, and choose its factorisation; return the step's variables."""
        reading = read(self._model)
        self._block = block = Block(reading, [part_of(reading, x) for x in given])
        self._watch, point = DataWatch(reading), reading.initial_point()
        self._law = law = factorise(block, point)
        self._compile_conversions()
        own = [reading.values[x] for x in (*block.variables[::-1], *block.drawn)]
        own += law.own.coordinates.variables
        jacobian = [part.path.log_jacobian() for part in block.parts if part.path]
        self._trial = Trial(reading, own, log_jacobian=jacobian, omitted=block.drawn)
        if not self._trial.passes(point, self._roughen):
            raise mismatch(block.names)
        self._paths: CollapsedPaths | None = None
        if isinstance(law, Banded) and law.width <= _WIDEST_FOR_PATHS:
            self._paths = CollapsedPaths(block, law.band)
        self._watch.changed()
        own += [x for step in self._path_steps for x in step.vars]
        return list({x.name: x for x in own}.values())

    @property
    def _path_steps(self) -> list[Any]:
        return self._paths.steps if self._paths else []

    def _compile_conversions(self) -> None:
        block, reading = self._block, self._block.reading

        def compiled(outputs: list[Any]) -> ModelFunction:
            outputs = [*reading.in_values(block.in_state(outputs)), pt.zeros(())]
            return self._law.compiled(outputs, block.state)

        part, *others = block.parts
        # The state of one free variable with time first is that variable.
        is_plain = not (others or part.axis) and part.variables == [part.node]
        free = [block.free_values[x] for x in block.variables]
        self._from_state = None if is_plain else compiled(free)
        laws = [reading.laws[x].owner for x in block.drawn]
        self._draws = [(x.op, compiled(list(x.op.dist_params(x)))) for x in laws]

    def _free_values(self, x: Floats, z: Floats, point: PointType) -> PointType:
        names = [variable.name for variable in self._block.variables]
        if self._from_state is None:
            return {names[0]: x.reshape(np.shape(point[names[0]])).copy()}
        return dict(zip(names, map(np.array, self._from_state(z, x)), strict=False))

    def _roughen(self, point: PointType, rng: np.random.Generator, spread: float) -> Any:
        block, z = self._block, self._law.condition(point)
        point = point | self._free_values(spread * rng.standard_normal(block.size), z, point)
        (x,) = evaluate([block.to_state()], point_values(block.reading, point))
        return point, self._law.log_density(np.array(x, float), z, point)

    def begin_chain(self) -> None:
        """Forget the previous chain."""
        super().begin_chain()
        self._law.begin_chain()
        self._near_limit = 0

    def warning_after(self, stats: dict[str, Any], draws: int) -> SamplerWarning | None:
        """Also warn, once, if the chain keeps coming near where rounding stops it."""
        if self._near_limit != _MOST_NEAR_LIMIT:
            return super().warning_after(stats, draws)
        self._near_limit += 1
        message = (
            f"A variance in {self._block.names} falls so far below the others that double "
            "precision cannot integrate the block out, so the posterior is cut off there. Keep "
            "that variance from zero, by a floor or by a tighter prior."
        )
        return SamplerWarning(WarningType.BAD_ENERGY, message, "warn")

    def _advance(self, point: PointType) -> tuple[PointType, int]:
        self._check_data(point)
        is_first = self.chain is None
        if self.chain is None:
            self.chain = Chain(self.rng)
            self.chain.tuning = self.tune
            if self._paths:
                self._paths.begin_chain(self.rng)
        law, chain, names = self._law, self.chain, [x.name for x in self.vars]
        if self._paths:
            point = self._paths.advance(point, chain, self._blank.keys())
        z = law.condition(point)
        state = State(z, law.own.parameters(z), law.held(z))
        if is_first and z.size:
            self._start(state, chain)
        # A chain's start may be far out, and paths that have just moved make the block stale.
        is_fresh = not (chain.tuning or is_first or self._path_steps)
        if is_fresh and isinstance(law, Banded) and self._from_state is None:
            law.relax_from(np.ravel(point[self._block.variables[0].name]), z)
        # Parameters that move with the block held wait for its first draw.
        if law.is_marginal or not is_first:
            chain.sweep(law, state)
        values = law.own.coordinates.unpack(state.z) | self._draw(state, point, chain)
        return {name: point[name] for name in names} | values, 1

    def _check_data(self, point: PointType) -> None:
        """Read the model again if new data have undone a proof."""
        block, names = self._block, [x.name for x in self.vars]
        holds = not self._watch.changed() or (block.reading.facts_hold() and self._law.holds(point))
        is_due = self._trial.is_due(self.chain is None)
        if holds and (not is_due or self._trial.passes(point, self._roughen)):
            return
        # Until this succeeds, the step must keep the reading that fails the check.
        self._watch.forget()
        self.chain, fresh = None, copy.copy(self)
        if [x.name for x in fresh._read([x.variables[-1].name for x in block.parts])] != names:
            raise ValueError("The new data change what this step samples. Make a new step.")
        self.__dict__.update(fresh.__dict__)

    def _start(self, state: State, chain: Chain) -> None:
        law, own, index = self._law, self._law.own, np.arange(state.z.size)
        if not law.is_marginal:
            chain.updates = [
                WalkUpdate(Centred(), index, state, "parameter_accept", 4 * index.size)
            ]
            return

        def log_marginal(z: Floats) -> float:
            return law.log_marginal(state.h, z, own.parameters(z))

        # A scale with a normal prior starts at zero, where its path has no density.
        start = state.z if math.isfinite(log_marginal(state.z)) else state.z + 0.1 * (state.z == 0)
        z, covariance = maximise(log_marginal, start, index)
        laplace = Laplace(z, index, covariance, own.parameters(z))
        chain.updates = [
            BatchUpdate(law.kalman.log_marginals, laplace)
            if isinstance(law, Filtered)
            else IndependenceUpdate(Centred(), Independence(laplace), laplace, "parameter_accept")
        ]
        if np.array_equal(state.z, own.default_z):
            state.z, state.theta = z.copy(), laplace.theta.copy()

    def _draw(self, state: State, point: PointType, chain: Chain) -> PointType:
        block, z = self._block, state.z
        if (x := self._law.draw(state.h, z, state.theta, chain)) is None:
            raise SamplingError(
                f"{block.names} have no proper distribution given the other variables. Give "
                "them proper priors, and check that no scale is zero."
            )
        self._near_limit += not self.tune and self._law.is_near_limit
        values = self._free_values(x, z, point)
        for v, (op, parameters) in zip(block.drawn, self._draws, strict=True):
            draw = op.rng_fn(chain.generator, *parameters(z, x)[:-1], np.shape(point[v.name]))
            values[v.name] = np.asarray(draw, v.dtype)
        return values
