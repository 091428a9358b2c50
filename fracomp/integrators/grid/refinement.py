"""Choosing the grid's step, and halving it until the error is small enough."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fracomp.derivation.binding import Bound
from fracomp.derivation.system import once_per_system
from fracomp.integrators import radau
from fracomp.integrators.grid.blocks import ON_GRID
from fracomp.integrators.grid.driver import LAG_EFFORT, Grid, GridSolve, Unresolved
from fracomp.integrators.grid.step import step_of
from fracomp.integrators.signals import switch_times, tabulate_signals
from fracomp.integrators.trajectory import Record, Trajectory, distance, finish, without_negatives
from fracomp.integrators.troughs import find_lineages
from fracomp.operators import plain_order
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError, SolverError, held_warnings

MAX_STEPS = 2_000_000
"""For one group. With more, the limit is as many times lower."""
MOST_EFFORT = 2e6
"""No run is longer than this, for every 100 compartments: some seconds."""
_COHORT_EFFORT = 1e4
"""About what the cohort integrator takes on a long run, for each stay and group."""
_FEWEST_STEPS = 150
_LARGEST_DIP = 1e-4
"""A compartment that falls below 0 by this share of its size has a rate too fast for the step."""

_lineages_of = once_per_system(find_lineages)

Reference = Callable[[], tuple[Trajectory, float]]
"""A solve by the adaptive steps, and its error."""


class Refined(NamedTuple):
    trajectory: Trajectory
    error: float
    step: float
    """The longest that was found to have that error."""


def obstacle(bound: Bound) -> str | None:
    """Why the grid cannot solve this system, if it cannot."""
    if any(plain_order(operator) is None for operator in bound.operators.flat):
        return "of the ad hoc operators, it has only the Caputo derivative"
    for stay in bound.system.moving_stays:
        name = bound.system.compartments[bound.system.stays[stay].compartment]
        return f"people in {name!r} take their ages between groups, whose pasts it keeps apart"
    for flow in bound.system.counted:
        return f"{flow.place} has a count, and equal steps cannot stop where its source runs out"
    return None


def _lie_on(times: Array, h: float) -> Array:
    return np.abs(times / h - np.rint(times / h)) <= ON_GRID


def _common_step(times: Array, longest: float, shortest: float) -> float | None:
    """The longest step that divides ``longest`` and all of ``times``, down to ``shortest``."""
    h, parts = longest, 1
    while h >= shortest:
        if (lies := _lie_on(times, h)).all():
            return h
        parts *= max(2, Fraction(times[lies.argmin()] / h).limit_denominator(10**5).denominator)
        h = longest / parts
    return None


def _entries(bound: Bound, end: float) -> Array:
    """The times at which a schedule or an expression of time switches, or a pulse arrives."""
    pulses = [pulse.time for pulse in bound.pulses if pulse.time <= end]
    return np.append(switch_times(bound, step_of(bound).program, end), pulses)


def _ages(bound: Bound, end: float) -> Array:
    """The ages at which a weight breaks."""
    weights = {id(weight): weight for row in bound.weights for weight in row}
    ages = np.concatenate([[], *(weight.breaks() for weight in weights.values())])
    return ages[ages <= end]


def _affordable_steps(bound: Bound, end: float, effort: float) -> float:
    """Each step costs its instructions, and a lag for every step up to the last break."""
    each = bound.width * (0.02 * len(step_of(bound).plan.code) + 0.2)
    lags = bound.width * LAG_EFFORT * _ages(bound, end).max(initial=0) / end
    return min(
        MAX_STEPS / bound.width, 2 * effort / (each + math.sqrt(each**2 + 4 * lags * effort))
    )


def first_step(
    bound: Bound, times: Array, rtol: float, most: float, at_most: float
) -> tuple[float, bool]:
    """A step to start from, and whether nothing can hide between the nodes of its halves.

    That needs every output, event and break of a kernel on the grid, within ``most`` steps, and
    no function of time that changes faster. A rate that switches with the state may do so anywhere.
    """
    end, program = float(times[-1]) or 1.0, step_of(bound).program
    entries, longest = _entries(bound, end), end / _FEWEST_STEPS
    if not program.is_stepwise:
        signals = tabulate_signals(bound, program, end, 1e3 * rtol)
        entries = np.append(entries, signals.jumps)
        longest = min(longest, np.diff(signals.edges).min())
    plain = longest * most >= end and not program.wiring.kinks.size
    longest = longest if longest * most >= end else end / _FEWEST_STEPS
    longest = min(longest, at_most)
    for count in (3, 2, 1):
        wanted = np.concatenate((entries, _ages(bound, end), times)[:count])
        unit = wanted[wanted > 0].min(initial=end)
        if h := _common_step(wanted, float(unit), end / most):
            return h / 2 ** max(0, math.ceil(math.log2(h / longest) - 1e-9)), plain and count == 3
    return longest, False


def check_step(bound: Bound, end: float, dt: float) -> None:
    """Refuse a fixed step that is too short, or that an event falls inside."""
    if end / dt * bound.width > MAX_STEPS:
        raise LimitError(
            f"dt={dt:g} takes {end / dt:.4g} steps to t = {end:g}, and the grid's limit is "
            f"{MAX_STEPS // bound.width:,}.",
            "Use a longer step.",
        )
    events = bound.events[bound.events < end]
    for time in events[~_lie_on(events, dt)]:
        better = _common_step(events, dt, end * bound.width / MAX_STEPS)
        raise ModelError(
            f"A schedule or pulse acts at t = {time:.12g}, between two steps of dt={dt:g}.",
            f"Use dt={better:.15g}, or leave out dt." if better else "Leave out dt and method.",
        )


def grid_trajectory(
    solve: GridSolve, times: Array, rtol: float, rows: Array | slice = slice(None)
) -> Trajectory:
    """The result at ``times``, which are those ``rows`` of the outputs."""
    values, highest = solve.outputs[rows], np.zeros(solve.outputs.shape[1:])
    highest[: len(solve.highest)] = solve.highest
    written = np.array([times.size])
    record = Record(
        times.copy(),
        values,
        written,
        solve.peaks[1],
        solve.peaks[0],
        highest,
        solve.frame.members,
        solve.frame.first_member,
    )
    return finish(record, solve.grid.step.program, values[-1], rtol)


def suits(bound: Bound, end: float, dt: float) -> bool:
    """Whether steps of ``dt`` keep their order, as nothing switches or hides within one."""
    if obstacle(bound) or end / dt * bound.width > MAX_STEPS:
        return False
    program, breaks = step_of(bound).program, [_entries(bound, end), _ages(bound, end)]
    if not program.is_stepwise:
        signals = tabulate_signals(bound, program, end or dt, 1e-3)
        breaks.append(signals.jumps)
        if np.diff(signals.edges).min() < min(dt, end):
            return False
    return not program.wiring.kinks.size and bool(_lie_on(np.concatenate(breaks), dt).all())


def solve_with_step(bound: Bound, times: Array, dt: float, strict: bool = False) -> Trajectory:
    """With ``strict``, a step that takes a head count well below 0 counts as unresolved."""
    span = float(times[0]), float(times[-1])
    solve = Grid(bound, times, dt, 1e-8)(bound, span=span)
    trajectory, lift = without_negatives(bound, grid_trajectory(solve, times, 1e-9))
    if strict and lift > _LARGEST_DIP:
        raise Unresolved(f"Steps of dt={dt:g} take a compartment below 0.")
    return trajectory


def converged(bound: Bound, times: Array, rtol: float) -> Reference:
    """The adaptive solution to compare with, which is found only if it is asked for."""
    return functools.cache(lambda: radau.solve_to_tolerance(bound, times, "auto", rtol)[::2])


def solve_to_tolerance(bound: Bound, times: Array, rtol: float) -> Refined:
    """The result on the grid. Its error is above ``rtol`` only if that is out of reach."""
    effort = MOST_EFFORT * max(1, bound.initial.size / 100)
    found = refine(bound, times, rtol, effort, converged(bound, times, rtol / 10))
    if found is None:
        raise SolverError(
            "The model is too fast for every step that the grid can afford.",
            "Leave out method to let the step adapt.",
        )
    return found


def solve_if_faster(bound: Bound, times: Array, rtol: float) -> Refined | None:
    """The result on the grid, if that meets ``rtol`` sooner than the adaptive steps would.

    Those are the faster with modes, and the grid with any kernel that would need cohorts.
    """
    end, stays = float(times[-1]), bound.system.stays
    sums = (
        weight
        for index, stay in enumerate(stays)
        if stay.terms and not all(bound.weights[t][0].power_memory() for t in stay.terms)
        for weight in bound.sums(index, 0)
    )
    with held_warnings():  # The adaptive steps say it again if a plugin's modes are wrong.
        if not end or obstacle(bound) or all(weight.modes(end, 1e-6) for weight in sums):
            return None
    found = refine(bound, times, rtol, _COHORT_EFFORT * bound.width * len(stays), None)
    return found if found and found.error <= rtol else None


def refine(
    bound: Bound,
    times: Array,
    rtol: float,
    effort: float,
    reference: Reference | None,
    at_most: float = math.inf,
) -> Refined | None:
    """Halve the step until the error is within ``rtol``, or a run would take over ``effort``.

    Where nothing can hide between the nodes, the error is the distance to the run before, which
    errs on the high side. Otherwise it is the distance to the ``reference``. The result is None if
    that is needed and there is none, or if no step gave a solution.
    """
    span = float(times[0]), float(times[-1])
    most = _affordable_steps(bound, span[1] or 1.0, effort)
    h, plain = first_step(bound, times, rtol, most / 2, at_most)
    if not plain and reference is None:
        return None
    best, coarse, gap = None, None, math.inf
    while span[1] / h <= max(most, 4 * _FEWEST_STEPS):
        rows = np.rint(times / h).astype(np.int64)
        try:
            grid = Grid(bound, np.arange(rows[-1] + 1) * h if plain else times, h, rtol)
            solve = grid(bound, span=span)
        except Unresolved:
            if reference is not None:
                reference()  # It raises if the model itself has no solution.
            h, coarse = h / 4, None
            continue
        trajectory, lift = without_negatives(
            bound, grid_trajectory(solve, times, rtol, rows if plain else slice(None))
        )
        if plain and _loses_a_trough(solve):
            if reference is None:
                return None
            plain = False
        if not plain and reference is not None:
            better, error = reference()
            best = Refined(trajectory, distance(bound, trajectory, better) + error, h)
        elif coarse is not None:
            before, gap = gap, _gap(bound, *coarse, solve, trajectory, rows)
            # Two runs may agree by chance, but gaps close no faster than the order lets them. If
            # they close slowly, those still to come add up to more than this one.
            error = max(gap, before / 100) if 2 * gap < before < math.inf else 3 * gap
            best = Refined(trajectory, max(error, lift), 2 * h)
        if best is not None and (best.error <= rtol or 2 * solve.effort > effort):
            break
        # At the best order that is usual, would the effort be enough? If not, stop wasting it.
        if best and reference is None and solve.effort * (best.error / rtol) ** (1 / 6) > effort:
            break
        h, coarse = h / 2, (solve, trajectory)
    return best


def _loses_a_trough(solve: GridSolve) -> bool:
    """Whether people who could multiply again came close to underflow, as they would in any run."""
    counts = solve.outputs[:, : solve.grid.compartments.size]
    steps, stays, _ = np.nonzero((counts > 0) & (counts < 1e-250))
    if not steps.size:
        return False
    lineages, end = _lineages_of(solve.bound), solve.grid.times[-1]
    members = lineages.of_stay[stays]
    events = solve.bound.events
    later = steps * solve.grid.h < events[events < end].max(initial=0)
    return bool(((members >= 0) & (later | np.append(lineages.recurs, False)[members])).any())


def _gap(
    bound: Bound,
    coarse: GridSolve,
    rough: Trajectory,
    fine: GridSolve,
    trajectory: Trajectory,
    rows: Array,
) -> float:
    """The distance between two runs at the outputs, one step before each, and at the peaks.

    A rate that is far too fast for a step flips a sign in each. After an even number of steps, two
    such runs would agree.
    """
    starts, before = fine.grid.step.plan.first_stay, np.maximum(rows - 2, 0)
    a, b = (
        trajectory._replace(counts=np.add.reduceat(values[:, : starts[-1]], starts[:-1], axis=1))
        for values in (coarse.outputs[before // 2], fine.outputs[before])
    )
    # The error of a peak, between the ends of a step, falls 16-fold with each halving.
    size = np.maximum(trajectory.size, np.abs(trajectory.peak[:, : bound.width]))
    size = np.maximum(size, 1e-7 * size.max() + 1e-300)
    peaks = np.abs(rough.peak - trajectory.peak)[:, : bound.width] / size / 10
    return max(distance(bound, rough, trajectory), distance(bound, a, b), float(peaks.max()))
