"""Newton's linear system: factored within each group, and iterated across the groups.

In the eigenvectors of the method the nodes come apart, which leaves one sparse complex matrix for
each eigenvalue. Its pattern is found once for each system, whatever the values.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from fracomp.assembly.program import CONVOLVED, Layout, Program
from fracomp.derivation.binding import Instance
from fracomp.derivation.system import once_per_system
from fracomp.expressions.machine import CONTACT, TOTAL, slopes
from fracomp.expressions.mixing import Mixing, entry_of, row_of
from fracomp.integrators.radau.tableau import (
    EIGENVALUES,
    FROM_LANES,
    INTO_LANES,
    LANES,
    STAGES,
)
from fracomp.integrators.radau.workspace import Response, Workspace
from fracomp.integrators.troughs import find_lineages
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal, summing

KRYLOV = 24


class Structure(NamedTuple):
    """Newton's matrix has a row for each register, with 1 on the diagonal and two other entries.

    Its sparse LU factors are a fixed list of operations on numbered entries, where the diagonal
    of register ``r`` is entry ``r``.
    """

    entries: Array
    """By register, the entries for its two operands, or -1."""
    factor: Array
    """``(x, y, z)``: ``x -= y z``; or ``x *= y`` if z is -1; or ``x = 1/x`` if y is -1 too."""
    substitute: Array
    """``(row, entry, other)``: ``row -= entry × other``, or ``row *= entry`` if other is -1."""
    mixing: Array
    """The instructions that mix groups. The factors hold only their diagonal."""
    lineage: Array
    recurs: Array
    """As in ``troughs.Lineages``."""
    size: int


class LinearSystem(NamedTuple):
    matrix: Array
    vector: Array
    directions: Array
    images: Array
    remainder: Array
    solution: Array


def new_linear(structure: Structure, program: Program, groups: int) -> LinearSystem:
    mixed = len(structure.mixing) * groups
    return LinearSystem(
        matrix=np.zeros((structure.size, LANES * groups), complex),
        vector=np.zeros((program.size, LANES * groups), complex),
        directions=np.zeros((KRYLOV, LANES, mixed), complex),
        images=np.zeros((KRYLOV, LANES, mixed), complex),
        remainder=np.zeros((LANES, mixed), complex),
        solution=np.zeros((LANES, mixed), complex),
    )


@once_per_system
def structure_of(instance: Instance, program: Program) -> Structure:
    operands = _operands(program.layout)
    number = {(r, r): r for r in range(program.size)}
    entries = np.full((program.size, 2), -1, dtype=np.int64)
    for row, columns in operands.items():
        for side, column in enumerate(columns):
            if column in operands:
                entries[row, side] = number.setdefault((row, column), len(number))
    factor, substitute = _eliminate(list(operands), number)
    code = program.layout.code
    mixing = code[(code[:, 0] >= CONTACT) & np.isin(code[:, 1], list(operands))]
    return Structure(entries, factor, substitute, mixing, *find_lineages(instance), len(number))


def _operands(layout: Layout) -> dict[int, tuple[int, int]]:
    """The two registers that each one follows from, for those that the stays feed back on."""
    known = {out: (a, b if op < CONTACT else -1) for op, out, a, b in layout.code.tolist()}
    pending = []
    for c in range(layout.first_stay[-1]):
        for register in range(layout.first[c], layout.first[c + 1]):
            is_term = register > layout.first[c]
            feeds = (layout.inflow[c], layout.hazard[c]) if is_term else (layout.net[c], -1)
            known[register] = int(feeds[0]), int(feeds[1])
            pending.append(register)
    live = {}
    while pending:
        register = pending.pop()
        if register in known and register not in live:
            live[register] = known[register]
            pending.extend(known[register])
    return live


def _eliminate(live: list[int], number: dict[tuple[int, int], int]) -> tuple[Array, Array]:
    """Gaussian elimination on the pattern, taking first the pivot that makes the least fill."""
    right: dict[int, set[int]] = {r: set() for r in live}
    below: dict[int, set[int]] = {r: set() for r in live}
    for row, column in number:
        if row != column:
            right[row].add(column)
            below[column].add(row)

    def fill(register: int) -> int:
        return len(right[register]) * len(below[register])

    queue = sorted((fill(register), register) for register in live)
    factor, forward, backward = [], [], []
    while queue:
        cost, pivot = heapq.heappop(queue)
        if pivot not in right or cost != fill(pivot):
            continue
        columns, rows = sorted(right.pop(pivot)), sorted(below.pop(pivot))
        factor.append((pivot, -1, -1))
        backward.append((pivot, pivot, -1))
        for column in columns:
            below[column].remove(pivot)
            backward.append((pivot, number[pivot, column], column))
        for row in rows:
            right[row].remove(pivot)
            factor.append((number[row, pivot], pivot, -1))
            forward.append((row, number[row, pivot], pivot))
            for column in columns:
                entry = number.setdefault((row, column), len(number))
                factor.append((entry, number[row, pivot], number[pivot, column]))
                if row != column:
                    right[row].add(column)
                    below[column].add(row)
        for register in (*rows, *columns):
            heapq.heappush(queue, (fill(register), register))
    return np.array(factor, dtype=np.int64), np.array(forward + backward[::-1], dtype=np.int64)


@inlined
def _reciprocal(z: complex) -> complex:
    scale = 1 / (z.real * z.real + z.imag * z.imag)
    return complex(z.real * scale, -z.imag * scale)


@internal
def factor(
    layout: Layout, structure: Structure, work: Workspace, response: Response, matrix: Array
) -> None:
    """Linearise at the middle node, and factor."""
    registers, entries, h = work.registers, structure.entries, work.stepping[0].step
    groups = work.heads.shape[1]
    middle = STAGES // 2 * groups
    cells, diagonal = matrix.flat, entries.shape[0] * matrix.shape[1]
    for index in range(matrix.size):
        cells[index] = 1.0 if index < diagonal else 0.0
    for line in range(layout.code.shape[0]):
        op, out, a, b = (
            layout.code[line, 0],
            layout.code[line, 1],
            layout.code[line, 2],
            layout.code[line, 3],
        )
        for g in range(groups):
            if op >= CONTACT:
                pair = (entry_of(work.contacts, b, g, g) if op == CONTACT else 1.0), 0.0
            else:
                at = middle + g
                pair = slopes(op, registers[a, at], registers[b, at], registers[out, at])
            for side in range(2):
                if entries[out, side] >= 0 and math.isfinite(pair[side]):
                    for k in range(LANES):
                        matrix[entries[out, side], k * groups + g] -= pair[side]
    for c in range(layout.first_stay[-1]):
        head = layout.first[c]
        for row in range(head, layout.first[c + 1]):
            for g in range(groups):
                for k in range(LANES):
                    span = h * _reciprocal(EIGENVALUES[k])
                    by_inflow = response.transfer[row, g, k]
                    if row == head and layout.kind[c] != CONVOLVED:
                        by_inflow = span
                    elif row == head + 1:
                        frequency = EIGENVALUES[k] * (1 / h) + response.shift[c, g]
                        by_inflow = 1 - frequency * response.transfer[head, g, k]
                    if entries[row, 0] >= 0:
                        matrix[entries[row, 0], k * groups + g] -= by_inflow
                    if entries[row, 1] >= 0:
                        newcomers = by_inflow * registers[layout.inflow[c], middle + g]
                        exposed = (registers[row, middle + g] - newcomers) * span
                        matrix[entries[row, 1], k * groups + g] += exposed
    for line in range(structure.factor.shape[0]):
        x, y, z = structure.factor[line, 0], structure.factor[line, 1], structure.factor[line, 2]
        for g in range(groups):
            for k in range(LANES):
                lane = k * groups + g
                if z >= 0:
                    matrix[x, lane] -= matrix[y, lane] * matrix[z, lane]
                elif y >= 0:
                    matrix[x, lane] *= matrix[y, lane]
                else:
                    matrix[x, lane] = _reciprocal(matrix[x, lane])


@internal
def correct(structure: Structure, work: Workspace, linear: LinearSystem, unknowns: int) -> None:
    """Add Newton's correction to the first ``unknowns`` registers."""
    groups = work.heads.shape[1]
    linear.solution[:] = 0
    _solve(structure, linear, work.residual[:unknowns], linear.solution)
    if linear.solution.size:
        _couple_groups(structure, work, linear)
        _solve(structure, linear, work.residual[:unknowns], linear.solution)
    for row in range(unknowns):
        for g in range(groups):
            for i in range(STAGES):
                value = work.registers[row, i * groups + g]
                for k in range(LANES):
                    value += (FROM_LANES[i, k] * linear.vector[row, k * groups + g]).real
                work.registers[row, i * groups + g] = value


