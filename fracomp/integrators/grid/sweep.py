"""The compiled loop over the steps: for values, for their tangents, or backwards for adjoints.

The three sweeps share one shape. Tangents obey the step's linearisation, and adjoints its
transpose, both at the values that the first sweep left on a tape. Each function that moves numbers
into or out of the registers is followed by its transpose.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from fracomp.autodiff.recording import ADJOINTS, TANGENTS, VALUES
from fracomp.expressions.machine import suspect
from fracomp.integrators.alignment import ON_GRID
from fracomp.integrators.grid import mixed_past
from fracomp.integrators.grid.arrays import Frame, SweepArrays, at_nodes, taken, variable
from fracomp.integrators.grid.basis import NODES, PORTS
from fracomp.integrators.grid.code import OVER_STEP, StepCode
from fracomp.integrators.grid.convolution import (
    PastSignals,
    Tables,
    clear,
    forget,
    recall,
    remember,
)
from fracomp.integrators.grid.iteration import solve_step
from fracomp.integrators.grid.mixed_past import MixedPast, MixedTables
from fracomp.integrators.grid.peaks import note_peaks
from fracomp.support.arrays import Array
from fracomp.support.jit import announced, called_by_address, inlined, internal

_INFLOW, _ARRIVALS, _SUM, _JUMP, _DISCOUNT = range(5)
"""The columns of ``StepCode.ports``."""
_OVERSHOOT = 0.01
"""A step is too long if it leaves a head count below 0 by this share of what it was."""
_ROUNDING = 1e-12
"""A head count below this share of the largest may be all rounding."""
_LABELS = {
    VALUES: "the grid solver",
    TANGENTS: "the grid solver's sensitivities",
    ADJOINTS: "the grid solver's gradient",
}


PAUSED, FAILED, OVERSHOT = 1, 2, 3
"""What a sweep returns if it has more steps to take, if one failed, or if one went well below 0."""


class Sweep(NamedTuple):
    """All that a sweep reads and writes."""

    code: StepCode
    frame: Frame
    tables: Tables
    past: PastSignals
    mixed_tables: MixedTables
    mixed: MixedPast
    own: SweepArrays


@functools.cache
def sweep_for(kind: int, few_groups: int, has_mixed: bool) -> Callable[[Sweep], int]:
    """The compiled loop for one kind of sweep, which leaves out what the arguments rule out.

    So a user waits only for the code that they need. ``few_groups`` is the number of groups, for
    which every loop over the lanes is then unrolled, or 0 for any number.
    """
    backwards, of_values = kind == ADJOINTS, kind == VALUES

    @announced(_LABELS[kind])
    @called_by_address
    def sweep(given: Sweep) -> int:
        code, frame, tables, past, own = (
            given.code,
            given.frame,
            given.tables,
            given.past,
            given.own,
        )
        mixed_tables, mixed = given.mixed_tables, given.mixed
        groups = variable(few_groups) if few_groups else frame.discounts.shape[2]
        steps, low = frame.discounts.shape[0] - 1, own.done[0]
        if low == 0:
            forget(past)
            clear(mixed.pending)
            clear(own.slack)
        for count in range(low, steps):
            own.done[0] = count
            if count == low + own.steps_at_once:
                return PAUSED
            if backwards:
                n = steps - 1 - count
                if has_mixed:
                    _mix_transposed(code, frame, mixed_tables, mixed, own, n)
                if not _step_back(code, frame, tables, past, mixed, own, n, groups):
                    return FAILED
            else:
                if not _step(variable(kind), code, frame, tables, past, mixed, own, count, groups):
                    return FAILED
                if of_values and frame.peaks.height.size:
                    note_peaks(code, frame, own.registers, count)
                _advance(code, frame, own, count, groups)
                if has_mixed:
                    _mix(variable(kind), code, frame, mixed_tables, mixed, own, count)
        fault = _fault(frame, own.outputs) if of_values else 0
        if fault:
            return fault
        own.done[0] = 0
        return 0

    return sweep


@internal
def _fault(frame: Frame, outputs: Array) -> int:
    """Whether the last outputs are not finite, or a step far too long for a rate overshot 0."""
    for value in outputs[len(outputs) - 1].flat:
        if not math.isfinite(value):
            return FAILED
    largest = largest_overshot = 0.0
    for register in frame.heads:
        for g in range(outputs.shape[2]):
            for n in range(frame.tape.shape[0] - 1):
                count = frame.tape[n, register, g]
                largest = max(largest, count)
                if frame.tape[n + 1, register, g] < -_OVERSHOOT * count:
                    largest_overshot = max(largest_overshot, count)
    return OVERSHOT if largest_overshot > _ROUNDING * largest else 0


@inlined
def _step(
    kind: int,
    code: StepCode,
    frame: Frame,
    tables: Tables,
    past: PastSignals,
    mixed: MixedPast,
    own: SweepArrays,
    n: int,
    groups: int,
) -> bool:
    """Solve step ``n`` for values or tangents, and return whether it has a valid solution."""
    registers = own.registers
    values = registers if kind == VALUES else frame.tape[n]
    _load(code, frame, own, n, groups)
    _recall(code, frame, tables, past, mixed, own, n, groups)
    solved = solve_step(kind, code, frame, values, registers, own.iterates, groups)
    if solved and kind == VALUES and code.watched.size and frame.is_guarded[n]:
        solved = suspect(code.watched, own.slack, registers) < 0
    if not solved and _is_needed(frame, n):
        return False
    if kind == VALUES:
        _record(code, frame, registers, n, groups)
    _remember(code, tables, past, own, n, groups)
    return True


@inlined
def _step_back(
    code: StepCode,
    frame: Frame,
    tables: Tables,
    past: PastSignals,
    mixed: MixedPast,
    own: SweepArrays,
    n: int,
    groups: int,
) -> bool:
    """The transpose of ``_step`` and ``_advance``."""
    _advance_transposed(code, frame, own, n, groups)
    _remember_transposed(code, frame, tables, past, own, n, groups)
    kind, values = variable(ADJOINTS), frame.tape[n]
    solved = solve_step(kind, code, frame, values, own.registers, own.iterates, groups)
    count = frame.discounts.shape[0] - 2 - n
    _recall_transposed(code, tables, past, mixed, own, n, count, groups)
    _load_transposed(code, frame, own, n, groups)
    return solved or not _is_needed(frame, n)


@inlined
def _is_needed(frame: Frame, n: int) -> bool:
    """Of the step that follows the last output, only the start is needed."""
    return n < frame.discounts.shape[0] - 2 or frame.end > (n + ON_GRID) * frame.h


@inlined
def _load(code: StepCode, frame: Frame, own: SweepArrays, n: int, groups: int) -> None:
    """Put the step's signals and events in their registers."""
    registers = own.registers
    for lane in range(NODES * groups):
        for s in range(code.signals.size):
            registers[code.signals[s], lane] = own.signals[s, n, lane]
        for register in code.arrivals:
            registers[register, lane] = 0.0
    for event in range(frame.first_event[n], frame.first_event[n + 1]):
        for lane in range(frame.events[event, 2], NODES * groups, groups):
            registers[frame.events[event, 0], lane] += registers[frame.events[event, 1], lane]


