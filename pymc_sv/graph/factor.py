"""Prove that a model is a factor model, compile its target, and tie that to points and data."""

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType
from pytensor.scalar.basic import Add

from pymc_sv.engine.factor.target import FactorTarget
from pymc_sv.engine.univariate.returns import Returns
from pymc_sv.engine.univariate.target import Groups, Target
from pymc_sv.graph.affine import AFFINE, degree
from pymc_sv.graph.binding import StaleReadingError, left_at_default
from pymc_sv.graph.coordinates import Coordinates
from pymc_sv.graph.functions import DataWatch, ModelFunction, slope_in_path, total_of
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import (
    Tensor,
    UnsupportedModelError,
    depends_on,
    evaluate,
    like,
    op_of,
    peel,
    scalar_op_of,
    sources,
    substitute,
)
from pymc_sv.graph.observations import Coordinate, Observation
from pymc_sv.graph.panel import Member
from pymc_sv.graph.panel_binding import SeriesParameters
from pymc_sv.graph.paths import Path
from pymc_sv.graph.roles import variables_behind
from pymc_sv.graph.support import support_of
from pymc_sv.graph.trial import Trial, mismatch
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.targets.factors import FactorState
from pymc_sv.kernels.targets.layout import LOG_PRIOR, MEAN
from pymc_sv.kernels.targets.recursion import Recursion, ShortTable
from pymc_sv.kernels.targets.target import State


class FactorObservation(NamedTuple):
    """Rows with factors. ``sides`` are the shocks of the series, and then of the factors.

    ``common`` is added to every log variance, the floors' included.
    """

    sides: list[Observation]
    loadings: Tensor
    floors: Tensor
    zeros_are_gaps: bool
    common: Tensor


@singledispatch
def factor_rule(op: Any, *parameters: Tensor) -> FactorObservation | None:
    """Describe a distribution of returns with factors; None for any other."""
    return None


def factor_returns_of(reading: Reading, path: Path) -> Tensor | None:
    """Return the observed variable of a factor model that a path enters, if there is one."""
    for y in reading.data:
        law = reading.laws[y]
        is_factor = factor_rule.dispatch(type(op_of(law))) is not factor_rule.dispatch(object)
        if is_factor and depends_on(law, [path.node]):
            return y
    return None


