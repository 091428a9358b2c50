"""A large, regular body, read by pandas. Whatever is in doubt is left as text.

pandas alone would guess at decimal marks and dates; cell by cell is several times slower.
"""

import csv
import datetime
import io
import math
import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from fracomp.data.cells import Body, Wanted, first_of_each
from fracomp.data.dates import is_date, is_sound, iso_format
from fracomp.data.numbers import is_number, mark_proved_by, number
from fracomp.support.progress import Progress

_BYTES_AT_ONCE = 3_000_000
_CSV = {"header": None, "keep_default_na": False, "skipinitialspace": True, "low_memory": False}
_EMPTY = ["", "NA", "NaN"]
# With this for a decimal mark, pandas reads whole numbers and leaves 1.234 as text.
_NO_MARK = "\x01"
_FIXED_SPACES = "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"


def bulk_body(
    data: bytes, separator: str, sample: list[list[str]], wanted: Wanted, decimal: str | None
) -> Body | None:
    """The rows in ``data``, or None unless each is one line of ``width`` cells, or a mere note."""
    start, width, as_text, dated, _ = wanted
    data, lines = _regular(data, separator, width)
    if not len(lines):
        return None
    sample = [row for row in sample if len(row) == width]
    samples = {j: [row[j] for row in sample] for j in range(width) if j not in {*as_text, dated}}
    proofs = {j: mark_proved_by(cells) for j, cells in samples.items()}
    mark = decimal or next(filter(None, proofs.values()), _NO_MARK)
    gap = _gap(samples, {decimal} if decimal else set(proofs.values()) - {None})
    if gap in tuple(_FIXED_SPACES):
        data = data.replace(gap.encode(), b" ")
        samples = {j: [cell.replace(gap, " ") for cell in cells] for j, cells in samples.items()}
        gap = " "
    if mark == separator:
        mark = _NO_MARK
    digits = rf"[\d{gap}]" if gap else r"\d"
    whole = {j for j, cells in samples.items() if _all_match(rf"[+-]?{digits}+", cells)}
    fraction = rf"[+-]?{digits}*{re.escape(mark)}?\d+([eE][+-]?\d+)?"
    fractional = {j for j in samples if proofs[j] == mark and _all_match(fraction, samples[j])}
    numeric = whole | fractional

    options = {"sep": separator, "decimal": mark, "thousands": gap, "names": range(width)}
    # pandas would take 1.000 among whole numbers for 1, and it may be a thousand.
    round_thousands = bool(re.search(re.escape(mark).encode() + rb"000(?!\d)", data))
    try:
        columns = _read(data, range(width), numeric, dated, options)
        # The sample may have misled: later rows can hold words, or thousands with points.
        again = [j for j in numeric if not _sound(columns[j], j not in fractional, round_thousands)]
        if gap and numeric:
            again = list({*again, *_badly_grouped(data, numeric, gap, options)})
        if dated is not None and not _sound_dates(columns[dated]):
            again.append(dated)
        columns |= _read(data, again, (), None, options) if again else {}
    except (ValueError, IndexError, csv.Error):
        return None
    columns |= {j: columns[j].astype(float, copy=False) for j in numeric.difference(again)}
    proved = mark if fractional.difference(again) else None
    if len(columns[0]) != len(lines) or (gap in (".", ",") and not (proved or decimal)):
        return None
    return Body(lines + start + 1, [columns[j] for j in range(width)], decimal=proved)


def tallied_body(
    data: bytes, separator: str, sample: list[list[str]], wanted: Wanted
) -> Body | None:
    """As ``bulk_body``, but one row stands for all that agree with it in the columns of text."""
    import pandas as pd

    start, width, keys, _, _ = wanted
    data, lines = _regular(data, separator, width)
    parts, repeats, rows, done = [], [], [], 0
    # pandas is fastest left to find that dates are text, but it would read the code 04 as 4.
    dated = {j for row in sample[:20] for j in keys if j < len(row) and is_date(row[j])}
    texts = {j: str for j in keys if j not in dated}
    options = {"sep": separator, "names": range(width), "dtype": texts, **_CSV}
    for piece in _pieces(data) if len(lines) else ():
        try:
            table = pd.read_csv(io.BytesIO(piece), na_values=[""], **options)
        except ValueError:
            return None
        # A row with hardly a cell filled may be a note, so it stands for no case.
        groups = np.minimum(sum(table[j].notna().to_numpy(int) for j in table), 2)
        for j in keys:
            codes, values = table[j].factorize()
            groups = pd.factorize(groups * (len(values) + 1) + codes + 1)[0]
        first = first_of_each(groups)
        parts.append(table.iloc[first].to_numpy(object, na_value=""))
        repeats.append(np.bincount(groups))
        rows.append(done + first)
        done += len(table)
    if not done or done != len(lines):
        return None
    numbers = lines[np.concatenate(rows)] + start + 1
    columns = list(np.frompyfunc(str, 1, 1)(np.concatenate(parts)).T)
    return Body(numbers, columns, repeats=np.concatenate(repeats))


def _gap(samples: dict[int, list[str]], marks: set[str | None]) -> str | None:
    """What separates thousands, if it is one sign throughout and cannot be the decimal mark."""
    signs = f" '{_FIXED_SPACES}" + ("," if marks == {"."} else "." if marks == {","} else "")
    grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:([{signs}])\d{{3}})+(?:[.,]\d+)?")
    found = {m[1] for cells in samples.values() for m in map(grouped.fullmatch, cells) if m}
    return found.pop() if len(found) == 1 else None


