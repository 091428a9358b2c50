"""The final size: the people in each compartment as t → ∞.

**One outbreak with constant rates** has a final size equation, which is in ``outbreaks``.

**A model that renews its susceptibles** ends in its stable equilibrium, if that has no rival. Where
its rates or its memory could keep up a cycle round that state, a solution must be seen to reach it.

**Any other** is solved to ever later times, by ``long_solves``. So is one with a lag, a predator or
signed states, under any operator: a lone stable state says too little of where those go.
"""

from contextlib import suppress
from typing import Any

import networkx as nx
import numpy as np

from fracomp.analysis.equilibrium import Equilibrium, may_collapse, with_stability
from fracomp.analysis.long_solves import Attractors, limit_of_solves, observed_end
from fracomp.analysis.markov_chain import unreached
from fracomp.analysis.network import Network
from fracomp.analysis.outbreaks import final_size_equation, reads_only_totals
from fracomp.analysis.state import CompartmentCounts, counts_of
from fracomp.analysis.steady_states import SteadyState, may_die_out, steady_states
from fracomp.analysis.time_dependence import (
    FOR_EVER,
    event_times,
    held_at,
    time_dependent,
    unknown_limit,
    without_limit,
)
from fracomp.integrators.solve import solve_quietly
from fracomp.model import Model, instance_of
from fracomp.plan import plan
from fracomp.support.errors import LimitError, ModelError, Trial

# Fewer cases than this are none at all, and not the trough between two waves.
_NO_CASES = 1e-250


def final_size(model: Model) -> dict[Any, float]:
    """The people in each compartment as t → ∞, to 1e-6 of the population or better.

    For an ad hoc model it is the stable equilibrium, if that is the only one and is isolated. With
    a lag, a predator or signed states, it is the equilibrium that a solution closes in on. Any
    other ad hoc model is refused.

    Args:
        model: Any model that settles, and that has no Python function of time.

    Returns:
        A dict by compartment, in which ``result["R", "0-4"]`` is one group. For the final size
        equation of ML-SIR, see Monteiro and Mazorche (2021c). A compartment that fills for ever
        has ``inf``.

    Raises:
        ModelError: If the model does not settle, or has no limit that can be found.
    """
    instance = instance_of(model)
    plan(instance, "final_size")
    network = Network(instance)
    if (reason := unknown_limit(network)) is not None:
        raise ModelError(
            reason, "Write it as an expression or a Schedule, or solve to the time that matters."
        )
    attractors = Attractors([])
    signed = bool(instance.system.declaration.signed)
    if not signed and (counts := final_size_equation(network)) is not None:
        return CompartmentCounts(network, counts)
    if not _eliminated(model, network):
        attractors = _attractors(network)
    if attractors.certain:
        return CompartmentCounts(network, attractors.stable[0])
    if network.fractional and not (attractors.stable and _needs_a_solve(network)):
        raise ModelError(
            f"This {type(network.symbol.kinds[0]).__name__} model has no single stable equilibrium "
            "and no final size equation, and the curves of an ad hoc model may turn back at any "
            "time, so it has no final size to give.",
            "Solve it to the time that matters, or use a constructive model such as ml_sir.",
        )
    end = observed_end if signed or network.fractional else limit_of_solves
    return CompartmentCounts(network, end(model, network, attractors))


def _needs_a_solve(network: Network) -> bool:
    """Whether a lone stable state is no sign of where the curves go, even in an ad hoc model."""
    return bool(network.system.declaration.signed or network.delays or network.catalysts)


def _eliminated(model: Model, network: Network) -> bool:
    """Whether a schedule has ended every case, as it can if stays have a longest length."""
    heads = (network.transforms[s] for s in np.flatnonzero(network.infected[network.home]))
    bounded = any(transform.ends for row in heads for transform in row)
    if not (bounded and time_dependent(network)) or not (events := event_times(network)).any():
        return False
    solution = solve_quietly(model, events[-1] * np.array([1, 1.001]))
    return bool(counts_of(solution)[:, network.infected].max() < _NO_CASES)


def _attractors(network: Network) -> Attractors:
    """The equilibria in which the model may end. One that can end in none is refused."""
    if (guard := without_limit(network)) is not None:
        if network.system.declaration.signed:
            raise ModelError(
                f"{guard.place}: the {guard.what} keeps changing with time, so the model has no "
                "equilibrium to end in.",
                "Solve it, and look at the late times.",
            )
        if network.born_into:
            raise ModelError(
                f"{guard.place}: the {guard.what} keeps changing with time while births renew "
                "the population, so the model has no equilibrium to end in.",
                "Solve it, and look at the late times.",
            )
        return Attractors([])
    time = held_at(network, FOR_EVER) if time_dependent(network) else 0.0
    if network.system.moving_stays:
        return Attractors([])
    if network.system.counted:
        return _attractors_with_counts(network, time)
    signed = bool(network.system.declaration.signed)
    never = None if signed else unreached(network)
    states, omitted = list[SteadyState](), ""
    with Trial(), suppress(LimitError):  # A solve can do without the search, and its limits.
        states, omitted, *_ = steady_states(network, time, never)
    if not any(steady.isolated for steady in states):
        return Attractors([])
    # With no linearisation, the empty state may draw in a solution whatever the others do.
    collapses = not signed and may_collapse(network, time)
    states = [steady for steady in states if not (collapses and steady.empty)]
    verdicts = [with_stability(network, time, steady, never) for steady in states]
    stable = [steady for steady, verdict in zip(states, verdicts, strict=True) if verdict.stable]
    if len(states) == 1 and verdicts[0].eigenvalue == 0:  # Exactly on the threshold.
        stable = states
    if not stable and not omitted and not collapses and all(one.isolated for one in states):
        if _starts_at_rest(network):
            return Attractors([network.instance.initial], unrivalled=True, certain=True)
        if not any(one.support is None for one in states):  # Those may end in a saddle.
            _refuse_if_all_repel(verdicts)
    if any(one.support is None for one in states):
        return Attractors([one.sums for one in stable if one.isolated])
    unrivalled = len(stable) == 1 and not collapses and _has_no_rival(stable[0], states)
    certain = unrivalled and not _needs_a_solve(network)
    certain = certain and (network.fractional or not _may_cycle(network, time, stable[0]))
    counts = [network.counts(one.sums) for one in stable if one.isolated]
    return Attractors(counts, unrivalled, certain)


def _attractors_with_counts(network: Network, time: float) -> Attractors:
    """The stable equilibria. Only a solution tells which sources run out, so none is certain."""
    stable = []
    with Trial(), suppress(LimitError):
        for steady in steady_states(network, time).found:
            if steady.isolated and with_stability(network, time, steady).stable:
                stable.append(network.in_regime(steady.regime).counts(steady.sums))
    return Attractors(stable)


def _has_no_rival(stable: SteadyState, states: list[SteadyState]) -> bool:
    """Whether every other state lacks a strain or a species of the stable one.

    Such a state is unstable only because it can be invaded. Any other unstable state may be a
    watershed, beyond which lies a cycle or extinction.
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
    if may_die_out(network, time) or not reads_only_totals(network, set()):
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
    if any(node.past is not None for node in network.system.declaration.nodes):
        return False
    heads = network.instance.initial[network.home]
    inflow, hazard = network.rates(0.0, heads)
    return bool(np.array_equal(inflow, (hazard + network.symbol.leak) * heads))


def _refuse_if_all_repel(verdicts: list[Equilibrium]) -> None:
    """Refuse a model whose equilibria are all unstable, unless one has a root of exactly 0.

    Such a root decides nothing, since the terms of higher order may still attract.
    """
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
