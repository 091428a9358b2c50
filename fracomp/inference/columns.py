"""The columns to be fitted, checked and paired with what they measure."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fracomp.derivation.binding import Instance
from fracomp.inference.frames import as_table, column_of, matching
from fracomp.inference.observations import Part, flows_of, read_observation
from fracomp.support.arrays import Array
from fracomp.support.calendar import ROUNDING, Calendar
from fracomp.support.errors import DataError, ModelError, located, suggestion, warn
from fracomp.support.periods import Periods, Rhythm, rhythm_of

if TYPE_CHECKING:
    from pandas import DataFrame

LOSSES = "squares", "poisson", "negative_binomial", "lognormal"
SQUARES, POISSON, NEGATIVE_BINOMIAL, LOGNORMAL = LOSSES
_FEW = 5
"""Beside a count as small as this, a count of 0 would be no surprise."""


class UpTo(NamedTuple):
    """Weights for a back-test, which leave out whatever was not yet known at the row ``origin``.

    The later rows stay in the table. So they still tell what each row covers, and when the file
    was made.
    """

    weights: Any
    origin: Any


class Column(NamedTuple):
    """Only the rows that count, in order of time."""

    name: Any
    observed: str
    parts: tuple[Part, ...]
    weekday: bool
    loss: str
    times: Array
    values: Array
    weights: Array
    rhythm: Rhythm
    """That of all its values, be they fitted or not."""
    filed: float
    """When the file was made: at the end of the table's last row, be that empty or not."""
    assumed: bool
    """Whether the period of a flow was read from the rhythm, and not given."""

    @property
    def reports(self) -> Array:
        return self.rhythm.times

    @property
    def counts(self) -> bool:
        return self.loss in (POISSON, NEGATIVE_BINOMIAL)

    @property
    def periods(self) -> list[float]:
        """The fixed periods of its flows."""
        return sorted({part.period for part in self.parts if part.period})

    @property
    def uneven(self) -> bool:
        """Whether its periods differ in length, so that it has values only at its own rows."""
        return any(part.period is None for part in self.parts)

    def before(self, times: Array) -> Array:
        """For each of these sorted rows, the one before, if a flow counts from that."""
        if any(part.periods and part.periods.previous for part in self.parts):
            return self.rhythm.before(times)
        return np.full(times.size, -np.inf)

    def ends(self, times: Array) -> Array:
        """The times up to which these rows count."""
        return np.max([part.ends(times) for part in self.parts], axis=0)

    def covers(self, times: Array, before: Array) -> Array:
        """Which rows the model can give: those whose period begins at time 0 or later."""
        starts = (part.starts(times, before) for part in self.parts)
        return np.min([times, *(own for own in starts if own is not None)], axis=0) >= -ROUNDING

    def forecast_rows(self, days: Array) -> Array:
        """Where a forecast has rows, given the ``days`` up to its end.

        Periods of one length may end on any day. Others go on in the data's own rhythm.
        """
        if not self.uneven:
            return days
        rows = self.rhythm.rows_to(days[-1])
        return rows[rows >= 0] if np.any(rows >= 0) else days[-1:]


def read_columns(
    instance: Instance, data: Any, observe: Any, loss: Any, weights: Any, start: Any
) -> tuple[Calendar, list[Column]]:
    table = as_table(data)
    if data.ndim == 1 and data.name is None and isinstance(observe, Mapping) and len(observe) == 1:
        table.columns = list(observe)
    observe = _by_column(instance, table, observe)
    calendar = Calendar.of_rows(table.index, start)
    times = calendar.times_of(table.index)
    order = np.argsort(times)
    if start is None and not calendar.dated:
        _check_start(calendar, times[order])
    whole = rhythm_of(times[order], calendar, table)
    row_ends = Periods(whole, None if whole.months else 0.0).ends(times)
    known = np.ones(times.size, bool)
    if isinstance(weights, UpTo):
        weights, known = weights.weights, np.asarray(table.index <= weights.origin)
    if getattr(weights, "ndim", 0) == 2 and hasattr(weights, "columns"):
        weights = {name: weights.get(matching(name, weights.columns)) for name in observe}
    losses = _for_each("loss", loss, observe, SQUARES)
    weights = _for_each("weights", 1.0 if weights is None else weights, observe, 1.0)
    columns = []
    for name, observed in observe.items():
        values = column_of(table, name)
        own = _weights(name, weights[name], data, np.isnan(values) | ~known)
        if not isinstance(losses[name], str) or losses[name] not in LOSSES:
            raise ModelError(
                f"There is no loss={losses[name]!r}.", suggestion(losses[name], LOSSES)
            )
        rows = order[~np.isnan(values[order])]
        reports, flows = times[rows], flows_of(observed)
        seen = rows[known[rows]]
        if not (own[seen] if seen.size else own).any():
            continue
        _check_covered(name, rows, calendar)
        rhythm = whole if rows.size == times.size else rhythm_of(reports, calendar, table)
        with located(f"Column {name!r}"):
            parts = read_observation(instance, observed, rhythm)
        column = Column(
            name=name,
            observed=repr(observed),
            parts=parts,
            weekday=any(flow.weekday for flow in flows),
            loss=losses[name],
            times=reports,
            values=values[rows],
            weights=own[rows],
            rhythm=rhythm,
            filed=min(row_ends.max(), max(part.ends(times).max() for part in parts)),
            assumed=any(flow.period is None and not flow.cumulative for flow in flows),
        )
        _check_zeros(column, calendar, whole.times)
        kept = (column.weights > 0) & column.covers(reports, column.before(reports))
        if not known.all():
            kept &= known[rows] & (column.ends(reports) <= row_ends[known].max() + ROUNDING)
        rows = rows[kept]
        _check_covered(name, rows, calendar)
        column = column._replace(times=times[rows], values=values[rows], weights=own[rows])
        _check_values(column, calendar)
        columns.append(column)
    if not columns:
        raise DataError("Every weight is 0, so there is nothing to fit.", "Raise one.")
    if early := np.count_nonzero(times < -ROUNDING):
        warn(f"The data has {early} row(s) before start, {calendar.row(0)}. They are left out.")
    return calendar, columns


