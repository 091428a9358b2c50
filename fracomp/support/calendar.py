"""The time axis: how the model's time ``t`` relates to dates, or to the numbered rows of a table.

Schedules, solutions, fits, forecasts and back-tests all convert with a ``Calendar``. Between their
input and their output there is only ``t``, which counts days if there are dates.
"""

import datetime
import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from fracomp.support.arrays import Array
from fracomp.support.errors import DataError, ModelError
from fracomp.support.text import amount, shown

if TYPE_CHECKING:
    from pandas import DatetimeIndex, Index

NO_START = "Give the date of t = 0, as in model.with_start('2020-02-15') or --start 2020-02-15."
WEEK = 7
ROUNDING = 1e-9
"""Times that differ by less are the same."""
ONE_DAY = np.timedelta64(1, "D")
_UNITS = "second", "minute", "hour", "day", "week", "month", "year"
_YEAR, _MONTH, _DAY = r"(?:1[3-9]|2[01])\d\d", r"(?:1[0-2]|0?[1-9])", r"(?:3[01]|[12]\d|0?[1-9])"
_SIGN = r"[-−/.]"
_EITHER = rf"(?:{_DAY}{_SIGN}{_MONTH}|{_MONTH}{_SIGN}{_DAY})"
_YEAR_FIRST = re.compile(rf"(\d{{4}})({_SIGN})(\d\d?)\2(\d\d?)([T ].*)?", re.ASCII)
_DATE_LIKE = re.compile(
    rf"""(?<![\w.])(?:
        {_YEAR}(?P<first>{_SIGN})\d\d?(?P=first)\d\d?(?:[T ]\d\d:\d\d(?::\d\d)?)?
      | \d\d?(?P<last>{_SIGN})\d\d?(?P=last){_YEAR}
    )(?![\d.])
    # Shorter forms are common inside arithmetic, so they count only as the whole text.
    | ^\s*(?:
        (?=\d+(?P<short>{_SIGN})\d+(?P=short))(?:{_EITHER}{_SIGN}\d\d|\d\d-{_MONTH}-{_DAY})
      | {_YEAR}[-−/](?:0[1-9]|1[0-2])
      | 0[1-9][-−/](?:{_DAY}|{_YEAR}) | {_DAY}[-−/]0[1-9]
    )\s*$""",
    re.VERBOSE | re.ASCII,
)


def is_date(value: object) -> bool:
    """Whether a value is a date, or is text that could be one."""
    if isinstance(value, str):
        return bool(_DATE_LIKE.fullmatch(value.strip()))
    return isinstance(value, datetime.date | np.datetime64) or type(value).__name__ == "Period"


def as_datetime(value: object) -> datetime.datetime:
    """Read a date, and drop its time zone. Text must be year first, as 01/02/2020 is unclear."""
    found = getattr(value, "start_time", value)
    with suppress(ValueError):
        if isinstance(found, str) and (parts := _YEAR_FIRST.fullmatch(found.strip())):
            year, _, month, day, clock = parts.groups("")
            found = datetime.datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{clock}")
        if isinstance(found, np.datetime64):
            found = found.astype("M8[us]").item()
        if isinstance(found, datetime.date):
            return datetime.datetime(*found.timetuple()[:6], getattr(found, "microsecond", 0))
    hint = "Write it year first, as in '2020-03-10'."
    if isinstance(value, str) and is_date(value):
        hint += " If it is arithmetic, put spaces round its signs."
    raise ModelError(f"{value!r:.80} is not a clear date.", hint)


def date_of_row(value: object, argument: str) -> datetime.datetime:
    """Read a date that is given with a table, in the named argument.

    No expression is allowed there, so ISO's short forms 2020-03 and 20200301 are dates too.
    """
    import pandas as pd

    is_text = isinstance(value, str)
    date = (
        pd.to_datetime(str(value).strip(), format="ISO8601", errors="coerce") if is_text else value
    )
    try:
        return as_datetime(date)
    except ModelError:
        hint = "Write it year first: '2020-02-26'."
        raise DataError(f"{argument}={value!r} is not a date.", hint) from None


