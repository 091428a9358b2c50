"""Calls of compiled functions that are prepared once, and then run in a row without Python.

A ``Call`` lays a function's arguments out in memory as numba would. Its arrays stay where they are,
and only their contents change between runs. A ``Script`` is then a table of addresses, which one
compiled loop works through without the GIL. So any sequence of functions runs as fast as if it had
been compiled whole, but each function is compiled only once, and only if it is used.
"""

import ctypes
import functools
import operator
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, is_jitted

from fracomp.support.arrays import Array
from fracomp.support.jit import called_by_address
from fracomp.support.reference import Reference, Shapes

_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
_word_at, _HEADER = ctypes.c_ssize_t.from_address, object.__basicsize__


class Call:
    """A compiled function together with its argument.

    Args:
        function: One that is ``called_by_address``. It returns 0, or a status that needs Python.
        fields: A named tuple of C-contiguous arrays, integers, floats and such tuples.
        recover: It is given any status but 0. It raises an error, or else finishes the work.
    """

    def __init__(
        self,
        function: Callable[[Any], int],
        fields: tuple[Any, ...],
        recover: Callable[[int], object] | None = None,
    ) -> None:
        self.fields, self.recover = fields, recover
        self.addresses = 0, 0
        """Those of the function and of its argument, or zeros if numba is switched off."""
        self.attempt: Callable[[], int] = functools.partial(function, fields)
        """Runs the function, and returns its status."""
        if is_jitted(function):
            reference, self._memory, place = _laid_out(fields)
            entry, address = _compiled(function, reference)
            self.addresses = address, place
            self.attempt = functools.partial(entry, self._memory)

    def __call__(self) -> None:
        if (status := self.attempt()) and self.recover:
            self.recover(status)


class Caller:
    """Calls a function that is ``compiled_in_place``, and takes some tuples and then some numbers.

    numba would inspect and unpack every array at each call. Here a tuple is laid out again only if
    it is not the same object as last time, and is passed by reference. It may also be None.

    Args:
        signature: The types of the numbers.
        known: By class of tuple, the arrays whose lengths after the first axis are compiled in.
            Other lengths would compile the function again.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        signature: Iterable[type],
        known: Mapping[type, Sequence[str]],
    ) -> None:
        self._known = known
        self._function, self._is_compiled = function, is_jitted(function)
        self._numbers = tuple(_type_and_layout(kind)[0] for kind in signature)
        self._tuples: Sequence[Any] = ()
        self._parts: list[_LaidOut] = []

    def __call__(self, tuples: Sequence[Any], *numbers: float) -> Any:
        if not self._is_compiled:
            return self._function(*tuples, *numbers)
        if not (self._tuples and all(map(operator.is_, tuples, self._tuples))):
            kept = dict(zip(map(id, self._tuples), self._parts, strict=True))
            parts = [
                kept.get(id(own)) or _laid_out(own, self._known.get(type(own), ()))
                for own in tuples
            ]
            entry = _entry(self._function, (*[part.kind for part in parts], *self._numbers))
            self._call = functools.partial(entry, *[part.address for part in parts])
            self._tuples, self._parts = tuples, parts
        return self._call(*numbers)


Step = Callable[[], object]
"""A ``Call``, or any Python function."""


class Script:
    """Runs some steps in order. It returns to Python only for the steps that are not compiled."""

    def __init__(self, steps: Iterable[Step]) -> None:
        self._steps = list(steps)
        addresses = [step.addresses if isinstance(step, Call) else (0, 0) for step in self._steps]
        self.calls_python = not all(function for function, _ in addresses)
        self._position = np.zeros(1, np.int64)
        table = _Table(np.array(addresses, np.int64).reshape(-1, 2), self._position)
        self._resume = Call(_run_table, table)

    def __call__(self) -> None:
        position = self._position
        position[0] = 0
        while True:
            status = self._resume.attempt()
            if position[0] == len(self._steps):
                return
            step = self._steps[position[0]]
            if not status:
                step()
            elif isinstance(step, Call) and step.recover:
                step.recover(status)
            position[0] += 1


class _Table(NamedTuple):
    addresses: Array
    position: Array
    """It holds the number of the next step."""


@called_by_address
def _run_table(table: _Table) -> int:
    """Stop at the end, at a step that is not compiled, or at one that returns a status."""
    while table.position[0] < len(table.addresses):
        step = table.position[0]
        if not table.addresses[step, 0]:
            break
        status = _call(table.addresses[step, 0], table.addresses[step, 1])
        if status:
            return status
        table.position[0] += 1
    return 0


def _typed_call(typing_context: Any, function: Any, argument: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, addresses: Any) -> Any:
        word = ir.IntType(64)
        target = builder.inttoptr(addresses[0], ir.FunctionType(word, [word]).as_pointer())
        return builder.call(target, addresses[1:])

    return types.int64(function, argument), generate


_call: Any = intrinsic(_typed_call)


def _flattened(fields: tuple[Any, ...], words: list[Any]) -> Any:
    """Add a tuple's fields to ``words``, and return a short description of its type."""
    kinds: list[Any] = [type(fields)]
    for value in fields:
        if isinstance(value, np.ndarray):
            if not value.flags.c_contiguous:
                raise TypeError("A compiled call takes only C-contiguous arrays.")
            # numpy keeps the address of the data first after Python's own header.
            data = _word_at(id(value) + _HEADER).value
            # The first two words would name an owner, whose references these functions never count.
            words += 0, 0, value.size, value.itemsize, data, *value.shape, *value.strides
            kinds.append((value.dtype, value.ndim))
        elif isinstance(value, tuple):
            kinds.append(_flattened(value, words))
        else:
            words.append(value)
            kinds.append((float if isinstance(value, float) else int,))
    return tuple(kinds)


