"""What one solve leaves for the next, when the same request is made at other numbers."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from fracomp.support.errors import held_warnings, warn

T = TypeVar("T")

_MOST_GRIDS = 16
"""So many are kept. One solve uses two or three, and seldom more than six."""


class Kept:
    """Recorded solves and choices, for one system, one set of times and options, and one thread.

    They only save time: each is what the next solve would have made for itself. A single solve
    starts with none.
    """

    def __init__(self) -> None:
        self._timing: Hashable = None
        self._shape: object = None
        self._grids: dict[Hashable, Any] = {}
        self._choices: dict[Callable[..., Any], tuple[Any, list[str]]] = {}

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
