"""An over-relaxed sweep through the parameters, run wholly on a stand-in for the model.

Calling the model's prior function costs more than a short likelihood does. So
theta(z) is tabulated along each coordinate and added up, which is accurate whenever
the priors are independent. The sweep is reversible under this stand-in, so one
Metropolis test against the true density makes it exact (Liu, 2001, section 9.4).

Along each direction a parabola is fitted, from a start that does not depend on the
present value, and the value is partly reflected in its vertex (Adler, 1981).
"""

import math
from typing import Any

from pymc_sv.kernels.jit import Integers, Matrix, Stack, Stream, Vector, inner
from pymc_sv.kernels.moves.parametrisations import Parametrisation
from pymc_sv.kernels.moves.proposals import Proposal
from pymc_sv.kernels.records import compiled
from pymc_sv.kernels.simd.arithmetic import copy_into
from pymc_sv.kernels.simd.variates import accepts, chi_squared, normal, uniform
from pymc_sv.kernels.targets.layout import DRIFT, LOG_PRIOR, PHI, SIGMA, START_MEAN, START_SD, TAIL
from pymc_sv.kernels.targets.target import State, Target

_MOST_FITS = 6
_FRESH_DRAWS = 0.15


@inner
def _reflect(stream: Stream, before: float, reflection: float) -> tuple[float, float]:
    """Propose a move that is reversible under Student's t with 5 degrees of freedom.

    A normal in its place, or a reflection every time, would stick in a skewed tail.
    """
    if uniform(stream) < _FRESH_DRAWS:
        reflection = 0.0
    variance = (1.0 - reflection**2) * (5.0 + before**2) / chi_squared(stream, 6)
    after = -reflection * before + math.sqrt(variance) * normal(stream)
    return after, 3.0 * math.log((5.0 + after**2) / (5.0 + before**2))


class Relaxation(Proposal):
    """The sweep as a proposal for d coordinates."""

    centres: Vector  # (d,)
    spacing: Vector  # (d,): between the nodes around each centre
    base: Vector  # theta at the centres
    changes: Stack  # (d, nodes, theta): its change at each node
    is_stationary: bool  # whether the drift and the start follow from mu, phi and sigma
    directions: Matrix  # (d, d): a row each, one conditional sd long
    duals: Matrix  # (d, d): their dual basis
    reflections: Vector  # (d,)
    reaches: Vector  # (d,): each direction's marginal sd
    position: Vector  # (d,): along the directions
    order: Integers  # (d,)
    theta: Vector
    # Those of the move under way.
    parametrisation: Parametrisation
    target: Target
    state: State

    @compiled
    def prepare(self, parametrisation: Parametrisation, target: Target, state: State) -> None:
        """Take the sums behind the stand-in."""
        self.parametrisation, self.target, self.state = parametrisation, target, state
        parametrisation.summarise(target, state)

    @compiled
    def propose(self, stream: Stream, z: Vector) -> float:
        """Sweep; return the stand-in's log density before, less after, or NaN if nothing moved."""
        position, order, index, size = self.position, self.order, self.index, self.index.size
        for j in range(size):
            position[j] = 0.0
            for i in range(size):
                position[j] += self.duals[j, i] * (z[index[i]] - self.centres[i])
            swap = int(uniform(stream) * (j + 1))
            order[j] = order[swap]
            order[swap] = j
        first = present = _stand_in(self)
        for j in order:
            old, vertex, sd = position[j], 0.0, math.nan
            for _ in range(_MOST_FITS):
                slope = bend = 0.0
                for side in range(-1, 2):
                    position[j] = vertex + side
                    value = _stand_in(self)
                    slope, bend = slope + 0.5 * side * value, bend + (-value if side else 2 * value)
                reach, sd = 2.0 * self.reaches[j], 1.0 / math.sqrt(bend)
                shift = slope / bend if bend > 0.0 else math.copysign(reach, slope)
                vertex += min(max(shift, -reach), reach)
                if abs(shift) < 2.5 * sd or math.isnan(slope):
                    break
            after, correction = _reflect(stream, (old - vertex) / sd, self.reflections[j])
            position[j] = vertex + sd * after
            value = _stand_in(self)
            if accepts(stream, value - present + correction):
                present = value
            else:
                position[j] = old
        for i in range(size):
            z[index[i]] = self.centres[i]
            for j in range(size):
                z[index[i]] += position[j] * self.directions[j, i]
        return first - present if present != first else math.nan


@inner
def _stand_in(sweep: Any) -> float:
    changes, theta = sweep.changes, sweep.theta
    size, nodes = changes.shape[:2]
    copy_into(theta, sweep.base)
    for i in range(size):
        place = 0.5 * (nodes - 1)
        for j in range(size):
            place += sweep.position[j] * sweep.directions[j, i] / sweep.spacing[i]
        if not abs(place) < 1e9:
            return math.nan
        node = min(max(int(place), 0), nodes - 2)
        for k in range(theta.size):
            below = changes[i, node, k]
            theta[k] += below + (place - node) * (changes[i, node + 1, k] - below)
    if sweep.is_stationary:
        theta[DRIFT] = theta[START_MEAN] * (1.0 - theta[PHI])
        theta[START_SD] = theta[SIGMA] / math.sqrt(1.0 - theta[PHI] ** 2)
    copy_into(theta[TAIL:LOG_PRIOR], sweep.state.theta[TAIL:LOG_PRIOR])
    return theta[LOG_PRIOR] + sweep.parametrisation.guide(sweep.target, sweep.state, theta)
