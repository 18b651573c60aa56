"""Value at risk and expected shortfall from the posterior predictive distribution."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sv._compat import Trace, get_group
from pymc_sv.analysis.forecast import HAD_INPUTS, simulate_future
from pymc_sv.analysis.traces import exact_trace
from pymc_sv.files import safe_name
from pymc_sv.options import probability, whole_number

# Simulated returns held at once, which bounds the memory at long horizons.
_MOST_VALUES, _BATCH_VALUES = 20_000_000, 2_000_000


def tail_probability(level: Any) -> float:
    """Return a level if it is the probability of a lower tail."""
    if probability("level", level, 0.01) > 0.5:
        raise ValueError(
            f"level is the probability of the loss: for {level:.1%} confidence pass "
            f"level={1 - level:g}."
        )
    return float(level)


def value_at_risk(
    idata: Trace,
    level: float = 0.01,
    horizon: int | None = None,
    *,
    weights: Any = None,
    paths: int = 200_000,
    **kwargs: Any,
) -> pd.Series:
    """Return the loss of a long position that is exceeded with probability ``level``.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit, or the result of :func:`forecast`.
    level : float, default 0.01
        The tail probability.
    horizon : int, optional
        The longest holding period. By default 1, or the horizon of a forecast.
    weights : Series, dict or array_like, optional
        For several series, the holding in each, matched by label. A series that is left out
        has none. The portfolio's return is the weighted sum of theirs.
    paths : int, default 200,000
        Simulated futures. Each posterior draw is continued as often as that takes.
    **kwargs
        ``data``, ``regressors``, ``mean``, ``model`` and ``random_seed``, as in :func:`forecast`.
        If a forecast was given any of the first four and this call is not, its own draws
        are used, which are fewer than ``paths``.

    Returns
    -------
    pandas.Series
        By holding period: minus the quantile of the summed returns, in their units.
    """
    level, losses = tail_probability(level), _losses(idata, horizon, paths, weights, **kwargs)
    return _by_period(np.quantile(losses, 1 - level, axis=0), "value_at_risk")


def expected_shortfall(
    idata: Trace,
    level: float = 0.01,
    horizon: int | None = None,
    *,
    weights: Any = None,
    paths: int = 200_000,
    **kwargs: Any,
) -> pd.Series:
    """Return the mean loss beyond the value at risk.

    Parameters
    ----------
    idata, level, horizon, weights, paths, **kwargs
        As in :func:`value_at_risk`.

    Returns
    -------
    pandas.Series
        By holding period, in the units of the returns.
    """
    level, losses = tail_probability(level), _losses(idata, horizon, paths, weights, **kwargs)
    beyond = losses >= np.quantile(losses, 1 - level, axis=0)
    return _by_period(losses.mean(axis=0, where=beyond), "expected_shortfall")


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
    stored = get_group(exact_trace(idata, reweight=False), "predictions")
    length, inputs = (
        stored.sizes.get("time", 1),
        {"data": data, "regressors": regressors, "mean": mean},
    )
    horizon = whole_number("horizon", length if horizon is None else horizon)
    paths = min(whole_number("paths", paths), _MOST_VALUES // horizon)
    if (
        stored.attrs.get(HAD_INPUTS)
        and horizon <= length
        and all(x is None for x in (*inputs.values(), model))
    ):
        return -_portfolio(stored, weights, 2)[:, :horizon].cumsum(axis=1)
    width = max(x.size // len(x) for x in get_group(idata, "observed_data").data_vars.values())
    rng = np.random.default_rng(random_seed)
    parts: list[np.ndarray] = []
    while (wanted := paths - sum(len(x) for x in parts)) > 0:
        batch = wanted if width == 1 else min(wanted, _BATCH_VALUES // (horizon * width) + 1)
        future = simulate_future(idata, horizon, batch, model, rng, **inputs)[1]
        parts.append(_portfolio(future, weights, 1))
    return -np.concatenate(parts).cumsum(axis=1)


def _portfolio(future: xr.Dataset, weights: Any, leading: int) -> np.ndarray:
    """Return the weighted returns by future and step. So many ``leading`` axes are futures."""
    if "y" in future:
        y = future["y"]
        values, labels = y.values, y.get_index(y.dims[-1]) if y.ndim > leading + 1 else None
    else:
        ending = "_log_variance"
        labels = pd.Index([str(x).removesuffix(ending) for x in future if str(x).endswith(ending)])
        values = np.stack([future[name].values for name in labels], axis=-1)
    values = values.reshape(-1, *values.shape[leading:])
    if labels is None and weights is not None:
        raise ValueError("The fit has one series, so there is nothing to weight. Drop weights=.")
    return values if labels is None else values @ _holdings(weights, labels)


def _holdings(weights: Any, labels: pd.Index) -> np.ndarray:
    names = list(map(str, labels))
    listed = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
    if weights is None:
        raise ValueError(f"The fit has several series ({listed}). Pass their weights=.")
    if isinstance(weights, Mapping | pd.Series):
        given = {str(name): value for name, value in weights.items()}
        given = {x if x in names else safe_name(x): value for x, value in given.items()}
        if len(given) < len(weights):
            raise ValueError("weights names a series twice. Add up its holdings.")
        if unknown := [name for name in given if name not in names]:
            raise ValueError(f"weights names {unknown[0]!r}, but the fit's series are {listed}.")
        weights = [given.get(name, 0.0) for name in names]
    values = pd.to_numeric(np.ravel(weights), errors="coerce")
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ValueError(f"weights must be a finite number for each of {len(names)} series.")
    return values


def _by_period(values: np.ndarray, name: str) -> pd.Series:
    return pd.Series(values, pd.RangeIndex(1, len(values) + 1, name="horizon"), name=name)
