"""The linear system of one Newton iteration: factored within each group, and iterated across them.

In the eigenvectors of the method the nodes come apart. That leaves one sparse complex matrix for
each eigenvalue and group. They all have the pattern that ``sparsity`` finds. The lanes of the
eigenvalues are the first places of a ``Vector``, so that one operation serves them all.
"""

import math
from typing import NamedTuple

import numpy as np

from fracomp.assembly.program import CONVOLVED, Layout, Program
from fracomp.expressions.machine import CONTACT, TOTAL, slopes
from fracomp.expressions.mixing import Mixing, entry_of, row_of
from fracomp.integrators.radau.lag_sums import PRESENT
from fracomp.integrators.radau.nodal import read_register, real_part, times, write_register
from fracomp.integrators.radau.sparsity import Structure
from fracomp.integrators.radau.tableau import (
    EIGENVALUES,
    IMAGINARY_LANES,
    LANE_PARTS,
    LANES,
    REAL_LANES,
    STAGES,
)
from fracomp.integrators.radau.workspace import Response, Workspace
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal, summing
from fracomp.support.on_demand import on_demand
from fracomp.support.vectors import Vector, read, spread, write, zero_vectors

_MOST_DIRECTIONS = 24
"""The iteration across groups stops after so many. Newton's next iteration takes up the rest."""
_SETTLED = 1e-7
"""It also stops once the square of its residual has fallen to this share."""
_TINY = 1e-280
"""Nothing smaller is divided by, as the quotient might overflow."""


class LinearSystem(NamedTuple):
    """The last five arrays serve the iteration across groups, and hold only the mixed registers."""

    matrix: Array
    """The LU factors, by entry, group, real or imaginary part, and lane."""
    vector: Array
    """Likewise by register, the right-hand side and then the correction."""
    directions: Array
    images: Array
    """The directions so far, and what the system makes of each."""
    remainder: Array
    solution: Array
    """What the other groups add to each mixed register."""
    given: Array
    """Room for one lane of one register, by group."""


def new_linear(structure: Structure, program: Program, groups: int) -> LinearSystem:
    mixed = len(structure.mixing) * groups
    return LinearSystem(
        matrix=zero_vectors(structure.size, groups, 2),
        vector=zero_vectors(program.size, groups, 2),
        directions=np.zeros((_MOST_DIRECTIONS, LANES, mixed), complex),
        images=np.zeros((_MOST_DIRECTIONS, LANES, mixed), complex),
        remainder=np.zeros((LANES, mixed), complex),
        solution=np.zeros((LANES, mixed), complex),
        given=np.zeros(groups, complex),
    )


@inlined
def _lanes(array: Array, row: int, g: int) -> tuple[Vector, Vector]:
    return read(array, (row, g, 0)), read(array, (row, g, 1))


@inlined
def _set_lanes(array: Array, row: int, g: int, real: Vector, imag: Vector) -> None:
    write(array, (row, g, 0), real)
    write(array, (row, g, 1), imag)


@inlined
def _lane(array: Array, row: int, g: int, k: int) -> complex:
    return complex(array[row, g, 0, k], array[row, g, 1, k])


@inlined
def _add_to_lane(array: Array, row: int, g: int, k: int, value: complex) -> None:
    array[row, g, 0, k] += value.real
    array[row, g, 1, k] += value.imag


@inlined
def _clear(array: Array, ones: int) -> None:
    """Set the first rows to 1, and the rest to 0."""
    for g in range(array.shape[1]):
        for row in range(array.shape[0]):
            _set_lanes(array, row, g, spread(1.0 if row < ones else 0.0), spread(0.0))


@inlined
def _follow(lines: Array, matrix: Array, target: Array) -> None:
    """Carry out a list of operations of a ``Structure``."""
    for g in range(matrix.shape[1]):
        for line in range(lines.shape[0]):
            x, y, z = lines[line, 0], lines[line, 1], lines[line, 2]
            real, imag = _lanes(target, x, g)
            if y < 0:
                scale = 1.0 / (real * real + imag * imag)
                _set_lanes(target, x, g, real * scale, -1.0 * imag * scale)
                continue
            a, b = _lanes(matrix, y, g)
            if z < 0:
                _set_lanes(target, x, g, a * real - b * imag, a * imag + b * real)
            else:
                c, d = _lanes(target, z, g)
                _set_lanes(target, x, g, real - (a * c - b * d), imag - (a * d + b * c))


