"""All that the runs of one simulation share, checked and tabulated once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fracomp.assembly.lowering import indices
from fracomp.derivation.binding import Instance
from fracomp.derivation.guards import in_group
from fracomp.derivation.history import start_of
from fracomp.integrators.times import SNAP
from fracomp.kernels import Pressure
from fracomp.plan import plan
from fracomp.stochastic import profiles
from fracomp.stochastic.ages import Past, past_of
from fracomp.stochastic.rates import Rates, lower_rates
from fracomp.stochastic.timetable import Timetable, timetable_of
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError, located

MAX_FOLLOWED = 30_000_000
"""People with an age of their own, at one time. Each takes about 100 bytes."""
MAX_COUNT = 10**15

PULSE = np.dtype([("time", "f8"), ("flow", "i8"), ("group", "i8"), ("amount", "i8")])


class Layout(NamedTuple):
    """The model as compiled code sees it. The outside, and whatever is absent, is -1."""

    rates: Rates
    profiles: profiles.Profiles
    times: Array
    horizon: float
    """The last output time, and what rounding may add to an event that falls on it."""
    source: Array
    target: Array
    """Compartments, by flow."""
    first_stay: Array
    """By compartment, with the number of stays last."""
    followed: Array
    """By stay, whether its people have ages. The others are only counted."""
    exit: Array
    """By stay, the flow that its clock feeds."""
    kernel: Array
    """By stay and group, the number of its kernel among those that differ."""
    pressures: Array
    """By stay, the terms of its pressures, and then -1."""
    stay: Array
    """By term."""
    table: Array
    """By term and group."""
    pulses: Array
    """In order of time."""
    timetable: Timetable
    stocked: Array
    """By stay, whether the timetable takes people from its compartment."""


class Plan(NamedTuple):
    layout: Layout
    initial: Array
    """By compartment and group."""
    shares: Array
    """Of their compartment's initial people, by stay and group."""
    pasts: dict[tuple[int, int], Past]
    """By stay and group, where the initial people have one."""
    kernels: list[tuple[int, int]]
    """A stay and a group that have each kernel."""


def plan_of(instance: Instance, times: Array) -> Plan:
    system, end = instance.system, float(times[-1])
    plan(instance, "simulate")
    nodes = system.declaration.nodes
    initial = np.array(
        [
            _whole(instance, row, f"{n.place}: the initial count")
            for n, row in zip(nodes, instance.initial, strict=True)
        ]
    )
    followed = np.array([bool(stay.terms) for stay in system.stays])
    first_stay = np.array([stays[0] for stays in system.stays_of] + [followed.size])
    pulses = _pulses(instance, end * (1 + SNAP))
    target = _indices([flow.target for flow in system.flows])
    aged = followed[first_stay[:-1]]
    source = _indices([flow.source for flow in system.flows])
    added = pulses["amount"][(aged[target] & (source < 0))[pulses["flow"]]]
    largest = added.max(initial=initial[aged].sum())
    if largest > MAX_FOLLOWED:
        raise LimitError(
            f"{largest:,} people would each need an age of their own at once, "
            f"and the limit is {MAX_FOLLOWED:,}.",
            "Use a smaller population, or fc.solve: chance matters little among so many.",
        )
    start = start_of(instance)
    pasts = {}
    for stay, group in np.argwhere((start.entering > 0) & followed[:, None]).tolist():
        with located(f"{nodes[system.stays[stay].compartment].place}, history"):
            pasts[stay, group] = past_of(instance.kernels[stay][group], start.discount[stay, group])
    kernel, kernels = _distinct(instance.kernels, instance.width)
    table, tables = _tables(instance, end or 1.0, pasts)
    pressures = np.full((followed.size, 1 + max(len(s.pressures) for s in system.stays)), -1)
    for row, own in zip(pressures, system.stays, strict=True):
        row[: len(own.pressures)] = own.pressures
    rates = lower_rates(instance, end or 1.0)
    timetable = timetable_of(system, rates)
    layout = Layout(
        rates,
        tables,
        times.copy(),
        end * (1 + SNAP),
        source,
        target,
        first_stay,
        followed,
        _indices([stay.flow for stay in system.stays]),
        kernel,
        pressures,
        _indices([term.stay for term in system.terms]),
        table,
        pulses,
        timetable,
        np.isin([stay.compartment for stay in system.stays], timetable.sources),
    )
    totals = np.add.reduceat(start.heads, first_stay[:-1])[[s.compartment for s in system.stays]]
    return Plan(layout, initial, start.heads / np.maximum(totals, 1e-300), pasts, kernels)


def _whole(instance: Instance, amounts: Array, what: str) -> Array:
    """A count such as ``0.07 * 100`` is whole but for rounding."""
    nearest = np.rint(amounts)
    if (fractional := np.abs(amounts - nearest) > 1e-9 + 1e-15 * nearest).any():
        group = int(fractional.argmax())
        raise ModelError(
            f"{what} is {amounts[group]:.15g}{in_group(instance.evaluate, group)}, "
            "and a simulation needs whole people.",
            f"Round it, or the parameters in it, to give {nearest[group]:.0f}.",
        )
    if nearest.sum() > MAX_COUNT:
        raise LimitError(
            f"{what} is {nearest.sum():.4g}, and the limit is {MAX_COUNT:.0e}.",
            "Use a smaller population, or fc.solve.",
        )
    return nearest.astype(np.int64)


def _pulses(instance: Instance, horizon: float) -> Array:
    rows = []
    for time, flow, amounts in instance.pulses:
        if time <= horizon:
            what = f"{instance.system.flows[flow].place}: the pulse at t = {time:g}"
            people = _whole(instance, amounts, what)
            rows += [(time, flow, group, people[group]) for group in np.flatnonzero(people)]
    return np.array(rows, dtype=PULSE)


def _distinct(rows: Sequence[Sequence[Any]], groups: int) -> tuple[Array, list[tuple[int, int]]]:
    """Number the objects by row and group, with -1 for None, and give a place that has each."""
    numbers = np.full((len(rows), groups), -1)
    seen: dict[int, int] = {}
    places: list[tuple[int, int]] = []
    for index, row in enumerate(rows):
        for group, item in enumerate(row):
            if item is not None:
                if id(item) not in seen:
                    seen[id(item)] = len(places)
                    places.append((index, group))
                numbers[index, group] = seen[id(item)]
    return numbers, places


def _tables(
    instance: Instance, end: float, pasts: dict[tuple[int, int], Past]
) -> tuple[Array, profiles.Profiles]:
    """The tables of the distinct infectivities, and by term and group the number of each."""
    pressures = [[w for w in row if isinstance(w, Pressure)] for row in instance.weights]
    (numbers, places), tables = _distinct(pressures, instance.width), []
    for index, group in places:
        term = instance.system.terms[index]
        ages = (past.edges[-1] for (stay, _), past in pasts.items() if stay == term.stay)
        with located(term.place + in_group(instance.evaluate, group)):
            tables.append(profiles.tabulate(pressures[index][group], end, max(ages, default=0.0)))
    return numbers, profiles.join(tables)


def _indices(values: list[int | None]) -> Array:
    return indices([-1 if value is None else value for value in values])
