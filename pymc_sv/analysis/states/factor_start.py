"""The state in which the factor filter starts, from a posterior."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pymc_sv._compat import Trace, get_group, new_trace
from pymc_sv.analysis.axes import require_whole
from pymc_sv.analysis.factors import factor_description
from pymc_sv.analysis.residuals import warn_of_missing_factors
from pymc_sv.analysis.states.factor import FactorState, normal_scores
from pymc_sv.analysis.states.factor_result import FilteredFactors
from pymc_sv.analysis.traces import exact_trace, groups_of, observed_returns
from pymc_sv.engine.factor.target import variance_floors
from pymc_sv.kernels.filters.factor import Moments, Parameters
from pymc_sv.kernels.jit import Floats
from pymc_sv.models.stored import flat_draws
from pymc_sv.sampling.alignment import match_factors

# The rates that are tried, in order of preference, on at most so many of the last fitted rows.
DRIFTS, _TRIAL_ROWS = (0.008, 0.005, 0.012, 0.02, 0.03), 500
_FASTEST = 0.05
# Where the loadings drift: the sd of a step of a series' and of a factor's level, the levels'
# variance at the start, and the rates of kernels.filters.factor.Parameters.
_LEVEL_DRIFTS, _LEVEL_VARIANCE, _REVERSION, _AVERAGING = (0.02, 0.01), 0.05, 0.005, 0.002
# The starting loadings count for so many rows, and for fewer in a trial.
_WORTH, _TRIAL_WORTH = 100, 10


def check_drift(drift: Any) -> None:
    """Refuse a rate at which the loadings would be noise."""
    if drift is not None and not (isinstance(drift, Real) and 0 <= float(drift) <= _FASTEST):
        raise ValueError(
            f"drift must lie between 0 and {_FASTEST}, such as 0.01, not {drift!r}. Leave it out "
            "to have it chosen."
        )


def filter_factors(idata: Trace, drift: float | None) -> FilteredFactors:
    """Filter the rows of a factor fit."""
    check_drift(drift)
    trace = exact_trace(idata)
    require_whole(description := factor_description(trace))
    warn_of_missing_factors(trace)
    trace = _in_order(trace, get_group(idata, "posterior").indexes.get("series"))
    returns, options = observed_returns(trace), (description["zeros"], description.get("clock"))
    held = held_state(trace, description, returns.values)
    filtered = FilteredFactors._from_start(returns, held, *options)
    y = filtered._with_gaps(filtered._returns)
    drift = chosen_drift(held, y) if drift is None else float(drift)
    start = drifting(held, drift) if drift else held
    return replace(filtered, _start=start, _state=start.after(y))


def _in_order(trace: Trace, series: Any) -> Trace:
    """Give the series the order of the user's trace, which weights without labels go by."""
    if series is None or series.equals(get_group(trace, "posterior").get_index("series")):
        return trace
    groups = groups_of(trace)
    return new_trace({x: groups[x].sel(series=series) for x in ("posterior", "observed_data")})


