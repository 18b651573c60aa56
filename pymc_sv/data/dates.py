"""Dates as people spell them. One reading must fit the whole column, or the reader asks."""

import datetime
import math
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

_MONTHS = [
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
]
_MONTH_OF = {
    name[:length]: month
    for month, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_FILLER = re.compile(r"st|nd|rd|th|of|de|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?")
_ZONE_NAME = r"[a-z_/()\[\] .-]*?"
_TIME = re.compile(
    r"(?:t|\b)(\d\d?)[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]\.?m\b\.?)?"
    rf"{_ZONE_NAME}(?:[+-]\d\d?:?(?:\d\d)?{_ZONE_NAME})?(?P<year> \d{{4}})?$"
)
_COMPACT = re.compile(
    r"^(\d{8}|\d{4}-\d\d-\d\d)(?:[ t_-]?([012]\d|(?<= )\d)([0-5]\d)([0-5]\d)|t?([012]\d)([0-5]\d))"
    r"(?!\d)"
)
_PERIOD = re.compile(
    r"(?P<year>\d{4})[-: ]?(?:q(?P<quarter>[1-4])|m(?P<month>\d\d?))"
    r"|q(?P<early>[1-4])[-/ ]?(?P<late>\d{4})"
)
_OFFSET = re.compile(r":\d\d(?:[.,]\d+)? ?[A-Za-z]{0,4} ?([+-])(\d\d):?(\d\d)?$")
_SHAPE = re.compile(
    r"(?:[a-z]+|\d{1,4})(?:(?:[-/., ]+|(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d))(?:[a-z]+|\d{1,4}))+[., ]*"
)

# A date's parts: its numbers as written, its month if that is named, and the time of day.
Parts = tuple[list[str], int | None, datetime.timedelta]


# The search for a table's layout asks about each cell of its top many times.
@lru_cache(maxsize=4096, typed=True)
def _split(cell: Any) -> Parts | None:
    text = f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else cell
    if not isinstance(text, str) or len(text) > 80:
        return None
    text = re.sub("[年月日년월일]", "-", text.lower()).rstrip("- ").removesuffix(".0")
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    time = datetime.timedelta()
    if period := _PERIOD.fullmatch(text):
        year, month = period["year"] or period["late"], period["month"]
        month = month or 3 * int(period["quarter"] or period["early"]) - 2
        return [year, str(month), "1"], None, time
    text = _COMPACT.sub(lambda x: f"{x[1]} {':'.join(filter(None, x.groups()[1:]))}", text)
    if clock := _TIME.search(text):
        time = datetime.timedelta(seconds=_seconds(clock))
        text = text[: clock.start()].strip() + (clock["year"] or "")
    if re.fullmatch(r"(1[89]|20)\d\d(0[1-9]|1[0-2])[0-3]\d", text):
        return [text[:4], text[4:6], text[6:]], None, time
    if not _SHAPE.fullmatch(text):
        return None
    numbers = re.findall(r"\d+", text)
    words = [word for word in re.findall("[a-z]+", text) if not _FILLER.fullmatch(word)]
    if len(words) > 1 or (words and words[0] not in _MONTH_OF):
        return None
    if words:
        return (numbers, _MONTH_OF[words[0]], time) if len(numbers) in (1, 2) else None
    # One separator throughout tells 1.2.2020 from the number 1.234,56.
    whole = re.fullmatch(
        r"\d{1,4} ?([-/.]| ) ?\d\d? ?\1 ?(\d{4}|\d\d?)\.?,?",
        re.sub("[a-z]+[., ]*", "", text).strip(),
    )
    monthly = re.fullmatch(r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}", text)
    return (numbers, None, time) if (whole and len(numbers[0]) != 3) or monthly else None


def _seconds(clock: re.Match[str]) -> float:
    hours = int(clock[1]) % 12 + 12 * (clock[4][0] == "p") if clock[4] else int(clock[1])
    return 3600 * hours + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))


