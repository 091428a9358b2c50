"""The disease-free state and the next-generation matrix in symbols, checked against the numbers."""

from typing import Any

import numpy as np
import sympy

from fracomp.analysis.algebra import USE_NUMBERS, slope_at, solutions, spectral_radius
from fracomp.analysis.disease_free import closed_to_imports, disease_free_counts, unfixed
from fracomp.analysis.equation_generation import generation_of
from fracomp.analysis.network import Network
from fracomp.analysis.state import read_state
from fracomp.analysis.supports import balanced
from fracomp.analysis.symbolic_network import Leaves, State, SymbolicNetwork
from fracomp.expressions.tree import Expr
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError

_MOST_STAYS = 60


def derive(
    network: Network, time: float, has_r0: bool
) -> tuple[SymbolicNetwork, State | None, Any]:
    """The network in symbols, its disease-free state and its R0. The last two may be None."""
    if network.stays * network.width > _MOST_STAYS:
        raise LimitError(
            f"The model has over {_MOST_STAYS} stays, too many for formulas.", USE_NUMBERS
        )
    counts, number = disease_free_counts(network, time, read_state(network, None)), None
    if has_r0:
        number = generation_of(network, np.array([time]), counts[None]).spectral_radii()[0]
    general = SymbolicNetwork(network, time, general=True)
    # A parameter that is 0 is kept as a symbol, unless that changes the disease-free state.
    for keeps_zeros, settles in ((True, True), (False, True), (False, False)):
        symbolic = general if keeps_zeros else SymbolicNetwork(network, time, general=False)
        if (state := _disease_free(symbolic, counts, settles)) is None:
            continue
        if number is not None:
            r0 = _r0(symbolic, state)
            if np.isinf(number) or symbolic.agrees(r0, number):
                return symbolic, state, r0
        elif settles and network.born_into:  # With no infection, the start is of no interest.
            return symbolic, state, None
    if number is not None:
        raise ModelError("No formula was found that agrees with the model's R0.", USE_NUMBERS)
    return general, None, None


def _initial(symbolic: SymbolicNetwork) -> State:
    """The initial people, with the infected returned to the susceptibles."""
    network, counts = symbolic.network, dict.fromkeys(symbolic.keys, sympy.S.Zero)
    healthy = np.where(network.infected[:, None], 0.0, network.instance.initial)
    for c, node in enumerate(symbolic.system.declaration.nodes):
        marked = healthy.copy()  # Adding people to one compartment shows where they are returned.
        marked[c] += 1 + healthy.max()
        for target, group in np.argwhere(network.without_infected(marked) > healthy).tolist():
            counts[target, group] += symbolic.convert(node.initial, group)
    return counts


def _disease_free(symbolic: SymbolicNetwork, expected: Array, settles: bool) -> State | None:
    """The counts that are ``expected`` at the model's values, if the equations give them.

    If it ``settles``, a population with births is in its steady state. Any other is as it starts.
    """
    network, counts = symbolic.network, _initial(symbolic)
    born = {c for c in network.born_into if settles and not network.infected[c]}
    leaving = {flow.source for flow in network.live if not flow.infectious}
    kept = balanced(network, np.array([symbolic.time]), np.ones(network.shape))
    unknowns: State = {}
    totals = []
    is_declared = settles and bool(symbolic.system.declaration.infected)
    free = unfixed(network)[0] & is_declared
    for members, keeps in zip(network.populations, kept, strict=True):
        own = [c for c in members if c in leaving and not network.infected[c]]
        if born.isdisjoint(members) or is_declared:
            own = [c for c in members if free[c]]
        if not own:
            continue
        unknowns |= {(c, g): sympy.Dummy() for c in own for g in symbolic.groups}
        if keeps.all() and network.density_dependent:
            totals += [sum(unknowns[c, g] - counts[c, g] for c in own) for g in symbolic.groups]
    start, counts = counts, counts | unknowns
    equations, terms = _steady_equations(symbolic, counts, unknowns)
    roots = solutions(equations + totals, [*unknowns.values(), *terms])
    if roots is None and network.infected.any():
        raise ModelError("The disease-free state has no closed form.", USE_NUMBERS)
    for root in roots or ():
        # What the equations leave open stays as it starts.
        open_ = {symbol: start[place] for place, symbol in unknowns.items() if symbol not in root}
        state = {place: count.xreplace(root).xreplace(open_) for place, count in counts.items()}
        if all(symbolic.agrees(state[place], expected[place], expected.max()) for place in state):
            return state
    return None


def _steady_equations(
    symbolic: SymbolicNetwork, counts: State, unknowns: State
) -> tuple[list[Any], list[Any]]:
    """What is 0 if the ``unknowns`` are steady, and the symbols that it has for their outflows."""
    system, network = symbolic.system, symbolic.network
    outflows = {
        ("term", system.stays[stay].terms[0], g): sympy.Dummy()
        for c, g in unknowns
        for stay in system.stays_of[c]
        if system.stays[stay].kernel is not None
    }
    leaves, closed, equations = symbolic.leaves(counts, outflows), closed_to_imports(network), []
    for (c, g), count in unknowns.items():
        inflow, hazard = (symbolic.flows(closed, end, c, g, leaves) for end in ("target", "source"))
        heads = sympy.S.Zero
        for stay in system.stays_of[c]:
            if system.stays[stay].kernel is None:
                heads, count = inflow, count * hazard
                continue
            term, outflow = system.stays[stay].terms[0], sympy.S.Zero
            if (entering := inflow * symbolic.convert(network.shares[stay], g, leaves)) != 0:
                heads += entering * symbolic.survival(stay, g, hazard)
                outflow = entering * symbolic.term(term, g, hazard)
            equations.append(outflows["term", term, g] - outflow)
        equations.append(count - heads)
    return equations, list(outflows.values())


def _r0(symbolic: SymbolicNetwork, state: State) -> Any:
    """Each column of the two matrices is what one entrant to an infected stay and group causes."""
    network, system, few = symbolic.network, symbolic.system, sympy.Dummy()
    infected = np.flatnonzero(network.infected[network.home]).tolist()
    stays = [(stay, group) for stay in infected for group in symbolic.groups]
    held = symbolic.leaves(state)
    shares = [symbolic.convert(network.shares[stay], group, held) for stay, group in stays]

    def slopes(exprs: list[Expr], nudged: Leaves) -> Any:
        values = (symbolic.convert(exprs[network.home[stay]], g, nudged) for stay, g in stays)
        found = (slope_at(value, few, {few: sympy.S.Zero}, symbolic.values) for value in values)
        return sympy.Matrix([share * slope for share, slope in zip(shares, found, strict=True)])

    new, onward = sympy.zeros(len(stays)), sympy.zeros(len(stays))
    for column, (stay, group) in enumerate(stays):
        home, terms = system.stays[stay].compartment, system.stays[stay].terms
        hazard = symbolic.flows(network, "source", home, group, held)
        for term in (None, *terms):
            counts = state | {(home, group): few} if term is None else state
            nudged = symbolic.leaves(counts, {("term", term, group): few})
            cases = slopes(network.new_cases, nudged)
            moved = (slopes(network.entering, nudged) - cases).applyfunc(sympy.expand_mul)
            if not terms:  # A loss may be written as a negative gain.
                hazard, moved[column] = hazard - moved[column], 0
            # Only the transforms that something reads need a closed form.
            if any(cases) or any(moved):
                if term is None:
                    value = symbolic.survival(stay, group, hazard)
                else:
                    value = symbolic.term(term, group, hazard)
                new[:, column] += value * cases
                onward[:, column] += value * moved
    return spectral_radius(new, onward)
