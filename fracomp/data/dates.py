"""Dates and timestamps. The order of day and month is one choice for a whole column."""

import datetime
import re
import zoneinfo
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from fracomp.data.cells import BadCell, distinct, first_of_each, quoted, unaccented
from fracomp.data.weeks import week_in
from fracomp.support.errors import DataError, warn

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
_CYCLES = (12, 28, 29, 30, 31, 52, 53, 365, 366)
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
    moments = _quickly(texts, dayfirst)
    unread = np.flatnonzero(np.isnat(moments)).tolist()
    rest = {i: date for i in unread if (date := _written(texts[i]))}
    if dayfirst is None:
        dayfirst = _order({i: date for i, date in rest.items() if date.gap}, texts, codes)
    moments[list(rest)] = np.array([date.moment(dayfirst) for date in rest.values()], "M8[us]")
    return moments[codes]


def dates_from_fields(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    texts = [f"{y:04g}-{m:g}-{d:g}" for y, m, d in zip(year, month, day, strict=True)]
    return read_dates(np.array(texts, dtype=object), None)


def utc_offsets(cells: np.ndarray) -> np.ndarray:
    """How far the clock of each timestamp is ahead of UTC; 0 if it does not say."""
    codes, texts = distinct(cells)
    minutes = np.zeros(len(texts), dtype=int)
    for index, text in enumerate(texts):
        if match := _OFFSET.fullmatch(text.strip().lower()):
            sign, hours, rest, zone = match.groups("0")
            ahead = {"cet": 60, "cest": 120}.get(zone, 60 * int(hours) + int(rest))
            minutes[index] = -ahead if sign == "-" else ahead
    return minutes.astype("m8[m]")[codes]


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
    codes, texts = distinct(cells)
    moments = read_dates(np.array([f"1970-01-01 {text}" for text in texts], dtype=object), None)
    return (moments - np.datetime64("1970-01-01"))[codes]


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


def _quickly(texts: np.ndarray, dayfirst: bool | None) -> np.ndarray:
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


def _order(dates: dict[int, _Written], texts: np.ndarray, codes: np.ndarray) -> bool:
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


def check_order(times: np.ndarray, rows: np.ndarray, repeated: bool) -> None:
    """Look for a swapped day and month, a mistyped year or a count that wraps, before sorting.

    ``repeated`` says that a time may have several rows, as in a list of cases.
    """
    if _in_order(times):
        return
    first_rows = first_of_each(distinct(times)[0])
    times, rows = times[first_rows], rows[first_rows]
    if _in_order(times):
        return
    if times.dtype.kind == "M":
        _check_dates(times, rows, repeated)
    # Rows that come area by area go back to the start too, but not from the end of a month or year.
    elif (times % 1 == 0).all() and times.min() >= 0 and (not repeated or times.max() in _CYCLES):
        _check_wrapping(times, rows)


def _check_wrapping(numbers: np.ndarray, rows: np.ndarray) -> None:
    """Refuse numbers that run one way, but for a few leaps back over most of their range."""
    for steps in (np.diff(numbers), -np.diff(numbers)):
        back = np.flatnonzero(steps < 0)
        if len(back) <= max(1, len(steps) / 3) and (-2 * steps[back] > np.ptp(numbers)).all():
            before, after = numbers[back[0] : back[0] + 2]
            raise DataError(
                f"Row {rows[back[0] + 1]} has {after:g} after {before:g}, so the count seems to "
                "begin again, as weeks do each year and days each month.",
                hint="Give dates, or columns called 'year' and 'week' or 'month' and 'day'. "
                "If the numbers are right, sort the rows.",
            )


def _check_dates(times: np.ndarray, rows: np.ndarray, repeated: bool) -> None:
    if len(times) < 6:
        return
    turned = _turned(times)
    if _in_order(turned):
        first = np.argmax(turned != times)
        read, meant = (each[first].astype("M8[D]") for each in (times, turned))
        raise DataError(
            f"Row {rows[first]} has the date {read}, but the order of the rows shows {meant}: day "
            "and month have changed places wherever they could.",
            hint="Check dayfirst=. If a spreadsheet did it, go back to the file as published. "
            "If the dates are right, sort the rows.",
        )
    steps = np.diff(times) / np.timedelta64(1, "D")
    steps *= np.sign(np.median(steps))
    far = max(25, 3 * np.median(steps))
    # A row that was added late fills a gap, and a mistyped month or year opens one.
    gap = np.diff(np.sort(times)).max() / np.timedelta64(1, "D")
    if 0 < np.mean(steps < 0) <= 0.2 and gap > far < -steps.min():
        at = steps.argmin()
        before, after = times[at : at + 2].astype("M8[D]")
        problem = f"Row {rows[at + 1]} has {after} after {before}, though most rows are in order."
        if not repeated:
            hint = "Correct the month or year if it is mistyped. If it is right, sort the rows."
            raise DataError(problem, hint)
        warn(f"{problem} Check that no month or year is mistyped.")


def _in_order(times: np.ndarray) -> bool:
    return bool((times[1:] >= times[:-1]).all() or (times[1:] <= times[:-1]).all())


def _turned(times: np.ndarray) -> np.ndarray:
    """With day and month exchanged, where that gives a date."""
    years, months, days = (times.astype(f"M8[{unit}]") for unit in "YMD")
    month, day = (months - years).astype(int), (days - months).astype(int)
    turned = years + day.astype("m8[M]") + month.astype("m8[D]") + (times - days)
    return np.where(day < 12, turned, times)
