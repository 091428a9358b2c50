"""The model as a Markov chain on stays, which it is once its rates are held at one state.

Indices here are flat, over stays and groups.
"""

import itertools
from typing import NamedTuple

import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.flow_graph import downstream
from fracomp.analysis.network import Network
from fracomp.analysis.time_dependence import sample_times
from fracomp.declaration.evaluation import Evaluator
from fracomp.support.arrays import Array

# A smaller chance than this is rounding.
_LEAST_CHANCE = 1e-12


class MarkovChain(NamedTuple):
    moves: Array
    """The chance that each stay (column) leads to each other (row)."""
    dies: Array
    stuck: Array
    """The chance that a stay never ends."""

    def closed_classes(self) -> list[Array]:
        """Return the sets of stays that nobody leaves."""
        found = []
        for members in matrices.strong_components(self.moves):
            exits = np.delete(self.moves[:, members], members, axis=0)
            is_left = exits.any() or (self.dies + self.stuck)[members].any()
            if self.stuck[members[0]] == 1 or not is_left:
                found.append(members)
        return found

    def endings(self, closed: list[Array], start: Array) -> Array:
        """Return where the people of ``start`` stop, or first enter a ``closed`` class."""
        final = np.zeros(start.size, dtype=bool)
        for members in closed:
            final[members] = True
        visits = matrices.neumann_series(np.where(final, 0.0, self.moves))
        entrants = matrices.product(visits, start)
        return matrices.multiply(entrants, np.where(final, 1.0, self.stuck))


def markov_chain(network: Network, time: float, sums: Array) -> MarkovChain:
    """Return the chain with the rates that hold at these sums.

    A move starts the clock again here. For people who keep their age as they move, the chain
    therefore shows where they can go, but not with what chance.
    """
    system, stays, groups = network.system, network.stays, np.arange(network.width)
    evaluate = network.at_sums(time, sums)
    transfers, occupied = network.transfers(evaluate, sums), ~network.empty_stays
    hazard = network.leaving(evaluate) * occupied
    for transfer in transfers:
        hazard[network.home == transfer.source] += transfer.hazard
    shares = network.table(evaluate, network.shares)
    hazards = network.table(evaluate, network.hazards)
    # The transform of a stay's outflow is the chance that its clock rings before a hazard strikes.
    clocked = [s for s, stay in enumerate(system.stays) if stay.flow is not None]
    outflows = [stays + system.stays[s].terms[0] for s in clocked]
    wanted = np.zeros(network.shape, dtype=bool)
    wanted[outflows] = True
    by_clock, dies = np.zeros((2, stays, network.width))
    by_clock[clocked] = network.transformed(hazard, wanted)[outflows]
    stuck = np.where((hazard == 0) & (by_clock < 1 - _LEAST_CHANCE), 1 - by_clock, 0.0)
    # However rarely a hazard beats the clock, the chain must show that it can.
    exposure = np.maximum(1 - by_clock, _LEAST_CHANCE) / np.where(hazard > 0, hazard, np.inf)
    moves = np.zeros((stays, network.width, stays, network.width))
    for transfer in transfers:
        for s in system.stays_of[transfer.source]:
            with np.errstate(invalid="ignore"):
                arriving = transfer.destinations * transfer.hazard * exposure[s]
            if transfer.keeps_age:
                moves[s, :, s, :] += arriving
            else:
                for target in system.stays_of[transfer.target]:
                    moves[target, :, s, :] += arriving * shares[target, :, None]
    for index, flow in enumerate(system.flows):
        for s in () if flow.source is None else system.stays_of[flow.source]:
            is_clock = index == system.stays[s].flow
            with np.errstate(invalid="ignore"):  # A rate may divide by an absent species.
                chance = by_clock[s] if is_clock else hazards[index] * exposure[s] * occupied[s]
            if flow.target is None:
                dies[s] += chance
            else:
                for target in system.stays_of[flow.target]:
                    moves[target, groups, s, groups] += chance * shares[target]
    return MarkovChain(moves.reshape(dies.size, -1), dies.ravel(), stuck.ravel())


def births(network: Network, evaluate: Evaluator) -> Array:
    """Return the people who are born into each stay in a unit of time."""
    born = np.zeros(network.supplied.shape)
    for flow, gain in zip(network.system.flows, network.gains, strict=True):
        if flow.source is None:
            born[flow.target] += evaluate(gain)
    return (born[network.home] * network.table(evaluate, network.shares)).ravel()


def probing_scales(network: Network) -> tuple[float, ...]:
    """Return the multiples of a typical state at which to see whether a flow is open."""
    return (1.0, 1e-6, 1e6) if network.piecewise or network.species else (1.0,)


def unreached(network: Network) -> Array:
    """Return the stays that nobody ever enters, as their strain or species starts with nobody."""
    doubtful = network.infected_stays | network.stays_in(set().union(*network.species.values()))
    doubtful |= network.stays_in(downstream(network.moves, (c.target for c in network.catalysts)))
    reached = ~doubtful | (network.supplied[network.home] > 0).ravel()
    nodes = enumerate(network.system.declaration.nodes)
    reached |= network.stays_in(c for c, node in nodes if node.past is not None)
    reached |= network.stays_in(f.target for f in network.system.counted if f.target is not None)
    probes = list(itertools.product(sample_times(network), probing_scales(network)))

    def next_reached(time: float, scale: float) -> Array:
        sums = scale * network.typical() * network.sums_of(reached)
        leads = matrices.reachability(np.nan_to_num(markov_chain(network, time, sums).moves))
        born = births(network, network.at_sums(time, sums)) > 0
        return np.asarray(leads[:, reached | born].any(axis=1))

    while not reached.all():
        tried = itertools.starmap(next_reached, probes)
        more = next((found for found in tried if (found != reached).any()), None)
        if more is None:
            break
        reached = more
    return ~reached
