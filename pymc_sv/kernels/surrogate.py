"""The linear Gaussian model that a set of sites defines, for any parameters.

Sites come from a Taylor expansion, from an average of such expansions, or from
mixture indicators. They do not involve the parameters, so the surrogate follows
a parameter move at the cost of one factorisation.
"""

from pymc_sv.kernels.density import add_transitions
from pymc_sv.kernels.jit import Floats, Integers, inner, kernel
from pymc_sv.kernels.layout import (
    CURVATURE,
    DRIFT,
    LINEAR,
    OBSERVED,
    PHI,
    POINT,
    PRECISION,
    RHO,
    SCORE,
    SHOCK,
    SHOCK_SLOPE,
    SIGMA,
    SLOPE,
    START_MEAN,
    START_SD,
    TERMS,
    VARIANCE,
)
from pymc_sv.kernels.tridiagonal import factorise


@inner
def _assemble(sites: Floats, observed: Floats, theta: Floats, system: Floats, pull: Floats) -> None:
    point, score, curvature = sites[POINT], sites[SCORE], sites[CURVATURE]
    shock, shock_slope = sites[SHOCK], sites[SHOCK_SLOPE]
    b, w, a, v = system[LINEAR], system[PRECISION], system[SLOPE], system[VARIANCE]
    drift, phi, sigma, rho = theta[DRIFT], theta[PHI], theta[SIGMA], theta[RHO]
    in_gap, with_return = sigma**2, sigma**2 * (1.0 - rho**2)
    gap_precision, return_precision = 1.0 / in_gap, 1.0 / with_return
    n = point.size
    for t in range(n):
        a[t] = phi + sigma * rho * shock_slope[t]
        v[t] = with_return if observed[t] != 0.0 else in_gap
    for t in range(n):
        intercept = drift + sigma * rho * (shock[t] - shock_slope[t] * point[t])
        pull[t] = intercept * (return_precision if observed[t] != 0.0 else gap_precision)
    a[n - 1], v[n - 1] = 0.0, 1.0
    for t in range(n):
        w[t] = max(curvature[t], 0.0)
        b[t] = score[t] + w[t] * point[t] - a[t] * pull[t]
    for t in range(n - 1):
        b[t + 1] += pull[t]
    w[0] += 1.0 / theta[START_SD] ** 2
    b[0] += theta[START_MEAN] / theta[START_SD] ** 2


@kernel
def factorise_surrogate(
    sites: Floats,
    data: Floats,
    theta: Floats,
    knots: Integers,
    h: Floats,
    system: Floats,
    factor: Floats,
) -> float:
    """Factor the surrogate given ``h`` at the knots; return the log Jacobian of colouring."""
    _assemble(sites, data[OBSERVED], theta, system, factor[0])
    return factorise(system, knots, h, factor)


@kernel
def surrogate_log_density(
    h: Floats, sites: Floats, data: Floats, theta: Floats, work: Floats
) -> float:
    """Return the surrogate's log density, up to a constant that depends on the sites only."""
    point, score, curvature = sites[POINT], sites[SCORE], sites[CURVATURE]
    site_shock, shock_slope = sites[SHOCK], sites[SHOCK_SLOPE]
    terms, shock = work[TERMS], work[SHOCK]
    for t in range(h.size):
        distance = h[t] - point[t]
        terms[t] = distance * (score[t] - 0.5 * curvature[t] * distance)
        shock[t] = site_shock[t] + shock_slope[t] * distance
    return add_transitions(h, data[OBSERVED], theta, work)


@kernel
def blend_sites(average: Floats, sites: Floats, weight: float) -> None:
    """Move a running average of sites towards ``sites`` by the given weight."""
    for row in range(average.shape[0]):
        old, new = average[row], sites[row]
        for t in range(old.size):
            old[t] += weight * (new[t] - old[t])


@kernel
def largest_difference(a: Floats, b: Floats) -> float:
    """Return the largest absolute difference; NaN if there is one."""
    largest, total = 0.0, 0.0
    for t in range(a.size):
        largest = max(largest, abs(a[t] - b[t]))
        total += a[t] - b[t]
    return largest if total == total else total
