"""What a factor model's fit says of its factors, and of new rows."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from pymc_sv._compat import Trace, get_group, new_trace
from pymc_sv.analysis.axes import require_whole
from pymc_sv.analysis.models import FUTURE, description_holds
from pymc_sv.analysis.residuals import warn_of_missing_factors
from pymc_sv.analysis.traces import (
    description_of,
    evenly_spaced,
    exact_trace,
    groups_of,
    observed_returns,
    path_moments,
    with_paths,
)
from pymc_sv.engine.factor.target import FactorLaw, given_paths, variance_floors
from pymc_sv.labels import aligned
from pymc_sv.models.factor import common_names, future_paths, means_of, series_then_factors
from pymc_sv.models.spec import instants_at
from pymc_sv.models.stored import StoredFit, flat_draws
from pymc_sv.series import as_dates, as_table, labels_on_clock

# Futures that are scored at once.
_CHUNK = 500


def factor_description(trace: Trace, is_required: bool = True) -> dict[str, Any]:
    """Return the description of a factor model's trace; an empty one for another, if allowed."""
    description = description_of(trace)
    if description.get("kind") != "factor":
        if is_required:
            raise ValueError("This trace is not from sv.build_factor_model.")
        return {}
    if not description_holds(trace, FUTURE):
        raise ValueError(
            "This factor model was changed after it was built, so its trace does not describe "
            "it. Use sv.forecast and sv.volatility with model=."
        )
    require_whole(description, "time", "series", "free_loading")
    return description


def kept_paths(trace: Trace, names: list[str], draws: int) -> xr.Dataset:
    """Return about so many evenly spaced draws of whole paths, with their parameters."""
    posterior = with_paths(trace)
    for name in (x for x in names if x not in posterior):
        raise ValueError(
            f"The trace kept no path draws of '{name}'. Sample with keep_path='all', or "
            "keep_path=10, and keep it in var_names."
        )
    return evenly_spaced(posterior, draws)


def with_common(description: dict[str, Any], draws: xr.Dataset) -> xr.Dataset:
    """Add any common paths to the series' and the factors' own."""
    if not (names := common_names(description)):
        return draws
    added = sum(draws[name] for name in names)
    return draws.assign({name: draws[name] + added for name in ("h", "factor_h")})


def factor_paths(idata: Trace, *, draws: int = 200, random_seed: Any = None) -> xr.DataArray:
    """Draw the factors' own returns, which the sampler integrates out.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of :func:`build_factor_model` that kept some of its path draws.
    draws : int, default 200
        About how many evenly spaced draws to use.
    random_seed : int or Generator, optional

    Returns
    -------
    xarray.DataArray
        By chain, draw, time and factor.
    """
    trace, rng = exact_trace(idata), np.random.default_rng(random_seed)
    description = factor_description(trace)
    require_whole(description)
    shapes, scales = description["shapes"], ["y_lambda", "factor_lambda"]
    paths = kept_paths(
        trace, ["h", "factor_h", *common_names(description), *scales * ("nu" in shapes)], draws
    )
    paths = with_common(description, paths)
    y = _with_gaps(observed_returns(trace).values, description)
    law = FactorLaw(np.ascontiguousarray(y.T), variance_floors(y), paths.sizes["factor"])
    result = paths["factor_h"].copy().rename("factors")
    rows = np.arange(np.prod(result.shape[:2])).reshape(result.shape[:2])
    fit = StoredFit(new_trace(groups_of(trace) | {"posterior": paths}), description, rows.ravel())
    means, loadings, dynamics = means_of(fit), fit["loadings"], [None] * fit.count
    if "rho" in shapes:
        mu, phi, sigma, rho = (
            series_then_factors(fit, name) for name in ("mu", "phi", "sigma", "rho")
        )
        dynamics = list(np.stack([mu * (1 - phi), phi, sigma, rho], axis=1))
    for i, place in enumerate(np.ndindex(rows.shape)):
        h = _stacked(paths, ["h", "factor_h"], place)
        log_scales = np.log(_stacked(paths, scales, place)) if "nu" in shapes else None
        law.rebuild(loadings[i].copy(), means[i], *given_paths(h, log_scales, dynamics[i]))
        result.values[place] = law.draw(rng).T
    return result


def _stacked(paths: xr.Dataset, names: list[str], place: tuple[int, ...]) -> np.ndarray:
    return np.ascontiguousarray(np.concatenate([paths[name].values[place].T for name in names]))


def variance_shares(idata: Trace) -> pd.DataFrame:
    """Return the share of each series' variance that each factor explains, on average over time.

    A factor whose shares are all near zero is spare, and one that has a single large share
    only stands in for that series' own variance. Either says that fewer factors would do.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of :func:`build_factor_model`.

    Returns
    -------
    pandas.DataFrame
        A row per series, a column per factor, and their sum as ``common``. These are posterior
        means; if no path draws were kept, the shares at the posterior means of the paths.
    """
    trace = exact_trace(idata)
    names, posterior = factor_description(trace)["series"], get_group(trace, "posterior")
    warn_of_missing_factors(trace)
    if "h" in posterior or "h" in get_group(trace, "path_draws"):
        paths = kept_paths(trace, ["h", "factor_h"], 100)
        draws = [flat_draws(paths, name) for name in ("h", "factor_h", "loadings")]
        draws[2] = draws[2] ** 2
    else:
        draws = [path_moments(trace, name)[0].values[None] for name in ("h", "factor_h")]
        draws.append(np.median(flat_draws(posterior, "loadings") ** 2, axis=0, keepdims=True))
    shares = 0.0
    for h, g, squares in zip(*draws, strict=True):
        total = np.exp(h) + np.exp(g) @ squares.T
        shares += squares * ((1 / total).T @ np.exp(g)) / (len(h) * len(draws[0]))
    table = pd.DataFrame(shares, pd.Index(names, name="series"), posterior.get_index("factor"))
    return table.assign(common=table.sum(axis=1))


