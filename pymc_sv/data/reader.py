"""From a file of prices or returns to dated percent log returns."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_sv.data.dates import without_repeated_hour
from pymc_sv.data.sources import Candidate, Source
from pymc_sv.data.tables import PRICE_NAMES, RETURN_NAME, plain_name
from pymc_sv.notices import warn
from pymc_sv.options import KINDS, RETURN_KINDS, choice

# Returns with a smaller standard deviation could be decimals, or percent of a quiet asset.
_PLAINLY_PERCENT = 0.25
# A three-for-two split is a log return of -40.5%.
_ABSURD, _MOST_NOTICES = 35.0, 8
_CODES = (-66, -77, -88, -99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999, -999999)
_GARBLED = "the text is not UTF-8, so pass encoding=, such as 'gbk', 'cp932' or 'cp1251'"
_SOURCE_OPTIONS = ("dayfirst", "date_format", "decimal", "encoding", "sheet")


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
        A CSV, TSV, xlsx or Parquet file, which may be in a zip or gzip.
    column : str, optional
        By default the adjusted close, the close, the price, or the only column of numbers.
        In a file whose rows name their assets, the asset, and after a space any field.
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
    with _opened(path, locals()) as (source, convert):
        return convert(_one_series(source, column))


def read_frame(
    path: str | os.PathLike[str], column: str | None = None, **options: Any
) -> pd.DataFrame:
    """Read a file of many assets as percent log returns, with a column per asset.

    The assets may be columns, tables side by side, or rows that name them. A return is from the
    asset's own last price, and a date that it lacks is NaN.

    Parameters
    ----------
    path : str or path
    column : str, optional
        The field, where each asset has several. By default as in :func:`read_returns`.
    **options
        As in :func:`read_returns`.

    Returns
    -------
    pandas.DataFrame
        Ready for :func:`fit_many`, a panel, or :func:`build_factor_model`.
    """
    for name in options.keys() - {"kind", "duplicates", "nonpositive", *_SOURCE_OPTIONS}:
        raise TypeError(f"Unknown option '{name}'. The options are those of sv.read_returns.")
    with _opened(path, options) as (source, convert):
        chosen = _fields(source, column)
        if assets := source.assets():
            chosen = [_only(source, chosen)._replace(asset=name) for name in assets[1]]
        columns = {}
        for candidate in chosen:
            name = source.name(candidate)
            try:
                columns[name] = convert(candidate)
            except TooFewValuesError:
                warn(f"{name!r} has too few values to give a return, and is left out.")
            except ValueError as error:
                raise ValueError(f"in {name!r}, {error}") from None
        if not columns:
            raise TooFewValuesError
        frame = pd.concat(columns, axis=1, sort=True)
    # Where all have the same field, the rest of the labels names the asset.
    labels = [source.labels(x) for x in chosen if source.name(x) in frame and not x.asset]
    common = set.intersection(*map(set, labels)) if len(labels) > 1 else set()
    names = [" ".join(x for x in own if x not in common) for own in labels]
    return frame.set_axis(names, axis=1) if len(set(names) - {""}) == frame.shape[1] > 1 else frame


def read_prices(path: str | os.PathLike[str], names: Sequence[str], **options: Any) -> pd.DataFrame:
    """Read the named columns of one asset's file as they are."""
    with _opened(path, options) as (source, _):
        rows = {name: source.rows(_one_series(source, name)) for name in names}
        return pd.DataFrame(
            {name: _in_time_order(x, None, [])["value"] for name, x in rows.items()}
        )


class TooFewValuesError(ValueError):
    """A column has no two values."""

    def __str__(self) -> str:
        return "there are too few values to give a return."


@contextmanager
def _opened(path: Any, given: dict[str, Any]) -> Iterator[tuple[Source, Callable[..., pd.Series]]]:
    """Open a file; put its name on any error, and warn once of all that was dropped or guessed."""
    kind = choice("kind", given.get("kind"), (None, *KINDS))
    choice("dayfirst", given.get("dayfirst"), (None, True, False))
    choice("decimal", given.get("decimal"), (None, ".", ","))
    duplicates = choice("duplicates", given.get("duplicates"), (None, "first", "last"))
    nonpositive = choice("nonpositive", given.get("nonpositive"), (None, "drop"))
    file, source = Path(path).expanduser(), None
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {os.fspath(path)!r}.")
    notices: list[str] = []

    def convert(candidate: Candidate) -> pd.Series:
        assert source is not None
        name, labels = source.name(candidate), source.labels(candidate)
        rows = _without_codes(source.rows(candidate), labels, notices)
        if rows.empty:
            raise TooFewValuesError
        rows = _in_time_order(rows, duplicates, notices)
        own = kind or _guess_kind(rows, labels, name, notices)
        returns = _to_returns(rows, own, nonpositive, notices)
        _note_absurd(returns, rows["line"], name, notices)
        return returns.rename(name).rename_axis("time")

    try:
        source = Source(file, {name: given.get(name) for name in _SOURCE_OPTIONS}, notices)
        yield source, convert
    except ValueError as error:
        hint = f" Also, {_GARBLED}."
        raise ValueError(
            f"{file.name}: {error}{hint * bool(source and source.is_garbled)}"
        ) from None
    if notices := list(dict.fromkeys(notices + [_GARBLED] * source.is_garbled)):
        notices.sort(key=lambda text: "split" not in text)
        more = f"; and {len(notices) - _MOST_NOTICES} more" * (len(notices) > _MOST_NOTICES)
        warn(f"{file.name}: {'; '.join(notices[:_MOST_NOTICES])}{more}.")


