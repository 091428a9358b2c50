"""The options that ``fracomp fit`` and ``fracomp sample`` share, and the problem they state."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Option

from fracomp.cli import options, reading
from fracomp.cli.loading import load_varied
from fracomp.cli.observations import for_each_group
from fracomp.model import Model

if TYPE_CHECKING:
    from pandas import DataFrame


Weights = Annotated[list[str] | None, Option(metavar="COLUMN=NUMBER", help="May be repeated.")]
First = Annotated[str | None, Option(metavar="DATE", help="Leave out earlier rows.")]
Last = Annotated[str | None, Option(metavar="DATE", help="Leave out later rows.")]


def _problem_options(
    model: options.ModelName,
    data: Annotated[Path, Argument(metavar="DATA", help=reading.DATA_HELP)],
    observe: Annotated[list[str], reading.OBSERVE],
    settings: options.Settings = None,
    loss: reading.Loss = None,
    weight: Weights = None,
    start: Annotated[
        str | None, Option(metavar="DATE", help="The date of t = 0. By default, the first row's.")
    ] = None,
    first: First = None,
    last: Last = None,
    rtol: Annotated[
        float | None,
        Option(
            metavar="NUMBER",
            help="The solver's tolerance. The default allows an error that the data cannot see.",
        ),
    ] = None,
    plot: options.PlotPath = None,
    until: Annotated[
        str | None,
        Option(
            metavar="DATE|TIME", help="Where --forecast and --plot end. By default, the data's."
        ),
    ] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Only its signature is used."""


takes_problem = options.taking(_problem_options, reading.file_options)


class Stated(NamedTuple):
    """A model and its data, as the shared options state them."""

    model: Model
    settings: list[str]
    """Those that were given, and one for each free parameter that the model needed a value of."""
    table: "DataFrame"
    observe: dict[str, Any]
    loss: Any
    weights: Any
    start: Any
    end: float
    """The time at which a forecast ends."""


def trials_within(bounds: Mapping[str, tuple[float, float]]) -> dict[str, list[float]]:
    """For each free parameter, two values at which to try a model."""
    return {name: [(low + high) / 2, (low + 3 * high) / 4] for name, (low, high) in bounds.items()}


def read_data(
    given: Mapping[str, Any], groups: Sequence[Any], loss: str
) -> tuple["DataFrame", dict[str, Any], Any, Any]:
    """The file's observed columns, what each measures, their losses and their weights."""
    observe = reading.observations(given["observe"])
    weights = reading.named_values("--weight", given["weight"], "deaths=10")
    if "*" in observe:
        observe = for_each_group(observe.pop("*"), groups) | observe
    losses = reading.losses(given["loss"], observe, loss)
    return reading.observed_table(given["data"], observe, given), observe, losses, weights


def read_problem(given: Mapping[str, Any], trials: Mapping[str, list[float]], loss: str) -> Stated:
    """Load the model and the data.

    Args:
        given: The shared options.
        trials: For each free parameter, values at which to try a model that gives it none.
        loss: The default.
    """
    model, added = load_varied(given["model"], given["settings"], trials)
    settings = [*(given["settings"] or ()), *(f"{name}={value!r}" for name, value in added.items())]
    table, observe, losses, weights = read_data(given, model.groups, loss)
    model, table, start, end = reading.span(model, table, given)
    return Stated(model, settings, table, observe, losses, weights, start, end)
