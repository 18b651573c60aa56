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
from pymc_sv.kernels.simd.arithmetic import dot, sum_of, sum_of_logs
from pymc_sv.kernels.simd.elementary import exp, log
from pymc_sv.kernels.simd.variates import acceptance_probability, reserve, uniform_at
from pymc_sv.kernels.targets.density import student_spread

# frame: the likelihood is -QUADRATIC w^2 / 2 + CROSS w in w = lambda^(-1/2);
# x is about N(CENTRE, SPREAD^2).
QUADRATIC, CROSS, CENTRE, SPREAD = range(4)
FRAME_ROWS = 4
_NEWTON_STEPS = 4


@inner
def _fill_likelihood(
    h: Floats, deviation: Floats, observed: Floats, explained: Floats, share: float, frame: Floats
) -> None:
    quadratic, cross = frame[QUADRATIC], frame[CROSS]
    last, precision = h.size - 1, 1.0 / (1.0 - share)
    for t in range(last):
        z = observed[t] * deviation[t] * exp(-0.5 * h[t])
        quadratic[t], cross[t] = z * z * precision, z * explained[t] * precision
    quadratic[last], cross[last] = observed[last] * deviation[last] ** 2 * exp(-h[last]), 0.0


@kernel
def fit_frame(
    h: Floats,
    deviation: Floats,
    observed: Floats,
    leverage: tuple[Floats, float],
    tail: float,
    student: bool,
    frame: Floats,
) -> None:
    """Fit the normal approximation at each point, given r and rho^2, whatever lambda is."""
    _fill_likelihood(h, deviation, observed, leverage[0], leverage[1], frame)
    quadratic, cross, centre, spread = frame[QUADRATIC], frame[CROSS], frame[CENTRE], frame[SPREAD]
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
def whiten_scales(frame: Floats, student: bool, log_scales: Floats, v: Floats) -> None:
    """Turn log lambda into nearly standard normal ``v``."""
    centre, spread = frame[CENTRE], frame[SPREAD]
    for t in range(v.size):
        x = exp(-1.0 / 3.0 * log_scales[t]) if student else log_scales[t]
        v[t] = (x - centre[t]) / spread[t]


@kernel
def colour_scales(frame: Floats, student: bool, v: Floats, log_scales: Floats) -> float:
    """Invert :func:`whiten_scales`; return the log Jacobian up to a constant."""
    centre, spread = frame[CENTRE], frame[SPREAD]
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
def accept_scales(
    stream: Stream,
    frame: Floats,
    observed: Floats,
    tail: float,
    student: bool,
    old_noise: Floats,
    new_noise: Floats,
    proposal: Floats,
    log_scales: Floats,
) -> None:
    """Accept each proposed log lambda separately, as an independence Metropolis move."""
    quadratic, cross = frame[QUADRATIC], frame[CROSS]
    counter = reserve(stream, proposal.size)
    for t in range(proposal.size):
        new = _log_conditional(proposal[t], quadratic[t], cross[t], observed[t], tail, student)
        old = _log_conditional(log_scales[t], quadratic[t], cross[t], observed[t], tail, student)
        log_ratio = new - old + 0.5 * (new_noise[t] ** 2 - old_noise[t] ** 2)
        accepted = uniform_at(counter, t) < acceptance_probability(log_ratio)
        log_scales[t] = proposal[t] if accepted else log_scales[t]


@kernel
def divide_by_scales(
    deviation: Floats, observed: Floats, log_scales: Floats, student: bool, residual: Floats
) -> tuple[float, float, float]:
    """Write deviation / sqrt(lambda), and return what :func:`log_scale_density` needs."""
    for t in range(residual.size):
        residual[t] = exp(-0.5 * log_scales[t])
    squares = dot(residual, residual) if student else dot(log_scales, log_scales)
    for t in range(residual.size):
        residual[t] *= observed[t] * deviation[t]
    return sum_of(log_scales), squares, dot(observed, log_scales)


@kernel
def log_scale_density(sums: tuple[float, float, float], n: int, tail: float, student: int) -> float:
    """Return log p(log lambda | tail) plus the returns' factor -log(lambda) / 2."""
    total, other, observed_total = sums
    if student:
        shape, rate = 0.5 * tail, 0.5 * student_spread(tail, student)
        prior = n * (shape * log(rate) - math.lgamma(shape)) - shape * total - rate * other
    else:
        prior = -n * (log(tail) + tail**2 / 8.0) - 0.5 * (other / tail**2 + total)
    return prior - 0.5 * observed_total
