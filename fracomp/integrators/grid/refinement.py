"""Choosing the grid's step, and halving it until the error is small enough."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import primitives_of
from fracomp.derivation.system import once_per_system
from fracomp.integrators import radau
from fracomp.integrators.alignment import lie_on
from fracomp.integrators.grid.driver import GridSolve, Solver, Unresolved
from fracomp.integrators.grid.grid import LAG_EFFORT, Grid
from fracomp.integrators.grid.kept import Kept
from fracomp.integrators.grid.scales import unscaled_roughness
from fracomp.integrators.grid.spacing import FEWEST_STEPS, Roughness, aligned_step
from fracomp.integrators.grid.step import step_of
from fracomp.integrators.trajectory import (
    Record,
    Trajectory,
    distance,
    finish,
    largest_gap,
    timed_compartments,
    without_negatives,
)
from fracomp.integrators.troughs import find_lineages
from fracomp.plan import grid_obstacle
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, SolverError, held_warnings
from fracomp.support.jit import brief

MAX_STEPS = 2_000_000
"""For one group. With more, the limit is as many times lower."""
MOST_EFFORT = 2e6
"""No run is longer than this, for every 100 compartments: some seconds."""
_COHORT_EFFORT = 1e4
"""About what the cohort integrator takes on a long run, for each stay and group."""
_LARGEST_DIP = 1e-4
"""A compartment that falls below 0 by this share of its size has a rate too fast for the step."""
_ITERATION_SHARE, _TIGHTEST, _LOOSEST = 1e-3, 1e-14, 1e-8
"""Each step is iterated to this share of ``rtol``, within these bounds. Two runs may share what
that leaves, so no smaller error is stated."""
_NEAR_UNDERFLOW = 1e-250
"""A head count below this is about to lose its digits."""

_lineages_of = once_per_system(find_lineages)

Reference = Callable[[], tuple[Trajectory, float]]
"""A solve by the adaptive steps, and its error."""


class Refined(NamedTuple):
    trajectory: Trajectory
    error: float
    step: float
    """The longest that was found to have that error."""


def _affordable_steps(instance: Instance, rough: Roughness, end: float, effort: float) -> float:
    """Each step costs its instructions, and a lag for every step up to the last break."""
    each = instance.width * (0.02 * len(step_of(instance).code.instructions) + 0.2)
    lags = instance.width * LAG_EFFORT * rough.ages.max(initial=0) / end
    return min(
        MAX_STEPS / instance.width, 2 * effort / (each + math.sqrt(each**2 + 4 * lags * effort))
    )


def check_step(instance: Instance, end: float, dt: float) -> None:
    """Refuse a fixed step that is too short."""
    if end / dt * instance.width > MAX_STEPS:
        raise LimitError(
            f"dt={dt:g} takes {end / dt:.4g} steps to t = {end:g}, and the grid's limit is "
            f"{MAX_STEPS // instance.width:,}.",
            "Use a longer step.",
        )


def _keeps_its_order(instance: Instance) -> bool:
    """Whether two runs show the error. They do not past a kink, or where a tail is cut off."""
    primitives = primitives_of(instance)
    if primitives.mixed_stays or primitives.has_demand:
        return False
    return not step_of(instance).has_kinks


class _Run(NamedTuple):
    """One solve on one grid."""

    solve: GridSolve
    trajectory: Trajectory
    lift: float
    """The share of its size by which a compartment was raised, to keep it from going below 0."""
    rows: Array
    """Those of the solve's outputs that are at the trajectory's times."""


def _run(
    kept: Kept,
    instance: Instance,
    times: Array,
    h: float,
    cuts: Array,
    rtol: float,
    ripple: float,
    tolerance: float | None = None,
    every_step: bool = False,
) -> _Run:
    """Solve with steps of ``h``. An output at ``every_step`` needs all ``times`` on the grid."""

    def prepare() -> tuple[Solver, Array, Array]:
        rows = np.rint(times / h).astype(np.int64) if every_step else np.arange(times.size)
        outputs = np.arange(rows[-1] + 1) * h if every_step else times
        grid = Grid(instance, outputs, h, rtol, cuts, tolerance=tolerance)
        kept.size += grid.steps * grid.channels * grid.width
        # The times are copied, as a read-only array would be a new type to compile for.
        return Solver(grid, instance, (float(times[0]), float(times[-1]))), rows, times.copy()

    solver, rows, own_times = kept.grid((h, every_step, cuts.tobytes()), prepare)
    solve = solver(instance)
    values, peaks = solve.outputs.take(rows, axis=0), solve.peaks
    record = Record(own_times, values, np.array([times.size]), peaks)
    counts, moved, when, height, size, _ = finish(
        record, solve.grid.step.program, values[-1], ripple
    )
    trajectory = Trajectory(counts, moved, when.copy(), height.copy(), size)
    return _Run(solve, *without_negatives(instance, trajectory), rows)


def suits(instance: Instance, end: float, dt: float) -> bool:
    """Whether steps of ``dt`` keep their order, as nothing switches or hides within one."""
    if (
        grid_obstacle(instance)
        or end / dt * instance.width > MAX_STEPS
        or not _keeps_its_order(instance)
    ):
        return False
    rough = unscaled_roughness(instance, end, 1e-6)
    return rough.time_scale >= dt and bool(lie_on(np.append(rough.entries, rough.ages), dt).all())


def solve_with_step(
    instance: Instance, times: Array, dt: float, strict: bool, kept: Kept
) -> Trajectory:
    """With ``strict``, a step that takes a head count well below 0 counts as unresolved."""
    cuts = kept.choice(unscaled_roughness, instance, float(times[-1]), 1e-6).cuts
    run = _run(kept, instance, times, dt, cuts, rtol=1e-8, ripple=1e-9)
    if strict and run.lift > _LARGEST_DIP:
        raise Unresolved(f"Steps of dt={dt:g} take a compartment below 0.")
    return run.trajectory


def converged(instance: Instance, times: Array, rtol: float) -> Reference:
    """The adaptive solution to compare with, which is found only if it is asked for."""
    return functools.cache(lambda: radau.solve_to_tolerance(instance, times, "auto", rtol)[::2])


def solve_to_tolerance(instance: Instance, times: Array, rtol: float, kept: Kept) -> Refined:
    """The result on the grid. Its error is above ``rtol`` only if that is out of reach."""
    effort = MOST_EFFORT * max(1, instance.initial.size / 100)
    reference = converged(instance, times, rtol / 10)
    found = refine(instance, times, rtol, effort, reference, kept=kept)
    if found is None:
        raise SolverError(
            "The model is too fast for every step that the grid can afford.",
            "Leave out method to let the step adapt.",
        )
    return found


def solve_if_faster(instance: Instance, times: Array, rtol: float, kept: Kept) -> Refined | None:
    """The result on the grid, if that meets ``rtol`` sooner than the adaptive steps would."""
    if not kept.choice(_may_be_faster, instance, float(times[-1])):
        return None
    effort = _COHORT_EFFORT * instance.width * len(instance.system.stays)
    found = refine(instance, times, rtol, effort, None, kept=kept)
    return found if found and found.error <= rtol else None


def _may_be_faster(instance: Instance, end: float) -> bool:
    """The adaptive steps are the faster with modes, and the grid where those need cohorts."""
    sums = (
        weight
        for index, stay in enumerate(instance.system.stays)
        if stay.terms and not all(instance.weights[t][0].power_memory() for t in stay.terms)
        for weight in instance.sums(index, 0)
    )
    with held_warnings():  # The adaptive steps say it again if a plugin's modes are wrong.
        if not end or all(weight.modes(end, 1e-6) for weight in sums):
            return False
    return _keeps_its_order(instance)


def _first_step(
    instance: Instance, times: Array, rtol: float, effort: float, at_most: float
) -> tuple[float, bool, float, Array]:
    """Return the step, whether two runs show its error, the most steps, and the signals' cuts."""
    end = float(times[-1])
    rough = unscaled_roughness(instance, end, rtol)
    most = _affordable_steps(instance, rough, end or 1.0, effort)
    h, aligned = aligned_step(rough, times, most / 2, at_most)
    return h, aligned and _keeps_its_order(instance), max(most, 4 * FEWEST_STEPS), rough.cuts


