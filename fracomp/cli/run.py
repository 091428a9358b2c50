"""``fracomp run``."""

from pathlib import Path
from typing import Annotated

from typer import Context, Option

from fracomp.cli import options
from fracomp.cli.loading import load_model, started
from fracomp.cli.outputs import deliver, plot_writer, short_table
from fracomp.cli.settings import read_settings
from fracomp.declaration.names import Name, base_name
from fracomp.inference.saving import Saved, read_fit
from fracomp.integrators import Solution, solve
from fracomp.model import Model, anchored, calendar_of
from fracomp.studies.results import cells_of, figures_of
from fracomp.support.errors import located, warn


def run(
    context: Context,
    model: options.ModelName,
    settings: options.Settings = None,
    start: options.Start = None,
    until: options.Until = options.DEFAULT_UNTIL,
    method: options.Method = "auto",
    dt: options.Step = None,
    rtol: options.Tolerance = options.DEFAULT_RTOL,
    out: options.TablePath = None,
    plot: options.PlotPath = None,
    parameters: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Use the settings, values and method that 'fracomp fit' wrote."
        ),
    ] = None,
) -> None:
    """Solve a model, and print its peaks, final values and error."""
    if parameters is None:
        loaded = load_model(model, settings, start)
    else:
        loaded, saved = _load_fitted(model, settings or [], parameters)
        loaded = started(loaded, start)
        source = context.get_parameter_source("method")
        if source is not None and source.name == "DEFAULT":
            # A fit by adaptive steps names no method that could take the user's fixed one.
            if dt is None:
                method, dt = saved.method, saved.dt
            elif saved.dt is not None:
                method = saved.method
    solution = solve(loaded, until, method, rtol, dt)
    deliver(lambda: _summary(solution), (out, solution.to_csv), (plot, plot_writer(solution.plot)))


def _summary(solution: Solution) -> str:
    calendar = calendar_of(solution.model)
    names = solution.model.compartments
    end = solution.t[-1]
    rows = ([name, *cells_of(solution.model, figures_of(solution, name), end)] for name in names)
    header = ["", "peak", "on" if calendar.dated else "at t", calendar.at(end)]
    step = "" if solution.dt is None else f" with dt = {solution.dt:g}"
    return (
        f"{short_table(header, rows, len(names))}\nMethod: {solution.method}{step}. "
        f"Estimated error: {solution.error:.2g} of a compartment's largest value."
    )


def _load_fitted(name: str, settings: list[str], path: Path) -> tuple[Model, Saved]:
    """The fit's settings apply first, then its values. The user's ``settings`` overrule both."""
    saved, own = read_fit(path), read_settings(settings)
    if _plain(saved.model) != _plain(name):
        warn(f"{path} was fitted with {saved.model}, not {name}.")
    values = {
        key: value
        for key, value in saved.parameters.items()
        if not {key, base_name(key)} & own.keys()
    }
    entries = {key: value for key, value in own.items() if Name.parse(key).is_entry}
    with located(f"With {path}"):
        model = load_model(name, [*saved.settings, *settings])
        if isinstance(saved.start, str):
            model = anchored(model, saved.start)
        return model.with_parameters(**values, **entries), saved


def _plain(name: str) -> str:
    """A model's name without its folder, since the file may be reached from another one."""
    return Path(name.removesuffix(":model")).name
