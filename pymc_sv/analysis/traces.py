"""Find in a trace the model that made it, and its draws."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import vectorize_graph

from pymc_sv._compat import INTERPRETED, Trace, get_group, open_trace
from pymc_sv.models.priors import rebuild_prior
from pymc_sv.models.spec import FORMAT_NAME, Spec, check_format, read_description
from pymc_sv.models.univariate import build_model
from pymc_sv.sampling.weights import log_weights, resample


def is_trace(value: Any) -> bool:
    """Tell whether a value is an InferenceData or a DataTree."""
    return isinstance(value, xr.DataTree) or type(value).__name__ == "InferenceData"


def load_trace(path: str | os.PathLike[str]) -> Trace:
    """Read a trace saved with ``idata.to_netcdf(path)``, under either version of PyMC.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    InferenceData or DataTree
        The kind that this environment's ``pm.sample`` returns, wholly in memory.
    """
    if not os.path.isfile(path):
        raise FileNotFoundError(f"There is no file {os.fspath(path)!r}.")
    try:
        trace = open_trace(path)
    except (OSError, ValueError):
        raise ValueError(
            f"{os.fspath(path)!r} is not a netCDF trace. Save one with idata.to_netcdf."
        ) from None
    return exact_trace(trace, reweight=False)


def exact_trace(idata: Any, reweight: bool = True) -> Trace:
    """Check a trace, and resample it if its draws carry weights."""
    if isinstance(idata, str | os.PathLike):
        raise ValueError("Expected a trace, not a file's name. Open it with sv.load_trace.")
    if not is_trace(idata) or not get_group(idata, "posterior"):
        raise ValueError(
            "Expected a trace with a posterior, such as sv.fit returns, not "
            f"{type(idata).__name__}."
        )
    check_format(int(get_group(idata, "posterior").attrs.get(FORMAT_NAME, 0)))
    return resample(idata, random_seed=0) if reweight and log_weights(idata) is not None else idata


def read_spec(source: xr.Dataset | pm.Model) -> Spec | None:
    """Return the options of a ready-made univariate model; None for any other."""
    description = read_description(source)
    if description is None or description.pop("kind") != "univariate":
        return None
    return Spec(**description)


def observed_series(trace: Trace, name: str) -> pd.Series:
    """Return an observed variable on its time labels."""
    values = get_group(trace, "observed_data")[name]
    return pd.Series(values.values, values.get_index(values.dims[0]), name=name)


def stored_regressors(trace: Trace, spec: Spec) -> pd.DataFrame | None:
    """Return the regressors that a ready-made model was fitted with."""
    if not spec.regressors:
        return None
    return get_group(trace, "constant_data")["design"].to_pandas()[spec.regressors]


def model_of(trace: Trace, model: pm.Model | None, need_priors: bool = False) -> pm.Model:
    """Return ``model``, else the ready-made model that the trace describes, else the context's."""
    if model is not None:
        return model
    constants = get_group(trace, "constant_data")
    spec = read_spec(constants)
    if spec is None or spec.mean == "custom":
        if (enclosing := pm.Model.get_context(error_if_none=False)) is not None:
            return enclosing
        raise ValueError(
            "This trace is not from a ready-made univariate model, or its mean is a function, "
            "so it does not describe its model. Pass model= too."
        )
    priors = {name: rebuild_prior(prior) for name, prior in spec.priors.items()}
    for name in (name for name, prior in priors.items() if prior is None and need_priors):
        raise ValueError(
            f"The prior of '{name}' could not be stored in the trace. Pass model= too."
        )
    options = {
        name: getattr(spec, name)
        for name in (
            "leverage",
            "errors",
            "mean",
            "ar",
            "in_mean",
            "order",
            "components",
            "state_dependent",
            "zeros",
        )
    }
    # A stand-in with the same name is enough where only the posterior draws are used.
    known = {
        name: pm.Flat if name == "sigma2" and prior is None else prior
        for name, prior in priors.items()
    }
    with warnings.catch_warnings(action="ignore"):
        model = build_model(
            observed_series(trace, "y"),
            regressors=stored_regressors(trace, spec),
            zero_threshold=spec.zero_threshold,
            priors={name: prior for name, prior in known.items() if prior is not None},
            **options,
        )
    # After pm.set_data the priors' scales are no longer those that the data would give.
    for variable in model.data_vars:
        if variable.name in constants and variable.name != FORMAT_NAME:
            variable.set_value(constants[variable.name].values.reshape(variable.get_value().shape))
    return model


def evaluate_draws(
    outputs: list[Any], values: Mapping[Any, np.ndarray], count: int
) -> list[np.ndarray]:
    """Evaluate expressions at ``count`` draws of the variables in ``values``, without compiling."""
    batched = {
        variable: pt.tensor(dtype=variable.dtype, shape=(None, *variable.type.shape))
        for variable in values
    }
    graphs = vectorize_graph(outputs, batched) if batched else outputs
    function = pytensor.function(
        list(batched.values()), graphs, mode=INTERPRETED, on_unused_input="ignore"
    )
    with np.errstate(all="ignore"):
        results = function(*(np.asarray(x, variable.dtype) for variable, x in values.items()))
    return [
        np.broadcast_to(result, (count, *result.shape[result.ndim - output.ndim :]))
        for result, output in zip(results, outputs, strict=True)
    ]