def refine(
    instance: Instance,
    times: Array,
    rtol: float,
    effort: float,
    reference: Reference | None,
    at_most: float = math.inf,
    kept: Kept | None = None,
) -> Refined | None:
    """Halve the step until the error is within ``rtol``, or a run would take over ``effort``.

    Where nothing can hide between the nodes, the error is the distance to the run before, which
    errs on the high side. Otherwise it is the distance to the ``reference``. The result is None if
    that is needed and there is none, or if no step gave a solution.
    """
    kept, end = kept or Kept(), float(times[-1])
    h, plain, most, cuts = kept.choice(_first_step, instance, times, rtol, effort, at_most)
    if not plain and reference is None:
        return None
    tolerance = min(max(_ITERATION_SHARE * rtol, _TIGHTEST), _LOOSEST)
    best, coarse, gap = None, None, math.inf
    while end / h <= most:
        try:
            run = _run(kept, instance, times, h, cuts, rtol, rtol, tolerance, every_step=plain)
        except Unresolved:
            if reference is not None:
                reference()  # It raises if the model itself has no solution.
            h, coarse = h / 4, None
            continue
        if plain and _loses_a_trough(instance, run.solve):
            if reference is None:
                return None
            plain = False
        if not plain and reference is not None:
            better, error = reference()
            best = Refined(run.trajectory, distance(instance, run.trajectory, better) + error, h)
        elif coarse is not None:
            before, gap = gap, _gap(instance, coarse, run)
            # Two runs may agree by chance, but gaps close no faster than the order lets them. If
            # they close slowly, those still to come add up to more than this one.
            error = max(gap, before / 100) if 2 * gap < before < math.inf else 3 * gap
            best = Refined(run.trajectory, max(error, run.lift, tolerance), 2 * h)
        if best is not None:
            if best.error <= rtol or 2 * run.solve.effort > effort:
                break
            # At the best order that is usual, would the effort be enough? If not, stop wasting it.
            if reference is None and run.solve.effort * (best.error / rtol) ** (1 / 6) > effort:
                break
        h, coarse = h / 2, run
    return best


