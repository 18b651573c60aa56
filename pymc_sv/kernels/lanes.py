"""The joint sampler's sweep over the k lanes of a panel.

Arrays have the lane first and time last, so that a lane's whole sweep runs in cache and its
loops vectorise along time. Nothing here depends on k. ``latent`` and ``noise`` are (k, n) or
None; see :mod:`pymc_sv.kernels.lane_laws`.
"""

import math
from typing import Any

import numpy as np

from pymc_sv.kernels.jit import Floats, Integers, Stream, allocating, at_run_time, inner, kernel
from pymc_sv.kernels.lane_laws import LAW_ROWS, MEAN, PLACES, centre_returns, residual_density
from pymc_sv.kernels.linalg.tridiagonal import colour, whiten
from pymc_sv.kernels.moves.blocks import accept_blocks, block_totals, draw_knots, fill_noise
from pymc_sv.kernels.moves.hamiltonian import MOMENTUM, PHASE_ROWS, POSITION, kick_and_rotate
from pymc_sv.kernels.simd.arithmetic import dot
from pymc_sv.kernels.simd.variates import acceptance_probability, accepts, fill_normal, uniform
from pymc_sv.kernels.targets import places
from pymc_sv.kernels.targets.density import VALUE, WITH_GRADIENT, WITH_SITES
from pymc_sv.kernels.targets.layout import (
    FACTOR_ROWS,
    LOG_PRIOR,
    LOG_PRIOR_ALONE,
    OBSERVED,
    RHO,
    TAIL,
    TERMS,
)
from pymc_sv.kernels.targets.scales import FRAME_ROWS, accept_scales, colour_scales, whiten_scales
from pymc_sv.kernels.targets.surrogate import blend_sites, factorise_surrogate

# A candidate's theta has here the log density of the independence proposal.
LOG_PROPOSAL = LOG_PRIOR_ALONE
FACTOR = LAW_ROWS
PHASE = FACTOR + FACTOR_ROWS
TRIAL, WHITE, KNOTS, BEFORE, AFTER, ROOM_ROWS = range(PHASE + PHASE_ROWS, PHASE + PHASE_ROWS + 6)
# A lane's tally: its roughness and blocks; of the last sweep the rate, leaps, moves that passed
# and chosen candidate; and its rounds.
ROUGHNESS, BLOCKS, PATH_RATE, LEAPS, PASSED, CHOSEN, ROUNDS, TALLY_COLUMNS = range(8)
WANTED_REJECTION, MOST_LEAPS = 0.27, 32
# A chain may have left what warm-up saw, so a move in blocks allows for a roughness up to this.
_MOST_FEARED = 12.0


@allocating
def lane_of(array: Any, lane: int) -> Any:
    """Return a lane of an array that may be None."""
    if array is None:
        return None
    return array[lane]


@kernel
def copy_into(target: Floats, source: Floats) -> None:
    """Copy a vector, without the slow checks of slice assignment."""
    for t in range(target.size):
        target[t] = source[t]


@inner
def _factorise(
    sites: Floats,
    data: Floats,
    theta: Floats,
    student: int,
    knots: Integers,
    h: Floats,
    room: Floats,
    latent: Any,
) -> float:
    factor = room[FACTOR:PHASE]
    if latent is not None:
        return places.factorise_surrogate(
            sites, data, theta, student, knots, h, room[PLACES:], factor
        )
    return factorise_surrogate(sites, data, theta, knots, h, factor)


@inner
def _travel(
    stream: Stream,
    given: Any,
    roughness: float,
    factor: Floats,
    room: Floats,
    latent: Any,
    noise: Any,
) -> tuple[float, int, int]:
    """Run the phase's trajectory; return the last density, the leaps and the steps per turn.

    ``given`` has the data, theta and the errors' code. A rare short trajectory, which frees the
    chain where the tuned step is too long, reports no steps.
    """
    phase, trial, gradient, new = room[PHASE:TRIAL], room[TRIAL], at_run_time(WITH_GRADIENT), 0.0
    data, theta, student = given
    steps = max(math.ceil(math.sqrt(roughness / WANTED_REJECTION)), 2)
    leaps = min(steps, MOST_LEAPS)
    angle = 0.5 * math.pi / steps * (0.85 + 0.3 * uniform(stream))
    if uniform(stream) < 0.02:
        angle, steps = angle * uniform(stream) ** 2, 0
    for leap in range(leaps):
        kick_and_rotate(factor, room, angle if leap else angle / 2, angle, phase, trial)
        new = residual_density(trial, data, theta, student, gradient, room, latent, noise)
    kick_and_rotate(factor, room, angle / 2, 0.0, phase, trial)
    return new, leaps, steps


