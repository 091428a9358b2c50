"""The plot of a fit or of a posterior: which columns it shows, and at what times."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fracomp.inference.columns import Column
from fracomp.inference.frames import matching
from fracomp.inference.prediction import Predictor
from fracomp.inference.predictive import forecast_times
from fracomp.inference.totals import as_given
from fracomp.plotting.forecasts import Fan, plot_fans
from fracomp.support.arrays import Array
from fracomp.support.calendar import ROUNDING
from fracomp.support.errors import DataError, suggestion

_FEWEST_POINTS = 150
"""A curve has from so many points to twice as many."""


def place_of(columns: Sequence[Column], name: Any) -> int:
    """Return the place of a column. The name may be None if there is only one."""
    names = [column.name for column in columns]
    name = names[0] if name is None and len(names) == 1 else matching(name, names)
    if name not in names:
        raise DataError(f"No column {name!r} was observed.", suggestion(name, names))
    return names.index(name)


class Drawing:
    """The layout of one plot of data and bands.

    Args:
        predictor: That of the data.
        values: Typical values of the parameters, which place the doses.
        t: The user's last day or date, or None for the end of the data.
        column: The name of the only column to draw, or None for all.

    Attributes:
        times: For each column, where its curves are to be evaluated.
        end: The time at which they end.
        end_of_data: The last row's date or number if they go on past it, or else None.
    """

    def __init__(self, predictor: Predictor, values: Array, t: Any, column: Any) -> None:
        self._columns, self._calendar = predictor.columns, predictor.calendar
        self._shown = range(len(self._columns))
        if column is not None:
            place = place_of(self._columns, column)
            self._shown = range(place, place + 1)
        last = max(own.times[-1] for own in self._columns)
        self.end = last if t is None else max(last, forecast_times(self._calendar, t)[-1])
        self.end_of_data = self._calendar.axis(last) if self.end > last else None
        self._instance = predictor.assembly.at(values[predictor.owners])
        self.times = [self._times_of(own) for own in self._columns]

    def show(
        self,
        curves: Sequence[Array],
        title: str,
        ax: Any,
        residuals: Sequence[Array] = (),
        below: Fan | None = None,
        log: bool = False,
    ) -> Any:
        """Draw each column with its ``Fan.curves`` and any residuals, and return the top axes."""
        fans, unit = self.fans(curves, residuals), self._calendar.heading
        return plot_fans(fans, title, unit, ax, below=below, end_of_data=self.end_of_data, log=log)

    def fans(self, curves: Sequence[Array], residuals: Sequence[Array] = ()) -> list[Fan]:
        """Return the columns that are shown. The arguments have an entry for every column."""
        return [
            Fan(
                label=self._columns[index].name,
                colour=index,
                along=self._calendar.axis(self.times[index]),
                curves=curves[index],
                when=self._calendar.axis(self._columns[index].times),
                values=as_given(self._columns[index]),
                residuals=residuals[index] if residuals else None,
            )
            for index in self._shown
        ]

    def _times_of(self, column: Column) -> Array:
        """Return an even grid, with both sides of each dose, so that it is drawn as a jump."""
        end = self.end
        # Uneven periods and days of the week have values only at rows, so the curve joins those.
        if column.uneven:
            return column.rhythm.rows_to(end)
        if column.weekday:
            return np.arange(column.reports[0], end + ROUNDING)
        # With a step that is a power of two, these times suit the grid integrator.
        step = 2 ** np.floor(np.log2((end or 1) / _FEWEST_POINTS))
        is_flow = column.parts[0].flows is not None
        events = [p.time for p in self._instance.pulses] if is_flow else self._instance.events
        # A dose leaves a flow's count one period after it came.
        jumps = np.add.outer(events, [0.0, *column.periods]).ravel()
        jumps -= column.ends(column.times[:1]) - column.times[0]
        beside = 1e-6 * end
        times = np.unique([*np.arange(0, end, step), end, *(jumps - beside), *(jumps + beside)])
        return times[(times >= 0) & (times <= end)]
