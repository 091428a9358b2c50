"""What a row of data covers. Fits, forecasts, back-tests and counts all ask here.

A row counts the people of a period that ends at its date, so a daily row dated D covers the times
from D − 1 to D. A week or a month is the sum of its days' rows, however it is dated: January covers
the times from 31 December to 31 January.

Each column has its own rhythm, which is read from the rows in which it has a value.
"""

from typing import TYPE_CHECKING

import attrs
import numpy as np

from fracomp.support.arrays import Array
from fracomp.support.calendar import ONE_DAY, ROUNDING, WEEK, Calendar, usual_spacing
from fracomp.support.column_names import names_start
from fracomp.support.errors import DataError

if TYPE_CHECKING:
    from pandas import DataFrame, Series

PREVIOUS = "previous"
_JITTER = 0.1
"""Rows with a time of day, or with rounded fractions, may stray by this share of their period."""
_LEAP = 0.01
"""Whole numbers of days may stray by less: enough for a leap year, but not for a short month."""
_MOST_STRAYS = 0.2
"""If a larger share of the rows is out of step, they have no rhythm."""
_RUN = 4
"""So many equal, long gaps in a row are a change of rhythm, as from daily to weekly reports."""
_RECENT_WEEKS = 4
"""Future rows fall on the days of the week that had a row in most of these."""
_MONTH = np.timedelta64(1, "M")


def note_starts(table: "DataFrame", header: str) -> None:
    """Record in a sorted table that its dates begin their periods, if their header says so."""
    if table.index.dtype.kind != "M" or not names_start(header):
        return
    # A day is the same from either end, and daily rows may yet be added up by week.
    if Calendar.of_rows(table.index).spacing != 1:
        table.attrs["period_starts"] = [header, str(table.index[-1])]


