"""Where the table lies in a sheet: its header, its first row, and which way time runs."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

import attrs

from fracomp.data.cells import listed, quoted
from fracomp.data.dates import FORMS, is_date, month_named
from fracomp.data.numbers import MISSING, is_number, number
from fracomp.data.spans import is_span
from fracomp.data.weeks import week_in
from fracomp.support.column_names import (
    find_column,
    mentions_time,
    names_calendar,
    names_time,
    roles_of,
    words_of,
)
from fracomp.support.errors import DataError, suggestion
from fracomp.support.text import key, tidy

_CLOCKS = (["time"], ["clock"])


@attrs.frozen
class TableLayout:
    """``header`` and ``start`` index rows. ``time`` indexes the columns that hold the time.

    In a wide table those are all the dated columns. In a long one they are a single column, the
    year and the week or month, or the year, month and day; ``counted`` says that they hold numbers
    rather than dates. ``clock`` is a further column that may hold the time of day.
    """

    names: list[str]
    header: int
    start: int
    time: list[int]
    wide: bool = False
    counted: bool = False
    clock: int | None = None

    @property
    def time_name(self) -> str:
        """The name of the column of times, or of the finest of several."""
        return self.names[self.time[-1]]

    @property
    def unit(self) -> str:
        """What numbers in place of dates count: days, or whatever their column is called."""
        return "day" if {"date", "day"} & set(roles_of(self.time_name)) else self.time_name


def find_layout(
    head: list[list[str]], date: str | None, weeks: str | None, line_list: bool
) -> TableLayout:
    # Months and ranges are the last resort, since beside dates or weeks they are mere labels.
    try:
        return _layout(head, date, weeks, line_list, is_date)
    except DataError as error:
        with suppress(DataError):
            return _layout(head, date, weeks, line_list, lambda c: is_date(c) or is_span(c))
        raise error


def _layout(
    head: list[list[str]],
    date: str | None,
    weeks: str | None,
    line_list: bool,
    is_time: Callable[[str], bool],
) -> TableLayout:
    rows = ("".join(_kind(cell, is_time) for cell in row) for row in head)
    kinds = {i: text for i, text in enumerate(rows) if text.strip()}
    if not kinds:
        raise DataError("There is nothing in it.", hint="Download or save the file again.")
    valued = [text for text in kinds.values() if _has_values(text)]
    if not valued:
        raise DataError(
            "No row has a date or a number.",
            hint="It needs a header and rows of data, split by commas, semicolons or tabs.",
        )
    if not line_list and (layout := _wide(head, kinds)):
        if date is not None:
            raise DataError("The dates are the names of the columns.", hint="Leave out date=.")
        return layout
    counts = Counter(j for text in valued for j, kind in enumerate(text) if kind == "d")
    records = [text for text in valued if "n" in text]
    # In a list of cases, most may lack the date that is wanted.
    dated = [j for j in sorted(counts) if line_list or 2 * counts[j] >= len(records)]
    dated = [j for j in dated if counts[j] > 1 or any(text[j : j + 1] == "d" for text in records)]
    header = _above_dates(head, kinds, dated, date) if dated else _above_counts(head, kinds, date)
    start = next((i for i in kinds if i > header and _has_values(kinds[i])), len(head))
    start = header + 1 if line_list else start
    names = _names(head, kinds, header, start)
    weekly = _year_and("week", names, head[start:], date, weeks)
    numbered = weekly or _year_and("month", names, head[start:], date, None)
    if line_list and dated:  # A column of dates may be empty as far as the head goes.
        used = {j for row in head[start:] for j, cell in enumerate(row) if key(cell) not in MISSING}
        dated += [j for j, name in enumerate(names) if j not in used and "date" in roles_of(name)]
    time = _time(names, dated, date, numbered, line_list)
    # A row with 2020-11 and no number is data too.
    labelled = (i for i in range(header + 1, start) if any(map(_is_week, head[i][time[-1] :][:1])))
    start = next(labelled, start)
    under = "".join(text[time[0] : time[0] + 1] for i, text in kinds.items() if i >= start)
    clocks = (j for j, name in enumerate(names) if roles_of(name) in _CLOCKS and j not in time)
    counted = under.count("n") > under.count("d")
    return TableLayout(names, header, start, time, counted=counted, clock=next(clocks, None))


def column_named(name: object, names: list[str]) -> int:
    if (found := find_column(name, names)) is not None:
        return found
    raise DataError(f"There is no column {quoted(name)}.", suggestion(name, names))


def _kind(cell: str, is_time: Callable[[str], bool]) -> str:
    """One letter: a date, a number, text, or a space for nothing."""
    return " " if not cell.strip() else "n" if is_number(cell) else "d" if is_time(cell) else "t"


def _is_week(cell: str) -> bool:
    """Whether a cell could hold a year and a week, be it saved as a number: 202,011 or 202011.0."""
    found = week_in(re.sub(r"^(\d{3})\W?(\d{3})([.,]0+)?$", r"\1\2", tidy(cell)), bare=True)
    return found is not None and found[0] > 0


def _has_values(kinds: str) -> bool:
    return "n" in kinds or "d" in kinds


def _filled(kinds: str) -> int:
    return len(kinds) - kinds.count(" ")


def _wide(head: list[list[str]], kinds: dict[int, str]) -> TableLayout | None:
    """A row of dates with numbers under them."""
    header = max(kinds, key=lambda i: kinds[i].count("d"))
    dated = [j for j, kind in enumerate(kinds[header]) if kind == "d"]
    if len(dated) < 2:
        return None
    under = {
        i: "".join(text[j] for j in dated if j < len(text))
        for i, text in kinds.items()
        if i > header
    }
    every = "".join(under.values())
    if "d" in every or "n" not in every:
        return None
    # A column among the dates, or one named like them, is a date with a fault and not a label.
    time = [
        j
        for j, cell in enumerate(head[header])
        if kinds[header][j] == "d"
        or (dated[0] < j < dated[-1] and key(cell) not in MISSING)
        or re.fullmatch(r"\d+[-/.]\d+[-/.]\d+", tidy(cell))
    ]
    start = next(i for i in under if "t" not in under[i] or "n" in under[i])
    return TableLayout(_names(head, kinds, header, header), header, start, time, wide=True)


def _above_dates(
    head: list[list[str]], kinds: dict[int, str], dated: list[int], date: str | None
) -> int:
    """Of the titles, notes and units above the first dated row, the one most like a header."""
    rows = [i for i, text in kinds.items() if any(text[j : j + 1] == "d" for j in dated)]
    # With no numbers, as in a list of cases, a date in a title is told by the header under it.
    plain = (i for i in rows if set(next((t for k, t in kinds.items() if k > i), "")) != {"t"})
    first = next((i for i in rows if "n" in kinds[i]), next(plain, rows[0]))
    above = [i for i, text in kinds.items() if i < first and "d" not in text]
    if not above:
        raise DataError(
            f"The data begin in row {first + 1}, with no header above them.",
            hint="Add a row that names the columns.",
        )

    def rank(i: int) -> tuple[int, ...]:
        row, text = head[i], kinds[i]
        labels = [key(row[j]) for j in dated if j < len(row)] if _filled(text) > 1 else []
        roles = {role for label in labels for role in roles_of(label)}
        return (
            2 * _filled(text) >= _filled(kinds[first]) and len(text.rstrip()) > 1,
            date is not None and key(date) in labels,
            bool(roles & {"date", "day", "time", "week", "period"}),
            len({key(cell) for cell, kind in zip(row, text, strict=True) if kind == "t"}),
            all(k in kinds for k in range(i, above[-1])),
            -i,
        )

    return max(above, key=rank)


def _above_counts(head: list[list[str]], kinds: dict[int, str], date: str | None) -> int:
    """With no dates to go by: the fullest row of words, or the one that names the time."""

    def rank(i: int) -> tuple[int, ...]:
        names = [key(cell) for cell in head[i]]
        timed = key(date) in names if date is not None else any(map(_names_any_time, names))
        words = {name for name, kind in zip(names, kinds[i], strict=True) if kind == "t"}
        return _filled(kinds[i]) > 1 and timed, len(words), -i

    last = max(i for i, text in kinds.items() if _has_values(text))
    return max([i for i in kinds if i < last] or kinds, key=rank)


def _names_any_time(name: str) -> bool:
    return names_time(name) or names_calendar(name, "week") or names_calendar(name, "month")


def _names(head: list[list[str]], kinds: dict[int, str], header: int, start: int) -> list[str]:
    """One name for each column, and no two alike."""
    names = [" ".join(_composed(cell).split()) for cell in head[header]]
    for other in (header + 1, header - 1):
        if other in kinds and other < start and not _has_values(kinds[other]):
            names = _joined(names, head[other], above=other < header)
    counts = Counter(names)
    return [
        f"column {j}" if not name else name if counts[name] == 1 else f"{name} (column {j})"
        for j, name in enumerate(names, 1)
    ]


def _composed(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.replace("\ufeff", ""))


def _joined(names: list[str], other: list[str], above: bool) -> list[str]:
    """Names from a header of two rows, such as "Cases new", where one row is not enough."""
    other = [tidy(cell) for cell in other[: len(names)]] + [""] * (len(names) - len(other))
    named = [name for name in names if name]
    unnamed = not above and any(cell and not names[j] for j, cell in enumerate(other))
    if len(set(named)) == len(named) and not unnamed:
        return names
    joined, group = [], ""
    for upper, lower in zip(*((other, names) if above else (names, other)), strict=True):
        # A merged cell is saved in the first of the columns that it spans.
        group = upper or (group if lower else "")
        joined.append(f"{group} {lower}".strip())
    return joined if len(set(filter(None, joined))) == len(list(filter(None, joined))) else names


def _time(
    names: list[str], dated: list[int], date: str | None, numbered: list[int], line_list: bool
) -> list[int]:
    roles = [roles_of(name) for name in names]
    found = [j for j in dated if j < len(names)]
    if date is not None:
        named = column_named(date, names)
        return numbered if numbered and named not in dated else [named]
    year, month, day = (
        [j for j, role in enumerate(roles) if role == [field]] for field in ("year", "month", "day")
    )
    if not found and month and day:
        if year:
            return [year[0], month[0], day[0]]
        raise DataError(
            "There are columns of months and days, but none of years.",
            hint="Add one. If the days count on from month to month, name their column with date=.",
        )
    if not found:  # A column called "data" is taken for the dates only if it comes first.
        found = [j for j, name in enumerate(names) if names_time(name)]
        found = [j for j in found if j == 0 or mentions_time(names[j])]
    if not found and numbered:
        return numbered
    if len(found) > 1:
        found = [j for j in found if roles[j] == ["date"]] or found
    # A count belongs to the period that ends at its date.
    ends = [j for j in found if "end" in roles[j]]
    if len(ends) == 1 and not line_list:
        others = (roles[j] for j in found if j not in ends)
        found = ends if any("start" in role or "week" in role for role in others) else found
    if len(found) > 1:
        best = min(found, key=lambda j: ("start" in roles[j], j not in ends))
        raise DataError(
            f"Several columns hold times: {listed([names[j] for j in found])}.",
            hint=f"Choose one, as in date={quoted(names[best])}.",
        )
    if not found:
        raise DataError(
            f"None of the columns {listed(names)} holds dates such as {FORMS}.",
            hint="If one counts days, weeks or hours, name it with date=. If it holds the "
            "calendar's weeks, pass weeks='iso' or 'mmwr' too, and call the years 'year'.",
        )
    return found


def _year_and(
    unit: str, names: list[str], rows: list[list[str]], date: str | None, weeks: str | None
) -> list[int]:
    """The columns of years and of weeks or months, or one with both. Name and cells must agree."""

    def mostly(test: Callable[[str], object], j: int) -> bool:
        cells = [tidy(row[j]) for row in rows if j < len(row) and row[j].strip()]
        return 2 * sum(bool(test(cell)) for cell in cells) >= len(cells) > 0

    years = [
        j
        for j, name in enumerate(names)
        if roles_of(name) == ["year"]
        or (
            names_calendar(name, "year")
            and mostly(re.compile(r"[12]\W?\d{3}([.,]0+)?").fullmatch, j)
        )
    ]
    if date is None:
        columns = [j for j, name in enumerate(names) if names_calendar(name, unit)]
        columns.sort(key=lambda j: ("other" in (r := roles_of(names[j])), weeks not in r))
    else:
        columns = [column_named(date, names)] if weeks or names_calendar(date, unit) else []
    for j in columns:
        if mostly(_is_week, j):
            return [j]
        numbered = mostly(
            lambda cell: week_in(cell, bare=True) or is_number(cell) or month_named(cell), j
        )
        # "Cases this month" holds numbers too.
        numbered &= unit == "week" or mostly(lambda c: month_named(c) or number(c, ".") <= 12, j)
        if numbered and (others := [year for year in years if year != j]):
            # ISO_WEEK goes with ISO_YEAR, not with MMWR_YEAR.
            words = set(words_of(names[j]))
            return [min(others, key=lambda year: len(words ^ set(words_of(names[year])))), j]
    return []
