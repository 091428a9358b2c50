"""The final size: the people in each compartment as t → ∞.

**One outbreak with constant rates.** A susceptible escapes with chance exp(−Z), where Z is the
hazard of infection summed over all time. Z is linear in the numbers ever infected, through Laplace
transforms, which gives the final size equation.

**A model that renews its susceptibles** ends in its stable equilibrium, if that has no rival. Where
its rates or its memory could keep up a cycle round that state, a solution must be seen to reach it.

**Any other** is solved to times in a constant ratio. There a tail in powers of t is a sum of
geometric series, which Wynn's ε-algorithm takes to its limit.
"""

from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.equilibrium import Equilibrium, is_linear_at, may_collapse, with_stability
from fracomp.analysis.network import Network, Regime
from fracomp.analysis.next_generation import NextGeneration
from fracomp.analysis.stability import leading_root, linearise
from fracomp.analysis.state import CompartmentCounts, counts_of
from fracomp.analysis.steady_states import SteadyState, may_die_out, steady_states
from fracomp.analysis.supports import markov_chain, unreached
from fracomp.analysis.time_dependence import (
    FOR_EVER,
    event_times,
    held_at,
    time_dependent,
    unknown_limit,
    without_limit,
)
from fracomp.derivation.history import start_of
from fracomp.derivation.infections import refuse_infections_in_rates
from fracomp.expressions.tree import ZERO, Expr
from fracomp.integrators.solve import solve_quietly
from fracomp.kernels.quadrature import extrapolate
from fracomp.model import Model, instance_of
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError, SolverError, Trial, warn

_TOLERANCE = 1e-6
# Irrational, so that a cycle is never met at one phase and taken for a constant.
_RATIO = np.exp(0.7)
# A solution that stays within this share of a stable equilibrium is taken to end in it.
_CAPTURED = 1e-4
# The last half of each solve is watched for a cycle at these shares of its span, unevenly spaced.
_WATCHED = 0.5 + 0.49 * np.sort(np.arange(1, 201) ** 2 * (np.sqrt(5) - 1) / 2 % 1)
# A swing that keeps this much of its height over a far longer solve will not settle in reach.
_UNDAMPED = 0.9
# Between two waves the cases fall further below their steady number than by this factor.
_SAME_SIZE = 5
# A swing of this share of a count is no sign of a cycle.
_RIPPLE = 0.01
# A change of this share of the population may be the solver's own error.
_ROUNDING = 1e-10


class _Attractors(NamedTuple):
    stable: list[Array]
    """The counts of each stable equilibrium that the initial people may reach."""
    unrivalled: bool = False
    """Whether there is just one, and only a cycle could keep them from it."""
    certain: bool = False
    """Whether there is no cycle either."""


def final_size(model: Model) -> dict[Any, float]:
    """The people in each compartment as t → ∞, to 1e-6 of the population or better.

    Args:
        model: Any model that settles, and that has no Python function of time.

    Returns:
        A dict by compartment, in which ``result["R", "0-4"]`` is one group. For the final size
        equation of ML-SIR, see Monteiro and Mazorche (2021c).

    Raises:
        ModelError: If the model does not settle, or has no limit that can be found.
    """
    network = Network(instance_of(model))
    if (reason := unknown_limit(network)) is not None:
        raise ModelError(
            reason, "Write it as an expression or a Schedule, or solve to the time that matters."
        )
    with Trial() as edges:  # Of an infection written into a rate, only a solution can tell.
        refuse_infections_in_rates(network.instance)
    counts = None if edges.failure else _final_size_equation(network)
    attractors = _Attractors([])
    if counts is None and not edges.failure and not _eliminated(model, network):
        attractors = _attractors(network)
    if attractors.certain:
        counts = attractors.stable[0]
    if counts is None and network.fractional:
        raise ModelError(
            f"This {type(network.symbol.kinds[0]).__name__} model has no single stable equilibrium "
            "and no final size equation, and the curves of an ad hoc model may turn back at any "
            "time, so it has no final size to give.",
            "Solve it to the time that matters, or use a constructive model such as ml_sir.",
        )
    if counts is None:
        counts = _extrapolated_counts(model, network, attractors)
    return CompartmentCounts(network, counts)


