"""What happens when in one solve: its signals, its events, and the times at which steps stop."""

import math

import numpy as np

from fracomp.assembly.inputs import signal_leaves, signals_at
from fracomp.assembly.program import Program
from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import Event, events_until
from fracomp.integrators.signals import tabulate_signals
from fracomp.integrators.times import SNAP
from fracomp.support.arrays import Array


class Timeline:
    """It serves the next solve too, if that changes only rates, levels of schedules or amounts.

    Attributes:
        times: Those of the outputs.
        due: The times at which people may arrive all at once, with the start and the end.
        soonest: The shortest wait from an event, or a jump of a signal, to an output.
    """

    def __init__(self, instance: Instance, program: Program, times: Array, rtol: float) -> None:
        self._program, self._breaks = program, instance.breaks
        self._leaves: Array | None = None
        self.times = times.copy()
        self.end = end = float(times[-1]) or 1e-100
        self.signals = tabulate_signals(instance, program, end, rtol)
        self.events = self._events_of(instance)
        self._instants = sudden = [event.time for event in self.events]
        self.due = frozenset([0.0, end, *(min(time, end) for time in sudden)])
        self.stops = np.array(sorted({*self.signals.edges.tolist(), float(times[0]), *sudden}))
        self.soonest = self.shortest_wait([0.0, *sudden, *self.signals.jumps.tolist()])

    def serves(self, instance: Instance, times: Array) -> bool:
        """An ``Assembly`` gives the same ``breaks`` for as long as no step of a schedule moves."""
        return (
            self._program.is_stepwise
            and instance.breaks is self._breaks
            and [event.time for event in self._events_of(instance)] == self._instants
            and times.tobytes() == self.times.tobytes()
        )

    def update(self, instance: Instance) -> None:
        """Take the events and the signals from another instance that it ``serves``."""
        program, starts = self._program, self.signals.edges[:-1]
        self.events = self._events_of(instance) if self._instants else []
        if not program.signals:
            return
        if self._leaves is None:
            self._leaves = signal_leaves(instance, program, starts)
        levels = signals_at(instance, program, starts, self._leaves)
        self.signals.powers[:, 0] = levels.swapaxes(0, 1).reshape(starts.size, -1)

    def _events_of(self, instance: Instance) -> list[Event]:
        return events_until(instance, self.end * (1 + SNAP))

    def shortest_wait(self, instants: list[float]) -> float:
        """The least time from any of these instants to an output."""
        times = self.times
        later = times.searchsorted([time * (1 + SNAP) for time in instants], "right").tolist()
        waits = [times[i] - time for i, time in zip(later, instants, strict=True) if i < times.size]
        return float(min(waits, default=math.inf))
