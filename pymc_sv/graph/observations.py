"""How an observed series sees a path: its log variance, mean, errors and leverage."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import Pow, Sqrt
from pytensor.tensor.random.basic import NormalRV, StudentTRV
from pytensor.tensor.random.op import RandomVariable

from pymc_sv.engine.errors import Errors
from pymc_sv.graph.algebra import Algebra, Polynomial, number, subtract
from pymc_sv.graph.model import Graph, Reading
from pymc_sv.graph.nodes import (
    Tensor,
    depends_on,
    is_free_input,
    like,
    op_of,
    scalar_op_of,
    sources,
    substitute,
    value_inputs,
)
from pymc_sv.graph.paths import Path, recipe_of
from pymc_sv.graph.rows import At, Rows
from pymc_sv.kernels.targets.square_root import root_law

_ZERO, _ONE = pt.constant(0.0, dtype="float64"), pt.constant(1.0, dtype="float64")


class Observation(NamedTuple):
    """y = mean + exp(log_variance / 2) times an error of one of the kernels' laws.

    ``scales`` is lambda, if the errors keep it in the model. ``given_all`` is the mean and
    sd of y given lambda and the whole path, if y is then normal.

    Skewed errors are a ``warp`` of a normal shock. ``other_terms`` gives for the data any part of
    the density that the path does not enter.
    """

    log_variance: Tensor
    mean: Tensor
    errors: Errors
    tail: Tensor = _ZERO
    rho: Tensor | None = None
    scales: Tensor | None = None
    zeros: str = "keep"
    threshold: Tensor = _ZERO
    given_all: tuple[Tensor, Tensor] | None = None
    warp: Any = None
    other_terms: Callable[[Tensor], Tensor] | None = None

    @property
    def shape(self) -> list[Tensor]:
        """The numbers of the errors' law, as the kernels take them."""
        return list(self.warp[:4]) if self.warp else [self.tail]


@singledispatch
def observation_rule(op: Any, *parameters: Tensor) -> Observation | None:
    """Describe a distribution that the kernels can evaluate; None for any other."""
    return None


@observation_rule.register(NormalRV)
def _normal(op: Any, mean: Tensor, sd: Tensor) -> Observation:
    return Observation(2 * pt.log(sd), mean, Errors.NORMAL, given_all=(mean, sd))


@observation_rule.register(StudentTRV)
def _student(op: Any, nu: Tensor, mean: Tensor, scale: Tensor) -> Observation:
    tail = nu.squeeze() if all(nu.type.broadcastable) else nu
    return Observation(2 * pt.log(scale), mean, Errors.SCALED_STUDENT, tail)


def observation_of(law: Tensor) -> Observation | None:
    """Apply the rule of a law. The tail of a single series must be the same at all times."""
    op = op_of(law)
    known = observation_rule.dispatch(type(op)) is not observation_rule.dispatch(object)
    found = observation_rule(op, *op.dist_params(law.owner)) if known else None
    return None if found and law.ndim == 1 and found.tail.ndim else found


