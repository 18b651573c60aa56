"""Find the table in a grid of cells: its header, its dates and its columns of numbers."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pymc_sv.data.cells import Row
from pymc_sv.data.dates import looks_like_date, parse_dates, with_format
from pymc_sv.data.fields import is_field, is_price, plain_name
from pymc_sv.data.layouts import main_table, period_format, text_of
from pymc_sv.data.numbers import best_reading, is_missing, is_number, to_number
from pymc_sv.data.times import are_stamps, parse_stamps, parse_times

# Labels of a column that says which asset a row is of, the most telling first.
ASSET_LABELS = (
    "permno|gvkey|isin|cusip|secid|sedol",
    "(ts|stock|sec|fund|securit(y|ies))?(symbol|ticker|tic|ric|code)|股票代码|代码|コード",
    "(company|stock|series|security)?(name|id)|asset|instrument|security|stock|company|pair|series|currency",
)
_DATE_NAME = re.compile(
    r".{0,12}(dates?|time|timestamp)|(unix|epoch).*|ts|datum|fecha|day|month|period|data"
)
_TIME_NAME = re.compile(r".{0,8}time(ofday)?|hour|hr|hhmm(ss)?")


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
    # Each row ends in cells for which the header has no name.
    has_spare_cells: bool = False

    def label(self, column: int) -> str:
        """Return a column's last label, in plain letters."""
        return plain_name(self.labels[column][-1]) if self.labels[column] else ""

    def cells(self, column: int, count: int | None = None) -> list[Any]:
        """Return a column's first cells, or all."""
        return [row.cell(column) for row in self.rows[:count]]

    def numbers(self, column: int, count: int | None = None) -> np.ndarray:
        """Return such cells as numbers, under the decimal mark that reads most of them."""
        return best_reading(self.cells(column, count))

    def is_asset_label(self, column: int) -> bool:
        """Tell whether a column is called as one that names assets is."""
        return any(re.fullmatch(names, self.label(column)) for names in ASSET_LABELS)

    @cached_property
    def time_column(self) -> int | None:
        """The column of the time of day, if it is apart from the date."""
        if self.date_column is None or "%H" in (self.date_format or ""):
            return None
        days = [text_of(x) for x in self.cells(self.date_column, 200)]
        if any(re.search(r"\d:\d", x) and not re.search(r"[ T]00:00(:00)?$", x) for x in days):
            return None
        for column in (i for i in range(len(self.labels)) if i != self.date_column):
            first, is_named = (
                text_of(self.rows[0].cell(column)),
                _TIME_NAME.fullmatch(self.label(column)),
            )
            if re.search(r"\d[:h]\d\d|^\d\d?\.\d\d\.\d\d$", first):
                is_time = not parse_times([first]).hasnans
            else:
                is_near = abs(column - self.date_column) == 1 and len(set(days)) < len(days)
                is_time = (
                    bool(is_named or is_near) and not parse_times(self.cells(column, 200)).hasnans
                )
                is_time = is_time and bool(is_named or self._counts_the_time(column, days))
            if is_time:
                return column
        return None

    def _counts_the_time(self, column: int, days: list[str]) -> bool:
        """Tell 0930 from a security's code, or a price: a day's rows are then of one series."""
        codes = self.numbers(column, len(days))
        if self.is_asset_label(column) or is_price(self.label(column)) or not np.nanmax(codes) > 24:
            return False
        steps = np.diff(codes)[np.array(days[1:]) == np.array(days[:-1])]
        others = (
            self.numbers(i, len(days))
            for i in range(len(self.labels))
            if i not in (column, self.date_column)
        )
        price = next((x for x in others if (x > 0).all() and (x % 1).any()), None)
        if price is None or not ((steps > 0).all() or (steps < 0).all()):
            return False
        order = np.argsort(codes, kind="stable")
        across_days = np.abs(np.diff(np.log(price[order])))[np.diff(codes[order]) == 0]
        usual = np.median(across_days) if across_days.size else 0.02
        return bool(np.median(np.abs(np.diff(np.log(price)))) <= usual)

    @cached_property
    def value_columns(self) -> list[int]:
        """The columns that hold numbers, other than dates, times and row numbers."""
        found = []
        sample = self.rows[:: len(self.rows) // 100 + 1]
        for column in set(range(len(self.labels))) - {self.date_column, self.time_column}:
            cells = [row.cell(column) for row in sample if not is_missing(row.cell(column))]
            # A late listing has no value among the first rows, or few in all.
            cells = cells or [x for row in self.rows if not is_missing(x := row.cell(column))][:20]
            is_late = not cells and self.is_top and bool(self.labels[column])
            counts = [to_number(x, ".") for x in self.cells(column, 20)]
            is_counter = counts[0] in (0, 1) and counts == [
                counts[0] + i for i in range(len(counts))
            ]
            if is_late or (sum(map(is_number, cells)) > len(cells) / 2 and not is_counter):
                found.append(column)
        return sorted(found)

    @property
    def has_stamps(self) -> bool:
        """Whether the dates are numbers that count from an origin."""
        first = self.rows[0].cell(self.date_column or 0)
        return self.date_column is not None and not (self.date_format or looks_like_date(first))

    def days(self, dayfirst: bool | None) -> pd.DatetimeIndex:
        """Read the column of dates."""
        cells, line = self.cells(self.date_column or 0), self.rows[0].line
        if self.date_format:
            return pd.DatetimeIndex([with_format(cell, self.date_format) for cell in cells])
        if not self.has_stamps:
            return parse_dates(cells, [row.line for row in self.rows], dayfirst)
        if readings := parse_stamps(best_reading(cells)):
            return readings[0]
        for row, cell in zip(self.rows, cells, strict=True):
            if cell == "":
                raise ValueError(
                    f"line {row.line} has no date. Fill in the dates, or delete their column."
                )
        raise ValueError(
            f"line {line} has the date {cells[0]!r}, whose spelling is not known. Pass "
            "date_format=, such as '%y%m%d'; or if that column holds no dates, delete it."
        )

    def dates(self, dayfirst: bool | None) -> pd.DatetimeIndex | None:
        """Return the date of each row, with its time of day."""
        if self.date_column is None:
            return None
        if self.time_column is None:
            return self.days(dayfirst)
        times = parse_times(self.cells(self.time_column))
        if times.hasnans:
            row = self.rows[times.isna().argmax()]
            raise ValueError(
                f"line {row.line} has the time {row.cell(self.time_column)!r}. Correct it."
            )
        return self.days(dayfirst) + times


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
    column = _unspelt_dates(table, rows)
    if column is not None and any(all(map(is_missing, row.cells)) for row in table.rows):
        # Such a row is a gap only where there are no dates.
        return _split_rows(rows, column, lambda row: any(map(is_number, row.cells)))
    return replace(table, date_column=column)


def _unspelt_dates(table: Table, rows: list[Row]) -> int | None:
    """Find stamps; else a column that should hold dates, so that it is refused and not ignored."""
    filled = [row for row in table.rows[:200] if not all(map(is_missing, row.cells))]
    table = replace(table, rows=filled or table.rows)
    above, first = [row for row in rows if row.line < table.rows[0].line], table.rows[0].cells
    named = [
        i
        for row in above[-3:]
        for i, cell in enumerate(row.cells)
        if _DATE_NAME.fullmatch(plain_name(str(cell)))
    ]
    columns = range(min(len(first), 50) if first[1:] else 0)
    stamps = [i for i in columns if are_stamps(table.numbers(i, 200))]
    # A trade's number rises as a stamp does, but reads as a time long past.
    stamps.sort(key=lambda i: -parse_stamps(table.numbers(i, 200))[0].max().year)
    readable = [i for i in named if parse_stamps(table.numbers(i, 200))]
    # Text with digits that changes from row to row is a date in a spelling that is not known.
    unread = [
        i
        for i, cell in enumerate(first)
        if not is_number(cell)
        and len(re.findall(r"\d", cell)) >= (4 if i else 1)
        and (not i or len(set(table.cells(i, 200))) > 1)
    ]
    unread += [i for i in columns if _are_short_dates(table.cells(i, 200))]
    return next(iter([*readable, *stamps, *named, *unread]), None)


def _are_short_dates(cells: list[Any]) -> bool:
    """Tell whether numbers could be YYMMDD, of which the century and the order are in doubt."""
    shape = re.compile(r"\d?\d(0[1-9]|1[0-2])([0-2]\d|3[01])")
    return len(set(cells)) > 5 and all(shape.fullmatch(text_of(x)) for x in cells)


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
    # FRED-MD has a row of codes, which say how to transform each series.
    headers[1:] = [
        row
        for row in headers[1:]
        if not all(re.fullmatch(r"\d?", text_of(x)) for x in row.cells[1:])
    ]
    named = max((len(row.cells) for row in headers), default=width)
    is_spare = named < width and width - 1 in used
    if is_spare and _lacks_first_names(headers[-1], data[0], date_column, width - named):
        headers = [Row(row.line, [""] * (width - named) + row.cells) for row in headers]
        named, is_spare = width, False
    is_spare = is_spare and _ends_in_spare_cells(headers[-1], data, date_column)
    _check_widths(data, width if is_spare else named, width)
    width = named if is_spare else max(width, named)
    labels = [[_label(row.cell(i)) for row in headers if row.cell(i) != ""] for i in range(width)]
    return Table(data, labels, date_column, skipped, has_spare_cells=is_spare)


def _lacks_first_names(header: Row, row: Row, date_column: int | None, count: int) -> bool:
    """Tell whether a header names all but the rows' own names, as R writes it."""
    if date_column is None or count > 1 or _may_be_cut_numbers([row]):
        return False
    if date_column:
        return bool(_DATE_NAME.fullmatch(plain_name(text_of(header.cell(date_column - 1)))))
    return is_field(text_of(header.cell(0)))


def _ends_in_spare_cells(header: Row, data: list[Row], date_column: int | None) -> bool:
    """Tell whether the names stand over their columns, so that the cells left over are spare."""
    label = plain_name(text_of(header.cell(date_column or 0)))
    is_aligned = date_column is not None and bool(not label or _DATE_NAME.fullmatch(label))
    is_mark = len({row.cells[-1] for row in data[:200]}) == 1 and not is_number(data[0].cells[-1])
    return is_mark or (is_aligned and not _may_be_cut_numbers(data[:200]))


def _may_be_cut_numbers(rows: list[Row]) -> bool:
    """Tell whether each row could hold a number that was cut at its comma."""

    def is_cut(row: Row) -> bool:
        cells = [x for x in row.cells if isinstance(x, str) and not looks_like_date(x)]
        has_marks = any(re.search(r"\d[.,]\d", x) for x in cells)
        shape = r"\D?-?\d{1,3},\d{3}(\.\d+)?" if has_marks else r"\D?-?\d+,\d+%?"
        return any(re.fullmatch(shape, f"{a},{b}") for a, b in pairwise(cells))

    return all(map(is_cut, rows))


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


def _check_widths(data: list[Row], allowed: int, width: int) -> None:
    for row in data:
        if any(cell != "" for cell in row.cells[allowed:]):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells where {allowed} are expected. If its "
                "numbers hold commas, save the file with them in quotes, or with semicolons "
                "between cells. Otherwise give each column a name."
            )
        short = len(row.cells) < width and sum(not is_missing(cell) for cell in row.cells) > 1
        if short and not all(other.cell(width - 1) == "" for other in data[:200]):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells where the others have {width}, so it "
                "may be cut off. Mend or delete it."
            )
