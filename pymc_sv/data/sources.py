"""The series that a file holds, in columns, in long form, or in tables side by side."""

import re
import unicodedata
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_sv.data.body import read_body
from pymc_sv.data.cells import FAILED_CELL, Grid, read_grid
from pymc_sv.data.fields import Column, describe, is_field, plain_name, words
from pymc_sv.data.layouts import join_date_parts, side_by_side, text_of
from pymc_sv.data.numbers import best_reading, decimal_hint, is_missing, is_number, parse_numbers
from pymc_sv.data.tables import ASSET_LABELS, find_table
from pymc_sv.data.times import parse_stamps

_SAMPLE_ROWS = 60
# A name on no more rows than this may be another's, damaged.
_STRAY_ROWS = 3


def is_nameless(asset: str) -> bool:
    """Tell whether the cell that should name a row's asset is empty, or a spreadsheet's error."""
    return not asset or bool(FAILED_CELL.fullmatch(asset))


def _spelt_alike(cells: np.ndarray, dates: pd.Index) -> tuple[np.ndarray, Any]:
    """Return codes and names. Those that differ in case or a stop, and share no date, join."""
    codes, names = pd.factorize(cells)
    if codes.min() < 0:
        codes, names = pd.factorize(np.where(codes < 0, "", cells.astype(object)))
    keys = [unicodedata.normalize("NFKC", str(x)).casefold().rstrip(".") for x in names]
    groups, distinct = pd.factorize(np.array(keys))
    if (
        len(distinct) == len(names)
        or pd.MultiIndex.from_arrays([groups[codes], dates]).has_duplicates
    ):
        return codes, names
    commonest = pd.Series(np.bincount(codes)).groupby(groups).idxmax()
    return groups[codes], names[commonest]


