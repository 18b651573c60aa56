"""The variance that shocks of the same time add to a series through its mean.

Volatility is the sd of a series' surprise, given the log-variance paths and the parameters. A
factor, another equation's error and a leverage term are part of that surprise. A level that
persists is not, and nor is a jump, which a discrete variable switches on.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from pymc_sv.graph.affine import AFFINE, degree
from pymc_sv.graph.laws import moments
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import (
    Tensor,
    UnsupportedModelError,
    evaluate,
    is_free_input,
    like,
    op_of,
    sources,
    substitute,
)
from pymc_sv.graph.observations import observation_of
from pymc_sv.graph.rows import LateRows, Leaf, Rows, is_recurrence

_ADVICE = "Use sv.Returns(rho=) or a ready-made model, or add the sd as a pm.Deterministic."


def mean_of(law: Tensor) -> Tensor | None:
    """Return the mean of each element of a law, given its parameters; None if unknown."""
    if observation := observation_of(law):
        return observation.mean
    return None if (found := moments(law)) is None else found[0]


def at_all_times(rows: Rows, row: Tensor, first: int, stop: int) -> Tensor:
    """Return a moving row at the times from ``first`` to before ``stop``, with time first."""
    used = sources([row])
    slices = {
        x: pt.moveaxis(variable, axis, 0)[first + at.offset : stop + at.offset]
        for x, (variable, axis, at) in rows.leaves.items()
        if not at.fixed
    }
    slices = {x: values for x, values in slices.items() if x in used or x.ndim}
    found = vectorize_graph(row, slices)
    return pt.shape_padleft(found, row.ndim + 1 - found.ndim)


def variance_in_mean(reading: Reading, law: Tensor, axis: int, length: int) -> Tensor | None:
    """Return the variance of a law's mean, with time first; None if it holds no fresh shock.

    Raises
    ------
    UnsupportedModelError
        If it holds one whose variance cannot be stated.
    """
    mean = mean_of(law)
    if mean is None or mean.ndim < law.ndim - axis or mean.type.broadcastable[axis - law.ndim]:
        return None
    shocks = _Shocks(reading, law, length)
    row = shocks.spelt_out(shocks.rows(mean, axis - law.ndim + mean.ndim))
    if not shocks.noises:
        return None
    rows, noises = shocks.rows, list(shocks.noises)
    if rows.head or rows.draws or any(x.at.through is not None for x in rows.leaves.values()):
        raise UnsupportedModelError(
            f"Its first times have a law of their own, or it skips some. {_ADVICE}"
        )
    if degree(row, noises) > AFFINE:
        raise UnsupportedModelError(f"The mean is not linear in it. {_ADVICE}")

    def with_noise(changes: dict[Tensor, Any]) -> Tensor:
        values = {x: np.zeros(shape) for x, shape in shocks.noises.items()} | changes
        return substitute([row], {x: like(x, value) for x, value in values.items()})[0]

    calm = with_noise({})
    squares = [
        (with_noise({x: unit.reshape(shape)}) - calm) ** 2
        for x, shape in shocks.noises.items()
        for unit in np.eye(int(np.prod(shape)))
    ]
    return at_all_times(rows, sum(squares[1:], squares[0]), 0, length)


class _Shocks:
    """Writes each fresh shock in a row as its mean plus its sd times standard noise.

    Attributes
    ----------
    noises : dict
        The shape of each input that stands for such noise.
    """

    def __init__(self, reading: Reading, law: Tensor, length: int) -> None:
        self._reading, self._law, self._length = reading, law, length
        self._paths = {path.node: path for path in reading.paths}
        self.rows = LateRows(reading, self._paths)
        self.noises: dict[Tensor, tuple[int, ...]] = {}
        self._spelt: dict[Any, Tensor] = {}

    def spelt_out(self, row: Tensor) -> Tensor:
        """Return a row in terms of noise, and of what is known before its time."""
        used = sources([row])
        leaves = {
            x: leaf for x, leaf in self.rows.leaves.items() if x in used and not leaf.at.fixed
        }
        if any(
            x.variable in self._reading.free and x.variable.dtype != "float64"
            for x in leaves.values()
        ):
            return row
        changes = {}
        for x, leaf in leaves.items():
            self._refuse_hidden(leaf, [y.variable for y in leaves.values()])
            offsets = [y.at.offset for y in leaves.values() if y.variable is leaf.variable]
            if leaf.at.offset < max(offsets):
                continue
            if leaf.variable in self._paths:
                if len(offsets) > 1 and (shock := self._path_shock(row, x, leaves)) is not None:
                    changes[x] = shock
            elif (found := self._variable_behind(leaf)) is not None:
                changes[x] = like(x, self._shock(*found, x))
        return substitute([row], changes)[0]

    def _refuse_hidden(self, leaf: Leaf, others: list[Tensor]) -> None:
        """Refuse a row that is not broken down, if it may hold a shock or a step of a path."""
        reading, variable = self._reading, leaf.variable
        if variable in reading.laws or variable in self._paths:
            return
        stops = {*self._paths, *filter(is_recurrence, sources([variable]))}
        for x in sources([variable], stops):
            if x in self._paths:
                is_hidden = x in others and self._is_log_variance(x)
            else:
                is_hidden = (
                    self._is_fresh(x)
                    and x.dtype == "float64"
                    and any(size > 2 and abs(size - self._length) <= 1 for size in reading.shape(x))
                )
            if is_hidden:
                raise UnsupportedModelError(
                    f"It takes '{reading.name_of(x)}' in pieces, or from several times. {_ADVICE}"
                )

    def _is_log_variance(self, node: Tensor) -> bool:
        found = moments(self._law)
        return found is not None and self._paths[node] in self._reading.paths_behind(found[1])

    def _is_fresh(self, variable: Tensor) -> bool:
        """Tell whether a free variable's rows are drawn anew, with nothing to tie them in time."""
        reading = self._reading
        return (
            variable in reading.free
            and variable not in reading.recurrent
            and type(op_of(reading.laws[variable])).__name__ != "FlatRV"
            and variable not in sources(reading.terms)
        )

    def _variable_behind(self, leaf: Leaf) -> tuple[Tensor, Leaf] | None:
        """Return the variable that is drawn anew at each time of a leaf, and the row of it."""
        reading, variable = self._reading, leaf.variable
        if variable in reading.data:
            is_now = leaf.at.offset + self._length == reading.shape(variable)[leaf.axis]
            return (variable, leaf) if is_now else None
        if variable in reading.free:
            return (variable, leaf) if self._is_fresh(variable) else None
        if is_recurrence(variable) or any(map(is_free_input, sources([variable]))):
            return None
        return self._series_in_data(leaf)

    def _series_in_data(self, leaf: Leaf) -> tuple[Tensor, Leaf] | None:
        """Find the observed series whose values of the same times a regressor holds."""
        reading, length = self._reading, self._length
        values = np.moveaxis(evaluate([leaf.variable], {})[0], leaf.axis, 0)
        values = values[max(leaf.at.offset, 0) :][:length]
        if leaf.at.offset < 0 or len(values) != length or length < 3:
            return None
        for observed in (x for x in reading.data if x.ndim):
            data = reading.data_values(observed)
            if len(data) != length:
                continue
            known = {x.tobytes() for x in data.astype(float).reshape(length, -1).T if np.ptp(x)}
            if known.isdisjoint(x.tobytes() for x in values.astype(float).reshape(length, -1).T):
                continue
            if reading.laws[observed] is self._law or not np.array_equal(data, values):
                raise UnsupportedModelError(
                    f"It is regressed on columns of '{observed}' of the same time. {_ADVICE}"
                )
            return observed, Leaf(observed, 0, leaf.at._replace(offset=0))
        return None

    def _shock(self, variable: Tensor, leaf: Leaf, row: Tensor) -> Tensor:
        if (key := (variable, leaf.at.offset)) in self._spelt:
            return self._spelt[key]
        law = self._reading.laws[variable]
        if variable in self._spelt or (found := moments(law)) is None or op_of(law).ndim_supp:
            raise UnsupportedModelError(
                f"That is '{variable}', of {op_of(law).name} law. {_ADVICE}"
            )
        self._spelt[variable] = variable
        mean, variance = (
            self.rows(pt.shape_padleft(x, law.ndim - x.ndim), leaf.axis, leaf.at) for x in found
        )
        shape = tuple(np.delete(self._reading.shape(variable), leaf.axis).tolist())
        self._spelt[key] = self.spelt_out(mean) + pt.sqrt(variance) * self._noise(shape)
        del self._spelt[variable]
        return self._spelt[key]

    def _noise(self, shape: tuple[int, ...]) -> Tensor:
        noise = pt.tensor(dtype="float64", shape=shape)
        self.noises[noise] = shape
        return noise

    def _path_shock(self, row: Tensor, newest: Tensor, leaves: dict[Tensor, Leaf]) -> Tensor | None:
        """Spell out the step of a log-variance path that a mean takes from two of its rows."""
        path, found = self._paths[leaves[newest].variable], moments(self._law)
        if found is None or not self._is_log_variance(path.node):
            return None
        own = [x for x, leaf in leaves.items() if leaf.variable is path.node]
        if all(degree(row, [x]) > AFFINE for x in own):
            return None
        steady, seen = path.steady, LateRows(self._reading, self._paths)
        seen(found[1], path.axis)
        latest = max(x.at.offset for x in seen.leaves.values() if x.variable is path.node)
        is_plain = steady.law.family == "normal" and not path.moving and path.node.ndim == 1
        at = leaves[newest].at
        if not is_plain or at.offset <= latest or at.offset < len(path.heads):
            raise UnsupportedModelError(f"That is a step of '{path.name}'. {_ADVICE}")
        lags = {x: self.rows(path.node, 0, at.shifted(-j)) for j, x in enumerate(path.lags, 1)}
        location, scale = substitute([steady.location, steady.scale], lags)
        return like(newest, location + scale * self._noise(()))
