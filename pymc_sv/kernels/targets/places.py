"""A Gaussian AR(1) path whose returns keep lambda, with each lambda's standardised place held.

Lambda then follows the path and the parameters, and the density is nearly that with lambda
integrated out. The sites, which only propose, average over lambda by a two-point rule.
See :mod:`pymc_sv.kernels.targets.scales` for the notation.
"""

import math

from pymc_sv.kernels.jit import Floats, Integers, at_run_time, inner, kernel
from pymc_sv.kernels.simd.arithmetic import sum_of
from pymc_sv.kernels.simd.elementary import exp, log
from pymc_sv.kernels.targets import density, varying
from pymc_sv.kernels.targets.density import NOT_STUDENT, WITH_GRADIENT, WITH_SITES
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    DATA_ROWS,
    DRIFT,
    GRADIENT,
    OBSERVED,
    PHI,
    POINT,
    RESIDUAL,
    RHO,
    SCORE,
    SHOCK,
    SHOCK_SLOPE,
    SIGMA,
    START_MEAN,
    START_SD,
    SYSTEM_ROWS,
    TAIL,
    TERMS,
)
from pymc_sv.kernels.targets.scales import (
    CENTRE,
    CROSS,
    FRAME_ROWS,
    QUADRATIC,
    SPREAD,
    colour_scales,
    fit_frame,
)

# room: lambda's frame, data given lambda, a system, and three spare rows.
_DATA = FRAME_ROWS
_SYSTEM = _DATA + DATA_ROWS
_LOW, _HIGH, _LOG, ROOM_ROWS = range(_SYSTEM + SYSTEM_ROWS, _SYSTEM + SYSTEM_ROWS + 4)


@kernel
def fit(h: Floats, data: Floats, theta: Floats, rho: float, student: int, room: Floats) -> None:
    """Approximate each lambda's conditional law, in the first rows of ``room``."""
    explained, drift, phi, ratio = room[_LOG], theta[DRIFT], theta[PHI], rho / theta[SIGMA]
    for t in range(h.size - 1):
        explained[t] = ratio * (h[t + 1] - drift - phi * h[t])
    leverage, frame = (explained, rho**2), room[:_DATA]
    fit_frame(h, data[RESIDUAL], data[OBSERVED], leverage, theta[TAIL], student != 0, frame)


@inner
def _two_points(student: int, room: Floats) -> None:
    """Fill w = lambda^(-1/2) at one sd to either side of the frame's centre."""
    centre, spread = room[CENTRE], room[SPREAD]
    for row, side in ((_LOW, -1.0), (_HIGH, 1.0)):
        w = room[row]
        for t in range(w.size):
            w[t] = centre[t] + side * spread[t]
        if student:
            for t in range(w.size):
                w[t] *= math.sqrt(abs(w[t]))
        else:
            for t in range(w.size):
                w[t] = exp(-0.5 * w[t])


@inner
def _add_following(
    v: Floats, data: Floats, theta: Floats, student: int, room: Floats, work: Floats
) -> None:
    """Add to the gradient given lambda what comes of lambda's following the path.

    The frame's centre c and log spread change with its rows q and k, as its mode's equation says.
    """
    qs, ks, centre, spread = room[QUADRATIC], room[CROSS], room[CENTRE], room[SPREAD]
    ws, logs, observed, tail = room[_LOW], room[_LOG], data[OBSERVED], theta[TAIL]
    by_q, by_k, precision = room[_HIGH], room[_SYSTEM], 1.0 / tail**2
    if student:
        for t in range(v.size):
            q, k, c, s, w = qs[t], ks[t], centre[t], spread[t], ws[t]
            rate, mode = tail - 2.0 + q, c * math.sqrt(c)
            in_log = 1.0 / 3.0 + 0.5 * ((rate * w - k) * w - tail - observed[t])
            in_x, gain = -3.0 * in_log / (c + s * v[t]), 1.0 / (2.0 * rate * mode - k)
            half_inverse, in_spread = 1.125 * (s / c) ** 2, 1.0 + in_x * s * v[t]
            by_k[t] = gain * (2.0 / 3.0 * (in_x * c + in_spread))
            by_k[t] -= gain * in_spread * half_inverse * 2.0 * rate * mode * mode
            by_q[t] = -mode * (by_k[t] + in_spread * half_inverse * mode)
    else:
        for t in range(v.size):
            by_q[t] = exp(-0.5 * centre[t])
        for t in range(v.size):
            q, k, s, w, mode = qs[t], ks[t], spread[t], ws[t], by_q[t]
            in_x = 0.5 * ((q * w - k) * w - observed[t] - 1.0) - precision * logs[t]
            in_bend = -0.5 * s * s * (1.0 + in_x * s * v[t])
            in_bend = in_bend if 2.0 * q * mode > k else 0.0
            in_centre = s * s * (in_x + in_bend * (0.125 * k - 0.5 * q * mode) * mode)
            by_k[t] = -mode * (0.5 * in_centre + 0.25 * in_bend)
            by_q[t] = 0.5 * mode * mode * (in_centre + in_bend)
    gradient, shock, phi = work[GRADIENT], work[SHOCK], theta[PHI]
    ratio = theta[RHO] / (theta[SIGMA] * (1.0 - theta[RHO] ** 2))
    for t in range(v.size):
        gradient[t] -= by_q[t] * qs[t] + 0.5 * by_k[t] * ks[t]
        by_k[t] *= ratio * shock[t] / ws[t]
    later = gradient[1:]
    for t in range(later.size):
        gradient[t] -= phi * by_k[t]
    for t in range(later.size):
        later[t] += by_k[t]


