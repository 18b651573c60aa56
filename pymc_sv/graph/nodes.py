"""Walking, rewriting and evaluating PyTensor graphs without compiling them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, walk
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import Identity, Second
from pytensor.tensor.basic import ScalarFromTensor, TensorFromScalar
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import Subtensor

Tensor = Any
_COPYING_OPS = (ViewOp, SpecifyShape, ScalarFromTensor, TensorFromScalar)


class UnsupportedModelError(ValueError):
    """A step cannot sample this model exactly, or an analysis cannot be that of this model."""


def op_of(variable: Any) -> Any:
    """Return the operation that made a variable; None for an input or a constant."""
    return getattr(getattr(variable, "owner", None), "op", None)


def scalar_op_of(variable: Any) -> Any:
    """Return the scalar operation behind an element-wise one."""
    return getattr(op_of(variable), "scalar_op", None)


def peel(variable: Tensor) -> Tensor:
    """Look through operations that only copy."""
    while isinstance(op_of(variable), _COPYING_OPS) or isinstance(scalar_op_of(variable), Identity):
        variable = variable.owner.inputs[0]
    return variable


def value_inputs(variable: Any) -> Sequence[Any]:
    """Return the inputs whose values matter, not those that only lend their shape."""
    node = variable.owner
    if node is None:
        return []
    if isinstance(node.op, Shape | Shape_i):
        return [] if _has_fixed_shape(node.inputs[0]) else node.inputs
    return node.inputs[1:] if isinstance(scalar_op_of(variable), Second) else node.inputs


def _has_fixed_shape(variable: Any) -> bool:
    """Tell whether no value, as opposed to shape, of a free input can change a shape."""
    for x in ancestors([variable]):
        name = type(op_of(x)).__name__
        masks = name.startswith("Advanced") and any(
            getattr(i.type, "dtype", "") == "bool" for i in x.owner.inputs[1:]
        )
        slices = name == "Subtensor" and any(isinstance(i, slice) for i in x.owner.op.idx_list)
        if masks or slices or name in ("Nonzero", "Unique", "ARange", "Repeat"):
            deciding = x.owner.inputs[1:] if masks or slices or name == "Repeat" else x.owner.inputs
            if any(map(is_free_input, walk(deciding, value_inputs))):
                return False
    return True


def is_free_input(variable: Any) -> bool:
    """Tell whether a variable is an input that is neither a constant nor data."""
    return variable.owner is None and not isinstance(variable, Constant | SharedVariable)


def sources(expressions: Iterable[Any], stops: Collection[Any] = ()) -> set[Any]:
    """Return every variable whose value can reach the expressions, up to ``stops``."""
    return set(walk(list(expressions), lambda x: [] if x in stops else value_inputs(x)))


def depends_on(expression: Any, variables: Iterable[Any]) -> bool:
    """Tell whether the value of any of ``variables`` can reach ``expression``."""
    return not sources([expression]).isdisjoint(variables)


def ordered_nodes(outputs: Iterable[Any], known: Collection[Any] = ()) -> list[Any]:
    """List the nodes between ``known`` and the outputs, inputs first."""
    order, seen, stack = [], set(), [(x, False) for x in outputs]
    while stack:
        variable, expanded = stack.pop()
        if expanded:
            order.append(variable.owner)
        elif variable.owner is not None and variable not in known and variable.owner not in seen:
            seen.add(variable.owner)
            stack.append((variable, True))
            stack.extend((x, False) for x in variable.owner.inputs)
    return order


def substitute(outputs: Sequence[Any], changes: Mapping[Any, Any], copy: bool = False) -> list[Any]:
    """Replace variables, rebuilding only the nodes that this touches unless asked to ``copy``."""
    new = replacements(outputs, changes, copy)
    return [new.get(x, x) for x in outputs]


def replacements(
    outputs: Sequence[Any], changes: Mapping[Any, Any], copy: bool = False
) -> dict[Any, Any]:
    """Return what :func:`substitute` makes of every variable that it touches."""
    new = dict(changes)
    for node in ordered_nodes(outputs, changes):
        if copy or any(x in new for x in node.inputs):
            inputs = [new.get(x, x) for x in node.inputs]
            alike = all(a.type == b.type for a, b in zip(inputs, node.inputs, strict=True))
            rebuilt = (
                node.clone_with_new_inputs(inputs)
                if alike and hasattr(node, "clone_with_new_inputs")
                else node.op.make_node(*inputs)
            )
            for old, output in zip(node.outputs, rebuilt.outputs, strict=True):
                output.name = old.name
                new.setdefault(old, output)
    return new


def like(variable: Tensor, expression: Any) -> Tensor:
    """Give an expression the type of the variable that it is to replace."""
    expression = pt.as_tensor(expression).astype(variable.dtype)
    expression = pt.shape_padleft(expression, variable.ndim - expression.ndim)
    if any(a not in (None, 1) and b == 1 for a, b in _sizes(variable, expression)):
        shape = [expression.shape[i] if a is None else a for i, a in enumerate(variable.type.shape)]
        expression = pt.broadcast_to(expression, shape)
    return variable.type.filter_variable(expression, allow_convert=True)


def _sizes(first: Tensor, second: Tensor) -> Iterable[tuple[Any, Any]]:
    return zip(first.type.shape, second.type.shape, strict=True)


def inline(node: Any) -> list[Any]:
    """Return the outputs of a node that wraps a graph, in terms of the node's inputs."""
    inputs = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
    return substitute(node.op.inner_outputs, inputs, copy=True)


