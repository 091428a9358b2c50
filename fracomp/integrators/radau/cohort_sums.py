"""The compiled sums over cohorts. ``cohort`` makes their tables, and handles their events.

Those who entered a stay in one step are a *cell*: masses at the step's Gauss points. Old cells
merge as soon as the weights are smooth across them, so their number grows only as the log of time.
Those who entered at one instant are an *atom*.

The rates see each pressure as the derivative of its integral over the step, so a kernel that is
much shorter than the step, or infinite at age 0, still acts in full.

Here ``m`` numbers the stays that remember by cohorts, and a *row* is one of a stay's registers.
"""

from typing import NamedTuple

from fracomp.assembly.program import Layout
from fracomp.integrators.polynomials import last_at_most
from fracomp.integrators.radau import hazard_matrices
from fracomp.integrators.radau.tableau import (
    AT_GAUSS,
    DIFFERENTIATE,
    FROM_LANES,
    GAUSS,
    GAUSS_NODES,
    GAUSS_WEIGHTS,
    INTO_LANES,
    LANES,
    NODES,
    STAGES,
    TO_LEGENDRE,
    TO_MASSES,
)
from fracomp.integrators.radau.tables import WeightTable, add_moments, find_moments, value_at, weigh
from fracomp.integrators.radau.workspace import ROUNDING, Response, Workspace
from fracomp.integrators.times import SNAP
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal

_HEAD_COUNT = 1
"""The row that holds the head count point by point. The other rows hold integrals over age."""
_HALVED = 1 / (INTO_LANES * FROM_LANES.T).sum(axis=1).real
"""By lane, 1/2 where ``FROM_LANES`` counts a conjugate pair twice, and else 1."""
_WIDEST_CELL = 0.5
"""Two cells merge if together they span at most this share of the table's smooth width."""


class Cohorts(NamedTuple):
    """The people in the stays. But for the table and the scratch, arrays start with the stay."""

    channel: Array
    table: WeightTable
    """The panels of all tables, end to end."""
    panels: Array
    """The range of panels, by stay, group, and then for newcomers or each initial atom."""
    cells: Array
    """How many are in use."""
    edges: Array
    """The times between which each cell's people entered."""
    masses: Array
    """By stay, cell, group and Gauss point."""
    atoms: Array
    """How many are in use."""
    atom_times: Array
    atom_masses: Array
    """By stay, atom and group."""
    sums: Array
    """Scratch: by row, group, and the start and nodes of the step."""
    steady: Array
    """Scratch: by row and group, what the cells on flat panels add throughout the step."""
    weights: Array
    moments: Array
    """Scratch for one cell: by row, the weight of each mass, and the Legendre moments."""


@internal
def respond(layout: Layout, work: Workspace, response: Response, cohorts: Cohorts) -> bool:
    """Before an attempt, fill each stay's ``Response``. False if one has no room for a new cell."""
    for m in range(cohorts.channel.size):
        if cohorts.cells[m] == cohorts.masses.shape[1]:
            return False
        head = layout.first[cohorts.channel[m]]
        rows = layout.first[cohorts.channel[m] + 1] - head
        _sum_cells(work, cohorts, m, rows)
        _add_atoms(work, cohorts, m, rows)
        work.stepping[0].effort += cohorts.atoms[m] + cohorts.cells[m] // 8
        _fill_response(work.stepping[0].step, response, cohorts, m, head, rows)
    return True


@inlined
def _sum_cells(work: Workspace, cohorts: Cohorts, m: int, rows: int) -> None:
    """Sum every row over the cells, at the start and the nodes of the step."""
    stepping, table, sums = work.stepping[0], cohorts.table, cohorts.sums
    weights, moments = cohorts.weights[:rows], cohorts.moments[:rows]
    edges, masses, groups = cohorts.edges[m], cohorts.masses[m], sums.shape[1]
    sums[:] = 0
    cohorts.steady[:] = 0
    for cell in range(cohorts.cells[m]):
        young, width = stepping.time - edges[cell + 1], edges[cell + 1] - edges[cell]
        last = 0
        while last < groups:
            # The groups from first up to last have one table, so they share their weights.
            first, occupied = last, False
            start, stop = cohorts.panels[m, first, 0, 0], cohorts.panels[m, first, 0, 1]
            while last < groups and cohorts.panels[m, last, 0, 0] == start:
                occupied |= masses[cell, last, 0] != 0 or masses[cell, last, -1] != 0
                last += 1
            if not occupied:
                continue
            panel = last_at_most(table.low, start, stop, young)
            oldest = young + width + stepping.step
            if table.flat[panel] and (panel + 1 == stop or oldest <= table.low[panel + 1]):
                for g in range(first, last):
                    people = 0.0
                    for n in range(GAUSS):
                        people += masses[cell, g, n]
                    for row in range(rows):
                        cohorts.steady[row, g] += people * _flat_weight(table, panel, row)
                continue
            for i in range(STAGES + 1):
                age = young + (NODES[i - 1] * stepping.step if i else 0.0)
                stepping.effort += weigh(table, panel, stop, age, width, young, weights, moments)
                for g in range(first, last):
                    for row in range(rows):
                        total = 0.0
                        for n in range(GAUSS):
                            total += weights[row, n] * masses[cell, g, n]
                        sums[row, g, i] += total


