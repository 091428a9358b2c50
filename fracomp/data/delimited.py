"""Text with separators, as cells.

The csv module splits the head, and any body that is small or irregular: it tells the length of
each row, which pandas does not. A large regular body goes to pandas, which is several times faster.
"""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from fracomp.data.bulk import bulk_body, tallied_body
from fracomp.data.cells import EPOCH, SAVE_LESS, Body, Wanted, body_of, head_of
from fracomp.data.dates import is_date
from fracomp.data.numbers import is_number
from fracomp.support.errors import DataError
from fracomp.support.progress import Progress

_LARGE = 200_000
_MOST_COLUMNS = 50_000
_CLOSE = "Close the quote, or take it out."


class Delimited:
    """UTF-8 text whose lines end in a line feed."""

    epoch: np.datetime64 = EPOCH

    def __init__(self, data: bytes, decimal: str | None) -> None:
        self._data, self._decimal = data, decimal
        self.separator = self._separator()
        self._data = self._aligned_with_header()
        self.head = head_of(self._rows(self.separator))
        self.last_line = data[data.rfind(b"\n") + 1 :].decode().strip()
        if max(map(len, self.head), default=0) > _MOST_COLUMNS:
            raise DataError(f"The table has more than {_MOST_COLUMNS:,} columns.", SAVE_LESS)

    def body(self, wanted: Wanted) -> Body:
        start, width = wanted.start, wanted.width
        if len(self._data) > _LARGE and self.separator != " ":
            stream = io.BytesIO(self._data)
            list(islice(self._rows(self.separator, stream), start))  # Pass over the header.
            rest = stream.read(), self.separator, self.head[start:], wanted
            body = tallied_body(*rest) if wanted.tally else bulk_body(*rest, self._decimal)
            if body is not None:
                return body
        with Progress("Reading", self._data.count(b"\n")) as progress:
            return body_of(self._watched(start, width, progress), start, width)

    def _aligned_with_header(self) -> bytes:
        """R's write.table starts each row with its name, and gives the header no cell for that.

        The names are dropped if they are row numbers, and otherwise get an empty cell above them.
        """
        header, *rows = head_of(self._rows(self.separator), 20) or [[]]
        if {len(row) for row in rows if row} != {len(header) + 1}:
            return self._data
        names = [row[0] for row in rows if row]
        gap = self.separator.encode()
        top, _, body = self._data.partition(b"\n")
        # Unquoted names could be data, in rows that a decimal comma or a last separator lengthens.
        in_quotes = top.startswith(b'"') and body.startswith(b'"')
        counting = gap != b"," and names == [str(n + 1) for n in range(len(names))]
        titled = len(header) == 1 and not any(map(is_number, rows[0]))
        if titled or not (in_quotes or counting) or not any(row[-1] for row in rows if row):
            return self._data
        if all(name.isdigit() for name in names):
            return top + re.sub(rb'\n"?\d+"?' + re.escape(gap), b"\n", b"\n" + body)
        return b'""' + gap + self._data

    def _watched(self, start: int, width: int, progress: Progress) -> Iterator[list[str]]:
        """The rows from ``start`` on, with progress, and a check for quotes that stay open."""
        has_quotes = b'"' in self._data
        for number, row in enumerate(islice(self._rows(self.separator), start, None), start + 1):
            if has_quotes and "\n" in "".join(row) and self._swallows(row, width):
                raise DataError(f"A quote in row {number} runs on over the rows below.", _CLOSE)
            if number % 10_000 == 0:
                progress.update(number)
            yield row

    def _swallows(self, row: list[str], width: int) -> bool:
        """Whether a cell of several lines holds what looks like a row of the table."""
        lines = (line.split(self.separator) for cell in row for line in cell.split("\n")[1:])
        return any(len(cells) >= width and _values(cells) >= 2 for cells in lines)

    def _rows(self, separator: str, stream: io.BytesIO | None = None) -> Iterator[list[str]]:
        lines: Iterator[str] = map(bytes.decode, stream or io.BytesIO(self._data))
        if separator == " ":
            lines = (line.strip() + "\n" for line in lines)
        count = 0
        try:
            for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
                count += 1
                yield row
        except csv.Error:
            raise DataError(
                f"Row {count + 1} has a very long cell, or a quote that is not closed.", _CLOSE
            ) from None

    def _separator(self) -> str:
        """The sign that splits off the most dates and numbers. The comma loses any tie."""
        if stated := re.match(rb'"?sep=([,;|\t])"?\n', self._data):
            return stated[1].decode()
        separators = "\t;|,"
        scores = [self._score(separator) for separator in separators]
        if any(scores):
            return separators[np.argmax(scores)]
        # A lone column of timestamps has spaces too.
        lone = sum(map(is_date, self._data[:10_000].decode(errors="ignore").split("\n")[:100]))
        return " " if self._score(" ") > lone else "\t"

    def _score(self, separator: str) -> int:
        with suppress(DataError):
            rows = [row[:40] for row in head_of(self._rows(separator), 100) if len(row) > 1]
            return sum(map(_values, rows))
        return 0


def _values(cells: list[str]) -> int:
    return sum(is_number(cell) or is_date(cell) for cell in cells)
