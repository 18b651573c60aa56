"""From a column's rows to its percent log returns, or its levels."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_sv.data.dates import without_repeated_hour
from pymc_sv.data.fields import RETURN_NAME, Column, is_price, plain_name
from pymc_sv.options import RETURN_KINDS

# Returns with a smaller standard deviation could be decimals, or percent of a quiet asset.
_PLAINLY_PERCENT = 0.25
# A three-for-two split is a log return of -40.5%.
_ABSURD = 35.0
_CODES = (-66, -77, -88, -99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999, -999999)
_RATE_NAME = re.compile(r"rate|yield|bill|infl|unemp|spread|funds|^d?gs\d|^d?tb|\d(yr?|years?|mo)$")
_OTHER_KINDS = f"kind='levels' for the values as they stand, or kind= one of {list(RETURN_KINDS)}"


class TooFewValuesError(ValueError):
    """A column has no two values."""

    def __str__(self) -> str:
        return "there are too few values to give a return."


def convert(
    rows: pd.DataFrame, column: Column, options: dict[str, Any], notices: list[str]
) -> pd.Series:
    """Return the series that ``rows`` hold, and add what was dropped or guessed to ``notices``."""
    rows = _without_codes(rows, column, notices)
    if rows.empty:
        raise TooFewValuesError
    rows = _in_time_order(rows, options.get("duplicates"), notices)
    kind = options.get("kind") or _guess_kind(rows, column, notices)
    series = _to_returns(rows, kind, options.get("nonpositive"), notices)
    if kind != "levels":
        _note_absurd(series, rows["line"], notices)
    return series


def _looks_like_a_rate(values: pd.Series, column: Column) -> bool:
    """Tell whether small values are named as a rate, or are a macro series that moves as one."""
    name = re.sub(r"(exchange|fx|spot)rate", "", plain_name(" ".join(column.labels)))
    if is_price(column.field) or values.max() > 30 or values.min() < -5:
        return False
    if values.min() <= 0 or _RATE_NAME.search(name):
        return True
    is_dated = isinstance(values.index, pd.DatetimeIndex) and len(values) > 2
    is_slow = is_dated and np.median(np.diff(values.index)) >= np.timedelta64(28, "D")
    return bool(np.log(values).diff().std() > (0.02 if is_slow else 0.08))


def _without_codes(rows: pd.DataFrame, column: Column, notices: list[str]) -> pd.DataFrame:
    """Drop the numbers that stand for a missing value, where they are unlike the rest."""
    values = rows["value"]
    if values.min() > 0:
        return rows
    is_code = values.isin(_CODES).to_numpy()
    if is_code.any():
        rest = values[~is_code]
        is_code = is_code & ~(values >= 2 * np.minimum(rest.quantile(0.01), 0)).to_numpy()
    if is_code.any():
        line, value = rows[is_code].iloc[0][["line", "value"]]
        notices.append(
            f"dropped {is_code.sum()} row(s) with the missing-value code {value:g}, the first on "
            f"line {line:.0f}"
        )
    if plain_name(column.field) == "prc" and (values[~is_code] < 0).any():
        notices.append("negative prices are taken as CRSP's mark for a mean of bid and ask")
        rows = rows.assign(**{name: rows[name].abs() for name in rows.filter(["value", "other"])})
    return rows[~is_code]


def _note_absurd(returns: pd.Series, lines: pd.Series, notices: list[str]) -> None:
    sizes = returns.abs().to_numpy()
    if (absurd := sizes > _ABSURD).any():
        absurd &= sizes > 15 * np.median(sizes[sizes > 0])
    if absurd.any():
        when, size = returns.index[absurd.argmax()], returns.iloc[absurd.argmax()]
        notices.append(
            f"{absurd.sum()} absurd return(s), the first {size:.0f}% at "
            f"{str(when).removesuffix(' 00:00:00')} on line {lines.loc[when]}: check for a "
            "possible split, or a change of units"
        )


def _in_time_order(rows: pd.DataFrame, duplicates: str | None, notices: list[str]) -> pd.DataFrame:
    if rows.index.is_monotonic_increasing and rows.index.is_unique:
        return rows
    if isinstance(rows.index, pd.DatetimeIndex) and rows.index.has_duplicates:
        dates = without_repeated_hour(rows.index)
        if duplicates is None and dates.is_unique:
            notices.append("the clock repeats an autumn hour, so later times are an hour on")
            rows = rows.set_axis(dates)
    repeated = rows.set_index("value", append=True).index.duplicated()
    if duplicates is None and repeated.any():
        notices.append(f"dropped {repeated.sum()} repeated row(s)")
        rows = rows[~repeated]
    if duplicates is None and rows.index.has_duplicates:
        date = rows.index[rows.index.duplicated()][0]
        lines = " and ".join(map(str, rows.loc[date, "line"].iloc[:2]))
        raise ValueError(
            f"lines {lines} have the duplicate date {date:%Y-%m-%d} and different values. Keep "
            "one with duplicates='first' or duplicates='last'; or if the rows are of several "
            "assets, add a column that names them; or if of several fields, keep the close's alone."
        )
    rows = rows[~rows.index.duplicated(keep=duplicates or "first")]
    if not (rows.index.is_monotonic_increasing or rows.index.is_monotonic_decreasing):
        notices.append("the rows were out of order, and are now sorted by date")
    return rows.sort_index()


def _guess_kind(rows: pd.DataFrame, column: Column, notices: list[str]) -> str:
    labels = (*column.labels, column.field)
    values, plain = rows["value"].to_numpy(), [plain_name(label) for label in labels]
    texts = rows["cell"] if rows["cell"].dtype == object else ()
    in_percent = any("%" in str(cell) for cell in (*labels, *texts))
    named_return = in_percent or any(
        RETURN_NAME.search(re.sub("exchange|returnindex", "", label)) for label in plain
    )
    named_price = is_price(column.field)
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
        if _looks_like_a_rate(rows["value"], column):
            notices.append(
                "the values look like rates, but are taken as prices (pass kind='levels' to keep "
                "them as they stand, or kind='prices')"
            )
        return "prices"
    if named_price or not (values < 0).any() or (persistent and positive > 0.9):
        raise ValueError(
            f"the values could be prices or returns. Pass kind='prices', {_OTHER_KINDS}."
        )
    if not in_percent and values.std() < _PLAINLY_PERCENT:
        raise ValueError(
            f"the returns have a standard deviation of {values.std():.2g}, so they could be "
            f"decimals or percent. Pass {_OTHER_KINDS}."
        )
    if not in_percent and any(label in ("change", "chg", "netchange") for label in plain):
        raise ValueError(
            "the values could be changes in price or returns. Choose the prices with "
            "column=, or pass kind=."
        )
    text = "".join(plain)
    simple = "log" not in text and (in_percent or "simple" in text or "pct" in text)
    kind = "simple-percent" if simple else "log-percent"
    notices.append(f"the column is read as {kind} returns (pass kind= if it is not)")
    return kind


def _to_returns(
    rows: pd.DataFrame, kind: str, nonpositive: str | None, notices: list[str]
) -> pd.Series:
    if kind == "prices" and (bad := rows["value"] <= 0).any():
        if nonpositive is None:
            line, cell = rows[bad][["line", "cell"]].astype(object).iloc[0]
            raise ValueError(
                f"line {line} has the price {cell!r}, and a price of zero or less has no log "
                "return. Pass nonpositive='drop' to skip such rows, kind='levels' for the values "
                "as they stand, or kind= if the column holds returns."
            )
        notices.append(f"dropped {bad.sum()} row(s) with a price of zero or less")
        rows = rows[~bad]
    readings = rows.filter(["value", "other"])
    if kind == "prices":
        returns = 100 * np.log(readings).diff().iloc[1:]
    elif kind == "levels":
        returns = readings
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
        raise TooFewValuesError
    if "other" in returns and not np.allclose(returns["value"], returns["other"], rtol=1e-9):
        line, cell = rows[rows["value"] != rows["other"]].iloc[0][["line", "cell"]]
        raise ValueError(
            f"{cell!r} on line {line} could have a decimal mark or a thousands separator. Pass "
            "decimal='.' or decimal=','."
        )
    return returns["value"]
