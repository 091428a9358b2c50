"""Things that happen at given times."""

import re
from collections.abc import Mapping
from numbers import Integral
from typing import Any

from fracomp.support.errors import ModelError

_DIGITS_OF_A_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d")


class _Timed:
    """An unchangeable table of values by time."""

    __slots__ = ("_items",)

    def __init__(self, values: Mapping[Any, Any]) -> None:
        name = type(self).__name__
        if not hasattr(values, "items") or not len(values):
            raise ModelError(
                f"{name} needs a dict of at least one time and value, not {values!r}.",
                f"Write {name}({{0: 3.0, 40: 1.5}}).",
            )
        self._items = tuple(values.items())
        if getattr(values, "ndim", 1) != 1 or len(dict(self._items)) < len(values):
            raise ModelError(
                f"{name} needs one value for each time.",
                "Give one column, and pick or add up the rows of a time that comes twice.",
            )
        for time, _ in self._items:
            if _DIGITS_OF_A_DATE.fullmatch(str(time)) and isinstance(time, Integral):
                raise ModelError(
                    f"{name} has the time {time}, which looks like a date.",
                    f"Write a date as '2020-03-10', and a time as {time}.0.",
                )

    def items(self) -> tuple[tuple[Any, Any], ...]:
        """The pairs of time and value, as they were given."""
        return self._items

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and dict(self._items) == dict(other._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self._items),)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({dict(self._items)!r})"


class Schedule(_Timed):
    """A value that changes in steps: ``Schedule({0: 3.0, 40: "low", 90: 3.0})``.

    Each level holds from its time on, and one must hold at time 0. Times and levels may be
    expressions of parameters, so that they can be swept or fitted. Of two at the same time, the
    later in the dict holds.

    Args:
        values: A dict or a pandas Series of levels by time. A time may be a date: see
            ``Model.with_start``.
    """

    __slots__ = ()


class Pulses(_Timed):
    """Doses or imported cases, as in ``Pulses({0: 100, 12: "dose"})``.

    As a node's ``birth`` they come from outside. As an edge's ``count`` they come from its source,
    which gives all that it has if that is fewer. Each amount arrives at its time, with age 0, and
    an output at that time includes it. Times and amounts may be expressions of constants.

    Args:
        values: A dict or a pandas Series of amounts by time or by date.
    """

    __slots__ = ()
