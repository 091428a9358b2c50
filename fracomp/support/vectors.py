"""Eight numbers that compiled code holds as one vector of the processor.

A ``Vector`` takes ``+ - * /`` with another or with a number, and ``values[i]`` reads one entry.
Each entry's arithmetic is done as written, so every processor gives the same digits. numba makes
such instructions only for long loops, and these serve the short ones.
"""

import math
import operator
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from fracomp.support.arrays import Array
from fracomp.support.jit import inlined

Vector: TypeAlias = Any
PADDED = 8
"""The length of a vector, to which a shorter axis is padded. It fills a line of the cache."""


class _VectorType(types.Type):
    pass


_VECTOR, _IN_LLVM = _VectorType("vector"), ir.VectorType(ir.DoubleType(), PADDED)
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _IN_LLVM))


def zero_vectors(*shape: int) -> Array:
    """An array of zeros with one more axis, for a vector. No row straddles two cache lines."""
    room = np.zeros((math.prod(shape) + 1) * PADDED)
    start = -room.ctypes.data // room.itemsize % PADDED
    return room[start : start - PADDED].reshape(*shape, PADDED)


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _VECTOR:
        return value
    number, place = context.cast(builder, value, kind, types.float64), ir.IntType(32)
    first = builder.insert_element(_IN_LLVM(None), number, place(0))
    return builder.shuffle_vector(first, first, ir.VectorType(place, PADDED)(None))


def _define_arithmetic(symbol: Any, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(signature.args, values, strict=True)
        vectors = [_as_vector(context, builder, kind, value) for kind, value in operands]
        return getattr(builder, instruction)(*vectors)

    type_callable(symbol)(lambda _: lambda a, b: _VECTOR if _VECTOR in (a, b) else None)
    for kinds in ((_VECTOR, _VECTOR), (_VECTOR, types.Number), (types.Number, _VECTOR)):
        lower_builtin(symbol, *kinds)(generate)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_arithmetic(getattr(operator, _name), _instruction)
    _define_arithmetic(getattr(operator, f"i{_name}"), _instruction)

type_callable(operator.getitem)(lambda _: lambda a, i: types.float64 if a == _VECTOR else None)
lower_builtin(operator.getitem, _VECTOR, types.Integer)(
    lambda context, builder, signature, values: builder.extract_element(*values)
)


@intrinsic
def _spread(typing_context: Any, number: Any) -> Any:
    """The same number in every entry."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, number, values[0])

    return _VECTOR(number), generate


@intrinsic
def _with_entry(typing_context: Any, values: Any, i: Any, number: Any) -> Any:
    """The ``values``, but with this number as entry ``i``."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.insert_element(given[0], given[2], given[1])

    return _VECTOR(_VECTOR, types.intp, types.float64), generate


def _address(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    """That of the row ``array[place]``, or of that element. No index may count from the end."""
    (kind, place_kind), (array, place) = signature.args[:2], given[:2]
    is_tuple = isinstance(place_kind, types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, place, len(place_kind)) if is_tuple else [place]
    fields = context.make_array(kind)(context, builder, array)
    shape = cgutils.unpack_tuple(builder, fields.shape)
    if len(indices) == kind.ndim - 1:
        indices, shape = [*indices, cgutils.intp_t(0)], [*shape[:-1], cgutils.intp_t(PADDED)]
    if (kind.dtype, kind.layout, kind.ndim) != (types.float64, "C", len(indices)):
        raise TypeError(f"{place_kind} picks no contiguous row of numbers from {kind}.")
    first = cgutils.get_item_pointer2(context, builder, fields.data, shape, (), "C", indices)
    return builder.bitcast(first, _IN_LLVM.as_pointer())


@intrinsic
def _read(typing_context: Any, array: Any, place: Any) -> Any:
    """The ``PADDED`` numbers that make up the row ``array[place]``, or start at that element."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, signature, given), align=8)

    return _VECTOR(array, place), generate


@intrinsic
def _write(typing_context: Any, array: Any, place: Any, values: Any) -> Any:
    """Set the numbers that ``read`` would give."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        builder.store(given[2], _address(context, builder, signature, given), align=8)
        return context.get_dummy_value()

    return types.none(array, place, _VECTOR), generate


spread: Any = _spread
with_entry: Any = _with_entry
read: Any = _read
write: Any = _write


@inlined
def sum_of(values: Vector) -> float:
    """The sum of all the entries."""
    low: float = (values[0] + values[4]) + (values[2] + values[6])
    high: float = (values[1] + values[5]) + (values[3] + values[7])
    return low + high