class FactorBinding:
    """A compiled factor model, and the conversions between its state and a point."""

    def __init__(self, reading: Reading, observed: Tensor) -> None:
        self.reading, self._observed = reading, observed
        node = reading.laws[observed].owner
        self._seen: Any = factor_rule(node.op, *node.op.dist_params(node))
        point, members = reading.initial_point(), self._members()
        paths = [x.path.node for x in members]
        self._own = [reading.values[x] for x in paths]
        self._loadings = self._free_loadings()
        latent = [x.observation.scales for x in members if x.observation and x.errors]
        if any(x not in reading.values or x in reading.untransformed for x in latent):
            raise self._refusal("its variance multipliers are no longer as declared")
        self._scales = [reading.values[x] for x in latent]
        common = self._common_paths()
        self._common = [reading.values[x.node] for x in common]
        terms = reading.log_terms(skip=[observed, *paths, *latent, *(x.node for x in common)])
        for owner, term in terms:
            if depends_on(term, self._own + self._scales + self._common):
                raise self._refusal(f"'{owner}' involves its paths too")
        self._parameters = SeriesParameters(
            reading, members, [x for _, x in terms], [self._loadings], point
        )
        self.coordinates = self._parameters.coordinates
        self._compile_prior(terms, point)
        value = reading.values[self._loadings]
        self.variables = [*self._own, value, *self.coordinates.variables, *self._hyper.variables]
        self.variables += self._scales
        if common:
            self._compile_common(common, terms, point)
        self.watch = DataWatch(reading)
        with np.errstate(all="ignore"):
            self.bind(point)
        panel, z = self.target.panel, self.last.z.copy()
        z[panel.shared] += 0.1
        if (np.abs(panel.thetas_of(z)[0] - self.last.thetas)[:, MEAN] > 0).any():
            raise self._refusal("its series share a variable in their means")
        self.watch.forget()
        self.trial = Trial(reading, self.variables, [self._loadings])
        if not self.agrees(point):
            raise mismatch(observed.name)

    def agrees(self, point: PointType) -> bool:
        """Try the target against the model's own density."""

        def roughen(point: PointType, rng: np.random.Generator, spread: float) -> Any:
            state, sizes = self.bind(point), self.target.sizes
            levels = np.append(2 * np.log(sizes), np.zeros(self.target.factors))
            state.paths = levels[:, None] + spread * rng.standard_normal(state.paths.shape)
            point = point | {x.name: self.values(state)[x.name] for x in self._own}
            return point, self.target.declared_density(self.bind(point))

        return self.trial.passes(point, roughen)

    def _refusal(self, fault: str) -> UnsupportedModelError:
        return UnsupportedModelError(
            f"No step takes the factor model of '{self._observed}', since {fault}. Use NUTS, or "
            "change the model through priors= alone."
        )

    def _members(self) -> list[Member]:
        reading, seen = self.reading, self._seen
        members = []
        for side in seen.sides:
            path = next((x for x in reading.paths if x.node is peel(side.log_variance)), None)
            if not (
                path and path.dynamics and path.node in reading.untransformed and not path.axis
            ):
                raise self._refusal("its log variances are not plain sv.LogVolatilities")
            members.append(
                Member(path, reading.length(path.node, 1), Coordinate(), None, side, 0, side.mean)
            )
        return members

    def _common_paths(self) -> list[Path]:
        reading, total, side = self.reading, peel(self._seen.common), self._seen.sides[0]
        if (value := reading.fact(total)) is not None and not value.any():
            return []
        if side.rho is not None or (mean := reading.fact(side.mean)) is None or mean.any():
            raise self._refusal("it has a common path beside leverage or a mean")
        parts = map(peel, total.owner.inputs) if isinstance(scalar_op_of(total), Add) else [total]
        usable = {x.node: x for x in reading.paths if x.dynamics and x.node.ndim == 1}
        found = [usable.pop(x, None) if x in reading.untransformed else None for x in parts]
        if not all(found):
            raise self._refusal("its common log variance is no sum of plain sv.LogVolatility paths")
        return [x for x in found if x]

    def _compile_common(self, paths: list[Path], terms: Any, point: PointType) -> None:
        """Make the common paths the components of one, in a short table."""
        reading, members = self.reading, [Member(x, 1, Coordinate()) for x in paths]
        columns, valid = zip(*(x.columns() for x in members), strict=True)
        drift, phi, sigma, mean, sd = (
            pt.concatenate(x) for x in list(zip(*columns, strict=True))[:5]
        )
        table = pt.concatenate([mean, drift, sd, sigma, 0 * phi, phi, 0 * phi])
        table, *first = reading.in_values([table, drift[0], phi[0], sigma[0], mean[0], sd[0]])
        self._common_z = own = Coordinates(variables_behind(reading, [table], point), point)
        priors = [x for _, x in terms if depends_on(x, own.variables)]
        if not sources([table, *priors]).isdisjoint([*self.variables, *self._common]):
            raise self._refusal("a prior ties its common paths to its other variables")
        (prior,) = reading.in_values(
            [pt.switch(pt.all(pt.concatenate(valid)), total_of(priors), -np.inf)]
        )
        theta = pt.stack([*first, *[0.0] * (LOG_PRIOR - len(first)), prior, prior])
        self._functions.append(ModelFunction(reading, own, [pt.concatenate([theta, table])]))
        self.target.common = Target(
            self._functions[-1], Recursion(ShortTable(1, len(paths))), Returns()
        )
        self.target.common.groups = Groups(dynamics=np.arange(own.size))
        self.variables += [*self._common, *own.variables]

    def _free_loadings(self) -> Tensor:
        found = [x for x in self.reading.free if depends_on(self._seen.loadings, [x])]
        if len(found) != 1 or degree(self._seen.loadings, found) != AFFINE:
            raise self._refusal("its loadings are not the entries of one free variable")
        return found[0]

    def _compile_prior(self, terms: list[tuple[Any, Tensor]], point: PointType) -> None:
        """Compile the density of the loadings themselves, whatever transform PyMC gives them."""
        reading, x = self.reading, self._loadings
        usable = {y for y in reading.free if y.dtype == "float64"} - reading.recurrent
        value, behind = reading.values[x], reading.parents_of(reading.laws[x], usable)
        self._hyper = Coordinates([v for y, v in reading.values.items() if y in behind], point)
        ours = [value, *self._hyper.variables]
        used = [(owner, term) for owner, term in terms if depends_on(term, ours)]
        if any(depends_on(term, self.coordinates.variables) for _, term in used):
            raise self._refusal("a prior ties its loadings to the volatilities' parameters")
        bare = dict(reading.log_terms(set(reading.laws) - {x}, jacobian=False))[x]
        flat = pt.dvector("loadings")
        shaped = like(x, flat.reshape(reading.shape(x)))
        (forward,) = reading.in_values(substitute(reading.forward([x]), {x: shaped}))
        if forward.ndim != x.ndim or np.shape(point[value.name]) != reading.shape(x):
            raise self._refusal("its loadings have a constraint that ties them together")
        total = total_of([bare if owner is x else term for owner, term in used])
        (total,) = substitute([total], {value: like(value, forward)})

        def compiled(output: Tensor, *inputs: Tensor) -> ModelFunction:
            return ModelFunction(reading, self._hyper, [output], *inputs)

        prior, slope = compiled(total, flat), compiled(slope_in_path(x.name, total, flat), flat)
        side = self._seen.sides[0]
        function, has_leverage = self._parameters.function, side.rho is not None
        self.target = FactorTarget(function, side.errors, prior, slope, has_leverage)
        self._functions, self._transforms = [self._parameters.function, prior, slope], []
        if x not in reading.untransformed:
            self._transforms = [compiled(reading.in_values([x])[0]), compiled(forward, flat)]

    def bind(self, point: PointType) -> FactorState:
        """Condition on a point and on the present data, and return the step's part of it."""
        target, panel, reloaded = self.target, self.target.panel, self.watch.changed()
        for function in self._functions + self._transforms:
            if reloaded or function.context:
                function.bind(point)
                panel.version += function is self._parameters.function
        if reloaded:
            self._load(point)
        z, w = self.coordinates.pack(point), self._hyper.pack(point)
        given, loadings = point[self.variables[2].name], target.fixed.copy()
        loadings.flat[target.positions] = np.ravel(
            self._transforms[0](w) if self._transforms else given
        )
        h, scales = (
            np.ascontiguousarray(np.concatenate([point[x.name].T for x in pair]), float)
            if pair
            else None
            for pair in (self._own, self._scales)
        )
        assert h is not None
        self.last: FactorState = panel.new_state(z, h, FactorState)
        self.last.scales, self.last.loadings, self.last.w = scales, loadings, w
        if self._common:
            z, h = (
                self._common_z.pack(point),
                np.column_stack([point[x.name] for x in self._common]),
            )
            self.last.common = State(z, np.array(target.common.parameters(z)), h.ravel())
            target.common.version += 1
        return self.last

    def _load(self, point: PointType) -> None:
        self.watch.forget()
        if not self.reading.facts_hold():
            raise StaleReadingError
        x, loadings, shape = self._loadings, self._seen.loadings, self.reading.shape(self._loadings)
        labels = np.arange(np.prod(shape)).reshape(shape)
        (support,) = support_of([loadings], x, {x: np.ones(shape)}, labels)
        fixed, unit = (
            np.array(evaluate([loadings], {x: np.full(shape, c)})[0]) for c in (0.0, 1.0)
        )
        free = np.flatnonzero(np.isfinite(support.first))
        once = np.array_equal(np.sort(support.first.flat[free]), labels.ravel())
        if support.reach or not once or fixed.flat[free].any() or (unit.flat[free] != 1).any():
            raise self._refusal("its loadings are not the entries of one free variable")
        y = np.array(self.reading.data_values(self._observed).T, float, order="C")
        self._parameters.arrange(self.target.panel, point)
        y[(y == 0) & self._seen.zeros_are_gaps] = np.nan
        if (floors := self.reading.fact(self._seen.floors)) is None:
            raise self._refusal("its floors are not constant")
        self.target.load(y, floors, fixed, free[np.argsort(support.first.flat[free])])
        self.watch.changed()

    def values(self, state: FactorState) -> PointType:
        """Return the step's part of a point, in fresh arrays."""
        free = state.loadings.ravel()[self.target.positions]
        free = np.array(self._transforms[1](state.w, free)) if self._transforms else free
        own = [x.T.copy() for x in np.split(state.paths, [self.target.series])]
        own.append(free.reshape(self.reading.shape(self._loadings)))
        values = {x.name: value for x, value in zip(self.variables, own, strict=False)}
        if state.scales is not None:
            parts = zip(self._scales, np.split(state.scales, [self.target.series]), strict=True)
            values |= {x.name: part.T.copy() for x, part in parts}
        if self._common:
            paths = state.common.h.reshape(self.target.n, -1).T
            values |= {x.name: h.copy() for x, h in zip(self._common, paths, strict=True)}
            values |= self._common_z.unpack(state.common.z)
        return values | self.coordinates.unpack(state.z) | self._hyper.unpack(state.w)

    def left_at_default(self, z: Floats, point: PointType) -> tuple[np.ndarray, bool]:
        """Tell which coordinates the user has not set, and whether they have set the loadings."""
        size, name = self.coordinates.size, self.variables[2].name
        free = left_at_default(self.reading, self.coordinates, z[:size])
        is_set = not np.array_equal(point[name], self.reading.initial_point()[name])
        free = np.append(free, np.ones(z.size - size, bool))
        if self._common:
            free = np.append(
                free, left_at_default(self.reading, self._common_z, self.last.common.z)
            )
        return free, is_set