def _eliminated(model: Model, network: Network) -> bool:
    """Whether a schedule has ended every case, as it can if stays have a longest length."""
    heads = (network.transforms[s] for s in np.flatnonzero(network.infected[network.home]))
    bounded = any(transform.ends for row in heads for transform in row)
    if not (bounded and time_dependent(network)) or not (events := event_times(network)).any():
        return False
    solution = solve_quietly(model, events[-1] * np.array([1, 1.001]))
    return bool(counts_of(solution)[:, network.infected].max() < 1e-250)


def _attractors(network: Network) -> _Attractors:
    """The equilibria in which the model may end. One that can end in none is refused."""
    if (guard := without_limit(network)) is not None:
        if network.born_into:
            raise ModelError(
                f"{guard.place}: the {guard.what} keeps changing with time while births renew "
                "the population, so the model has no equilibrium to end in.",
                "Solve it, and look at the late times.",
            )
        return _Attractors([])
    time = held_at(network, FOR_EVER) if time_dependent(network) else 0.0
    if network.system.moving_stays:
        return _Attractors([])
    if network.system.counted:
        return _attractors_with_counts(network, time)
    never = unreached(network)
    states, omitted = list[SteadyState](), ""
    with Trial(), suppress(LimitError):  # A solve can do without the search, and its limits.
        states, omitted, _ = steady_states(network, time, never)
    if not any(steady.isolated for steady in states):
        return _Attractors([])
    # With no linearisation, the empty state may draw in a solution whatever the others do.
    collapses = may_collapse(network, time)
    states = [steady for steady in states if not (collapses and steady.empty)]
    verdicts = [with_stability(network, time, steady, never) for steady in states]
    stable = [steady for steady, verdict in zip(states, verdicts, strict=True) if verdict.stable]
    if len(states) == 1 and verdicts[0].eigenvalue == 0:  # Exactly on the threshold.
        stable = states
    if not stable and not omitted and not collapses and all(one.isolated for one in states):
        if _starts_at_rest(network):
            return _Attractors([network.instance.initial], True, True)
        _refuse_if_all_repel(verdicts)
    unrivalled = len(stable) == 1 and not collapses and _has_no_rival(stable[0], states)
    # No solution can confirm the end of an ad hoc model.
    certain = unrivalled and (network.fractional or not _may_cycle(network, time, stable[0]))
    counts = [network.counts(one.sums) for one in stable if one.isolated]
    return _Attractors(counts, unrivalled, certain)


def _attractors_with_counts(network: Network, time: float) -> _Attractors:
    """The stable equilibria. Only a solution tells which sources run out, so none is certain."""
    stable = []
    with Trial(), suppress(LimitError):
        for steady in steady_states(network, time).found:
            if steady.isolated and with_stability(network, time, steady).stable:
                stable.append(network.in_regime(steady.regime).counts(steady.sums))
    return _Attractors(stable)


def _has_no_rival(stable: SteadyState, states: list[SteadyState]) -> bool:
    """An unstable state that lacks a strain of the stable one is merely open to it.

    Any other may be a watershed, beyond which lies a cycle or extinction.
    """
    held = stable.sums > 0
    return stable.isolated and all(one is stable or (one.sums[held] == 0).any() for one in states)


def _may_cycle(network: Network, time: float, stable: SteadyState) -> bool:
    """Whether the model has what can keep up a cycle round a stable state.

    That is a species that breeds, a rate that responds to the counts, or memory on the way back
    to being susceptible.
    """
    if stable.limiting:  # Every flow dies away.
        return False
    if may_die_out(network, time) or not _reads_only_totals(network, set()):
        return True
    heads = zip(network.home.tolist(), network.transforms, strict=False)
    clocked = {c for c, row in heads if not all(transform.exponential for transform in row)}
    onward = (nx.descendants(network.moves, c) for c in clocked if not network.infected[c])
    return stable.endemic and any(
        not later.isdisjoint(network.sources.tolist()) for later in onward
    )


def _starts_at_rest(network: Network) -> bool:
    """Whether nothing ever changes, as the initial people are exactly in an equilibrium."""
    if network.system.terms or network.instance.pulses or time_dependent(network):
        return False
    heads = network.instance.initial[network.home]
    inflow, hazard = network.rates(0.0, heads)
    return bool(np.array_equal(inflow, (hazard + network.symbol.leak) * heads))


