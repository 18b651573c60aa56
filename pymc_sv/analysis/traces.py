"""The one door through which every analysis takes a trace.

A trace may have been cut, thinned, reordered, renamed or cast since it was sampled. Behind the
door its values are doubles, its groups agree, and a ready-made model's axes are in that order.
"""

import os
from typing import Any

import numpy as np
import xarray as xr

from pymc_sv._compat import Trace, get_group, group_names, new_trace, open_trace
from pymc_sv.analysis.axes import SAMPLE_GROUPS, Groups, conform
from pymc_sv.analysis.states.files import is_state_file
from pymc_sv.models.spec import FORMAT_NAME, check_format, read_description
from pymc_sv.notices import warn
from pymc_sv.options import whole_number
from pymc_sv.sampling.weights import log_weights, resample

# Marks the predictions of a filter's state, whose trace has no parameters and no past paths.
FROM_STATE = "pymc_sv_from_state"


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
    if is_state_file(path):
        raise ValueError(
            f"{os.fspath(path)!r} is a filter's state, not a trace. Open it with "
            "sv.filter_volatility, or pass it to pymc-sv update."
        )
    _check(trace)
    return trace


def _check(idata: Any) -> None:
    if isinstance(idata, str | os.PathLike):
        raise ValueError("Expected a trace, not a file's name. Open it with sv.load_trace.")
    if not is_trace(idata) or not get_group(idata, "posterior"):
        raise ValueError(
            "Expected a trace with a posterior, such as sv.fit returns, not "
            f"{type(idata).__name__}."
        )
    check_format(int(get_group(idata, "posterior").attrs.get(FORMAT_NAME, 0)))


def require_fit(idata: Any) -> None:
    """Refuse the forecast of a filter's state."""
    if is_trace(idata) and FROM_STATE in get_group(idata, "predictions").attrs:
        raise ValueError(
            "This is a state's forecast, which has only the futures that were drawn. Pass the "
            "state itself to forecast or for other risk, and see its table or its covariance."
        )


def groups_of(trace: Trace) -> Groups:
    """Return a trace's groups by name."""
    return {name: get_group(trace, name) for name in group_names(trace)}


def weighted_trace(idata: Any) -> Trace:
    """Check a trace, and return it by chain and draw, in doubles, with any weights of its draws."""
    _check(idata)
    groups = groups_of(idata)
    for name in groups.keys() & {*SAMPLE_GROUPS, "sample_stats", "predictions"}:
        group = groups[name]
        if (
            "chain" in group.coords
            and "draw" in group.coords
            and group["chain"].dims == group["draw"].dims != ()
        ):
            raise ValueError(
                f"The chains and draws of '{name}' are stacked into one axis. Unstack them."
            )
        for dim in ("draw", "chain"):
            if dim in group.coords and dim not in group.dims:
                group = group.expand_dims(dim)
        single = {
            x: v.astype(float)
            for x, v in group.data_vars.items()
            if v.dtype.kind == "f" and v.dtype != float
        }
        groups[name] = group.assign(single).transpose("chain", "draw", ..., missing_dims="ignore")
    posterior = groups["posterior"]
    for dim in (x for x in ("chain", "draw") if not posterior.sizes.get(x)):
        raise ValueError(
            f"The posterior has no {dim}s, as after an average or an empty selection. Pass draws."
        )
    if "log_weight" in (stats := groups.get("sample_stats", xr.Dataset())):
        drawn, groups["sample_stats"] = same_draws(posterior, stats, "sample_stats")
        if drawn.sizes != posterior.sizes:
            raise ValueError(
                "Some draws of the posterior have no log_weight in sample_stats. Select the same "
                "draws in both groups."
            )
    return new_trace(groups)


def unweighted_trace(idata: Any) -> Trace:
    """Return :func:`weighted_trace`, resampled if its draws carry weights."""
    trace = weighted_trace(idata)
    return trace if log_weights(trace) is None else resample(trace, random_seed=0)


