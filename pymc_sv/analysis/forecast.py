"""Draws of future log variances and returns (Tsay, 2010, section 12.10)."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_sv._compat import Trace, get_group, group_names, new_trace
from pymc_sv.analysis.dates import future_index
from pymc_sv.analysis.fitted import Fitted
from pymc_sv.analysis.traces import last_state
from pymc_sv.distributions.returns import Errors
from pymc_sv.models.simulation import draw_scales
from pymc_sv.models.spec import FORMAT_NAME, FORMAT_VERSION
from pymc_sv.options import whole_number
from pymc_sv.steps.updates.zeros import truncated_draws


class Paths(NamedTuple):
    """Simulated futures: arrays by name with the axes (path, time, ...), and the time labels."""

    values: dict[str, np.ndarray]
    index: pd.Index


def forecast_index(index: pd.Index, horizon: int, regressors: Any) -> pd.Index:
    """Label the future by the regressors' dates if they are just the next ones, or else by continuation."""
    given = getattr(regressors, "index", None)
    if isinstance(given, pd.DatetimeIndex) and isinstance(index, pd.DatetimeIndex):
        ahead = given.tz_localize(None)[given.tz_localize(None) > index[-1]]
        if len(ahead) >= horizon:
            return ahead[:horizon]
    return future_index(index, horizon)


def simulate_future(
    fitted: Fitted, horizon: int, repeats: int, rng: np.random.Generator, regressors: Any, mean: Any
) -> Paths:
    """Continue each posterior draw ``repeats`` times."""
    index = forecast_index(fitted.y.index, horizon, regressors)
    draws = np.tile(np.arange(fitted.count), repeats)
    process, rule = fitted.process[draws], fitted.future_mean(fitted.values)
    rows = draws % len(rule.lags)
    known, lags = rule.known_part(index, regressors, mean)[rows], rule.lags[rows]
    recent = np.tile(fitted.y.fillna(0.0).to_numpy()[::-1][: lags.shape[1]], (draws.size, 1))
    shift, slope = fitted.equations.log_variance_map(fitted.values)
    h = (shift + slope * last_state(fitted.posterior, fitted.equations.path.name))[draws]
    shock = _last_shock(fitted, draws, h, rng)
    future_h, future_y = np.empty((2, draws.size, horizon))
    for step in range(horizon):
        innovation = process.rho * shock + np.sqrt(1 - process.rho**2) * rng.standard_normal(
            draws.size
        )
        h = process.drift + process.phi * h + process.sigma * innovation
        shock = rng.standard_normal(draws.size)
        error = np.sqrt(draw_scales(rng, draws.size, process.nu, process.tau)) * shock
        y = (
            known[:, step]
            + (lags * recent).sum(axis=1)
            + process.premium(h)
            + np.exp(h / 2) * error
        )
        future_h[:, step], future_y[:, step] = h, y
        recent = np.column_stack([y, recent])[:, : lags.shape[1]]
    return Paths({"h": future_h, "y": future_y}, index)


def _last_shock(
    fitted: Fitted, draws: np.ndarray, h: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the last return's normal shock, through which leverage moves the next volatility."""
    equations, last = fitted.equations, fitted.y.iloc[-1]
    if np.isnan(last) or not (equations.returns and equations.returns.has_leverage):
        return rng.standard_normal(draws.size)
    base = equations.base_mean(fitted.values, fitted.process, slice(-1, None))[:, 0]
    location, sd = base[draws % len(base)] + fitted.process[draws].premium(h), np.exp(h / 2)
    if equations.errors >= Errors.LATENT_STUDENT:
        sd = sd * np.sqrt(last_state(fitted.posterior, equations.returns.scales.name))[draws]
    if last == 0 and fitted.threshold:
        bounds = ((edge - location) / sd for edge in (-fitted.threshold, fitted.threshold))
        return truncated_draws(next(bounds), next(bounds), rng.random(draws.size), None)
    return (last - location) / sd


def forecast(
    idata: Trace,
    horizon: int,
    *,
    regressors: Any = None,
    mean: Any = None,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> Trace:
    """Draw future log variances and returns, one path for each posterior draw.

    Each path starts from its draw's last state and, under leverage, from the last return.

    Parameters
    ----------
    idata : InferenceData or DataTree
    horizon : int
        The number of steps ahead.
    regressors : DataFrame, optional
        The future rows of a ready-made model's regressors.
    mean : float or array_like, optional
        The future mean, for a model of your own whose mean varies in time.
    model : pm.Model, optional
        Needed only if the trace is not from a ready-made model.
    random_seed : int or Generator, optional

    Returns
    -------
    InferenceData or DataTree
        A new trace with the groups of ``idata``, and ``h`` and ``y`` in ``predictions``.
        Their ``time`` continues the dates where they are regular enough.
    """
    fitted, rng = Fitted(idata, model), np.random.default_rng(random_seed)
    paths = simulate_future(fitted, whole_number("horizon", horizon), 1, rng, regressors, mean)
    coords = {
        "chain": fitted.posterior["chain"],
        "draw": fitted.posterior["draw"],
        "time": paths.index.to_numpy(),
    }
    variables = {
        name: (list(coords), x.reshape(*fitted.shape, -1)) for name, x in paths.values.items()
    }
    groups = {name: get_group(fitted.trace, name) for name in group_names(fitted.trace)}
    return new_trace(
        groups | {"predictions": xr.Dataset(variables, coords, {FORMAT_NAME: FORMAT_VERSION})}
    )
