"""Random numbers inside kernels.

A stream is a one-element array holding the counter of SplitMix64 (Steele, Lea
and Flood, 2014). Each output is a hash of the counter alone, so a whole vector
of Box-Muller normals is computed in vector registers. Handing a NumPy generator to
a kernel would cost more than a short sweep does.
"""

import math

import numpy as np

from pymc_sv.kernels.jit import Floats, Stream, at_run_time, inlined, kernel
from pymc_sv.kernels.simd.elementary import circle_point, exp, log, sqrt
from pymc_sv.kernels.simd.tracing import REAL, Real, Rows, tiles, traced

_INCREMENT = 0x9E3779B97F4A7C15


def new_stream(generator: np.random.Generator) -> Stream:
    """Start a stream at a position drawn from ``generator``."""
    return generator.integers(2**64, size=1, dtype=np.uint64)


def _top_bits(x: Real, dropped: int) -> Real:
    return (x >> dropped) & (2 ** (64 - dropped) - 1)


@traced
def uniform_at(counter: Real, offset: Real) -> Real:
    """Return the variate in (0, 1) that lies ``offset`` places ahead of ``counter``."""
    x = counter + offset * _INCREMENT
    x = (x ^ _top_bits(x, 30)) * 0xBF58476D1CE4E5B9
    x = (x ^ _top_bits(x, 27)) * 0x94D049BB133111EB
    one_to_two = (_top_bits(x ^ _top_bits(x, 31), 12) | 0x3FF0000000000000).as_bits(REAL)
    return one_to_two - (1.0 - 2.0**-53)


@inlined
def reserve(stream: Stream, count: int) -> np.uint64:
    """Advance the stream past ``count`` variates and return the counter they start at."""
    counter = stream[0]
    stream[0] = counter + np.uint64(count) * np.uint64(_INCREMENT)
    return counter


@kernel
def uniform(stream: Stream) -> float:
    """Draw one variate uniform on (0, 1)."""
    return uniform_at(reserve(stream, at_run_time(1)), 0)


@inlined
def acceptance_probability(log_ratio: float) -> float:
    """Return the Metropolis probability. A NaN or an infinite ratio is a rejection."""
    return exp(min(log_ratio, 0.0)) if log_ratio < math.inf else 0.0


@kernel
def accepts(stream: Stream, log_ratio: float) -> bool:
    """Make a Metropolis decision."""
    return uniform(stream) < acceptance_probability(log_ratio)


@kernel
def normal(stream: Stream) -> float:
    """Draw one standard normal variate."""
    return math.sqrt(-2.0 * math.log(uniform(stream))) * circle_point(uniform(stream))[0]


@inlined
def chi_squared(stream: Stream, degrees: int) -> float:
    """Draw one chi-squared variate of a few degrees of freedom."""
    product = 1.0
    for _ in range(degrees // 2):
        product *= uniform(stream)
    return -2.0 * math.log(product) + (normal(stream) ** 2 if degrees % 2 else 0.0)


@traced
def _fill_pairs(counter: Real, first: Rows, second: Rows) -> None:
    for at in tiles(first.size):
        first[at] = sqrt(-2.0 * log(uniform_at(counter, at.times)))
    for at in tiles(first.size):
        cosine, sine = circle_point(uniform_at(counter, at.times + first.size))
        first[at], second[at] = first[at] * cosine, first[at] * sine


@kernel
def fill_normal(stream: Stream, out: Floats) -> None:
    """Fill ``out`` with independent standard normal variates."""
    pairs = out.size // 2
    _fill_pairs(reserve(stream, 2 * pairs), out[:pairs], out[pairs:])
    if out.size % 2:
        out[-1] = normal(stream)
