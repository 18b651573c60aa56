"""Writing files: whole or not at all, under safe names."""

import io
import os
import re
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

if sys.platform != "win32":
    import fcntl

_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)", re.IGNORECASE)
_DRAFT = re.compile(r"\.[0-9a-f]{32}\.partial")


class WriteError(OSError):
    """A file or a folder could not be written. The message names it."""


def safe_name(label: Any) -> str:
    """Turn any label into one file name that cannot leave its folder, on any system."""
    name = re.sub(r"[^\w-]+", "_", str(label)).strip("_-")[:50] or "series"
    return f"{name}_" if _RESERVED.fullmatch(name) else name


def prepare_folder(folder: Path) -> None:
    """Refuse a folder that could not be written to, and clear the drafts of killed runs from it."""
    try:
        existing = next(x for x in (folder, *folder.absolute().parents) if os.path.lexists(x))
        with _lock(existing), tempfile.TemporaryFile(dir=existing):
            pass
    except OSError as error:
        raise WriteError(
            f"{folder} is not a folder that can be written to: {error.strerror}. Choose another "
            "output=."
        ) from None
    with suppress(OSError), _lock(folder, alone=True):
        for draft in (x for x in folder.iterdir() if _DRAFT.fullmatch(x.name)):
            draft.unlink()


@contextmanager
def _lock(folder: Path, alone: bool = False) -> Iterator[None]:
    """Share a folder with other writers; or have it ``alone``, which fails while one is at work.

    Windows needs no lock, since it deletes no file that is open.
    """
    with ExitStack() as stack:
        # Where the file system has no locks, writing goes on and clearing does not.
        with suppress(*[] if alone else [OSError]):
            if sys.platform != "win32":
                stack.callback(os.close, descriptor := os.open(folder, os.O_DIRECTORY))
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if alone else fcntl.LOCK_SH)
        yield


def write_atomically(path: Path, write: Callable[[Any], Any], replace: bool = True) -> None:
    """Call ``write`` on a binary file, which becomes ``path`` once it is complete.

    That file is in memory, since HDF5 crashes the process after a write of its own has failed.

    Raises
    ------
    FileExistsError
        If ``path`` exists and ``replace`` is false.
    WriteError
        If the disk refuses. Nothing is then left behind.
    """
    write(content := io.BytesIO())
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    new_folders = [folder for folder in path.parents if not os.path.lexists(folder)]
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _lock(path.parent):
            with draft.open("wb") as file:
                file.write(content.getbuffer())
                file.flush()
                os.fsync(file.fileno())
            if replace or not os.path.lexists(path):
                os.replace(draft, path)
                return
    except OSError as error:
        raise WriteError(
            f"Could not write {path}: {error.strerror}. Make room, or choose another output=."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)
            # Only empty folders can be removed.
            for folder in new_folders:
                folder.rmdir()
    raise FileExistsError(f"{path} exists. Pass --force to replace it.")


def as_spreadsheet_text(label: Any) -> str:
    """Mark a name so that a spreadsheet takes it for neither a formula nor a number."""
    text = str(label)
    return text if text[:1].isalpha() and text.upper() not in ("TRUE", "FALSE") else f"'{text}"
