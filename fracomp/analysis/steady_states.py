"""The steady states of a network.

Each regime of the counts, and each choice of the strains and species that are present, gives a
support. The equations are solved on each support in turn.

Where the graph cannot show the supports, as in a signed system, right_sides.py finds the roots.
"""

import itertools
from typing import NamedTuple

import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.flow_graph import downstream
from fracomp.analysis.network import Network, Regime
from fracomp.analysis.next_generation import NextGeneration
from fracomp.analysis.regimes import fits_regime, regimes
from fracomp.analysis.right_sides import RightSides, all_roots
from fracomp.analysis.steady_equations import RootSearch, SteadyStateEquations
from fracomp.analysis.supports import NotIsolated, Support, balanced, supports
from fracomp.derivation.infections import refuse_infections_in_rates
from fracomp.support.arrays import Array

# Each strain or species doubles the number of supports.
_MOST_STRAINS, _MOST_SPECIES = 4, 6
# A reproduction number that exceeds 1 by less has an endemic state too small to find.
_INVADES = 1 + 1e-7


class SteadyState(NamedTuple):
    sums: Array
    endemic: bool
    isolated: bool
    limiting: bool
    """Whether it is only approached, as people gather in a stay of infinite mean."""
    support: Support | None
    """None if the state was found from the right-hand sides alone."""
    regime: Regime | None
    conserved: Array | None = None
    """With no support, the weights of the sums that no disturbance changes."""
    on_continuum: bool = False
    """With no support, whether it stands for a continuum of states."""

    @property
    def empty(self) -> bool:
        return not self.sums.any()


class SteadyStates(NamedTuple):
    found: list[SteadyState]
    """The disease-free states, and then the rest by their number of cases."""
    omitted: str
    """Which equilibria were not sought, as the model has too many strains or species."""
    invades: bool
    """Whether a strain can invade the first disease-free state, and could then last."""
    too_many: bool = False
    """Whether the right-hand sides have more roots than are listed."""


def steady_states(network: Network, time: float, never: Array | None = None) -> SteadyStates:
    """Return the steady states in which the stays marked in ``never`` are empty."""
    if (equations := _right_sides(network, time)) is not None:
        return _roots_of(equations)
    searches = [_search(network.in_regime(one), time, never) for one in regimes(network, time)]

    def order(state: SteadyState) -> tuple[float, bool]:
        cases = network.in_regime(state.regime).counts(state.sums)[network.cases]
        return float(cases.sum()), state.empty

    found = sorted((state for search in searches for state in search.found), key=order)
    omitted = max((search.omitted for search in searches), key=len)
    # A count that takes cases can hold off a strain that the rates alone would let in.
    return SteadyStates(found, omitted, len(searches) == 1 and searches[0].invades)


def continuum_of(network: Network, time: float) -> list[SteadyState]:
    """Return a state on a continuum that the supports cannot show, as of neutral competitors."""
    if network.infections or not _has_rates_alone(network) or network.system.declaration.moves:
        return []
    found = _roots_of(RightSides(network, time)).found
    return [state for state in found if state.on_continuum]


def _has_rates_alone(network: Network) -> bool:
    system = network.system
    return not (system.terms or system.counted or network.stays > len(system.compartments))


def _right_sides(network: Network, time: float) -> RightSides | None:
    """Return the equations, if the graph does not show who may be absent and what is conserved."""
    system = network.system
    if system.declaration.signed:
        return RightSides(network, time)
    # The strains are read from the infectivities, and these would miss an infection in a rate.
    has_hidden_strain = any(network.infected[one.target] for one in network.catalysts)
    if not _has_rates_alone(network):
        if has_hidden_strain:
            refuse_infections_in_rates(network.instance)
        return None
    if has_hidden_strain:
        return RightSides(network, time)
    if network.infections or system.declaration.moves or not network.density_dependent:
        return None
    # A reaction conserves atoms, which need not be the total of any population.
    equations = RightSides(network, time)
    weights = equations.invariants(np.ones(network.shape, dtype=bool), any_past=False)
    weights = weights.reshape(-1, *network.shape)
    are_totals = all(
        np.allclose(weights[:, members], weights[:, members[:1]]) for members in network.populations
    )
    counted = np.abs(weights).any(axis=2) @ network.population_sums.T
    return None if are_totals and (counted.sum(axis=1) == 1).all() else equations