def _badly_grouped(
    data: bytes, numeric: Collection[int], gap: str, options: dict[str, Any]
) -> list[int]:
    """pandas drops a separator wherever it stands, and would read 12,5 as 125.

    With nines for digits, a leading zero aside, a million lines have few shapes to check.
    """
    shapes: set[bytes] = set()
    for piece in _pieces(data):
        text = np.frombuffer(piece, np.uint8)
        digit = text - np.uint8(ord("0")) < 10
        nine = text != ord("0")
        nine[1:] |= digit[:-1]
        shapes.update(np.maximum(text, (nine & digit) * np.uint8(ord("9"))).tobytes().split(b"\n"))
    columns = _read(b"\n".join(shapes), numeric, (), None, options)
    mark = {".": ",", ",": "."}.get(gap) or ("," if options["decimal"] == "," else ".")
    return [
        j
        for j, cells in columns.items()
        if any(gap in cell and math.isnan(number(cell.strip(), mark)) for cell in set(cells))
    ]


def _pieces(data: bytes) -> Iterator[bytes]:
    """Whole lines, a few megabytes at a time so that Ctrl-C is heard."""
    stream = io.BytesIO(data)
    with Progress("Reading", len(data)) as progress:
        while piece := stream.read(_BYTES_AT_ONCE) + stream.readline():
            if piece.strip(b"\n"):
                yield piece
            progress.update(stream.tell())


def _regular(data: bytes, separator: str, width: int) -> tuple[bytes, np.ndarray]:
    """``data`` without its notes, and the indices of its rows: none, if any is irregular."""
    others = bytes(set(range(256)).difference(f'{separator}"\n'.encode()))
    skeleton, none = data.translate(None, others), np.empty(0, dtype=int)
    if width < 2:
        return data, none
    if b'"' in skeleton:
        signs = np.frombuffer(skeleton, np.uint8)
        quote = signs == ord('"')
        inside = np.logical_xor.accumulate(quote)
        if inside[-1] or (inside & (signs == ord("\n"))).any():
            return data, none
        skeleton = signs[~(inside | quote)].tobytes()
    full = np.diff(_line_ends(skeleton)) == width
    if full[:-1].all() and data.endswith(b"\n"):
        return data, np.flatnonzero(full)
    ends, pieces, done = _line_ends(data), [], 0
    for line in np.flatnonzero(~full & (np.diff(ends) > 1)):
        text = data[ends[line] + 1 : ends[line + 1]].decode().replace('"', "")
        cells = re.split(r"[,;|\t]", text)
        values = len(text.split()) == 1 or any(is_number(c) or is_date(c) for c in cells)
        if values or text.count(separator) >= width:
            return data, none
        pieces.append(memoryview(data)[done : ends[line] + 1])
        done = ends[line + 1]
    return b"".join([*pieces, memoryview(data)[done:]]), np.flatnonzero(full)


def _line_ends(data: bytes) -> np.ndarray:
    return np.r_[-1, np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")), len(data)]


def _all_match(pattern: str, cells: list[str]) -> bool:
    return all(cell in _EMPTY or re.fullmatch(pattern, cell) for cell in set(cells))


def _sound_dates(column: np.ndarray) -> bool:
    """Whether every cell was read as a date, or every cell was left as text."""
    if column.dtype.kind == "M":
        return bool(is_sound(column).all())
    return set(map(type, column)) == {str}


def _sound(column: np.ndarray, whole: bool, round_thousands: bool) -> bool:
    """Whether pandas read finite numbers, and no decimals in a column that should be ``whole``."""
    if column.dtype.kind == "i":
        return True
    if column.dtype != float or np.isinf(column).any():
        return False
    return not whole or not (round_thousands or (column > np.floor(column)).any())


def _read(
    data: bytes,
    wanted: Collection[int],
    numeric: Collection[int],
    dated: int | None,
    options: dict[str, Any],
) -> dict[int, np.ndarray]:
    import pandas as pd

    # Before 3.1, which deprecates the argument, pandas drops digits that follow many zeros.
    version = tuple(map(int, pd.__version__.split(".")[:2]))
    exact = {"float_precision": "round_trip"} if version < (3, 1) else {}
    parts: dict[int, list[np.ndarray]] = {j: [] for j in wanted}
    for piece in _pieces(data):
        dates = [] if dated is None or not _begins_iso(piece, dated, options) else [dated]
        table = pd.read_csv(
            io.BytesIO(piece),
            usecols=list(wanted),
            dtype={j: object for j in wanted if j not in {*numeric, *dates}},
            parse_dates=dates,
            **exact,
            na_values=dict.fromkeys(numeric, _EMPTY),
            **_CSV,
            **options,
        )
        for j in wanted:
            part = table[j].to_numpy()
            kinds = {"M": "M8[us]"} if j in dates else {"i": "i8", "u": "f8", "f": "f8"}
            parts[j].append(part.astype(kinds.get(part.dtype.kind, "O"), copy=False))
    return {j: np.concatenate(parts[j]) for j in wanted}


def _begins_iso(piece: bytes, column: int, options: dict[str, Any]) -> bool:
    """pandas is fastest with no format given, and then holds all dates to that of the first."""
    lines = map(bytes.decode, io.BytesIO(piece))
    rows = csv.reader(lines, delimiter=options["sep"], skipinitialspace=True)
    cell = next(filter(None, rows))[column]
    try:
        return bool(iso_format(cell) and datetime.datetime.fromisoformat(cell).year >= 1000)
    except ValueError:
        return False
