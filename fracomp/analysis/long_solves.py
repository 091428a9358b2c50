"""The limit of a model's curves as t → ∞, from solves to ever later times.

The curves are read at times in a constant ratio. There a tail in powers of t is a sum of geometric
series, which Wynn's ε-algorithm takes to its limit. A limit is accepted once two solves agree on
it, and nothing suggests that they have only met a lull.
"""

from typing import NamedTuple

import numpy as np

from fracomp.analysis.characteristic import linearise
from fracomp.analysis.equilibrium import is_linear_at
from fracomp.analysis.network import Network, Regime
from fracomp.analysis.next_generation import NextGeneration
from fracomp.analysis.outbreaks import (
    busy_compartments,
    end_without_cases,
    has_constant_rates,
    paces,
)
from fracomp.analysis.stability import leading_root
from fracomp.analysis.state import counts_of
from fracomp.analysis.time_dependence import FOR_EVER, event_times, time_dependent, without_limit
from fracomp.expressions.tree import ZERO
from fracomp.integrators.solve import solve_quietly
from fracomp.kernels.quadrature import extrapolate
from fracomp.model import Model
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, SolverError, Trial, warn

# The error aimed at, and the largest with which an answer is given, as shares of the population.
_TOLERANCE, _WORST_ERROR = 1e-6, 1e-3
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
# A curve that changes by less than this share of the population has reached its limit.
_AT_REST = 1e-9
# A relative change, or a growth in one typical stay, that is too large to be an error.
_CLEAR = 1e-3


class Attractors(NamedTuple):
    """What the equilibria say of where a model may end."""

    stable: list[Array]
    """The counts of each stable equilibrium that the initial people may reach."""
    unrivalled: bool = False
    """Whether there is just one, and only a cycle could keep them from it."""
    certain: bool = False
    """Whether there is no cycle either."""


class _Run(NamedTuple):
    """One solve. Its arrays of counts are by time, compartment and group."""

    end: float
    curves: Array
    """At times in the ratio ``_RATIO``, counted from the last event."""
    watched: Array
    """At many times in its last half."""
    is_costly: bool
    """Whether its cost grows faster than its span, as that of cohorts does."""

    @property
    def size(self) -> Array:
        """The largest population of each group."""
        return np.maximum(np.abs(self.curves).sum(axis=1).max(axis=0), 1e-300)


def _solved(model: Model, last_event: float, span: float, rtol: float = _TOLERANCE / 100) -> _Run:
    times, watched = last_event + span * _RATIO ** np.arange(-12, 1), last_event + span * _WATCHED
    outputs = np.union1d(times, watched)
    solution = solve_quietly(model, outputs, rtol=rtol, check=False)
    curves, late = (counts_of(solution)[outputs.searchsorted(t)] for t in (times, watched))
    return _Run(times[-1], curves, late, solution.method == "cohort")


def limit_of_solves(model: Model, network: Network, attractors: Attractors) -> Array:
    """The counts by compartment and group as t → ∞, which may be those of a stable state."""
    endless = without_limit(network) is not None
    if not endless and not attractors.stable:
        _refuse_unbounded(network)
    last_event = event_times(network).max(initial=0.0)
    unit = max(last_event / 8, _time_scale(network))
    # No test at one time shows that a rate with no limit has done its last, so start far out.
    span = (128 if endless else 32) * unit
    if attractors.unrivalled:  # A short and rough solve is often enough to rule out a cycle.
        run = _solved(model, last_event, span / 4, _TOLERANCE)
        if (state := _attractor_reached(network, attractors, run)) is not None:
            return state
    may_finish = not (endless or network.born_into or network.system.counted)
    may_finish = may_finish and has_constant_rates(network)
    # An outbreak is often over long before the slowest rate has done its work.
    early = 64 * max(last_event / 8, _time_scale(network, busy_compartments(network)))
    while may_finish and early < span / 4:
        if (rest := _after_the_outbreak(network, _solved(model, last_event, early))) is not None:
            return rest
        early *= 2

    before, error, height, turns = None, np.inf, np.array(np.inf), 0
    while True:
        try:
            run = _solved(model, last_event, span)
        except SolverError:
            if before is None:
                raise
            break
        if (state := _attractor_reached(network, attractors, run)) is not None:
            return state
        if not endless:
            height = _damped_height(run, height)
        if may_finish and (rest := _after_the_outbreak(network, run)) is not None:
            return rest
        filling = _filling(network, run.curves)
        run = run._replace(curves=np.where(filling, 0.0, run.curves))
        finite = _limit(run)
        counts = np.where(filling, np.inf, finite)
        if before is not None and not _more_to_come(network, finite, run, endless):
            gaps = np.subtract(counts, before, np.zeros_like(finite), where=counts != before)
            error = float(np.max(np.abs(gaps) / run.size))
            if error < _TOLERANCE / 4:
                return counts
        before, turns = counts, turns + _turns(run)
        if span > _longest_span(run, endless or turns > 1 or bool(network.delays)) * unit:
            break
        span *= _RATIO if run.is_costly and not endless else _RATIO**3
    if error > _WORST_ERROR:
        raise _unsettled(run)
    if error > _TOLERANCE:
        warn(f"The model settles slowly: its final size is good to {error:.0e} of the population.")
    return counts