def _roots_of(equations: RightSides) -> SteadyStates:
    network, (roots, too_many), found = equations.network, all_roots(equations), []
    for point, isolated, conserved in roots:
        sums = equations.filled(equations.sums(point))
        # Where a store comes to rest depends on the course of the solution.
        is_fixed = isolated and bool(np.isinf(sums[~equations.free]).all())
        endemic = bool(sums[network.cases].any())
        state = SteadyState(sums, endemic, is_fixed, False, None, None, conserved, not isolated)
        found.append(state)

    def order(state: SteadyState) -> tuple[float, ...]:
        values = state.sums[equations.free]
        return float(state.sums[network.cases].sum()), -float(values.sum()), *(-values)

    return SteadyStates(found if too_many else sorted(found, key=order), "", False, too_many)


def _search(network: Network, time: float, never: Array | None) -> SteadyStates:
    """Return the steady states of one regime."""
    extinctions, complete = extinctions_of(network, time, never)
    found = disease_free_states(network, time, never)
    omitted = [] if complete else ["some species or groups have died out"]
    invades = False
    if network.infected.any():
        strains, invades, many = _strains(network, time, populated(network, found))
        if many:
            omitted.append("only some strains, or some groups that never meet, have cases")
        choices = (others | extinct for extinct in extinctions for others in strains)
        endemic = [absent for absent in choices if (network.infected_stays & ~absent).any()]
        found += _distinct(network, time, endemic)
    found = [state._replace(isolated=state.isolated and complete) for state in found]
    return SteadyStates(found, ", or in which ".join(omitted), invades)


def disease_free_states(
    network: Network, time: float, never: Array | None = None
) -> list[SteadyState]:
    """Return the states with nobody infected, those with the most species first."""
    extinctions = extinctions_of(network, time, never)[0]
    return _distinct(network, time, [network.infected_stays | one for one in extinctions])


def populated(network: Network, states: list[SteadyState]) -> list[SteadyState]:
    """Return the ``states``, without the one in which every species has died out."""
    return [state for state in states if not (state.empty and network.species)]


def may_die_out(network: Network, time: float) -> bool:
    """Whether some species has births that need parents, and that do not just replace deaths."""
    extinctions, complete = extinctions_of(network, time, None)
    return not complete or any(absent.any() for absent in extinctions)


def extinctions_of(network: Network, time: float, never: Array | None) -> tuple[list[Array], bool]:
    """Return the sets of stays that may be empty for want of parents, and whether that is all."""
    found, complete = _without_species(network, time, never)
    units = _catalysts(network, time)
    choices = {absent.tobytes(): absent for absent in found}
    for unit in units if complete else ():
        choices |= {(absent | unit).tobytes(): absent | unit for absent in choices.values()}
        if len(choices) > 2**_MOST_SPECIES:
            return found, False
    return list(choices.values()), complete


def _catalysts(network: Network, time: float) -> list[Array]:
    """Return the stays of each catalyst, in each set of groups that mix."""
    groups = np.tile(np.arange(network.width), network.stays)
    return [
        network.stays_in(compartments) & np.isin(groups, together)
        for compartments in dict.fromkeys(one.compartments for one in network.catalysts)
        for together in network.mixing_groups(time, min(compartments))
    ]


def _without_species(
    network: Network, time: float, never: Array | None
) -> tuple[list[Array], bool]:
    groups, lines = np.tile(np.arange(network.width), network.stays), network.species
    none = np.zeros(groups.size, dtype=bool) if never is None else never
    if not lines:
        return [none], True
    # Where births replace deaths whatever the state, the initial people set the total.
    kept = balanced(network, np.array([time]), np.ones(network.shape))
    # A unit is a species in some groups that mix. It lives or dies out as one.
    units = [
        network.stays_in(lines[c]) & np.isin(groups, together)
        for members, row in zip(network.populations, kept, strict=True)
        for c in sorted(lines.keys() & members)
        for together in network.mixing_groups(time, c)
        if not row[together].all()
    ]
    if len(units) > _MOST_SPECIES:
        return [none], False
    parentless = downstream(network.moves, set(network.born_into) - lines.keys())
    others = network.stays_in(parentless) & ~network.infected_stays
    found = []
    for alive in sorted(itertools.product([True, False], repeat=len(units)), key=sum, reverse=True):
        fed = np.any([others, *itertools.compress(units, alive)], axis=0)
        found.append(none | np.any([none, *units], axis=0) & ~fed)
    return found, True


