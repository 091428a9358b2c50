"""One run from start to end: it calls the compiled steps, and handles what stops them."""

import math
import time
from collections import deque
from typing import NamedTuple

import numpy as np

from fracomp.assembly import inputs
from fracomp.assembly.program import Stock, program_of
from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import IllPosed, primitives_of, start_of
from fracomp.integrators.events import start_state
from fracomp.integrators.radau import control, loop
from fracomp.integrators.radau.discontinuities import merged
from fracomp.integrators.radau.events import Transfers
from fracomp.integrators.radau.jumps import Jumps, jumps_of
from fracomp.integrators.radau.lag_sums import NUMBER
from fracomp.integrators.radau.lags import Lags
from fracomp.integrators.radau.memory import KeptModes, Memory
from fracomp.integrators.radau.newton import new_linear
from fracomp.integrators.radau.sparsity import structure_of
from fracomp.integrators.radau.tableau import STAGES
from fracomp.integrators.radau.timeline import Timeline
from fracomp.integrators.radau.workspace import UNDERFLOW, new_workspace
from fracomp.integrators.times import SNAP
from fracomp.integrators.trajectory import Trajectory, finish, new_record
from fracomp.support.arrays import Array
from fracomp.support.errors import SolverError
from fracomp.support.progress import Progress

_SLICE = 0.1
"""Seconds between returns to Python, where Ctrl-C is seen."""
_CREEPING = 5000
"""After this many steps, a run is looked at for a singularity of its instantaneous term."""
_DEEPEST = 1e-220
"""Tables go no deeper into a tail, as they would underflow."""
_FIXED_STEP_ACCURACY = 1e-9
"""Of the memory and of Newton's method under a fixed step, so that the error is the step's own."""
_NEWTON_SHARE = 1e-3
"""Newton's error stays in the solution, where most of a step's allowed error does not."""
_UNKNOWN_SIZE, _KNOWN_SIZE = 1e-5, 1e-12
"""The ``absolute_share`` of a first run, and of one that knows how large each compartment gets."""
_BRIEF_OF_RUN, _BRIEF_OF_WAIT = 1e-5, 1e-2
"""A step is ``brief`` below these shares of the run, and of the wait from an event to an output."""
_SINGULAR_IF_FAILED, _SINGULAR_IF_CREEPING = 0.99, 0.999
"""Steps never quite reach the singularity of an instantaneous part, at 1. These count as there."""
_MOST_KEPT = 2**17
"""A record of more values than this is not kept for the next solve."""
_LOST, _SEED = 1e10 * UNDERFLOW, 1e30 * UNDERFLOW
"""A lineage that underflowed and is below the first gets the second, times the tolerance."""


class RunResult(NamedTuple):
    trajectory: Trajectory
    effort: int
    """About the microseconds that it took, counted so that every machine agrees."""
    forced: bool
    """Whether a step missed its tolerance because it could go no shorter."""
    first_step: float


class TooLong(SolverError):
    """A run used up the effort that it was given."""


class _TablesTooShallow(Exception):
    """A lineage that may grow again fell below what the memory's tables hold."""


