"""Named changes to a model, each solved over the same draws of its parameters."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, partial
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fracomp.declaration.names import Name
from fracomp.declaration.values import is_number
from fracomp.expressions.tree import Expr
from fracomp.integrators import Solution, curves
from fracomp.integrators.solves import QUANTITIES, Solves, solve_batch
from fracomp.integrators.times import output_times
from fracomp.model import Model, calendar_of, instance_of
from fracomp.studies.draws import Draws, Scenario, check_posterior, without_chance
from fracomp.studies.results import (
    chosen_compartment,
    figure,
    result_columns,
    result_places,
    rounded,
    time_of_peak,
)
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, SolverError, calling, located, suggestion
from fracomp.support.failures import check_failures
from fracomp.support.text import table, visible

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_MOST_SHOWN = 30
"""The summary lists no more compartments than this."""
_TIMED = 1e-4
"""The time of a peak is given to this share of the run, since a curve is flat at its top."""


class Result(NamedTuple):
    """One row of a summary."""

    label: str
    values: Array
    """By scenario and draw. The time of a peak is NaN in a scenario that leaves it empty."""
    size: float | None
    """The largest value of the curve that they come from, or None if they are times."""


def scenarios(
    model: Model,
    t: Any,
    changes: Mapping[Any, Mapping[str, Any]],
    draws: "DataFrame | None" = None,
    method: str = "auto",
    rtol: float = 1e-6,
    dt: float | None = None,
    *,
    executor: Any = None,
) -> "Scenarios":
    """Solve each of some named changes to a model, at every draw of its parameters.

    The scenarios share the draws, so what is uncertain in all of them cancels in their differences:
    the method of common random numbers.

    Args:
        model: It gives the values that are neither drawn nor changed.
        t: The output times, or an end time, as in ``solve``.
        changes: By the name of a scenario, what ``with_parameters`` takes; ``{}`` for none. They
            override the draws. A ``Scale`` multiplies a parameter, whether or not it is drawn.
        draws: A DataFrame with a row for each draw. Columns such as ``"beta@7"`` form a schedule,
            whose last level holds to the end. Columns that are no parameter of the model are
            ignored. By default each scenario is solved once. For a posterior, see its own
            ``scenarios``.
        method: As in ``solve``, and so are ``rtol`` and ``dt``.
        executor: As in ``sweep``.

    Returns:
        The results, with their differences, a plot and a report.

    Raises:
        ModelError: Before any solving, if a change or the table of draws is not valid, if draws
            would erase a formula or a schedule, if nothing uses a change, or if a posterior's draws
            would lose their walk, chance or start. Afterwards, if more than 1% of them failed.
    """
    end = output_times(instance_of(model).calendar.times(t))[-1]
    _check_changes(changes)
    check_posterior(model, draws, end, changes.values())
    drawn = Draws(model, draws)
    solves = {
        name: solve_batch(
            own, t, [*points.values], points.rows(), method, rtol, dt, executor=executor
        )
        for name, (own, points) in planned(drawn, changes).items()
    }
    check_solved(solves, len(drawn.labels))
    return Scenarios(drawn, {name: dict(own) for name, own in changes.items()}, solves)


def planned(draws: Draws, changes: Any, observed: Iterable[Expr] = ()) -> dict[Any, Scenario]:
    """Make the model and the points of each scenario. A name in ``observed`` counts as used."""
    _check_changes(changes)
    found = {}
    for name, own in changes.items():
        with located(f"Scenario {name!r}"):
            found[name] = draws.scenario(own, observed)
    return found


def _check_changes(changes: Any) -> None:
    if not (isinstance(changes, Mapping) and changes and all(map(_is_change, changes.values()))):
        raise ModelError(
            f"scenarios needs a dict of changes for each name, not {changes!r:.80}.",
            "Write {'none': {}, 'early': {'start': 20}}.",
        )


def _solved_in_all(solves: Mapping[Any, Solves], draws: int) -> Array:
    """By draw, whether every scenario has a solution. A draw that fails in one is lost to all."""
    return np.all([np.broadcast_to(own.batch.solved, draws) for own in solves.values()], axis=0)


def check_solved(solves: Mapping[Any, Solves], draws: int) -> None:
    """Refuse a study if too many of its draws failed, and pass on the warnings of its solves."""
    for name, own in solves.items():
        if not own.solver.names and own.batch.failed_count:
            raise SolverError(f"Scenario {name!r}: {own.batch.first_failure()}")
    reasons = (
        f"Scenario {name!r}: {own.batch.first_failure()}"
        for name, own in solves.items()
        if own.batch.failed_count
    )
    failed = int((~_solved_in_all(solves, draws)).sum())
    check_failures(failed, draws, next(reasons, ""))
    for name, own in solves.items():
        own.batch.pass_on_warnings(f"Scenario {name!r}: ")


def _is_change(given: Any) -> bool:
    return isinstance(given, Mapping) and all(isinstance(name, str) for name in given)


class Scenarios:
    """What ``scenarios`` returns. Printing it gives each scenario's medians and 95% intervals."""

    def __init__(
        self, draws: Draws, changes: dict[Any, dict[str, Any]], solves: dict[Any, Solves]
    ) -> None:
        self._draws, self._changes, self._solves = draws, changes, solves
        self._model = draws.model

    @cached_property
    def _solved(self) -> Array:
        return _solved_in_all(self._solves, len(self._draws.labels))

    def _by_draw(self, values: list[Any]) -> list[Any]:
        """Repeat the one result of a scenario that overrides all of the draws."""
        return values * (len(self._draws.labels) // len(values))

    @cached_property
    def solutions(self) -> dict[Any, list[Solution | None]]:
        """By scenario, a solution for each draw, or None where it failed."""
        return {name: self._by_draw(own.solutions) for name, own in self._solves.items()}

    @cached_property
    def table(self) -> "DataFrame":
        """A row for each ``scenario`` and ``draw``, with the results that a sweep's table has."""
        import pandas as pd

        labels, parts = self._draws.labels, []
        for name, own in self._solves.items():
            results = {key: self._by_draw(values) for key, values in result_columns(own).items()}
            parts.append(pd.DataFrame({"scenario": [name] * len(labels), "draw": labels} | results))
        return pd.concat(parts, ignore_index=True)

    def difference(
        self,
        of: str | Callable[[Solution], float],
        against: Any = None,
        *,
        group: Any = None,
        level: float = 0.95,
    ) -> "DataFrame":
        """Each scenario's result less that of another, draw by draw. What it averts is negative.

        Args:
            of: A result such as ``"D final"`` or ``"I peak"``, the name of a printed row, or a
                function of a ``Solution``. Dates differ in days. On a posterior it may be an
                observed column, which stands for its expected total from the last row of data
                to the end.
            against: The name of the other scenario. The default is the first.
            group: One group, or one label of several stratifications. By default they are summed.
            level: The share of the draws that lie between ``low`` and ``high``.

        Returns:
            By scenario, the ``median``, ``low`` and ``high`` of the differences.
        """
        import pandas as pd

        if not (is_number(level) and 0 < level < 1):
            raise ModelError(f"level={level!r} is not between 0 and 1.", "Write level=0.95.")
        place = self._place(against)
        values = self._values(of, group)
        lacking = ~np.isfinite(values).all(axis=0)
        if callable(of) and (undefined := lacking & self._solved).any():
            first = f"The function is not finite at draw {self._draws.labels[undefined.argmax()]}."
            check_failures(int(lacking.sum()), lacking.size, first)
        gaps = values[:, ~lacking] - values[place, ~lacking]
        index = pd.Index(list(self._changes), name="scenario", tupleize_cols=False)
        return pd.DataFrame(_interval(gaps, level), index, ["median", "low", "high"])

    def _place(self, name: Any) -> int:
        names = list(self._changes)
        if name not in names and name is not None:
            raise ModelError(f"There is no scenario {name!r}.", suggestion(name, names))
        return names.index(name) if name in names else 0

    def _values(self, of: Any, group: Any) -> Array:
        """Return a named result, or a function of the solutions, by scenario and draw."""
        if callable(of):
            if group is not None:
                raise ModelError("A function takes no group=.", "Pick the group inside it.")
            solutions = self.solutions.values()
            with calling("The function of a solution"):
                found = [[np.nan if s is None else of(s) for s in own] for own in solutions]
            if not all(is_number(value) for own in found for value in own):
                raise ModelError("The function must give one number.", "Sum it, or take its last.")
            return np.array(found, float)
        places, calendar = result_places(self._model), calendar_of(self._model)
        for name in self._model.compartments:  # As the printed rows are named.
            places[f"{name} {calendar.at(self._end)}"] = places[f"{name} final"]
            if calendar.dated:
                time = places[f"{name} peak time"]
                places[f"{name} peak date"] = places[f"{name} peak date, in days"] = time
        if not isinstance(of, str) or of not in places:
            raise ModelError(f"There is no result {of!r}.", suggestion(of, self._names()))
        quantity, compartment = places[of]
        return self._quantities(group)[:, :, quantity, compartment]

    def _names(self) -> list[Any]:
        """Return the names that ``difference`` takes."""
        return list(result_places(self._model))

    def _quantities(self, group: Any = None) -> Array:
        """Return the results by scenario, draw, quantity and compartment."""
        shape = len(self._draws.labels), len(QUANTITIES), len(self._model.compartments)
        each = (own.quantities(group) for own in self._solves.values())
        return np.array([np.broadcast_to(quantities, shape) for quantities in each])

    def plot(
        self,
        compartment: str | None = None,
        ax: "Axes | None" = None,
        *,
        group: Any = None,
        log: bool = False,
    ) -> "Axes":
        """Draw each scenario's median, in bands that hold 50% and 90% of its draws.

        Args:
            compartment: The default is the first infectious one.
            ax: Where to draw. The axes are returned.
            group: As in ``difference``.
            log: Use a logarithmic scale.
        """
        from fracomp.plotting.ensembles import Spread, plot_spreads
        from fracomp.plotting.style import plain

        instance, name = instance_of(self._model), chosen_compartment(self._model, compartment)
        spreads = []
        for index, (label, own) in enumerate(self._solves.items()):
            kept = compress(own.runs, self._solved) if len(own) > 1 else own.runs
            solved = [run.trajectory.counts for run in kept if run is not None]
            runs = np.array([curves.select(instance, counts, (name, group)) for counts in solved])
            along = instance.calendar.axis(own.solver.times)
            spreads.append(Spread(visible(str(label)), along, runs, None, index))
        ax = plot_spreads(spreads, ax, log=log, each="draw")
        where = name if group is None else f"{name}, {group}"
        ax.set_ylabel(plain(f"{instance.contents} in {where}"))
        return ax

    def to_html(self, path: str | os.PathLike[str], against: Any = None) -> None:
        """Write one page with the changes, curves, results and differences, and the model.

        It needs no network and no script. ``against`` is as in ``difference``.
        """
        from fracomp.studies.report import scenarios_page, write_page

        tables = {"Results": self._rows()}
        if len(self._changes) > 1:
            place = self._place(against)
            tables[f"Differences from the baseline, {list(self._changes)[place]}"] = self._rows(
                place
            )
        overlays = {name: partial(self.plot, name) for name in self._model.compartments}
        model, notes = without_chance(self._model), self._notes()
        if model is not self._model:
            notes.append("The draws include chance in transmission, which the equations leave out.")
        page = scenarios_page(model, self._changes, self._draws.drawn, tables, overlays, notes)
        write_page(path, page)

    @property
    def _end(self) -> float:
        return float(next(iter(self._solves.values())).solver.times[-1])

    def _results(self) -> Iterator[Result]:
        """Yield what a summary shows. A curve that only ever rises, or falls, has no peak in it."""
        measured, calendar = self._quantities()[:, self._solved], calendar_of(self._model)
        for index, name in enumerate(self._model.compartments[:_MOST_SHOWN]):
            height, time, final = np.moveaxis(measured[..., index], 2, 0)
            time = time_of_peak(height, time, final, self._end)
            size = float(np.abs([height, final]).max())
            # A peak that so few draws have would not show in a 95% interval.
            if ((time > 0) & (time < self._end)).mean(axis=1).max() > 0.025:
                time[~height.any(axis=1)] = np.nan
                yield Result(f"{name} peak", height, size)
                yield Result(f"{name} peak {'date' if calendar.dated else 'time'}", time, None)
            yield Result(f"{name} {calendar.at(self._end)}", final, size)

    def _rows(self, against: int | None = None) -> list[list[str]]:
        """Word the results, or their differences from one scenario, with a column for each."""
        rows, calendar = [["", *map(str, self._changes)]], calendar_of(self._model)
        for label, values, size in self._results():
            word: Callable[[float], str]
            if size is not None:
                word = partial(figure, self._model, size=size)
            elif calendar.dated and against is None:
                word = calendar.shown
            else:
                word = partial(rounded, step=_TIMED * self._end)
                label += ", in days" * calendar.dated
            values = values if against is None else values - values[against]
            cells = np.full(len(values), "never" if against is None else "", object)
            if (known := ~np.isnan(values).all(axis=1)).any():
                cells[known] = [_cell(*map(word, own)) for own in _interval(values[known], 0.95)]
            rows.append([label, *cells])
        if against is not None:
            for row in rows:
                del row[1 + against]
        return rows

    def _notes(self) -> list[str]:
        count, notes = len(self._draws.labels), []
        if count > 1:
            notes.append(f"Medians of {count:,} draws, with 95% intervals.")
        names = (Name.parse(str(name)) for name in self._draws.ignored)
        if ignored := dict.fromkeys(name.base if name.is_level else str(name) for name in names):
            notes.append(visible(f"Not in the model, and ignored: {', '.join(ignored):.200}."))
        if failed := (~self._solved).sum():
            notes.append(f"{failed:,} draws failed in some scenario, and are left out of all.")
        return notes

    def __repr__(self) -> str:
        return "\n".join([*self._notes(), table(self._rows())])


def _cell(median: str, low: str, high: str) -> str:
    return median if low == high else f"{median} ({low} to {high})"


def _interval(values: Array, level: float) -> Array:
    """By scenario, the median, low and high of the draws that all the scenarios have."""
    values = values[:, ~np.isnan(values).any(axis=0)]
    return np.quantile(values, [0.5, (1 - level) / 2, (1 + level) / 2], axis=1).T
