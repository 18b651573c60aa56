"""Labels for the times after a sample."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_sv.labels import dates_of
from pymc_sv.series import labels_on_clock


def is_quarter(label: Any) -> bool:
    """Tell whether a label is a text such as 1975Q1."""
    return isinstance(label, str) and bool(re.fullmatch(r"\d{4}-?Q[1-4]", label))


def future_index(index: pd.Index, horizon: int) -> pd.Index:
    """Continue dates or evenly spaced integers; otherwise count the steps ahead from 1.

    Trading days continue as weekdays, since holidays are not known, and times within the
    day as in the last few weeks.
    """
    if isinstance(index, pd.DatetimeIndex) and (slots := _trading_hours(index)) is not None:
        monday = index[-1].normalize() - pd.Timedelta(days=index[-1].day_of_week)
        weeks = (
            monday + pd.Timedelta(weeks=week) + slots for week in range(horizon // len(slots) + 2)
        )
        later = next(weeks).append(list(weeks))
        return later[later > index[-1]][:horizon]
    if isinstance(index, pd.DatetimeIndex) and (step := _date_step(index)) is not None:
        return pd.DatetimeIndex([index[-1] + step * ahead for ahead in range(1, horizon + 1)])
    if index.dtype.kind in "iu" and len(steps := np.unique(np.diff(index))) == 1:
        return pd.Index(index[-1] + steps[0] * np.arange(1, horizon + 1))
    return pd.RangeIndex(1, horizon + 1)


def forecast_index(
    index: pd.Index, known: pd.Index, horizon: int, inputs: dict[str, Any], clock: Any
) -> pd.Index:
    """Label the future by the later dates of any future values, or else continue the index.

    ``known`` are the labels after ``index`` that the model has already, on a longer path.
    """
    data = inputs["data"]
    tables = [inputs["regressors"], data, *(data.values() if isinstance(data, dict) else ())]
    for values in (
        (*tables, inputs["mean"]) if isinstance(index, pd.DatetimeIndex) and known.empty else ()
    ):
        if (given := dates_of(values)) is not None:
            given = labels_on_clock(given.sort_values(), index, clock)
            ahead = given[given > index[-1]]
            if len(ahead) >= horizon and _may_follow(index, ahead, horizon):
                return ahead[:horizon]
    if known.empty:
        return future_index(index, horizon)
    later = future_index(index.append(known), horizon)
    is_continued = later.dtype.kind == known.dtype.kind and later[0] > known[-1]
    return known.append(later)[:horizon] if is_continued or len(known) >= horizon else later


def _may_follow(index: pd.DatetimeIndex, ahead: pd.DatetimeIndex, horizon: int) -> bool:
    """Tell whether the first later dates can be the next times.

    Trading days have holidays, but a run of months, quarters or years skips and repeats none.
    """
    past, later = (np.asarray(12 * x.year + x.month - 1) for x in (index[-12:], ahead[:horizon]))
    steps = np.unique(np.diff(past))
    if len(past) < 3 or steps.tolist() not in ([1], [3], [6], [12]):
        return True
    periods = past[-1] // steps[0] + np.arange(1, horizon + 1)
    is_next = np.array_equal(later // steps[0], periods)
    # Where the sample's own dates go on among them, those are meant.
    return is_next and not future_index(index, horizon).isin(ahead).all()


def _trading_hours(index: pd.DatetimeIndex) -> pd.TimedeltaIndex | None:
    """Return the usual times since Monday of a series within the day that has closed hours."""
    recent = index[index > index[-1] - pd.Timedelta(weeks=4)].tz_localize(None)
    steps = np.diff(recent) / np.timedelta64(1, "h")
    if (
        index.tz is not None
        or not steps.size
        or not 0 < np.median(steps) < 20
        or steps.max() <= np.median(steps) + 1
    ):
        return None
    times = recent - recent.normalize()
    if recent[-1] - recent[0] < pd.Timedelta(weeks=1):
        days = range(7 if (recent.day_of_week >= 5).any() else 5)
        return pd.TimedeltaIndex(
            [pd.Timedelta(days=d) + t for d in days for t in times.unique().sort_values()]
        )
    counts = (times + pd.to_timedelta(recent.day_of_week, "D")).value_counts()
    return counts.index[counts >= counts.max() / 2].sort_values()


def _date_step(index: pd.DatetimeIndex) -> pd.DateOffset | None:
    recent = index[-60:]
    if (
        len(recent) > 2
        and recent.is_unique
        and (frequency := pd.DatetimeIndex(recent, freq="infer").freq)
    ):
        return frequency
    days = np.median(np.diff(recent) / np.timedelta64(1, "D"))
    if 0 < days <= 0.9:
        return pd.offsets.Second(round(days * 86400)) if days > 1 / 86400 else None
    if 0.9 < days < 1.6:
        return pd.offsets.Day() if (recent.day_of_week >= 5).any() else pd.offsets.BDay()
    if 6 <= days <= 8:
        return pd.offsets.Week()
    for months in (1, 3, 12):
        if abs(days - 30.4 * months) <= 3:
            return pd.DateOffset(months=months)
    return None


def periods_per_year(index: pd.Index) -> float:
    """Count the returns in a year of the dates; 252 if there are no dates.

    A count near a usual one is rounded to it, so that holidays and leap years do not matter.
    """
    if not isinstance(index, pd.DatetimeIndex) or index[-1] == index[0]:
        return 252.0
    count = (len(index) - 1) / ((index[-1] - index[0]) / pd.Timedelta(days=365.25))
    days = index.normalize().unique()
    if count > 200:
        trading_days = 365 if np.mean(days.day_of_week == 5) > 0.07 else 252
        # A market that opens on Sunday evening has five days, not six.
        per_day = len(index) / max(np.sum((days.day_of_week != 6) | (trading_days == 365)), 1)
        count = trading_days * max(per_day, 1)
    return float(next((x for x in (1, 2, 4, 12, 52, 252, 365) if abs(count / x - 1) < 0.06), count))
