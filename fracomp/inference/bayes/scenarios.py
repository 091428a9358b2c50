"""Scenarios on a posterior: changes to its own model, in each of its own futures."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from fracomp.assembly.assembly import Assembly
from fracomp.inference import predictive
from fracomp.inference.bayes.futures import Futures
from fracomp.integrators.solution_map import SolutionMap
from fracomp.integrators.solves import Solves, solve_batch
from fracomp.parallel.executors import if_open
from fracomp.studies.draws import Draws, Scenario
from fracomp.studies.scenarios import Result, Scenarios, check_solved, planned
from fracomp.support.arrays import Array
from fracomp.support.calendar import ROUNDING
from fracomp.support.errors import ModelError, held_warnings, located
from fracomp.support.failures import check_failures

if TYPE_CHECKING:
    from pandas import DataFrame

_SMOOTH_RTOL = 1e-6
"""That of ``solve``. A grid meets it at little cost, unless the model has kinks."""


class PosteriorScenarios(Scenarios):
    """Scenarios that also have the expected total of each observed flow after the data.

    Both the totals and the solutions are found as forecasts are, on a grid that is checked at a
    typical draw. The solutions take much memory, so they are left until something reads them.
    """

    def __init__(self, futures: Futures, times: Array, changes: Any, executor: Any) -> None:
        predictor, typical = futures.predictor, futures.typical()
        assembly, calendar = predictor.assembly, predictor.calendar
        model = assembly.model.with_parameters(**assembly.changes(typical[predictor.owners]))
        model = model.with_start(calendar.start) if calendar.dated else model
        values, kept = futures.valid_until(times[-1])
        drawn = dict(zip(assembly.names, values[:, predictor.owners].T.tolist(), strict=True))
        self._draws = Draws.of_columns(model, drawn, np.flatnonzero(kept).tolist())
        parts = [part for column in predictor.columns for part in column.parts]
        observed = [expr for part in parts for expr in (part.value, *part.fields)]
        self._planned = planned(self._draws, changes, observed)
        self._model, self._changes = model, {name: dict(own) for name, own in changes.items()}
        self._predictor, self._times, self._executor = predictor, times, executor
        self._weekdays = values[:, int(predictor.owners.max()) + 1 :]
        self._last_row = max(float(own.ends(own.times)[-1]) for own in predictor.columns)
        self._totals: dict[Any, Array] = {}
        """By column, for each scenario and draw. A draw that fails has NaN."""
        is_forecast = times[-1] > self._last_row + ROUNDING
        if is_forecast and any(map(predictive.adds_up, predictor.columns)):
            each = self._in_each(self._forecast).values()
            self._totals = {c: np.array([own[c] for own in each]) for c in next(iter(each))}
        else:
            _ = self._solves  # Nothing else would tell now that a scenario cannot be solved.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_executor": None}

    @cached_property
    def _solves(self) -> dict[Any, Solves]:  # type: ignore[override]
        solves = self._in_each(self._solve)
        check_solved(solves, len(self._draws.labels))
        return solves

    def _in_each(self, function: Callable[[Scenario, predictive.Draws], Any]) -> dict[Any, Any]:
        """Call a function with each scenario, and with the posterior's draws in its model."""
        found, fitted, executor = {}, self._predictor.solver, if_open(self._executor)
        for name, scenario in self._planned.items():
            with located(f"Scenario {name!r}"):
                columns = scenario.points.values
                assembly = Assembly(scenario.model, list(columns))
                solver = SolutionMap(assembly, fitted.times, rtol=fitted.rtol)
                predictor = self._predictor.with_model(solver, np.arange(len(columns)))
                values = np.column_stack([*columns.values(), self._weekdays])
                noise = np.empty((len(values), 0))
                found[name] = function(
                    scenario, predictive.Draws(predictor, values, noise, executor)
                )
        return found

    def _forecast(self, scenario: Scenario, draws: predictive.Draws) -> dict[Any, Array]:
        return predictive.totals_between(draws, self._last_row, self._times[-1])

    def _solve(self, scenario: Scenario, draws: predictive.Draws) -> Solves:
        solver, (model, points) = draws.predictor.solver, scenario
        rtol = draws.rtol() if solver.has_kinks else min(solver.rtol, _SMOOTH_RTOL)
        solver = attrs.evolve(solver, times=np.union1d(0, self._times), rtol=rtol)
        with held_warnings():  # Each solve gives its own.
            solver, _ = solver.refined(draws.typical()[draws.predictor.owners])
        step = solver.grid.h if solver.method == "grid" else None
        names, rows, executor = list(points.values), points.rows(), if_open(self._executor)
        return solve_batch(model, self._times, names, rows, rtol=rtol, executor=executor, step=step)

    @cached_property
    def table(self) -> "DataFrame":
        """As that of ``scenarios``, with a column for each total."""
        table = super().table
        for column, totals in self._totals.items():
            if column not in table:
                table[column] = totals.ravel()
        return table

    def _values(self, of: Any, group: Any) -> Array:
        columns = self._predictor.columns
        column = next((c for c in columns if of in (c.name, f"{c.name} after the data")), None)
        if column is None:
            return super()._values(of, group)
        of = column.name
        if group is not None:
            raise ModelError(
                f"The column {of!r} is {column.observed}, and takes no group=.",
                "Name a column of that group, or a result such as 'D final'.",
            )
        if not predictive.adds_up(column):
            raise ModelError(
                f"The column {of!r} is {column.observed}, which has no total over time.",
                f"Name a result such as '{self._model.compartments[-1]} final', or give a function "
                "of a solution.",
            )
        if not self._totals:
            raise ModelError(
                f"The total of {of!r} counts from the last row of data, "
                f"{self._predictor.calendar.at(self._last_row)}, and t is no later.",
                f"Give a later t, or name a result such as '{self._model.compartments[-1]} final'.",
            )
        lacking = np.isnan(self._totals[of]).any(axis=0)
        if lacking.sum() > np.isnan(self._totals[of]).sum(axis=1).max():
            check_failures(int(lacking.sum()), lacking.size, "They fail in different scenarios.")
        return self._totals[of]

    def _names(self) -> list[Any]:
        return [*self._totals, *super()._names()]

    def _results(self) -> Iterator[Result]:
        for column, totals in self._totals.items():
            yield Result(f"{column} after the data", totals, float(np.nanmax(np.abs(totals))))
        yield from super()._results()
