"""A VAR's forecast given some of its future values (Waggoner and Zha, 1999).

Given a draw's parameters and future variances, the scenario is a linear condition on normal
shocks. Its density under that draw is the draw's importance weight.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sv.analysis.dates import is_quarter
from pymc_sv.labels import aligned
from pymc_sv.models.spec import instants_at
from pymc_sv.models.stored import StoredFit
from pymc_sv.models.var_future import Equations, as_forecast, future_equations, future_variances
from pymc_sv.notices import warn
from pymc_sv.series import as_pandas

# The futures of the variances that each posterior draw tries, since they vary most in weight.
_TRIES = 20
_FEW_DRAWS, _CHUNK_VALUES = 100, 4_000_000


def scenario_table(given: Any, names: list[str], times: pd.Index) -> np.ndarray:
    """Return a scenario by time and series, with NaN for what is free."""
    given = as_pandas(given)
    if isinstance(given, xr.DataArray):
        given = given.transpose(..., "series", missing_dims="ignore").to_pandas()
    if isinstance(given, pd.Series) and str(given.name) in names:
        given = given.to_frame()
    if not isinstance(given, Mapping | pd.DataFrame):
        raise ValueError(
            f"given must name its series, as in given={{{names[-1]!r}: [1.0, 1.5]}}, or be a "
            "DataFrame with a column for each."
        )
    keys, columns = [x for x, _ in given.items()], [x for _, x in given.items()]
    places = pd.Series(range(len(keys)), list(map(str, keys)), int)
    table = np.full((len(times), len(names)), np.nan)
    for i, place in enumerate(aligned(places, {"series": names}, "given", fill=-1) if keys else ()):
        if place >= 0:
            values = _path(columns[place], times, f"given['{names[i]}']")
            table[: len(values), i] = values
    return table


def _by_period(values: Any, times: pd.Index, what: str) -> tuple[Any, pd.Index]:
    """Label both sides by period if the values are, since any day may stand for a quarter."""
    values = pd.Series(dict(values)) if isinstance(values, Mapping) else values
    if not (isinstance(values, pd.Series) and isinstance(times, pd.DatetimeIndex)):
        return values, times
    labels = values.index
    labels = pd.PeriodIndex(labels, freq="Q") if all(map(is_quarter, labels)) else labels
    if not isinstance(labels, pd.PeriodIndex):
        return values, times
    periods = times.tz_localize(None).to_period(labels.freq)
    for label in labels.intersection(periods[periods.duplicated()]):
        raise ValueError(
            f"{what} names {label}, which means {(periods == label).sum()} times of the forecast. "
            "A scenario sets single values, not averages, so give one for each time."
        )
    return values.set_axis(labels.map(str)), periods.map(str)


def _path(values: Any, times: pd.Index, what: str) -> np.ndarray:
    values, times = _by_period(values, times, what)
    # An axis called "time" would pass over the dates that the forecast does not have.
    found = aligned(values, {"date": times}, what, fill=np.nan)
    try:
        path = np.asarray(found, float)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must hold numbers, with NaN for a period that is free.") from None
    if np.isinf(path).any():
        raise ValueError(f"{what} has an infinite value. Use NaN for a period that is free.")
    if path.ndim > 1 or path.size > len(times):
        raise ValueError(
            f"{what} has the shape {path.shape}, and the horizon is {len(times)}. Give at most one "
            "value for each period, or forecast further."
        )
    return path if path.ndim else np.full(len(times), path)


def continue_given(
    fit: StoredFit, index: pd.Index, regressors: Any, given: Any, rng: np.random.Generator
) -> xr.Dataset:
    """Draw as many futures as the fit has draws, each of which meets the scenario."""
    instants = instants_at(fit.description, index)
    table = scenario_table(
        given, fit.description["series"], index if instants is None else instants
    )
    equations, is_set = future_equations(fit, index, regressors, rng), ~np.isnan(table)
    h, variances, weights = _weighted_variances(fit, equations, table, rng)
    effective = float(1 / np.sum(weights**2))
    if effective < min(_FEW_DRAWS, fit.count / 4):
        warn(
            f"The scenario rests on about {effective:.0f} of the {fit.count} draws, since the "
            "others make it far less likely. Sample more draws, or set fewer or milder values."
        )
    spaced = (rng.random() + np.arange(fit.count)) / fit.count
    chosen = np.searchsorted(weights.cumsum()[:-1], spaced, "right")
    equations, h, variances = equations.of(chosen), h[chosen], variances[chosen]
    shocks = np.sqrt(variances) * rng.standard_normal(h.shape)
    misses = (table - equations.series(shocks))[:, is_set]
    for part, slopes in _slopes_in_chunks(equations, is_set):
        covariances = slopes * variances[part].reshape(len(slopes), 1, -1)
        pull = np.linalg.solve(covariances @ slopes.swapaxes(1, 2), misses[part, :, None])
        shocks[part] += (pull * covariances).sum(axis=1).reshape(-1, *table.shape)
    y = np.where(is_set, table, equations.series(shocks))
    return as_forecast(fit, equations, h, y, with_q=True).assign_attrs(effective_draws=effective)


def _weighted_variances(
    fit: StoredFit, equations: Equations, table: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Keep one of each draw's tries, by its weight. The draw's weight is the sum of theirs."""
    is_set, shape = ~np.isnan(table), (fit.count, *table.shape)
    misses = (table - equations.series(np.zeros(shape)))[:, is_set, None]
    kept, total = np.zeros((2, *shape)), np.full(fit.count, -np.inf)
    for part, slopes in _slopes_in_chunks(equations, is_set):
        own = fit.of(part)
        for _ in range(_TRIES):
            found = np.array(future_variances(own, len(table), rng))
            covariance = slopes * found[1].reshape(own.count, 1, -1) @ slopes.swapaxes(1, 2)
            squares = (misses[part] * np.linalg.solve(covariance, misses[part])).sum(axis=(1, 2))
            log_weight = -0.5 * (squares + np.linalg.slogdet(covariance)[1])
            total[part] = np.logaddexp(total[part], log_weight)
            is_taken = rng.random(own.count) < np.exp(log_weight - total[part])
            kept[:, part] = np.where(is_taken[:, None, None], found, kept[:, part])
    if not np.isfinite(total.max()):
        raise ValueError(
            "The scenario has no density under these draws, as when explosive ones overflow. "
            "Check its units, or shorten the horizon."
        )
    weights = np.exp(total - total.max())
    return kept[0], kept[1], weights / weights.sum()


def _slopes_in_chunks(
    equations: Equations, is_set: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield some futures, and the slope of each set value in each of their shocks, flat."""
    (times, series), (horizon, count) = is_set.nonzero(), is_set.shape
    futures, width = equations.recent.shape
    size = max(_CHUNK_VALUES // (max(times.size, 1) * (is_set.size + width)), 1)
    for start in range(0, futures, size):
        own = equations.of(part := slice(start, start + size))
        # The slopes in the errors run backwards in time, through the lags that each one feeds.
        slopes = np.zeros((len(own.recent), times.size, horizon * count + width))
        slopes[:, np.arange(times.size), (horizon - 1 - times) * count + series] = 1
        for t in range(horizon)[::-1]:
            end = (horizon - t) * count
            slopes[..., end : end + width] += slopes[..., end - count : end] @ own.at(t)[
                0
            ].swapaxes(1, 2)
        shape = (len(slopes), times.size, horizon, count)
        by_time = slopes[..., : is_set.size].reshape(shape)[:, :, ::-1].swapaxes(1, 2)
        yield part, (by_time @ own.impact).swapaxes(1, 2).reshape(*shape[:2], is_set.size)
