"""Meeting a tolerance on the global error, by running from start to end until two runs agree."""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from fracomp.assembly import inputs
from fracomp.assembly.program import Program, Stock, program_of
from fracomp.derivation.binding import Instance, Pulse
from fracomp.derivation.history import Start, start_of
from fracomp.derivation.system import once_per_system
from fracomp.integrators.instantaneous import jumps_of
from fracomp.integrators.radau import control
from fracomp.integrators.radau.cohort import Cohort
from fracomp.integrators.radau.discontinuities import merged
from fracomp.integrators.radau.modes import Modes, NoModes
from fracomp.integrators.radau.newton import new_linear, structure_of
from fracomp.integrators.radau.tableau import STAGES
from fracomp.integrators.radau.workspace import STEPPING, UNDERFLOW, Memory, new_workspace
from fracomp.integrators.signals import Signals, tabulate_signals
from fracomp.integrators.times import SNAP
from fracomp.integrators.trajectory import (
    Jump,
    Trajectory,
    distance,
    finish,
    new_record,
    without_negatives,
)
from fracomp.operators import IllPosed
from fracomp.support.arrays import Array
from fracomp.support.errors import SolverError
from fracomp.support.progress import Progress

_TIGHTEST = 1e-13
_EFFORT = 5e6
"""No run is refined once it has taken this much, for every 100 compartments: some seconds."""
_SLICE = 0.1
"""Seconds between returns to Python, where Ctrl-C is seen."""
_CREEPING = 5000
"""After this many steps, a run is looked at for a singularity of its instantaneous term."""
_RESEEDED_ERROR = 1e-3
"""An error above this, in a run that lost a lineage, comes from the people put in its place."""
_DEEPEST = 1e-220
"""Tables go no deeper into a tail, as they would underflow."""


class RunResult(NamedTuple):
    trajectory: Trajectory
    effort: int
    """About the microseconds that it took, counted so that every machine agrees."""
    forced: bool
    """Whether a step missed its tolerance because it could go no shorter."""
    first_step: float


class TooLong(SolverError):
    """A run used up the effort that it was given."""


class _Trough(Exception):
    """A lineage that may grow again fell below what the memory's tables hold."""


