"""The list of operations that a function is made of, and the three passes over it.

An operation is a *rule*: given the kind of pass, it returns the steps that carry it out. The pass
for values and the pass for tangents take the operations in order, and that for adjoints takes them
backwards. Both derivative passes start with all changes at 0, and each operation adds to them.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from fracomp.support.arrays import Array
from fracomp.support.calls import Call, Script, Step
from fracomp.support.jit import called_by_address, inlined

VALUES, TANGENTS, ADJOINTS = range(3)
"""The kinds of pass."""

_SHARED = 2048
"""The size of an array that holds the changes of several variables."""

Rule = Callable[[int], Iterable[Step]]


class Recording:
    """Operations, and the arrays that hold their results' changes."""

    def __init__(self) -> None:
        self.rules: list[Rule] = []
        self._changes: list[Array] = []
        self._used = 0
        """How much of the last of those arrays has been given out."""
        self._scripts: dict[int, Script] = {}

    def new_change(self, shape: tuple[int, ...]) -> Array:
        """Return an array that is cleared before each derivative pass.

        Small ones are parts of one larger array, so that one step clears many.
        """
        size = math.prod(shape)
        if not self._changes or self._used + size > self._changes[-1].size:
            self._changes.append(np.zeros(max(size, _SHARED)))
            self._used = 0
        self._used += size
        return self._changes[-1][self._used - size : self._used].reshape(shape)

    def steps(self, kind: int) -> Iterator[Step]:
        if kind != VALUES:
            yield from (fill(change, 0.0) for change in self._changes)
        for rule in self.rules[:: -1 if kind == ADJOINTS else 1]:
            yield from rule(kind)

    def run(self, kind: int) -> None:
        """Make one pass. It is prepared, and compiled, only when it is first needed."""
        if kind not in self._scripts:
            self._scripts[kind] = Script(self.steps(kind))
        self._scripts[kind]()


class Recorder:
    """Takes down the operations on some variables.

    Attributes:
        retry_on: The errors of a pass for values that call for a second way to compute them.
        is_second_way: Whether that way is being recorded.
        most_slopes: The most derivatives that any one operation works out singly, in Python.
    """

    def __init__(self, is_second_way: bool = False) -> None:
        self.retry_on: tuple[type[Exception], ...] = ()
        self.is_second_way = is_second_way
        self.most_slopes = 0
        self._open: list[Recording] = []

    @contextmanager
    def recording(self) -> Iterator[Recording]:
        """Put the operations of a block in a recording of their own."""
        self._open.append(Recording())
        try:
            yield self._open[-1]
        finally:
            # A variable keeps its recorder, so the recorder must let go, or neither is ever freed.
            self._open.pop()

    def add(self, rule: Rule) -> None:
        self._open[-1].rules.append(rule)

    def add_to_values(self, step: Step) -> None:
        """Add a step that only the pass for values takes, such as a check."""
        self.add(lambda kind: [step] if kind == VALUES else [])

    def new_change(self, shape: tuple[int, ...]) -> Array:
        return self._open[-1].new_change(shape)


def fill(target: Array, source: Array | float) -> Call:
    """Return the step that copies an array of the same size, or one number, into ``target``."""
    return Call(_fill, _Copy(target.reshape(-1), np.asarray(source, float).reshape(-1)))


class _Copy(NamedTuple):
    target: Array
    source: Array


@called_by_address
def _fill(own: _Copy) -> int:
    copy(own.source, own.target, own.target.size)
    return 0


@inlined
def copy(source: Array, target: Any, size: int) -> None:
    """Fill a target of this ``size``, from as many numbers or from one."""
    if source.size == size:
        for index in range(size):
            target[index] = source[index]
    else:
        value = source[0]
        for index in range(size):
            target[index] = value
