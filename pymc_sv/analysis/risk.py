"""Value at risk and expected shortfall from the posterior predictive distribution."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_sv._compat import Trace, get_group
from pymc_sv.analysis.forecast import HAD_INPUTS, simulate_future
from pymc_sv.analysis.traces import exact_trace
from pymc_sv.models.stored import flat_draws
from pymc_sv.options import probability, whole_number

# Simulated returns held at once, which bounds the memory at long horizons.
_MOST_VALUES = 20_000_000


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
    level, losses = tail_probability(level), _losses(idata, horizon, paths, **kwargs)
    return _by_period(np.quantile(losses, 1 - level, axis=0), "value_at_risk")


def expected_shortfall(
    idata: Trace,
    level: float = 0.01,
    horizon: int | None = None,
    *,
    paths: int = 200_000,
    **kwargs: Any,
) -> pd.Series:
    """Return the mean loss beyond the value at risk.

    Parameters
    ----------
    idata, level, horizon, paths, **kwargs
        As in :func:`value_at_risk`.

    Returns
    -------
    pandas.Series
        By holding period, in the units of the returns.
    """
    level, losses = tail_probability(level), _losses(idata, horizon, paths, **kwargs)
    beyond = losses >= np.quantile(losses, 1 - level, axis=0)
    return _by_period(losses.mean(axis=0, where=beyond), "expected_shortfall")


def _losses(
    idata: Trace,
    horizon: int | None,
    paths: int,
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
        returns = flat_draws(stored, "y")[:, :horizon] if "y" in stored else None
    else:
        future = simulate_future(idata, horizon, paths, model, random_seed, **inputs)[1]
        returns = future["y"].values if "y" in future else None
    if returns is None or returns.ndim > 2:
        raise ValueError(
            "The fit has several series. Weight the returns of sv.forecast, and take their "
            "quantile."
        )
    return -returns.cumsum(axis=1)


def _by_period(values: np.ndarray, name: str) -> pd.Series:
    return pd.Series(values, pd.RangeIndex(1, len(values) + 1, name="horizon"), name=name)
