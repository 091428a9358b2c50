"""Taking an accepted step: writing its outputs and peaks, and moving the state to its end."""

import math

from fracomp.assembly.program import Layout
from fracomp.integrators.peaks import note_step
from fracomp.integrators.radau import lineages
from fracomp.integrators.radau.nodal import read_register, times, to_powers
from fracomp.integrators.radau.sparsity import Structure
from fracomp.integrators.radau.tableau import POWERS, STAGES
from fracomp.integrators.radau.workspace import Workspace
from fracomp.integrators.times import SNAP
from fracomp.integrators.trajectory import Record
from fracomp.support.jit import inlined, internal
from fracomp.support.vectors import PADDED, read, write


@inlined
def clear(record: Record) -> None:
    """Forget an earlier run."""
    record.written[0] = 0
    record.peaks.height[:] = -math.inf
    record.peaks.time[:] = 0
    record.peaks.largest[:] = 0


@internal
def accept(layout: Layout, structure: Structure, work: Workspace, record: Record) -> None:
    stepping, groups = work.stepping[0], work.heads.shape[1]
    stop = work.stops[stepping.stop]
    end = stop if stepping.step >= stop - stepping.time else stepping.time + stepping.step
    # An output at a stop belongs to the next step, after whatever arrives there.
    _write_outputs(work, record, min(end, stop - SNAP * stop))
    for c in range(layout.first_stay[-1]):
        for g in range(groups):
            to_powers(work.heads[c, g], read(work.stages, (c, g)), record.peaks.curves[c, g])
    note_step(record.peaks, layout.first_stay, stepping.time, stepping.step)
    for c in range(layout.kind.size):
        for g in range(groups):
            work.heads[c, g] = work.stages[c, g, STAGES - 1]
    for row in range(layout.first[layout.first_stay[-1]]):
        for g in range(groups):
            write(work.last, (row, g), read_register(work.registers, row, g))
    lineages.update(layout, structure, work)
    stepping.first_step = stepping.first_step or stepping.step
    stepping.last_step = stepping.step if end < stop else 0.0
    stepping.time = end


@inlined
def _write_outputs(work: Workspace, record: Record, before: float) -> None:
    """Write every output that is still due ``before`` this time, a vector of them at once."""
    first = last = record.written[0]
    while last < record.times.size and record.times[last] < before:
        last += 1
    now, scale = work.stepping[0].time, 1 / work.stepping[0].step
    for block in range(first, last, PADDED):
        count = min(PADDED, last - block)
        for n in range(count):
            elapsed = record.times[block + n] - now
            work.scratch[0, n] = elapsed * scale if elapsed > SNAP * now else 0.0
        shares = read(work.scratch, 0)
        for c in range(work.heads.shape[0]):
            for g in range(work.heads.shape[1]):
                start, curve = work.heads[c, g], record.values[block:, c, g]
                powers = times(POWERS, read(work.stages, (c, g)) - start)
                change = powers[STAGES - 1] * shares
                for k in range(STAGES - 2, -1, -1):
                    change = (change + powers[k]) * shares
                write(work.scratch, 1, start + change)
                for n in range(count):
                    curve[n] = work.scratch[1, n]
    record.written[0] = last
