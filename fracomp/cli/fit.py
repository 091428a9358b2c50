"""``fracomp fit``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from fracomp.cli import options, reading
from fracomp.cli.loading import load_varied
from fracomp.cli.observations import read_bounds, read_pairs
from fracomp.cli.outputs import checked, checked_table, deliver, plot_writer, write_frame
from fracomp.cli.settings import read_value
from fracomp.inference import fit as estimation
from fracomp.inference.saving import write_fit
from fracomp.support.errors import held_warnings, warn


def _checked_json(path: Path | None) -> Path | None:
    return checked(path, (".json",))


def fit(
    context: Context,
    model: options.ModelName,
    data: Annotated[Path, Argument(metavar="DATA", help=reading.DATA_HELP)],
    observe: Annotated[list[str], reading.OBSERVE],
    free: Annotated[
        list[str],
        Option(metavar="NAME=LOW:HIGH", help="A parameter to fit, with bounds. May be repeated."),
    ],
    settings: options.Settings = None,
    loss: reading.Loss = None,
    weight: reading.Weights = None,
    start: reading.Start = None,
    first: reading.First = None,
    last: reading.Last = None,
    date: reading.Date = None,
    where: reading.Where = None,
    dayfirst: reading.DayFirst = None,
    decimal: reading.Decimal = None,
    missing: reading.Missing = None,
    sheet: reading.Sheet = None,
    encoding: reading.Encoding = None,
    weeks: reading.Weeks = None,
    add: reading.Add = False,
    add_all: reading.AddAll = False,
    count: reading.Count = False,
    absent: reading.Absent = None,
    method: options.Method = "auto",
    dt: options.Step = None,
    rtol: options.Tolerance = options.DEFAULT_RTOL,
    starts: Annotated[int | None, Option(metavar="COUNT", help="How many descents.")] = None,
    initial: Annotated[
        list[str] | None,
        Option(metavar="NAME=NUMBER", help="Make one descent, from here. May be repeated."),
    ] = None,
    seed: Annotated[int, Option(metavar="NUMBER", help="Settles the starts and the bands.")] = 0,
    intervals: Annotated[bool, Option(help="Find 95% intervals by profile likelihood.")] = True,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", callback=_checked_json, help="Write the parameters, as .json."),
    ] = None,
    plot: options.PlotPath = None,
    forecast: Annotated[
        Path | None,
        Option(metavar="FILE", callback=checked_table, help="Write the fit and bands, as .csv."),
    ] = None,
    until: reading.Until = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Fit a model's parameters to data, and print them with their intervals."""
    bounds = read_bounds(free)
    observed = reading.observations(observe)
    weights = reading.weights(weight)
    guess = {k: read_value(v) for k, v in read_pairs("--initial", initial, "omega=3").items()}
    losses = reading.losses(loss, observed)
    trials = {
        name: [(low + high) / 2, (low + 3 * high) / 4] for name, (low, high) in bounds.items()
    }
    base, added = load_varied(model, settings, trials)
    settings = [*(settings or ()), *(f"{name}={value!r}" for name, value in added.items())]
    table = reading.observed_table(data, observed, context.params)
    base, table, origin, end = reading.span(base, table, context.params)
    level = 0.95 if intervals else None
    with options.connected(scheduler) as executor, held_warnings() as said:
        result = estimation.fit(
            *(base, table, observed, bounds, losses, origin, method, dt),
            weights=weights,
            rtol=rtol,
            starts=starts,
            seed=seed,
            executor=executor,
            initial=guess or None,
        )
        files = (
            (out, lambda path: write_fit(path, result, model, settings, level)),
            (forecast, lambda path: write_frame(path, result.forecast(end).reset_index())),
            (plot, plot_writer(lambda ax: result.plot(until and end, ax))),
        )
        deliver(lambda: result.summary(level), *files)
    for message in dict.fromkeys(said):
        if message not in result._noise_doubts:  # The summary has these, and they are long.
            warn(message)
