"""The table as it stood at an origin of a back-test, made comparable with the revised table."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fracomp.data.cells import listed
from fracomp.declaration.names import Name
from fracomp.inference.bayes.target import is_of_noise
from fracomp.inference.columns import Column
from fracomp.inference.frames import as_table, column_of, matching
from fracomp.model import Model
from fracomp.support.calendar import ROUNDING, Calendar
from fracomp.support.errors import DataError, located, warn
from fracomp.support.periods import rhythm_of

if TYPE_CHECKING:
    from pandas import DataFrame

_BY_COLUMN = "observe", "loss", "weights"


def read_vintage(vintages: Callable[[Any], Any], origin: Any, revised: "DataFrame") -> "DataFrame":
    """Return a vintage's sorted rows up to its origin, under the names that ``revised`` has."""
    given = vintages(origin)
    with located(f"The vintage of {Calendar.of_rows(revised.index, origin).row(0)}", DataError):
        table = as_table(given)
        if table.index.dtype.kind != revised.index.dtype.kind:
            raise DataError(
                "Only one of it and the data is indexed by dates.", "Index them in the same way."
            )
        table = table[table.index <= origin].sort_index().rename_axis(revised.index.name)
        if table.empty:
            raise DataError("It has no row up to that origin.", "Give later origins.")
    if given.ndim == revised.shape[1] == 1:
        table.columns = revised.columns
    table = table.rename(columns=lambda name: matching(name, revised.columns))
    table.attrs = revised.attrs  # They say whether a date begins its period.
    return table.loc[:, table.columns.isin(revised.columns)]


def only_reported(
    model: Model, vintage: "DataFrame", revised: "DataFrame", options: dict[str, Any]
) -> "tuple[DataFrame, dict[str, Any]]":
    """Take the columns that have no value yet out of a vintage and the arguments of ``sample``."""
    observe, priors = options["observe"], options["priors"]
    vintage = vintage.dropna(axis=1, how="all")
    lacking = [name for name in revised.columns if name not in vintage.columns]

    def is_lacking(name: Any) -> bool:
        return matching(name, revised.columns) in lacking

    def without(given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        return {name: value for name, value in given.items() if not is_lacking(name)}

    observed = list(observe if isinstance(observe, Mapping) else revised.columns)
    if left_out := list(filter(is_lacking, observed)):
        cause = f"The vintage has no value of {listed(left_out)}"
        if left_out == observed:
            raise DataError(f"{cause}.", "Name its columns as the data's, and check window=.")
        warn(f"{cause}, so there is no forecast of that.")
    kept = {name: without(options[name]) for name in _BY_COLUMN if name in options}
    if left_out and isinstance(priors, Mapping):
        parts = tuple(f"[{name}{end}" for name in left_out for end in "],")
        kept["priors"] = {
            name: prior
            for name, prior in priors.items()
            if not Name.parse(str(name)).part.startswith(parts)
            or not is_of_noise(model, name, options.get("loss"))
        }
    return vintage, options | kept


def as_revised(column: Column, revised: "DataFrame") -> Column:
    """Return a vintage's column with the rhythm of its outcomes, so that both cover one period."""
    calendar, own = column.rhythm.calendar, column.rhythm
    if column.ends(column.times[-1:])[0] > column.filed + ROUNDING:
        raise DataError(
            f"The vintage has a value of {column.name!r} {calendar.at(column.times[-1])}, for a "
            "period that had not ended by its last row.",
            "Make that value NaN.",
        )
    filled = ~np.isnan(column_of(revised, column.name))
    rhythm = rhythm_of(calendar.times_of(revised.index)[filled], calendar, revised)
    if column.assumed and rhythm.spacing and own.spacing:
        is_alike = own.months == rhythm.months > 0 or abs(own.spacing - rhythm.spacing) < ROUNDING
        if not is_alike:
            raise DataError(
                f"The values of {column.name!r} are mostly {calendar.span(own.spacing)} apart in "
                f"the vintage, but {calendar.span(rhythm.spacing)} in the data.",
                "If that is from gaps, give its Flow a period=. If not, add both up in one way.",
            )
    return column._replace(rhythm=rhythm) if filled.any() else column
