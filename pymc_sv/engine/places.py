"""Let the joint sampler carry lambda along; see :mod:`pymc_sv.kernels.targets.places`."""

from dataclasses import replace

import numpy as np

from pymc_sv.engine.chain import Chain, Nested, Update
from pymc_sv.engine.paths import FirstOrder
from pymc_sv.engine.target import NO_KNOTS, State, Target
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.targets import places
from pymc_sv.kernels.targets.layout import RHO
from pymc_sv.kernels.targets.scales import FRAME_ROWS, colour_scales, whiten_scales


class GivenPlaces(FirstOrder):
    """The law of a Gaussian AR(1), its returns and v. The returns must not be given lambda."""

    def __init__(self, student: int) -> None:
        self.is_first_order, self._student = False, student
        self.shocks = FirstOrder().shocks  # type: ignore[method-assign]

    def resize(self, n: int) -> None:
        """Make the arrays."""
        self.v, self._room = np.zeros(n), np.zeros((places.ROOM_ROWS, n))

    def log_density(
        self,
        h: Floats,
        z: Floats,
        theta: Floats,
        data: Floats,
        student: int,
        depth: int,
        work: Floats,
    ) -> float:
        """Return the log density."""
        return places.log_density(h, self.v, data, theta, student, depth, self._room, work)

    def factorise(
        self,
        sites: Floats,
        z: Floats,
        theta: Floats,
        data: Floats,
        knots: Integers,
        h: Floats,
        factor: Floats,
    ) -> float:
        """Factor the surrogate."""
        given = sites, data, theta, self._student, knots, h
        return places.factorise_surrogate(*given, self._room, factor)

    def frame(self, state: State, data: Floats) -> tuple[Floats, bool]:
        """Return the approximation that ties v to lambda at a state, and its kind."""
        places.fit(state.h, data, state.theta, state.theta[RHO], self._student, self._room)
        return self._room[:FRAME_ROWS], bool(self._student)


def can_carry(target: Target) -> bool:
    """Tell whether a target keeps lambda, and is of the kind in which lambda can follow."""
    return (
        target.returns.errors.has_scales
        and target.path.is_first_order
        and not target.returns.varies
    )


class CarryingScales(Nested):
    """Runs ``updates`` on :meth:`inner`, in which the tail is a parameter like any other."""

    def __init__(self, target: Target) -> None:
        self.path, self.updates = GivenPlaces(target.returns.errors.student), list[Update]()
        self.path.resize(target.n)
        groups = target.groups
        measurement = np.union1d(groups.measurement, groups.tail)
        self._groups = replace(groups, measurement=measurement, tail=NO_KNOTS)

    def inner(self, target: Target) -> Target:
        """Return the target in which v stands for lambda."""
        return target.with_path(self.path, self._groups)

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Standardise lambda, run the updates, and rebuild it."""
        returns, log_scales, inner = target.returns, state.log_scales, self.inner(target)
        assert log_scales is not None
        returns.set_scales(None)
        whiten_scales(*self.path.frame(state, returns.data), log_scales, self.path.v)
        for update in self.updates:
            update(inner, state, chain)
        colour_scales(*self.path.frame(state, returns.data), self.path.v, log_scales)
        returns.set_scales(log_scales)
