"""The linear Gaussian model that a set of sites defines, for any parameters.

Sites come from a Taylor expansion, from an average of such expansions, or from
mixture indicators. They do not involve the parameters, so the surrogate follows
a parameter move at the cost of one factorisation.
"""

from pymc_sv.kernels.jit import Floats, Integers, kernel
from pymc_sv.kernels.linalg.tridiagonal import factor_system
from pymc_sv.kernels.simd.arithmetic import larger
from pymc_sv.kernels.simd.tracing import Cell, Real, Rows, Tile, intrinsic, tiles, traced, where
from pymc_sv.kernels.targets.density import Expansion, with_transitions
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    DRIFT,
    OBSERVED,
    PHI,
    POINT,
    RHO,
    SCORE,
    SHOCK,
    SHOCK_SLOPE,
    SIGMA,
    START_MEAN,
    START_SD,
)


@traced
def _factorise(sites: Rows, data: Rows, theta: Rows, knots: Rows, h: Rows, factor: Rows) -> Real:
    drift, phi, sigma, rho = theta[DRIFT], theta[PHI], theta[SIGMA], theta[RHO]
    in_gap, leverage = sigma * sigma, sigma * rho
    with_return, start = in_gap * (1.0 - rho * rho), 1.0 / (theta[START_SD] * theta[START_SD])
    precisions, pulled = (1.0 / with_return, 1.0 / in_gap), Cell(start * theta[START_MEAN])

    def system(at: Tile) -> list[Real]:
        point, slope, is_seen = sites[POINT, at], sites[SHOCK_SLOPE, at], data[OBSERVED, at] != 0.0
        pull = (drift + leverage * (sites[SHOCK, at] - slope * point)) * where(is_seen, *precisions)
        a = (at + 1).inside(phi + leverage * slope)
        v = (at + 1).inside(where(is_seen, with_return, in_gap), 1.0)
        w = where(sites[CURVATURE, at] < 0.0, 0.0, sites[CURVATURE, at])
        b = sites[SCORE, at] + pull.delayed(1, pulled.value) + w * point - a * pull
        pulled.value = pull
        return [b, w, a, v]

    return factor_system(system, knots, h, factor, start)


@traced
def _log_density(h: Rows, sites: Rows, data: Rows, theta: Rows, work: Rows) -> Real:
    def returns(at: Tile) -> Expansion:
        distance, slope = h[at] - sites[POINT, at], sites[SHOCK_SLOPE, at]
        term = distance * (sites[SCORE, at] - 0.5 * sites[CURVATURE, at] * distance)
        return Expansion(term, sites[SHOCK, at] + slope * distance)

    return with_transitions(returns, h, data, theta, None, work)


@traced
def _largest_difference(a: Rows, b: Rows) -> Real:
    largest = Cell(0.0)
    for at in tiles(a.size):
        largest.value = larger(intrinsic("fabs", a[at] - b[at]), largest.value)
    return largest.value.reduce(larger)


@kernel
def factorise_surrogate(
    sites: Floats,
    data: Floats,
    theta: Floats,
    knots: Integers,
    h: Floats,
    factor: Floats,
) -> float:
    """Factor the surrogate given ``h`` at the knots; return the log Jacobian of colouring."""
    return _factorise(sites, data, theta, knots, h, factor)


@kernel
def surrogate_log_density(
    h: Floats, sites: Floats, data: Floats, theta: Floats, work: Floats
) -> float:
    """Return the surrogate's log density, up to a constant that depends on the sites only."""
    return _log_density(h, sites, data, theta, work)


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
    return _largest_difference(a, b)
