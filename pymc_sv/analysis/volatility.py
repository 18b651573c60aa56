"""The standard deviation of the returns that a fitted model implies."""

import json
from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr
from scipy.stats import norm

from pymc_sv._compat import Trace, get_group
from pymc_sv.analysis.fitted import Fitted
from pymc_sv.analysis.models import VOLATILITY, NoModelError, model_of
from pymc_sv.analysis.multivariate import (
    KINDS,
    log_variance_of,
    multivariate_description,
    path_names,
)
from pymc_sv.analysis.traces import (
    description_of,
    evenly_spaced,
    exact_trace,
    path_moments,
    require_fit,
    with_paths,
)
from pymc_sv.analysis.trial import try_volatility
from pymc_sv.graph.nodes import UnsupportedModelError, sources
from pymc_sv.graph.series import Series, named_log_variance
from pymc_sv.models.spec import read_description
from pymc_sv.notices import warn
from pymc_sv.sampling.metadata import LOG_VARIANCES

_USUAL_LEVELS = (0.05, 0.5, 0.95)
_STAND_INS = 500
Found = tuple[xr.DataArray, np.ndarray | None]


def volatility(
    idata: Trace,
    *,
    quantiles: Sequence[float] | None = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Return the sd of each series' surprise, given the log-variance paths and the parameters.

    It is read from the model, so it does not matter what the path is called, or whether
    it is a log variance, a log sd or a variance. Seasons and heavy tails are included. So is a
    fresh shock of that time in the mean: a factor, another equation's error, or leverage written
    by hand. A level that persists, such as a trend, is not.

    Parameters
    ----------
    idata : InferenceData or DataTree
    quantiles : sequence of float, optional
        Return these quantiles in place of the draws.
    var_name : str, optional
        Where there are several observed series, the one that is wanted, or its path.
    model : pm.Model, optional
        Needed only if the trace is not from a ready-made model, and not then if
        :func:`sample` found the log variance to be a multiple of a stored variable.

    Returns
    -------
    xarray.DataArray
        By chain, draw and time; or by ``quantile`` and time. A trace that kept no path
        draws gives quantiles, by default 5%, 50% and 95%, from the log variance's moments.
    """
    if quantiles is not None and not all(0 < x < 1 for x in np.atleast_1d(quantiles)):
        raise ValueError(f"quantiles must lie between 0 and 1, not {quantiles}.")
    require_fit(idata)
    levels = None if quantiles is None else list(np.atleast_1d(quantiles))
    return find_volatility(exact_trace(idata), var_name or "h", levels, model)[0]


def find_volatility(
    trace: Trace, name: str, levels: Sequence[float] | None, model: pm.Model | None
) -> Found:
    """Return :func:`volatility`, and the returns if they are known. "h" is the default name."""
    if found := _of_several(trace, name, levels, model):
        return found
    has_model = model is not None or pm.Model.get_context(error_if_none=False) is not None
    if model is None and (found := _from_metadata(trace, name, levels)):
        return found
    try:
        fitted = Fitted(trace, model, VOLATILITY)
        series = _choose(fitted, name)
    except NoModelError:
        if name == "h" and LOG_VARIANCES in get_group(trace, "posterior").attrs:
            raise
        series = None
    if series is not None:
        return _from_model(fitted, series, levels), series.values
    if name == "h" and (has_model or read_description(get_group(trace, "constant_data")) is None):
        warn(
            "Nothing says what 'h' is, so it is taken as the log variance. Pass model= to be sure."
        )
    observed = list(get_group(trace, "observed_data").data_vars.values())
    named = _from_variable(trace, (name, 0.0, 1.0), levels)
    fits = len(observed) == 1 and observed[0].shape == named.shape[-1:]
    return named, observed[0].values if fits else None


def _of_several(
    trace: Trace, name: str, levels: Sequence[float] | None, model: pm.Model | None
) -> Found | None:
    """Return the volatility of a ready-made model of several series; None for any other."""
    kind, names = (description_of(trace).get(key, ()) for key in ("kind", "series"))
    if kind not in KINDS or (kind == "factor" and model is not None):
        return None
    columns = {f"{x}_{label}": label for label in names for x in "hy"} if kind == "cholesky" else {}
    if name not in ("h", "y", *columns):
        return None
    if model is not None:
        model_of(trace, model, VOLATILITY)
    description, observed = multivariate_description(trace), get_group(trace, "observed_data")
    if kind == "factor" and _is_stored(trace, "y_log_variance"):
        found = _from_variable(trace, ("y_log_variance", 0.0, 1.0), levels)
    else:
        paths, wanted = with_paths(trace), path_names(description)
        if not all(x in paths for x in wanted):
            paths, levels = _from_moments(trace, wanted), levels or _USUAL_LEVELS
        coords = {dim: paths[dim].values for dim in ("chain", "draw", "time")}
        coords["series"] = paths["series"].values if "series" in paths.dims else np.array(names)
        values = log_variance_of(description, paths)
        found = _as_volatility(xr.DataArray(values, coords, list(coords)), levels)
    if name in columns:
        return found.sel(series=columns[name], drop=True), observed[f"y_{columns[name]}"].values
    if kind == "cholesky":
        return found, np.column_stack([observed[f"y_{x}"].values for x in names])
    # A VAR's data are levels, whose size says nothing of their errors'.
    return found, observed["y"].values if kind == "factor" and "y" in observed else None


def _from_moments(trace: Trace, names: list[str]) -> xr.Dataset:
    """Stand in for paths of which no draws were kept by independent normals of their moments."""
    draws, rng = evenly_spaced(get_group(trace, "posterior"), _STAND_INS), np.random.default_rng(0)
    sizes = {dim: draws.sizes[dim] for dim in ("chain", "draw")}
    for name in names:
        mean, sd = path_moments(trace, name)
        noise = rng.standard_normal((*sizes.values(), *mean.shape))
        if description_of(trace).get("volatility") == "common":
            noise = noise[..., :1]
        values = xr.DataArray(mean.values + sd.values * noise, mean.coords, [*sizes, *mean.dims])
        draws = draws.assign({name: values})
    return draws


def _from_metadata(trace: Trace, name: str, levels: Sequence[float] | None) -> Found | None:
    forms = json.loads(get_group(trace, "posterior").attrs.get(LOG_VARIANCES, "{}"))
    chosen = [y for y, form in forms.items() if name in (y, form and form[0])]
    chosen = chosen or list(forms) * (name == "h")
    if len(chosen) != 1 or (form := forms[chosen[0]]) is None or not _is_stored(trace, form[0]):
        return None
    observed = get_group(trace, "observed_data").get(chosen[0])
    found = _from_variable(trace, form, levels)
    if observed is None or observed.ndim != found.ndim - 1 - ("draw" in found.dims):
        return found, None
    dims = found.dims[-observed.ndim :]
    observed = observed.transpose(*dims) if set(dims) == set(observed.dims) else observed
    return found, observed.values if observed.shape == found.shape[-observed.ndim :] else None


def _is_stored(trace: Trace, name: str) -> bool:
    return name in get_group(trace, "posterior") or f"{name}_mean" in get_group(
        trace, "path_summary"
    )


def _choose(fitted: Fitted, name: str) -> Series | None:
    """Return the series that a name means; None if it is a path behind no series' variance."""
    reading = fitted.reading
    variable = reading.named.get(name, next((x for x in reading.free if x.name == name), None))
    try:
        returns = fitted.returns
    except UnsupportedModelError:
        if variable is None:
            raise
        return None
    chosen = [
        x
        for x in returns
        if x.name == name
        or variable in sources([x.law if x.log_variance is None else x.log_variance])
    ]
    if not chosen and name != "h":
        return None
    chosen = chosen or returns
    if len(chosen) > 1:
        raise ValueError(
            f"The model has the series {[x.name for x in chosen]}. Name one as var_name=."
        )
    if chosen[0].fault:
        raise UnsupportedModelError(chosen[0].fault)
    if chosen[0].whole_log_variance is None:
        raise UnsupportedModelError(
            f"The variance of the distribution of '{chosen[0].name}' is not known here. Add its "
            "sd to the model as a pm.Deterministic, and plot that with ArviZ."
        )
    return chosen[0]


def _from_model(fitted: Fitted, series: Series, levels: Sequence[float] | None) -> xr.DataArray:
    trace, labels = fitted.trace, fitted.labels_of(series)
    time = fitted.time_of(series)
    labels = {time.name: time, **dict(list(labels.items())[1:])}
    form = named_log_variance(fitted.reading, series)
    try_volatility(fitted, series, form)
    form = form or (f"{series.name}_log_variance", 0.0, 1.0)
    if _is_stored(trace, form[0]):
        found = _from_variable(trace, form, levels)
        return xr.DataArray(
            found.values,
            {**{d: found[d] for d in found.dims[: -len(labels)]}, **labels},
            name=found.name,
        )
    group = with_paths(trace)
    values = fitted.of(series.whole_log_variance, group)
    shape = (group.sizes["chain"], group.sizes["draw"])
    values = values.reshape(*shape, *[1] * (len(labels) + 1 - values.ndim), *values.shape[1:])
    coords = {"chain": group["chain"], "draw": group["draw"], **labels}
    draws = xr.DataArray(
        np.broadcast_to(values, (*shape, *series.values.shape)), coords, list(coords)
    )
    return _as_volatility(draws, levels)


def _from_variable(trace: Trace, form: Sequence, levels: Sequence[float] | None) -> xr.DataArray:
    """Return the volatility of the log variance a + b x, from x's draws or else its moments."""
    name, shift, slope = form
    if name in (posterior := get_group(trace, "posterior")) or name in get_group(
        trace, "path_draws"
    ):
        draws = (posterior if name in posterior else with_paths(trace))[name]
        draws = draws.transpose("chain", "draw", "time", ..., missing_dims="ignore")
        return _as_volatility(draws if (shift, slope) == (0, 1) else shift + slope * draws, levels)
    mean, sd = path_moments(trace, name)
    levels = list(_USUAL_LEVELS if levels is None else levels)
    scores = xr.DataArray(norm.ppf(levels), {"quantile": levels})
    return np.exp((scores * abs(slope) * sd + shift + slope * mean) / 2).rename("volatility")


def _as_volatility(log_variance: xr.DataArray, levels: Sequence[float] | None) -> xr.DataArray:
    if levels is not None:
        draws = log_variance.values.reshape(-1, *log_variance.shape[2:])
        coords = {
            "quantile": list(levels),
            **{d: log_variance.get_index(d) for d in log_variance.dims[2:]},
        }
        log_variance = xr.DataArray(
            np.quantile(
                np.minimum(draws, 1e300) if np.isinf(draws.max()) else draws, levels, axis=0
            ),
            coords,
            list(coords),
        )
    with np.errstate(over="ignore"):
        return log_variance.copy(data=np.exp(log_variance.values / 2)).rename("volatility")
