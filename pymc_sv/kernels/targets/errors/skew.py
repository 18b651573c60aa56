"""Johnson's (1949) SU errors: eps = (sinh(tau z + shift) - centre) / sd for a normal shock z.

Theta has tau, the shift, the sd and the centre from TAIL on.
"""

from collections.abc import Callable

from pymc_sv.kernels.simd.elementary import log, sqrt
from pymc_sv.kernels.simd.tracing import Real, Rows, intrinsic, library, where
from pymc_sv.kernels.targets.errors.law import ErrorLaw, Point
from pymc_sv.kernels.targets.layout import TAIL


class Skewed(ErrorLaw):
    """Skewed, heavy-tailed errors of unit variance."""

    @staticmethod
    def density(theta: Rows) -> Callable[[Real], Point]:
        """Trace it."""
        tau, shift, sd, centre = (theta[TAIL + i] for i in range(4))
        gain = sd / tau
        height = log(gain)

        def at(error: Real) -> Point:
            x = sd * error + centre
            size, root = intrinsic("fabs", x), sqrt(x * x + 1.0)
            inverse = 1.0 / root
            # Near normal errors x is tiny, and its series keeps the digits that the log loses.
            series = size - size * size * size * (1.0 / 6.0)
            arc = intrinsic("copysign", where(size < 1e-3, series, log(size + root)), x)
            shock, slope, lean = (
                (arc - shift) * (1.0 / tau),
                gain * inverse,
                sd * x * inverse * inverse,
            )
            bend = slope * (slope - shock * lean) + sd * sd * inverse * inverse - 2.0 * lean * lean
            density = height - 0.5 * shock * shock - log(root)
            return Point(density, -shock * slope - lean, bend, shock, slope)

        return at

    @staticmethod
    def error(shock: Real, theta: Rows) -> Real:
        """Invert the shock."""
        tau, shift, sd, centre = (theta[TAIL + i] for i in range(4))
        return (library("sinh", tau * shock + shift) - centre) / sd
