"""Value at risk and expected shortfall from the posterior predictive distribution."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sv._compat import Trace, get_group
from pymc_sv.analysis.continuation import RETURNS
from pymc_sv.analysis.filtering import Filtered, filter_volatility
from pymc_sv.analysis.forecast import HAD_INPUTS, HORIZON, simulate_future
from pymc_sv.analysis.states.factor_result import FilteredFactors
from pymc_sv.analysis.states.portfolio import holdings
from pymc_sv.analysis.states.risk import MOST_VALUES, risk_of_losses, state_risk
from pymc_sv.analysis.traces import exact_trace, require_fit
from pymc_sv.options import tail_probability, whole_number

# Simulated returns of several series that are held at once.
_BATCH_VALUES = 2_000_000


def value_at_risk(
    idata: Trace,
    level: float = 0.01,
    horizon: int | None = None,
    *,
    weights: Any = None,
    paths: int = 200_000,
    recalibrate: int | None = None,
    **kwargs: Any,
) -> pd.Series:
    """Return the loss of a long position that is exceeded with probability ``level``.

    Parameters
    ----------
    idata : InferenceData, DataTree or state
        A fit, or the result of :func:`forecast` or of :func:`filter_volatility`.
    level : float, default 0.01
        The tail probability.
    horizon : int, optional
        The longest holding period. By default 1, or the horizon of a forecast.
    weights : Series, DataFrame, DataArray, dict or array_like, optional
        For several series, the holding in each, matched by label. A series that is left out
        has none. The portfolio's return is the weighted sum of theirs.
    paths : int, default 200,000
        Simulated futures. Each posterior draw is continued as often as that takes. A state's
        one-step risk is computed without them, unless its filter is of particles.
    recalibrate : int, optional
        For one step, correct the level by how the last so many one-step forecasts of these holdings
        fell, such as 500. A fit is filtered first.
    **kwargs
        ``data``, ``regressors``, ``mean``, ``model`` and ``random_seed``, as in :func:`forecast`.
        If a forecast was given any of the first four and this call is not, its own draws
        are used, which are fewer than ``paths``.

    Returns
    -------
    pandas.Series
        By holding period: minus the quantile of the summed returns, in their units.
    """
    risk = _tail_risk(idata, level, horizon, weights, paths, recalibrate, kwargs)
    return risk["value_at_risk"]


def expected_shortfall(
    idata: Trace,
    level: float = 0.01,
    horizon: int | None = None,
    *,
    weights: Any = None,
    paths: int = 200_000,
    recalibrate: int | None = None,
    **kwargs: Any,
) -> pd.Series:
    """Return the mean loss beyond the value at risk.

    Parameters
    ----------
    idata, level, horizon, weights, paths, recalibrate, **kwargs
        As in :func:`value_at_risk`.

    Returns
    -------
    pandas.Series
        By holding period, in the units of the returns.
    """
    risk = _tail_risk(idata, level, horizon, weights, paths, recalibrate, kwargs)
    return risk["expected_shortfall"]


def _tail_risk(
    source: Any,
    level: float,
    horizon: int | None,
    weights: Any,
    paths: int,
    recalibrate: int | None,
    options: dict[str, Any],
) -> pd.DataFrame:
    """Return both measures by holding period."""
    level = tail_probability(level)
    if not isinstance(source, Filtered | FilteredFactors):
        if recalibrate is None:
            return risk_of_losses(_losses(source, horizon, paths, weights, **options), level)
        require_fit(source)
        model, seed = options.get("model"), options.get("random_seed")
        source = filter_volatility(source, model=model, random_seed=seed)
    return state_risk(source, level, horizon, weights, paths, recalibrate, **options)


def _losses(
    idata: Trace,
    horizon: int | None,
    paths: int,
    weights: Any,
    data: Any = None,
    regressors: Any = None,
    mean: Any = None,
    model: Any = None,
    random_seed: Any = None,
) -> np.ndarray:
    trace = exact_trace(idata)
    stored, order = get_group(trace, "predictions"), get_group(idata, "posterior").indexes
    length, inputs = (
        stored.sizes.get("time", 1),
        {"data": data, "regressors": regressors, "mean": mean},
    )
    horizon = whole_number("horizon", length if horizon is None else horizon)
    paths = min(whole_number("paths", paths), MOST_VALUES // horizon)
    if (
        stored.attrs.get(HAD_INPUTS)
        and horizon <= length
        and all(x is None for x in (*inputs.values(), model))
    ):
        if stored.attrs.get(HORIZON, length) != length:
            raise ValueError(
                "This forecast was cut along 'time', so its returns cannot be summed from the "
                "start. Pass it whole, with horizon=."
            )
        stored = stored.transpose("chain", "draw", "time", ...).sortby("time")
        return -_portfolio(stored, weights, 2, order)[:, :horizon].cumsum(axis=1)
    observed = get_group(trace, "observed_data").data_vars.values()
    width = max((x.size // len(x) for x in observed if x.ndim), default=1)
    rng = np.random.default_rng(random_seed)
    parts: list[np.ndarray] = []
    while (wanted := paths - sum(len(x) for x in parts)) > 0:
        batch = wanted if width == 1 else min(wanted, _BATCH_VALUES // (horizon * width) + 1)
        future = simulate_future(trace, horizon, batch, model, rng, **inputs)
        parts.append(_portfolio(future, weights, 1, order))
    return -np.concatenate(parts).cumsum(axis=1)


def _portfolio(future: xr.Dataset, weights: Any, leading: int, order: Any) -> np.ndarray:
    """Return the weighted returns by future and step. So many ``leading`` axes are futures.

    ``order`` has the labels of each axis as the user's trace has them, for weights without any.
    """
    ending = "_log_variance"
    names = json.loads(future.attrs.get(RETURNS, "[]")) or [
        str(x).removesuffix(ending) for x in future if str(x).endswith(ending)
    ]
    columns, labels = [], []
    for name in names if len(names) > 1 else ["y"]:
        y = future[name]
        if y.ndim > leading + 1:
            own = y.get_index(dim := y.dims[-1])
            if own.is_unique and set(order.get(dim, ())) == set(own):
                y = y.sel({dim: order[dim]})
            labels += list(y.get_index(dim))
        else:
            labels.append(name)
        columns.append(y.values.reshape(-1, y.shape[leading], *(y.shape[leading + 1 :] or [1])))
    if len(labels) == 1 and (weights is None or y.ndim == leading + 1):
        if weights is not None:
            raise ValueError(
                "The fit has one series, so there is nothing to weight. Drop weights=."
            )
        return columns[0][..., 0]
    values = columns[0] if len(columns) == 1 else np.concatenate(columns, axis=-1)
    return values @ holdings(weights, list(map(str, labels)))