@inlined
def _flat_weight(table: WeightTable, panel: int, row: int) -> float:
    """The weight on a flat panel. For a row that holds an integral, that is its slope."""
    if row == _HEAD_COUNT:
        return table.powers[panel, row, 0]
    return table.powers[panel, row, 1] * table.scale[panel]


@inlined
def _add_atoms(work: Workspace, cohorts: Cohorts, m: int, rows: int) -> None:
    now, h, table = work.stepping[0].time, work.stepping[0].step, cohorts.table
    for i in range(STAGES + 1):
        ahead = NODES[i - 1] * h if i else 0.0
        snap = 2 * SNAP * (now + ahead)
        for atom in range(cohorts.atoms[m]):
            age = now - cohorts.atom_times[m, atom]
            kind = atom + 1 if atom + 1 < cohorts.panels.shape[2] else 0
            for g in range(cohorts.sums.shape[1]):
                mass = cohorts.atom_masses[m, atom, g]
                if mass == 0:
                    continue
                start, stop = cohorts.panels[m, g, kind, 0], cohorts.panels[m, g, kind, 1]
                panel = last_at_most(table.low, start, stop, age + ahead)
                # A jump at either end of the step lies outside it, whichever way the age rounds.
                if panel + 1 < stop and table.jump[panel + 1] and table.low[panel + 1] < age + snap:
                    panel += 1
                elif table.jump[panel] and table.low[panel] > max(age + h - snap, age + snap):
                    panel -= 1
                for row in range(rows):
                    cohorts.sums[row, g, i] += mass * value_at(table, panel, row, age + ahead, age)


@internal
def _fill_response(
    h: float, response: Response, cohorts: Cohorts, m: int, head: int, rows: int
) -> None:
    sums, gain = cohorts.sums, response.gain[head : head + rows]
    for g in range(sums.shape[1]):
        for row in range(rows):
            for i in range(STAGES):
                if row == _HEAD_COUNT:
                    value = sums[row, g, i + 1]
                else:
                    value = 0.0
                    for j in range(STAGES):
                        value += DIFFERENTIATE[i, j] * (sums[row, g, j + 1] - sums[row, g, 0]) / h
                response.free[head + row, g, i] = value + cohorts.steady[row, g]
        start, stop = cohorts.panels[m, g, 0, 0], cohorts.panels[m, g, 0, 1]
        if g and start == cohorts.panels[m, g - 1, 0, 0]:
            for row in range(rows):
                for i in range(STAGES):
                    for j in range(STAGES):
                        gain[row, g, i, j] = gain[row, g - 1, i, j]
        else:
            _find_gain(h, cohorts, start, stop, gain, g)
        for row in range(rows):
            for k in range(LANES):
                transfer = 0j
                for i in range(STAGES):
                    for j in range(STAGES):
                        transfer += INTO_LANES[k, i] * FROM_LANES[j, k] * gain[row, g, j, i]
                response.transfer[head + row, g, k] = transfer * _HALVED[k]


@inlined
def _find_gain(h: float, cohorts: Cohorts, start: int, stop: int, gain: Array, g: int) -> None:
    """What the step's own inflow adds to each row, by the panels from ``start`` to ``stop``."""
    moments = cohorts.moments[: gain.shape[0]]
    gain[:, g] = 0
    for node in range(STAGES):
        find_moments(cohorts.table, start, stop, 0.0, NODES[node] * h, h, 0.0, moments)
        for row in range(gain.shape[0]):
            for j in range(STAGES):
                value = 0.0
                for k in range(STAGES):
                    value += moments[row, k] * TO_LEGENDRE[k, j]
                if row == _HEAD_COUNT:
                    gain[row, g, j, node] = h * value
                else:
                    for i in range(STAGES):
                        gain[row, g, j, i] += DIFFERENTIATE[i, node] * value


