"""Work out Deterministics from stored draws, with the values that ``pm.sample`` would give.

Compiling takes longer than a short fit, so graphs of a few plain Ops are evaluated for all draws
at once. Any other is compiled by PyTensor, and run draw by draw.
"""

from collections.abc import Mapping

import numpy as np
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.ops import ViewOp
from pytensor.scalar import basic, math
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, SpecifyShape

from pymc_sv._compat import INDEXING_OPS, SETTING_OPS
from pymc_sv.graph.nodes import Tensor, evaluate_draws, ordered_nodes, substitute

_SCALAR_OPS = (
    *(basic.Add, basic.Sub, basic.Mul, basic.TrueDiv, basic.Neg, basic.Abs, basic.Pow),
    *(basic.Sqr, basic.Sqrt, basic.Exp, basic.Tanh, math.Sigmoid, math.Softplus),
    *(basic.EQ, basic.NEQ, basic.LT, basic.GT, basic.AND, basic.Switch),
    *(basic.Cast, basic.Identity, basic.Second),
)
# How many of each Op's first inputs may vary by draw. The rest, such as a mask, set its shape.
_VARYING_INPUTS = (
    ((Elemwise, DimShuffle, Sum, MakeVector, ViewOp), None),
    ((SpecifyShape, *INDEXING_OPS), 1),
    (SETTING_OPS, 2),
)


def evaluate_deterministics(
    outputs: Mapping[str, Tensor], values: Mapping[Tensor, np.ndarray], count: int
) -> dict[str, np.ndarray]:
    """Evaluate named expressions at ``count`` draws of the variables in ``values``."""
    plain = {name: x for name, x in outputs.items() if _is_plain(x, values)}
    found = zip(plain, evaluate_draws(list(plain.values()), values, count), strict=True)
    # PyTensor rewrites some expressions so that they do not overflow.
    results = {name: np.array(x) for name, x in found if np.isfinite(x).all()}
    if others := {name: x for name, x in outputs.items() if name not in results}:
        results |= _compiled(others, values, count)
    return {name: results[name] for name in outputs}


def _is_plain(output: Tensor, values: Mapping[Tensor, np.ndarray]) -> bool:
    varying = set(values)
    for node in ordered_nodes([output], values):
        if any(isinstance(x.type, RandomType) for x in node.inputs):
            return False
        # The Ops that pass give one shape in every draw.
        if isinstance(node.op, Shape) or varying.isdisjoint(node.inputs):
            continue
        most = next((n for ops, n in _VARYING_INPUTS if isinstance(node.op, ops)), 0)
        if not varying.isdisjoint(node.inputs[most:] if most is not None else ()):
            return False
        if isinstance(node.op, Elemwise) and not isinstance(node.op.scalar_op, _SCALAR_OPS):
            return False
        varying.update(node.outputs)
    return True


def _compiled(
    outputs: Mapping[str, Tensor], values: Mapping[Tensor, np.ndarray], count: int
) -> dict[str, np.ndarray]:
    inputs = {x: x.type() for x in values}
    function = compile_graph(
        list(inputs.values()),
        substitute(list(outputs.values()), inputs),
        random_seed=0,
        on_unused_input="ignore",
    )
    results: dict[str, np.ndarray] = {}
    for draw in range(count):
        found = function(*(np.asarray(value[draw], x.dtype) for x, value in values.items()))
        for name, x in zip(outputs, found, strict=True):
            if name not in results:
                results[name] = np.empty((count, *x.shape), x.dtype)
            check_shape(name, x, results[name].shape[1:])
            results[name][draw] = x
    return results


def check_shape(name: str, value: np.ndarray, shape: tuple[int, ...]) -> None:
    """Refuse a draw that storing would repeat or cut."""
    if value.shape != shape:
        raise ValueError(
            f"'{name}' has the shape {shape} in one draw and {value.shape} in another, so a trace "
            "cannot hold it. Write it with pt.where in place of a mask, or leave it out of "
            "var_names."
        )
