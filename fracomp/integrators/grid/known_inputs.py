"""The inputs of a run that are known beforehand: its signals and its events, step by step.

A signal that is smooth within a step is sampled at the nodes. One that jumps or bends there is
projected on the step's polynomials, and so is an event that falls within a step. With Lagrange
polynomials ``L`` and Gauss weights ``w``, the value at node ``i`` is then

    (1 / w_i) ∫ L_i(x) signal(x) dx.

That keeps the integral of the signal, and is continuous in the time of the jump. Its derivative by
that time is ``L_i(x) / (h w_i)`` times the size of the jump, so a time can be fitted on one grid.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracomp.assembly import inputs
from fracomp.assembly.lowering import indices, numbers_of, slots_of
from fracomp.assembly.routine import Routine
from fracomp.autodiff import SparseMap, Variable
from fracomp.autodiff.in_python import rerecorded
from fracomp.autodiff.variable import Term, linear
from fracomp.derivation.binding import Instance
from fracomp.expressions.tree import Expr
from fracomp.integrators.alignment import ON_GRID, lie_on
from fracomp.integrators.grid import basis
from fracomp.integrators.grid.basis import NODES, POINTS, WEIGHTS
from fracomp.integrators.grid.step import Step
from fracomp.integrators.signals import switch_times
from fracomp.support.arrays import Array


class FreeTimes(NamedTuple):
    """The times that differ from one solve on a grid to the next."""

    steps: tuple[Expr, ...] = ()
    """Those at which a schedule takes a new level."""
    events: frozenset[Expr] = frozenset()
    switches: bool = False
    """Whether any at which an expression such as ``max(0, t − day)`` bends is among them."""


class _Sampling(NamedTuple):
    """Where the signals are sampled: at the nodes, and then in each piece of a step that is cut."""

    times: Array
    leaves: Array
    cut_steps: Array
    projection: SparseMap
    """From the samples of all signals to their values at the nodes."""


class Signals(NamedTuple):
    """The signals of the solves that are being recorded."""

    values: Variable
    """By signal, step, node and group. The spread events follow the program's signals."""
    is_sampled: Array
    """By step, whether the values are true ones. A projection may dip below 0."""


