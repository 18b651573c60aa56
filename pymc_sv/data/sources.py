"""The series that a file holds, in columns, in long form, or in tables side by side."""

import re
import unicodedata
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_sv.data.body import read_body
from pymc_sv.data.cells import Grid, read_grid
from pymc_sv.data.layouts import join_date_parts, side_by_side, text_of
from pymc_sv.data.numbers import decimal_hint, is_missing, is_number, parse_numbers
from pymc_sv.data.tables import PRICE_NAMES, Table, find_table, plain_name

# Labels of a column that says which asset a row is of, the most telling first.
_ASSET_LABELS = (
    "permno|gvkey|isin|cusip|secid|sedol",
    "(ts|stock|sec|fund)?(symbol|ticker|tic|ric|code)|股票代码|代码|コード",
    "(company|stock|series|security)?(name|id)|asset|instrument|security|stock|company|pair|series|currency",
)


class Candidate(NamedTuple):
    """A column of a table, and in long form the asset whose rows are meant."""

    table: int
    column: int
    asset: str | None = None


def _spelt_alike(cells: np.ndarray, dates: pd.Index) -> tuple[np.ndarray, Any]:
    """Return codes and names. Those that differ in case or a stop, and share no date, join."""
    codes, names = pd.factorize(cells)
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

    def __init__(self, path: Path, options: dict[str, Any], notices: list[str]) -> None:
        self._options, self._notices = options, notices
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
        cells = (row.cell(i) for row in table.rows[:50] for i in table.value_columns()[:50])
        return self._once(("hint", position), lambda: decimal_hint(list(cells)))

    def _cells(self, position: int, column: int) -> Any:
        if self._body is not None:
            return self._body[column].to_numpy()
        return np.array([row.cell(column) for row in self.tables[position].rows], object)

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
        labels = [plain_name(x[-1]) if x else "" for x in table.labels]
        named = [i for tier in _ASSET_LABELS for i, x in enumerate(labels) if re.fullmatch(tier, x)]
        texts = [
            i for i, x in enumerate(table.rows[0].cells) if not (is_number(x) or is_missing(x))
        ]
        for column in named + texts * dates.has_duplicates:
            if column in (table.date_column, table.time_column) or column >= len(
                table.rows[0].cells
            ):
                continue
            codes, names = _spelt_alike(self._cells(0, column), dates)
            if len(names) == 1 and column in named and not dates.has_duplicates:
                return None
            repeats = pd.MultiIndex.from_arrays([codes, dates]).duplicated().mean()
            is_key = column in named or (repeats == 0 and dates.duplicated().mean() > 0.2)
            if 1 < len(names) <= len(codes) / 2 and is_key:
                rows = pd.Series(codes).groupby(codes).indices
                return column, {str(text_of(name)): rows[i] for i, name in enumerate(names)}
        return None

    def columns(self) -> list[Candidate]:
        """List the columns of numbers."""
        key = (self.assets() or [None])[0]
        found = ((i, x) for i, table in enumerate(self.tables) for x in table.value_columns())
        return [Candidate(i, column) for i, column in found if column != key]

    def labels(self, candidate: Candidate) -> list[str]:
        """Return the labels above a column."""
        return self.tables[candidate.table].labels[candidate.column]

    def name(self, candidate: Candidate) -> str:
        """Return the name by which a user can ask for a series."""
        if candidate.asset or len(self.tables) == 1:
            return candidate.asset or self.tables[0].name(candidate.column)
        name = " ".join(self.labels(candidate))
        is_unique = name and sum(" ".join(self.labels(x)) == name for x in self.columns()) == 1
        return name if is_unique else f"{name} {self.columns().index(candidate) + 1}".strip()

    def named(self, wanted: str) -> list[Candidate]:
        """List the columns that a name could mean."""
        names = {x: self.name(x) for x in self.columns()}
        return [x for x, name in names.items() if name == wanted] or [
            x
            for x, name in names.items()
            if plain_name(str(wanted))
            in map(plain_name, [*self.labels(x), name, " ".join(self.labels(x))])
        ]

    def preferred(self, candidates: list[Candidate]) -> list[Candidate]:
        """Keep the adjusted closes, else the closes, else the prices, else all."""
        plain = {x: list(map(plain_name, self.labels(x))) for x in candidates}
        tiers = (
            [x for x in candidates if any(map(tier.fullmatch, plain[x]))] for tier in PRICE_NAMES
        )
        return next((tier for tier in tiers if tier), candidates)

    def rows(self, candidate: Candidate) -> pd.DataFrame:
        """Return ``line``, ``cell`` and ``value``; and ``other`` if the mark is in doubt."""
        position, column, asset = candidate
        if self._body is not None and self._body[column].dtype.kind not in "fi":
            self._read_all()
        table, cells, dates = (
            self.tables[position],
            self._cells(position, column),
            self._dates(position),
        )
        lines = (
            self._body["line"].to_numpy()
            if self._body is not None
            else [x.line for x in table.rows]
        )
        rows = pd.DataFrame({"line": lines, "cell": pd.Series(cells, dtype=cells.dtype)})
        rows = rows if dates is None else rows.set_axis(dates)
        rows = rows if asset is None else rows.iloc[(self.assets() or ({}, {}))[1][asset]]
        is_parsed = self._body is not None
        missing = (rows["cell"].isna() if is_parsed else rows["cell"].map(is_missing)).to_numpy(
            bool
        )
        self._note(table, rows["line"][missing], dates is None)
        rows = rows[~missing]
        if is_parsed:
            if np.isinf(rows["cell"]).any():
                self._read_all()
                return self.rows(candidate)
            return rows.assign(value=rows["cell"].astype(float))
        hint = self._hint(position)
        if hint is None and self._grid.delimiter == "," and not any("," in x for x in rows["cell"]):
            hint = "."
        readings = parse_numbers(
            list(rows["cell"]), list(rows["line"]), self._options["decimal"], hint
        )
        return rows.assign(**dict(zip(("value", "other"), readings, strict=False)))

    def _note(self, table: Table, missing: pd.Series, is_undated: bool) -> None:
        notices = self._notices
        if len(missing):
            notices.append(
                f"dropped {len(missing)} row(s) without a value, the first on line "
                f"{missing.iloc[0]}"
            )
        if table.skipped:
            notices.append(
                f"ignored {len(table.skipped)} line(s) without a date, the first on line "
                f"{table.skipped[0].line}"
            )
        if table.later:
            notices.append(f"ignored a second table, from line {table.later}")
        if is_undated:
            notices.append("there are no dates, so the first row is taken as the oldest")