def exact_trace(idata: Any) -> Trace:
    """Return :func:`unweighted_trace`, with the axes of its model as far as it describes them."""
    _check(idata)
    if description_of(idata).get("has_model_axes"):
        return idata
    groups = groups_of(unweighted_trace(idata))
    if description := description_of(idata):
        conform(groups, description)
    else:
        for dim in [x for x in groups["posterior"].dims if x not in ("chain", "draw")]:
            _match_groups(groups, str(dim))
    return new_trace(groups)


def _match_groups(groups: Groups, dim: str) -> None:
    """Give the data the posterior's order. Only the model could say what its own was."""
    labels = groups["posterior"].get_index(dim)
    for name in groups.keys() & SAMPLE_GROUPS:
        own = groups[name].get_index(dim) if dim in groups[name].dims else labels
        if not own.equals(labels) and own.is_unique and labels.isin(own).all():
            groups[name] = groups[name].isel({dim: own.get_indexer(labels)})


def description_of(trace: Trace) -> dict[str, Any]:
    """Return the description of a ready-made model's trace; an empty one for any other."""
    return read_description(get_group(trace, "constant_data")) or {}


def observed_returns(trace: Trace) -> xr.DataArray:
    """Return a ready-made model's data."""
    if "y" not in (observed := get_group(trace, "observed_data")):
        raise ValueError(
            "The trace has no 'y' in observed_data. Keep that group with the posterior."
        )
    return observed["y"]


def same_draws(first: xr.Dataset, second: xr.Dataset, name: str) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the chains and draws that the posterior shares with the group ``name``, by label."""
    for dim in (x for x in ("chain", "draw") if x in second.dims):
        ours, theirs = first.get_index(dim), second.get_index(dim)
        if ours.equals(theirs):
            continue
        if not theirs.is_unique:
            raise ValueError(
                f"The {dim} labels of '{name}' repeat, so they cannot be matched with the "
                "posterior's. Select by label, with idata.sel, from the trace as it was sampled."
            )
        if not (shared := (places := theirs.get_indexer(ours)) >= 0).any():
            raise ValueError(
                f"None of the posterior's {dim}s is in '{name}', since the selection left those "
                "out. Select more, or sample with keep_path='all'."
            )
        first, second = first.isel({dim: shared}), second.isel({dim: places[shared]})
    return first, second


def with_paths(trace: Trace) -> xr.Dataset:
    """Return the draws whose whole paths were kept, with those paths."""
    posterior, paths = get_group(trace, "posterior"), get_group(trace, "path_draws")
    if not paths:
        return posterior
    posterior, paths = same_draws(posterior, paths, "path_draws")
    if "time" not in description_of(trace).get("cut", ["time"]):
        for name, values in paths.data_vars.items():
            last = posterior.get(f"{name}_last")
            if (
                last is not None
                and "time" in values.dims
                and not np.allclose(values.isel(time=-1), last, 1e-2, 1e-2, True)
            ):
                raise ValueError(
                    f"The draws of '{name}' in path_draws are not those that the posterior has "
                    "under the same labels, as after they were numbered anew. Keep their labels."
                )
    return posterior.assign(paths.data_vars)


def path_moments(trace: Trace, name: str) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the mean and sd of a path over the posterior's chains, where no draws were kept."""
    posterior, summary = get_group(trace, "posterior"), get_group(trace, "path_summary")
    if f"{name}_mean" not in summary:
        raise ValueError(
            f"The trace has no path '{name}'. Sample without leaving it out of var_names; or "
            "pass model=, or name a log variance as var_name=."
        )
    if not np.array_equal(np.sort(posterior["draw"]), np.arange(posterior.sizes["draw"])):
        warn(
            "The trace kept only the paths' moments, which are over all the draws that were "
            "sampled, not the selected ones. To select draws, sample with keep_path='all'."
        )
    summary = same_draws(posterior, summary, "path_summary")[1]
    means, sds = summary[f"{name}_mean"], summary[f"{name}_sd"]
    return means.mean("chain"), ((sds**2).mean("chain") + means.var("chain")) ** 0.5


def evenly_spaced(draws: xr.Dataset, count: int) -> xr.Dataset:
    """Return about so many of some draws."""
    total = draws.sizes["chain"] * draws.sizes["draw"]
    return draws.isel(draw=slice(None, None, max(total // whole_number("draws", count), 1)))
