"""Student-t errors with nu = theta[TAIL], whose density is a power of 1 + eps^2 / c."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pymc_sv.kernels.jit import Floats, inlined
from pymc_sv.kernels.simd.elementary import log
from pymc_sv.kernels.simd.tracing import Real, Rows, library
from pymc_sv.kernels.targets.errors.law import Point, SymmetricLaw
from pymc_sv.kernels.targets.layout import TAIL

# The laws of lambda: log-normal, and the inverse gammas of a t of unit variance and of unit scale.
NOT_STUDENT, UNIT_VARIANCE, UNIT_SCALE = range(3)


@inlined
def student_spread(nu: float, student: int) -> float:
    """Return c."""
    return nu - 2.0 if student == UNIT_VARIANCE else nu


class Student(SymmetricLaw):
    """The t of unit variance."""

    student, least = UNIT_VARIANCE, 2.0

    @classmethod
    def density(cls, theta: Rows) -> Callable[[Real], Point]:
        """Trace it."""
        nu = theta[TAIL]
        c, power = student_spread.py_func(nu, cls.student), nu + 1.0  # type: ignore[attr-defined]
        height = library("lgamma", 0.5 * power) - library("lgamma", 0.5 * nu) - 0.5 * log(0.5 * c)

        def at(error: Real) -> Point:
            ratio = 1.0 + error * error * (1.0 / c)
            weight = (power / c) / ratio
            bend = weight * (weight * (2.0 * c / power) - 1.0)
            return Point(height - 0.5 * power * log(ratio), -weight * error, bend, error)

        return at

    @classmethod
    def log_cdf(cls, shock: Floats, theta: Floats) -> Floats:
        """Return the log distribution function."""
        nu = theta[TAIL]
        return np.log(special.stdtr(nu, shock * np.sqrt(nu / student_spread(nu, cls.student))))

    @staticmethod
    def log_pdf(error: Any, tail: Any, maths: Any) -> Any:
        """Return the log density."""
        height = maths.gammaln((tail + 1) / 2) - maths.gammaln(tail / 2)
        height -= 0.5 * maths.log(np.pi * (tail - 2))
        return height - (tail + 1) / 2 * maths.log1p(error**2 / (tail - 2))

    @staticmethod
    def within(error: Any, tail: Any, maths: Any) -> Any:
        """Return the probability of a smaller size."""
        return maths.betainc(0.5, tail / 2, error**2 / (tail - 2 + error**2))

    @staticmethod
    def from_variates(normal: Any, gamma: Callable[[Any], Any], tail: Any, maths: Any) -> Any:
        """Return a draw."""
        return normal * maths.sqrt((tail / 2 - 1) / gamma(tail / 2))


class ScaledStudent(Student):
    """The t of unit scale, which allows nu <= 2. PyMC declares it, so only the kernels use this."""

    student = UNIT_SCALE
