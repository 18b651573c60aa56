"""The variables that a step owns besides the path, flattened into one vector z."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.blocking import PointType
from pymc.distributions.continuous import FlatRV
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, walk
from pytensor.scalar.basic import Second
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.variable import TensorVariable

from pymc_sv.distributions.dynamics import is_path
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.steps.structure import Structure

# Larger variables are left to NUTS: random-walk and independence moves suit few dimensions.
_MAX_VARIABLE_SIZE = 100
_MAX_MEASUREMENT_SIZE = 4


class Coordinates:
    """Value variables laid end to end."""

    def __init__(self, variables: Iterable[TensorVariable], point: PointType) -> None:
        self.variables = list(dict.fromkeys(variables))
        self._places: list[tuple[str, slice, tuple[int, ...]]] = []
        self.size = 0
        for variable in self.variables:
            value = point[variable.name]
            self._places.append(
                (variable.name, slice(self.size, self.size + value.size), value.shape)
            )
            self.size += value.size

    def pack(self, point: PointType) -> Floats:
        """Read z from a point."""
        z = np.empty(self.size)
        for name, place, shape in self._places:
            value = np.asarray(point[name])
            if value.shape != shape:
                raise ValueError(
                    f"'{name}' has changed shape since this step was made. Make a new step."
                )
            z[place] = value.ravel()
        return z

    def unpack(self, z: Floats) -> PointType:
        """Turn z into fresh arrays by name."""
        return {name: z[place].reshape(shape).copy() for name, place, shape in self._places}

    def index(self, variables: Sequence[TensorVariable]) -> Integers:
        """Return the positions in z of those of ``variables`` that it holds."""
        names = {variable.name for variable in variables}
        places = [
            range(place.start, place.stop) for name, place, _ in self._places if name in names
        ]
        return np.array([i for place in places for i in place], dtype=np.int64)

    def substitute(self, outputs: list[Any], z: TensorVariable) -> list[TensorVariable]:
        """Rewrite expressions in the value variables as expressions in z."""
        parts = {
            variable: variable.type.filter_variable(
                z[place].reshape(shape) if shape else z[place.start], allow_convert=True
            )
            for variable, (_, place, shape) in zip(self.variables, self._places, strict=True)
        }
        return graph_replace(outputs, parts, strict=False) if parts else outputs


def variables_behind(
    model: pm.Model, expressions: Sequence[Any], point: PointType, limit: int = _MAX_VARIABLE_SIZE
) -> list[TensorVariable]:
    """List the small continuous value variables that the expressions involve, in model order."""
    found = set(ancestors(expressions))
    lengths = [len(point[model.rvs_to_values[rv].name]) for rv in model.free_RVs if is_path(rv)]
    time_long = {(length,) for length in lengths}
    return [
        value
        for value in model.continuous_value_vars
        if value in found
        and point[value.name].size <= limit
        and point[value.name].shape not in time_long
        and not is_path(model.values_to_rvs[value])
    ]


def measurement_parameters(structure: Structure, point: PointType) -> list[TensorVariable]:
    """List the few scalars, such as nu or a noise level, in the path's other likelihood terms."""
    terms = structure.measurements
    behind = variables_behind(structure.model, list(terms.values()), point, _MAX_MEASUREMENT_SIZE)
    return [value for value in behind if structure.model.values_to_rvs[value].name not in terms]


def linear_coefficients(
    model: pm.Model, mean: TensorVariable, point: PointType, taken: Sequence[TensorVariable] = ()
) -> list[list[TensorVariable]]:
    """Group the normal variables so that ``mean`` is jointly affine in each group."""
    groups: list[list[TensorVariable]] = []
    projection = pt.sum(mean * mean.type())
    for value in variables_behind(model, [mean], point):
        rv = model.values_to_rvs[value]
        normal = isinstance(rv.owner.op, NormalRV | MvNormalRV | FlatRV)
        if value in taken or not normal or model.rvs_to_transforms[rv] is not None:
            continue
        try:
            slope = pytensor.grad(projection, value, disconnected_inputs="ignore")
        except (NotImplementedError, pytensor.gradient.NullTypeGradError):
            continue
        involved = value_ancestors(slope)
        if value in involved:
            continue
        home = next((group for group in groups if involved.isdisjoint(group)), None)
        if home is None:
            groups.append([value])
        else:
            home.append(value)
    return groups


def value_ancestors(expression: TensorVariable) -> set[Any]:
    """Return the ancestors whose values matter, not those that only lend their shape."""

    def inputs(variable: Any) -> list[Any]:
        node = variable.owner
        if node is None or isinstance(node.op, Shape | Shape_i):
            return []
        is_fill = isinstance(getattr(node.op, "scalar_op", None), Second)
        return node.inputs[1:] if is_fill else node.inputs

    return set(walk([expression], inputs))