class Integrator:
    """Runs one system from start to end, at one tolerance for each step.

    It owns its working arrays and its last modes, and is kept for the system's next solve.
    """

    memory: Memory

    def __init__(self, instance: Instance) -> None:
        self.program = program = program_of(instance)
        self.structure = structure = structure_of(instance, program)
        self.work, self.response = new_workspace(program, instance.width, structure.recurs.size)
        self.linear = new_linear(structure, program, instance.width)
        self.stepping = self.work.stepping[0]
        self.cost = 5 + program.size * instance.width // 5
        self.last_modes: tuple[Any, Instance, Modes] | None = None

    def pose(self, instance: Instance, times: Array, method: str, rtol: float) -> None:
        """Take in what all the runs of one solve share."""
        self.instance, self.times, self.method, self.floor = instance, times, method, 1.0
        self.end = end = float(times[-1]) or 1e-100
        self.start = start_of(instance)
        self.signals = tabulate_signals(instance, self.program, end, rtol)
        self.work.registers[:] = inputs.new_registers(instance, self.program, STAGES)
        self.pulses = [pulse for pulse in instance.pulses if pulse.time <= end * (1 + SNAP)]
        doses = [float(pulse.time) for pulse in self.pulses]
        self.stops = np.array(sorted({*self.signals.edges.tolist(), float(times[0]), *doses}))
        self.soonest = _soonest(times, [0.0, *self.signals.jumps.tolist(), *doses])
        self.is_fresh, self.is_reseeded = True, False
        self.jumps = jumps_of(instance, self.signals)

    def choose_memory(self, tolerance: float) -> None:
        """The first call of a solve settles what ``"auto"`` means."""
        if not self.is_fresh and self.memory.serves(tolerance):
            return
        given = self.instance, self.program, self.start, self.signals, tolerance
        try:
            modes = self.method != "cohort"
            self.memory = self.modes(given) if modes else Cohort(*given, self.floor)
        except NoModes:
            if self.method != "auto":
                raise
            self.memory = Cohort(*given, self.floor)
        self.method, self.is_fresh = self.memory.name, False

    def modes(self, given: tuple[Instance, Program, Start, Signals, float]) -> Modes:
        """The last solve's modes, if only rates have changed since."""
        instance, _, start, _, tolerance = given
        numbers = [*(array.tobytes() for array in start), *instance.operators.flat]
        key = [*map(id, instance.weights), *numbers, self.end, self.soonest, tolerance]
        if self.last_modes is None or self.last_modes[0] != key:
            self.last_modes = key, instance, Modes(*given, self.soonest)
        if self.jumps:
            self.last_modes[2].withhold(self.jumps.withheld)
        return self.last_modes[2]

    def run(
        self,
        tolerance: float,
        most: float,
        earlier: RunResult | None = None,
        dt: float | None = None,
    ) -> RunResult:
        """One run, of at most this effort. An ``earlier`` one sets the scale of its errors."""
        while True:
            self.restart(tolerance, earlier, dt)
            try:
                self.step_to_end(most)
            except _Trough:
                self.floor = max(min(self.depth**2, self.stepping["deepest"]), self.depth**4)
                self.floor = max(self.floor, _DEEPEST)
                continue
            except SolverError as error:
                if self.jumps and not isinstance(error, IllPosed):
                    # Steps close in on a singularity, but never quite reach it.
                    self.jumps.check(self.work.stepping["time"], self.work.heads[None], 0.99)
                raise
            if self.jumps and self.times[0] == 0:
                self.record.values[0] = self.jumps.initial
            trajectory = finish(
                self.record, self.program, self.work.heads, 1e-9 if dt else tolerance
            )
            trajectory = trajectory._replace(jumps=tuple(self.jumped))
            forced, first_step = self.stepping["ever_forced"], self.stepping["first_step"]
            return RunResult(trajectory, self.effort(), bool(forced), first_step)

    def restart(self, tolerance: float, earlier: RunResult | None, dt: float | None) -> None:
        # With fixed steps the tolerance is only a safety net, and the tables must still be good.
        self.choose_memory(1e-9 if dt else tolerance)
        end, memory = self.end, self.memory
        stops = merged(self.stops, memory.stops, end) if memory.stops.size else self.stops
        if stops is not self.work.stops:
            self.work = self.work._replace(stops=stops)
        work, first_step = self.work, dt or end * tolerance**0.5
        memory.prepare(self.response)
        self.record = new_record(self.instance, self.program, self.times)
        settings = {
            "end": end,
            "tolerance": tolerance,
            # Newton's error stays in the solution, where most of a step's allowed error does not.
            "newton": 1e-9 if dt else 1e-3,
            "wanted": min(first_step, earlier.first_step / 4) if earlier else first_step,
            "shortest": end * memory.finest * min(tolerance, 1e-3),
            "brief": min(1e-5 * end, 1e-2 * self.soonest),
            "longest": dt or end * tolerance**0.1,
            "absolute_share": 1e-12 if earlier else 1e-5,
            "to_switch": math.inf,
            "deepest": 1.0,
        }
        work.stepping[0] = tuple([settings.get(name, 0) for name in STEPPING.names or ()])
        work.heads.fill(0)
        work.heads[: len(self.start.heads)] = self.start.heads
        work.held[:] = work.heads
        work.emptied.fill(False)
        for stock in map(Stock._make, self.program.layout.stocks):
            work.registers[stock.occupied], work.registers[stock.passing] = 0, 1
        work.largest[:] = earlier.trajectory.size if earlier else 0
        self.depth = memory.depth if memory.depth > _DEEPEST else 0.0
        self.reseed_at, self.budget = math.inf, 1 + 10_000 // self.cost

    def step_to_end(self, most: float) -> None:
        """Step from one instant at which people arrive all at once to the next."""
        end, stops, pulses = self.end, self.work.stops, deque(self.pulses)
        due = {0.0, end, *(min(pulse.time, end) for pulse in pulses)}
        if self.memory.arrivals.size:
            nearest = np.searchsorted(stops, self.memory.arrivals * (1 - 2 * SNAP))
            due.update(stops[np.minimum(nearest, stops.size - 1)].clip(max=end).tolist())
        abrupt = self.jumps.times if self.jumps else {}
        due.update(abrupt)
        self.jumped: list[Jump] = []
        now, previous = 0.0, -1.0
        with Progress("Solving", end) as progress:
            for until in sorted(due.union(self.signals.jumps.tolist() if self.depth else ())):
                while now < until:
                    now = self.advance(min(until, self.reseed_at), most)
                    progress.update(now)
                if until in abrupt:
                    self.jump(until)
                if until in due:
                    # Two times that differ by a rounding must not both let the same people out.
                    if until - previous > 4 * SNAP * until:
                        self.release(until)
                    previous = until
                    while pulses and min(pulses[0].time, end) <= until:
                        self.pulse(pulses.popleft(), until)
                if self.depth and 0 < until < end and self.is_too_deep():
                    raise _Trough

    def jump(self, now: float) -> None:
        """Let an operator's instantaneous term follow a jump of the right-hand sides."""
        assert self.jumps is not None
        heads, stays = self.work.heads, len(self.instance.initial)
        after = self.jumps.across(now, heads)
        self.jumped.append(Jump(now, heads[:stays].copy(), after[:stays]))
        heads[:] = after

    def counts(self) -> Array:
        """By compartment and group."""
        starts = self.program.layout.first_stay
        return np.add.reduceat(self.work.heads[: starts[-1]], starts[:-1])

    def pulse(self, pulse: Pulse, now: float) -> None:
        """Bring people in from outside, or take them from the flow's source if it has so many."""
        source = self.instance.system.flows[pulse.flow].source
        if source is None:
            self.arrive(pulse.flow, pulse.amounts, now)
            return
        before = self.counts()
        taken = np.clip(before[source], 0, pulse.amounts)
        self.spare(source, 1 - taken / np.maximum(before[source], 1e-300))
        self.arrive(pulse.flow, taken, now)
        if self.jumped and self.jumped[-1].time == now:
            before = self.jumped.pop().before
        self.jumped.append(Jump(now, before, self.counts()))

    def spare(self, compartment: int, shares: Array) -> None:
        """Keep this share, by group, of a compartment's people of every age."""
        work, first = self.work, self.program.layout.first
        for stay in self.instance.system.stays_of[compartment]:
            work.heads[stay] *= shares
            work.held[stay] *= shares
            work.last[first[stay] : first[stay + 1]] *= shares[:, None]
            self.memory.spare(stay, shares)

    def empty(self) -> None:
        """Hand on the last trace of each stock that has run out. It is too small to give an age."""
        system, work, layout = self.instance.system, self.work, self.program.layout
        stays = len(system.stays)
        for compartment, emptied in zip(layout.stocks[:, 0], work.emptied, strict=True):
            if not emptied.any():
                continue
            own = [i for i, f in enumerate(system.flows) if f.counted and f.source == compartment]
            busiest = work.heads[stays:][own].argmax(axis=0)
            left = self.counts()[compartment] * emptied
            self.spare(compartment, 1.0 - emptied)
            for place, flow in enumerate(own):
                for channel in (layout.first_stay[system.flows[flow].target], stays + flow):
                    work.heads[channel] += left * (busiest == place)
        work.emptied.fill(False)

    def release(self, now: float) -> None:
        """Move the people whose age reaches a jump of their survival."""
        for stay, people in self.memory.leaving(now):
            self.work.heads[stay] -= people
            self.work.held[stay] -= people
            self.arrive(self.instance.system.stays[stay].flow, people, now)

    def is_too_deep(self) -> bool:
        level = self.work.level
        people = self.lineage_sizes() < self.depth * level["peak"]
        return bool((people | (abs(level["pressure"]) < self.depth * level["peak_pressure"])).any())

    def lineage_sizes(self) -> Array:
        """By lineage and group."""
        lineage = self.structure.lineage
        members = np.equal.outer(np.arange(len(self.work.level)), lineage)
        return np.asarray(members @ self.work.heads[: lineage.size])

    def reseed(self, now: float) -> None:
        """Give each lineage that underflowed, and may grow again, more people than it truly has.

        If they never come to matter, nor would the true ones. If they do, the error shows
        it, because the seed differs from run to run.
        """
        work = self.work
        lineage, later = self.structure.lineage, self.signals.jumps > now
        lost = work.level["underflowed"] & (self.structure.recurs | later.any())[:, None]
        self.reseed_at = np.inf
        if lost.any():
            self.reseed_at = self.signals.jumps[later].min(initial=now + self.end / 16)
        lost &= self.lineage_sizes() < 1e10 * UNDERFLOW
        self.is_reseeded |= bool(lost.any())
        for stay in np.flatnonzero(lineage >= 0).tolist():
            self.enter(
                stay, lost[lineage[stay]] * 1e30 * UNDERFLOW * self.stepping["tolerance"], now
            )

    def enter(self, stay: int, people: Array, now: float) -> None:
        self.work.heads[stay] += people
        self.work.held[stay] += people
        self.memory.enter(stay, people, now)

    def effort(self) -> int:
        return int(self.stepping["attempts"] * self.cost + self.stepping["effort"] // 8)

    def arrive(self, flow: int | None, amounts: Array, now: float) -> None:
        if flow is None:
            return
        instance, program, work = self.instance, self.program, self.work
        for stay, people in inputs.arrivals(instance, program, flow, amounts, now, work.heads):
            self.enter(stay, people, now)
        work.heads[len(instance.system.stays) + flow] += amounts

    def advance(self, until: float, most: float) -> float:
        """Take compiled steps for a slice of time, and return how far they came."""
        instance, program, work = self.instance, self.program, self.work
        began, attempts = time.monotonic(), self.stepping["attempts"]
        status = self.memory.advance(
            program.layout,
            self.structure,
            self.signals,
            work,
            self.response,
            self.linear,
            self.memory.arrays,
            self.record,
            until,
            self.budget,
        )
        pace = int(self.stepping["attempts"] - attempts) / (time.monotonic() - began + 1e-6)
        self.budget = 1 + int(min(pace * _SLICE, 10 * self.budget))
        now = float(self.stepping["time"])
        if self.stepping["deepest"] < self.depth:
            raise _Trough
        if self.stepping["underflowed"] or now >= self.reseed_at:
            self.stepping["underflowed"] = 0
            self.reseed(now)
        if self.jumps and self.stepping["attempts"] > _CREEPING:
            # Rounding grows near a singularity, and the steps would creep towards it for long.
            self.jumps.check(work.stepping["time"], work.heads[None], 0.999)
        if status == control.FULL:
            self.memory.grow()
        elif status == control.EMPTIED:
            self.empty()
        elif status == control.SUSPECT:
            inputs.examine(instance, program, now, work.registers, work.slack)
        elif status == control.STUCK:
            raise SolverError(
                f"The solution cannot be continued past t = {now:.6g}: "
                f"{inputs.culprit(instance, program, work.registers)}.",
                "It blows up or is undefined there. Check that flow's rate, or end the run sooner."
                + inputs.count_hint(instance),
            )
        elif now < self.end and self.effort() > most:
            raise TooLong(
                f"The solver gave up at t = {now:.6g}, after {self.stepping['attempts']:,} steps: "
                f"{inputs.culprit(instance, program, work.registers)}.",
                "Look for a very fast rate or a kernel with very many jumps, raise rtol, "
                f"or end the run sooner.{inputs.count_hint(instance)}",
            )
        return now


def _soonest(times: Array, events: list[float]) -> float:
    """The shortest wait from an event to an output, which the memory must be able to resolve."""
    later = times.searchsorted([event * (1 + SNAP) for event in events], "right").tolist()
    waits = [times[i] - event for i, event in zip(later, events, strict=True) if i < times.size]
    return float(min(waits, default=math.inf))


@once_per_system
def _idle(instance: Instance) -> deque[Integrator]:
    return deque()


@contextmanager
def _integrator(instance: Instance, times: Array, method: str, rtol: float) -> Iterator[Integrator]:
    """An integrator that no other thread is using."""
    idle = _idle(instance)
    try:
        integrator = idle.pop()
    except IndexError:
        integrator = Integrator(instance)
    integrator.pose(instance, times, method, rtol)
    yield integrator
    del integrator.memory, integrator.record  # These may be large.
    idle.append(integrator)


def first_tolerance(rtol: float) -> float:
    """The tolerance for each step that usually gives a global error of ``rtol``."""
    return min(max(6 * rtol, 10 * _TIGHTEST), 1e-3)


def solve_to_tolerance(
    instance: Instance, times: Array, method: str, rtol: float, check: bool = True
) -> tuple[Trajectory, str, float]:
    """The trajectory, its method and its error, which is above ``rtol`` only if that was not met.

    The error is the distance to a run with ten times the tolerance, so it errs on the high side.
    Without ``check`` there is one run, and the error is NaN.
    """
    enough = _EFFORT * max(1, instance.initial.size / 100)
    tolerance, error, gap = first_tolerance(rtol), math.nan, math.inf
    with _integrator(instance, times, method, rtol) as integrator:
        coarse = integrator.run(tolerance, 20 * enough)
        while check:
            try:
                fine = integrator.run(tolerance / 10, 4 * enough, coarse)
            except TooLong:
                if math.isnan(error):
                    rough = integrator.run(10 * tolerance, 20 * enough)
                    error = max(distance(instance, rough.trajectory, coarse.trajectory), tolerance)
                break
            tolerance /= 10
            before, gap = gap, distance(instance, coarse.trajectory, fine.trajectory)
            # If the gaps close slowly, the ones still to come add up to more than this one, as
            # they do where a singularity cannot be resolved.
            slowly = 10 if fine.forced else 3 if gap > 0.3 * before else 1
            # Two runs can agree by chance, but never to much better than the steps were held to.
            error = max(slowly * gap, 0.1 * tolerance)
            coarse = fine
            if error <= rtol or tolerance < 2 * _TIGHTEST or fine.effort > enough:
                break
        method = integrator.method
        if integrator.is_reseeded and error > max(rtol, _RESEEDED_ERROR):
            raise SolverError(
                f"An outbreak falls below {UNDERFLOW:g} people, where it cannot be followed, and "
                "then grows again.",
                "End the run sooner, or let a few cases be imported with birth=.",
            )
        if integrator.jumps:
            integrator.jumps.check(times, coarse.trajectory.counts)
    trajectory, lift = without_negatives(instance, coarse.trajectory)
    return trajectory, method, max(error, lift)


def solve_with_step(
    instance: Instance, times: Array, method: str, dt: float
) -> tuple[Trajectory, str]:
    """Steps of ``dt``, cut only at events and where one would fail, and the method of memory."""
    with _integrator(instance, times, method, 1e-8) as integrator:
        trajectory = integrator.run(1e-2, math.inf, dt=dt).trajectory
        if integrator.jumps:
            integrator.jumps.check(times, trajectory.counts)
        return without_negatives(instance, trajectory)[0], integrator.method
