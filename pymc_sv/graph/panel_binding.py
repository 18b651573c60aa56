"""Compile a panel's target, and tie it to the points and the data of the model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType
from pytensor.graph.traversal import ancestors

from pymc_sv.engine.panel.target import Panel
from pymc_sv.graph.binding import StaleReadingError, left_at_default
from pymc_sv.graph.coordinates import Coordinates
from pymc_sv.graph.functions import DataWatch, ModelFunction
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import Tensor, UnsupportedModelError, depends_on, evaluate, sources
from pymc_sv.graph.panel import Member, point_values
from pymc_sv.graph.support import summands, support_of
from pymc_sv.graph.trial import Trial, mismatch
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.targets.layout import MEAN
from pymc_sv.kernels.targets.panel import PanelState
from pymc_sv.series import MIN_LENGTH, default_zero_threshold

# A variable that has neither a value per series nor as few as this is left to other steps.
_MOST_SHARED = 60


class SeriesParameters:
    """The variables behind the series' theta and behind their priors, and a function of them.

    ``terms`` are all the terms of the model that the kernels do not evaluate. The variables in
    ``fixed`` stay with other steps.
    """

    def __init__(
        self,
        reading: Reading,
        members: Sequence[Member],
        terms: Sequence[Tensor],
        fixed: Sequence[Tensor],
        point: PointType,
    ) -> None:
        self.reading, self.count = reading, sum(x.width for x in members)
        blocks = []
        for member in members:
            columns, valid = member.columns()
            blocks.append(pt.switch(valid[:, None], pt.stack(columns, axis=1), np.nan))
        theta = pt.concatenate(blocks)
        own = {x for member in members for x in member.path.variables}
        if not sources([theta]).isdisjoint(own):
            raise UnsupportedModelError(
                f"The parameters of '{members[0].path.name}' depend on the paths. Use NUTS."
            )
        self.coordinates = Coordinates(self._behind(theta, members, fixed, point), point)
        z, used = pt.dvector("z"), self.coordinates.variables
        priors = self.coordinates.substitute([x for x in terms if depends_on(x, used)], z)
        parts = [x.ravel().astype("float64") for term in priors for x in summands(term, z)]
        (theta,) = self.coordinates.substitute(reading.in_values([theta]), z)
        self._z, self._outputs = z, [theta, pt.concatenate([pt.zeros(1), *parts])]
        flat = pt.concatenate([x.ravel() for x in self._outputs])
        self.function = ModelFunction(reading, self.coordinates, [flat], z=z)
        self._data = [x for x in ancestors(self._outputs) if x in reading.shared]
        self._arranged: list[Any] | None = None

    def _behind(
        self, theta: Tensor, members: Sequence[Member], fixed: Sequence[Tensor], point: PointType
    ) -> list[Tensor]:
        reading, counts = self.reading, {x.width for x in members} | {self.count}
        series = {x for path in reading.paths for x in path.variables} | reading.recurrent
        usable = {
            x
            for x, value in reading.values.items()
            if value.dtype == "float64"
            and (point[value.name].size <= _MOST_SHARED or point[value.name].size in counts)
        } - (series | sources(fixed))
        found = reading.parents_of(theta, usable)
        return [value for x, value in reading.values.items() if x in found]

    def arrange(self, panel: Panel, point: PointType) -> None:
        """Guess the local coordinates by nudging them, and keep those that the graph proves so."""
        present = [x.get_value(borrow=True) for x in self._data]
        if self._arranged is not None and all(map(np.array_equal, present, self._arranged)):
            return
        z = self.coordinates.pack(point) + 0.1 + 0.01 * np.cos(np.arange(self.coordinates.size))
        theta, guess = self._thetas(z), np.full(z.size, -1)
        for position in range(z.size):
            nudged = z.copy()
            nudged[position] += 0.01
            felt = np.flatnonzero((np.abs(self._thetas(nudged) - theta) > 0).any(axis=1))
            guess[position] = felt[0] if felt.size == 1 else -1
        series = self._prove(guess, z, point)
        if series is None:
            hopeful, guess = guess, np.full(z.size, -1)
            series = self._prove(guess, z, point)
            for variable in self.coordinates.variables:
                trial, index = guess.copy(), self.coordinates.index([variable])
                trial[index] = hopeful[index]
                if (proved := self._prove(trial, z, point)) is not None:
                    guess, series = trial, proved
        assert series is not None
        panel.arrange(guess, series, self.count)
        self._arranged = list(map(np.array, present))

    def _thetas(self, z: Floats) -> Floats:
        return np.array(self.function(z)[: self.count * (MEAN + 1)]).reshape(self.count, -1)

    def _prove(self, guess: Integers, z: Floats, point: PointType) -> Integers | None:
        """Return the series of each summand, if no element of anything joins two series."""
        values = point_values(self.reading, point) | {self._z: z}
        theta, priors = support_of(self._outputs, self._z, values, guess)
        is_own = np.isinf(theta.first) | (theta.first == np.arange(self.count)[:, None])
        if (guess < 0).all():
            return np.full(priors.first.size, -1)
        if theta.reach or priors.reach or not is_own.all():
            return None
        return np.where(np.isinf(priors.first), -1, priors.first).astype(np.int64)


class PanelBinding:
    """A compiled panel, and the conversions between its state and a point.

    Attributes
    ----------
    target : Panel
    variables : list
        The value variables that a draw replaces, the paths' first.
    """

    def __init__(self, reading: Reading, members: Sequence[Member], owns_parameters: bool) -> None:
        self.reading, self.members = reading, members
        point, names = reading.initial_point(), [x.path.name for x in members]
        if len({(x.errors, reading.shape(x.path.node)[x.path.axis]) for x in members}) > 1:
            raise UnsupportedModelError(
                f"The paths {names} differ in length or in their errors. Make a step for each."
            )
        self._own = [reading.values[x] for member in members for x in member.path.variables[::-1]]
        latent = [x.observation.scales for x in members if x.observation and x.errors.has_scales]
        if any(x not in reading.values or x in reading.untransformed for x in latent):
            raise UnsupportedModelError(f"{latent} are no longer as declared. Use NUTS.")
        self._scales = [reading.values[x] for x in latent]
        terms = reading.log_terms(skip=[x for member in members for x in member.handled])
        fixed = [x for member in members for x in member.fixed]
        priors = self._other_terms(terms)
        if not sources(fixed).isdisjoint(x for m in members for x in m.path.variables):
            raise UnsupportedModelError(
                f"One of {names} enters another's mean. Make a step for each."
            )
        self._parameters = SeriesParameters(
            reading,
            members,
            priors,
            fixed if owns_parameters else reading.free,
            point,
        )
        self.coordinates = self._parameters.coordinates
        self.target = Panel(self._parameters.function, members[0].errors)
        self.variables = [*self._own, *self.coordinates.variables, *self._scales]
        self._compile(bool(fixed))
        self.watch = DataWatch(reading)
        with np.errstate(all="ignore"):
            self.bind(point)
        self.watch.forget()
        jacobian = [x.coordinate.log_jacobian(x.path) for x in members]
        self.trial = Trial(reading, self.variables, log_jacobian=jacobian)
        if not self.agrees(point):
            raise mismatch(names)

    def _other_terms(self, terms: list[tuple[Any, Tensor]]) -> list[Tensor]:
        """Return the terms that the kernels do not evaluate, none of which may involve a path."""
        for owner, term in terms:
            if depends_on(term, self._own + self._scales):
                names = [x.path.name for x in self.members]
                raise UnsupportedModelError(f"'{owner}' involves {names} or lambda. Use NUTS.")
        return [x for _, x in terms]

    def _density(self, point: PointType) -> float:
        return self.target.declared_density(self.bind(point))

    def agrees(self, point: PointType) -> bool:
        """Try the target against the model's own density."""

        def roughen(point: PointType, rng: np.random.Generator, spread: float) -> Any:
            state = self.bind(point)
            state.paths = self.target.levels() + spread * rng.standard_normal(state.paths.shape)
            point = point | self.values(state)
            return point, self._density(point)

        return self.trial.passes(point, roughen)

    def _compile(self, has_profiles: bool) -> None:
        reading, members, series = self.reading, self.members, pt.dmatrix("series")

        def compiled(outputs: list[Tensor], *inputs: Tensor) -> ModelFunction:
            outputs = [*reading.in_values(outputs), pt.zeros(())]
            return ModelFunction(reading, self.coordinates, outputs, *inputs)

        self._ends = np.cumsum([0, *(x.width for x in members)])
        self._functions = [self._parameters.function]
        self._conversions = self._profiles = None
        if any(x.path.is_expression or not x.coordinate.is_identity for x in members):
            states = [x.coordinate.state(pt.moveaxis(x.path.node, x.path.axis, 0)) for x in members]
            free: dict[Tensor, Tensor] = {}
            for member, start, end in zip(members, self._ends, self._ends[1:], strict=False):
                free |= member.free_values(series[start:end])
            ordered = [free[x] for member in members for x in member.path.variables[::-1]]
            to_state = compiled([pt.concatenate([pt.atleast_2d(x.T) for x in states])])
            self._conversions = to_state, compiled(ordered, series)
            self._functions += self._conversions
        if has_profiles:
            parts = zip(*(x.profiles() for x in members), strict=True)
            self._profiles = compiled([pt.concatenate(x) for x in parts])
            self._functions.append(self._profiles)

    def left_at_default(self, z: Floats) -> np.ndarray:
        """Tell which coordinates the user has not set."""
        size = self.coordinates.size
        free = left_at_default(self.reading, self.coordinates, z[:size])
        return np.append(free, np.ones(z.size - size, bool))

    def _by_series(self, arrays: list[Any], axes: list[int]) -> Floats:
        series = [
            np.atleast_2d(np.moveaxis(x, axis, -1)) for x, axis in zip(arrays, axes, strict=True)
        ]
        return np.ascontiguousarray(np.concatenate(series), np.float64)

    def _as_declared(self, series: Floats, axes: list[int]) -> list[Floats]:
        parts = zip(np.split(series, self._ends[1:-1]), axes, self.members, strict=True)
        return [
            (np.moveaxis(x, -1, axis) if member.path.node.ndim == 2 else x[0]).copy()
            for x, axis, member in parts
        ]

    def bind(self, point: PointType) -> PanelState:
        """Condition on a point and on the present data, and return the step's part of it."""
        panel, members, reloaded = self.target, self.members, self.watch.changed()
        for function in self._functions:
            if reloaded or function.context:
                function.bind(point)
                panel.version += function is self._parameters.function
        if reloaded:
            self._load(point)
        present = [point[x.name] for x in self.variables]
        z = self.coordinates.pack(point)
        if self._conversions:
            h = np.array(self._conversions[0](z)[0], np.float64, order="C")
        else:
            h = self._by_series(present[: len(members)], [x.path.axis for x in members])
        self.last = state = panel.new_state(z, h)
        if self._scales:
            state.scales = self._by_series(present[-len(members) :], [x.axis for x in members])
        if state.paths.shape != (panel.count, panel.n):
            raise ValueError(
                f"'{members[0].path.name}' has {state.paths.shape[1]} time points, but the data "
                f"have {panel.n}. With pm.set_data, pass the new coords too."
            )
        if self._profiles:
            panel.condition(*self._profiles(state.z)[:2])
        return state

    def values(self, state: PanelState) -> PointType:
        """Return the step's part of a point, in fresh arrays."""
        if self._conversions:
            own = list(map(np.array, self._conversions[1](state.z, state.paths)[:-1]))
        else:
            own = self._as_declared(state.paths, [x.path.axis for x in self.members])
        own += self.coordinates.unpack(state.z).values()
        if state.scales is not None:
            own += self._as_declared(state.scales, [x.axis for x in self.members])
        return {x.name: value for x, value in zip(self.variables, own, strict=True)}

    def _load(self, point: PointType) -> None:
        self.watch.forget()
        if not self.reading.facts_hold():
            raise StaleReadingError
        self._parameters.arrange(self.target, point)
        y, thresholds = zip(*map(self._returns, self.members), strict=True)
        self.target.load(np.concatenate(y), np.concatenate(thresholds))
        if self.target.n < MIN_LENGTH:
            raise ValueError(
                f"'{self.members[0].path.name}' needs {MIN_LENGTH} time points or more."
            )
        self.watch.changed()

    def _returns(self, member: Member) -> tuple[Floats, Floats]:
        seen, thresholds = member.observation, np.zeros(member.width)
        if seen is None:
            n = self.reading.shape(member.path.node)[member.path.axis]
            return np.full((member.width, n), np.nan), thresholds
        y = self._by_series([self.reading.data_values(member.observed)], [member.axis])
        if np.isinf(y).any():
            raise ValueError(f"The data of '{member.observed}' are infinite. Write gaps as NaN.")
        if seen.zeros == "censor":
            thresholds += evaluate([seen.threshold], {})[0]
            for series in np.flatnonzero((thresholds == 0) & (y == 0).any(axis=1)):
                thresholds[series] = default_zero_threshold(y[series])
        return np.where(y == 0, np.nan, y) if seen.zeros == "missing" else y, thresholds
