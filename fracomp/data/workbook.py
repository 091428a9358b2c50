"""The sheets of an .xlsx workbook, as cells of text."""

import datetime
import io
import math
import warnings
import zipfile
from decimal import Decimal
from typing import Any

import numpy as np

from fracomp.data.cells import SAVE_LESS, Body, Wanted, body_of, head_of, quoted
from fracomp.support.errors import DataError, suggestion
from fracomp.support.progress import Progress
from fracomp.support.text import key

_MOST_ROWS = 2**20
_MOST_CELLS = 10**8


class Worksheet:
    separator = ""
    last_line = ""

    def __init__(self, rows: list[list[str]], epoch: datetime.datetime) -> None:
        self._rows, self.head = rows, head_of(rows)
        self.epoch: np.datetime64 = np.datetime64(epoch, "us")

    def body(self, wanted: Wanted) -> Body:
        rows = self._rows[wanted.start :]
        return body_of(rows, wanted.start, max([wanted.width, *map(len, rows)]), ragged=True)


def worksheets(data: bytes, sheet: str | int | None, limit: int) -> dict[str, Worksheet]:
    """The chosen sheet, or else every visible one."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > limit:
            raise DataError(
                f"Unpacked, the workbook has {size:,} bytes, and the limit is 1 GB.", SAVE_LESS
            )
        with warnings.catch_warnings():
            # They are about styles and extensions, which play no part here.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = _chosen(book.worksheets, sheet)
            return {page.title: Worksheet(_rows(page), book.epoch) for page in pages}
    except DataError:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl share no base class.
        raise DataError(
            "The file is a zip archive, but not a sound .xlsx workbook.",
            hint="Unpack it, or save the table again as CSV or .xlsx.",
        ) from error


def _chosen(pages: list[Any], sheet: str | int | None) -> list[Any]:
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"] or [pages[0]]
    named = [page for page in pages if key(page.title) == key(sheet)]
    if named:
        return named[:1]
    if isinstance(sheet, int) and 0 <= sheet < len(pages):
        return [pages[sheet]]
    titles = [page.title for page in pages]
    raise DataError(f"There is no sheet {quoted(sheet)}.", suggestion(sheet, titles))


def _rows(page: Any) -> list[list[str]]:
    rows: list[list[str]] = []
    cells = 0
    with Progress("Reading", page.max_row or _MOST_ROWS) as progress:
        # Some programs state a wrong size, and openpyxl would cut the table to it.
        page.reset_dimensions()
        for values in page.iter_rows(values_only=True):
            cells += len(values)
            if len(rows) == _MOST_ROWS or cells > _MOST_CELLS:
                raise DataError(f"Sheet {quoted(page.title)} is too large.", "Save it as CSV.")
            row = [_text(value) for value in values]
            while row and not row[-1]:
                row.pop()
            rows.append(row)
            progress.update(len(rows))
    return rows


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        # A date is stored as a float, and midnight may have been rounded to just before it.
        return (value + datetime.timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, float) and math.isfinite(value):
        if value.is_integer():
            return str(int(value))
        # 1.234 becomes 1234e-3: with no mark, it cannot be taken for 1234, nor sway typed text.
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return "" if value is None else str(value)
