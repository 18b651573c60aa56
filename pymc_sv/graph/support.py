"""Prove which time points of a path each element of an expression can involve.

Beside each variable that depends on the path go two arrays of its shape: the earliest
and the latest time behind each element, or +inf and -inf for none. An operation without
a rule, or an index that a free variable chooses, involves every time. The result holds
for every value of the free variables, and must be taken again when the data change.
"""

from collections.abc import Mapping
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import basic as scalar
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, MakeVector, Split
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_sv._compat import BASIC_INDEXING_OPS, INDEXING_OPS, SETTING_OPS, indices_of, joined
from pymc_sv.graph.nodes import (
    Tensor,
    depends_on,
    evaluate,
    inline,
    is_free_input,
    op_of,
    ordered_nodes,
    peel,
    perform,
    scalar_op_of,
    sources,
    value_inputs,
)


class Support(NamedTuple):
    """The earliest time behind each element, and minus the latest, so that both merge alike."""

    first: np.ndarray
    minus_last: np.ndarray

    @property
    def last(self) -> np.ndarray:
        """The latest time behind each element."""
        return -self.minus_last

    @property
    def reach(self) -> int:
        """The greatest distance between two times that one element involves."""
        return int(np.max(self.last - self.first, initial=0))

    def is_at_own_time(self) -> bool:
        """Tell whether element t of a vector involves time t alone, if any."""
        own = self.first == np.arange(self.first.size).reshape(self.first.shape)
        return self.first.ndim == 1 and not self.reach and bool(np.all(own | np.isinf(self.first)))


def support_of(
    expressions: list[Tensor], path: Tensor, values: Mapping[Any, Any], labels: Any = None
) -> list[Support]:
    """Label expressions by the path's first index, or by its ``labels``, where -1 means none.

    ``values`` serve only to give shapes.
    """
    labels = np.indices(np.shape(values[path]))[0] if labels is None else labels
    support = Support(*(np.where(labels < 0, np.inf, x) for x in (labels, -labels)))
    walker = _Walker(dict(values), {path: support}, max(labels.max(initial=0) + 1, 2))
    walker.visit(expressions)
    return [walker.label(x) for x in expressions]


class _Walker:
    def __init__(self, values: dict[Any, Any], labels: dict[Any, Support], length: int) -> None:
        self.values, self.labels, self.length = values, labels, length

    def value(self, variable: Any) -> Any:
        return evaluate([variable], self.values)[0]

    def label(self, variable: Any) -> Support:
        none = np.full(np.shape(self.value(variable)), np.inf)
        return self.labels.get(variable, Support(none, none))

    def visit(self, outputs: list[Tensor]) -> None:
        for node in ordered_nodes(outputs, set(self.values)):
            results = evaluate(node.outputs, self.values)
            self.values.update(zip(node.outputs, results, strict=True))
            if not any(x in self.labels for x in value_inputs(node.outputs[0])):
                continue
            if isinstance(node.op, OpFromGraph):
                self.visit(inner := inline(node))
                self.labels.update(zip(node.outputs, map(self.label, inner), strict=True))
                continue
            sides = [_rule(node.op, node, self, side) for side in range(2)]
            if sides[0] is None:
                sides = [0.0, 1.0 - self.length]
            for i, (output, result) in enumerate(zip(node.outputs, results, strict=True)):
                own = (x[i] if isinstance(x, list) else x for x in sides)
                self.labels[output] = Support(*(np.broadcast_to(x, np.shape(result)) for x in own))


@singledispatch
def _rule(op: Any, node: Any, walker: _Walker, side: int) -> Any:
    """Return one side of the output's support, or None if it may involve every time."""
    return None


def _merge(arrays: Any) -> np.ndarray:
    return np.min(np.broadcast_arrays(*arrays), axis=0)


@_rule.register(Split)
def _split(op: Any, node: Any, walker: _Walker, side: int) -> Any:
    whole, *sizes = node.inputs
    if any(map(is_free_input, sources(sizes))):
        return None
    return perform(node, [np.array(walker.label(whole)[side]), *map(walker.value, sizes)])


@_rule.register(Elemwise)
def _elementwise(op: Any, node: Any, walker: _Walker, side: int) -> Any:
    return _merge(walker.label(x)[side] for x in value_inputs(node.outputs[0]))


@_rule.register(CheckAndRaise)
@_rule.register(ViewOp)
@_rule.register(SpecifyShape)
def _copy(op: Any, node: Any, walker: _Walker, side: int) -> Any:
    # A check of parameters only tells whether the density is defined.
    return walker.label(node.inputs[0])[side]


@_rule.register(CAReduce)
def _reduction(op: Any, node: Any, walker: _Walker, side: int) -> Any:
    return walker.label(node.inputs[0])[side].min(axis=op.axis, initial=np.inf)


