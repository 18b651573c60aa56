"""Times written as numbers: stamps since an epoch, and times of day in a column of their own."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_sv.data.dates import time_of_day

_UNITS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
# The number of 1 January 1970 in spreadsheets, in Unix and R, in SAS and Stata, and in MATLAB.
_DAY_ORIGINS = (25_569, 0, 3_653, 719_529)
_YEAR = pd.Timedelta(days=366)
_CLOCK = re.compile(r"[012]\d:[0-5]\d:[0-5]\d(\.\d+)?")
_DIGITS = re.compile(r"\d{1,9}")


def parse_stamps(values: Any) -> list[pd.DatetimeIndex]:
    """Return the readings of numbers as Unix seconds to nanoseconds or as days, likeliest first.

    There are several only for days, where neither the future nor weekends rule out an origin.
    """
    numbers = pd.Series(values, dtype=float)
    if numbers.isna().any():
        return []
    for unit, size in _UNITS.items():
        if 1e8 <= numbers.max() / size < 5e9 and numbers.min() / size > -3e9:
            return [pd.DatetimeIndex(pd.to_datetime(numbers, unit=unit)).round("us")]
    today = (pd.Timestamp.today() - pd.Timestamp(0)).days
    days = [numbers - x for x in _DAY_ORIGINS if numbers.between(max(3e3, x - 1e5), x + 55e3).all()]
    days = [x for x in days if x.max() < today + 366] or days[:1]
    weekends = [((x // 1 + 3) % 7 > 4).mean() for x in days]
    # Of days that are not business days, such as months' ends, two in seven are at a weekend.
    if len(numbers) >= 15 and 0 in weekends:
        days = [x for x, share in zip(days, weekends, strict=True) if not share]
    return [pd.DatetimeIndex(pd.to_datetime(x, unit="D")).round("s") for x in days]


def are_stamps(values: np.ndarray) -> bool:
    """Tell whether numbers go one way as times do: by a usual step, or by tiny ones."""
    steps = np.diff(values)
    steps = steps[steps != 0]
    if steps.size < 2 or max((steps > 0).mean(), (steps < 0).mean()) < 0.9:
        return False
    if not (readings := parse_stamps(values)) or readings[0].max() > pd.Timestamp.today() + _YEAR:
        return False
    sizes = np.abs(steps)
    if max(values) < 1e8:
        periods = np.isin(sizes, (1, 2, 3, 4, 7, 28, 29, 30, 31, 90, 91, 92))
        return bool(periods.mean() > 0.9 and readings[0].min().year >= 1970)
    seconds = np.abs(np.diff(readings[0]) / np.timedelta64(1, "s"))
    is_regular = np.unique(sizes, return_counts=True)[1].max() > max(sizes.size / 3, 1)
    return bool(is_regular or np.median(seconds) < 3600 or np.mean(seconds % 3600 == 0) > 0.9)


def parse_times(cells: Any) -> pd.TimedeltaIndex:
    """Read times of day: clocks, a spreadsheet's fractions, or digits as HH, HHMM or HHMMSS.

    A cell that is none of these gives NaT.
    """
    codes, distinct = pd.factorize(np.asarray(cells, object), use_na_sentinel=False)
    texts = [f"{x:.15g}" if isinstance(x, float) else str(x).strip() for x in distinct]
    texts = [x if ":" in x else x.removesuffix(".0") for x in texts]
    if all(map(_CLOCK.fullmatch, texts)):
        return pd.to_timedelta(texts)[codes]
    width = max((len(x) for x in texts if _DIGITS.fullmatch(x)), default=0)
    width = next(x for x in (2, 4, 6, 9) if x >= width)

    def seconds(text: str) -> float:
        if re.fullmatch(r"0[.,]\d{3,}|0[.,]2?[57]5?", text):
            return round(86_400 * float(text.replace(",", ".")))
        if _DIGITS.fullmatch(text):
            text = text.zfill(width).ljust(7, "0")
            text = f"{text[:2]}:{text[2:4]}:{text[4:6]}.{text[6:]}"
        return time_of_day(text)

    return pd.to_timedelta([seconds(x) for x in texts], unit="s").round("us")[codes]
