"""The curves of a model as a function of some of its numbers, with that function's derivatives."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np

from fracomp.assembly.assembly import Assembly
from fracomp.derivation.binding import Bound
from fracomp.expressions.operations import OPERATIONS
from fracomp.integrators.grid import refinement
from fracomp.integrators.grid.driver import Grid, GridSolve, Stencil, Unresolved
from fracomp.integrators.grid.step import step_of
from fracomp.integrators.solve import choose_method, integrate
from fracomp.integrators.trajectory import distance
from fracomp.support.arrays import Array
from fracomp.support.errors import Trial

_EFFORT = 2e4
"""For each group, the most that a solve on the grid may take in place of an adaptive one."""
_STENCILS = {
    1: ({1: 1.0, 0: -1.0}, {-1: -1.0, 0: 1.0}),
    2: ({1: 0.5, -1: -0.5}, {1: 2.0, 2: -0.5, 0: -1.5}, {-1: -2.0, -2: 0.5, 0: 1.5}),
}


@attrs.frozen(eq=False, slots=False)
class SolutionMap:
    """Solves at ``times`` for any values of an assembly's names.

    A search needs a function that is smooth and cheap, so it keeps one grid, and no solve checks
    its own error. Call ``refined`` at the points that matter. Derivatives are exact for the grid.
    Where a name moves a break, or another method is asked for, they are differences.

    Threads may share a map, and it can be pickled.

    Attributes:
        method: The integrator in use. ``"auto"`` is the adaptive steps.
        scales: By name, a size below which a value counts as 0, for the step of a difference.
        step: The longest step that the grid may take.
        asked: The method that the map was first made with.
    """

    assembly: Assembly
    times: Array
    method: str = "auto"
    rtol: float = 1e-6
    dt: float | None = None
    scales: Array | float = 0.0
    step: float = np.inf
    asked: str = ""

    def __attrs_post_init__(self) -> None:
        bound, end = self.assembly.bound, float(self.times[-1])
        # A default step is settled once, so that all values get the same scheme.
        method, dt = choose_method(bound, end, self.method, self.rtol, self.dt)
        if not self.asked and dt is None and method in ("auto", "grid"):
            switches = step_of(bound).program.wiring.kinks.size if method == "auto" else 0
            method = "auto" if switches or self._leaves_the_grid() else "grid"
        elif not self.asked and dt is not None and method == "auto":
            suits = refinement.suits(bound, end, dt) and not self._leaves_the_grid()
            method = "grid" if suits else "auto"
        vars(self).update(method=method, dt=dt, asked=self.asked or self.method)

    def __reduce__(self) -> tuple[Any, ...]:
        return SolutionMap, attrs.astuple(self, recurse=False)

    def __call__(self, values: Any) -> "Curves":
        """Raises a ``FracompError`` where the model is not valid, or cannot be solved."""
        return Curves(self, np.array(values, dtype=float))

    def refined(self, values: Any) -> "tuple[SolutionMap, float]":
        """A map that meets ``rtol`` at these values, and its error there, by a finer solve.

        It is this one if that is good enough, or if its step was given. Otherwise it is slower,
        and an optimum should be polished with it.
        """
        bound, times, rtol = self.assembly.at(values), self.times, self.rtol
        reference = refinement.converged(bound, times, rtol / 10)
        if self.method != "grid" or self.dt is not None:
            trajectory = integrate(bound, times, self.method, rtol, self.dt, check=False)[0]
            return self, distance(bound, trajectory, reference()[0]) + reference()[1]
        insists = self.asked == "grid"
        effort = refinement.MOST_EFFORT if insists else _EFFORT * bound.width
        found = refinement.refine(bound, times, rtol, effort, reference, self.grid.h)
        if found is None or (found.error > rtol and not insists):
            return attrs.evolve(self, method="auto").refined(values)
        finer = self if found.step == self.grid.h else attrs.evolve(self, step=found.step)
        return finer, found.error

    @cached_property
    def grid(self) -> Grid:
        bound = self.assembly.bound
        h = self.dt or refinement.first_step(bound, self.times, self.rtol, 4000, self.step)[0]
        return Grid(bound, self.times, h, self.rtol)

    @cached_property
    def moved_memories(self) -> dict[int, list[int]]:
        """By the place of a name, the grid's memories whose weights depend on it."""
        assembly, system = self.assembly, self.assembly.bound.system
        found: dict[int, list[int]] = {}
        for m, memory in enumerate(step_of(assembly.bound).memories):
            if system.has_operator:
                places = assembly.moving(system.orders)
            else:
                terms = system.stays[memory.channel].pressures[: memory.row][-1:]
                places = assembly.fields_of(memory.channel, *terms)
            if memory.elders:  # Their ages rest on the hazards at the start.
                compartment = system.stays[memory.channel].compartment
                nodes, own = system.declaration.nodes, system.stays_of[compartment]
                exprs = [nodes[compartment].history, system.hazard[compartment]]
                exprs += [node.initial for node in nodes] + [
                    system.stays[s].probability for s in own
                ]
                places = np.union1d(
                    assembly.moving(filter(None, exprs)), np.hstack(assembly.fields)
                )
            for place in places.tolist():
                found.setdefault(place, []).append(m)
        return found

    def _leaves_the_grid(self) -> bool:
        """Whether the grid cannot serve here or nearby, or a name moves a break.

        That is the time of a step, a pulse or a switch, or the age at which a weight jumps.
        """
        assembly, bound = self.assembly, self.assembly.bound
        parameters = bound.evaluate.parameters
        nodes = parameters.reached(bound.system.expressions())
        switches = [node for node in nodes if node.op in OPERATIONS and OPERATIONS[node.op].switch]
        if assembly.timing.size or assembly.moving(filter(parameters.needs, switches)).size:
            return True

        def form(bound: Bound) -> tuple[str | None, list[float]]:
            ages = [age for row in bound.weights for weight in row for age in weight.breaks()]
            return refinement.obstacle(bound), ages

        obstacle, ages = here = form(bound)
        places = set(np.hstack([[], *assembly.fields]).astype(int)) if ages else set()
        places = set(range(len(assembly.names))) if bound.system.has_operator else places
        return bool(obstacle) or any(
            form(self.stencil(bound, assembly.values, place)[0][1]) != here for place in places
        )

    def stencil(self, bound: Bound, values: Array, place: int) -> Stencil:
        """The systems around ``bound`` whose weights give their derivative by one name."""

        def system(at: Array) -> Bound:
            return bound if at is values else self.assembly.at(at, solving=True)

        step = 1e-5 * (abs(values[place]) or np.broadcast_to(self.scales, values.shape)[place] or 1)
        return stencil(system, values, place, step, 1 if self.rtol >= 1e-4 else 2)


