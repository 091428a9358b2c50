"""What one solve leaves for the next, when the same request is made at other numbers."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from fracomp.assembly.lowering import numbers_of, slots_of
from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import primitives_of
from fracomp.derivation.system import once_per_system
from fracomp.expressions.tree import walk
from fracomp.support.arrays import Array
from fracomp.support.errors import held_warnings, warn

T = TypeVar("T")

_MOST_GRIDS = 16
"""So many are kept. One solve uses two or three, and seldom more than six."""
_MOST_IDLE_SIZE = 200_000
"""Grids with more steps times channels times groups are not left for a later call."""


class Kept:
    """Recorded solves and choices, for one system, one set of times and options, and one thread.

    They only save time: each is what the next solve would have made for itself.
    """

    def __init__(self) -> None:
        self._timing: Hashable = None
        self._shape: object = None
        self._grids: dict[Hashable, Any] = {}
        self._choices: dict[Callable[..., Any], tuple[Any, list[str]]] = {}
        self.size = 0
        """The steps of all the grids that were made, times their channels and groups."""

    def move_to(self, timing: Hashable, shape: object) -> None:
        """Prepare for a solve at other numbers.

        Args:
            timing: The values that move a pulse or a step of a schedule. A grid holds those times.
            shape: Those, and the values that reshape a weight or a smooth function of time.
        """
        if shape != self._shape:
            self._choices.clear()
        self._timing, self._shape = timing, shape

    def choice(self, choose: Callable[..., T], *arguments: Any) -> T:
        """Return a result that depends on no number but the ``shape``, and give its warnings."""
        if choose not in self._choices:
            with held_warnings() as warnings:
                self._choices[choose] = choose(*arguments), warnings
        found, warnings = self._choices[choose]
        for message in warnings:
            warn(message)
        return found

    def grid(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return what was made for this ``key`` and the present ``timing``, or else make it."""
        key = self._timing, key
        if key not in self._grids:
            if len(self._grids) >= _MOST_GRIDS:
                self._grids.clear()
            self._grids[key] = make()
        return self._grids[key]


@contextmanager
def left_by_last_call(instance: Instance, request: Hashable) -> Iterator[Kept]:
    """Lend what the system's last solve kept, if its ``request`` was the same."""
    idle = _idle(instance)
    kept = idle.pop(request, None) or Kept()
    kept.move_to(numbers_of(instance)[_timing_slots(instance)].tobytes(), shape=object())
    yield kept
    idle.clear()
    if kept.size <= _MOST_IDLE_SIZE:
        idle[request] = kept


@once_per_system
def _idle(instance: Instance) -> dict[Hashable, Kept]:
    return {}


@once_per_system
def _timing_slots(instance: Instance) -> Array:
    """By slot, whether its number moves an event or a step of a schedule."""
    slots, everything = slots_of(instance), instance.system.expressions()
    nodes = (node for root in (*everything, *slots.definitions.values()) for node in walk(root))
    times = [time for node in nodes if node.op == "schedule" for time in node.args[::2]]
    times += [event.time for event in primitives_of(instance).events]
    return np.isin(np.arange(len(slots)), list(slots.used_by(times)))
