"""The rows of a long or a wide table, as times and columns of numbers."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Literal

import attrs
import numpy as np

from fracomp.data import dates, selection
from fracomp.data.cells import (
    BadCell,
    Body,
    CellSource,
    distinct,
    listed,
    quoted,
    read_each,
)
from fracomp.data.dates import FORMS, is_date, midnights, month_named
from fracomp.data.layout import TableLayout, column_named
from fracomp.data.numbers import MISSING, Numbers, is_number, number, shared_mark
from fracomp.data.order import check_order, check_weeks
from fracomp.data.spans import month_ends, range_ends, read_months
from fracomp.data.weeks import week_dates, weeks_in
from fracomp.support.column_names import is_total, names_calendar, roles_of
from fracomp.support.errors import DataError, warn
from fracomp.support.periods import note_starts
from fracomp.support.text import key, tidy

if TYPE_CHECKING:
    from pandas import DataFrame


@attrs.frozen
class Options:
    """The arguments of ``read_series`` that bear on the cells. ``missing`` is the user's own."""

    where: Mapping[str, object]
    dayfirst: bool | None
    decimal: str | None
    missing: frozenset[str]
    weeks: str | None
    add: bool | Literal["all"]
    count: bool
    absent: float | None


@attrs.frozen
class TableReader:
    source: CellSource
    layout: TableLayout
    body: Body
    options: Options

    def read(self) -> "DataFrame":
        if not len(self.body.rows):
            raise DataError("There are no rows under the header.", "Download or save it again.")
        table = self._wide() if self.layout.wide else self._long()
        if self.options.absent is not None:
            table = selection.filled(table, self.options.absent, None)
        if not self.layout.wide:
            note_starts(table, self.layout.time_name)
        return table

    def _frame(self, times: np.ndarray, columns: dict[str, np.ndarray]) -> "DataFrame":
        import pandas as pd

        index = pd.Index(times, name="date" if times.dtype.kind == "M" else self.layout.unit)
        return pd.DataFrame(np.array(list(columns.values()), float).T, index, list(columns))

    def _long(self) -> "DataFrame":
        names, body, options = self.layout.names, self.body, self.options
        chosen = selection.picked_by(options.where, names, body, options.dayfirst)
        others = {j: cells for j, cells in enumerate(body.columns) if j not in self.layout.time}
        times, days = self._times(others, chosen)
        undated = np.isnan(times)
        picked = self._dated(chosen, undated, others)
        self._check_last_row(picked)
        if options.count:
            return self._counted(times[picked], picked, days)
        self._check_lengths(picked)
        if (clock := self._clock(times, picked)) is not None:
            times = times + clock
            others = {j: cells for j, cells in others.items() if j != self.layout.clock}
        if not options.add:
            times = self._across_clock_changes(times, picked)
        if ((order := times[picked])[1:] < order[:-1]).any():
            check_order(order, body.rows[picked], bool(options.add))
            picked = picked[np.argsort(order, kind="stable")]
        labels = {names[j]: cells for j, cells in others.items()}
        if options.add:
            index = midnights(times[picked]) if times.dtype.kind == "M" else times[picked]
            table = self._frame(index, self._numbers(others, picked, undated))
            return self._added(table, labels, picked)
        index = selection.daily(times[picked], picked, labels, body.rows, self.layout.unit)
        return self._frame(index, self._numbers(others, picked, undated))

    def _added(
        self, table: "DataFrame", labels: dict[str, np.ndarray], picked: np.ndarray
    ) -> "DataFrame":
        """The sums by time of a table whose rows are the ``picked`` ones."""
        if self.options.add == "all":
            return selection.added(table, self.options.absent or 0)
        selection.check_parts(
            table, {n: cells[picked] for n, cells in labels.items()}, self.body.rows[picked]
        )
        return selection.added(table, self.options.absent)

    def _counted(self, times: np.ndarray, picked: np.ndarray, period: int | None) -> "DataFrame":
        times = midnights(times) if times.dtype.kind == "M" else np.floor(times)
        check_order(times, self.body.rows[picked], repeated=True)
        codes, days = distinct(times)
        table = self._frame(days, {"count": np.bincount(codes, self._repeats(picked))}).sort_index()
        return selection.filled(table, self.options.absent or 0, period)

    def _repeats(self, picked: np.ndarray) -> np.ndarray:
        return np.ones(len(picked), int) if self.body.repeats is None else self.body.repeats[picked]

    def _numbers(
        self, others: dict[int, np.ndarray], picked: np.ndarray, undated: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The ``picked`` rows of the columns that hold numbers."""
        names, options = self.layout.names, self.options
        for j in {column_named(name, names) for name in options.where} & set(others):
            if not is_number(others[j][picked[0]]):
                del others[j]
        # The whole of a column shows how it is written; only the rows picked have to be sound.
        missing = MISSING | options.missing
        texts = {
            j: self._as_numbers(np.where(undated, "", cells) if undated.any() else cells, missing)
            for j, cells in others.items()
            if cells.dtype == object
        }
        numeric = {j: column for j, column in texts.items() if column.numeric}
        mark = shared_mark(numeric.values(), self.body.decimal)
        columns, doubts = {}, []
        for j, cells in others.items():
            if j not in texts:
                values = cells[picked]
            elif j in numeric:
                with self._in_column(j):
                    values = numeric[j].values(picked, options.decimal, mark)
                if options.add and numeric[j].percent[picked].any():
                    doubts.append(
                        f"Column {quoted(names[j])} was left out: percentages do not add."
                    )
                    continue
            else:
                # A label, such as "80+", comes again and again.
                label = 2 * len(distinct(cells[picked])[1]) <= len(picked)
                cell = texts[j].look_alike(picked)
                if cell and (is_number(cell) or not (label or is_date(cell))):
                    doubts.append(
                        f"Column {quoted(names[j])} was left out as text, though it has cells such "
                        f"as {quoted(cell)}. Remove any units, and name words with missing=."
                    )
                continue
            if names[j] != f"column {j + 1}" or not np.isnan(values).all():
                columns[names[j]] = values
        if not columns:
            raise DataError(
                f"No column but {quoted(names[self.layout.time[0]])} holds numbers"
                f"{' that can be added' if options.add else ''}.",
                hint="Write numbers without units. If each row is one case, pass count=True.",
            )
        for doubt in doubts:
            warn(doubt)
        return columns

    def _as_numbers(self, cells: np.ndarray, missing: frozenset[str] = MISSING) -> Numbers:
        return Numbers(cells, missing, commas=self.source.separator == ",")

    def _times(
        self, others: dict[int, np.ndarray], picked: np.ndarray
    ) -> tuple[np.ndarray, int | None]:
        """Dates or day numbers, with NaT or NaN where a cell is neither.

        Also the days in the period that a cell names, or None for months and ranges.
        """
        time, options = self.layout.time, self.options
        names, cells = [self.layout.names[j] for j in time], self.body.columns[time[-1]]
        of_weeks = bool(options.weeks) or names_calendar(names[-1], "week")
        of_months = not of_weeks and names_calendar(names[-1], "month")
        if len(time) == 3:
            return dates.dates_from_fields(*(self._counts(j, others) for j in time)), 1
        if len(time) == 2 and of_months:
            return month_ends(*(self._counts(j, others) for j in time)), None
        with self._in_column(time[-1]):
            if not self.layout.counted and len(time) == 1:
                return self._dates(cells, names, of_weeks)
            values = self._counts(time[-1], others)
            if len(time) == 2 and cells.dtype == object:  # Such as "KW 14".
                values = np.where(np.isnan(values), weeks_in(cells, bare=True)[1], values)
            if self._ends_in_total(values):
                values = np.r_[values[:-1], np.nan]
            joined = (values > 1900_00) & (values < 2100_00) & (np.abs(values % 100 - 27) <= 26)
            joined = joined[~np.isnan(values)].all()
            year = self._counts(time[0], others) if len(time) == 2 else None
            if of_months and joined:
                return month_ends(values // 100, values % 100), None
            if of_weeks and joined:
                year, values = values // 100, values % 100
            elif year is not None:
                values = np.where(np.isnan(year), np.nan, values)
                # Weeks that count on past the end of a year need no year.
                year = None if (values > 53).any() else year
            if of_weeks and len(known := picked[~np.isnan(values[picked])]):
                check_weeks(values[known], names[-1], None if year is None else year[known])
            if year is not None:
                return week_dates(year, values, 7, names, options.weeks), 7
            roles = set(roles_of(names[-1]))
            called_date = "date" in roles or ("week" in roles and bool(roles & {"start", "end"}))
            as_dates = dates.dates_from_numbers(values, self.source.epoch if called_date else None)
            # Neither 202011, a month or a week, nor the seconds since 1970 are a count of days.
            unlike_days = values > (1500 if called_date or joined else 1e8)
            if as_dates is None and unlike_days.any():
                position = int(unlike_days.argmax())
                raise self._no_date(position, cells[position], counted=False)
            return values if as_dates is None else as_dates, 1

    def _dates(
        self, cells: np.ndarray, names: list[str], bare: bool
    ) -> tuple[np.ndarray, int | None]:
        """As ``_times``, for cells that hold dates, or labels of weeks, months or ranges."""
        times = dates.local_midnights(dates.read_dates(cells, self.options.dayfirst), cells)
        rest = np.flatnonzero(np.isnat(times))
        # Among dates, 2020-11 is no week.
        found = weeks_in(cells[rest], bare and len(rest) == len(cells))
        if not (found[0] > 0).any():
            if len(rest) < len(cells):
                return times, 1
            ends = range_ends(cells, self.options.dayfirst)
            return read_months(cells) if np.isnat(ends).all() else ends, None
        fields = np.full((3, len(cells)), np.nan)
        fields[:, rest] = found
        labelled = np.flatnonzero(fields[0] > 0)
        year, week, day = fields
        check_weeks(week[labelled], names[-1], year[labelled])
        notation = bool(re.search(r"\d[- ]?k?w\d|kw", key(cells[labelled[0]])))
        weeks = week_dates(year, week, day, names, self.options.weeks, notation)
        return np.where(np.isnat(times), weeks, times), 7 if (day[labelled] == 7).all() else 1

    def _ends_in_total(self, values: np.ndarray) -> bool:
        """Whether the last row is called a total, and its day or week number is a sum as well."""
        named = any(isinstance(c[-1], str) and is_total(c[-1]) for c in self.body.columns)
        return named and len(values) > 2 and values[-1] == np.nansum(values[:-1]) > values[-2]

    def _across_clock_changes(self, times: np.ndarray, picked: np.ndarray) -> np.ndarray:
        """Sub-daily timestamps with offsets from UTC, all by the clock of the earliest."""
        cells = self.body.columns[self.layout.time[0]]
        if times.dtype.kind != "M" or cells.dtype != object:
            return times
        ends = cells[picked[[0, -1]]]
        if not dates.utc_offsets(ends).any() and not any(re.search(r"(?i)z|\+00", c) for c in ends):
            return times
        if len(distinct(midnights(times[picked]))[1]) == len(picked):
            return times
        offsets = dates.utc_offsets(cells)
        return times - offsets + offsets[picked[times[picked].argmin()]]

    def _clock(self, times: np.ndarray, picked: np.ndarray) -> np.ndarray | None:
        """The time of day, if the dates have none and a column of its own gives it."""
        j = self.layout.clock
        if j is None or times.dtype.kind != "M" or self.body.columns[j].dtype != object:
            return None
        if (times[picked] != midnights(times[picked])).any():
            return None
        clock = dates.times_of_day(self.body.columns[j])
        return None if np.isnat(clock[picked]).any() else clock

    def _counts(self, j: int, others: dict[int, np.ndarray]) -> np.ndarray:
        """The numbers in a column of years, months, weeks or days, with NaN for other cells."""
        cells = self.body.columns[j]
        if cells.dtype != object:
            return cells
        if j in self.layout.time[:-1]:  # A year saved as 2.020 is no fraction.
            cells = read_each(partial(re.sub, r"^(\d)\W(?=\d{3}$)", r"\1"), cells, object)
        if names_calendar(self.layout.names[j], "month"):
            cells = read_each(lambda cell: str(month_named(cell) or cell), cells, object)
        column, sound = self._as_numbers(cells), np.flatnonzero(read_each(is_number, cells, bool))
        samples = (self._as_numbers(c[:1000]) for c in others.values() if c.dtype == object)
        mark = shared_mark((sample for sample in samples if sample.numeric), self.body.decimal)
        values = np.full(len(cells), np.nan)
        with self._in_column(j):
            values[sound] = column.values(sound, self.options.decimal, mark)
        return values

    def _dated(
        self, picked: np.ndarray, undated: np.ndarray, others: dict[int, np.ndarray]
    ) -> np.ndarray:
        """Pass over notes, totals and repeated headers. Any other row needs its date."""
        time, options = self.layout.time[-1], self.options
        rows = picked[undated[picked]]
        if options.count:  # There may be very many, and a row with two cells filled is no note.
            plain = read_each(lambda c: key(c) in MISSING, self.body.columns[time][rows], bool)
            plain &= sum(_has_value(cells[rows]) for cells in others.values()) > 1
            left_out, rows = rows[plain].tolist(), rows[~plain]
        else:
            left_out = []
        excused = MISSING | options.missing if options.count else options.missing
        for position in rows:
            fields = [self.body.columns[j][position] for j in self.layout.time]
            if self._is_record(fields, [cells[position] for cells in others.values()]):
                if not any(key(field) in excused for field in fields):
                    with self._in_column(time):
                        raise self._no_date(position, fields[-1], self.layout.counted)
                left_out.append(position)
        if undated[picked].all():
            with self._in_column(time):
                cell = self.body.columns[time][picked[0]]
                raise self._no_date(picked[0], cell, self.layout.counted)
        if left_out:
            self._warn_undated(np.sort(left_out), others)
        return picked[~undated[picked]]

    def _is_record(self, fields: list[object], rest: list[object]) -> bool:
        """Whether a row, split into its time and the rest, is data and not a note or a total."""
        cell, texts = key(fields[-1]), [key(c) for c in rest if isinstance(c, str)]
        stated = [key(field) for field in fields if key(field) not in ("", "nan")]
        # "Total" in another column may be a region, and excuses no mistyped date.
        totals = stated if stated and not all(map(is_number, stated)) else texts
        if any(map(is_total, totals)) or cell == key(self.layout.time_name):
            return False
        # A row pasted in with another separator is all in one cell.
        parts = re.split(r"[,;|\t]", cell)
        if len(parts) > 1 and all(is_number(part) or is_date(part) for part in parts[:2]):
            return True
        if self.options.count:  # A case may have no number, but a note is a phrase.
            filled_in = [*stated, *filter(None, texts)]
            if len(filled_in) > 1 or is_date(cell) or any(" " not in text for text in filled_in):
                return True
        return any(is_number(c) if isinstance(c, str) else c == c for c in rest)

    def _warn_undated(self, rows: np.ndarray, others: dict[int, np.ndarray]) -> None:
        held = [
            f"{self.layout.names[j]} " + " + ".join(quoted(cell).strip("'") for cell in cells[rows])
            for j, cells in others.items()
            if not self.options.count and len(rows) < 10 and is_number(str(cells[rows[0]]))
        ]
        warn(
            f"{self._repeats(rows).sum():,} row(s) with no date were left out, from row "
            f"{self.body.rows[rows[0]]}{': ' * bool(held)}{', '.join(held[:6])}."
        )

    def _no_date(self, position: int, cell: object, counted: bool) -> BadCell:
        if key(cell) in ("", "nan"):
            return BadCell(position, "the date is missing", "Fill it in, or delete the row.")
        if re.fullmatch(r"\d{4}\W?\d\d(\.0)?", key(cell)):
            hint = f"If it is a week, pass weeks='iso' or 'mmwr'. Otherwise write it as {FORMS}."
            return BadCell(position, f"{quoted(cell)} is not a date", hint)
        if counted or is_date(str(cell)):
            what = "date" if not counted else "week" if len(self.layout.time) == 2 else "day"
            if counted and names_calendar(self.layout.time_name, "month"):
                what = "month"
            check = "" if self.options.dayfirst is None else ", or check dayfirst="
            fault = f"{quoted(cell)} is not a valid {what}"
            return BadCell(position, fault, f"Correct it{check}.")
        leave = (
            "" if re.search(r"\d", str(cell)) else f" missing=[{quoted(cell)}] leaves its row out."
        )
        return BadCell(position, f"{quoted(cell)} is not a date", f"Write it as {FORMS}.{leave}")

    @property
    def _width(self) -> int:
        """The number of columns, up to the last that has a name."""
        names = enumerate(self.layout.names, 1)
        return max((j for j, name in names if name != f"column {j}"), default=0)

    def _check_last_row(self, picked: np.ndarray) -> None:
        """Refuse a last row that was cut off, since its last number may have lost digits."""
        lengths, line = self.body.lengths, self.source.last_line
        if picked[-1] != len(self.body.rows) - 1:
            return
        cut = bool(line.count('"') % 2 and re.search(r'(^|\W)"[^"]*$', line))  # An open quote.
        if lengths is not None and lengths[-1] < self._width and self.source.separator != " ":
            cut = bool(line) or (len(lengths) > 1 and lengths[-1] < lengths[:-1].min())
        elif line and len(picked) > 2 and not (self.layout.wide or self.options.count):
            # With one digit fewer, a count is at most a tenth of what it was.
            cells = self.body.columns[-1][picked[-4:]]
            *before, last = (number(tidy(str(cell)), ".") for cell in cells)
            cut = cut or all(count >= 100 and 0 < 5 * last < count for count in before)
        if cut:
            raise DataError(
                f"The file seems to be cut off in its last row, {self.body.rows[-1]}.",
                hint="Download it again, or delete that row. If the row is whole, give it a cell "
                "for each column, and a line end.",
            )

    def _check_lengths(self, picked: np.ndarray) -> None:
        """A short row may have lost any of its cells, not only the last."""
        lengths, width = self.body.lengths, self._width
        if lengths is None or not len(short := picked[lengths[picked] < width]):
            return
        row, length = self.body.rows[short[0]], lengths[short[0]]
        problem = f"Row {row} has {length} cells, but the header has {width}."
        if self.source.separator == " ":
            raise DataError(problem, hint="Write NA for a missing value, or separate with commas.")
        more = f" So it is with {len(short) - 1:,} more." if len(short) > 1 else ""
        warn(f"{problem}{more} The last cells were taken as missing.")

    def _wide(self) -> "DataFrame":
        names, body, time = self.layout.names, self.body, np.array(self.layout.time)
        # Two columns with one date were given different names.
        headings = np.array([re.sub(r" \(column \d+\)$", "", names[j]) for j in time], dtype=object)
        try:
            times, _ = self._dates(headings, [names[time[0]]], bare=False)
            if np.isnat(times).any():
                position = int(np.isnat(times).argmax())
                raise self._no_date(position, headings[position], counted=False)
        except BadCell as bad:
            raise bad.at(self.layout.header + 1, names[time[bad.position]]) from None
        order = np.argsort(times, kind="stable")
        days = midnights(times[order])
        index = days if (days[1:] != days[:-1]).all() else times[order]
        if (twice := index[1:] == index[:-1]).any():
            twins = listed([names[j] for j in time[order[twice.argmax() :][:2]]])
            raise DataError(f"The columns {twins} have the same date.", hint="Keep one of them.")

        cells = np.stack([body.columns[j] for j in time], axis=1)
        labels = {names[j]: body.columns[j] for j in np.setdiff1d(range(len(names)), time)}
        picked = selection.picked_by(self.options.where, names, body, self.options.dayfirst)
        if len(picked) > 1:  # A note under the table is no row of it.
            numeric = read_each(is_number, cells[picked].ravel(), bool)
            used = numeric.reshape(len(picked), -1).any(axis=1)
            picked = picked[used] if used.any() else picked
        if len(picked) > 1 and not self.options.add:
            raise selection.several_rows("", picked, labels, body.rows)
        self._check_last_row(picked)
        self._check_lengths(picked)
        mark = shared_mark([c for c in map(self._as_numbers, labels.values()) if c.numeric], None)
        numbers = self._as_numbers(cells.ravel(), MISSING | self.options.missing)
        try:
            places = (picked[:, None] * len(time) + order).ravel()
            values = numbers.values(places, self.options.decimal, mark)
        except BadCell as bad:
            row, column = divmod(bad.position, len(time))
            raise bad.at(body.rows[row], names[time[column]]) from None
        shared = [c[picked[0]] for c in labels.values() if len(set(c[picked])) == 1]
        words = ", ".join(tidy(cell) for cell in shared if tidy(cell) and not is_number(cell))
        name = ", ".join(filter(None, map(selection.label_of, self.options.where.values())))
        table = self._frame(np.tile(index, len(picked)), {name or words or "value": values})
        return self._added(table, labels, picked.repeat(len(time))) if len(picked) > 1 else table

    @contextmanager
    def _in_column(self, j: int) -> Iterator[None]:
        try:
            yield
        except BadCell as bad:
            raise bad.at(self.body.rows[bad.position], self.layout.names[j]) from None


def _has_value(cells: np.ndarray) -> np.ndarray:
    return cells != "" if cells.dtype == object else ~np.isnan(cells)
