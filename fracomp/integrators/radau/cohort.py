"""Memory as cohorts, for any survival function and any infectivity.

Those who entered a stay in one step are a cell: masses at its Gauss points. Old cells merge as
soon as the kernel is smooth across them, so their number grows only as the log of time. Those who
entered at one instant are an atom.

The rates see each pressure as the derivative of its integral over the step, so a kernel much
shorter than the step, or infinite at age 0, still acts in full.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fracomp.assembly.inputs import in_mid_run
from fracomp.assembly.program import Layout, Program
from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import Start, events_until, primitives_of
from fracomp.integrators.radau import attempt, control, discontinuities, hazard_matrices, recording
from fracomp.integrators.radau.collocation import solve_stages
from fracomp.integrators.radau.newton import LinearSystem, Structure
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
from fracomp.integrators.radau.tables import (
    WeightTable,
    drops,
    find_moments,
    locate,
    tabulate,
    value_at,
    weigh,
)
from fracomp.integrators.radau.workspace import ROUNDING, Response, Workspace
from fracomp.integrators.signals import Signals
from fracomp.integrators.times import SNAP
from fracomp.integrators.trajectory import Record
from fracomp.support.arrays import Array
from fracomp.support.errors import located
from fracomp.support.jit import compiled_in_place, internal
from fracomp.support.piecewise import TERMS
from fracomp.support.reference import by_reference


class Cohorts(NamedTuple):
    """Arrays start with the remembering stay. Every table's panels lie end to end in ``table``."""

    channel: Array
    table: WeightTable
    panels: Array
    """The range of panels, by stay, group, and then for newcomers or each initial atom."""
    cells: Array
    edges: Array
    masses: Array
    """By stay, cell, group and Gauss point."""
    atoms: Array
    atom_times: Array
    atom_masses: Array
    sums: Array
    """Scratch: by row, group, and the start and nodes of the step."""
    steady: Array
    """Scratch: by row and group, what the cells on flat panels add throughout the step."""
    weights: Array
    moments: Array


@internal
def commit(work: Workspace, response: Response, cohorts: Cohorts, m: int, layout: Layout) -> None:
    """Add the step that has just ended as a cell, and discount everyone."""
    c, new = cohorts.channel[m], cohorts.cells[m]
    head, stop = layout.first[c], layout.first[c + 1]
    cohorts.edges[m, new + 1] = work.stepping[0].time
    cohorts.cells[m] += 1
    for g in range(work.heads.shape[1]):
        discount, held = response.discount[c, g], response.free[head + 1, g, STAGES - 1]
        cohorts.masses[m, new, g] = 0
        for j in range(STAGES):
            source = response.source[c, g, j]
            held += response.gain[head + 1, g, STAGES - 1, j] * source
            for n in range(GAUSS):
                cohorts.masses[m, new, g, n] += work.stepping[0].step * TO_MASSES[n, j] * source
        work.held[c, g] = discount * held
        rounding = abs(work.heads[c, g]) < ROUNDING * work.stepping[0].most_held
        if held == 0 and (rounding or layout.follows[c] >= 0):
            # Everyone has left. What remains is error, and would seed an outbreak.
            if not rounding:
                work.heads[layout.follows[c], g] += work.heads[c, g]
                work.heads[layout.counter[c], g] += work.heads[c, g]
            work.heads[c, g] = 0
            for row in range(head, stop):
                work.last[row, g] = 0
        if discount != 1:
            for cell in range(new + 1):
                for n in range(GAUSS):
                    cohorts.masses[m, cell, g, n] *= discount
        for atom in range(cohorts.atoms[m]):
            cohorts.atom_masses[m, atom, g] *= discount


@internal
def _mix_groups(
    layout: Layout, work: Workspace, response: Response, cohorts: Cohorts, m: int
) -> None:
    """Carry between the groups all that ``commit`` reads."""
    c, atoms = cohorts.channel[m], cohorts.atoms[m]
    hazard_matrices.end_step(layout, work, response, c)
    hazard_matrices.carry_to_end(
        layout, work, c, response.free[layout.first[c] + 1 : layout.first[c] + 2]
    )
    hazard_matrices.carry_to_end(layout, work, c, cohorts.masses[m, : cohorts.cells[m]])
    masses = cohorts.atom_masses[m, :atoms]
    hazard_matrices.carry_to_end(layout, work, c, masses.reshape(atoms, masses.shape[1], 1))


