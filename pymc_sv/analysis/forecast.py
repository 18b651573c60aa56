"""Draws of future log variances and returns (Tsay, 2010, section 12.10)."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sv._compat import Trace, get_group, new_trace
from pymc_sv.analysis.clock import Clock
from pymc_sv.analysis.continuation import continue_model
from pymc_sv.analysis.dates import forecast_index
from pymc_sv.analysis.factors import require_last_state
from pymc_sv.analysis.filtering import Filtered
from pymc_sv.analysis.fitted import Fitted
from pymc_sv.analysis.models import FUTURE, description_holds, description_is_enough
from pymc_sv.analysis.scenario import continue_given
from pymc_sv.analysis.states.factor_result import FilteredFactors
from pymc_sv.analysis.states.risk import state_inputs
from pymc_sv.analysis.traces import (
    FROM_STATE,
    exact_trace,
    groups_of,
    require_fit,
    unweighted_trace,
)
from pymc_sv.models.autoregression import continue_autoregression
from pymc_sv.models.cholesky import continue_cholesky
from pymc_sv.models.factor import continue_factors
from pymc_sv.models.spec import FORMAT_NAME, FORMAT_VERSION, read_description
from pymc_sv.models.stored import StoredFit
from pymc_sv.models.switching import continue_switching
from pymc_sv.models.var_future import continue_var
from pymc_sv.options import whole_number

# Marks predictions that the trace alone cannot repeat.
HAD_INPUTS = "pymc_sv_had_inputs"
HORIZON = "pymc_sv_horizon"
_STATE_DRAWS = 4000
_OTHER_MODELS = {
    "autoregression": continue_autoregression,
    "cholesky": continue_cholesky,
    "factor": continue_factors,
    "switching": continue_switching,
    "var": continue_var,
}


def simulate_future(
    idata: Trace, horizon: int, paths: int, model: pm.Model | None, random_seed: Any, **inputs: Any
) -> xr.Dataset:
    """Return at least ``paths`` futures, as many for each draw.

    ``inputs`` are ``data``, ``regressors`` and ``mean``, and may include ``given``.
    """
    trace, rng = exact_trace(idata), np.random.default_rng(random_seed)
    require_fit(trace)
    posterior = get_group(trace, "posterior")
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    draws = np.tile(np.arange(count), -(-paths // count))
    description = read_description(get_group(trace, "constant_data")) or {}
    is_described = description.get("kind") in _OTHER_MODELS and description_holds(trace, FUTURE)
    given = inputs.get("given")
    if given is not None and not (is_described and description["kind"] == "var"):
        raise ValueError(
            "given= takes a fit of sv.build_var_model, whose future is normal given its "
            "volatilities. For the future values of another model's data, use data= or regressors=."
        )
    if not is_described:
        fitted = Fitted(trace, model, FUTURE)
        clock = Clock(fitted)
        index = forecast_index(clock.past, clock.known, horizon, inputs, description.get("clock"))
        return continue_model(fitted, clock, index, draws, rng, inputs)
    require_last_state(description)
    regressors = inputs["regressors"]
    is_needless = regressors is not None and not description.get("regressors")
    if is_needless or inputs["mean"] is not None or inputs["data"] is not None:
        raise ValueError(
            "The model already determines its future. Drop mean=, data= and regressors=."
        )
    time = get_group(trace, "observed_data").get_index("time")
    index = forecast_index(time, time[:0], horizon, inputs, description.get("clock"))
    fit = StoredFit(trace, description, draws)
    if given is None:
        future = _OTHER_MODELS[description["kind"]](fit, index, regressors, rng)
    else:
        future = continue_given(fit, index, regressors, given, rng)
    return future.assign_coords(time=index.to_numpy())


def _forecast_state(
    state: Filtered | FilteredFactors, horizon: int, random_seed: Any, **options: Any
) -> Trace:
    index, inputs = state_inputs(state, horizon, **options)
    batches = state._futures(index, _STATE_DRAWS, np.random.default_rng(random_seed), inputs)
    future = xr.concat(list(batches), "path").rename(path="draw").expand_dims(chain=[0])
    future = future.assign_coords(draw=np.arange(_STATE_DRAWS), time=index.to_numpy())
    # What is drawn of the present is the next log variance.
    posterior = future.drop_vars("y").isel(time=0, drop=True)
    posterior = posterior.rename({name: f"{name}_next" for name in posterior.data_vars})
    future.attrs = {FORMAT_NAME: FORMAT_VERSION, HAD_INPUTS: 1, HORIZON: horizon, FROM_STATE: 1}
    return new_trace({"posterior": posterior, **state._history(), "predictions": future})


def forecast(
    idata: Trace,
    horizon: int,
    *,
    data: Any = None,
    regressors: Any = None,
    mean: Any = None,
    given: Any = None,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> Trace:
    """Draw future log variances and returns, one path for each posterior draw.

    Each path starts from its draw's last state and, under leverage, from the last return.

    Parameters
    ----------
    idata : InferenceData, DataTree or state
        A fit; or the result of :func:`filter_volatility`, from which 4,000 paths are drawn.
    horizon : int
        The number of steps ahead.
    data : dict, optional
        By name, the future values of each ``pm.Data`` that has a value for each time, or of a
        ready-made model's volatility regressors. Seasons continue from the dates.
    regressors : DataFrame, optional
        The future rows of a ready-made model's regressors.
    mean : float or array_like, optional
        The future mean, for a model of your own whose mean varies in time. For several series
        it has a column for each.
    given : dict or DataFrame, optional
        A scenario for a VAR: by series, its values from the first period on, or by date, or one
        for all periods. NaN leaves a period free. The rest is drawn given these. They also inform
        the parameters and the volatilities, so the posterior's draws are resampled, and those of
        ``predictions`` no longer pair with them. Its attribute ``effective_draws`` counts them.
    model : pm.Model, optional
        Needed only if the trace is not from a ready-made model.
    random_seed : int or Generator, optional

    Returns
    -------
    InferenceData or DataTree
        A new trace with the groups of ``idata``, and ``predictions``. That has the returns
        as ``y`` and their log variance as ``h``, and other paths and series by their own names.
        Their ``time`` continues the dates where they are regular enough.
    """
    if isinstance(idata, Filtered | FilteredFactors):
        if given is not None:
            raise ValueError("given= is a scenario for a VAR's fit, not for a filter. Drop it.")
        inputs = {"data": data, "regressors": regressors, "mean": mean}
        return _forecast_state(idata, whole_number("horizon", horizon), random_seed, **inputs)
    trace = unweighted_trace(idata)
    future = simulate_future(
        trace,
        whole_number("horizon", horizon),
        1,
        model,
        random_seed,
        data=data,
        regressors=regressors,
        mean=mean,
        given=given,
    )
    groups = groups_of(trace)
    coords = {name: groups["posterior"][name] for name in ("chain", "draw")}
    variables = {
        name: ((*coords, *x.dims[1:]), x.values.reshape(len(coords["chain"]), -1, *x.shape[1:]))
        for name, x in future.data_vars.items()
    }
    had_inputs = any(
        x is not None for x in (data, regressors, mean, given, model)
    ) or not description_is_enough(trace)
    attributes = {
        FORMAT_NAME: FORMAT_VERSION,
        HAD_INPUTS: int(had_inputs),
        HORIZON: horizon,
        **future.attrs,
    }
    predictions = xr.Dataset(variables, {**coords, **future.coords}, attributes)
    return new_trace(groups | {"predictions": predictions})
