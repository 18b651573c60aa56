"""Run a model's rows on past its data, for many futures at once."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_sv.graph.laws import has_own_logp, standard_form
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import (
    Batched,
    Tensor,
    UnsupportedModelError,
    is_free_input,
    op_of,
    ordered_nodes,
    peel,
    sources,
)
from pymc_sv.graph.paths import Path, recipe_of
from pymc_sv.graph.rows import At, Draw, LateRows, Leaf, Rows, is_recurrence, later_piece
from pymc_sv.graph.transitions import transitions


class Past(Protocol):
    """The posterior draws that the futures continue."""

    def of(self, expression: Tensor) -> np.ndarray:
        """Return each draw of an expression in the stand-ins."""

    def row(self, variable: Tensor, axis: int, index: int, length: int) -> np.ndarray:
        """Return each draw of one row of a time-long expression."""


# Takes data or a constant, its time axis and how far past its end; gives a row, or one per future.
FutureData = Callable[[Tensor, int, int], np.ndarray]


class Program:
    """Row expressions, split into what varies with time and what is fixed within a draw."""

    def __init__(
        self, outputs: Sequence[Tensor], rows: Rows, inputs: Sequence[Tensor] = ()
    ) -> None:
        moving = {
            *inputs,
            *rows.draws,
            *(x for x, leaf in rows.leaves.items() if not leaf.at.fixed),
        }
        self.varying = [x for x in ancestors(outputs, moving) if x in moving]
        used = list(outputs)
        for node in ordered_nodes(outputs, moving):
            if not moving.isdisjoint(node.inputs):
                moving.update(node.outputs)
                used += node.inputs
        self.fixed = [
            x
            for x in dict.fromkeys(used)
            if x not in moving and hasattr(x, "ndim") and any(map(is_free_input, ancestors([x])))
        ]
        self.run = Batched(outputs, [*self.varying, *self.fixed])


class Simulator:
    """Evaluates rows lazily. Each row of each variable is drawn once, when it is first needed.

    Attributes
    ----------
    first_noise : dict
        By path, the standardised shocks of its first new row, where the data bear on them.
    given : dict
        By input, functions of the time that supply its values.
    """

    def __init__(
        self,
        reading: Reading,
        past: Past,
        data: FutureData,
        draws: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.reading, self._past, self._data, self._rng = reading, past, data, rng
        self.draws, self.count = draws, draws.size
        self._paths = {path.node: path for path in reading.paths}
        self._shocks = {p.variables[-1]: p for p in reading.paths if p.is_expression}
        self.rows = LateRows(reading, self._paths)
        self.transitions = transitions(reading)
        self.first_noise: dict[Path, np.ndarray] = {}
        self.given: dict[Tensor, Callable[[int], np.ndarray]] = {}
        self._known: dict[Any, Any] = {}
        self._programs: dict[Any, Program] = {}
        self._lengths: dict[Any, int] = {}
        # By recurrence inside a distribution: the variable that holds its past, and the offset.
        self._images: dict[tuple[Tensor, int], tuple[Tensor, int, int]] = {}

    def _past_draws(self, variable: Tensor) -> np.ndarray:
        return self._past.of(variable)[self.draws]

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def forget_draws(self) -> None:
        """Free the single draws, which only their own time needs."""
        self._known = {key: x for key, x in self._known.items() if key[0] != "draw"}

    def run(
        self,
        outputs: Sequence[Tensor],
        t: int,
        rows: Rows | None = None,
        inputs: Mapping[Tensor, Any] | None = None,
    ) -> list[np.ndarray]:
        """Evaluate row expressions at time t, with the futures on the first axis."""
        rows, inputs = (
            rows or self.rows,
            {**{x: f(t) for x, f in self.given.items()}, **(inputs or {})},
        )
        if (key := tuple(outputs)) not in self._programs:
            self._programs[key] = Program(outputs, rows, list(inputs))
        program = self._programs[key]
        values = [
            inputs[x] if x in inputs else self._input(x, t, rows, inputs) for x in program.varying
        ]
        values += [self._once(("fixed", x), partial(self._past_draws, x)) for x in program.fixed]
        return program.run(values, self.count)

    def _input(self, x: Tensor, t: int, rows: Rows, inputs: Mapping[Tensor, Any]) -> np.ndarray:
        if x in rows.draws:
            return self._once(("draw", x, t), lambda: self._draw(rows.draws[x], t, rows, inputs))
        variable, axis, at = rows.leaves[x]
        return self.row(variable, axis, t + at.offset)

    def _draw(self, draw: Draw, t: int, rows: Rows, inputs: Mapping[Tensor, Any]) -> np.ndarray:
        values = self.run([*draw.parameters, *(draw.size or [])], t, rows, inputs)
        count = len(draw.parameters)
        size = None if draw.size is None else tuple(int(x[0]) for x in values[count:])
        return draw_many(draw.op, values[:count], size, self.count, self._rng)

    def row(self, variable: Tensor, axis: int, index: int) -> np.ndarray:
        """Return a row of a leaf's variable, of the past or of the future."""
        return self._once(("row", variable, axis, index), lambda: self._row(variable, axis, index))

    def length(self, variable: Tensor, axis: int) -> int:
        """Return the rows that a variable has in the sample."""
        if (variable, axis) not in self._lengths:
            self._lengths[variable, axis] = self.reading.shape(variable)[axis]
        return self._lengths[variable, axis]

    def _row(self, variable: Tensor, axis: int, index: int) -> np.ndarray:
        if (variable, axis) in self._images:
            image, along, offset = self._images[variable, axis]
            if index - offset < self.length(image, along):
                return self.row(image, along, index - offset)
            return self._recur(variable, axis, index)
        reading, length = self.reading, self.length(variable, axis)
        is_data = not any(map(is_free_input, sources([variable])))
        if index < length:
            return self._past.row(variable, axis, index, length)[self.draws]
        if (path := self._paths.get(variable)) and path.axis == axis:
            return self._advance(path, index)
        if path := self._shocks.get(variable):
            assert isinstance(path.steady.shock, Leaf)
            t = index - path.steady.shock.at.offset
            self.row(path.node, path.axis, t)
            return self._known["shock", path, t]
        if variable in self.transitions:
            return self._step(variable, index)
        if variable in reading.recurrent:
            return self._follow_own_law(variable, axis, index)
        if variable in reading.faults and not self._is_plain_noise(variable):
            raise self._refusal(variable)
        if variable in reading.laws:
            return self.run([self.lifted(reading.laws[variable], axis, variable.name)], index)[0]
        if is_recurrence(variable, axis):
            return self._recur(variable, axis, index)
        if hasattr(variable.tag, "later"):
            return np.full(self.count, later_piece(variable))
        if is_data:
            return self._future_data(variable, axis, index, length)
        behind = sorted({str(x) for x in sources([variable]) if x in reading.laws})
        raise UnsupportedModelError(
            f"The model passes {behind} through {op_of(variable)} in a way that does not say what "
            "comes after the sample, as with one state for several returns. Give the path one "
            "value for each return, or simulate the future yourself."
        )

    def _recur(self, variable: Tensor, axis: int, index: int) -> np.ndarray:
        step = self._once(("step", variable), lambda: self.rows.step(variable, axis, At()))
        return self.run([step], index)[0]

    def _refusal(self, variable: Tensor) -> UnsupportedModelError:
        return UnsupportedModelError(
            f"'{variable}' cannot be continued. {self.reading.faults.get(variable, '')}"
        )

    def _is_plain_noise(self, variable: Tensor) -> bool:
        """Tell whether shocks that no step takes are still drawn, row by row, as their law says."""
        law = self.reading.laws[variable]
        return variable in self.reading.untransformed and isinstance(op_of(law), RandomVariable)

    def _follow_own_law(self, variable: Tensor, axis: int, index: int) -> np.ndarray:
        """Continue a recursion that was not solved for its shocks, as when they correlate."""
        law = self.reading.laws[variable]
        if variable not in self.reading.untransformed or has_own_logp([law]):
            raise self._refusal(variable)
        if not axis and (stated := self._once(("recipe", law), lambda: self._stated_row(law))):
            row, lags = stated
            past = {x: self.row(variable, 0, index - j) for j, x in enumerate(lags, 1)}
            return self.run([row], index, inputs=past)[0]
        leaf = self.rows.leaves.get(self.rows(law, axis))
        if leaf is None or leaf.variable is law or not is_recurrence(leaf.variable, leaf.axis):
            raise self._refusal(variable)
        self._images[leaf.variable, leaf.axis] = variable, axis, leaf.at.offset
        return self.row(leaf.variable, leaf.axis, index + leaf.at.offset)

    def _stated_row(self, law: Tensor) -> tuple[Tensor, list[Tensor]] | None:
        """Return the row that a distribution's recipe states, and the inputs for its lags."""
        if (recipe := recipe_of(law.owner.op, *law.owner.op.dist_params(law.owner))) is None:
            return None
        lags = [law[0].type() for _ in range(recipe.order)]
        return self.rows.static(recipe.row(None, lags)), lags

    def lifted(self, law: Tensor, axis: int, name: str) -> Tensor:
        """Return the moving row of a law, if it holds beyond the sample."""
        row = self.rows(law, axis)
        if row in self.rows.leaves or type(op_of(law)).__name__ in ("FlatRV", "HalfFlatRV"):
            raise UnsupportedModelError(
                f"The distribution of '{name}' does not say what comes after the sample. Declare "
                "it as a random walk, an autoregression, or a distribution that PyMC can draw from."
            )
        return row

    def _future_data(self, variable: Tensor, axis: int, index: int, length: int) -> np.ndarray:
        """Feed an observed variable back into its own container; ask for any other data."""
        for observed, data in self.reading.data.items():
            rows = LateRows(self.reading)
            leaf = rows.leaves.get(rows(data)) if data.ndim == variable.ndim else None
            if leaf and leaf.variable is variable and isinstance(peel(variable), SharedVariable):
                return self.row(observed, axis, index - leaf.at.offset)
        row = np.asarray(self._data(variable, axis, index - length))
        return np.broadcast_to(row, (self.count, *row.shape[row.ndim - variable.ndim + 1 :]))

    def _step(self, variable: Tensor, index: int) -> np.ndarray:
        """Draw the next element of a vector from the quadratic that its Potential gives it."""
        row, newest, lead, rows = self.transitions[variable]
        centre, sd = self.row(variable, 0, index - 1), 1.0
        # A second round, about the mode and one sd wide, is free of cancellation.
        for _ in range(2):
            down, middle, up = (
                self.run([row], index - lead, rows, {newest: centre + side * sd})[0]
                for side in (-1, 0, 1)
            )
            with np.errstate(all="ignore"):
                slope, bend = (up - down) / 2, 2 * middle - up - down
                centre, sd = centre + sd * slope / bend, sd / np.sqrt(bend)
                log_mass = middle + slope**2 / (2 * bend) + np.log(sd)
        usual = self._once(("mass", variable), lambda: np.median(log_mass))
        if not np.all(abs(log_mass - usual) < 1e-4):
            raise UnsupportedModelError(
                f"The Potential on '{variable}' is not the density of its next value, since its "
                "integral over that value varies. Write it with pm.logp, which has the log sd."
            )
        return centre + sd * self._rng.standard_normal(self.count)

    def _advance(self, path: Path, t: int) -> np.ndarray:
        steady = path.steady
        lags = {x: self.row(path.node, path.axis, t - j) for j, x in enumerate(path.lags, 1)}
        parts = [steady.location, steady.scale, *steady.law[:2]]
        values = self.run(parts, t, path.rows, lags)
        shape = lags[path.lags[0]].shape
        location, scale, centre, spread = (_padded(x, len(shape)) for x in values)
        if t == self.length(path.node, path.axis) and path in self.first_noise:
            shock = centre + spread * self.first_noise[path].reshape(shape)
        else:
            parameters = self.run(steady.draw.parameters, t, path.rows, lags)
            shock = draw_many(steady.draw.op, parameters, shape[1:], self.count, self._rng)
        self._known["shock", path, t] = shock
        with np.errstate(all="ignore"):
            return location + scale * (shock - centre) / spread