def time_index(index: "Index", read_date: Callable[[object], datetime.datetime]) -> "Index":
    """Convert any pandas index of times to numbers, or to dates that have no time zone.

    A pandas period is dated by its last day or, if it is shorter than a day, by its end.
    """
    import pandas as pd

    if isinstance(index, pd.CategoricalIndex) or index.dtype == object:
        index = pd.Index(list(index), name=index.name, tupleize_cols=False)
    if isinstance(index, pd.PeriodIndex):
        ends = (index + 1).to_timestamp(how="start")
        is_brief = (ends - index.to_timestamp(how="start")).min() < ONE_DAY
        return (ends if is_brief else index.to_timestamp(how="end").normalize()).rename("date")
    if isinstance(index, pd.DatetimeIndex):
        local = index.tz_localize(None)
        if index.tz is None or index.hasnans or local.normalize().is_unique:
            return local
        # A change of the clocks would skip or repeat an hour, so all rows go by the first's clock.
        return index.min().tz_localize(None) + (index - index.min())
    if index.dtype.kind == "m":
        return (index / ONE_DAY).rename("day")
    if index.dtype.kind in "iuf":
        return index
    return pd.DatetimeIndex(list(map(read_date, index)), name=index.name)


def usual_spacing(times: Array) -> float | None:
    """The most common gap, and the shorter of two that tie. None if no gap stands out."""
    gaps = np.diff(times)
    _, first, counts = np.unique(gaps.round(8), return_index=True, return_counts=True)
    if not gaps.size or (gaps.size > 2 and counts.max() == 1):
        return None
    return float(gaps[first[counts.argmax()]])


