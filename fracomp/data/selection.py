"""One row for each time: picked by ``where``, added up or counted, with absent ones filled in."""

import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from fracomp.data.cells import BadCell, Body, distinct, listed, quoted, read_each
from fracomp.data.dates import midnights, read_dates
from fracomp.data.layout import column_named
from fracomp.data.numbers import is_number, number
from fracomp.support.calendar import ONE_DAY
from fracomp.support.column_names import is_total
from fracomp.support.errors import DataError, suggestion, warn
from fracomp.support.text import key, shown, tidy

if TYPE_CHECKING:
    from pandas import DataFrame

_WHOLE = ("all", "all ages", "alle", "todos", "todas", "tous", "tutti", "overall", "national")
_ADD_ALL = "If it is a part like the others, pass add='all' (--add-all in a command)."
_NEARLY = 0.05
"""How far a total may be from the sum of its parts, as late or unassigned cases leave it."""
_MOST_PERIODS = 10_000_000
_ADD = "Pass add=True if they are parts of a total, or count=True if each row is one case."


def picked_by(
    where: Mapping[str, object], names: list[str], body: Body, dayfirst: bool | None
) -> np.ndarray:
    """The positions of the rows that match every entry."""
    picked = np.arange(len(body.rows))
    for count, (name, value) in enumerate(where.items()):
        column = column_named(name, names)
        cells = body.columns[column][picked] if count else body.columns[column]
        same = _matches(cells, value)
        if not same.any() and re.match(r"\d{4}-\d\d-\d\d", label_of(value)):
            try:  # The whole column shows whether the day or the month comes first.
                same = _on_date(body.columns[column], label_of(value), dayfirst)[picked]
            except BadCell as bad:
                raise bad.at(body.rows[bad.position], names[column]) from None
        picked = picked[same]
        if not len(picked):
            among = f" among those picked by {listed(list(where)[:count])}" if count else ""
            wanted = label_of(value)
            raise DataError(
                f"No row{among} has {quoted(wanted)} in column {quoted(names[column])}.",
                suggestion(wanted, dict.fromkeys(tidy(c)[:80] for c in distinct(cells)[1][:5000])),
            )
    return picked


