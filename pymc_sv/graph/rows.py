"""Row t of a time-long expression, as a function of rows of the model's variables and data.

One rule per Op lifts an index through it. The result is a small graph without the time
axis, and it is a proof: it holds for all values. Its inputs are

- *leaves*: rows of variables, of data, of recurrences, and of whatever has no rule;
- *draws*: random variables that the graph makes itself, such as a scan's innovations;
- anything that has no time axis.

A row is either fixed, or moves with t. A moving row of :class:`Rows` holds at every time, with no
condition: what is put together from pieces becomes a choice among their rows. Only
:class:`LateRows`, which a caller must ask for, leaves out the first times.
"""

from collections.abc import Collection
from functools import singledispatch
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.mixture import MixtureRV
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import Second
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.special import LogSoftmax, Softmax
from pytensor.tensor.subtensor import IncSubtensor, Subtensor
from pytensor.tensor.type import TensorType
from pytensor.tensor.type_other import NoneTypeT

from pymc_sv._compat import INDEXING_OPS, indices_of, joined
from pymc_sv.graph.nodes import (
    Tensor,
    UnsupportedModelError,
    inline,
    like,
    op_of,
    peel,
    sources,
    substitute,
)

if TYPE_CHECKING:
    from pymc_sv.graph.model import Graph


class At(NamedTuple):
    """Row t + offset, or if ``fixed`` row number offset.

    ``through`` is an index that skips gaps, as in ``h[seen]``. The row then describes the
    future only, which starts after the last time that the index takes.
    """

    offset: int = 0
    fixed: bool = False
    through: Any = None

    def shifted(self, steps: int) -> "At":
        """Return a later row."""
        return self._replace(offset=self.offset + steps)


class Leaf(NamedTuple):
    """A row that is not broken down further."""

    variable: Tensor
    axis: int
    at: At


class Draw(NamedTuple):
    """A random variable's operation and parameters, and its size unless they imply it."""

    op: Any
    parameters: list[Tensor]
    size: list[Tensor] | None


