"""Where people end in a model with constant rates and no births.

**During one outbreak**, a susceptible escapes with chance exp(−Z), where Z is the hazard of
infection summed over all time. Z is linear in the numbers ever infected, through Laplace
transforms, which gives the final size equation.

**After the last case**, people move as a Markov chain does, and its limit needs no solve.
"""

from collections import Counter

import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.markov_chain import markov_chain
from fracomp.analysis.network import Network
from fracomp.analysis.next_generation import NextGeneration
from fracomp.analysis.time_dependence import FOR_EVER, time_dependent
from fracomp.derivation.history import start_of
from fracomp.expressions.tree import Expr
from fracomp.support.arrays import Array
from fracomp.support.errors import Trial

_MOST_ITERATIONS = 200
_ROUNDING = 1e-14
# The cases stay gone if their reproduction number never exceeds this.
_SUBCRITICAL = 0.99
# This many squarings cover rates that differ by a factor of 1e25.
_MOST_SQUARINGS = 90
_STEPS_PER_SQUARING = 4
# A clock with this chance of ringing always rings, but for the error of a quadrature.
_SURE = 1 - 1e-8
# A group has emptied if it keeps less than this share of its people.
_EMPTIED = 0.01
# A smaller share of the population is taken as 0, since a division by it could overflow.
_NOBODY = 1e-100


def final_size_equation(network: Network) -> Array | None:
    """The final counts by compartment and group, or None if the equation does not apply."""
    if not _is_single_outbreak(network):
        return None
    instance, width = network.instance, network.width
    start = start_of(instance)
    shares = network.table(network.at(0, instance.initial), network.shares, ())
    entered = (start.heads + (network.supplied - instance.initial)[network.home] * shares).ravel()
    # With no pressure the chain leaves the susceptibles where they are.
    healthy = np.zeros(network.shape)
    healthy[: network.stays] = network.without_infected(instance.initial)[network.home] * shares
    moves, _, stuck = markov_chain(network, 0.0, healthy)
    visits = matrices.neumann_series(moves)
    if np.isinf(visits).any():
        return None  # People circle for ever.
    if network.infections:
        sources = network.home.searchsorted(network.sources)
        source = (sources[:, None] * width + np.arange(width)).ravel()
        into = network.home[:, None] == network.targets
        entry = np.kron(into, np.eye(width)) * shares.reshape(-1, 1)
        generation = NextGeneration(network, [0.0], instance.initial[None])
        stays = generation.sums[generation.owner]
        exposure = matrices.multiply(generation.force[0], generation.laplace(0.0))
        # The edges out of one compartment share a pressure, so they split its cases by their rates.
        same = (source[:, None] == source).astype(float)
        strength = generation.force[0].sum(axis=1)
        split = strength / np.where(strength > 0, same @ strength, 1.0)
        hazard = matrices.product(same, matrices.product(exposure, visits[stays]))
        people = entered[source] * split
        seeded = matrices.product(hazard, entered[:, None])[:, 0]
        total = _total_hazard(matrices.multiply(matrices.product(hazard, entry), people), seeded)
        escaped = entered[source] * np.exp(-total)
        entered = entered + entry @ (people * -np.expm1(-total))
        entered[source] = escaped
    return network.member @ (visits @ entered * stuck).reshape(network.stays, width)


def _total_hazard(gain: Array, seeded: Array) -> Array:
    """The root of Z = gain·(1 − exp(−Z)) + seeded that an outbreak reaches."""
    reached = matrices.reachability(gain)[:, seeded > 0].any(axis=1)
    most = np.where(reached, gain[:, reached].sum(axis=1) + seeded, 0.0)
    finite = reached & np.isfinite(most)
    fixed = seeded[finite] + gain[np.ix_(finite, np.isinf(most))].sum(axis=1)
    gain, total = gain[np.ix_(finite, finite)], most[finite]
    # The right side is concave, so Newton's method falls to the root from above.
    for _ in range(_MOST_ITERATIONS):
        miss = total + gain @ np.expm1(-total) - fixed
        step = np.linalg.solve(np.eye(total.size) - gain * np.exp(-total), miss)
        total = total - step
        if np.all(np.abs(step) <= _ROUNDING * total):
            break
    most[finite] = total
    return most


