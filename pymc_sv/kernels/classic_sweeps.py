"""Whole sweeps of the mixture, interweaving and block samplers on one Gaussian AR(1) path.

A sweep is a list of moves, each the compiled form of an update of
:mod:`pymc_sv.engine.updates`, where the reasons for its exactness are given.
"""

import math
from typing import NamedTuple

from pymc_sv.kernels.jit import Floats, Integers, at_run_time, inner, kernel
from pymc_sv.kernels.lanes import copy_into
from pymc_sv.kernels.linalg.tridiagonal import colour, whiten
from pymc_sv.kernels.moves import proposals
from pymc_sv.kernels.moves.blocks import (
    accept_blocks,
    block_totals,
    draw_knots,
    fill_noise,
    screen_blocks,
)
from pymc_sv.kernels.moves.conditionals import CENTRED, INTEGRATED, NONCENTRED
from pymc_sv.kernels.moves.relaxation import Tables, relax
from pymc_sv.kernels.simd.variates import accepts, uniform
from pymc_sv.kernels.sweeps import (
    BLOCKS,
    PARAMETER_ACCEPT,
    PATH_ACCEPT,
    SCREEN_ACCEPT,
    Sweep,
    adopt,
    is_possible,
    redraw_zeros,
    report,
)
from pymc_sv.kernels.targets.density import VALUE, WITH_SITES, log_density, rescale_path
from pymc_sv.kernels.targets.layout import FACTOR_ROWS, LOG_PRIOR, SITE_ROWS, TERMS, WORK_ROWS
from pymc_sv.kernels.targets.mixture import fill_log_squares, mixture_terms
from pymc_sv.kernels.targets.surrogate import (
    factorise_surrogate,
    largest_difference,
    surrogate_log_density,
)

# A GATE ends the sweep unless its CHANCE comes up. That of a move of the PARAMETERS is the chance
# of COUNT random-walk moves after the relaxed one. For a path, COUNT is that of the blocks.
INDICATORS, MIXTURE_PATH, BLOCK_PATH, PARAMETERS, GATE = range(5)
KIND, FRAME, COUNT, RELAXES, REPORTS = range(5)
CHANCE, WALK_SCALE = range(2)
MODE_TOLERANCE, MOST_MODE_STEPS = 0.25, 100
# A block with no candidate by then stays put. The chance of that does not depend on
# its present value, so the move stays exact.
MOST_ROUNDS = 3

_FACTOR = WORK_ROWS
_SITES = _FACTOR + FACTOR_ROWS
_SQUARES, _WEIGHTS, _NEW_WEIGHTS, _NOISE, _TRIAL, _MODE, _PROPOSAL, _ZEROS, ROOM_ROWS = range(
    _SITES + SITE_ROWS, _SITES + SITE_ROWS + 9
)


class Tuned(NamedTuple):
    """The moves, with a row each in the first four arrays, and what they work with."""

    moves: Integers
    numbers: Floats
    axes: Floats
    walk_roots: Floats
    positions: Integers
    tables: Tables
    stationary: bool
    scratch: Floats
    moments: Floats
    components: Floats
    densities: Floats
    floor: Floats
    reference: Floats
    knots: Integers
    totals: Floats


@inner
def _value(sweep: Sweep, h: Floats, theta: Floats) -> float:
    return log_density(h, sweep.data, theta, sweep.student, at_run_time(VALUE), sweep.room)


@inner
def _factorise(sweep: Sweep, sites: Floats, theta: Floats, knots: Integers) -> float:
    return factorise_surrogate(sites, sweep.data, theta, knots, sweep.h, sweep.room[_FACTOR:_SITES])


@inner
def _weigh(sweep: Sweep, tuned: Tuned, h: Floats, theta: Floats, row: int) -> float:
    """Return log f / g, with its terms in a ``row``. For the present ones, draw the indicators."""
    room, draws, out = sweep.room, row == _WEIGHTS, sweep.room[row]
    total = _value(sweep, h, theta) - mixture_terms(
        sweep.stream,
        h,
        room[_SQUARES],
        sweep.data,
        theta,
        tuned.components,
        draws,
        tuned.densities,
        out,
        room[_SITES:_SQUARES],
    )
    terms = room[TERMS]
    for t in range(h.size):
        out[t] = terms[t] - out[t]
    return total


