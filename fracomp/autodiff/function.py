"""A recorded function of a vector, with its gradient and its Jacobian."""

import math
import threading
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from fracomp.autodiff.colouring import Colouring, colouring_of, probes_for
from fracomp.autodiff.in_python import copy_into
from fracomp.autodiff.recording import ADJOINTS, TANGENTS, VALUES, Recorder
from fracomp.autodiff.variable import Variable
from fracomp.support.arrays import Array
from fracomp.support.calls import Script
from fracomp.support.errors import FracompError
from fracomp.support.progress import Progress

Record = Callable[[Variable], Variable]

_MOST_PROBING = 1 / 8
"""The search for inputs that can share a pass may cost this share of a pass for each of them."""


class Function:
    """A function of a vector of this ``size``. Threads may share it, and it can be pickled.

    ``record`` writes it once for each thread that is in it at the same time.
    """

    def __init__(self, record: Record, size: int) -> None:
        self._record, self.size = record, size
        self._idle: dict[int, _Replay] = {}
        self._last_jacobian: tuple[bytes, Array] | None = None

    @classmethod
    def of_method(cls, method: Any, size: int) -> "Function":
        """Return the function that a bound method records, for the method's object to keep.

        It holds a twin of that object. Two that held each other would keep their tapes in memory
        until the garbage collector next looked for cycles.
        """
        twin = object.__new__(type(method.__self__))
        vars(twin).update(vars(method.__self__))
        return cls(getattr(twin, method.__name__), size)

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, (self._record, self.size)

    def __call__(self, x: Array) -> Array:
        return self._use(_Replay.value, x)

    def value_and_gradient(self, x: Array, hopeless: float = -math.inf) -> tuple[float, Array]:
        """For a function whose result is one number.

        The second way's gradient is slow. So where that way gives a value below ``hopeless``, the
        result is minus infinity, with a gradient of 0.
        """
        return self._use(_Replay.value_and_gradient, x, hopeless)

    def gradient(self, x: Array, weights: Array) -> Array:
        """Return the gradient of the sum of ``weights`` times the result, by one reverse pass."""
        return self._use(_Replay.gradient, x, weights)

    def jacobian(self, x: Array, blocks: Array | None = None) -> Array:
        """Return the derivatives by each entry of ``x`` along a first axis, by a pass for each.

        ``blocks`` numbers parts of a vector result, which may each depend on few entries. Entries
        that meet in no block then share a pass. The derivatives are the same for any ``blocks``.
        """
        key, last = np.asarray(x, float).tobytes(), self._last_jacobian
        if last is None or last[0] != key:
            last = self._last_jacobian = key, self._use(_Replay.jacobian, x, blocks)
        return last[1].copy()

    def passes(self, x: Array, blocks: Array) -> int:
        """Return how many passes the ``jacobian`` takes."""
        found = self._use(_Replay.colouring, x, blocks)
        return self.size if found is None else probes_for(blocks) + int(found.colours.max()) + 1

    def tangent(self, x: Array, direction: Array) -> Array:
        """Return the change of the result along one direction, by one forward pass."""
        return self._use(_Replay.tangent, x, direction)

    def takes_second_way(self, x: Array) -> bool:
        """Whether the first way to compute the function fails at ``x``."""
        return self._use(_Replay.is_second_way, x)

    def slopes_in_python(self, x: Array) -> int:
        """Return how many separate derivatives Python works out in one reverse pass at ``x``."""
        return self._use(_Replay.slopes_in_python, x)

    def calls_python(self, x: Array) -> bool:
        """Whether its value and gradient at ``x`` need Python, and so the GIL, for some step."""
        return self._use(_Replay.calls_python, x)

    def _use(self, method: Callable[..., Any], *arguments: Any) -> Any:
        # A thread takes the replay that it had last, whose arrays are still in its core's cache.
        thread = threading.get_ident()
        replay = self._idle.pop(thread, None) or self._any_replay()
        try:
            found = replay.either_way(method, arguments)
        except FracompError:
            self._idle[thread] = replay
            raise
        # After any other error, such as Ctrl-C, a replay may be half way through a step.
        self._idle[thread] = replay
        return found

    def _any_replay(self) -> "_Replay":
        try:
            return self._idle.popitem()[1]
        except KeyError:
            return _Replay(self._record, self.size)


