"""Running totals under a loss for counts.

Each total holds all the earlier counts, and so their noise too. Only the increments are
independent. So the likelihood is that of the increments, and a forecast adds new increments to the
last total.
"""

from collections.abc import Iterator

import attrs
import numpy as np

from fracomp.inference.columns import Column
from fracomp.support.arrays import Array
from fracomp.support.calendar import Calendar
from fracomp.support.errors import DataError
from fracomp.support.periods import Periods

LARGEST_RATE = 1e18
"""numpy draws no Poisson count of a larger mean."""


@attrs.frozen(eq=False)
class _Increments(Periods):
    """Each row counts from the end of the row before it, and the first from time 0."""

    def starts(self, times: Array, before: Array) -> Array:
        return np.append(0.0, self.ends(times))[:-1]


def is_cumulative(column: Column) -> bool:
    """Whether the column is declared as a total of flows since time 0."""
    return all(part.flows is not None and part.period == 0 for part in column.parts)


def holds_increments(column: Column) -> bool:
    """Whether ``as_increments`` has replaced this column's totals."""
    return isinstance(column.parts[0].periods, _Increments)


def as_increments(column: Column, calendar: Calendar) -> Column:
    """Turn a running total of counts into its increments. Any other column stays as it is."""
    if not (column.counts and is_cumulative(column)):
        return column
    increments = np.diff(column.values, prepend=0)
    if (falls := np.flatnonzero(increments < 0)).size:
        row = falls[0]
        raise DataError(
            f"Column {column.name!r} is a running total, but falls from {column.values[row - 1]:g} "
            f"to {column.values[row]:g} {calendar.at(column.times[row])}. Its increments are "
            f"fitted under loss={column.loss!r}, and a count cannot be negative.",
            "Leave out the rows that were later revised. If each total is measured afresh, use "
            "loss='squares' or 'lognormal'.",
        )
    parts = tuple(part._replace(periods=_Increments(column.rhythm, 0.0)) for part in column.parts)
    return column._replace(parts=parts, values=increments)


def as_given(column: Column) -> Array:
    """Return a column's values as the user's table has them."""
    return column.values.cumsum() if holds_increments(column) else column.values


def report_times(column: Column, end: float) -> Array:
    """Return the data's times, and then more at their usual spacing, up to or just past ``end``."""
    last = column.times[-1]
    spacing = np.median(np.diff(column.times)) if column.times.size > 1 else last or 1.0
    later = last + spacing * np.arange(1, np.ceil((end - last) / spacing) + 1)
    return np.append(column.times, later).round(12)


def running_totals(
    column: Column,
    times: Array,
    means: Array,
    unreported: Array,
    dispersions: Array,
    rng: np.random.Generator | None,
) -> Array:
    """Return paths of a running total, by draw and time. They pass through the data's last total.

    Up to that row, the people in the last total are shared among the intervals in proportion to
    the intervals' rates. After it, each interval adds a Poisson count.

    Args:
        column: It holds increments.
        times: They include every one of the ``report_times`` that is before their end.
        means: By draw, the model's increment up to each time.
        unreported: By draw, how many more the last total is expected to gain by late reports.
        dispersions: By draw, the k of the negative binomial. It is infinite for Poisson noise.
        rng: None gives the expected paths.
    """
    known = int(np.searchsorted(times, column.times[-1].round(12), "right"))
    rates, last = np.nan_to_num(means).clip(0, LARGEST_RATE), column.values.sum()
    if rng is None:
        past = (
            _shares(rates[:, :known], rates[:, :known].sum(axis=1)) * (last + unreported)[:, None]
        )
        return np.hstack([past, rates[:, known:]]).cumsum(axis=1) + 0 * means
    # With a stream each, a path's future does not depend on which earlier times are asked for.
    for_factors, for_past, for_future = rng.spawn(3)
    if np.isfinite(dispersions[0]):
        rates *= _gamma_factors(column, times, dispersions, for_factors)
    totals = round(last) + for_future.poisson(unreported)
    past = _shared_out(totals, rates[:, :known], for_past)
    future = for_future.poisson(rates[:, known:].T.clip(0, LARGEST_RATE))
    return np.column_stack([*past, *future]).cumsum(axis=1, dtype=float) + 0 * means


def _gamma_factors(
    column: Column, times: Array, dispersions: Array, rng: np.random.Generator
) -> Array:
    """A negative binomial is Poisson with a gamma factor. The days of one report share theirs."""
    reports = np.searchsorted(report_times(column, times[-1]), times)
    factors = rng.gamma(dispersions, size=(reports[-1] + 1, dispersions.size)) / dispersions
    return factors[reports].T


def _shared_out(totals: Array, rates: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Yield, interval by interval, a multinomial share of each draw's total."""
    still_to_come = rates[:, ::-1].cumsum(axis=1)[:, ::-1]
    for rate, rest in zip(rates.T, still_to_come.T, strict=True):
        taken = rng.binomial(totals, _shares(rate[:, None], rest)[:, 0])
        totals = totals - taken
        yield taken


def _shares(parts: Array, wholes: Array) -> Array:
    return (parts / np.where(wholes > 0, wholes, 1)[:, None]).clip(0, 1)