@inlined
def _load_transposed(code: StepCode, frame: Frame, own: SweepArrays, n: int, groups: int) -> None:
    registers = own.registers
    for event in range(frame.first_event[n], frame.first_event[n + 1]):
        for lane in range(frame.events[event, 2], NODES * groups, groups):
            registers[frame.events[event, 1], lane] += registers[frame.events[event, 0], lane]
    for lane in range(NODES * groups):
        for s in range(code.signals.size):
            own.signals[s, n, lane] = taken(registers, code.signals[s], lane)
        for register in code.arrivals:
            registers[register, lane] = 0.0
        for tear in range(code.tears.shape[0]):
            registers[code.tears[tear, 1], lane] = 0.0


@inlined
def _recall(
    code: StepCode,
    frame: Frame,
    tables: Tables,
    past: PastSignals,
    mixed: MixedPast,
    own: SweepArrays,
    n: int,
    groups: int,
) -> None:
    """Put in the registers what each memory's past adds to the step."""
    registers, port = own.registers, own.port
    for m in range(code.ports.shape[0]):
        for g in range(groups):
            if code.mixed_slot[m] < 0:
                recall(tables, past, m, g, n, frame.discounts[n, m, g], port)
            else:
                for i in range(PORTS):
                    port[i] = mixed.pending[code.mixed_slot[m], g, i, 0]
            if own.sums.size:
                for i in range(PORTS):
                    port[i] += own.sums[n, m, g, i]
            for i in range(NODES):
                registers[code.ports[m, _SUM], i * groups + g] = port[i]
                registers[code.ports[m, _JUMP], i * groups + g] = port[NODES]