def time_of_day(text: str) -> float:
    """Return the seconds since midnight on a clock, whose zone is dropped; NaN for other text."""
    clock = _TIME.match(re.sub(r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", text.lower()))
    is_valid = clock and int(clock[1]) <= 24 and int(clock[2]) < 60 and (clock[3] or "0") < "61"
    return _seconds(clock) if clock and is_valid else math.nan


def looks_like_date(cell: Any) -> bool:
    """Tell whether a cell is spelt as a date."""
    return _split(cell) is not None


def _build(parts: Parts, order: str) -> datetime.datetime | None:
    """Read the parts; ``order`` settles only what their spelling leaves open."""
    numbers, month, time = parts
    if len(numbers[0]) == 4:
        order = "ymd"
    elif order == "ymd" and len(numbers[-1]) == 4:
        return None
    if month:
        order = "y" if len(numbers) == 1 else order.replace("m", "")
    elif len(numbers) == 2:
        order = "ym" if len(numbers[0]) == 4 else "my"
    fields = dict(zip(order, numbers, strict=True))
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 2000 if 2000 + year <= datetime.date.today().year else 1900
    try:
        return (
            datetime.datetime(year, month or int(fields["m"]), int(fields.get("d", 1))) + time
            if 1677 < year < 2262
            else None
        )
    except (ValueError, OverflowError):
        return None


def parse_dates(
    cells: Sequence[Any], lines: Sequence[int], dayfirst: bool | None
) -> pd.DatetimeIndex:
    """Parse a column in which every cell looks like a date. Time zones are dropped.

    If clocks of different offsets then show one time twice, all are put in UTC.
    """
    parts = [split for split in map(_split, cells) if split]
    orders = {None: ("dmy", "mdy", "ymd"), True: ("dmy",), False: ("mdy",)}[dayfirst]
    readings = [[_build(part, order) for part in parts] for order in orders]
    if all(None in reading for reading in readings):
        at = min(readings, key=lambda reading: reading.count(None)).index(None)
        raise ValueError(
            f"line {lines[at]} has {cells[at]!r}, which is no date in the order that the other "
            "rows use. Correct it, or check dayfirst=."
        )
    valid = [pd.DatetimeIndex(reading) for reading in readings if None not in reading]
    ordered = [
        dates for dates in valid if dates.is_monotonic_increasing or dates.is_monotonic_decreasing
    ]
    # The first days of months can also be read as a burst of days in each January.
    even = [dates for dates in ordered if _unevenness(dates) < 5]
    if even:
        ordered = [dates for dates in ordered if _unevenness(dates) < 50]
    first, *others = ordered or valid
    for other in others:
        if not other.equals(first):
            at = int((other != first).argmax())
            raise ValueError(
                f"{cells[at]!r} on line {lines[at]} could be {first[at]:%d %B %Y} or "
                f"{other[at]:%d %B %Y}. Pass dayfirst=True or dayfirst=False, or date_format=."
            )
    offsets = [_OFFSET.search(str(cell)) for cell in cells] if first.has_duplicates else []
    minutes = [int(f"{x[1]}1") * (60 * int(x[2]) + int(x[3] or 0)) if x else 0 for x in offsets]
    return first - pd.to_timedelta(minutes, "min") if len(set(minutes)) > 1 else first


def _unevenness(dates: pd.DatetimeIndex) -> float:
    """Return the longest step between days over the shortest."""
    steps = np.abs(np.diff(dates.normalize().unique()))
    return steps.max() / steps.min() if steps.size else 1.0


def with_format(cell: Any, date_format: str) -> pd.Timestamp:
    """Read a cell by a ``strptime`` format; NaT if it does not fit."""
    text = f"{cell:.15g}" if isinstance(cell, float) else cell
    # As a number, October loses its zero.
    text += "0" * (date_format == "%Y.%m" and text.endswith(".1"))
    if date_format == "%Y%m" and len(text) != 6:
        return pd.NaT
    return pd.to_datetime(text, format=date_format, errors="coerce").tz_localize(None)


def without_repeated_hour(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Keep a clock on summer time where, on an autumn night, it goes back by an hour."""
    order = 1 if dates[0] <= dates[-1] else -1
    steps = dates[::order].to_series().diff()
    hour, usual = pd.Timedelta(hours=1), steps.median()
    back = (steps <= pd.Timedelta(0)).to_numpy()
    when = dates[::order][back]
    is_autumn_night = (
        (when.hour <= 3) & (when.day_of_week == 6) & when.month.isin([3, 4, 9, 10, 11])
    )
    if not (usual <= hour and is_autumn_night.all() and (steps[back] > -hour).all()):
        return dates
    if when.year.has_duplicates:
        return dates
    return (dates[::order] + pd.to_timedelta(back.cumsum(), "h"))[::order]
