"""Censored zeros: draw the unrecorded return, after which it is an observation like any other."""

import numpy as np
from scipy import special, stats

from pymc_sv.engine.chain import Chain, Update
from pymc_sv.engine.target import State, Target
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.targets.layout import TAIL


def _mirrored_left(lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
    """Reflect intervals into the left tail, where a distribution function keeps its precision."""
    sign = np.where(lower + upper > 0, -1.0, 1.0)
    return sign, np.minimum(sign * lower, sign * upper), np.maximum(sign * lower, sign * upper)


def _standardise(target: Target, state: State) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the censored returns' location and scale, and their bounds in those units."""
    times = target.returns.censored
    shift, sd = (values[times] for values in target.return_law(state))
    location = target.returns.y[times] - target.returns.deviation[times] + shift
    lower, upper = (target.returns.bounds - location) / sd
    return location, sd, lower, upper


def censoring_correction(target: Target, state: State) -> float:
    """Return the zeros' log probability less the log density of their stand-ins."""
    returns = target.returns
    if not returns.censored.size:
        return 0.0
    location, sd, lower, upper = _standardise(target, state)
    nu = state.theta[TAIL]
    law = stats.t(nu, scale=np.sqrt(1 - 2 / nu)) if returns.student else stats.norm()
    low, high = map(law.logcdf, _mirrored_left(lower, upper)[1:])
    density = law.logpdf((returns.y[returns.censored] - location) / sd) - np.log(sd)
    return float(np.sum(high + np.log(-np.expm1(low - high)) - density))


def truncated_draws(lower: Floats, upper: Floats, uniform: Floats, nu: float | None) -> Floats:
    """Invert the standard normal, or unit-variance Student-t, distribution within bounds."""
    sign, left, right = _mirrored_left(lower, upper)
    if nu is None:
        low, high = special.log_ndtr(left), special.log_ndtr(right)
        draws = special.ndtri_exp(high + np.log1p(uniform * np.expm1(low - high)))
    else:
        scale = np.sqrt(1 - 2 / nu)
        low, high = special.stdtr(nu, left / scale), special.stdtr(nu, right / scale)
        draws = scale * special.stdtrit(nu, low + uniform * (high - low))
    return sign * np.clip(draws, left, right)


class CensoredZeros(Update):
    """Draws each censored return from its full conditional. It must come first in a sweep.

    The draws are no part of the model's point, so after another step has run they
    are stale, and nothing may use them before they are drawn again.
    """

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Redraw the returns behind the zeros, if there are any."""
        times = target.returns.censored
        if not times.size:
            return
        target.returns.sync(state.z, state.h)
        location, sd, lower, upper = _standardise(target, state)
        nu = state.theta[TAIL] if target.returns.student else None
        y = location + sd * truncated_draws(lower, upper, chain.generator.random(times.size), nu)
        target.returns.fill_censored(y)
