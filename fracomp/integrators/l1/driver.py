"""One run of the L1 scheme, block by block, and the advice to give if its step is too long."""

import math
from collections import deque

import numpy as np

from fracomp.assembly import inputs
from fracomp.assembly.program import program_of
from fracomp.derivation.binding import Instance
from fracomp.derivation.guards import in_group
from fracomp.derivation.primitives import events_until, primitives_of, start_of
from fracomp.integrators.events import deliver, start_state
from fracomp.integrators.l1 import loop
from fracomp.integrators.l1.far_past import FarPast
from fracomp.integrators.l1.loop import STEP_SLACK
from fracomp.integrators.l1.spacing import check_grid, fitting_step, grid_times
from fracomp.integrators.l1.weights import Rows, all_rows
from fracomp.integrators.trajectory import Trajectory, finish, new_record
from fracomp.support.arrays import Array, aligned_zeros
from fracomp.support.errors import SolverError
from fracomp.support.progress import Progress

_BLOCK = 1024
"""The steps that are summed directly. Earlier blocks are summed by FFT."""
_TRIAL_STEPS = 200_000
"""A suggested step is tried out for at most so many steps, over all compartments and groups."""
_SHORTEST_TRIAL = 1e-8
"""A step below this share of the run is not tried out at all."""


class _StepTooLong(Exception):
    def __init__(self, message: str, time: float) -> None:
        self.message, self.time = message, time


def solve_l1(instance: Instance, times: Array, dt: float) -> Trajectory:
    check_grid(instance, times[-1], dt)
    try:
        return _L1Run(instance, times, dt).trajectory()
    except _StepTooLong as failure:
        raise SolverError(
            failure.message, _advice(instance, times[-1:], dt, failure.time)
        ) from None


def _advice(instance: Instance, end: Array, dt: float, failed_at: float) -> str:
    """Suggest a shorter step, tried out where that is quick."""
    while True:
        # The longest step of the form 1, 2 or 5 times a power of ten that at least halves the last.
        power = 10.0 ** math.floor(math.log10(dt / 2))
        dt = float(f"{max(k * power for k in (1, 2, 5) if k * power <= dt / 1.999):.1g}")
        dt = fitting_step(instance, end[0], dt) or dt
        horizon = np.minimum(end, _TRIAL_STEPS * dt / instance.initial.size)
        if horizon[0] < min(end[0], failed_at + 10 * dt) or dt < _SHORTEST_TRIAL * end[0]:
            return f"Try dt={dt:.15g} or less, or leave out dt and method to let the step adapt."
        try:
            _L1Run(instance, horizon, dt).trajectory()
        except _StepTooLong as failure:
            failed_at = failure.time
        else:
            return f"Try dt={dt:.15g}, or leave out dt and method to let the step adapt."