def _refuse_if_all_repel(verdicts: list[Equilibrium]) -> None:
    """A root of exactly 0 decides nothing: the terms of higher order may still attract."""
    roots = [verdict.eigenvalue for verdict in verdicts if verdict.eigenvalue]
    if len(roots) < len(verdicts):
        return
    spirals = [root for root in roots if root.imag]
    fate = (
        f"one has the root {spirals[-1]:.4g}, so the model keeps oscillating"
        if spirals
        else "the model has not settled at any time, as it grows or wanders for ever,"
    )
    raise ModelError(
        f"No equilibrium is stable: {fate} and has no final size.",
        "Solve it, and look at the late times.",
    )


def _final_size_equation(network: Network) -> Array | None:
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
    open_ = reached & np.isfinite(most)
    fixed = seeded[open_] + gain[np.ix_(open_, np.isinf(most))].sum(axis=1)
    gain, total = gain[np.ix_(open_, open_)], most[open_]
    # The right side is concave, so Newton's method falls to the root from above.
    for _ in range(200):
        miss = total + gain @ np.expm1(-total) - fixed
        step = np.linalg.solve(np.eye(total.size) - gain * np.exp(-total), miss)
        total = total - step
        if np.all(np.abs(step) <= 1e-14 * total):
            break
    most[open_] = total
    return most


def _is_single_outbreak(network: Network) -> bool:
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
    return not network.born_into and _constant_rates(network)


def _constant_rates(network: Network) -> bool:
    """Whether no rate changes as people move: each reads only totals of closed populations."""
    flows = network.system.flows
    open_ = {flow.source for flow in network.live if flow.target is None}
    open_ |= {*network.born_into, *(flows[pulse.flow].target for pulse in network.instance.pulses)}
    return _reads_only_totals(network, open_)


def _reads_only_totals(network: Network, open_: set[int | None]) -> bool:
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


def _extrapolated_counts(model: Model, network: Network, attractors: _Attractors) -> Array:
    """The counts by compartment and group as t → ∞, which may be those of a stable state."""
    instance, endless = network.instance, without_limit(network) is not None
    if not endless and not attractors.stable:
        _refuse_unbounded(network)
    events = event_times(network).max(initial=0.0)
    unit = max(events / 8, _time_scale(network))
    # No test at one time shows that a rate with no limit has done its last, so start far out.
    far, swings = (128 if endless else 32) * unit, 0
    # A shorter solve is often enough to show that there is no cycle.
    span = far / 4 if attractors.unrivalled else far
    counts, doubt, before = instance.initial, np.inf, None
    height = np.full(counts.shape, np.inf)
    while True:
        times = events + span * _RATIO ** np.arange(-12, 1)
        watched = events + span * _WATCHED
        outputs = np.union1d(times, watched)
        rtol = _TOLERANCE if span < far else _TOLERANCE / 100
        try:
            solution = solve_quietly(model, outputs, rtol=rtol, check=False)
        except SolverError:
            if before is None:
                raise
            break
        curves, late = (counts_of(solution)[outputs.searchsorted(t)] for t in (times, watched))
        end, size = times[-1], np.maximum(curves.sum(axis=1).max(axis=0), 1e-300)
        for state in attractors.stable:
            drifts = attractors.unrivalled and _drifts_to(late, state)
            if (drifts or _is_captured(late, state, size)) and not _still_changing(
                network, end, _CAPTURED
            ):
                return state
        if span < far:
            span = far
            continue
        height, last_height = _swing(late) / size, height
        if not endless and np.any((height > _CAPTURED) & (height > _UNDAMPED * last_height)):
            raise ModelError(
                f"The model has not settled by t = {end:.3g}: it keeps oscillating, so it has no "
                "final size.",
                "Solve it to see the cycle.",
            )
        height = np.where(height > _CAPTURED, height, np.inf)
        rest = None if endless else _after_the_outbreak(network, curves[-1], size, end)
        if rest is not None:
            return rest
        counts = _limit(curves, size)
        if before is not None and not _more_to_come(network, counts, curves, end, endless):
            doubt = float(np.max(np.abs(counts - before) / size))
            if doubt < _TOLERANCE / 4:
                return counts
        before, moves = counts, np.diff(curves[-4:], axis=0) / size
        swings += bool(np.any((moves.max(axis=0) > 1e-4) & (moves.min(axis=0) < -1e-4)))
        slow = solution.method == "cohort"
        longest = 4e3 if endless or swings > 1 else 1e5 if slow else 1e12
        # A population that grows as a power of time never settles, and each solve takes longer.
        first, second, third = curves[-3:].sum(axis=(1, 2))
        if third - second > second - first > 0.1 * first:
            longest = min(longest, 100 if slow else 1e5)
        if span > longest * unit:
            break
        span *= _RATIO if slow and not endless else _RATIO**3
    if doubt > 1e-3:
        raise ModelError(
            f"The model has not settled by t = {end:.3g}, so it has no final size to give.",
            "Solve it, and look at the late times.",
        )
    if doubt > _TOLERANCE:
        warn(f"The model settles slowly: its final size is good to {doubt:.0e} of the population.")
    return counts


