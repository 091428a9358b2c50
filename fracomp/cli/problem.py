"""The options that ``fracomp fit`` and ``fracomp sample`` share, and the problem they state."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Option

from fracomp.cli import options, reading
from fracomp.cli.loading import load_varied
from fracomp.model import Model

if TYPE_CHECKING:
    from pandas import DataFrame

Tolerance = Annotated[
    float | None,
    Option(
        "--rtol",
        metavar="NUMBER",
        help="The solver's tolerance. The default allows an error that the data cannot see.",
    ),
]


def _shared_options(
    model: options.ModelName,
    data: Annotated[Path, Argument(metavar="DATA", help=reading.DATA_HELP)],
    observe: Annotated[list[str], reading.OBSERVE],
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
    rtol: Tolerance = None,
    plot: options.PlotPath = None,
    until: reading.Until = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Only its signature is used."""


def takes_problem(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the shared options, beside its own.

    Its last parameter is ``**given``, which gathers them.
    """
    *own, _ = inspect.signature(command).parameters.values()
    shared = inspect.signature(_shared_options).parameters.values()
    # The sort is stable, and lists the required options first.
    both = sorted([*shared, *own], key=lambda option: option.default is not option.empty)
    vars(command)["__signature__"] = inspect.Signature(both)
    command.__annotations__ = {option.name: option.annotation for option in both}
    return command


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


def read_problem(given: Mapping[str, Any], trials: Mapping[str, list[float]], loss: str) -> Stated:
    """Load the model and the data.

    Args:
        given: The shared options.
        trials: For each free parameter, values at which to try a model that gives it none.
        loss: The default.
    """
    observe, weights = reading.observations(given["observe"]), reading.weights(given["weight"])
    losses = reading.losses(given["loss"], observe, loss)
    model, added = load_varied(given["model"], given["settings"], trials)
    settings = [*(given["settings"] or ()), *(f"{name}={value!r}" for name, value in added.items())]
    table = reading.observed_table(given["data"], observe, given)
    model, table, start, end = reading.span(model, table, given)
    return Stated(model, settings, table, observe, losses, weights, start, end)
