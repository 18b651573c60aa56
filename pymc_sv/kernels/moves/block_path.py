"""The block sampler's path update (Omori and Watanabe, 2008, Algorithm 1.2).

Between random knots, f is the conditional density and g the Gaussian at its mode, scaled to touch
f there. A candidate is drawn from min(f, g) by accept-reject, and then faces a Metropolis test.
All blocks are drawn at once, as they are independent.
"""

import math
from typing import Any

import numpy as np

from pymc_sv.kernels.jit import Floats, Integers, Vector, inner
from pymc_sv.kernels.moves.blocks import (
    Knots,
    accept_blocks,
    block_totals,
    draw_knots,
    fill_noise,
    screen_blocks,
)
from pymc_sv.kernels.moves.mode import ModeFinder
from pymc_sv.kernels.moves.parametrisations import Whitened
from pymc_sv.kernels.moves.update import BLOCKS, PATH_ACCEPT, SCREEN_ACCEPT, Chain, Update, report
from pymc_sv.kernels.records import compiled
from pymc_sv.kernels.simd.arithmetic import copy_into
from pymc_sv.kernels.targets.layout import PSEUDO_ROWS, TERMS, VALUE, WITH_CURVATURE
from pymc_sv.kernels.targets.target import State, Target

_MODE_TOLERANCE = 0.25
# A block with no candidate by then stays put. The chance of that does not depend on its present
# value, so the move stays exact.
_MOST_ROUNDS = 3


@inner
def _log_ratio(move: Any, target: Any, state: Any, h: Floats, noise: Floats, out: Floats) -> None:
    """Write log f - log g for each block, up to a constant."""
    work, knots = move.finder.work, move.knots.times[: move.knots.count - 1]
    target.log_density(h, state.z, state.theta, VALUE, work)
    block_totals(work[TERMS], noise, 0.5, knots, out)


class BlockPath(Update):
    """Draws the path given the parameters."""

    knots: Knots
    finder: ModeFinder
    # The search for the mode starts here. From the present block, the proposal would depend on it.
    reference: Vector
    # The share of the present block's image in the mode (Pitt and Shephard, 1996, section 3).
    relaxation: float
    reports: bool = True
    noise: Vector  # (n,), as are the next two
    draw: Vector
    proposal: Vector

    def __init__(
        self, target: Target, reference: Floats, knots: Knots, relaxation: float = 0.0
    ) -> None:
        self.knots, self.reference, self.relaxation = knots, reference.copy(), relaxation
        self.finder = ModeFinder(target, reference.size)
        self.noise, self.draw, self.proposal = np.zeros((3, reference.size))

    @compiled
    def find_mode(
        self, target: Target, h: Vector, z: Vector, theta: Vector, knots: Integers
    ) -> None:
        """Run the finder given the values of ``h`` at the knots."""
        copy_into(self.draw, self.reference)
        for k in knots:
            self.draw[k] = h[k]
        self.finder.find(target, z, theta, self.draw, _MODE_TOLERANCE, knots)

    @compiled
    def move(self, target: Target, state: State, chain: Chain) -> None:
        """Update every block once."""
        stream, solver, finder, count = (
            chain.stream,
            target.path.solver,
            self.finder,
            self.knots.count,
        )
        knots, totals, noise, draw = (
            self.knots.times[: count - 1],
            self.knots.totals,
            self.noise,
            self.draw,
        )
        at_mode, present, excess, kept = totals[0], totals[1], totals[2], totals[3, :count]
        draw_knots(stream, noise.size, knots)
        self.find_mode(target, state.h, state.z, state.theta, knots)
        copy_into(self.proposal, finder.mean)
        _log_ratio(self, target, state, finder.mean, finder.zeros, at_mode)
        solver.whiten(finder.factor, state.h, noise)
        _log_ratio(self, target, state, state.h, noise, present)
        kept[:], waiting, tried = math.nan, count, 0
        for _ in range(_MOST_ROUNDS):
            fill_noise(stream, knots, noise)
            solver.colour(finder.factor, noise, draw)
            _log_ratio(self, target, state, draw, noise, excess)
            for block in range(count):
                excess[block] -= at_mode[block]
            tried += waiting
            waiting = screen_blocks(stream, excess, knots, draw, kept, self.proposal)
            if not waiting:
                break
        self.weigh(target, state)
        moved, found = (
            accept_blocks(stream, kept, present, knots, self.proposal, state.h),
            count - waiting,
        )
        self.knots.passed += moved * found / tried
        self.knots.sweeps += 1
        if self.reports:
            report(chain.tally, PATH_ACCEPT, moved * count / max(found, 1))
            report(chain.tally, SCREEN_ACCEPT, found / tried)
            report(chain.tally, BLOCKS, count)

    @compiled
    def weigh(self, target: Target, state: State) -> None:
        """Turn the last of the totals and the second into the two sides of the Metropolis test."""
        totals, count = self.knots.totals, self.knots.count
        at_mode, present, excess, kept = totals[0], totals[1], totals[2], totals[3]
        if not self.relaxation:
            # Where f lies under g the candidate came from f itself, and only the excess counts.
            for b in range(count):
                present[b] = 0.0 if present[b] < at_mode[b] else present[b] - at_mode[b]
                kept[b] = 0.0 if kept[b] < 0.0 else kept[b]
            return
        mean, proposal, reverse, h = self.finder.mean, self.proposal, self.draw, state.h
        weight, spread = self.relaxation, math.sqrt(1 - self.relaxation**2)
        for t in range(h.size):
            change = spread * (proposal[t] - mean[t]) - weight * (h[t] - mean[t])
            proposal[t], reverse[t] = (
                mean[t] + change,
                mean[t] + (h[t] - mean[t] + weight * change) / spread,
            )
        for b in range(count):
            present[b] += (0.0 if kept[b] > 0.0 else kept[b]) - at_mode[b]
            kept[b] = 0.0
        for path, most in ((proposal, math.inf), (reverse, 0.0)):
            target.path.solver.whiten(self.finder.factor, path, self.noise)
            _log_ratio(self, target, state, path, self.noise, excess)
            for b in range(count):
                kept[b] += most if excess[b] - at_mode[b] > most else excess[b] - at_mode[b]


class HoldKnots(Update):
    """Sets up the parametrisation in which all but the knots follows (Pitt and Shephard, 1996).

    It draws new knots, and expands the likelihood at the mode given them. That mode is found at
    fixed parameters, so it depends on nothing that moves.
    """

    whitened: Whitened
    path: BlockPath
    z: Vector
    theta: Vector

    def parts(self) -> list[Update]:
        """List none: the path's update runs by itself."""
        return []

    @compiled
    def move(self, target: Target, state: State, chain: Chain) -> None:
        """Set the knots and the pseudo-observations."""
        path, whitened = self.path, self.whitened
        whitened.knots, whitened.is_factored = path.knots.times[: path.knots.count - 1], False
        draw_knots(chain.stream, state.h.size, whitened.knots)
        path.find_mode(target, state.h, self.z, self.theta, whitened.knots)
        target.log_density(path.finder.mean, self.z, self.theta, WITH_CURVATURE, whitened.work)
        for row in range(PSEUDO_ROWS):
            copy_into(whitened.pseudo[row], whitened.work[row])
