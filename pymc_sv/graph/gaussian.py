"""Prove that some variables are jointly normal given the rest, and find their structure.

A block's *state* x is flat. For time-long members it is the paths themselves, however their
shocks are declared, side by side with time slowest. The block is normal if the sum of all the
terms that involve it is a quadratic in x.
"""

import operator
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import PointType
from pymc.distributions.continuous import FlatRV
from pytensor.tensor.math import Dot
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_sv.graph.affine import QUADRATIC, degree
from pymc_sv.graph.functions import slope_in_path, total_of
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import (
    Tensor,
    UnsupportedModelError,
    depends_on,
    like,
    op_of,
    sources,
    substitute,
)
from pymc_sv.graph.observations import observation_of
from pymc_sv.graph.panel import point_values
from pymc_sv.graph.paths import Path
from pymc_sv.graph.regression import data_with_gaps
from pymc_sv.graph.support import support_of

_MOST_JOINED = 100


class Part(NamedTuple):
    """A member of a block: a path, or else a free variable as it is."""

    node: Tensor
    path: Path | None

    @property
    def variables(self) -> list[Tensor]:
        """The free variables behind it."""
        return self.path.variables if self.path else [self.node]

    @property
    def axis(self) -> int:
        """The axis that goes first in the state."""
        return self.path.axis if self.path else 0


class StateSpace(NamedTuple):
    """The paths' dynamics, a column each; a series' residuals, loadings and weights; (n, r).

    ``mean`` is the series' mean in the state.
    """

    dynamics: Tensor
    regression: list[Tensor]
    shape: tuple[int, int]
    mean: Tensor


def _valid_dynamics(path: Path) -> list[Tensor]:
    """Return a path's coefficients, with NaN for an sd whose shocks' own scale is not positive."""
    assert path.dynamics is not None
    *locations, sigma, start_mean, start_sd = path.dynamics
    is_valid = reduce(operator.and_, (c.law.scale > 0 for c in path.conditionals))
    return [
        *locations,
        pt.switch(is_valid, sigma, np.nan),
        start_mean,
        pt.switch(is_valid, start_sd, np.nan),
    ]


def part_of(reading: Reading, variable: Any) -> Part:
    """Return the member that a user means by a variable."""
    given = reading.resolve(variable)
    if given in reading.free and not any(given in x.variables for x in reading.paths):
        return Part(given, None)
    path = reading.find_path(variable)
    return Part(path.node, path)


