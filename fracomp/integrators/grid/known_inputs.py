"""The inputs of a run that are known beforehand: its signals and its events, step by step.

A signal that is smooth within a step is sampled at the nodes. One that jumps or bends there is
projected on the step's polynomials, and so is an event that falls within a step. With Lagrange
polynomials ``L`` and Gauss weights ``w``, the value at node ``i`` is then

    (1 / w_i) ∫ L_i(x) signal(x) dx.

That keeps the integral of the signal, and is continuous in the time of the jump. Its derivative by
that time is ``L_i(x) / (h w_i)`` times the size of the jump, so a time can be fitted on one grid.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracomp.assembly import inputs
from fracomp.assembly.lowering import indices, numbers_of, slots_of
from fracomp.assembly.routine import Routine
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
    first_sample: Array
    """By step that is cut, where its own samples start, after those at the nodes."""
    shares: Array
    """By such a sample, what it adds to each node of its step."""

    def at_nodes(self, samples: Array) -> Array:
        """From arrays that end in times and groups, to steps, nodes and groups."""
        *leading, _, groups = samples.shape
        count = self.times.size - len(self.shares)
        found = samples[..., :count, :].reshape(*leading, count // NODES, NODES, groups)
        if self.cut_steps.size:
            parts = samples[..., count:, None, :] * self.shares[..., None]
            found[..., self.cut_steps, :, :] = np.add.reduceat(parts, self.first_sample, axis=-3)
        return found

    def transposed(self, weights: Array) -> Array:
        """The transpose of ``at_nodes``, for weights by signal, step, node and group."""
        signals, steps, _, groups = weights.shape
        if not self.cut_steps.size:
            return weights.reshape(signals, steps * NODES, groups)
        owners = np.repeat(self.cut_steps, np.diff(self.first_sample, append=len(self.shares)))
        in_pieces = (weights[:, owners] * self.shares[..., None]).sum(axis=2)
        at_nodes = weights.copy()
        at_nodes[:, self.cut_steps] = 0
        return np.concatenate([at_nodes.reshape(signals, steps * NODES, groups), in_pieces], axis=1)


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
        self._fixed_cuts = np.setdiff1d(cuts, instance.breaks)
        self._fixed = None if free.steps or free.switches else self._sampled(instance, cuts)

        on_grid, self.spread, masks = [], [], []
        self.misses_an_event = False
        for event in step.events:
            times = instance.evaluate.by_group(event.time)
            is_spread = ~lie_on(times, h) | (event.time in free.events)
            if event.signal is None:
                self.misses_an_event |= bool((is_spread & (times <= end)).any())
            elif is_spread.any():
                self.spread.append(event)
                masks.append(is_spread)
            for group in np.flatnonzero(~is_spread & (times < (self.steps - 0.5) * h)).tolist():
                at = round(times[group] / h)
                on_grid.append((at, event.receiver, event.amount_register, group))
        listed = indices(sorted(on_grid)).reshape(-1, 4)
        self.first_event = listed[:, 0].searchsorted(np.arange(self.steps + 1))
        self.events = listed[:, 1:].copy()
        self.is_spread = np.array(masks, bool).reshape(-1, instance.width)
        timing = [*free.steps, *(e.time for e in self.spread), *(e.amount for e in self.spread)]
        self.timing = Routine(slots_of(instance), timing) if timing else None
        """The free times of steps, and then the times and the amounts of the spread events."""

    def sampling(self, instance: Instance) -> _Sampling:
        if self._fixed is not None:
            return self._fixed
        switches = switch_times(instance, self.step.program, self.end)
        return self._sampled(instance, np.union1d(switches, self._fixed_cuts))

    def _sampled(self, instance: Instance, cuts: Array) -> _Sampling:
        cuts = cuts[(cuts < self.end) & ~lie_on(cuts, self.h)] / self.h
        cut_steps = np.unique(cuts.astype(np.int64))
        times, first, shares = self._nodes, cut_steps, np.empty((0, NODES))
        if cuts.size:
            lows = np.union1d(cuts, cut_steps)
            owners = np.floor(lows)
            widths = np.minimum(np.append(lows[1:], np.inf), owners + 1) - lows
            places = (lows - owners)[:, None] + widths[:, None] * POINTS
            times = np.append(times, (owners[:, None] + places) * self.h)
            first = NODES * owners.searchsorted(cut_steps)
            shares = basis.projected(places.ravel()) * np.outer(widths, WEIGHTS).reshape(-1, 1)
        leaves = inputs.signal_leaves(instance, self.step.program, times)
        return _Sampling(times, leaves, cut_steps, first, shares)


class _Slopes(NamedTuple):
    """How the signals change with each of the ``timing`` numbers, in its own group."""

    steps: Array
    """By number and group, the one step in which they do."""
    values: Array
    """By number, group, signal and node."""


class InputValues:
    """The signals of one solve, with their derivatives by the named numbers.

    Attributes:
        values: By signal, step, node and group. The spread events follow the program's signals.
        is_sampled: By step, whether the values are true ones. A projection may dip below 0.
    """

    def __init__(self, known: KnownInputs, instance: Instance) -> None:
        self._known, self._program = known, known.step.program
        self._numbers = numbers_of(instance)
        self._sampling = sampling = known.sampling(instance)
        samples = inputs.signals_at(instance, self._program, sampling.times, sampling.leaves)
        self.values = self._with_room(sampling.at_nodes(samples))
        self.is_sampled = np.ones(known.steps, bool)
        self.is_sampled[sampling.cut_steps] = False
        if known.timing is not None:
            found, count = known.timing.constants(self._numbers), len(known.free.steps)
            self._step_times = found[:count]
            self._event_times, self._amounts = np.split(found[count:], 2)
        if known.spread:
            unit = self._spread(derivative=False)
            self._add(self.values[None], unit, self._amounts[None])
            self.is_sampled[unit.steps] = False

    def forward(self, directions: Array) -> Array:
        """The change of the ``values`` along each of the ``directions`` of the numbers."""
        sampling, timing = self._sampling, self._known.timing
        samples = self._program.signal_values.forward(self._numbers, sampling.leaves, directions)
        found = self._with_room(sampling.at_nodes(samples[:, : len(self._program.signals)]))
        if timing is not None:
            self._add(found, self._slopes, timing.constants_forward(self._numbers, directions))
        return found

    def reverse(self, weights: Array) -> Array:
        """The gradient by the numbers of the sum of ``weights`` times the ``values``."""
        sampling, timing, program = self._sampling, self._known.timing, self._program
        found = np.zeros(self._numbers.shape)
        if count := len(program.signals):
            by_samples = np.zeros((count + len(program.timed), *sampling.leaves.shape[1:]))
            by_samples[:count] = sampling.transposed(weights[:count])
            found += program.signal_values.reverse(self._numbers, sampling.leaves, by_samples)[0]
        if timing is not None:
            steps, slopes = self._slopes
            own = weights[:, steps, :, np.arange(steps.shape[1])]
            found += timing.constants_reverse(self._numbers, (own * slopes).sum(axis=(2, 3)))
        return found

    def _with_room(self, signals: Array) -> Array:
        """Add rows of zeros for the spread events."""
        missing = self._known.step.code.signals.size - signals.shape[-4]
        if not missing:
            return np.ascontiguousarray(signals)
        room = np.zeros((*signals.shape[:-4], missing, *signals.shape[-3:]))
        return np.concatenate([signals, room], axis=-4)

    def _add(self, signals: Array, slopes: _Slopes, changes: Array) -> None:
        """Both ``signals`` and ``changes`` have one more axis in front."""
        parts = slopes.values[:, :, None] * np.moveaxis(changes, 0, -1)[..., None, None]
        groups = np.arange(slopes.steps.shape[1])
        np.add.at(signals.transpose(2, 4, 0, 1, 3), (slopes.steps, groups), parts)

    @cached_property
    def _slopes(self) -> _Slopes:
        by_time, by_amount = self._spread(derivative=True), self._spread(derivative=False)
        by_time = by_time._replace(values=by_time.values * self._amounts[..., None, None])
        parts = self._of_steps(), by_time, by_amount
        return _Slopes(*map(np.concatenate, zip(*parts, strict=True)))

    def _spread(self, derivative: bool) -> _Slopes:
        """One person in each event, or the derivative of that by the event's time."""
        known, h = self._known, self._known.h
        values = np.zeros((*self._amounts.shape, len(self.values), NODES))
        # An output includes what arrives at its time, so that belongs to the step which ends there.
        steps = np.ceil(self._event_times / h - ON_GRID).clip(1, known.steps).astype(np.int64) - 1
        counts = known.is_spread & (self._event_times <= known.end + ON_GRID * h)
        shapes = basis.projected(self._event_times / h - steps, derivative) / h ** (1 + derivative)
        rows = [len(self._program.signals) + (event.signal or 0) for event in known.spread]
        values[np.arange(len(rows)), :, indices(rows)] = np.where(counts[..., None], shapes, 0)
        return _Slopes(steps, values)

    def _of_steps(self) -> _Slopes:
        """A later step of a schedule holds the earlier level for longer."""
        known, routine, h = self._known, self._program.signal_values, self._known.h
        times = self._step_times.clip(0, known.end)
        steps = (times / h + ON_GRID).astype(np.int64)
        jumps = np.zeros((*times.shape, len(self.values)))
        count, groups = len(self._program.signals), np.arange(times.shape[1])
        for index, start in enumerate(known.free.steps):
            distinct, own = np.unique(times[index], return_inverse=True)
            before, after = (
                routine(self._numbers, routine.leaves(self._numbers, distinct, postponed=late))
                for late in (start, None)
            )
            jumps[index, :, :count] = (before - after)[:count, own, groups].T
        jumps[(times <= 0) | (times >= known.end)] = 0
        shapes = basis.projected(times / h - steps) / h
        return _Slopes(steps, jumps[..., None] * shapes[:, :, None])
