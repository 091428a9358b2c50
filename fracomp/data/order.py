"""Mistakes that show only in the order of the rows, and that sorting would hide."""

import numpy as np

from fracomp.data.cells import distinct, first_of_each, quoted
from fracomp.support.calendar import ONE_DAY
from fracomp.support.errors import DataError, warn

_CYCLES = (12, 28, 29, 30, 31, 52, 53, 365, 366)
"""The numbers after which a count of months, days or weeks begins again."""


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
    steps = np.diff(times) / ONE_DAY
    steps *= np.sign(np.median(steps))
    far = max(25, 3 * np.median(steps))
    # A row that was added late fills a gap, and a mistyped month or year opens one.
    gap = np.diff(np.sort(times)).max() / ONE_DAY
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


def check_weeks(week: np.ndarray, name: object, year: np.ndarray | None = None) -> None:
    """Refuse 51, 52, 1, 2 with no year, or all in one: sorting would put January first."""
    codes, _ = distinct(week if year is None else 100 * year + week)
    first = first_of_each(codes)
    week, steps = week[first], np.diff(week[first])
    way = np.sign(steps[np.abs(steps) < 26]).sum()
    wraps = (steps if way < 0 else -steps) >= (26 if year is None else 48)
    if year is not None:
        wraps &= np.diff(year[first]) == 0
    if 0 < wraps.sum() <= max(1, len(steps) / 10) and week.max() <= 53:
        before, after = week[wraps.argmax() :][:2]
        raise DataError(
            f"In {quoted(name)}, week {after:g} follows week {before:g}, with no change of year.",
            hint="Give the year of each week, not that of its season, in a column called 'year'.",
        )
