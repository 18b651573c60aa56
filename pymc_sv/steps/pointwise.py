"""Prove from its graph that each element of an expression involves one time point at most.

Beside each variable that depends on the path goes an array of labels: the time
point that each element comes from, or -1. Operations that only move elements
move the labels too, element-wise operations merge them, and any other
operation mixes time points, which the result must not depend on.
"""

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import io_toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import Identity
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.variable import TensorVariable

from pymc_sv._compat import INDEXING_OPS, INTERPRETED, SETTING_OPS
from pymc_sv.steps.structure import UnsupportedModelError

_MOVING_OPS = (DimShuffle, Reshape, SpecifyShape, Alloc, *INDEXING_OPS)


def without_final_sum(term: TensorVariable) -> TensorVariable:
    """Undo sums at the top of a term, as in ``pm.Potential(name, pm.logp(...).sum())``."""
    while term.owner is not None:
        op = term.owner.op
        is_copy = isinstance(op, Elemwise) and isinstance(op.scalar_op, Identity)
        if not (is_copy or isinstance(op, Sum | ViewOp)):
            break
        term = term.owner.inputs[0]
    return term


class TimeLabels:
    """The time point behind each element of an expression in the path."""

    def __init__(
        self,
        name: str,
        expression: TensorVariable,
        path: TensorVariable,
        free: list[TensorVariable],
    ) -> None:
        self._message = (
            f"'{name}' depends on '{path}' but not point by point: an element of it involves "
            f"several time points. Write it element-wise in '{path}', or use NUTS on this model."
        )
        self._labels = {path: pt.arange(path.shape[0])}
        self._random = set(free)
        self._mixed: set[TensorVariable] = set()
        self._conflicts = [pt.constant(False)]
        for node in io_toposort([], [expression]):
            self._visit(node)
        if expression in self._mixed:
            raise UnsupportedModelError(self._message)
        outputs = [self._label_of(expression).ravel(), pt.any(self._conflicts)]
        self._inputs = free
        self._evaluate = pytensor.function(
            free, outputs, mode=INTERPRETED, on_unused_input="ignore", accept_inplace=True
        )
        del self._labels, self._random, self._mixed, self._conflicts

    def __call__(self, point: dict[str, np.ndarray]) -> np.ndarray:
        """Return the flattened labels for the present data."""
        with np.errstate(all="ignore"):
            labels, conflict = self._evaluate(*(point[value.name] for value in self._inputs))
        if conflict:
            raise UnsupportedModelError(self._message)
        return labels

    def _label_of(self, variable: TensorVariable) -> TensorVariable:
        if variable in self._labels:
            return self._labels[variable]
        return pt.full_like(variable, -1, dtype="int64")

    def _merge(self, labels: list[TensorVariable], output: TensorVariable) -> TensorVariable:
        merged = pt.full_like(output, -1, dtype="int64")
        for label in labels:
            self._conflicts.append(pt.any((label >= 0) & (merged >= 0) & pt.neq(label, merged)))
            merged = pt.maximum(merged, label)
        return merged

    def _visit(self, node: Apply) -> None:
        op, inputs, output = node.op, node.inputs, node.outputs[0]
        if isinstance(op, Shape | Shape_i):
            return
        if not self._random.isdisjoint(inputs):
            self._random.update(node.outputs)
        # A parameter check only tells whether the density is defined.
        used = inputs[:1] if isinstance(op, CheckAndRaise) else inputs
        if not self._mixed.isdisjoint(used):
            self._mixed.update(node.outputs)
            return
        touched = [self._labels[x] for x in used if x in self._labels]
        if not touched:
            return
        if isinstance(op, Elemwise):
            self._labels.update({out: self._merge(touched, out) for out in node.outputs})
        elif isinstance(op, CheckAndRaise | ViewOp):
            self._labels[output] = touched[0]
        elif isinstance(op, _MOVING_OPS) and self._random.isdisjoint(inputs[1:]):
            self._labels[output] = op.make_node(touched[0], *inputs[1:]).outputs[0]
        elif _sets_elements(node) and self._random.isdisjoint(inputs[2:]):
            labels = [self._label_of(x) for x in inputs[:2]]
            self._labels[output] = op.make_node(*labels, *inputs[2:]).outputs[0]
        else:
            self._mixed.update(node.outputs)


def _sets_elements(node: Apply) -> bool:
    return isinstance(node.op, SETTING_OPS) and node.op.set_instead_of_inc
