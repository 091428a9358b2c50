"""One model solved at many points, as a batch whose points share their recorded solves."""

import copy
import threading
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from fracomp.assembly.assembly import Assembly
from fracomp.assembly.program import program_of
from fracomp.declaration.values import are_numbers
from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import primitives_of
from fracomp.integrators import curves
from fracomp.integrators.batch import Batch, run_batch
from fracomp.integrators.grid.driver import Unresolved
from fracomp.integrators.grid.kept import Kept
from fracomp.integrators.grid.refinement import solve_with_step
from fracomp.integrators.grid.scales import unscaled
from fracomp.integrators.solution import Solution
from fracomp.integrators.solve import Run, as_solution, choose_method, integrate, shortfall
from fracomp.integrators.times import MAX_VALUES, output_times
from fracomp.model import Model, instance_of
from fracomp.plan import grid_obstacle
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, Trial, held_warnings, warn

QUANTITIES = ("peak", "peak time", "final")
"""What a study reports of each compartment."""


class PointSolver:
    """Solves one model for any values of some names, exactly as ``solve`` would.

    What the points share is made once: the assembly, and in each thread all that is ``Kept``.
    These only save time. Every point refines its own steps and checks its own error, so its result
    does not depend on which came before it. Threads may share a solver, and it can be pickled.

    Args:
        model: It gives the values that do not vary.
        t: The output times or an end time. This and the options are as in ``solve``.
        names: What ``with_parameters`` takes. A point has a value for each, in this order.
        only_numbers: Whether all values will be plain numbers. Otherwise each point needs a model.
        step: One of the grid that meets ``rtol`` at a typical point. Each point then takes it with
            no check of its own, as a forecast's draws do, unless its rates are too fast for it.

    Raises:
        ModelError: If the times or the options are not valid.
    """

    step: float | None = None

    def __init__(
        self,
        model: Model,
        t: Any,
        names: Sequence[str],
        method: str = "auto",
        rtol: float = 1e-6,
        dt: float | None = None,
        only_numbers: bool = True,
        step: float | None = None,
    ) -> None:
        self.model, self.names = model, tuple(names)
        self.method, self.rtol, self.dt, self.step = method, rtol, dt, step
        instance = instance_of(model)
        channels = len(instance.system.stays) + len(instance.system.flows)
        self.values_per_time = channels * instance.width
        self.times = output_times(instance.calendar.times(t), self.values_per_time)
        # Whether the kernels have modes can differ by point, so that is left for each to find.
        checked_method = "auto" if method == "modes" and dt is None else method
        choose_method(instance, float(self.times[-1]), checked_method, rtol, dt)
        self._assembly = _assembly_of(model, self.names) if only_numbers else None
        self._timing, self._shape = _shaping(self._assembly) if self._assembly else ([], [])
        self._has_smooth_signals = self._assembly is not None and not (
            program_of(self._assembly.instance).is_stepwise or grid_obstacle(instance)
        )
        self._kept: dict[int, Kept] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A copy, or a worker in another process, records its own solves."""
        return vars(self) | {"_kept": {}}

    def __call__(self, point: Sequence[Any]) -> Run:
        """Solve at a point, and warn if that misses ``rtol``."""
        run = self.solve_quietly(point)
        if miss := shortfall(run, self.rtol):
            warn(miss)
        return run

    def solve_quietly(self, point: Sequence[Any]) -> Run:
        """Solve at a point, with no warning about ``rtol``."""
        request = self.times, self.method, self.rtol, self.dt
        instance = self._assembly.at(point) if self._assembly else None
        if instance is None or _has_empty_group(instance):
            return integrate(instance_of(self.model_at(point)), *request)
        kept = self._kept.get(thread := threading.get_ident())
        if kept is None:
            kept = self._kept[thread] = Kept()
        signals = unscaled(instance).tobytes() if self._has_smooth_signals else None
        shape = [point[place] for place in self._shape], signals
        kept.move_to(tuple(point[place] for place in self._timing), shape)
        if self.step:
            with suppress(Unresolved):
                found = solve_with_step(instance, self.times, self.step, True, kept)
                return Run(found, "grid", self.step, None)
        return integrate(instance, *request, kept=kept)

    def model_at(self, point: Sequence[Any]) -> Model:
        """Make the model with a point's values."""
        return self.model.with_parameters(**dict(zip(self.names, point, strict=True)))

    def quantities(self, runs: Sequence[Run], group: Any = None) -> Array:
        """Return the ``QUANTITIES`` by run and compartment, in one group or summed over all."""
        instance, found = instance_of(self.model), [run.trajectory for run in runs]
        column = instance.evaluate.parameters.groups.place_in_sums(group)
        peaks = np.array([(own.peak, own.peak_time) for own in found])[..., column]
        final = curves.of_group(instance, np.array([own.counts[-1] for own in found]), group)
        return np.concatenate([peaks, final[:, None]], axis=1)