class Block:
    """The terms that involve a block, as a function of its state.

    Attributes
    ----------
    owners
        The variables and Potentials of those terms, and of the ``drawn`` variables: imputed
        values, which are integrated out and drawn afterwards.
    total
        The terms' sum, in the state and the other value variables.
    """

    def __init__(self, reading: Reading, parts: Sequence[Part]) -> None:
        self.reading, self.parts, self.state = reading, parts, pt.dvector("block")
        self.variables = [x for part in parts for x in part.variables]
        self.names = [part.path.name if part.path else part.node.name for part in parts]
        for x in self.variables:
            if x not in reading.untransformed or x.dtype != "float64":
                raise self.refusal(f"'{x}' is bounded or discrete")
        self._shaped = self._split()
        self._changes: dict[Tensor, Tensor] = {}
        self.free_values: dict[Tensor, Tensor] = {}
        for part, x in zip(parts, self._shaped, strict=True):
            self._changes[part.node] = like(
                part.node, pt.moveaxis(x, 0, part.axis) if x.ndim else x
            )
            self.free_values |= (
                part.path.free_values(x) if part.path else {part.node: self._changes[part.node]}
            )
        self._changes = self.free_values | self._changes
        self.drawn: list[Tensor] = []
        self._series: dict[Tensor, list[Tensor]] = {}
        self.terms = dict(self._terms())
        self.owners = [*self.variables, *self.terms, *self.drawn]
        self.natural_total = total_of(list(self.terms.values()))
        (self.total,) = reading.in_values([self.natural_total])
        for owner, term in self.terms.items():
            if degree(term, [self.state]) > QUADRATIC:
                raise self.refusal(f"the density of '{owner}' is not that of a normal in it")

    def refusal(self, fault: str) -> UnsupportedModelError:
        """Return the error for a fault."""
        return UnsupportedModelError(
            f"{self.names} cannot be drawn as one normal block, since {fault}. Leave it to NUTS."
        )

    def _split(self) -> list[Tensor]:
        reading, shapes = self.reading, []
        for part in self.parts:
            shape = [reading.length(part.node, axis) for axis in range(part.node.ndim)]
            shapes.append([shape.pop(part.axis), *shape] if shape else [])
        self._rows = shapes[0][0] if all(x and x[0] == shapes[0][0] for x in shapes) else 1
        self.size = sum(int(np.prod(x)) for x in shapes)
        table = self.state.reshape((self._rows, self.size // self._rows))
        ends = np.cumsum([0, *(int(np.prod(x)) // self._rows for x in shapes)])
        if len(shapes) == 1:
            return [self.state.reshape(shapes[0])]
        return [table[:, a:b].reshape(x) for a, b, x in zip(ends, ends[1:], shapes, strict=False)]

    def to_state(self) -> Tensor:
        """Return the state in terms of the model's value variables."""
        rows = [
            pt.moveaxis(pt.atleast_1d(x.node), x.axis, 0).reshape((self._rows, -1))
            for x in self.parts
        ]
        return self.reading.in_values([pt.concatenate(rows, axis=1).ravel()])[0]

    def in_state(self, expressions: list[Any]) -> list[Tensor]:
        """Put expressions in the stand-ins in terms of the state and the other stand-ins."""
        # A member's law may involve another member, so twice.
        return substitute(substitute(expressions, self._changes), self._changes)

    def _terms(self) -> Any:
        reading, model = self.reading, self.reading.model
        own = [reading.values[x] for x in self.variables]
        for part, x in zip(self.parts, self._shaped, strict=True):
            if part.path:
                yield part.variables[-1], self.in_state([self._path_density(part.path, x)])[0]
        in_paths = [x for part in self.parts if part.path for x in part.variables]
        declared = reading.log_terms(skip=in_paths)
        for owner, term in declared:
            if not depends_on(term, own):
                continue
            if owner not in reading.laws:
                yield owner, self.in_state([reading.terms[model.potentials.index(owner)]])[0]
            elif owner not in self.variables and reading.can_be_drawn_last(
                owner, [x for y, x in declared if y is not owner]
            ):
                self.drawn.append(owner)
            elif owner in reading.data or owner in reading.untransformed:
                yield owner, self._density(owner)
            else:
                raise self.refusal(f"the bounded variable '{owner}' depends on it")

    def _path_density(self, path: Path, x: Tensor) -> Tensor:
        if not (path.is_normal and path.is_linear):
            raise self.refusal(f"'{path.name}' is not a linear recursion of normal shocks")
        counts = path.along(lambda c: float(c.law.family == "normal"), x)
        scale = path.along(lambda c: pt.switch(c.law.scale > 0, c.scale, np.nan), x)
        noise = (x - path.along(lambda c: c.location, x)) / scale
        return -0.5 * counts * noise**2 - pt.log(abs(scale))

    def _density(self, owner: Tensor) -> Tensor:
        reading, seen = self.reading, observation_of(self.reading.laws[owner])
        if owner in reading.data and seen and seen.given_all:
            mean, sd = self.in_state(list(seen.given_all))
            data = data_with_gaps(reading, owner, seen)
            self._series[owner] = [data, mean, sd]
            noise = (pt.switch(pt.isnan(data), 0.0, data) - mean) / sd
            return pt.switch(pt.isnan(data), 0.0, -0.5 * noise**2 - pt.log(sd))
        law, value = self.in_state([reading.laws[owner], owner])
        return pm.logp(law, value, warn_rvs=False)

    @cached_property
    def slope(self) -> Tensor:
        """The gradient of the total in the state."""
        return slope_in_path(self.names[0], self.total, self.state)

    def band_width(self, point: PointType) -> int:
        """Return the greatest distance between two elements in one term, for the present data."""
        values = point_values(self.reading, point) | {self.state: np.ones(self.size)}
        (support,), places = support_of([self.slope], self.state, values), np.arange(self.size)
        return int(max(np.max(places - support.first), np.max(support.last - places), 0))

    def state_space(self, point: PointType) -> StateSpace | None:
        """Prove that the block is first-order paths, of which one series sees a row at a time."""
        if (space := self._state_space) is None:
            return None
        values = point_values(self.reading, point) | {self.state: np.ones(self.size)}
        times = np.arange(self.size) // space.shape[1]
        (support,) = support_of([space.mean], self.state, values, times)
        return space if support.first.size == self._rows and support.is_at_own_time() else None

    @cached_property
    def _state_space(self) -> StateSpace | None:
        paths, reading = [x.path for x in self.parts if x.path and x.path.dynamics], self.reading
        if (
            len(paths) < len(self.parts)
            or not len(self.terms) - len(paths) == len(self._series) == 1
        ):
            return None
        ((data, *given),) = self._series.values()
        columns = []
        for path in paths:
            row = np.delete(reading.shape(path.node), path.axis).tolist()
            columns.append(
                pt.stack([pt.broadcast_to(x, row).ravel() for x in _valid_dynamics(path)])
            )
        dynamics = self.in_state([pt.concatenate(columns, axis=1)])[0]
        is_proper = all(c.law.family == "normal" for x in paths for c in x.conditionals)
        is_long = all(reading.length(x.node, x.axis) == self._rows for x in self.parts)
        if data.ndim != 1 or not (is_proper and is_long) or depends_on(dynamics, [self.state]):
            return None
        mean, sd = (pt.broadcast_to(x, data.shape) for x in reading.in_values(given))
        loadings = slope_in_path(self.names[0], mean, self.state).reshape((self._rows, -1))
        parts = [pt.switch(pt.isnan(data), 0.0, x) for x in (data - mean, sd**-2)]
        at_zero = substitute(
            [parts[0], loadings, parts[1]], {self.state: like(self.state, pt.zeros(self.size))}
        )
        return StateSpace(dynamics, at_zero, (self._rows, self.size // self._rows), mean)

    @cached_property
    def _through_product(self) -> Any:
        """The design; and an input and the slope in it, for the product and for the prior."""
        (part, *others), reading = self.parts, self.reading
        if others or part.path or part.node.ndim != 2:
            return None
        table, fitted = pt.dmatrix("table"), pt.dmatrix("fitted")
        prior = self.terms[part.node]
        rest = total_of([x for x in self.terms.values() if x is not prior])
        node = self._changes[part.node]
        products = [
            x
            for x in sources([rest])
            if isinstance(getattr(op_of(x), "core_op", op_of(x)), Dot) and x.owner.inputs[1] is node
        ]
        if len({x.owner.inputs[0] for x in products}) != 1:
            return None
        design = products[0].owner.inputs[0]
        (rest,) = substitute([rest], {x: like(x, fitted) for x in products})
        (prior,) = substitute([prior], {node: like(node, table)})
        design, rest, prior = reading.in_values([design, rest, prior])
        if self.state in sources([design, rest, prior]):
            return None
        slopes = [slope_in_path(self.names[0], *pair) for pair in ((rest, fitted), (prior, table))]
        self._design = products[0].owner.inputs[0]
        return design, [fitted, slopes[0]], [table, slopes[1]]

    def columns(self, point: PointType) -> tuple[Tensor, list[Tensor], list[Tensor]] | None:
        """Prove that the block is a table which the data see through one product, row by row."""
        if self._through_product is None:
            return None
        _, *slopes = self._through_product
        shape, rows = self.reading.shape(self.parts[0].node), self.reading.shape(self._design)[0]
        places = np.indices((rows, shape[1]))[0], np.arange(self.size).reshape(shape)
        values = point_values(self.reading, point) | {self.state: np.ones(self.size)}
        values |= {x: np.ones(labels.shape) for (x, _), labels in zip(slopes, places, strict=True)}
        for (x, slope), labels in zip(slopes, places, strict=True):
            (support,) = support_of([slope], x, values, labels)
            if support.reach or not (np.isinf(support.first) | (support.first == labels)).all():
                return None
        return self._through_product


def find_blocks(reading: Reading, skipped: Sequence[Tensor]) -> list[Block]:
    """Group into blocks the paths and the large or widely used vectors that are provably normal."""
    in_paths = {x for path in reading.paths for x in path.variables}
    parts = [
        Part(x.node, x)
        for x in reading.paths
        if x.is_normal and x.is_linear and _is_in_mean(reading, x.node)
    ]
    parts += [
        Part(x, None)
        for x in reading.untransformed
        if x not in in_paths | reading.recurrent
        and isinstance(op_of(reading.laws[x]), NormalRV | MvNormalRV | FlatRV)
        and _is_in_mean(reading, x)
        and _outgrows_a_path_step(reading, x)
    ]
    blocks: list[Block] = []
    for part in (x for x in parts if set(x.variables).isdisjoint(skipped)):
        if (alone := _attempt(reading, [part])) is None:
            continue
        for i, block in enumerate(blocks):
            are_alike = _times(reading, block.parts[0]) == _times(reading, part)
            is_small = part.path or block.size + alone.size <= _MOST_JOINED
            meets = are_alike and is_small and not set(block.terms).isdisjoint(alone.terms)
            if meets and (joined := _attempt(reading, [*block.parts, part])):
                blocks[i] = joined
                break
        else:
            blocks.append(alone)
    return blocks


def _attempt(reading: Reading, parts: list[Part]) -> Block | None:
    try:
        return Block(reading, parts)
    except (UnsupportedModelError, NotImplementedError):
        return None


def _times(reading: Reading, part: Part) -> int | None:
    return reading.shape(part.node)[part.axis] if part.path else None


def _is_in_mean(reading: Reading, x: Tensor) -> bool:
    """Rule out cheaply what nothing uses, and what moves a variance."""
    users = [law for y, law in reading.laws.items() if y is not x and depends_on(law, [x])]
    seen = [observation_of(law) for law in users]
    is_used = bool(users) or any(depends_on(term, [x]) for term in reading.terms)
    return is_used and not any(o and depends_on(o.log_variance, [x]) for o in seen)


def _outgrows_a_path_step(reading: Reading, x: Tensor) -> bool:
    """Tell whether a variable is more than the coefficients in one series' mean."""
    users = [y for y, law in reading.laws.items() if depends_on(law, [x])]
    users = [y for y in users if not y.name.endswith("_unobserved")]
    if any(y not in reading.data for y in users) or not x.ndim:
        return False
    size, lengths = (
        int(np.prod(reading.shape(x))),
        [len(np.atleast_1d(reading.data_values(y))) for y in users],
    )
    if len(users) == 1 and users[0].ndim == 2 and x.ndim == 1:
        # A mean for each series moves with its series.
        seen = observation_of(reading.laws[users[0]])
        return seen is None or sum(size != 1 for size in seen.mean.type.shape) > 1
    in_potential = any(depends_on(term, [x]) for term in reading.terms)
    return (
        in_potential
        or len(users) > 1
        or users[0].ndim > 1
        or size > _MOST_JOINED
        or size in lengths
    )
