"""The factors by which daily reports differ between the days of the week."""

from typing import NamedTuple

import numpy as np

from fracomp.support.arrays import Array
from fracomp.support.calendar import WEEK
from fracomp.support.errors import ModelError


class Weekdays(NamedTuple):
    """The seven factors of one column. They are divided by their mean."""

    values: slice
    """Where they stand among the free values."""
    rows: slice
    """Where the column stands among the means."""
    days: Array
    """The day of the week of each of those rows."""

    def factors(self, values: Array) -> Array:
        """By row of the column."""
        own = values[self.values]
        if not own.min() >= 0:
            raise ModelError("The factor of a weekday is negative.", "Give 0 or more.")
        return own[self.days] / own.mean()

    def slopes(self, values: Array) -> Array:
        """The derivatives of ``factors``, by value and row."""
        is_own_day = self.days == np.arange(WEEK)[:, None]
        return (is_own_day - self.factors(values) / WEEK) / values[self.values].mean()
