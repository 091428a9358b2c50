"""Which compartments can grow again from almost nothing, and so need a relative tolerance.

An absolute error is harmless in a compartment that only passes on what it receives. In one that
feeds its own inflow, by infection or by birth, the size in a trough sets the time of the next wave.
"""

from collections.abc import Iterable
from typing import NamedTuple

import networkx as nx
import numpy as np

from fracomp.derivation.binding import Instance
from fracomp.derivation.infections import drivers_in_rate
from fracomp.derivation.primitives import primitives_of
from fracomp.derivation.system import Transition
from fracomp.expressions.tree import ZERO
from fracomp.support.arrays import Array


class Lineages(NamedTuple):
    """The sets of compartments that multiply together, as the exposed and the infectious do.

    In each group, a member's error is measured against the present size of its lineage.
    """

    of_stay: Array
    """By stay, the number of its lineage, or -1."""
    recurs: Array
    """By lineage, whether a decline can turn into growth with no schedule or event to cause it."""


def find_lineages(instance: Instance) -> Lineages:
    """Find the cycles through each flow that grows with a compartment which it does not empty.

    Where two cycles share a compartment, it goes to the smaller. The answer rests on the form of
    the model, not on its values.
    """
    system = instance.system
    feeds = nx.DiGraph()
    feeds.add_nodes_from(range(len(system.compartments)))
    multiplying = []
    for flow in system.flows:
        if drivers := flow.infectious or drivers_in_rate(instance, flow):
            feeds.add_edges_from((driver, flow.target) for driver in drivers)
            multiplying.append((flow, drivers))
        if flow.source is not None and flow.target is not None:
            feeds.add_edge(flow.source, flow.target)
    cycles = [(_cycle(feeds, flow, drivers), flow) for flow, drivers in multiplying]
    labels = np.full(len(system.compartments), -1, dtype=np.int64)
    recurs: list[bool] = []
    for members, flow in sorted(cycles, key=lambda cycle: len(cycle[0])):
        if new := [member for member in members if labels[member] < 0]:
            labels[new] = len(recurs)
            recurs.append(False)
        for member in members:
            recurs[labels[member]] |= _can_strengthen(instance, flow, member)
    return Lineages(labels[[stay.compartment for stay in system.stays]], np.array(recurs, bool))


def _cycle(feeds: nx.DiGraph, flow: Transition, drivers: Iterable[int]) -> set[int]:
    """The compartments on the way from the flow's target to its drivers, but not by its source."""
    members: set[int] = set()
    for driver in drivers:
        hidden = [] if flow.source in (None, driver, flow.target) else [flow.source]
        loops = [*feeds.out_edges(driver), *feeds.in_edges(flow.target)]
        paths = nx.restricted_view(feeds, hidden, loops)
        onward = nx.descendants(paths, flow.target) | {flow.target}
        members |= onward & (nx.ancestors(paths, driver) | {driver})
    return members


def _can_strengthen(instance: Instance, flow: Transition, member: int) -> bool:
    """False for an infection that only ever uses up its susceptibles, at steady rates."""
    system, hazards = instance.system, primitives_of(instance).hazards
    if flow.source is None or not flow.infectious or system.inflow[flow.source] != ZERO:
        return True
    if any(hazard.matrices for hazard in hazards):
        return True
    values = [flow.rate or ZERO, hazards[member].rate, *system.declaration.scales]
    values += [system.stays[stay].probability for stay in system.stays_of[member]]
    return any(instance.evaluate.parameters.needs(value) - {"steps"} for value in values)
