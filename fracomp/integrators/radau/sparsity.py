"""The pattern of Newton's matrix and of its LU factors, found once for each system."""

import heapq
from typing import NamedTuple

import numpy as np

from fracomp.assembly.lowering import indices
from fracomp.assembly.program import Layout, Program
from fracomp.derivation.binding import Instance
from fracomp.derivation.system import once_per_system
from fracomp.expressions.machine import CONTACT
from fracomp.integrators.troughs import find_lineages
from fracomp.support.arrays import Array

_Line = tuple[int, int, int]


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
    """The number of entries."""


@once_per_system
def structure_of(instance: Instance, program: Program) -> Structure:
    operands = _operands(program.layout)
    number = {(r, r): r for r in range(program.size)}
    entries = np.full((program.size, 2), -1, dtype=np.int64)
    for row, columns in operands.items():
        for side, column in enumerate(columns):
            if column in operands:
                entries[row, side] = number.setdefault((row, column), len(number))
    factor, substitute = _eliminate(operands, number)
    code = program.layout.code
    mixing = code[(code[:, 0] >= CONTACT) & np.isin(code[:, 1], list(operands))]
    unknowns = range(program.layout.first[program.layout.first_stay[-1]])
    # Only the unknowns and the mixed registers have a right-hand side, or are read from a solve.
    substitute = _without_zeros(substitute, {*unknowns, *mixing[:, 1].tolist()})
    substitute = _leading_to(substitute, {*unknowns, *mixing[:, 2].tolist()}, reads=slice(2, 3))
    factor = _leading_to(factor, {entry for _, entry, _ in substitute}, reads=slice(1, 3))
    factoring, substituting = (indices(lines).reshape(-1, 3) for lines in (factor, substitute))
    return Structure(
        entries, factoring, substituting, mixing, *find_lineages(instance), len(number)
    )


def _without_zeros(substitute: list[_Line], given: set[int]) -> list[_Line]:
    """Drop the lines that would multiply 0, if only the ``given`` rows start from anything else."""
    kept, filled = [], set(given)
    for row, entry, other in substitute:
        if (row if other < 0 else other) in filled:
            kept.append((row, entry, other))
            filled.add(row)
    return kept


def _leading_to(lines: list[_Line], wanted: set[int], reads: slice) -> list[_Line]:
    """Keep the lines that the ``wanted`` results rest on. A line changes what it names first."""
    kept, needed = [], set(wanted)
    for line in reversed(lines):
        if line[0] in needed:
            kept.append(line)
            needed.update(list(line)[reads])
    return kept[::-1]


def _operands(layout: Layout) -> dict[int, tuple[int, int]]:
    """The two registers that each one is computed from, with -1 for none.

    Only the registers on which the stays depend are listed. The others need no correction.
    """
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


def _eliminate(
    operands: dict[int, tuple[int, int]], number: dict[tuple[int, int], int]
) -> tuple[list[_Line], list[_Line]]:
    """Gaussian elimination on the pattern, taking first the pivot that makes the least fill.

    That is Markowitz's rule. ``number`` gives the entry at each row and column, and gains those
    that the elimination fills in. It returns the ``factor`` and ``substitute`` of a ``Structure``.
    """
    right: dict[int, set[int]] = {r: set() for r in operands}
    below: dict[int, set[int]] = {r: set() for r in operands}
    for row, column in number:
        if row != column:
            right[row].add(column)
            below[column].add(row)

    def fill(register: int) -> int:
        return len(right[register]) * len(below[register])

    # A diagonal entry that nothing has changed is still 1, and needs no division.
    changed = {register for register, own in operands.items() if register in own}
    # Of equal pivots the last goes first. It is an instruction, whose own correction is not wanted.
    queue = sorted((fill(register), -register) for register in operands)
    factor, forward, backward = [], [], []
    while queue:
        cost, negated = heapq.heappop(queue)
        pivot = -negated
        if pivot not in right or cost != fill(pivot):  # It is done, or was queued again since.
            continue
        columns, rows = sorted(right.pop(pivot)), sorted(below.pop(pivot))
        if pivot in changed:
            factor.append((pivot, -1, -1))
            factor += [(number[row, pivot], pivot, -1) for row in rows]
            backward.append((pivot, pivot, -1))
        for column in columns:
            below[column].remove(pivot)
            backward.append((pivot, number[pivot, column], column))
        for row in rows:
            right[row].remove(pivot)
            forward.append((row, number[row, pivot], pivot))
            for column in columns:
                entry = number.setdefault((row, column), len(number))
                factor.append((entry, number[row, pivot], number[pivot, column]))
                changed.add(entry)
                if row != column:
                    right[row].add(column)
                    below[column].add(row)
        for register in (*rows, *columns):
            heapq.heappush(queue, (fill(register), -register))
    return factor, forward + backward[::-1]
