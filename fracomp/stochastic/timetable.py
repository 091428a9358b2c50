"""The times at which counted flows take one person, which involve no chance.

A source gives its ``k``-th person when the integral of its demand passes ``k − 1/2``, so the number
moved by any time is that integral, rounded. A turn at which nobody is there is lost. The flows out
of one source take turns, in proportion to their counts.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from fracomp.assembly.lowering import indices
from fracomp.derivation.system import System
from fracomp.integrators.polynomials import horner, last_at_most
from fracomp.stochastic.intrinsics import wide
from fracomp.stochastic.rates import Rates
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal


class Timetable(NamedTuple):
    """Polynomials on the pieces of time, in a variable that runs from -1 to 1 across each."""

    edges: Array
    sources: Array
    """The compartments."""
    flows: Array
    first_flow: Array
    """By source, where its ``flows`` start, with their number last."""
    counts: Array
    """By flow, group, piece and power."""
    integrals: Array
    """By source, group, piece and power: the demand since the start of the piece."""
    totals: Array
    """By source, group and edge: the demand since time 0."""


def timetable_of(system: System, rates: Rates) -> Timetable:
    listed = sorted((system.flows[flow].source, flow, at) for flow, at in rates.timed.tolist())
    pieces, _, groups, terms = rates.powers.shape
    counts = np.zeros((len(listed), groups, pieces, terms))
    for own, (_, _, register) in zip(counts, listed, strict=True):
        own[..., 0] = rates.constants[register, :, :1]
        for signal in np.flatnonzero(rates.signals == register):
            own[:] = rates.powers[:, signal].swapaxes(0, 1)
    sources, first = np.unique(indices([row[0] for row in listed]), return_index=True)
    demands = np.add.reduceat(counts, first)
    integrals = np.zeros((*demands.shape[:-1], terms + 1))
    if demands.any():
        integrals[:] = polynomial.polyint(demands, lbnd=-1, axis=-1)
        integrals *= np.diff(rates.edges)[:, None] / 2
    totals = np.zeros((sources.size, groups, pieces + 1))
    totals[..., 1:] = np.maximum(integrals.sum(axis=-1), 0).cumsum(axis=-1)
    flows = indices([row[1] for row in listed])
    return Timetable(
        rates.edges, sources, flows, np.append(first, flows.size), counts, integrals, totals
    )


@inlined
def _place(edges: Array, time: float) -> tuple[int, float]:
    piece = last_at_most(edges, wide(0), edges.size - 1, time)
    return piece, 2 * (time - edges[piece]) / (edges[piece + 1] - edges[piece]) - 1


@internal
def first_turn(table: Timetable, source: int, group: int, time: float) -> float:
    """The number of the first turn at or after ``time``."""
    piece, x = _place(table.edges, time)
    demand = table.totals[source, group, piece] + horner(table.integrals[source, group, piece], x)
    return np.ceil(demand * (1 - 1e-14) + 0.5)


@internal
def time_of_turn(table: Timetable, source: int, group: int, turn: float) -> float:
    totals, edges = table.totals[source, group], table.edges
    if not turn - 0.5 < totals[totals.size - 1]:
        return math.inf
    piece = last_at_most(totals, wide(0), totals.size - 1, turn - 0.5)
    powers, left = table.integrals[source, group, piece], turn - 0.5 - totals[piece]
    share, width = (left / (2 * powers[1]), 0.0) if powers.size == 2 else (0.0, 0.5)
    while width > 1e-15:
        share += width * (horner(powers, 2 * (share + width) - 1) <= left)
        width /= 2
    return edges[piece] + share * (edges[piece + 1] - edges[piece])


@internal
def flow_in_turn(table: Timetable, source: int, group: int, time: float, credit: Array) -> int:
    """Credit each flow with its share of one person, and give that person to the one most owed."""
    first, stop = table.first_flow[source], table.first_flow[source + 1]
    if stop == first + 1:
        return table.flows[first]
    (piece, x), demand, chosen, most = _place(table.edges, time), 1e-300, first, -math.inf
    for flow in range(first, stop):
        demand += max(horner(table.counts[flow, group, piece], x), 0.0)
    for flow in range(first, stop):
        count = horner(table.counts[flow, group, piece], x)
        if count > 0:
            credit[flow, group] += count / demand
            if credit[flow, group] > most:
                chosen, most = flow, credit[flow, group]
    credit[chosen, group] -= 1
    return table.flows[chosen]