class Source:
    """An opened file."""

    def __init__(self, path: Path, options: dict[str, Any]) -> None:
        self._options = options
        self._grid = read_grid(path, options["encoding"], options["sheet"])
        self.is_garbled, self._body = self._grid.is_garbled, None
        self._cache: dict[Any, Any] = {}
        if self._grid.text:
            self._read_top(self._grid)
        if self._body is None:
            self._read_all()

    def _read_top(self, grid: Grid) -> None:
        try:
            self._find_tables(grid.rows)
        except ValueError:
            return
        if len(self.tables) == 1 and join_date_parts(grid.rows) is grid.rows:
            mark = self._options["decimal"] or self._hint(0) or "." * (grid.delimiter == ",")
            if mark and self.tables[0].later is None:
                self._body = read_body(grid, self.tables[0], mark, self._options["dayfirst"])

    def _read_all(self) -> None:
        self._grid, self._body = self._grid.whole(), None
        self._find_tables(self._grid.rows)

    def _find_tables(self, rows: list[Any]) -> None:
        parts = side_by_side(join_date_parts(rows))
        self.tables = [find_table(part, self._options["date_format"]) for part in parts]
        self.tables = [replace(x, is_top=bool(self._grid.text)) for x in self.tables]
        self._cache.clear()

    def _once(self, key: Any, make: Any) -> Any:
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def _hint(self, position: int) -> str | None:
        table = self.tables[position]
        cells = (row.cell(i) for row in table.rows[:50] for i in table.value_columns[:50])
        return self._once(("hint", position), lambda: decimal_hint(list(cells)))

    def _cells(self, position: int, column: int) -> Any:
        if self._body is not None:
            return self._body[column].to_numpy()
        return np.array(self.tables[position].cells(column), object)

    def _dates(self, position: int) -> pd.DatetimeIndex | None:
        if self._body is not None:
            return pd.DatetimeIndex(self._body.index)
        return self._once(
            ("dates", position), lambda: self.tables[position].dates(self._options["dayfirst"])
        )

    def assets(self) -> tuple[int, dict[str, np.ndarray]] | None:
        """Return the column that names each row's asset, and each one's rows, if there are any."""
        return self._once("assets", self._find_assets)

    def _find_assets(self) -> tuple[int, dict[str, np.ndarray]] | None:
        table, dates = self.tables[0], self._dates(0)
        if len(self.tables) > 1 or dates is None:
            return None
        first = table.rows[0].cells[: len(table.labels)]
        columns = [i for i in range(len(first)) if i not in (table.date_column, table.time_column)]
        named = [i for tier in ASSET_LABELS for i in columns if re.fullmatch(tier, table.label(i))]
        texts = [i for i in columns if first[i] != "" and not is_number(first[i])]
        digits = [i for i in columns if text_of(first[i]).isdecimal()]
        is_repeated = dates.has_duplicates and dates.duplicated().mean() > 0.2
        for column in named + (texts + digits) * int(is_repeated):
            codes, names = _spelt_alike(self._cells(0, column), dates)
            if len(names) == 1 and column in named and not dates.has_duplicates:
                return None
            if 1 < len(names) <= len(codes) / 2 and (
                column in named
                or pd.MultiIndex.from_arrays([codes, dates]).duplicated().mean() < 0.02
            ):
                rows = pd.Series(codes).groupby(codes).indices
                return column, {str(text_of(name)): rows[i] for i, name in enumerate(names)}
        return None

    def line(self, row: int) -> int:
        """Return the line of a row of a long table."""
        rows = self.tables[0].rows
        return rows[row].line if self._body is None else rows[0].line + row

    def strays(self, asset: str) -> list[tuple[int, str]]:
        """List by line and name the rows that may be an asset's, under a damaged name."""
        assets, dates = self.assets(), self._dates(0)
        if assets is None or dates is None:
            return []
        own = dates[assets[1][asset]]
        return sorted(
            (self.line(row), name)
            for name, rows in assets[1].items()
            if is_nameless(name) or len(rows) <= _STRAY_ROWS
            for row in rows[~dates[rows].isin(own)]
        )

    def columns(self) -> list[Column]:
        """List the columns of numbers, each under a name of its own."""
        return self._once("columns", self._find_columns)

    def _find_columns(self) -> list[Column]:
        key, found = (self.assets() or [None])[0], []
        for i, table in enumerate(self.tables):
            found += describe(i, {x: table.labels[x] for x in table.value_columns if x != key})
        if len(self.tables) > 1:
            found = [x._replace(name=" ".join(x.labels)) for x in found]
        counts = Counter(x.name for x in found)
        return [
            x if x.name and counts[x.name] == 1 else x._replace(name=f"{x.name} {i}".strip())
            for i, x in enumerate(found, 1)
        ]

    def named(self, wanted: str) -> list[Column]:
        """List the columns that a name could mean: by their own, a label, a field or an owner."""

        def names(x: Column) -> list[str]:
            pairs = [" ".join([*x.owner, x.field]), " ".join([x.field, *x.owner])]
            return [x.name, *x.labels, " ".join(x.labels), x.field, *x.owner, *pairs]

        columns, plain = self.columns(), plain_name(str(wanted))
        # A field in another language is known only as a word that several names share.
        sharing = [x for x in columns if wanted in words(x.name) and not is_field(wanted)]
        return (
            [x for x in columns if x.name == wanted]
            or [x for x in columns if plain and plain in map(plain_name, names(x))]
            or (sharing if sharing[1:] else [])
        )

    def sample(self, column: Column) -> np.ndarray:
        """Return a column's first values, oldest first; in long form, those of one asset."""

        def make() -> np.ndarray:
            assets, dates = self.assets(), self._dates(column.table)
            rows: Any = (
                max(assets[1].values(), key=len)[:_SAMPLE_ROWS] if assets else slice(_SAMPLE_ROWS)
            )
            cells = self._cells(column.table, column.position)[rows]
            values = best_reading(cells) if cells.dtype == object else cells.astype(float)
            return values if dates is None else values[dates[rows].argsort(kind="stable")]

        return self._once(("sample", *column[:2]), make)

    def remarks(self, position: int) -> list[str]:
        """Say what was ignored or assumed in a table."""
        table, found = self.tables[position], []
        if table.date_column is None:
            found.append("there are no dates, so the first row is taken as the oldest")
        elif table.has_stamps and (readings := parse_stamps(table.numbers(table.date_column)))[1:]:
            found.append(
                f"the dates count days from an unknown origin, and the first is taken as "
                f"{readings[0][0]:%Y-%m-%d}, not {readings[1][0]:%Y-%m-%d}"
            )
        if table.skipped:
            found.append(
                f"ignored {len(table.skipped)} line(s) without a date, the first on line "
                f"{table.skipped[0].line}"
            )
        if table.later:
            found.append(f"ignored a second table, from line {table.later}")
        if table.has_spare_cells:
            found.append("ignored the cells without a name at the end of each row")
        return found

    def rows(self, column: Column, asset: str | None) -> tuple[pd.DataFrame, pd.Series]:
        """Return the rows that have a value, and the lines of those that have none.

        The rows have ``line``, ``cell`` and ``value``; and ``other`` if the mark is in doubt.
        """
        cells = self._cells(column.table, column.position)
        if self._body is not None and (cells.dtype.kind not in "fi" or np.isinf(cells).any()):
            self._read_all()
            return self.rows(column, asset)
        table, dates, is_parsed = (
            self.tables[column.table],
            self._dates(column.table),
            self._body is not None,
        )
        own = slice(None) if asset is None else (self.assets() or (0, {}))[1][asset]
        lines = np.arange(len(cells)) if is_parsed else np.array([x.line for x in table.rows])
        lines, cells = lines[own] + is_parsed * table.rows[0].line, cells[own]
        rows = pd.DataFrame({"line": lines, "cell": pd.Series(cells, dtype=cells.dtype)})
        rows = rows if dates is None else rows.set_axis(dates[own])
        missing = np.isnan(cells) if is_parsed else np.array([is_missing(x) for x in cells], bool)
        rows, gaps = rows[~missing], rows["line"][missing]
        if is_parsed:
            return rows.assign(value=rows["cell"].astype(float)), gaps
        hint = self._hint(column.table)
        if hint is None and self._grid.delimiter == "," and not any("," in x for x in rows["cell"]):
            hint = "."
        readings = parse_numbers(
            list(rows["cell"]), list(rows["line"]), self._options["decimal"], hint
        )
        return rows.assign(**dict(zip(("value", "other"), readings, strict=False))), gaps
