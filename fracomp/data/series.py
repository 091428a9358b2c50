"""``read_series``: a file -> a DataFrame of numbers in order of time."""

import os
from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import attrs
import numpy as np

from fracomp.data.cells import CellSource, Wanted, listed, quoted
from fracomp.data.layout import TableLayout, column_named, find_layout
from fracomp.data.numbers import is_number
from fracomp.data.source import sheets_of
from fracomp.data.tables import Options, TableReader
from fracomp.data.weeks import SYSTEMS
from fracomp.support.errors import DataError
from fracomp.support.text import key

if TYPE_CHECKING:
    import pandas as pd


def read_series(
    path: str | os.PathLike[str],
    date: str | None = None,
    where: Mapping[str, object] | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    missing: str | float | Iterable[str | float] = (),
    sheet: str | int | None = None,
    encoding: str | None = None,
    weeks: str | None = None,
    add: bool | Literal["all"] = False,
    count: bool = False,
    absent: float | None = None,
) -> "pd.DataFrame":
    """Read a CSV, .xlsx or Parquet file of up to 1 GB into a table of floats, in order of time.

    The index holds dates, or floats if the file counts days or another unit. Timestamps are cut to
    the day unless the data are sub-daily, and a week, a month or a range is dated by its last day.
    An empty cell is NaN, and columns of text are left out. A wide table, whose columns are dates,
    gives one column, named by the values in ``where``.

    Args:
        path: The file.
        date: The column of dates or day numbers, if that is not plain.
        where: Keeps the rows with these values, as in ``{"region": "Lombardia"}``; ``""`` is an
            empty cell. Here and in ``date``, letter case and stray spaces do not matter. A date,
            or text such as ``"2024-10-27"``, matches that date however the file writes it.
        dayfirst: Whether 01/02/2020 is 1 February, where no date in the column shows it.
        decimal: ``"."`` or ``","``, where no number shows whether 1.234 is over a thousand.
        missing: Further cells that stand for no value, such as ``["<5", -999]``.
        sheet: The name of a sheet, or its position from 0, where several hold a table.
        encoding: That of a text file which is not UTF-8, UTF-16 or Windows-1252.
        weeks: ``"iso"`` or ``"mmwr"``, where neither the header nor a week 53 shows which.
        add: Add up the rows of each date. ``True`` refuses a row that seems to be the total of the
            others, and ``"all"`` adds every row regardless.
        count: The file has a row for each case. Gives the column ``count``, with 0 on empty days.
        absent: The value of the days, weeks or months that have no row, such as 0. With ``add``,
            also that of a part which has none.

    Returns:
        A DataFrame with a row for each time, and a column for each one that holds numbers.

    Raises:
        DataError: If the file cannot be read, or could be read in two ways.
    """
    several = isinstance(missing, Iterable) and not isinstance(missing, str)
    blanks = frozenset(map(key, missing if several else [missing]))  # type: ignore[arg-type]
    where = {} if where is None else where
    weeks = weeks.lower() if isinstance(weeks, str) else weeks
    options = Options(where, dayfirst, decimal, blanks, weeks, add, count, absent)
    _check(path, date, encoding, options)
    try:
        sheets = sheets_of(Path(os.path.expanduser(path)), sheet, encoding, decimal)
        page, layout = _table_in(sheets, date, options)
        width = len(layout.names)
        as_text = {column_named(name, layout.names) for name in where}
        if layout.wide or (any(map(is_number, blanks)) and not count):
            as_text.update(range(width))
        # A list of cases repeats its dates, unless they are timestamps.
        first = (row[j] for row in page.head[layout.start :] for j in layout.time if j < len(row))
        if tally := count and not any(":" in cell for cell in first):
            as_text.update(layout.time)
        plain = not (layout.counted or layout.time[1:] or layout.time[0] in as_text)
        dated = layout.time[0] if plain else None
        body = page.body(Wanted(layout.start, width, as_text, dated, tally))
        unnamed = [f"column {j + 1}" for j in range(width, len(body.columns))]
        layout = attrs.evolve(layout, names=layout.names + unnamed)
        return TableReader(page, layout, body, options).read()
    except DataError as error:
        raise DataError(f"{os.fspath(path)}: {error.message}", error.hint) from error.__cause__


def _table_in(
    sheets: dict[str, CellSource], date: str | None, options: Options
) -> tuple[CellSource, TableLayout]:
    layouts, errors = {}, {}
    for name, sheet in sheets.items():
        try:
            layouts[name] = find_layout(sheet.head, date, options.weeks, options.count)
        except DataError as error:
            errors[name] = error
    if len(layouts) > 1:
        raise DataError(
            f"Several sheets hold a table: {listed(list(layouts))}.",
            hint=f"Choose one, as in sheet={quoted(next(iter(layouts)))}.",
        )
    if layouts:
        name, layout = layouts.popitem()
        return sheets[name], layout
    name = max(errors, key=lambda name: sum(map(len, sheets[name].head)))
    place = f"Sheet {quoted(name)}: " if len(sheets) > 1 else ""
    raise DataError(place + errors[name].message, errors[name].hint)


def _check(path: object, date: object, encoding: object, options: Options) -> None:
    where, dayfirst, decimal, _, weeks, add, count, absent = attrs.astuple(options, recurse=False)
    single = isinstance(where, Mapping) and all(
        isinstance(value, str) or not isinstance(value, Iterable) for value in where.values()
    )
    named = isinstance(path, str | os.PathLike) and isinstance(os.fspath(path), str)
    adds = add == "all" if isinstance(add, str) else isinstance(add, bool | np.bool_)
    is_mark = isinstance(decimal, str | None) and decimal in (None, ".", ",")
    for name, value, sound, wanted in (
        ("path", path, named, "the path of a file"),
        ("date", date, isinstance(date, str | None), "the name of a column"),
        ("where", where, single, "one value for each column, as in {'region': 'Lombardia'}"),
        ("dayfirst", dayfirst, isinstance(dayfirst, bool | np.bool_ | None), "True or False"),
        ("decimal", decimal, is_mark, "'.' or ','"),
        ("encoding", encoding, isinstance(encoding, str | None), "a name such as 'cp1250'"),
        ("weeks", weeks, weeks in (None, *SYSTEMS), "'iso' or 'mmwr'"),
        ("add", add, adds, "True, False or 'all'"),
        ("count", count, isinstance(count, bool | np.bool_), "True or False"),
        ("count", count, not (adds and add and count is True), "add=True or count=True, not both"),
        ("absent", absent, isinstance(absent, Real | None), "a number, such as 0"),
    ):
        if not sound:
            raise DataError(f"{name}={value!r:.80} cannot be used.", hint=f"Give {wanted}.")