@inlined
def _reciprocal(z: complex) -> complex:
    scale = 1 / (z.real * z.real + z.imag * z.imag)
    return complex(z.real * scale, -z.imag * scale)


@inlined
def factor(
    layout: Layout, structure: Structure, work: Workspace, response: Response, matrix: Array
) -> None:
    """Linearise the step's equations at the middle node, and replace ``matrix`` by its factors."""
    _clear(matrix, structure.entries.shape[0])
    _linearise_rates(layout.code, structure.entries, work, matrix)
    _linearise_stays(layout, structure.entries, work, response, matrix)
    if layout.lags.size:
        _linearise_lags(layout.lags, structure.entries, work.lagged.transfer, matrix)
    _follow(structure.factor, matrix, matrix)


@on_demand("lags")
def _linearise_lags(lags: Array, entries: Array, transfer: Array, matrix: Array) -> None:
    """The row of what a step adds to a lag holds minus its derivative by the input."""
    for lag in range(len(lags)):
        entry = entries[lags[lag, PRESENT], 0]
        if entry >= 0:
            for g in range(transfer.shape[1]):
                for k in range(LANES):
                    _add_to_lane(matrix, entry, g, k, -transfer[lag, g, k])


@inlined
def _linearise_rates(code: Array, entries: Array, work: Workspace, matrix: Array) -> None:
    """The row of an instruction holds minus its derivatives by its two operands."""
    registers, groups = work.registers, work.heads.shape[1]
    for line in range(code.shape[0]):
        op, out, a, b = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
        if entries[out, 0] < 0 and entries[out, 1] < 0:
            continue
        for g in range(groups):
            if op >= CONTACT:  # Only a group's effect on itself is factored.
                pair = (entry_of(work.contacts, b, g, g) if op == CONTACT else 1.0), 0.0
            else:
                at = STAGES // 2 * groups + g
                pair = slopes(op, registers[a, at], registers[b, at], registers[out, at])
            for side in range(2):
                if entries[out, side] >= 0 and math.isfinite(pair[side]):
                    place = entries[out, side], g, 0
                    write(matrix, place, read(matrix, place) - pair[side])


@inlined
def _linearise_stays(
    layout: Layout, entries: Array, work: Workspace, response: Response, matrix: Array
) -> None:
    """The rows of a stay hold minus their derivatives by what flows in, and by the hazard."""
    registers, h, groups = work.registers, work.stepping[0].step, work.heads.shape[1]
    for c in range(layout.first_stay[-1]):
        head = layout.first[c]
        for row in range(head, layout.first[c + 1]):
            for g in range(groups):
                middle = STAGES // 2 * groups + g
                for k in range(LANES):
                    integral = h * _reciprocal(EIGENVALUES[k])  # To integrate is to multiply by it.
                    by_inflow = response.transfer[row, g, k]
                    if row == head and layout.kind[c] != CONVOLVED:
                        by_inflow = integral
                    elif row == head + 1:  # The outflow is the inflow that the head count lacks.
                        frequency = EIGENVALUES[k] * (1 / h) + response.shift[c, g]
                        by_inflow = 1 - frequency * response.transfer[head, g, k]
                    if entries[row, 0] >= 0:
                        _add_to_lane(matrix, entries[row, 0], g, k, -by_inflow)
                    if entries[row, 1] >= 0:
                        newcomers = by_inflow * registers[layout.inflow[c], middle]
                        exposed = (registers[row, middle] - newcomers) * integral
                        _add_to_lane(matrix, entries[row, 1], g, k, exposed)


@internal
def correct(structure: Structure, work: Workspace, linear: LinearSystem, unknowns: int) -> None:
    """Add Newton's correction to the first ``unknowns`` registers."""
    groups = work.heads.shape[1]
    if linear.solution.size:
        linear.solution[:] = 0
    _solve(structure, work, linear, unknowns, linear.solution)
    if linear.solution.size:
        _couple_groups(structure, work, linear)
        _solve(structure, work, linear, unknowns, linear.solution)
    for row in range(unknowns):
        for g in range(groups):
            values = read_register(work.registers, row, g)
            for k in range(LANES):
                values += real_part(LANE_PARTS, k, _lane(linear.vector, row, g, k))
            write_register(work.registers, row, g, values)


