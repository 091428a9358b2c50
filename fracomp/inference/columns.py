"""The columns to be fitted, checked and paired with what they measure."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fracomp.derivation.binding import Instance
from fracomp.inference.frames import as_table, column_of, matching
from fracomp.inference.observations import Part, Proportion, flows_of, read_observation
from fracomp.inference.options import check_choice
from fracomp.support.arrays import Array
from fracomp.support.calendar import ROUNDING, Calendar
from fracomp.support.errors import DataError, ModelError, located, suggestion, warn
from fracomp.support.periods import Periods, Rhythm, rhythm_of
from fracomp.support.text import first_repeat

if TYPE_CHECKING:
    from pandas import DataFrame

LOSSES = "squares", "poisson", "negative_binomial", "lognormal"
SQUARES, POISSON, NEGATIVE_BINOMIAL, LOGNORMAL = LOSSES
LOSSES_OF_SHARES = BINOMIAL, BETA_BINOMIAL = "binomial", "beta_binomial"
DISPERSED = NEGATIVE_BINOMIAL, BETA_BINOMIAL
"""The losses that have a dispersion."""
_FEW = 5
"""Beside a count as small as this, a count of 0 would be no surprise."""


class NoWeight(DataError):
    """Every weight is 0. A fit then has nothing to go by, and a posterior is its prior."""


class UpTo(NamedTuple):
    """Weights for a back-test, which leave out whatever was not yet known at the row ``origin``.

    The later rows stay in the table. So they still tell what each row covers, and when the file
    was made.
    """

    weights: Any
    origin: Any


class Column(NamedTuple):
    """One observed column, with only the rows that are fitted, in order of time."""

    name: Any
    observed: str
    parts: tuple[Part, ...]
    weekday: bool
    loss: str
    times: Array
    values: Array
    weights: Array
    rhythm: Rhythm
    """The spacing of all its values, fitted or not."""
    filed: float
    """When the file was made: at the end of the table's last row, even if that is empty."""
    assumed: bool
    """Whether the period of a flow was read from the rhythm, and not given."""
    tested: Array | None = None
    """For a ``Proportion``, how many each row has. Its ``values`` are then the positive shares."""

    @property
    def reports(self) -> Array:
        """The times of all its values, fitted or not."""
        return self.rhythm.times

    @property
    def counts(self) -> bool:
        return self.loss in (POISSON, NEGATIVE_BINOMIAL)

    @property
    def is_normal(self) -> bool:
        """Whether its noise is normal, in the values or in their logarithms."""
        return self.loss in (SQUARES, LOGNORMAL)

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


class _Rows(NamedTuple):
    """What the columns of a sorted table share."""

    table: "DataFrame"
    rhythm: Rhythm
    ends: Array
    """When the period of each row ends."""
    known: Array
    """Which rows may be used. In a back-test, those after the origin may not."""


def read_columns(
    instance: Instance, data: Any, observe: Any, loss: Any, weights: Any, start: Any
) -> tuple[Calendar, list[Column]]:
    """Return the data's time axis, and the columns to be fitted. The arguments are ``fit``'s."""
    table = as_table(data)
    if data.ndim == 1 and data.name is None and isinstance(observe, Mapping) and len(observe) == 1:
        table.columns = list(observe)
    observe = _by_column(instance, table, observe)
    order = table.index.argsort()
    table = table.iloc[order]
    weights, origin = weights if isinstance(weights, UpTo) else (weights, table.index[-1])
    rows = _rows_of(table, start, origin)
    if getattr(weights, "ndim", 0) == 2 and hasattr(weights, "columns"):
        weights = {name: weights.get(matching(name, weights.columns)) for name in observe}
    losses = _losses(loss, observe)
    weights = _for_each("weights", 1.0 if weights is None else weights, observe, 1.0)
    columns = []
    for name, observed in observe.items():
        values = _values(table, name, observed)
        usable = ~np.isnan(values) & rows.known
        own = _weights(name, weights[name], data, order, usable)
        # A column with no weight is left out, but one with no value is refused.
        if (own[usable] if usable.any() else own).any():
            columns.append(_column(instance, rows, name, observed, losses[name], values, own))
    if not columns:
        raise NoWeight("Every weight is 0, so there is nothing to fit.", "Raise one.")
    calendar = rows.rhythm.calendar
    if early := np.count_nonzero(rows.rhythm.times < -ROUNDING):
        warn(f"The data has {early} row(s) before start, {calendar.row(0)}. They are left out.")
    return calendar, columns


def in_shares(table: "DataFrame", observe: Any) -> "DataFrame":
    """The table with each ``Proportion`` as its positive share, which is what a forecast gives."""
    found = table.copy()
    for name, observed in observe.items() if isinstance(observe, Mapping) else ():
        if isinstance(observed, Proportion):
            found[matching(name, table.columns)] = _values(table, name, observed)
    return found


def _values(table: "DataFrame", name: Any, observed: Any) -> Array:
    """A column as the model's means have it. For a ``Proportion`` that is the positive share."""
    values = column_of(table, name)
    if not isinstance(observed, Proportion):
        return values
    tested = column_of(table, observed.of)
    is_valid = (values >= 0) & (values <= tested) & (values % 1 == 0) & (tested % 1 == 0)
    if (invalid := ~is_valid & ~np.isnan(values)).any():
        calendar, row = Calendar.of_rows(table.index), invalid.argmax()
        raise DataError(
            f"Column {name!r} has {values[row]:g} positive of the {tested[row]:g} in "
            f"{observed.of!r} {calendar.at(calendar.times_of(table.index)[row])}.",
            "Give whole numbers, with no more positive than tested. If the column holds shares or "
            "percentages, work out the counts. Make a row NaN to leave it out.",
        )
    return np.divide(values, tested, out=np.zeros(values.size) * values, where=tested > 0)


