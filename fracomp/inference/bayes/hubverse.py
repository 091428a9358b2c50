"""A forecast as the table that hubs such as FluSight take."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fracomp.declaration.values import is_number
from fracomp.inference import predictive
from fracomp.inference.bayes.scores import LEVELS
from fracomp.inference.columns import Column
from fracomp.inference.prediction import Predictor
from fracomp.support.arrays import Array
from fracomp.support.calendar import ROUNDING, Calendar
from fracomp.support.errors import DataError, ModelError

if TYPE_CHECKING:
    from pandas import DataFrame

_LARGEST_WHOLE = 2.0**63
"""From here on, a whole number does not fit in a column of integers."""


def check_request(calendar: Calendar, target: Any, period: Any) -> None:
    if not calendar.dated:
        raise DataError(
            "A hub's table has dates, but the data has day numbers.", "Index the data by dates."
        )
    if not (isinstance(target, str) and target.strip()):
        raise ModelError(f"target={target!r:.80} is no name.", "Write 'wk inc flu hosp', say.")
    if not (is_number(period) and period >= 1 and period % 1 == 0):
        raise ModelError(
            f"period={period!r:.80} is no whole number of days.", "Give 7 for weeks, or 1 for days."
        )


def target_times(predictor: Predictor, t: Any, period: float) -> Array:
    """Return the times of the dates ``t``, or raise if they make no table for a hub."""
    calendar = predictor.calendar
    each = list(t) if np.ndim(t) else [t]
    times = np.ravel([predictive.forecast_times(calendar, [when]) for when in each])
    if not times.size or np.any(np.diff(times) <= 0):
        raise ModelError(
            "t must hold dates in rising order.", "Begin with the reference date, and repeat none."
        )
    horizons = (times - times[0]) / period
    if (strays := times[np.abs(horizons - horizons.round()) > ROUNDING]).size:
        raise ModelError(
            f"{calendar.row(strays[0])} is no whole number of periods of {calendar.span(period)} "
            f"after the reference date, {calendar.row(times[0])}.",
            "Give only the last day of each period, or change period=.",
        )
    for column in predictor.columns:
        if column.tested is not None and column.periods not in ([], [period]):
            raise ModelError(
                f"The rows of {column.name!r} are shares over {calendar.span(column.periods[0])}, "
                f"which give no share over {calendar.span(period)}.",
                "Add up the positives and the tested by period before sampling, or change period=.",
            )
        if not predictive.plan_rows(column, times, period).covered.all():
            raise ModelError(
                f"The period that ends {calendar.at(times[0])} begins before the model starts, "
                f"{calendar.at(0)}.",
                "Give later dates.",
            )
    return times


def hub_table(
    predictor: Predictor, times: Array, target: str, period: float, paths: Sequence[Array]
) -> "DataFrame":
    """Return a row for each column, time and level. Each column's paths are by draw and time."""
    import pandas as pd

    columns, dates = predictor.columns, predictor.calendar.dates(times)
    values = np.ravel(list(map(_quantiles, columns, paths)))
    if all(map(_is_whole, columns)) and np.abs(values).max() < _LARGEST_WHOLE:
        values = values.astype(np.int64)
    location, when, level = np.indices((len(columns), times.size, len(LEVELS))).reshape(3, -1)
    return pd.DataFrame(
        {
            "reference_date": dates[0],
            "target": target,
            "horizon": np.rint((times - times[0]) / period).astype(np.int64)[when],
            "target_end_date": dates[when],
            "location": np.array([str(column.name) for column in columns])[location],
            "output_type": "quantile",
            "output_type_id": np.array(LEVELS)[level],
            "value": values,
        }
    )


def _quantiles(column: Column, paths: Array) -> Array:
    """By time and level. Normal noise can give values that the column itself could not hold."""
    values = predictive.quantiles(paths, LEVELS, column.counts).T
    if not np.isfinite(values).all():
        raise ModelError(
            f"The forecast of {column.name!r} is not finite in every draw.",
            "Look at its trajectories(), and narrow the priors or give earlier dates.",
        )
    if predictive.adds_up(column) or column.values.min() >= 0:
        values = values.clip(0)
    return values.round() if _is_whole(column) else values


def _is_whole(column: Column) -> bool:
    """Whether a column holds counts, as its loss or else its values show."""
    return column.counts or (column.tested is None and not np.any(column.values % 1))
