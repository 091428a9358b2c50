"""The named results of a solve, such as ``"I peak"``, and their columns in a study's table."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from fracomp.integrators import Solution, curves
from fracomp.integrators.solution import trajectory_of
from fracomp.integrators.solves import QUANTITIES, Solves
from fracomp.model import Model, calendar_of, instance_of
from fracomp.support.arrays import Array
from fracomp.support.text import amount

_RESOLVED = 1e-6
"""By default, a solve is right to this share of a compartment's largest value."""
_ROUNDING = 1e-12
"""Rounding alone can leave this share of the largest numbers in a model."""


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


def cells_of(model: Model, figures: Iterable[float], end: float | None = None) -> list[str]:
    """Word a peak, its time and a final value for a table. ``end`` is the time of the last."""
    height, time, final = figures
    size = max(abs(height), abs(final))
    peak, last = (figure(model, value, size) for value in (height, final))
    if end is not None:
        time = float(time_of_peak(height, time, final, end))
    return [
        peak,
        "never" if peak == last == "0" and not time else calendar_of(model).shown(time),
        last,
    ]


def time_of_peak(height: Any, time: Any, final: Any, end: float) -> Array:
    """The ``time``, or the ``end`` for a curve that rose to its peak and stayed there.

    Only noise decides where on a level stretch the peak is found.
    """
    return np.where((time > 0) & (np.abs(height - final) <= _noise(np.abs(height))), end, time)


def _noise(size: Any) -> Any:
    """What means nothing in a curve of this size. It is under one person in any population."""
    return np.maximum(np.minimum(_RESOLVED * size, 1), _ROUNDING * size)


def figure(model: Model, value: float, size: float) -> str:
    """Word a value of a curve of this ``size``, without the digits that only noise could set."""
    # The cap protects a small compartment beside one of bacteria or viruses.
    rounding = _ROUNDING * min(np.abs(instance_of(model).initial).sum(), 1000)
    return rounded(value, max(_noise(size), rounding))


def rounded(value: float, step: float) -> str:
    """Word a value with no decimal place beyond the first of ``step``."""
    if not 0 < step < math.inf:
        return amount(value)
    place = math.floor(math.log10(step))
    # The four digits of a larger value stop short of that place, and must not be rounded twice.
    return amount(round(float(value), -place) if abs(value) < 10.0 ** (place + 3) else value)


def chosen_compartment(model: Model, name: str | None) -> str:
    """Check a compartment's name. None stands for the first infectious one, or else the first."""
    if name is not None:
        curves.compartment_index(instance_of(model), name)
        return name
    infectious = (c for flow in instance_of(model).system.flows for c in flow.infectious)
    return model.compartments[min(infectious, default=0)]