def _padded(values: np.ndarray, ndim: int) -> np.ndarray:
    """Insert axes after the first, so that a row broadcasts as it would without that axis."""
    return np.expand_dims(values, tuple(range(1, 1 + ndim - values.ndim)))


def draw_many(
    op: Any,
    parameters: list[np.ndarray],
    size: tuple[int, ...] | None,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw a random variable for each of ``count`` parameter values; NaN where they are invalid."""
    shapes = [
        x.shape[1 : x.ndim - core] for x, core in zip(parameters, op.ndims_params, strict=True)
    ]
    size = np.broadcast_shapes(*shapes) if size is None else size
    parameters = [
        _padded(x, 1 + len(size) + core)
        for x, core in zip(parameters, op.ndims_params, strict=True)
    ]
    checks = [~np.isnan(x) for x in parameters]
    inputs = [np.asarray(x) for x in parameters]
    if standard_form.dispatch(type(op)) is not standard_form.dispatch(object) and parameters:
        law = standard_form(op, *inputs)
        checks.append(np.asarray(law.scale if law else 1) > 0)
    valid = np.ones(count, bool)
    for check in checks:
        valid &= check.reshape(count, -1).all(axis=1)
    if not valid.all():
        parameters = [x[valid] for x in parameters]
    try:
        draws = np.asarray(op.rng_fn(rng, *parameters, (int(valid.sum()), *size)))
    except NotImplementedError:
        raise UnsupportedModelError(
            f"PyMC cannot draw from {op.name}. Give the distribution a dist= or random= function."
        ) from None
    if valid.all():
        return draws
    out = np.full((count, *draws.shape[1:]), np.nan)
    out[valid] = draws
    return out


def draw_priors(
    reading: Reading, variables: Sequence[Tensor], count: int, rng: np.random.Generator
) -> dict[Tensor, np.ndarray]:
    """Draw variables from their laws, parents first. A draw from an invalid law is NaN."""
    rows, values = Rows(reading), {}

    def value_of(outputs: list[Tensor]) -> list[np.ndarray]:
        inputs = [x for x in ancestors(outputs) if x in rows.draws or x in reading.laws]
        for x in (x for x in inputs if x in rows.draws and x not in values):
            op, parameters, size = rows.draws[x]
            given = value_of([*parameters, *(size or [])])
            shape = None if size is None else tuple(int(n[0]) for n in given[len(parameters) :])
            values[x] = draw_many(op, given[: len(parameters)], shape, count, rng)
        return Batched(outputs, inputs)([values[x] for x in inputs], count)

    for variable in variables:
        law = rows.static(reading.laws[variable])
        if any(map(is_recurrence, ancestors([law]))) or any(
            hasattr(op_of(x), "info") for x in ancestors([law])
        ):
            values[variable] = _draw_one_by_one(reading.laws[variable], values, count)
        else:
            (values[variable],) = value_of([law])
    return {x: values[x] for x in variables}


def _draw_one_by_one(law: Tensor, values: dict[Tensor, np.ndarray], count: int) -> np.ndarray:
    """Draw a law with a loop in it, such as a rejection sampler."""
    parents = [x for x in ancestors([law]) if x in values]
    function = compile_graph(parents, law, random_seed=0, on_unused_input="ignore")
    return np.array([function(*(values[x][i] for x in parents)) for i in range(count)])