@inner
def _mixture_path(sweep: Sweep, tuned: Tuned, knots: Integers) -> float:
    room, before, after = sweep.room, tuned.totals[0], tuned.totals[1]
    noise, trial = room[_NOISE], room[_TRIAL]
    _factorise(sweep, room[_SITES:_SQUARES], sweep.theta, knots)
    fill_noise(sweep.stream, knots, noise)
    colour(room[_FACTOR:_SITES], noise, trial)
    _weigh(sweep, tuned, trial, sweep.theta, at_run_time(_NEW_WEIGHTS))
    block_totals(room[_WEIGHTS], noise, 0.0, knots, before)
    block_totals(room[_NEW_WEIGHTS], noise, 0.0, knots, after)
    return accept_blocks(sweep.stream, after, before, knots, trial, sweep.h)


@inner
def _find_mode(sweep: Sweep, reference: Floats, knots: Integers) -> None:
    room, data, theta, student = sweep.room, sweep.data, sweep.theta, sweep.student
    path, mode, factor = room[_TRIAL], room[_MODE], room[_FACTOR:_SITES]
    depth = at_run_time(WITH_SITES)
    copy_into(path, reference)
    for k in knots:
        path[k] = sweep.h[k]
    value = log_density(path, data, theta, student, depth, room)
    for remaining in range(MOST_MODE_STEPS, -1, -1):
        _factorise(sweep, room, theta, knots)
        colour(factor, room[_ZEROS], mode)
        change = largest_difference(mode, path)
        if not (remaining and MODE_TOLERANCE < change < math.inf):
            return
        floor = value - 1e-12 * abs(value)
        value = log_density(mode, data, theta, student, depth, room)
        while not value >= floor:
            change /= 2
            if change < MODE_TOLERANCE / 4:
                colour(factor, room[_ZEROS], mode)
                return
            for t in range(mode.size):
                mode[t] = 0.5 * (mode[t] + path[t])
            value = log_density(mode, data, theta, student, depth, room)
        copy_into(path, mode)


@inner
def _log_ratio(sweep: Sweep, h: Floats, noise: Floats, knots: Integers, out: Floats) -> None:
    _value(sweep, h, sweep.theta)
    block_totals(sweep.room[TERMS], noise, 0.5, knots, out)


@inner
def _block_path(sweep: Sweep, tuned: Tuned, knots: Integers) -> tuple[float, float]:
    room, stream, totals, count = sweep.room, sweep.stream, tuned.totals, knots.size + 1
    noise, draw, proposal, factor = (
        room[_NOISE],
        room[_TRIAL],
        room[_PROPOSAL],
        room[_FACTOR:_SITES],
    )
    at_mode, present, excess, kept = totals[0], totals[1], totals[2], totals[3]
    _find_mode(sweep, tuned.reference, knots)
    _log_ratio(sweep, room[_MODE], room[_ZEROS], knots, at_mode)
    whiten(factor, sweep.h, noise)
    _log_ratio(sweep, sweep.h, noise, knots, present)
    waiting, tried = count, 0
    for block in range(count):
        kept[block] = math.nan
    for _ in range(MOST_ROUNDS):
        fill_noise(stream, knots, noise)
        colour(factor, noise, draw)
        _log_ratio(sweep, draw, noise, knots, excess)
        for block in range(count):
            excess[block] -= at_mode[block]
        tried += waiting
        waiting = screen_blocks(stream, excess, knots, draw, kept, proposal)
        if not waiting:
            break
    for block in range(count):
        present[block] -= at_mode[block]
        kept[block] = 0.0 if kept[block] < 0.0 else kept[block]
        present[block] = 0.0 if present[block] < 0.0 else present[block]
    moved = accept_blocks(stream, kept, present, knots, proposal, sweep.h)
    return moved * count / max(count - waiting, 1), (count - waiting) / tried