def observed_end(model: Model, network: Network, attractors: Attractors) -> Array:
    """As ``limit_of_solves``, for curves that have no tail to extrapolate, or may be negative.

    They must be seen to close in on a stable state. With d/dt they may also come to rest elsewhere.
    """
    last_event = event_times(network).max(initial=0.0)
    unit = max(last_event / 8, _time_scale(network))
    span, height = 32 * unit, np.array(np.inf)
    while True:
        run = _solved(
            model, last_event, span, _TOLERANCE / 1e4 if not network.fractional else _TOLERANCE
        )
        if not _still_changing(network, run.end, _CAPTURED):
            for state in attractors.stable:
                if _closes_in_on(state, run, network.fractional):
                    return state
            if not network.fractional and _is_at_rest(network, run):
                return np.where(np.abs(run.curves[-1]) > _AT_REST * run.size, run.curves[-1], 0.0)
        height = _damped_height(run, height)
        has_waves = bool(network.delays) or not network.fractional or _turns(run)
        if span > _longest_span(run, has_waves) * unit:
            raise _unsettled(run)
        span *= _RATIO**3


def _closes_in_on(state: Array, run: _Run, by_power: bool) -> bool:
    """Whether the run ends at a state. A tail ``by_power`` of time need only be well on its way."""
    held = np.isfinite(state)
    sizes = np.where(
        state != 0, np.abs(state), np.abs(run.curves).max(axis=0) + _AT_REST * run.size
    )
    sizes = np.maximum(sizes, _RIPPLE * run.size * (state == 0))
    offsets = (run.watched[:, held] - state[held]) / sizes[held]
    gaps = np.abs(offsets).max(axis=1, initial=0.0)
    if gaps.max() < _CAPTURED:
        return True
    shrinks = gaps[-1] < _UNDAMPED * gaps[0] and np.all(_swing(offsets) < _CAPTURED)
    return bool(by_power and shrinks and gaps[-1] < _RIPPLE)


def _is_at_rest(network: Network, run: _Run) -> bool:
    """Whether the curves have stopped, in a state that they will not leave after a lull."""
    if np.any(np.ptp(run.watched, axis=0) > _AT_REST * run.size):
        return False
    never = ~run.curves.any(axis=0).ravel()
    none = np.empty((0, never.size))
    root = leading_root(linearise(network, FOR_EVER, run.curves[-1], never, none))
    return root is None or root.real * run.end < _CLEAR


def _unsettled(run: _Run) -> ModelError:
    return ModelError(
        f"The model has not settled by t = {run.end:.3g}, so it has no final size to give.",
        "Solve it, and look at the late times.",
    )


def _longest_span(run: _Run, has_waves: bool) -> float:
    """The span after which to give up, in typical stays."""
    longest = 4e3 if has_waves else 1e5 if run.is_costly else 1e12
    # A population that grows as a power of time never settles, and each solve takes longer.
    first, second, third = run.curves[-3:].sum(axis=(1, 2))
    if third - second > second - first > 0.1 * first:
        return min(longest, 100 if run.is_costly else 1e5)
    return longest


def _turns(run: _Run) -> bool:
    """Whether a curve both rises and falls at the last few times."""
    changes = np.diff(run.curves[-4:], axis=0) / run.size
    return bool(np.any((changes.max(axis=0) > _CAPTURED) & (changes.min(axis=0) < -_CAPTURED)))


def _attractor_reached(network: Network, attractors: Attractors, run: _Run) -> Array | None:
    """The stable state in which the run is seen to end, if there is one."""
    for state in attractors.stable:
        # A compartment that fills for ever has inf, and so any curve is close enough to it.
        allowed = _CAPTURED * np.where(state > 0, state, _TOLERANCE * run.size)
        captured = np.all(np.abs(run.watched - state) <= allowed)
        drifts = attractors.unrivalled and _drifts_to(run.watched, state)
        if (captured or drifts) and not _still_changing(network, run.end, _CAPTURED):
            return state
    return None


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


