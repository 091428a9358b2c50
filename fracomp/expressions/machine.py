"""The compiled interpreter of instructions: for values, for derivatives, and for ranges.

An instruction is ``(operation, result, a, b)``, on registers. A register is a row of lanes: the
groups, repeated for each time at which values are wanted at once. No code is generated, so a new
model never compiles and a user's text is never code.
"""

import math

import numpy as np

from fracomp.expressions.mixing import Mixing, add_strided, row_of, strided_dot
from fracomp.expressions.operations import OPERATIONS
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal, summing
from fracomp.support.switch import switch

CODES = {name: code for code, name in enumerate([*OPERATIONS, "pick", "contact", "total"])}
ADD, SUB, MUL, DIV = CODES["add"], CODES["sub"], CODES["mul"], CODES["div"]
PICK = CODES["pick"]
"""Copies, lane by lane, the register whose number is in ``a``."""
CONTACT, TOTAL = CODES["contact"], CODES["total"]
"""These mix the groups. The ``b`` of ``CONTACT`` numbers a matrix, not a register."""


def _unused(a: float, A: float, b: float, B: float) -> tuple[float, float]:
    return a, A


_ROWS = OPERATIONS.values()
_RISING = np.array([row.range is None for row in _ROWS])
_values = switch([row.value for row in _ROWS])
_slopes = switch([row.slopes for row in _ROWS])
_ranges = switch([row.range or _unused for row in _ROWS])


@internal
def value_of(op: int, a: float, b: float) -> float:
    return _values(op, (a, b))


@internal
def slopes(op: int, a: float, b: float, result: float) -> tuple[float, float]:
    """The derivatives of an operation's result by ``a`` and by ``b``."""
    return _slopes(op, (a, b, result))


@internal
def run(code: Array, registers: Array, contacts: Mixing) -> None:
    for line in range(code.shape[0]):
        execute(code[line, 0], code[line, 1], code[line, 2], code[line, 3], registers, contacts)


@inlined
def execute(op: int, out: int, a: int, b: int, registers: Array, contacts: Mixing) -> None:
    lanes = registers.shape[1]
    if lanes <= 3 and op <= MUL:  # Setting up a vector loop costs more than so few operations.
        for lane in range(3):
            if lane < lanes:
                x, y = registers[a, lane], registers[b, lane]
                registers[out, lane] = x * y if op == MUL else x + y if op == ADD else x - y
    elif op == MUL:
        for lane in range(lanes):
            registers[out, lane] = registers[a, lane] * registers[b, lane]
    elif op == ADD:
        for lane in range(lanes):
            registers[out, lane] = registers[a, lane] + registers[b, lane]
    elif op == SUB:
        for lane in range(lanes):
            registers[out, lane] = registers[a, lane] - registers[b, lane]
    elif op < PICK:
        for lane in range(lanes):
            registers[out, lane] = value_of(op, registers[a, lane], registers[b, lane])
    elif op == PICK:
        for lane in range(lanes):
            registers[out, lane] = registers[int(registers[a, lane]), lane]
    else:
        _mix(op, registers[out], registers[a], contacts, b)


@inlined
def scaled(slope: float, change: float) -> float:
    """What does not change, or is not used, passes nothing on, even where it is not finite."""
    return slope * change if change != 0 and slope != 0 else 0.0


@inlined
def _slopes_in_lane(
    op: int, out: int, a: int, b: int, registers: Array, lane: int
) -> tuple[float, float]:
    if op == MUL:
        return registers[b, lane], registers[a, lane]
    if op <= SUB:
        return 1.0, 1.0 if op == ADD else -1.0
    return slopes(op, registers[a, lane], registers[b, lane], registers[out, lane])


@inlined
def push_forward(
    op: int, out: int, a: int, b: int, registers: Array, tangents: Array, contacts: Mixing
) -> None:
    """Forward-mode differentiation of one instruction, whose values are in ``registers``."""
    if op >= CONTACT:
        _mix(op, tangents[out], tangents[a], contacts, b)
        return
    for lane in range(registers.shape[1]):
        if op == PICK:
            tangents[out, lane] = tangents[int(registers[a, lane]), lane]
        else:
            by_a, by_b = _slopes_in_lane(op, out, a, b, registers, lane)
            tangents[out, lane] = scaled(by_a, tangents[a, lane]) + scaled(by_b, tangents[b, lane])