class Rows:
    """Lifts rows, and keeps the leaves and draws that they come to.

    Attributes
    ----------
    unrolled : set
        The recurrences whose fixed rows are followed back to their start.
    """

    def __init__(self, graph: "Graph", stops: Collection[Tensor] = ()) -> None:
        self.graph, self.stops = graph, set(stops)
        self.leaves: dict[Tensor, Leaf] = {}
        self.draws: dict[Tensor, Draw] = {}
        self.unrolled: set[Tensor] = set()
        self._known: dict[Any, Any] = {}

    def __call__(self, variable: Tensor, axis: int = 0, at: At = At()) -> Tensor:  # noqa: B008
        """Return a row."""
        if variable.type.broadcastable[axis]:
            at = At(0, fixed=True)
        key = (variable, axis, at)
        if key not in self._known:
            self.skips(at, 0)
            self._known[key] = self._lift(variable, axis, at)
        return self._known[key]

    def _lift(self, variable: Tensor, axis: int, at: At) -> Tensor:
        inner = peel(variable)
        if isinstance(variable, Constant):
            first = variable.data.take(at.offset if at.fixed else 0, axis)
            if at.fixed or (np.moveaxis(variable.data, axis, 0) == first).all():
                return pt.constant(first, dtype=variable.dtype)
        elif variable not in self.stops and inner is not variable:
            return self(inner, axis, at)
        elif at.fixed and variable in self.unrolled:
            return self.step(variable, axis, at)
        elif variable not in self.stops and not is_recurrence(variable, axis):
            row = lift(op_of(variable), variable, self, axis, at)
            if row is not None:
                return row
        return self.leaf(variable, axis, at)

    def leaf(self, variable: Tensor, axis: int, at: At) -> Tensor:
        """Return a new input for a row that is not broken down."""
        row = (
            variable[(slice(None),) * axis + (at.offset,)]
            if at.fixed
            else _row_input(variable, axis)
        )
        self.leaves[row] = Leaf(variable, axis, at)
        return row

    def skips(self, at: At, first: int, must: bool = False) -> bool:
        """Tell whether a moving row may ignore the indices before ``first``."""
        return at.through is not None or first <= at.offset

    def static(self, variable: Any) -> Any:
        """Return a variable without a time axis, with its draws and single elements found."""
        if variable not in self._known:
            self._known[variable] = self._static(variable)
        return self._known[variable]

    def _static(self, variable: Any) -> Any:
        node, op = variable.owner, op_of(variable)
        if node is None or variable in self.leaves or isinstance(op, Shape | Shape_i | Scan):
            return variable
        if isinstance(op, RandomVariable):
            size = None if isinstance(node.inputs[1].type, NoneTypeT) else list(node.inputs[1])
            return self.draw(variable.type(), op, list(map(self.static, node.inputs[2:])), size)
        if isinstance(op, SymbolicRandomVariable):
            return self.static(inline(node)[variable.index])
        if isinstance(op, Subtensor) and not isinstance((index := indices_of(node))[-1], slice):
            axis, position = len(index) - 1, self.graph.integer(index[-1])
            if position is not None and all(map(is_whole, index[:-1])):
                position += self.graph.length(node.inputs[0], axis) if position < 0 else 0
                return self(node.inputs[0], axis, At(position, fixed=True))
        inputs = [self.static(x) for x in node.inputs]
        if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
            return variable
        return op.make_node(*inputs).outputs[variable.index]

    def draw(self, row: Tensor, op: Any, parameters: list[Tensor], size: Any) -> Tensor:
        """Record that the input ``row`` is a random variable."""
        self.draws[row] = Draw(op, parameters, size)
        return row

    def step(self, variable: Tensor, axis: int, at: At) -> Tensor:
        """Return the row of a recurrence in terms of its own earlier rows."""
        if isinstance(variable.owner.op, Scan):
            return _scan_step(variable, self, at)
        term = self(variable.owner.inputs[0], axis, at)
        if at.fixed and not at.offset:
            return term
        before = self(variable, axis, at.shifted(-1))
        return before + term if variable.owner.op.mode == "add" else before * term

    def assume(self, variable: Tensor, row: Tensor) -> None:
        """Let the moving row of a vector be ``row`` in all that is lifted from now on."""
        self._known[variable, 0, At()] = self._known[variable, 0, At(0, fixed=True)] = row
        self.stops.add(variable)

    def once(self, key: Any, make: Any) -> Any:
        """Return what ``make`` gave the first time, so that one draw stays one draw."""
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]


class LateRows(Rows):
    """Rows that hold from time ``head`` on: those of a recursion, or of the future.

    Only a recursion's own start may take more than ``most_head`` times.
    """

    def __init__(
        self, graph: "Graph", stops: Collection[Tensor] = (), most_head: float = np.inf
    ) -> None:
        super().__init__(graph, stops)
        self.head, self._most_head = 0, most_head

    def skips(self, at: At, first: int, must: bool = False) -> bool:
        """Move the head past the indices before ``first``, if it may."""
        if at.fixed or at.through is not None:
            return True
        if first > self._most_head and not must:
            return False
        self.head = max(self.head, first - at.offset)
        return True


class Piece(NamedTuple):
    """The rows from ``start`` to before ``stop`` are those of ``source``, from its first."""

    source: Tensor
    start: int
    stop: int


def _piece_row(piece: Piece, length: int, rows: Rows, axis: int, at: At) -> Tensor | None:
    """Return a piece's moving row, whose leaves exist at all of ``length`` times."""
    own = Rows(rows.graph, rows.stops)
    row, changes = own(piece.source, axis, At(-piece.start)), {}
    if own.draws or any(leaf.at.through is not None for leaf in own.leaves.values()):
        return None
    for x, (variable, along, place) in own.leaves.items():
        size = 0 if place.fixed else rows.graph.length(variable, along)
        if place.fixed or 0 <= place.offset <= size - length:
            changes[x] = rows(variable, along, place if place.fixed else at.shifted(place.offset))
        else:
            nearest = np.clip(np.arange(length) + place.offset, 0, size - 1)
            changes[x] = rows.leaf(variable.take(nearest, along), along, at)
    return substitute([row], {x: like(x, value) for x, value in changes.items()})[0]


