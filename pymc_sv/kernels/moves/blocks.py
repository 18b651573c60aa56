"""Random knots, and Metropolis decisions made block by block.

Block i runs from knot i - 1 up to knot i. A term of the density involves h[t]
and h[t+1], so with the knots held fixed each term belongs to one block and the
blocks can be accepted or rejected separately.
"""

import math

from pymc_sv.kernels.jit import Floats, Integers, Stream, inlined, inner, kernel
from pymc_sv.kernels.simd.arithmetic import dot, sum_of
from pymc_sv.kernels.simd.variates import acceptance_probability, fill_normal, uniform


@inlined
def _bounds(knots: Integers, block: int, n: int) -> tuple[int, int]:
    return (knots[block - 1] if block else 0), (knots[block] if block < knots.size else n)


@kernel
def draw_knots(stream: Stream, n: int, knots: Integers) -> None:
    """Place one knot uniformly in each inner cell of an even grid (Shephard and Pitt, 1997)."""
    cells = knots.size + 2
    for i in range(knots.size):
        first, end = n * (i + 1) // cells, n * (i + 2) // cells
        knots[i] = first + int(uniform(stream) * (end - first))


@kernel
def fill_noise(stream: Stream, knots: Integers, noise: Floats) -> None:
    """Draw standard normals everywhere but at the knots, which get zero."""
    fill_normal(stream, noise)
    for k in knots:
        noise[k] = 0.0


@kernel
def block_totals(terms: Floats, noise: Floats, weight: float, knots: Integers, out: Floats) -> None:
    """Sum ``terms + weight * noise**2`` over each block."""
    for block in range(knots.size + 1):
        start, end = _bounds(knots, block, terms.size)
        out[block] = sum_of(terms[start:end]) + weight * dot(noise[start:end], noise[start:end])


@inner
def _copy_block(source: Floats, knots: Integers, block: int, destination: Floats) -> None:
    start, end = _bounds(knots, block, source.size)
    new, old = source[start:end], destination[start:end]
    for t in range(end - start):
        old[t] = new[t]


@kernel
def accept_blocks(
    stream: Stream, new: Floats, old: Floats, knots: Integers, proposal: Floats, h: Floats
) -> float:
    """Copy each block into ``h`` with probability exp(new - old); return the mean probability."""
    total = 0.0
    for block in range(knots.size + 1):
        probability = acceptance_probability(new[block] - old[block])
        total += probability
        if uniform(stream) < probability:
            _copy_block(proposal, knots, block, h)
    return total / (knots.size + 1)


@kernel
def screen_blocks(
    stream: Stream, excess: Floats, knots: Integers, draw: Floats, kept: Floats, proposal: Floats
) -> int:
    """Run one accept-reject round on the blocks that have no candidate yet.

    ``excess`` is the log of the target over its envelope at ``draw``. A block
    that passes goes into ``proposal``, and its excess replaces the NaN in ``kept``.

    Returns
    -------
    int
        The number of blocks still without a candidate.
    """
    waiting = 0
    for block in range(knots.size + 1):
        if math.isnan(kept[block]):
            if uniform(stream) < acceptance_probability(excess[block]):
                kept[block] = excess[block]
                _copy_block(draw, knots, block, proposal)
            else:
                waiting += 1
    return waiting
