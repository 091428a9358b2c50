"""Taking an accepted step: writing its outputs and peaks, and moving the state to its end."""

from fracomp.assembly.program import Layout
from fracomp.integrators.radau import lineages
from fracomp.integrators.radau.newton import Structure
from fracomp.integrators.radau.polynomials import highest_point, to_powers, with_derivatives
from fracomp.integrators.radau.tableau import STAGES
from fracomp.integrators.radau.workspace import Workspace
from fracomp.integrators.times import SNAP
from fracomp.integrators.trajectory import Record, raise_peak
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal


@internal
def accept(layout: Layout, structure: Structure, work: Workspace, record: Record) -> None:
    stepping, groups = work.stepping[0], work.heads.shape[1]
    stop = work.stops[stepping.stop]
    end = stop if stepping.step >= stop - stepping.time else stepping.time + stepping.step
    # An output at a stop belongs to the next step, after whatever arrives there.
    _write_outputs(work, record, min(end, stop - SNAP * stop))
    if stepping.time >= record.times[0]:
        _note_peaks(layout, work, record)
    for c in range(layout.kind.size):
        for g in range(groups):
            record.highest[c, g] = max(record.highest[c, g], abs(work.heads[c, g]))
            work.heads[c, g] = work.stages[c, g, STAGES - 1]
    for row in range(layout.first[layout.first_stay[-1]]):
        for g in range(groups):
            for i in range(STAGES):
                work.last[row, g, i] = work.registers[row, i * groups + g]
    lineages.update(layout, structure, work)
    stepping.first_step = stepping.first_step or stepping.step
    stepping.last_step = stepping.step if end < stop else 0.0
    stepping.time = end


@inlined
def _write_outputs(work: Workspace, record: Record, before: float) -> None:
    """Write every output that is still due ``before`` this time."""
    first = last = record.written[0]
    while last < record.times.size and record.times[last] < before:
        last += 1
    if last == first:
        return
    values, powers = work.scratch[0], work.scratch[1]
    now, scale = work.stepping[0].time, 2 / work.stepping[0].step
    for c in range(work.heads.shape[0]):
        for g in range(work.heads.shape[1]):
            values[:] = 0
            _add_channel(work, c, g, values)
            to_powers(values, powers)
            for index in range(first, last):
                elapsed, change = record.times[index] - now, 0.0
                if elapsed > SNAP * now:
                    change = with_derivatives(powers, elapsed * scale - 1)[0]
                record.values[index, c, g] = values[0] + change
    record.written[0] = last


@inlined
def _note_peaks(layout: Layout, work: Workspace, record: Record) -> None:
    stepping, values, powers = work.stepping[0], work.scratch[0], work.scratch[1]
    for compartment in range(layout.first_stay.size - 1):
        for column in range(record.peak.shape[1]):
            members = record.members[record.first_member[column] : record.first_member[column + 1]]
            values[:] = 0
            for c in range(layout.first_stay[compartment], layout.first_stay[compartment + 1]):
                for g in members:
                    _add_channel(work, c, g, values)
            share, height = highest_point(values, powers, record.peak[compartment, column])
            raise_peak(record, compartment, column, height, stepping.time + share * stepping.step)


@inlined
def _add_channel(work: Workspace, c: int, g: int, values: Array) -> None:
    """Add a channel's values at the start of the step and at its nodes."""
    values[0] += work.heads[c, g]
    for i in range(STAGES):
        values[i + 1] += work.stages[c, g, i]