@inlined
def _recall_transposed(
    code: StepCode,
    tables: Tables,
    past: PastSignals,
    mixed: MixedPast,
    own: SweepArrays,
    n: int,
    count: int,
    groups: int,
) -> None:
    """Backwards in time, the adjoint of a sum is the input of the transposed convolution."""
    registers, port = own.registers, own.port
    for m in range(code.ports.shape[0]):
        for g in range(groups):
            port[NODES] = 0.0
            for i in range(NODES):
                port[i] = taken(registers, code.ports[m, _SUM], i * groups + g)
                port[NODES] += taken(registers, code.ports[m, _JUMP], i * groups + g)
            if own.sums.size:
                for i in range(PORTS):
                    own.sums[n, m, g, i] = port[i]
            if code.mixed_slot[m] < 0:
                remember(tables, past, m, g, count, port)
            else:
                for i in range(PORTS):
                    mixed.pending[code.mixed_slot[m], g, i, 0] = port[i]


@inlined
def _remember(
    code: StepCode, tables: Tables, past: PastSignals, own: SweepArrays, n: int, groups: int
) -> None:
    """Give each memory the step's input."""
    for m in range(code.ports.shape[0]):
        if code.mixed_slot[m] < 0:
            for g in range(groups):
                _read_input(code, own.registers, m, g, groups, own.port)
                remember(tables, past, m, g, n, own.port)


@inlined
def _remember_transposed(
    code: StepCode,
    frame: Frame,
    tables: Tables,
    past: PastSignals,
    own: SweepArrays,
    n: int,
    groups: int,
) -> None:
    count = frame.discounts.shape[0] - 2 - n
    for m in range(code.ports.shape[0]):
        if code.mixed_slot[m] < 0:
            for g in range(groups):
                discount = frame.discounts[n + 1, m, g] if count else 1.0
                recall(tables, past, m, g, count, discount, own.port)
                _add_to_input(code, own.registers, m, g, groups, own.port)


@inlined
def _read_input(code: StepCode, registers: Array, m: int, g: int, groups: int, port: Array) -> None:
    for i in range(NODES):
        port[i] = registers[code.ports[m, _INFLOW], i * groups + g]
    port[NODES] = registers[code.ports[m, _ARRIVALS], g]


@inlined
def _add_to_input(
    code: StepCode, registers: Array, m: int, g: int, groups: int, port: Array
) -> None:
    for i in range(NODES):
        registers[code.ports[m, _INFLOW], i * groups + g] += port[i]
    registers[code.ports[m, _ARRIVALS], g] += port[NODES]


@internal
def _mix(
    kind: int,
    code: StepCode,
    frame: Frame,
    tables: MixedTables,
    past: MixedPast,
    own: SweepArrays,
    n: int,
) -> None:
    """Give each mixed memory the step's input, and apply the step's discount to its past."""
    registers, groups = own.registers, past.given.shape[0]
    values = registers if kind == VALUES else frame.tape[n]
    for m in range(code.ports.shape[0]):
        slot = code.mixed_slot[m]
        if slot < 0:
            continue
        lags, pending = tables.lags[slot], past.pending[slot]
        unmixed = frame.unmixed[n, slot] if kind == VALUES and frame.tape.size else past.unmixed
        for g in range(groups):
            _read_input(code, registers, m, g, groups, past.given[g])
        mixed_past.take_in(tables.blocks[slot], lags, past.given, pending, unmixed)
        _read_matrix(code.discount_columns[slot], values, past.discount, False)
        mixed_past.mix(past.discount, lags, unmixed, pending, False)
        if kind == TANGENTS:
            _read_matrix(code.discount_columns[slot], registers, past.discount, False)
            mixed_past.mix(past.discount, lags, frame.unmixed[n, slot], pending, True)


