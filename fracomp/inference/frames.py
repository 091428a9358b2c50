"""A DataFrame or a Series, however it was made, as columns of floats against time."""

import datetime
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fracomp.data import column_named, dates_from_numbers, is_date
from fracomp.data.cells import key
from fracomp.data.roles import names_calendar, roles_of
from fracomp.data.weeks import check_wrapping
from fracomp.model import Model, anchored, calendar_of
from fracomp.support.arrays import Array
from fracomp.support.calendar import Calendar, date_of_row, time_index
from fracomp.support.errors import DataError, suggestion

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series

_INDEX = "Index it by dates or day numbers, as read_series() does."
_TIME_ROLES = {"date", "year", "month", "week", "day", "time", "clock", "unit"}


def as_table(data: Any) -> "DataFrame":
    """``data`` in its own order, indexed by distinct timestamps or floats."""
    import pandas as pd

    if isinstance(data, pd.Series):
        data = data.to_frame("data" if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"The data is {type(data).__name__}, not a DataFrame or a Series.",
            "Read a file with read_series(path), or wrap numbers in pandas.Series(values, days).",
        )
    if data.empty:
        raise DataError("The data is empty.", "Check the rows and columns that you selected.")
    index = _as_times(_time_axis(data))
    if index.hasnans or (index.dtype.kind == "f" and np.isinf(index).any()):
        raise DataError("A row of the data has no date or day number.", "Drop it, or give it one.")
    if index.has_duplicates:
        calendar = Calendar.of_rows(index)
        repeated = calendar.times_of(index[index.duplicated()])
        raise DataError(
            f"The data has several rows for {calendar.row(repeated[0])}.",
            "Pick one series, as with read_series(path, where=...), or add them up.",
        )
    return data.set_axis(index)


def align_start(model: Model, data: Any, start: Any) -> tuple[Model, Any]:
    """The model and the ``start`` of a fit, agreed on the date of ``t = 0``.

    That is ``start``, or else the model's own, or else the first row.
    """
    calendar_of(model)  # It must be a model.
    index = as_table(data).index
    if index.dtype.kind != "M":
        return model, start
    start = date_of_row(model.start or index.min() if start is None else start, "start")
    return anchored(model, start), start


def _time_axis(data: "DataFrame") -> "Index":
    """Row numbers would pass for days, so a column that holds the true times must not be missed."""
    import pandas as pd

    if data.index.dtype.kind not in "iu" or data.index.name is not None:
        return data.index
    dates = [column for _, column in data.items() if _holds_dates(column)]
    if len(dates) == 1:
        return pd.Index(dates[0])
    for name, column in data.items():
        if _holds_times(name, column) and not np.array_equal(column, data.index):
            raise DataError(
                f"The data is indexed by row numbers, but has a column {name!r}.",
                f"If that holds its times, pass data.set_index({name!r}). "
                "If the rows are the days, pass data.rename_axis('day').",
            )
    return data.index


def _holds_dates(column: "Series") -> bool:
    import pandas as pd

    first = next(iter(column.dropna()[:1]), None)
    written = isinstance(first, str) and is_date(first)
    return written or isinstance(first, datetime.date | np.datetime64 | pd.Period)


def _holds_times(name: Any, column: "Series") -> bool:
    if column.dtype.kind == "m" or _holds_dates(column):
        return True
    # "time (h)" and "study_day" rise row by row, and "cases per day" does not for long.
    roles = roles_of(name)
    # In English, "data" and abbreviations such as "se" are more often something else.
    plain = len(roles) == 1 and (len(str(name)) > 3 or roles[0] in ("day", "time"))
    named = _TIME_ROLES & set(roles) and "per" not in roles and key(name) != "data"
    return bool(named) and (plain or column.is_monotonic_increasing)


def _as_times(given: "Index") -> "Index":
    """Convert an index to dates or floats. Numbers such as 20200331 are dates."""
    import pandas as pd

    try:
        index = time_index(given, partial(date_of_row, argument="index"))
    except DataError as error:
        raise DataError(f"The data's {error.message}", _INDEX) from None
    if index.dtype.kind == "M" or given.dtype.kind == "m":
        return index
    numbers = index.to_numpy(dtype=float, na_value=np.nan)
    if names_calendar(index.name, "week"):
        check_wrapping(numbers, index.name)
    dates = dates_from_numbers(numbers)
    if dates is None or np.isnat(dates).any():
        return pd.Index(numbers, name=index.name)
    return pd.Index(dates)


def matching(name: Any, names: Iterable[Any]) -> Any:
    """The one of ``names`` that the reader would take ``name`` for, or else ``name`` itself."""
    texts = [other for other in names if isinstance(other, str)]
    if isinstance(name, str) and name not in texts:
        with suppress(DataError):
            return texts[column_named(name, texts)]
    return name


def column_of(table: "DataFrame", name: Any) -> Array:
    """A column as floats, with NaN for what is missing."""
    import pandas as pd

    name = matching(name, table.columns)
    count = list(table.columns).count(name)
    if not count:
        raise DataError(f"The data has no column {name!r}.", suggestion(name, table.columns))
    if count > 1:
        raise DataError(f"The data has {count} columns named {name!r}.", "Rename or drop one.")
    cells = table[name]
    readable = cells.astype(str) if cells.dtype.kind in "mM" else cells
    values = pd.to_numeric(readable, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (invalid := ~np.isfinite(values) & cells.notna().to_numpy()).any():
        calendar, row = Calendar.of_rows(table.index), invalid.argmax()
        when = calendar.at(calendar.times_of(table.index)[row])
        raise DataError(
            f"Column {name!r} holds '{cells.iloc[row]}' {when}.",
            "Give a finite number, or NaN if it is missing.",
        )
    return values
