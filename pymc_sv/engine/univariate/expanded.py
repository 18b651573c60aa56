"""The approximation of a path whose terms tie neighbouring times, as leverage by hand does.

Pseudo-observations know one time each, so they would miss how such terms pin the path's shocks.
Here the whole density is expanded to second order, anew for each z, near its mode. The search for
that starts at their points, so it does not depend on the present path.
"""

import math

import numpy as np

from pymc_sv.engine.univariate.target import Target
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.linalg.band import Banded
from pymc_sv.kernels.linalg.solver import LOW, ROOT, SHIFT
from pymc_sv.kernels.targets.layout import GRADIENT, POINT, WITH_GRADIENT
from pymc_sv.kernels.targets.target import PathLaw, Returns

_MOST_STEPS, _NEAR = 5, 0.1
_NUDGE, _DAMPINGS = 1e-4, (0.0, *4.0 ** np.arange(-1, 12))


class Expanded(PathLaw):
    """The path of ``plain``, none of whose terms ties times further apart than ``reach``."""

    def __init__(self, plain: Target, reach: int) -> None:
        self._plain, self._reach = plain, reach
        self.solver = self._band = Banded.of_width(reach)

    def resize(self, n: int) -> None:
        """Resize the plain target."""
        self._plain.loaded()

    def log_density(
        self, h: Floats, z: Floats, theta: Floats, returns: Returns, depth: int, work: Floats
    ) -> float:
        """Return the plain path's."""
        return self._plain.path.log_density(h, z, theta, returns, depth, work)

    def innovations(self, h: Floats, z: Floats, theta: Floats, eta: Floats, rho: Floats) -> None:
        """Write the plain path's."""
        self._plain.path.innovations(h, z, theta, eta, rho)

    def factorise(
        self,
        pseudo: Floats,
        z: Floats,
        theta: Floats,
        data: Floats,
        knots: Integers,
        h: Floats,
        factor: Floats,
    ) -> float:
        """Take Newton steps."""
        point, zeros, mode = pseudo[POINT].copy(), np.zeros(h.size), np.empty(h.size)
        for _ in range(_MOST_STEPS):
            log_jacobian = self._expand(point, z, theta, factor)
            self._band.colour(factor, zeros, mode)
            if not (distance := np.abs(mode - point).max()) > _NEAR:
                break
            point += (mode - point) / max(distance, 1.0)
        return log_jacobian

    def _expand(self, point: Floats, z: Floats, theta: Floats, factor: Floats) -> float:
        """Read the band off gradients, with times nudged that are too far apart to meet."""
        plain, period = self._plain, 2 * self._reach + 1
        band, times = np.zeros(factor.shape), np.arange(point.size)

        def gradient(x: Floats) -> Floats:
            plain.log_density(x, z, theta, WITH_GRADIENT, plain.scratch)
            return plain.scratch[GRADIENT].copy()

        band[SHIFT] = gradient(point)
        for first in range(period):
            fall = (band[SHIFT] - gradient(point + _NUDGE * (times % period == first))) / _NUDGE
            for lag in range(self._reach + 1):
                band[ROOT + lag, first : point.size - lag : period] = fall[first + lag :: period]
        for damping in _DAMPINGS:
            factor[:] = band
            factor[ROOT] += damping
            if math.isfinite(log_jacobian := self._band.factorise(factor)):
                break
        factor[SHIFT] += point
        for lag in range(1, self._reach + 1):
            factor[SHIFT, :-lag] -= factor[LOW + lag - 1, :-lag] * point[lag:]
        return log_jacobian