def _is_single_outbreak(network: Network) -> bool:
    """Whether the rates are constant, and susceptibles only ever leave, by infection alone."""
    system, instance = network.system, network.instance
    if system.counted or system.declaration.moves:
        return False
    if network.fractional or time_dependent(network) or start_of(instance).entering.any():
        return False
    pressures = {flow.source: flow.pressure for flow in system.flows if flow.infectious}
    if any(network.infected[source] for source in pressures):
        return False
    if any(system.flows[pulse.flow].target in pressures for pulse in instance.pulses):
        return False
    moves = (flow for flow in network.live if flow.source is not None)
    if any(f.target in pressures or f.pressure != pressures.get(f.source) for f in moves):
        return False
    return not network.born_into and has_constant_rates(network)


def has_constant_rates(network: Network) -> bool:
    """Whether no rate changes as people move: each reads only totals of closed populations."""
    if network.delays:
        return False
    flows = network.system.flows
    open_ = {flow.source for flow in network.live if flow.target is None}
    open_ |= {*network.born_into, *(flows[pulse.flow].target for pulse in network.instance.pulses)}
    return reads_only_totals(network, open_)


def reads_only_totals(network: Network, open_: set[int | None]) -> bool:
    """Whether rates read only the totals of populations that have no compartment in ``open_``."""
    evaluate = network.instance.evaluate
    needs, definitions = evaluate.parameters.needs, evaluate.parameters.definitions

    def summands(expr: Expr) -> list[Expr]:
        if expr.op == "parameter":
            return summands(definitions[expr.value])
        return [one for arg in expr.args for one in summands(arg)] if expr.op == "add" else [expr]

    def constant(expr: Expr) -> bool:
        parts = [part for part in summands(expr) if "state" in needs(part)]
        counted = Counter(part.value for part in parts if part.op == "count")
        for members in network.populations:
            times = {counted[network.system.compartments[c]] for c in members}
            if times != {0} and (len(times) > 1 or open_.intersection(members)):
                return False
        return all(vanishes(part) or all(map(constant, part.args)) for part in parts)

    def vanishes(expr: Expr) -> bool:
        factors = expr.args if expr.op == "mul" else ()
        return any(not needs(factor) and not np.any(evaluate(factor)) for factor in factors)

    return all(constant(guard.value) for guard in network.system.guards)


def end_without_cases(network: Network, counts: Array) -> Array | None:
    """Where these people end under the last rates, or None if the cases could come back.

    Nobody in ``counts`` may be in one of the ``busy_compartments``.
    """
    sums = np.zeros(network.shape)
    sums[: network.stays] = counts[network.home]
    if network.system.declaration.moves:
        return _end_with_moves(network, sums)
    moves, _, stuck = markov_chain(network, FOR_EVER, sums)
    visits = matrices.neumann_series(moves)
    if not np.isfinite(visits).all():
        return None
    entrants = (visits @ sums[: network.stays].ravel()).reshape(network.stays, -1)
    # The cases must stay gone even if each compartment held everyone who will ever enter it.
    most = network.member @ entrants
    if most[network.infected].any():
        return None
    if network.infections:
        worst = NextGeneration(network, [FOR_EVER], counts[None])
        worst.susceptible = most[network.sources].reshape(1, -1)
        if worst.spectral_radii()[0] > _SUBCRITICAL:
            return None
    return network.member @ (entrants * stuck.reshape(entrants.shape))


