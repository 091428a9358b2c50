"""Matrices across the groups, as compiled code reads them.

Each acts on one factor of the groups, so its entries are stored once and shared by many rows. A
Kronecker product is one such matrix after another.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, summing


class Mixing(NamedTuple):
    rows: Array
    """By matrix and group: where the row's entries start, their number, the group that the first
    one multiplies, and the distance to the next group. The zeros at either end are left out."""
    entries: Array


def mixing_of(matrices: Sequence[tuple[Array, int]], groups: int) -> Mixing:
    """From each factor's matrix, with the distance between two groups that are next in it."""
    rows, start = np.empty((len(matrices), groups, 4), np.int64), 0
    for own, (values, stride) in zip(rows, matrices, strict=True):
        size, used = len(values), (values != 0) | np.eye(len(values), dtype=bool)
        low, high = used.argmax(axis=1), size - used[:, ::-1].argmax(axis=1)
        i = np.arange(groups) // stride % size
        own[:, 0], own[:, 1] = start + i * size + low[i], (high - low)[i]
        own[:, 2], own[:, 3] = np.arange(groups) + (low[i] - i) * stride, stride
        start += values.size
    return Mixing(rows, np.concatenate([[], *(values.ravel() for values, _ in matrices)]))


@inlined
def row_of(mixing: Mixing, matrix: int, group: int) -> tuple[Array, int, int]:
    """The entries of one row, the group of the first, and the distance to the next."""
    start, count = mixing.rows[matrix, group, 0], mixing.rows[matrix, group, 1]
    first, stride = mixing.rows[matrix, group, 2], mixing.rows[matrix, group, 3]
    return mixing.entries[start : start + count], first, stride


@inlined
def entry_of(mixing: Mixing, matrix: int, group: int, other: int) -> float:
    row, first, stride = row_of(mixing, matrix, group)
    place, between = (other - first, 0) if stride == 1 else divmod(other - first, stride)
    return row[place] if between == 0 and 0 <= place < row.size else 0.0


@inlined
def kronecker_entry(mixing: Mixing, matrices: Array, group: int, other: int) -> float:
    """An entry of the product of ``matrices``, of which each factor has one, in order."""
    if matrices.size == 1:
        return entry_of(mixing, matrices[0], group, other)
    value, outer = 1.0, mixing.rows.shape[1]
    for matrix in matrices:
        stride = mixing.rows[matrix, 0, 3]
        apart = other % outer // stride - group % outer // stride
        value, outer = value * entry_of(mixing, matrix, group, group + apart * stride), stride
    return value


@inlined
def transposed_product(mixing: Mixing, matrices: Array, values: Array, scratch: Array) -> None:
    """Multiply ``values``, in place, by the transposes of ``matrices``."""
    for matrix in matrices:
        for group in range(values.size):
            scratch[group], values[group] = values[group], 0.0
        for group in range(values.size):
            row, first, stride = row_of(mixing, matrix, group)
            add_strided(row, scratch[group], values[first:], stride)


@inlined
def add_strided(row: Array, factor: float, values: Array, stride: int) -> None:
    """The transpose of ``strided_dot``."""
    if stride == 1:
        for index in range(row.size):
            values[index] += row[index] * factor
    else:
        for index in range(row.size):
            values[np.uint64(index * stride)] += row[index] * factor


@summing
def strided_dot(row: Array, values: Array, stride: int) -> float:
    total = 0.0
    if stride == 1:
        for index in range(row.size):
            total += row[index] * values[index]
    else:
        for index in range(row.size):
            total += row[index] * values[np.uint64(index * stride)]
    return total
