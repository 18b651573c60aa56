"""The auxiliary particle filter of Omori, Chib, Shephard and Nakajima (2007, section 2.5).

Before each return, h is a mixture of normals with one centre per particle. The
particles are resampled by how well their centres explain the return, then moved,
and reweighted for the difference. A tenth are resampled without looking, which
bounds the weights when the return is an outlier.
"""

import math

import numpy as np

from pymc_sv.kernels.elementary import exp
from pymc_sv.kernels.jit import Floats, Stream, kernel
from pymc_sv.kernels.observation import (
    DRIFT,
    INVERSE_SD,
    LOG_DENSITY,
    PHI,
    PIT,
    PREDICTED_VARIANCE,
    PROBABILITY,
    RHO,
    SIGMA,
    THRESHOLD,
    fill_likelihoods,
    is_censored,
    normal_cdf,
    normal_mass,
    record_filtered,
    standardise,
)
from pymc_sv.kernels.variates import fill_normal, normal, uniform

_BLIND_SHARE = 0.1


@kernel
def _pick(stream: Stream, weights: Floats) -> int:
    level, k = uniform(stream) * weights.sum(), 0
    while k < weights.size - 1 and level > weights[k]:
        level -= weights[k]
        k += 1
    return k


@kernel
def _truncated_normal(stream: Stream, lower: float, upper: float) -> float:
    level, low, high = (
        uniform(stream) * normal_mass(lower, upper),
        max(lower, -40.0),
        min(upper, 40.0),
    )
    for _ in range(30):
        middle = 0.5 * (low + high)
        low, high = (middle, high) if normal_mass(lower, middle) < level else (low, middle)
    return 0.5 * (low + high)


@kernel
def _draw_shock(
    stream: Stream, y: float, h: float, z: float, model: Floats, law: Floats, odds: Floats
) -> float:
    """Draw the return's normal shock given h."""
    censored = is_censored(y, model)
    if law.shape[1] == 1 and not censored:
        return z
    half = model[THRESHOLD] * exp(-0.5 * h)
    for k in range(odds.size):
        w = law[INVERSE_SD, k]
        fit = (
            normal_mass((z - half) * w, (z + half) * w)
            if censored
            else w * exp(-0.5 * (z * w) ** 2)
        )
        odds[k] = law[PROBABILITY, k] * fit
    w = law[INVERSE_SD, _pick(stream, odds)]
    return _truncated_normal(stream, (z - half) * w, (z + half) * w) if censored else z * w


@kernel
def _describe(
    stream: Stream,
    value: float,
    centres: Floats,
    sd: float,
    weights: Floats,
    model: Floats,
    law: Floats,
    row: Floats,
) -> None:
    pit = variance = 0.0
    for i in range(centres.size):
        z = standardise(value, centres[i] + sd * normal(stream), model)
        w = law[INVERSE_SD, _pick(stream, law[PROBABILITY])] if law.shape[1] > 1 else 1.0
        pit += weights[i] * normal_cdf(z * w)
        variance += weights[i] * exp(centres[i] + 0.5 * sd**2)
    row[PIT], row[PREDICTED_VARIANCE] = pit, variance


@kernel
def particle_filter(
    stream: Stream,
    y: Floats,
    base: Floats,
    model: Floats,
    law: Floats,
    centres: Floats,
    weights: Floats,
    sd: float,
    out: Floats,
) -> float:
    """Filter from the mixture ``centres``, ``weights``, ``sd``; update the arrays and return the new sd.

    If ``out`` has one column only the log densities are computed.
    """
    count, odds = centres.size, np.empty(law.shape[1])
    h, z, fit, boost, inverse_boost = np.empty((5, count))
    for t in range(y.size):
        if out.shape[1] > 1:
            _describe(stream, y[t] - base[t], centres, sd, weights, model, law, out[t])
        fill_likelihoods(y[t], base[t], centres, model, law, z, fit)
        expected = np.sum(weights * fit)
        for i in range(count):
            boost[i] = _BLIND_SHARE + (1.0 - _BLIND_SHARE) * (
                fit[i] / expected if expected > 1e-300 else 1.0
            )
        fill_normal(stream, h)
        parent, passed, offset = 0, weights[0] * boost[0], uniform(stream)
        for i in range(count):
            while passed < (i + offset) / count and parent < count - 1:
                parent += 1
                passed += weights[parent] * boost[parent]
            h[i], inverse_boost[i] = centres[parent] + sd * h[i], 1.0 / boost[parent]
        fill_likelihoods(y[t], base[t], h, model, law, z, weights)
        weights *= inverse_boost
        total = weights.sum()
        if not 0.0 < total < math.inf:
            out[t:, LOG_DENSITY] = -math.inf
            return math.nan
        weights /= total
        out[t, LOG_DENSITY] = 0.0 if math.isnan(y[t]) else math.log(total / count)
        if out.shape[1] > 1:
            record_filtered(h, weights, out[t])
        leverage = 0.0 if math.isnan(y[t]) else model[SIGMA] * model[RHO]
        sd = math.sqrt(model[SIGMA] ** 2 - leverage**2)
        for i in range(count):
            centres[i] = model[DRIFT] + model[PHI] * h[i]
            if leverage != 0.0:
                centres[i] += leverage * _draw_shock(stream, y[t], h[i], z[i], model, law, odds)
    return sd