def _end_with_moves(network: Network, sums: Array) -> Array | None:
    """As ``end_without_cases``, for people who may travel between groups for ever.

    They follow linear equations, in which a rate may stand for a clock that decides nothing. The
    groups change in size, so the reproduction number is checked all along that course.
    """
    system = network.system
    rates = [flow.rate for flow in system.flows if flow.rate and not flow.infectious]
    rates += [move.rate for moves in system.moves for move in moves]
    if network.reads([*rates, *network.shares]):
        return None
    moves, dies, _ = markov_chain(network, FOR_EVER, sums)
    people = sums[: network.stays].ravel()
    reached = matrices.reachability(moves)[:, people > 0].any(axis=1)
    if (reached & network.infected_stays).any() or _clocks_decide(network, moves, dies, people):
        return None
    hazard = paces(network, FOR_EVER, sums).ravel() * reached
    generator = np.zeros((people.size + 1,) * 2)  # Its last state holds the dead.
    generator[:, :-1] = np.vstack([moves - np.eye(people.size), dies]) * hazard
    course = _course(generator, np.append(people, 0.0))[:, :-1]
    course = np.where(course > _NOBODY * people.sum(), course, 0.0)
    counts = network.member @ course.reshape(-1, network.stays, network.width)
    if not network.infections:
        return counts[-1]
    # A rate may divide by the size of a group that empties. Its cases must then fall the faster.
    first, last = counts[[0, -1]].sum(axis=1)
    shrinking = network.density_dependent and np.any(last < _EMPTIED * first)
    with Trial():
        generation = NextGeneration(network, np.full(len(counts), FOR_EVER), counts)
        if generation.spectral_radii(-hazard.max() if shrinking else 0.0).max() <= _SUBCRITICAL:
            return counts[-1]
    return None


def _clocks_decide(network: Network, moves: Array, dies: Array, people: Array) -> bool:
    """Whether the time that people spend in a stay with a clock bears on where they end.

    It does not if the clock is sure to ring, and they then leave for good, are never susceptible
    again, and have only one end: death, or one closed class of the chain.
    """
    system, leads = network.system, matrices.reachability(moves)
    mortal = leads[dies > 0].any(axis=0)
    in_closed_class = np.asarray(~mortal & ~(leads & ~leads.T).any(axis=0))
    classes = [own[0] for own in matrices.strong_components(moves) if in_closed_class[own[0]]]
    ends = leads[classes].sum(axis=0) + mortal
    susceptible_later = network.stays_in(network.sources.tolist()) @ leads
    for index in np.flatnonzero(leads[:, people > 0].any(axis=1)).tolist():
        stay = system.stays[index // network.width]
        if stay.kernel is None:
            continue
        clock = network.transforms[network.stays + stay.terms[0]][index % network.width]
        # Counts do not say which of a compartment's branches its people are in.
        branch_unknown = people[index] > 0 and len(system.stays_of[stay.compartment]) > 1
        if branch_unknown or clock.real(np.zeros(())) < _SURE:
            return True
        if ends[index] != 1 or in_closed_class[index] or susceptible_later[index]:
            return True
    return False


def paces(network: Network, time: float, sums: Array) -> Array:
    """By stay and group, the hazard of leaving plus the typical rate of its clock."""
    clocks = [
        [0.0 if head.weight.kernel is None else head.rate for head in row]
        for row in network.transforms[: network.stays]
    ]
    return network.total_hazard(time, sums) + clocks


def _course(generator: Array, start: Array) -> Array:
    """The solution of x' = generator·x at ever longer intervals, until it reaches its limit.

    The columns of each step are scaled to sum to 1, which keeps rounding from growing.
    """
    from scipy.linalg import expm

    fastest = -generator.diagonal().min()
    step, states = np.maximum(expm(generator / (fastest or 1.0)), 0.0), [start]
    for _ in range(_MOST_SQUARINGS):
        for _ in range(_STEPS_PER_SQUARING):
            states.append(step @ states[-1])
        before, step = step, step @ step
        step /= step.sum(axis=0)
        if np.allclose(before, step, rtol=100 * _ROUNDING, atol=_ROUNDING**2):
            break
    return np.array(states)


def busy_compartments(network: Network) -> Array:
    """Whether each compartment must be empty before ``end_without_cases`` can take over."""
    if network.system.declaration.moves:
        return network.infected
    clocked = [stay.compartment for stay in network.system.stays if stay.kernel is not None]
    return network.infected | np.isin(np.arange(network.infected.size), clocked)
