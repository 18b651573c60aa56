"""Let pandas parse the body of a large, regular text table whose layout is known from its top.

Anything irregular returns None, and the file is then read cell by cell, with the same result.
"""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from pymc_sv.data.cells import Grid
from pymc_sv.data.dates import looks_like_date, parse_serial_dates
from pymc_sv.data.numbers import MISSING
from pymc_sv.data.tables import Table


def read_body(grid: Grid, table: Table, decimal: str, dayfirst: bool | None) -> pd.DataFrame | None:
    """Return every row by date, with the column ``line`` and a column per position."""
    text, first, width = grid.text, table.rows[0].line, len(table.rows[0].cells)
    if table.date_column is None or table.skipped or grid.delimiter in (" ", None):
        return None
    *_, body = text.split("\n", first - 1)
    body = body.rstrip("\n")
    count = body.count("\n") + 1
    if body.count(grid.delimiter) != count * (width - 1) or "\n#" in body:
        return None
    is_serial = not (table.date_format or looks_like_date(table.rows[0].cell(table.date_column)))
    marks = [form for x in MISSING for form in (x, x.upper(), x.title())] + ["NaN", "#N/A N/A"]
    try:
        with warnings.catch_warnings(action="ignore"):
            frame = pd.read_csv(
                io.BytesIO(body.encode()),
                sep=grid.delimiter,
                header=None,
                decimal=decimal,
                skipinitialspace=True,
                na_values={i: marks for i in table.value_columns()},
                keep_default_na=False,
                dtype={} if is_serial else {table.date_column: object},
            )
            dates = _dates(frame, table, is_serial, dayfirst)
    except (ValueError, TypeError, OverflowError):
        return None
    if dates is None or len(frame) != count:
        return None
    return frame.assign(line=np.arange(first, first + count)).set_axis(dates)


def _dates(
    frame: pd.DataFrame, table: Table, is_serial: bool, dayfirst: bool | None
) -> pd.DatetimeIndex | None:
    cells = frame[table.date_column]
    if is_serial:
        return parse_serial_dates(cells)
    if table.time_column is not None:
        cells = cells + " " + frame[table.time_column]
    # The careful reading of the top rows is the standard that a format must meet.
    found: list[tuple[str, pd.DatetimeIndex]] = []
    for order in (False, True) if dayfirst is None else (dayfirst,):
        spelling = table.date_format or guess_datetime_format(cells.iloc[0], dayfirst=order)
        if spelling is None or (
            spelling.startswith("%Y") and spelling.find("%d") in range(spelling.find("%m"))
        ):
            continue
        if any(spelling == x for x, _ in found) or "%y" in spelling or "%Z" in spelling:
            continue
        local, zone = cells, None
        if spelling.endswith("%z") and not table.date_format:
            size = 1 if cells.iloc[0].endswith("Z") else 6
            local, zone = cells.str[:-size], cells.str[-size:]
        try:
            dates = pd.DatetimeIndex(pd.to_datetime(local, format=spelling.removesuffix("%z")))
        except ValueError:
            continue
        if zone is not None and zone.nunique() > 1 and dates.has_duplicates:
            offsets = {x: pd.Timestamp(f"2000-01-01T00:00{x}").utcoffset() for x in zone.unique()}
            dates = dates - pd.TimedeltaIndex(zone.map(offsets))
        else:
            standard: Any = table.dates(order if spelling[:2] in ("%d", "%m") else dayfirst)
            if not dates[: len(standard)].equals(standard):
                continue
        found.append((spelling, dates))
    return found[0][1] if len(found) == 1 and not found[0][1].hasnans else None