def _with_gaps(y: np.ndarray, description: dict[str, Any]) -> np.ndarray:
    return np.where((y == 0) & (description["zeros"] == "missing"), np.nan, y)


def predictive_log_score(idata: Trace, rows: Any, *, random_seed: Any = None) -> pd.Series:
    """Return the log density of each new row of returns under a factor model's forecast.

    The k-th new row is scored k steps ahead, given the fitted rows alone, so refit often.
    Compare the sums of two fits on the same rows, such as with three factors and with four.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of :func:`build_factor_model`.
    rows : DataFrame
        Columns are matched by label, and rows within the sample are skipped. A row with
        gaps is scored on the series that it has.
    random_seed : int or Generator, optional
    """
    trace = exact_trace(idata)
    description, rng = factor_description(trace), np.random.default_rng(random_seed)
    require_last_state(description)
    names, frame = description["series"], _new_rows(trace, description, rows)
    y, sizes = _with_gaps(frame.to_numpy(float), description), get_group(trace, "posterior").sizes
    floors = variance_floors(observed_returns(trace).values)
    count, values = sizes["chain"] * sizes["draw"], []
    for draws in np.array_split(np.arange(count), -(-count // _CHUNK)):
        fit = StoredFit(trace, description, draws)
        future, loadings = future_paths(fit, len(y), rng), fit["loadings"]
        (own, common), (h, g) = (np.split(x, [len(names)], axis=2) for x in future[1:3])
        deviations = y - means_of(fit)[:, None] - own - common @ loadings.swapaxes(1, 2)
        steps = zip(
            *(x.swapaxes(0, 1) for x in (deviations, np.log(np.exp(h) + floors), g)), strict=True
        )
        values.append([_log_density(row, a, b, loadings) for row, a, b in steps])
    scores = logsumexp(np.concatenate(values, axis=1), axis=1) - np.log(count)
    return pd.Series(
        np.where(np.isnan(y).all(axis=1), np.nan, scores), frame.index, name="log_score"
    )


def require_last_state(description: dict[str, Any]) -> None:
    """Refuse a cut trace, unless it is of some series of a factor model that need no others."""
    # Under leverage, every series' last return bears on the factors' next log variances.
    is_separable = description.get("kind") == "factor" and "rho" not in description["shapes"]
    require_whole(description, *["series"] * is_separable)


def _new_rows(trace: Trace, description: dict[str, Any], rows: Any) -> pd.DataFrame:
    """Return the fit's series in the rows that come after its last."""
    table, observed = as_table(rows), observed_returns(trace)
    if isinstance(dates := as_dates(table.index), pd.DatetimeIndex):
        table = table.set_axis(dates).sort_index()
    numbered, names = table.reset_index(drop=True).T, description["series"]
    axes = {"series": names, "row": numbered.columns}
    values = aligned(numbered, axes, "rows", spare=["series"]).T
    if values.shape[1] != len(names):
        raise ValueError(f"The new rows have {values.shape[1]} columns, and the fit has {names}.")
    frame, last = pd.DataFrame(values, table.index, names), observed.get_index("time")[-1:]
    if isinstance(last, pd.DatetimeIndex) and isinstance(frame.index, pd.DatetimeIndex):
        instant: Any = instants_at(description, last)
        has_zones = instant is not None and frame.index.tz is not None
        frame = frame[
            frame.index > instant[0] if has_zones else frame.index.tz_localize(None) > last[0]
        ]
        frame.index = labels_on_clock(frame.index, last, description.get("clock"))
    else:
        # Row numbers may start anew, so the fit's last row is known by its values too.
        is_last = np.isclose(values.astype(float), observed.values[-1], equal_nan=True).all(axis=1)
        for place in np.flatnonzero(is_last & (frame.index == last[0]))[-1:]:
            frame = frame.iloc[place + 1 :]
    if frame.empty:
        raise ValueError(f"No row is later than the fit's last, {last[0]}. Pass new ones.")
    return frame


def _log_density(deviation: np.ndarray, h: np.ndarray, g: np.ndarray, loadings: np.ndarray) -> Any:
    seen, deviation = ~np.isnan(deviation), np.nan_to_num(deviation)
    weight = seen * np.exp(-h)
    weighted = loadings.swapaxes(1, 2) * weight[:, None]
    precision = weighted @ loadings + np.exp(-g)[..., None] * np.eye(g.shape[1])
    pull = weighted @ deviation[..., None]
    explained = (pull * np.linalg.solve(precision, pull)).sum(axis=(1, 2))
    own = (seen * (h + np.log(2 * np.pi)) + weight * deviation**2).sum(axis=1)
    return 0.5 * (explained - own - g.sum(axis=1) - np.linalg.slogdet(precision)[1])
