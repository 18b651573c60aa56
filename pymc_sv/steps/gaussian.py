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

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.gaussian.band import MOST_ERROR, Band
from pymc_sv.engine.gaussian.columns import draw_columns
from pymc_sv.engine.gaussian.kalman import BatchUpdate, Kalman
from pymc_sv.engine.quadratic import maximise
from pymc_sv.engine.start import Laplace
from pymc_sv.engine.target import State
from pymc_sv.engine.updates.frames import Centred
from pymc_sv.engine.updates.parameters import IndependenceUpdate, WalkUpdate
from pymc_sv.engine.updates.proposals import Independence
from pymc_sv.graph.functions import DataWatch, ModelFunction, total_of
from pymc_sv.graph.gaussian import Block, StateSpace, part_of
from pymc_sv.graph.model import read
from pymc_sv.graph.nodes import depends_on, sources
from pymc_sv.graph.regression import OwnParameters
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.layout import LOG_PRIOR
from pymc_sv.steps.base import SweepStep
from pymc_sv.steps.collapsed import CollapsedPaths

# A draw costs a gradient for each unit of band, twice. Wider bands rule out, in turn: moving
# paths with the block integrated out; moving parameters so; and drawing it whole.
_WIDEST_FOR_PATHS, _WIDEST_FOR_PARAMETERS, _WIDEST = 12, 60, 1500
_WIDEST_WITHOUT_COLUMNS, _MOST_PARAMETERS = 150, 12
# So many draws with this share of the most rounding that a move may have earn a warning.
_MOST_NEAR_LIMIT, _NEAR_LIMIT = 10, 0.05
_NOTHING = np.empty(0)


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
        statistics = ["parameter_accept"] * bool(self._own.coordinates.size or has_paths)
        statistics += ["path_accept", "n_leapfrog"] * has_paths
        super().__init__(self._model, own, statistics, 1, rng)

    def _read(self, given: Any) -> list[Any]:
        """Prove the block normal, and choose its factorisation; return the step's variables."""
        reading = read(self._model)
        self._block = block = Block(reading, [part_of(reading, x) for x in given])
        self._band, self._watch, point = Band(), DataWatch(reading), reading.initial_point()
        self._band.load(block.size, 0)
        self._paths: CollapsedPaths | None = None
        self._kalman: Kalman | None = None
        self._width = 0
        self._columns: Any = None
        if space := block.state_space(point):
            self._compile_filter(space)
        else:
            self._compile_band(point)
        self._compile_conversions()
        self._watch.changed()
        own = [reading.values[x] for x in (*block.variables[::-1], *block.drawn)]
        own += self._own.coordinates.variables
        own += [x for step in self._path_steps for x in step.vars]
        return list({x.name: x for x in own}.values())

    @property
    def _path_steps(self) -> list[Any]:
        return self._paths.steps if self._paths else []

    def _compiled(self, outputs: list[Any], *inputs: Any) -> ModelFunction:
        reading, coordinates = self._block.reading, self._own.coordinates
        self._functions.append(ModelFunction(reading, coordinates, outputs, *inputs))
        return self._functions[-1]

    def _compile_filter(self, space: StateSpace) -> None:
        block = self._block
        self._own = OwnParameters(block.reading, [space.dynamics], block.owners, space.regression)
        self._functions, self._is_marginal = [self._own.parameters], True
        self._kalman, self._regression = Kalman(*space.shape), self._compiled(space.regression)

    def _compile_conversions(self) -> None:
        block, reading = self._block, self._block.reading
        laws = [reading.laws[x].owner for x in block.drawn]
        (part, *others), after = block.parts, [[block.free_values[x] for x in block.variables]]
        # The state of one free variable with time first is that variable.
        self._is_plain = not (others or part.axis) and part.variables == [part.node]
        after = after[self._is_plain :]
        after += [list(node.op.dist_params(node)) for node in laws]
        self._draw_ops = [node.op for node in laws]
        self._after = [
            self._compiled([*reading.in_values(block.in_state(x)), pt.zeros(())], block.state)
            for x in after
        ]

    def _compile_band(self, point: PointType) -> None:
        block, reading, compiled = self._block, self._block.reading, self._compiled
        self._width = width = block.band_width(point)
        columns = block.columns(point) if width > _WIDEST_WITHOUT_COLUMNS else None
        if width > _WIDEST and not columns:
            raise block.refusal(
                f"its {block.size} values are all tied, which is too many to factor"
            )
        if not columns:
            self._band.load(block.size, width)
            self._paths = CollapsedPaths(block, self._band) if width <= _WIDEST_FOR_PATHS else None
        self._is_marginal = self._width <= _WIDEST_FOR_PARAMETERS
        parts = list(block.terms.items())
        # Without the integral, only the variables of the block's prior are worth moving here.
        inside = [x for owner, x in parts if self._is_marginal or owner in block.variables]
        paths = [x for x in reading.paths if x.node not in (part.node for part in block.parts)]
        behind = sources(inside, [x.node for x in paths])
        taken = sources([reading.laws[x] for path in paths for x in path.variables])
        small = [x for x in reading.free if x in behind - taken and x not in block.owners]
        small = [x for x in small if np.prod(reading.shape(x)) <= _MOST_PARAMETERS]
        if self._is_marginal and not any(x.path for x in block.parts):
            small = [x for x in small if x in sources([reading.laws[y] for y in block.variables])]
        self._own = OwnParameters(reading, [], block.owners, behind=small)
        self._functions = [self._own.parameters]
        self._columns = columns and [
            compiled([columns[0]]),
            *(compiled(x[1:], x[0]) for x in columns[1:]),
        ]
        if not columns:
            self._density = compiled([block.total, block.slope], block.state)
        if not self._is_marginal:
            used = [
                x
                for x in reading.in_values(list(block.terms.values()))
                if depends_on(x, self._own.coordinates.variables)
            ]
            self._held = compiled([total_of(used)], block.state)
            self._to_state = compiled([block.to_state()])

    def begin_chain(self) -> None:
        """Forget the previous chain."""
        super().begin_chain()
        self._band.reference, self._near_limit = np.zeros(self._block.size), 0

    def warning_after(self, stats: dict[str, Any], draws: int) -> SamplerWarning | None:
        """Also warn, once, if the chain keeps coming near where rounding stops it."""
        if self._near_limit != _MOST_NEAR_LIMIT or not self._is_marginal:
            return super().warning_after(stats, draws)
        self._near_limit += 1
        message = (
            f"A variance in {self._block.names} falls so far below the others that double "
            "precision cannot integrate the block out, so the posterior is cut off there. Keep "
            "that variance from zero, by a floor or by a tighter prior."
        )
        return SamplerWarning(WarningType.BAD_ENERGY, message, "warn")

    def _log_joint(
        self, target: Any, x: Floats, z: Floats, theta: Floats, work: Any = None
    ) -> float:
        if self._kalman:
            return self._kalman.log_marginals(theta[None])[0]
        if not self._is_marginal:
            return theta[LOG_PRIOR] + float(self._held(z, x))
        normal = self._band.solve(lambda x: self._density(z, x))
        return theta[LOG_PRIOR] + normal.log_integral if normal else -math.inf

    def _advance(self, point: PointType) -> tuple[PointType, int]:
        if self._watch.changed():
            self._check_data(point)
        is_first = self.chain is None
        if self.chain is None:
            self.chain = Chain(self.rng)
            self.chain.tuning = self.tune
            if self._paths:
                self._paths.begin_chain(self.rng)
        chain, names = self.chain, [x.name for x in self.vars]
        if self._paths:
            point = self._paths.advance(point, chain, self._blank.keys())
        for function in self._functions:
            function.bind(point)
        z = self._own.coordinates.pack(point)
        if self._kalman:
            self._kalman.load(*self._regression(z))
        x = _NOTHING if self._is_marginal else np.array(self._to_state(z), float)
        state = State(z, self._own.parameters(z), x)
        if is_first and z.size:
            self._start(state, chain)
        # Parameters that move with the block held wait for its first draw.
        if self._is_marginal or not is_first:
            chain.sweep(self._own, state)
        values = self._own.coordinates.unpack(state.z) | self._draw(state, point, chain)
        return {name: point[name] for name in names} | values, 1

    def _check_data(self, point: PointType) -> None:
        """Read the model again if new data have undone a proof."""
        block, names = self._block, [x.name for x in self.vars]
        if not block.reading.facts_hold():
            holds = False
        elif self._kalman:
            holds = block.state_space(point) is not None
        else:
            holds = block.band_width(point) <= self._width
            holds &= not self._columns or block.columns(point) is not None
        if holds:
            return
        self._watch.forget()
        # Until this succeeds, the step must keep the reading that fails the check.
        fresh = copy.copy(self)
        if [x.name for x in fresh._read([x.variables[-1].name for x in block.parts])] != names:
            raise ValueError("The new data change what this step samples. Make a new step.")
        self.__dict__.update(fresh.__dict__, chain=None)

    def _start(self, state: State, chain: Chain) -> None:
        own, frame, index = self._own, Centred(self._log_joint), np.arange(state.z.size)
        if not self._is_marginal:
            chain.updates = [WalkUpdate(frame, index, "parameter_accept", 4 * index.size)]
            return

        def log_marginal(z: Floats) -> float:
            return self._log_joint(own, state.h, z, own.parameters(z))

        # A scale with a normal prior starts at zero, where its path has no density.
        start = state.z if math.isfinite(log_marginal(state.z)) else state.z + 0.1 * (state.z == 0)
        z, covariance = maximise(log_marginal, start, index)
        laplace = Laplace(z, index, covariance, own.parameters(z), _NOTHING, _NOTHING)
        chain.updates = [
            BatchUpdate(self._kalman.log_marginals, laplace)
            if self._kalman
            else IndependenceUpdate(frame, Independence(laplace), "parameter_accept")
        ]
        if np.array_equal(state.z, own.default_z):
            state.z, state.theta = z, laplace.theta

    def _draw(self, state: State, point: PointType, chain: Chain) -> PointType:
        block, z, x, rng = self._block, state.z, state.h, chain.generator
        if self._kalman:
            x = self._kalman.draw(chain.stream, state.theta)
        elif self._columns:
            design, likelihood, prior = self._columns
            table = x.reshape(np.shape(point[self.vars[0].name]))
            slopes = (lambda fitted: likelihood(z, fitted)), (lambda table: prior(z, table))
            draw_columns(table, np.asarray(design(z), float), *slopes, rng)
        elif normal := self._band.solve(lambda x: self._density(z, x), math.inf):
            x, self._band.reference = normal.draw(rng), normal.mean
            self._near_limit += not self.tune and normal.rounding > _NEAR_LIMIT * MOST_ERROR
        else:
            raise SamplingError(
                f"{block.names} have no proper distribution given the other variables. Give "
                "them proper priors, and check that no scale is zero."
            )
        plain = [[x.reshape(np.shape(point[self.vars[0].name]))]] if self._is_plain else []
        own, *parameters = plain + [function(z, x)[:-1] for function in self._after]
        values = {v.name: np.array(value) for v, value in zip(block.variables, own, strict=True)}
        for v, op, given in zip(block.drawn, self._draw_ops, parameters, strict=True):
            values[v.name] = np.asarray(op.rng_fn(rng, *given, np.shape(point[v.name])), v.dtype)
        return values