@attrs.frozen
class Calendar:
    """The time axis of a model, or of a table. The default has no start, and refuses dates.

    Attributes:
        start: The moment of ``t = 0``.
        dated: Whether results are given by date. A fit gives its model a start without that.
        provisional: The complaint about the first date in a model that has no start yet. Until it
            gets one, every date stands for time 0, so that the rest can be checked.
        unit: What a table's rows count, such as "day" or "hour". It is None for a model.
        offset: The number that a table without dates gives to ``t = 0``.
        spacing: The most common gap between a table's rows, if one stands out.
    """

    start: datetime.datetime | None = None
    dated: bool = False
    provisional: str = ""
    unit: str | None = None
    offset: float = 0.0
    spacing: float | None = None

    @classmethod
    def of_rows(cls, index: "Index", start: object = None) -> "Calendar":
        """The axis of a ``time_index``. ``t = 0`` is at ``start``, or else at the earliest row."""
        start = index.min() if start is None else start
        if index.dtype.kind == "M":
            calendar = cls(date_of_row(start, "start"), dated=True, unit="day")
        else:
            unit = "time" if index.name is None else str(index.name)
            calendar = cls(unit=unit, offset=_number_of_row(start, "start"))
        return attrs.evolve(calendar, spacing=usual_spacing(np.sort(calendar.times_of(index))))

    # From dates and numbers to times.

    def times_of(self, rows: "Index | Array") -> Array:
        """The times of some rows, which are dates or numbers as the table's are."""
        if not self.dated:
            return np.asarray(rows, dtype=float) - self.offset
        return (np.asarray(rows, "M8[us]") - np.datetime64(self.start, "us")) / ONE_DAY

    def time_of(self, when: object, argument: str = "t") -> float:
        """The time of a user's date or, for a table without dates, of a row's number."""
        if self.unit is not None and not self.dated:
            return _number_of_row(when, argument) - self.offset
        moment = self._moment(when, argument)
        if self.start is not None:
            return (moment - self.start) / datetime.timedelta(days=1)
        if self.provisional:
            return 0.0
        raise ModelError(f"{shown(moment)} is a date, but the model has no start.", NO_START)

    def _moment(self, date: object, argument: str = "t") -> datetime.datetime:
        return as_datetime(date) if self.unit is None else date_of_row(date, argument)

    def in_days(self, text: str) -> str:
        """Replace each date in an expression by its time, since it would pass for arithmetic."""
        return _DATE_LIKE.sub(lambda match: f"({self.time_of(match[0].strip())!r})", text)

    def times(self, t: Any) -> Any:
        """Replace the dates in a user's ``t``, which is a time or a list of them, by numbers."""
        if self.unit is not None and not self.dated:
            return t
        is_listed = isinstance(t, list | tuple) or (
            np.ndim(t) == 1 and getattr(getattr(t, "dtype", None), "kind", "f") in "MOU"
        )
        if not is_listed:
            return self._output_time(t)
        return t if set(map(type, t)) <= {int, float} else list(map(self._output_time, t))

    def _output_time(self, when: object) -> object:
        if not (is_date(when) or (self.unit is not None and isinstance(when, str))):
            return when
        if (time := self.time_of(when)) < 0:
            error = ModelError if self.unit is None else DataError
            hint = f"Ask for dates from {shown(self.start)} on."
            raise error(f"{shown(self._moment(when))} is before the model starts.", hint)
        return time

    # From times to dates and numbers.

    def axis(self, t: Any) -> Any:
        """Times as users see them: dates if results are dated, or else a table's own numbers."""
        if self.dated:
            microseconds = np.rint(np.multiply(t, 86_400e6)).astype("m8[us]")
            return np.datetime64(self.start, "us") + microseconds
        return t if self.unit is None else self.offset + np.asarray(t, dtype=float)

    def index(self, t: Any) -> "Index":
        """Times as the index of a table."""
        import pandas as pd

        return pd.Index(self.axis(t), name=self.heading)

    def dates(self, t: Any) -> "DatetimeIndex":
        """As ``index``, but it is an error if results are not dated."""
        import pandas as pd

        if not self.dated:
            raise ModelError("There are no dates, since the model has no start.", NO_START)
        return pd.DatetimeIndex(self.index(t))

    @property
    def heading(self) -> str:
        return "date" if self.dated else "t" if self.unit is None else self.unit

    def cells(self, t: Array) -> list[Any]:
        """Times as the cells of a file."""
        return (self.dates(t).astype(str) if self.dated else t).tolist()

    def day(self, t: float | Array) -> Any:
        """The date on which each time falls, as a ``datetime64``; NaT for NaN."""
        return self.axis(t).astype("M8[D]")

    def days_of_week(self, t: Array) -> Array:
        """From 0 for Monday. Without dates, it is the remainder of the day's number."""
        if self.dated:
            return np.asarray(self.dates(t).day_of_week, int)
        return np.floor(self.axis(t) + ROUNDING).astype(int) % WEEK

    # Times in words.

    def shown(self, time: float) -> str:
        """A solution's time as a summary gives it: to four digits, or to the day."""
        return str(self.day(time)) if self.dated else amount(time)

    def row(self, time: float) -> str:
        """The name of a table's row: "2020-03-10 12:00:00", or "day 5"."""
        when = shown(self.index([time])[0])
        return when if self.dated else f"{self.unit} {when}"

    def at(self, time: float) -> str:
        """A time in a sentence: "at t = 5", "on 2020-03-10" or, for a table, "at hour 5"."""
        if self.unit is not None:
            return f"{'on' if self.unit == 'day' else 'at'} {self.row(time)}"
        return f"on {self.day(time)}" if self.dated else f"at t = {time:g}"

    def span(self, length: float) -> str:
        """A length of time, with its unit if that is known."""
        unit = str(self.unit).casefold().removesuffix("s")
        if self.dated and length < 1:
            hours = round(24 * length, 9)
            length, unit = (hours, "hour") if hours >= 1 else (1440 * length, "minute")
        if unit not in _UNITS:
            return f"{length:g}"
        return f"{length:g} {unit}" + ("" if math.isclose(length, 1) else "s")


def _number_of_row(value: Any, argument: str) -> float:
    with suppress(TypeError, ValueError):
        if not (isinstance(value, str | bool) or is_date(value)) and math.isfinite(value):
            return float(value)
    raise DataError(
        f"{argument}={value!r}, but the data has day numbers and no dates.",
        "Give the number of the day.",
    )