def _within(piece: Piece, length: int, lasts: bool, rows: Rows, at: At) -> Tensor:
    """Return whether a moving row lies in a piece. If the last piece ``lasts``, so does this."""
    times = np.arange(length)
    mask = pt.constant((times >= piece.start) & (times < piece.stop))
    mask.tag.later = (piece.stop == length) if lasts else None
    return rows.leaf(mask, 0, at)


def later_piece(mask: Tensor) -> bool:
    """Tell whether the times after the sample lie in the piece of a mask; refuse if unknown."""
    if mask.tag.later is None:
        raise UnsupportedModelError(
            "The last values of a series have another law than most before them, as after a break "
            "or where leverage is written by hand, so the next one is not defined. Write a break "
            "with pm.Data, whose future you then pass, and leverage with sv.Returns."
        )
    return mask.tag.later


def _row_input(variable: Tensor, axis: int) -> Tensor:
    shape = variable.type.shape
    return pt.tensor(dtype=variable.dtype, shape=shape[:axis] + shape[axis + 1 :])


def is_whole(index: Any) -> bool:
    """Tell whether an index is a bare colon."""
    return isinstance(index, slice) and index.start is index.stop is index.step is None


def is_recurrence(variable: Tensor, axis: int | None = None) -> bool:
    """Tell whether each row of a variable builds on the rows before, along ``axis`` if given."""
    op = op_of(variable)
    if isinstance(op, Scan):
        return not axis and variable.index < len(_taps(op)) and _is_plain(op)
    return isinstance(op, CumOp) and axis in (None, (op.axis or 0) % variable.ndim)


@singledispatch
def lift(op: Any, variable: Tensor, rows: Rows, axis: int, at: At) -> Tensor | None:
    """Return a row of an operation's output from rows of its inputs; None if that cannot be."""
    return None


@lift.register(Elemwise)
def _elementwise(op: Any, variable: Tensor, rows: Rows, axis: int, at: At) -> Tensor:
    inputs = variable.owner.inputs
    if isinstance(op.scalar_op, Second) and variable.ndim == 1:
        return rows(inputs[1], axis, at)
    return op.make_node(*(rows(x, axis, at) for x in inputs)).outputs[variable.index]


@lift.register(CheckAndRaise)
def _check(op: Any, variable: Tensor, rows: Rows, axis: int, at: At) -> Tensor:
    return rows(variable.owner.inputs[0], axis, at)


@lift.register(DimShuffle)
def _shuffle(op: Any, variable: Tensor, rows: Rows, axis: int, at: At) -> Tensor:
    source, order = variable.owner.inputs[0], list(op.new_order)
    taken = order.pop(axis)
    if taken == "x":
        row = rows.static(source)
    else:
        row, order = rows(source, taken, at), [i if i == "x" else i - (i > taken) for i in order]
    return row if order == list(range(row.ndim)) else row.dimshuffle(order)


@lift.register(Alloc)
def _broadcast(op: Any, variable: Tensor, rows: Rows, axis: int, at: At) -> Tensor:
    source, *shape = variable.owner.inputs
    own = axis - (variable.ndim - source.ndim)
    row = rows.static(source) if own < 0 else rows(source, own, at)
    del shape[axis]
    return pt.alloc(row, *shape) if shape else row


@lift.register(MakeVector)
def _vector(op: Any, variable: Tensor, rows: Rows, axis: int, at: At) -> Tensor | None:
    return rows.static(variable.owner.inputs[at.offset]) if at.fixed else None


