"""Memory as cohorts, which serves a stay with any survival function and any infectivity.

This file makes the tables of weights, and handles the people who enter or leave at one instant.
``cohort_sums`` explains the cells and atoms in which the people are kept.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from fracomp.assembly.inputs import in_mid_run
from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import Start, events_until, primitives_of
from fracomp.integrators.radau import discontinuities
from fracomp.integrators.radau.cohort_sums import Cohorts
from fracomp.integrators.radau.tableau import GAUSS, STAGES
from fracomp.integrators.radau.tables import WeightTable, drops, joined, tabulate
from fracomp.integrators.signals import Signals
from fracomp.integrators.times import SNAP
from fracomp.support.arrays import Array
from fracomp.support.errors import located

_FAST_HAZARD = 50
"""A hazard holds the step back if it acts more than so many times over the run."""
_FIRST_CELLS = 64
"""The room for cells at the start. It doubles whenever it is used up."""


class Cohort:
    """The cohorts of some ``stays``, during one run.

    Args:
        floor: The tables follow each tail down to this or below. The further, the more cells.

    Attributes:
        shift: By stay of the system and group, the constant hazard that the tables include.
        depth: Below this share of its peak, a lineage may consist of people whom a table omits.
        stops: The times at which a jump of a weight makes the solution bend.
        arrivals: Those of them at which ``leaving`` may find anyone.
    """

    def __init__(
        self,
        instance: Instance,
        stays: list[int],
        start: Start,
        signals: Signals,
        tolerance: float,
        floor: float,
    ) -> None:
        groups, end = instance.width, signals.edges[-1]
        self._place_of = {stay: m for m, stay in enumerate(stays)}
        self.shift, self.depth = _fast_hazards(instance, end), 0.0
        initial, pasts = _initial_atoms(instance, start, stays)
        self._table_of = np.zeros((len(stays), groups, 1 + initial.shape[1]), np.int64)
        """By stay, group, and then for newcomers or each initial atom, the number of its table."""
        tables = self._tabulate(instance, pasts, end, tolerance, min(floor, tolerance**2))
        table, first_panel = joined(tables)
        rows = table.powers.shape[1]
        self.arrays = Cohorts(
            channel=np.array(stays, dtype=np.int64),
            table=table,
            panels=np.stack([first_panel[self._table_of], first_panel[self._table_of + 1]], -1),
            cells=np.zeros(len(stays), np.int64),
            edges=np.zeros((len(stays), _FIRST_CELLS + 1)),
            masses=np.zeros((len(stays), _FIRST_CELLS, groups, GAUSS)),
            atoms=np.full(len(stays), initial.shape[1], np.int64),
            atom_times=np.zeros(initial.shape[:2]),
            atom_masses=initial,
            sums=np.zeros((rows, groups, STAGES + 1)),
            steady=np.zeros((rows, groups)),
            weights=np.zeros((rows, GAUSS)),
            moments=np.zeros((rows, STAGES)),
        )
        self._drops = [drops(own) for own in tables]
        self.stops = self.arrivals = np.empty(0)
        if table.jump.any():
            self._find_stops(instance, start, signals)

    def _tabulate(
        self, instance: Instance, pasts: Array, end: float, tolerance: float, floor: float
    ) -> list[WeightTable]:
        """Make each distinct table once, and fill in ``_table_of`` and ``depth``."""
        tables: list[WeightTable] = []
        numbers: dict[tuple[Any, ...], int] = {}
        for stay, m in self._place_of.items():
            for group, alike in enumerate(instance.first_alike(stay)):
                shift = self.shift[stay, group]
                for kind, discount in enumerate([math.nan, *pasts[m, :, group].tolist()]):
                    past = None if math.isnan(discount) else discount
                    if (key := (stay, alike, shift, past)) not in numbers:
                        numbers[key] = len(tables)
                        with in_mid_run(), located(instance.system.stays[stay].place):
                            sums = instance.sums(stay, alike)
                            table, is_cut = tabulate(sums, end, tolerance, floor, shift, past)
                        tables.append(table)
                        self.depth = floor if is_cut else self.depth
                    self._table_of[m, group, kind] = numbers[key]
        return tables

    def _find_stops(self, instance: Instance, start: Start, signals: Signals) -> None:
        system, end, table = instance.system, signals.edges[-1], self.arrays.table
        entries: dict[Any, list[float]] = defaultdict(list)
        for stay in np.flatnonzero(
            ((start.heads > 0) & (start.entering == 0)).any(axis=1)
        ).tolist():
            entries[system.stays[stay].compartment] = [0.0]
        for event in events_until(instance, math.inf):
            entries[event.target].append(event.time)
        times = {compartment: np.array(listed) for compartment, listed in entries.items()}
        delays = [np.empty(0)] * len(system.stays)
        for stay, m in self._place_of.items():
            ages = [self._drops[number][0] for number in set(self._table_of[m, :, 0])]
            delays[stay] = np.unique(np.concatenate(ages))
        self.arrivals = discontinuities.arrival_times(system, times, delays, end)
        abrupt = np.concatenate([[0.0], signals.jumps, self.arrivals, *times.values()])
        self.stops = discontinuities.bend_times(abrupt, np.unique(table.low[table.jump]), end)

    def enter(self, stay: int, people: Array, time: float) -> None:
        if (m := self._place_of.get(stay)) is None or not people.any():
            return
        atom = self.arrays.atoms[m]
        if atom == self.arrays.atom_times.shape[1]:
            times, masses = _doubled(self.arrays.atom_times), _doubled(self.arrays.atom_masses)
            self.arrays = self.arrays._replace(atom_times=times, atom_masses=masses)
        self.arrays.atom_times[m, atom], self.arrays.atom_masses[m, atom] = time, people
        self.arrays.atoms[m] += 1

    def spare(self, stay: int, shares: Array) -> None:
        if (m := self._place_of.get(stay)) is not None:
            self.arrays.masses[m, : self.arrays.cells[m]] *= shares[:, None]
            self.arrays.atom_masses[m] *= shares

    def leaving(self, time: float) -> list[tuple[int, Array]]:
        """By stay, the people whose age reaches a jump of their survival at this instant."""
        arrays, found, snap = self.arrays, [], 2 * SNAP * time
        for stay, m in self._place_of.items():
            ages = time - arrays.atom_times[m, : arrays.atoms[m]]
            of_newcomers, of_initial = self._table_of[m, :, 0], self._table_of[m, :, 1:].T
            people = np.zeros(of_newcomers.size)
            for number in set(of_newcomers):
                delays, sizes = self._drops[number]
                dropped = np.append(0, np.cumsum(sizes))
                low, high = np.searchsorted(delays, [ages - snap, ages + snap])
                shares = (dropped[high] - dropped[low])[:, None] * (of_newcomers == number)
                # Initial people with a past have a table of their own, and never leave all at once.
                shares[: len(of_initial)] *= of_initial == number
                people += (shares * arrays.atom_masses[m, : ages.size]).sum(axis=0)
            if people.any():
                found.append((stay, people))
        return found

    def grow(self) -> None:
        """Make room for more cells."""
        edges, masses = _doubled(self.arrays.edges), _doubled(self.arrays.masses)
        self.arrays = self.arrays._replace(edges=edges, masses=masses)


def _doubled(array: Array) -> Array:
    return np.concatenate([array, np.zeros_like(array)], axis=1)


def _initial_atoms(instance: Instance, start: Start, stays: list[int]) -> tuple[Array, Array]:
    """By stay, atom and group: the initial people, and the discount of their past or else NaN.

    One atom serves, unless groups with different pasts exchange people. Each past then has its own.
    """
    people = np.where(start.entering > 0, start.entering, start.heads)
    discounts = np.where(start.entering > 0, start.discount, np.nan)
    mixed = primitives_of(instance).mixed_stays
    kinds = [np.unique(discounts[stay]) if stay in mixed else [discounts[stay]] for stay in stays]
    shape = len(stays), max(map(len, kinds), default=1), instance.width
    masses, pasts = np.zeros(shape), np.full(shape, np.nan)
    for m, stay in enumerate(stays):
        for atom, past in enumerate(kinds[m]):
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
        has_ages = system.stays[system.stays_of[flow.source][0]].terms
        if has_ages and not evaluate.parameters.needs(flow.hazard):
            totals[flow.source] += evaluate(flow.hazard)
    for row, hazard in zip(totals, primitives_of(instance).hazards, strict=True):
        if hazard.matrices:  # Groups that exchange people share their tables.
            row[:] = row.min()
    totals[totals * end <= _FAST_HAZARD] = 0
    return totals[[stay.compartment for stay in system.stays]]
