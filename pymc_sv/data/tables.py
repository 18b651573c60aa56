"""Find the table in a grid of cells: its dates, its header, and the column to read."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from pymc_sv.data.cells import Row
from pymc_sv.data.dates import looks_like_date, parse_dates, parse_serial_dates
from pymc_sv.data.numbers import is_missing, is_number, to_number

# In order of preference.
PRICE_NAMES = (
    {"adjclose", "adjustedclose", "closeadj", "adjclosingprice", "adjustedprice"},
    {
        "close",
        "closelast",
        "closeprice",
        "closingprice",
        "schluss",
        "schlusskurs",
        "cierre",
        "clôture",
    },
    {
        "price",
        "last",
        "lastprice",
        "pxlast",
        "settle",
        "nav",
        "kurs",
        "zuletzt",
        "dernier",
        "último",
    },
)
RETURN_NAME = re.compile(r"return|^(log)?rets?$|change|^chg|pct|rendite|rendement")
_DATE_NAME = re.compile(r".{0,12}(date|time|timestamp)|datum|fecha|day|month|period|data")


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

    def name(self, column: int) -> str:
        """Return the shortest label that tells a column from the others."""
        own = self.labels[column] or [f"column {column + 1}"]
        others = {label for i, labels in enumerate(self.labels) if i != column for label in labels}
        distinct = [label for label in own if label not in others]
        known = [
            label for label in distinct if any(plain_name(label) in names for names in PRICE_NAMES)
        ]
        return (known or distinct or [" ".join(own)])[-1]

    def value_columns(self) -> list[int]:
        """List the columns that hold numbers, other than dates and row numbers."""
        found = []
        sample = self.rows[:: len(self.rows) // 100 + 1]
        for column in set(range(len(self.labels))) - {self.date_column}:
            cells = [row.cell(column) for row in sample if not is_missing(row.cell(column))]
            counts = [to_number(row.cell(column), ".") for row in self.rows[:20]]
            is_counter = counts[0] in (0, 1) and counts == [
                counts[0] + i for i in range(len(counts))
            ]
            if sum(map(is_number, cells)) > len(cells) / 2 and not is_counter:
                found.append(column)
        return sorted(found)

    def choose_column(self, wanted: str | None) -> int:
        """Return the column that is asked for, or else the one that is plainly meant."""
        columns = self.value_columns()
        names = [self.name(column) for column in columns]
        if not columns:
            raise ValueError(
                "no column holds numbers. Check that this is a table of prices or returns."
            )
        if wanted is not None:
            matches = [c for c, name in zip(columns, names, strict=True) if name == wanted] or [
                c
                for c in columns
                if plain_name(str(wanted))
                in map(plain_name, [*self.labels[c], self.name(c), " ".join(self.labels[c])])
            ]
            if len(matches) != 1:
                raise ValueError(
                    f"{len(matches) or 'no'} columns of numbers are named {wanted!r}. Pass "
                    f"column= one of {names}."
                )
            return matches[0]
        plain = {column: list(map(plain_name, self.labels[column])) for column in columns}
        tiers = [[c for c in columns if tier.intersection(plain[c])] for tier in PRICE_NAMES]
        candidates = next((tier for tier in tiers if tier), columns)
        if len(candidates) > 1:
            raise ValueError(
                f"several columns could be the series: {[self.name(c) for c in candidates]}. "
                "Choose one with column=."
            )
        return candidates[0]

    def dates(self, dayfirst: bool | None, date_format: str | None) -> pd.DatetimeIndex | None:
        """Return the date of each row."""
        if self.date_column is None:
            return None
        cells, lines = (
            [row.cell(self.date_column) for row in self.rows],
            [row.line for row in self.rows],
        )
        if date_format:
            return pd.DatetimeIndex([_with_format(cell, date_format) for cell in cells])
        if looks_like_date(cells[0]):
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


def _with_format(cell: Any, date_format: str) -> pd.Timestamp:
    text = f"{cell:.0f}" if isinstance(cell, float) else cell
    return pd.to_datetime(text, format=date_format, errors="coerce")


def find_table(rows: list[Row], date_format: str | None) -> Table:
    """Separate titles, header rows and footers from the data."""
    if not rows:
        raise ValueError("the file is empty.")

    def is_date(cell: Any) -> bool:
        return (
            not pd.isna(_with_format(cell, date_format)) if date_format else looks_like_date(cell)
        )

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
        return _split_rows(rows, dated[0], lambda row: is_date(row.cell(dated[0])))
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
    return replace(table, date_column=[*named, *unread, None][0])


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
    headers = _header_rows(rows[:first], [i for i in used if i != date_column])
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
