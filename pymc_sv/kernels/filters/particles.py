"""The auxiliary particle filter of Omori, Chib, Shephard and Nakajima (2007, section 2.5).

Before each return, h is a mixture of normals with one centre per particle. The
particles are resampled by how well their centres explain the return, then moved,
and reweighted for the difference. A tenth are resampled without looking, which
bounds the weights when the return is an outlier. The state may be any of
:mod:`pymc_sv.kernels.targets.recursion`.
"""

import math

import numpy as np

from pymc_sv.kernels.filters.observation import (
    BASE_MEAN,
    LOG_DENSITY,
    OFFSET,
    PIT,
    PREDICTED_VARIANCE,
    Observation,
    cumulative,
    fill_likelihoods,
    is_censored,
    measure,
    record_filtered,
    standardise,
)
from pymc_sv.kernels.jit import Floats, Integers, Stream, allocating
from pymc_sv.kernels.simd.elementary import exp
from pymc_sv.kernels.simd.variates import fill_normal, uniform
from pymc_sv.kernels.targets.first_order import state_scale
from pymc_sv.kernels.targets.recursion import Tables

# cloud: a column per particle, with its weight, the last return's shock, and its last states.
WEIGHT, SHOCK, PAST = range(3)
_BLIND_SHARE = 0.1


@allocating
def _pick(stream: Stream, weights: Floats) -> int:
    level, k = uniform(stream) * weights.sum(), 0
    while k < weights.size - 1 and level > weights[k]:
        level -= weights[k]
        k += 1
    return k


@allocating
def _draw_shock(
    stream: Stream, y: float, h: float, z: float, seen: Observation, odds: Floats
) -> float:
    """Draw the return's normal shock given h."""
    half = seen.threshold * exp(-0.5 * h) if is_censored(y, seen) else 0.0
    w = 1.0
    if odds.size > 1:
        for k, w in enumerate(seen.inverse_sds):
            if half:
                low, high = (abs(z) - half) * w / 2**0.5, (abs(z) + half) * w / 2**0.5
                odds[k] = seen.probabilities[k] * (math.erfc(low) - math.erfc(high))
            else:
                odds[k] = seen.probabilities[k] * w * exp(-0.5 * (z * w) ** 2)
        w = seen.inverse_sds[_pick(stream, odds)]
    error = z * w
    if half:
        error = seen.law.draw_between(
            stream, error - half * w, error + half * w, 0.0, 1.0, seen.theta
        )
    return seen.law.shock(error, seen.theta)


@allocating
def _predict(
    tables: Tables, state_dependent: bool, k: int, cloud: Floats, centres: Floats, sds: Floats
) -> None:
    """Write each component's conditional mean, and the sd of its innovation."""
    drift, sd, coefficients, rho = tables
    for i in range(rho.size):
        for m in range(cloud.shape[1]):
            scale = state_scale(cloud[PAST, m] - drift[0, 0]) if state_dependent and k else 1.0
            sds[i, m] = sd[k, i] * scale
            centres[i, m] = drift[k, i] + sds[i, m] * rho[i] * cloud[SHOCK, m]
        for j in range(k):
            past = cloud[PAST + j * rho.size + i]
            for m in range(past.size):
                centres[i, m] += coefficients[k, i, j] * past[m]


@allocating
def _propagate(
    stream: Stream,
    rho: Floats,
    parents: Integers,
    centres: Floats,
    sds: Floats,
    states: Floats,
    offset: float,
    h: Floats,
) -> None:
    """Draw a child of each parent: innovations with covariance I - rho rho'."""
    shrinkage = 1.0 / (1.0 + math.sqrt(1.0 - np.sum(rho * rho)))
    fill_normal(stream, states.reshape(states.size))
    for m, parent in enumerate(parents):
        along, h[m] = 0.0, offset
        for i in range(rho.size):
            along += shrinkage * rho[i] * states[i, m]
        for i in range(rho.size):
            states[i, m] = centres[i, parent] + sds[i, parent] * (states[i, m] - rho[i] * along)
            h[m] += states[i, m]