def _fields(source: Source, wanted: str | None) -> list[Candidate]:
    if not (columns := source.columns()):
        raise ValueError(
            "no column holds numbers. Check that this is a table of prices or returns."
        )
    if not (found := columns if wanted is None else source.named(wanted)):
        names = [source.name(x) for x in columns[:30]]
        raise ValueError(
            f"no columns of numbers are named {wanted!r}. Pass column= one of {names}."
        )
    return source.preferred(found)


def _only(source: Source, candidates: list[Candidate]) -> Candidate:
    if len(candidates) > 1:
        raise ValueError(
            f"several columns could be the series: {[source.name(x) for x in candidates[:30]]}. "
            "Choose one with column=."
        )
    return candidates[0]


def _one_series(source: Source, wanted: str | None) -> Candidate:
    if (assets := source.assets()) is None:
        return _only(source, _fields(source, wanted))
    key, names = assets
    for asset in sorted(names, key=len, reverse=True):
        if f"{wanted} ".startswith(f"{asset} "):
            field = str(wanted).removeprefix(asset).strip() or None
            return _only(source, _fields(source, field))._replace(asset=asset)
    first = next(iter(names))
    raise ValueError(
        f"the column {source.tables[0].name(key)!r} names several assets: {list(names)[:30]}. "
        f"Choose one as column={first!r}, or with a field as column='{first} open'; or use "
        "sv.read_frame."
    )


def _without_codes(rows: pd.DataFrame, labels: list[str], notices: list[str]) -> pd.DataFrame:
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
    if "prc" in map(plain_name, labels) and (values[~is_code] < 0).any():
        notices.append("negative prices are taken as CRSP's mark for a mean of bid and ask")
        rows = rows.assign(**{name: rows[name].abs() for name in rows.filter(["value", "other"])})
    return rows[~is_code]


def _note_absurd(returns: pd.Series, lines: pd.Series, name: str, notices: list[str]) -> None:
    sizes = returns.abs().to_numpy()
    if (absurd := sizes > _ABSURD).any():
        absurd &= sizes > 15 * np.median(sizes[sizes > 0])
    if absurd.any():
        when, size = returns.index[absurd.argmax()], returns.iloc[absurd.argmax()]
        notices.append(
            f"{name!r} has {absurd.sum()} absurd return(s), the first {size:.0f}% at "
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
            "assets, add a column that names them."
        )
    rows = rows[~rows.index.duplicated(keep=duplicates or "first")]
    if not (rows.index.is_monotonic_increasing or rows.index.is_monotonic_decreasing):
        notices.append("the rows were out of order, and are now sorted by date")
    return rows.sort_index()


def _guess_kind(rows: pd.DataFrame, labels: list[str], name: str, notices: list[str]) -> str:
    values, plain = rows["value"].to_numpy(), [plain_name(label) for label in labels]
    texts = rows["cell"] if rows["cell"].dtype == object else ()
    in_percent = any("%" in str(cell) for cell in (*labels, *texts))
    named_return = in_percent or any(
        RETURN_NAME.search(re.sub("exchange|returnindex", "", label)) for label in plain
    )
    named_price = any(tier.fullmatch(label) for tier in PRICE_NAMES for label in plain)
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
            line, cell = rows[bad][["line", "cell"]].astype(object).iloc[0]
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
        raise TooFewValuesError
    if "other" in returns and not np.allclose(returns["value"], returns["other"], rtol=1e-9):
        line, cell = rows[rows["value"] != rows["other"]].iloc[0][["line", "cell"]]
        raise ValueError(
            f"{cell!r} on line {line} could have a decimal mark or a thousands separator. Pass "
            "decimal='.' or decimal=','."
        )
    return returns["value"]
