"""Data beside a model: the points, what the model predicts for them, and the fit."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fracomp.inference.fit import Fit, fit
from fracomp.inference.likelihood import Likelihood
from fracomp.inference.totals import as_given, holds_increments
from fracomp.model import Model
from fracomp.support.arrays import Array


class Series(NamedTuple):
    """One column of data, and the model's curve for it."""

    name: str
    compartment: str | None
    """The compartment that it counts, if it is just that."""
    times: Array
    values: Array
    curve_times: Array
    curve: Array


class Measurements(NamedTuple):
    """The arguments that ``fit`` takes beside a model and its bounds."""

    table: Any
    observe: Any
    loss: Any
    start: Any

    @property
    def words(self) -> set[str]:
        """Every name that the observations may use."""
        return set(re.findall(r"\w+", repr(self.observe)))

    def beside(self, model: Model, t: Array) -> list[Series]:
        """Each column, with its curve at the times ``t``, or at its rows if it has only those."""
        predictor = Likelihood(model, self.table, self.observe, (), self.loss, self.start).unrefined
        columns = predictor.columns
        times = [
            column.reports if any(part.period is None for part in column.parts) else t
            for column in columns
        ]
        values = np.ones(predictor.size)  # The factors of the weekdays.
        ahead = predictor.ahead(times).refined(values)[0]
        with np.errstate(all="ignore"):
            curves = ahead.unchecked(values).columns
        curves = [
            curve.cumsum() if holds_increments(column) else curve
            for column, curve in zip(columns, curves, strict=True)
        ]
        counted = {repr(name): name for name in model.compartments}
        return [
            Series(
                str(column.name),
                counted.get(column.observed),
                column.times,
                as_given(column),
                rows.times,
                np.where(np.isfinite(curve), curve, np.nan),
            )
            for column, rows, curve in zip(columns, ahead.rows, curves, strict=True)
        ]

    def fit(self, model: Model, bounds: Mapping[str, tuple[float, float]]) -> Fit:
        return fit(model, self.table, self.observe, bounds, self.loss, self.start)
