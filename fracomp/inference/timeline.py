"""How the dates or day numbers of a table map to the model's time."""

import datetime
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fracomp.declaration.values import is_number
from fracomp.integrators.times import output_times
from fracomp.support.arrays import Array
from fracomp.support.calendar import Calendar
from fracomp.support.errors import DataError
from fracomp.support.periods import WEEK, Rhythm, rhythm_of, usual_spacing

if TYPE_CHECKING:
    from pandas import Index

_MOST_STEPS = 10_000
"""A forecast with more steps than this goes by the day."""


class Timeline(NamedTuple):
    start: Any
    """The timestamp, or the number, of ``t = 0``."""
    unit: str
    """What the table calls its numbers, such as "day" or "hour". Dates count in days."""
    spacing: float | None = None
    """The most common gap between the rows, if one stands out."""

    @property
    def dated(self) -> bool:
        return not isinstance(self.start, float)

    def times(self, index: "Index") -> Array:
        since = index - self.start
        return np.asarray(since / np.timedelta64(1, "D") if self.dated else since, dtype=float)

    def rhythm(self, times: Array, table: Any) -> Rhythm:
        """How the rows of ``table`` at these sorted times are spaced."""
        return rhythm_of(times, self.start if self.dated else None, table)

    def time_of(self, text: str, name: str) -> float:
        """The time of a date or a day number, as a user typed it."""
        if self.dated:
            return (as_date(text, name) - self.start) / np.timedelta64(1, "D")
        try:
            return float(text) - self.start
        except ValueError:
            raise DataError(f"{name} is {text!r}.", "The data has day numbers: give one.") from None

    def labels(self, times: Any) -> "Index":
        import pandas as pd

        if not self.dated:
            return pd.Index(self.start + np.asarray(times, dtype=float), name=self.unit)
        return Calendar(self.start, dated=True).dates(times)

    def days_of_week(self, times: Array) -> Array:
        """From Monday for dates, and else the remainder of the day's number."""
        labels: Any = self.labels(times)
        return np.asarray(labels.day_of_week if self.dated else np.floor(labels + 1e-9) % WEEK, int)

    def name(self, time: float) -> str:
        return label(self.labels([time])[0], self.unit)

    def at(self, time: float) -> str:
        return at(self.labels([time])[0], self.unit)

    def span(self, length: float) -> str:
        """A length of time, with its unit if that is known."""
        unit = self.unit.casefold().removesuffix("s")
        if self.dated and length < 1:
            hours = round(24 * length, 9)
            length, unit = (hours, "hour") if hours >= 1 else (1440 * length, "minute")
        if unit not in ("second", "minute", "hour", "day", "week", "month", "year"):
            return f"{length:g}"
        return f"{length:g} {unit}" + ("" if math.isclose(length, 1) else "s")


def unit_of(index: "Index") -> str:
    return "day" if index.dtype.kind == "M" else "time" if index.name is None else str(index.name)


def label(when: Any, unit: str) -> str:
    """A row's date or number, for a message."""
    return f"{unit} {when:.10g}" if is_number(when) else str(when).removesuffix(" 00:00:00")


def at(when: Any, unit: str) -> str:
    return f"{'on' if unit == 'day' else 'at'} {label(when, unit)}"


def timeline_of(index: "Index", start: Any) -> Timeline:
    """``index`` is sorted."""
    if index.dtype.kind == "M":
        start = index[0] if start is None else as_date(start, "start")
    elif start is None or (is_number(start) and math.isfinite(start)):
        start = float(index[0] if start is None else start)
    else:
        raise DataError(
            f"start={start!r}, but the data has day numbers and no dates.",
            "Give the number of the day on which the model starts.",
        )
    timeline = Timeline(start, unit_of(index))
    return timeline._replace(spacing=usual_spacing(timeline.times(index)))


def as_date(value: Any, name: str) -> Any:
    """Text must be year first, since 02/03/2020 is either of two dates."""
    import pandas as pd

    date = pd.NaT
    if isinstance(value, str):
        date = pd.to_datetime(value.strip(), format="ISO8601", errors="coerce")
    elif isinstance(value, datetime.date | np.datetime64):
        date = pd.Timestamp(value)
    if date is pd.NaT:
        raise DataError(f"{name}={value!r} is not a date.", "Write it year first: '2020-02-26'.")
    return date.tz_localize(None)


def forecast_times(timeline: Timeline, t: Any) -> Array:
    """Times as ``solve`` takes them, or dates.

    An end gives every whole unit up to it, or every step of dated rows that are under a day apart.
    """
    import pandas as pd

    single = np.ndim(t) == 0
    items = [t] if single else list(t)
    if timeline.dated and items and isinstance(items[0], str | datetime.date | np.datetime64):
        times = timeline.times(pd.DatetimeIndex([as_date(item, "t") for item in items]))
        if times.min() < 0:
            raise DataError(
                f"{timeline.name(times.min())} is before the model starts.",
                f"Ask for dates from {timeline.name(0)} on.",
            )
        t = times[0] if single else times
    times = output_times(t)
    if single and timeline.dated and times[-1] / _MOST_STEPS <= (step := timeline.spacing or 1) < 1:
        steps = output_times(max(times[-1] / step, 1))
        return np.append(step * steps[:-1][steps[:-1] % 1 == 0], times[-1])
    return times[(times % 1 == 0) | (times == times[-1])] if single and times[-1] >= 1 else times
