"""A DataFrame or a Series, however it was made, as columns of floats against time."""

import datetime
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fracomp.data.dates import dates_from_numbers, is_date
from fracomp.data.order import check_weeks
from fracomp.model import Model, anchored, calendar_of
from fracomp.support.arrays import Array
from fracomp.support.calendar import Calendar, date_of_row, time_index
from fracomp.support.column_names import find_column, mentions_time, names_calendar, roles_of
from fracomp.support.errors import DataError, suggestion

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series

_INDEX = "Index it by dates or day numbers, as read_series() does."


def as_table(data: Any) -> "DataFrame":
    """Return the data as a DataFrame in its own order, indexed by distinct dates or floats."""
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
    index = _as_times(_index_of_times(data))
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
    """Settle the date of ``t = 0`` for dated data, and return the model and ``start`` with it.

    It is ``start``, or else the model's own start, or else the date of the first row.
    """
    calendar_of(model)  # It must be a model.
    index = as_table(data).index
    if index.dtype.kind != "M":
        return model, start
    start = date_of_row(model.start or index.min() if start is None else start, "start")
    return anchored(model, start), start


def _index_of_times(data: "DataFrame") -> "Index":
    """Return the index or, if that only numbers the rows, the one column of dates.

    Row numbers would pass for days, so they are refused if another column seems to hold the times.
    """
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
    # A short word such as "se", or one within a phrase, counts only if the column keeps rising.
    roles = roles_of(name)
    is_plain = len(roles) == 1 and (len(str(name)) > 3 or roles[0] in ("day", "time"))
    return mentions_time(name) and (is_plain or column.is_monotonic_increasing)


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
        check_weeks(numbers, index.name)
    dates = dates_from_numbers(numbers)
    if dates is None or np.isnat(dates).any():
        return pd.Index(numbers, name=index.name)
    return pd.Index(dates)


def matching(name: Any, names: Iterable[Any]) -> Any:
    """The one of ``names`` that the reader would take ``name`` for, or else ``name`` itself."""
    texts = [other for other in names if isinstance(other, str)]
    place = find_column(name, texts) if isinstance(name, str) and name not in texts else None
    return name if place is None else texts[place]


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