@inner
def draw_path(
    stream: Stream,
    h: Floats,
    given: Any,
    value: float,
    roughness: float,
    factor: Floats,
    room: Floats,
    latent: Any,
    noise: Any,
) -> tuple[float, float, int, int]:
    """Move the whole path, given the density's ``value`` and in ``room`` its gradient.

    Returns the new value, the acceptance rate, and the counts of :func:`_travel`. The whitened
    path is left in ``room``.
    """
    u, position, momentum = room[WHITE], room[PHASE + POSITION], room[PHASE + MOMENTUM]
    whiten(factor, h, u)
    copy_into(position, u)
    fill_normal(stream, momentum)
    energy = value - 0.5 * dot(momentum, momentum)
    new, leaps, steps = _travel(stream, given, roughness, factor, room, latent, noise)
    rate = acceptance_probability(new - 0.5 * dot(momentum, momentum) - energy)
    if uniform(stream) < rate:
        value = new
        copy_into(h, room[TRIAL])
        copy_into(u, position)
    return value, rate, leaps, steps


@inner
def _draw_blocks(
    stream: Stream,
    h: Floats,
    given: Any,
    roughness: float,
    knots: Integers,
    room: Floats,
    latent: Any,
    noise: Any,
) -> tuple[float, int]:
    """Move the path between knots, and test each block, so that none holds up the others."""
    factor, momentum = room[FACTOR:PHASE], room[PHASE + MOMENTUM]
    whiten(factor, h, room[PHASE + POSITION])
    fill_noise(stream, knots, momentum)
    block_totals(room[TERMS], momentum, -0.5, knots, room[BEFORE])
    _, leaps, _ = _travel(stream, given, roughness, factor, room, latent, noise)
    block_totals(room[TERMS], momentum, -0.5, knots, room[AFTER])
    return accept_blocks(stream, room[AFTER], room[BEFORE], knots, room[TRIAL], h), leaps


@inner
def _centred(data: Floats, theta: Floats, mean: float) -> float:
    """Bring the residuals from one mean to that of theta, which is returned."""
    if theta[MEAN] != mean:
        centre_returns(data, theta)
    return theta[MEAN]


@kernel
def sweep_lane(
    stream: Stream,
    h: Floats,
    data: Floats,
    sites: Floats,
    thetas: Floats,
    student: int,
    weight: float,
    tally: Floats,
    room: Floats,
    latent: Any,
    noise: Any,
) -> None:
    """Draw the whitened path, and then hold it while testing each candidate of ``thetas``.

    Row 0 is the present theta, row 1 a symmetric step from it, and the rest are independent draws,
    which are dealt out among the tally's rounds. A ``weight`` above zero tunes the sites and the
    number of leaps.
    """
    factor, trial, u, rounds = room[FACTOR:PHASE], room[TRIAL], room[WHITE], int(tally[ROUNDS])
    knots, value_only = room[KNOTS, : int(tally[BLOCKS]) - 1].view(np.int64), at_run_time(VALUE)
    no_knots, chosen, mean, passed, rates = knots[:0], 0, math.nan, 0.0, 0.0
    for turn in range(rounds):
        theta, roughness, learns = thetas[chosen], tally[ROUGHNESS], weight > 0 and turn == 0
        given, depth = (data, theta, student), WITH_SITES if learns else WITH_GRADIENT
        mean = _centred(data, theta, mean)
        value = residual_density(h, data, theta, student, depth, room, latent, noise)
        if learns:
            blend_sites(sites, room, weight)
        draw_knots(stream, h.size, knots)
        log_jacobian = _factorise(sites, data, theta, student, knots, h, room, latent)
        if knots.size:
            roughness = max(roughness, _MOST_FEARED * uniform(stream) ** 2)
            rate, leaps = _draw_blocks(stream, h, given, roughness, knots, room, latent, noise)
            value = residual_density(h, data, theta, student, value_only, room, latent, noise)
            log_jacobian = _factorise(sites, data, theta, student, no_knots, h, room, latent)
            whiten(factor, h, u)
        else:
            value, rate, leaps, steps = draw_path(
                stream, h, given, value, roughness, factor, room, latent, noise
            )
            if learns and steps:
                seen = min((1.0 - rate) * steps**2, 1e8)
                tally[ROUGHNESS] += (seen - roughness) * min(1.7 * weight, 0.5)
        value, rates = value + log_jacobian + theta[LOG_PRIOR], rates + rate
        for m in range(1 + turn, len(thetas), rounds):
            theta = thetas[m]
            if not theta[LOG_PRIOR] > -math.inf:
                continue
            new = _factorise(sites, data, theta, student, no_knots, h, room, latent)
            colour(factor, u, trial)
            mean = _centred(data, theta, mean)
            new += residual_density(trial, data, theta, student, value_only, room, latent, noise)
            back = thetas[chosen, LOG_PROPOSAL] - theta[LOG_PROPOSAL] if m > 1 else 0.0
            if accepts(stream, new + theta[LOG_PRIOR] - value + back):
                value, chosen, passed = new + theta[LOG_PRIOR], m, passed + (m > 1)
                copy_into(h, trial)
    tally[PATH_RATE], tally[LEAPS] = rates / rounds, leaps
    tally[PASSED], tally[CHOSEN] = passed, chosen