def _losses(loss: Any, observe: Mapping[Any, Any]) -> dict[Any, str]:
    """Return each column's loss. A proportion is binomial, unless it is given a loss of shares."""
    found = _for_each("loss", loss, observe, None)
    for name, observed in observe.items():
        given, is_share = found[name], isinstance(observed, Proportion)
        if is_share and (given is None or (given in LOSSES and not isinstance(loss, Mapping))):
            found[name] = BINOMIAL
        elif given is None and isinstance(loss, Mapping):
            found[name] = SQUARES
        elif given in LOSSES_OF_SHARES and not is_share:
            raise ModelError(
                f"loss={given!r} is for a Proportion, and the column {name!r} is none.",
                "Give loss= as a dict by column, or observe Proportion(..., of='tested').",
            )
        check_choice("loss", found[name], LOSSES_OF_SHARES if is_share else LOSSES)
    return found


def _rows_of(table: "DataFrame", start: Any, origin: Any) -> _Rows:
    calendar = Calendar.of_rows(table.index, start)
    times = calendar.times_of(table.index)
    if start is None and not calendar.dated:
        _check_start(calendar, times)
    rhythm = rhythm_of(times, calendar, table)
    ends = Periods(rhythm, None if rhythm.months else 0.0).ends(times)
    return _Rows(table, rhythm, ends, np.asarray(table.index <= origin))


def _column(
    instance: Instance,
    rows: _Rows,
    name: Any,
    observed: Any,
    loss: str,
    values: Array,
    weights: Array,
) -> Column:
    """Pair a column with what it measures, and keep the rows that can be fitted."""
    calendar, every, filled = rows.rhythm.calendar, rows.rhythm.times, ~np.isnan(values)
    _check_covered(name, filled, calendar)
    times, values, weights = every[filled], values[filled], weights[filled]
    rhythm = rows.rhythm if filled.all() else rhythm_of(times, calendar, rows.table)
    with located(f"Column {name!r}"):
        parts = read_observation(instance, observed, rhythm)
    flows = flows_of(observed)
    column = Column(
        name=name,
        observed=repr(observed),
        parts=parts,
        weekday=any(flow.weekday for flow in flows),
        loss=loss,
        times=times,
        values=values,
        weights=weights,
        rhythm=rhythm,
        filed=min(rows.ends.max(), max(part.ends(every).max() for part in parts)),
        assumed=any(flow.period is None and not flow.cumulative for flow in flows),
    )
    kept = (weights > 0) & column.covers(times, column.before(times))
    if isinstance(observed, Proportion):
        tested = column_of(rows.table, observed.of)[filled]
        kept &= tested > 0
    else:
        _check_zeros(column, calendar, every)
    if not rows.known.all():
        kept &= rows.known[filled] & (column.ends(times) <= rows.ends[rows.known].max() + ROUNDING)
    _check_covered(name, kept, calendar)
    column = column._replace(times=times[kept], values=values[kept], weights=weights[kept])
    _check_values(column, calendar)
    return column._replace(tested=tested[kept]) if isinstance(observed, Proportion) else column


def _check_start(calendar: Calendar, times: Array) -> None:
    """Refuse to take the first row for time 0, unless it is 0 or the rows count as years do."""
    first = calendar.offset
    is_like_years = first % 1 == 0 and np.all(np.diff(times) == 1) and first > times[-1]
    if first and not is_like_years:
        raise DataError(
            f"The first row is {calendar.row(0)}, so it is not clear when the model starts.",
            f"If its initial counts belong to {calendar.row(-first)}, give start=0. If they "
            f"belong to the first row, give start={first:g}.",
        )


def _by_column(instance: Instance, table: "DataFrame", observe: Any) -> Mapping[Any, Any]:
    """Return ``observe`` as a dict by column, from any of its forms."""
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
    if (twice := first_repeat(matching(name, table.columns) for name in observe)) is not None:
        raise ModelError(f"observe= names the column {twice!r} twice.", "Keep one.")
    return observe


def _for_each(what: str, given: Any, observe: Mapping[Any, Any], default: Any) -> dict[Any, Any]:
    """Return an option by column, from one value for all of them or from a dict for some."""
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


def _weights(name: Any, given: Any, data: Any, order: Array, usable: Array) -> Array:
    """Return the weights of the sorted rows. They were given in the ``data``'s own order."""
    try:
        aligned = given.reindex(data.index) if hasattr(given, "reindex") else given
        weights = np.asarray(aligned, dtype=float)
    except (TypeError, ValueError):
        weights = np.array(np.nan)
    if weights.shape == usable.shape:  # Weights such as 1 / data are missing where the data is.
        weights = np.where(usable, weights[order], 1.0)
    if weights.shape not in ((), (len(data),)) or not np.all(np.isfinite(weights) & (weights >= 0)):
        raise DataError(
            f"The weights of column {name!r} are not valid.",
            f"Give a finite number, 0 or more, or one for each of the {len(data)} rows.",
        )
    return np.full(len(data), weights)


def _check_covered(name: Any, kept: Array, calendar: Calendar) -> None:
    if not kept.any():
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

    ``every`` holds the times of all the table's rows. An empty row is not lost, but unknown.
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
