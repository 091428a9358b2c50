"""The two kinds of operation that return to Python, for work that cannot be compiled.

A plugin's kernel is such work, and so is an adaptive solve. A function that has none of them runs
from end to end without the GIL.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from fracomp.autodiff.recording import TANGENTS, VALUES, Recording, fill
from fracomp.autodiff.variable import Variable
from fracomp.support.arrays import Array

Key = TypeVar("Key")


def with_slopes(
    vector: Variable,
    shape: tuple[int, ...],
    value: Callable[[], Array | float],
    places: Sequence[int],
    slope: Callable[[int], Array],
) -> Variable:
    """Return a result that Python computes from a ``vector``, with its derivatives.

    Args:
        vector: What the result depends on.
        shape: That of the result.
        value: It gives the result for the vector's present value.
        places: The entries of the vector that change the result.
        slope: It gives the result's derivative by one of those.
    """
    result, recorder = vector.new(*shape), vector.recorder
    recorder.most_slopes = max(recorder.most_slopes, len(places))

    def evaluate() -> None:
        result.value[...] = value()

    def push_forward() -> None:
        for place in places:
            if vector.change[place]:
                result.change += vector.change[place] * slope(place)

    def pull_back() -> None:
        for place in places:
            vector.change[place] += np.vdot(result.change, slope(place))

    steps = evaluate, push_forward, pull_back
    recorder.add(lambda kind: [steps[kind]])
    return result


def rerecorded(
    result: Variable, key: Callable[[], Key], record: Callable[[Key], Variable]
) -> Variable:
    """Fill a new variable, the ``result``, by operations that themselves depend on the values.

    Each pass for values asks for the ``key``. If that has changed, ``record`` is given it and
    writes the operations again. It may read the present value of any earlier variable.
    """
    recorder, last = result.recorder, list[Any]()

    def evaluate() -> None:
        now = key()
        if not last or last[0] != now:
            last.clear()
            with recorder.recording() as recording:
                copy_into(result, record(now))
            last[:] = now, recording
        last[1].run(VALUES)

    def differentiate(kind: int) -> None:
        recording: Recording = last[1]
        recording.run(kind)

    recorder.add(lambda kind: [evaluate if kind == VALUES else lambda: differentiate(kind)])
    return result


def copy_into(target: Variable, source: Variable) -> None:
    """Record a copy, as the last operation of a recording."""

    def rule(kind: int) -> list[Any]:
        if kind == VALUES:
            return [fill(target.value, source.value)]
        if kind == TANGENTS:
            return [fill(target.change, source.change)]
        return [fill(source.change, target.change)]

    target.recorder.add(rule)
