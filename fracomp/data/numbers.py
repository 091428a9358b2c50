"""Numbers, written with either decimal mark and any grouping of thousands."""

import math
import re
from collections.abc import Collection, Iterable

import numpy as np

from fracomp.data.cells import BadCell, distinct, quoted
from fracomp.support.errors import warn
from fracomp.support.text import tidy

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "null", "none", "-", "--", ".", "..", "..."]
)


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])(?:\d{{3}}(?P=gap))*\d{{3}}"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if other == "," else ""
    plain = rf"(?:\d++(?:[{mark}]\d*+)?|[{mark}]\d++)(?:[eE][+-]?\d{{1,3}})?"
    return re.compile(rf"[+-]?(?:{plain}|(?:{grouped}{lakhs})(?:[{mark}]\d*+)?)(?: ?%)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_OTHER = {".": ",", ",": "."}
_MARKED = re.compile(r"[<>≤≥~(]=? ?\d[\d.,]*\)?|\d[\d.,]* ?[-*†]+")
_WITH_UNIT = re.compile(r"\W{0,3}\d[\d.,' ]*\D{0,12}")
_HALFWAY_TO_A_THOUSAND = 1.5
_CHOOSE = "Pass decimal='.' or decimal=',' to say which is the decimal mark."


def number(text: str, mark: str) -> float:
    """The value of a tidy ``text`` if ``mark`` is the decimal mark, or NaN if it has none."""
    if not _PATTERNS[mark].fullmatch(text):
        return math.nan
    bare = text.rstrip("%").replace(_OTHER[mark], "").replace(" ", "").replace("'", "")
    value = float(bare.replace(",", "."))
    return value if math.isfinite(value) else math.nan


def is_number(cell: str) -> bool:
    text = tidy(cell)
    return bool(_PATTERNS["."].fullmatch(text) or _PATTERNS[","].fullmatch(text))


def mark_proved_by(cells: Iterable[str]) -> str | None:
    return Numbers(np.array(list(cells), dtype=object)).proved_mark


class Numbers:
    """A column of cells, read both ways until its decimal mark is known.

    ``commas`` says that commas separate the cells of the file.
    """

    def __init__(
        self, cells: np.ndarray, missing: Collection[str] = MISSING, commas: bool = False
    ) -> None:
        self._commas = commas
        self._codes, written = distinct(cells)
        self._texts = texts = [tidy(text) for text in written]
        self._counts = np.bincount(self._codes, minlength=len(texts))
        self._missing = np.array([text.casefold() in missing for text in texts], dtype=bool)
        self._read = {mark: np.array([number(text, mark) for text in texts]) for mark in ".,"}
        if stated := [value for text in missing if not math.isnan(value := number(text, "."))]:
            self._missing |= np.isin(self._read["."], stated) & (self._read["."] == self._read[","])
        for values in self._read.values():
            values[self._missing] = np.nan
        self._valid = {mark: ~np.isnan(values) for mark, values in self._read.items()}
        self._either = self._valid["."] & self._valid[","]
        self._doubtful = self._either & (self._read["."] != self._read[","])

    @property
    def numeric(self) -> bool:
        """Whether this is a column of numbers, if with faults, rather than one of text."""
        numbers = self._valid["."] | self._valid[","]
        if numbers.any():
            for index in np.flatnonzero(~numbers & ~self._missing):
                numbers[index] = bool(_MARKED.fullmatch(self._texts[index]))
        return bool(2 * self._counts[numbers].sum() >= self._counts[~self._missing].sum())

    def look_alike(self, picked: np.ndarray) -> str | None:
        """A cell such as "12 mg", if a fair share of the ``picked`` are numbers or nearly so."""
        codes = self._codes[picked][~self._missing[self._codes[picked]]][:1000]
        alike = [self._texts[code] for code in codes if _WITH_UNIT.fullmatch(self._texts[code])]
        return alike[0] if alike and 4 * len(alike) >= len(codes) else None

    @property
    def percent(self) -> np.ndarray:
        return np.array([text.endswith("%") for text in self._texts])[self._codes]

    @property
    def proved_mark(self) -> str | None:
        """The decimal mark, if some cells are numbers with that one only."""
        point, comma = (self._counts[self._valid[mark] & ~self._either].sum() for mark in ".,")
        return None if not (point or comma) else "." if point >= comma else ","

    @property
    def mark(self) -> str | None:
        """The decimal mark, if the column itself shows it."""
        # Decimals would not have three places or none, time after time.
        counted = self._as_counts(least=2) if self._doubtful.sum() >= 10 else None
        return self.proved_mark or (None if self._commas and counted == "," else counted)

    def _as_counts(self, least: int) -> str | None:
        """The mark under which cells such as 987 and 1.234 are counts that pass a thousand."""
        bare = np.abs(self._read["."][self._either & ~self._doubtful])
        if (bare >= 100).sum() < least or bare.max() >= 1000 or self._like_decimals(100):
            return None
        points = {"." in self._texts[index] for index in np.flatnonzero(self._doubtful)}
        return None if len(points) != 1 else "," if points.pop() else "."

    def _like_decimals(self, least: float) -> bool:
        """Whether cells such as 110.251 are, as decimals, nearer to the whole numbers beside them.

        Only whole numbers from ``least`` up are compared.
        """
        sizes = np.fmin(np.abs(self._read["."]), np.abs(self._read[","]))
        codes = self._codes[(self._doubtful | (self._either & (sizes >= least)))[self._codes]]
        doubtful = self._doubtful[codes]
        steps = np.diff(np.log10(sizes[codes]))
        # By how many powers of ten each whole number exceeds its neighbour, read as a decimal.
        excess = np.where(doubtful[1:], -steps, steps)[doubtful[1:] != doubtful[:-1]]
        return bool(len(excess) and np.median(excess) < _HALFWAY_TO_A_THOUSAND)

    def values(self, picked: np.ndarray, stated: str | None, shared: str | None) -> np.ndarray:
        """The numbers in the ``picked`` cells.

        The decimal mark is the one ``stated``, or the column's own, or the one ``shared`` by the
        other columns.
        """
        codes, mark = self._codes[picked], stated or self.mark
        # Latitudes often keep their points in a file whose counts are grouped by points.
        if mark is None and self._as_counts(least=1) in (None, shared):
            mark = shared
        if mark is None and (doubtful := self._doubtful[codes]).any():
            self._settle(picked[doubtful.argmax()], shared)
        mark = mark or "."
        if (bad := ~(self._valid[mark] | self._missing)[codes]).any():
            position = picked[bad.argmax()]
            code = self._codes[position]
            text = quoted(self._texts[code])
            if self._valid[_OTHER[mark]][code]:
                fault = f"{text} is not a number where the decimal mark is {mark!r}"
                raise BadCell(position, fault, "Write the whole column one way, or check decimal=.")
            hint = f"Correct it, or pass missing=[{text}] if it stands for no value."
            raise BadCell(position, f"{text} is not a number", hint)
        values, percent = self._read[mark][codes], self.percent[picked]
        if percent.any() and (bare := ~percent & (np.abs(values) > 0)).any():
            fault = f"{quoted(self._texts[codes[bare.argmax()]])} has no %, but other cells do"
            raise BadCell(picked[bare.argmax()], fault, "Write the whole column one way.")
        return values

    def _settle(self, position: int, shared: str | None) -> None:
        """Between commas the mark is a point, unless the other numbers speak against it."""
        code = self._codes[position]
        text, point, comma = self._texts[code], self._read["."][code], self._read[","][code]
        counted = self._as_counts(least=1)
        against = counted == "," if "." in text else not counted and self._like_decimals(1)
        if not self._commas or shared == "," or against:
            raise BadCell(position, f"{quoted(text)} may be {point:g} or {comma:g}", _CHOOSE)
        if "," in text and not counted:
            warn(
                f"{quoted(text)} was read as {point:g}, not {comma:g}, because commas separate the "
                f"cells. {_CHOOSE}"
            )


def shared_mark(columns: Iterable[Numbers], known: str | None) -> str | None:
    """The decimal mark of a file, if the columns that show one agree."""
    marks = {known, *(column.mark for column in columns)} - {None}
    return marks.pop() if len(marks) == 1 else None
