"""Models and parameters in plain words, for a reader who has not seen the code."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from fracomp.declaration.groups import spelled
from fracomp.declaration.timing import Pulses, Schedule
from fracomp.declaration.values import is_number
from fracomp.kernels import (
    Branch,
    Exponential,
    Infectivity,
    MittagLeffler,
    MittagLefflerInfectivity,
    Pressure,
)
from fracomp.model import Model, instance_of
from fracomp.operators import is_ordinary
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
    if _sources_of_memory(model):
        return "constructive"
    return "delayed" if instance.lags else "classic"


def _sources_of_memory(model: Model) -> list[Any]:
    """Return every group's kernels that are not exponential, and its infectivities by age."""
    instance = instance_of(model)
    kernels = [kernel for own in instance.kernels for kernel in own if kernel is not None]
    clocks = [k.race.clocks[k.winner] if isinstance(k, Branch) else k for k in kernels]
    found: list[Any] = [clock for clock in clocks if not isinstance(clock, Exponential)]
    needs = instance.evaluate.parameters.needs
    for (_, profile, _), weights in zip(instance.system.terms, instance.weights, strict=True):
        if isinstance(profile, Infectivity) or (profile is not None and "age" in needs(profile)):
            found += [own.profile if isinstance(own, Pressure) else own for own in weights]
    return found


def _order(source: Any) -> float | None:
    if isinstance(source, MittagLefflerInfectivity):
        return source.beta
    return source.alpha if isinstance(source, MittagLeffler) else None


def order_of(model: Model) -> str:
    """Word a model's fractional order, or the range of its orders. It may have none."""
    sources = map(_order, _sources_of_memory(model))
    orders = sorted(filter(None, [*instance_of(model).orders.flat, *sources]))
    # An order just below 1 must not be rounded to it.
    ends = (f"{min(o, 0.999) if o < 1 else o:.3g}" for o in orders[:1] + orders[-1:])
    return " to ".join(dict.fromkeys(ends))


def is_classic_at_order_1(model: Model) -> bool:
    """Whether a model has a fractional form, whose values leave it with no memory."""
    if operators := list(instance_of(model).operators.flat):
        return all(is_ordinary(own) and own.fractal in (None, 1) for own in operators)
    return set(map(_order, _sources_of_memory(model))) == {1}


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
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        return f"({'; '.join(_value(entry, calendar) for entry in value)})"
    if _is_by_label(value):
        entries = [
            f"{spelled(label) if isinstance(label, tuple) else label}: {_value(entry, calendar)}"
            for label, entry in list(value.items())[:_MOST_LISTED]
        ]
        more = len(value.keys()) - len(entries)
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
    return " ".join(shown(value).split())


def _is_by_label(value: Any) -> bool:
    """Whether it is a dict, a DataFrame, or a Series whose index holds no times."""
    if isinstance(value, Mapping) or hasattr(value, "columns"):
        return True
    return hasattr(value, "keys") and not any(is_date(k) or is_number(k) for k in value.index)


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
