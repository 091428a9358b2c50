"""``fracomp explore``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from fracomp.cli import options, problem, reading
from fracomp.cli.loading import load_models
from fracomp.cli.observations import read_bounds
from fracomp.explorer import explorer
from fracomp.model import Model, calendar_of
from fracomp.support.errors import ModelError


@options.taking(reading.file_options)
def explore(
    models: options.ModelNames,
    settings: options.Settings = None,
    start: options.Start = None,
    until: Annotated[
        str | None,
        Option(
            metavar="TIME|DATE",
            callback=options.time_or_date,
            help=f"The end of the run. By default the data's, or {options.DEFAULT_UNTIL}.",
        ),
    ] = None,
    port: Annotated[int, Option(metavar="NUMBER", help="By default, any that is free.")] = 0,
    browser: Annotated[bool, Option(help="Open the page in a browser.")] = True,
    free: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=LOW:HIGH",
            help="A slider's range. It starts ticked for the fit, and its name may be new, if an "
            "observation uses it. May be repeated.",
        ),
    ] = None,
    data: Annotated[Path | None, Option(metavar="FILE", help=reading.DATA_HELP)] = None,
    observe: Annotated[list[str] | None, reading.OBSERVE] = None,
    loss: reading.Loss = None,
    weight: problem.Weights = None,
    first: problem.First = None,
    last: problem.Last = None,
    **given: Any,
) -> None:
    """Serve a live page with a slider for each parameter, on 127.0.0.1."""
    explorer.require_extra()
    bounds = read_bounds(free) if free else {}
    loaded = load_models(models, settings, problem.trials_within(bounds))
    fitting = dict[str, Any](t=until, start=start)
    if data is not None and observe:
        given |= dict(data=data, observe=observe, loss=loss, weight=weight)
        given |= dict(start=start, first=first, last=last, until=until)
        loaded, fitting = _with_data(loaded, given)
    elif data is not None or observe or loss or weight or first or last:
        raise ModelError(
            "--data and --observe go together, and the other options of a fit need both.",
            "Write --data cases.csv --observe in_bed=I.",
        )
    explorer.explore(loaded, free=bounds or None, **fitting).serve(port, browser)


def _with_data(
    models: dict[str, Model], given: dict[str, Any]
) -> tuple[dict[str, Model], dict[str, Any]]:
    """Read the data as ``fit`` does. Return the models with their starts, and the arguments."""
    groups = next(iter(models.values())).groups
    whole, observe, loss, weights = problem.read_data(given, groups, "squares")
    started = {}
    for name, model in models.items():
        started[name], table, start, end = reading.span(model, whole, given)
        if table.index.dtype.kind == "M":  # Each model may have a start of its own.
            started[name] = model.with_start(start)
            start, end = None, calendar_of(started[name]).axis(end)
    fitting = dict(data=table, observe=observe, loss=loss, weights=weights)
    return started, fitting | dict(t=end, start=start)