@internal
def merge(cohorts: Cohorts, m: int, now: float) -> None:
    """Join neighbouring cells where every table allows it, keeping their first moments."""
    edges, masses, table = cohorts.edges[m], cohorts.masses[m], cohorts.table
    moments, kept = cohorts.weights[0], 0
    for cell in range(1, cohorts.cells[m]):
        low, seam, high = edges[kept], edges[cell], edges[cell + 1]
        smooth = True
        for g in range(masses.shape[1]):
            start, stop = cohorts.panels[m, g, 0, 0], cohorts.panels[m, g, 0, 1]
            if smooth and (g == 0 or start != cohorts.panels[m, g - 1, 0, 0]):
                smooth = (
                    high - low <= 0.5 * table.smooth[locate(table.low, start, stop, now - high)]
                )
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
                x = 2 * offset / (high - low) - 1
                this, last = masses[kept if older else cell, g, n % GAUSS], 0.0
                for k in range(GAUSS):
                    moments[k] += this
                    this, last = (2 * k + 1) / (k + 1) * x * this - k / (k + 1) * last, this
            for n in range(GAUSS):
                mass = 0.0
                for k in range(GAUSS):
                    mass += (2 * k + 1) * moments[k] * AT_GAUSS[n, k] * GAUSS_WEIGHTS[n]
                masses[kept, g, n] = mass
    edges[kept + 1] = now
    cohorts.cells[m] = kept + 1


_HALVED = 1 / (INTO_LANES * FROM_LANES.T).sum(axis=1).real
"""By lane, 1/2 where ``FROM_LANES`` counts a conjugate pair twice, and else 1."""
_FAST_HAZARD = 50
"""A hazard holds the step back if it acts more than so many times over the run."""


@compiled_in_place
def advance(
    layout: Layout,
    structure: Structure,
    signals: Signals,
    work: Workspace,
    response: Response,
    linear: LinearSystem,
    cohorts: Cohorts,
    record: Record,
    until: float,
    budget: int,
) -> int:
    layout, structure, signals = (
        by_reference(layout),
        by_reference(structure),
        by_reference(signals),
    )
    work, response, linear = by_reference(work), by_reference(response), by_reference(linear)
    cohorts, record = by_reference(cohorts), by_reference(record)
    for _ in range(budget):
        if work.stepping[0].time >= until or work.stepping[0].underflowed:
            break
        attempt.begin(layout, structure, signals, work, response)
        for m in range(cohorts.channel.size):
            if cohorts.cells[m] == cohorts.masses.shape[1]:
                return control.FULL
            head = layout.first[cohorts.channel[m]]
            rows = layout.first[cohorts.channel[m] + 1] - head
            _past(work, cohorts, m, rows)
            _respond(work.stepping[0].step, response, cohorts, m, head, rows)
        solved = solve_stages(layout, structure, work, response, linear)
        status = control.judge(layout, structure.lineage, work, solved)
        if status == control.ACCEPTED:
            recording.accept(layout, structure, work, record)
            for m in range(cohorts.channel.size):
                if hazard_matrices.has_matrix(layout, cohorts.channel[m]):
                    _mix_groups(layout, work, response, cohorts, m)
                commit(work, response, cohorts, m, layout)
                merge(cohorts, m, work.stepping[0].time)
        elif status != control.REJECTED:
            return status
    return control.PAUSED


