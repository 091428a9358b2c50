"""Models side by side."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from fracomp.integrators import Solution
from fracomp.integrators.curves import UnknownName
from fracomp.integrators.solve import shortfall, solve_quietly
from fracomp.integrators.solves import QUANTITIES
from fracomp.integrators.times import output_times
from fracomp.model import Model, calendar_of, instance_of
from fracomp.plotting.curves import Curve, plot_overlay
from fracomp.studies.audit import Audit, audit_quietly, classic_notes, verdict_rows
from fracomp.studies.results import cells_of, figures_of, line_of
from fracomp.studies.wording import kind_of
from fracomp.support.errors import ModelError, SolverError, located, suggestion, warn
from fracomp.support.progress import Progress
from fracomp.support.text import table, visible

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_MOST_SHOWN = 30
_NONE = (float("nan"),) * 3


class Comparison:
    """The result of ``compare``. Printing gives a summary.

    Attributes:
        solutions: Each model's ``Solution``, by name.
        audits: Each model's ``Audit``, by name.
    """

    def __init__(self, solutions: dict[Any, Solution], audits: dict[Any, Audit]) -> None:
        self.solutions, self.audits = solutions, audits
        # A compartment's place here is its colour in every model.
        self._compartments = list(
            dict.fromkeys(name for s in solutions.values() for name in s.model.compartments)
        )

    @property
    def table(self) -> "DataFrame":
        """A row for each model, with the verdicts and each compartment's peak and last value.

        A model that lacks a compartment, or a test, has NaN there.
        """
        import pandas as pd

        rows = []
        for name, solution in self.solutions.items():
            row: dict[str, Any] = {}
            for compartment in self._compartments:
                figures = figures_of(solution, compartment) if compartment in solution else _NONE
                labels = (f"{compartment} {what}" for what in QUANTITIES)
                row.update(zip(labels, figures, strict=True))
                if (calendar := calendar_of(solution.model)).dated:
                    row[f"{compartment} peak date"] = calendar.day(figures[1])
            rows.append(row | self.audits[name].passed)
        return pd.DataFrame(rows, pd.Index(list(self.solutions), name="model", tupleize_cols=False))

    def plot(
        self,
        compartments: str | Sequence[str] | None = None,
        ax: "Axes | None" = None,
        *,
        log: bool = False,
    ) -> "Axes":
        """Overlay the curves, with a colour for each compartment and a dash for each model.

        Args:
            compartments: One name or several. The default is all.
            ax: Where to draw. Compartments that differ tenfold in size divide it into panels.
            log: Use one logarithmic scale.

        Returns:
            The axes, or the top panel.
        """
        names = [compartments] if isinstance(compartments, str) else compartments
        known = self._compartments
        chosen = known if names is None else list(names)
        for name in chosen:
            if name not in known:
                raise UnknownName(f"No model has a compartment {name!r}.", suggestion(name, known))
        curves = [
            Curve(visible(name), *line_of(solution, name), known.index(name), dash)
            for name in chosen
            for dash, solution in enumerate(self.solutions.values())
            if name in solution
        ]
        contents = {instance_of(s.model).contents for s in self.solutions.values()}
        models = [visible(str(name)) for name in self.solutions]
        ylabel = next(word for word in ("people", "share", "amount") if word in contents)
        return plot_overlay(curves, models, ax, ylabel=ylabel, log=log)

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write one page with every model's diagram, equations, curves and verdicts.

        It needs no network and no script. A failure leaves an older file whole.
        """
        from fracomp.studies.report import comparison_page, write_page

        write_page(
            path, comparison_page(self.solutions, self.audits, self._figures(), self._compartments)
        )

    def _figures(self) -> list[list[str]]:
        """The peaks and last values as text, with a column for each model."""
        solutions = self.solutions.values()
        calendars = [calendar_of(solution.model) for solution in solutions]
        ends = {c.at(s.t[-1]) for c, s in zip(calendars, solutions, strict=True)}
        end = ends.pop() if len(ends) == 1 else "at the end"
        labels = "peak", "peak date" if calendars[0].dated else "peak time", end
        rows = [["", *map(str, self.solutions)]]
        for name in self._compartments[:_MOST_SHOWN]:
            columns = [
                cells_of(s.model, figures_of(s, name), s.t[-1]) if name in s else [""] * 3
                for s in solutions
            ]
            for what, *cells in zip(labels, *columns, strict=True):
                rows.append([f"{name} {what}", *cells])
        if (more := len(self._compartments) - _MOST_SHOWN) > 0:
            rows.append([f"and {more:,} more compartments", *[""] * len(solutions)])
        return rows

    def __repr__(self) -> str:
        kinds = ["kind", *(kind_of(solution.model) for solution in self.solutions.values())]
        rows = [*self._figures(), kinds, *verdict_rows(list(self.audits.values()))]
        return "\n".join([table(rows), *classic_notes(self.audits)])


def compare(models: Mapping[Any, Model], t: Any, rtol: float = 1e-6) -> Comparison:
    """Solve and audit several models over the same times.

    Args:
        models: The models by name. Their compartments may differ, and groups are summed.
        t: The output times, or an end time, as in ``solve``.
        rtol: The bound on the error of the curves, as in ``solve``.

    Returns:
        The solutions and audits, with a table, a plot and a report, after the comparison of
        constructive and ad hoc models in Monteiro and Mazorche (2021).
    """
    if not isinstance(models, Mapping) or not models:
        raise ModelError(
            f"compare needs a dict of models by name, not {models!r:.60}.",
            "Write compare({'classic': sir(), 'memory': ml_sir()}, 200).",
        )
    for name, model in models.items():
        with located(f"Model {name!r}"):
            instance_of(model)
    calendars = [calendar_of(model) for model in models.values()]
    if len({calendar.dated for calendar in calendars}) > 1:
        raise ModelError("Only some of the models have a start.", "Give each one with_start().")
    output_times(calendars[0].times(t))  # A mistake here is no one model's.
    solutions, audits = {}, {}
    with Progress("Comparing", len(models)) as progress:
        for name, model in models.items():
            with located(f"Model {name!r}", SolverError):
                solutions[name] = solve_quietly(model, t, rtol=rtol)
                audits[name] = audit_quietly(model, t)
            for doubt in filter(None, (shortfall(solutions[name], rtol), audits[name].doubt)):
                warn(f"Model {name!r}: {doubt}")
            progress.update(len(audits))
    return Comparison(solutions, audits)