@internal
def _solve(structure: Structure, linear: LinearSystem, residual: Array, from_others: Array) -> None:
    """Solve within each group, given what the other groups add to each mixed register."""
    vector, matrix, groups = linear.vector, linear.matrix, residual.shape[1]
    cells = vector.flat
    for index in range(vector.size):
        cells[index] = 0
    for k in range(LANES):
        for g in range(groups):
            for row in range(residual.shape[0]):
                real = imag = 0.0
                for i in range(STAGES):
                    real += INTO_LANES[k, i].real * residual[row, g, i]
                    imag += INTO_LANES[k, i].imag * residual[row, g, i]
                vector[row, k * groups + g] = complex(real, imag)
            for m in range(structure.mixing.shape[0]):
                vector[structure.mixing[m, 1], k * groups + g] = from_others[k, m * groups + g]
    steps = structure.substitute
    for line in range(steps.shape[0]):
        row, entry, other = steps[line, 0], steps[line, 1], steps[line, 2]
        for g in range(groups):
            for k in range(LANES):
                lane = k * groups + g
                if other >= 0:
                    vector[row, lane] -= matrix[entry, lane] * vector[other, lane]
                else:
                    vector[row, lane] *= matrix[entry, lane]


@internal
def _from_others(mixing: Array, contacts: Mixing, vector: Array, out: Array) -> None:
    groups = contacts.rows.shape[1]
    for m in range(mixing.shape[0]):
        for k in range(LANES):
            given, total = vector[mixing[m, 2], k * groups : (k + 1) * groups], 0j
            for i in range(groups if mixing[m, 0] == TOTAL else 0):
                total += given[i]
            for i in range(groups):
                if mixing[m, 0] == TOTAL:
                    out[k, m * groups + i] = total - given[i]
                else:
                    row, first, stride = row_of(contacts, mixing[m, 3], i)
                    own = row[i - first if stride == 1 else (i - first) // stride] * given[i]
                    out[k, m * groups + i] = _weighted(row, given[first:], stride) - own


@summing
def _weighted(weights: Array, values: Array, stride: int) -> complex:
    real, imag = 0.0, 0.0
    if stride == 1:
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


@internal
def _couple_groups(structure: Structure, work: Workspace, linear: LinearSystem) -> None:
    """Find what the other groups add, by generalised conjugate residuals.

    A contact matrix has few large eigenvalues, so this takes few products with it.
    """
    remainder, directions, images = linear.remainder, linear.directions, linear.images
    _from_others(structure.mixing, work.contacts, linear.vector, remainder)
    # Deep in a trough the squares would underflow, so the largest entry is taken as the unit.
    initial, unit = 0.0, 1e-280
    for value in remainder.flat:
        unit = max(unit, abs(value.real), abs(value.imag))
    for k in range(LANES):
        for index in range(remainder.shape[1]):
            remainder[k, index] *= 1 / unit
    for n in range(KRYLOV):
        left = 0.0
        directions[n] = 0
        for k in range(LANES):
            left += _inner(remainder[k], remainder[k]).real
            _add(directions[n, k], -1 + 0j, remainder[k])
        initial = max(initial, left)
        if not left > 1e-7 * initial:
            return
        _solve(structure, linear, work.residual[:0], directions[n])
        _from_others(structure.mixing, work.contacts, linear.vector, images[n])
        for k in range(LANES):
            # The direction is kept negated, as is the operator: mixed change minus the change.
            image, direction = images[n, k], directions[n, k]
            _add(image, -1 + 0j, direction)
            for earlier in range(n + 1):
                length = _inner(images[earlier, k], images[earlier, k]).real
                if not length > 1e-280:
                    continue
                if earlier < n:
                    share = _inner(images[earlier, k], image) * (-1 / length)
                    _add(image, share, images[earlier, k])
                    _add(direction, share, directions[earlier, k])
                else:
                    share = _inner(image, remainder[k]) * (-1 / length)
                    _add(remainder[k], share, image)
                    _add(linear.solution[k], share * unit, direction)
