"""An array whose operations are recorded, so that they can be replayed and differentiated.

Nearly every operation is a sparse matrix: either it is linear, or its pass for values also fills in
the entries of its Jacobian. So one product and its transpose serve for all their derivatives.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from fracomp.autodiff.recording import ADJOINTS, TANGENTS, VALUES, Recorder
from fracomp.autodiff.sparse import SparseMap
from fracomp.expressions.machine import CODES, slopes, value_of
from fracomp.support.arrays import Array
from fracomp.support.calls import Call, Step
from fracomp.support.jit import called_by_address

_OPERATIONS = {
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.divide: "div",
    np.exp: "exp",
    np.log: "log",
    np.sqrt: "sqrt",
}

Term = tuple[SparseMap, "Variable"]
"""A matrix, and the variable that it multiplies."""


class Variable(NDArrayOperatorsMixin):
    """It takes numpy's arithmetic, broadcasting and indexing, and ``matrix @ variable``.

    Attributes:
        value: It is filled by each pass for values, and means nothing before the first.
        change: The tangent or the adjoint, after a pass for those.
    """

    def __init__(self, recorder: Recorder, value: Array, change: Array | None = None) -> None:
        self.recorder, self.value = recorder, value
        self.change = recorder.new_change(value.shape) if change is None else change
        self.shape, self.size = value.shape, value.size

    def new(self, *shape: int) -> "Variable":
        """Return another variable of the same recording, for an operation to fill."""
        return Variable(self.recorder, np.zeros(shape))

    def constant(self, value: Any) -> "Variable":
        return Variable(self.recorder, np.array(value, float, order="C"))

    def reshape(self, *shape: int) -> "Variable":
        return Variable(self.recorder, self.value.reshape(shape), self.change.reshape(shape))

    @cached_property
    def places(self) -> Array:
        """The number of each entry, in the shape of the variable."""
        return np.arange(self.size).reshape(self.shape)

    def __getitem__(self, index: Any) -> "Variable":
        if isinstance(index, slice) and index.step is None:
            return Variable(self.recorder, self.value[index], self.change[index])
        return self.sums_of(self.places[index][..., None])

    def sum(self, axis: int = -1) -> "Variable":
        return self.sums_of(np.moveaxis(self.places, axis, -1))

    def sums_of(self, places: Array) -> "Variable":
        """Return the sums of the entries at these ``places``, along their last axis."""
        shape = places.shape[:-1]
        rows = places.reshape(math.prod(shape), places.shape[-1])
        if rows.shape == (self.size, 1) and np.array_equal(rows.ravel(), self.places.ravel()):
            return self.reshape(*shape)
        return linear(shape, [(SparseMap.by_row(rows, 1.0, self.size), self)])

    def swapped(self) -> "Variable":
        """Exchange the last two axes."""
        return self.sums_of(self.places.swapaxes(-1, -2)[..., None])

    def mapped(self, matrix: SparseMap) -> "Variable":
        """Apply a matrix along the first axis."""
        return linear((matrix.shape[0], *self.shape[1:]), [(matrix, self)])

    def running_sum(self, kept: float = 1.0) -> "Variable":
        """Each row of the result is this one's, plus the share ``kept`` of the row before."""
        count = self.shape[0]
        result, later = self.mapped(SparseMap.diagonal(np.ones(count))), np.arange(1, count)

        def rule(kind: int) -> list[Step]:
            # A product takes its entries in order, so one that works in place is a recurrence.
            rows, columns = (
                (later[::-1] - 1, later[::-1]) if kind == ADJOINTS else (later, later - 1)
            )
            own = result.value if kind == VALUES else result.change
            return [SparseMap.of(rows, columns, kept, (count, count)).adding(own, own)]

        self.recorder.add(rule)
        return result

    def at_least(self, least: float) -> "Variable":
        """Raise each smaller entry to ``least``. One that equals it keeps its derivative."""
        return _elementwise(CODES["max"], self._broadcast(least, self.shape), self)

    def require(self, low: Any, high: Any, explain: Callable[[], object]) -> None:
        """Call ``explain`` if a value is outside these bounds, which are numbers or go by row."""
        bounds = np.array(np.broadcast_arrays(np.ravel(low), np.ravel(high)), float)
        if self.size:
            fields = _Bounded(self.value.reshape(bounds.shape[1], -1), bounds)
            self.recorder.add_to_values(Call(_is_outside, fields, lambda status: explain()))

    def __array_ufunc__(self, ufunc: Any, method: str, *given: Any, **options: Any) -> "Variable":
        if ufunc is np.negative:
            return 0.0 - self
        if ufunc is np.matmul:
            # Column by column, no sum has to wait for the one before.
            columns, rows = np.nonzero(given[0].T)
            return self.mapped(SparseMap.of(rows, columns, given[0][rows, columns], given[0].shape))
        shape = np.broadcast_shapes(*(getattr(each, "shape", ()) for each in given))
        operands = [self._broadcast(each, shape) for each in given]
        return _elementwise(CODES[_OPERATIONS[ufunc]], operands[0], operands[-1])

    def _broadcast(self, given: Any, shape: tuple[int, ...]) -> "Variable":
        if not isinstance(given, Variable):
            return self.constant(np.broadcast_to(given, shape))
        if given.shape == shape:
            return given
        return given.sums_of(np.broadcast_to(given.places, shape)[..., None])