def label_of(value: object) -> str:
    """A value of ``where`` as text. None and NaN stand for an empty cell."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return " ".join(str(value).split())


def _matches(cells: np.ndarray, value: object) -> np.ndarray:
    wanted = key(label_of(value))
    same = read_each(lambda cell: key(cell) == wanted, cells, bool)
    if isinstance(value, Real) or not same.any():
        # A spreadsheet saves the code 04 as 4.
        amount = number(wanted, ".")
        same |= read_each(lambda cell: number(tidy(cell), ".") == amount, cells, bool)
    return same


def _on_date(cells: np.ndarray, date: str, dayfirst: bool | None) -> np.ndarray:
    """Which cells hold this date, however they write it. Midnight stands for its whole day."""
    moments, wanted = read_dates(cells, dayfirst), read_dates(np.array([date], object), None)
    return (moments == wanted) | (~np.isnat(moments) & (midnights(moments) == wanted))


def daily(
    times: np.ndarray,
    picked: np.ndarray,
    labels: dict[str, np.ndarray],
    rows: np.ndarray,
    unit: str,
) -> np.ndarray:
    """The sorted ``times`` of the rows ``picked``, cut to the day unless they are sub-daily.

    ``labels`` are the other columns. One of them should explain any time that comes twice.
    """
    days = midnights(times) if times.dtype.kind == "M" else times
    repeats = days[1:] == days[:-1]
    if not repeats.any():
        return days
    shared = np.r_[repeats, False] | np.r_[False, repeats]
    twice = times[1:] == times[:-1]
    # A daily series with a correction or two is not sub-daily; nor are regions that report in turn.
    if not twice.any() and shared.mean() >= 0.25:
        texts = (cells[picked] for cells in labels.values() if cells.dtype == object)
        if not any(_names_series(cells, days) for cells in texts):
            return times
    day = days[(twice if twice.any() else repeats).argmax()]
    if twice.any() and shared.mean() >= 0.25 and _hours_differ(times, repeats):
        day, days = times[twice.argmax()], times
    group = picked[days == day]
    when = f"{unit} {day:g}" if times.dtype.kind == "f" else np.datetime_as_string(day, "auto")
    # A label takes few values, again and again. A count merely differs.
    most = 2 * np.unique(days, return_counts=True)[1].max()
    telling = {
        name: cells
        for name, cells in labels.items()
        if _is_words(cells[group]) or len(distinct(cells[picked])[1]) <= most < len(picked)
    }
    if not _differing(telling, group) and len(group) > 2:
        telling = labels
    raise several_rows(f" for {when}", group, telling, rows)


def several_rows(
    when: str, group: np.ndarray, labels: dict[str, np.ndarray], rows: np.ndarray
) -> DataError:
    numbers = ", ".join(map(str, np.sort(rows[group])[:4])) + (", ..." if len(group) > 4 else "")
    problem = f"{len(group):,} rows remain{when} (rows {numbers})."
    differing = _differing(labels, group)
    if not differing:
        return DataError(problem, hint=f"No label tells them apart; delete any copies. {_ADD}")
    told = "; ".join(f"{quoted(n)} ({listed(v, 3)})" for n, v in list(differing.items())[:8])
    name, values = next(iter(differing.items()))
    example = f"where={{{name!r}: {quoted(next(filter(None, values), ''))}}}"
    empty = f", or {{{name!r}: ''}} for the empty cell" if "" in values else ""
    add = "" if _total_among(labels, group) else f" {_ADD}"
    return DataError(
        f"{problem} These columns tell them apart: {told}.",
        hint=f"Pick rows as in {example}{empty}.{add}",
    )


def check_parts(table: "DataFrame", labels: dict[str, np.ndarray], rows: np.ndarray) -> None:
    """Refuse to add a total to its own parts. ``labels`` and ``rows`` go with the table's rows."""
    if total := _total_among(labels, np.arange(len(rows))):
        name, cell = total
        raise DataError(
            f"Column {quoted(name)} has rows for {quoted(cell)}, which would be counted twice.",
            hint=f"Pick them with where={{{name!r}: {quoted(cell)}}}, or delete them. {_ADD_ALL}",
        )
    # The codes 1, 2 and 3 make a sum too, but unlike counts they are the same on every date.
    varying = table.groupby(level=0).max().nunique() > 1
    table = table.loc[:, varying] if varying.any() else table
    # In a table by area and age, the total of the areas has a row for each age.
    for name, cells in labels.items():
        if _is_words(cells):
            sums = table.groupby([table.index, cells]).sum()
            if (column := _column_with_total(sums)) is not None:
                cell = sums[column].idxmax()[1]
                who = f"{quoted(cell)} in column {quoted(name)} (row {rows[cells == cell].min()})"
                raise _counted_twice(who, column, f"{{{name!r}: {quoted(cell)}}}")
    if (column := _column_with_total(table)) is not None:
        raise _counted_twice(f"Row {rows[table[column].argmax()]}", column, "")


def _counted_twice(who: str, column: str, where: str) -> DataError:
    return DataError(
        f"{who} is the sum of the other rows of its date in {quoted(column)}, or nearly, so it "
        "would be counted twice.",
        hint=f"Pick it with where={where}, or delete it. {_ADD_ALL}",
    )


def _column_with_total(parts: "DataFrame") -> str | None:
    """A column in which the largest part of each date is about the sum of the rest."""
    dates = parts.groupby(level=0)
    largest = dates.max()
    miss = (dates.sum() - 2 * largest).abs()
    nearly = miss.sum() <= _NEARLY * largest.sum()
    exact = largest.where((largest > 0) & (miss <= 1e-9 * largest))  # But for rounding.
    mostly_exact = (exact.nunique() >= 3) & (2 * exact.count() > (largest > 0).sum())
    # Two parts, such as men and women, may well be nearly equal.
    several = ((parts > 0).groupby(level=0).sum() > 2).any()
    return next(iter(parts.columns[(nearly & several) | mostly_exact]), None)