@internal
def _solve(
    structure: Structure, work: Workspace, linear: LinearSystem, unknowns: int, from_others: Array
) -> None:
    """Solve within each group, for so many residuals and for what the other groups add."""
    vector, groups = linear.vector, work.heads.shape[1]
    _clear(vector, 0)
    for g in range(groups):
        for row in range(unknowns):
            values = read(work.residual, (row, g))
            _set_lanes(vector, row, g, times(REAL_LANES, values), times(IMAGINARY_LANES, values))
        for m in range(structure.mixing.shape[0]):
            for k in range(LANES):
                _add_to_lane(vector, structure.mixing[m, 1], g, k, from_others[k, m * groups + g])
    _follow(structure.substitute, linear.matrix, vector)


@internal
def _from_others(mixing: Array, contacts: Mixing, linear: LinearSystem, out: Array) -> None:
    """For each instruction that mixes groups, what each group gets from the rest of the vector."""
    groups, given = contacts.rows.shape[1], linear.given
    for m in range(mixing.shape[0]):
        for k in range(LANES):
            for g in range(groups):
                given[g] = _lane(linear.vector, mixing[m, 2], g, k)
            if mixing[m, 0] == TOTAL:
                total = 0j
                for g in range(groups):
                    total += given[g]
                for g in range(groups):
                    out[k, m * groups + g] = total - given[g]
                continue
            for g in range(groups):
                row, first, stride = row_of(contacts, mixing[m, 3], g)
                own = row[g - first if stride == 1 else (g - first) // stride] * given[g]
                out[k, m * groups + g] = _weighted(row, given[first:], stride) - own


@summing
def _weighted(weights: Array, values: Array, stride: int) -> complex:
    real, imag = 0.0, 0.0
    if stride == 1:  # Only this loop can use vector instructions.
        for index in range(weights.size):
            real += weights[index] * values[index].real
            imag += weights[index] * values[index].imag
    else:
        for index in range(weights.size):
            value = values[np.uint64(index * stride)]
            real += weights[index] * value.real
            imag += weights[index] * value.imag
    return complex(real, imag)


@internal
def _inner(a: Array, b: Array) -> complex:
    total = 0j
    for index in range(a.size):
        total += a[index].conjugate() * b[index]
    return total


@internal
def _add(target: Array, factor: complex, values: Array) -> None:
    for index in range(target.size):
        target[index] += factor * values[index]


@on_demand("contacts between groups")
def _couple_groups(structure: Structure, work: Workspace, linear: LinearSystem) -> None:
    """Find what the other groups add, by generalised conjugate residuals.

    A contact matrix has few large eigenvalues, so this takes few products with it.
    """
    remainder, directions, images = linear.remainder, linear.directions, linear.images
    _from_others(structure.mixing, work.contacts, linear, remainder)
    # Deep in a trough the squares would underflow, so the largest entry is taken as the unit.
    initial, unit = 0.0, _TINY
    for value in remainder.flat:
        unit = max(unit, abs(value.real), abs(value.imag))
    for k in range(LANES):
        for index in range(remainder.shape[1]):
            remainder[k, index] *= 1 / unit
    for n in range(_MOST_DIRECTIONS):
        left = 0.0
        directions[n] = 0
        for k in range(LANES):
            left += _inner(remainder[k], remainder[k]).real
            _add(directions[n, k], -1 + 0j, remainder[k])
        initial = max(initial, left)
        if not left > _SETTLED * initial:
            return
        _solve(structure, work, linear, 0, directions[n])
        _from_others(structure.mixing, work.contacts, linear, images[n])
        for k in range(LANES):
            # The direction is kept negated, as is the operator: mixed change minus the change.
            image, direction = images[n, k], directions[n, k]
            _add(image, -1 + 0j, direction)
            # Make the image orthogonal to the earlier ones, and then take it off the remainder.
            for earlier in range(n + 1):
                length = _inner(images[earlier, k], images[earlier, k]).real
                if not length > _TINY:
                    continue
                if earlier < n:
                    share = _inner(images[earlier, k], image) * (-1 / length)
                    _add(image, share, images[earlier, k])
                    _add(direction, share, directions[earlier, k])
                else:
                    share = _inner(image, remainder[k]) * (-1 / length)
                    _add(remainder[k], share, image)
                    _add(linear.solution[k], share * unit, direction)
