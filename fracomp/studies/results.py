"""The named results of a solve, such as ``"I peak"``, and their columns in a study's table."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fracomp.integrators import Solution, curves
from fracomp.integrators.solution import trajectory_of
from fracomp.integrators.solves import QUANTITIES, Solves
from fracomp.model import Model, calendar_of, instance_of
from fracomp.support.arrays import Array
from fracomp.support.text import amount


def result_places(model: Model) -> dict[str, tuple[int, int]]:
    """By the name of each result, the places of its quantity and of its compartment."""
    return {
        f"{name} {quantity}": (row, column)
        for column, name in enumerate(model.compartments)
        for row, quantity in enumerate(QUANTITIES)
    }


def result_columns(solves: Solves) -> dict[str, list[Any]]:
    """Make the columns that every table of solves has, with an entry for each point."""
    model, quantities, outcomes = solves.solver.model, solves.quantities(), solves.batch.outcomes
    columns: dict[str, list[Any]] = {
        name: quantities[:, row, column].tolist()
        for name, (row, column) in result_places(model).items()
    }
    if (calendar := calendar_of(model)).dated:
        for name in model.compartments:
            columns[f"{name} peak date"] = list(map(calendar.day, columns[f"{name} peak time"]))
    columns["error"] = [
        np.nan if run is None or run.error is None else run.error for run in solves.runs
    ]
    columns["warning"] = [outcome.warning for outcome in outcomes]
    columns["failure"] = [str(outcome.failure or "") for outcome in outcomes]
    return columns


def line_of(solution: Solution, name: str, group: Any = None) -> tuple[Array, Array]:
    """Return the times and values by which a compartment is drawn, with both sides of each jump."""
    instance, trajectory = instance_of(solution.model), trajectory_of(solution)
    return curves.trace(instance, solution.t, trajectory.counts, name, group, trajectory.jumps)


def figures_of(solution: Solution, name: str, group: Any = None) -> tuple[float, float, float]:
    """Return a compartment's peak, the time of that peak, and its final value."""
    time, height = solution.peak(name, group)
    return height, time, float(solution[name, group][-1])


def cells_of(model: Model, figures: Iterable[float]) -> list[str]:
    """Word a peak, its time and a final value for a table."""
    height, time, final = figures
    return [amount(height), calendar_of(model).shown(time), amount(final)]


def chosen_compartment(model: Model, name: str | None) -> str:
    """Check a compartment's name. None stands for the first infectious one, or else the first."""
    if name is not None:
        curves.compartment_index(instance_of(model), name)
        return name
    infectious = (c for flow in instance_of(model).system.flows for c in flow.infectious)
    return model.compartments[min(infectious, default=0)]