@internal
def _mix_transposed(
    code: StepCode, frame: Frame, tables: MixedTables, past: MixedPast, own: SweepArrays, n: int
) -> None:
    registers, groups = own.registers, past.given.shape[0]
    for m in range(code.ports.shape[0]):
        slot = code.mixed_slot[m]
        if slot < 0:
            continue
        lags, pending, columns = tables.lags[slot], past.pending[slot], code.discount_columns[slot]
        mixed_past.outer_sums(lags, pending, frame.unmixed[n, slot], past.discount)
        for g in range(groups):
            for column in range(groups):
                registers[columns[column], g] += past.discount[g, column]
        _read_matrix(columns, frame.tape[n], past.discount, True)
        mixed_past.mix(past.discount, lags, pending, past.unmixed, False)
        mixed_past.take_in_transposed(tables.blocks[slot], lags, past.given, pending, past.unmixed)
        for g in range(groups):
            _add_to_input(code, registers, m, g, groups, past.given[g])


@internal
def _read_matrix(columns: Array, registers: Array, matrix: Array, transposed: bool) -> None:
    for g in range(columns.size):
        for column in range(columns.size):
            if transposed:
                matrix[column, g] = registers[columns[column], g]
            else:
                matrix[g, column] = registers[columns[column], g]


@inlined
def _advance(code: StepCode, frame: Frame, own: SweepArrays, n: int, groups: int) -> None:
    """Write the outputs within the step, and move each channel to its end."""
    registers, whole, shares = own.registers, frame.matrices[OVER_STEP, 0, :, 0], frame.shares
    first, stop = frame.first_output[n], frame.first_output[n + 1]
    for c in range(code.channels.shape[0]):
        left, start, net = code.channels[c, 0], code.channels[c, 1], code.channels[c, 2]
        for g in range(groups):
            value = registers[start, g]
            x, y, z = at_nodes(registers, net, g, groups)
            if c < own.outputs.shape[1]:
                for t in range(first, stop):
                    moved = shares[t, 0] * x + shares[t, 1] * y + shares[t, 2] * z
                    own.outputs[t, c, g] = value + moved if shares[t, 0] else value
            change = whole[0] * x + whole[1] * y + whole[2] * z
            # When the last people leave, rounding must leave nobody to start a new outbreak.
            value = 0.0 if abs(value + change) < 1e-14 * abs(value) else value + change
            for i in range(NODES):
                registers[left, i * groups + g] = value
    for c in range(code.instantaneous.size):
        for g in range(groups):
            x, y, z = at_nodes(registers, code.instantaneous[c], g, groups)
            for t in range(first, stop):
                own.outputs[t, c, g] += shares[t, 3] * x + shares[t, 4] * y + shares[t, 5] * z


@inlined
def _advance_transposed(
    code: StepCode, frame: Frame, own: SweepArrays, n: int, groups: int
) -> None:
    registers, whole, shares = own.registers, frame.matrices[OVER_STEP, 0, :, 0], frame.shares
    first, stop = frame.first_output[n], frame.first_output[n + 1]
    for c in range(code.channels.shape[0]):
        left, start, net = code.channels[c, 0], code.channels[c, 1], code.channels[c, 2]
        for g in range(groups):
            value = 0.0
            for i in range(NODES):
                value += taken(registers, left, i * groups + g)
            for i in range(NODES):
                registers[net, i * groups + g] += whole[i] * value
            if c < own.outputs.shape[1]:
                for t in range(first, stop):
                    value += own.outputs[t, c, g]
                    for i in range(NODES):
                        registers[net, i * groups + g] += shares[t, i] * own.outputs[t, c, g]
            registers[start, g] += value
    for c in range(code.instantaneous.size):
        for g in range(groups):
            for t in range(first, stop):
                for i in range(NODES):
                    weight = shares[t, NODES + i] * own.outputs[t, c, g]
                    registers[code.instantaneous[c], i * groups + g] += weight


@inlined
def _record(code: StepCode, frame: Frame, registers: Array, n: int, groups: int) -> None:
    """Keep what only a sweep of values finds: the discounts and the tape."""
    for m in range(code.ports.shape[0]):
        for g in range(groups):
            frame.discounts[n + 1, m, g] = registers[code.ports[m, _DISCOUNT], g]
    if frame.tape.size:
        kept, cells = frame.tape[n].flat, registers.flat
        for index in range(frame.tape.shape[1] * NODES * groups):
            kept[index] = cells[index]
