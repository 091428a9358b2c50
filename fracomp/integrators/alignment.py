"""Whether times fall on the ends of equal steps, and which step makes them do so."""

from fractions import Fraction
from typing import Any

import numpy as np

from fracomp.support.arrays import Array

ON_GRID = 1e-9
"""A time within this share of a step from the end of one lies on the grid."""
_MOST_PARTS = 10**6
"""The largest denominator that is looked for in the ratio of a time to a step."""


def lie_on(times: Any, h: float, slack: float = ON_GRID) -> Any:
    """Whether each time is a multiple of the step ``h``, to within the share ``slack`` of it."""
    return np.abs(times / h - np.rint(times / h)) <= slack


def common_step(times: Array, unit: float, shortest: float, slack: float = ON_GRID) -> float | None:
    """The longest step that divides ``unit`` and all ``times``, or None if below ``shortest``."""
    parts = 1
    while (h := unit / parts) >= shortest:
        fits = lie_on(times, h, slack)
        if fits.all():
            return h
        first_misfit = Fraction(times[fits.argmin()] / h)
        parts *= max(2, first_misfit.limit_denominator(_MOST_PARTS).denominator)
    return None
