"""Calls of compiled functions that are prepared once, and then run in a row without Python.

A ``Call`` lays a function's arguments out in memory as numba would. Its arrays stay where they are,
and only their contents change between runs. A ``Script`` is then a table of addresses, which one
compiled loop works through without the GIL. So any sequence of functions runs as fast as if it had
been compiled whole, but each function is compiled only once, and only if it is used.
"""

import ctypes
import functools
import struct
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, is_jitted

from fracomp.support.arrays import Array
from fracomp.support.jit import called_by_address
from fracomp.support.reference import Reference

_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)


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
            words: list[Any] = []
            entry, address, layout = _compiled(function, _flattened(fields, words))
            self._memory = layout.pack(*words)
            self.addresses = (
                address,
                ctypes.c_size_t.from_buffer(ctypes.c_char_p(self._memory)).value,
            )
            self.attempt = functools.partial(entry, self._memory)

    def __call__(self) -> None:
        if (status := self.attempt()) and self.recover:
            self.recover(status)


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


def _flattened(value: Any, words: list[Any]) -> Any:
    """Add a value's fields to ``words``, and return a short description of its type."""
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("A compiled call takes only C-contiguous arrays.")
        # numpy's C interface puts the data's address first in an array. ndarray.ctypes gives the
        # same, in ten times the time.
        data = ctypes.c_size_t.from_address(id(value) + object.__basicsize__).value
        # The first two words would name an owner, whose references these functions never count.
        words += 0, 0, value.size, value.itemsize, data, *value.shape, *value.strides
        return value.dtype, value.ndim
    if isinstance(value, tuple):
        return type(value), *[_flattened(field, words) for field in value]
    words.append(value)
    return (float if isinstance(value, float) else int,)


@functools.cache
def _compiled(function: Any, description: Any) -> tuple[Callable[..., int], int, struct.Struct]:
    """Compile a function for such an argument. Return it, its address, and the layout."""
    argument, layout = _type_and_layout(*description)
    function.compile(types.int64(Reference(argument)))
    result = function.overloads[(Reference(argument),)]
    address = result.library.get_pointer_to_function(result.fndesc.llvm_cfunc_wrapper_name)
    return _C_FUNCTION(address), address, struct.Struct(layout)


def _type_and_layout(kind: Any, *parts: Any) -> tuple[Any, str]:
    if isinstance(kind, np.dtype):
        return types.Array(numba.from_dtype(kind), parts[0], "C"), "q" * (5 + 2 * parts[0])
    if issubclass(kind, tuple):
        fields, layouts = zip(*(_type_and_layout(*part) for part in parts), strict=True)
        return types.BaseTuple.from_types(fields, kind), "".join(layouts)
    return (types.float64, "d") if kind is float else (types.int64, "q")
