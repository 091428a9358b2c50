"""What to draw of a model, for the page and for the files alike."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from fracomp.declaration.groups import spelled
from fracomp.declaration.names import entry_name
from fracomp.explorer.outcome import Outcome
from fracomp.explorer.state import State
from fracomp.model import calendar_of, instance_of
from fracomp.plotting.style import colour
from fracomp.studies.results import line_of
from fracomp.support.arrays import Array
from fracomp.support.calendar import ROUNDING
from fracomp.support.text import visible

MOST_LINES = 100
_MOST_AT_FIRST = 8
_LOG_DEPTH = 1e-7
DASHES = (5, 3), (1, 2), (10, 3), (7, 2, 1, 2), (3, 6)
"""The lengths of the dashes and gaps of each pin."""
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
    dash: tuple[int, ...] = ()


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
    names, groups = curve_names(state), groups_in(outcome, view)
    for series in outcome.series:
        if series.compartment is None and (name := _curve_name(state, series.name)) in view.shown:
            x = outcome.calendar.axis(series.curve_times)
            yield Line(visible(name), colour(names.index(name)), x, series.curve)
    for name in (name for name in view.shown if name in outcome.solution):
        for index, group in enumerate(groups):
            ink = shade(colour(names.index(name)), index, len(groups))
            yield Line(visible(label_of(name, group)), ink, *_trace(outcome, name, group))


def _trace(outcome: Outcome, name: str, group: Any) -> tuple[Array, Array]:
    """A compartment's line, which passes through its peak even if that lies between two times."""
    along, y = line_of(outcome.solution, name, group)
    t, (time, peak) = calendar_of(outcome.model).times_of(along), outcome.solution.peak(name, group)
    if peak > y.max() and np.abs(t - time).min() > ROUNDING:
        t, y = np.insert(t, place := t.searchsorted(time), time), np.insert(y, place, peak)
    return outcome.calendar.axis(t), y


def points(state: State, outcome: Outcome, view: View) -> list[Line]:
    """The data. A count of everyone is left out while the curves go by group."""
    calendar, names, found = outcome.calendar, curve_names(state), []
    for series in outcome.series:
        name = series.compartment or _curve_name(state, series.name)
        if name in view.shown and not (series.compartment and any(groups_in(outcome, view))):
            label, ink = visible(f"{series.name}, data"), colour(names.index(name))
            found.append(Line(label, ink, calendar.axis(series.times), series.values))
    return found


def pinned(state: State, model: str, view: View) -> list[Line]:
    """The curves of each pin, labelled with its number."""
    return [
        line._replace(label=f"{line.label}, pin {number}", dash=DASHES[number - 1])
        for number, pin in enumerate(state.pins, 1)
        if model in pin
        for line in curves(state, pin[model], view)
    ]


def pin_values(state: State, model: str) -> dict[int, str]:
    """By number, each pin's values of the parameters in which the model's curves differ."""
    now = state.outcomes[model]
    pins = {number: pin[model] for number, pin in enumerate(state.pins, 1) if model in pin}
    varied = [
        k for k, v in now.numbers.items() if any(p.numbers.get(k) != v for p in pins.values())
    ]
    return {
        number: ", ".join(f"{name} = {pin.text(name)}" for name in varied if name in pin.numbers)
        or ("the present values" if pin.numbers == now.numbers else "before the fit")
        for number, pin in pins.items()
    }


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