def _strains(
    network: Network, time: float, free: list[SteadyState]
) -> tuple[list[Array], bool, bool]:
    """Return the infected stays that each set of strains leaves empty.

    Also return whether a strain can invade the first of the ``free`` states, and whether there were
    too many strains to list every set.
    """
    infected = network.infected_stays
    typical = NextGeneration(network, [time], network.counts(network.typical())[None])
    links, stays = typical.links(), typical.sums[: typical.size]
    leads = matrices.reachability(links)
    if network.system.declaration.moves:  # Cases also come to groups in which nobody is infected.
        leads = matrices.reachability(links | (typical.laplace(0.0)[0, : typical.size] > 0))
    # A strain is a set of infected stays that lead to each other.
    strains = [own for own in matrices.strong_components(links) if links[np.ix_(own, own)].any()]
    invading = strains
    if free:
        counts = np.nan_to_num(network.counts(free[0].sums), posinf=0.0)
        invasion = NextGeneration(network, [time], counts[None])
        gains = invasion.loops(invasion.laplace(0.0))[0]
        invading = [s for s in strains if matrices.spectral_radius(gains[np.ix_(s, s)]) > _INVADES]
    sizes = range(1, len(strains) + 1)
    many = len(strains) > _MOST_STRAINS
    choices = [invading] if many else [c for n in sizes for c in itertools.combinations(strains, n)]
    present = [leads[:, [own[0] for own in choice]].sum(axis=1) > 0 for choice in choices]
    if not free:  # Cases are imported.
        present.append(np.ones(stays.size, dtype=bool))
    # Cases who come to rest keep an infection going only if they never stop infecting.
    lifelong = np.zeros_like(infected)
    lifelong[stays] = np.isinf(typical.step(typical.laplace(0.0))[0][0]).any(axis=0)
    found = []
    for chosen in {tuple(row): row for row in present if row.any()}.values():
        absent = infected.copy()
        absent[stays[chosen]] = False
        flowing = (support.flowing for support in supports(network, time, absent))
        if any((stays & infected).any() or (lifelong & ~absent).any() for stays in flowing):
            found.append(absent)
    return found, bool(found and free and invading), bool(found) and many


def _distinct(network: Network, time: float, choices: list[Array]) -> list[SteadyState]:
    """Return the steady states in which one of these sets of stays is empty, each once."""
    found: list[SteadyState] = []
    # The states in which a catalyst dies out are those of another choice, if all were listed.
    needed = _catalysts(network, time)
    needed = [unit for unit in needed if any(absent[unit].all() for absent in choices)]
    for absent in {choice.tobytes(): choice for choice in choices}.values():
        for support in supports(network, time, absent, needed):
            for new in _on_support(network, time, support, found):
                heads = (old.sums[: network.stays] for old in found)
                if not any(np.allclose(new.sums[: network.stays], old, 1e-5, 0) for old in heads):
                    found.append(new)
    return found


def _on_support(
    network: Network, time: float, support: Support, known: list[SteadyState]
) -> list[SteadyState]:
    # A compartment may grow for ever, as the dead do, only if no flow depends on it.
    filling = network.home[np.isinf(support.resting).reshape(network.stays, -1).any(axis=1)]
    if filling.size and network.reads(flow.amount for flow in network.live) & set(filling):
        return []
    if not all(network.symbol.of(stays).shared for stays, _ in support.totals):
        raise NotIsolated(
            "With unequal Caputo orders, or unequal orders of any operator, a closed "
            "population does not keep its total, so nothing fixes the size of an equilibrium.",
            "Give the compartments one order, or add births and deaths.",
        )
    endemic = bool((network.infected_stays & ~support.absent).any())
    equations = SteadyStateEquations(network, time, support)
    search, limiting, found = RootSearch(equations), bool(equations.endless.any()), []
    for logs in search.endemic([old.sums for old in known]) if endemic else search.disease_free():
        sums = equations.limit(logs) if limiting else equations.sums(logs)
        if not (limiting or equations.is_at_rest(sums)):
            continue
        if not endemic:  # Logarithms would leave 999,999.9999999995 of a million people.
            sums.flat[:] = [float(f"{value:.14g}") for value in sums.flat]
        sums, isolated = equations.filled(sums), support.isolated
        if fits_regime(network, sums):
            found.append(SteadyState(sums, endemic, isolated, limiting, support, network.regime))
    return sorted(found, key=lambda steady: -steady.sums[: network.stays].sum())