def _check_start(calendar: Calendar, times: Array) -> None:
    """A first row is time 0 if it is 0, or like a calendar's: whole, in a row, and far from 0."""
    first = calendar.offset
    is_like_years = first % 1 == 0 and np.all(np.diff(times) == 1) and first > times[-1]
    if first and not is_like_years:
        raise DataError(
            f"The first row is {calendar.row(0)}, so it is not clear when the model starts.",
            f"If its initial counts belong to {calendar.row(-first)}, give start=0. If they "
            f"belong to the first row, give start={first:g}.",
        )


def _by_column(instance: Instance, table: "DataFrame", observe: Any) -> Mapping[Any, Any]:
    if observe is None:
        observe = {name: name for name in table if name in instance.system.compartments}
    elif not isinstance(observe, Mapping) and table.shape[1] == 1:
        observe = {table.columns[0]: observe}
    if not isinstance(observe, Mapping) or not observe:
        raise ModelError(
            "observe= must say what each fitted column measures.",
            f"Write observe={{{table.columns[0]!r}: {instance.system.compartments[-1]!r}}}, "
            "with an expression or a Flow.",
        )
    columns = [matching(name, table.columns) for name in observe]
    if repeated := [name for name in columns if columns.count(name) > 1]:
        raise ModelError(f"observe= names the column {repeated[0]!r} twice.", "Keep one.")
    return observe


def _for_each(what: str, given: Any, observe: Mapping[Any, Any], default: Any) -> dict[Any, Any]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(observe, given)
    found = {}
    for name, value in given.items():
        if (column := matching(name, observe)) not in observe:
            raise ModelError(
                f"{what}= names {name!r}, which is not observed.", suggestion(name, observe)
            )
        if column in found:
            raise ModelError(f"{what}= names the column {column!r} twice.", "Keep one.")
        found[column] = value
    return dict.fromkeys(observe, default) | found


def _weights(name: Any, given: Any, data: Any, missing: Array) -> Array:
    """Weights such as 1 / data are missing where the data is."""
    try:
        aligned = given.reindex(data.index) if hasattr(given, "reindex") else given
        weights = np.asarray(aligned, dtype=float)
    except (TypeError, ValueError):
        weights = np.array(np.nan)
    if weights.shape == missing.shape:
        weights = np.where(missing, 1.0, weights)
    if weights.shape not in ((), (len(data),)) or not np.all(np.isfinite(weights) & (weights >= 0)):
        raise DataError(
            f"The weights of column {name!r} are not valid.",
            f"Give a finite number, 0 or more, or one for each of the {len(data)} rows.",
        )
    return np.full(len(data), weights)


def _check_covered(name: Any, rows: Array, calendar: Calendar) -> None:
    if not rows.size:
        raise DataError(
            f"Column {name!r} has no value that the model covers from {calendar.row(0)}.",
            "Check start=, and that the column is not empty.",
        )


def _check_values(column: Column, calendar: Calendar) -> None:
    if column.loss == LOGNORMAL and (rows := np.flatnonzero(column.values <= 0)).size:
        raise DataError(
            f"Column {column.name!r} is {column.values[rows[0]]:g} "
            f"{calendar.at(column.times[rows[0]])}, but loss='lognormal' needs values above 0.",
            "For counts, use loss='negative_binomial'. Or leave the row out: data.where(data > 0).",
        )
    negative = np.flatnonzero(column.values < 0)
    if negative.size and column.counts:
        row, more = negative[0], negative.size - 1
        raise DataError(
            f"Column {column.name!r} is {column.values[row]:g} "
            f"{calendar.at(column.times[row])}"
            f"{f', and negative in {more} more row(s)' if more else ''}, "
            f"but loss={column.loss!r} needs counts of 0 or more.",
            "If that corrects earlier reports, make it missing with data.where(data >= 0), "
            "or add the rows up by week.",
        )


def _check_zeros(column: Column, calendar: Calendar, every: Array) -> None:
    """Refuse small counts that seem to have lost their rows of 0, since the fit would be too high.

    ``every`` holds the times of all the table's rows. An empty one is known to be unknown.
    """
    rhythm, values = column.rhythm, column.values
    if rhythm.spacing is None or np.any(values % 1) or values.min() <= 0:
        return
    if not any(part.period or (part.periods and part.periods.months) for part in column.parts):
        return
    longest = 1.5 * max([rhythm.spacing, *column.periods])
    following = every[np.searchsorted(every, rhythm.times[:-1], "right")]
    absent = (following - rhythm.times[:-1] > longest) & (
        np.minimum(values[1:], values[:-1]) <= _FEW
    )
    if absent.any():
        raise DataError(
            f"The small counts in {column.name!r} have no zero, and no row for the period after "
            f"{calendar.row(rhythm.times[absent.argmax()])}. It may have been 0, or unknown.",
            "Add the rows: read the file with absent=0 if periods with no events were left out, "
            "or with absent=float('nan') if they are unknown.",
        )
