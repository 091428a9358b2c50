"""Runs a step's instructions: for values, for their tangents, or backwards for their adjoints."""

from fracomp.autodiff.recording import ADJOINTS, TANGENTS, VALUES
from fracomp.expressions.machine import ADD, MUL, SUB, execute, pull_back, push_forward, scaled
from fracomp.integrators.grid.arrays import Frame, at_nodes, taken
from fracomp.integrators.grid.basis import NODES
from fracomp.integrators.grid.code import BLOCK, INTEGRATE, RESOLVE, SELECT, VARIATION
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal, not_inlined

# Copies that are called, and not written into each of the places where a step is run.
_execute = not_inlined(execute)
_push_forward = not_inlined(push_forward)
_pull_back = not_inlined(pull_back)


@inlined
def run(
    kind: int, lines: Array, frame: Frame, values: Array, registers: Array, groups: int
) -> None:
    """Run some instructions on ``registers``. A derivative is taken at the ``values``."""
    matrices, lanes = frame.matrices, NODES * groups
    for count in range(lines.shape[0]):
        line = lines[lines.shape[0] - 1 - count if kind == ADJOINTS else count]
        op, out, a, b = line[0], line[1], line[2], line[3]
        if op in (ADD, SUB):
            _add(
                kind, registers[out], registers[a], registers[b], 1.0 if op == ADD else -1.0, lanes
            )
        elif op == BLOCK:
            _block(kind, matrices[b], registers[out], registers[a], groups)
        elif op == MUL:
            _multiply(kind, out, a, b, values, registers, lanes)
        elif op == RESOLVE:
            _resolve(kind, matrices[INTEGRATE, :, :, 0], out, a, b, values, registers, groups)
        elif op == SELECT:
            _select(kind, out, a, b, registers, groups)
        else:
            _operate(kind, op, out, a, b, frame, values, registers)


@inlined
def _add(kind: int, out: Array, a: Array, b: Array, sign: float, lanes: int) -> None:
    for lane in range(lanes):
        if kind == ADJOINTS:
            change, out[lane] = out[lane], 0.0
            a[lane] += change
            b[lane] += sign * change
        else:
            out[lane] = a[lane] + sign * b[lane]


@inlined
def _multiply(
    kind: int, out: int, a: int, b: int, values: Array, registers: Array, lanes: int
) -> None:
    result, first, second = registers[out], registers[a], registers[b]
    x, y = values[a], values[b]
    for lane in range(lanes):
        if kind == VALUES:
            result[lane] = first[lane] * second[lane]
        elif kind == TANGENTS:
            result[lane] = scaled(y[lane], first[lane]) + scaled(x[lane], second[lane])
        else:
            change, result[lane] = result[lane], 0.0
            first[lane] += scaled(y[lane], change)
            second[lane] += scaled(x[lane], change)


@inlined
def _operate(
    kind: int, op: int, out: int, a: int, b: int, frame: Frame, values: Array, registers: Array
) -> None:
    """The less common operations."""
    if op == VARIATION:
        _vary(kind, registers[out], registers[a])
    elif kind == VALUES:
        _execute(op, out, a, b, registers, frame.contacts)
    elif kind == TANGENTS:
        _push_forward(op, out, a, b, values, registers, frame.contacts)
    else:
        _pull_back(op, out, a, b, values, registers, frame.contacts)


@internal
def _vary(kind: int, out: Array, a: Array) -> None:
    for lane in range(out.size):
        if kind == ADJOINTS:
            a[lane] += out[lane]
        out[lane] = a[lane] if kind == TANGENTS else 0.0


@inlined
def _select(kind: int, out: int, a: int, chosen: int, registers: Array, groups: int) -> None:
    for base in range(0, NODES * groups, groups):
        for g in range(groups):
            if kind == ADJOINTS:
                registers[a, base + chosen] += taken(registers, out, base + g)
            else:
                registers[out, base + g] = registers[a, base + chosen]


@inlined
def _block(kind: int, m: Array, out: Array, a: Array, groups: int) -> None:
    for g in range(groups):
        given = out if kind == ADJOINTS else a
        x, y, z = given[g], given[groups + g], given[2 * groups + g]
        for i in range(NODES):
            if kind == ADJOINTS:
                out[i * groups + g] = 0.0
                a[i * groups + g] += m[0, i, g] * x + m[1, i, g] * y + m[2, i, g] * z
            else:
                out[i * groups + g] = m[i, 0, g] * x + m[i, 1, g] * y + m[i, 2, g] * z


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
