"""Which stays hold people in the long run, and which totals they keep.

With its rates held, the model is a Markov chain on stays. People last where births replace them,
and in the closed classes of that chain. Indices here are flat, over stays and groups.
"""

import itertools
from typing import NamedTuple

import networkx as nx
import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.network import Network
from fracomp.analysis.time_dependence import sample_times
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

# A clock whose chance of ringing is above this always rings, but for the error of a quadrature.
_SURE = 1 - 1e-8


class NotIsolated(ModelError):
    """The equations alone do not fix the equilibria."""


class Support(NamedTuple):
    flowing: Array
    """Whether people keep passing through each stay."""
    resting: Array
    """The people who never move again; inf in a stay that only ever fills."""
    totals: list[tuple[Array, float]]
    """Sets of flowing stays whose sum is conserved, and that sum."""
    isolated: bool
    """Whether the course of an outbreak has no bearing on these."""
    absent: Array
    """The stays that were required to be empty."""


def markov_chain(network: Network, time: float, sums: Array) -> tuple[Array, Array, Array]:
    """The chance that each stay (column) leads to each other, to death, and to no move at all.

    A move starts the clock again here. For people who keep their age as they move, the chain
    therefore shows where they can go, but not with what chance.
    """
    system, stays, groups = network.system, network.stays, np.arange(network.width)
    evaluate = network.at_sums(time, sums)
    transfers, occupied = network.transfers(evaluate, sums), ~network.empty_stays
    hazard = network.leaving(evaluate, ()) * occupied
    for transfer in transfers:
        hazard[network.home == transfer.source] += transfer.hazard
    shares = network.table(evaluate, network.shares, ())
    hazards = network.table(evaluate, network.hazards, ())
    clocks = {s: stays + one.terms[0] for s, one in enumerate(system.stays) if one.flow is not None}
    wanted = np.zeros(network.shape, dtype=bool)
    wanted[list(clocks.values())] = True
    timely = network.transformed(hazard, wanted)
    moves = np.zeros((stays, network.width) * 2)
    dies, stuck = np.zeros((2, stays, network.width))
    for s, stay in enumerate(system.stays):
        by_clock = timely[clocks[s]] if s in clocks else np.zeros(network.width)
        stuck[s] = np.where((hazard[s] == 0) & (by_clock < 1 - 1e-12), 1 - by_clock, 0.0)
        # However rarely a hazard beats the clock, the chain must show that it can.
        by_hazard = np.maximum(1 - by_clock, 1e-12) / np.where(hazard[s] > 0, hazard[s], np.inf)
        for transfer in (one for one in transfers if one.source == stay.compartment):
            with np.errstate(invalid="ignore"):
                arriving = transfer.destinations * transfer.hazard * by_hazard
            if transfer.keeps_age:
                moves[s, :, s, :] += arriving
                continue
            for target in system.stays_of[transfer.target]:
                moves[target, :, s, :] += arriving * shares[target, :, None]
        for index, flow in enumerate(system.flows):
            if flow.source != stay.compartment:
                continue
            chance = by_clock if index == stay.flow else hazards[index] * by_hazard * occupied[s]
            if flow.target is None:
                dies[s] += chance
                continue
            for target in system.stays_of[flow.target]:
                moves[target, groups, s, groups] += chance * shares[target]
    return moves.reshape(dies.size, -1), dies.ravel(), stuck.ravel()


def births(network: Network, time: float, sums: Array) -> Array:
    evaluate = network.at_sums(time, sums)
    born = np.zeros(network.supplied.shape)
    for flow, gain in zip(network.system.flows, network.gains, strict=True):
        if flow.source is None:
            born[flow.target] += evaluate(gain)
    return (born[network.home] * network.table(evaluate, network.shares, ())).ravel()


def balanced(network: Network, times: Array, present: Array, pooled: bool = True) -> Array:
    """Whether births equal deaths whatever the state, by population and group.

    If ``pooled``, groups that moves join are judged by their sum.
    """
    # The sizes are in no simple ratio, as the equilibria of a textbook's example are.
    states = np.array([network.typical(seed) * np.exp(0.7 * seed) for seed in range(3)])
    states = np.broadcast_to(states * present, (times.size, *states.shape))
    born, died = network.turnover(times[:, None, None], states)
    if pooled and network.system.declaration.moves:
        for population, groups, _ in network.joined_groups(times[-1], present[: network.stays]):
            for part in (born[..., population, :], died[..., population, :]):
                part[..., groups] = part[..., groups].sum(axis=-1, keepdims=True)
    return np.asarray(np.isclose(born, died, rtol=1e-12, atol=0).all(axis=(0, 1)))


