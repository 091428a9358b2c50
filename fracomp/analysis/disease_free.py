"""The disease-free state in which R0 is taken by default."""

import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.characteristic import linearise
from fracomp.analysis.equation_generation import EquationNetwork
from fracomp.analysis.linearisation import slopes
from fracomp.analysis.markov_chain import births, unreached
from fracomp.analysis.network import Network
from fracomp.analysis.next_generation import NextGeneration
from fracomp.analysis.seasons import Cycle
from fracomp.analysis.settling import GIVE_STATE, settled
from fracomp.analysis.stability import leading_root
from fracomp.analysis.steady_states import SteadyState, disease_free_states, populated
from fracomp.analysis.supports import NotIsolated
from fracomp.declaration.graph import MAX_COMPARTMENTS
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError


def disease_free_counts(network: Network, time: float, initial: Array) -> Array:
    """Return the ``initial`` counts, with each population that has births at its equilibrium."""
    free, susceptible = unfixed(network)
    if not isinstance(network, EquationNetwork):
        initial = _renewed(network, time, initial)
        # Those who only respond to cases, as immune cells do, are gone without them.
        free &= bool(network.system.declaration.infected) & ~_in_populations_of(
            network, susceptible
        )
    if free.any():
        closed, cycle = closed_to_imports(network), Cycle(1.0, 1, np.empty(0))
        _refuse_counts(closed, time)
        times = np.full(cycle.times.size, time)
        (initial,) = settled(closed, cycle, lambda _: times, initial, free, susceptible)
    if network.system.declaration.infected:
        _refuse_unlisted_carriers(network, time, initial, susceptible)
    return initial


def _refuse_unlisted_carriers(
    network: Network, time: float, counts: Array, susceptible: Array
) -> None:
    """Refuse a compartment that cases fill and that makes cases, but is not listed as infected."""
    sums = np.zeros(network.shape)
    sums[: network.stays] = counts[network.home]
    nudges = np.eye(len(counts))[:, network.compartment, None] * np.ones(network.width)
    found = slopes(lambda own: network.rates(time, own)[0], sums, nudges)
    feeds = network.member @ (found > 0).any(axis=2).T > 0
    cases, unlisted = network.infected, ~network.infected & ~(susceptible & counts.any(axis=1))
    leads = matrices.reachability(feeds & np.outer(cases | unlisted, cases | unlisted))
    between = unlisted & leads[:, cases].any(axis=1) & leads[cases].any(axis=0)
    if between.any():
        raise ModelError(
            f"Cases give rise to {network.system.compartments[between.argmax()]!r}, which gives "
            "rise to cases, so it carries the infection too.",
            "Add it to infected=.",
        )


def disease_free_seasons(
    network: Network, cycle: Cycle, initial: Array, guess: Array | None
) -> Array:
    """Return the series of the counts that the seasons keep up with no cases.

    ``guess`` is that series for a shorter cycle, if there has been one.
    """
    (free, susceptible), closed, times = unfixed(network), closed_to_imports(network), cycle.times
    state = network.typical() * ~network.infected_sums[:, None]
    states = np.broadcast_to(state, (times.size, *state.shape))
    rates = [part[:, free[network.home]] for part in closed.rates(times[:, None], states)]
    moves = closed.moves_with_ages(times[:, None], states)
    rates += [matrix for stay, matrix in moves.items() if free[network.home[stay]]]
    if free.any():
        _refuse_counts(closed, times[:, None])
    if not any(np.ptp(part, axis=0).any() for part in rates):
        counts = disease_free_counts(network, times[0], initial) if guess is None else guess[0]
        return np.repeat(counts[None], cycle.size, axis=0)
    series = settled(
        closed, cycle, lambda ago: (times - ago) % cycle.period, initial, free, susceptible, guess
    )
    if network.system.declaration.infected:
        _refuse_unlisted_carriers(network, times[0], series.mean(axis=0), susceptible)
    return series


def unfixed(network: Network) -> tuple[Array, Array]:
    """Return masks of the compartments that may leave their start, and of the susceptibles.

    Susceptibles with no births stay as they are, and so does a count that nothing reads.
    """
    every, sources = np.arange(network.infected.size), network.sources.tolist()
    if isinstance(network, EquationNetwork):
        sources += [c for own in network.incidence.origins.values() for c in own]
    susceptible = np.isin(every, sources) & ~network.infected
    free = _in_populations_of(network, np.isin(every, network.born_into) & ~network.infected)
    if network.system.declaration.infected:
        free |= ~_in_populations_of(network, susceptible)
    read = network.reads(flow.amount for flow in network.live)
    read |= {flow.source for flow in network.live if flow.source is not None}
    return free & ~network.infected & np.isin(every, list(read)), susceptible