class KnownInputs:
    """What the solves on one grid share of their signals and events.

    Args:
        cuts: The times at which the signals of ``instance`` jump or bend.

    Attributes:
        first_event: By step, where its events start.
        events: For each that falls on the start of a step: its receiver, amount and group.
        misses_an_event: Whether one that must fall there does not.
    """

    def __init__(
        self, instance: Instance, step: Step, h: float, end: float, cuts: Array, free: FreeTimes
    ) -> None:
        self.step, self.h, self.end, self.free = step, h, end, free
        self.steps = int(end / h + ON_GRID) + 1
        self._nodes = ((np.arange(self.steps)[:, None] + POINTS) * h).ravel()
        if lie_on(end, h):  # Only the start of the last step is needed.
            self._nodes[-NODES:] = end
        self._instance = instance
        self._shape = step.code.signals.size, self.steps, NODES, instance.width
        self._cuts = cuts
        self._fixed = None if free.steps or free.switches else self._sampled(instance, cuts)

        on_grid, self._spread, masks = [], [], []
        self.misses_an_event = False
        for event in step.events:
            times = instance.evaluate.by_group(event.time)
            is_spread = ~lie_on(times, h) | (event.time in free.events)
            if event.signal is None:
                self.misses_an_event |= bool((is_spread & (times <= end)).any())
            elif is_spread.any():
                self._spread.append(event)
                masks.append(is_spread)
            for group in np.flatnonzero(~is_spread & (times < (self.steps - 0.5) * h)).tolist():
                at = round(times[group] / h)
                on_grid.append((at, event.receiver, event.amount_register, group))
        listed = indices(sorted(on_grid)).reshape(-1, 4)
        self.first_event = listed[:, 0].searchsorted(np.arange(self.steps + 1))
        self.events = listed[:, 1:].copy()
        self._is_spread = np.array(masks, bool).reshape(-1, instance.width)
        timing = [*free.steps, *(e.time for e in self._spread), *(e.amount for e in self._spread)]
        self._timing = Routine(slots_of(instance), timing) if timing else None
        """The free times of steps, and then the times and the amounts of the spread events."""

    def record(self, numbers: Variable, instance: Callable[[], Instance]) -> Signals:
        """Record the signals. Where a time is free, they are sampled anew for each solve."""
        is_sampled = np.ones(self.steps, bool)
        timing = numbers if self._timing is None else self._timing.record_constants(numbers)

        def record_at(own: Instance) -> Variable:
            is_sampled[:] = True
            terms = self._rates(own, numbers, instance, is_sampled)
            terms += self._events(own, timing, is_sampled)
            return linear(self._shape, terms) if terms else numbers.new(*self._shape)

        if any(self.free):
            return Signals(rerecorded(numbers.new(*self._shape), instance, record_at), is_sampled)
        return Signals(record_at(self._instance), is_sampled)

    def _rates(
        self, own: Instance, numbers: Variable, instance: Callable[[], Instance], is_sampled: Array
    ) -> list[Term]:
        """The program's signals, sampled for the schedules and switches of the system ``own``."""
        program, sampling = self.step.program, self._fixed
        if not (program.signals or program.timed):
            return []
        if sampling is None:
            switches = switch_times(own, program, self.end)
            fixed = np.setdiff1d(self._cuts, self._instance.breaks)
            sampling = self._sampled(own, np.union1d(switches, fixed))
        is_sampled[sampling.cut_steps] = False
        samples = inputs.record_signals(program, numbers, instance, sampling.times, sampling.leaves)
        return [(sampling.projection, samples)]

    def _sampled(self, instance: Instance, cuts: Array) -> _Sampling:
        cuts = cuts[(cuts < self.end) & ~lie_on(cuts, self.h)] / self.h
        cut_steps = np.unique(cuts.astype(np.int64))
        times, rows = self._nodes, np.arange(self._nodes.size)
        columns, shares = rows, np.ones(rows.size)
        if cuts.size:
            lows = np.union1d(cuts, cut_steps)
            owners = np.floor(lows).astype(np.int64)
            widths = np.minimum(np.append(lows[1:], np.inf), owners + 1) - lows
            places = (lows - owners)[:, None] + widths[:, None] * POINTS
            times = np.append(times, (owners[:, None] + places) * self.h)
            shares.reshape(-1, NODES)[cut_steps] = 0
            in_pieces = basis.projected(places.ravel()) * np.outer(widths, WEIGHTS).reshape(-1, 1)
            shares = np.append(shares, in_pieces)
            columns = np.append(columns, np.arange(rows.size, times.size).repeat(NODES))
            rows = np.append(rows, NODES * owners.repeat(NODES)[:, None] + np.arange(NODES))
        each = np.arange(len(self.step.program.signals))[:, None]
        shape = self._shape[0] * self._nodes.size, each.size * times.size
        rows, columns = rows + each * self._nodes.size, columns + each * times.size
        leaves = inputs.signal_leaves(instance, self.step.program, times)
        return _Sampling(times, leaves, cut_steps, SparseMap.of(rows, columns, shares, shape))

    def _events(self, own: Instance, timing: Variable, is_sampled: Array) -> list[Term]:
        """The spread events, and the derivatives by all free times, at those of ``own``."""
        if self._timing is None:
            return []
        count, spread = len(self.free.steps), len(self._spread)
        found = self._timing.constants(numbers_of(own))
        step_times, event_times, amounts = np.split(found, [count, count + spread])
        steps, shapes = self._unit_events(event_times, derivative=False)
        is_sampled[steps] = False
        terms = [(self._in_steps(steps, shapes), timing[count + spread :])]
        # These have the value 0, and the derivatives of the times.
        shifts = timing - found
        if self.free.events:
            slopes = self._unit_events(event_times, derivative=True)[1] * amounts[..., None, None]
            terms.append((self._in_steps(steps, slopes), shifts[count : count + spread]))
        if count:
            terms.append((self._in_steps(*self._jumps(own, step_times)), shifts[:count]))
        return terms

    def _in_steps(self, steps: Array, values: Array) -> SparseMap:
        """The map from some numbers by group, each of which changes the signals in one step.

        ``steps`` is by number and group, and ``values`` also by signal and node.
        """
        number, group, signal, node = np.ix_(*map(range, values.shape))
        rows = np.ravel_multi_index((signal, steps[..., None, None], node, group), self._shape)
        columns = number * steps.shape[1] + group
        return SparseMap.of(rows, columns, values, (int(np.prod(self._shape)), steps.size))

    def _unit_events(self, times: Array, derivative: bool) -> tuple[Array, Array]:
        """One person in each spread event, or the derivative of that by the event's time."""
        h, values = self.h, np.zeros((*times.shape, self._shape[0], NODES))
        # An output includes what arrives at its time, so that belongs to the step which ends there.
        steps = np.ceil(times / h - ON_GRID).clip(1, self.steps).astype(np.int64) - 1
        counts = self._is_spread & (times <= self.end + ON_GRID * h)
        shapes = basis.projected(times / h - steps, derivative) / h ** (1 + derivative)
        rows = [len(self.step.program.signals) + (event.signal or 0) for event in self._spread]
        values[np.arange(len(rows)), :, indices(rows)] = np.where(counts[..., None], shapes, 0)
        return steps, values

    def _jumps(self, own: Instance, times: Array) -> tuple[Array, Array]:
        """The derivatives by the times of steps. A later one holds the earlier level for longer."""
        program, numbers, h = self.step.program, numbers_of(own), self.h
        routine, times = program.signal_values, times.clip(0, self.end)
        steps = (times / h + ON_GRID).astype(np.int64)
        jumps = np.zeros((*times.shape, self._shape[0]))
        count, groups = len(program.signals), np.arange(times.shape[1])
        for index, start in enumerate(self.free.steps):
            distinct, which = np.unique(times[index], return_inverse=True)
            before, after = (
                routine(numbers, routine.leaves(numbers, distinct, postponed=late))
                for late in (start, None)
            )
            jumps[index, :, :count] = (before - after)[:count, which, groups].T
        jumps[(times <= 0) | (times >= self.end)] = 0
        return steps, jumps[..., None] * basis.projected(times / h - steps)[:, :, None] / h
