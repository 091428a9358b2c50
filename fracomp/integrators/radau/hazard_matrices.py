"""Hazards that are matrices over the groups, within one step. People keep their age under them.

Joined groups share their weights, so a matrix ``M`` commutes with the sums by age. The scalar
hazard spares ``θ`` of each group, and ``M`` adds a factor ``Z``, with ``Z' = θ⁻¹ M θ Z``.

A memory is given ``Z⁻¹ (inflow / θ)``. Its sums are multiplied by ``θ Z``, and at the end of the
step so is its past. ``Z`` is never formed: it is applied by iterating its collocation equations.
"""

import math

from fracomp.assembly.program import Layout
from fracomp.expressions.machine import decay
from fracomp.expressions.mixing import entry_of, row_of
from fracomp.integrators.radau.tableau import DIFFERENTIATE, INTEGRATE, STAGES
from fracomp.integrators.radau.workspace import TRANSIT_ROWS, Response, Workspace
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal
from fracomp.support.vectors import Vector, read, spread, with_entry

# The rows of ``work.transit``. Each node has one for the values, and one for their derivatives.
END, _DERIVATIVES = STAGES - 1, STAGES
GIVEN, _START, _LEAVING, _THETA = range(2 * STAGES, TRANSIT_ROWS)
_MOST_MOVED = 1.5
"""A step times the hazard of moving. Up to this, each iteration at least halves the error."""
_ITERATIONS = 45


@inlined
def has_matrix(layout: Layout, c: int) -> bool:
    found = False
    for line in range(layout.matrices.shape[0]):
        found |= layout.matrices[line, 0] == c
    return found


@internal
def least_hazard(layout: Layout, work: Workspace, c: int) -> float:
    """Only a hazard that all the groups share can be taken into the sums."""
    least = math.inf
    for hazard in work.registers[layout.hazard[c]]:
        least = min(least, hazard)
    return least


@internal
def _prepare(layout: Layout, work: Workspace, response: Response, c: int) -> float:
    """Find ``θ`` at the nodes, and return the largest hazard of moving."""
    h, groups, fastest = work.stepping[0].step, work.heads.shape[1], 1e-300
    for g in range(groups):
        for i in range(STAGES):
            exposure = leaving = 0.0
            for j in range(STAGES):
                hazard = work.registers[layout.hazard[c], j * groups + g]
                exposure += h * INTEGRATE[i, j] * (hazard - response.shift[c, g])
            work.transit[_THETA, g, i] = decay(exposure)
            for line in range(layout.matrices.shape[0]):
                if layout.matrices[line, 0] == c:
                    rate = work.registers[layout.matrices[line, 1], i * groups + g]
                    leaving -= rate * entry_of(work.contacts, layout.matrices[line, 2], g, g)
            fastest = max(fastest, leaving)
    return fastest


@inlined
def _add(target: Array, factor: float, values: Array, count: int) -> None:
    for n in range(count):
        target[n] += factor * values[n]


@internal
def _find_derivatives(layout: Layout, work: Workspace, c: int, node: int, count: int) -> None:
    """Apply ``θ⁻¹ M θ`` to the first ``count`` columns at one node."""
    transit, groups = work.transit, work.heads.shape[1]
    for g in range(groups):
        for n in range(count):
            transit[_DERIVATIVES + node, g, n] = 0.0
    for line in range(layout.matrices.shape[0]):
        if layout.matrices[line, 0] != c:
            continue
        for g in range(groups):
            rate = work.registers[layout.matrices[line, 1], node * groups + g]
            transit[_LEAVING, g, 0] = rate * transit[_THETA, g, node]
        for g in range(groups):
            row, first, stride = row_of(work.contacts, layout.matrices[line, 2], g)
            derivatives, scale = transit[_DERIVATIVES + node, g], 1 / transit[_THETA, g, node]
            for j in range(row.size):
                if row[j] != 0:
                    other = first + j * stride
                    factor = scale * row[j] * transit[_LEAVING, other, 0]
                    _add(derivatives, factor, transit[node, other], count)