def _in_populations_of(network: Network, marked: Array) -> Array:
    found = np.zeros_like(marked)
    for members in network.populations:
        found[members] = marked[members].any()
    return found


def closed_to_imports(network: Network) -> Network:
    """Return the network with no imported cases. A signed one may cancel those by other terms."""
    return network if network.system.declaration.signed else network.without_imports()


def _renewed(network: Network, time: float, initial: Array) -> Array:
    """Return the disease-free counts of a graph, from the search for its steady states."""
    if network.infected[network.born_into].all():
        return initial
    network = network.without_imports()
    _refuse_counts(network, time)
    if network.system.declaration.moves:
        return _settled_with_moves(network, time, initial)
    sums = np.zeros(network.shape)
    sums[: network.stays] = heads = initial[network.home]
    inflow, hazard = network.rates(time, sums)
    clocked = [stay.kernel is not None for stay in network.system.stays]
    if np.allclose(inflow, hazard * heads, rtol=1e-14, atol=0) and not heads[clocked].any():
        return initial
    _require_few(network)
    state = fixed_by_births(network, time)
    return initial if state is None else renewed_counts(network, time, state.sums, initial)


def _refuse_counts(network: Network, time: float | Array) -> None:
    held = network.at(time, network.counts(network.typical()))
    for flow in network.system.counted:
        if flow.rate is not None and np.any(held(flow.rate)):
            raise ModelError(
                f"{flow.place} has a count, and the equilibrium with the births is not found for "
                "a flow that stops when its source runs out.",
                "Pass state='initial' or the people as a dict, or an at= when the count is 0.",
            )


def _require_few(network: Network) -> None:
    if (count := network.stays * network.width) > MAX_COMPARTMENTS:
        raise LimitError(
            f"The disease-free equilibrium needs a matrix of {count:,} stays, groups counted, and "
            f"the limit is {MAX_COMPARTMENTS:,}.",
            GIVE_STATE,
        )


def _settled_with_moves(network: Network, time: float, initial: Array) -> Array:
    """Return the people whom the births keep up. With the rates held, that is a linear system.

    Solving it again at the rates that result is far quicker than Newton's method in many groups.
    """
    _require_few(network)
    counts, healthy = initial, ~network.infected_stays
    # Births in proportion to the people leave their number to the start, which this would forget.
    fixed = not network.reads(node.birth for node in network.system.declaration.nodes)
    for _ in range(100):
        stays = NextGeneration(network, [time], counts[None], followed=~network.infected_sums)
        yields = stays.laplace(0.0)
        visits = matrices.neumann_series(stays.step(yields)[1][0])
        entering = matrices.product(visits, births(network, network.at(time, counts))[healthy])
        heads = np.zeros(healthy.size)
        heads[healthy] = matrices.product(yields[0, : stays.size], entering)
        found = network.heads(heads.reshape(network.stays, -1))
        for members in network.populations:
            own = found[members]
            is_renewed = own.any(axis=0) & np.isfinite(own)
            found[members] = np.where(is_renewed, own, initial[members])
        if not fixed and not np.isclose(found.sum(), initial.sum(), rtol=1e-9, atol=0):
            break
        if np.allclose(found, counts, rtol=1e-12, atol=0):
            return found
        counts = found
    raise ModelError(
        "The disease-free equilibrium is not found where people move between groups and the "
        "births or other rates depend this much on the counts.",
        GIVE_STATE,
    )


def fixed_by_births(network: Network, time: float) -> SteadyState | None:
    """Return the disease-free state, if the initial people can reach just one that is stable."""
    never = network.infected_stays | (unreached(network) if network.species else False)
    try:
        states = populated(network, disease_free_states(network, time, never))
    except NotIsolated:
        return None
    if len(states) > 1:
        roots = [leading_root(linearise(network, time, state.sums, never)) for state in states]
        states = [s for s, root in zip(states, roots, strict=True) if root is None or root.real < 0]
    return states[0] if len(states) == 1 else None


def renewed_counts(network: Network, time: float, sums: Array, initial: Array) -> Array:
    """Return the counts of ``sums`` where a population has births, and else the ``initial``."""
    steady, counts, lines = network.counts(sums), initial.copy(), network.species.keys()
    born = network.turnover(time, np.nan_to_num(sums, posinf=0.0))[0] > 0
    for index, members in enumerate(network.populations):
        renewed = born[..., index, None, :] | bool(lines & set(members))
        own = steady[..., members, :]
        counts[..., members, :] = np.where(
            renewed & np.isfinite(own), own, initial[..., members, :]
        )
    return counts
