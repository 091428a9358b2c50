"""The curves of a model as a function of some of its numbers, with that function's derivatives."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from fracomp.assembly.assembly import Assembly, Varied
from fracomp.autodiff import Function, SparseMap, Variable
from fracomp.autodiff.in_python import with_slopes
from fracomp.autodiff.variable import linear
from fracomp.derivation.binding import Instance
from fracomp.integrators.differences import FIRST_ORDER, difference
from fracomp.integrators.grid import refinement
from fracomp.integrators.grid.dependence import Dependence
from fracomp.integrators.grid.driver import Unresolved, record_solve
from fracomp.integrators.grid.grid import Grid
from fracomp.integrators.grid.spacing import (
    Roughness,
    aligned_step,
    coarse_step,
    longer_steps,
    roughness_of,
)
from fracomp.integrators.grid.step import step_of
from fracomp.integrators.solve import choose_method, integrate
from fracomp.integrators.trajectory import Trajectory, distance
from fracomp.plan import Differences, grid_obstacle
from fracomp.support.arrays import Array
from fracomp.support.errors import Trial

_EFFORT = 2e4
"""For each group, the most that a solve on the grid may take in place of a few adaptive ones."""
_NAMES_PER_EFFORT = 5
"""Differences cost a solve for each name, so the grid may take that effort for each so many."""
_MOST_FIRST_STEPS = 4000
_STEP, _LEAST_STEP = 1e-5, 1e-8
"""The step of a difference of solves, as a share of the value, and for a value of 0."""
_SLOPE_STEP, _SLOPE_ERROR = 1e-3, 1e-2
"""A change of the values by the first share must have its true effect to within the second."""

Negligible = Callable[["Curves", Trajectory], bool]
"""Says whether some curves are as good as the exact ones, for the caller's purpose."""


