"""Runs a step's instructions: for values, for their tangents, or backwards for their adjoints."""

from fracomp.expressions.machine import MUL, SUB, execute, pull_back, push_forward
from fracomp.integrators.grid.arrays import (
    ADJOINTS,
    TANGENTS,
    VALUES,
    Frame,
    at_nodes,
    taken,
    variable,
)
from fracomp.integrators.grid.basis import NODES
from fracomp.integrators.grid.code import BLOCK, INTEGRATE, RESOLVE, SELECT, VARIATION
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal


@internal
def run(kind: int, lines: Array, frame: Frame, values: Array, registers: Array) -> None:
    """Run some instructions on ``registers``. A derivative is taken at the ``values``.

    A model with no groups gets its own copies of the interpreter, whose loops are unrolled.
    """
    groups, one = frame.matrices.shape[1], variable(1)
    if groups == 1 and kind == VALUES:
        _interpret(variable(VALUES), lines, frame, registers, registers, one)
    elif groups == 1 and kind == ADJOINTS:
        _interpret(variable(ADJOINTS), lines, frame, values, registers, one)
    elif groups == 1:
        _interpret(variable(TANGENTS), lines, frame, values, registers, one)
    else:
        _interpret(kind, lines, frame, values, registers, groups)


@inlined
def _interpret(
    kind: int, lines: Array, frame: Frame, values: Array, registers: Array, groups: int
) -> None:
    matrices = frame.matrices
    for count in range(lines.shape[0]):
        line = lines.shape[0] - 1 - count if kind == ADJOINTS else count
        op, out, a, b = lines[line, 0], lines[line, 1], lines[line, 2], lines[line, 3]
        if op == BLOCK:
            _block(kind, matrices, out, a, b, registers, groups)
        elif op == RESOLVE:
            _resolve(kind, matrices[INTEGRATE, 0], out, a, b, values, registers, groups)
        elif op == SELECT:
            _select(kind, out, a, b, registers, groups)
        elif op <= SUB:
            # The b of a variation is 0.
            by_a = 0.0 if op == VARIATION and kind == VALUES else 1.0
            by_b = -1.0 if op == SUB else 1.0
            for lane in range(NODES * groups):
                if kind == ADJOINTS:
                    change = taken(registers, out, lane)
                    registers[a, lane] += change
                    registers[b, lane] += by_b * change
                else:
                    registers[out, lane] = by_a * registers[a, lane] + by_b * registers[b, lane]
        elif op == MUL and kind == VALUES:
            for lane in range(NODES * groups):
                registers[out, lane] = registers[a, lane] * registers[b, lane]
        else:
            _operate(kind, op, out, a, b, frame, values, registers)


@internal
def _operate(
    kind: int, op: int, out: int, a: int, b: int, frame: Frame, values: Array, registers: Array
) -> None:
    if kind == VALUES:
        execute(op, out, a, b, registers, frame.contacts)
    elif kind == TANGENTS:
        push_forward(op, out, a, b, values, registers, frame.contacts)
    else:
        pull_back(op, out, a, b, values, registers, frame.contacts)


@internal
def _select(kind: int, out: int, a: int, chosen: int, registers: Array, groups: int) -> None:
    for base in range(0, NODES * groups, groups):
        for g in range(groups):
            if kind == ADJOINTS:
                registers[a, base + chosen] += taken(registers, out, base + g)
            else:
                registers[out, base + g] = registers[a, base + chosen]


@inlined
def _block(
    kind: int, matrices: Array, out: int, a: int, b: int, registers: Array, groups: int
) -> None:
    for g in range(groups):
        m = matrices[b, g]
        x, y, z = at_nodes(registers, out if kind == ADJOINTS else a, g, groups)
        for i in range(NODES):
            if kind == ADJOINTS:
                registers[out, i * groups + g] = 0.0
                registers[a, i * groups + g] += m[0, i] * x + m[1, i] * y + m[2, i] * z
            else:
                registers[out, i * groups + g] = m[i, 0] * x + m[i, 1] * y + m[i, 2] * z


@inlined
def _resolve(
    kind: int, m: Array, out: int, a: int, b: int, values: Array, own: Array, groups: int
) -> None:
    """Solve ``(1 + A λ) X = a`` by Cramer's rule, or its linearisation, or the transpose."""
    for g in range(groups):
        p, q, r = at_nodes(values, b, g, groups)
        x, y, z = at_nodes(own, out if kind == ADJOINTS else a, g, groups)
        m00, m01, m02 = 1 + m[0, 0] * p, m[0, 1] * q, m[0, 2] * r
        m10, m11, m12 = m[1, 0] * p, 1 + m[1, 1] * q, m[1, 2] * r
        m20, m21, m22 = m[2, 0] * p, m[2, 1] * q, 1 + m[2, 2] * r
        if kind == ADJOINTS:
            m01, m10, m02, m20, m12, m21 = m10, m01, m20, m02, m21, m12
        elif kind == TANGENTS:
            for j in range(NODES):
                lost = own[b, j * groups + g] * values[out, j * groups + g]
                x, y, z = x - m[0, j] * lost, y - m[1, j] * lost, z - m[2, j] * lost
        c0, c1, c2 = m11 * m22 - m12 * m21, m12 * m20 - m10 * m22, m10 * m21 - m11 * m20
        scale = 1 / (m00 * c0 + m01 * c1 + m02 * c2)
        solved = (
            (x * c0 + y * (m02 * m21 - m01 * m22) + z * (m01 * m12 - m02 * m11)) * scale,
            (x * c1 + y * (m00 * m22 - m02 * m20) + z * (m02 * m10 - m00 * m12)) * scale,
            (x * c2 + y * (m01 * m20 - m00 * m21) + z * (m00 * m11 - m01 * m10)) * scale,
        )
        for i in range(NODES):
            lane = i * groups + g
            if kind != ADJOINTS:
                own[out, lane] = solved[i]
                continue
            spread = m[0, i] * solved[0] + m[1, i] * solved[1] + m[2, i] * solved[2]
            own[out, lane] = 0.0
            own[a, lane] += solved[i]
            own[b, lane] -= spread * values[out, lane]
