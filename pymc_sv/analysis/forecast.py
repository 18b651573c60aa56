"""Draws of future log variances and returns (Tsay, 2010, section 12.10)."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_sv._compat import Trace, get_group, group_names, new_trace
from pymc_sv.analysis.dates import future_index
from pymc_sv.analysis.fitted import Fitted
from pymc_sv.analysis.traces import exact_trace
from pymc_sv.distributions.returns import Errors
from pymc_sv.models.autoregression import continue_autoregression
from pymc_sv.models.cholesky import continue_cholesky
from pymc_sv.models.simulation import add_lags, continue_process
from pymc_sv.models.spec import FORMAT_NAME, FORMAT_VERSION, read_description
from pymc_sv.models.stored import StoredFit, recent_states
from pymc_sv.models.switching import continue_switching
from pymc_sv.options import whole_number
from pymc_sv.steps.updates.zeros import truncated_draws

# Marks predictions that the trace alone cannot repeat.
HAD_INPUTS = "pymc_sv_had_inputs"
_OTHER_MODELS = {
    "autoregression": continue_autoregression,
    "cholesky": continue_cholesky,
    "switching": continue_switching,
}


def forecast_index(index: pd.Index, horizon: int, regressors: Any) -> pd.Index:
    """Label the future by the regressors' later dates, or else by continuing the index."""
    given = getattr(regressors, "index", None)
    if isinstance(given, pd.DatetimeIndex) and isinstance(index, pd.DatetimeIndex):
        ahead = given.tz_localize(None)[given.tz_localize(None) > index[-1]]
        if len(ahead) >= horizon:
            return ahead[:horizon]
    return future_index(index, horizon)


def simulate_future(
    idata: Trace,
    horizon: int,
    paths: int,
    regressors: Any,
    mean: Any,
    model: pm.Model | None,
    random_seed: Any,
) -> tuple[Trace, xr.Dataset]:
    """Return the trace used, and at least ``paths`` futures, as many for each draw."""
    trace, rng = exact_trace(idata), np.random.default_rng(random_seed)
    posterior = get_group(trace, "posterior")
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    draws = np.tile(np.arange(count), -(-paths // count))
    description = read_description(get_group(trace, "constant_data")) or {}
    if description.get("kind") not in _OTHER_MODELS:
        return trace, _continue_univariate(
            Fitted(trace, model), draws, horizon, rng, regressors, mean
        )
    if mean is not None or (regressors is not None and not description.get("regressors")):
        raise ValueError(
            "The model already determines the future mean. Drop mean= and regressors=."
        )
    index = forecast_index(posterior_time(trace), horizon, regressors)
    future = _OTHER_MODELS[description["kind"]](
        StoredFit(trace, description, draws), index, regressors, rng
    )
    return trace, future.assign_coords(time=index.to_numpy())


def posterior_time(trace: Trace) -> pd.Index:
    """Return the time labels of a ready-made model's data."""
    return get_group(trace, "observed_data").get_index("time")


def _continue_univariate(
    fitted: Fitted,
    draws: np.ndarray,
    horizon: int,
    rng: np.random.Generator,
    regressors: Any,
    mean: Any,
) -> xr.Dataset:
    index = forecast_index(fitted.y.index, horizon, regressors)
    process, rule = fitted.process[draws], fitted.future_mean(fitted.values)
    rows = draws % len(rule.lags)
    known, lags = rule.known_part(index, regressors, mean)[rows], rule.lags[rows]
    components, order = process.coefficients.shape[-2:]
    shift, slope = (x[:, None, None] for x in fitted.equations.log_variance_map(fitted.values))
    states = recent_states(fitted.posterior, fitted.equations.path.name)[:, :order]
    states = (shift + slope * states.reshape(-1, order, components))[draws]
    shock = _last_shock(fitted, draws, states[:, 0].sum(axis=1), rng)
    h, deviations = continue_process(process, states, shock, horizon, rng)
    y = add_lags(known + deviations, lags, fitted.y.fillna(0.0).to_numpy()[None, ::-1])
    return xr.Dataset(
        {"h": (("path", "time"), h), "y": (("path", "time"), y)}, {"time": index.to_numpy()}
    )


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
        sd = (
            sd
            * np.sqrt(recent_states(fitted.posterior, equations.returns.scales.name)[:, 0])[draws]
        )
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
    trace, future = simulate_future(
        idata, whole_number("horizon", horizon), 1, regressors, mean, model, random_seed
    )
    groups = {name: get_group(trace, name) for name in group_names(trace)}
    coords = {name: groups["posterior"][name] for name in ("chain", "draw")}
    variables = {
        name: ((*coords, *x.dims[1:]), x.values.reshape(len(coords["chain"]), -1, *x.shape[1:]))
        for name, x in future.data_vars.items()
    }
    had_inputs = any(given is not None for given in (regressors, mean, model))
    attributes = {FORMAT_NAME: FORMAT_VERSION, HAD_INPUTS: int(had_inputs)}
    predictions = xr.Dataset(variables, {**coords, **future.coords}, attributes)
    return new_trace(groups | {"predictions": predictions})
