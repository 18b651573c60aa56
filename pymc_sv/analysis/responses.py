"""A VAR's impulse responses and variance shares, under recursive identification."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_sv._compat import Trace, get_group
from pymc_sv.analysis.axes import require_whole
from pymc_sv.analysis.covariances import draws_at, sample_times
from pymc_sv.analysis.multivariate import impact_of
from pymc_sv.analysis.traces import description_of, exact_trace
from pymc_sv.models.axes import drifting_names
from pymc_sv.models.stored import flat_draws
from pymc_sv.notices import warn
from pymc_sv.options import whole_number
from pymc_sv.sampling.memory import check_room


def impulse_responses(
    idata: Trace, horizon: int = 20, *, date: Any = None, draws: int | None = None
) -> xr.Dataset:
    """Return each series' response to a shock of one sd in each, and the variance shares.

    A shock moves at once its own series and those in later columns. The shocks' sds, and any
    coefficients that drift, are held at their values of one date.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of :func:`build_var_model`.
    horizon : int, default 20
        The last period. The impact is period 0.
    date : label, optional
        A time of the sample; by default the last. Any other needs kept draws of the paths.
    draws : int, optional
        About how many evenly spaced draws to use. By default all.

    Returns
    -------
    xarray.Dataset
        ``response``, in the series' units, and ``variance_share``, by chain, draw, horizon, series
        and shock. The latter is the shock's share in the error of the forecast ``horizon + 1``
        periods ahead. ``is_stable`` tells for each draw whether all its roots lie inside the unit
        circle. The others are kept, and counted in a warning and in the attribute
        ``unstable_draws``.
    """
    trace, horizon = exact_trace(idata), whole_number("horizon", horizon, 0)
    description = description_of(trace)
    if description.get("kind") != "var" or description.get("extended") == "changed":
        raise ValueError(
            "Impulse responses need a fit of sv.build_var_model, with its group constant_data and "
            "its own variables. Paths of your own can be declared in its priors=."
        )
    require_whole(description, "time", "gap")
    found = _at_one_date(trace, ["h", *drifting_names(description)], date, draws)
    names, shape = found["series"].values, (found.sizes["chain"], found.sizes["draw"])
    count, width = len(names), len(names) * description["lags"]
    values = 3 * shape[0] * shape[1] * (horizon + 1) * count**2
    check_room(f"The responses of {horizon:,} periods", values, "Shorten it, or pass draws=.")
    slopes = flat_draws(found, "coefficients").reshape(*shape, -1, count)[:, :, :width]
    slopes = slopes.swapaxes(2, 3)
    recent = np.zeros((*shape, width, count))
    response = np.empty((*shape, horizon + 1, count, count))
    response[:, :, 0] = impact_of(found)[:, :, 0] * np.exp(found["h"].values / 2)
    for t in range(horizon):
        recent = np.concatenate([response[:, :, t], recent[:, :, :-count]], axis=2)
        response[:, :, t + 1] = slopes @ recent
    share = (response**2).cumsum(axis=2)
    share /= share.sum(axis=-1, keepdims=True)
    is_stable = np.array([[_is_stable(x) for x in chain] for chain in slopes])
    if unstable := int((~is_stable).sum()):
        warn(
            f"{unstable} of {is_stable.size} draws are unstable, so their responses do not die "
            "out. They are kept; to leave them out use responses.where(responses.is_stable)."
        )
    coords = {dim: found[dim].values for dim in ("chain", "draw")}
    coords |= {"horizon": np.arange(horizon + 1), "series": names, "shock": names}
    variables = {
        "response": (list(coords), response),
        "variance_share": (list(coords), share),
        "is_stable": (("chain", "draw"), is_stable),
    }
    return xr.Dataset(
        variables, coords | {"time": found["time"].values[0]}, {"unstable_draws": unstable}
    )


def _at_one_date(trace: Trace, paths: list[str], date: Any, draws: int | None) -> xr.Dataset:
    date, sizes = "last" if date is None else date, get_group(trace, "posterior").sizes
    if (count := len(sample_times(trace, date))) != 1:
        times = get_group(trace, "observed_data").get_index("time")
        fault = f"means {count} times of" if count else "is not in"
        raise ValueError(
            f"The date {date!r} {fault} the sample. Pass one of its times, from {times[0]} to "
            f"{times[-1]}."
        )
    return draws_at(trace, paths, date, sizes["chain"] * sizes["draw"] if draws is None else draws)


def _is_stable(slopes: np.ndarray) -> bool:
    count, width = slopes.shape
    companion = np.vstack([slopes, np.eye(width - count, width)])
    return bool(np.abs(np.linalg.eigvals(companion)).max() < 1)
