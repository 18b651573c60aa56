"""What a file is, whatever its name says, and the limits on what is read."""

import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path

MOST_BYTES, MOST_WORKBOOK_BYTES = 500_000_000, 200_000_000
MOST_ROWS, MOST_COLUMNS, MOST_CELLS = 10_000_000, 20_000, 100_000_000

_SAVE = "Save it as CSV, xlsx or Parquet"
_OTHER_FORMATS = (
    (rb"\xd0\xcf\x11\xe0", "an old Excel workbook (.xls), which needs the package xlrd"),
    (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00", "a Stata file"),
    (rb'(\xef\xbb\xbf)?\s*(\{\s*"[^"]*"\s*:|\[\s*[\[{])', "JSON"),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|table|head|meta|body|div|style)", "HTML"),
    (rb"(\xef\xbb\xbf)?\s*<\?xml", "XML"),
    (rb"%PDF", "a PDF"),
    (rb"ARROW1|FEA1", "a Feather file"),
    (rb"\x89HDF|CDF[\x01\x02]", "an HDF5 or netCDF file"),
    (rb"SQLite format", "an SQLite database"),
    (rb"RD[XA]\d|X\n\x00\x00\x00", "an R data file"),
    (rb"MATLAB \d", "a MATLAB file"),
    (rb"\$FL[23]", "an SPSS file"),
    (rb"\x00{12}\xc2\xea\x81\x60", "a SAS file"),
    (rb"\x80[\x02-\x05]", "a pickle"),
    (rb"7z\xbc\xaf|Rar!|BZh\d1AY|\xfd7zXZ", "an archive other than zip or gzip"),
)


def check_size(what: str, size: int, limit: int) -> None:
    """Refuse a size beyond a limit."""
    if size > limit:
        raise ValueError(
            f"the file has more than the {limit:,} {what} that the reader takes. Split it, or read "
            "it with pandas."
        )


def unpack(path: Path) -> bytes:
    """Return a file's content, out of any gzip or zip around it. A workbook stays packed."""
    check_size("bytes", path.stat().st_size, MOST_BYTES)
    content = path.read_bytes()
    try:
        if content[:2] == b"\x1f\x8b":
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MOST_BYTES + 1)
            check_size("unpacked bytes", len(content), MOST_BYTES)
        if is_zip(content):
            content = _only_member(content)
        if is_zip(content) and is_zip(_only_member(content)) and not _is_workbook(content):
            raise ValueError("the file is a zip within a zip. Unzip it.")
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
        raise ValueError(f"the file is a damaged or locked archive ({error}). {_SAVE}.") from None
    return content


def is_zip(content: bytes) -> bool:
    """Tell whether content is a zip archive, as a workbook is."""
    return content[:4] == b"PK\x03\x04"


def _is_workbook(content: bytes) -> bool:
    return bool(
        {"[Content_Types].xml", "mimetype"} & set(zipfile.ZipFile(io.BytesIO(content)).namelist())
    )


def _only_member(content: bytes) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(content))
    limit = MOST_WORKBOOK_BYTES if (is_workbook := _is_workbook(content)) else MOST_BYTES
    # A member is never read past the size that it declares.
    check_size("unpacked bytes", sum(x.file_size for x in archive.infolist()), limit)
    if is_workbook:
        return content
    names = [x for x in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", x)]
    if len(names) != 1:
        raise ValueError(f"the zip holds {len(names)} files, {names[:5]}. Unzip it, and pass one.")
    return archive.read(names[0])


def other_format(content: bytes) -> ValueError | None:
    """Return the refusal of a format that is not supported; None for any other content."""
    for mark, name in _OTHER_FORMATS:
        if re.match(mark, content[:1000]):
            return ValueError(f"the file is {name}, and that format is not supported. {_SAVE}.")
    return None
