"""Cells of text, and the sheets and columns that hold them."""

from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import zip_longest
from typing import NamedTuple, Protocol

import attrs
import numpy as np
from numpy.typing import DTypeLike

from fracomp.support.errors import DataError

_HEAD = 300
"""How many rows, blank ones aside, are searched for the table."""

SAVE_LESS = "Save only the rows and columns that you need."
EPOCH = np.datetime64("1899-12-30", "us")
_MOST_CELLS = 500_000_000


class BadCell(Exception):
    """A fault in the cell at ``position``. Whoever catches it knows the row and the column."""

    def __init__(self, position: int, fault: str, hint: str) -> None:
        self.position, self.fault, self.hint = int(position), fault, hint

    def at(self, row: int, column: str) -> DataError:
        return DataError(f"Row {row}, column {quoted(column)}: {self.fault}.", self.hint)


@attrs.frozen(eq=False)
class Body:
    """The rows under a header, numbered as a spreadsheet shows them.

    A column is an array of strings, or of floats or dates if it was plain enough to be read.
    ``decimal`` is the mark that those floats proved. ``lengths`` counts the cells in each row.
    ``repeats`` is how many rows each stands for, if they were tallied.
    """

    rows: np.ndarray
    columns: list[np.ndarray]
    lengths: np.ndarray | None = None
    decimal: str | None = None
    repeats: np.ndarray | None = None


class Wanted(NamedTuple):
    """Which cells of a sheet to read, and how. A reader may always leave a column as text.

    Attributes:
        start: The index of the first row.
        width: The number of columns.
        as_text: The columns that must stay text.
        dated: The column that should hold dates.
        tally: Whether one row may stand for all that agree with it in the columns ``as_text``.
    """

    start: int
    width: int
    as_text: Collection[int]
    dated: int | None
    tally: bool


class CellSource(Protocol):
    """A text file, or one sheet of a workbook."""

    head: list[list[str]]
    """The first rows, blank ones included."""
    separator: str
    last_line: str
    """What follows the last line end. If there is anything, the file may have been cut off."""
    epoch: np.datetime64
    """The date that a spreadsheet's serial number 0 stands for."""

    def body(self, wanted: Wanted) -> Body: ...


def head_of(rows: Iterable[list[str]], most: int = _HEAD) -> list[list[str]]:
    head, filled = [], 0
    for row in rows:
        head.append(row)
        filled += any(map(str.strip, row))
        if filled == most or len(head) == 100 * most:
            break
    return head


def body_of(rows: Iterable[list[str]], start: int, width: int, ragged: bool = False) -> Body:
    """Columns from ``rows``, the first of which has the index ``start``."""
    numbers, kept = [], []
    for number, row in enumerate(rows, start + 1):
        if len(row) > width and any(map(str.strip, row[width:])):
            raise DataError(
                f"Row {number} has {len(row)} cells, but the header has {width}.",
                hint="Name every column, and put quotes round a cell that holds the separator.",
            )
        if any(map(str.strip, row)):
            numbers.append(number)
            kept.append(tuple(row[:width]))
    if len(kept) * width > _MOST_CELLS:
        raise DataError(
            f"The table has {len(kept):,} rows of {width:,} cells; the limit is {_MOST_CELLS:,}.",
            SAVE_LESS,
        )
    columns = [np.array(cells, dtype=object) for cells in zip_longest(*kept, fillvalue="")]
    columns += [np.full(len(kept), "", dtype=object)] * (width - len(columns))
    lengths = None if ragged else np.array([len(row) for row in kept], dtype=int)
    return Body(np.array(numbers, dtype=int), columns, lengths)


def distinct(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``(codes, values)`` such that ``values[codes]`` is ``cells``, so that each is read once."""
    import pandas as pd

    codes, values = pd.factorize(cells, use_na_sentinel=cells.dtype == object)
    return codes, np.asarray(values, dtype=cells.dtype)


def first_of_each(codes: np.ndarray) -> np.ndarray:
    """Where each of the codes that ``distinct`` gave first appears."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def read_each(read: Callable[[str], object], cells: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Apply ``read`` to every cell, but only once to each distinct text."""
    codes, texts = distinct(cells)
    return np.array(list(map(read, texts)), dtype)[codes]


def quoted(cell: object) -> str:
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(cells: Sequence[object], most: int = 12) -> str:
    return ", ".join(map(quoted, cells[:most])) + (", ..." if len(cells) > most else "")