@lift.register(CAReduce)
def _reduction(op: Any, variable: Tensor, rows: Rows, axis: int, at: At) -> Tensor:
    source = variable.owner.inputs[0]
    own = [i for i in range(source.ndim) if i not in op.axis][axis]
    return op.clone(axis=tuple(i - (i > own) for i in op.axis))(rows(source, own, at))


@lift.register(Softmax)
@lift.register(LogSoftmax)
def _normalisation(op: Any, variable: Tensor, rows: Rows, axis: int, at: At) -> Tensor | None:
    over = [] if op.axis is None else [i % variable.ndim for i in np.atleast_1d(op.axis)]
    if len(over) != 1 or over == [axis]:
        return None
    function = pt.special.softmax if isinstance(op, Softmax) else pt.special.log_softmax
    return function(rows(variable.owner.inputs[0], axis, at), axis=int(over[0] - (over[0] > axis)))


@lift.register(Dot)
def _product(op: Any, variable: Tensor, rows: Rows, axis: int, at: At) -> Tensor | None:
    left, right = variable.owner.inputs
    if variable.ndim != 2:
        return None
    if axis == 0:
        return (rows(left, 0, at)[:, None] * rows.static(right)).sum(axis=0)
    return (rows.static(left) * rows(right, 1, at)).sum(axis=1)


@lift.register(Blockwise)
def _batch(op: Any, variable: Tensor, rows: Rows, axis: int, at: At) -> Tensor | None:
    node = variable.owner
    if axis < op.batch_ndim(node):
        return op.make_node(*(rows(x, axis, at) for x in node.inputs)).outputs[variable.index]
    return _product(op, variable, rows, axis, at) if isinstance(op.core_op, Dot) else None


@lift.register(Join)
def _concatenation(op: Any, variable: Tensor, rows: Rows, axis: int, at: At) -> Tensor | None:
    along, pieces = joined(variable.owner)
    if along != axis:
        return pt.concatenate([rows(x, axis, at) for x in pieces], along - (along > axis))
    # The length of a single long piece is not asked for, so that it may change with the data.
    lengths = [x.type.shape[axis] for x in pieces]
    if lengths.count(None) > 1:
        lengths = [rows.graph.length(x, axis) for x in pieces]
    main = max(range(len(pieces)), key=lambda i: (np.inf if lengths[i] is None else lengths[i], i))
    lasts = main == len(pieces) - 1
    if not at.fixed and lasts:
        start = sum(lengths[:-1])
        recurs = any(map(is_recurrence, sources(pieces[-1:], rows.stops) - rows.stops))
        if rows.skips(at, start, must=recurs):
            return rows(pieces[-1], axis, at.shifted(-start))
    if at.through is not None:
        return None
    if at.fixed:
        for piece in pieces[:-1]:
            if at.offset < (length := rows.graph.length(piece, axis)):
                return rows(piece, axis, at)
            at = at.shifted(-length)
        return rows(pieces[-1], axis, at)
    ends = np.cumsum([0, *(rows.graph.length(x, axis) for x in pieces)]).tolist()
    row = None
    for piece in map(Piece, pieces, ends, ends[1:]):
        if piece.start == piece.stop:
            continue
        if (own := _piece_row(piece, ends[-1], rows, axis, at)) is None:
            return None
        row = own if row is None else pt.switch(_within(piece, ends[-1], lasts, rows, at), own, row)
    return None if row is None else like(_row_input(variable, axis), row)


def _bounds(rows: Rows, index: slice, source: Tensor, axis: int) -> tuple[int, int] | None:
    """Return a slice's first position and step; None if a free variable has a say in them."""
    start, step = (x if x is None else rows.graph.integer(x) for x in (index.start, index.step))
    if (start is None) != (index.start is None) or (step is None) != (index.step is None):
        return None
    step = step or 1
    start = (0 if step > 0 else -1) if start is None else start
    return start + (rows.graph.length(source, axis) if start < 0 else 0), step


