"""A table of draws, read as values of a model's parameters."""

import difflib
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fracomp.assembly.varying import check_replaceable, used_names
from fracomp.declaration.names import Name, base_name, level_name
from fracomp.declaration.schema import LUCK_KEY
from fracomp.declaration.timing import Schedule
from fracomp.expressions.tree import Expr
from fracomp.model import Model, calendar_of, instance_of
from fracomp.model.model import assemble, parts_of
from fracomp.studies.changes import Columns, changed, remaining
from fracomp.studies.points import Points, check_name, check_points
from fracomp.support.calendar import ROUNDING, as_datetime
from fracomp.support.errors import ModelError, located, suggestion
from fracomp.support.text import shown

_NOISE = "sd", "dispersion", "weekday"
"""A posterior has these columns for its observations, whatever the model's parameters are."""
_ALIKE = 0.85
"""Names are this similar, by difflib's measure, if one letter in about seven differs."""


class Scenario(NamedTuple):
    """A changed model, and its draws. If none is left, there is one point with no values."""

    model: Model
    points: Points


class Draws:
    """The columns of a table that a model uses.

    Attributes:
        model: It has a schedule wherever columns such as ``"beta@7"`` form one.
        labels: Those of the rows.
        ignored: The other columns, such as those of the observations and their noise.
    """

    def __init__(self, model: Model, table: Any) -> None:
        self.model, self.labels = model, [0]
        self.ignored: list[Any] = []
        self._columns: Columns = {}
        if table is None:
            return
        table = _as_table(table)
        self.labels, known = table.index.tolist(), model.parameters
        levels: defaultdict[str, dict[float, list[Any]]] = defaultdict(dict)
        for name, column in table.items():
            if not self._is_used(name):
                self.ignored.append(name)
            elif column.isna().any():
                raise ModelError(f"The draws of {name!r} have gaps.", "Drop those rows.")
            elif Name.parse(name).is_level:
                levels[base_name(name)][self._time(name)] = column.tolist()
            else:
                self._columns[name] = column.tolist()
        for name, own in levels.items():
            self._add_schedule(name, own)
        if not self._columns:
            raise ModelError(
                f"No column of the draws is a parameter of the model: {self.ignored!r:.200}.",
                suggestion(self.ignored[0], known),
            )
        if "walks" not in table.attrs:  # A posterior's own columns are not misspelt.
            self._check_spelling()

    @classmethod
    def of_columns(cls, model: Model, columns: Columns, labels: list[Any]) -> "Draws":
        """Take columns whose names are known to be plain numbers of the model."""
        draws = cls(model, None)
        draws._columns, draws.labels = columns, labels
        return draws

    @property
    def drawn(self) -> set[str]:
        """The parameters that have draws, whole or in part."""
        return set(map(base_name, self._columns))

    def _check_spelling(self) -> None:
        """Refuse an ignored column whose name is nearly that of a parameter with no draws."""
        drawn = self.drawn
        missing = {name.casefold(): name for name in self.model.parameters if name not in drawn}
        for name in self.ignored:
            whole = base_name(str(name))
            close = difflib.get_close_matches(whole.strip().casefold(), missing, 1, _ALIKE)
            if close and whole not in _NOISE:
                raise ModelError(
                    f"The draws' column {name!r} is no parameter, but {missing[close[0]]!r} is.",
                    "Rename the column if that is what it holds, or else drop it.",
                )

    def _is_used(self, name: Any) -> bool:
        if not isinstance(name, str) or base_name(name) not in self.model.parameters:
            return False
        parsed = Name.parse(name)
        try:
            if not (parsed.is_whole or parsed.is_level):
                check_name(instance_of(self.model), name)
        except ModelError:
            if base_name(name) in _NOISE:  # The model's own sd has no entry for a column of data.
                return False
            raise
        return True

    def _time(self, name: str) -> float:
        time = Name.parse(name).time
        if time is None or not math.isfinite(time):
            raise ModelError(f"The draws' column {name!r} names no time.", "Write 'beta@7'.")
        return time

    def _add_schedule(self, name: str, own: dict[float, list[Any]]) -> None:
        """Columns set levels of the model's own schedule, or make a schedule of a number."""
        if name in self._columns:
            raise ModelError(f"The draws have both {name!r} and its levels.", "Keep one of them.")
        columns = {level_name(name, time): own[time] for time in sorted(own)}
        self._columns |= columns
        given, instance = self.model.parameters[name], instance_of(self.model)
        present = instance.evaluate.parameters.levels(name).keys()
        if present >= columns.keys():
            return
        if isinstance(given, Schedule):
            unknown = next(level for level in columns if level not in present)
            raise ModelError(
                f"The model's Schedule of {name!r} has no level {unknown!r}, and a schedule of "
                "the draws would erase it.",
                f"Draw levels that it has. Or make {name!r} a number, and the Schedule a second "
                "parameter that multiplies it.",
            )
        with located("The draws"):
            check_replaceable(instance, [name])
        steps = ({0: given} if min(own) > 0 else {}) | {time: own[time][0] for time in sorted(own)}
        self.model = self.model.with_parameters(**{name: Schedule(steps)})

    def scenario(self, changes: Mapping[str, Any], observed: Iterable[Expr] = ()) -> Scenario:
        """Make some changes, which override the draws. A name in ``observed`` counts as used."""
        columns = remaining(self._columns, changes)
        with located("The draws"):
            check_replaceable(instance_of(self.model), Points(columns).numeric())
        model, columns = changed(self.model, changes, columns, observed)
        return Scenario(model, Points(columns, crossed=not columns))


