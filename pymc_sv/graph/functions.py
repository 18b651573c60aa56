"""PyTensor functions of a step's own coordinates, with the model's other variables as context."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.blocking import PointType
from pymc.logprob.utils import CheckParameterValue
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_sv._internals.pymc import for_kernels, without_wrapper
from pymc_sv.graph.coordinates import Coordinates
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import UnsupportedModelError, like, op_of, ordered_nodes, substitute
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.targets.function import NOT_NATIVE, Function

_RAISING = ("MatrixInverse", "Det")
# Handing the arguments to the kernels costs about so many calls through Python.
_CALLS_BEFORE_NATIVE = 8


def _strict_arithmetic() -> Any:
    """Turn off fast-math, under which fresh and cached code round differently."""
    return pytensor.config.change_flags(numba__fastmath=False)


def _passing_nan_on(outputs: list[TensorVariable]) -> list[TensorVariable]:
    """Let inverses and determinants give NaN for a wild proposal, where Numba's would raise."""
    for node in ordered_nodes(outputs)[::-1]:
        if (name := type(getattr(node.op, "core_op", node.op)).__name__) in _RAISING:
            (matrix,), (result,) = node.inputs, node.outputs
            is_finite, identity = pt.all(abs(matrix) < np.inf), pt.eye(matrix.shape[-1])
            finite = like(matrix, pt.switch(is_finite, matrix, identity))
            found = (
                node.op(finite) if name == "Det" else pt.linalg.solve(finite, identity, b_ndim=2)
            )
            outputs = substitute(
                outputs, {result: like(result, pt.switch(is_finite, found, np.nan))}
            )
    return outputs


class ModelFunction(Function):
    """A compiled function of z and of further ``inputs``, such as the path.

    Attributes
    ----------
    context : list
        The other value variables that it involves.
    version : int
        Changes whenever the context or the data may have.
    """

    def __init__(
        self,
        reading: Reading,
        coordinates: Coordinates,
        outputs: list[TensorVariable],
        *inputs: TensorVariable,
        z: TensorVariable | None = None,
    ) -> None:
        z = pt.dvector("z") if z is None else z
        outputs = _passing_nan_on(coordinates.substitute(outputs, z))
        found = set(ancestors(outputs))
        self.context = [v for v in reading.values.values() if v in found and v not in inputs]
        self._values: list[np.ndarray] = []
        self.version = 0
        result = outputs[0] if len(outputs) == 1 else outputs
        with reading.model, _strict_arithmetic():
            self._use(compile_graph([z, *inputs, *self.context], result, on_unused_input="ignore"))

    def _use(self, function: Any) -> None:
        function.trust_input = True
        self._function, self._call = function, without_wrapper(function)
        self._calls = 0

    def __getstate__(self) -> Any:
        function = self._function
        return self.context, self._values, self.version, function.maker, function.input_storage

    def __setstate__(self, state: Any) -> None:
        self.context, self._values, self.version, maker, storage = state
        with _strict_arithmetic():
            self._use(maker.create(storage))

    def bind(self, point: PointType) -> None:
        """Take the context from a point."""
        self.version += 1
        if self._calls:
            self.native, self._calls = NOT_NATIVE, 0
        if self.context:
            self._values = [np.asarray(point[v.name], dtype=v.dtype) for v in self.context]

    def __call__(self, *arguments: Floats) -> Any:
        """Evaluate at z, and at the further inputs."""
        return self._call(*arguments, *self._values)

    def fill_in_python(self, z: Floats, out: Floats) -> None:
        """Evaluate for the kernels, which are given the code itself if they keep asking."""
        out[...] = self._call(z, *self._values)
        self._calls += 1
        if self._calls == _CALLS_BEFORE_NATIVE:
            native, self._arguments = for_kernels(self._function, self._values)
            self.native = NOT_NATIVE if native is None else native


def total_of(terms: Sequence[TensorVariable]) -> TensorVariable:
    """Add up log-density terms of any shapes."""
    return pt.add(pt.zeros((), dtype="float64"), *(term.sum() for term in terms))


def checks_pass(terms: Sequence[TensorVariable]) -> TensorVariable:
    """Return whether the parameters pass all the checks that the terms' distributions make."""
    nodes = [x.owner for x in ancestors(terms) if isinstance(op_of(x), CheckParameterValue)]
    return pt.all([np.array(True), *(pt.as_tensor(c) for node in nodes for c in node.inputs[1:])])


def slope_in_path(name: str, expression: TensorVariable, path: TensorVariable) -> TensorVariable:
    """Differentiate the sum of an expression in the path."""
    try:
        return pytensor.grad(
            rewrite_pregrad(clone_replace(expression.sum())), path, disconnected_inputs="ignore"
        )
    except (NotImplementedError, pytensor.gradient.NullTypeGradError):
        raise UnsupportedModelError(
            f"'{name}' has no gradient in the path. Use pm.Metropolis or pm.Slice on this model."
        ) from None


class DataWatch:
    """Notices ``pm.set_data``, which always stores a new array."""

    def __init__(self, reading: Reading) -> None:
        self._shared = reading.shared
        self._seen: list[Any] | None = None

    def changed(self) -> bool:
        """Tell whether any data differ from the last call; true on the first."""
        present = [
            variable.get_value(borrow=True, return_internal_type=True) for variable in self._shared
        ]
        same = self._seen is not None and all(map(operator.is_, present, self._seen))
        self._seen = present
        return not same

    def forget(self) -> None:
        """Make the next call report a change."""
        self._seen = None