def species(network: Network) -> dict[int, set[int]]:
    """The compartments whose births may need parents, each with all that its people go on to."""
    graph = network.moves.copy()
    graph.add_edges_from(zip(network.sources.tolist(), network.targets.tolist(), strict=True))
    flows = (flow for flow in network.live if flow.source is None and flow.target is not None)
    parents = {f.target: network.reads([f.amount]) for f in flows if not network.infected[f.target]}
    lines = {c: {c, *nx.descendants(graph, c)} for c in network.born_into if parents.get(c)}
    return {c: own for c, own in lines.items() if parents[c] & set().union(*lines.values())}


def unreached(network: Network) -> Array:
    """The stays that nobody ever enters: those of a strain or a species that starts with nobody."""
    doubtful = network.infected_stays | network.stays_in(set().union(*species(network).values()))
    reached = ~doubtful | (network.supplied[network.home] > 0).ravel()
    reached |= network.stays_in(f.target for f in network.system.counted if f.target is not None)
    times = sample_times(network)
    while not reached.all():
        sums = network.typical() * reached.reshape(network.stays, -1)[network.owner]
        before = reached
        for time, scale in itertools.product(times, _scales(network)):
            leads = matrices.reachability(
                np.nan_to_num(markov_chain(network, time, scale * sums)[0])
            )
            reached = leads[:, reached | (births(network, time, scale * sums) > 0)].any(axis=1)
            if not np.array_equal(before, reached):
                break
        else:
            break
    return ~reached


def _scales(network: Network) -> tuple[float, ...]:
    """Multiples of a typical state, at which to see whether a flow is open."""
    return (1.0, 1e-6, 1e6) if network.piecewise or species(network) else (1.0,)


def supports(network: Network, time: float, absent: Array) -> list[Support]:
    """Where people may last while the ``absent`` stays are empty; none if those cannot stay so."""
    found = (_support(network, time, absent, scale) for scale in _scales(network))
    return list({(s.flowing.tobytes(), s.resting.tobytes()): s for s in found if s}.values())


def _support(network: Network, time: float, absent: Array, scale: float) -> Support | None:
    infected = network.infected_stays
    counts = network.without_infected(network.supplied)
    shares = network.table(network.at(time, counts), network.shares, ())
    start = (counts[network.home] * shares).ravel() * ~absent
    present, wanted = ~absent, (infected & ~absent).any()
    visited = np.zeros_like(absent)
    while True:
        mask = present.reshape(network.stays, -1)[network.owner]
        sums = scale * network.typical() * mask
        moves, dies, stuck = markov_chain(network, time, sums)
        if not np.isfinite(moves).all():
            return None
        leads = matrices.reachability(moves)
        closed = [
            members
            for members in matrices.strong_components(moves)
            if stuck[members[0]] == 1
            or (leads[:, members[0]].sum() == members.size and not (dies + stuck)[members].any())
        ]
        born = births(network, time, sums) > 0
        kept = balanced(network, np.array([time]), mask)
        # Groups stay joined by the moves of those who have all left, as they count in the total.
        visited |= leads[:, start > 0].any(axis=1)
        joined = network.joined_groups(time, (present | visited).reshape(network.stays, -1))
        for population, groups, links in joined:
            members = _stays_of(network, population, groups)
            born[members] &= not kept[population, groups].all() or start[members].any()
            if groups.size > 1:
                each_keeps = balanced(network, np.array([time]), mask, pooled=False)
                if each_keeps[population, groups].all() and born[members].any():
                    born[_stays_of(network, population, groups[_drained(links)])] = False
        fed = leads @ born
        ending = _endings(moves, stuck, closed, start)
        flowing = fed.copy()
        for members in closed:
            flowing[members] |= ending[members].any()
        lasting = flowing | (ending > 0)
        if (lasting & absent).any() or (wanted and not (lasting & infected).any()):
            return None
        # Only the loss of a source of infection or of births changes the chain.
        if np.array_equal(present & lasting, present) or not (present & lasting).any():
            break
        present = present & lasting

    if network.system.moving_stays:
        _refuse_shares_by_age(network, leads, start, dies, [c for c in closed if not fed[c[0]]])
    resting, totals = np.where(flowing, 0.0, ending), []
    other = _endings(
        *markov_chain(network, time, scale * network.typical(1) * mask)[::2], closed, start
    )
    for members in closed:
        if not np.isclose(other[members].sum(), ending[members].sum()) and not fed[members[0]]:
            raise NotIsolated(
                f"How many people end in {_name(network, members[0])!r} depends on the course "
                "of the outbreak, so the equilibria are not isolated.",
                "Use final_size, or solve the model.",
            )
        if fed[members[0]] or stuck[members[0]] == 1:
            resting[members] = np.inf if fed[members[0]] else ending[members]
            flowing[members] = False
        elif flowing[members[0]]:
            totals.append((members, float(ending[members].sum())))
    isolated, always = True, balanced(network, sample_times(network), np.ones(network.shape))
    # A few states cannot show that births and deaths which switch will always balance.
    always &= not network.piecewise
    for population, groups, _ in joined:
        members = _stays_of(network, population, groups)
        keeps, ever = kept[population, groups].all(), always[population, groups].all()
        if absent[members].all():
            continue
        ends = sum(own[0] in members and not fed[own[0]] for own in closed)
        ends += int(((stuck[members] > 0) & (stuck[members] < 1)).sum())
        renewed = bool(born[members].any())
        if renewed and keeps:
            people = float(start[members].sum() - resting[members].sum())
            totals.append((members[flowing[members]], people))
        isolated &= ends + renewed <= 1 and (ever or not (ends or (renewed and keeps)))
    holds_people = ~network.empty_stays.ravel()
    if resting[~holds_people].any():
        return None
    totals = [(own[holds_people[own]], size) for own, size in totals]
    return Support(flowing, resting, totals, bool(isolated), absent)


