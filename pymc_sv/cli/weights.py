"""The holdings that ``--weights`` gives, as NAME=W or in a file."""

import csv
import re
from functools import partial
from pathlib import Path

from pymc_sv.data.cells import Grid, Row, read_grid
from pymc_sv.data.numbers import is_number, parse_numbers, to_number

_HEADER = re.compile(r"(?i)w|.*weights?.*|holdings?|positions?")
_LAYOUT = "Give it a row for each holding, with its name and its weight"


def read_weights(texts: list[str], names: list[str]) -> dict[str, float]:
    """Return the holdings by name. Several lots of one asset add up."""
    weights: dict[str, float] = {}
    for text in texts:
        is_file = "=" not in text or Path(text).is_file()
        for name, value in _of_file(text, names) if is_file else [_of_text(text)]:
            weights[name] = weights.get(name, 0.0) + value
    return weights


def _of_text(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        return name, float(value if name else "")
    except ValueError:
        raise ValueError(f"--weights takes NAME=W, such as AAPL=0.5, not {text!r}.") from None


def _of_file(text: str, names: list[str]) -> list[tuple[str, float]]:
    if not (path := Path(text).expanduser()).is_file():
        raise FileNotFoundError(
            f"--weights takes NAME=W, such as AAPL=0.5, or a file, and there is no file {text!r}."
        )
    try:
        known = set(names)
        return _holdings(_best_rows(read_grid(path, None, None).whole(), known), known)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None


def _name(cell: object) -> str:
    # A workbook stores a numeric code as a number.
    return f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell)


def _count(cells: list[object], names: set[str]) -> int:
    return sum(_name(cell) in names for cell in cells)


def _best_rows(grid: Grid, names: set[str]) -> list[Row]:
    """Split a text where that shows the most names. The reader's guess looks for dates."""
    readings = [grid.rows]
    for mark in ",;\t| " if grid.delimiter else "":
        lines = ((row.line, str(grid.delimiter).join(row.cells)) for row in grid.rows)
        cells = ((line, next(csv.reader([text], delimiter=mark))) for line, text in lines)
        readings.append([Row(line, [x.strip() for x in own]) for line, own in cells])
    return max(readings, key=lambda rows: sum(_count(row.cells, names) for row in rows))


def _holdings(rows: list[Row], names: set[str]) -> list[tuple[str, float]]:
    """Find the names by the fit's, down a column or along a row, and the weights beside them."""
    known = partial(_count, names=names)
    columns = [
        [x.cell(i) for x in rows] for i in range(max((len(x.cells) for x in rows), default=0))
    ]
    down = max(map(known, columns), default=0)
    if not down:
        raise ValueError(f"no cell names a series of the fit, such as {min(names)!r}. {_LAYOUT}.")
    if max(known(row.cells) for row in rows) > down:
        return _holdings([Row(rows[-1].line, cells) for cells in columns], names)
    key = max(range(len(columns)), key=lambda i: known(columns[i]))
    first = next(i for i, cell in enumerate(columns[key]) if _name(cell) in names)
    found = [i for i, x in enumerate(columns) if i != key and any(map(is_number, x[first:]))]
    headed = [i for i in found if any(_HEADER.fullmatch(str(x)) for x in columns[i][:first])]
    if len(found := headed or found) != 1:
        fix = "Head the one with the weights 'weight'" if found else _LAYOUT
        raise ValueError(f"{len(found)} columns of numbers could be the weights. {fix}.")
    # Above the first known name, a row with a number is a holding too, unless it is pandas' header.
    (column,), lots = found, []
    for i, row in enumerate(rows):
        name, cell = _name(row.cell(key)), row.cell(column)
        is_holding = name in names or (is_number(cell) and (i > first or cell != "0"))
        if is_holding and (name in names or name.lower() not in ("total", "sum")):
            lots.append((row.line, name, cell))
    lines, _, cells = zip(*lots, strict=True)
    for line, name, cell in (lot for lot in lots if not is_number(lot[2])):
        raise ValueError(f"line {line} has {cell!r} as the weight of {name!r}. Make it a number.")
    values, *others = parse_numbers(cells, lines, None, None)
    if others and any("," in str(cell) for cell in cells):
        line, _, cell = next(x for x in lots if to_number(x[2], ".") != to_number(x[2], ","))
        raise ValueError(
            f"line {line} has {cell!r}, whose decimal mark could be either. Write the weights with "
            "a decimal point, and no separator of thousands."
        )
    return [
        (name, value / (100 if "%" in str(cell) else 1))
        for (_, name, cell), value in zip(lots, values, strict=True)
    ]