@inner
def _fill_sites(h: Floats, data: Floats, room: Floats, work: Floats) -> None:
    for t in range(h.size):
        z = data[RESIDUAL, t] * exp(-0.5 * h[t])
        a, b = z * room[_LOW, t], z * room[_HIGH, t]
        square, gap = 0.5 * (a * a + b * b), 0.25 * (a * a - b * b)
        work[POINT, t], work[SCORE, t] = h[t], 0.5 * (square - data[OBSERVED, t])
        work[CURVATURE, t], work[SHOCK, t] = 0.5 * square - gap * gap, 0.5 * (a + b)
        work[SHOCK_SLOPE, t] = 0.5 * (a - b) * gap - 0.25 * (a + b)


@kernel
def log_density(
    h: Floats,
    v: Floats,
    data: Floats,
    theta: Floats,
    student: int,
    depth: int,
    room: Floats,
    work: Floats,
) -> float:
    """Return log p(h, v, y | theta), and fill ``work`` to the given depth."""
    given, logs, w, tail = room[_DATA:_SYSTEM], room[_LOG], room[_LOW], theta[TAIL]
    observed, own_observed, spread, terms = (
        data[OBSERVED],
        given[OBSERVED],
        room[SPREAD],
        work[TERMS],
    )
    residual, divided = data[RESIDUAL], given[RESIDUAL]
    for t in range(h.size):
        own_observed[t] = observed[t]
    fit(h, data, theta, theta[RHO], student, room)
    colour_scales(room[:_DATA], student != 0, v, logs)
    for t in range(h.size):
        w[t] = exp(-0.5 * logs[t])
    for t in range(h.size):
        divided[t] = w[t] * residual[t]
    density.log_density(h, given, theta, at_run_time(NOT_STUDENT), depth, work)
    if depth >= WITH_GRADIENT:
        _add_following(v, data, theta, student, room, work)
    for t in range(h.size):
        terms[t] += log(spread[t]) - 0.5 * observed[t] * logs[t]
    if student:
        shape, rate = 0.5 * tail, 0.5 * density.student_spread(tail, student)
        constant = shape * log(rate) - math.lgamma(shape)
        for t in range(h.size):
            terms[t] += constant + (1.0 / 3.0 - shape) * logs[t] - rate * w[t] * w[t]
    else:
        constant, inverse = -log(tail), 1.0 / tail
        for t in range(h.size):
            terms[t] += constant - 0.5 * (logs[t] * inverse + 0.5 * tail) ** 2
    if depth >= WITH_SITES:
        fit(h, data, theta, 0.0, student, room)
        _two_points(student, room)
        _fill_sites(h, data, room, work)
    return sum_of(terms)


@kernel
def factorise_surrogate(
    sites: Floats,
    data: Floats,
    theta: Floats,
    student: int,
    knots: Integers,
    h: Floats,
    room: Floats,
    factor: Floats,
) -> float:
    """Factor a surrogate in which a large return says less of its own shock than a small one."""
    given, shock, observed, tail = room[_DATA:_SYSTEM], sites[SHOCK], data[OBSERVED], theta[TAIL]
    known, drift, sd, phi = given[OBSERVED], room[_LOW], room[_HIGH], room[_LOG]
    for t in range(h.size):
        square = shock[t] * shock[t]
        precision = 0.5 * (tail + 1.0) if student else 1.0 / tail**2 + 0.5 * square
        known[t] = observed[t] * (1.0 - 0.25 * square / precision)
    drift[:], sd[:], phi[:] = theta[DRIFT], theta[SIGMA], theta[PHI]
    drift[0], sd[0] = theta[START_MEAN], theta[START_SD]
    rows, system = (drift, sd, phi), room[_SYSTEM:_LOW]
    return varying.factorise_surrogate(sites, given, theta[RHO], rows, knots, h, system, factor)
