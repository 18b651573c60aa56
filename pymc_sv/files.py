"""Writing files: whole or not at all, under safe names."""

import os
import re
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)", re.IGNORECASE)


def safe_name(label: Any) -> str:
    """Turn any label into one file name that cannot leave its folder, on any system."""
    name = re.sub(r"[^\w-]+", "_", str(label)).strip("_-")[:50] or "series"
    return f"{name}_" if _RESERVED.fullmatch(name) else name


def write_atomically(path: Path, write: Callable[[Path], Any], replace: bool = True) -> None:
    """Call ``write`` on a hidden file beside ``path``, and give it that name once it is complete.

    Raises
    ------
    FileExistsError
        If ``path`` exists and ``replace`` is false.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        write(draft)
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if not replace and os.path.lexists(path):
            raise FileExistsError(f"{path} exists. Pass --force to replace it.")
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def as_spreadsheet_text(label: Any) -> str:
    """Mark a name so that a spreadsheet takes it for neither a formula nor a number."""
    text = str(label)
    return text if text[:1].isalpha() and text.upper() not in ("TRUE", "FALSE") else f"'{text}"
