"""Dates and timestamps. The order of day and month is one choice for a whole column."""

import datetime
import re
import zoneinfo
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from fracomp.data.cells import BadCell, distinct, quoted, read_each
from fracomp.data.weeks import week_in
from fracomp.support.text import unaccented

NO_DATE = np.datetime64("NaT", "us")
FORMS = "2020-03-31, 31/03/2020, 3/31/20, 31 Mar 2020, 2020-03 or 2020-W14"

# English, Portuguese, Spanish, Italian, French and German.
_MONTHS = [
    "january janeiro enero gennaio janvier januar",
    "february fevereiro febrero febbraio fevrier februar",
    "march marco marzo mars marz mrz",
    "april abril aprile avril",
    "may maio mayo maggio mai",
    "june junho junio giugno juin juni",
    "july julho julio luglio juillet juli",
    "august agosto aout",
    "september setembro septiembre settembre septembre",
    "october outubro octubre ottobre octobre oktober",
    "november novembro noviembre novembre",
    "december dezembro diciembre dicembre decembre dezember",
]
_MONTH = {
    name[:length]: month
    for month, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}

_CLOCK = (
    r"(?:(?:t|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt|ces?t)? ?(?:[+-]\d\d(?::?\d\d)?)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_YEAR, _DAY = r"(?P<year>\d{4}|\d\d)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME, _GAP = r"(?P<month>[a-z]{3,10})", r"(?: de |[-/., ]{1,2})"
_PATTERNS = [
    re.compile(_WEEKDAY + form + _CLOCK, re.ASCII)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?|[a-z]{3,10})[-/.](?P<day>\d\d?)",
        r"(?P<year>\d{4})年(?P<month>\d\d?)月(?P<day>\d\d?)日",
        rf"(?P<day>\d\d?)(?P<gap>[-/.]) ?(?P<month>\d\d?)(?P=gap) ?{_YEAR}",
        rf"{_DAY}{_GAP}?{_NAME}{_GAP}?{_YEAR}",
        rf"{_NAME}{_GAP}{_DAY}{_GAP}{_YEAR}",
    )
]
_OFFSET = re.compile(r".*:\d\d(?:\.\d+)? ?(?:utc|gmt)? ?(?:([+-])(\d\d):?(\d\d)?|(ces?t))")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:([T ])\d\d:\d\d(:\d\d)?)?", re.ASCII)
_YEAR_LAST = re.compile(r"\d\d?([-/.])\d\d?\1\d{4}(?:( )\d\d?:\d\d(:\d\d)?)?", re.ASCII)
_MANY = 1000
_UTC = re.compile(r"(?i).*:\d\d(\.0+)? ?(z|utc|gmt|\+00(:?00)?)\s*")
_QUARTER_HOUR = np.timedelta64(15, "m")  # Every offset from UTC is a multiple of this.
_LATE_IN_UTC = np.timedelta64(21, "h")


class _Written(NamedTuple):
    """A date's fields. With a ``gap``, as in 1/2/2020, the day and the month may be swapped."""

    year: int
    month: int
    day: int
    seconds: float = 0
    gap: str = ""
    short: bool = False

    def moment(self, dayfirst: bool) -> datetime.datetime | None:
        swap = self.gap and not dayfirst
        month, day = (self.day, self.month) if swap else (self.month, self.day)
        return _moment(self.year, month, day, self.seconds)


def is_date(cell: str) -> bool:
    """Whether a cell has the form of a date or a week, be it 31 February."""
    return _written(cell) is not None or week_in(cell) is not None


def month_named(name: str) -> int | None:
    return _MONTH.get(unaccented(name).rstrip("."))


def read_dates(cells: np.ndarray, dayfirst: bool | None) -> np.ndarray:
    """The moment in each cell by its own clock, or NaT."""
    if cells.dtype.kind == "M":
        return cells
    codes, texts = distinct(cells)
    moments = _read_by_pandas(texts, dayfirst)
    unread = np.flatnonzero(np.isnat(moments)).tolist()
    rest = {i: date for i in unread if (date := _written(texts[i]))}
    if dayfirst is None:
        dayfirst = _day_comes_first({i: date for i, date in rest.items() if date.gap}, texts, codes)
    moments[list(rest)] = np.array([date.moment(dayfirst) for date in rest.values()], "M8[us]")
    return moments[codes]