@allocating
def sweep_lanes(
    stream: Stream,
    h: Floats,
    data: Floats,
    sites: Floats,
    thetas: Floats,
    student: int,
    weight: float,
    tally: Floats,
    room: Floats,
    latent: Any,
) -> None:
    """Run :func:`sweep_lane` on every lane."""
    for i in range(h.shape[0]):
        own = lane_of(latent, i)
        sweep_lane(
            stream, h[i], data[i], sites[i], thetas[i], student, weight, tally[i], room, own, None
        )


@allocating
def follow(
    u: Floats,
    h: Floats,
    whitens: bool,
    data: Floats,
    sites: Floats,
    theta: Floats,
    student: int,
    depth: int,
    room: Floats,
    latent: Any,
    noise: Any,
) -> Floats:
    """Colour ``u`` into ``h``, or whiten ``h`` into ``u``; return each lane's density of ``u``.

    At the depth of the sites, they are replaced by those of ``h``.
    """
    values, factor, no_knots = np.empty(h.shape[0]), room[FACTOR:PHASE], np.empty(0, np.int64)
    for i in range(h.shape[0]):
        own, added = lane_of(latent, i), lane_of(noise, i)
        values[i] = _factorise(sites[i], data[i], theta[i], student, no_knots, h[i], room, own)
        if whitens:
            whiten(factor, h[i], u[i])
        else:
            colour(factor, u[i], h[i])
        centre_returns(data[i], theta[i])
        values[i] += residual_density(h[i], data[i], theta[i], student, depth, room, own, added)
        if depth >= WITH_SITES and math.isfinite(values[i]):
            blend_sites(sites[i], room, 0.7)
    return values


@inner
def _fit_scales(h: Floats, data: Floats, theta: Floats, student: int, room: Floats) -> None:
    centre_returns(data, theta)
    places.fit(h, data, theta, theta[RHO], student, room[PLACES:])


@kernel
def redraw_scales(
    stream: Stream,
    h: Floats,
    data: Floats,
    theta: Floats,
    student: int,
    room: Floats,
    log_scales: Floats,
    v: Floats,
) -> None:
    """Move each log lambda by an independence move, and write its standardised place to ``v``."""
    frame, is_t, fresh, proposal = (
        room[PLACES : PLACES + FRAME_ROWS],
        student != 0,
        room[WHITE],
        room[TRIAL],
    )
    for i in range(h.shape[0]):
        _fit_scales(h[i], data[i], theta[i], student, room)
        whiten_scales(frame, is_t, log_scales[i], v[i])
        fill_normal(stream, fresh)
        colour_scales(frame, is_t, fresh, proposal)
        observed, tail = data[i, OBSERVED], theta[i, TAIL]
        accept_scales(stream, frame, observed, tail, is_t, v[i], fresh, proposal, log_scales[i])
        whiten_scales(frame, is_t, log_scales[i], v[i])


@kernel
def restore_scales(
    h: Floats,
    data: Floats,
    theta: Floats,
    student: int,
    room: Floats,
    log_scales: Floats,
    v: Floats,
) -> None:
    """Turn ``v`` back into log lambda."""
    for i in range(h.shape[0]):
        _fit_scales(h[i], data[i], theta[i], student, room)
        colour_scales(room[PLACES : PLACES + FRAME_ROWS], student != 0, v[i], log_scales[i])
