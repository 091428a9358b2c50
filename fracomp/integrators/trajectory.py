"""What every integrator returns, and how two such results are compared."""

from typing import NamedTuple

import numpy as np

from fracomp.assembly.lowering import indices
from fracomp.assembly.program import Program
from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import primitives_of
from fracomp.derivation.system import once_per_system
from fracomp.integrators.peaks import Peaks, new_peaks
from fracomp.integrators.times import SNAP
from fracomp.support.arrays import Array
from fracomp.support.jit import brief

_MISSED_PEAK = 1e-4
"""A compartment's size is at least this share of its peak, even if the outputs miss that."""


class Record(NamedTuple):
    """The arrays that a compiled loop fills as it goes."""

    times: Array
    values: Array
    """By time, channel and group."""
    written: Array
    """How many of the times have their values; one number."""
    peaks: Peaks


class Jump(NamedTuple):
    """The people before and after an instantaneous part jumps, or an event takes from a source."""

    time: float
    before: Array
    after: Array


class Trajectory(NamedTuple):
    counts: Array
    """By time, compartment and group."""
    moved: Array
    """The people moved since time 0, by time, flow and group."""
    peak_time: Array
    peak: Array
    size: Array
    """What errors are measured against: the largest output, by compartment and group."""
    jumps: tuple[Jump, ...] = ()


def new_record(instance: Instance, program: Program, times: Array, degree: int) -> Record:
    """For an integrator whose steps are polynomials of this ``degree``."""
    values = np.empty((times.size, program.layout.kind.size, instance.width))
    peaks = new_peaks(instance, times[0], times[-1], degree)
    # The times are copied, as a read-only array would be a new type to compile for.
    return Record(times.copy(), values, np.zeros(1, np.int64), peaks)


def finish(record: Record, program: Program, last: Array, ripple: float = 1e-14) -> Trajectory:
    """Complete a record with the channels' ``last`` values.

    A peak that tops the first or last output by less than the share ``ripple`` is that output.
    """
    starts = program.layout.first_stay
    counts = np.empty((record.times.size, starts.size - 1, last.shape[1]))
    size = np.empty(counts.shape[1:])
    _complete(record, starts, last, counts, size, ripple)
    moved = record.values[:, starts[-1] :]
    return Trajectory(counts, moved, record.peaks.time, record.peaks.height, size)


@brief
def _complete(
    record: Record, starts: Array, last: Array, counts: Array, size: Array, ripple: float
) -> None:
    times, values, peaks, groups = record.times, record.values, record.peaks, last.shape[1]
    for index in range(record.written[0], times.size):
        for c in range(last.shape[0]):
            for g in range(groups):
                values[index, c, g] = last[c, g]
    for compartment in range(starts.size - 1):
        stays = range(starts[compartment], starts[compartment + 1])
        for column in range(peaks.height.shape[1]):
            members = peaks.members[peaks.first_member[column] : peaks.first_member[column + 1]]
            first = count = largest = 0.0
            peak, when = peaks.height[compartment, column], peaks.time[compartment, column]
            for index in range(times.size):
                count = 0.0
                if column < groups:
                    for stay in stays:
                        count += values[index, stay, column]
                    counts[index, compartment, column] = count
                else:
                    for g in members:
                        count += counts[index, compartment, g]
                first, largest = first if index else count, max(largest, abs(count))
                if count > peak:
                    peak, when = count, times[index]
            if column < groups:
                ever = 0.0
                for stay in stays:
                    ever += peaks.largest[stay, column]
                size[compartment, column] = max(largest, _MISSED_PEAK * max(peak, ever))
            least = peak - ripple * abs(peak)
            if first >= least:
                peak, when = first, times[0]
            elif count >= least and (peak > count or when > times[-1] * (1 - SNAP)):
                peak, when = count, times[-1]
            peaks.height[compartment, column], peaks.time[compartment, column] = peak, when


def distance(instance: Instance, trajectory: Trajectory, better: Trajectory) -> float:
    """The largest difference in any compartment, as a share of its size."""
    return largest_gap(trajectory.counts, better.counts, better.size, timed_compartments(instance))


@once_per_system
def timed_compartments(instance: Instance) -> Array:
    """The compartment of each stay that has a clock."""
    return indices([stay.compartment for stay in instance.system.stays if stay.kernel is not None])


@brief
def largest_gap(counts: Array, better: Array, size: Array, timed: Array) -> float:
    """The ``distance`` between two arrays of counts, given the ``timed_compartments``."""
    worst = 1e-14
    for g in range(size.shape[1]):
        # A clock's outflow is a difference of head counts, and carries their rounding.
        noise = 0.0
        for compartment in timed:
            noise = max(noise, 1e-13 * size[compartment, g])
        for index in range(counts.shape[0]):
            for compartment in range(size.shape[0]):
                gap = abs(counts[index, compartment, g] - better[index, compartment, g])
                if not gap <= max(noise, worst * size[compartment, g]):
                    worst = gap / max(size[compartment, g], 1e-300) if gap == gap else np.inf
    return worst


def without_negatives(instance: Instance, trajectory: Trajectory) -> tuple[Trajectory, float]:
    """Take out the ripples by which a polynomial dips below 0, and say how large they were.

    The people added come from the group's largest compartment, so the total is as it was. If
    almost everyone has died, a ripple would be large beside the rest, and comes from the deaths.
    """
    if primitives_of(instance).may_be_negative or trajectory.counts.min() >= 0:
        return trajectory, 0.0
    counts = np.maximum(trajectory.counts, 0)
    added = (counts - trajectory.counts).sum(axis=1, keepdims=True)
    largest = counts.argmax(axis=1, keepdims=True)
    people = counts.sum(axis=1, keepdims=True)
    emptied = people <= 0.01 * people.max(axis=0)
    if deaths := [index for index, flow in enumerate(instance.system.flows) if flow.target is None]:
        most = deaths[trajectory.moved[-1, deaths].sum(axis=1).argmax()]
        trajectory.moved[:, most] -= (added * emptied)[:, 0]
    left = np.take_along_axis(counts, largest, axis=1) - added * ~emptied
    np.put_along_axis(counts, largest, np.maximum(left, 0), axis=1)
    mended = trajectory._replace(counts=counts, peak=np.maximum(trajectory.peak, 0))
    return mended, distance(instance, trajectory, mended)
