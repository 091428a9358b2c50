"""One model, solved at every combination of some parameter values."""

import os
from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fracomp.declaration.values import is_number
from fracomp.integrators import Solution, curves
from fracomp.integrators.solve import as_solution, choose_method, integrate, shortfall
from fracomp.integrators.times import MAX_VALUES, output_times
from fracomp.integrators.trajectory import Trajectory
from fracomp.model import Model, calendar_of, instance_of
from fracomp.parallel.executors import run_tasks
from fracomp.studies.points import Binder, Points, read_points, shown
from fracomp.support.arrays import Array
from fracomp.support.errors import (
    FracompError,
    LimitError,
    ModelError,
    held_warnings,
    suggestion,
    warn,
)
from fracomp.support.files import write_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

QUANTITIES = ("peak", "peak time", "final")
_LONGEST_POINT = 200
"""A point whose values take more characters than this is called by its row in a message."""


class _Outcome(NamedTuple):
    """What ``integrate`` gave at a point. A model would take longer to unpickle than to solve."""

    trajectory: Trajectory | None = None
    method: str = ""
    dt: float | None = None
    error: float | None = None
    warning: str = ""
    failure: str = ""


def sweep(
    model: Model,
    t: Any,
    values: "Mapping[str, Iterable[Any]] | DataFrame",
    method: str = "auto",
    rtol: float = 1e-6,
    dt: float | None = None,
    *,
    executor: Any = None,
) -> "Sweep":
    """Solve a model at every combination of some parameter values, or at each row of a table.

    A point that is not valid, or cannot be solved, is reported in the table and in one warning.
    So is one that misses ``rtol``.

    Args:
        model: What to solve. It gives the parameters that are not swept.
        t: The output times, or an end time, as in ``solve``.
        values: A list for each parameter, or for one entry such as ``"omega[0-4]"``. It may hold
            anything that ``with_parameters`` takes. The last parameter changes fastest. Or a
            DataFrame, such as a posterior's draws, with a row for each point.
        method: As in ``solve``, and so are ``rtol`` and ``dt``.
        executor: A ``concurrent.futures.Executor`` or a Dask client. The default is a thread on
            each core.

    Returns:
        The solutions, with a table and plots of them.

    Raises:
        ModelError: Before any solving, if a name or an option is wrong, if plain numbers would
            erase a formula or a schedule, or if the sweep is too large.
    """
    result = solve_points(model, t, read_points(model, values), method, rtol, dt, executor)
    for column, verb in (("failure", "failed"), ("warning", "gave a warning")):
        if found := result._messages(column):
            warn(
                f"{len(found):,} of {len(result):,} points {verb}; see the table's {column!r} "
                f"column. {found[0]}"
            )
    return result


def solve_points(
    model: Model, t: Any, grid: Points, method: str, rtol: float, dt: float | None, executor: Any
) -> "Sweep":
    """As ``sweep``, at points whose names have been checked. It gives no warning."""
    instance = instance_of(model)
    per_time = (len(instance.system.stays) + len(instance.system.flows)) * instance.width
    times = output_times(instance.calendar.times(t), per_time)
    if (total := len(grid) * times.size * per_time) > MAX_VALUES:
        raise LimitError(
            f"{len(grid):,} points with {times.size:,} output times make {total:.4g} values, "
            f"and the limit is {MAX_VALUES:,}.",
            "Give fewer values, or an array with fewer times. Peaks are found between them too.",
        )
    # Whether the kernels have modes can differ by point, so that is left for each to find.
    asked = "auto" if method == "modes" and dt is None else method
    choose_method(instance, float(times[-1]), asked, rtol, dt)
    task = partial(_solve_point, Binder(model, grid), times, method, rtol, dt)
    outcomes = run_tasks(task, grid.listed(), executor=executor, label="Sweeping", if_lost=_lost)
    return Sweep(model, times, grid, outcomes)


def _solve_point(
    bind: Binder, times: Array, method: str, rtol: float, dt: float | None, point: dict[str, Any]
) -> _Outcome:
    with held_warnings() as said:
        try:
            found = integrate(bind(point), times, method, rtol, dt)
        except FracompError as error:
            return _Outcome(failure=str(error))
    if (miss := shortfall(as_solution(bind.model, times, *found), rtol)) is not None:
        said.append(miss)
    return _Outcome(*found, warning=" ".join(dict.fromkeys(said)))