class _LaidOut(NamedTuple):
    kind: Any
    memory: bytes
    address: int


def _laid_out(fields: tuple[Any, ...] | None, known: Sequence[str] = ()) -> _LaidOut:
    """The type by which a tuple is passed, its bytes as numba would have them, and their place."""
    if fields is None:
        return _LaidOut(types.none, b"", 0)
    words: list[Any] = []
    shapes = tuple([(name, getattr(fields, name).shape[1:]) for name in known])
    reference, layout = _reference_and_layout(_flattened(fields, words), shapes)
    memory = layout.pack(*words)
    return _LaidOut(reference, memory, ctypes.c_size_t.from_buffer(ctypes.c_char_p(memory)).value)


@functools.cache
def _reference_and_layout(description: Any, known: Shapes) -> tuple[Reference, struct.Struct]:
    argument, layout = _type_and_layout(*description)
    return Reference(argument, known), struct.Struct(layout)


@functools.cache
def _compiled(function: Any, reference: Reference) -> tuple[Callable[..., int], int]:
    """Compile a function for such an argument. Return it, and its address."""
    function.compile(types.int64(reference))
    result = function.overloads[(reference,)]
    address = result.library.get_pointer_to_function(result.fndesc.llvm_cfunc_wrapper_name)
    return _C_FUNCTION(address), address


@functools.cache
def _entry(function: Any, kinds: tuple[Any, ...]) -> Any:
    return function.compile(kinds)


def _type_and_layout(kind: Any, *parts: Any) -> tuple[Any, str]:
    if isinstance(kind, np.dtype):
        return types.Array(numba.from_dtype(kind), parts[0], "C"), "q" * (5 + 2 * parts[0])
    if issubclass(kind, tuple):
        fields, layouts = zip(*(_type_and_layout(*part) for part in parts), strict=True)
        return types.BaseTuple.from_types(fields, kind), "".join(layouts)
    return (types.float64, "d") if kind is float else (types.int64, "q")
