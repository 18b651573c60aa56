"""Random numbers inside kernels.

A stream is a one-element array holding the counter of SplitMix64 (Steele, Lea
and Flood, 2014). Each output is a hash of the counter alone, so a whole vector
of Box-Muller normals is computed in vector lanes. Handing a NumPy generator to
a kernel would cost more than a short sweep does.
"""

import math

import numpy as np

from pymc_sv.kernels.elementary import circle_point, exp, log, unit_interval
from pymc_sv.kernels.jit import Floats, Stream, at_run_time, inlined, kernel

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


def new_stream(generator: np.random.Generator) -> Stream:
    """Start a stream at a position drawn from ``generator``."""
    return generator.integers(2**64, size=1, dtype=np.uint64)


@inlined
def uniform_at(counter: np.uint64, offset: int) -> float:
    """Return the uniform variate ``offset`` places ahead of ``counter``."""
    x = counter + np.uint64(offset) * _INCREMENT
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return unit_interval(x ^ (x >> np.uint64(31)))


@inlined
def reserve(stream: Stream, count: int) -> np.uint64:
    """Advance the stream past ``count`` variates and return the counter they start at."""
    counter = stream[0]
    stream[0] = counter + np.uint64(count) * _INCREMENT
    return counter


@kernel
def uniform(stream: Stream) -> float:
    """Draw one variate uniform on (0, 1)."""
    return uniform_at(reserve(stream, at_run_time(1)), at_run_time(0))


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


@kernel
def fill_normal(stream: Stream, out: Floats) -> None:
    """Fill ``out`` with independent standard normal variates."""
    pairs = out.size // 2
    first, second = out[:pairs], out[pairs : 2 * pairs]
    counter = reserve(stream, 2 * pairs)
    for i in range(pairs):
        first[i] = math.sqrt(-2.0 * log(uniform_at(counter, i)))
    for i in range(pairs):
        cosine, sine = circle_point(uniform_at(counter, pairs + i))
        second[i] = first[i] * sine
        first[i] *= cosine
    if out.size % 2:
        out[-1] = normal(stream)
