"""exp, log and a point on the circle, written without calls or branches so that loops vectorise.

They are accurate to a few units in the last place over all normal doubles, and
they pass on NaN and infinity as the library functions do. Subnormal results of
``exp`` are flushed to zero, and so are subnormal arguments of ``log``.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from pymc_sv.kernels.simd.tracing import REAL, WHOLE, Real, intrinsic, traced, where

_LOG2_HIGH, _LOG2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_TINY = float(np.finfo(np.float64).tiny)
# Adding this to a number rounds it, and leaves it as a biased exponent in the lowest bits.
_EXPONENT_CARRIER = 1.5 * 2.0**52 + 1023.0
_CARRIER_BITS = int(np.float64(_EXPONENT_CARRIER).view(np.int64))
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def _economised(series: list[float], terms: int, low: float, high: float) -> tuple[float, ...]:
    """Shorten a power series for use on an interval (Lanczos, 1938); highest power first."""
    kept = np.array(series)
    while kept.size > terms:
        least = Chebyshev.basis(kept.size - 1, (low, high)).convert(kind=Polynomial).coef
        kept = (kept - least * (kept[-1] / least[-1]))[:-1]
    return tuple(kept[::-1].tolist())


_EXP2 = _economised([math.log(2) ** k / math.factorial(k) for k in range(15)], 11, -0.5, 0.5)
_EXP = tuple(c / math.log(2) ** k for k, c in zip(range(10, -1, -1), _EXP2, strict=True))
_ATANH = (*_economised([2 / k for k in range(3, 26, 2)], 7, 0.0, 0.0295), 2.0)
_SIN, _COS = (
    _economised(
        [(-1) ** k / math.factorial(2 * k + odd) for k in range(12)], 9, 0.0, math.pi**2 / 4
    )
    for odd in (1, 0)
)


def _horner(coefficients: tuple[float, ...], x: Real) -> Real:
    """Evaluate a polynomial, highest power first."""
    value = coefficients[0]
    for coefficient in coefficients[1:]:
        value = x * value + coefficient
    return value


@traced
def exp(x: Real) -> Real:
    """Return e to the power x; infinity above 709."""
    carried = x * 1.4426950408889634 + _EXPONENT_CARRIER
    twos = carried - _EXPONENT_CARRIER
    remainder = x - twos * _LOG2_HIGH - twos * _LOG2_LOW
    value = _horner(_EXP, remainder) * (carried.as_bits(WHOLE) << 52).as_bits(REAL)
    return where(x > 709.0, math.inf, where(x < -708.0, 0.0, value))


def small_power_of_two(x: Real) -> Real:
    """Return 2 to a traced power below 1000, in fewer steps than :func:`exp`."""
    carried = x + _EXPONENT_CARRIER
    fraction = _horner(_EXP2, x - (carried - _EXPONENT_CARRIER))
    return where(x < -1000.0, 0.0, (carried.as_bits(WHOLE) << 52).as_bits(REAL)) * fraction


@traced
def log(x: Real) -> Real:
    """Return the natural logarithm of x."""
    x = x * 1.0
    exponent = (x.as_bits(WHOLE) - _SQRT_HALF_BITS) >> 52
    mantissa = (x.as_bits(WHOLE) - (exponent << 52)).as_bits(REAL)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    # Unlike a conversion, this has vector instructions on every processor.
    twos = (exponent + _CARRIER_BITS).as_bits(REAL) - _EXPONENT_CARRIER
    value = twos * _LOG2_LOW + ratio * _horner(_ATANH, ratio * ratio) + twos * _LOG2_HIGH
    special = where(x < _TINY, -math.inf, where(x == math.inf, x, 0.0))
    return value + where(x >= 0.0, special, math.nan)


def sqrt(x: Real) -> Real:
    """Return the square root of a traced value."""
    return intrinsic("sqrt", x)


@traced
def circle_point(fraction: Real) -> tuple[Real, Real]:
    """Return the cosine and sine of 2 pi (fraction - 1/2), for a fraction in [0, 1]."""
    half = math.pi * (fraction - 0.5)
    sine, cosine = half * _horner(_SIN, half * half), _horner(_COS, half * half)
    return cosine * cosine - sine * sine, 2.0 * sine * cosine