def _shaping(assembly: Assembly) -> tuple[list[int], list[int]]:
    """The places of the names that move a time, and of those that move one or reshape a weight."""
    form = primitives_of(assembly.instance).form
    in_form = assembly.moving(form.numbers if form else ())
    shape = np.concatenate([assembly.timing, in_form, *assembly.fields, *assembly.in_lags])
    return assembly.timing.tolist(), np.unique(shape).tolist()


def _assembly_of(model: Model, names: Sequence[str]) -> Assembly | None:
    with Trial():  # An assembly refuses a parameter beside one of its own entries, for example.
        assembly = Assembly(model, names)
        if not _has_empty_group(assembly.instance):
            return assembly
    return None


def _has_empty_group(instance: Instance) -> bool:
    """An empty group can change the default size of all groups, and so the system itself."""
    return instance.width > 1 and not instance.initial.any(axis=0).all()


@attrs.frozen(eq=False, slots=False)
class Solves:
    """What ``solve_batch`` returns: the runs of one model at each point of a batch."""

    solver: PointSolver
    batch: Batch[Run]

    def __len__(self) -> int:
        return len(self.batch)

    @property
    def runs(self) -> list[Run | None]:
        """A run for each point, or None where it failed."""
        return [outcome.result for outcome in self.batch.outcomes]

    @cached_property
    def solutions(self) -> list[Solution | None]:
        """A solution for each point, or None where it failed."""
        solver = self.solver
        with held_warnings():  # The outcomes have them already.
            return [
                None if run is None else as_solution(solver.model_at(point), solver.times, *run)
                for point, run in zip(self.batch.points, self.runs, strict=True)
            ]

    def quantities(self, group: Any = None) -> Array:
        """Return the ``QUANTITIES`` by point, quantity and compartment, with NaN for a failure."""
        shape = len(self), len(QUANTITIES), len(self.solver.model.compartments)
        found = np.full(shape, np.nan)
        if runs := [run for run in self.runs if run is not None]:
            found[self.batch.solved] = self.solver.quantities(runs, group)
        return found


def solve_batch(
    model: Model,
    t: Any,
    names: Sequence[str],
    points: Sequence[Sequence[Any]],
    method: str = "auto",
    rtol: float = 1e-6,
    dt: float | None = None,
    *,
    executor: Executor | None = None,
    step: float | None = None,
) -> Solves:
    """Solve a model at each point, and keep all the curves. The arguments are ``PointSolver``'s.

    Raises:
        ModelError: Before any solving, if an option is wrong or the curves would be too large.
    """
    values = [value for point in points for value in point]
    only_numbers = are_numbers(values) and all(abs(value) < 1e308 for value in values)
    solver = PointSolver(model, t, names, method, rtol, dt, only_numbers, step)
    times = solver.times.size
    if (total := len(points) * times * solver.values_per_time) > MAX_VALUES:
        raise LimitError(
            f"{len(points):,} points with {times:,} output times make {total:.4g} values, "
            f"and the limit is {MAX_VALUES:,}.",
            "Give fewer values, or an array with fewer times. Peaks are found between them too.",
        )
    # The solver that is returned must not keep the recorded solves alive, so a copy does the work.
    batch = run_batch(copy.copy(solver), points, executor=executor, label="Solving", names=names)
    return Solves(solver, batch)
