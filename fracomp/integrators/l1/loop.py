"""The compiled steps of the L1 scheme, within one block of steps."""

import math
from typing import NamedTuple

from fracomp.assembly.program import Layout
from fracomp.expressions.machine import decay, dot, run, suspect
from fracomp.expressions.mixing import Mixing
from fracomp.integrators.peaks import note_step
from fracomp.integrators.trajectory import Record
from fracomp.support.arrays import Array
from fracomp.support.jit import announced, compiled_in_place, inlined, internal
from fracomp.support.reference import by_reference

# What a memory convolves: the head count, the entrants of each step, or an equation's increments.
HEADS, ENTRANTS, INCREMENTS = range(3)
DONE, NEGATIVE, NOT_FINITE, SUSPECT = range(4)

STEP_SLACK = 1e-7
"""A time this share of a step from the grid lies on it. That covers rounding after 10⁸ steps."""
_ROUNDING = 1e-12
"""A head count is truly negative once it is below 0 by this share of the population."""
_LEAST_DISCOUNT = 1e-100
"""A signal is divided by no smaller a discount, so that it cannot overflow."""


class Block(NamedTuple):
    """The memories over the present block. Each has rows, and each row is one convolution.

    The rows of a stay follow its registers. Arrays are by memory or row, then group, then step.
    """

    channel: Array
    scheme: Array
    """``HEADS``, ``ENTRANTS`` or ``INCREMENTS``."""
    first_row: Array
    gain: Array
    """``Γ(2 - α) h^α`` for increments."""
    reversed_weights: Array
    far: Array
    """What earlier blocks and the initial people add, discounted to the start of this block."""
    inflated: Array
    """The signal over ``theta``, which is brought back to 1 before it can underflow."""
    theta: Array
    """The discount since ``inflated`` was last brought back."""
    since_start: Array
    """The discount since the start of the block."""
    pending: Array
    """The entrants of the last step, or the memory sum of an increment."""
    modes: Array
    """How many exponentials carry a memory's lags from 2 on, or -1 if it keeps its signal."""
    loss: Array
    """The share that each mode loses in a step."""
    tail: Array
    """The weight of each mode."""
    carried: Array
    """What each mode holds."""
    previous: Array
    """The signal of the last step, discounted to this one."""


class L1State(NamedTuple):
    heads: Array
    before: Array
    """The channels after and before the latest step, by channel and group."""
    registers: Array
    contacts: Mixing
    slack: Array
    """By watched guard, how far below 0 it may go by rounding."""
    population: Array
    """The largest total so far, which sets what counts as negative; infinite if nothing does."""


@announced("the L1 solver")
@compiled_in_place
def advance(
    layout: Layout,
    state: L1State,
    block: Block,
    record: Record,
    signals: Array,
    dt: float,
    start: int,
    stop: int,
) -> tuple[int, int]:
    """Take the steps from ``start`` to ``stop``. Return a status and the step that it concerns."""
    layout, state = by_reference(layout), by_reference(state)
    block, record = by_reference(block), by_reference(record)
    heads, registers = state.heads, state.registers
    channels, groups = heads.shape
    stays = layout.first_stay[-1]
    opening = start - start % block.inflated.shape[2]
    for step in range(start, stop):
        local = step - opening
        for index in range(layout.signals.size):
            for g in range(groups):
                registers[layout.signals[index], g] = signals[step - start, index, g]
        _recall(layout, block, heads, registers, local)
        for c in range(stays):
            for g in range(groups):
                registers[layout.first[c], g] = heads[c, g]
        run(layout.code, registers, state.contacts)
        if _compete_with_hazards(layout, block, registers, dt):
            run(layout.code, registers, state.contacts)
        if suspect(layout.watched, state.slack, registers) >= 0:
            return SUSPECT, step
        for c in range(channels):
            for g in range(groups):
                state.before[c, g] = heads[c, g]
                heads[c, g] += dt * registers[layout.net[c], g]
        _remember(layout, block, state, dt, local)
        total, lowest = 0.0, 0.0
        for c in range(stays):
            for g in range(groups):
                total += heads[c, g]
                lowest = min(lowest, heads[c, g])
        if not math.isfinite(total):
            return NOT_FINITE, step
        state.population[0] = max(state.population[0], total)
        if lowest < -_ROUNDING * state.population[0]:
            return NEGATIVE, step
        _write(layout.first_stay, record, state.before, heads, dt, step)
    return DONE, stop


