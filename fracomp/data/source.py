"""From a path to sheets of cells: the limit on size, the kind of file and its encoding."""

import codecs
import re
import stat
from pathlib import Path

from fracomp.data.cells import SAVE_LESS, CellSource
from fracomp.data.delimited import Delimited
from fracomp.data.parquet import parquet_text
from fracomp.data.workbook import worksheets
from fracomp.support.errors import DataError

LIMIT = 10**9

_SAVE = "Save the table as CSV or .xlsx."
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# Almost any bytes pass for cp1252 unless these compete with it. A table has too few words to tell
# them from each other, so they are refused.
_EAST_ASIAN = ("shift_jis_2004", "euc_kr", "euc_jis_2004")
_NAME_IT = "Name its encoding, as in encoding='cp1252' (Western) or encoding='cp932' (Shift-JIS)."
_END_OF_FILE = b"\x1a"
_OTHER_KINDS = {
    rb"\xd0\xcf\x11\xe0": ("an old .xls workbook, or one with a password", _SAVE),
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ": ("compressed", "Unpack it first."),
    rb"%PDF-": ("a PDF", _SAVE),
    rb"(?i)\s*<(!doctype|html|\?xml)": ("a web page or XML", "Download the raw CSV file."),
    rb'\s*(\[\s*)?\{\s*"': ("JSON", _SAVE),
    rb"version https://git-lfs": ("a Git LFS pointer", "Download the file that it stands for."),
}


def sheets_of(
    path: Path, sheet: str | int | None, encoding: str | None, decimal: str | None
) -> dict[str, CellSource]:
    """The sheets that may hold the table, by name. A text file has one."""
    data = _contents(path)
    if data.startswith(b"PK\x03\x04"):
        return dict(worksheets(data, sheet, LIMIT))
    for start, (kind, hint) in _OTHER_KINDS.items():
        if re.match(start, data[:200]):
            raise DataError(f"The file is {kind}.", hint)
    if sheet is not None:
        raise DataError("The file is no workbook, so it has no sheets.", "Leave out sheet=.")
    if re.match(rb"PAR1[\x00-\x08\x0e-\x1f]", data):
        return {"": Delimited(parquet_text(data), decimal)}
    text = _text(data.removesuffix(_END_OF_FILE), encoding)
    return {"": Delimited(_plain(text.encode()), decimal)}


def _contents(path: Path) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISREG(status.st_mode) and status.st_size <= LIMIT:
            return path.read_bytes()
    except FileNotFoundError:
        online = re.match(r"(https?|ftp):", str(path))
        hint = "Download it first." if online else "Check the name and the folder."
        raise DataError("There is no such file.", hint) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"The file cannot be opened: {reason}.", "Check the path.") from None
    if not stat.S_ISREG(status.st_mode):
        raise DataError("This is not a file.", "Give the path of a CSV or .xlsx file.")
    raise DataError(f"The file has {status.st_size:,} bytes, and the limit is 1 GB.", SAVE_LESS)


def _text(data: bytes, encoding: str | None) -> str:
    from chardet import detect

    if encoding is None:
        candidates = _ENCODINGS + _EAST_ASIAN
        found = detect(data, max_bytes=LIMIT, include_encodings=candidates, compat_names=False)
        encoding = found["encoding"]
        if encoding not in _ENCODINGS:
            raise DataError("The file is not text in UTF-8, UTF-16 or Windows-1252.", _NAME_IT)
    try:
        return data.decode(encoding)
    except (LookupError, ValueError) as error:
        raise DataError(f"The file cannot be read as {encoding!r}: {error}.", _NAME_IT) from None


def _plain(data: bytes) -> bytes:
    """One kind of line end, and none of the zero bytes that pad cells to a fixed width."""
    data = data.removeprefix(codecs.BOM_UTF8)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:
        data = re.sub(rb'(?<!\0)\0++(?=[,;\t|"\n]|\Z)', b"", data)
        if b"\0" in data:
            raise DataError("The file is not text, or it is damaged.", _SAVE)
    return data
