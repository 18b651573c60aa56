"""Prove that an expression is affine or quadratic in some variables, whatever all else is.

Each variable gets a degree: CONSTANT, AFFINE, QUADRATIC or OTHER, as is one without a rule.
"""

from collections.abc import Collection
from functools import singledispatch
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import basic as scalar
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_sv._compat import INDEXING_OPS, SETTING_OPS
from pymc_sv.graph.nodes import Tensor, ordered_nodes, value_inputs

CONSTANT, AFFINE, QUADRATIC, OTHER = range(4)
# The class of this operation has moved between PyTensor's versions.
_SOLVE = pt.linalg.solve_triangular(pt.tensor3(), pt.tensor3())


def degree(expression: Tensor, variables: Collection[Tensor]) -> int:
    """Return the joint degree of an expression in the variables."""
    return _propagate([expression], dict.fromkeys(variables, AFFINE))[0]


def _propagate(outputs: list[Tensor], known: dict[Any, int]) -> list[int]:
    for node in ordered_nodes(outputs, set(known)):
        given = [known.get(x, CONSTANT) for x in node.inputs]
        if not any(given):
            continue
        if isinstance(node.op, OpFromGraph):
            inner = dict(zip(node.op.inner_inputs, given, strict=True))
            found = _propagate(list(node.op.inner_outputs), inner)
        else:
            found = [min(_rule(node.op, node, given), OTHER)] * len(node.outputs)
        for output, value in zip(node.outputs, found, strict=True):
            known.setdefault(output, value)
    return [known.get(x, CONSTANT) for x in outputs]


@singledispatch
def _rule(op: Any, node: Any, given: list[int]) -> int:
    return OTHER


def _register(rule: Any, *ops: Any) -> None:
    for op in ops:
        _rule.register(op, rule)


def _in_first(count: int) -> Any:
    """Return the rule of an operation that is linear in its first inputs alone."""
    return lambda op, node, given: OTHER if any(given[count:]) else max(given[:count])


def _power(op: Any, node: Any, given: list[int]) -> int:
    exponent = pt.get_underlying_scalar_constant_value(node.inputs[1], raise_not_constant=False)
    is_square = not given[1] and not isinstance(exponent, Variable) and exponent == 2
    return 2 * given[0] if is_square else OTHER


_register(_power, scalar.Pow)
_register(lambda op, node, given: 2 * given[0], scalar.Sqr)
_register(lambda op, node, given: OTHER if given[0] else given[1], type(_SOLVE.owner.op.core_op))
_register(lambda op, node, given: max(given), scalar.Add, scalar.Sub, Join, MakeVector)
_register(lambda op, node, given: sum(given), scalar.Mul, Dot)
_register(lambda op, node, given: given[1], scalar.Second)
_register(lambda op, node, given: OTHER if given[0] else max(given), scalar.Switch)
_register(lambda op, node, given: _rule(op.scalar_op, node, given), Elemwise)
_register(lambda op, node, given: _rule(op.core_op, node, given), Blockwise)
_register(lambda op, node, given: given[0] if op.mode == "add" else OTHER, CumOp)
_register(lambda op, node, given: given[0] if op.o_type.dtype == "float64" else OTHER, scalar.Cast)
_register(lambda op, node, given: OTHER * bool(value_inputs(node.outputs[0])), Shape, Shape_i)
_register(_in_first(1), scalar.Neg, scalar.Identity, scalar.TrueDiv, Sum, DimShuffle, Reshape)
_register(_in_first(1), Alloc, SpecifyShape, ViewOp, CheckAndRaise, ExtractDiag, Repeat)
_register(_in_first(1), *INDEXING_OPS)
_register(_in_first(2), *SETTING_OPS)
