"""Numbers as people spell them. One decimal mark must fit the whole column, or the reader asks."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

MISSING = {
    "",
    ".",
    "..",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
    "null",
    "none",
    "nan",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#na",
    "nd",
    "\\n",
    "<na>",
}
_CURRENCY = re.compile(
    r"^(?:[A-Z]{3}|[A-Z]{1,2}(?=\$))|(?<=\d)(?:[A-Z]{3}|GB[pX]|kr\.?|zł|Kč|Ft|[pc円元원])$"
)
# Spreadsheets' errors, and the letters with which CRSP, SAS and Stata say why a value is missing.
_CODE = re.compile(r"#N/A .*|#[A-Z/0]{3,6}[!?]|[A-E]|\.[A-Za-z]|\$\$ER.*")
_PLAIN = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_SPELLINGS = {
    decimal: re.compile(
        rf"[+-]?(?:\d+|[1-9]\d{{0,2}}(?:\{group}\d{{2,3}})*\{group}\d{{3}}|(?=\{decimal}\d))(?:\{decimal}\d*)?(?:[eE][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}


def is_missing(cell: Any) -> bool:
    """Tell whether a cell is empty or holds one of the usual marks for no value."""
    return isinstance(cell, str) and (cell.lower() in MISSING or bool(_CODE.fullmatch(cell)))


def _bare(text: str) -> str:
    """Strip currency, percent signs and grouping spaces, and put the sign first."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    text = _CURRENCY.sub("", re.sub(r"[\s%'\u2019_]", "", text))
    text = "".join(c for c in text if unicodedata.category(c) != "Sc")
    negative = re.fullmatch(r"\((.+)\)|(.+)-", text)
    return f"-{negative[1] or negative[2]}" if negative else text


def to_number(cell: Any, decimal: str) -> float:
    """Read a cell with the given decimal mark; NaN if it is no number so spelt."""
    if not isinstance(cell, str):
        return cell
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    text = _bare(cell)
    if not _SPELLINGS[decimal].fullmatch(text):
        return math.nan
    return float(text.replace("," if decimal == "." else ".", "").replace(",", "."))


def is_number(cell: Any) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return not all(math.isnan(to_number(cell, decimal)) for decimal in ".,")


def best_reading(cells: Sequence[Any]) -> np.ndarray:
    """Read cells under the decimal mark that fits more of them, with NaN for the rest."""
    points = np.array([to_number(cell, ".") for cell in cells], float)
    if not np.isnan(points).any():
        return points
    commas = np.array([to_number(cell, ",") for cell in cells], float)
    return commas if np.isnan(commas).sum() < np.isnan(points).sum() else points


def parse_numbers(
    cells: Sequence[Any], lines: Sequence[int], decimal: str | None, hint: str | None
) -> list[np.ndarray]:
    """Return the readings of a column without missing cells: one, or two if both marks fit it.

    ``hint`` is the mark that the rest of the file uses, if that is known.
    """
    readings = {
        mark: np.array([to_number(cell, mark) for cell in cells]) for mark in decimal or ".,"
    }
    valid = {mark: values for mark, values in readings.items() if np.isfinite(values).all()}
    if not valid:
        at = int(np.isfinite(max(readings.values(), key=lambda x: np.isfinite(x).sum())).argmin())
        raise ValueError(
            f"line {lines[at]} has {cells[at]!r}, which is not a number like the rest of its "
            "column. Correct or empty that cell, or check column= and decimal=."
        )
    if hint in valid:
        return [valid[hint]]
    first, *others = valid.values()
    return [first, *(other for other in others if not np.array_equal(other, first))]


def decimal_hint(cells: Sequence[Any]) -> str | None:
    """Return the decimal mark, if some cells need it and none needs the other."""
    only = {
        mark
        for cell in cells
        for mark, other in (".,", ",.")
        if math.isnan(to_number(cell, other)) and not math.isnan(to_number(cell, mark))
    }
    return only.pop() if len(only) == 1 else None
