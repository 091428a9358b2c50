"""Data beside a model: the points, what the model predicts for them, and the fit.

Whatever an observation needs is a parameter of the model: a reporting share, and after a fit the
factor of each weekday. So a model, or its file, is enough to draw the same curves again.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fracomp.declaration.names import base_name
from fracomp.explorer.ranges import numbers_of
from fracomp.inference.columns import Column
from fracomp.inference.fit import Fit, fit
from fracomp.inference.frames import align_start, as_table
from fracomp.inference.likelihood import Likelihood, with_new_names
from fracomp.inference.prediction import Predictor
from fracomp.inference.totals import as_given, holds_increments
from fracomp.model import Model
from fracomp.support.arrays import Array
from fracomp.support.calendar import ROUNDING, Calendar

MOST_TIMES = 10_000


class Series(NamedTuple):
    """One column of data, and the model's curve for it."""

    name: str
    compartment: str | None
    """The compartment that it counts, if it is just that. It then has no curve of its own."""
    times: Array
    values: Array
    rows: Array
    """The times of its rows, carried on in their rhythm to the end of the run."""
    curve_times: Array
    curve: Array


class Measurements(NamedTuple):
    """The arguments that ``fit`` takes beside a model and its bounds."""

    table: Any
    observe: Any
    loss: Any
    start: Any
    weights: Any = None

    def prepared(self, model: Model, bounds: Mapping[str, Any]) -> Model:
        """The model with the data's start, and with the free names that only observations use."""
        model, start = align_start(model, self.table, self.start)
        if as_table(self.table).index.dtype.kind == "M":
            model = model.with_start(start)
        words = re.findall(r"\w+", repr(self.observe))
        return with_new_names(model, {k: v for k, v in bounds.items() if base_name(k) in words})

    def end(self, model: Model) -> float:
        """The model's time at the last row."""
        index = as_table(self.table).index
        calendar = Calendar.of_rows(index, align_start(model, self.table, self.start)[1])
        return float(calendar.times_of(index).max())

    def beside(self, model: Model, t: Array) -> tuple[Calendar, list[Series]]:
        """The data's time axis, and each column with its curve up to the last of the times."""
        predictor, names = self._predictor(model)
        numbers, columns = numbers_of(model), predictor.columns
        factors = np.array([numbers.get(name, 1.0) for name in names])
        counted = {repr(name): name for name in model.compartments}
        rows = [_rows(column, t[-1]) for column in columns]
        times = [
            t[:0] if column.observed in counted else _curve_times(column, own, t)
            for column, own in zip(columns, rows, strict=True)
        ]
        ahead, curves = predictor.ahead(times), [t[:0]] * len(columns)
        if any(own.times.size for own in ahead.rows):
            with np.errstate(all="ignore"):
                curves = ahead.refined(factors)[0].unchecked(factors).columns
        series = []
        for column, own, covered, curve in zip(columns, rows, ahead.rows, curves, strict=True):
            curve = curve.cumsum() if holds_increments(column) else curve
            curve = np.where(np.isfinite(curve), curve, np.nan)
            points = column.times, as_given(column)
            name, compartment = str(column.name), counted.get(column.observed)
            series.append(Series(name, compartment, *points, own, covered.times, curve))
        return predictor.calendar, series

    def fit(self, model: Model, bounds: Mapping[str, Any]) -> tuple[Fit, dict[str, float]]:
        """The fit, and its values by the names that a model can hold."""
        factors = self._predictor(model)[1]  # These are always fitted.
        free = {name: span for name, span in bounds.items() if name not in factors}
        found = fit(
            model, self.table, self.observe, free, self.loss, self.start, weights=self.weights
        )
        return found, dict(zip([*free, *factors], found.parameters.values(), strict=True))

    def _predictor(self, model: Model) -> tuple[Predictor, list[str]]:
        """The predictor of a fit with nothing free, and the names of its weekdays' factors."""
        likelihood = Likelihood(
            model, self.table, self.observe, (), self.loss, self.start, weights=self.weights
        )
        predictor = likelihood.unrefined
        return predictor, list(map(_as_name, likelihood.names[: predictor.size]))


def _as_name(factor: str) -> str:
    """``weekday_cases_Mon`` for ``weekday[cases, Mon]``. A sign such as < becomes its code."""
    words = re.sub(r"[\[ -]|, ", "_", factor.removesuffix("]"))
    return re.sub(r"\W", lambda sign: f"{ord(sign[0]):x}", words)


def _rows(column: Column, end: float) -> Array:
    rhythm = column.rhythm
    rows = rhythm.rows_to(min(end, rhythm.times[-1] + MOST_TIMES * (rhythm.spacing or np.inf)))
    if rows.size and rhythm.spacing and not (column.uneven or rhythm.months or rhythm.odd_gap()):
        even = np.arange(rows[0], rows[-1] + ROUNDING, rhythm.spacing)
        rows = even if np.isin(rows, even).all() else rows  # It has the empty rows too.
    return rows[rows >= 0]


def _curve_times(column: Column, rows: Array, t: Array) -> Array:
    """Uneven periods and days of the week have values only at rows, as in a fit's own plot."""
    return rows if column.uneven or column.weekday else np.union1d(rows, t)