def _indexing(op: Any, variable: Tensor, rows: Rows, axis: int, at: At) -> Tensor | None:
    source, index = variable.owner.inputs[0], list(indices_of(variable.owner))
    index += [slice(None)] * (source.ndim - len(index))
    arrays = [
        i for i, x in enumerate(index) if not isinstance(x, slice) and getattr(x, "ndim", 2) > 0
    ]
    if len(arrays) > 1 or any(getattr(index[i], "ndim", 2) != 1 for i in arrays):
        return None
    kept = [i for i, x in enumerate(index) if isinstance(x, slice) or i in arrays]
    if arrays and len(kept) < len(index):
        return None
    own = kept[axis]
    chosen = index.pop(own)
    if own in arrays:
        row = _gathered(source, chosen, rows, own, at)
    elif (bounds := _bounds(rows, chosen, source, own)) is None:
        return None
    elif at.fixed:
        row = rows(source, own, At(bounds[0] + bounds[1] * at.offset, fixed=True))
    else:
        row = rows(source, own, at.shifted(bounds[0])) if bounds[1] == 1 else None
    return row if row is None or all(map(is_whole, index)) else row[tuple(index)]


def _gathered(source: Tensor, index: Tensor, rows: Rows, axis: int, at: At) -> Tensor | None:
    """Look a row up in a table, as for a season; or skip the gaps of a time-long variable."""
    if index.dtype != "bool" and not rows.graph.involves_series(source):
        return rows.static(source)[(slice(None),) * axis + (rows(index, 0, at),)]
    times = rows.graph.fact(index)
    if times is None or at.through is not None:
        return None
    length = rows.graph.length(source, axis)
    times = np.arange(length)[times]
    if at.fixed:
        return rows(source, axis, At(int(times[at.offset]), fixed=True))
    steps = np.diff(times)
    if not steps.size or steps.min() < 1 or (steps.min() > 1 and not np.ptp(steps)):
        return None
    if times.size == length:
        return rows(source, axis, at)
    return rows(source, axis, At(at.offset + int(times[-1]) + 1 - times.size, through=index))


for _op in INDEXING_OPS:
    lift.register(_op, _indexing)


@lift.register(IncSubtensor)
def _setting(op: Any, variable: Tensor, rows: Rows, axis: int, at: At) -> Tensor | None:
    (base, value), index = variable.owner.inputs[:2], indices_of(variable.owner)
    if len(index) != axis + 1 or not all(map(is_whole, index[:-1])):
        return None
    if isinstance(place := index[-1], slice):
        bounds = _bounds(rows, place, base, axis)
        stop = None if place.stop is None else rows.graph.integer(place.stop)
        if bounds is None or bounds[1] != 1 or (stop is None) != (place.stop is None):
            return None
        start: Any = bounds[0]
        value = pt.shape_padleft(value, base.ndim - value.ndim)
    elif (start := rows.graph.integer(place)) is None:
        return None
    else:
        stop = start + 1 or None
    if start < 0 or (stop or 0) < 0 or stop == 0:
        return None
    recurs = any(map(is_recurrence, sources([base, value], rows.stops) - rows.stops))
    if not (at.fixed or rows.skips(at, start if stop is None else stop, must=recurs)):
        length = rows.graph.length(base, axis)
        if not isinstance(place, slice):
            value = pt.expand_dims(pt.shape_padleft(value, base.ndim - 1 - value.ndim), axis)
        piece = Piece(value, start, length if stop is None else stop)
        if (row := _piece_row(piece, length, rows, axis, at)) is None:
            return None
        other, row = rows(base, axis, at), like(_row_input(variable, axis), row)
        row = row if op.set_instead_of_inc else other + row
        return pt.switch(_within(piece, length, True, rows, at), row, other)
    inside = start <= at.offset < (stop or np.inf) if at.fixed else stop is None
    if not inside:
        return rows(base, axis, at)
    row = rows(value, axis, at.shifted(-start)) if isinstance(place, slice) else rows.static(value)
    row = like(_row_input(variable, axis), row)
    return row if op.set_instead_of_inc else rows(base, axis, at) + row