def dates_from_fields(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    texts = [f"{y:04g}-{m:g}-{d:g}" for y, m, d in zip(year, month, day, strict=True)]
    return read_dates(np.array(texts, dtype=object), None)


def utc_offsets(cells: np.ndarray) -> np.ndarray:
    """How far the clock of each timestamp is ahead of UTC; 0 if it does not say."""
    return read_each(_minutes_ahead, cells, "m8[m]")


def _minutes_ahead(cell: str) -> int:
    if not (match := _OFFSET.fullmatch(cell.strip().lower())):
        return 0
    sign, hours, minutes, zone = match.groups("0")
    ahead = {"cet": 60, "cest": 120}.get(zone, 60 * int(hours) + int(minutes))
    return -ahead if sign == "-" else ahead


def local_midnights(moments: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Undo the conversion to UTC of dates, which turns 20 October into 23:00 on the 19th.

    It shows where the times are midnights of one zone on both sides of a change of its clocks.
    Whole hours from 21:00 that are marked as UTC show it too: they are the midnights of Europe.
    """
    import pandas as pd

    known = moments[~np.isnat(moments)]
    sample = known[:1000]  # Most columns are ruled out by their first rows.
    clocks = np.unique(sample - midnights(sample))
    if not 0 < len(clocks) <= 2 or not clocks.any() or (clocks % _QUARTER_HOUR).any():
        return moments
    first = cells[np.isnat(moments).argmin()]
    in_utc = isinstance(first, str) and _UTC.fullmatch(first)
    clocks = distinct(known - midnights(known))[1]
    if not in_utc and (len(clocks) == 1 or utc_offsets(np.array([str(first)], object)).any()):
        return moments
    if len(clocks) == 1 and clocks[0] < _LATE_IN_UTC:
        return moments
    stamps = pd.DatetimeIndex(distinct(known)[1], tz="UTC")
    for zone in map(zoneinfo.ZoneInfo, sorted(zoneinfo.available_timezones())):
        if all(
            stamp.to_pydatetime().astimezone(zone).time() == datetime.time() for stamp in stamps
        ):
            local = pd.DatetimeIndex(moments, tz="UTC").tz_convert(zone).tz_localize(None)
            return local.to_numpy()
    return moments


def midnights(moments: np.ndarray) -> np.ndarray:
    """Each moment cut to its day. A cast to days and back is several times slower."""
    day = 86_400_000_000
    return (moments.astype("M8[us]", copy=False).view("i8") // day * day).view("M8[us]")


def times_of_day(cells: np.ndarray) -> np.ndarray:
    """The time since midnight in each cell, or NaT."""
    moments = read_dates(read_each("1970-01-01 {}".format, cells, object), None)
    return moments - np.datetime64("1970-01-01")


def dates_from_numbers(values: np.ndarray, epoch: np.datetime64 | None = None) -> np.ndarray | None:
    """Dates such as 20200331, or a spreadsheet's 43921 if its ``epoch`` is given; else None."""
    known = values[~np.isnan(values)]
    if len(known) and 1800_00_00 < np.median(known) < 2200_00_00:
        return dates_from_fields(values // 10_000, values // 100 % 100, values % 100)
    if len(known) and epoch is not None and 10_000 < (middle := np.median(known)) < 80_000:
        if middle < 25_569:  # 1970 to a spreadsheet, but 2030 to Stata and 2040 to R.
            position = int(np.argmax(values > 10_000))
            day = np.timedelta64(int(values[position]), "D")
            sheet, r = epoch.astype("M8[D]") + day, np.datetime64("1970-01-01") + day
            fault = f"{quoted(values[position])} is {sheet} to a spreadsheet, but {r} to R"
            raise BadCell(position, fault, "Save the column as dates, such as 2020-03-31.")
        seconds = np.round(np.where((values > 10_000) & (values < 80_000), values, np.nan) * 86400)
        return epoch + seconds.astype("m8[s]")
    return None


def iso_format(cell: str) -> str | None:
    """The format of a plain ISO date or timestamp, as pandas takes it."""
    form = _ISO.fullmatch(cell)
    return form and "%Y-%m-%d" + _clock_format(form[1], form[2])


def is_sound(moments: np.ndarray) -> np.ndarray:
    """Where pandas has read a date as it would be read here.

    Whatever the format, it takes "now" and "today" for dates; their microseconds give them away.
    """
    ticks = moments.view("i8")
    return (moments >= np.datetime64("1000", "us")) & (ticks // 1_000_000 * 1_000_000 == ticks)


def _clock_format(gap: str | None, seconds: str | None) -> str:
    return f"{gap}%H:%M{':%S' if seconds else ''}" if gap else ""


def _read_by_pandas(texts: np.ndarray, dayfirst: bool | None) -> np.ndarray:
    """pandas reads a long column in a usual form. What is left as NaT is looked at one by one."""
    import pandas as pd

    def parse(form: str, errors: Literal["coerce", "raise"]) -> np.ndarray:
        parsed = pd.to_datetime(texts, format=form, errors=errors, cache=False)
        moments = parsed.to_numpy().astype("M8[us]")
        return np.where(is_sound(moments), moments, NO_DATE)

    if len(texts) > _MANY and (form := iso_format(texts[0])):
        return parse(form, "coerce")
    if len(texts) > _MANY and (match := _YEAR_LAST.fullmatch(texts[0])):
        for order in ("dm", "md") if dayfirst is None else ("dm" if dayfirst else "md",):
            form = "%{1}{0}%{2}{0}%Y".format(match[1], *order) + _clock_format(match[2], match[3])
            with suppress(ValueError):
                moments = parse(form, "raise")
                if dayfirst is not None or (pd.DatetimeIndex(moments).day > 12).any():
                    return moments
    return np.full(len(texts), NO_DATE)


def _written(cell: str) -> _Written | None:
    text = unaccented(cell)
    if not 6 <= len(text) <= 60 or text.isdigit():
        return None
    for pattern in _PATTERNS:
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            month = int(parts["month"]) if parts["month"].isdigit() else _MONTH.get(parts["month"])
            if month is None:
                continue
            short = len(parts["year"]) == 2
            year = _century(int(parts["year"])) if short else int(parts["year"])
            gap = parts.get("gap", "")
            return _Written(year, month, int(parts["day"]), _seconds(parts), gap, short)
    return None


def _century(year: int) -> int:
    """A year with its century: 69 is 1969, and 68 is 2068."""
    return year + (2000 if year < 69 else 1900)


def _seconds(parts: dict[str, str]) -> float:
    hour, minute, second = (float(parts[name] or 0) for name in ("hour", "minute", "second"))
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    return 3600 * hour + 60 * minute + second if max(minute, second) <= 60 else -1


def _moment(year: int, month: int, day: int, seconds: float = 0) -> datetime.datetime | None:
    if year < 1000 or not 0 <= seconds <= 86400:
        return None
    try:
        # 24:00 is the end of the day that is named, and must not be cut to the next one.
        offset = datetime.timedelta(seconds=min(seconds, 86399.999999))
        return datetime.datetime(year, month, day) + offset
    except ValueError:
        return None


def _day_comes_first(dates: dict[int, _Written], texts: np.ndarray, codes: np.ndarray) -> bool:
    """Whether the day comes first in the dates that could be written either way."""

    def fault(index: int, words: str, hint: str) -> BadCell:
        return BadCell(int(np.argmax(codes == index)), f"{quoted(texts[index])} {words}", hint)

    if _year_may_lead(list(dates.values())):
        hint = "Write years with four digits, or pass dayfirst=True or False if the year is last."
        raise fault(next(iter(dates)), "may begin or end with its year", hint)
    days = [i for i, date in dates.items() if date.month <= 12 < date.day <= 31]
    months = [i for i, date in dates.items() if date.day <= 12 < date.month <= 31]
    if days and months:
        few, many = sorted((days, months), key=len)
        words = f"and {quoted(texts[many[0]])} have the day and the month in different orders"
        raise fault(few[0], words, "Write all the dates one way.")
    if days or months:
        return bool(days)
    for index, date in dates.items():
        one, other = date.moment(True), date.moment(False)
        # Nobody writes the month first with points.
        if one and other and one != other and date.gap != ".":
            words = f"may be {one.date()} or {other.date()}, and no other date shows which"
            raise fault(index, words, "Pass dayfirst=True or dayfirst=False.")
    return True


def _year_may_lead(dates: list[_Written]) -> bool:
    """Whether 20-03-01, 20-03-02, ... are closer together as days of 2020 than as years."""
    if not dates or not all(date.short for date in dates):
        return False
    turned = all(_moment(_century(date.day), date.month, date.year % 100) for date in dates)
    return turned and len({date.day for date in dates}) < len({date.year for date in dates})