@_rule.register(Softmax)
@_rule.register(LogSoftmax)
def _normalisation(op: Any, node: Any, walker: _Walker, side: int) -> Any:
    return walker.label(node.inputs[0])[side].min(axis=op.axis, keepdims=True)


@_rule.register(CumOp)
def _cumulation(op: Any, node: Any, walker: _Walker, side: int) -> Any:
    labels = walker.label(node.inputs[0])[side]
    return np.minimum.accumulate(labels.ravel() if op.axis is None else labels, axis=op.axis or 0)


@_rule.register(Dot)
def _product(op: Any, node: Any, walker: _Walker, side: int) -> Any:
    left, right = (walker.label(x)[side] for x in node.inputs)
    return np.minimum(left.min(axis=-1, keepdims=True), right.min(axis=-2, keepdims=True))


@_rule.register(Blockwise)
def _batch(op: Any, node: Any, walker: _Walker, side: int) -> Any:
    if isinstance(op.core_op, Dot):
        return _product(op, node, walker, side)
    if len(node.outputs) > 1:
        return None
    batch = op.batch_ndim(node)
    labels = [walker.label(x)[side] for x in node.inputs]
    merged = _merge(x.min(axis=tuple(range(batch, x.ndim)), initial=np.inf) for x in labels)
    return merged.reshape(merged.shape + (1,) * (node.outputs[0].ndim - batch))


def _movement(op: Any, node: Any, walker: _Walker, side: int) -> Any:
    """Move the labels as the operation moves the values."""
    moved = (
        joined(node)[1] if isinstance(op, Join) else node.inputs[: 1 + isinstance(op, SETTING_OPS)]
    )
    places = range(len(node.inputs) - len(moved), len(node.inputs))
    places = places if isinstance(op, Join) else range(len(moved))
    others = [x for i, x in enumerate(node.inputs) if i not in places]
    if any(map(is_free_input, sources(others))):
        return None
    adds = isinstance(op, SETTING_OPS) and not op.set_instead_of_inc
    if adds and not isinstance(op, BASIC_INDEXING_OPS):
        return _scattered(node, walker, side)
    inputs, arrays = list(node.inputs), [walker.value(x) for x in node.inputs]
    for i in places:
        inputs[i] = pt.tensor(dtype="float64", shape=inputs[i].type.shape)
        arrays[i] = np.array(walker.label(node.inputs[i])[side])
    if not adds:
        return perform(op.make_node(*inputs), arrays)[0]
    setting = type(op)(op.idx_list, set_instead_of_inc=True).make_node(*inputs)
    return np.minimum(perform(setting, arrays)[0], arrays[0])


def _scattered(node: Any, walker: _Walker, side: int) -> np.ndarray:
    """Merge labels where values are added by an index, which may name a place more than once."""
    base, added = (walker.label(x)[side] for x in node.inputs[:2])
    places = pt.arange(base.size).reshape(base.shape)[indices_of(node)]
    places, merged = walker.value(places), base.flatten()
    np.minimum.at(merged, places, np.broadcast_to(added, np.shape(places)))
    return merged.reshape(base.shape)


for _op in (DimShuffle, Reshape, Alloc, ExtractDiag, Repeat, Join, *INDEXING_OPS, *SETTING_OPS):
    _rule.register(_op, _movement)


@_rule.register(MakeVector)
def _vector(op: Any, node: Any, walker: _Walker, side: int) -> Any:
    return np.array([walker.label(x)[side] for x in node.inputs])


def summands(term: Tensor, path: Tensor) -> list[Tensor]:
    """Undo the sums at the top of a term: the elements of the results add up to its total."""
    term = peel(term)
    op, inputs = scalar_op_of(term), term.owner.inputs if term.owner else []
    if isinstance(op_of(term), Sum):
        return summands(inputs[0], path)
    if isinstance(op_of(term), MakeVector) or (term.ndim == 0 and isinstance(op, scalar.Add)):
        return [part for x in inputs for part in summands(x, path)]
    if term.ndim == 0 and isinstance(op, scalar.Sub):
        return summands(inputs[0], path) + [-part for part in summands(inputs[1], path)]
    inner = [i for i, x in enumerate(inputs) if depends_on(x, [path])]
    scales = isinstance(op, scalar.Mul | scalar.Neg) or (
        isinstance(op, scalar.TrueDiv) and inner == [0]
    )
    if term.ndim == 0 and scales and len(inner) == 1:
        before, after = inputs[: inner[0]], inputs[inner[0] + 1 :]
        return [term.owner.op(*before, part, *after) for part in summands(inputs[inner[0]], path)]
    return [term]
