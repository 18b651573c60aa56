"""Covariance and correlation paths of a multivariate fit."""

import numpy as np
import xarray as xr

from pymc_sv._compat import Trace, get_group
from pymc_sv.analysis.traces import exact_trace
from pymc_sv.models.cholesky import covariance_root
from pymc_sv.models.spec import read_description
from pymc_sv.options import whole_number


def covariances(idata: Trace, *, draws: int = 200) -> xr.Dataset:
    """Return draws of the covariance and correlation matrices at every time.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of :func:`build_cholesky_model` that kept some of its path draws.
    draws : int, default 200
        About how many evenly spaced draws to use. Each takes 16 bytes per time and pair of series.

    Returns
    -------
    xarray.Dataset
        ``covariance`` and ``correlation`` by chain, draw, time, series and other.
    """
    trace = exact_trace(idata)
    description = read_description(get_group(trace, "constant_data")) or {}
    if description.get("kind") != "cholesky":
        raise ValueError("This trace is not from sv.build_cholesky_model.")
    names = description["series"]
    paths = get_group(trace, "path_draws") or get_group(trace, "posterior")
    if f"h_{names[0]}" not in paths:
        raise ValueError(
            "The trace kept no path draws. Sample with keep_path='all', or keep_path=10."
        )
    stride = max(paths.sizes["chain"] * paths.sizes["draw"] // whole_number("draws", draws), 1)
    paths = paths.isel(draw=slice(None, None, stride))
    root = covariance_root(
        [paths[f"h_{x}"].values for x in names], [paths[f"q_{x}"].values for x in names[1:]]
    )
    covariance = root @ root.swapaxes(-1, -2)
    sd = np.sqrt(np.einsum("...ii->...i", covariance))
    coords = {
        **{dim: paths[dim] for dim in ("chain", "draw", "time")},
        "series": names,
        "other": names,
    }
    correlation = covariance / sd[..., None] / sd[..., None, :]
    return xr.Dataset(
        {"covariance": (list(coords), covariance), "correlation": (list(coords), correlation)},
        coords,
    )