class _Replay:
    """One recording of a function, with the arrays that its passes work in."""

    def __init__(self, record: Record, size: int, is_second_way: bool = False) -> None:
        self._record, self._recorder = record, Recorder(is_second_way)
        # No pass clears the changes of these two, so they can hold a direction and the weights.
        self._x = Variable(self._recorder, np.zeros(size), np.zeros(size))
        with self._recorder.recording() as self._recording:
            copy_into(given := self._x.new(size), self._x)
            found = record(given)
            self._y = Variable(self._recorder, np.zeros(found.shape), np.zeros(found.shape))
            copy_into(self._y, found)
        self._evaluated_at: bytes | None = None
        self._second: _Replay | None = None
        self._last_colouring: tuple[bytes, Colouring] | None = None

    def either_way(self, method: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        try:
            return method(self, *arguments)
        except self._recorder.retry_on:
            self._second = self._second or _Replay(self._record, self._x.size, True)
        return method(self._second, *arguments)

    def value(self, x: Array) -> Array:
        self._evaluated_at, self._x.value[:] = None, x
        self._recording.run(VALUES)
        self._evaluated_at = self._x.value.tobytes()
        return self._y.value.copy()

    @cached_property
    def _both_passes(self) -> Script:
        return Script([*self._recording.steps(VALUES), *self._recording.steps(ADJOINTS)])

    def calls_python(self, x: Array) -> bool:
        self._reach(x)
        return self._both_passes.calls_python

    def value_and_gradient(self, x: Array, hopeless: float) -> tuple[float, Array]:
        if self._recorder.is_second_way:
            if (value := self.value(x).item()) < hopeless:
                return -math.inf, np.zeros(x.size)
            return value, self.gradient(x, np.ones(self._y.shape))
        self._evaluated_at, self._x.value[:], self._y.change[...] = None, x, 1.0
        self._both_passes()
        return self._y.value.item(), self._x.change.copy()

    def _reach(self, x: Array) -> None:
        """Make sure that the last pass for values was at ``x``."""
        if self._evaluated_at != np.asarray(x, float).tobytes():
            self.value(x)

    def gradient(self, x: Array, weights: Array) -> Array:
        self._reach(x)
        self._y.change[...] = weights
        self._recording.run(ADJOINTS)
        return self._x.change.copy()

    def tangent(self, x: Array, direction: Array) -> Array:
        self._reach(x)
        self._x.change[:] = direction
        self._recording.run(TANGENTS)
        return self._y.change.copy()

    def colouring(self, x: Array, blocks: Array | None) -> Colouring | None:
        """None if it is not worth seeking."""
        if blocks is None or not blocks.any():
            return None
        if probes_for(blocks) * (1 + self.slopes_in_python(x)) > _MOST_PROBING * self._x.size:
            return None
        key = self._x.value.tobytes() + blocks.tobytes()
        if self._last_colouring is None or self._last_colouring[0] != key:
            self._last_colouring = key, colouring_of(partial(self.gradient, x), blocks)
        return self._last_colouring[1]

    def jacobian(self, x: Array, blocks: Array | None) -> Array:
        shared = self.colouring(x, blocks)
        colours = np.arange(self._x.size) if shared is None else shared.colours
        tangents = np.empty((colours.max(initial=-1) + 1, *self._y.shape))
        with Progress("Differentiating", len(tangents)) as progress:
            for colour in range(len(tangents)):
                tangents[colour] = self.tangent(x, colours == colour)
                progress.update(colour)
        if shared is None:
            return tangents
        return np.where(shared.reach[:, blocks], tangents[colours], 0.0)

    def slopes_in_python(self, x: Array) -> int:
        self._reach(x)
        return self._recorder.most_slopes

    def is_second_way(self, x: Array) -> bool:
        self._reach(x)
        return self._recorder.is_second_way


def evaluated(record: Callable[..., Variable], *arrays: Array) -> Array:
    """Return what ``record`` makes of some arrays, for a calculation that is needed only once."""
    recorder = Recorder()
    with recorder.recording() as recording:
        found = record(*(Variable(recorder, np.ascontiguousarray(array)) for array in arrays))
    recording.run(VALUES)
    return found.value
