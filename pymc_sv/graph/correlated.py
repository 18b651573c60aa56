"""Prove that several paths have correlated normal shocks, and state their law row by row.

An *inner* process takes one vector of normal shocks a step, and is affine in those and in its
last row. The paths are the last affine image of it that all its uses go through. So a Cholesky
factor may stand before the recursion or after it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor.math import Dot
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_sv.graph.affine import AFFINE, degree
from pymc_sv.graph.laws import has_own_logp
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import (
    Tensor,
    UnsupportedModelError,
    inline,
    like,
    ordered_nodes,
    sources,
    substitute,
)
from pymc_sv.graph.paths import Path, RowReader, recipe_of
from pymc_sv.graph.rows import At, LateRows, Leaf, Rows, is_recurrence

# A sweep's cost grows with the cube of the number of series.
MOST_SERIES = 24


class RowLaw(NamedTuple):
    """row = drift + slopes @ (the row before) + root @ (standard normals)."""

    drift: Tensor
    slopes: Tensor
    root: Tensor

    def through(self, shift: Tensor, matrix: Tensor) -> "RowLaw":
        """Return the law of shift + matrix @ row."""
        slopes = matrix @ self.slopes @ pt.linalg.inv(matrix)
        return RowLaw(shift + matrix @ self.drift - slopes @ shift, slopes, matrix @ self.root)


@dataclass(frozen=True, eq=False)
class CorrelatedPaths:
    """Paths side by side, with the attributes of a :class:`Path` that a step needs.

    Attributes
    ----------
    laws
        Those of the first rows, and then that of every later one.
    free_values
        Takes the paths with time first, and returns the free variables that give them.
    log_stretch
        The log Jacobian of that, which is the same for all paths.
    """

    node: Tensor
    axis: int
    variables: list[Tensor]
    name: str
    shape: tuple[int, int]
    laws: list[RowLaw]
    free_values: Callable[[Tensor], dict[Tensor, Tensor]]
    log_stretch: Any = 0.0

    @property
    def is_expression(self) -> bool:
        """Whether the paths are a function of other free variables."""
        return self.node not in self.variables

    def log_jacobian(self) -> Tensor:
        """Return the log Jacobian of ``free_values``."""
        return pt.as_tensor(self.log_stretch)


class _NotAffineError(Exception):
    """A row is not an affine function of normal shocks."""


def log_determinant(matrix: Tensor) -> Tensor:
    """Return the log of a determinant's size."""
    return pt.log(abs(pt.linalg.det(matrix)))


def _affine(row: Tensor, inputs: list[Tensor], k: int) -> list[Tensor]:
    """Return a row's value at zero, and its matrix in each input."""
    if row.ndim != 1 or any(x.ndim != 1 for x in inputs) or degree(row, inputs) > AFFINE:
        raise _NotAffineError
    zeros = {x: like(x, np.zeros(k)) for x in inputs}
    origin = pt.zeros(k) + substitute([row], zeros)[0]
    matrices = []
    for x in inputs:
        (alone,) = substitute([row], {y: zero for y, zero in zeros.items() if y is not x})
        matrices.append((pt.zeros((k, k)) + vectorize_graph(alone, {x: pt.eye(k)}) - origin).T)
    return [origin, *matrices]


