"""The highest point of each compartment, which every integrator looks for within its steps.

After a step, the integrator writes each stay's head count into ``Peaks.curves``, as a polynomial in
the share of the step that has passed. It then calls ``note_step``.
"""

from typing import NamedTuple

import numpy as np

from fracomp.derivation.binding import Instance
from fracomp.derivation.system import once_per_system
from fracomp.integrators.alignment import ON_GRID
from fracomp.integrators.polynomials import highest_point
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined


class Peaks(NamedTuple):
    """The peaks so far. A column is a sum of groups: each alone, those of each label, and all."""

    start: float
    end: float
    """Only a peak between these two times counts."""
    height: Array
    time: Array
    """By compartment and column."""
    largest: Array
    """By stay and group, the largest size since time 0, even before ``start``."""
    members: Array
    first_member: Array
    """The groups of each column, as in ``Groups.sums``."""
    curves: Array
    """By stay, group and power."""
    total: Array
    """Room for a sum of ``curves``."""


_NONE, _NO_GROUPS = np.empty((0, 0)), np.empty(0, np.int64)
NO_PEAKS = Peaks(
    0.0, 0.0, _NONE, _NONE, _NONE, _NO_GROUPS, _NO_GROUPS, np.empty((0, 0, 0)), np.empty(0)
)
"""For a run whose peaks are not wanted."""


def new_peaks(instance: Instance, start: float, end: float, degree: int) -> Peaks:
    """For an integrator whose polynomials have this ``degree``, which is at least 1."""
    members, first_member = _columns(instance)
    by_column = len(instance.initial), first_member.size - 1
    by_stay = len(instance.system.stays), instance.width
    return Peaks(
        start=float(start),
        end=float(end),
        height=np.full(by_column, -np.inf),
        time=np.zeros(by_column),
        largest=np.zeros(by_stay),
        members=members,
        first_member=first_member,
        curves=np.empty((*by_stay, degree + 1)),
        total=np.empty(degree + 1),
    )


@once_per_system
def _columns(instance: Instance) -> tuple[Array, Array]:
    return instance.evaluate.parameters.groups.sums


@inlined
def note_step(peaks: Peaks, first_stay: Array, time: float, h: float) -> None:
    """Raise the peaks that the ``curves`` exceed, in a step of length ``h`` from ``time``."""
    curves, total = peaks.curves, peaks.total
    for stay in range(curves.shape[0]):
        for g in range(curves.shape[1]):
            peaks.largest[stay, g] = max(peaks.largest[stay, g], abs(curves[stay, g, 0]))
    low = (peaks.start - time) / h if time < peaks.start else 0.0
    high = (peaks.end - time) / h if peaks.end - time < h else 1.0
    if low >= min(high, 1 - ON_GRID):
        return
    for compartment in range(peaks.height.shape[0]):
        stay, next_stay = first_stay[compartment], first_stay[compartment + 1]
        for column in range(peaks.height.shape[1]):
            first, stop = peaks.first_member[column], peaks.first_member[column + 1]
            if stop - first == 1 and next_stay - stay == 1:  # The usual case needs no sum.
                curve = curves[stay, peaks.members[first]]
            else:
                curve = total
                total[:] = 0
                for own in range(stay, next_stay):
                    for g in peaks.members[first:stop]:
                        for k in range(total.size):
                            total[k] += curves[own, g, k]
            share, height = highest_point(curve, low, high, peaks.height[compartment, column])
            if height > peaks.height[compartment, column]:
                peaks.height[compartment, column] = height
                peaks.time[compartment, column] = time + share * h
