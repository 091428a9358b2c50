"""One model, solved at every combination of some parameter values."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fracomp.declaration.values import is_number
from fracomp.integrators import Solution, curves
from fracomp.integrators.solve import Run
from fracomp.integrators.solves import QUANTITIES, Solves, solve_batch
from fracomp.model import Model, instance_of
from fracomp.studies.points import Points, read_points
from fracomp.studies.results import chosen_compartment, result_columns
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, held_warnings, suggestion, warn
from fracomp.support.files import write_csv
from fracomp.support.text import shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

    from fracomp.plotting.sweeps import Scale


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
    points = read_points(model, values)
    names = list(points.values)
    solves = solve_batch(model, t, names, points.rows(), method, rtol, dt, executor=executor)
    batch = solves.batch
    if batch.failed_count:
        warn(
            f"{batch.failed_count:,} of {len(batch):,} points failed; see the table's 'failure' "
            f"column. {batch.first_failure()}"
        )
    if batch.warned_count:
        warn(
            f"{batch.warned_count:,} of {len(batch):,} points gave a warning; see the table's "
            f"'warning' column. {batch.first_warning()}"
        )
    return Sweep(points, solves)


class Sweep:
    """What ``sweep`` returns: ``solutions`` and ``table``, in the same order, and ``plot()``."""

    def __init__(self, points: Points, solves: Solves) -> None:
        self._points, self._solves = points, solves

    def __len__(self) -> int:
        return len(self._solves)

    @property
    def solutions(self) -> list[Solution | None]:
        """A solution for each row of the table, or None where the point failed."""
        return self._solves.solutions

    @cached_property
    def table(self) -> "DataFrame":
        """A row for each point.

        The columns are the swept parameters; ``"I peak"``, ``"I peak time"`` and ``"I final"`` for
        each compartment; the estimated ``"error"``, unless the step is fixed; and the texts
        ``"warning"`` and ``"failure"``, which are empty where there was none. A model with
        a start has ``"I peak date"`` too.
        """
        import pandas as pd

        return pd.DataFrame(columns_of(self))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table. A failure leaves an older file whole."""
        columns = columns_of(self)
        rows = zip(*columns.values(), strict=True)
        write_csv(path, columns, ([_cell(value) for value in row] for row in rows))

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

        solver, batch, points = self._solves.solver, self._solves.batch, self._points
        instance = instance_of(solver.model)
        name, varied = check_plot(solver.model, points, compartment, quantity, group)
        if batch.failed_count == len(batch):
            raise ModelError("Every point failed.", f"At the first: {batch.outcomes[0].failure}")
        scales = [_scale(parameter, points.values[parameter]) for parameter in varied]
        if len(varied) > 1 and not points.crossed:
            scales = [_scale("row", list(range(len(self))))]
        title = name if group is None else f"{name} in {group}"
        if len(scales) == 1 and quantity is None:
            family = [
                None if run is None else self._trace(point, run, name, group)
                for point, run in zip(batch.points, self._solves.runs, strict=True)
            ]
            title = f"{instance.contents} in {title}"
            return sweeps.plot_family(scales[0], family, title, ax, log)
        quantity, index = quantity or "peak", curves.compartment_index(instance, name)
        heights = self._solves.quantities(group)[:, QUANTITIES.index(quantity), index]
        if quantity == "final":
            title = f"{title} {instance.calendar.at(solver.times[-1])}"
        else:
            title = f"{quantity} of {title}"
        if len(scales) == 1:
            return sweeps.plot_response(scales[0], heights, title, index, ax, log)
        heights = heights.reshape(len(scales[0].labels), -1)
        return sweeps.plot_heat_map(scales[0], scales[1], heights, title, ax, log)

    def _trace(self, point: Sequence[Any], run: Run, name: str, group: Any) -> tuple[Array, Array]:
        """Return the line to draw for one point."""
        solver, trajectory = self._solves.solver, run.trajectory
        instance = instance_of(solver.model)
        if instance.pulses:  # Their times and amounts may be what is swept.
            with held_warnings():
                instance = instance_of(solver.model_at(point))
        return curves.trace(
            instance, solver.times, trajectory.counts, name, group, trajectory.jumps
        )

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(f"{self!r}\n{self.table!r}")

    def __repr__(self) -> str:
        swept, failed = self._points.values, self._solves.batch.failed_count
        if self._points.crossed:
            shape = " × ".join(f"{len(values)} {name}" for name, values in swept.items())
        else:
            shape = f"{len(self)} rows of {', '.join(swept)}"
        return f"<Sweep of {shape}{f', {failed} failed' if failed else ''}>"


def columns_of(swept: Sweep) -> dict[str, list[Any]]:
    """A sweep's table as lists by name, which need no pandas."""
    results, batch = result_columns(swept._solves), swept._solves.batch
    parameters = {
        f"parameter {name}" if name in results else name: list(values)
        for name, values in zip(batch.names, zip(*batch.points, strict=True), strict=True)
    }
    return parameters | results


def check_plot(
    model: Model, points: Points, compartment: str | None, quantity: str | None, group: Any
) -> tuple[str, list[str]]:
    """Check a plot's options. Return the compartment to draw, and the parameters of its axes."""
    name = chosen_compartment(model, compartment)
    if group is not None:
        curves.members(instance_of(model), group)
    if quantity is not None and quantity not in QUANTITIES:
        raise ModelError(f"There is no quantity={quantity!r}.", suggestion(quantity, QUANTITIES))
    varied = [parameter for parameter, values in points.values.items() if len(values) > 1]
    if len(varied) > 2 and points.crossed:
        raise ModelError(
            f"A plot shows one or two parameters, and {len(varied)} vary: {', '.join(varied)}.",
            "Sweep two at a time, or plot from the table.",
        )
    return name, varied or list(points.values)[:1]


def _scale(name: str, values: list[Any]) -> "Scale":
    from fracomp.plotting.sweeps import Scale

    numeric = all(is_number(value) and abs(value) < 1e308 for value in values)
    return Scale(name, list(map(shown, values)), np.array(values, float) if numeric else None)


def _cell(value: Any) -> Any:
    """Word a value for a CSV file. NaN and NaT, which differ from themselves, are left empty."""
    if value != value:
        return ""
    return value if is_number(value) else shown(value)