class _Shocks:
    """Finds the one vector of normal shocks that each row adds."""

    def __init__(self, rows: Rows, k: int, free: list[Tensor], changes: Any = ()) -> None:
        self._rows, self._k, self._free, self._changes = rows, k, free, dict(changes)

    def _law(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return a shock's mean, and a root of its covariance."""
        rows, graph = self._rows, self._rows.graph
        if x in rows.leaves:
            x = rows(graph.laws[rows.leaves[x].variable], *rows.leaves[x][1:])
        elif x in graph.laws:
            x = rows.static(graph.laws[x])
        op, parameters, _ = rows.draws.get(x, (None, [], None))
        if not isinstance(op, NormalRV | MvNormalRV):
            raise _NotAffineError
        mean, spread = substitute(parameters, self._changes)
        if isinstance(op, NormalRV):
            return pt.zeros(self._k) + mean, pt.eye(self._k) * spread
        return pt.zeros(self._k) + mean, pt.linalg.cholesky(spread, on_error="nan")

    def _in(self, row: Tensor) -> list[Tensor]:
        rows, found = self._rows, sources([row], self._rows.leaves)
        own = [x for x, leaf in rows.leaves.items() if leaf.variable in self._free]
        return [x for x in (*rows.draws, *own, *self._free) if x in found]

    def solve(self, row: Tensor, before: Tensor | None) -> tuple[Tensor, RowLaw, Any]:
        """Return a row's new shock, its law, and the shock's mean and root.

        ``before`` is an input for the row before, or that row itself in terms of its shock.
        """
        earlier = [] if before is None else self._in(before) or [before]
        new = [x for x in self._in(row) if x not in earlier]
        if len(new) != 1 or len(earlier) > 1:
            raise _NotAffineError
        (shock,), (mean, root) = new, self._law(*new)
        (row,) = substitute([row], self._changes)
        (row,) = substitute([row], {shock: like(shock, mean + shock)})
        drift, gain, *others = _affine(row, new + earlier, self._k)
        slopes = others[0] if others else pt.zeros((self._k, self._k))
        if before is not None and earlier != [before]:
            origin, own = _affine(before, earlier, self._k)
            slopes = slopes @ pt.linalg.inv(own)
            drift -= slopes @ origin
        law = RowLaw(drift, slopes, gain @ root)
        unknown = {*self._rows.draws, *self._free, *earlier}
        unknown |= {x for x, leaf in self._rows.leaves.items() if not leaf.at.fixed}
        if not sources([*law, *[mean] * bool(self._free)]).isdisjoint(unknown):
            raise _NotAffineError
        return shock, law, (mean, root)


def _paths(reading: Reading, node: Tensor, axis: int, laws: list[RowLaw]) -> CorrelatedPaths:
    """Return paths that are a free variable themselves."""
    shape = reading.length(node, axis), reading.length(node, 1 - axis)

    def free_values(h: Tensor) -> dict[Tensor, Tensor]:
        return {node: like(node, pt.moveaxis(h, 0, axis))}

    return CorrelatedPaths(node, axis, [node], str(node), shape, laws, free_values)


def _from_recipe(reading: Reading, variable: Tensor, recipe: Any) -> CorrelatedPaths:
    rows, lag = Rows(reading), variable[0].type()
    shocks = _Shocks(rows, reading.length(variable, 1), [])
    if recipe.order != 1 or recipe.is_summed:
        raise _NotAffineError
    first = shocks.solve(rows.static(recipe.row(0, [])), None)[1]
    return _paths(
        reading, variable, 0, [first, shocks.solve(rows.static(recipe.row(None, [lag])), lag)[1]]
    )


def _from_recurrence(
    reading: Reading, h: Tensor, axis: int, recurrences: set[Tensor], variable: Tensor | None
) -> CorrelatedPaths:
    """Read ``h`` as :func:`from_recurrence` does, but with a matrix on each row's shocks."""
    rows, node = LateRows(reading, reading.path_nodes, 2), h if variable is None else variable
    reader = RowReader(rows, None, variable is None)
    if (found := reader.steady_row(h, axis, recurrences)) is None or len(found[1]) != 1:
        raise _NotAffineError
    row, (lag,), recurrence = found
    n, k = (reading.length(node, x) for x in (axis, 1 - axis))
    free = [x for x in reading.untransformed if x not in reading.recurrent] * (variable is None)
    arrays = [x for x in free if x.ndim == 2 and reading.shape(x) != (k, k) and x in sources([h])]
    steady = _Shocks(rows, k, arrays, reader.changes).solve(row, lag)
    rows(h, axis, At(-1))
    rows.unrolled.add(recurrence)
    heads, before = [], None
    for t in range(rows.head):
        row = rows(h, axis, At(t, fixed=True))
        # A start of its own is a vector that no later row's law involves.
        starts = [x for x in free if x.ndim == 1 and x not in sources(steady[1])]
        heads.append(_Shocks(rows, k, arrays + starts).solve(row, before))
        before = row
    paths = _paths(reading, node, axis, [law for _, law, _ in (*heads, steady)])
    return paths if variable is not None else _of_free_shocks(paths, rows, [*heads, steady], n)


def _of_free_shocks(paths: CorrelatedPaths, rows: Rows, solved: Any, n: int) -> CorrelatedPaths:
    """Check that the rows use each free shock once, in order, and solve for those."""
    *heads, (variable, axis, at) = (rows.leaves.get(x, x) for x, _, _ in solved)
    starts = [x for x in heads if not isinstance(x, Leaf)]
    expected = [Leaf(variable, axis, At(t, fixed=True)) for t in range(len(heads) - len(starts))]
    size = rows.graph.length(variable, axis)
    if heads[len(starts) :] != expected or not at.offset == -len(starts) == size - n:
        raise _NotAffineError
    gains = [root @ pt.linalg.inv(law.root) for _, law, (_, root) in solved]
    counts = [*[1] * len(heads), n - len(heads)]

    def free_values(h: Tensor) -> dict[Tensor, Tensor]:
        before, parts = pt.concatenate([0 * h[:1], h[:-1]]), []
        for t, ((_, law, (mean, _)), gain) in enumerate(zip(solved, gains, strict=True)):
            own = slice(t, t + counts[t])
            parts.append(mean + (h[own] - law.drift - before[own] @ law.slopes.T) @ gain.T)
        values = {x: like(x, part[0]) for x, part in zip(starts, parts, strict=False)}
        rest = pt.moveaxis(pt.concatenate(parts[len(starts) :]), 0, axis)
        return values | {variable: like(variable, rest)}

    stretch = sum(count * log_determinant(gain) for count, gain in zip(counts, gains, strict=True))
    return replace(
        paths, variables=[*starts, variable], free_values=free_values, log_stretch=stretch
    )


def _from_independent(reading: Reading, path: Path) -> CorrelatedPaths:
    if path.dynamics is None or path.is_summed:
        raise _NotAffineError
    drift, phi, sigma, mean, sd = path.dynamics
    zeros = pt.zeros(k := reading.length(path.node, 1 - path.axis))
    laws = [
        RowLaw(zeros + a, pt.eye(k) * b, pt.eye(k) * c)
        for a, b, c in ((mean, 0, sd), (drift, phi, sigma))
    ]
    paths, stretch = (
        _paths(reading, path.node, path.axis, laws),
        path.log_jacobian(pt.zeros((reading.length(path.node, path.axis), k))),
    )
    return replace(
        paths, variables=path.variables, free_values=path.free_values, log_stretch=stretch
    )


def _image(reading: Reading, inner: CorrelatedPaths) -> CorrelatedPaths:
    """Take the last affine image, which is nearest to what the likelihood sees."""
    k = inner.shape[1]
    for image in reading.images(inner.node)[::-1]:
        for axis in range(2) if image is not inner.node else ():
            if np.roll(reading.shape(image), -axis).tolist() != list(inner.shape):
                continue
            rows = Rows(reading, {inner.node, *reading.path_nodes})
            row = rows(image, axis)
            moving = [x for x, leaf in rows.leaves.items() if not leaf.at.fixed]
            if rows.draws or [rows.leaves[x] for x in moving] != [(inner.node, inner.axis, At())]:
                continue
            if degree(row, moving) == AFFINE:
                shift, matrix = _affine(row, moving, k)
                if sources([shift, matrix]).isdisjoint(inner.variables):
                    return _through(inner, image, axis, shift, matrix)
    return inner


def _through(inner: CorrelatedPaths, node: Tensor, axis: int, shift: Any, matrix: Any) -> Any:
    first, *later = inner.laws
    start = RowLaw(shift + matrix @ first.drift, first.slopes, matrix @ first.root)
    return replace(
        inner,
        node=node,
        axis=axis,
        laws=[start, *(x.through(shift, matrix) for x in later)],
        free_values=lambda h: inner.free_values((h - shift) @ pt.linalg.inv(matrix).T),
        log_stretch=inner.log_stretch - inner.shape[0] * log_determinant(matrix),
    )


def _candidates(reading: Reading) -> Iterator[list[tuple[Any, ...]]]:
    """Yield, for each table that a recursion makes, the ways to read it."""
    for path in (x for x in reading.paths if x.node.ndim == 2):
        images = reading.images(path.node)
        between = ordered_nodes(images[-1:], {path.node})
        if any(isinstance(getattr(x.op, "core_op", x.op), Dot) for x in between):
            yield [(_from_independent, path)]
    for x in (x for x in reading.faults if x in reading.recurrent and x.ndim == 2):
        law = reading.laws[x]
        if x not in reading.untransformed or has_own_logp([law]):
            continue
        if recipe := recipe_of(law.owner.op, *law.owner.op.dist_params(law.owner)):
            yield [(_from_recipe, x, recipe)]
            continue
        h, outer = inline(law.owner)[law.index], set(law.owner.inputs)
        recurrences = set(filter(is_recurrence, sources([h], outer) - outer))
        yield [(_from_recurrence, h, axis, recurrences, x) for axis in range(2)]
    for node in ordered_nodes([*reading.laws.values(), *reading.terms]) if reading.faults else ():
        for x in filter(is_recurrence, node.outputs):
            if x.ndim == 2 and not sources([x]).isdisjoint(reading.faults):
                images = reading.images(x)[::-1]
                yield [(_from_recurrence, y, axis, {x}, None) for y in images for axis in range(2)]


@lru_cache(1)
def correlated_paths(reading: Reading) -> list[CorrelatedPaths]:
    """List the tables of paths whose shocks are mixed by a matrix."""
    found = []
    for ways in _candidates(reading):
        for read, *given in ways:
            try:
                inner = read(reading, *given)
            except (_NotAffineError, UnsupportedModelError):
                continue
            paths = _image(reading, inner)
            if paths is not inner or read is not _from_independent:
                names = map(reading.name_of, (paths.node, inner.node, inner.variables[-1]))
                found.append(replace(paths, name=next(filter(None, names))))
            break
    return found


def every_path(reading: Reading) -> list[Any]:
    """List the single paths, the tables of independent ones, and the correlated ones."""
    return [*reading.paths, *correlated_paths(reading)]


def find_paths(reading: Reading, variable: Any) -> Any:
    """Return the correlated paths that a user means by a variable, or else the one path."""
    given = reading.resolve(variable)
    behind = {given} if given in reading.laws else sources([given])
    for paths in (x for x in correlated_paths(reading) if x.variables[-1] in behind):
        if paths.shape[1] > MOST_SERIES:
            raise UnsupportedModelError(
                f"'{paths.name}' has {paths.shape[1]} correlated paths, and the step takes "
                f"{MOST_SERIES} at most, since its cost grows with their cube. Use independent "
                "paths and a common one, or sv.build_factor_model(common_volatility=True)."
            )
        return paths
    return reading.find_path(variable)