@lift.register(RandomVariable)
def _random(op: Any, variable: Tensor, rows: Rows, axis: int, at: At) -> Tensor | None:
    _, size, *parameters = variable.owner.inputs
    if axis >= variable.ndim - op.ndim_supp:
        return None
    others = (
        None if isinstance(size.type, NoneTypeT) else [x for i, x in enumerate(size) if i != axis]
    )
    return rows.draw(
        _row_input(variable, axis), op, [rows(x, axis, at) for x in parameters], others
    )


@lift.register(OpFromGraph)
def _wrapped(op: Any, variable: Tensor, rows: Rows, axis: int, at: At) -> Tensor:
    node = variable.owner
    return rows(rows.once(node, lambda: inline(node))[variable.index], axis, at)


@lift.register(MixtureRV)
def _mixture(op: Any, variable: Tensor, rows: Rows, axis: int, at: At) -> Tensor | None:
    _, weights, *parts = variable.owner.inputs
    batch = variable.ndim - op.ndim_supp
    if batch != 1 or axis:
        return None
    weights = rows(weights, 0, at) if weights.ndim == 2 else rows.static(weights)
    choice = rows.draw(pt.lscalar(), pt.random.categorical, [weights], None)
    stacked = pt.stack([rows(x, 0, at) for x in parts]) if len(parts) > 1 else rows(parts[0], 0, at)
    chosen = pt.eq(pt.arange(stacked.shape[0]), choice)
    return pt.switch(pt.shape_padright(chosen, op.ndim_supp), stacked, 0).sum(axis=0)


@lift.register(Scan)
def _scan_output(op: Any, variable: Tensor, rows: Rows, axis: int, at: At) -> Tensor | None:
    """Lift an output that feeds no later step."""
    position = variable.index - len(_taps(op))
    if axis or not _is_plain(op) or not 0 <= position < op.info.n_nit_sot:
        return None
    return _scan_body(variable.owner, rows, at)[variable.index]


def _is_plain(op: Any) -> bool:
    return not (op.info.mit_mot_in_slices or op.info.as_while)


def _taps(op: Any) -> list[tuple[int, ...]]:
    return [*op.info.mit_sot_in_slices, *op.info.sit_sot_in_slices]


def _scan_step(variable: Tensor, rows: Rows, at: At) -> Tensor:
    """Return a row of a scan's buffer, which begins with its initial values."""
    node = variable.owner
    initial = -min(_taps(node.op)[variable.index])
    if at.fixed and at.offset < initial:
        return rows(node.inputs[1 + node.op.info.n_seqs + variable.index], 0, at)
    rows.skips(at, initial, must=True)
    return _scan_body(node, rows, at.shifted(-initial))[variable.index]


def _scan_body(node: Any, rows: Rows, step: At) -> list[Tensor]:
    """Return the outputs of one step of a scan."""

    def instantiate() -> list[Tensor]:
        op = node.op
        given = [rows(x, 0, step) for x in op.outer_seqs(node.inputs)]
        for output, taps in zip(node.outputs, _taps(op), strict=False):
            given += [rows(output, 0, step.shifted(tap - min(taps))) for tap in taps]
        constants = list(op.outer_non_seqs(node.inputs))
        # What is left are generators, or states that the scan does not keep: fresh inputs.
        given += [
            x.type() for x in op.inner_inputs[len(given) : len(op.inner_inputs) - len(constants)]
        ]
        given += [rows.static(x) if isinstance(x.type, TensorType) else x.type() for x in constants]
        changes = {
            x: like(x, value) if isinstance(x.type, TensorType) else value
            for x, value in zip(op.inner_inputs, given, strict=True)
        }
        kept = op.inner_outputs[: len(_taps(op)) + op.info.n_nit_sot]
        return list(map(rows.static, substitute(kept, changes, copy=True)))

    return rows.once((node, step), instantiate)