@attrs.frozen(eq=False)
class Rhythm:
    """When a column has its values.

    Attributes:
        times: The sorted times of those rows.
        calendar: The axis of those times.
        spacing: The most common gap between them, if one stands out.
        months: The calendar months from row to row, or 0 if they do not go by months.
        by_start: Whether the table says that its dates begin their periods.
    """

    times: Array
    calendar: Calendar
    spacing: float | None
    months: int = 0
    by_start: bool = False

    def odd_gap(self) -> float | None:
        """A gap that tells against ``spacing``, if there is one. Rows that are missing do not."""
        gaps = np.diff(self.times)
        steps, slack = gaps / self.spacing, _LEAP if _are_whole(gaps) else _JITTER
        if steps.min() < 1 - slack:
            return gaps.min()
        strays = np.abs(steps - steps.round()) > slack
        if strays.sum() > max(1, _MOST_STRAYS * gaps.size):
            return gaps[strays][0]
        if gaps.size < _RUN:
            return None
        runs = np.lib.stride_tricks.sliding_window_view(steps.round(), _RUN)
        slower = (np.ptp(runs, axis=1) == 0) & (runs[:, 0] > 2)
        return gaps[slower.argmax()] if slower.any() else None

    def before(self, times: Array) -> Array:
        """For each of these sorted times, the row before it, or minus infinity.

        Past the data the rows go on in their rhythm. If they have none, the times are the rows.
        """
        later = self._later(times.max(initial=-np.inf))
        if later is None:
            later = times[times > self.times[-1] + ROUNDING]
        rows = np.concatenate([[-np.inf], self.times, later])
        return rows[np.searchsorted(rows, times - ROUNDING) - 1]

    def rows_to(self, end: float) -> Array:
        """The column's own rows up to ``end``, and then those that would follow them."""
        if (later := self._later(end)) is None:
            step = np.median(np.diff(self.times)) if self.times.size > 1 else np.inf
            later = np.arange(self.times[-1], end - ROUNDING, min(step, abs(end) + 1))
            later = np.append(later, end)[1:]
        rows = np.append(self.times, later)
        return rows[rows <= end + ROUNDING]

    def month_spans(self, times: Array) -> tuple[Array, Array]:
        """The start and the end of the calendar months in which each time falls."""
        last = self.calendar.day(self.times[-1:])
        month = last.astype("M8[M]")
        # Several months begin at a row dated the 1st, and end at one dated by a last day. Any
        # other row lies within the calendar's own quarter or year.
        if _is_month_end(last).all():
            first = month - (self.months - 1) * _MONTH
        elif (last == month).all():
            first = month
        else:
            first = month - month.astype(int) % self.months * _MONTH
        passed = (self.calendar.day(times).astype("M8[M]") - first).astype(int)
        firsts = first + passed // self.months * self.months * _MONTH
        following = firsts + self.months * _MONTH
        return self.calendar.times_of(firsts) - 1, self.calendar.times_of(following) - 1

    def _later(self, end: float) -> Array | None:
        """The rows after the last, at least up to ``end``. None if there is no rhythm."""
        last, gaps = self.times[-1], np.diff(self.times)
        if end <= last:
            return np.empty(0)
        if self.months:
            return self._later_months(end)
        recent = gaps[-WEEK:]
        if recent.size and np.ptp(recent) < ROUNDING:
            return np.arange(last, end + recent[-1], recent[-1])[1:]
        if (offsets := self._days_of_week()) is not None:
            return np.add.outer(np.arange(last, end, WEEK), offsets).ravel()
        if self.spacing is None:
            return None
        return np.arange(last, end + self.spacing, self.spacing)[1:]

    def _later_months(self, end: float) -> Array:
        days = self.calendar.day(self.times)
        last, final = self.calendar.day(np.array([self.times[-1], end])).astype("M8[M]")
        months = np.arange(last, final + _MONTH, self.months * _MONTH)[1:]
        day = 31 if _is_month_end(days).all() else np.bincount(_day_of_month(days)).argmax()
        month_ends = (months + _MONTH).astype("M8[D]") - ONE_DAY
        dates = np.minimum(months.astype("M8[D]") + (day - 1) * ONE_DAY, month_ends)
        return self.times[-1] + (dates - days[-1]) / ONE_DAY

    def _days_of_week(self) -> Array | None:
        """How long after the last row those of the next week come, if the recent weeks agree."""
        ago = self.times[-1] - self.times
        weeks = min(int((ago[0] + 1) // WEEK), _RECENT_WEEKS)
        recent = ago[ago < weeks * WEEK]
        if weeks < 2 or not _are_whole(recent):
            return None
        counts = np.bincount(WEEK - np.rint(recent).astype(int) % WEEK)
        usual = counts > weeks / 2
        return np.flatnonzero(usual) if counts[~usual].sum() <= _MOST_STRAYS * recent.size else None


def rhythm_of(times: Array, calendar: Calendar, table: "DataFrame | Series") -> Rhythm:
    """The rhythm of a table's rows at some sorted times."""
    rhythm = Rhythm(times, calendar, usual_spacing(times))
    if not calendar.dated or not times.size:
        return rhythm
    rhythm = attrs.evolve(rhythm, months=_months_apart(rhythm))
    return attrs.evolve(rhythm, by_start=rhythm.spacing != 1 and _dated_by_start(rhythm, table))


def _months_apart(rhythm: Rhythm) -> int:
    """The calendar months from each row to the next, or 0 if the rows do not go by months."""
    days = rhythm.calendar.day(rhythm.times)
    gaps = np.diff(days.astype("M8[M]")).astype(int)
    if not gaps.size or not gaps.all():
        return 0
    months = int(np.gcd.reduce(gaps))
    spread = np.ptp(_day_of_month(days))
    exact = spread == 0 or _is_month_end(days).all()
    # A month's first Monday or last working day moves about, but so do rows 28 or 30 days apart.
    steps = np.diff(rhythm.times) / np.diff(rhythm.times).min()
    roughly = spread <= WEEK and not _are_whole(steps)
    return months if (exact or roughly) and months == gaps.min() else 0


def _dated_by_start(rhythm: Rhythm, table: "DataFrame | Series") -> bool:
    if "period_starts" not in table.attrs:
        return names_start(table.index.name)
    # The reader noted one date. If the rows are out of step with it, the user has since moved
    # them to the ends of their periods.
    read = np.datetime64(table.attrs["period_starts"][1])
    if rhythm.months:
        days = np.append(rhythm.calendar.day(rhythm.times[-1:]), read.astype("M8[D]"))
        return bool(np.ptp(_day_of_month(days)) == 0)
    since = rhythm.calendar.time_of(read) - rhythm.times
    return _are_whole(since[-1:] / (rhythm.spacing or WEEK)) or bool(np.abs(since).min() < ROUNDING)


@attrs.frozen(eq=False)
class Periods:
    """The period that each row of a column covers.

    Attributes:
        length: That of every period, or 0 for a total since time 0. None if they differ, as
            calendar months do.
        previous: Whether each begins where the row before it ended.
    """

    rhythm: Rhythm
    length: float | None
    previous: bool = False

    @property
    def months(self) -> int:
        """The calendar months in each period, or 0 if it is of another kind."""
        return 0 if self.length is not None or self.previous else self.rhythm.months

    def ends(self, times: Array) -> Array:
        """When the periods of the rows at these times end."""
        rhythm = self.rhythm
        if self.months or (rhythm.by_start and rhythm.months and not self.length):
            return rhythm.month_spans(times)[1]
        if not rhythm.by_start:
            return times
        length = self.length or rhythm.spacing or 0.0
        # The first day is itself one of the period's days.
        return times + (length - 1 if length >= 1 else length)

    def starts(self, times: Array, before: Array) -> Array | None:
        """When they begin, given the row before each. None for totals since time 0."""
        if self.months:
            return self.rhythm.month_spans(times)[0]
        if self.length is None:
            known = np.isfinite(before)
            return np.where(known, self.ends(np.where(known, before, 0)), before)
        return self.ends(times) - self.length if self.length else None


def periods_of(rhythm: Rhythm, period: float | str | None, hint: str) -> Periods:
    """Decide what the rows cover.

    Args:
        rhythm: That of the column.
        period: A length, 0 for totals since time 0, ``"previous"``, or None to go by the rhythm.
        hint: What the user can do if the rhythm does not tell.

    Raises:
        DataError: If the periods cannot be told.
    """
    regular = bool(rhythm.months) or (rhythm.spacing is not None and rhythm.odd_gap() is None)
    if period in (0, PREVIOUS) and rhythm.by_start and not regular:
        raise DataError(
            "The rows are dated by the starts of uneven periods, so their ends are not known.",
            "Date them by their last days, in an index of another name.",
        )
    if period == PREVIOUS:
        return Periods(rhythm, None, previous=True)
    if period is not None:
        return Periods(rhythm, float(period))
    if regular:
        return Periods(rhythm, None if rhythm.months else rhythm.spacing)
    cause = "The rows have no usual spacing"
    if rhythm.spacing is not None:
        cause = f"The rows are mostly {rhythm.spacing:g} apart, but also {rhythm.odd_gap():g}"
    raise DataError(f"{cause}, so the period that each covers is not known.", hint)


def _are_whole(numbers: Array) -> bool:
    return bool(np.all(np.abs(numbers - numbers.round()) < ROUNDING))


def _day_of_month(days: Array) -> Array:
    return (days - days.astype("M8[M]")).astype(int) + 1


def _is_month_end(days: Array) -> Array:
    return _day_of_month(days + ONE_DAY) == 1