def _is_captured(curves: Array, state: Array, size: Array) -> bool:
    """Whether the curves stay close to a state, in the compartments that do not fill for ever."""
    allowed = np.where(state > 0, _CAPTURED * state, _CAPTURED * _TOLERANCE * size)
    return bool(np.all(np.abs(curves - state) <= allowed))


def _drifts_to(curves: Array, state: Array) -> bool:
    """Whether the curves are of a state's size and near it with no waves, however slowly."""
    held = (state > 0) & np.isfinite(state)
    ratios = curves[:, held] / state[held]
    if not held.any() or not np.all((ratios > 1 / _SAME_SIZE) & (ratios < _SAME_SIZE)):
        return False
    gaps = np.abs(np.log(ratios)).max(axis=1)
    return bool(gaps[-1] < _UNDAMPED * gaps[0] and np.all(_swing(ratios) < _RIPPLE))


def _swing(curves: Array) -> Array:
    """The height of each curve that rises and falls by that much several times, and else 0."""
    height = np.ptp(curves, axis=0)
    travelled = np.abs(np.diff(curves, axis=0)).sum(axis=0)
    return np.where(travelled > 4 * height, height, 0.0)


def _refuse_unbounded(network: Network) -> None:
    """Refuse a population that constant births keep filling and that nobody leaves."""
    mortal = {flow.source for flow in network.live if flow.target is None}
    first, late = (
        network.at(time, network.instance.initial) for time in (FOR_EVER / 997, FOR_EVER)
    )
    for flow in (f for f in network.live if f.source is None and not network.reads([f.amount])):
        members = next(own for own in network.populations if flow.target in own)
        lasting = late(flow.amount) > first(flow.amount) / 2
        if mortal.isdisjoint(members) and np.any(lasting):
            raise ModelError(
                f"The model has not settled at any time: {flow.place} has births, and nobody dies.",
                "Add a death rate, or solve it to the time that matters.",
            )


def _after_the_outbreak(network: Network, counts: Array, size: Array, end: float) -> Array | None:
    """Where these people end, if constant rates alone are left to move them; else None.

    That spares following a slow rate, such as vaccination, long after the last case.
    """
    clocked = [stay.compartment for stay in network.system.stays if stay.kernel is not None]
    busy = network.infected | np.isin(np.arange(len(counts)), clocked)
    if network.born_into or np.any(np.abs(counts[busy]).sum(axis=0) > 1e-4 * _TOLERANCE * size):
        return None
    if network.system.counted or network.system.moving_stays:
        return None
    if not _constant_rates(network) or _still_changing(network, end, 1e-9):
        return None
    left = np.where(busy[:, None] | (counts < 0), 0.0, counts)
    sums = np.zeros(network.shape)
    sums[: network.stays] = left[network.home]
    moves, _, stuck = markov_chain(network, FOR_EVER, sums)
    visits, people = matrices.neumann_series(moves), sums[: network.stays].ravel()
    if not np.isfinite(visits).all():
        return None

    def by_compartment(stays: Array) -> Array:
        return network.member @ stays.reshape(network.stays, -1)

    # The cases must stay gone even if each compartment held everyone who will ever enter it.
    most = by_compartment(visits @ people)
    if most[network.infected].any():
        return None
    if network.infections:
        worst = NextGeneration(network, [FOR_EVER], left[None])
        worst.susceptible = most[network.sources].reshape(1, -1)
        if worst.spectral_radii()[0] > 0.99:
            return None
    return by_compartment(visits @ people * stuck)


