"""exp, log and a point on the circle, written without calls or branches so that loops vectorise.

They are accurate to a few units in the last place over all normal doubles, and
they pass on NaN and infinity as the library functions do. Subnormal results of
``exp`` are flushed to zero, and so are subnormal arguments of ``log``.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from pymc_sv.kernels.arithmetic import fma
from pymc_sv.kernels.jit import inlined

_LOG2_HIGH, _LOG2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_TINY = float(np.finfo(np.float64).tiny)
# Adding this to a whole number leaves its biased exponent in the lowest bits.
_EXPONENT_CARRIER = 2.0**52 + 1023.0
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD

_EXP = tuple(1.0 / math.factorial(k) for k in range(13, -1, -1))
_ATANH = tuple(2.0 / k for k in range(21, 0, -2))
_SIN = tuple((-1.0) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_COS = tuple((-1.0) ** k / math.factorial(2 * k) for k in range(10, -1, -1))


def _bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _bits_of(_context: Any, value: Any) -> Any:
    return types.int64(types.float64), _bitcast


@intrinsic
def _float_of(_context: Any, bits: Any) -> Any:
    return types.float64(types.int64), _bitcast


_bits: Any = _bits_of
_float: Any = _float_of


@inlined
def _even_odd_horner(c: tuple[float, ...], x: float) -> float:
    """Evaluate the 14-term polynomial as two chains, which halves its latency."""
    s = x * x
    odd = fma(fma(fma(c[0], s, c[2]), s, c[4]), s, c[6])
    even = fma(fma(fma(c[1], s, c[3]), s, c[5]), s, c[7])
    odd = fma(fma(fma(odd, s, c[8]), s, c[10]), s, c[12])
    even = fma(fma(fma(even, s, c[9]), s, c[11]), s, c[13])
    return fma(odd, x, even)


@inlined
def _horner(c: tuple[float, ...], x: float) -> float:
    """Evaluate an 11-term polynomial, highest power first."""
    high = fma(fma(fma(fma(fma(c[0], x, c[1]), x, c[2]), x, c[3]), x, c[4]), x, c[5])
    return fma(fma(fma(fma(fma(high, x, c[6]), x, c[7]), x, c[8]), x, c[9]), x, c[10])


@inlined
def exp(x: float) -> float:
    """Return e to the power x; infinity above 709."""
    twos = np.rint(x * 1.4426950408889634)
    remainder = fma(twos, -_LOG2_LOW, fma(twos, -_LOG2_HIGH, x))
    value = _even_odd_horner(_EXP, remainder) * _float(_bits(twos + _EXPONENT_CARRIER) << 52)
    value = 0.0 if x < -708.0 else value
    return math.inf if x > 709.0 else value


@inlined
def log(x: float) -> float:
    """Return the natural logarithm of x."""
    exponent = (_bits(x) - _SQRT_HALF_BITS) >> 52
    mantissa = _float(_bits(x) - (exponent << 52))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    twos = float(np.int32(exponent))
    value = fma(twos, _LOG2_HIGH, fma(ratio, _horner(_ATANH, ratio * ratio), twos * _LOG2_LOW))
    special = -math.inf if x < _TINY else (x if x == math.inf else 0.0)
    return value + (special if x >= 0.0 else math.nan)


@inlined
def circle_point(fraction: float) -> tuple[float, float]:
    """Return the cosine and sine of 2 pi (fraction - 1/2), for a fraction in [0, 1]."""
    half = math.pi * (fraction - 0.5)
    sine, cosine = half * _horner(_SIN, half * half), _horner(_COS, half * half)
    return cosine * cosine - sine * sine, 2.0 * sine * cosine


@inlined
def unit_interval(bits: np.uint64) -> float:
    """Map the top 52 of 64 random bits to the open interval (0, 1)."""
    one_to_two = _float(np.int64(bits >> np.uint64(12)) | 0x3FF0000000000000)
    return one_to_two - (1.0 - 2.0**-53)
