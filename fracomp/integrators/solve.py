"""The one entry point to the integrators."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import attrs

from fracomp.assembly.lowering import numbers_of
from fracomp.declaration.values import is_number
from fracomp.derivation.binding import Instance
from fracomp.integrators.grid import refinement as grid
from fracomp.integrators.grid.driver import Unresolved
from fracomp.integrators.grid.kept import Kept, left_by_last_call
from fracomp.integrators.l1 import default_step, solve_l1
from fracomp.integrators.radau import solve_to_tolerance, solve_with_step
from fracomp.integrators.solution import Solution
from fracomp.integrators.times import MAX_VALUES, output_times
from fracomp.integrators.trajectory import Trajectory, distance
from fracomp.model import Model, instance_of
from fracomp.plan import plan
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError, SolverError, suggestion, warn

METHODS = ("auto", "modes", "cohort", "grid", "l1")


class Run(NamedTuple):
    """A solve as bare arrays. A ``Solution`` needs a model, which takes longer to make."""

    trajectory: Trajectory
    method: str
    dt: float | None
    error: float | None
    """The estimate from a second run, or None for a fixed step or an unchecked solve."""


def solve(
    model: Model, t: Any, method: str = "auto", rtol: float = 1e-6, dt: float | None = None
) -> Solution:
    """Solve a model from time 0.

    Args:
        model: What to solve.
        t: The output times, or an end time. An end time gives an output at every whole time
            unit and at the end, or at a decimal fraction of the unit if those would be under 20.
            They may be dates, if the model has a start.
        method: ``"modes"`` is for ad hoc models and kernels that are sums of exponentials.
            ``"cohort"`` and ``"grid"`` take any kernel, with adaptive and with equal steps.
            ``"l1"`` is the first-order scheme of the literature. ``"auto"`` is ``"modes"`` if it
            can be, else ``"grid"`` where that is the faster and meets ``rtol``, else ``"cohort"``.
        rtol: The bound on the global error, as a share of each compartment's largest value.
            A solve that misses it warns. It does not apply to fixed steps.
        dt: A fixed step. With no ``method`` it takes the grid. Where the model changes within a
            step, it takes the adaptive methods' collocation, whose steps are cut there.

    Raises:
        ModelError: If the request is not valid.
        SolverError: If the solution cannot be continued, saying when and why.
    """
    solution = solve_quietly(model, t, method, rtol, dt)
    if (miss := shortfall(solution, rtol)) is not None:
        warn(miss)
    return solution


def shortfall(solved: Solution | Run, rtol: float) -> str | None:
    """What to tell the user if an adaptive solve missed ``rtol``."""
    if solved.dt is not None or solved.error is None or solved.error <= rtol:
        return None
    return (
        f"The {solved.method} integrator reached an error of {solved.error:.1e}, not the "
        f"rtol={rtol:g} asked for. Raise rtol if that is enough."
    )


def solve_quietly(
    model: Model,
    t: Any,
    method: str = "auto",
    rtol: float = 1e-6,
    dt: float | None = None,
    check: bool = True,
) -> Solution:
    """As ``solve``, with no warning. Without ``check`` the error is found only when asked for."""
    instance = instance_of(model)
    instance = attrs.evolve(instance, numbers=numbers_of(instance))  # Read once, for every run.
    system = instance.system
    times = output_times(
        instance.calendar.times(t), (len(system.stays) + len(system.flows)) * instance.width
    )
    with left_by_last_call(instance, (times.tobytes(), repr((method, rtol, dt)))) as kept:
        run = integrate(instance, times, method, rtol, dt, check, kept)
    return as_solution(model, times, *run)


def as_solution(
    model: Model,
    times: Array,
    trajectory: Trajectory,
    method: str,
    dt: float | None,
    error: float | None,
) -> Solution:
    """What ``integrate`` returned, with the model's names."""
    return Solution(model, times, method, dt, trajectory, _compared if error is None else error)


def integrate(
    instance: Instance,
    times: Array,
    method: str,
    rtol: float,
    dt: float | None,
    check: bool = True,
    kept: Kept | None = None,
) -> Run:
    """The curves of an instance, with their method, their fixed step and their error, if any."""
    kept = kept or Kept()
    method, dt = kept.choice(choose_method, instance, float(times[-1]), method, rtol, dt)
    if dt is not None:
        return Run(*_stepped(instance, times, method, dt, kept), dt, None)
    # Only comparing two runs tells the grid its step, so an unchecked run is adaptive.
    if check and method in ("auto", "grid"):
        on_grid = grid.solve_to_tolerance if method == "grid" else grid.solve_if_faster
        if found := on_grid(instance, times, rtol, kept):
            return Run(found.trajectory, "grid", None, found.error)
    method = "auto" if method == "grid" else method
    trajectory, method, error = solve_to_tolerance(instance, times, method, rtol, check)
    return Run(trajectory, method, None, error if check else None)


def choose_method(
    instance: Instance, end: float, method: str, rtol: float, dt: float | None
) -> tuple[str, float | None]:
    """Check a request, and settle its step, if it has a fixed one."""
    if method not in METHODS:
        raise ModelError(f"There is no method={method!r}.", suggestion(method, METHODS))
    if not is_number(rtol) or not 0 < rtol < 1:
        raise ModelError(f"rtol={rtol!r} is not between 0 and 1.", "The default is 1e-6.")
    method = plan(instance, "solve" if method == "auto" else f"solve by {method}")
    if dt is not None:
        _check_step(end, method, dt)
        if method == "grid":
            grid.check_step(instance, end, dt)
        return method, float(dt)
    if method == "l1":
        return method, default_step(instance, end or 1.0)
    return method, None


def _check_step(end: float, method: str, dt: float) -> None:
    if not is_number(dt) or not 0 < dt < math.inf:
        raise ModelError(f"dt={dt!r} is not a step.", "Give a positive number.")
    if method == "modes":
        raise ModelError("method='modes' chooses its own steps.", "Give rtol instead of dt.")
    if end > MAX_VALUES * dt:
        raise LimitError(
            f"dt={dt:g} takes {end / dt:.4g} steps to t = {end:g}, "
            f"and the limit is {MAX_VALUES:,}.",
            "Use a longer step, or leave out dt and method to let the step adapt.",
        )


def _stepped(
    instance: Instance, times: Array, method: str, dt: float, kept: Kept
) -> tuple[Trajectory, str]:
    """The curves by a fixed step, and the method that took it."""
    if method == "l1":
        return solve_l1(instance, times, dt), method
    end = float(times[-1])
    if method == "grid" or (method == "auto" and kept.choice(grid.suits, instance, end, dt)):
        # A rate that is too fast for the step is left to the collocation, which damps it.
        with suppress(*[Unresolved] if method == "auto" else []):
            return grid.solve_with_step(instance, times, dt, method == "auto", kept), "grid"
    return solve_with_step(instance, times, method, dt)


def _compared(solution: Solution) -> float:
    """The distance to a converged solution, tightened until its own error no longer matters."""
    instance, trajectory = instance_of(solution.model), solution._trajectory
    try:
        for rtol in (1e-5, 1e-8, 1e-11):
            better = solve_quietly(solution.model, solution.t, rtol=rtol)
            gap = distance(instance, trajectory, better._trajectory)
            if better.error < 0.02 * gap or better.error > rtol:
                break
    except SolverError:
        if solution.dt is None:
            raise
        # Halving the step of a first-order scheme removes half of its error.
        halved, _ = _stepped(instance, solution.t.copy(), solution.method, solution.dt / 2, Kept())
        return 2 * distance(instance, trajectory, halved)
    return gap + better.error