def _still_changing(network: Network, end: float, tolerance: float) -> bool:
    """Whether a rate after ``end`` differs from its limit."""
    if not time_dependent(network):
        return False
    times = np.concatenate([[0], np.geomspace(end, 1e4 * end, 2000), [FOR_EVER]])
    sums = np.broadcast_to(network.typical(), (times.size, *network.shape))
    if network.system.counted:
        everywhere = np.ones(network.supplied.shape, dtype=bool)
        network = network.in_regime(Regime(stocked=everywhere, empty=~everywhere))
    moves = network.moves_with_ages(times[:, None], sums).values()
    return any(
        np.any(np.abs(rates[1:] - rates[-1]) > tolerance * rates.max(axis=0))
        for rates in (*network.rates(times[:, None], sums), *map(np.abs, moves))
    )


def _time_scale(network: Network) -> float:
    """The longest of the typical stays."""
    hazard = network.total_hazard(0.0, network.typical()).ravel()
    heads = [transform for row in network.transforms[: network.stays] for transform in row]
    speeds = hazard + [0.0 if head.weight.kernel is None else head.rate for head in heads]
    return 1 / float(speeds[speeds > 0].min()) if (speeds > 0).any() else 1.0


def _limit(curves: Array, size: Array) -> Array:
    limit = curves[-1].copy()
    changes = np.abs(np.diff(curves[-3:], axis=0))
    # The algorithm would also give a finite "limit" to a curve that grows without bound.
    for c, g in np.argwhere((changes[1] > 1e-9 * size) & (changes[1] < changes[0])):
        with np.errstate(all="ignore"):
            limit[c, g] = np.real(extrapolate(curves[:, c, g].tolist())[0])
    return np.where(limit > 1e-9 * size, limit, 0.0)


def _more_to_come(
    network: Network, counts: Array, curves: Array, end: float, endless: bool
) -> bool:
    """Whether a lull would pass for the end: cases can still grow, or a rate has yet to change."""
    rises = np.diff(curves[-4:], axis=0)
    gathering = (np.diff(rises, axis=0, prepend=0) > 0).all(axis=0)
    if np.any(gathering & (rises[-1] > 1e-3 * np.abs(curves[-1]))):
        return True
    if _is_draining(network, curves):
        return True
    if not endless and _still_changing(network, end, 1e-3):
        return True
    if not endless and _will_come_back(network, counts, curves):
        return True
    cases = counts[network.infected].sum()
    if endless or not curves[:, network.infected].any() or cases > _TOLERANCE * counts.sum():
        return False
    if not counts[network.sources].any():  # Rates that divide by the living have no value.
        return False
    late = network.at(FOR_EVER, counts)
    demands = (f.rate or ZERO for f in network.system.counted if network.infected[f.source])
    if any(np.all(late(demand)) for demand in demands):
        return False  # A count removes the first few cases at once.
    touched = curves[:, network.infected].any(axis=(0, 1))
    state = np.where(touched | (counts.sum(axis=0) == 0), counts, counts * 1e-12)
    return bool(NextGeneration(network, [FOR_EVER], state[None]).spectral_radii()[0] > 1 + 1e-3)


def _is_draining(network: Network, curves: Array) -> bool:
    """Whether a slow count or move is still emptying a compartment at an undiminished pace."""
    system = network.system
    drained = [flow.source for flow in system.counted if flow.source is not None]
    drained += [c for c, moves in enumerate(system.moves) if moves]
    earlier, later = -np.diff(curves[-3:, drained], axis=0)
    return bool(np.any((later > earlier) & (earlier > _ROUNDING * curves[-1].sum())))


def _will_come_back(network: Network, counts: Array, curves: Array) -> bool:
    """Whether a species that has become too rare to see can grow, in a model with rates alone."""
    seen = (network.supplied > 0) | (curves > 0).any(axis=0)
    rare, sums = (seen & (counts == 0))[network.home], counts[network.home]
    if network.system.counted:
        return False
    if network.system.terms or not rare.any() or not is_linear_at(network, FOR_EVER, sums):
        return False
    with Trial() as trial:
        root = leading_root(linearise(network, FOR_EVER, sums, ~rare.ravel()))
    return not trial.failure and root is not None and root.real * _time_scale(network) > 1e-3
