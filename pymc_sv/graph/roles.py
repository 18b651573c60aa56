"""Which variables a step owns besides the path, and the role that each plays."""

from collections.abc import Callable, Sequence

import numpy as np
from pymc.blocking import PointType
from pymc.distributions.continuous import FlatRV
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_sv.engine.univariate.target import Groups, Linear
from pymc_sv.graph.affine import AFFINE, degree
from pymc_sv.graph.coordinates import Coordinates
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import Tensor, depends_on, is_free_input, op_of, sources
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.targets.layout import LOG_PRIOR, LOG_PRIOR_ALONE

_MOST_ELEMENTS = 100


def series_values(reading: Reading, point: PointType) -> list[Tensor]:
    """List the value variables that are paths, shocks, or vectors as long as one of those."""
    own = {*reading.recurrent, *(x for path in reading.paths for x in path.variables)}
    shapes = {x: np.shape(point[value.name]) for x, value in reading.values.items()}
    lengths = {shapes[x] for x in own if x in shapes and len(shapes[x]) == 1}
    # PyMC's own tables of walks have time last.
    axes = {path.node: path.axis for path in reading.paths}
    tables = [x for x in reading.recurrent if x in shapes and x.ndim > 1]
    lengths |= {(shapes[x][axes.get(x, 0)],) for x in tables}
    return [value for x, value in reading.values.items() if x in own or shapes[x] in lengths]


def variables_behind(
    reading: Reading, expressions: Sequence[Tensor], point: PointType, limit: int = _MOST_ELEMENTS
) -> list[Tensor]:
    """List the small continuous value variables that the expressions involve, in model order."""
    found = sources(expressions) - set(series_values(reading, point))
    return [
        value
        for value in reading.values.values()
        if value in found and value.dtype == "float64" and point[value.name].size <= limit
    ]


def affine_groups(expression: Tensor, candidates: Sequence[Tensor]) -> list[list[Tensor]]:
    """Group variables so that an expression is jointly affine in each group."""
    groups: list[list[Tensor]] = []
    for value in candidates:
        if degree(expression, [value]) == AFFINE:
            home = next((x for x in groups if degree(expression, [*x, value]) == AFFINE), None)
            if home is None:
                groups.append([value])
            else:
                home.append(value)
    return groups


class Roles:
    """The owned value variables, found from expressions in them.

    Attributes
    ----------
    nonlinear
        Those behind the dynamics, the tails and the other likelihood terms.
    coordinates
        Those and the linear coefficients of the mean and the offset, end to end.
    """

    def __init__(
        self,
        reading: Reading,
        point: PointType,
        dynamics: Sequence[Tensor] = (),
        tail: Sequence[Tensor] = (),
        terms: Sequence[Tensor] = (),
        mean: Tensor | None = None,
        offset: Tensor | None = None,
        leave: Sequence[Tensor] = (),
        limits: tuple[int, int] = (0, 0),
    ) -> None:
        def behind(expressions: Sequence[Tensor | None], limit: int = limits[0]) -> list[Tensor]:
            present = [x for x in expressions if x is not None]
            return [x for x in variables_behind(reading, present, point, limit) if x not in leave]

        self._profiles = mean, offset
        self._dynamics, self._tail = behind(dynamics), behind(tail)
        taken = self._dynamics + self._tail
        self._in_terms, in_terms = behind(terms), behind(terms, limits[1])
        self._offset = affine_groups(
            offset, [x for x in behind([offset]) if x not in taken + in_terms]
        )
        taken += [x for group in self._offset for x in group]
        curved = behind([offset], limits[1])
        self._measurement = [x for x in dict.fromkeys(in_terms + curved) if x not in taken]
        normal = [
            value
            for x, value in reading.values.items()
            if x in reading.untransformed
            and isinstance(op_of(reading.laws[x]), NormalRV | MvNormalRV | FlatRV)
        ]
        free = [x for x in behind([mean]) if x in normal and x not in taken + self._measurement]
        self._mean = affine_groups(mean, free)
        self.nonlinear = self._dynamics + self._tail + self._measurement
        linear = [x for group in self._offset + self._mean for x in group]
        self.coordinates = Coordinates(self.nonlinear + linear, point)

    def groups(
        self,
        parameters: Callable[[Floats], Floats],
        z: Floats,
        priors: list[Tensor],
        in_theta: bool,
    ) -> Groups:
        """Give each position one role. If theta has all the dynamics, nudge z to find the idle."""
        dynamics, tail, measurement = map(
            self.coordinates.index, (self._dynamics, self._tail, self._measurement)
        )
        behind, idle = np.union1d(dynamics, tail), dynamics[:0]
        if in_theta:
            z, skipped = z + 0.01, [LOG_PRIOR, LOG_PRIOR_ALONE]
            theta = parameters(z)
            felt = [
                np.delete(parameters(x) != theta, skipped).any() for x in z + 0.01 * np.eye(z.size)
            ]
            idle = np.setdiff1d(behind, np.flatnonzero(felt))
        return Groups(
            dynamics=np.setdiff1d(dynamics, idle),
            tail=np.setdiff1d(tail, np.union1d(dynamics, idle)),
            measurement=measurement,
            idle=idle,
            mean=[self._linear(group, self._profiles[0], priors) for group in self._mean],
            offset=[self._linear(group, self._profiles[1], priors) for group in self._offset],
            in_terms=self.coordinates.index(self._in_terms),
            tail_moves=bool(np.intersect1d(dynamics, tail).size),
        )

    def _linear(self, group: list[Tensor], profile: Tensor, priors: list[Tensor]) -> Linear:
        def has_others(expression: Tensor) -> bool:
            return any(is_free_input(x) and x not in group for x in sources([expression]))

        own = [term for term in priors if depends_on(term, group)]
        return Linear(self.coordinates.index(group), has_others(profile), any(map(has_others, own)))
