"""The factors by which daily reports differ between the days of the week."""

from typing import NamedTuple

import numpy as np

from fracomp.autodiff import Variable
from fracomp.support.arrays import Array
from fracomp.support.calendar import WEEK
from fracomp.support.errors import ModelError


class Weekdays(NamedTuple):
    """The seven factors of one column. They are divided by their mean."""

    values: slice
    """Where they stand among the free values."""
    days: Array
    """The day of the week of each row of the column."""

    def factors(self, values: Variable) -> Variable:
        """Record them, by row of the column."""
        own = values[self.values]
        own.require(0, np.inf, _refuse)
        return (own / (own.sum() / WEEK))[self.days]


def _refuse() -> None:
    raise ModelError("The factor of a weekday is negative.", "Give 0 or more.")
