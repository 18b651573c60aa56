"""The latent paths of a model, however they are written.

A path is a vector H whose row t is, given the rows before, a location plus a scale times
one shock. H may be a random variable of its own, such as ``pm.AR``, whose inner graph is
read; or an expression in free shocks through ``cumsum`` or ``scan``. Either way H is an
affine image of one recurrence, and eliminating that recurrence gives the conditionals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, singledispatch
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_sv.graph.algebra import Algebra, Polynomial, multiply, subtract
from pymc_sv.graph.laws import Standard, has_own_logp, standard_form
from pymc_sv.graph.nodes import (
    Tensor,
    UnsupportedModelError,
    depends_on,
    evaluate,
    like,
    sources,
    substitute,
)
from pymc_sv.graph.rows import At, Draw, LateRows, Leaf, Rows, is_recurrence

if TYPE_CHECKING:
    from pymc_sv.graph.model import Graph

# Each first row has a conditional of its own, so a longer first piece is read as a choice.
_MOST_HEAD = 8


class Recipe(NamedTuple):
    """How a distribution that is a path states its own conditionals. Time is its first axis.

    ``row(t, past)`` returns row t as an expression with one PyTensor random variable in
    it, where ``past[0]`` is the row before. For t from ``order`` on it is called with None.
    ``kernel`` names a hand-written density, with the expressions that it takes.
    ``is_summed`` says that the columns are components of one log variance.
    """

    order: int
    row: Callable[[int | None, list[Tensor]], Tensor]
    kernel: tuple[str, list[Tensor]] | None = None
    is_summed: bool = False


@singledispatch
def recipe_of(op: Any, *parameters: Tensor) -> Recipe | None:
    """Return the recipe of a distribution; None if it has none."""
    return None


class Conditional(NamedTuple):
    """A row given the earlier ones: ``location + scale * noise``, where the scale has a sign.

    The row's one random variable ``draw`` is ``law.location + law.scale * noise``. It stands
    for ``shock``, an element of a free variable, if the path is an expression.
    """

    location: Tensor
    scale: Tensor
    draw: Draw
    law: Standard
    shock: Leaf | Tensor | None


class Dynamics(NamedTuple):
    """h[0] ~ N(start_mean, start_sd^2) and h[t+1] = drift + phi h[t] + sigma eta[t]."""

    drift: Tensor
    phi: Tensor
    sigma: Tensor
    start_mean: Tensor
    start_sd: Tensor


@dataclass(frozen=True, eq=False)
class Path:
    """A path and its conditionals.

    Attributes
    ----------
    node, axis
        The path in the graph, and its time axis.
    variables
        The free variables behind it: the node itself, or its shocks.
    heads, states
        The conditionals of the first rows, and the inputs that stand for those rows.
    steady, lags
        That of every later row, and the inputs that stand for the rows before it.
    rows
        Holds the leaves of the conditionals, such as a scale that varies in time.
    """

    node: Tensor
    axis: int
    variables: list[Tensor]
    heads: list[Conditional]
    states: list[Tensor]
    steady: Conditional
    lags: list[Tensor]
    rows: Rows
    recipe: Recipe | None = None

    @property
    def name(self) -> str:
        """The name by which the user knows the path."""
        return self.rows.graph.name_of(self.node) or self.variables[-1].name

    @property
    def is_expression(self) -> bool:
        """Whether the path is a function of free shocks."""
        return self.node not in self.variables

    @property
    def is_summed(self) -> bool:
        """Whether the columns are components of one log variance."""
        return bool(self.recipe and self.recipe.is_summed)

    @property
    def conditionals(self) -> list[Conditional]:
        """The heads, and then the steady one."""
        return [*self.heads, self.steady]

    @cached_property
    def moving(self) -> list[Tensor]:
        """The inputs of the steady conditional that are rows of other time-long variables."""
        found = sources([self.steady.location, self.steady.scale, *self.steady.draw.parameters])
        return [x for x, leaf in self.rows.leaves.items() if x in found and not leaf.at.fixed]

    @cached_property
    def is_proved(self) -> bool:
        """Whether the conditionals give the density, which a ``logp=`` may state otherwise."""
        return not has_own_logp([self.rows.graph.laws[x] for x in self.variables])

    @property
    def is_normal(self) -> bool:
        """Whether every shock is normal, or flat."""
        return self.is_proved and all(c.law.family in ("normal", "flat") for c in self.conditionals)

    @cached_property
    def first_student(self) -> int | None:
        """The row from which all shocks are Student-t with one nu, if those before are normal."""
        algebra, nu = Algebra(self.rows), self.steady.law.nu
        if nu is None or not self.is_proved or depends_on(nu, [*self.moving, *self.lags]):
            return None
        first = sum(c.law.family in ("normal", "flat") for c in self.heads)
        later = [c.law.nu for c in self.heads[first:]]
        return first if all(x is not None and algebra(x) == algebra(nu) for x in later) else None

    @cached_property
    def is_linear(self) -> bool:
        """Whether the locations are affine in the lags, and the scales free of them."""
        algebra, past = Algebra(self.rows), [*self.lags, *self.states]
        for t, conditional in enumerate(self.conditionals):
            rest = algebra(conditional.location)
            if algebra.involves(rest, self.states[: max(t - len(self.lags), 0)]):
                return False
            for x in past:
                parts = algebra.split(rest, x)
                if parts is None or algebra.involves(parts[1], past):
                    return False
                rest = parts[0]
            if depends_on(conditional.scale + conditional.law.scale, past):
                return False
        return True

    @cached_property
    def dynamics(self) -> Dynamics | None:
        """The coefficients, if the path is a Gaussian AR(1) that is alike at all times."""
        if len(self.lags) != 1 or self.moving or not (self.is_normal and self.is_linear):
            return None
        algebra, first = Algebra(self.rows), self.heads[0]
        drift, phi = algebra.split(algebra(self.steady.location), self.lags[0]) or ({}, {})
        for head, before in zip(self.heads[1:], self.states, strict=False):
            own_drift = subtract(algebra(head.location), multiply(phi, algebra(before)))
            if own_drift != drift or algebra(head.scale) != algebra(self.steady.scale):
                return None
        drift, phi = map(algebra.expression, (drift, phi))
        return Dynamics(drift, phi, self.steady.scale, first.location, first.scale)

    def slope(self, conditional: Conditional, lag: int) -> Tensor:
        """Return the derivative of a conditional's location in the row ``lag`` steps before."""
        times = [t for t, head in enumerate(self.heads) if head is conditional]
        past = self.states[: times[0]][::-1] if times else self.lags
        if lag > len(past) or not depends_on(conditional.location, [past[lag - 1]]):
            return pt.zeros(())
        return pt.grad(conditional.location.sum(), past[lag - 1])

    def along(self, pick: Callable[[Conditional], Tensor], h: Tensor) -> Tensor:
        """Return a part of each row's conditional, for a whole path ``h`` with time first."""
        count = len(self.heads)
        earlier = {x: like(x, h[t]) for t, x in enumerate(self.states)}
        heads = substitute([pt.as_tensor(pick(c)) for c in self.heads], earlier)
        changes = {x: h[count - j : -j] for j, x in enumerate(self.lags, 1)}
        for x in self.moving:
            variable, axis, at = self.rows.leaves[x]
            changes[x] = pt.moveaxis(variable, axis, 0)[count + at.offset :][: h.shape[0] - count]
        steady = pt.as_tensor(pick(self.steady))
        steady = pt.shape_padleft(steady, h.ndim - 1 - steady.ndim)
        steady = vectorize_graph(steady, changes)
        rows = [pt.zeros_like(h[t : t + 1]) + x for t, x in enumerate(heads)]
        return pt.concatenate([*rows, pt.zeros_like(h[count:]) + steady])

    def noise(self, h: Tensor) -> Tensor:
        """Return the standardised shocks of a path with time first."""
        return (h - self.along(lambda c: c.location, h)) / self.along(lambda c: c.scale, h)

    def free_values(self, h: Tensor) -> dict[Tensor, Tensor]:
        """Return the free variables that give the path ``h``, which has time first."""
        if not self.is_expression:
            return {self.node: like(self.node, pt.moveaxis(h, 0, self.axis))}
        location, scale = self.along(lambda c: c.law[0], h), self.along(lambda c: c.law[1], h)
        shocks = location + scale * self.noise(h)
        values = {x: like(x, shocks[t]) for t, x in enumerate(self.variables[:-1])}
        assert isinstance(self.steady.shock, Leaf)
        own = pt.moveaxis(shocks[len(values) :], 0, self.steady.shock.axis)
        return values | {self.variables[-1]: like(self.variables[-1], own)}

    def log_jacobian(self, h: Tensor | None = None) -> Tensor:
        """Return the log Jacobian of :meth:`free_values`, by default at the path itself."""
        if not self.is_expression:
            return pt.zeros(())
        h = pt.moveaxis(self.node, self.axis, 0) if h is None else h
        return self.along(lambda c: pt.log(abs(c.law.scale / c.scale)), h).sum()