def _loses_a_trough(instance: Instance, solve: GridSolve) -> bool:
    """Whether people who could multiply again came close to underflow, as they would in any run."""
    first = np.empty(solve.grid.compartments.size, np.int64)
    if not _find_underflows(solve.outputs, first):
        return False
    lineages, end = _lineages_of(instance), solve.grid.times[-1]
    members = lineages.of_stay[: first.size]
    later = first * solve.grid.h < instance.events[instance.events < end].max(initial=0)
    returns = later | np.append(lineages.recurs, False)[members]
    return bool(((first >= 0) & (members >= 0) & returns).any())


@brief
def _find_underflows(outputs: Array, first: Array) -> bool:
    """Give each stay the ``first`` output at which it is near underflow, or -1. Say if any is."""
    found = False
    for stay in range(first.size):
        first[stay] = -1
        for g in range(outputs.shape[2]):
            for row in range(len(outputs)):
                if 0 < outputs[row, stay, g] < _NEAR_UNDERFLOW and not 0 <= first[stay] < row:
                    first[stay], found = row, True
    return found


def _gap(instance: Instance, coarse: _Run, fine: _Run) -> float:
    """The distance between two runs at the outputs, one step before each, and at the peaks.

    A rate that is far too fast for a step flips a sign in each. After an even number of steps, two
    such runs would agree.
    """
    rough, better, timed = coarse.trajectory, fine.trajectory, timed_compartments(instance)
    starts = fine.solve.grid.step.code.first_stay
    a, b = np.empty(better.counts.shape), np.empty(better.counts.shape)
    _count_before(coarse.solve.outputs, coarse.rows, 1, starts, a)
    _count_before(fine.solve.outputs, fine.rows, 2, starts, b)
    return max(
        largest_gap(rough.counts, better.counts, better.size, timed),
        largest_gap(a, b, better.size, timed),
        # The error of a peak, between the ends of a step, falls 16-fold with each halving.
        _gap_of_peaks(rough.peak, better.peak, better.size) / 10,
    )


@brief
def _count_before(outputs: Array, rows: Array, steps: int, starts: Array, counts: Array) -> None:
    """Fill in the compartments' ``counts`` so many steps before each of some rows."""
    for compartment in range(counts.shape[1]):
        for g in range(counts.shape[2]):
            for index in range(rows.size):
                count = 0.0
                for stay in range(starts[compartment], starts[compartment + 1]):
                    count += outputs[max(rows[index] - steps, 0), stay, g]
                counts[index, compartment, g] = count


@brief
def _gap_of_peaks(peak: Array, better: Array, size: Array) -> float:
    """The largest difference in any group, as a share of the peak or of the largest output."""
    least = worst = 0.0
    for c in range(size.shape[0]):
        for g in range(size.shape[1]):
            least = max(least, 1e-7 * max(size[c, g], abs(better[c, g])) + 1e-300)
    for c in range(size.shape[0]):
        for g in range(size.shape[1]):
            scale = max(size[c, g], abs(better[c, g]), least)
            worst = max(worst, abs(peak[c, g] - better[c, g]) / scale)
    return worst
