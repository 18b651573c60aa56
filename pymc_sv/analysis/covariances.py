"""Covariance and correlation matrices of a multivariate fit."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sv._compat import Trace, get_group
from pymc_sv.analysis.dates import is_quarter
from pymc_sv.analysis.factors import kept_paths
from pymc_sv.analysis.multivariate import covariance_of, multivariate_description, path_names
from pymc_sv.analysis.residuals import warn_of_missing_factors
from pymc_sv.analysis.traces import (
    description_of,
    evenly_spaced,
    exact_trace,
    require_fit,
    same_draws,
)
from pymc_sv.files import safe_name
from pymc_sv.series import labels_on_clock

_MOST_BYTES = 1e9


def covariances(
    idata: Trace, *, draws: int = 200, dates: Any = None, series: Sequence[str] | None = None
) -> xr.Dataset:
    """Return draws of the covariance and correlation matrices.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of :func:`build_factor_model`, :func:`build_cholesky_model` or
        :func:`build_var_model`, or its forecast. A VAR's are those of its errors.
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
    require_fit(trace := exact_trace(idata))
    description = multivariate_description(trace)
    warn_of_missing_factors(trace)
    names = description["series"]
    chosen = names if series is None else list(map(str, np.atleast_1d(series)))
    chosen = [x if x in names or safe_name(x) not in names else safe_name(x) for x in chosen]
    if unknown := [name for name in chosen if name not in names]:
        raise ValueError(f"The fit has no series {unknown[0]!r}. Its series are {names}.")
    paths = draws_at(trace, path_names(description), dates, draws)
    count = paths.sizes["chain"] * paths.sizes["draw"] * paths.sizes["time"]
    if description["kind"] != "cholesky" and 16 * count * len(chosen) ** 2 > _MOST_BYTES:
        raise MemoryError(
            f"These matrices would take {16e-9 * count * len(chosen) ** 2:.1f} GB. Ask for fewer "
            "with dates=, series= or draws=."
        )
    if "covariance" in paths:
        covariance = paths["covariance"].sel(series=chosen, other=chosen).values
    else:
        covariance = covariance_of(description, paths, [names.index(name) for name in chosen])
    sd = np.sqrt(np.einsum("...ii->...i", covariance))
    correlation = covariance / sd[..., None]
    correlation /= sd[..., None, :]
    coords = {dim: paths[dim].values for dim in ("chain", "draw", "time")}
    coords |= dict.fromkeys(("series", "other"), np.array(chosen))
    matrices = {"covariance": covariance, "correlation": correlation}
    return xr.Dataset({name: (list(coords), x) for name, x in matrices.items()}, coords)


def draws_at(trace: Trace, paths: list[str], dates: Any, draws: int) -> xr.Dataset:
    """Return draws of the parameters, and of the paths at some dates."""
    posterior, future = get_group(trace, "posterior"), get_group(trace, "predictions")
    description, past = description_of(trace), get_group(trace, "observed_data").get_index("time")
    ahead = future.get_index("time") if future else past[:0]
    dates = _on_clock(dates, description.get("clock"))
    places = None if dates is None else _positions(past, dates)
    has_last = f"{paths[0]}_last" in posterior and "time" not in description["cut"]
    if places is not None and not places.size:
        if not (places := _positions(ahead, dates)).size:
            raise ValueError(
                f"{dates!r} is not all in the sample, {past[0]} to {past[-1]}, nor all in a "
                "forecast. For later dates, pass the result of sv.forecast."
            )
        posterior, future = same_draws(posterior, future, "predictions")
        found = posterior.drop_dims("time", errors="ignore").assign(
            future.isel(time=places).data_vars
        )
    elif places is not None and list(places) == [len(past) - 1] and has_last:
        last = {x: posterior[f"{x}_last"].expand_dims(time=past[-1:], axis=2) for x in paths}
        found = posterior.drop_dims("time", errors="ignore").assign(last)
    else:
        found = kept_paths(trace, paths, draws)
        return found if places is None else found.isel(time=places)
    return evenly_spaced(found, draws)


def sample_times(trace: Trace, dates: Any) -> pd.Index:
    """Return the times of the sample that some dates mean; none unless it has them all."""
    past = get_group(trace, "observed_data").get_index("time")
    return past[_positions(past, _on_clock(dates, description_of(trace).get("clock")))]


def _on_clock(dates: Any, clock: str | None) -> Any:
    """Label dates that have a time zone as the trace labels the same instants."""
    if isinstance(dates, slice):
        return slice(_on_clock(dates.start, clock), _on_clock(dates.stop, clock), dates.step)
    if isinstance(dates, list | pd.Index | pd.Series):
        return [_on_clock(x, clock) for x in dates]
    if isinstance(dates, str) and re.search(r":\d\d ?(Z|[+-]\d\d:?\d\d)$", dates):
        dates = pd.Timestamp(dates)
    if getattr(dates, "tzinfo", None) is None:
        return dates
    return labels_on_clock(pd.DatetimeIndex([dates]), pd.DatetimeIndex([]), clock)[0]


def _positions(index: pd.Index, dates: Any) -> np.ndarray:
    if isinstance(dates, str) and dates == "last":
        return np.array([len(index) - 1])
    if is_quarter(dates) and isinstance(index, pd.DatetimeIndex):
        return np.flatnonzero(index.to_period("Q") == pd.Period(dates))
    try:
        return np.atleast_1d(pd.Series(range(len(index)), index).loc[dates])
    except (KeyError, TypeError, ValueError):
        return np.empty(0, int)