def from_recipe(graph: "Graph", variable: Tensor, recipe: Recipe) -> Path:
    """Return the path of a distribution that states its conditionals."""
    rows, row = Rows(graph), variable[0]
    states, lags = ([row.type() for _ in range(recipe.order)] for _ in range(2))
    reader = RowReader(rows, variable.name, free_shocks=False)
    steady = reader.conditional(rows.static(recipe.row(None, lags)), set())
    heads = [
        reader.conditional(rows.static(recipe.row(t, states[:t][::-1])), set())
        for t in range(recipe.order)
    ]
    return Path(variable, 0, [variable], heads, states, steady, lags, rows, recipe)


def from_recurrence(
    graph: "Graph", h: Tensor, axis: int, recurrences: set[Tensor], variable: Tensor | None
) -> Path | None:
    """Read ``h`` as the image of one of the recurrences; None if it is no such image.

    ``variable`` is the random variable whose inner graph ``h`` is, if there is one.

    Raises
    ------
    UnsupportedModelError
        If the recurrence does not take one shock a step.
    """
    rows = LateRows(graph, graph.path_nodes, _MOST_HEAD)
    reader = RowReader(rows, graph.name_of(h if variable is None else variable), variable is None)
    found = reader.steady_row(h, axis, recurrences)
    if found is None:
        return None
    row, lags, recurrence = found
    steady = reader.conditional(row, set())
    for j in range(1, len(lags) + 1):
        rows(h, axis, At(-j))
    rows.unrolled.add(recurrence)
    states = [h[(slice(None),) * axis + (0,)].type() for _ in range(rows.head)]
    heads = reader.head_rows(h, axis, states, steady)
    path = Path(
        h if variable is None else variable, axis, [variable], heads, states, steady, lags, rows
    )
    if variable is None:
        path.variables[:] = reader.shock_variables(path)
    reader.check_independence(path)
    reader.check_scales(path)
    return path


