"""The generalised error distribution of unit variance (Nelson, 1991), with power = theta[TAIL].

Its density is proportional to exp(-|eps / s|^power): normal at 2, and Laplace at 1.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.simd.tracing import Real, Rows
from pymc_sv.kernels.targets.errors.law import NUMPY, TRACED, Point, SymmetricLaw
from pymc_sv.kernels.targets.layout import TAIL

# Added to a square, it keeps the slopes at an error of zero finite.
_TINY = 1e-200


def _log_scale(power: Any, maths: Any) -> Any:
    return 0.5 * (maths.gammaln(1.0 / power) - maths.gammaln(3.0 / power))


def _log_height(power: Any, maths: Any) -> Any:
    return maths.log(0.5 * power) - _log_scale(power, maths) - maths.gammaln(1.0 / power)


def _fall(error: Any, power: Any, log_scale: Any, maths: Any) -> Any:
    return maths.exp(power * (0.5 * maths.log(error * error + _TINY) - log_scale))


class Generalised(SymmetricLaw):
    """The law that ``errors="ged"`` names."""

    least, prior = 0.0, ("LogNormal", 0.5, 0.35)

    @staticmethod
    def density(theta: Rows) -> Callable[[Real], Point]:
        """Trace it."""
        power = theta[TAIL]
        log_scale = _log_scale(power, TRACED)
        height = _log_height(power, TRACED) + 0.5 * np.log(2 * np.pi)

        def at(error: Real) -> Point:
            fall = _fall(error, power, log_scale, TRACED)
            weight = power * fall / (error * error + _TINY)
            return Point(height - fall, -weight * error, (power - 1.0) * weight, error)

        return at

    @staticmethod
    def log_cdf(shock: Floats, theta: Floats) -> Floats:
        """Return the log distribution function."""
        fall = _fall(shock, theta[TAIL], _log_scale(theta[TAIL], NUMPY), NUMPY)
        beyond = 0.5 * special.gammaincc(1 / theta[TAIL], fall)
        return np.log(np.where(shock < 0, beyond, 1 - beyond))

    @staticmethod
    def log_pdf(error: Any, tail: Any, maths: Any) -> Any:
        """Return the log density."""
        return _log_height(tail, maths) - _fall(error, tail, _log_scale(tail, maths), maths)

    @staticmethod
    def within(error: Any, tail: Any, maths: Any) -> Any:
        """Return the probability of a smaller size."""
        return maths.gammainc(1 / tail, _fall(error, tail, _log_scale(tail, maths), maths))

    @staticmethod
    def from_variates(normal: Any, gamma: Callable[[Any], Any], tail: Any, maths: Any) -> Any:
        """Return a draw."""
        return (
            maths.sign(normal) * maths.exp(_log_scale(tail, maths)) * gamma(1 / tail) ** (1 / tail)
        )
