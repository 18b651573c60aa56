"""The variables that a step owns besides the path, flattened into one vector z."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pymc.blocking import PointType
from pytensor.tensor.variable import TensorVariable

from pymc_sv.graph.nodes import like, substitute
from pymc_sv.kernels.jit import Floats, Integers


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
            variable: like(variable, z[place].reshape(shape) if shape else z[place.start])
            for variable, (_, place, shape) in zip(self.variables, self._places, strict=True)
        }
        return substitute(outputs, parts)
