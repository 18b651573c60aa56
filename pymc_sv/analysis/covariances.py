"""Covariance and correlation matrices of a multivariate fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sv._compat import Trace, get_group
from pymc_sv.analysis.factors import factor_description, kept_paths
from pymc_sv.analysis.traces import exact_trace
from pymc_sv.models.cholesky import covariance_root
from pymc_sv.models.spec import read_description
from pymc_sv.options import whole_number

_MOST_BYTES = 1e9


def covariances(
    idata: Trace, *, draws: int = 200, dates: Any = None, series: Sequence[str] | None = None
) -> xr.Dataset:
    """Return draws of the covariance and correlation matrices.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of :func:`build_factor_model` or :func:`build_cholesky_model`, or its forecast.
    draws : int, default 200
        About how many evenly spaced draws to use. Each takes 16 bytes per time and pair of series.
    dates : label, list or slice, optional
        Times of the sample or else of the forecast; "last" is the sample's last. By default
        all of the sample. Any but the last need some path draws to have been kept.
    series : sequence of str, optional
        By default all.

    Returns
    -------
    xarray.Dataset
        ``covariance`` and ``correlation`` by chain, draw, time, series and other.
    """
    trace = exact_trace(idata)
    description = factor_description(trace, is_required=False)
    is_factor = bool(description)
    description = description or read_description(get_group(trace, "constant_data")) or {}
    if not is_factor and description.get("kind") != "cholesky":
        raise ValueError("This trace is not from sv.build_factor_model or sv.build_cholesky_model.")
    names = description["series"]
    chosen = names if series is None else list(map(str, np.atleast_1d(series)))
    if unknown := [name for name in chosen if name not in names]:
        raise ValueError(f"The fit has no series {unknown[0]!r}. Its series are {names}.")
    own, others = [f"h_{x}" for x in names], [f"q_{x}" for x in names[1:]]
    paths = _at(trace, ["h", "factor_h"] if is_factor else own + others, dates, draws)
    count = paths.sizes["chain"] * paths.sizes["draw"] * paths.sizes["time"]
    if is_factor and 16 * count * len(chosen) ** 2 > _MOST_BYTES:
        raise MemoryError(
            f"These matrices would take {16e-9 * count * len(chosen) ** 2:.1f} GB. Ask for fewer "
            "with dates=, series= or draws=."
        )
    if is_factor:
        paths = paths.sel(series=chosen)
        root = (
            paths["loadings"].values[:, :, None]
            * np.exp(paths["factor_h"].values / 2)[..., None, :]
        )
        covariance = root @ root.swapaxes(-1, -2)
        np.einsum("...ii->...i", covariance)[:] += np.exp(paths["h"].values)
    elif "covariance" in paths:
        covariance = paths["covariance"].sel(series=chosen, other=chosen).values
    else:
        root = covariance_root([paths[x].values for x in own], [paths[x].values for x in others])
        root = root[..., [names.index(name) for name in chosen], :]
        covariance = root @ root.swapaxes(-1, -2)
    sd = np.sqrt(np.einsum("...ii->...i", covariance))
    correlation = covariance / sd[..., None]
    correlation /= sd[..., None, :]
    coords = {dim: paths[dim].values for dim in ("chain", "draw", "time")}
    coords |= dict.fromkeys(("series", "other"), np.array(chosen))
    matrices = {"covariance": covariance, "correlation": correlation}
    return xr.Dataset({name: (list(coords), x) for name, x in matrices.items()}, coords)


def _at(trace: Trace, paths: list[str], dates: Any, draws: int) -> xr.Dataset:
    """Return draws of the parameters, and of the paths at some dates."""
    posterior, future = get_group(trace, "posterior"), get_group(trace, "predictions")
    past = get_group(trace, "observed_data").get_index("time")
    ahead = future.get_index("time") if future else past[:0]
    places = None if dates is None else _positions(past, dates)
    if places is not None and not places.size:
        if not (places := _positions(ahead, dates)).size:
            raise ValueError(
                f"{dates!r} is not all in the sample, {past[0]} to {past[-1]}, nor all in a "
                "forecast. For later dates, pass the result of sv.forecast."
            )
        found = posterior.drop_dims("time", errors="ignore").merge(future.isel(time=places))
    elif places is not None and list(places) == [len(past) - 1] and f"{paths[0]}_last" in posterior:
        last = {x: posterior[f"{x}_last"].expand_dims(time=past[-1:], axis=2) for x in paths}
        found = posterior.assign(last)
    else:
        found = kept_paths(trace, paths, draws)
        return found if places is None else found.isel(time=places)
    count = found.sizes["chain"] * found.sizes["draw"]
    return found.isel(draw=slice(None, None, max(count // whole_number("draws", draws), 1)))


def _positions(index: pd.Index, dates: Any) -> np.ndarray:
    if isinstance(dates, str) and dates == "last":
        return np.array([len(index) - 1])
    try:
        return np.atleast_1d(pd.Series(range(len(index)), index).loc[dates])
    except (KeyError, TypeError, ValueError):
        return np.empty(0, int)
