"""From a file of prices or returns to dated percent log returns."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_sv.data import fields
from pymc_sv.data.fields import Column
from pymc_sv.data.sources import Source, is_nameless
from pymc_sv.data.values import TooFewValuesError, convert
from pymc_sv.notices import warn
from pymc_sv.options import KINDS, choice

READ_THEM_ALL = "For all the assets, use sv.read_frame."
_MOST_NOTICES = 8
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
        By default the adjusted close, the close, the price, or the only column of numbers;
        under other names, the close that the values show.
        In a file whose rows name their assets, the asset, and after a space any field.
    kind : {"prices", "log-percent", "log-decimal", "simple-percent", "simple-decimal"}, optional
        What the column holds. Or "levels", for its values as they stand, as of a macro series.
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
        100 times the log return, or the levels, named after the column.
    """
    try:
        with _opened(path, locals()) as file:
            field, asset = file.one_series(column)
            file.note_strays(asset)
            return file.series(field, asset)
    except SeveralSeriesError as error:
        raise SeveralSeriesError(f"{error} {READ_THEM_ALL}") from None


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
        The field, where each asset has several. By default as in :func:`read_returns`, but
        ``kind="levels"`` takes every column.
    **options
        As in :func:`read_returns`.

    Returns
    -------
    pandas.DataFrame
        Ready for :func:`fit_many`, a panel, or :func:`build_factor_model`.
    """
    for name in options.keys() - {"kind", "duplicates", "nonpositive", *_SOURCE_OPTIONS}:
        raise TypeError(f"Unknown option '{name}'. The options are those of sv.read_returns.")
    with _opened(path, options) as file:
        chosen = file.choose(column, is_many=True)
        wanted: list[tuple[Column, str | None]]
        if assets := file.source.assets():
            wanted = [(file.only(chosen), asset) for asset in file.named_assets(assets[1])]
        else:
            wanted = [(x, None) for x in chosen]
        kept, series = [], []
        for x, asset in wanted:
            try:
                series.append(file.series(x, asset))
                kept.append(x)
            except TooFewValuesError:
                file.note("there are too few values, so it is left out", asset or x.name)
        if not series:
            raise TooFewValuesError
        frame = pd.concat(series, axis=1, sort=True)
    return (
        frame if assets else frame.set_axis(_asset_names(kept, len(file.source.columns())), axis=1)
    )


def _asset_names(columns: list[Column], count: int) -> list[str]:
    """Name columns by their owners, less what all of them share, if that tells them apart."""
    common = set.intersection(*(set(x.owner) for x in columns))
    names = [" ".join(label for label in x.owner if label not in common) for x in columns]
    # In a file of "Oil price" and "Gold price" alone, those are the series' names.
    are_whole = len(columns) == count and any(
        len(x.labels) == 1 and fields.plain_name(x.field) in ("", "price") for x in columns
    )
    is_clear = len(set(names) - {""}) == len(columns) and not are_whole
    return names if is_clear else [x.name for x in columns]


def read_prices(
    path: str | os.PathLike[str], names: Sequence[str], column: str | None = None, **options: Any
) -> pd.DataFrame:
    """Read as they stand the named fields of the asset whose series ``column`` names."""
    with _opened(path, options | {"kind": "levels"}) as file:
        source, found = file.source, {}
        own, asset = source.columns(), None
        if source.assets():
            asset = file.asset_and_field(column)[0]
        elif column is not None:
            price = file.one_series(column)[0]
            own = [x for x in own if (x.table, x.owner) == (price.table, price.owner)]
        for name in names:
            named = source.named(name)
            named = [x for x in named if x in own] or named
            if not named and name in (shown := fields.bar(source.columns(), source.sample)):
                named = [shown[name]]
            found[name] = file.series(file.only(named or file.choose(name)), asset)
        return pd.DataFrame(found)


class SeveralSeriesError(ValueError):
    """One series is asked for, and the file has several."""


class _File:
    """A source, the options that settle its ambiguities, and what there is to say of it."""

    def __init__(self, source: Source, options: dict[str, Any]) -> None:
        self.source, self._options = source, options
        self._notices: dict[str, list[str]] = {}
        self._tables: set[int] = set()

    def note(self, text: str, *names: str) -> None:
        """Keep a notice, with the columns that it is about."""
        self._notices.setdefault(text, []).extend(names)

    def note_strays(self, asset: str | None) -> None:
        """Tell of rows that an asset may have lost to a damaged name."""
        if asset is not None and (strays := self.source.strays(asset)):
            line, name = strays[0]
            self.note(
                f"{len(strays)} row(s) on dates that it lacks have a rare name or none, and are "
                f"left out, the first {name!r} on line {line} (correct the name if they are its)",
                asset,
            )

    def named_assets(self, assets: Mapping[str, Any]) -> list[str]:
        """List the assets of a long table, and tell of the rows that name none."""
        nameless = [row for name in filter(is_nameless, assets) for row in assets[name]]
        if nameless:
            text = (
                f"{len(nameless)} row(s) name no asset, the first on line "
                f"{self.source.line(min(nameless))}"
            )
            if 2 * len(nameless) > sum(map(len, assets.values())):
                raise ValueError(f"{text}. Write the name in every row.")
            self.note(f"{text}, and are left out")
        return [name for name in assets if not is_nameless(name)]

    def notices(self) -> list[str]:
        """Return them all, first those that may mean a wrong result."""
        found = [text for table in sorted(self._tables) for text in self.source.remarks(table)]
        for text, names in self._notices.items():
            more = f" and {len(names) - 3} more" * (len(names) > 3)
            found.append(f"in {', '.join(map(repr, names[:3]))}{more}, {text}" if names else text)
        urgent = ("no dates", "like rates", "by its values", "split")
        found = list(dict.fromkeys(found + [_GARBLED] * self.source.is_garbled))
        return sorted(found, key=lambda text: not any(words in text for words in urgent))

    def series(self, column: Column, asset: str | None) -> pd.Series:
        """Read one series."""
        name, notices = asset or column.name, []
        self._tables.add(column.table)
        try:
            rows, gaps = self.source.rows(column, asset)
            if len(gaps):
                notices.append(
                    f"dropped {len(gaps)} row(s) without a value, the first on line {gaps.iloc[0]}"
                )
            series = convert(rows, column, self._options, notices)
        except TooFewValuesError:
            raise
        except ValueError as error:
            raise ValueError(f"in {name!r}, {error}") from None
        for text in notices:
            self.note(text, name)
        return series.rename(name).rename_axis("time")

    def choose(self, wanted: str | None, is_many: bool = False, asset: str = "") -> list[Column]:
        """List the columns that a name means, or else those of the assets' prices."""
        if not (columns := self.source.columns()):
            raise ValueError(
                "no column holds numbers. Check that this is a table of prices or returns."
            )
        if not (found := columns if wanted is None else self.source.named(wanted)):
            raise ValueError(
                f"no columns of numbers are named {wanted!r}. Pass column= one of "
                f"{_spelt(columns, asset)}."
            )
        is_long = self.source.assets() is not None
        if len(found) == 1 or (is_many and self._options.get("kind") == "levels" and not is_long):
            return found
        return fields.prices(found, self.source.sample, is_many and not is_long, self.note)

    def only(self, columns: list[Column], asset: str = "") -> Column:
        """Return the one column, or ask which."""
        if len(columns) > 1:
            raise (ValueError if asset else SeveralSeriesError)(
                f"several columns could be the series: {_spelt(columns, asset)}. Choose one with "
                "column=."
            )
        return columns[0]

    def asset_and_field(self, wanted: str | None) -> tuple[str | None, str | None]:
        """Split a name into the asset, if the rows name theirs, and the field."""
        if (assets := self.source.assets()) is None:
            return None, wanted
        key, names = assets
        for asset in sorted(names, key=len, reverse=True):
            if f"{wanted} ".startswith(f"{asset} "):
                return asset, str(wanted).removeprefix(asset).strip() or None
        first, label = next(iter(names)), " ".join(self.source.tables[0].labels[key]) or key + 1
        field = "".join(f" {x.name}" for x in self.source.columns()[:1])
        raise SeveralSeriesError(
            f"the column {label!r} names several assets: {list(names)[:30]}. Choose one as "
            f"column={first!r}, or with a field as column={first + field!r}."
        )

    def one_series(self, wanted: str | None) -> tuple[Column, str | None]:
        """Return the column and the asset that a name means."""
        asset, field = self.asset_and_field(wanted)
        return self.only(self.choose(field, asset=asset or ""), asset or ""), asset


