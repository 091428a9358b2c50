"""The values at the nodes of a step, as the first entries of a ``Vector``. The rest are idle."""

import numpy as np

from fracomp.integrators.radau.tableau import POWERS, STAGES
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined
from fracomp.support.vectors import Vector, read, spread, with_entry


@inlined
def _lane(registers: Array, i: int, g: int) -> np.uint64:
    """It is unsigned, so that numba does not test whether it counts from the end."""
    groups = np.uint64(registers.shape[1]) // np.uint64(STAGES)
    return np.uint64(i) * groups + np.uint64(g)


@inlined
def read_register(registers: Array, row: int, g: int) -> Vector:
    """A register's values in one group."""
    values = spread(0.0)
    for i in range(STAGES):
        values = with_entry(values, i, registers[np.uint64(row), _lane(registers, i, g)])
    return values


@inlined
def write_register(registers: Array, row: int, g: int, values: Vector) -> None:
    for i in range(STAGES):
        registers[np.uint64(row), _lane(registers, i, g)] = values[i]


@inlined
def times(columns: Array, values: Vector) -> Vector:
    """A matrix, which is given by its columns, times the values."""
    product = read(columns, 0) * values[0]
    for j in range(1, STAGES):
        product += read(columns, j) * values[j]
    return product


@inlined
def to_powers(start: float, values: Vector, powers: Array) -> None:
    """Find the polynomial through a step's values at its start and nodes. A constant is exact."""
    powers[0] = start
    others = times(POWERS, values - start)
    for k in range(STAGES):
        powers[k + 1] = others[k]


@inlined
def real_part(parts: Array, k: int, factor: complex) -> Vector:
    """That of vector ``k`` times a number. The ``parts`` of each are its real and imaginary one."""
    return read(parts, (k, 0)) * factor.real - read(parts, (k, 1)) * factor.imag


@inlined
def total(values: Vector) -> float:
    found: float = values[0]
    for i in range(1, STAGES):
        found += values[i]
    return found


@inlined
def largest(values: Vector) -> float:
    """The largest absolute value."""
    found: float = abs(values[0])
    for i in range(1, STAGES):
        found = max(found, abs(values[i]))
    return found
