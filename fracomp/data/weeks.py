"""Numbered weeks, each dated by its last day: Sunday for ISO 8601, Saturday for the CDC's MMWR."""

import re
from collections.abc import Sequence

import numpy as np

from fracomp.data.cells import BadCell, distinct, quoted, read_each
from fracomp.support.column_names import roles_of
from fracomp.support.errors import DataError
from fracomp.support.text import unaccented

SYSTEMS = {"iso": "iso", "mmwr": "cdc"}
"""Their names here, and in epiweeks."""

_YEAR, _WEEK, _GAP = r"(?P<year>[12]\d{3})", r"(?P<week>\d\d?)", r"[-_/., ]{0,2}"
_WORD = r"(?P<word>[^\W\d_]{1,20})"
_LABELS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}{_GAP}{_WORD}{_GAP}{_WEEK}(?:-(?P<day>[1-7]))?",
        rf"{_WORD}{_GAP}{_WEEK}[-_/., ]{{1,2}}{_YEAR}",
        rf"{_WEEK}{_GAP}{_WORD}{_GAP}{_YEAR}",
    )
]
_NUMBERS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}(?: ?[-_/ ] ?|(?=\d\d)){_WEEK}",
        rf"{_WEEK} ?[-_/ ] ?{_YEAR}",
        rf"(?:{_WORD}{_GAP})?{_WEEK}\.?",
    )
]
_NO_WEEK = (np.nan, np.nan, np.nan)


def week_in(cell: str, bare: bool = False) -> tuple[float, float, float] | None:
    """The year, week and day of a label such as 2020-W14 or "KW 14/2020".

    If ``bare``, the column is known to hold weeks, so 2020-14 will do, and 14 with no year.
    """
    text = unaccented(cell)
    for pattern in _LABELS + _NUMBERS if bare else _LABELS:
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            if (word := parts.get("word")) in (None, "w", "s") or "week" in roles_of(word):
                year, day = float(parts.get("year", "nan")), int(parts.get("day") or 7)
                return year, int(parts["week"]), day
    return None


def weeks_in(cells: np.ndarray, bare: bool) -> np.ndarray:
    """``week_in`` for a column: its years, weeks and days, with NaN where a cell has none."""
    return read_each(lambda cell: week_in(cell, bare) or _NO_WEEK, cells, float).reshape(-1, 3).T


def week_dates(
    year: np.ndarray,
    week: np.ndarray,
    day: np.ndarray | float,
    names: Sequence[str],
    stated: str | None,
    iso_notation: bool = False,
) -> np.ndarray:
    """The date of each week, or NaT.

    The system is the one ``stated``, or else shown by the ``names`` of the columns or by a week 53.
    Failing those, only weeks in ISO's own notation can be dated.
    """
    sound = (year % 1 == 0) & (week % 1 == 0) & (week <= 53)
    codes, numbers = distinct(np.where(sound, 100 * year + week, 0))
    ends = {system: _last_days(numbers, system) for system in SYSTEMS}
    known = ~np.isnat(ends["iso"]) | ~np.isnat(ends["mmwr"])
    possible = [system for system in SYSTEMS if not np.isnat(ends[system][known]).any()]
    named = [system for system in SYSTEMS if any(system in roles_of(name) for name in names)]
    # Outside the Americas, an "epidemiological week" is often ISO's. A week 53 outranks the word,
    # and ISO's notation leaves it in doubt.
    loosely = named == ["mmwr"] and "mmwr" not in unaccented(" ".join(names))
    if loosely and (possible == ["iso"] or iso_notation):
        named = []
    shown = next((found[0] for found in (named, possible) if len(found) == 1), None)
    system = stated or shown or "iso"
    if (invalid := known & np.isnat(ends[system])).any():
        index = invalid.argmax()
        fault = f"'53' is not a valid week: {numbers[index] // 100:g} has 52 {system.upper()} weeks"
        raise BadCell(int(np.argmax(codes == index)), fault, "Correct it, or check weeks=.")
    if known.any() and not (stated or shown or (iso_notation and not loosely)):
        raise DataError(
            f"Column {quoted(names[-1])} may hold ISO weeks, which end on Sunday, or the MMWR "
            "weeks of the Americas, which end on Saturday. In some years they are six days apart.",
            hint="Pass weeks='iso' or weeks='mmwr'.",
        )
    return ends[system][codes] + np.asarray(day - 7).astype("m8[D]")


def _last_days(numbers: np.ndarray, system: str) -> np.ndarray:
    from epiweeks import Week, Year

    ends = np.full(len(numbers), "NaT", "M8[us]")
    for index, number in enumerate(numbers):
        year, week = divmod(int(number), 100)
        if 1000 <= year < 9999 and 1 <= week <= Year(year, SYSTEMS[system]).totalweeks():
            ends[index] = Week(year, week, SYSTEMS[system]).enddate()
    return ends
