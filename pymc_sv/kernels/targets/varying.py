"""A Gaussian first-order path whose drift, slope and signed sd have a value for each time.

Row t of each gives h[t] from h[t-1], and row 0 is the law of h[0].
"""

from pymc_sv.kernels.jit import Floats, Integers, kernel
from pymc_sv.kernels.linalg.tridiagonal import factorise
from pymc_sv.kernels.simd.arithmetic import sum_of
from pymc_sv.kernels.simd.elementary import log
from pymc_sv.kernels.targets.density import WITH_GRADIENT, fill_returns
from pymc_sv.kernels.targets.layout import (
    CURVATURE,
    GRADIENT,
    LINEAR,
    OBSERVED,
    POINT,
    PRECISION,
    PULL,
    RHO,
    SCORE,
    SHOCK,
    SHOCK_SLOPE,
    SLOPE,
    TERMS,
    VARIANCE,
)

Rows = tuple[Floats, Floats, Floats]


@kernel
def log_density(
    h: Floats, data: Floats, theta: Floats, rows: Rows, student: int, depth: int, work: Floats
) -> float:
    """Return log p(h, y | parameters), and fill ``work`` to the given ``depth``."""
    fill_returns(h, data, theta, student, depth, work)
    terms, shock, pull, observed = work[TERMS], work[SHOCK], work[PULL], data[OBSERVED]
    drift, sd, phi, following, rho = rows[0][1:], rows[1][1:], rows[2][1:], h[1:], theta[RHO]
    first = (h[0] - rows[0][0]) / rows[1][0]
    terms[0] -= 0.5 * first**2 + log(abs(rows[1][0]))
    for t in range(following.size):
        variance = sd[t] ** 2 * (1.0 - observed[t] * rho**2)
        residual = following[t] - drift[t] - phi[t] * h[t] - sd[t] * rho * shock[t]
        pull[t] = residual / variance
        terms[t] -= 0.5 * (residual * pull[t] + log(variance))
    if depth >= WITH_GRADIENT:
        gradient, score, shock_slope = work[GRADIENT], work[SCORE], work[SHOCK_SLOPE]
        for t in range(following.size):
            gradient[t] = score[t] + pull[t] * (phi[t] + sd[t] * rho * shock_slope[t])
        gradient[-1] = score[-1]
        gradient[0] -= first / rows[1][0]
        later = gradient[1:]
        for t in range(later.size):
            later[t] -= pull[t]
    return sum_of(terms)


@kernel
def factorise_surrogate(
    sites: Floats,
    data: Floats,
    rho: float,
    rows: Rows,
    knots: Integers,
    h: Floats,
    system: Floats,
    factor: Floats,
) -> float:
    """Factor the surrogate given ``h`` at the knots; return the log Jacobian of colouring."""
    point, score, curvature = sites[POINT], sites[SCORE], sites[CURVATURE]
    shock, shock_slope, observed = sites[SHOCK], sites[SHOCK_SLOPE], data[OBSERVED]
    b, w, a, v, pull = system[LINEAR], system[PRECISION], system[SLOPE], system[VARIANCE], factor[0]
    drift, sd, phi = rows[0][1:], rows[1][1:], rows[2][1:]
    for t in range(sd.size):
        a[t] = phi[t] + sd[t] * rho * shock_slope[t]
        v[t] = sd[t] ** 2 * (1.0 - observed[t] * rho**2)
    for t in range(sd.size):
        pull[t] = (drift[t] + sd[t] * rho * (shock[t] - shock_slope[t] * point[t])) / v[t]
    a[-1], v[-1], pull[-1] = 0.0, 1.0, 0.0
    for t in range(h.size):
        w[t] = max(curvature[t], 0.0)
        b[t] = score[t] + w[t] * point[t] - a[t] * pull[t]
    later = b[1:]
    for t in range(later.size):
        later[t] += pull[t]
    w[0] += 1.0 / rows[1][0] ** 2
    b[0] += rows[0][0] / rows[1][0] ** 2
    return factorise(system, knots, h, factor)
