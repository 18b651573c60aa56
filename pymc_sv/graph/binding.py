"""Compile a path's target, and tie it to the points and the data of the model."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_sv.engine.errors import Errors
from pymc_sv.engine.gaussian.band import Band, Integrated
from pymc_sv.engine.univariate.expanded import Expanded
from pymc_sv.engine.univariate.paths import FromFunction, FromGraph, recursion_of
from pymc_sv.engine.univariate.returns import GraphProfile, Returns
from pymc_sv.engine.univariate.start import first_guess
from pymc_sv.engine.univariate.student_shocks import GivenMultipliers, declared_density
from pymc_sv.engine.univariate.target import Target
from pymc_sv.engine.univariate.terms import Terms
from pymc_sv.graph.conditional import CorrelatedView, Viewpoint
from pymc_sv.graph.coordinates import Coordinates
from pymc_sv.graph.correlated import CorrelatedPaths
from pymc_sv.graph.functions import DataWatch, ModelFunction, slope_in_path, total_of
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import Tensor, UnsupportedModelError, depends_on, evaluate, sources
from pymc_sv.graph.observations import best_link, observation_of
from pymc_sv.graph.paths import Path
from pymc_sv.graph.roles import Roles, series_values
from pymc_sv.graph.square_root import is_variance_of
from pymc_sv.graph.support import Support, summands, support_of
from pymc_sv.graph.trial import Trial
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.targets.correlated import Correlated
from pymc_sv.kernels.targets.errors.normal import Normal
from pymc_sv.kernels.targets.errors.student import Student
from pymc_sv.kernels.targets.first_order import FirstOrder, StateDependent
from pymc_sv.kernels.targets.profiles import Profile
from pymc_sv.kernels.targets.recursion import Coefficients, Recursion, ShortTable
from pymc_sv.kernels.targets.square_root import LogVariance, SquareRoot
from pymc_sv.kernels.targets.target import PathLaw, State
from pymc_sv.series import MIN_LENGTH, as_returns, default_zero_threshold

_MOST_REACH = 3
_FROM_CONDITIONALS = ("tabled", "student", "square_root", "graph")
_NO_STATE = State(*[np.full(1, np.nan)] * 3)


class StaleReadingError(Exception):
    """New data have undone a proof, so the model must be read again."""


class Plan:
    """All that is proved before anything is compiled.

    Unless it ``trusts_proofs``, every term is the model's own, and the proofs only shape proposals.

    Attributes
    ----------
    view : Viewpoint
    left : collection
        The names of variables that another step draws better.
    block : Block or None
        Normal variables that are integrated out, with all their terms.
    mean, offset : tensor or None
    tied : list
        The names of the terms that involve several times at once.
    reach : int
        How far apart those times are at most; zero if that is far.
    informs : bool
        Whether any data or term bears on single times.
    """

    def __init__(
        self, reading: Reading, path: Path, block: Any = None, trusts_proofs: bool = True
    ) -> None:
        self.left: Collection[str] = ()
        self.block, skip = block, block.owners if block else []
        self.point = point = reading.initial_point()
        if block and any(
            seen and seen.rho is not None for seen in map(observation_of, reading.laws.values())
        ):
            raise UnsupportedModelError("Leverage needs the returns' own kernels. Drop rho=.")
        kind = CorrelatedView if isinstance(path, CorrelatedPaths) else Viewpoint
        has_link = trusts_proofs and not block and kind is Viewpoint
        for link in (best_link(reading, path) if has_link else None, None):
            self.view = view = kind(reading, path, link, skip, trusts_proofs)
            self.mean, self.offset = view.profiles()
            try:
                self.link_times(point)
                break
            except StaleReadingError:
                continue
        self.summands = [(name, x) for name, term in view.terms for x in summands(term, view.state)]
        supports = self.supports([x for _, x in self.summands], point)
        self.tied = list(
            {name: 0 for (name, _), x in zip(self.summands, supports, strict=True) if x.reach}
        )
        reach = max((x.reach for x in supports), default=0)
        self.reach = reach * (reach <= _MOST_REACH)
        near = [x.last - x.first for x in supports]
        self.informs = view.link is not None or any(((x >= 0) & (x <= 2)).any() for x in near)

    def supports(self, expressions: list[Tensor], point: PointType) -> list[Support]:
        """Label expressions by the times of the state, under the present data."""
        view = self.view
        values = {x: np.asarray(point[x.name]) for x in view.reading.values.values()}
        values[view.state] = np.linspace(0.5, 1.5, view.length(point) * view.width)
        found = support_of(expressions, view.state, values)
        return [
            Support(x.first // view.width, -(x.last // view.width)) if view.width > 1 else x
            for x in found
        ]

    def link_times(self, point: PointType) -> Integers | None:
        """Return the time of each linked return; None if return t is that of time t."""
        view, link, n = self.view, self.view.link, self.view.length(point)
        if link is None:
            return None
        size, times = view.reading.data_values(link.observed).size, None
        if not link.is_aligned or size != n:
            if link.observation.rho is not None or link.observation.scales is not None:
                if link.is_aligned and link.observation.rho is not None:
                    raise ValueError(
                        f"'{view.path.name}' has {n} time points but '{link.observed}' has {size} "
                        "values. With pm.set_data, pass the new coords too."
                    )
                raise StaleReadingError
            (support,) = self.supports(view.in_state([link.observation.log_variance]), point)
            if support.first.size != size:
                raise ValueError(
                    f"'{view.path.name}' gives {support.first.size} time points but "
                    f"'{link.observed}' has {size} values. With pm.set_data, pass the coords too."
                )
            if (
                support.reach
                or np.isinf(support.first).any()
                or np.unique(support.first).size < size
            ):
                raise StaleReadingError
            times = support.first.astype(np.int64)
        if depends_on(self.mean, [view.state]):
            (support,) = self.supports([pt.broadcast_to(self.mean, (size,))], point)
            own = support.first == (np.arange(n) if times is None else times)
            if support.reach or not np.all(own | np.isinf(support.first)):
                raise StaleReadingError
        return times


class Binding:
    """A compiled target, and the conversions between its state and a point.

    Attributes
    ----------
    target : Target
    variables : list
        The value variables that a draw replaces, the path's first.
    shares_parameters : bool
        Whether a parameter of this path also enters the law of another.
    has_latent_series : bool
        Whether the target involves another time-long free variable.
    """

    def __init__(self, plan: Plan, owns_parameters: bool, band: Band | None = None) -> None:
        self.plan, self.view, self._band = plan, plan.view, band
        view, reading, point = plan.view, plan.view.reading, plan.point
        scalars, tables, extra = view.theta()
        graph_inputs = view.path_inputs() if view.kind in _FROM_CONDITIONALS else []
        self.roles = Roles(reading, point)
        if owns_parameters:
            dynamics, terms = (
                [*scalars[:6], *tables, extra, *graph_inputs],
                [x for _, x in view.terms] + view.data_terms,
            )
            leave = [*view.own, *view.term_values, *(reading.values[x] for x in view.drawn)]
            leave += [x for x in reading.values.values() if x.name in plan.left]
            # A mean is drawn from a normal law only if the errors are normal, given lambda.
            law = view.link.observation.errors.law if view.link else Normal
            mean, curved = (
                (plan.mean, []) if issubclass(law, Normal | Student) else (None, [plan.mean])
            )
            self.roles = Roles(
                reading,
                point,
                dynamics,
                scalars[6:],
                [*terms, *curved],
                mean,
                plan.offset,
                leave,
                view.most_elements,
            )
        self.coordinates = self.roles.coordinates
        self._functions: list[ModelFunction] = []
        priors = [x for x in view.others if depends_on(x, self.coordinates.variables)]
        series = [x for x in series_values(reading, point) if x not in view.own]
        alone = [term for term in priors if not depends_on(term, series)]
        self.shares_parameters = len(alone) < len(priors)
        theta = pt.stack([*scalars, total_of([extra, *priors]), total_of([extra, *alone])])
        theta = pt.concatenate([theta, *(x.ravel() for x in tables)])
        parameters = self._compile([theta])
        path, self._of_law = self._path(), len(self._functions)
        self.target = Target(parameters, path, self._returns(), self._terms())
        if plan.reach and view.kind in ("first_order", "tabled") and not band:
            reach = max(plan.reach, len(view.path.lags))
            self.target.path = Expanded(self.target.replace(), reach)
        used = {x for function in self._functions[1:] for x in function.context}
        self.has_latent_series = not used.isdisjoint(series)
        self._compile_conversions()
        scales = [] if view.scales is None else [view.scales]
        drawn = [reading.values[x] for x in view.drawn]
        self.variables = [*view.own[::-1], *self.coordinates.variables, *scales, *drawn]
        self.watch, self.last = DataWatch(reading), _NO_STATE
        self._emitted: list[np.ndarray] = []
        with np.errstate(all="ignore"):
            z = self.bind(point).z
            self.target.groups = self.roles.groups(parameters, z, priors, not graph_inputs)
        self.watch.forget()
        self.trial = self._trial()

    def _trial(self) -> Trial:
        view, block = self.view, self.plan.block
        omitted = list(view.drawn)
        if block:
            # The block has a trial of its own, and the integral takes in the other terms.
            terms = view.reading.log_terms(view.path.variables)
            omitted += [*block.owners, *(x for x, term in terms if depends_on(term, view.own))]
        jacobian = [view.coordinate.log_jacobian(view.path)]
        return Trial(view.reading, self.variables, view.path.variables, jacobian, omitted)

    def agrees(self, point: PointType) -> bool:
        """Try the target against the model's own density."""
        with np.errstate(all="ignore"):
            smooth = np.nan_to_num(first_guess(self.target, self.bind(point)), False, 0, 0, 0)
        target = self.target.replace(terms=None) if self._band else self.target

        def roughen(point: PointType, rng: np.random.Generator, spread: float) -> Any:
            state = self.bind(point)
            state.h = smooth + spread * rng.standard_normal(smooth.size)
            point = point | self._own_values(state)
            # The model's own graph must lead back from that point to the state.
            self.last = _NO_STATE
            return point, declared_density(target, self.bind(point))

        return self.trial.passes(point, roughen)

    def _compile(self, outputs: list[Tensor], *inputs: Tensor) -> ModelFunction:
        self._functions.append(ModelFunction(self.view.reading, self.coordinates, outputs, *inputs))
        return self._functions[-1]

    def _path(self) -> PathLaw:
        if isinstance(paths := self.view.path, CorrelatedPaths):
            return Correlated(paths.shape[1], len(paths.laws) - 1)
        view, order = self.view, len(self.view.path.lags)
        if view.kind in ("first_order", "state_dependent"):
            return FirstOrder() if view.kind == "first_order" else StateDependent()
        if view.kind == "banded":
            return Recursion(ShortTable(order, view.width))
        if view.kind == "square_root":
            return SquareRoot()
        table: Coefficients = ShortTable(order, heads=len(view.path.heads))
        if not view.is_short:
            tables = self._compile(view.tables(), view.state)
            table = FromFunction(order, tables, view.path.is_linear)
        if view.kind == "student":
            return recursion_of(GivenMultipliers(table, view.path.first_student or 0))
        tabled = recursion_of(table, has_knots=view.path.is_linear)
        if view.kind == "tabled":
            return tabled
        inputs = view.state, pt.dvector("shocks"), pt.dvector("observed")
        density = view.path_density(*inputs[1:])
        slopes = [slope_in_path(view.path.name, density, x) for x in inputs[:2]]
        functions = [self._compile([density, *more], *inputs) for more in ([], slopes)]
        if view.link and view.link.observation.rho is not None:
            functions.append(self._compile(view.in_state([view.path.noise(view.h)]), view.state))
        return FromGraph(tabled, *functions)

    def _returns(self) -> Returns:
        view, link, mean, offset = self.view, self.view.link, self.plan.mean, self.plan.offset
        if link is None:
            return Returns()

        def profile(expression: Tensor | None) -> Profile | None:
            if expression is None or _is_zero(expression):
                return None
            if not depends_on(expression, [view.state]):
                return GraphProfile(self._compile([expression]))
            slope = slope_in_path(link.observed.name, expression, view.state)
            return GraphProfile(self._compile([expression, slope], view.state), has_path=True)

        parts = [x for x in (mean, offset) if x is not None]
        varies = not sources(parts).isdisjoint([view.state, *self.roles.nonlinear])
        is_variance = view.kind == "square_root" and is_variance_of(view.reading, view.path, link)
        if is_variance and self.plan.link_times(self.plan.point) is None:
            (rest,) = view.without_state([offset], 1.0)
            in_kernel = LogVariance(rest=profile(rest))
            return Returns(link.observation.errors, profile(mean), in_kernel, varies)
        return Returns(link.observation.errors, profile(mean), profile(offset), varies)

    def _terms(self) -> Terms | None:
        view = self.view
        if self._band:
            return self._integrated(self._band)
        if not view.terms:
            return None
        flat = pt.concatenate([x.ravel().astype("float64") for _, x in self.plan.summands])
        slope = pt.add(*(slope_in_path(name, term, view.state) for name, term in view.terms))
        return Terms(
            self._compile([flat], view.state), self._compile([flat, slope], view.state), view.width
        )

    def _integrated(self, band: Band) -> Terms:
        view, block = self.view, self.plan.block
        total = total_of([*view.in_state([block.natural_total]), *(x for _, x in view.terms)])
        inputs = view.state, block.state
        in_path, in_block = (slope_in_path(view.path.name, total, x) for x in inputs)
        functions = self._compile([total, in_block], *inputs), self._compile([in_path], *inputs)
        integrated = Integrated(band, *functions)
        return Terms(integrated.values, integrated.with_slope, view.width)

    def _compile_conversions(self) -> None:
        view, self._to_state = self.view, None
        if (
            view.path.is_expression
            or view.path.axis
            or view.transform
            or not view.coordinate.is_identity
        ):
            self._to_state = self._compile([view.to_state()])
            self._from_state = self._compile([*view.free_values, pt.zeros(())], view.state)
        self._draws = []
        for x in view.drawn:
            node = view.reading.laws[x].owner
            parameters = view.in_state([*node.op.dist_params(node), pt.zeros(())])
            self._draws.append(
                (view.reading.values[x], node.op, self._compile(parameters, view.state))
            )

    @property
    def context_of_law(self) -> set[Tensor]:
        """The other value variables that the path's law or its parameters' prior involves."""
        return {x for function in self._functions[: self._of_law] for x in function.context}

    @property
    def state_name(self) -> str | None:
        """The name of the variable that the state simply is, if there is one."""
        return None if self._to_state else self.view.own[0].name

    def left_at_default(self, z: Floats) -> np.ndarray:
        """Tell which coordinates the user has not set."""
        return left_at_default(self.view.reading, self.coordinates, z)

    def bind(self, point: PointType) -> State:
        """Condition on a point and on the present data, and return the step's part of it."""
        target, view, last = self.target, self.view, self.last
        reloaded = self.watch.changed()
        if reloaded:
            self._load(point)
        for function in self._functions:
            if reloaded or function.context:
                function.bind(point)
                target.version += 1
        z = self.coordinates.pack(point)
        is_same = not reloaded and z.tobytes() == last.z.tobytes()
        theta = last.theta if is_same and not self._functions[0].context else target.parameters(z)
        state = State(z, np.array(theta, float), self._state(point, z, is_same))
        if state.h.size != target.size:
            raise ValueError(
                f"'{view.path.name}' has {state.h.size} values, but the data have {target.n} times."
            )
        if view.scales is not None:
            state.log_scales = np.array(point[view.scales.name], np.float64)
            target.returns.set_scales(state.log_scales)
        if not is_same or target.returns.has_profiles:
            target.returns.locate(z, state.h)
        return state

    def _state(self, point: PointType, z: Floats, is_same: bool) -> Floats:
        given = [point[x.name] for x in self.view.own]
        self._shapes = [np.shape(x) for x in given]
        if self._to_state is None:
            return np.array(given[0], dtype=np.float64).ravel()
        alone = len(self._to_state.context) == len(given) and is_same
        if alone and all(map(np.array_equal, given, self._emitted)):
            return self.last.h.copy()
        return np.array(self._to_state(z), dtype=np.float64)

    def _own_values(self, state: State) -> PointType:
        own = [state.h] if self._to_state is None else self._from_state(state.z, state.h)[:-1]
        self._emitted = [
            np.array(x).reshape(shape) for x, shape in zip(own, self._shapes, strict=True)
        ]
        return dict(zip((x.name for x in self.view.own), self._emitted, strict=True))

    def values(self, state: State, rng: np.random.Generator, point: PointType) -> PointType:
        """Return the step's part of a point, in fresh arrays."""
        view, self.last = self.view, state
        values = self.coordinates.unpack(state.z) | self._own_values(state)
        if view.scales is not None:
            values[view.scales.name] = np.array(state.log_scales)
        for value, op, function in self._draws:
            draw = op.rng_fn(rng, *function(state.z, state.h)[:-1], np.shape(point[value.name]))
            values[value.name] = np.asarray(draw, value.dtype)
        return values

    def _load(self, point: PointType) -> None:
        self.watch.forget()
        plan, target, n = self.plan, self.target, self.view.length(point)
        if not self.view.reading.facts_hold():
            raise StaleReadingError
        if n < MIN_LENGTH:
            raise ValueError(f"'{self.view.path.name}' needs at least {MIN_LENGTH} time points.")
        times, y, threshold = plan.link_times(point), np.full(n, np.nan), 0.0
        if times is not None and isinstance(target.returns.offset_profile, LogVariance):
            raise StaleReadingError
        if self.view.link:
            y[slice(None) if times is None else times], threshold = self._observations()
        target.returns.load(y, times, threshold)
        if target.terms and self._band:
            target.terms.load(np.zeros(1, np.int64), n, is_pointwise=False)
        elif target.terms:
            supports = plan.supports([x for _, x in plan.summands], point)
            first = np.concatenate([x.first.ravel() for x in supports])
            is_pointwise = not any(x.reach for x in supports)
            if not is_pointwise and not plan.tied:
                raise StaleReadingError
            target.terms.load(
                np.where(np.isfinite(first), first, 0).astype(np.int64), n, is_pointwise
            )
        target.loaded()
        self.watch.changed()

    def _observations(self) -> tuple[Floats, float]:
        assert self.view.link is not None
        observed, observation = self.view.link.observed, self.view.link.observation
        y = np.array(self.view.reading.data_values(observed), dtype=float)
        if observation.zeros == "keep":
            return y, 0.0
        y = as_returns(y, f"The data of '{observed}'").to_numpy(copy=True)
        if observation.zeros == "missing":
            return np.where(y == 0, np.nan, y), 0.0
        return y, float(evaluate([observation.threshold], {})[0]) or default_zero_threshold(y)

    @property
    def errors(self) -> Errors:
        """The law of the linked returns' errors."""
        return self.target.returns.errors


def left_at_default(reading: Reading, coordinates: Coordinates, z: Floats) -> np.ndarray:
    """Tell which coordinates are where PyMC starts them when the user gives no values."""
    given = reading.model.rvs_to_initial_values
    declared = [v for x, v in reading.values.items() if given.get(reading.variables[x]) is not None]
    free = np.isclose(z, coordinates.pack(reading.initial_point()), 1e-12, 1e-12)
    free[coordinates.index(declared)] = False
    return free


def _is_zero(expression: Any) -> bool:
    inputs = [x for x in ancestors([expression]) if x.owner is None]
    return all(isinstance(x, Constant) for x in inputs) and not np.any(
        evaluate([expression], {})[0]
    )
