"""The options by which commands read a data file, and say what its columns measure."""

import inspect
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from fracomp.cli.observations import derived_column, read_observed, read_pairs
from fracomp.cli.settings import read_value
from fracomp.data import read_series
from fracomp.inference.columns import LOSSES_OF_SHARES
from fracomp.inference.frames import align_start, matching
from fracomp.inference.observations import Proportion
from fracomp.inference.predictive import forecast_times
from fracomp.model import Model
from fracomp.support.calendar import Calendar
from fracomp.support.errors import DataError, ModelError

if TYPE_CHECKING:
    from pandas import DataFrame

DATA_HELP = "A .csv, .xlsx or Parquet file of dated counts."
OBSERVE = Option(
    metavar="COLUMN=VALUE",
    help="What a column measures: in_bed=I, or 'cases=Flow(S, I, scale=share)'. The left "
    "side may combine columns: 'confirmed-recovered-deaths=I'. A name with = in it goes "
    "in backticks. '*=Flow(S, I)' gives each group the column of its name. May be repeated.",
)
Loss = Annotated[
    list[str] | None,
    Option(
        metavar="[COLUMN=]LOSS",
        help="squares, poisson, negative_binomial or lognormal. The default is the first, and for "
        "'sample' the third. A Proportion is binomial, or beta_binomial. May be repeated.",
    ),
]


def file_options(
    date: Annotated[str | None, Option(metavar="COLUMN", help="The column of dates.")] = None,
    where: Annotated[
        list[str] | None, Option(metavar="COLUMN=VALUE", help="Pick rows. May be repeated.")
    ] = None,
    dayfirst: Annotated[
        bool | None, Option("--dayfirst/--monthfirst", help="Settle dates such as 02/03/2020.")
    ] = None,
    decimal: Annotated[str | None, Option(metavar=".|,", help="The decimal mark.")] = None,
    missing: Annotated[
        list[str] | None, Option(metavar="TEXT", help="A cell with no value. May be repeated.")
    ] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="That of a text file.")] = None,
    weeks: Annotated[str | None, Option(metavar="iso|mmwr", help="How weeks are numbered.")] = None,
    add: Annotated[bool, Option("--add", help="Add up the rows of each date.")] = False,
    add_all: Annotated[
        bool,
        Option("--add-all", help="As --add, even where a row seems to be the total of the rest."),
    ] = False,
    count: Annotated[
        bool, Option("--count", help="Count one case for each row, in the column 'count'.")
    ] = False,
    absent: Annotated[
        float | None, Option(metavar="NUMBER", help="The value of periods with no row.")
    ] = None,
) -> None:
    """The options of ``read_series``. Only the signature is used, by ``options.taking``."""


def observations(texts: Iterable[str] | None) -> dict[str, Any]:
    return {k: read_observed(v) for k, v in read_pairs("--observe", texts, "cases=I").items()}


def losses(
    texts: list[str] | None, observed: Mapping[str, Any], default: str = "squares"
) -> dict[str, str]:
    general = [text for text in texts or () if "=" not in text]
    if len(general) > 1:
        raise ModelError("--loss is given twice.", "For one column, write --loss COLUMN=poisson.")
    own = read_pairs("--loss", (text for text in texts or () if "=" in text), "cases=poisson")
    own = {matching(name, observed): loss for name, loss in own.items()}
    usual = general[0] if general else default
    is_for_all = usual in LOSSES_OF_SHARES
    names = (n for n, value in observed.items() if is_for_all or not isinstance(value, Proportion))
    return dict.fromkeys(names, usual) | own


def named_values(option: str, texts: list[str] | None, example: str) -> dict[str, Any]:
    return {name: read_value(text) for name, text in read_pairs(option, texts, example).items()}


def observed_table(
    path: Path, observed: Mapping[str, Any], given: Mapping[str, Any]
) -> "DataFrame":
    """The ``observed`` columns of a file. ``given`` holds the ``file_options``."""
    chosen = {name: given[name] for name in inspect.signature(file_options).parameters}
    chosen["where"] = read_pairs("--where", given["where"], "region=Lombardia", empty=True) or None
    chosen["missing"] = given["missing"] or ()
    if chosen.pop("add_all"):
        chosen["add"] = "all"
    whole = read_series(path, **chosen)
    # As a dict, since assign() would take a column called "self" for its own argument.
    tested = [value.of for value in observed.values() if isinstance(value, Proportion)]
    names = [*observed, *tested]
    table = type(whole)({name: derived_column(whole, name) for name in names}, whole.index)
    table.attrs = whole.attrs
    return table


def span(model: Model, table: "DataFrame", given: Mapping[str, Any]) -> tuple[Any, ...]:
    """The model, the rows from --first to --last, the start, and the time of --until."""
    model, start = align_start(model, table, start_of(table, given["start"]))
    calendar = Calendar.of_rows(table.index, start)
    times, wanted = calendar.times_of(table.index), {"first": -math.inf, "last": math.inf}
    wanted |= {
        n: calendar.time_of(start_of(table, given[n]), f"--{n}")
        for n in wanted
        if given[n] is not None
    }
    if not (kept := (wanted["first"] <= times) & (times <= wanted["last"])).any():
        raise DataError("No row lies between --first and --last.", "Give other dates.")
    last = table.index[kept][-1:]
    # The later rows stay, but empty, since a truncation counts from the file's own last row.
    table = table[kept].reindex(table.index[times >= wanted["first"]])
    calendar = Calendar.of_rows(table.index, start)
    end = None if given["until"] is None else forecast_times(calendar, read_value(given["until"]))
    return model, table, start, calendar.times_of(last)[0] if end is None else end[-1]


def start_of(table: "DataFrame", start: str | None) -> Any:
    """``--start`` as a date, or as a number if the table has day numbers."""
    return start if start is None or table.index.dtype.kind == "M" else read_value(start)
