"""Months and ranges of dates, each dated by its last day."""

import re

import numpy as np

from fracomp.data.cells import distinct, read_each
from fracomp.data.dates import NO_DATE, is_date, month_named, read_dates
from fracomp.support.text import unaccented

_YEAR = r"(?P<year>[12]\d{3})"
_MONTHS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}(?:[-/_ ]|-?m|年)(?P<month>\d\d?|[a-z]+)月?",
        rf"(?P<month>\d\d?)[-/_ ]{_YEAR}",
        rf"(?P<month>[a-z]+)(?: de |[-/., ]{{0,2}}){_YEAR}",
        r"(?P<month>[a-z]+)\.?[-/ ](?P<year>\d\d)",
    )
]
_UNTIL = re.compile(r" ?(?:--?|[/_~]) ?| (?:to|bis|a|al|au) ")
# A start may leave its year, or its month and year, to the end.
_SHORT_START = re.compile(r"\d\d?\.?|\d\d?[./]\d\d?\.?|\d\d? [a-z]+|[a-z]+ \d\d?")


def is_span(cell: str) -> bool:
    return _month_in(cell) is not None or _end_of_range(cell) is not None


def range_ends(cells: np.ndarray, dayfirst: bool | None) -> np.ndarray:
    """The last date in each cell such as 2024-01-01/2024-01-07, or NaT."""
    return read_dates(read_each(lambda cell: _end_of_range(cell) or "", cells, object), dayfirst)


def read_months(cells: np.ndarray) -> np.ndarray:
    """The last day of the month in each cell such as 2023-01 or Nov 2021, or NaT."""
    codes, texts = distinct(cells)
    year, month = np.array([_month_in(text) or (np.nan, np.nan) for text in texts]).T
    years, months = year[year >= 0], month[year >= 0]
    seasons = (months == (years + 1) % 100).all()  # As 2010-11 and 2011-12 are.
    # A spreadsheet writes November 2021 as Nov-21, but if Nov-22 follows, those are days.
    days = (years < 100).any() and (len(months) < 2 or (np.diff(months) == 0).any())
    if seasons or days:
        return np.full(len(cells), NO_DATE)
    year = np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))
    return month_ends(year, month)[codes]


def month_ends(year: np.ndarray, month: np.ndarray) -> np.ndarray:
    sound = np.isin(month, range(1, 13)) & (year % 1 == 0) & (year >= 1000) & (year < 9999)
    following = np.where(sound, 12 * (year - 1970) + month, 0).astype(int).astype("M8[M]")
    return np.where(sound, following.astype("M8[us]") - np.timedelta64(1, "D"), NO_DATE)


def _month_in(cell: str) -> tuple[int, int] | None:
    text = unaccented(cell)
    for pattern in _MONTHS:
        if match := pattern.fullmatch(text):
            month = int(match["month"]) if match["month"].isdigit() else month_named(match["month"])
            if month and month <= 12:
                return int(match["year"]), month
    return None


def _end_of_range(cell: str) -> str | None:
    text = unaccented(cell)
    for gap in _UNTIL.finditer(text[:40]):
        start, end = text[: gap.start()], text[gap.end() :]
        if (is_date(start) or _SHORT_START.fullmatch(start)) and is_date(end):
            return end
    return None
