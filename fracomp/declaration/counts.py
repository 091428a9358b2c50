"""A pandas Series of people by period, as the schedule of rates that moves them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fracomp.declaration.groups import Groups
from fracomp.declaration.timing import Schedule
from fracomp.support.calendar import ROUNDING, Calendar, as_datetime, is_date, time_index
from fracomp.support.errors import DataError, ModelError
from fracomp.support.periods import periods_of, rhythm_of
from fracomp.support.text import shown

_OTHER_FORMS = "For rates that hold from each time on, give Schedule(series)."
_UNEVEN = f"Give a row for every period, or Pulses(series) to move people at once. {_OTHER_FORMS}"


def schedule_of_counts(series: Any) -> Schedule:
    """The rates that move each row's people evenly over the period that the row covers."""
    import pandas as pd

    Schedule(series)  # It refuses a time that comes twice, and a table of several columns.
    series = series.set_axis(time_index(series.index, as_datetime)).sort_index()
    if series.index.hasnans:
        raise ModelError("A row of the Series of counts has no time.", "Drop it, or give it one.")
    calendar = Calendar.of_rows(series.index, None if series.index.dtype.kind == "M" else 0)
    times = calendar.times_of(series.index)
    people = pd.to_numeric(series, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    known = series.notna().to_numpy()
    if (invalid := known & ~(np.isfinite(people) & (people >= 0))).any():
        raise ModelError(
            f"The Series of counts has {series[invalid].iloc[0]} at {series.index[invalid][0]}.",
            "Give numbers of people, 0 or more.",
        )
    rhythm = rhythm_of(times[known], calendar, series)
    try:
        periods = periods_of(rhythm, None, _UNEVEN)
    except DataError as error:
        raise ModelError(f"A Series counts people by period. {error.message}", error.hint) from None
    starts: Any = periods.starts(rhythm.times, rhythm.before(rhythm.times))
    ends = periods.ends(rhythm.times)
    # Rows whose times of day differ a little would overlap.
    starts[1:] = np.where(starts[1:] < ends[:-1] + ROUNDING, ends[:-1], starts[1:])
    # An empty cell is no loss within another row's period, as in a weekly column of a daily table.
    empty = np.flatnonzero(~known & (times > rhythm.times[0]) & (times < rhythm.times[-1]))
    following = np.searchsorted(ends, times[empty]).clip(max=ends.size - 1)
    if (lost := empty[times[empty] <= starts[following]]).size:
        raise ModelError(
            f"The Series of counts has no value at {series.index[lost[0]]}.",
            "Give one. If nobody moved then, use fillna(0).",
        )
    steps = dict.fromkeys(ends.tolist(), 0.0)
    steps |= zip(starts.tolist(), (people[known] / (ends - starts)).tolist(), strict=True)
    return _from_nobody(dict(sorted(steps.items())), calendar)


def with_schedules(value: Any, groups: Groups) -> Any:
    """A parameter's value, with a schedule for each Series by time. It is the same if none is."""
    if getattr(value, "ndim", 0) == 1 and hasattr(value, "keys"):
        return schedule_of_counts(value) if _goes_by_time(value, groups) else value
    if isinstance(value, Mapping) or (hasattr(value, "columns") and _is_dated(value)):
        found = {key: with_schedules(entry, groups) for key, entry in value.items()}
        changed = hasattr(value, "columns") or any(found[key] is not value[key] for key in found)
        return found if changed else value
    if isinstance(value, list | tuple):
        listed = [with_schedules(entry, groups) for entry in value]
        return listed if any(a is not b for a, b in zip(listed, value, strict=True)) else value
    return value


def not_only_a_count(name: str) -> ModelError:
    return ModelError(
        f"Parameter {name!r} is a Series by time, which counts the people of each period, but it "
        "is used outside an edge's count.",
        f"{_OTHER_FORMS} For a value by group, index it by the groups' labels.",
    )


def _is_dated(series: Any) -> bool:
    return len(series) > 0 and is_date(series.index[0])


def _goes_by_time(series: Any, groups: Groups) -> bool:
    """Whether a Series is by time. Row numbers and the labels of groups stand for groups."""
    labels = set(map(str, series.index))
    if any(labels == set(factor) for factor in groups.factors):
        return False
    listed = bool(groups) and series.index.name is None
    listed = listed and list(series.index) == list(range(len(series)))
    return _is_dated(series) or (series.index.dtype.kind in "iufm" and not listed)


def _from_nobody(steps: dict[float, float], calendar: Calendar) -> Schedule:
    """The schedule, with a rate of 0 before it begins. That may be before or after time 0."""
    if not calendar.dated:
        return Schedule(({0: 0} if min(steps) > 0 else {}) | steps)
    texts = list(map(shown, calendar.dates(list(steps)).round("s")))
    return Schedule({f"min(0, {texts[0]})": 0} | dict(zip(texts, steps.values(), strict=True)))
