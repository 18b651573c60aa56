"""The two-state Markov-switching GARCH-in-mean model (Tsay, 2010, section 12.9).

``model`` has a column per state, and the rows below; FIRST_VARIANCE is the same in both.
``path`` has the rows VARIANCE and SQUARED_SHOCK, and a column per time point.
"""

import math

from pymc_sv.kernels.jit import Floats, Integers, Stream, inlined, inner, kernel
from pymc_sv.kernels.simd.variates import accepts, uniform

PREMIUM, OMEGA, PERSISTENCE, REACTION, SWITCH, FIRST_VARIANCE = range(6)
VARIANCE, SQUARED_SHOCK = range(2)
# A changed state's effect on later variances fades geometrically. Once it is down to
# rounding error the rest of the series is unchanged, which makes a sweep linear in n.
_FADED = 1e-13
_MEAN_WINDOW = 50.0


@inlined
def _advance(
    y: Floats, t: int, state: int, model: Floats, variance: float, shock: float
) -> tuple[float, float]:
    """Return the variance and the squared shock at t, from those before."""
    variance = (
        model[OMEGA, state] + model[PERSISTENCE, state] * variance + model[REACTION, state] * shock
    )
    variance = variance if t else model[FIRST_VARIANCE, 0]
    return variance, (y[t] - model[PREMIUM, state] * math.sqrt(variance)) ** 2


@inlined
def _chance(model: Floats, before: int, after: int) -> float:
    return model[SWITCH, before] if before != after else 1.0 - model[SWITCH, before]


@kernel
def log_density(y: Floats, states: Integers, model: Floats, path: Floats) -> float:
    """Return log p(y, states) up to a constant, and fill ``path``. Invalid parameters give NaN."""
    for state in range(2):
        signs = (
            model[OMEGA, state] > 0
            and model[PERSISTENCE, state] >= 0
            and model[REACTION, state] >= 0
        )
        if not (signs and 0 <= model[SWITCH, state] <= 1):
            return math.nan
    variance = shock = total = 0.0
    product = 1.0
    for t in range(y.size):
        variance, shock = _advance(y, t, states[t], model, variance, shock)
        path[VARIANCE, t], path[SQUARED_SHOCK, t] = variance, shock
        total += shock / variance
        product *= variance / _chance(model, states[t - 1], states[t]) ** 2 if t else variance
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return -0.5 * (total + math.log(product))


@inner
def _log_likelihood_change(
    y: Floats, proposal: Integers, first: int, end: int, model: Floats, path: Floats, trial: Floats
) -> tuple[float, int]:
    """Return the change due to new states in [first, end), and the time at which it fades."""
    variance, shock = path[VARIANCE, first - 1], path[SQUARED_SHOCK, first - 1]
    change, ratio, t = 0.0, 1.0, first
    while t < y.size:
        variance, shock = _advance(y, t, proposal[t], model, variance, shock)
        trial[VARIANCE, t], trial[SQUARED_SHOCK, t] = variance, shock
        change += shock / variance - path[SQUARED_SHOCK, t] / path[VARIANCE, t]
        ratio *= variance / path[VARIANCE, t]
        if not 1e-100 < ratio < 1e100:
            change, ratio = change + math.log(ratio), 1.0
        t += 1
        if t > end and abs(variance - path[VARIANCE, t - 1]) < _FADED * variance:
            break
    return -0.5 * (change + math.log(ratio)), t


@kernel
def redraw_windows(
    stream: Stream,
    y: Floats,
    states: Integers,
    proposal: Integers,
    model: Floats,
    path: Floats,
    trial: Floats,
) -> float:
    """Propose random windows of states from the chain's own law; return the share accepted."""
    n, accepted, count = y.size, 0, y.size // 8 + 4
    log_density(y, states, model, path)
    for t in range(n):
        proposal[t] = states[t]
    for _ in range(count):
        length = 1 + int(-_MEAN_WINDOW * math.log(uniform(stream)) * uniform(stream))
        start = int(uniform(stream) * (n + length - 1)) - length + 1
        first, end, differs = max(start, 0), min(start + length, n), False
        for t in range(first, end):
            stays = uniform(stream) >= (model[SWITCH, proposal[t - 1]] if t else 0.5)
            proposal[t] = (
                proposal[t - 1] if t and stays else (1 - proposal[t - 1] if t else int(stays))
            )
            differs |= proposal[t] != states[t]
        log_ratio, faded = (
            _log_likelihood_change(y, proposal, first, end, model, path, trial)
            if differs
            else (0.0, first)
        )
        if end < n:
            log_ratio += math.log(
                _chance(model, proposal[end - 1], states[end])
                / _chance(model, states[end - 1], states[end])
            )
        if accepts(stream, log_ratio):
            accepted += 1
            for t in range(first, faded):
                states[t] = proposal[t]
                path[VARIANCE, t], path[SQUARED_SHOCK, t] = (
                    trial[VARIANCE, t],
                    trial[SQUARED_SHOCK, t],
                )
        for t in range(first, end):
            proposal[t] = states[t]
    return accepted / count