@internal
def carry(layout: Layout, work: Workspace, c: int, count: int, back: bool) -> None:
    """Follow ``count`` columns of ``GIVEN`` to every node, from the start of the step.

    With ``back``, column ``n`` is given at node ``n`` instead, and is followed to the start.
    """
    transit, stepping, groups = work.transit, work.stepping[0], work.heads.shape[1]
    h, tolerance = stepping.step, max(0.1 * stepping.newton * stepping.tolerance, 2e-15)
    for g in range(groups):
        for n in range(count):
            transit[_START, g, n] = transit[GIVEN, g, n]
            for i in range(STAGES):
                transit[i, g, n] = transit[GIVEN, g, n]
    for _ in range(_ITERATIONS):
        for i in range(STAGES):
            _find_derivatives(layout, work, c, i, count)
        unsettled = 0
        for g in range(groups):
            start, derivatives = (
                transit[_START, g],
                transit[_DERIVATIVES : _DERIVATIVES + STAGES, g],
            )
            if back:
                for n in range(count):
                    start[n] = transit[GIVEN, g, n]
                    for j in range(STAGES):
                        start[n] -= h * INTEGRATE[n, j] * derivatives[j, n]
            for i in range(STAGES):
                values = transit[i, g]
                for n in range(count):
                    value = start[n]
                    for j in range(STAGES):
                        value += h * INTEGRATE[i, j] * transit[_DERIVATIVES + j, g, n]
                    # Each group is held to its own size, as a few arrivals can start an outbreak.
                    unsettled += abs(value - values[n]) > tolerance * (abs(value) + abs(start[n]))
                    values[n] = value
        if not unsettled:
            return


@internal
def recall(layout: Layout, work: Workspace, response: Response, c: int) -> None:
    """Carry a stay's outflow, head count and pressures to the nodes, in columns of that order."""
    transit, h, groups = work.transit, work.stepping[0].step, work.heads.shape[1]
    head, rows = layout.first[c], layout.first[c + 1] - layout.first[c]
    too_long = h * _prepare(layout, work, response, c) > _MOST_MOVED
    for g in range(groups):
        response.discount[c, g] = transit[_THETA, g, END]
        for i in range(STAGES):
            inflow = work.registers[layout.inflow[c], i * groups + g]
            transit[GIVEN, g, i] = math.nan if too_long else inflow / transit[_THETA, g, i]
    carry(layout, work, c, STAGES, True)
    for g in range(groups):
        given, source = transit[GIVEN, g], response.source[c, g]
        for i in range(STAGES):
            source[i] = transit[_START, g, i]
        for row in range(rows):
            for i in range(STAGES):
                value = response.free[head + row, g, i]
                for j in range(STAGES):
                    value += response.gain[head + row, g, j, i] * source[j]
                given[row * STAGES + i] = value
        for i in range(STAGES):
            given[i] = source[i] - response.shift[c, g] * given[i]
            for j in range(STAGES):
                given[i] -= DIFFERENTIATE[i, j] * (given[STAGES + j] - work.held[c, g]) / h
    carry(layout, work, c, rows * STAGES, False)


@inlined
def recalled(work: Workspace, row: int, g: int) -> Vector:
    """One of the sums that ``recall`` carried."""
    return _discounted(work, 0, row, g)


@inlined
def net_arrivals(work: Workspace, g: int) -> Vector:
    """The net moves into a group, per unit time, by the head count that ``recall`` carried."""
    return _discounted(work, _DERIVATIVES, 1, g)


@internal
def _discounted(work: Workspace, first: int, row: int, g: int) -> Vector:
    """``θ`` times each node's own column of a sum, in the rows of ``transit`` from ``first``."""
    values = spread(0.0)
    for i in range(STAGES):
        values = with_entry(values, i, work.transit[first + i, g, row * STAGES + i])
    return read(work.transit, (_THETA, g, 0)) * values


@internal
def end_step(layout: Layout, work: Workspace, response: Response, c: int) -> None:
    """Carry an accepted step's entrants to its end. The memory then carries its past."""
    stepping = work.stepping[0]
    fastest = _prepare(layout, work, response, c)
    stepping.wanted = min(stepping.wanted, 0.9 * _MOST_MOVED / fastest)
    carry_to_end(layout, work, c, response.source[c : c + 1])


@internal
def carry_to_end(layout: Layout, work: Workspace, c: int, values: Array) -> None:
    """Multiply by the step's ``Z``, in place, an array whose middle axis is the group."""
    blocks, groups, width = values.shape
    most = work.transit.shape[2] // width
    for low in range(0, blocks, most):
        count = min(most, blocks - low)
        for block in range(count):
            for g in range(groups):
                for n in range(width):
                    work.transit[GIVEN, g, block * width + n] = values[low + block, g, n]
        carry(layout, work, c, count * width, False)
        for block in range(count):
            for g in range(groups):
                for n in range(width):
                    values[low + block, g, n] = work.transit[END, g, block * width + n]
