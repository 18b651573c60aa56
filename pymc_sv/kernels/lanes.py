"""The joint sampler's sweep over the k lanes of a panel.

Arrays have the lane first and time last, so that a lane's whole sweep runs in cache and its
loops vectorise along time. Nothing here depends on k. ``latent`` and ``noise`` are (k, n) or
None; see :mod:`pymc_sv.kernels.lane_laws`.
"""

import math
from typing import Any

import numpy as np

from pymc_sv.kernels import places
from pymc_sv.kernels.arithmetic import dot
from pymc_sv.kernels.density import VALUE, WITH_GRADIENT, WITH_SITES
from pymc_sv.kernels.hamiltonian import MOMENTUM, PHASE_ROWS, POSITION, kick_and_rotate
from pymc_sv.kernels.jit import Floats, Stream, allocating, at_run_time, inner, kernel
from pymc_sv.kernels.lane_laws import LAW_ROWS, PLACES, centre_returns, residual_density
from pymc_sv.kernels.layout import (
    FACTOR_ROWS,
    LOG_PRIOR,
    LOG_PRIOR_ALONE,
    OBSERVED,
    RHO,
    TAIL,
)
from pymc_sv.kernels.scales import FRAME_ROWS, accept_scales, colour_scales, whiten_scales
from pymc_sv.kernels.surrogate import blend_sites, factorise_surrogate
from pymc_sv.kernels.tridiagonal import colour, whiten
from pymc_sv.kernels.variates import acceptance_probability, accepts, fill_normal, uniform

# A candidate's theta has here the log density of the independence proposal.
LOG_PROPOSAL = LOG_PRIOR_ALONE
FACTOR = LAW_ROWS
PHASE = FACTOR + FACTOR_ROWS
TRIAL, WHITE = PHASE + PHASE_ROWS, PHASE + PHASE_ROWS + 1
ROOM_ROWS = WHITE + 1
# A lane's tally: its roughness, and of the last sweep the rates, leaps and chosen candidate.
ROUGHNESS, PATH_RATE, LEAPS, WALK_RATE, MAIN_RATE, CHOSEN = range(6)
TALLY_COLUMNS = 6
WANTED_REJECTION, MOST_LEAPS = 0.27, 32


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
    sites: Floats, data: Floats, theta: Floats, student: int, room: Floats, latent: Any
) -> float:
    knots, factor, unused = room[TRIAL, :0].view(np.int64), room[FACTOR:PHASE], room[TRIAL]
    if latent is not None:
        return places.factorise_surrogate(
            sites, data, theta, student, knots, unused, room[PLACES:], factor
        )
    return factorise_surrogate(sites, data, theta, knots, unused, factor)


@inner
def draw_path(
    stream: Stream,
    h: Floats,
    data: Floats,
    theta: Floats,
    student: int,
    value: float,
    roughness: float,
    factor: Floats,
    room: Floats,
    latent: Any,
    noise: Any,
) -> tuple[float, float, int, float]:
    """Run one trajectory, given the density's ``value`` and in ``room`` its gradient.

    Returns the new value, the acceptance rate, the leaps and the roughness that was seen.
    The whitened path is left in ``room``.
    """
    phase, trial, u = room[PHASE:TRIAL], room[TRIAL], room[WHITE]
    momentum, gradient = phase[MOMENTUM], at_run_time(WITH_GRADIENT)
    whiten(factor, h, u)
    copy_into(phase[POSITION], u)
    fill_normal(stream, momentum)
    energy = value - 0.5 * dot(momentum, momentum)
    steps = max(math.ceil(math.sqrt(roughness / WANTED_REJECTION)), 2)
    leaps = min(steps, MOST_LEAPS)
    angle = 0.5 * math.pi / steps * (0.85 + 0.3 * uniform(stream))
    shortened = uniform(stream) < 0.02
    if shortened:
        angle *= uniform(stream) ** 2
    new = value
    for leap in range(leaps):
        kick_and_rotate(factor, room, angle if leap else angle / 2, angle, phase, trial)
        new = residual_density(trial, data, theta, student, gradient, room, latent, noise)
    kick_and_rotate(factor, room, angle / 2, 0.0, phase, trial)
    rate = acceptance_probability(new - 0.5 * dot(momentum, momentum) - energy)
    if uniform(stream) < rate:
        value = new
        copy_into(h, trial)
        copy_into(u, phase[POSITION])
    return value, rate, leaps, roughness if shortened else min((1.0 - rate) * steps**2, 1e8)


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

    Row 0 is the present theta, row 1 a symmetric step from it, and the rest are independent
    draws. A ``weight`` above zero tunes the sites and the number of leaps.
    """
    factor, trial, u, theta = room[FACTOR:PHASE], room[TRIAL], room[WHITE], thetas[0]
    value_only, depth = at_run_time(VALUE), WITH_SITES if weight else WITH_GRADIENT
    centre_returns(data, theta)
    value = residual_density(h, data, theta, student, depth, room, latent, noise)
    if weight:
        blend_sites(sites, room, weight)
    log_jacobian = _factorise(sites, data, theta, student, room, latent)
    value, rate, leaps, seen = draw_path(
        stream, h, data, theta, student, value, tally[ROUGHNESS], factor, room, latent, noise
    )
    if weight:
        tally[ROUGHNESS] += (seen - tally[ROUGHNESS]) * min(1.7 * weight, 0.5)
    tally[PATH_RATE], tally[LEAPS], tally[WALK_RATE], tally[MAIN_RATE] = rate, leaps, 0.0, 0.0
    value, chosen = value + log_jacobian + theta[LOG_PRIOR], 0
    for m in range(1, thetas.shape[0]):
        theta = thetas[m]
        if not theta[LOG_PRIOR] > -math.inf:
            continue
        new = _factorise(sites, data, theta, student, room, latent) + theta[LOG_PRIOR]
        colour(factor, u, trial)
        centre_returns(data, theta)
        new += residual_density(trial, data, theta, student, value_only, room, latent, noise)
        back = thetas[chosen, LOG_PROPOSAL] - theta[LOG_PROPOSAL] if m > 1 else 0.0
        if accepts(stream, new - value + back):
            value, chosen = new, m
            copy_into(h, trial)
            tally[MAIN_RATE if m > 1 else WALK_RATE] += 1.0
    tally[CHOSEN] = chosen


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
    values, factor = np.empty(h.shape[0]), room[FACTOR:PHASE]
    for i in range(h.shape[0]):
        own, added = lane_of(latent, i), lane_of(noise, i)
        values[i] = _factorise(sites[i], data[i], theta[i], student, room, own)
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
