"""Whole sweeps of the joint sampler on one Gaussian AR(1) path."""

import math
from typing import NamedTuple

from pymc_sv.kernels import lanes
from pymc_sv.kernels.jit import Floats, Integers, at_run_time, inner, kernel
from pymc_sv.kernels.lanes import FACTOR, PHASE, TRIAL, WHITE, copy_into, draw_path
from pymc_sv.kernels.linalg.tridiagonal import colour
from pymc_sv.kernels.moves import proposals
from pymc_sv.kernels.simd.variates import accepts, uniform
from pymc_sv.kernels.sweeps import (
    LEAPFROGS,
    PARAMETER_ACCEPT,
    PATH_ACCEPT,
    Sweep,
    adopt,
    is_possible,
    redraw_zeros,
    report,
)
from pymc_sv.kernels.targets.density import VALUE, WITH_GRADIENT, log_density
from pymc_sv.kernels.targets.layout import FACTOR_ROWS, LOG_PRIOR, SCORE, SITE_ROWS
from pymc_sv.kernels.targets.surrogate import factorise_surrogate

_SPARE = lanes.ROOM_ROWS
_SHIFTED = _SPARE + FACTOR_ROWS
ROOM_ROWS = _SHIFTED + SITE_ROWS


class Tuned(NamedTuple):
    """What warm-up learns: the sites and their slopes, the proposals, and a scale's mirror."""

    sites: Floats
    sloped: Integers
    centre: Floats
    slopes: Floats
    bends: Floats
    roughness: float
    positions: Integers
    moves: int
    mixture: Floats
    level: Floats
    walk_share: float
    walk_root: Floats
    walk_scale: float
    noise: Floats
    mirror: Integers
    side: float


@inner
def _factorise(sweep: Sweep, tuned: Tuned, z: Floats, theta: Floats, factor: Floats) -> float:
    sites, room, n = tuned.sites, sweep.room, sweep.h.size
    for j in range(tuned.sloped.size):
        before, sites = sites, room[_SHIFTED:ROOM_ROWS]
        copy_into(sites[0], before[0])
        change = z[tuned.sloped[j]] - tuned.centre[j]
        if tuned.bends[j]:
            change = math.expm1(tuned.bends[j] * change) / tuned.bends[j]
        for row in range(SCORE, SITE_ROWS):
            new, old, slope = sites[row], before[row], tuned.slopes[j, (row - SCORE) * n :]
            for t in range(n):
                new[t] = old[t] + change * slope[t]
    return factorise_surrogate(sites, sweep.data, theta, tuned.positions[:0], sweep.h, factor)


@inner
def _flip(z: Floats, mirror: Integers) -> None:
    for i in mirror:
        z[i] = -z[i]


@inner
def _propose(sweep: Sweep, tuned: Tuned) -> float:
    """Fill ``new_z`` on the present side of the mirror; return the proposal's correction."""
    stream, z, mirror, correction = sweep.stream, sweep.new_z, tuned.mirror, 0.0
    copy_into(z, sweep.z)
    is_beyond = mirror.size > 0 and z[mirror[0]] * tuned.side < 0
    if is_beyond:
        _flip(z, mirror)
    if uniform(stream) < tuned.walk_share:
        proposals.walk(stream, tuned.walk_root, tuned.walk_scale, tuned.positions, tuned.noise, z)
    else:
        correction = proposals.draw_independent(
            stream, tuned.mixture, tuned.level, tuned.positions, tuned.noise, z
        )
    if mirror.size > 0 and z[mirror[0]] * tuned.side < 0:
        return -math.inf
    if is_beyond:
        _flip(z, mirror)
    return correction


@kernel
def run(
    sweep: Sweep, tuned: Tuned, sweeps: int, paths: Floats, zs: Floats, tallies: Floats
) -> None:
    """Make a draw for each row of ``paths``, ``zs`` and ``tallies``."""
    stream, h, z, theta, data, student, _, _, _, new_z, new_theta, room = sweep
    factor, spare, trial, u = room[FACTOR:PHASE], room[_SPARE:_SHIFTED], room[TRIAL], room[WHITE]
    value_only, gradient = at_run_time(VALUE), at_run_time(WITH_GRADIENT)
    log_jacobian = _factorise(sweep, tuned, z, theta, factor)
    for turn in range(len(paths) * sweeps):
        tally = tallies[turn // sweeps]
        redraw_zeros(sweep)
        value = log_density(h, data, theta, student, gradient, room)
        value, rate, leaps, _ = draw_path(
            stream, h, (data, theta, student), value, tuned.roughness, factor, room, None, None
        )
        report(tally, at_run_time(PATH_ACCEPT), rate)
        report(tally, at_run_time(LEAPFROGS), float(leaps))
        for _move in range(tuned.moves):
            correction, accepted = _propose(sweep, tuned), False
            if is_possible(sweep, correction):
                new_jacobian = _factorise(sweep, tuned, new_z, new_theta, spare)
                colour(spare, u, trial)
                new = log_density(trial, data, new_theta, student, value_only, room)
                correction += new_jacobian - log_jacobian + new_theta[LOG_PRIOR] - theta[LOG_PRIOR]
                accepted = accepts(stream, new - value + correction)
                if accepted:
                    adopt(sweep)
                    copy_into(h, trial)
                    value, log_jacobian, factor, spare = new, new_jacobian, spare, factor
            report(tally, at_run_time(PARAMETER_ACCEPT), 1.0 * accepted)
        if tuned.mirror.size and uniform(stream) < 0.5:
            copy_into(new_z, z)
            _flip(new_z, tuned.mirror)
            if is_possible(sweep, 0.0):
                new = log_density(h, data, new_theta, student, value_only, room)
                if accepts(stream, new - value + new_theta[LOG_PRIOR] - theta[LOG_PRIOR]):
                    adopt(sweep)
                    log_jacobian = _factorise(sweep, tuned, z, theta, factor)
        copy_into(paths[turn // sweeps], h)
        copy_into(zs[turn // sweeps], z)
