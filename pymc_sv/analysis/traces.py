"""Opening and checking traces."""

import os
from typing import Any

import pandas as pd
import xarray as xr

from pymc_sv._compat import Trace, get_group, open_trace
from pymc_sv.models.spec import FORMAT_NAME, check_format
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


def observed_series(trace: Trace, name: str) -> pd.Series:
    """Return an observed variable on its time labels."""
    values = get_group(trace, "observed_data")[name]
    return pd.Series(values.values, values.get_index(values.dims[0]), name=name)
