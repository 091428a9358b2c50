"""Runs the L1 scheme block by block, on a grid that every schedule and pulse must lie on."""

import math
from collections import deque
from fractions import Fraction

import numpy as np

from fracomp.assembly import inputs
from fracomp.assembly.program import program_of
from fracomp.derivation.binding import Instance
from fracomp.derivation.guards import in_group
from fracomp.derivation.history import start_of
from fracomp.integrators.l1 import loop
from fracomp.integrators.l1.convolution import FarHistory, Rows, all_rows
from fracomp.integrators.trajectory import Trajectory, finish, new_record
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, SolverError
from fracomp.support.progress import Progress

_BLOCK = 1024
_TRIAL_STEPS = 200_000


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
        self.steps = max(1, math.ceil(times[-1] / dt - 1e-7))
        self.record = new_record(instance, program, times)
        start = start_of(instance)
        heads = np.zeros((program.layout.kind.size, instance.width))
        heads[: len(start.heads)] = start.heads
        self.state = loop.L1State(
            heads,
            heads.copy(),
            inputs.new_registers(instance, program),
            program.contacts,
            np.zeros(len(program.watched)),
            np.array([np.inf if instance.system.has_operator else heads.sum()]),
        )
        self.size = min(_BLOCK, self.steps + 1)
        rows = all_rows(instance, start, dt, self.steps)
        self.histories = [FarHistory(memory, instance.width, self.size) for memory in rows]
        self.block = _new_block(rows, instance.width, self.size)
        self.memory_of = {memory.channel: index for index, memory in enumerate(rows)}
        for index, memory in enumerate(rows):
            if memory.scheme == loop.ENTRANTS:
                new = start.entering[memory.channel] == 0
                self.block.pending[index] = heads[memory.channel] * new
        due = (pulse for pulse in instance.pulses if pulse.time <= times[-1] + 1e-7 * dt)
        self.pulses = deque((step_of(pulse.time, dt), pulse) for pulse in due)

    def trajectory(self) -> Trajectory:
        block = self.block
        with Progress("Solving", self.steps) as progress:
            for start in range(0, self.steps, self.size):
                for m, history in enumerate(self.histories):
                    if start:
                        signal = block.inflated[m] * block.theta[m, :, None]
                        history.push(start, signal, block.since_start[m])
                    history.fill(block.far[block.first_row[m] : block.first_row[m + 1]], start)
                block.theta[:] = block.since_start[:] = 1
                self.take_steps(start, min(start + self.size, self.steps))
                progress.update(start)
        self.add_pulses(self.steps)
        return finish(self.record, self.program, self.state.heads)

    def take_steps(self, start: int, stop: int) -> None:
        instance, program, state = self.instance, self.program, self.state
        signals = inputs.sample_signals(
            instance, program, grid_times(instance, self.dt, start, stop)
        )
        step = start
        while step < stop:
            self.add_pulses(step)
            until = min(stop, self.pulses[0][0] or stop) if self.pulses else stop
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

    def add_pulses(self, step: int) -> None:
        heads = self.state.heads
        while self.pulses and self.pulses[0][0] == step:
            time, flow, amounts = self.pulses.popleft()[1]
            for stay, people in inputs.arrivals(
                self.instance, self.program, flow, amounts, time, heads
            ):
                heads[stay] += people
                if stay in self.memory_of:
                    self.block.pending[self.memory_of[stay]] += people
            heads[len(self.instance.system.stays) + flow] += amounts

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


def step_of(time: float, dt: float) -> int | None:
    """The step at ``time``, or None if it lies between two."""
    step = round(time / dt)
    return step if abs(time / dt - step) <= 1e-7 else None


def _events(instance: Instance, end: float) -> Array:
    times = np.append(
        instance.breaks[instance.breaks < end], [pulse.time for pulse in instance.pulses]
    )
    return times[(times > 0) & (times <= end)]


def fitting_step(instance: Instance, end: float, at_most: float) -> float | None:
    """The longest step that divides ``at_most`` and has every event on its grid, if any does."""
    events = _events(instance, end)
    ratios = (Fraction(time / at_most).limit_denominator(10**6) for time in events)
    parts = math.lcm(*(ratio.denominator for ratio in ratios))
    if parts > max(1, 1e7 * at_most / end):
        return None
    dt = float(f"{at_most / parts:.15g}")
    return dt if all(step_of(time, dt) is not None for time in events) else None


def default_step(instance: Instance, end: float) -> float:
    """A power of ten that gives 4,000 to 40,000 steps, or less if an event needs it."""
    dt = 10.0 ** math.floor(math.log10(end / 4000))
    return fitting_step(instance, end, dt) or dt


def check_grid(instance: Instance, end: float, dt: float) -> None:
    for time in _events(instance, end):
        if step_of(time, dt) is None:
            better = fitting_step(instance, end, dt)
            raise ModelError(
                f"A schedule or pulse acts at t = {time:.12g}, between two L1 steps of dt={dt:g}.",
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
    for time in near:
        if (step := step_of(time, dt)) is not None:
            times[step - start] = time
    return times
