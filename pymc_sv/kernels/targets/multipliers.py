"""The variance multipliers lambda of heavy-tailed errors, given the path.

With z the return over exp(h / 2) and r = rho eta, the conditional density of
l = log lambda is

    p(l | tail) exp(-l / 2 - (z exp(-l / 2) - r)^2 / (2 (1 - rho^2))).

It is close to normal in x = lambda^(-1/3) for Student-t errors (Wilson and
Hilferty, 1931), and in x = l for normal-log-normal ones. That normal gives both
a proposal for lambda and coordinates in which lambda can follow the tail parameter.
"""

import math

from pymc_sv.kernels.jit import Floats, Stream, inlined, inner, kernel
from pymc_sv.kernels.simd.arithmetic import sum_of, sum_of_logs
from pymc_sv.kernels.simd.elementary import exp, log
from pymc_sv.kernels.simd.variates import acceptance_probability, fill_normal, reserve, uniform_at
from pymc_sv.kernels.targets.errors.student import student_spread

# laplace: the likelihood is -QUADRATIC w^2 / 2 + CROSS w in w = lambda^(-1/2);
# x is about N(CENTRE, SPREAD^2).
QUADRATIC, CROSS, CENTRE, SPREAD = range(4)
LAPLACE_ROWS = 4
_NEWTON_STEPS = 4


@inner
def _fill_likelihood(
    h: Floats, deviation: Floats, observed: Floats, explained: Floats, share: float, laplace: Floats
) -> None:
    quadratic, cross = laplace[QUADRATIC], laplace[CROSS]
    last, precision = h.size - 1, 1.0 / (1.0 - share)
    for t in range(last):
        z = observed[t] * deviation[t] * exp(-0.5 * h[t])
        quadratic[t], cross[t] = z * z * precision, z * explained[t] * precision
    quadratic[last], cross[last] = observed[last] * deviation[last] ** 2 * exp(-h[last]), 0.0


@kernel
def fit_laplace(
    h: Floats,
    deviation: Floats,
    observed: Floats,
    leverage: tuple[Floats, float],
    tail: float,
    student: bool,
    laplace: Floats,
) -> None:
    """Fit the normal approximation at each point, given r and rho^2, whatever lambda is."""
    _fill_likelihood(h, deviation, observed, leverage[0], leverage[1], laplace)
    quadratic, cross, centre, spread = (
        laplace[QUADRATIC],
        laplace[CROSS],
        laplace[CENTRE],
        laplace[SPREAD],
    )
    if student:
        for t in range(h.size):
            power, rate = tail + observed[t] - 2.0 / 3.0, tail - 2.0 + quadratic[t]
            w = (cross[t] + math.sqrt(cross[t] ** 2 + 4.0 * rate * power)) / (2.0 * rate)
            centre[t] = exp(2.0 / 3.0 * log(w))
            spread[t] = 2.0 / 3.0 * centre[t] / math.sqrt(power + rate * w * w)
        return
    precision = 1.0 / tail**2
    for t in range(h.size):
        centre[t] = 0.7 * log(1.0 + 0.5 * tail**2 * quadratic[t]) - 0.5 / precision
    for _ in range(_NEWTON_STEPS):
        for t in range(h.size):
            w = exp(-0.5 * centre[t])
            score = 0.5 * ((quadratic[t] * w - cross[t]) * w - observed[t] - 1.0)
            curvature = precision + max(0.0, (0.5 * quadratic[t] * w - 0.25 * cross[t]) * w)
            centre[t] += (score - precision * centre[t]) / curvature
            spread[t] = 1.0 / math.sqrt(curvature)


@kernel
def whiten_scales(laplace: Floats, student: bool, log_scales: Floats, v: Floats) -> None:
    """Turn log lambda into nearly standard normal ``v``."""
    centre, spread = laplace[CENTRE], laplace[SPREAD]
    for t in range(v.size):
        x = exp(-1.0 / 3.0 * log_scales[t]) if student else log_scales[t]
        v[t] = (x - centre[t]) / spread[t]


@kernel
def colour_scales(laplace: Floats, student: bool, v: Floats, log_scales: Floats) -> float:
    """Invert :func:`whiten_scales`; return the log Jacobian up to a constant."""
    centre, spread = laplace[CENTRE], laplace[SPREAD]
    for t in range(v.size):
        x = centre[t] + spread[t] * v[t]
        log_scales[t] = -3.0 * log(x) if student else x
    return sum_of_logs(spread) + (sum_of(log_scales) / 3.0 if student else 0.0)


@inlined
def _log_conditional(
    value: float, quadratic: float, cross: float, observed: float, tail: float, student: bool
) -> float:
    """Return the log density of x at log lambda = ``value``."""
    w = exp(-0.5 * value)
    inverse_gamma = (1.0 / 3.0 - 0.5 * tail) * value - 0.5 * (tail - 2.0) * w * w
    log_normal = -0.5 * (value / tail + 0.5 * tail) ** 2
    likelihood = -0.5 * observed * value + (cross - 0.5 * quadratic * w) * w
    return likelihood + (inverse_gamma if student else log_normal)


@kernel
def redraw_scales(
    stream: Stream,
    laplace: Floats,
    observed: Floats,
    tail: float,
    student: bool,
    workspace: Floats,
    log_scales: Floats,
) -> None:
    """Move each log lambda by an independence Metropolis move. The workspace has three rows."""
    old_noise, new_noise, proposal = workspace[0], workspace[1], workspace[2]
    whiten_scales(laplace, student, log_scales, old_noise)
    fill_normal(stream, new_noise)
    colour_scales(laplace, student, new_noise, proposal)
    quadratic, cross = laplace[QUADRATIC], laplace[CROSS]
    counter = reserve(stream, proposal.size)
    for t in range(proposal.size):
        new = _log_conditional(proposal[t], quadratic[t], cross[t], observed[t], tail, student)
        old = _log_conditional(log_scales[t], quadratic[t], cross[t], observed[t], tail, student)
        log_ratio = new - old + 0.5 * (new_noise[t] ** 2 - old_noise[t] ** 2)
        accepted = uniform_at(counter, t) < acceptance_probability(log_ratio)
        log_scales[t] = proposal[t] if accepted else log_scales[t]


@inner
def log_scale_density(sums: Floats, n: int, tail: float, student: int) -> float:
    """Return log p(log lambda | tail) plus the returns' factor -log(lambda) / 2.

    ``sums`` are those of log lambda; of 1 / lambda, or unless ``student`` of its squared log; and
    of log lambda where there is a return.
    """
    total, other, observed_total = sums[0], sums[1], sums[2]
    if student:
        shape, rate = 0.5 * tail, 0.5 * student_spread(tail, student)
        prior = n * (shape * log(rate) - math.lgamma(shape)) - shape * total - rate * other
    else:
        prior = -n * (log(tail) + tail**2 / 8.0) - 0.5 * (other / tail**2 + total)
    return prior - 0.5 * observed_total