@inlined
def pull_back(
    op: int, out: int, a: int, b: int, registers: Array, adjoints: Array, contacts: Mixing
) -> None:
    """The transpose of ``push_forward``. It adds to the operands, and clears the result."""
    if op >= CONTACT:
        _mix_transposed(op, adjoints[out], adjoints[a], contacts, b)
        return
    for lane in range(registers.shape[1]):
        adjoint, adjoints[out, lane] = adjoints[out, lane], 0.0
        if adjoint == 0:
            continue
        if op == PICK:
            adjoints[int(registers[a, lane]), lane] += adjoint
        else:
            by_a, by_b = _slopes_in_lane(op, out, a, b, registers, lane)
            adjoints[a, lane] += scaled(by_a, adjoint)
            adjoints[b, lane] += scaled(by_b, adjoint)


@internal
def _mix_transposed(op: int, out: Array, given: Array, contacts: Mixing, matrix: int) -> None:
    groups = contacts.rows.shape[1]
    for base in range(0, out.size, groups):
        total = 0.0
        for i in range(groups):
            adjoint, out[base + i] = out[base + i], 0.0
            total += adjoint
            if op == CONTACT and adjoint != 0:
                row, first, stride = row_of(contacts, matrix, i)
                add_strided(row, adjoint, given[base + first :], stride)
        if op == TOTAL:
            for i in range(groups):
                given[base + i] += total


@internal
def _mix(op: int, out: Array, given: Array, contacts: Mixing, matrix: int) -> None:
    groups = contacts.rows.shape[1]
    for base in range(0, out.size, groups):
        total = 0.0
        for i in range(groups):
            if op == CONTACT:
                row, first, stride = row_of(contacts, matrix, i)
                total = strided_dot(row, given[base + first :], stride)
            elif i == 0:
                for value in given[base : base + groups]:
                    total += value
            out[base + i] = total


@summing
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for index in range(a.size):
        total += a[index] * b[index]
    return total


@internal
def run_ranges(code: Array, registers: Array, contacts: Mixing) -> None:
    """Interval arithmetic, on registers by group and by lower and upper end.

    It takes no ``PICK``, and no matrix with a negative entry.
    """
    groups = registers.shape[1]
    for line in range(code.shape[0]):
        op, out, a, b = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
        for i in range(groups):
            if op == CONTACT:
                low = high = 0.0
                row, first, stride = row_of(contacts, b, i)
                for j in range(row.size):
                    low += row[j] * registers[a, first + j * stride, 0]
                    high += row[j] * registers[a, first + j * stride, 1]
            elif op == TOTAL and i:  # Every group has the same total.
                low, high = registers[out, 0, 0], registers[out, 0, 1]
            elif op == TOTAL:
                low = high = 0.0
                for j in range(groups):
                    low, high = low + registers[a, j, 0], high + registers[a, j, 1]
            elif _RISING[op]:
                low = value_of(op, registers[a, i, 0], registers[b, i, 0])
                high = value_of(op, registers[a, i, 1], registers[b, i, 1])
                if low != low and high == high:  # Only part of the range is in the domain.
                    low, high = -math.inf, math.inf
            else:
                ends = (
                    registers[a, i, 0],
                    registers[a, i, 1],
                    registers[b, i, 0],
                    registers[b, i, 1],
                )
                low, high = _ranges(op, ends)
            registers[out, i, 0], registers[out, i, 1] = low, high


@inlined
def decay(exposure: float) -> float:
    """``exp(-exposure)``. With short steps its series is exact to rounding, and much faster."""
    if abs(exposure) < 1e-4:
        return 1 - exposure * (1 - exposure * (0.5 - exposure * (1 / 6)))
    return math.exp(-exposure)


@internal
def suspect(watched: Array, slack: Array, registers: Array) -> int:
    """The first watched value that is below minus its slack, or -1. Slack grows with the value."""
    for index in range(watched.size):
        for value in registers[watched[index]]:
            if value < -slack[index]:
                return index
            slack[index] = max(slack[index], 1e-6 * value)
    return -1