@inner
def _parameters(sweep: Sweep, tuned: Tuned, m: int, log_weight: float) -> float:
    """Move the parameters in a frame, and return the rate of acceptance."""
    stream, h, z, theta, data, student, _, _, _, new_z, new_theta, room = sweep
    frame, relaxes, no_knots = tuned.moves[m, FRAME], tuned.moves[m, RELAXES], tuned.knots[:0]
    sites, factor, u, trial = (
        room[_SITES:_SQUARES],
        room[_FACTOR:_SITES],
        room[_NOISE],
        room[_TRIAL],
    )
    if frame == INTEGRATED:
        present = log_weight + _factorise(sweep, sites, theta, no_knots)
        present += surrogate_log_density(h, sites, data, theta, room)
        whiten(factor, h, u)
    else:
        present = _value(sweep, h, theta)
    walks = tuned.moves[m, COUNT] if uniform(stream) < tuned.numbers[m, CHANCE] else 0
    relaxed = walked = 0.0
    for turn in range(-relaxes, walks):
        copy_into(new_z, z)
        index, correction = tuned.positions, 0.0
        if turn < 0:
            held = (h, theta, data, sites, tuned.moments, room, trial)
            kind, axes = frame + student * (frame == NONCENTRED), tuned.axes[m]
            correction = relax(
                stream,
                kind,
                held,
                tuned.tables,
                tuned.stationary,
                axes,
                tuned.scratch,
                index,
                new_z,
            )
        else:
            root, scale = tuned.walk_roots[m], tuned.numbers[m, WALK_SCALE]
            proposals.walk(stream, root, scale, index, tuned.scratch[0], new_z)
        if not is_possible(sweep, correction):
            continue
        if frame == INTEGRATED:
            new = _factorise(sweep, sites, new_theta, no_knots)
            colour(factor, u, trial)
            new += surrogate_log_density(trial, sites, data, new_theta, room)
            new += _weigh(sweep, tuned, trial, new_theta, at_run_time(_NEW_WEIGHTS))
        elif frame == NONCENTRED:
            correction += rescale_path(h, theta, new_theta, trial)
            new = _value(sweep, trial, new_theta)
        else:
            new = _value(sweep, h, new_theta)
        if accepts(stream, new - present + new_theta[LOG_PRIOR] - theta[LOG_PRIOR] + correction):
            adopt(sweep)
            present, relaxed, walked = new, relaxed + (turn < 0), walked + (turn >= 0)
            if frame != CENTRED:
                copy_into(h, trial)
            if frame == INTEGRATED:
                copy_into(room[_WEIGHTS], room[_NEW_WEIGHTS])
    return max(relaxed, walked / max(walks, 1))


@kernel
def run(
    sweep: Sweep, tuned: Tuned, sweeps: int, paths: Floats, zs: Floats, tallies: Floats
) -> None:
    """Make a draw for each row of ``paths``, ``zs`` and ``tallies``."""
    room, log_weight = sweep.room, 0.0
    for turn in range(len(paths) * sweeps):
        redraw_zeros(sweep)
        for m in range(len(tuned.moves)):
            kind, count = tuned.moves[m, KIND], tuned.moves[m, COUNT]
            # The last row of the tallies takes what is not reported.
            tally = tallies[turn // sweeps if tuned.moves[m, REPORTS] else len(paths)]
            if kind == GATE:
                if uniform(sweep.stream) >= tuned.numbers[m, CHANCE]:
                    break
            elif kind == INDICATORS:
                if turn == 0 or sweep.censored.size:
                    fill_log_squares(sweep.data, tuned.floor, room[_SQUARES])
                log_weight = _weigh(sweep, tuned, sweep.h, sweep.theta, at_run_time(_WEIGHTS))
            elif kind == PARAMETERS:
                report(
                    tally, at_run_time(PARAMETER_ACCEPT), _parameters(sweep, tuned, m, log_weight)
                )
            else:
                knots = tuned.knots[: count - 1]
                draw_knots(sweep.stream, sweep.h.size, knots)
                if kind == MIXTURE_PATH:
                    rate = _mixture_path(sweep, tuned, knots)
                else:
                    rate, screened = _block_path(sweep, tuned, knots)
                    report(tally, at_run_time(SCREEN_ACCEPT), screened)
                report(tally, at_run_time(PATH_ACCEPT), rate)
                report(tally, at_run_time(BLOCKS), float(count))
        copy_into(paths[turn // sweeps], sweep.h)
        copy_into(zs[turn // sweeps], sweep.z)
