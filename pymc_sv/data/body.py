"""Let pandas parse the body of a large, regular text table whose layout is known from its top.

Anything irregular returns None, and the file is then read cell by cell, with the same result.
"""

import io
import re

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from pymc_sv.data.cells import Grid
from pymc_sv.data.numbers import MISSING, is_number
from pymc_sv.data.tables import Table
from pymc_sv.data.times import parse_stamps, parse_times

_ISO = ("%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S")


def read_body(grid: Grid, table: Table, decimal: str, dayfirst: bool | None) -> pd.DataFrame | None:
    """Return every row by date, with a column per position. They stand on consecutive lines."""
    text, first, width = grid.text, table.rows[0].line, len(table.rows[0].cells)
    if table.date_column is None or table.skipped or grid.delimiter in (" ", None):
        return None
    # A view of the bytes spares copies of a long text.
    content, start = text.encode(), 0
    for _ in range(first - 1):
        start = content.index(b"\n", start) + 1
    end = len(content) - next(i for i, x in enumerate(reversed(content)) if x != ord("\n"))
    body = np.frombuffer(content, np.uint8)[start:end]
    count, cuts = (np.count_nonzero(body == ord(x)) for x in ("\n", grid.delimiter))
    if cuts != (count := count + 1) * (width - 1) or ("#" in text and b"\n#" in content[start:]):
        return None
    # As numbers, dates, times and securities' codes would lose their leading zeros.
    texts = [i for i in table.value_columns if table.is_asset_label(i)]
    texts += [i for i, x in enumerate(table.rows[0].cells) if re.fullmatch(r"0\d+", x)]
    texts += [] if table.time_column is None else [table.time_column]
    texts += [table.date_column] * (
        not table.has_stamps and is_number(table.cells(table.date_column, 1)[0])
    )
    marks = [form for x in MISSING for form in (x, x.upper(), x.title())] + ["NaN", "#N/A N/A"]
    try:
        frame = pd.read_csv(
            io.BytesIO(body.data),
            sep=grid.delimiter,
            header=None,
            decimal=decimal,
            skipinitialspace=True,
            na_values={i: marks for i in table.value_columns},
            keep_default_na=False,
            dtype=dict.fromkeys(texts, object) or None,
        )
        dates = _dates(frame[table.date_column], table, dayfirst)
        if dates is not None and table.time_column is not None:
            dates += parse_times(frame[table.time_column])
    except (ValueError, TypeError, OverflowError, AttributeError):
        return None
    if dates is None or dates.hasnans or len(frame) != count:
        return None
    frame.index = dates
    return frame


def _parsed(cells: pd.Series, spelling: str) -> pd.DatetimeIndex:
    """Parse dates. Where Arrow holds ISO ones of one length, it does so ten times as fast."""
    if spelling in _ISO and getattr(cells.dtype, "storage", None) == "pyarrow":
        lengths, unit = cells.str.len(), pd.to_datetime(cells[:1], format=spelling).dt.unit
        if lengths.min() == lengths.max():
            import pyarrow

            dates = pyarrow.array(cells).cast(pyarrow.timestamp(unit))
            return pd.DatetimeIndex(dates.to_numpy(zero_copy_only=False))
    return pd.DatetimeIndex(pd.to_datetime(cells, format=spelling))


def _dates(cells: pd.Series, table: Table, dayfirst: bool | None) -> pd.DatetimeIndex | None:
    if table.has_stamps:
        return next(iter(parse_stamps(cells)), None)
    name = re.search(r"(?<=\d) (?![AaPp][Mm]$)[A-Za-z_/]+$", cells.iloc[0])
    if name and not table.date_format:
        cells = cells.str.removesuffix(name[0])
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
            dates = _parsed(local, spelling.removesuffix("%z"))
        except ValueError:
            continue
        if zone is not None and zone.nunique() > 1 and dates.has_duplicates:
            offsets = {x: pd.Timestamp(f"2000-01-01T00:00{x}").utcoffset() for x in zone.unique()}
            dates = dates - pd.TimedeltaIndex(zone.map(offsets))
        else:
            standard = table.days(order if spelling[:2] in ("%d", "%m") else dayfirst)
            if not dates[: len(standard)].equals(standard):
                continue
        found.append((spelling, dates))
    return found[0][1] if len(found) == 1 else None
