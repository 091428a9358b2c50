"""``fracomp sweep``."""

from functools import partial
from typing import Annotated, Any

from typer import Option

from fracomp.cli import options
from fracomp.cli.loading import load_varied, started
from fracomp.cli.outputs import deliver, plot_writer, short_table
from fracomp.cli.settings import read_varied
from fracomp.integrators.solves import QUANTITIES
from fracomp.model import Model, calendar_of
from fracomp.studies import sweep as sweeping
from fracomp.studies.points import Points
from fracomp.studies.results import cells_of, chosen_compartment
from fracomp.support.errors import SolverError
from fracomp.support.text import shown


def sweep(
    model: options.ModelName,
    vary: Annotated[
        list[str],
        Option(
            "--vary",
            metavar="NAME=VALUES",
            help="A list, alpha=0.6,0.7,0.8, or evenly spaced values, omega=2:4:21 for "
            "FIRST:LAST:COUNT. Repeat it for every combination.",
        ),
    ],
    settings: options.Settings = None,
    start: options.Start = None,
    until: options.Until = options.DEFAULT_UNTIL,
    method: options.Method = "auto",
    dt: options.Step = None,
    rtol: options.Tolerance = options.DEFAULT_RTOL,
    compartment: Annotated[
        str | None,
        Option(metavar="NAME", help="What to print and plot. By default, the first infectious."),
    ] = None,
    quantity: Annotated[
        str | None,
        Option(metavar="|".join(QUANTITIES), help="What to plot in place of the curves."),
    ] = None,
    out: options.TablePath = None,
    plot: options.PlotPath = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Solve a model at every combination of some parameter values."""
    grid = read_varied(vary)
    base = started(load_varied(model, settings, grid)[0], start)
    name = chosen_compartment(base, compartment)
    if plot is not None:
        sweeping.check_plot(base, Points(grid), name, quantity, None)
    with options.connected(scheduler) as executor:
        result = sweeping.sweep(base, until, grid, method, rtol, dt, executor=executor)
    columns = sweeping.columns_of(result)
    if all(columns["failure"]):
        raise SolverError("Every point failed, so nothing was written.")
    deliver(
        lambda: _summary(columns, list(grid), name, base, until),
        (out, result.to_csv),
        (plot, plot_writer(partial(result.plot, name, quantity=quantity))),
    )


def _summary(
    columns: dict[str, list[Any]], swept: list[str], name: str, model: Model, until: Any
) -> str:
    values, failures = list(columns.values())[: len(swept)], columns["failure"]

    def row(point: int) -> list[str]:
        figures = (columns[f"{name} {quantity}"][point] for quantity in QUANTITIES)
        cells = ["failed", "", ""] if failures[point] else cells_of(model, figures, end)
        return [*(shown(column[point]) for column in values), *cells]

    calendar = calendar_of(model)
    end = calendar.times(until)
    header = [*swept, f"peak of {name}", "on" if calendar.dated else "at t", calendar.at(end)]
    return short_table(header, map(row, range(len(failures))), len(failures), left=len(swept))
