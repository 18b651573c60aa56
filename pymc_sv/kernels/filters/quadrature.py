"""A deterministic filter: the distribution of h on an evenly spaced lattice.

The trapezoid rule converges faster than any power of the spacing on these smooth
integrands. Only the nodes whose mass exceeds ``cut`` are kept, so the window moves
with the volatility and its cost does not depend on how far that wanders.
"""

import math

import numpy as np

from pymc_sv.kernels.filters.observation import (
    BASE_MEAN,
    COLUMNS,
    LOG_DENSITY,
    NORMAL_HEIGHT,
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
from pymc_sv.kernels.jit import Floats, allocating
from pymc_sv.kernels.simd.arithmetic import sum_of
from pymc_sv.kernels.simd.elementary import exp
from pymc_sv.kernels.targets.layout import DRIFT, PHI, RHO, SIGMA

_GAUSS_LEGENDRE = ((0.5 - 0.15**0.5, 5 / 18), (0.5, 8 / 18), (0.5 + 0.15**0.5, 5 / 18))
_LARGEST_SHOCK = 9.0
MOST_NODES = 2_000_000


@allocating
def _deposit(
    mass: float, place: float, curvature: float, decay: float, cut: float, out: Floats
) -> None:
    """Add ``mass * exp(-curvature (j - place)^2 / 2)`` to ``out[j]``, down to the cut."""
    if not (mass > cut and 0.0 <= place <= out.size - 1):
        return
    nearest = int(place + 0.5)
    offset = nearest - place
    up = down = mass * exp(-0.5 * curvature * offset**2)
    up_ratio = exp(-curvature * (0.5 + offset))
    down_ratio = decay / up_ratio
    out[nearest] += up
    for step in range(1, min(nearest, out.size - 1 - nearest) + 1):
        up, down = up * up_ratio, down * down_ratio
        up_ratio, down_ratio = up_ratio * decay, down_ratio * decay
        out[np.uint64(nearest + step)] += up
        out[np.uint64(nearest - step)] += down
        if up + down < cut:
            break


@allocating
def _shocks(y: float, h: float, z: float, seen: Observation, out: Floats) -> int:
    """Write the normal shock's values and probabilities given h; return their number."""
    count, total = 0, 0.0
    for k in range(seen.probabilities.size):
        w = seen.inverse_sds[k]
        if not is_censored(y, seen):
            out[0, count], out[1, count] = (
                seen.law.shock(z * w, seen.theta),
                seen.probabilities[k] * w,
            )
            count += 1
            continue
        half = seen.threshold * exp(-0.5 * h)
        lower = max(seen.law.shock((z - half) * w, seen.theta), -_LARGEST_SHOCK)
        upper = min(seen.law.shock((z + half) * w, seen.theta), _LARGEST_SHOCK)
        panels = math.ceil(2.0 * (upper - lower))
        for panel in range(panels):
            for place, weight in _GAUSS_LEGENDRE:
                out[0, count] = lower + (upper - lower) * (panel + place) / panels
                out[1, count] = seen.probabilities[k] * weight * (upper - lower) / panels
                count += 1
    if count == 1:
        out[1, 0] = 1.0
        return 1
    for j in range(count):
        out[1, j] *= exp(-0.5 * out[0, j] ** 2)
        total += out[1, j]
    for j in range(count):
        out[1, j] /= total
    return count


@allocating
def _predict(
    y: float,
    offset: float,
    h: Floats,
    z: Floats,
    weights: Floats,
    seen: Observation,
    spacing: float,
    cut: float,
) -> tuple[float, Floats]:
    """Return the first node and the masses of the next predicted distribution."""
    leverage = 0.0 if math.isnan(y) else seen.theta[SIGMA] * seen.theta[RHO]
    sd = math.sqrt(seen.theta[SIGMA] ** 2 - leverage**2)
    # No shock beyond this has a likelihood above the cut.
    largest = math.sqrt(-2.0 * math.log(cut))
    low, high = math.inf, -math.inf
    for i in range(h.size):
        if weights[i] > cut:
            centre, reach = seen.theta[DRIFT] + seen.theta[PHI] * (h[i] - offset), 0.0
            if leverage != 0.0:
                reach = abs(leverage) * (
                    abs(seen.law.shock(z[i], seen.theta))
                    if seen.probabilities.size == 1 and y != 0.0
                    else largest
                )
            low, high = min(low, centre - reach), max(high, centre + reach)
    first, nodes = low - largest * sd, (high - low + 2.0 * largest * sd) / spacing + 2
    out = np.zeros(int(nodes) if nodes < MOST_NODES else 0)
    curvature, height = (spacing / sd) ** 2, NORMAL_HEIGHT * spacing / sd
    shocks = np.empty((2, seen.probabilities.size * (3 * 37 if y == 0.0 else 1)))
    shocks[0, 0], shocks[1, 0], decay = 0.0, 1.0, exp(-curvature)
    for i in range(h.size):
        if weights[i] > cut:
            count = _shocks(y, h[i], z[i], seen, shocks) if leverage != 0.0 else 1
            for j in range(count):
                centre = (
                    seen.theta[DRIFT] + seen.theta[PHI] * (h[i] - offset) + leverage * shocks[0, j]
                )
                _deposit(
                    height * weights[i] * shocks[1, j],
                    (centre - first) / spacing,
                    curvature,
                    decay,
                    cut,
                    out,
                )
    start, end = 0, out.size
    while start < end and out[start] <= cut:
        start += 1
    while start < end and out[end - 1] <= cut:
        end -= 1
    return first + start * spacing, out[start:end]


@allocating
def _predictive_cdf(value: float, h: Floats, masses: Floats, seen: Observation) -> float:
    z, kept, count, total = np.empty(h.size), np.empty(h.size), 0, 0.0
    for i in range(h.size):
        if masses[i] > 1e-40:
            z[count], kept[count] = standardise(value, h[i], seen), masses[i]
            count += 1
    for k, probability in enumerate(seen.probabilities):
        total += probability * cumulative(z[:count], kept, seen.inverse_sds[k], seen)
    return total


@allocating
def _quantile(level: float, scale: float, h: Floats, masses: Floats, seen: Observation) -> float:
    """Invert the predictive distribution function by the Illinois method."""
    a, b = -3.0 * scale, 3.0 * scale
    fa = fb = 0.0
    for _ in range(100):
        fa = _predictive_cdf(a, h, masses, seen) - level
        fb = _predictive_cdf(b, h, masses, seen) - level
        if fa < 0.0 < fb:
            break
        a, b = 2.0 * a, 2.0 * b
    for _ in range(100):
        c = b - fb * (b - a) / (fb - fa)
        fc = _predictive_cdf(c, h, masses, seen) - level
        a, fa = (b, fb) if fc * fb < 0.0 else (a, 0.5 * fa)
        b, fb = c, fc
        if abs(fc) < 1e-9 * level:
            break
    return b


@allocating
def _describe(
    y: float,
    base: float,
    h: Floats,
    masses: Floats,
    seen: Observation,
    levels: Floats,
    row: Floats,
) -> None:
    row[PREDICTED_VARIANCE] = np.sum(masses * np.exp(h))
    row[PIT] = _predictive_cdf(y - base, h, masses, seen)
    for j, level in enumerate(levels):
        row[COLUMNS + j] = base + _quantile(
            level, math.sqrt(row[PREDICTED_VARIANCE]), h, masses, seen
        )


@allocating
def quadrature_filter(
    y: Floats,
    base: Floats,
    seen: Observation,
    lattice: tuple[float, float, Floats],
    cut: float,
    levels: Floats,
    out: Floats,
) -> tuple[float, Floats, float]:
    """Filter from the predicted distribution ``lattice``: its first node, spacing and masses.

    If ``out`` has one column only the log densities are computed, with any measurement's.

    Returns
    -------
    first, masses
        The predicted distribution after the last return.
    edge : float
        The most mass that a filtered distribution had on its window's edge. Unless
        that is tiny, the cut was too high. It is infinite if the filter lost all mass.
    """
    first, spacing, masses = lattice
    edge = 0.0
    for t in range(y.size):
        h, z, weights = (
            first + base[OFFSET, t] + spacing * np.arange(masses.size),
            np.empty(masses.size),
            np.empty(masses.size),
        )
        fill_likelihoods(y[t], base[BASE_MEAN, t], h, seen, z, weights)
        weights *= masses
        density = sum_of(weights)
        if not 0.0 < density < math.inf:
            out[t:, LOG_DENSITY] = -math.inf
            return first, masses, math.inf
        weights *= 1.0 / density
        measured = measure(base, t, h, weights)
        if not measured > -math.inf:
            out[t:, LOG_DENSITY] = -math.inf
            return first, masses, math.inf
        edge = max(edge, weights[0], weights[-1])
        out[t, LOG_DENSITY] = 0.0 if math.isnan(y[t]) else math.log(density)
        if out.shape[1] == 1:
            out[t, LOG_DENSITY] += measured
        else:
            _describe(y[t], base[BASE_MEAN, t], h, masses, seen, levels, out[t])
            record_filtered(h, weights, out[t])
        first, masses = _predict(y[t], base[OFFSET, t], h, z, weights, seen, spacing, cut)
    return first, masses, edge