def _total_among(labels: dict[str, np.ndarray], picked: np.ndarray) -> tuple[str, str] | None:
    for name, cells in labels.items():
        values = distinct(cells[picked])[1] if cells.dtype == object else ()
        totals = [cell for cell in values[:1000] if is_total(cell) or key(cell) in _WHOLE]
        if totals and len(values) > 1:
            return name, totals[0]
    return None


def added(table: "DataFrame", absent: float | None) -> "DataFrame":
    """The sum of each time's rows. It is missing if a part is. A part with no row is ``absent``."""
    groups = table.groupby(level=0)
    sums, sizes, known = groups.sum(), groups.size(), groups.count()
    whole = known.eq(sizes, axis=0)
    for name in table.columns[(~whole & (known > 0)).any()]:
        warn(
            f"Some sums of {quoted(name)} are NaN, since a part is missing. Write 0 if it is none."
        )
    lacking = sizes.max() - sizes
    # Where most dates lack rows, the file lists only what happened.
    if absent is None and 0 < (lacking > 0).mean() < 0.5:
        when = shown(sizes.idxmin())
        raise DataError(
            f"Most sums are of {sizes.max()} rows, but that for {when} is of {sizes.min()}.",
            hint="Pass absent=0 if a part with no row is 0, or absent=float('nan') if unknown.",
        )
    return sums.where(whole).add((lacking * (absent or 0)).where(lacking > 0, 0), axis=0)


def filled(table: "DataFrame", value: float, days: int | None) -> "DataFrame":
    """With ``value`` for each period that has no row. ``days`` is their length, if known."""
    import pandas as pd

    index, gaps = table.index, np.diff(table.index)
    if not len(gaps):
        return table
    dated = index.dtype.kind == "M"
    if not days and dated and (index.is_month_end.all() or (index.day == index[0].day).all()):
        month = pd.offsets.MonthEnd() if index.is_month_end.all() else pd.DateOffset(months=1)
        every = pd.date_range(index[0], index[-1], freq=month, unit="us")
    else:
        one = ONE_DAY if dated else 1.0
        weekly = dated and (gaps % (7 * one) == 0 * one).mean() > 0.75
        step = days * one if days else 7 * one if weekly else min(gaps.min(), one)
        count = round((index[-1] - index[0]) / step) + 1
        if count > _MOST_PERIODS:
            raise DataError(f"The rows span {count:,} periods.", "Check the first and last dates.")
        every = index[0] + pd.Index(np.arange(count) * step)
        every = every if dated else pd.Index(every.to_numpy().round(9))
    if len(strays := index.difference(every)):
        raise DataError(
            f"The row for {strays[0]} is out of step with the rest, so the periods are not known.",
            hint="Correct it, or leave out absent=.",
        )
    return table.reindex(every.rename(index.name), fill_value=value)


def _differing(labels: dict[str, np.ndarray], group: np.ndarray) -> dict[str, list[object]]:
    """The values of each column that varies in ``group``: words first, and the most varied."""
    found: dict[str, list[object]] = {}
    for name, cells in labels.items():
        values = {key(c): tidy(c) if isinstance(c, str) else c for c in distinct(cells[group])[1]}
        if len(values) > 1:
            found[name] = list(values.values())
    order = sorted(found, key=lambda name: (not _is_words(labels[name][group]), -len(found[name])))
    return {name: found[name] for name in order}


def _is_words(cells: np.ndarray) -> bool:
    return cells.dtype == object and any(c.strip() and not is_number(c) for c in cells[:1000])


def _hours_differ(times: np.ndarray, same_day: np.ndarray) -> bool:
    return bool((times[1:] != times[:-1])[same_day].mean() > 0.5)


def _names_series(cells: np.ndarray, days: np.ndarray) -> bool:
    """Whether each word in ``cells`` comes at most once a day, and on most days."""
    if not _is_words(cells):
        return False
    codes, words = distinct(cells)
    day_codes, every_day = distinct(days.view("i8"))
    pairs = day_codes * len(words) + codes
    return len(np.unique(pairs)) == len(cells) > len(words) * len(every_day) / 2