@internal
def _past(work: Workspace, cohorts: Cohorts, m: int, rows: int) -> None:
    """Sum every row over the cells and atoms, at the start and the nodes of the step."""
    stepping, table, sums = work.stepping[0], cohorts.table, cohorts.sums
    weights, moments = cohorts.weights[:rows], cohorts.moments[:rows]
    edges, groups = cohorts.edges[m], sums.shape[1]
    sums[:] = 0
    cohorts.steady[:] = 0
    for cell in range(cohorts.cells[m]):
        young, width = stepping.time - edges[cell + 1], edges[cell + 1] - edges[cell]
        g = 0
        while g < groups:
            # Neighbouring groups with one table share their weights.
            start, stop, first = cohorts.panels[m, g, 0, 0], cohorts.panels[m, g, 0, 1], g
            occupied = False
            while g < groups and cohorts.panels[m, g, 0, 0] == start:
                occupied |= (
                    cohorts.masses[m, cell, g, 0] != 0 or cohorts.masses[m, cell, g, -1] != 0
                )
                g += 1
            if not occupied:
                continue
            panel = locate(table.low, start, stop, young)
            oldest = young + width + stepping.step
            if table.flat[panel] and (panel + 1 == stop or oldest <= table.low[panel + 1]):
                for member in range(first, g):
                    people = 0.0
                    for n in range(GAUSS):
                        people += cohorts.masses[m, cell, member, n]
                    for row in range(rows):
                        cohorts.steady[row, member] += people * (
                            table.powers[panel, 1, 0]
                            if row == 1
                            else table.powers[panel, row, 1] * table.scale[panel]
                        )
                continue
            for i in range(STAGES + 1):
                age = young + (NODES[i - 1] * stepping.step if i else 0.0)
                stepping.effort += weigh(table, panel, stop, age, width, young, weights, moments)
                for member in range(first, g):
                    for row in range(rows):
                        total = 0.0
                        for n in range(GAUSS):
                            total += weights[row, n] * cohorts.masses[m, cell, member, n]
                        sums[row, member, i] += total
    for i in range(STAGES + 1):
        ahead = NODES[i - 1] * stepping.step if i else 0.0
        snap = 2 * SNAP * (stepping.time + ahead)
        for atom in range(cohorts.atoms[m]):
            then = stepping.time - cohorts.atom_times[m, atom]
            for g in range(groups):
                mass = cohorts.atom_masses[m, atom, g]
                if mass == 0:
                    continue
                kind = atom + 1 if atom + 1 < cohorts.panels.shape[2] else 0
                start, stop = cohorts.panels[m, g, kind, 0], cohorts.panels[m, g, kind, 1]
                panel = locate(table.low, start, stop, then + ahead)
                # A jump at either end of the step lies outside it, whichever way the age rounds.
                if (
                    panel + 1 < stop
                    and table.jump[panel + 1]
                    and table.low[panel + 1] < then + snap
                ):
                    panel += 1
                elif table.jump[panel] and table.low[panel] > max(
                    then + stepping.step - snap, then + snap
                ):
                    panel -= 1
                for row in range(rows):
                    sums[row, g, i] += mass * value_at(table, panel, row, then + ahead, then)
    stepping.effort += cohorts.atoms[m] + cohorts.cells[m] // 8


@internal
def _respond(h: float, response: Response, cohorts: Cohorts, m: int, head: int, rows: int) -> None:
    sums, moments, table = cohorts.sums, cohorts.moments[:rows], cohorts.table
    for g in range(sums.shape[1]):
        for row in range(rows):
            for i in range(STAGES):
                if row == 1:  # The head count point by point. The other rows hold integrals.
                    value = sums[row, g, i + 1]
                else:
                    value = 0.0
                    for j in range(STAGES):
                        value += DIFFERENTIATE[i, j] * (sums[row, g, j + 1] - sums[row, g, 0]) / h
                response.free[head + row, g, i] = value + cohorts.steady[row, g]
        start, stop = cohorts.panels[m, g, 0, 0], cohorts.panels[m, g, 0, 1]
        gain = response.gain[head : head + rows]
        if g and start == cohorts.panels[m, g - 1, 0, 0]:
            for row in range(rows):
                for i in range(STAGES):
                    for j in range(STAGES):
                        gain[row, g, i, j] = gain[row, g - 1, i, j]
        else:
            gain[:, g] = 0
            for node in range(STAGES):
                find_moments(table, start, stop, 0.0, NODES[node] * h, h, 0.0, moments)
                for row in range(rows):
                    for j in range(STAGES):
                        value = 0.0
                        for k in range(STAGES):
                            value += moments[row, k] * TO_LEGENDRE[k, j]
                        if row == 1:
                            gain[row, g, node, j] = h * value
                            continue
                        for i in range(STAGES):
                            gain[row, g, i, j] += DIFFERENTIATE[i, node] * value
        for row in range(rows):
            for k in range(LANES):
                transfer = 0j
                for i in range(STAGES):
                    for j in range(STAGES):
                        transfer += INTO_LANES[k, i] * FROM_LANES[j, k] * gain[row, g, i, j]
                response.transfer[head + row, g, k] = transfer * _HALVED[k]