class Integrator:
    """Runs one system from start to end, at one tolerance for each step.

    It owns its working arrays and its last modes, and is kept for the system's next solve.

    Attributes:
        cost: The effort of one attempt at a step.
        budget: How many attempts the compiled loop may make before it returns.
        depth: As ``Memory.depth``, or 0 if the tables can go no deeper.
        jumps: Those of the instantaneous parts, if the equations have any.
    """

    timeline: Timeline

    def __init__(self, instance: Instance) -> None:
        self.program = program = program_of(instance)
        self.structure = structure = structure_of(instance, program)
        self.work, self.response = new_workspace(program, instance.width, structure.recurs.size)
        self.linear = new_linear(structure, program, instance.width)
        self.stepping, self.stepping_bytes = (
            self.work.stepping[0],
            self.work.stepping.view(np.uint8),
        )
        self.cost = 5 + program.size * instance.width // 5
        self.stocks = list(map(Stock._make, program.layout.stocks))
        self.kept_modes = KeptModes()
        self.steps = loop.new_caller(instance.width)
        self.is_prepared = False
        """Whether it has the ``timeline`` and the ``record`` of an earlier solve."""
        self.initial: Array | None = None
        self.lags: Lags | None = None
        has_branches = len(instance.system.stays) > len(instance.initial)
        self.start_needs_rates = has_branches or any(primitives_of(instance).forced)

    def set_problem(self, instance: Instance, times: Array, method: str, rtol: float) -> None:
        """Take in what all the runs of one solve share, as far as the last solve had not."""
        program, self.instance, self.is_reseeded = self.program, instance, False
        if self.start_needs_rates or instance.initial is not self.initial:
            self.start, self.initial = start_of(instance), instance.initial
            self.start_state = start_state(program, self.start)
        if self.is_prepared and self.timeline.serves(instance, times):
            self.timeline.update(instance)
        else:
            self.timeline = Timeline(instance, program, times, rtol)
            self.record = new_record(instance, program, times, STAGES)
            self.is_prepared = True
        self.signals, self.end = self.timeline.signals, self.timeline.end
        inputs.set_constants(instance, program, self.work.registers)
        self.memory = Memory(instance, self.start, self.timeline, method, self.kept_modes)
        self.jumps, self.lags = jumps_of(instance, self.signals), None

    def release(self) -> None:
        """Let go of what may be large, once a solve is done."""
        if self.memory.cohort or self.record.values.size > _MOST_KEPT:
            self.steps, self.is_prepared = loop.new_caller(self.instance.width), False
            del self.record, self.timeline
        del self.memory, self.transfers

    def run(
        self,
        tolerance: float,
        most_effort: float,
        earlier: RunResult | None = None,
        dt: float | None = None,
    ) -> RunResult:
        """One run, of at most this effort. An ``earlier`` one sets the scale of its errors."""
        while True:
            self.restart(tolerance, earlier, dt)
            try:
                self.step_to_end(most_effort)
            except _TablesTooShallow:
                floor = min(self.depth**2, self.stepping["deepest"])
                self.memory.floor = max(floor, self.depth**4, _DEEPEST)
                continue
            except SolverError as error:
                if self.jumps and not isinstance(error, IllPosed):
                    self.jumps.check(
                        self.work.stepping["time"], self.work.heads[None], _SINGULAR_IF_FAILED
                    )
                raise
            if self.jumps and self.timeline.times[0] == 0:
                self.record.values[0] = self.jumps.initial
            ripple = _FIXED_STEP_ACCURACY if dt else tolerance
            found = finish(self.record, self.program, self.work.heads, ripple)
            # The record serves the next run too, so its parts are copied.
            parts = found.moved.copy(), found.peak_time.copy(), found.peak.copy()
            trajectory = Trajectory(found.counts, *parts, found.size, tuple(self.transfers.jumped))
            forced, first_step = self.stepping["ever_forced"], self.stepping["first_step"]
            return RunResult(trajectory, self.effort(), bool(forced), first_step)

    def restart(self, tolerance: float, earlier: RunResult | None, dt: float | None) -> None:
        end, memory, withheld = self.end, self.memory, self.jumps.withheld if self.jumps else None
        # With fixed steps the tolerance is only a safety net, and the memory must still be good.
        memory.restart(_FIXED_STEP_ACCURACY if dt else tolerance, withheld, self.response)
        stops = self.timeline.stops
        stops = merged(stops, memory.stops, end) if memory.stops.size else stops
        stops = self.restart_lags(_FIXED_STEP_ACCURACY if dt else tolerance, stops)
        if stops is not self.work.stops and stops.tobytes() != self.work.stops.tobytes():
            self.work = self.work._replace(stops=stops)
        work, first_step = self.work, dt or end * tolerance**0.5
        stepping = self.stepping
        self.stepping_bytes.fill(0)
        stepping["end"], stepping["tolerance"] = end, tolerance
        stepping["newton"] = _FIXED_STEP_ACCURACY if dt else _NEWTON_SHARE
        stepping["wanted"] = min(first_step, earlier.first_step / 4) if earlier else first_step
        stepping["shortest"] = end * memory.finest * min(tolerance, 1e-3)
        stepping["brief"] = min(_BRIEF_OF_RUN * end, _BRIEF_OF_WAIT * self.timeline.soonest)
        stepping["longest"] = dt or end * tolerance**0.1
        stepping["absolute_share"] = _KNOWN_SIZE if earlier else _UNKNOWN_SIZE
        stepping["to_switch"], stepping["deepest"] = math.inf, 1.0
        work.heads[:] = work.held[:] = self.start_state
        self.transfers = Transfers(self.instance, self.program, work, memory)
        for stock in self.stocks:
            work.registers[stock.occupied], work.registers[stock.passing] = 0, 1
        work.largest[:] = earlier.trajectory.size if earlier else 0
        self.depth = memory.depth if memory.depth > _DEEPEST else 0.0
        self.reseed_at, self.budget = math.inf, 1 + 10_000 // self.cost

    def restart_lags(self, tolerance: float, stops: Array) -> Array:
        """Return the ``stops``, with the first echoes of all that is abrupt."""
        if not (rows := self.program.layout.lags).size:
            return stops
        lags = [self.instance.lags[number] for number in rows[:, NUMBER]]
        self.lags = Lags(lags, self.end, tolerance, self.lags)
        self.work = self.work._replace(lagged=self.lags.arrays)
        abrupt = np.concatenate([list(self.timeline.due), self.signals.jumps, self.memory.stops])
        stops = merged(stops, self.lags.bends(abrupt), self.end)
        if self.jumps:
            self.lags.start_echoes(stops)
        return stops

    def step_to_end(self, most_effort: float) -> None:
        """Step from one instant at which people arrive all at once to the next."""
        end, stops, events = self.end, self.work.stops, deque(self.timeline.events)
        due = set(self.timeline.due)
        if self.memory.arrivals.size:
            nearest = np.searchsorted(stops, self.memory.arrivals * (1 - 2 * SNAP))
            due.update(stops[np.minimum(nearest, stops.size - 1)].clip(max=end).tolist())
        if self.jumps:
            due.update(self.jumps.times)
        now, previous, echoes = 0.0, -1.0, self.lags.echoes if self.lags else {}
        planned = deque(sorted(due.union(self.signals.jumps.tolist() if self.depth else ())))
        with Progress("Solving", end) as progress:
            while planned:
                until = min(planned[0], *echoes) if echoes else planned[0]
                if until == planned[0]:
                    planned.popleft()
                else:
                    self.stop_at(until)
                while now < until:
                    now = self.advance(min(until, self.reseed_at), most_effort)
                    progress.update(now)
                if self.jumps and (until in self.jumps.times or until in echoes):
                    self.jump(self.jumps, until)
                if until in due:
                    # Two times that differ by a rounding must not both let the same people out.
                    if until - previous > 4 * SNAP * until:
                        self.transfers.release(until)
                    previous = until
                    while events and min(events[0].time, end) <= until:
                        self.transfers.apply(events.popleft(), until)
                if self.depth and 0 < until < end and self.is_too_deep():
                    raise _TablesTooShallow

    def stop_at(self, time: float) -> None:
        """Make a later time one of the stops."""
        self.work = self.work._replace(stops=np.union1d(self.work.stops, time))

    def jump(self, jumps: Jumps, time: float) -> None:
        """Let the state follow a jump of the right-hand sides, and let the lags note that."""
        self.transfers.jump(jumps, time, self.lags.at(time) if self.lags else ())
        if self.lags:
            self.lags.note_jump(time, jumps.lagged_inputs(), self.work.stops)

    def is_too_deep(self) -> bool:
        """Whether a lineage, or its pressure, has fallen below what the tables hold."""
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
        lost &= self.lineage_sizes() < _LOST
        self.is_reseeded |= bool(lost.any())
        for stay in np.flatnonzero(lineage >= 0).tolist():
            self.transfers.seed(stay, lost[lineage[stay]] * _SEED * self.stepping["tolerance"], now)

    def effort(self) -> int:
        return int(self.stepping["attempts"]) * self.cost + int(self.stepping["effort"]) // 8

    def advance(self, until: float, most_effort: float) -> float:
        """Take compiled steps for a slice of time, and return how far they came."""
        instance, program, work = self.instance, self.program, self.work
        began, attempts = time.monotonic(), self.stepping["attempts"]
        cohort = self.memory.cohort
        arrays = (
            program.layout,
            self.structure,
            self.signals,
            work,
            self.response,
            self.linear,
            self.memory.modes.bank,
            cohort.arrays if cohort else None,
            self.record,
        )
        status = self.steps(arrays, until, self.budget)
        pace = int(self.stepping["attempts"] - attempts) / (time.monotonic() - began + 1e-6)
        self.budget = 1 + int(min(pace * _SLICE, 10 * self.budget))
        now = float(self.stepping["time"])
        if self.stepping["deepest"] < self.depth:
            raise _TablesTooShallow
        if self.stepping["underflowed"] or now >= self.reseed_at:
            self.stepping["underflowed"] = 0
            self.reseed(now)
        if self.jumps and self.stepping["attempts"] > _CREEPING:
            # Rounding grows near a singularity, and the steps would creep towards it for long.
            self.jumps.check(work.stepping["time"], work.heads[None], _SINGULAR_IF_CREEPING)
        if status == control.FULL and cohort:
            cohort.grow()
        elif status == control.LAGS_FULL and self.lags:
            self.lags.make_room()
            self.work = work._replace(lagged=self.lags.arrays)
        elif status == control.EMPTIED:
            self.transfers.clear_emptied()
        elif status == control.SUSPECT:
            inputs.examine(instance, program, now, work.registers, work.slack)
        elif status == control.STUCK:
            raise SolverError(
                f"The solution cannot be continued past t = {now:.6g}: "
                f"{inputs.culprit(instance, program, work.registers)}.",
                "It blows up or is undefined there. Check that flow's rate, or end the run sooner."
                + inputs.count_hint(instance),
            )
        elif now < self.end and self.effort() > most_effort:
            raise TooLong(
                f"The solver gave up at t = {now:.6g}, after {self.stepping['attempts']:,} steps: "
                f"{inputs.culprit(instance, program, work.registers)}.",
                "Look for a very fast rate or a kernel with very many jumps, raise rtol, "
                f"or end the run sooner.{inputs.count_hint(instance)}",
            )
        return now
