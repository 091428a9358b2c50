"""Choosing and checking the L1 step. Every step of a schedule and every event must lie on it."""

import math

import numpy as np

from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import events_until
from fracomp.integrators.alignment import common_step, lie_on
from fracomp.integrators.l1.loop import STEP_SLACK
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

_MOST_FITTED_STEPS = 1e7
"""A step is not shortened beyond so many in a run, only to fit the events."""


def _sudden_times(instance: Instance, end: float) -> Array:
    """The times at which a schedule steps or an event falls. They must lie on the grid."""
    events = [event.time for event in events_until(instance, end)]
    return np.append(instance.breaks[instance.breaks < end], events)


def fitting_step(instance: Instance, end: float, at_most: float) -> float | None:
    """The longest step that divides ``at_most`` and has every event on its grid, if any does."""
    times, shortest = _sudden_times(instance, end), min(at_most, end / _MOST_FITTED_STEPS)
    if (dt := common_step(times, at_most, shortest, STEP_SLACK)) is None:
        return None
    dt = float(f"{dt:.15g}")  # As a message shows it, and so as the user will give it.
    return dt if lie_on(times, dt, STEP_SLACK).all() else None


def default_step(instance: Instance, end: float) -> float:
    """A power of ten that gives 4,000 to 40,000 steps, or less if an event needs it."""
    dt = 10.0 ** math.floor(math.log10(end / 4000))
    return fitting_step(instance, end, dt) or dt


def check_grid(instance: Instance, end: float, dt: float) -> None:
    times = _sudden_times(instance, end)
    between = times[~lie_on(times, dt, STEP_SLACK)]
    if between.size:
        better = fitting_step(instance, end, dt)
        raise ModelError(
            f"A schedule or pulse acts at t = {between[0]:.12g}, "
            f"between two L1 steps of dt={dt:g}.",
            f"Use dt={better:.15g}, or leave out dt and method."
            if better
            else "Leave out dt and method, or round that time.",
        )


def grid_times(instance: Instance, dt: float, start: int, stop: int) -> Array:
    """The times of these steps. A break replaces its step's time, which may round to below it."""
    times = np.arange(start, stop) * dt
    low, high = instance.breaks.searchsorted([(start - 0.5) * dt, (stop - 0.5) * dt])
    if low < high:
        near = instance.breaks[low:high]
        near = near[lie_on(near, dt, STEP_SLACK)]
        times[np.rint(near / dt).astype(np.int64) - start] = near
    return times