@attrs.frozen(eq=False, slots=False)
class SolutionMap:
    """Solves at ``times`` for any values of an assembly's names.

    A search needs a function that is smooth and cheap, so it keeps one grid, and no solve checks
    its own error. Call ``refined`` at the points that matter. Derivatives are exact for the grid.
    With any other method they are differences of solves.

    Threads may share a map, and it can be pickled.

    Attributes:
        method: The integrator in use. ``"auto"`` is the adaptive steps.
        scales: By name, a size below which a value counts as 0, for the step of a difference.
        step: The longest step that the grid may take.
        asked: The method that the map was first made with.
        why_not_grid: Why the grid is not used, although the method that was asked for allows it.
        fine_slopes: Whether a derivative by a kernel's field must be well within ``rtol``. That
            takes twice as long.
        exact_step: The grid's step, if the map is not to choose one. Unlike ``dt``, it leaves the
            adaptive steps free.
    """

    assembly: Assembly
    times: Array
    method: str = "auto"
    rtol: float = 1e-6
    dt: float | None = None
    scales: Array | float = 0.0
    step: float = np.inf
    asked: str = ""
    why_not_grid: str = ""
    fine_slopes: bool = False
    exact_step: float | None = None

    def __attrs_post_init__(self) -> None:
        instance, end = self.assembly.instance, float(self.times[-1])
        # A default step is settled once, so that all values get the same scheme.
        method, dt = choose_method(instance, end, self.method, self.rtol, self.dt)
        reason, asked = self.why_not_grid, self.asked or self.method
        if method == "grid" or (method == "auto" and not self.asked):
            reason = self._obstacle()
            method = "auto" if reason else "grid"
        vars(self).update(method=method, dt=dt, asked=asked, why_not_grid=reason)

    def __reduce__(self) -> tuple[Any, ...]:
        return SolutionMap, attrs.astuple(self, recurse=False)

    def __call__(self, values: Any) -> "Curves":
        """Raises a ``FracompError`` where the model is not valid, or cannot be solved."""
        return Curves(self, np.array(values, dtype=float))

    @cached_property
    def function(self) -> Function:
        """The curves, as ``record`` has them, for a value of each name."""
        if self.method == "grid":
            _ = self.grid  # It is made first, so that the function shares it.
        return Function.of_method(self._record_named, len(self.assembly.names))

    def _record_named(self, named: Variable) -> Variable:
        return self.record(self.assembly.record(named))

    def record(self, varied: Varied) -> Variable:
        """Record the curves: by time, by compartment and then flow, and by group."""
        instance, recorder = self.assembly.instance, varied.named.recorder
        if self.method != "grid" or recorder.is_second_way:
            return self._record_adaptive(varied)
        insists = bool(self.dt) and self.asked == "grid"
        if not insists:
            # Values far from those that chose the step may need the adaptive steps after all.
            recorder.retry_on = (Unresolved,)
        changes = self.dependence.weight_changes(self.scales, 0 if self.fine_slopes else self.rtol)
        varied = self.assembly.with_chances(varied, changes.stencil)
        channels = record_solve(self.grid, instance, varied, changes, may_overshoot=insists)
        return _by_compartment(instance, self.grid, channels)

    def _record_adaptive(self, varied: Varied) -> Variable:
        """The derivatives are differences of solves."""
        system, named = self.assembly.instance.system, varied.named
        method = "auto" if self.method == "grid" else self.method

        def solved(instance: Instance, method: str) -> Array:
            found = integrate(instance, self.times, method, self.rtol, self.dt, check=False)[0]
            return np.concatenate([found.counts, found.moved], axis=1)

        def near(values: Array) -> Array:
            if values is named.value:
                return curves.value
            # A kernel may have no modes on the only side that is valid.
            return solved(self.assembly.at(values, solving=True), method.replace("modes", "auto"))

        def slope(place: int) -> Array:
            size = np.maximum(np.abs(named.value), self.scales)[place]
            return difference(near, named.value, place, _STEP * size or _LEAST_STEP, FIRST_ORDER)

        shape = (
            self.times.size,
            len(system.compartments) + len(system.flows),
            self.assembly.instance.width,
        )
        curves = with_slopes(
            named, shape, lambda: solved(varied.instance(), method), range(named.size), slope
        )
        return curves

    @cached_property
    def dependence(self) -> Dependence:
        return Dependence(self.assembly)

    @cached_property
    def has_kinks(self) -> bool:
        """Whether the grid's order is low, since the run may bend or jump within a step."""
        return step_of(self.assembly.instance).has_kinks or self.dependence.moves_a_break

    @cached_property
    def _roughness(self) -> Roughness:
        return roughness_of(self.assembly.instance, float(self.times[-1]), self.rtol)

    @cached_property
    def grid(self) -> Grid:
        given = self._roughness, self.times, _MOST_FIRST_STEPS, self.step
        h = self.dt or self.exact_step
        h = h or (coarse_step(*given) if self.has_kinks else aligned_step(*given)[0])
        cuts, free = self._roughness.cuts, self.dependence.free_times
        return Grid(self.assembly.instance, self.times, h, self.rtol, cuts, free)

    def _obstacle(self) -> str:
        """Why the grid cannot give these derivatives, or nothing."""
        if reason := grid_obstacle(self.assembly.instance):
            return reason
        if (
            self.dt
            and self.times[-1] * self.assembly.instance.width > refinement.MAX_STEPS * self.dt
        ):
            return Differences.TOO_MANY_STEPS
        if self.dependence.moves_a_jump:
            return Differences.MOVING_JUMP
        if self.dependence.moves_a_rigid_event:
            return Differences.MOVING_EVENT
        if self.dependence.shapes_a_function_of_time:
            with Trial():  # The model's own values need not be valid for the whole run.
                if self._roughness.time_scale * _MOST_FIRST_STEPS < self.times[-1]:
                    return Differences.SUDDEN_FUNCTION
        return ""

    def refined(
        self, values: Any, negligible: Negligible | None = None
    ) -> "tuple[SolutionMap, float]":
        """A map that is accurate enough at these values, and its error there, by a finer solve.

        It is this one if that is good enough, or if its step was given. Otherwise it is slower,
        and an optimum should be polished with it.

        Args:
            values: One for each name.
            negligible: Lets a grid pass that does not meet ``rtol``, if a kink or the cost keeps
                it from that. Without it, such a grid gives way to the adaptive steps.
        """
        instance, times, rtol = self.assembly.at(values), self.times, self.rtol
        reference = refinement.converged(instance, times, rtol / 10)
        if self.method != "grid" or self.dt is not None:
            trajectory = integrate(instance, times, self.method, rtol, self.dt, check=False)[0]
            return self, distance(instance, trajectory, reference()[0]) + reference()[1]
        insists = self.asked == "grid"
        effort = _EFFORT * instance.width * max(1, len(self.assembly.names) / _NAMES_PER_EFFORT)
        effort = refinement.MOST_EFFORT if insists else effort
        if not self.has_kinks:
            found = refinement.refine(instance, times, rtol, effort, reference, self.grid.h)
            if found is not None and (found.error <= rtol or insists):
                finer = self if found.step == self.grid.h else attrs.evolve(self, step=found.step)
                return finer, found.error
        if self.has_kinks or negligible:
            values = np.array(values, dtype=float)
            if checked := self._halved_until_good(values, reference, negligible, effort):
                return checked
        reason = Differences.INACCURATE_GRID
        return attrs.evolve(self, method="auto", why_not_grid=reason).refined(values)

    def coarser(self) -> "list[SolutionMap]":
        """Maps with longer steps, the longest first. Their error is for the caller to judge."""
        if self.method != "grid" or self.dt is not None:
            return []
        steps = longer_steps(self._roughness, float(self.times[-1]), self.grid.h)
        return [attrs.evolve(self, exact_step=step) for step in steps]

    def _halved_until_good(
        self,
        values: Array,
        reference: refinement.Reference,
        negligible: Negligible | None,
        effort: float,
    ) -> "tuple[SolutionMap, float] | None":
        """Compare ever finer grids with the adaptive steps, up to a solve of this ``effort``."""
        (exact, exact_error), solver = reference(), self
        while True:
            curves, grid = solver(values), solver.grid
            is_last = 2 * grid.steps * grid.weights(curves.instance).step_effort > effort
            if curves.is_on_grid:
                found = exact._replace(counts=curves.counts)
                error = distance(curves.instance, found, exact) + exact_error
                is_good = error <= self.rtol or (negligible and negligible(curves, exact))
                if (is_good and solver._has_true_slopes(values, exact.size)) or (
                    is_last and self.asked == "grid"
                ):
                    return solver, error
            if is_last:
                return None
            solver = attrs.evolve(solver, step=grid.h / 2)

    def _has_true_slopes(self, values: Array, sizes: Array) -> bool:
        """Beside a kink, slopes are less accurate than values. A steep ramp may lose its own."""
        if not self.has_kinks:
            return True
        shift = _SLOPE_STEP * values * (-1) ** np.arange(values.size)
        with Trial():  # The values may be at the end of their range.
            on_grid, exact = 0, 0
            for sign in (1, -1):
                curves = self(values + sign * shift)
                adaptive = integrate(curves.instance, self.times, "auto", 1e-8, None, check=False)[
                    0
                ]
                on_grid, exact = on_grid + sign * curves.counts, exact + sign * adaptive.counts
            scale = 1 / np.maximum(sizes, 1e-9 * sizes.max() + 1e-300)
            gap, whole = np.linalg.norm((on_grid - exact) * scale), np.linalg.norm(exact * scale)
            return bool(gap <= _SLOPE_ERROR * whole + 1e-6)
        return True


