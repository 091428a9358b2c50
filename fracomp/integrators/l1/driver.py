"""Runs the L1 scheme block by block, on a grid that every schedule and event must lie on."""

import math
from collections import deque

import numpy as np

from fracomp.assembly import inputs
from fracomp.assembly.program import program_of
from fracomp.derivation.binding import Instance
from fracomp.derivation.guards import in_group
from fracomp.derivation.primitives import events_until, primitives_of, start_of
from fracomp.integrators.alignment import common_step, lie_on
from fracomp.integrators.events import deliver, start_state
from fracomp.integrators.l1 import loop
from fracomp.integrators.l1.convolution import FarPast, Rows, all_rows
from fracomp.integrators.l1.loop import STEP_SLACK
from fracomp.integrators.trajectory import Trajectory, finish, new_record
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, SolverError
from fracomp.support.progress import Progress

_BLOCK = 1024
"""The steps that are summed directly. Earlier blocks are summed by FFT."""
_TRIAL_STEPS = 200_000
"""A suggested step is tried out for at most so many steps, over all compartments and groups."""
_MOST_FITTED_STEPS = 1e7
"""A step is not shortened beyond so many in a run, only to fit the events."""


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
        power = 10.0 ** math.floor(math.log10(dt / 2))
        dt = float(f"{max(k * power for k in (1, 2, 5) if k * power <= dt / 1.999):.1g}")
        dt = fitting_step(instance, end[0], dt) or dt
        horizon = np.minimum(end, _TRIAL_STEPS * dt / instance.initial.size)
        if horizon[0] < min(end[0], failed_at + 10 * dt) or dt < 1e-8 * end[0]:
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


def _aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no vector instruction straddles two."""
    spare = np.zeros(math.prod(shape) + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][: spare.size - 8].reshape(shape)


def _new_block(rows: list[Rows], groups: int, size: int) -> loop.Block:
    first_row = np.cumsum([0, *(len(memory.weights) for memory in rows)])
    weights = np.zeros((first_row[-1], groups, size))
    gain = np.zeros((len(rows), groups))
    modes = np.array(
        [-1 if m.tail is None else m.tail[1].any() * m.tail[1].shape[-1] for m in rows], np.int64
    )
    loss = _aligned_zeros(len(rows), groups, modes.max(initial=0))
    tail = _aligned_zeros(first_row[-1], *loss.shape[1:])
    for index, memory in enumerate(rows):
        own, first = slice(*first_row[index : index + 2]), memory.weights[..., :size]
        weights[own, :, size - first.shape[-1] :] = first[..., ::-1]
        gain[index] = memory.gain
        if memory.tail is not None and modes[index]:
            loss[index], tail[own] = -np.expm1(-memory.tail[0]), memory.tail[1]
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
        carried=_aligned_zeros(*loss.shape),
        previous=np.zeros(shape),
    )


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
    if not instance.breaks.size:
        return times
    near = instance.breaks[
        slice(*np.searchsorted(instance.breaks, [(start - 0.5) * dt, (stop - 0.5) * dt]))
    ]
    near = near[lie_on(near, dt, STEP_SLACK)]
    times[np.rint(near / dt).astype(np.int64) - start] = near
    return times
