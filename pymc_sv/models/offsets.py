"""Regressors and seasons in the log variance of a ready-made model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_sv.models.priors import declare
from pymc_sv.models.spec import Spec
from pymc_sv.options import choice, whole_number

_NAMES = {
    "weekday": ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"],
    "month": ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"],
}
_MOST_LEVELS = 400


def checked_season(season: Any) -> str | int | None:
    """Return the option ``season`` in its one spelling."""
    if not isinstance(season, str):
        return None if season is None else whole_number("season, if not a name,", season, 2)
    spelt = season.lower().replace("_", " ").replace("-", " ")
    return choice("season", "time of day" if spelt == "time" else spelt, (*_NAMES, "time of day"))


def _labels(season: str | int, dates: pd.Index, start: int) -> np.ndarray:
    if isinstance(season, int):
        return ((start + np.arange(len(dates))) % season + 1).astype(str)
    if not isinstance(dates, pd.DatetimeIndex):
        raise ValueError(
            f"season={season!r} needs dates. Pass a series with a date index, or give the season "
            "as a period, such as season=5."
        )
    if season == "time of day":
        return np.array(dates.strftime("%H:%M:%S" if dates.second.any() else "%H:%M"))
    return np.array(_NAMES[season])[dates.day_of_week if season == "weekday" else dates.month - 1]


def season_levels(season: str | int | None, dates: pd.Index) -> list[str]:
    """List the levels of a season: all of a cycle or a year, or those that the dates have."""
    if season is None:
        return []
    seen = set(_labels(season, dates, 0).tolist())
    if isinstance(season, int):
        levels = [str(i + 1) for i in range(min(season, _MOST_LEVELS + 1))]
    else:
        levels = [x for x in _NAMES.get(season, sorted(seen)) if x in seen or season == "month"]
    if len(seen) < 2 or len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"season={season!r} has {len(seen)} level(s) on these dates, and needs from 2 to "
            f"{_MOST_LEVELS}. Choose another season, or pass volatility_regressors."
        )
    return levels


def season_index(spec: Spec, dates: pd.Index, start: int = 0) -> np.ndarray:
    """Return the level of each date. ``start`` is the number of returns before the first."""
    assert spec.season is not None
    labels = _labels(spec.season, dates, start)
    places = pd.Index(spec.seasons).get_indexer(labels)
    if (places < 0).any():
        raise ValueError(
            f"{dates[places.argmin()]} falls in the season '{labels[places.argmin()]}', which the "
            "fitted returns never did. Pass the levels yourself, as data={'season_index': ...}."
        )
    return places


def offset_data(spec: Spec, covariates: pd.DataFrame, dates: pd.Index) -> dict[str, Any]:
    """Return the data of the offset, and the scale of gamma's prior."""
    data: dict[str, Any] = {"season_index": season_index(spec, dates)} if spec.seasons else {}
    for name in covariates.columns[covariates.nunique() < 2]:
        raise ValueError(
            f"The volatility regressor '{name}' is constant, and mu is the constant. Drop it."
        )
    if spec.volatility_regressors:
        scale = 2 / covariates.std().to_numpy()
        data |= {"volatility_regressors": covariates.to_numpy(), "gamma_scale": scale}
    return data


def declare_offset(data: Mapping[str, Any], priors: Mapping[str, Any]) -> Any:
    """Declare the coefficients, and return what they add to the log variance; None if nothing."""
    parts = []
    if "gamma_scale" in data:
        prior = priors.get("gamma", pm.Normal.dist(0.0, data["gamma_scale"]))
        parts.append(
            data["volatility_regressors"] @ declare("gamma", prior, "volatility_coefficient")
        )
    if "season_index" in data:
        if "seasonal" in priors:
            effects = declare("seasonal", priors["seasonal"], "season")
        else:
            effects = pm.ZeroSumNormal("seasonal", 1.0, dims="season")
        parts.append(pt.as_tensor(effects)[data["season_index"]])
    return sum(parts[1:], parts[0]) if parts else None