def linear(shape: tuple[int, ...], terms: Sequence[Term], offset: Array | float = 0.0) -> Variable:
    """Return the ``offset`` plus the sum of the terms, as a variable of this shape."""
    result = terms[0][1].new(*shape)

    (matrix, given), *others = terms
    steps = [matrix.adding(given.value, result.value, np.asarray(offset, float).reshape(-1))]
    steps += [matrix.adding(given.value, result.value) for matrix, given in others]
    return with_jacobian(result, steps, terms)


def with_jacobian(result: Variable, steps: list[Call], terms: Sequence[Term]) -> Variable:
    """Record an operation whose Jacobian is a matrix for each of its operands.

    The ``steps`` fill the result, and any entries of those matrices that vary.
    """

    def rule(kind: int) -> list[Call]:
        if kind == VALUES:
            return steps
        if kind == TANGENTS:
            return [matrix.adding(given.change, result.change) for matrix, given in terms]
        return [matrix.transposed.adding(result.change, given.change) for matrix, given in terms]

    result.recorder.add(rule)
    return result


def concatenate(parts: Sequence[Variable]) -> Variable:
    """Return the entries of all the parts as one vector."""
    ends = np.cumsum([0, *(part.size for part in parts)]).tolist()
    terms = [
        (
            SparseMap.of(
                start + np.arange(part.size), np.arange(part.size), 1, (ends[-1], part.size)
            ),
            part,
        )
        for start, part in zip(ends, parts, strict=False)
    ]
    return linear((ends[-1],), terms)


def _elementwise(code: int, a: Variable, b: Variable) -> Variable:
    result, by_a, by_b = a.new(*a.shape), np.zeros(a.size), np.zeros(a.size)
    fields = _Elementwise(code, a.value.ravel(), b.value.ravel(), result.value.ravel(), by_a, by_b)
    terms = [(SparseMap.diagonal(by_a), a), (SparseMap.diagonal(by_b), b)]
    return with_jacobian(result, [Call(_apply, fields)], terms)


class _Elementwise(NamedTuple):
    code: int
    a: Array
    b: Array
    result: Array
    by_a: Array
    by_b: Array


@called_by_address
def _apply(own: _Elementwise) -> int:
    for index in range(own.result.size):
        a, b = own.a[index], own.b[index]
        own.result[index] = result = value_of(own.code, a, b)
        own.by_a[index], own.by_b[index] = slopes(own.code, a, b, result)
    return 0


class _Bounded(NamedTuple):
    values: Array
    bounds: Array


@called_by_address
def _is_outside(own: _Bounded) -> int:
    for row in range(own.values.shape[0]):
        low, high = own.bounds[0, row], own.bounds[1, row]
        for value in own.values[row]:
            if not low <= value <= high:
                return 1
    return 0