class Coordinate(NamedTuple):
    """The state that a step moves is shift + slope times the path, if ``valid`` all hold.

    With ``is_root`` it is instead the path's signed square root, in which shocks whose
    variance is proportional to the path, as in Heston's model, are nearly of one size.
    """

    shift: Tensor = _ZERO
    slope: Tensor = _ONE
    valid: tuple[Tensor, ...] = ()
    is_root: bool = False

    @property
    def is_identity(self) -> bool:
        """Whether the state is the path itself."""
        return self.shift is _ZERO and self.slope is _ONE and not self.is_root

    def state(self, h: Tensor) -> Tensor:
        """Return the state of a path."""
        return pt.sign(h) * pt.sqrt(abs(h)) if self.is_root else self.shift + self.slope * h

    def path(self, state: Tensor) -> Tensor:
        """Invert :meth:`state`."""
        if self.is_root:
            return state * abs(state)
        return state if self.is_identity else (state - self.shift) / self.slope

    def stretch(self, state: Tensor) -> Tensor:
        """Return the derivative of :meth:`path`."""
        return 2 * abs(state) if self.is_root else pt.ones_like(state) / self.slope

    def log_jacobian(self, path: Path) -> Tensor:
        """Return the log Jacobian from the state to a path's free variables, in the stand-ins."""
        stretch = self.stretch(self.state(pt.moveaxis(path.node, path.axis, 0)))
        return path.log_jacobian() + pt.log(abs(stretch)).sum()

    def first_order(self, path: Path) -> tuple[list[Tensor], Tensor, list[Tensor]]:
        """Return an AR(1)'s dynamics as a state, the sign of its shocks, and when it is valid."""
        assert path.dynamics is not None
        (drift, phi, sigma, start_mean, start_sd), (shift, slope) = path.dynamics, self[:2]
        dynamics = [slope * drift + shift * (1 - phi), phi, abs(slope * sigma)]
        dynamics += [shift + slope * start_mean, abs(slope * start_sd)]
        conditions = [*self.valid, *(c.law.scale > 0 for c in path.conditionals)]
        return dynamics, pt.sign(slope * sigma), conditions

    def law(self, location: Tensor, sd: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return a row's mean and sd as a state, and that mean's slope; roughly so for a root."""
        if self.is_root:
            return root_law(location, sd, pt.sqrt)
        return self.state(location), self.slope * sd, self.slope


@dataclass(frozen=True)
class Link:
    """An observed series whose log variance is pointwise in a path.

    Attributes
    ----------
    is_affine
        Whether the log variance is the state plus an offset that is free of the path.
    has_offset
        Whether there is any offset.
    is_aligned
        Whether row t of the series involves row t of the path.
    """

    observed: Tensor
    observation: Observation
    coordinate: Coordinate
    is_affine: bool
    has_offset: bool
    is_aligned: bool


class View:
    """Row t of an expression, if it involves just one row of a path."""

    def __init__(self, graph: Graph, path: Path, expression: Tensor, axis: int = 0) -> None:
        self.rows = rows = Rows(graph, graph.path_nodes)
        self.algebra, self.row = Algebra(rows, expands_logs=True), rows(expression, axis)
        self.moving = [x for x, leaf in rows.leaves.items() if not leaf.at.fixed]
        own = [x for x in self.moving if rows.leaves[x].variable is path.node]
        others = [rows.leaves[x].variable for x in self.moving if x not in own]
        elsewhere = sources([self.row, *others]) & {path.node, *path.variables}
        single = len(own) == 1 and not (elsewhere or rows.draws)
        self.leaf = own[0] if single and rows.leaves[own[0]].axis == path.axis else None

    def split(self, form: Polynomial) -> tuple[Polynomial, Polynomial, Polynomial] | None:
        """Return a, b and c of a + b x + c, where only c varies in time and b is never zero."""
        algebra = self.algebra
        parts = algebra.split(form, self.leaf)
        if parts is None or algebra.involves(parts[1], self.moving):
            return None
        if not algebra.is_nonzero(parts[1], data=False):
            return None
        steady = {m: c for m, c in parts[0].items() if not algebra.involves([m], self.moving)}
        return steady, parts[1], subtract(parts[0], steady)

    def coordinate(self, shift: Polynomial, slope: Polynomial, valid: Any = ()) -> Coordinate:
        """Return the coordinate of a shift and a slope."""
        expression = self.algebra.expression
        return Coordinate(
            expression(shift) if shift else _ZERO,
            _ONE if slope == number(1) else expression(slope),
            tuple(valid),
        )


def read_link(graph: Graph, path: Path, observed: Tensor) -> Link | None:
    """Prove that the kernels' likelihood is that of an observed variable; None if it is not."""
    observation = observation_of(graph.laws[observed])
    if observation is None or observed.ndim != 1 or observation.log_variance.ndim != 1:
        return None
    own, settings = [path.node, *path.variables], [*observation.shape, observation.threshold]
    settings += [] if observation.rho is None else [observation.rho]
    settings += [observation.other_terms(observed)] if observation.other_terms else []
    view = View(graph, path, observation.log_variance)
    if view.leaf is None or not sources(settings).isdisjoint(own):
        return None
    if any(map(is_free_input, sources([observation.threshold]))):
        return None
    is_aligned = view.rows.leaves[view.leaf].at == At()
    if observation.rho is not None and not is_aligned:
        return None
    algebra, form = view.algebra, view.algebra(view.row)
    if path.is_summed:
        rest = subtract(form, algebra(view.leaf.sum()))
        is_affine = not algebra.involves(rest, [view.leaf])
        return (
            Link(observed, observation, Coordinate(), True, bool(rest), is_aligned)
            if is_affine
            else None
        )
    parts = view.split(form)
    if parts and not (path.recipe and path.recipe.kernel):
        # A scale that is a multiple of exp(b x) has the same sign at every x.
        signs = substitute(algebra.positive, {view.leaf: like(view.leaf, 0.0)})
        has_offset = bool(parts[2]) or not sources(signs).isdisjoint(view.moving)
        coordinate = view.coordinate(*parts[:2], [] if has_offset else [x > 0 for x in signs])
        return Link(observed, observation, coordinate, True, has_offset, is_aligned)
    if parts and parts[1] == number(1):
        has_offset = bool(parts[0] or parts[2] or algebra.positive)
        return Link(observed, observation, Coordinate(), True, has_offset, is_aligned)
    return Link(observed, observation, likely_coordinate(graph, path), False, True, is_aligned)


def best_link(reading: Reading, path: Path) -> Link | None:
    """Pick the series that the kernels will handle: one with leverage if there is one."""
    links = [link for y in reading.data if (link := read_link(reading, path, y))]
    return max(links, key=lambda x: (x.observation.rho is not None, x.is_affine), default=None)


def likely_coordinate(graph: Graph, path: Path) -> Coordinate:
    """Find the widest a + b x, or exp of it, through which the other variables see a path.

    Any answer is exact, since it only changes variables. A good one lets a and b mix.
    """
    if path.node.ndim != 1 or (path.recipe and path.recipe.kernel):
        return Coordinate()
    roots = [x for x in sources([path.steady.scale]) if isinstance(scalar_op_of(x), Sqrt | Pow)]
    if any(depends_on(x, path.lags) for x in roots):
        return Coordinate(is_root=True)
    users = [law for x, law in graph.laws.items() if x not in path.variables] + graph.terms
    waiting, seen = users[::-1], {path.node}
    while waiting:
        x = waiting.pop()
        if x in seen or not depends_on(x, [path.node]):
            continue
        seen.add(x)
        view = View(graph, path, x) if getattr(x, "ndim", 0) == 1 else None
        if view and view.leaf is not None:
            for form in (view.algebra(view.row), view.algebra.log(view.row)):
                if parts := view.split(form):
                    found = view.coordinate(*parts[:2])
                    is_fixed = not any(map(is_free_input, sources(found[:2])))
                    return Coordinate() if is_fixed else found
        waiting.extend(value_inputs(x))
    return Coordinate()


def shocks_behind(h: Tensor) -> Tensor:
    """Return the shocks that lead on from each time of the one path behind a log variance."""
    model = pm.Model.get_context(error_if_none=False)
    declared = set(model.basic_RVs) if model else set()

    def is_variable(x: Any) -> bool:
        op = op_of(x)
        is_random = isinstance(op, RandomVariable | SymbolicRandomVariable) and hasattr(x, "ndim")
        has_recipe = recipe_of.dispatch(type(op)) is not recipe_of.dispatch(object)
        return x in declared or (is_random and (x is h or has_recipe or x.name is not None))

    variables = list(filter(is_variable, ancestors([h])))
    transformed = [x for x in variables if model and model.rvs_to_transforms.get(x) is not None]
    graph = Graph(variables, [h], transformed=transformed)
    paths = graph.paths_behind(graph.terms[0])
    if len(paths) != 1:
        faults = "".join(f" {fault}" for fault in dict.fromkeys(graph.faults.values()))
        raise ValueError(
            f"With rho=, the log variance must involve one path, such as a sv.LogVolatility, but "
            f"it involves {len(paths)}.{faults} Drop rho=, or use sv.Superposition for a sum."
        )
    (path,) = paths
    if path.node is not graph.terms[0]:
        view = View(graph, path, graph.terms[0])
        same_length = graph.shape(graph.terms[0])[0] == graph.shape(path.node)[path.axis]
        if view.leaf is None or view.rows.leaves[view.leaf].at != At() or not same_length:
            raise ValueError(
                f"With rho=, element t of the log variance must involve element t of "
                f"'{path.name}' alone, as in {path.name} + offset. Write gaps as NaN in the data."
            )
    if not all(c.law.family == "normal" for c in path.conditionals[1:]):
        raise ValueError(f"With rho=, the shocks of '{path.name}' must be normal. Drop rho=.")
    shocks = path.noise(pt.moveaxis(path.node, path.axis, 0))[1:]
    shocks = pt.specify_shape(shocks, (None, *path.lags[0].type.shape))
    originals = {copy: x for x, copy in graph.copies.items()}
    originals |= {plain: getattr(x, "values", x) for x, plain in graph.stand_ins.items()}
    return substitute([shocks], originals)[0]