def _refuse_shares_by_age(
    network: Network, leads: Array, start: Array, dies: Array, ends: list[Array]
) -> None:
    """Refuse if a stay with moves decides which share of the initial people comes to each end."""
    reached = leads[:, start > 0].any(axis=1)
    fates = sum((leads[members[0]].astype(int) for members in ends), np.zeros(start.size, int))
    decides = (fates > 0) & (fates + leads[dies > 0].any(axis=0) > 1)
    for stay in network.system.moving_stays:
        own = network.system.stays[stay]
        for group in np.flatnonzero(reached.reshape(network.stays, -1)[stay]):
            index = stay * network.width + group
            may_stay = False
            if own.flow is not None:
                clock = network.transforms[network.stays + own.terms[0]][group]
                may_stay = bool(clock.real(np.zeros(())) < _SURE)
            if decides[index] or (may_stay and not dies[index]):
                raise NotIsolated(
                    f"{own.place}: where the initial people end depends on their time in this "
                    "stay, which they keep as they move between groups. That is not computed.",
                    "Use final_size, or solve the model.",
                )


def _stays_of(network: Network, population: int, groups: Array) -> Array:
    """The flat indices of a population's stays in some groups."""
    stays = np.flatnonzero(np.isin(network.home, network.populations[population]))
    return (stays[:, None] * network.width + groups).ravel()


def _drained(links: Array) -> Array:
    """Which joined groups the moves empty, if the births of each only replace its deaths."""
    leads = matrices.reachability(links)
    drained = (leads & ~leads.T).any(axis=0)
    if not leads[np.ix_(~drained, ~drained)].all():
        raise NotIsolated(
            "People move for good to several groups, and how many end in each depends on the "
            "course of the outbreak, so the equilibria are not isolated.",
            "Use final_size, or solve the model.",
        )
    return np.asarray(drained)


def _endings(moves: Array, stuck: Array, closed: list[Array], start: Array) -> Array:
    """Where the people of ``start`` stop, or first enter a closed class."""
    final = np.zeros(start.size, dtype=bool)
    for members in closed:
        final[members] = True
    visits = matrices.product(matrices.neumann_series(np.where(final, 0.0, moves)), start[:, None])[
        :, 0
    ]
    return matrices.multiply(visits, np.where(final, 1.0, stuck))


def _name(network: Network, index: int) -> str:
    return network.system.compartments[network.home[index // network.width]]