def _by_compartment(instance: Instance, grid: Grid, channels: Variable) -> Variable:
    """Add up the stays of each compartment."""
    compartments, flows = len(instance.initial), len(instance.system.flows)
    if grid.compartments.size == compartments:
        return channels
    times, before, groups = channels.shape
    owners = np.append(grid.compartments, compartments + np.arange(flows))
    after, each = compartments + flows, np.arange(times)[:, None]
    rows, columns = each * after + owners, each * before + np.arange(before)
    merging = SparseMap.of(rows, columns, 1.0, (times * after, times * before))
    return linear((times, after, groups), [(merging, channels)])


class Curves:
    """One solve.

    Attributes:
        counts: By time, compartment and group.
        moved: The people moved since time 0, by time, flow and group.
    """

    def __init__(self, solver: SolutionMap, values: Array) -> None:
        self.solver, self.values = solver, values
        self._function = solver.function
        self.counts, self.moved = self._split(self._function(values))

    @cached_property
    def instance(self) -> Instance:
        """The system at these values."""
        return self.solver.assembly.at(self.values, solving=True)

    @property
    def is_on_grid(self) -> bool:
        return self.solver.method == "grid" and not self._function.takes_second_way(self.values)

    def _split(self, curves: Array) -> tuple[Array, Array]:
        compartments = len(self.solver.assembly.instance.initial)
        return curves[..., :compartments, :], curves[..., compartments:, :]

    def jacobian(self) -> tuple[Array, Array]:
        """The derivatives of ``counts`` and of ``moved``, with the names as a first axis."""
        return self._split(self._function.jacobian(self.values))

    def gradient(self, by_counts: Array, by_moved: Array) -> Array:
        """The gradient by the names of a number with these derivatives by the curves."""
        return self._function.gradient(self.values, np.concatenate([by_counts, by_moved], axis=1))