class Cohort:
    """A ``Memory``."""

    name = "cohort"
    advance: Any = staticmethod(advance)
    finest = 1e-8

    def __init__(
        self,
        instance: Instance,
        program: Program,
        start: Start,
        signals: Signals,
        tolerance: float,
        floor: float,
    ) -> None:
        """Tables follow each tail down to ``floor`` or below. The further, the more cohorts."""
        system, groups, end = instance.system, instance.width, signals.edges[-1]
        floor, self.depth = min(floor, tolerance**2), 0.0
        stays = [index for index, stay in enumerate(system.stays) if stay.terms]
        self.memory_of = {stay: index for index, stay in enumerate(stays)}
        self.shift = _fast_hazards(instance, end)
        self.tables: list[WeightTable] = []
        initial, pasts = _initial_atoms(instance, start, stays)
        self.table_of = np.zeros((len(stays), groups, 1 + initial.shape[1]), np.int64)
        made: dict[tuple[Any, ...], int] = {}
        for m, stay in enumerate(stays):
            for group, alike in enumerate(instance.first_alike(stay)):
                own = (None if math.isnan(rate) else rate for rate in pasts[m, :, group].tolist())
                for kind, rate in enumerate((None, *own)):
                    shift = self.shift[stay, group]
                    if (key := (stay, alike, shift, rate)) not in made:
                        made[key] = len(self.tables)
                        with in_mid_run(), located(system.stays[stay].place):
                            sums = instance.sums(stay, alike)
                            table, is_cut = tabulate(sums, end, tolerance, floor, shift, rate)
                        self.tables.append(table)
                        self.depth = max(self.depth, floor * is_cut)
                    self.table_of[m, group, kind] = made[key]
        first = np.cumsum([0, *(table.low.size for table in self.tables)])
        rows = max(2, np.diff(program.layout.first).max())
        self.arrays = Cohorts(
            channel=np.array(stays, dtype=np.int64),
            table=_joined(self.tables, rows),
            panels=np.stack([first[self.table_of], first[self.table_of + 1]], axis=-1),
            cells=np.zeros(len(stays), np.int64),
            edges=np.zeros((len(stays), 65)),
            masses=np.zeros((len(stays), 64, groups, GAUSS)),
            atoms=np.full(len(stays), initial.shape[1], np.int64),
            atom_times=np.zeros(initial.shape[:2]),
            atom_masses=initial,
            sums=np.zeros((rows, groups, STAGES + 1)),
            steady=np.zeros((rows, groups)),
            weights=np.zeros((rows, GAUSS)),
            moments=np.zeros((rows, STAGES)),
        )
        self.drops = [drops(table) for table in self.tables]
        self.stops = self.arrivals = np.empty(0)
        if any(table.jump.any() for table in self.tables):
            self.find_events(instance, start, signals)

    def find_events(self, instance: Instance, start: Start, signals: Signals) -> None:
        system, end = instance.system, signals.edges[-1]
        new = np.flatnonzero(((start.heads > 0) & (start.entering == 0)).any(axis=1))
        entries: dict[Any, list[float]] = {system.stays[stay].compartment: [0.0] for stay in new}
        for event in events_until(instance, math.inf):
            entries.setdefault(event.target, []).append(event.time)
        delays = {
            stay: np.unique(np.concatenate([self.drops[t][0] for t in set(self.table_of[m, :, 0])]))
            for stay, m in self.memory_of.items()
        }
        times = {compartment: np.array(listed) for compartment, listed in entries.items()}
        self.arrivals = discontinuities.arrival_times(system, times, delays, end)
        breaks = np.unique(np.concatenate([table.low[table.jump] for table in self.tables]))
        abrupt = np.concatenate([[0.0], signals.jumps, self.arrivals, *times.values()])
        self.stops = discontinuities.bend_times(abrupt, breaks, end)

    def serves(self, tolerance: float) -> bool:
        """Each run makes its own tables, so that comparing two runs also checks those."""
        return False

    def prepare(self, response: Response) -> None:
        response.shift[: len(self.shift)] = self.shift

    def enter(self, stay: int, people: Array, time: float) -> None:
        if (m := self.memory_of.get(stay)) is None or not people.any():
            return
        atom = self.arrays.atoms[m]
        if atom == self.arrays.atom_times.shape[1]:
            self.double("atom_times", "atom_masses")
        self.arrays.atom_times[m, atom], self.arrays.atom_masses[m, atom] = time, people
        self.arrays.atoms[m] += 1

    def spare(self, stay: int, shares: Array) -> None:
        if (m := self.memory_of.get(stay)) is not None:
            self.arrays.masses[m, : self.arrays.cells[m]] *= shares[:, None]
            self.arrays.atom_masses[m] *= shares

    def leaving(self, time: float) -> list[tuple[int, Array]]:
        if not self.arrivals.size:
            return []
        arrays, found = self.arrays, []
        for stay, m in self.memory_of.items():
            ages = time - arrays.atom_times[m, : arrays.atoms[m]]
            people = np.zeros(self.table_of.shape[1])
            for table in set(self.table_of[m, :, 0]):
                delays, sizes = self.drops[table]
                total = np.append(0, np.cumsum(sizes))
                low, high = np.searchsorted(
                    delays, [ages - 2 * SNAP * time, ages + 2 * SNAP * time]
                )
                shares = (total[high] - total[low])[:, None] * (self.table_of[m, :, 0] == table)
                new = table == self.table_of[m, :, 1:].T
                shares[: len(new)] *= new  # Older people do not leave all at once.
                people += (shares * arrays.atom_masses[m, : ages.size]).sum(axis=0)
            if people.any():
                found.append((stay, people))
        return found

    def grow(self) -> None:
        self.double("edges", "masses")

    def double(self, *names: str) -> None:
        arrays = {name: getattr(self.arrays, name) for name in names}
        doubled: dict[str, Any] = {
            name: np.concatenate([a, np.zeros_like(a)], 1) for name, a in arrays.items()
        }
        self.arrays = self.arrays._replace(**doubled)


