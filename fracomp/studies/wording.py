"""Models and parameters in plain words, for a reader who has not seen the code."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from fracomp.declaration.groups import spelled
from fracomp.declaration.timing import Pulses, Schedule
from fracomp.declaration.values import is_number
from fracomp.kernels import Branch, Exponential, Infectivity
from fracomp.model import Model, instance_of
from fracomp.printing.formulas import python_name
from fracomp.studies.changes import Scale
from fracomp.support.calendar import Calendar, as_datetime, is_date
from fracomp.support.text import shown

KINDS = {
    "classic": "It has ordinary derivatives and no memory: only the present state sets its rates.",
    "delayed": "It has ordinary derivatives, and its rates read the state at earlier times.",
    "constructive": "It says how long people stay in a compartment, or how infectious they are "
    "during the stay, and its memory terms are derived from that.",
    "ad hoc": "It is a classic model in which a fractional derivative has replaced d/dt. "
    "No waiting time stands behind that derivative.",
}
_MOST_LISTED = 8
"""A longer schedule, or list of groups, is summarised."""


def kind_of(model: Model) -> str:
    """Return the key of ``KINDS`` that describes a model."""
    instance = instance_of(model)
    if instance.system.declaration.ad_hoc:
        return "ad hoc"
    kernels = [stay.kernel for stay in instance.system.stays if stay.kernel is not None]
    clocks = [k.race.clocks[k.winner] if isinstance(k, Branch) else k for k in kernels]
    needs = instance.evaluate.parameters.needs
    has_profile = any(
        isinstance(profile, Infectivity) or (profile is not None and "age" in needs(profile))
        for _, profile, _ in instance.system.terms
    )
    if has_profile or not all(isinstance(clock, Exponential) for clock in clocks):
        return "constructive"
    return "delayed" if instance.lags else "classic"


def introduction(model: Model) -> str:
    """Say what kind of model this is, and what its figures count."""
    kind, declaration = kind_of(model), instance_of(model).system.declaration
    sentences = [f"This model is {kind}.", KINDS[kind]]
    if declaration.signed:
        sentences.append("Its states are not numbers of people, and may be negative.")
    if model.groups:
        sentences.append(f"Its curves and figures are sums over {len(model.groups):,} groups.")
    return " ".join(sentences)


def settings(parameters: Mapping[str, Any], calendar: Calendar) -> list[str]:
    """Word each parameter, as in ``beta = 0.5 from 2020-02-15, 0.15 from 2020-03-20``."""
    return [f"{name} = {_value(value, calendar)}" for name, value in parameters.items()]


def _value(value: Any, calendar: Calendar) -> str:
    if isinstance(value, Scale):
        since = f", from {_time(value.since, calendar)}" if value.since else ""
        return f"{value.factor:g} times what it would have been{since}"
    if isinstance(value, Mapping):
        entries = [
            f"{spelled(label) if isinstance(label, tuple) else label}: {_value(entry, calendar)}"
            for label, entry in list(value.items())[:_MOST_LISTED]
        ]
        more = len(value) - len(entries)
        return "{" + "; ".join(entries) + (f"; and {more:,} more" if more else "") + "}"
    if hasattr(value, "items"):
        return _timed(value, calendar)
    if callable(value):
        return f"the Python function {python_name(value)}"
    if isinstance(value, Real):
        # A number that was typed is given whole. One that was computed has digits of mere noise.
        typed = f"{float(value):,.10g}"
        is_typed = float(typed.replace(",", "")) == value
        return typed if is_typed or abs(float(value)) >= 1e6 else f"{float(value):,.6g}"
    return shown(value)


def _timed(value: Any, calendar: Calendar) -> str:
    """Word a ``Schedule``, ``Pulses`` or a pandas Series."""
    items = list(value.items())
    times, levels = zip(*items, strict=True)
    if len(items) <= _MOST_LISTED:
        link = "from" if isinstance(value, Schedule) else "on" if calendar.dated else "at"
        return ", ".join(f"{_value(v, calendar)} {link} {_time(t, calendar)}" for t, v in items)
    noun = {Schedule: "levels", Pulses: "pulses"}.get(type(value), "rows")
    if all(map(is_number, levels)):
        noun += f" between {_value(min(levels), calendar)} and {_value(max(levels), calendar)}"
    first, last = _time(times[0], calendar), _time(times[-1], calendar)
    return f"{len(items):,} {noun}, from {first} to {last}"


def _time(time: Any, calendar: Calendar) -> str:
    if is_date(time):
        return shown(as_datetime(time))
    if is_number(time):
        return calendar.shown(time) if calendar.dated else f"t = {time:g}"
    return str(time) if calendar.dated else f"t = {time}"