class RowReader:
    """Finds the one shock of each row, and solves for it."""

    def __init__(self, rows: Rows, name: str | None, free_shocks: bool) -> None:
        self.rows, self.graph, self.algebra = rows, rows.graph, Algebra(rows)
        self._name, self._free_shocks = f"'{name}'" if name else "the recursion", free_shocks
        self.changes: dict[Tensor, Tensor] = {}
        self._steady: Tensor | None = None

    def refusal(self, fault: str) -> UnsupportedModelError:
        """Return the error that names a fault."""
        return UnsupportedModelError(f"A step of {self._name} {fault}.")

    def steady_row(
        self, h: Tensor, axis: int, recurrences: set[Tensor]
    ) -> tuple[Tensor, list[Tensor], Tensor] | None:
        """Return row t in terms of new inputs for its lags, those inputs, and the recurrence."""
        rows, algebra = self.rows, self.algebra
        form = algebra(rows(h, axis))
        moving = [x for x, leaf in rows.leaves.items() if not leaf.at.fixed]
        if len(moving) != 1 or algebra.involves(form, rows.draws):
            return None
        (recurrence, own_axis, at), parts = rows.leaves[moving[0]], algebra.split(form, moving[0])
        is_ours = recurrence in recurrences and is_recurrence(recurrence, own_axis)
        if not (is_ours and at.through is None and parts and algebra.is_nonzero(parts[1], True)):
            return None
        shift, factor = map(algebra.expression, parts)
        step = rows.step(recurrence, own_axis, at)
        found = sources([step, *(p for draw in rows.draws.values() for p in draw.parameters)])
        own = {
            x: at.offset - leaf.at.offset
            for x, leaf in rows.leaves.items()
            if leaf.variable is recurrence and x in found and not leaf.at.fixed
        }
        lags = [moving[0].type() for _ in range(max(own.values(), default=1))]
        self.changes = {x: like(x, (lags[j - 1] - shift) / factor) for x, j in own.items()}
        return shift + factor * step, lags, recurrence

    def conditional(self, row: Tensor, taken: set[Tensor]) -> Conditional:
        """Solve a row for its shock, which must be none of ``taken``."""
        algebra = self.algebra
        form = algebra(substitute([row], self.changes)[0])
        present = sources(algebra.atoms_of(form)) - taken
        draws = [x for x in self.rows.draws if x in present]
        if len(draws) > 1:
            raise self.refusal("draws several shocks. Declare all but one as variables")
        fault = "has no shock of its own"
        for shock in draws or self._candidates(present):
            op, parameters, size = self.rows.draws.get(
                shock if draws else self._law_of(shock), (None, [], None)
            )
            draw = Draw(op, substitute(parameters, self.changes), size)
            law, parts = standard_form(op, *draw.parameters), algebra.split(form, shock)
            if law is None and getattr(op, "ndim_supp", 0) > 0:
                fault = (
                    "has correlated shocks, which only sv.JointSampler takes. They must be normal, "
                    "and the recursion of first order and alike at all times"
                )
            elif law is None:
                fault = "has shocks without a location and scale. Use normal or Student-t ones"
            elif parts is None:
                fault = (
                    "is not linear in its shock. Write the recursion for a quantity that is, "
                    "such as the log, and apply any floor afterwards"
                )
            elif not algebra.is_nonzero(parts[1], data=True):
                fault = "has a scale that can be exactly zero. Keep it above a small number"
            else:
                self._solved = shock, *map(algebra.expression, parts)
                origin = None if draws else self.rows.leaves.get(shock, shock)
                return self._standardised(parts, draw, law, origin)
        raise self.refusal(fault)

    def _standardised(
        self, parts: tuple[Polynomial, Polynomial], draw: Draw, law: Standard, shock: Any
    ) -> Conditional:
        algebra = self.algebra
        shift, factor = map(algebra.expression, parts)
        location, scale = (
            algebra.expression(algebra(x))
            for x in (shift + factor * law.location, factor * law.scale)
        )
        return Conditional(location, scale, draw, law, shock)

    def _candidates(self, present: set[Tensor]) -> list[Tensor]:
        """List the free, untransformed inputs that could be a row's shock, the likeliest first."""
        graph, leaves = self.graph, self.rows.leaves
        usable = {x for x in graph.untransformed if x.dtype == "float64"} - graph.recurrent
        rows = [x for x, leaf in leaves.items() if x in present and leaf.variable in usable]
        if not self._free_shocks:
            return []
        if self._steady is None:
            return [x for x in rows if not leaves[x].at.fixed and leaves[x].at.through is None][
                ::-1
            ]
        own = [x for x in rows if leaves[x].variable is self._steady]
        return own or [x for x in graph.untransformed[::-1] if x in present and x in usable]

    def _law_of(self, shock: Tensor) -> Tensor:
        if shock not in self.rows.leaves:
            return self.rows.static(self.graph.laws[shock])
        variable, axis, at = self.rows.leaves[shock]
        return self.rows(self.graph.laws[variable], axis, at)

    def head_rows(
        self, h: Tensor, axis: int, states: list[Tensor], steady: Conditional
    ) -> list[Conditional]:
        """Eliminate the shocks of the first rows, one after another."""
        heads, taken = [], sources([steady.location, steady.scale, *steady.law[:2]])
        self._steady, self.changes = getattr(steady.shock, "variable", None), {}
        for t, state in enumerate(states):
            row = self.rows(h, axis, At(t, fixed=True))
            heads.append(self.conditional(row, taken))
            shock, shift, factor = self._solved
            self.changes |= {shock: like(shock, (state - shift) / factor), row: like(row, state)}
        return heads

    def shock_variables(self, path: Path) -> list[Tensor]:
        """Check that the rows use each shock once, in order, and return their variables."""
        assert isinstance(path.steady.shock, Leaf)
        variable, axis, at = path.steady.shock
        starts = [c.shock for c in path.heads if not isinstance(c.shock, Leaf)]
        expected = [
            Leaf(variable, axis, At(t, fixed=True)) for t in range(len(path.heads) - len(starts))
        ]
        in_order = [c.shock for c in path.heads[len(starts) :]] == expected
        spare = self.graph.fact(variable.shape[axis] - path.node.shape[path.axis])
        rest = self.graph.shape(path.node[(slice(None),) * path.axis + (0,)])
        sized = all(self.graph.shape(x) == rest for x in starts)
        sized &= self.graph.shape(variable[(slice(None),) * axis + (0,)]) == rest
        if not (in_order and sized and at.offset == -len(starts) == spare):
            raise self.refusal(
                f"does not use each element of '{variable}' once. Drop the spare ones"
            )
        return [*starts, variable]

    def check_scales(self, path: Path) -> None:
        """Refuse a scale that the present data make zero, whatever the variables are."""
        if not path.moving or not path.is_linear:
            return
        rng, shape = np.random.default_rng(0), self.graph.shape(path.node)
        rough = pt.constant(np.moveaxis(rng.uniform(0.2, 0.8, shape), path.axis, 0))
        scale = path.along(lambda c: c.scale, rough)
        given = {
            x: rng.uniform(0.2, 0.8, self.graph.shape(x)).astype(x.dtype)
            for x in ancestors([scale])
            if x in self.graph.laws
        }
        if (times := np.unique(np.nonzero(evaluate([scale], given)[0] == 0)[0])).size:
            raise self.refusal(
                f"has a scale of exactly zero, at the times {times[:5].tolist()}. Keep it above "
                "a small number, or merge those times with the ones before"
            )

    def check_independence(self, path: Path) -> None:
        """Refuse conditionals that involve the path other than through its earlier rows."""
        parts = [x for c in path.conditionals for x in (c.location, c.scale, *c.draw.parameters)]
        leaves = [self.rows.leaves[x] for x in path.moving]
        found = sources([*parts, *(leaf.variable for leaf in leaves)]) - {*path.lags, *path.states}
        strangers = {
            x for x in found if x.owner is None and x.name is None and not hasattr(x, "data")
        }
        strangers -= {*path.moving, *(x for x in found if hasattr(x, "get_value"))}
        if (
            strangers
            or found & set(path.variables)
            or any(x.at.through is not None for x in leaves)
        ):
            raise self.refusal(
                "involves a second state, or its shocks at other times. Give each state a "
                "recursion of its own"
            )
