"""Random knots, and Metropolis decisions made block by block.

Block i runs from knot i - 1 up to knot i. A term of the density involves h[t]
and h[t+1], so with the knots held fixed each term belongs to one block and the
blocks can be accepted or rejected separately.
"""

import math

import numpy as np

from pymc_sv.kernels.jit import Floats, Integers, Matrix, Stream, inlined, inner
from pymc_sv.kernels.records import Record
from pymc_sv.kernels.simd.arithmetic import copy_into, dot, sum_of
from pymc_sv.kernels.simd.variates import acceptance_probability, fill_normal, uniform


def most_blocks(n: int) -> int:
    """Return the most blocks that leave every knot room to vary."""
    return max(1, n // 2 - 1)


class Knots(Record):
    """Splits a path into ``count`` blocks, afresh in each sweep."""

    count: int
    times: Integers  # (most,), of which count - 1 are in use
    totals: Matrix  # (4, most): a workspace, with a column for each block
    passed: float  # the total rate of acceptance since the last look, and the sweeps behind it
    sweeps: int

    def __init__(self, n: int, count: int) -> None:
        most = most_blocks(n)
        self.count = min(max(count, 1), most)
        self.times, self.totals = np.zeros(most, np.int64), np.zeros((4, most))


@inlined
def _bounds(knots: Integers, block: int, n: int) -> tuple[int, int]:
    return (knots[block - 1] if block else 0), (knots[block] if block < knots.size else n)


@inner
def draw_knots(stream: Stream, n: int, knots: Integers) -> None:
    """Place one knot uniformly in each inner cell of an even grid (Shephard and Pitt, 1997)."""
    cells = knots.size + 2
    for i in range(knots.size):
        first, end = n * (i + 1) // cells, n * (i + 2) // cells
        knots[i] = first + int(uniform(stream) * (end - first))


@inner
def fill_noise(stream: Stream, knots: Integers, noise: Floats) -> None:
    """Draw standard normals everywhere but at the knots, which get zero."""
    fill_normal(stream, noise)
    for k in knots:
        noise[k] = 0.0


@inner
def block_totals(terms: Floats, noise: Floats, weight: float, knots: Integers, out: Floats) -> None:
    """Sum ``terms + weight * noise**2`` over each block."""
    for block in range(knots.size + 1):
        start, end = _bounds(knots, block, terms.size)
        out[block] = sum_of(terms[start:end]) + weight * dot(noise[start:end], noise[start:end])


@inner
def _copy_block(source: Floats, knots: Integers, block: int, destination: Floats) -> None:
    start, end = _bounds(knots, block, source.size)
    copy_into(destination[start:end], source[start:end])


@inner
def accept_blocks(
    stream: Stream, new: Floats, old: Floats, knots: Integers, proposal: Floats, h: Floats
) -> float:
    """Copy each block into ``h`` with probability exp(new - old); return the mean probability.

    ``old`` gets 1 for a block that moved, and 0 for the others.
    """
    total = 0.0
    for block in range(knots.size + 1):
        probability = acceptance_probability(new[block] - old[block])
        total += probability
        old[block] = uniform(stream) < probability
        if old[block]:
            _copy_block(proposal, knots, block, h)
    return total / (knots.size + 1)


@inner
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
