"""Find the table in a grid of cells: its dates, its header, and the column to read."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_sv.data.cells import Row
from pymc_sv.data.dates import looks_like_date, parse_dates, parse_serial_dates, with_format
from pymc_sv.data.layouts import main_table, period_format, text_of
from pymc_sv.data.numbers import is_missing, is_number, to_number

# In order of preference.
PRICE_NAMES = tuple(
    re.compile(names)
    for names in (
        r"adj(usted)?(clos(e|ing))?(price|prc)?|(close|price)adj(usted)?|totalreturnindex|調整後終値",
        r"clos(e|ing)(last|price)?|schluss(kurs)?|cierre|clôture|收盘价?|終値|종가",
        r"price|prc|(px)?last(price)?|settle|nav|kurs|zuletzt|dernier|último",
    )
)
RETURN_NAME = re.compile(r"return|^(log)?rets?$|change|^chg|pct|rendite|rendement")
_DATE_NAME = re.compile(
    r".{0,12}(dates?|time|timestamp)|(unix|epoch).*|ts|datum|fecha|day|month|period|data"
)
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?")


def plain_name(label: str) -> str:
    """Reduce a label to its lower-case letters and digits, without a unit in brackets."""
    return re.sub(r"[\W_]+", "", re.sub(r"(?<=.)[(\[].*[)\]]", "", label).casefold())


@dataclass(frozen=True)
class Table:
    """The data rows, each column's labels from the header rows, and the column of dates, if any."""

    rows: list[Row]
    labels: list[list[str]]
    date_column: int | None
    skipped: list[Row]
    date_format: str | None = None
    later: int | None = None
    is_top: bool = False

    def name(self, column: int) -> str:
        """Return the shortest label that tells a column from the others."""
        own = self.labels[column] or [f"column {column + 1}"]
        others = {label for i, labels in enumerate(self.labels) if i != column for label in labels}
        distinct = [label for label in own if label not in others]
        known = [
            label
            for label in distinct
            if any(names.fullmatch(plain_name(label)) for names in PRICE_NAMES)
        ]
        return (known or distinct or [" ".join(own)])[-1]

    @cached_property
    def time_column(self) -> int | None:
        """The column of the time of day, if it is apart from the date."""
        first = self.rows[0]
        if self.date_column is None or ":" in str(first.cell(self.date_column)) or self.date_format:
            return None
        clocks = (i for i, cell in enumerate(first.cells) if _CLOCK.fullmatch(str(cell)))
        return next(clocks, None)

    def value_columns(self) -> list[int]:
        """List the columns that hold numbers, other than dates and row numbers."""
        return self._value_columns

    @cached_property
    def _value_columns(self) -> list[int]:
        found = []
        sample = self.rows[:: len(self.rows) // 100 + 1]
        for column in set(range(len(self.labels))) - {self.date_column}:
            cells = [row.cell(column) for row in sample if not is_missing(row.cell(column))]
            # A late listing has no value among the first rows, or few in all.
            cells = cells or [x for row in self.rows if not is_missing(x := row.cell(column))][:20]
            is_late = not cells and self.is_top and bool(self.labels[column])
            counts = [to_number(row.cell(column), ".") for row in self.rows[:20]]
            is_counter = counts[0] in (0, 1) and counts == [
                counts[0] + i for i in range(len(counts))
            ]
            if is_late or (sum(map(is_number, cells)) > len(cells) / 2 and not is_counter):
                found.append(column)
        return sorted(found)

    def dates(self, dayfirst: bool | None) -> pd.DatetimeIndex | None:
        """Return the date of each row."""
        if self.date_column is None:
            return None
        cells, lines = (
            [row.cell(self.date_column) for row in self.rows],
            [row.line for row in self.rows],
        )
        if self.date_format:
            return pd.DatetimeIndex([with_format(cell, self.date_format) for cell in cells])
        if looks_like_date(cells[0]):
            if self.time_column is not None:
                pairs = zip(cells, self.rows, strict=True)
                cells = [f"{text_of(x)} {row.cell(self.time_column)}" for x, row in pairs]
                for cell, line in zip(cells, lines, strict=True):
                    if not looks_like_date(cell):
                        raise ValueError(f"line {line} has the time {cell!r}. Correct it.")
            return parse_dates(cells, lines, dayfirst)
        dates = parse_serial_dates([to_number(cell, ".") for cell in cells])
        if dates is None and cells[0] == "":
            raise ValueError(
                f"line {lines[0]} has no date. Fill in the dates, or delete their column."
            )
        if dates is None:
            raise ValueError(
                f"line {lines[0]} has the date {cells[0]!r}, whose spelling is not known. Pass "
                "date_format=, such as '%Y%m'."
            )
        return dates


def find_table(rows: list[Row], date_format: str | None) -> Table:
    """Separate titles, header rows and footers from the data."""
    if not rows:
        raise ValueError("the file is empty.")

    def is_date(cell: Any) -> bool:
        return not pd.isna(with_format(cell, date_format)) if date_format else looks_like_date(cell)

    sample = rows[:: len(rows) // 60 + 1]
    votes = Counter(i for row in sample for i, cell in enumerate(row.cells) if is_date(cell))
    dated = [
        column
        for column, count in sorted(votes.items())
        if count >= max(len(sample) / 3, 0.8 * max(votes.values()))
    ]
    # A column with one date throughout, such as the day of export, is not the time axis.
    dated.sort(
        key=lambda column: (
            len({row.cell(column) for row in sample if is_date(row.cell(column))}) == 1
        )
    )
    if dated:
        dates = {cell: is_date(cell) for cell in {row.cell(dated[0]) for row in rows}}
        rows, later = main_table(rows, lambda row: dates[row.cell(dated[0])], dated[0])
        table = _split_rows(rows, dated[0], lambda row: dates[row.cell(dated[0])])
        return replace(table, date_format=date_format, later=later)
    if not date_format and (spelling := period_format(rows)):
        return find_table(rows, spelling)
    if date_format:
        raise ValueError(f"no column has dates in the format {date_format!r}. Check date_format=.")
    table = _split_rows(
        rows, None, lambda row: any(map(is_number, row.cells)) or all(map(is_missing, row.cells))
    )
    above = [row for row in rows if row.line < table.rows[0].line]
    named = [
        i
        for row in above[-3:]
        for i, cell in enumerate(row.cells)
        if _DATE_NAME.fullmatch(plain_name(str(cell)))
    ]
    # Text with digits in the first column is a date in a spelling that is not known.
    first = table.rows[0].cell(0)
    unread = [0] if not is_number(first) and re.search(r"\d", first) else []
    stamps = [to_number(row.cell(0), ".") for row in table.rows[:50]]
    steps = np.diff(stamps)
    is_epoch = len(table.rows[0].cells) > 1 and not table.labels[0] and 1e8 < stamps[0] < 5e18
    is_epoch = is_epoch and steps.size > 2 and bool((steps > 0).all() or (steps < 0).all())
    return replace(table, date_column=[*named, *unread, *[0] * int(is_epoch), None][0])


def _split_rows(rows: list[Row], date_column: int | None, is_data: Any) -> Table:
    flags = [bool(is_data(row)) for row in rows]
    if not any(flags):
        raise ValueError(
            "no row holds data. Check that this is a table of prices or returns, and its encoding=."
        )
    first, end = flags.index(True), len(flags) - flags[::-1].index(True)
    if (
        first + 1 < end
        and not flags[first + 1]
        and not any(map(is_number, rows[first].cells + rows[first + 1].cells))
    ):
        first = flags.index(True, first + 1)  # that date was a title
    data = [row for row, flag in zip(rows[first:], flags[first:], strict=True) if flag]
    width = Counter(len(row.cells) for row in data).most_common(1)[0][0]
    used = [i for i in range(width) if any(row.cell(i) != "" for row in data[:200])]
    # A header is one block of lines, so any statistics above it are left out.
    spacing, top = max(data[len(data) > 1].line - data[0].line, 1), max(first - 1, 0)
    while top and rows[top].line - rows[top - 1].line <= spacing:
        top -= 1
    has_statistics = any(is_number(cell) for row in rows[:top] for cell in row.cells)
    headers = _header_rows(
        rows[top * has_statistics : first], [i for i in used if i != date_column]
    )
    header_cells, skipped = [row.cells for row in rows[:first]], []
    for position, row in enumerate(rows):
        if flags[position] or row.cells in header_cells[: first if position >= first else 0]:
            continue
        label, inside = str(row.cell(date_column or 0)), first <= position < end
        numbers = [str(cell) for cell in row.cells if is_number(cell)]
        # A header may hold whole numbers, such as a ticker, but no decimals.
        in_header = row in headers and any(re.search(r"[.,]\d*[1-9]", cell) for cell in numbers)
        if numbers and (inside or in_header or (label[:1].isdigit() and position >= end)):
            raise ValueError(
                f"line {row.line} has {label!r} where a date should be. Correct it, or pass "
                "date_format=."
            )
        skipped += [row] * (position >= first)
    _check_widths(data, headers, width)
    width = max([width, *(len(row.cells) for row in headers)])
    labels = [[_label(row.cell(i)) for row in headers if row.cell(i) != ""] for i in range(width)]
    return Table(data, labels, date_column, skipped)


def _label(cell: Any) -> str:
    return f"{cell:g}" if isinstance(cell, float) else cell


def _header_rows(above: list[Row], value_columns: list[int]) -> list[Row]:
    """Return the rows above the data that name most value columns. Titles name few."""
    filled = [sum(row.cell(i) != "" for i in value_columns) for row in above]
    return [
        row
        for row, count in zip(above, filled, strict=True)
        if count and count >= max(filled) * 0.75
    ]


def _check_widths(data: list[Row], headers: list[Row], width: int) -> None:
    allowed = max(len(row.cells) for row in headers) if headers else width
    for row in data:
        if any(cell != "" for cell in row.cells[allowed:]):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells where {allowed} are expected. If its "
                "numbers hold commas, save the file with them in quotes, or with semicolons "
                "between cells."
            )
        short = len(row.cells) < width and sum(not is_missing(cell) for cell in row.cells) > 1
        if short and not all(other.cell(width - 1) == "" for other in data[:200]):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells where the others have {width}, so it "
                "may be cut off. Mend or delete it."
            )
