"""``read_returns``: from a file of prices or returns to a dated series of percent log returns."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_sv.data.cells import Grid, read_grid
from pymc_sv.data.numbers import decimal_hint, is_missing, parse_numbers
from pymc_sv.data.tables import PRICE_NAMES, RETURN_NAME, Table, find_table, plain_name
from pymc_sv.notices import warn
from pymc_sv.options import KINDS, RETURN_KINDS, choice

# Returns with a smaller standard deviation could be decimals, or percent of a quiet asset.
_PLAINLY_PERCENT = 0.25


def read_returns(
    path: str | os.PathLike[str],
    column: str | None = None,
    *,
    kind: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    duplicates: str | None = None,
    nonpositive: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.Series:
    """Read a file of prices or returns as percent log returns, oldest first.

    The options are needed only where the file is ambiguous, and then the error names
    the one to pass. Rows without a value are dropped, and counted in a warning.

    Parameters
    ----------
    path : str or path
        A CSV, TSV, xlsx or Parquet file.
    column : str, optional
        By default the adjusted close, the close, the price, or the only column of numbers.
    kind : {"prices", "log-percent", "log-decimal", "simple-percent", "simple-decimal"}, optional
        What the column holds.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February.
    date_format : str, optional
        A ``strptime`` format, for dates in a spelling that is not recognised.
    decimal : {".", ","}, optional
        The decimal mark.
    duplicates : {"first", "last"}, optional
        Which row of the file to keep when a date has different values.
    nonpositive : {"drop"}, optional
        Drop the rows whose price is zero or less.
    encoding : str, optional
    sheet : str, optional
        The sheet of a workbook.

    Returns
    -------
    pandas.Series
        100 times the log return, named after the column.
    """
    choice("kind", kind, (None, *KINDS))
    choice("dayfirst", dayfirst, (None, True, False))
    choice("decimal", decimal, (None, ".", ","))
    choice("duplicates", duplicates, (None, "first", "last"))
    choice("nonpositive", nonpositive, (None, "drop"))
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {os.fspath(path)!r}.")
    notices: list[str] = []
    try:
        grid = read_grid(file, encoding, sheet)
        table = find_table(grid.rows, date_format)
        position = table.choose_column(column)
        rows = _read_column(
            grid, table, position, decimal, table.dates(dayfirst, date_format), notices
        )
        rows = _in_time_order(rows, duplicates, notices)
        kind = kind or _guess_kind(rows, table.labels[position], table.name(position), notices)
        returns = _to_returns(rows, kind, nonpositive, notices)
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from None
    if notices:
        warn(f"{file.name}: {'; '.join(notices)}.")
    return returns.rename(table.name(position)).rename_axis("time")


def _read_column(
    grid: Grid,
    table: Table,
    position: int,
    decimal: str | None,
    dates: pd.DatetimeIndex | None,
    notices: list[str],
) -> pd.DataFrame:
    """Return ``line``, ``cell`` and ``value``; and ``other`` if the decimal mark is in doubt."""
    rows = pd.DataFrame(
        [(row.line, row.cell(position)) for row in table.rows],
        dates,
        ["line", "cell"],
        dtype=object,
    )
    missing = rows["cell"].map(is_missing).to_numpy(dtype=bool)
    if missing.any():
        notices.append(
            f"dropped {missing.sum()} row(s) without a value, the first on line "
            f"{rows['line'][missing].iloc[0]}"
        )
    if table.skipped:
        notices.append(
            f"ignored {len(table.skipped)} line(s) without a date, the first on line "
            f"{table.skipped[0].line}"
        )
    if dates is None:
        notices.append("there are no dates, so the first row is taken as the oldest")
    rows, columns = rows[~missing].copy(), table.value_columns()
    hint = decimal_hint([row.cell(i) for row in table.rows[:50] for i in columns])
    if hint is None and grid.delimiter == "," and not any("," in cell for cell in rows["cell"]):
        hint = "."
    readings = parse_numbers(list(rows["cell"]), list(rows["line"]), decimal, hint)
    return rows.assign(**dict(zip(("value", "other"), readings, strict=False)))


def _in_time_order(rows: pd.DataFrame, duplicates: str | None, notices: list[str]) -> pd.DataFrame:
    repeated = rows.set_index("value", append=True).index.duplicated()
    if duplicates is None and repeated.any():
        notices.append(f"dropped {repeated.sum()} repeated row(s)")
        rows = rows[~repeated]
    if duplicates is None and rows.index.has_duplicates:
        date = rows.index[rows.index.duplicated()][0]
        lines = " and ".join(map(str, rows.loc[date, "line"].iloc[:2]))
        raise ValueError(
            f"lines {lines} have the duplicate date {date:%Y-%m-%d} and different values. Keep "
            "one with duplicates='first' or duplicates='last'; if the file mixes several assets, "
            "split it."
        )
    rows = rows[~rows.index.duplicated(keep=duplicates or "first")]
    if not (rows.index.is_monotonic_increasing or rows.index.is_monotonic_decreasing):
        notices.append("the rows were out of order, and are now sorted by date")
    return rows.sort_index()


def _guess_kind(rows: pd.DataFrame, labels: list[str], name: str, notices: list[str]) -> str:
    values, plain = rows["value"].to_numpy(), [plain_name(label) for label in labels]
    in_percent = any(
        isinstance(cell, str) and "%" in cell for cell in rows["cell"]
    ) or "%" in "".join(labels)
    named_return = in_percent or any(
        RETURN_NAME.search(label.replace("exchange", "")) for label in plain
    )
    named_price = any(tier.intersection(plain) for tier in PRICE_NAMES)
    positive = np.mean(values > 0)
    # A price moves little from one row to the next, beside its range over the file.
    persistent = (
        values.size > 2
        and np.median(np.abs(np.diff(values))) <= 0.5 * np.std(values)
        and positive > 0.7
    )
    if not named_return and (
        persistent or (named_price and positive > 0.9) or values.min() > 3 * values.std()
    ):
        return "prices"
    if named_price or not (values < 0).any() or (persistent and positive > 0.9):
        raise ValueError(
            f"column {name!r} could hold prices or returns. Pass kind='prices', or kind= one of "
            f"{list(RETURN_KINDS)}."
        )
    if not in_percent and values.std() < _PLAINLY_PERCENT:
        raise ValueError(
            f"column {name!r} holds returns with a standard deviation of {values.std():.2g}, "
            f"which could be decimals or percent. Pass kind= one of {list(RETURN_KINDS)}."
        )
    if not in_percent and any(label in ("change", "chg", "netchange") for label in plain):
        raise ValueError(
            f"column {name!r} could hold changes in price or returns. Choose the prices with "
            "column=, or pass kind=."
        )
    text = "".join(plain)
    simple = "log" not in text and (in_percent or "simple" in text or "pct" in text)
    kind = "simple-percent" if simple else "log-percent"
    notices.append(f"column {name!r} is read as {kind} returns (pass kind= if it is not)")
    return kind


def _to_returns(
    rows: pd.DataFrame, kind: str, nonpositive: str | None, notices: list[str]
) -> pd.Series:
    if kind == "prices" and (bad := rows["value"] <= 0).any():
        if nonpositive is None:
            line, cell = rows[bad].iloc[0][["line", "cell"]]
            raise ValueError(
                f"line {line} has the price {cell!r}, and a price of zero or less has no log "
                "return. Pass nonpositive='drop' to skip such rows, or kind= if the column holds "
                "returns."
            )
        notices.append(f"dropped {bad.sum()} row(s) with a price of zero or less")
        rows = rows[~bad]
    readings = rows.filter(["value", "other"])
    if kind == "prices":
        returns = 100 * np.log(readings).diff().iloc[1:]
    else:
        whole, simple = RETURN_KINDS[kind]
        if simple and (rows["value"] <= -whole).any():
            raise ValueError(
                f"line {rows['line'].iloc[rows['value'].argmin()]} loses 100% or more as a {kind} "
                "return. Check kind=."
            )
        with np.errstate(invalid="ignore", divide="ignore"):
            returns = 100 * np.log1p(readings / whole) if simple else readings * (100 / whole)
    if returns.empty:
        raise ValueError("there are too few values to give a return.")
    if "other" in returns and not np.allclose(returns["value"], returns["other"], rtol=1e-9):
        line, cell = rows[rows["value"] != rows["other"]].iloc[0][["line", "cell"]]
        raise ValueError(
            f"{cell!r} on line {line} could have a decimal mark or a thousands separator. Pass "
            "decimal='.' or decimal=','."
        )
    return returns["value"]
