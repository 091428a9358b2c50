"""``fracomp fit``."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from fracomp.cli import options
from fracomp.cli.observations import read_bounds
from fracomp.cli.outputs import deliver, plot_writer, write_frame
from fracomp.cli.problem import read_problem, takes_problem, trials_within
from fracomp.cli.reading import named_values
from fracomp.inference import fit as estimation
from fracomp.inference.saving import write_fit
from fracomp.support.errors import held_warnings, warn

Chance = Annotated[
    bool | None,
    Option(
        "--chance/--no-chance",
        help="Count the chance in transmission. By default it counts in a small outbreak.",
        show_default=False,
    ),
]


@takes_problem
def fit(
    free: Annotated[
        list[str],
        Option(metavar="NAME=LOW:HIGH", help="A parameter to fit, with bounds. May be repeated."),
    ],
    method: options.Method = "auto",
    dt: options.Step = None,
    starts: Annotated[int | None, Option(metavar="COUNT", help="How many descents.")] = None,
    initial: Annotated[
        list[str] | None,
        Option(metavar="NAME=NUMBER", help="Make one descent, from here. May be repeated."),
    ] = None,
    seed: Annotated[int, Option(metavar="NUMBER", help="Settles the starts and the bands.")] = 0,
    intervals: Annotated[bool, Option(help="Find 95% intervals by profile likelihood.")] = True,
    chance: Chance = None,
    out: Annotated[Path | None, options.output("the parameters", ".json")] = None,
    forecast: Annotated[Path | None, options.output("the fit and bands", ".csv")] = None,
    **given: Any,
) -> None:
    """Fit a model's parameters to data, and print them with their intervals."""
    bounds = read_bounds(free)
    guess = named_values("--initial", initial, "omega=3")
    stated = read_problem(given, trials_within(bounds), "squares")
    model, settings, end = given["model"], stated.settings, stated.end
    level = 0.95 if intervals else None
    with options.connected(given["scheduler"]) as executor, held_warnings() as said:
        result = estimation.fit(
            stated.model,
            stated.table,
            stated.observe,
            bounds,
            stated.loss,
            stated.start,
            method,
            dt,
            weights=stated.weights,
            rtol=given["rtol"],
            starts=starts,
            seed=seed,
            executor=executor,
            initial=guess or None,
            chance="auto" if chance is None else chance,
        )
        draw = partial(result.plot, given["until"] and end)
        files = (
            (out, lambda path: write_fit(path, result, model, settings, level)),
            (forecast, lambda path: write_frame(path, result.forecast(end).reset_index())),
            (given["plot"], plot_writer(draw, columns=len(stated.observe))),
        )
        deliver(lambda: result.summary(level), *files)
    for message in dict.fromkeys(said):
        if message not in result.noise_doubts:  # The summary has these long ones.
            warn(message)