def check_posterior(
    model: Model, table: Any, end: float, changes: Iterable[Mapping[str, Any]]
) -> None:
    """Refuse a posterior's own draws, if the table alone would not give that posterior's curves.

    A posterior notes in the table's ``attrs`` its ``start``, whether it counts ``chance``, and the
    time at which the last level of each of its ``walks`` ends.
    """
    noted = getattr(table, "attrs", {}).get("posterior")
    if not isinstance(noted, Mapping):
        return
    hint = "Call posterior.scenarios(t, changes)."
    if noted["chance"]:
        raise ModelError(
            "These draws are of a posterior that counts the chance in transmission. The table "
            "leaves that out, so its curves would not follow the data.",
            hint,
        )
    calendar = calendar_of(model)
    if noted["start"] and calendar.start not in (None, start := as_datetime(noted["start"])):
        raise ModelError(
            f"These draws are of a posterior that starts on {shown(start)}, but the model starts "
            f"on {shown(calendar.start)}, so its curves would be shifted in time.",
            hint,
        )
    columns: Columns = {name: [] for name in map(str, table) if "@" in name}
    kept = {name for own in changes for name in remaining(columns, own)}
    for name in used_names(instance_of(model)):
        levels = [Name.parse(own) for own in kept if base_name(own) == name]
        if name not in noted["walks"] or not levels:
            continue
        if not all(level.is_level for level in levels):
            raise ModelError(f"The draws have a random walk of {name!r} for each group.", hint)
        if end > noted["walks"][name] + ROUNDING:
            raise ModelError(
                f"The draws' random walk of {name!r} ends {calendar.at(noted['walks'][name])}. "
                "After that it would be frozen, and the bands would be far too narrow.",
                hint,
            )


def _as_table(given: Any) -> Any:
    import pandas as pd

    hint = "Give a DataFrame with a row for each draw, such as posterior.draws."
    if isinstance(given, Mapping) and all(np.ndim(own) == 1 for own in given.values()):
        if len(set(map(len, given.values()))) > 1:
            raise ModelError("The draws' columns differ in length.", hint)
        given = pd.DataFrame(dict(given))
    if not isinstance(given, pd.DataFrame) or given.empty:
        raise ModelError(f"draws={given!r:.80} holds no draws.", hint)
    if given.columns.has_duplicates:
        twice = given.columns[given.columns.duplicated()][0]
        raise ModelError(f"The draws have two columns named {twice!r}.", "Keep one.")
    check_points(len(given))
    return given


def without_chance(model: Model) -> Model:
    """Return the model as its user wrote it, with no factor of chance on its infections."""
    graph, ad_hoc, strata = parts_of(model)
    if LUCK_KEY not in graph.graph:
        return model
    graph, given = graph.copy(), dict(model.parameters)
    for luck in graph.graph.pop(LUCK_KEY).values():
        latent = given.pop(luck.parameter)
        # A factor that differs by group has a further parameter for each.
        for name in (luck.variance, *(latent.values() if isinstance(latent, dict) else ())):
            del given[name]
    return assemble(graph, given, ad_hoc, strata)