def _damped_height(run: _Run, earlier: Array) -> Array:
    """The height of each curve's waves, or inf for none. It must be below the ``earlier`` one."""
    height = _swing(run.watched) / run.size
    if np.any((height > _CAPTURED) & (height > _UNDAMPED * earlier)):
        raise ModelError(
            f"The model has not settled by t = {run.end:.3g}: it keeps oscillating, so it has no "
            "final size.",
            "Solve it to see the cycle.",
        )
    return np.where(height > _CAPTURED, height, np.inf)


def _filling(network: Network, curves: Array) -> Array:
    """By compartment and group, the stores that grow at a constant pace while all else rests."""
    earlier, later = np.diff(curves[-3:], axis=0)
    steady = network.stores[:, None] & (np.abs(later - _RATIO * earlier) < _CLEAR * later)
    return steady & (_CLEAR * later > np.abs(later[~steady]).sum())


def _refuse_unbounded(network: Network) -> None:
    """Refuse a population with constant births, in which nobody dies or comes to a store."""
    outlets = {flow.source for flow in network.live if flow.target is None}
    outlets.update(np.flatnonzero(network.stores).tolist())
    first, late = (
        network.at(time, network.instance.initial) for time in (FOR_EVER / 997, FOR_EVER)
    )
    for flow in (f for f in network.live if f.source is None and not network.reads([f.amount])):
        members = next(own for own in network.populations if flow.target in own)
        lasting = late(flow.amount) > first(flow.amount) / 2
        if outlets.isdisjoint(members) and np.any(lasting):
            raise ModelError(
                f"The model has not settled at any time: {flow.place} has births, and nobody dies.",
                "Add a death rate, or solve it to the time that matters.",
            )


def _after_the_outbreak(network: Network, run: _Run) -> Array | None:
    """Where the people end, if constant rates alone are left to move them; else None.

    That spares following a slow rate, such as vaccination or travel, long after the last case.
    """
    counts, busy = run.curves[-1], busy_compartments(network)
    # A few cases in a group that has almost moved away may still be a large share of it.
    size = np.abs(counts).sum(axis=0) if network.system.declaration.moves else run.size
    if np.any(np.abs(counts[busy]).sum(axis=0) > _ROUNDING * size):
        return None
    if _still_changing(network, run.end, _AT_REST):
        return None
    negligible = busy[:, None] | (counts < _ROUNDING * size)
    return end_without_cases(network, np.where(negligible, 0.0, counts))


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
        np.any(np.abs(rates[1:] - rates[-1]) > tolerance * np.abs(rates).max(axis=0))
        for rates in (*network.rates(times[:, None], sums), *map(np.abs, moves))
    )


def _time_scale(network: Network, among: Array | None = None) -> float:
    """The longest lag or typical stay, in all the compartments or in those of a mask."""
    speeds = np.abs(paces(network, 0.0, network.typical()))
    speeds = speeds if among is None else speeds[among[network.home]]
    stay = 1 / float(speeds[speeds > 0].min()) if (speeds > 0).any() else 1.0
    return max([stay, *network.delays])


def _limit(run: _Run) -> Array:
    """Each curve extrapolated to t → ∞."""
    curves, size = run.curves, run.size
    limit = curves[-1].copy()
    changes = np.abs(np.diff(curves[-3:], axis=0))
    # The algorithm would also give a finite "limit" to a curve that grows without bound.
    for c, g in np.argwhere((changes[1] > _AT_REST * size) & (changes[1] < changes[0])):
        with np.errstate(all="ignore"):
            limit[c, g] = np.real(extrapolate(curves[:, c, g].tolist())[0])
    return np.where(limit > _AT_REST * size, limit, 0.0)


def _more_to_come(network: Network, counts: Array, run: _Run, endless: bool) -> bool:
    """Whether a lull would pass for the end: cases can still grow, or a rate has yet to change."""
    curves = run.curves
    rises = np.diff(curves[-4:], axis=0)
    gathering = (np.diff(rises, axis=0, prepend=0) > 0).all(axis=0)
    if np.any(gathering & (rises[-1] > _CLEAR * np.abs(curves[-1]))):
        return True
    if _is_draining(network, curves):
        return True
    if not endless and _still_changing(network, run.end, _CLEAR):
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
    # A group that the cases never reached is shrunk, so that it adds nothing to their growth.
    state = np.where(touched | (counts.sum(axis=0) == 0), counts, counts * 1e-12)
    return bool(NextGeneration(network, [FOR_EVER], state[None]).spectral_radii()[0] > 1 + _CLEAR)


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
    return not trial.failure and root is not None and root.real * _time_scale(network) > _CLEAR
