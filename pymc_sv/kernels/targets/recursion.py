"""Paths of r independent components, each an autoregression of order p, whose sum is h.

``tables`` is (drift, sd, coefficients, rho), with shapes (m, r), (m, r), (m, r, p) and
(r,), where m is p + 1, or more if they vary in time. At time t, row k = min(t, m - 1) gives

    x[t] = drift[k] + sum over j of coefficients[k, j] x[t - 1 - j] + sd[k] eta,

so the first rows hold the stationary start. Given the previous return's shock e,
eta ~ N(rho e, I - rho rho'). Paths are flat, with the component running fastest.
"""

import math

from pymc_sv.kernels.jit import Floats, inlined, kernel
from pymc_sv.kernels.linalg.banded import add_square, factorise_band
from pymc_sv.kernels.simd.arithmetic import dot, sum_of
from pymc_sv.kernels.simd.elementary import exp, log
from pymc_sv.kernels.targets.density import WITH_GRADIENT, WITH_SITES, fill_returns
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    GRADIENT,
    OBSERVED,
    POINT,
    SCORE,
    SHIFT,
    SHOCK,
    SHOCK_SLOPE,
    SITE_ROWS,
    TERMS,
)

Tables = tuple[Floats, Floats, Floats, Floats]


@inlined
def state_scale(deviation: float) -> float:
    """Return a state-dependent path's factor on sigma, at h - mu."""
    return 1.0 + 1.0 / (1.0 + exp(-deviation))


@kernel
def run_recursion(tables: Tables, state_dependent: bool, noise: Floats) -> None:
    """Turn innovations of shape (n, r) into the path, in place."""
    drift, sd, coefficients, _ = tables
    for t in range(noise.shape[0]):
        k = min(t, coefficients.shape[2])
        for i in range(noise.shape[1]):
            scale = state_scale(noise[t - 1, i] - drift[0, i]) if state_dependent and t else 1.0
            noise[t, i] = drift[k, i] + sd[k, i] * scale * noise[t, i]
            for j in range(k):
                noise[t, i] += coefficients[k, i, j] * noise[t - 1 - j, i]


@kernel
def log_density(
    x: Floats,
    data: Floats,
    theta: Floats,
    tables: Tables,
    student: int,
    depth: int,
    returns: Floats,
    work: Floats,
) -> float:
    """Return log p(x, y | parameters). ``returns`` is a work array for the summed path.

    The total stands in the first term, since these paths are not split into blocks.
    """
    drift, sd, coefficients, rho = tables
    n, order, r = data.shape[1], coefficients.shape[2], rho.size
    h, gradient, residuals = returns[GRADIENT], work[GRADIENT], work[TERMS][:r]
    for t in range(n):
        h[t] = x[t * r : (t + 1) * r].sum()
    fill_returns(h, data, theta, student, depth, returns)
    free, total = 1.0 - dot(rho, rho), sum_of(returns[TERMS])
    last = sd.shape[0] - 1
    for k in range(min(last + 1, n)):
        for i in range(r):
            total -= (1 if k < last else n - last) * log(abs(sd[k, i]))
    total -= 0.5 * math.log(free) * sum_of(data[OBSERVED, :-1])
    for t in range(n):
        k, leans = min(t, last), t > 0 and data[OBSERVED, t - 1] != 0.0
        shock, along = returns[SHOCK, t - 1] if leans else 0.0, 0.0
        for i in range(r):
            value = x[t * r + i] - drift[k, i]
            for j in range(min(t, order)):
                value -= coefficients[k, i, j] * x[(t - 1 - j) * r + i]
            residuals[i] = value / sd[k, i] - rho[i] * shock
            total -= 0.5 * residuals[i] ** 2
            along += rho[i] * residuals[i] if leans else 0.0
        total -= 0.5 * along**2 / free
        if depth >= WITH_GRADIENT:
            for i in range(r):
                pull = (residuals[i] + rho[i] * along / free) / sd[k, i]
                gradient[t * r + i] = returns[SCORE, t] - pull
                for j in range(min(t, order)):
                    gradient[(t - 1 - j) * r + i] += coefficients[k, i, j] * pull
                if leans:
                    gradient[(t - 1) * r + i] += along / free * returns[SHOCK_SLOPE, t - 1]
    # Other parts of a target add their terms here, so none may be left from the last call.
    work[TERMS][:] = 0.0
    work[TERMS, 0] = total
    if depth >= WITH_SITES:
        for row in range(SITE_ROWS):
            for t in range(n):
                work[row, t] = returns[row, t]
    return total


@kernel
def factorise_surrogate(
    sites: Floats, data: Floats, tables: Tables, forms: Floats, factor: Floats
) -> float:
    """Factor the Gaussian model of the sites. ``forms`` is scratch, of shape (2, (p + 1) r)."""
    drift, sd, coefficients, rho = tables
    order, r = coefficients.shape[2], rho.size
    form, combined, free = forms[0], forms[1], 1.0 - dot(rho, rho)
    factor[:] = 0.0
    for t in range(data.shape[1]):
        k, first = min(t, sd.shape[0] - 1), (t - order) * r
        leans = t > 0 and data[OBSERVED, t - 1] != 0.0 and free < 1.0
        slope = sites[SHOCK_SLOPE, t - 1] if leans else 0.0
        intercept = sites[SHOCK, t - 1] - slope * sites[POINT, t - 1] if leans else 0.0
        combined[:] = 0.0
        combined_offset = 0.0
        for i in range(r):
            form[:] = 0.0
            form[order * r + i] = 1.0 / sd[k, i]
            for j in range(min(t, order)):
                form[(order - 1 - j) * r + i] = -coefficients[k, i, j] / sd[k, i]
            for m in range((order - 1) * r, order * r):
                form[m] -= rho[i] * slope
            offset = drift[k, i] / sd[k, i] + rho[i] * intercept
            add_square(form, offset, 1.0, first, factor)
            for m in range(form.size):
                combined[m] += rho[i] * form[m]
            combined_offset += rho[i] * offset
        if leans:
            add_square(combined, combined_offset, 1.0 / free, first, factor)
        form[:r] = 1.0
        add_square(form[:r], sites[POINT, t], max(sites[CURVATURE, t], 0.0), t * r, factor)
        for i in range(r):
            factor[SHIFT, t * r + i] += sites[SCORE, t]
    return factorise_band(factor)