def has_dims(variable: Any) -> bool:
    """Tell whether a variable is one of ``pymc.dims``."""
    return hasattr(variable.type, "dims")


def plain_input(variable: Any) -> tuple[Tensor, Any]:
    """Return a new plain input for a variable, and that input in the variable's own type."""
    plain = pt.tensor(variable.name, dtype=variable.type.dtype, shape=variable.type.shape)
    if not has_dims(variable):
        return plain, plain
    from pytensor.xtensor import as_xtensor

    return plain, as_xtensor(plain, dims=variable.type.dims)


def without_dims(outputs: Sequence[Any]) -> list[Tensor]:
    """Rewrite the operations of ``pymc.dims`` as plain ones."""
    if not any(map(has_dims, ancestors(outputs))):
        return list(outputs)
    copies = clone_replace([x.values if has_dims(x) else x for x in outputs])
    return list(rewrite_graph(copies, include=("lower_xtensor",)))


def perform(node: Any, inputs: Sequence[Any]) -> list[Any]:
    """Run one node on arrays. A failed check of parameters is no concern here."""
    if isinstance(node.op, CheckAndRaise):
        return [inputs[0]]
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    try:
        node.op.perform(node, list(inputs), cells)
    except NotImplementedError:
        return _compiled(node)(*inputs)
    return [cell[0] for cell in cells]


@lru_cache(maxsize=32)
def _compiled(node: Any) -> Any:
    """Compile a node that has no Python implementation, such as ``ifelse``."""
    inputs = [x.type() for x in node.inputs]
    return pytensor.function(inputs, node.op.make_node(*inputs).outputs, on_unused_input="ignore")


def present_value(variable: Any) -> Any:
    """Return the value of a constant or of data."""
    return variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)


def evaluate(outputs: Sequence[Any], given: Mapping[Any, Any]) -> list[np.ndarray]:
    """Evaluate expressions once, for the present data."""
    values = dict(given)

    def value(variable: Any) -> Any:
        return values[variable] if variable in values else present_value(variable)

    with np.errstate(all="ignore"):
        for node in ordered_nodes(outputs, given):
            results = _run(node, [value(x) for x in node.inputs])
            for output, result in zip(node.outputs, results, strict=True):
                values.setdefault(output, result)
    return [value(x) for x in outputs]


def _picks_one_each(node: Any) -> bool:
    """Tell whether a node is x[i] for each draw, which PyTensor 2 gets wrong for a 32-bit i."""
    core = getattr(node.op, "core_op", None)
    if not isinstance(core, Subtensor) or len(node.inputs) != 2 or node.inputs[1].ndim != 1:
        return False
    return len(core.idx_list) == 1 and not isinstance(core.idx_list[0], slice)


def _run(node: Any, inputs: list[Any]) -> list[Any]:
    if _picks_one_each(node):
        table, index = inputs
        rows = np.arange(len(table)) if len(table) > 1 else 0
        return [table[rows, index]]
    if not hasattr(node.op, "inner_outputs") or isinstance(node.op, CheckAndRaise):
        return perform(node, inputs)
    # An inner graph would otherwise be compiled for this one run.
    if not hasattr(node.op, "info"):
        return evaluate(node.op.inner_outputs, dict(zip(node.op.inner_inputs, inputs, strict=True)))
    return perform(node, inputs)


def with_known_shapes(outputs: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
    """Put constants for the shapes that types state, so that their variables drop out."""
    known = {
        x: pt.constant(np.array(shape, np.int64))
        for x in ancestors(outputs, inputs)
        if x not in inputs
        and isinstance(op_of(x), Shape)
        and None not in (shape := x.owner.inputs[0].type.shape)
    }
    return substitute(outputs, known | {x: x for x in inputs}) if known else list(outputs)


class Batched:
    """Expressions that are evaluated for many values of some inputs, on a new first axis."""

    def __init__(self, outputs: Sequence[Tensor], inputs: Sequence[Tensor]) -> None:
        self._ndims = [x.ndim for x in outputs]
        self._inputs = [pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in inputs]
        changes = dict(zip(inputs, self._inputs, strict=True))
        outputs = with_known_shapes(outputs, inputs)
        # A mask that differs between draws gives each its own shape, which no batch can hold.
        self._each = {x: x.type() for x in inputs}
        self._outputs = substitute(outputs, self._each)
        if all(map(_has_fixed_shape, self._outputs)):
            self._each = {}
            self._outputs = vectorize_graph(outputs, changes) if changes else outputs

    def __call__(self, values: Sequence[Any], count: int) -> list[np.ndarray]:
        """Evaluate at ``count`` values of each input."""
        given = {x: np.asarray(v, x.dtype) for x, v in zip(self._inputs, values, strict=True)}
        if self._each:
            columns = [np.broadcast_to(v, (count, *v.shape[1:])) for v in given.values()]
            draws = (
                {x: v[i, ...] for x, v in zip(self._each.values(), columns, strict=True)}
                for i in range(count)
            )
            rows = [evaluate(self._outputs, draw) for draw in draws]
            return [np.stack(column) for column in zip(*rows, strict=True)]
        return [
            np.broadcast_to(result, (count, *np.shape(result)[np.ndim(result) - ndim :]))
            for result, ndim in zip(evaluate(self._outputs, given), self._ndims, strict=True)
        ]


def evaluate_draws(
    outputs: Sequence[Tensor], values: Mapping[Any, np.ndarray], count: int
) -> list[np.ndarray]:
    """Evaluate expressions at ``count`` draws of the variables in ``values``."""
    return Batched(outputs, list(values))(list(values.values()), count)
