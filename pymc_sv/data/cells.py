"""Read a file into rows of cells, without yet deciding what any cell means."""

import codecs
import csv
import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from pymc_sv.data import containers
from pymc_sv.data.containers import check_size
from pymc_sv.data.dates import looks_like_date

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DELIMITERS = ",;\t| "
_DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_PERIOD = re.compile(r"(1[789]|20)\d\d(\.?[01]\d)?")
# What a spreadsheet writes for a formula that failed, or in a column that is too narrow.
FAILED_CELL = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])|#{3,}")
_TOP_LINES, _LONG_TEXT = 200, 50_000
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a\x00"))


class Row(NamedTuple):
    """A line number, and its cells: text, or floats where the file stores numbers."""

    line: int
    cells: list[Any]

    def cell(self, column: int) -> Any:
        """Return a cell; empty text if the row ends before it."""
        return self.cells[column] if column < len(self.cells) else ""


class Grid(NamedTuple):
    """The rows that are not empty, and the delimiter if the file is text.

    Of a long text, ``rows`` has only the top, and ``text`` has it all.
    """

    rows: list[Row]
    delimiter: str | None = None
    text: str = ""
    is_garbled: bool = False

    def whole(self) -> "Grid":
        """Return the grid with all its rows."""
        if not (self.text and self.delimiter):
            return self
        return self._replace(rows=_split(_lines(self.text), self.delimiter), text="")


def read_grid(path: Path, encoding: str | None, sheet: str | None) -> Grid:
    """Read a text table, a workbook or a Parquet file, telling which from its content."""
    content = containers.unpack(path)
    refusal, is_parquet = containers.other_format(content), content[:4] == b"PAR1"
    if not (is_parquet or containers.is_zip(content) or content[:4] == b"\xd0\xcf\x11\xe0"):
        if refusal:
            raise refusal
        text = _decode(content, encoding)
        is_garbled = not encoding and _is_garbled(content[:5000], text[:5000])
        return _text_grid(text)._replace(is_garbled=is_garbled)
    options = {"sheet_name": None, "header": None, "dtype": object, "keep_default_na": False}
    try:
        if is_parquet:
            from pyarrow.parquet import read_metadata

            shape = read_metadata(io.BytesIO(content))
            if shape.num_rows * shape.num_columns <= containers.MOST_CELLS:
                return _parquet_grid(content)
        else:
            sheets = pd.read_excel(io.BytesIO(content), **options)
    except ImportError as error:
        raise refusal or ImportError(
            f"Reading {path.name} needs another package (openpyxl for xlsx, pyarrow for Parquet): "
            f"{error}"
        ) from None
    except Exception as error:
        raise refusal or ValueError(
            f"the file is damaged, or an archive that is not a workbook ({error}). Save it again "
            "as CSV or xlsx."
        ) from None
    if is_parquet:
        check_size("cells", shape.num_rows * shape.num_columns, containers.MOST_CELLS)
    return _workbook_grid(sheets, sheet)


def _is_garbled(content: bytes, text: str) -> bool:
    """Tell whether a text was decoded by a guess that gave runs of odd letters."""
    is_unicode = b"\x00" in content or "\ufffd" not in content.decode(errors="replace")[:-3]
    return not is_unicode and re.search(r"[^\x00-\x7f]{2}", text) is not None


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


def _lines(text: str) -> list[str]:
    lines = text.split("\n")
    return ["" if _DECLARATION.fullmatch(lines[0]) else lines[0], *lines[1:]]


def _text_grid(text: str) -> Grid:
    if any(chr(x) in text for x in _INVISIBLE):
        text = text.translate(_INVISIBLE)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if len(text) > containers.MOST_ROWS:
        check_size("rows", text.count("\n"), containers.MOST_ROWS)
    *top, rest = text.split("\n", _TOP_LINES)
    is_long = len(top) == _TOP_LINES and len(rest) > _LONG_TEXT
    widest = max(max(map(line.count, _DELIMITERS[:4])) for line in top or [rest])
    check_size("columns", widest, containers.MOST_COLUMNS)
    lines = _lines("\n".join(top) if is_long else text)
    sample = lines[: 200 if widest < 50 else 20]
    declared = _DECLARATION.fullmatch((top or [rest])[0])
    delimiter = (
        declared[1] if declared else max(_DELIMITERS, key=lambda d: _plausibility(sample, d))
    )
    return Grid(_split(lines, delimiter), delimiter, text * is_long)


def _is_comment(line: str, delimiter: str) -> bool:
    if not line.lstrip().startswith("#"):
        return False
    first, cut, _ = line.strip().partition(delimiter)
    is_cell = FAILED_CELL.fullmatch(first) and (first.strip("#") or (cut and delimiter != " "))
    return not (is_cell or line.startswith(f"#{delimiter}"))


def _split(lines: list[str], delimiter: str) -> list[Row]:
    kept = ("" if _is_comment(line, delimiter) else line + "\n" for line in lines)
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
    # Years and months that are numbers count too, unless they could be a number's first half.
    dated += [
        cells
        for cells in rows
        if _PERIOD.fullmatch(cells[0]) and (len(cells) > 2 or "." in "".join(cells[1:]))
    ]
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
