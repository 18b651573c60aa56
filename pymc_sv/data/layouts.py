"""Bring unusual layouts to plain tables: dates in several columns, and tables side by side."""

import re
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd

from pymc_sv.data.cells import Row
from pymc_sv.data.dates import looks_like_date, with_format
from pymc_sv.data.numbers import is_number

_PARTS = ({"year", "yr", "yyyy", "jahr"}, {"month", "mon", "mm", "monat"}, {"day", "dd", "tag"})
_PERIOD_FORMATS = {"%Y%m": r"\d{6}", "%Y.%m": r"\d{4}\.\d\d?", "%Y": r"\d{4}"}


def text_of(cell: Any) -> str:
    """Return a cell as text, with no decimals on a whole number."""
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def join_date_parts(rows: list[Row]) -> list[Row]:
    """Put one date in place of the columns for the year, the month or quarter, and the day."""
    for header in rows[:30]:
        labels = [text_of(cell).casefold() for cell in header.cells]
        names = (_PARTS[0], _PARTS[1] | {"quarter", "qtr"}, _PARTS[2])
        places = [next((i for i, x in enumerate(labels) if x in part), -1) for part in names]
        if min(places[:2]) >= 0 and not any(map(looks_like_date, rows[len(rows) // 2].cells)):
            break
    else:
        return rows
    places, mark = [i for i in places if i >= 0], "Q" if labels[places[1]][0] == "q" else "-"

    def joined(row: Row) -> Row:
        date = mark.join(text_of(row.cell(i)) for i in places)
        others = [cell for i, cell in enumerate(row.cells) if i not in places]
        return Row(row.line, ["date" if row is header else date, *others])

    return [row if row.line < header.line else joined(row) for row in rows]


def period_format(rows: list[Row]) -> str | None:
    """Recognise a first column of numbers that counts off years or months, one at a time."""
    cells = [text_of(row.cell(0)) for row in rows[:60]]
    for spelling, shape in _PERIOD_FORMATS.items():
        found = [with_format(x, spelling) for x in cells if re.fullmatch(shape, x)]
        dates = pd.DatetimeIndex(found).dropna()
        steps = np.abs(np.diff(dates.year if spelling == "%Y" else 12 * dates.year + dates.month))
        if (
            len(dates) > max(3, len(cells) / 3)
            and np.mean(steps == 1) > 0.9
            and dates[0].year > 1600
        ):
            return spelling
    return None


def side_by_side(rows: list[Row]) -> list[list[Row]]:
    """Cut a grid before each further column of dates that has values of its own."""
    first = next((i for i, row in enumerate(rows[:60]) if _is_record(row)), None)
    if first is None:
        return [rows]
    rows = _with_group_names(rows, first)
    record, header = rows[first], rows[first - 1] if first else Row(0, [])
    dated = [i for i, cell in enumerate(record.cells) if looks_like_date(cell)]

    def label(column: int) -> str:
        return re.sub(r"[\W\d_]+", "", text_of(header.cell(column))).casefold()

    is_paired = dated == list(range(0, len(record.cells), 2))
    cuts = [
        b
        for a, b in pairwise(dated)
        if any(map(is_number, record.cells[a + 1 : b]))
        and any(map(is_number, record.cells[b + 1 :]))
        and (label(b) == label(dated[0]) or record.cell(b - 1) == "" or is_paired)
    ]
    parts = [[Row(row.line, row.cells[a:b]) for row in rows] for a, b in pairwise([0, *cuts, None])]
    return [[row for row in part if any(cell != "" for cell in row.cells)] for part in parts]


def _is_record(row: Row) -> bool:
    dated = [looks_like_date(cell) for cell in row.cells]
    return any(dated[:3]) and any(
        is_number(x) for x, is_date in zip(row.cells, dated, strict=True) if not is_date
    )


def _with_group_names(rows: list[Row], first: int) -> list[Row]:
    """Where the labels repeat, spread each name in the row above over its columns."""
    if first < 2:
        return rows
    groups, labels = rows[first - 2], [cell for cell in rows[first - 1].cells if cell != ""]
    if len(set(labels)) == len(labels) or len({cell for cell in groups.cells if cell != ""}) < 2:
        return rows
    cells = map(groups.cell, range(len(rows[first - 1].cells)))
    spread: list[Any] = list(accumulate(cells, lambda before, cell: before if cell == "" else cell))
    return [*rows[: first - 2], Row(groups.line, spread), *rows[first - 1 :]]


def main_table(rows: list[Row], is_data: Any, date_column: int) -> tuple[list[Row], int | None]:
    """Leave out other tables; return the rows, and the line on which a later one starts."""
    flags = [bool(is_data(row)) for row in rows]

    def is_header(row: Row) -> bool:
        return sum(cell != "" for cell in row.cells) > 1 and not any(map(is_number, row.cells))

    starts, seen, header = [0], set(), None
    for i, row in enumerate(rows):
        if flags[i]:
            seen.add(row.cell(date_column))
        elif is_header(row) and not text_of(row.cell(date_column))[:1].isdigit():
            following = rows[min(i + 1, len(rows) - 1)]
            goes_on = row.cells == header and flags[min(i + 1, len(rows) - 1)]
            goes_on = goes_on and following.cell(date_column) not in seen
            if seen and not goes_on and any(map(is_number, following.cells)):
                starts.append(i)
                seen = set()
            header = header if seen else row.cells
    spans = list(pairwise([*starts, len(rows)]))
    sizes = [sum(flags[a:b]) for a, b in spans]
    a, b = next(span for span, size in zip(spans, sizes, strict=True) if size >= max(sizes) / 2)
    return rows[a:b], rows[b].line if b < len(rows) else None