@internal
def commit(layout: Layout, work: Workspace, response: Response, cohorts: Cohorts) -> None:
    """Take in the step that has just ended."""
    for m in range(cohorts.channel.size):
        c = cohorts.channel[m]
        if hazard_matrices.has_matrix(layout, c):
            # Carry between the groups all that the new cell is made from, and all earlier people.
            row, atoms = layout.first[c] + _HEAD_COUNT, cohorts.atom_masses[m, : cohorts.atoms[m]]
            hazard_matrices.end_step(layout, work, response, c)
            hazard_matrices.carry_to_end(layout, work, c, response.free[row : row + 1])
            hazard_matrices.carry_to_end(layout, work, c, cohorts.masses[m, : cohorts.cells[m]])
            hazard_matrices.carry_to_end(layout, work, c, atoms.reshape((*atoms.shape, 1)))
        _add_cell(layout, work, response, cohorts, m)
        _merge_cells(cohorts, m, work.stepping[0].time)


@inlined
def _add_cell(
    layout: Layout, work: Workspace, response: Response, cohorts: Cohorts, m: int
) -> None:
    """Keep the step's entrants as a new cell, and apply the step's discount to everyone."""
    c, new, masses = cohorts.channel[m], cohorts.cells[m], cohorts.masses[m]
    row = layout.first[c] + _HEAD_COUNT
    cohorts.edges[m, new + 1] = work.stepping[0].time
    cohorts.cells[m] += 1
    for g in range(work.heads.shape[1]):
        discount, held = response.discount[c, g], response.free[row, g, STAGES - 1]
        masses[new, g] = 0
        for j in range(STAGES):
            source = response.source[c, g, j]
            held += response.gain[row, g, j, STAGES - 1] * source
            for n in range(GAUSS):
                masses[new, g, n] += work.stepping[0].step * TO_MASSES[n, j] * source
        work.held[c, g] = discount * held
        if held == 0:
            _clear_remainder(layout, work, c, g)
        if discount != 1:
            for cell in range(new + 1):
                for n in range(GAUSS):
                    masses[cell, g, n] *= discount
        for atom in range(cohorts.atoms[m]):
            cohorts.atom_masses[m, atom, g] *= discount


@inlined
def _clear_remainder(layout: Layout, work: Workspace, c: int, g: int) -> None:
    """Everyone has left this stay. What its head count still has is error, and might infect.

    Rounding is dropped. Anything more follows the stay's clock, so that nobody is lost.
    """
    if not abs(work.heads[c, g]) < ROUNDING * work.stepping[0].most_held:
        if layout.follows[c] < 0:
            return
        work.heads[layout.follows[c], g] += work.heads[c, g]
        work.heads[layout.counter[c], g] += work.heads[c, g]
    work.heads[c, g] = 0
    for row in range(layout.first[c], layout.first[c + 1]):
        work.last[row, g] = 0


@internal
def _merge_cells(cohorts: Cohorts, m: int, now: float) -> None:
    """Join neighbouring cells where every group's table allows it, keeping their first moments."""
    edges, masses, table = cohorts.edges[m], cohorts.masses[m], cohorts.table
    moments, kept = cohorts.weights[0], 0
    for cell in range(1, cohorts.cells[m]):
        low, seam, high = edges[kept], edges[cell], edges[cell + 1]
        smooth = True
        for g in range(masses.shape[1]):
            start, stop = cohorts.panels[m, g, 0, 0], cohorts.panels[m, g, 0, 1]
            if smooth and (g == 0 or start != cohorts.panels[m, g - 1, 0, 0]):
                panel = last_at_most(table.low, start, stop, now - high)
                smooth = high - low <= _WIDEST_CELL * table.smooth[panel]
        if not smooth:
            kept += 1
            edges[kept] = seam
            if kept < cell:
                for g in range(masses.shape[1]):
                    for n in range(GAUSS):
                        masses[kept, g, n] = masses[cell, g, n]
            continue
        for g in range(masses.shape[1]):
            moments[:] = 0
            for n in range(2 * GAUSS):
                older, along = n < GAUSS, (GAUSS_NODES[n % GAUSS] + 1) / 2
                offset = (seam - low) * along if older else (seam - low) + (high - seam) * along
                mass = masses[kept if older else cell, g, n % GAUSS]
                add_moments(moments, GAUSS, 2 * offset / (high - low) - 1, mass)
            for n in range(GAUSS):
                mass = 0.0
                for k in range(GAUSS):
                    mass += (2 * k + 1) * moments[k] * AT_GAUSS[n, k] * GAUSS_WEIGHTS[n]
                masses[kept, g, n] = mass
    edges[kept + 1] = now
    cohorts.cells[m] = kept + 1
