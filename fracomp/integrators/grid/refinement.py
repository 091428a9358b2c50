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
from fracomp.integrators.grid.driver import GridSolve, Unresolved, solve_on
from fracomp.integrators.grid.grid import LAG_EFFORT, Grid
from fracomp.integrators.grid.spacing import FEWEST_STEPS, Roughness, aligned_step, roughness_of
from fracomp.integrators.grid.step import step_of
from fracomp.integrators.trajectory import Record, Trajectory, distance, finish, without_negatives
from fracomp.integrators.troughs import find_lineages
from fracomp.plan import grid_obstacle
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, SolverError, held_warnings

MAX_STEPS = 2_000_000
"""For one group. With more, the limit is as many times lower."""
MOST_EFFORT = 2e6
"""No run is longer than this, for every 100 compartments: some seconds."""
_COHORT_EFFORT = 1e4
"""About what the cohort integrator takes on a long run, for each stay and group."""
_LARGEST_DIP = 1e-4
"""A compartment that falls below 0 by this share of its size has a rate too fast for the step."""

_lineages_of = once_per_system(find_lineages)

Reference = Callable[[], tuple[Trajectory, float]]
"""A solve by the adaptive steps, and its error."""
GridMaker = Callable[[Instance, Array, float, float, Array], Grid]
"""``Grid`` itself, or a function with its arguments that keeps grids between solves."""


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


def grid_trajectory(
    solve: GridSolve, times: Array, rtol: float, rows: Array | slice = slice(None)
) -> Trajectory:
    """The result at ``times``, which are those ``rows`` of the outputs."""
    values = solve.outputs[rows]
    record = Record(times.copy(), values, np.array([times.size]), solve.frame.peaks)
    return finish(record, solve.grid.step.program, values[-1], rtol)


def suits(instance: Instance, end: float, dt: float) -> bool:
    """Whether steps of ``dt`` keep their order, as nothing switches or hides within one."""
    if (
        grid_obstacle(instance)
        or end / dt * instance.width > MAX_STEPS
        or not _keeps_its_order(instance)
    ):
        return False
    rough = roughness_of(instance, end, 1e-6)
    return rough.time_scale >= dt and bool(lie_on(np.append(rough.entries, rough.ages), dt).all())


def solve_with_step(
    instance: Instance, times: Array, dt: float, strict: bool = False, make_grid: GridMaker = Grid
) -> Trajectory:
    """With ``strict``, a step that takes a head count well below 0 counts as unresolved."""
    span = float(times[0]), float(times[-1])
    cuts = roughness_of(instance, span[1], 1e-6).cuts
    solve = solve_on(make_grid(instance, times, dt, 1e-8, cuts), instance, span)
    trajectory, lift = without_negatives(instance, grid_trajectory(solve, times, 1e-9))
    if strict and lift > _LARGEST_DIP:
        raise Unresolved(f"Steps of dt={dt:g} take a compartment below 0.")
    return trajectory


def converged(instance: Instance, times: Array, rtol: float) -> Reference:
    """The adaptive solution to compare with, which is found only if it is asked for."""
    return functools.cache(lambda: radau.solve_to_tolerance(instance, times, "auto", rtol)[::2])


def solve_to_tolerance(
    instance: Instance, times: Array, rtol: float, make_grid: GridMaker = Grid
) -> Refined:
    """The result on the grid. Its error is above ``rtol`` only if that is out of reach."""
    effort = MOST_EFFORT * max(1, instance.initial.size / 100)
    reference = converged(instance, times, rtol / 10)
    found = refine(instance, times, rtol, effort, reference, make_grid=make_grid)
    if found is None:
        raise SolverError(
            "The model is too fast for every step that the grid can afford.",
            "Leave out method to let the step adapt.",
        )
    return found


def solve_if_faster(
    instance: Instance, times: Array, rtol: float, make_grid: GridMaker = Grid
) -> Refined | None:
    """The result on the grid, if that meets ``rtol`` sooner than the adaptive steps would.

    Those are the faster with modes, and the grid with any kernel that would need cohorts.
    """
    end, stays = float(times[-1]), instance.system.stays
    sums = (
        weight
        for index, stay in enumerate(stays)
        if stay.terms and not all(instance.weights[t][0].power_memory() for t in stay.terms)
        for weight in instance.sums(index, 0)
    )
    with held_warnings():  # The adaptive steps say it again if a plugin's modes are wrong.
        if not end or all(weight.modes(end, 1e-6) for weight in sums):
            return None
    if not _keeps_its_order(instance):
        return None
    effort = _COHORT_EFFORT * instance.width * len(stays)
    found = refine(instance, times, rtol, effort, None, make_grid=make_grid)
    return found if found and found.error <= rtol else None


def refine(
    instance: Instance,
    times: Array,
    rtol: float,
    effort: float,
    reference: Reference | None,
    at_most: float = math.inf,
    make_grid: GridMaker = Grid,
) -> Refined | None:
    """Halve the step until the error is within ``rtol``, or a run would take over ``effort``.

    Where nothing can hide between the nodes, the error is the distance to the run before, which
    errs on the high side. Otherwise it is the distance to the ``reference``. The result is None if
    that is needed and there is none, or if no step gave a solution.
    """
    span = float(times[0]), float(times[-1])
    rough = roughness_of(instance, span[1], rtol)
    most = _affordable_steps(instance, rough, span[1] or 1.0, effort)
    h, aligned = aligned_step(rough, times, most / 2, at_most)
    plain = aligned and _keeps_its_order(instance)
    if not plain and reference is None:
        return None
    best, coarse, gap = None, None, math.inf
    while span[1] / h <= max(most, 4 * FEWEST_STEPS):
        rows = np.rint(times / h).astype(np.int64)
        try:
            grid = make_grid(
                instance, np.arange(rows[-1] + 1) * h if plain else times, h, rtol, rough.cuts
            )
            solve = solve_on(grid, instance, span)
        except Unresolved:
            if reference is not None:
                reference()  # It raises if the model itself has no solution.
            h, coarse = h / 4, None
            continue
        trajectory, lift = without_negatives(
            instance, grid_trajectory(solve, times, rtol, rows if plain else slice(None))
        )
        if plain and _loses_a_trough(solve):
            if reference is None:
                return None
            plain = False
        if not plain and reference is not None:
            better, error = reference()
            best = Refined(trajectory, distance(instance, trajectory, better) + error, h)
        elif coarse is not None:
            before, gap = gap, _gap(instance, *coarse, solve, trajectory, rows)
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
    lineages, end = _lineages_of(solve.instance), solve.grid.times[-1]
    members = lineages.of_stay[stays]
    events = solve.instance.events
    later = steps * solve.grid.h < events[events < end].max(initial=0)
    return bool(((members >= 0) & (later | np.append(lineages.recurs, False)[members])).any())


def _gap(
    instance: Instance,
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
    starts, before = fine.grid.step.code.first_stay, np.maximum(rows - 2, 0)
    a, b = (
        trajectory._replace(counts=np.add.reduceat(values[:, : starts[-1]], starts[:-1], axis=1))
        for values in (coarse.outputs[before // 2], fine.outputs[before])
    )
    # The error of a peak, between the ends of a step, falls 16-fold with each halving.
    size = np.maximum(trajectory.size, np.abs(trajectory.peak[:, : instance.width]))
    size = np.maximum(size, 1e-7 * size.max() + 1e-300)
    peaks = np.abs(rough.peak - trajectory.peak)[:, : instance.width] / size / 10
    return max(distance(instance, rough, trajectory), distance(instance, a, b), float(peaks.max()))
