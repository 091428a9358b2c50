"""One model solved at many points, as a batch whose points share their grids."""

import copy
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import cached_property, partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from fracomp.assembly.assembly import Assembly
from fracomp.declaration.values import is_number
from fracomp.derivation.binding import Instance
from fracomp.integrators import curves
from fracomp.integrators.batch import Batch, run_batch
from fracomp.integrators.grid.grid import Grid
from fracomp.integrators.solution import Solution
from fracomp.integrators.solve import as_solution, choose_method, integrate, shortfall
from fracomp.integrators.times import MAX_VALUES, output_times
from fracomp.integrators.trajectory import Trajectory
from fracomp.model import Model, instance_of
from fracomp.support.arrays import Array
from fracomp.support.errors import (
    LimitError,
    Trial,
    held_warnings,
    warn,
)

QUANTITIES = ("peak", "peak time", "final")
"""What a study reports of each compartment."""
_MOST_GRIDS = 16
"""A solver keeps so many grids. One point uses two or three, and seldom more than six."""


class Run(NamedTuple):
    """A solve as bare arrays. A ``Solution`` needs a model, which takes longer to make."""

    trajectory: Trajectory
    method: str
    dt: float | None
    error: float | None
    """The estimate from a second run at the same point, or None for a fixed step."""


class PointSolver:
    """Solves one model for any values of some names, exactly as ``solve`` would.

    What the points share is made once: the assembly, and each grid with its weights. These only
    save time. Every point chooses its own steps and checks its own error, so its result does not
    depend on which points came before it. Threads may share a solver, and it can be pickled.

    Args:
        model: It gives the values that do not vary.
        t: The output times or an end time. This and the options are as in ``solve``.
        names: What ``with_parameters`` takes. A point has a value for each, in this order.
        only_numbers: Whether all values will be plain numbers. Otherwise each point needs a model.

    Raises:
        ModelError: If the times or the options are not valid.
    """

    def __init__(
        self,
        model: Model,
        t: Any,
        names: Sequence[str],
        method: str = "auto",
        rtol: float = 1e-6,
        dt: float | None = None,
        only_numbers: bool = True,
    ) -> None:
        self.model, self.names = model, tuple(names)
        self.method, self.rtol, self.dt = method, rtol, dt
        instance = instance_of(model)
        channels = len(instance.system.stays) + len(instance.system.flows)
        self.values_per_time = channels * instance.width
        self.times = output_times(instance.calendar.times(t), self.values_per_time)
        # Whether the kernels have modes can differ by point, so that is left for each to find.
        checked_method = "auto" if method == "modes" and dt is None else method
        choose_method(instance, float(self.times[-1]), checked_method, rtol, dt)
        self._assembly = _assembly_of(model, self.names) if only_numbers else None
        self._grids: dict[tuple[object, ...], Grid] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A copy, or a worker in another process, makes its own grids."""
        return vars(self) | {"_grids": {}}

    def __call__(self, point: Sequence[Any]) -> Run:
        """Solve at a point, and warn if that misses ``rtol``."""
        run = self.solve_quietly(point)
        if miss := shortfall(as_solution(self.model, self.times, *run), self.rtol):
            warn(miss)
        return run

    def solve_quietly(self, point: Sequence[Any]) -> Run:
        """Solve at a point, with no warning about ``rtol``."""
        instance, make_grid = self._prepare(point)
        options = self.method, self.rtol, self.dt
        return Run(*integrate(instance, self.times, *options, make_grid=make_grid))

    def _prepare(self, point: Sequence[Any]) -> tuple[Instance, Callable[..., Grid]]:
        """Return the system at a point, and the function that gives it its grids."""
        if self._assembly is not None:
            instance = self._assembly.at(point)
            if not _has_empty_group(instance):
                timing = tuple(point[place] for place in self._assembly.timing)
                return instance, partial(self._kept_grid, timing)
        return instance_of(self.model_at(point)), Grid

    def _kept_grid(
        self,
        timing: tuple[float, ...],
        instance: Instance,
        times: Array,
        h: float,
        rtol: float,
        cuts: Array,
    ) -> Grid:
        """Return a grid that an earlier point made, or else a new one.

        A grid holds the times of pulses and of schedules' steps. So it serves only the points
        that have the same ``timing``, the values that move those times.
        """
        key = timing, times.tobytes(), h, rtol, cuts.tobytes()
        grid = self._grids.get(key)
        if grid is None:
            if len(self._grids) >= _MOST_GRIDS:
                self._grids.clear()
            grid = self._grids[key] = Grid(instance, times, h, rtol, cuts)
        return grid

    def model_at(self, point: Sequence[Any]) -> Model:
        """Make the model with a point's values."""
        return self.model.with_parameters(**dict(zip(self.names, point, strict=True)))

    def quantities(self, run: Run, group: Any = None) -> Array:
        """Return the ``QUANTITIES`` by compartment, in one group or summed over all."""
        instance, trajectory = instance_of(self.model), run.trajectory
        column = instance.evaluate.parameters.groups.place_in_sums(group)
        final = curves.of_group(instance, trajectory.counts[-1], group)
        return np.array([trajectory.peak[:, column], trajectory.peak_time[:, column], final])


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
        for row, run in enumerate(self.runs):
            if run is not None:
                found[row] = self.solver.quantities(run, group)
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
) -> Solves:
    """Solve a model at each point, and keep all the curves. The arguments are ``PointSolver``'s.

    Raises:
        ModelError: Before any solving, if an option is wrong or the curves would be too large.
    """
    values = (value for point in points for value in point)
    only_numbers = all(is_number(value) and abs(value) < 1e308 for value in values)
    solver = PointSolver(model, t, names, method, rtol, dt, only_numbers)
    times = solver.times.size
    if (total := len(points) * times * solver.values_per_time) > MAX_VALUES:
        raise LimitError(
            f"{len(points):,} points with {times:,} output times make {total:.4g} values, "
            f"and the limit is {MAX_VALUES:,}.",
            "Give fewer values, or an array with fewer times. Peaks are found between them too.",
        )
    # The solver that is returned must not keep the grids alive, so a copy does the work.
    batch = run_batch(copy.copy(solver), points, executor=executor, label="Solving", names=names)
    return Solves(solver, batch)
