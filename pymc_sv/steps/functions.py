"""PyTensor functions of a step's own coordinates, with the model's other variables as context."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.blocking import PointType
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.variable import TensorVariable

from pymc_sv._compat import without_wrapper
from pymc_sv.kernels.jit import Floats
from pymc_sv.steps.coordinates import Coordinates
from pymc_sv.steps.structure import UnsupportedModelError


def _strict_arithmetic() -> Any:
    """Turn off fast-math, under which fresh and cached code round differently."""
    return pytensor.config.change_flags(numba__fastmath=False)


class ModelFunction:
    """A compiled function of z, and optionally of the path."""

    def __init__(
        self,
        model: pm.Model,
        coordinates: Coordinates,
        outputs: list[TensorVariable],
        path: TensorVariable | None = None,
    ) -> None:
        z = pt.dvector("z")
        outputs = coordinates.substitute(outputs, z)
        found = set(ancestors(outputs))
        self.context = [v for v in model.value_vars if v in found and v is not path]
        self._values: list[np.ndarray] = []
        inputs = [z] if path is None else [z, path]
        result = outputs[0] if len(outputs) == 1 else outputs
        with model, _strict_arithmetic():
            self._use(compile_graph(inputs + self.context, result, on_unused_input="ignore"))

    def _use(self, function: Any) -> None:
        function.trust_input = True
        self._function, self._call = function, without_wrapper(function)

    def __getstate__(self) -> tuple[Any, ...]:
        return self.context, self._values, self._function.maker, self._function.input_storage

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.context, self._values, maker, storage = state
        with _strict_arithmetic():
            self._use(maker.create(storage))

    def bind(self, point: PointType) -> None:
        """Take the context from a point."""
        if self.context:
            self._values = [np.asarray(point[v.name], dtype=v.dtype) for v in self.context]

    def __call__(self, *arguments: Floats) -> Any:
        """Evaluate at z, and at the path if the function takes it."""
        return self._call(*arguments, *self._values)


def total_of(terms: Sequence[TensorVariable]) -> TensorVariable:
    """Add up log-density terms of any shapes."""
    return pt.add(pt.zeros((), dtype="float64"), *(term.sum() for term in terms))


def slope_in_path(name: str, expression: TensorVariable, path: TensorVariable) -> TensorVariable:
    """Differentiate the sum of a pointwise expression in the path."""
    try:
        return pytensor.grad(rewrite_pregrad(expression.sum()), path, disconnected_inputs="ignore")
    except (NotImplementedError, pytensor.gradient.NullTypeGradError):
        raise UnsupportedModelError(
            f"'{name}' has no gradient in '{path}'. Use pm.Metropolis or pm.Slice on this model."
        ) from None


class DataWatch:
    """Notices ``pm.set_data``, which always stores a new array."""

    def __init__(self, model: pm.Model) -> None:
        roots = [*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()]
        self._shared = [
            variable
            for variable in graph_inputs(roots)
            if isinstance(variable, SharedVariable) and isinstance(variable, TensorVariable)
        ]
        self._seen: list[Any] | None = None

    def changed(self) -> bool:
        """Tell whether any data differ from the last call; true on the first."""
        present = [variable.container.storage[0] for variable in self._shared]
        same = self._seen is not None and all(map(operator.is_, present, self._seen))
        self._seen = present
        return not same

    def forget(self) -> None:
        """Make the next call report a change."""
        self._seen = None
