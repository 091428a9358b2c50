"""``fracomp explore``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from fracomp.cli import options, reading
from fracomp.cli.loading import load_models
from fracomp.cli.observations import read_bounds
from fracomp.explorer import explorer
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
    **given: Any,
) -> None:
    """Serve a live page with a slider for each parameter, on 127.0.0.1."""
    explorer.require_extra()
    loaded, fitting = load_models(models, settings), dict[str, Any](start=start)
    if data is not None and observe:
        observed = reading.observations(observe)
        table = reading.observed_table(data, observed, given)
        fitting = dict(data=table, observe=observed, loss=reading.losses(loss, observed))
        fitting["start"] = reading.start_of(table, start)
    elif data is not None or observe or loss:
        raise ModelError(
            "--data and --observe go together.", "Write --data cases.csv --observe in_bed=I."
        )
    bounds = read_bounds(free) if free else None
    explorer.explore(loaded, until, free=bounds, **fitting).serve(port, browser)