def _lost(point: dict[str, Any]) -> _Outcome:
    return _Outcome(failure="Every worker that tried this point died. It may need more memory.")


class Sweep:
    """What ``sweep`` returns: ``solutions`` and ``table``, in the same order, and ``plot()``."""

    def __init__(self, model: Model, times: Array, grid: Points, outcomes: list[_Outcome]) -> None:
        self._model, self._times, self._grid, self._outcomes = model, times, grid, outcomes

    def __len__(self) -> int:
        return len(self._outcomes)

    def _messages(self, column: str) -> list[str]:
        """Each ``"failure"`` or ``"warning"`` that there is, with the point at which it arose."""
        texts = [getattr(outcome, column) for outcome in self._outcomes]
        if not any(texts):
            return []
        found = []
        for row, (point, text) in enumerate(zip(self._grid.listed(), texts, strict=True)):
            if text:
                where = ", ".join(f"{name}={shown(value)}" for name, value in point.items())
                where = where if len(where) < _LONGEST_POINT else f"row {row}"
                found.append(f"At {where}: {text}" if point else text)
        return found

    def _pass_on_warnings(self, prefix: str = "") -> None:
        """For a study that uses the solves: one warning for all that gave any."""
        if found := self._messages("warning"):
            warn(f"{prefix}{len(found):,} of {len(self):,} solves gave a warning. {found[0]}")

    @cached_property
    def solutions(self) -> list[Solution | None]:
        """A solution for each row of the table, or None where the point failed."""
        with held_warnings():  # They are in the table already.
            return list(map(self._solution, self._grid.listed(), self._outcomes))

    def _solution(self, point: dict[str, Any], outcome: _Outcome) -> Solution | None:
        trajectory, method, dt, error, *_ = outcome
        if trajectory is None:
            return None
        model = self._model.with_parameters(**point)
        return as_solution(model, self._times, trajectory, method, dt, error)

    @cached_property
    def table(self) -> "DataFrame":
        """A row for each point.

        The columns are the swept parameters; ``"I peak"``, ``"I peak time"`` and ``"I final"`` for
        each compartment; the estimated ``"error"``, unless the step is fixed; and the texts
        ``"warning"`` and ``"failure"``, which are empty where there was none. A model with
        a start has ``"I peak date"`` too.
        """
        import pandas as pd

        return pd.DataFrame(self._columns())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table. A failure leaves an older file whole."""
        columns = self._columns()
        rows = zip(*columns.values(), strict=True)
        write_csv(path, columns, ([_cell(value) for value in row] for row in rows))

    def _columns(self) -> dict[str, list[Any]]:
        found, visited = self._results(), self._grid.listed()
        swept = {
            f"parameter {name}" if name in found else name: [point[name] for point in visited]
            for name in self._grid.values
        }
        return swept | found

    def _results(self, group: Any = None) -> dict[str, list[Any]]:
        measured, outcomes = self._measured(group), self._outcomes
        found: dict[str, list[Any]] = {
            f"{name} {quantity}": measured[:, q, c].tolist()
            for c, name in enumerate(self._model.compartments)
            for q, quantity in enumerate(QUANTITIES)
        }
        if (calendar := calendar_of(self._model)).dated:
            for name in self._model.compartments:
                found[f"{name} peak date"] = list(map(calendar.day, found[f"{name} peak time"]))
        found["error"] = [o.error if is_number(o.error) else np.nan for o in outcomes]
        found["warning"] = [outcome.warning for outcome in outcomes]
        found["failure"] = [outcome.failure for outcome in outcomes]
        return found

    def _measured(self, group: Any = None) -> Array:
        """By point, quantity and compartment; NaN at a failed point."""
        instance = instance_of(self._model)
        column = instance.evaluate.parameters.groups.place_in_sums(group)
        measured = np.full((len(self), len(QUANTITIES), len(instance.initial)), np.nan)
        for row, outcome in zip(measured, self._outcomes, strict=True):
            if (trajectory := outcome.trajectory) is not None:
                final = curves.of_group(instance, trajectory.counts[-1], group)
                row[:] = trajectory.peak[:, column], trajectory.peak_time[:, column], final
        return measured

    def plot(
        self,
        compartment: str | None = None,
        ax: "Axes | None" = None,
        *,
        quantity: str | None = None,
        group: Any = None,
        log: bool = False,
    ) -> "Axes":
        """Draw a family of curves if one parameter varies, or a heat map if two do.

        The rows of a table are drawn as the values of one parameter.

        Args:
            compartment: The default is the first infectious one.
            ax: Where to draw. The axes are returned.
            quantity: ``"peak"``, the default of a heat map, ``"peak time"`` or ``"final"``. With
                one parameter, it is drawn against that parameter in place of the curves.
            group: One group. By default they are summed.
            log: Use a logarithmic scale for the people or the quantity.
        """
        from fracomp.plotting import sweeps

        instance = instance_of(self._model)
        name, varied = check_plot(self._model, self._grid, compartment, quantity, group)
        if all(outcome.trajectory is None for outcome in self._outcomes):
            raise ModelError("Every point failed.", f"At the first: {self._outcomes[0].failure}")
        scales = [_scale(parameter, self._grid.values[parameter]) for parameter in varied]
        if len(varied) > 1 and not self._grid.crossed:
            scales = [_scale("row", list(range(len(self))))]
        title = name if group is None else f"{name} in {group}"
        if len(scales) == 1 and quantity is None:
            family = [
                None if o.trajectory is None else self._trace(point, o.trajectory, name, group)
                for point, o in zip(self._grid.listed(), self._outcomes, strict=True)
            ]
            title = f"{instance.system.contents} in {title}"
            return sweeps.plot_family(scales[0], family, title, ax, log)
        quantity, index = quantity or "peak", curves.compartment_index(instance, name)
        heights = self._measured(group)[:, QUANTITIES.index(quantity), index]
        title = f"{quantity} of {title}"
        if quantity == "final":
            title = f"{title.removeprefix('final of ')} {instance.calendar.at(self._times[-1])}"
        if len(scales) == 1:
            return sweeps.plot_response(scales[0], heights, title, index, ax, log)
        heights = heights.reshape(len(scales[0].labels), -1)
        return sweeps.plot_heat_map(scales[0], scales[1], heights, title, ax, log)

    def _trace(
        self, point: dict[str, Any], trajectory: Trajectory, name: str, group: Any
    ) -> tuple[Array, Array]:
        model = self._model
        if instance_of(model).pulses:  # Their times and amounts may be what is swept.
            with held_warnings():
                model = model.with_parameters(**point)
        return curves.trace(
            instance_of(model), self._times, trajectory.counts, name, group, trajectory.jumps
        )

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(f"{self!r}\n{self.table!r}")

    def __repr__(self) -> str:
        failed = sum(outcome.trajectory is None for outcome in self._outcomes)
        shape = " × ".join(f"{len(values)} {name}" for name, values in self._grid.values.items())
        if not self._grid.crossed:
            shape = f"{len(self)} rows of {', '.join(self._grid.values)}"
        return f"<Sweep of {shape}{f', {failed} failed' if failed else ''}>"


def check_plot(
    model: Model, grid: Points, compartment: str | None, quantity: str | None, group: Any
) -> tuple[str, list[str]]:
    """The compartment to draw, and the parameters to draw it by."""
    name = chosen_compartment(model, compartment)
    if group is not None:
        curves.members(instance_of(model), group)
    if quantity is not None and quantity not in QUANTITIES:
        raise ModelError(f"There is no quantity={quantity!r}.", suggestion(quantity, QUANTITIES))
    varied = [parameter for parameter, values in grid.values.items() if len(values) > 1]
    if len(varied) > 2 and grid.crossed:
        raise ModelError(
            f"A plot shows one or two parameters, and {len(varied)} vary: {', '.join(varied)}.",
            "Sweep two at a time, or plot from the table.",
        )
    return name, varied or list(grid.values)[:1]


def chosen_compartment(model: Model, name: str | None) -> str:
    """``name``, checked; for None, the first infectious compartment, or else the first of all."""
    if name is not None:
        curves.compartment_index(instance_of(model), name)
        return name
    infectious = (c for flow in instance_of(model).system.flows for c in flow.infectious)
    return model.compartments[min(infectious, default=0)]


def _scale(name: str, values: list[Any]) -> Any:
    from fracomp.plotting.sweeps import Scale

    numeric = all(is_number(value) and abs(value) < 1e308 for value in values)
    return Scale(name, list(map(shown, values)), np.array(values, float) if numeric else None)


def _cell(value: Any) -> Any:
    if is_number(value):
        return value if value == value else ""
    return shown(value) if value == value else ""