def _initial_atoms(instance: Instance, start: Start, stays: list[int]) -> tuple[Array, Array]:
    """By stay, atom and group: the initial people, and the discount of their past or else NaN.

    One atom serves, unless groups with different pasts exchange people. Each past then has its own.
    """
    people = np.where(start.entering > 0, start.entering, start.heads)
    discounts = np.where(start.entering > 0, start.discount, np.nan)
    kinds = {stay: np.unique(discounts[stay]) for stay in primitives_of(instance).mixed_stays}
    shape = len(stays), max(map(len, kinds.values()), default=1), people.shape[1]
    masses, pasts = np.zeros(shape), np.full(shape, np.nan)
    for m, stay in enumerate(stays):
        for atom, past in enumerate(kinds.get(stay, [discounts[stay]])):
            own = np.isclose(discounts[stay], past, rtol=0, atol=0, equal_nan=True)
            masses[m, atom], pasts[m, atom] = people[stay] * own, past
    return masses, pasts


def _fast_hazards(instance: Instance, end: float) -> Array:
    """By stay and group, constant hazards that would hold the step back. Tables take them in."""
    system, evaluate = instance.system, instance.evaluate
    totals = np.zeros(instance.initial.shape)
    for flow in system.flows:
        if flow.source is None or flow.hazard is None:
            continue
        if system.stays[system.stays_of[flow.source][0]].terms and not evaluate.parameters.needs(
            flow.hazard
        ):
            totals[flow.source] += evaluate(flow.hazard)
    for row, hazard in zip(totals, primitives_of(instance).hazards, strict=True):
        if hazard.matrices:  # Groups that exchange people share their tables.
            row[:] = row.min()
    return np.where(totals * end > _FAST_HAZARD, totals, 0)[
        [stay.compartment for stay in system.stays]
    ]


def _joined(tables: list[WeightTable], rows: int) -> WeightTable:
    def padded(array: Array) -> Array:
        wide = np.zeros((len(array), rows, array.shape[2]))
        wide[:, : array.shape[1]] = array
        return wide

    none, empty = np.empty(0), np.empty((0, rows, TERMS + 1))
    parts = [WeightTable(none, none, none, empty, empty[..., :3], none, none > 0, none > 0)]
    parts += [t._replace(powers=padded(t.powers), offsets=padded(t.offsets)) for t in tables]
    return WeightTable(*map(np.concatenate, zip(*parts, strict=True)))