def _spelt(columns: list[Column], asset: str) -> list[str]:
    """List what ``column=`` takes for each."""
    return [f"{asset} {x.name}".strip() for x in columns[:30]]


@contextmanager
def _opened(path: Any, given: dict[str, Any]) -> Iterator[_File]:
    """Open a file; put its name on any error, and warn once of all that was dropped or guessed."""
    options = {name: given.get(name) for name in _SOURCE_OPTIONS}
    for name, values in (
        ("kind", KINDS),
        ("dayfirst", (True, False)),
        ("decimal", (".", ",")),
        ("duplicates", ("first", "last")),
        ("nonpositive", ("drop",)),
    ):
        options[name] = choice(name, given.get(name), (None, *values))
    location, file = Path(path).expanduser(), None
    if not location.is_file():
        raise FileNotFoundError(f"There is no file {os.fspath(path)!r}.")
    try:
        # What pandas, NumPy or a workbook's engine have to say is nothing that a user can act on.
        with warnings.catch_warnings(action="ignore"):
            yield (file := _File(Source(location, options), options))
            notices = file.notices()
    except ValueError as error:
        hint = f" Also, {_GARBLED}." * bool(file and file.source.is_garbled)
        kind = SeveralSeriesError if isinstance(error, SeveralSeriesError) else ValueError
        raise kind(f"{location.name}: {error}{hint}") from None
    if notices:
        more = f"; and {len(notices) - _MOST_NOTICES} more" * (len(notices) > _MOST_NOTICES)
        warn(f"{location.name}: {'; '.join(notices[:_MOST_NOTICES])}{more}.")