@allocating
def _describe(
    stream: Stream,
    value: float,
    h: Floats,
    weights: Floats,
    seen: Observation,
    row: Floats,
) -> None:
    z, variance = np.empty(h.size), 0.0
    for m in range(h.size):
        z[m] = standardise(value, h[m], seen)
        if seen.probabilities.size > 1:
            z[m] *= seen.inverse_sds[_pick(stream, seen.probabilities)]
        variance += weights[m] * exp(h[m])
    row[PIT], row[PREDICTED_VARIANCE] = cumulative(z, weights, 1.0, seen), variance


@allocating
def _resample(
    stream: Stream, weights: Floats, fit: Floats, parents: Integers, inverse_boost: Floats
) -> None:
    """Pick parents systematically, by their weights boosted by ``fit``."""
    count, expected = weights.size, np.sum(weights * fit)
    for m in range(count):
        fit[m] = _BLIND_SHARE + (1.0 - _BLIND_SHARE) * (
            fit[m] / expected if expected > 1e-300 else 1.0
        )
    parent, passed, offset = 0, weights[0] * fit[0], uniform(stream)
    for m in range(count):
        while passed < (m + offset) / count and parent < count - 1:
            parent += 1
            passed += weights[parent] * fit[parent]
        parents[m], inverse_boost[m] = parent, 1.0 / fit[parent]


@allocating
def particle_filter(
    stream: Stream,
    y: Floats,
    base: Floats,
    seen: Observation,
    tables: Tables,
    state_dependent: bool,
    history: tuple[int, bool],
    cloud: Floats,
    out: Floats,
) -> None:
    """Filter ``y`` and update ``cloud``. With one column, ``out`` gets only log densities.

    ``history`` is the number of earlier times, and whether the last had a return.
    """
    (elapsed, leans), rho, order = history, tables[3], tables[2].shape[2]
    weights, count, r = cloud[WEIGHT], cloud.shape[1], rho.size
    h, z, fit, inverse_boost = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    centres, sds, states = np.empty((r, count)), np.empty((r, count)), np.empty((r, count))
    parents, everyone, odds = np.arange(count), np.arange(count), np.empty(seen.probabilities.size)
    for t in range(y.size):
        _predict(tables, state_dependent, min(elapsed + t, order), cloud, centres, sds)
        if out.shape[1] > 1:
            _propagate(stream, rho * leans, everyone, centres, sds, states, base[OFFSET, t], h)
            _describe(stream, y[t] - base[BASE_MEAN, t], h, weights, seen, out[t])
        for m in range(count):
            h[m] = base[OFFSET, t]
            for i in range(r):
                h[m] += centres[i, m]
        fill_likelihoods(y[t], base[BASE_MEAN, t], h, seen, z, fit)
        _resample(stream, weights, fit, parents, inverse_boost)
        _propagate(stream, rho * leans, parents, centres, sds, states, base[OFFSET, t], h)
        fill_likelihoods(y[t], base[BASE_MEAN, t], h, seen, z, weights)
        total = 0.0
        for m in range(count):
            weights[m] *= inverse_boost[m]
            total += weights[m]
        measured = measure(base, t, h, weights)
        if not (0.0 < total < math.inf and measured > -math.inf):
            out[t:, LOG_DENSITY] = -math.inf
            return
        leans = not math.isnan(y[t])
        out[t, LOG_DENSITY] = math.log(total / count) if leans else 0.0
        if out.shape[1] == 1:
            out[t, LOG_DENSITY] += measured
        for row in range(order * r - 1, -1, -1):
            for m in range(count):
                cloud[PAST + row, m] = (
                    states[row, m] if row < r else cloud[PAST + row - r, parents[m]]
                )
        draws_shocks = leans and rho.any()
        for m in range(count):
            weights[m] /= total
            cloud[SHOCK, m] = (
                _draw_shock(stream, y[t], h[m], z[m], seen, odds) if draws_shocks else 0.0
            )
        if out.shape[1] > 1:
            record_filtered(h, weights, out[t])