@internal
def _recall(layout: Layout, block: Block, heads: Array, registers: Array, local: int) -> None:
    """Compute the memory terms of a step, which is number ``local`` within its block."""
    size = block.inflated.shape[2]
    for m in range(block.channel.size):
        c, scheme, top = block.channel[m], block.scheme[m], block.first_row[m]
        modes = block.modes[m]
        for g in range(heads.shape[1]):
            theta, since = block.theta[m, g], block.since_start[m, g]
            value = 0.0
            if scheme == HEADS:  # The initial people with a past act through ``far`` instead.
                value = heads[c, g] - since * block.far[top, g, local]
            elif scheme == ENTRANTS:
                value = block.pending[m, g]
            block.inflated[m, g, local] = value / theta
            for row in range(top + (scheme == HEADS), block.first_row[m + 1]):
                if modes >= 0:
                    near = block.reversed_weights[row, g, size - 1] * value
                    near += block.reversed_weights[row, g, size - 2] * block.previous[m, g]
                    near += dot(block.tail[row, g, :modes], block.carried[m, g, :modes])
                else:
                    near = theta * dot(
                        block.reversed_weights[row, g, size - 1 - local :],
                        block.inflated[m, g, : local + 1],
                    )
                total = near + since * block.far[row, g, local]
                if scheme == INCREMENTS:
                    block.pending[m, g] = total
                elif row == top:
                    heads[c, g] = total
                else:
                    registers[layout.first[c] + row - top, g] = total


@inlined
def _compete_with_hazards(layout: Layout, block: Block, registers: Array, dt: float) -> bool:
    """Those whom a hazard takes in this step do not also leave by the clock."""
    changed = False
    for m in range(block.channel.size):
        if block.scheme[m] == ENTRANTS:
            c = block.channel[m]
            for g in range(registers.shape[1]):
                registers[layout.first[c] + 1, g] *= 1 - dt * registers[layout.hazard[c], g]
            changed = True
    return changed


@internal
def _remember(layout: Layout, block: Block, state: L1State, dt: float, local: int) -> None:
    """Give each memory the step's input and discount. An equation finds its new value here."""
    registers = state.registers
    for m in range(block.channel.size):
        c, scheme = block.channel[m], block.scheme[m]
        for g in range(registers.shape[1]):
            if scheme == INCREMENTS:
                change = block.gain[m, g] * registers[layout.net[c], g] - block.pending[m, g]
                _carry(block, m, g, change, 1.0)
                state.heads[c, g] = state.before[c, g] + change
                continue
            exposure = dt * registers[layout.hazard[c], g]
            if scheme == HEADS:
                discount = decay(exposure)
            else:
                block.pending[m, g] = dt * registers[layout.inflow[c], g]
                discount = max(1 - exposure, 0.0)
                if exposure > 1:  # Entrants must not hide that more people left than were there.
                    state.heads[c, g] = min(state.heads[c, g], (1 - exposure) * state.before[c, g])
            block.since_start[m, g] *= discount
            if block.modes[m] >= 0:
                _carry(block, m, g, block.inflated[m, g, local], discount)
                continue
            block.theta[m, g] *= discount
            if block.theta[m, g] < _LEAST_DISCOUNT:
                for past in range(local + 1):
                    block.inflated[m, g, past] *= block.theta[m, g]
                block.theta[m, g] = 1.0


@inlined
def _carry(block: Block, m: int, g: int, signal: float, discount: float) -> None:
    """Age the tail's modes by one step. They take in the signal that now reaches lag 2."""
    carried, loss, previous = block.carried[m, g], block.loss[m, g], block.previous[m, g]
    for mode in range(block.modes[m]):
        carried[mode] = discount * (carried[mode] + (previous - loss[mode] * carried[mode]))
    block.previous[m, g] = discount * signal


@inlined
def _write(
    first_stay: Array, record: Record, before: Array, after: Array, dt: float, step: int
) -> None:
    """Write the outputs and the peaks of a step, along the straight line between its ends."""
    groups = after.shape[1]
    while record.written[0] < record.times.size:
        share = record.times[record.written[0]] / dt - step
        if share > 1 - STEP_SLACK:
            break
        share = share if share > STEP_SLACK else 0.0
        for c in range(after.shape[0]):
            for g in range(groups):
                value = before[c, g] + share * (after[c, g] - before[c, g])
                record.values[record.written[0], c, g] = value
        record.written[0] += 1
    curves = record.peaks.curves
    for c in range(curves.shape[0]):
        for g in range(groups):
            curves[c, g, 0], curves[c, g, 1] = before[c, g], after[c, g] - before[c, g]
    note_step(record.peaks, first_stay, step * dt, dt)
