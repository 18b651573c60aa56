"""Read a file into rows of cells, without yet deciding what any cell means."""

import codecs
import csv
import gzip
import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from pymc_sv.data.dates import looks_like_date

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DELIMITERS = ",;\t| "
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a\x00"))


class Row(NamedTuple):
    """A line number, and its cells: text, or floats where the file stores numbers."""

    line: int
    cells: list[Any]

    def cell(self, column: int) -> Any:
        """Return a cell; empty text if the row ends before it."""
        return self.cells[column] if column < len(self.cells) else ""


class Grid(NamedTuple):
    """The rows that are not empty, and the delimiter if the file is text."""

    rows: list[Row]
    delimiter: str | None = None


def read_grid(path: Path, encoding: str | None, sheet: str | None) -> Grid:
    """Read a text table, a workbook or a Parquet file, telling which from its content."""
    content = path.read_bytes()
    try:
        if content[:2] == b"\x1f\x8b":
            content = gzip.decompress(content)
        if content[:4] == b"PAR1":
            return _parquet_grid(content)
        if content[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            sheets = pd.read_excel(
                io.BytesIO(content),
                sheet_name=None,
                header=None,
                dtype=object,
                keep_default_na=False,
            )
        else:
            sheets = None
    except ImportError as error:
        raise ImportError(
            f"Reading {path.name} needs another package (openpyxl for xlsx, pyarrow for Parquet): "
            f"{error}"
        ) from None
    except Exception as error:
        raise ValueError(
            f"the file is damaged, or an archive that is not a workbook ({error}). Save it again "
            "as CSV or xlsx."
        ) from None
    return (
        _text_grid(_decode(content, encoding)) if sheets is None else _workbook_grid(sheets, sheet)
    )


def _decode(content: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if marked and encoding is None:
        return content.decode(marked, errors="replace")
    start = content[:1000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise ValueError(
                f"the text is not {encoding} ({error}). Pass the right encoding=."
            ) from None
    # Digits are the same in every code page, so a wrong guess can only garble a name.
    return content.decode("cp1252", errors="replace")


def _text_grid(text: str) -> Grid:
    lines = io.StringIO(text.translate(_INVISIBLE), newline=None).readlines()
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE) if lines else None
    if declared:
        lines[0] = ""
    delimiter = (
        declared[1] if declared else max(_DELIMITERS, key=lambda d: _plausibility(lines[:200], d))
    )
    return Grid(_split(lines, delimiter), delimiter)


def _split(lines: list[str], delimiter: str) -> list[Row]:
    kept = (
        "" if line.lstrip().startswith("#") and not line.startswith(f"#{delimiter}") else line
        for line in lines
    )
    reader = csv.reader(
        (line.strip() for line in kept) if delimiter == " " else kept,
        delimiter=delimiter,
        skipinitialspace=True,
    )
    try:
        rows = [Row(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(
            f"line {reader.line_num} is not a row of a table ({error}). Check its quotation marks."
        ) from None
    return [row for row in rows if any(row.cells)]


def _plausibility(lines: list[str], delimiter: str) -> tuple[bool, float]:
    """Rank a delimiter: it should split off a date, and split the header as it does the data."""
    rows = [row.cells for row in _split(lines, delimiter)]
    dated = [cells for cells in rows if len(cells) > 1 and any(map(looks_like_date, cells))]
    if len(dated) > len(rows) / 3:
        # A space also splits the other kinds of file, so it wins only if nothing else does.
        return True, 0.0 if delimiter == " " else len(dated)
    widths = [len(cells) for cells in rows]
    regular = len(set(widths[len(widths) // 2 :] + widths[:1])) == 1
    # With no sign of any delimiter, a semicolon leaves one column of decimal commas whole.
    return False, (widths[0] > 1 and delimiter != " ") + (delimiter == ";") / 2 if regular else 0.0


def _clean(cell: Any) -> Any:
    if isinstance(cell, str):
        text = " ".join(cell.split())
        # Spreadsheets export text as ="..." or with a leading apostrophe.
        return text[2:-1] if text[:2] == '="' else text.strip("'")
    if cell is None or pd.isna(cell) is True:
        return ""
    if hasattr(cell, "isoformat"):
        return cell.isoformat()
    try:
        return float(cell)
    except (TypeError, ValueError):
        return str(cell)


def _grid_of(records: list[Any]) -> Grid:
    rows = [Row(line, [_clean(cell) for cell in cells]) for line, cells in enumerate(records, 1)]
    return Grid([row for row in rows if any(cell != "" for cell in row.cells)])


def _parquet_grid(content: bytes) -> Grid:
    frame = pd.read_parquet(io.BytesIO(content))
    if frame.index.name is not None or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    headers = [
        list(map(str, frame.columns.get_level_values(i))) for i in range(frame.columns.nlevels)
    ]
    return _grid_of(headers + list(frame.itertuples(index=False)))


def _workbook_grid(sheets: dict[str, pd.DataFrame], sheet: str | None) -> Grid:
    grids = {name: _grid_of(list(frame.itertuples(index=False))) for name, frame in sheets.items()}
    if sheet is not None:
        if sheet not in grids:
            raise ValueError(f"there is no sheet {sheet!r}. Pass sheet= one of {list(grids)}.")
        return grids[sheet]
    dated = [
        name
        for name, grid in grids.items()
        if sum(any(map(looks_like_date, r.cells)) for r in grid.rows[:50]) > 2
    ]
    names = dated or [name for name, grid in grids.items() if grid.rows] or list(grids)[:1]
    if len(names) > 1:
        raise ValueError(f"several sheets hold data: {names}. Choose one with sheet=.")
    return grids[names[0]]
