"""Which variables a step owns besides the path, and the role that each plays."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pymc.blocking import PointType
from pytensor.tensor.variable import TensorVariable

from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.layout import LOG_PRIOR, LOG_PRIOR_ALONE
from pymc_sv.steps.coordinates import (
    Coordinates,
    linear_coefficients,
    measurement_parameters,
    variables_behind,
)
from pymc_sv.steps.structure import Structure


@dataclass(frozen=True)
class Groups:
    """Positions in z, by the role they play. Roles decide efficiency, never validity.

    ``idle`` holds the elements of owned vectors that only other paths use.
    """

    dynamics: Integers
    tail: Integers
    measurement: Integers
    idle: Integers
    linear: list[Integers]


class Roles:
    """The owned value variables, found from the graph.

    Attributes
    ----------
    nonlinear
        Those behind the dynamics, the tails and the other likelihood terms.
    linear
        The mean's normal coefficients, in groups in which it is jointly affine.
    coordinates
        All of them, end to end.
    """

    def __init__(self, structure: Structure, point: PointType, owns_parameters: bool) -> None:
        model = structure.model
        self._by_role: list[list[TensorVariable]] = [[], [], []]
        self.nonlinear, self.linear = [], []
        if owns_parameters:
            dynamics = [*structure.dynamics, structure.rho, *structure.tables]
            self._by_role = [
                variables_behind(model, dynamics, point),
                variables_behind(model, [structure.tail], point),
                measurement_parameters(structure, point),
            ]
            self.nonlinear = [value for role in self._by_role for value in role]
            self.linear = linear_coefficients(model, structure.mean, point, self.nonlinear)
        coefficients = [value for group in self.linear for value in group]
        self.coordinates = Coordinates(self.nonlinear + coefficients, point)

    def groups(self, parameters: Callable[[Floats], Floats], z: Floats) -> Groups:
        """Give each position one role, by nudging it to see whether the parameters feel it."""
        dynamics, tail, measurement = map(self.coordinates.index, self._by_role)
        theta, priors = parameters(z), [LOG_PRIOR, LOG_PRIOR_ALONE]
        felt = [np.delete(parameters(x) != theta, priors).any() for x in z + 0.01 * np.eye(z.size)]
        behind = np.union1d(dynamics, tail)
        idle = np.setdiff1d(behind, np.union1d(np.flatnonzero(felt), measurement))
        return Groups(
            dynamics=np.setdiff1d(dynamics, idle),
            tail=np.setdiff1d(tail, np.union1d(dynamics, idle)),
            measurement=np.setdiff1d(measurement, behind),
            idle=idle,
            linear=[self.coordinates.index(group) for group in self.linear],
        )
