"""The joint sampler's path update: split Hamiltonian dynamics on the whitened path u.

The standard normal part of the target rotates (u, p) exactly. What is left, the log density plus
|u|^2 / 2, acts through kicks, and is small where the Gaussian approximation is good. A quarter
turn takes a standard normal to an independent one.
"""

import math

import numpy as np

from pymc_sv.kernels.jit import Matrix, Vector
from pymc_sv.kernels.moves.blocks import Knots, accept_blocks, block_totals, draw_knots, fill_noise
from pymc_sv.kernels.moves.parametrisations import Whitened
from pymc_sv.kernels.moves.update import LEAPFROGS, PATH_ACCEPT, Chain, Update, report
from pymc_sv.kernels.records import compiled
from pymc_sv.kernels.simd.arithmetic import copy_into
from pymc_sv.kernels.simd.tracing import Real, Rows, tiles, traced
from pymc_sv.kernels.simd.variates import uniform
from pymc_sv.kernels.targets.layout import GRADIENT, TERMS, WITH_GRADIENT
from pymc_sv.kernels.targets.target import State, Target

_WANTED_REJECTION, _MOST_LEAPS = 0.27, 32
FIRST_ROUGHNESS = 5.0


@traced
def kick_and_rotate(force: Rows, kick: Real, turn: list[Real], u: Rows, momentum: Rows) -> None:
    """Kick by what the force has beyond a standard normal's, and turn by a cosine and a sine."""
    cosine, sine = turn
    for at in tiles(u.size):
        x = u[at]
        p = momentum[at] + kick * (force[at] + x)
        u[at], momentum[at] = cosine * x + sine * p, cosine * p - sine * x


class Hamiltonian(Update):
    """Draws the path given the parameters. With knots, each block is tested by itself."""

    whitened: Whitened
    hands_over: bool  # whether the next move is one of the parameters in that parametrisation
    knots: Knots
    roughness: float = FIRST_ROUGHNESS  # the rejection rate times the squared steps per turn
    seen_roughness: float  # its total since the last look, and the trajectories behind that
    trajectories: int
    position: Vector  # (size,), as are the next two
    momentum: Vector
    force: Vector
    block_factor: Matrix

    def __init__(self, whitened: Whitened, blocks: int) -> None:
        self.whitened, (rows, size) = whitened, whitened.factors.shape[1:]
        self.knots, self.block_factor = Knots(size, blocks), np.zeros((rows, size))
        self.position, self.momentum, self.force = np.zeros((3, size))

    @compiled
    def move(self, target: Target, state: State, chain: Chain) -> None:
        """Run one trajectory."""
        whitened, solver, stream = self.whitened, target.path.solver, chain.stream
        h, z, theta, work, trial = state.h, state.z, state.theta, whitened.work, whitened.trial
        position, momentum, force = self.position, self.momentum, self.force
        knots = self.knots.times[: self.knots.count - 1]
        before, after = self.knots.totals[0], self.knots.totals[1]
        old = new = target.log_density(h, z, theta, WITH_GRADIENT, work)
        factor = self.block_factor if knots.size else whitened.factors[whitened.side]
        if knots.size:
            draw_knots(stream, h.size, knots)
            whitened.factorise(target, z, theta, knots, h, factor)
        else:
            whitened.factor_side(whitened.side, target, z, theta, h)
        solver.whiten(factor, h, whitened.u)
        copy_into(position, whitened.u)
        fill_noise(stream, knots, momentum)
        block_totals(work[TERMS], momentum, -0.5, knots, before)
        steps = max(math.ceil(math.sqrt(self.roughness / _WANTED_REJECTION)), 2)
        leaps, angle = (
            min(steps, _MOST_LEAPS),
            0.5 * math.pi / steps * (0.85 + 0.3 * uniform(stream)),
        )
        # A rare short trajectory frees the chain where the tuned step is too long.
        is_short = uniform(stream) < 0.02
        if is_short:
            angle *= uniform(stream) ** 2
        for leap in range(leaps + 1):
            solver.pull_back(factor, work[GRADIENT], force)
            turn = (math.cos(angle), math.sin(angle)) if leap < leaps else (1.0, 0.0)
            kick_and_rotate(
                force, angle if 0 < leap < leaps else angle / 2, turn, position, momentum
            )
            if leap < leaps:
                solver.colour(factor, position, trial)
                new = target.log_density(trial, z, theta, WITH_GRADIENT, work)
        block_totals(work[TERMS], momentum, -0.5, knots, after)
        rate = accept_blocks(stream, after, before, knots, trial, h)
        whitened.is_held, whitened.value = (
            self.hands_over and not knots.size,
            new if before[0] else old,
        )
        if before[0]:
            copy_into(whitened.u, position)
        if not is_short:
            self.seen_roughness += min((1.0 - rate) * steps**2, 1e8)
            self.trajectories += 1
        report(chain.tally, PATH_ACCEPT, rate)
        report(chain.tally, LEAPFROGS, leaps)
