"""Solving a step: running its loop until each tear gives back the guess that it was given."""

import math

from fracomp.autodiff.recording import ADJOINTS, VALUES
from fracomp.expressions.machine import dot
from fracomp.integrators.grid.arrays import Frame, at_nodes
from fracomp.integrators.grid.basis import NODES, POINTS, lagrange
from fracomp.integrators.grid.code import StepCode
from fracomp.integrators.grid.interpreter import run
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal

_DEPTH = 12
"""The earlier iterations that Anderson acceleration draws on."""
_GUESS, _BETTER, _SCALE, _RESULTS = range(4)
_RESIDUALS, _BASES, _SHIFTS, ROWS = (_RESULTS + count * _DEPTH for count in (1, 2, 3, 4))
"""The rows of the iteration's room. Each has an entry for every lane of every tear."""
_ITERATIONS = 60
_LOOSER = 100
"""A derivative is not compared between nearby values, so it may be so much less exact."""
_SLOW = 0.1
"""Acceleration begins once an iteration, after the first few, leaves this share of the error."""
_CANCELLED = 1e-10
"""A tear this far below the largest may be all rounding, and need not settle by its own size."""
_EXTRAPOLATE = lagrange(1 + POINTS)


@inlined
def solve_step(
    kind: int,
    code: StepCode,
    frame: Frame,
    values: Array,
    registers: Array,
    rows: Array,
    groups: int,
) -> bool:
    """Run all of a step's instructions, and return whether its loop settled."""
    lines, (begin, end) = code.instructions, code.loop
    first, last = (lines[end:], lines[:begin]) if kind == ADJOINTS else (lines[:begin], lines[end:])
    run(kind, first, frame, values, registers, groups)
    settled = _iterate(kind, lines[begin:end], code.tears, frame, values, registers, rows, groups)
    run(kind, last, frame, values, registers, groups)
    return settled


@inlined
def _iterate(
    kind: int,
    lines: Array,
    tears: Array,
    frame: Frame,
    values: Array,
    registers: Array,
    rows: Array,
    groups: int,
) -> bool:
    """Return whether every tear settled, each relative to its own size.

    For adjoints, the loop is given only the change of a guess, and adds up its results.
    """
    if not lines.size:
        return True
    tolerance = frame.tolerance * (1 if kind == VALUES else _LOOSER)
    lanes, guess, better = NODES * groups, rows[_GUESS], rows[_BETTER]
    _first_guess(kind, tears, registers, guess, groups)
    before, slow = math.inf, False
    for iteration in range(_ITERATIONS):
        run(kind, lines, frame, values, registers, groups)
        worst, gap, size = _compare(kind, tears, registers, rows, iteration, groups)
        if not math.isfinite(size):
            return False
        stalled = iteration >= 8 and worst > 0.5 * before and gap <= _CANCELLED * size
        if worst <= tolerance or stalled:
            return True
        slow, before = slow or (iteration > 2 and worst > _SLOW * before), worst
        if slow:
            _accelerate(rows, iteration)
        for tear in range(tears.shape[0]):
            for lane in range(lanes):
                at = tear * lanes + lane
                if kind == ADJOINTS:
                    registers[tears[tear, 0], lane] += better[at] - guess[at]
                else:
                    registers[tears[tear, 1], lane] = better[at]
                guess[at] = better[at]
    return False


@inlined
def _first_guess(kind: int, tears: Array, registers: Array, guess: Array, groups: int) -> None:
    """Extend the last step's polynomial, unless that would more than double its last value."""
    for tear in range(tears.shape[0]):
        for g in range(groups):
            x, y, z = at_nodes(registers, tears[tear, 1], g, groups)
            for i in range(NODES):
                ahead = _EXTRAPOLATE[i, 0] * x + _EXTRAPOLATE[i, 1] * y + _EXTRAPOLATE[i, 2] * z
                ahead = ahead if abs(ahead - z) <= abs(z) else z
                if kind != ADJOINTS:
                    registers[tears[tear, 1], i * groups + g] = ahead
                guess[(tear * NODES + i) * groups + g] = 0.0 if kind == ADJOINTS else ahead


@inlined
def _compare(
    kind: int, tears: Array, registers: Array, rows: Array, iteration: int, groups: int
) -> tuple[float, float, float]:
    """Keep the loop's results, and compare them with the guesses.

    Returns the worst relative gap, the largest gap, and the largest value, which is infinite if
    any is not a number.
    """
    guess, better, scale = rows[_GUESS], rows[_BETTER], rows[_SCALE]
    results, residuals = rows[_RESULTS + iteration % _DEPTH], rows[_RESIDUALS + iteration % _DEPTH]
    worst = gap = size = total = 0.0
    for tear in range(tears.shape[0]):
        for g in range(groups):
            own_gap, own_size = 0.0, 1e-290
            for i in range(NODES):
                at = (tear * NODES + i) * groups + g
                value = registers[tears[tear, 1 if kind == ADJOINTS else 0], i * groups + g]
                better[at], results[at], residuals[at] = value, value, value - guess[at]
                own_gap, total = max(own_gap, abs(residuals[at])), total + value
                own_size = max(own_size, abs(value), abs(guess[at]))
            share = 1 / own_size
            for i in range(NODES):
                scale[(tear * NODES + i) * groups + g] = share
            worst = max(worst, own_gap * share)
            gap, size = max(gap, own_gap), max(size, own_size)
    return worst, gap, size if math.isfinite(total) else math.inf


@internal
def _accelerate(rows: Array, iteration: int) -> None:
    """Anderson acceleration: mix the last results so that the mix of their residuals is least.

    On a linear loop it is GMRES (Walker and Ni, 2011), so it serves however fast the rates are.
    """
    better, scale = rows[_BETTER], rows[_SCALE]
    results, residuals = rows[_RESULTS:], rows[_RESIDUALS:]
    bases, shifts, now = rows[_BASES:], rows[_SHIFTS:], iteration % _DEPTH
    count, target = 0, bases[_DEPTH - 1]
    for at in range(better.size):
        target[at] = residuals[now, at] * scale[at]
    for back in range(1, min(iteration + 1, _DEPTH)):
        then, base, shift = (iteration - back) % _DEPTH, bases[count], shifts[count]
        for at in range(better.size):
            base[at] = target[at] - residuals[then, at] * scale[at]
            shift[at] = results[now, at] - results[then, at]
        whole = dot(base, base)
        for other in range(count):
            share = dot(bases[other], base)
            for at in range(better.size):
                base[at] -= share * bases[other, at]
                shift[at] -= share * shifts[other, at]
        left = dot(base, base)
        if not 1e-16 * whole < left < math.inf:
            continue
        share = 1 / math.sqrt(left)
        weight = dot(base, target) * share
        for at in range(better.size):
            base[at] *= share
            shift[at] *= share
            better[at] -= weight * shift[at]
        count += 1
        if count == better.size:
            break