class _L1Run:
    def __init__(self, instance: Instance, times: Array, dt: float) -> None:
        self.instance, self.dt = instance, dt
        self.program = program = program_of(instance)
        self.steps = max(1, math.ceil(times[-1] / dt - STEP_SLACK))
        self.record = new_record(instance, program, times, degree=1)
        start = start_of(instance)
        heads = start_state(program, start)
        self.state = loop.L1State(
            heads,
            heads.copy(),
            inputs.new_registers(instance, program),
            program.contacts,
            np.zeros(len(program.watched)),
            np.array([np.inf if primitives_of(instance).may_be_negative else heads.sum()]),
        )
        self.size = min(_BLOCK, self.steps + 1)
        rows = all_rows(instance, start, dt, self.steps)
        self.far_pasts = [FarPast(memory, instance.width, self.size) for memory in rows]
        self.block = _new_block(rows, instance.width, self.size)
        self.memory_of = {memory.channel: index for index, memory in enumerate(rows)}
        for index, memory in enumerate(rows):
            if memory.scheme == loop.ENTRANTS:
                new = start.entering[memory.channel] == 0
                self.block.pending[index] = heads[memory.channel] * new
        self.events = deque(events_until(instance, times[-1] + STEP_SLACK * dt))

    def trajectory(self) -> Trajectory:
        block = self.block
        with Progress("Solving", self.steps) as progress:
            for start in range(0, self.steps, self.size):
                for m, past in enumerate(self.far_pasts):
                    if start:
                        signal = block.inflated[m] * block.theta[m, :, None]
                        past.push(start, signal, block.since_start[m])
                    past.fill(block.far[block.first_row[m] : block.first_row[m + 1]], start)
                block.theta[:] = block.since_start[:] = 1
                self.take_steps(start, min(start + self.size, self.steps))
                progress.update(start)
        self.apply_events(self.steps)
        return finish(self.record, self.program, self.state.heads)

    def take_steps(self, start: int, stop: int) -> None:
        instance, program, state = self.instance, self.program, self.state
        signals = inputs.sample_signals(
            instance, program, grid_times(instance, self.dt, start, stop)
        )
        step = start
        while step < stop:
            self.apply_events(step)
            until = min(stop, self.next_event()) if self.events else stop
            status, step = loop.advance(
                program.layout,
                state,
                self.block,
                self.record,
                signals[step - start :],
                self.dt,
                step,
                until,
            )
            if status == loop.SUSPECT:
                inputs.examine(instance, program, step * self.dt, state.registers, state.slack)
            elif status != loop.DONE:
                raise self.failure(status, step)

    def next_event(self) -> int:
        """The step at which the next event falls."""
        return round(self.events[0].time / self.dt)

    def apply_events(self, step: int) -> None:
        """None has a source, since the scheme takes no demands."""
        while self.events and self.next_event() == step:
            event = self.events.popleft()
            entrants = deliver(
                self.instance, self.program, self.state.heads, event.flow, event.amounts, event.time
            )
            for stay, people in entrants:
                if stay in self.memory_of:
                    self.block.pending[self.memory_of[stay]] += people

    def failure(self, status: int, step: int) -> _StepTooLong:
        system, time = self.instance.system, (step + 1) * self.dt
        when = f"at t = {time:.6g}, with L1 steps of dt={self.dt:g}"
        if status == loop.NOT_FINITE:
            flow = inputs.culprit(self.instance, self.program, self.state.registers)
            return _StepTooLong(f"The solution is not finite {when}: {flow}.", time)
        heads = self.state.heads[: len(system.stays)]
        stay, group = np.unravel_index(heads.argmin(), heads.shape)
        name = system.compartments[system.stays[stay].compartment]
        where = in_group(self.instance.evaluate, int(group))
        return _StepTooLong(f"{name!r}{where} turned negative ({heads.min():.3g}) {when}.", time)


def _new_block(rows: list[Rows], groups: int, size: int) -> loop.Block:
    """The weights of all memories in common arrays, and room for ``size`` steps."""
    first_row = np.cumsum([0, *(len(memory.weights) for memory in rows)])
    weights, gain = np.zeros((first_row[-1], groups, size)), np.zeros((len(rows), groups))
    modes = np.array([_modes_in(memory) for memory in rows], np.int64)
    loss = aligned_zeros(len(rows), groups, modes.max(initial=0))
    tail = aligned_zeros(first_row[-1], *loss.shape[1:])
    for m, memory in enumerate(rows):
        own, near = slice(first_row[m], first_row[m + 1]), memory.weights[..., :size]
        weights[own, :, size - near.shape[-1] :], gain[m] = near[..., ::-1], memory.gain
        if memory.tail is not None and modes[m]:
            loss[m], tail[own] = -np.expm1(-memory.tail.rates), memory.tail.weights
    shape = (len(rows), groups)
    return loop.Block(
        channel=np.array([memory.channel for memory in rows], dtype=np.int64),
        scheme=np.array([memory.scheme for memory in rows], dtype=np.int64),
        first_row=first_row.astype(np.int64),
        gain=gain,
        reversed_weights=weights,
        far=np.zeros_like(weights),
        inflated=np.zeros((*shape, size)),
        theta=np.ones(shape),
        since_start=np.ones(shape),
        pending=np.zeros(shape),
        modes=modes,
        loss=loss,
        tail=tail,
        carried=aligned_zeros(*loss.shape),
        previous=np.zeros(shape),
    )


def _modes_in(memory: Rows) -> int:
    """As ``Block.modes``. At an order of 1 the tail is 0, and needs none."""
    if memory.tail is None:
        return -1
    return memory.tail.weights.shape[-1] if memory.tail.weights.any() else 0
