"""Labels for the times after a sample."""

import numpy as np
import pandas as pd


def future_index(index: pd.Index, horizon: int) -> pd.Index:
    """Continue dates or evenly spaced integers; otherwise count the steps ahead from 1.

    Trading days continue as weekdays, since holidays are not known.
    """
    if isinstance(index, pd.DatetimeIndex) and (step := _date_step(index)) is not None:
        return pd.DatetimeIndex([index[-1] + step * ahead for ahead in range(1, horizon + 1)])
    if index.dtype.kind in "iu" and len(steps := np.unique(np.diff(index))) == 1:
        return pd.Index(index[-1] + steps[0] * np.arange(1, horizon + 1))
    return pd.RangeIndex(1, horizon + 1)


def _date_step(index: pd.DatetimeIndex) -> pd.DateOffset | None:
    recent = index[-60:]
    if recent.is_unique and (frequency := pd.DatetimeIndex(recent, freq="infer").freq):
        return frequency
    days = np.median(np.diff(recent) / np.timedelta64(1, "D"))
    if 0.9 < days < 1.6:
        return pd.offsets.Day() if (recent.day_of_week >= 5).any() else pd.offsets.BDay()
    if 6 <= days <= 8:
        return pd.offsets.Week()
    for months in (1, 3, 12):
        if abs(days - 30.4 * months) <= 3:
            return pd.DateOffset(months=months)
    return None
