"""The times at which a result is wanted."""

import math
from typing import Any

import numpy as np

from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError

MAX_VALUES = 100_000_000
SNAP = 1e-12
"""Two times that differ by less than this share of themselves are the same time."""
_FORMS = "Give an end time, or an increasing array of times that are not negative."


def output_times(t: Any, values_per_time: int = 1) -> Array:
    """Read an array of times, or an end time.

    An end time gives every whole time unit and the end itself, or a decimal fraction of the unit
    where that would be fewer than 20 outputs.
    """
    if hasattr(t, "__len__") and getattr(t, "ndim", None) != 0:
        _check_count(len(t), values_per_time)
    try:
        given = np.asarray(t)
        times = given.astype(float) if given.dtype.kind in "iufO" else None
    except (TypeError, ValueError, OverflowError):
        times = None
    if times is None or times.ndim > 1 or not times.size:
        raise ModelError(f"t={t!r:.80} is not a time or a list of times.", _FORMS)
    if (invalid := times[~(np.isfinite(times) & (times >= 0))]).size:
        raise ModelError(f"t holds {invalid[0]:g}, but a model runs forward from 0.", _FORMS)
    if times.ndim:
        if (out_of_order := np.diff(times) <= 0).any():
            index = out_of_order.argmax()
            raise ModelError(f"In t, {times[index + 1]:g} follows {times[index]:g}.", _FORMS)
        return times
    end = float(times)
    if end < 1e-100:
        raise ModelError(f"The end time is {end:g}.", "It must be positive.")
    per_unit = 1.0
    while math.ceil(end * per_unit - 1e-9) + 1 < 20:
        per_unit *= 10
    count = math.ceil(end * per_unit - 1e-9)
    _check_count(count + 1, values_per_time)
    times = np.arange(count + 1) / per_unit
    times[-1] = end
    return times


def _check_count(times: int, values_per_time: int) -> None:
    if times * values_per_time > MAX_VALUES:
        raise LimitError(
            f"{times:.4g} output times make {times * values_per_time:.4g} values, "
            f"and the limit is {MAX_VALUES:,}.",
            "Give an array with fewer times.",
        )