def held_state(trace: Trace, description: dict[str, Any], y: Floats) -> FactorState:
    """Return the sampled model before its first row, at the posterior medians."""
    posterior, (k, shapes) = get_group(trace, "posterior"), (y.shape[1], description["shapes"])
    sizes = np.sqrt(np.nanmean(y**2, axis=0))
    # pm.sample leaves each draw's factors in any order and sign.
    draws = flat_draws(posterior, "loadings")
    order, signs = (x[0] for x in match_factors(draws[None] / sizes[:, None], description))
    loadings = (np.take_along_axis(draws, order[:, None], 2) * signs[:, None]).mean(axis=0)
    zeros = np.zeros(sum(loadings.shape))

    def median(name: str) -> Any:
        return np.median(flat_draws(posterior, name), axis=0)

    def by_component(name: str, sign: Any = 1.0) -> Floats:
        factors = np.take_along_axis(flat_draws(posterior, f"factor_{name}"), order, 1) * sign
        return np.concatenate([median(name), np.median(factors, axis=0)])

    common = [
        float(median(f"common_{name}")) if description.get("common") else 0.0
        for name in ("phi", "sigma", "shock_sigma")
    ]
    phi, sigma = by_component("phi"), by_component("sigma")
    parameters = Parameters(
        phi,
        sigma,
        rho=by_component("rho", signs) if "rho" in shapes else zeros,
        tail=1 / by_component("nu") if "nu" in shapes else zeros,
        level_drift=zeros,
        mean=median("beta") if description["mean"] == "constant" else zeros[:k],
        floor=variance_floors(y),
        common_phi=common[0],
        common_sigma=common[1],
        shock_sigma=common[2],
        drift=0.0,
        reversion=0.0,
        averaging=0.0,
    )
    return stationary_state(parameters, np.concatenate([median("mu"), zeros[k:]]), loadings)


def stationary_state(parameters: Parameters, level: Floats, loadings: Floats) -> FactorState:
    """Return the state of known levels and loadings, with each path at its stationary law."""
    p, zeros, loadings = parameters, np.zeros(level.size), np.ascontiguousarray(loadings)
    moments = Moments(
        level,
        path=zeros,
        level_variance=zeros,
        path_variance=p.sigma**2 / (1 - p.phi**2),
        covariance=zeros,
        common=np.array([0.0, p.common_sigma**2 / (1 - p.common_phi**2)]),
        loadings=loadings,
        average_loadings=loadings,
        age=np.full(len(loadings), np.inf),
        loading_covariance=np.zeros((*loadings.shape, loadings.shape[1])),
    )
    return FactorState(parameters, moments)


def drifting(held: FactorState, drift: float, worth: float = _WORTH) -> FactorState:
    """Let a state's loadings and levels follow the data.

    One component's dynamics and tail are poorly known, and a spare factor's not at all, though it
    may come into use. So each goes halfway to the median of the series', or of the factors'.
    """
    p, m, (k, r) = held.parameters, held.moments, held.moments.loadings.shape

    def pooled(values: Floats) -> Floats:
        return np.concatenate([(x + np.median(x)) / 2 for x in np.split(values, [k])])

    parameters = p._replace(
        phi=pooled(p.phi),
        sigma=pooled(p.sigma),
        tail=pooled(p.tail),
        level_drift=np.repeat(_LEVEL_DRIFTS, (k, r)),
        drift=drift,
        reversion=_REVERSION,
        averaging=_AVERAGING,
    )
    moments = stationary_state(parameters, m.level, m.loadings).moments._replace(
        level_variance=np.full(k + r, _LEVEL_VARIANCE),
        loading_covariance=np.exp(m.level[:k, None, None]) * np.eye(r) / worth,
    )
    return FactorState(parameters, moments)


def chosen_drift(held: FactorState, y: Floats) -> float:
    """Return the first rate that scores within a standard error of the best, on the last rows.

    The posterior's loadings have seen those rows, and would favour no drift. So a trial starts
    unsure of them and does not revert to them, and its first half serves to forget them.
    """
    y = y[-_TRIAL_ROWS:]

    def trial(drift: float) -> Floats:
        state = drifting(held, drift, _TRIAL_WORTH)
        state = replace(state, parameters=state.parameters._replace(reversion=0.0))
        scores = [normal_scores(x, y[rows] - held.parameters.mean) for rows, x, _ in state.run(y)]
        return np.nan_to_num(np.concatenate(scores)[len(y) // 2 :])

    scores = np.array([trial(drift) for drift in DRIFTS])
    losses = scores[scores.sum(axis=1).argmax()] - scores
    is_close = losses.mean(axis=1) <= losses.std(axis=1) / np.sqrt(losses.shape[1])
    return DRIFTS[is_close.argmax()]
