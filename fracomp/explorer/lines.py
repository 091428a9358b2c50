"""What to draw of a model, for the page and for the files alike."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from fracomp.declaration.groups import spelled
from fracomp.declaration.names import entry_name
from fracomp.explorer.outcome import Outcome
from fracomp.explorer.state import State
from fracomp.model import instance_of
from fracomp.plotting.style import colour
from fracomp.studies.results import line_of
from fracomp.support.arrays import Array
from fracomp.support.text import visible

MOST_LINES = 100
_MOST_AT_FIRST = 8
_LOG_DEPTH = 1e-7
_DWARFS = 10
"""At first, a curve is hidden if it is this many times as high as all the data."""


class View(NamedTuple):
    """The names of the curves that are shown, and the groups to split them by, if any."""

    shown: Sequence[str]
    groups: Sequence[Any] = ()
    log: bool = False


class Line(NamedTuple):
    label: str
    colour: str
    x: Array
    y: Array


def curve_names(state: State) -> list[str]:
    """The compartments, and then the other columns of data. A name's index is its colour."""
    series = (one for own in state.outcomes.values() for one in own.series)
    others = (_curve_name(state, one.name) for one in series if one.compartment is None)
    return list(dict.fromkeys([*state.compartments, *others]))


def _curve_name(state: State, column: str) -> str:
    return f"{column} (observed)" if column in state.compartments else column


def first_shown(state: State) -> list[str]:
    """The curves with data, and the first few compartments that would not dwarf those."""
    outcomes = state.outcomes.values()
    series = [one for own in outcomes for one in own.series]
    observed = {one.compartment or _curve_name(state, one.name) for one in series}
    ceiling = _DWARFS * max((np.abs(one.values).max() for one in series), default=np.inf)
    modest = [
        name
        for name in state.compartments
        if all(own.solution.peak(name)[1] <= ceiling for own in outcomes if name in own.solution)
    ]
    return [
        name for name in curve_names(state) if name in observed or name in modest[:_MOST_AT_FIRST]
    ]


def group_choices(state: State) -> dict[str, tuple[Any, ...]]:
    """The sum of all groups, each stratification's groups side by side, and each group alone."""
    groups = (instance_of(own.model).evaluate.parameters.groups for own in state.outcomes.values())
    factors = list(dict.fromkeys(factor for own in groups for factor in own.factors))
    choices: dict[str, tuple[Any, ...]] = {"All groups, summed": ()}
    choices |= {f"Each of {factor[0]} … {factor[-1]}": factor for factor in factors}
    choices |= {f"Only {label}": (label,) for factor in factors for label in factor}
    return {visible(text): labels for text, labels in choices.items()} if factors else {}


def groups_in(outcome: Outcome, view: View) -> list[Any]:
    """Those of the view's groups that the model has, or else None for its total."""
    factors = instance_of(outcome.model).evaluate.parameters.groups.factors
    known = {label for factor in factors for label in factor}
    return [label for label in view.groups if label in known] or [None]


def curves(state: State, outcome: Outcome, view: View) -> list[Line]:
    return list(islice(_curves(state, outcome, view), MOST_LINES))


def _curves(state: State, outcome: Outcome, view: View) -> Iterator[Line]:
    instance, solution = instance_of(outcome.model), outcome.solution
    names, groups = curve_names(state), groups_in(outcome, view)
    for series in outcome.series:
        if series.compartment is None and (name := _curve_name(state, series.name)) in view.shown:
            x = instance.calendar.axis(series.curve_times)
            yield Line(visible(name), colour(names.index(name)), x, series.curve)
    for name in (name for name in view.shown if name in solution):
        for index, group in enumerate(groups):
            ink = shade(colour(names.index(name)), index, len(groups))
            yield Line(visible(label_of(name, group)), ink, *line_of(solution, name, group))


def points(state: State, outcome: Outcome, view: View) -> list[Line]:
    """The data. A count of everyone is left out while the curves go by group."""
    calendar, names, found = instance_of(outcome.model).calendar, curve_names(state), []
    for series in outcome.series:
        name = series.compartment or _curve_name(state, series.name)
        if name in view.shown and not (series.compartment and any(groups_in(outcome, view))):
            label, ink = visible(f"{series.name}, data"), colour(names.index(name))
            found.append(Line(label, ink, calendar.axis(series.times), series.values))
    return found


def pinned(state: State, model: str, view: View) -> list[Line]:
    """The curves of each pin, labelled with its number."""
    return [
        line._replace(label=f"{line.label}, pin {number}")
        for number, pin in enumerate(state.pins, 1)
        if model in pin
        for line in curves(state, pin[model], view)
    ]


def label_of(name: str, group: Any) -> str:
    return name if group is None else entry_name(name, spelled(group))


def shade(ink: str, index: int, count: int) -> str:
    """One of ``count`` shades of a colour, from light to dark."""
    if count == 1:
        return ink
    share, channels = 1.2 * index / (count - 1) - 0.6, np.array(list(bytes.fromhex(ink[1:])))
    mixed = channels + abs(share) * ((255 if share < 0 else 0) - channels)
    return "#" + bytes(mixed.round().astype(np.uint8)).hex()


def log_range(state: State, view: View) -> tuple[float, float]:
    """Limits for a logarithmic axis, which stop short of the solver's rounding."""
    drawn = [
        line.y[line.y > 0]
        for name, own in state.outcomes.items()
        for line in (
            *curves(state, own, view),
            *points(state, own, view),
            *pinned(state, name, view),
        )
    ]
    positive = np.concatenate([[], *drawn])
    if not positive.size:
        return 0.1, 10.0
    # Each curve is accurate to a share of its own height.
    floor = _LOG_DEPTH * min(values.max() for values in drawn if values.size)
    return float(max(positive.min(), floor) / 1.5), float(1.5 * positive.max())