class Curves:
    """One solve.

    Attributes:
        bound: The system at these values.
        counts: By time, compartment and group.
        moved: The people moved since time 0, by time, flow and group.
    """

    def __init__(self, solver: SolutionMap, values: Array) -> None:
        self.solver, self.values = solver, values
        self.bound = bound = solver.assembly.at(values, solving=True)
        self._solve: GridSolve | None = None
        method, self._stays = solver.method, len(bound.system.stays)
        if method == "grid":
            # Values far from those that chose the step may need the adaptive steps after all.
            insists = solver.dt and solver.asked == "grid"
            with suppress(*() if insists else [Unresolved]):
                solve = solver.grid(bound, taped=True)
                if insists or not solve.overshoots():
                    self._solve = solve
                    self.counts, self.moved = self._split(solve.outputs)
                    return
            method = "auto"
        trajectory, *_ = integrate(bound, solver.times, method, solver.rtol, solver.dt, check=False)
        self.counts, self.moved = trajectory.counts, trajectory.moved

    def _split(self, channels: Array) -> tuple[Array, Array]:
        counts, moved = channels[..., : self._stays, :], channels[..., self._stays :, :]
        if self._stays > len(self.bound.initial):
            counts = np.add.reduceat(counts, step_of(self.bound).plan.first_stay[:-1], axis=-2)
        return counts, moved

    def _stencils(self) -> dict[int, tuple[list[int], Stencil]]:
        moved = self.solver.moved_memories.items()
        around = partial(self.solver.stencil, self.bound, self.values)
        return {place: (own, around(place)) for place, own in moved}

    def jacobian(self) -> tuple[Array, Array]:
        """The derivatives of ``counts`` and of ``moved``, with the names as a first axis."""
        if self._solve is None:
            return self._differences
        return self._split(self._solve.forward(self.solver.assembly.directions(), self._stencils()))

    def gradient(self, by_counts: Array, by_moved: Array) -> Array:
        """The gradient by the names of a number with these derivatives by the curves."""
        if self._solve is None:
            counts, moved = self._differences
            return np.tensordot(counts, by_counts, 3) + np.tensordot(moved, by_moved, 3)
        if self._stays > len(self.bound.initial):
            by_counts = by_counts[:, self._solve.grid.compartments]
        weights = np.concatenate([by_counts, by_moved], axis=1, dtype=float)
        by_numbers, by_weights = self._solve.reverse(
            np.ascontiguousarray(weights), self._stencils()
        )
        gradient = self.solver.assembly.gradient(by_numbers)
        for place, part in by_weights.items():
            gradient[place] += part
        return gradient

    @cached_property
    def _differences(self) -> tuple[Array, Array]:
        solver = self.solver
        if solver.method == "modes":  # A kernel may have none on the only side that is valid.
            solver = attrs.evolve(solver, method="auto")

        def both(values: Array) -> Array:
            curves = self if values is self.values else solver(values)
            return np.concatenate([curves.counts, curves.moved], axis=1)

        steps = 1e-5 * np.maximum(np.abs(self.values), self.solver.scales)
        found = [difference(both, self.values, i, step or 1e-8, 1) for i, step in enumerate(steps)]
        counts, moved = np.split(np.array(found), [self.counts.shape[1]], axis=2)
        return counts, moved


def stencil(
    function: Callable[[Array], Any], values: Array, index: int, step: float, order: int
) -> list[tuple[float, Any]]:
    """The weights and results of a finite difference: one-sided where the model ends."""
    shift = step * (np.arange(values.size) == index)
    for weights in _STENCILS[order]:
        with Trial() as trial:
            return [
                (w / step, function(values + n * shift if n else values))
                for n, w in weights.items()
            ]
    assert trial.failure is not None
    raise trial.failure


def difference(
    function: Callable[[Array], Array], values: Array, index: int, step: float, order: int
) -> Any:
    """A derivative by finite differences of the first or second ``order``."""
    return sum(weight * result for weight, result in stencil(function, values, index, step, order))
