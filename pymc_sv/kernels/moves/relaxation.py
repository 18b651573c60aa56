"""An over-relaxed sweep through the parameters, run wholly on a stand-in for the model.

Calling the model's prior function costs more than a short likelihood does. So
theta(z) is tabulated along each coordinate and added up, which is accurate whenever
the priors are independent. The sweep is reversible under this stand-in, so one
Metropolis test against the true density makes it exact (Liu, 2001, section 9.4).

Along each direction a parabola is fitted, from a start that does not depend on the
present value, and the value is partly reflected in its vertex (Adler, 1981).

``tables`` is (changes, grid, base): theta's change at each node of each coordinate,
each coordinate's centre and node spacing, and theta at the centres.
"""

import math

from pymc_sv.kernels.jit import Floats, Integers, Stream, inner, kernel
from pymc_sv.kernels.moves.conditionals import Held, conditional_log_likelihood, fill_sums
from pymc_sv.kernels.simd.variates import accepts, normal, uniform
from pymc_sv.kernels.targets.layout import DRIFT, LOG_PRIOR, PHI, SIGMA, START_MEAN, START_SD, TAIL

Tables = tuple[Floats, Floats, Floats]
CENTRE, SPACING = range(2)
# axes: the directions, one per row and one conditional sd long; their dual basis; and in
# the first row of the last two slices, each direction's reflection and marginal sd.
DIRECTIONS, DUALS, REFLECTION, REACH = range(4)
# scratch rows, each as long as theta or the position, whichever is longer.
POSITION, ORDER, THETA = range(3)
_MOST_FITS = 6
_FRESH_DRAWS = 0.15


@inner
def _stand_in(
    frame: int, held: Held, tables: Tables, stationary: bool, axes: Floats, scratch: Floats
) -> float:
    changes, grid, base = tables
    position, theta = scratch[POSITION], scratch[THETA]
    size, nodes = changes.shape[:2]
    for k in range(base.size):
        theta[k] = base[k]
    for i in range(size):
        place = 0.5 * (nodes - 1)
        for j in range(size):
            place += position[j] * axes[DIRECTIONS, j, i] / grid[SPACING, i]
        if not abs(place) < 1e9:
            return math.nan
        node = min(max(int(place), 0), nodes - 2)
        for k in range(base.size):
            below = changes[i, node, k]
            theta[k] += below + (place - node) * (changes[i, node + 1, k] - below)
    if stationary:
        theta[DRIFT] = theta[START_MEAN] * (1.0 - theta[PHI])
        theta[START_SD] = theta[SIGMA] / math.sqrt(1.0 - theta[PHI] ** 2)
    theta[TAIL] = held[1][TAIL]
    return theta[LOG_PRIOR] + conditional_log_likelihood(frame, held, theta)


@inner
def _reflect(stream: Stream, before: float, reflection: float) -> tuple[float, float]:
    """Propose a move that is reversible under Student's t with 5 degrees of freedom.

    A normal in its place, or a reflection every time, would stick in a skewed tail.
    """
    if uniform(stream) < _FRESH_DRAWS:
        reflection = 0.0
    chi_squared = -2.0 * math.log(uniform(stream) * uniform(stream) * uniform(stream))
    variance = (1.0 - reflection**2) * (5.0 + before**2) / chi_squared
    after = -reflection * before + math.sqrt(variance) * normal(stream)
    return after, 3.0 * math.log((5.0 + after**2) / (5.0 + before**2))


@kernel
def relax(
    stream: Stream,
    frame: int,
    held: Held,
    tables: Tables,
    stationary: bool,
    axes: Floats,
    scratch: Floats,
    index: Integers,
    z: Floats,
) -> float:
    """Move ``z[index]`` in place; return the stand-in's log density before, less after."""
    position, order, size, centres = (
        scratch[POSITION],
        scratch[ORDER],
        index.size,
        tables[1][CENTRE],
    )
    fill_sums(frame, held)
    for j in range(size):
        position[j] = 0.0
        for i in range(size):
            position[j] += axes[DUALS, j, i] * (z[index[i]] - centres[i])
        swap = int(uniform(stream) * (j + 1))
        order[j] = order[swap]
        order[swap] = j
    first = present = _stand_in(frame, held, tables, stationary, axes, scratch)
    for turn in range(size):
        j = int(order[turn])
        old, vertex, sd = position[j], 0.0, math.nan
        for _ in range(_MOST_FITS):
            slope = bend = 0.0
            for side in range(-1, 2):
                position[j] = vertex + side
                value = _stand_in(frame, held, tables, stationary, axes, scratch)
                slope, bend = slope + 0.5 * side * value, bend + (-value if side else 2.0 * value)
            reach, sd = 2.0 * axes[REACH, 0, j], 1.0 / math.sqrt(bend)
            shift = slope / bend if bend > 0.0 else math.copysign(reach, slope)
            vertex += min(max(shift, -reach), reach)
            if abs(shift) < 2.5 * sd or math.isnan(slope):
                break
        after, correction = _reflect(stream, (old - vertex) / sd, axes[REFLECTION, 0, j])
        position[j] = vertex + sd * after
        value = _stand_in(frame, held, tables, stationary, axes, scratch)
        if accepts(stream, value - present + correction):
            present = value
        else:
            position[j] = old
    for i in range(size):
        z[index[i]] = centres[i]
        for j in range(size):
            z[index[i]] += position[j] * axes[DIRECTIONS, j, i]
    return first - present if present != first else math.nan
