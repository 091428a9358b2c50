"""The numbers of a model that can be moved, and the range over which to offer each."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from fracomp.declaration.groups import spelled
from fracomp.declaration.names import entry_name
from fracomp.expressions.tree import walk
from fracomp.model import Model, instance_of
from fracomp.support.calendar import Calendar, as_datetime, is_date
from fracomp.support.errors import ModelError, Trial, held_warnings

_HEADROOM = 2.5
_MINUTES = 24 * 60
_SMALLEST_SHARE = 0.05
"""A share below this would be lost at the foot of a slider that goes up to 1."""


class Range(NamedTuple):
    low: float
    high: float

    @property
    def step(self) -> float:
        """A power of ten that cuts the range into 100 to 1,000 steps."""
        return 10.0 ** math.floor(math.log10(self.high - self.low) - 2 + 1e-2)

    def holding(self, value: float) -> "Range":
        return Range(min(self.low, value), max(self.high, value))


def numbers_of(model: Model) -> dict[str, float]:
    """Each parameter that is a number, and then each such entry or level of a schedule."""
    evaluate = instance_of(model).evaluate
    definitions, found = evaluate.parameters.definitions, {}
    for name in evaluate.parameters.given:
        expr = definitions.get(name)
        # Arithmetic such as "1 / 7" is a number too, unless it follows another parameter.
        if expr is not None and not evaluate.parameters.needs(expr):
            plain = not any(node.op in ("parameter", "stack") for node in walk(expr))
            if plain and np.size(value := evaluate(expr)) == 1:
                found[name] = float(np.ravel(value)[0])
    for key, (name, places) in evaluate.parameters.named_numbers().items():
        expr = definitions[name]
        found[key] = float((expr.args[places[0]] if places else expr).value)
    return found


def dates_of(model: Model) -> set[str]:
    """The parameters and entries that were given as dates."""
    given = model.parameters
    for name, value in model.parameters.items():
        if isinstance(value, dict):
            given |= {entry_name(name, spelled(label)): own for label, own in value.items()}
    return {name for name, value in given.items() if is_date(value)}


def number_text(value: float) -> str:
    """A number as it was typed, or to six digits if it has no short form."""
    return f"{value:.12g}" if float(f"{value:.10g}") == value else f"{value:.6g}"


def date_text(calendar: Calendar, time: float) -> str:
    moment = as_datetime(calendar.axis(round(time * _MINUTES) / _MINUTES))
    return moment.isoformat(" ", "minutes").removesuffix(" 00:00")


def read_time(text: Any, calendar: Calendar) -> float:
    """A number, or a date as its number of days."""
    return calendar.time_of(text) if is_date(text) else read_number(text)


def read_number(text: Any) -> float:
    """A finite number, from a slider or as it was typed."""
    try:
        number = float(str(text).replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ModelError(f"{text!r:.40} is not a number.", "Write one such as 0.5 or 1e6.")
    return number


def read_range(low: Any, high: Any, calendar: Calendar) -> Range:
    span = Range(read_time(low, calendar), read_time(high, calendar))
    if not 1e-300 < span.high - span.low < math.inf:
        raise ModelError(
            f"From {span.low:g} to {span.high:g} is no range.", "Put the lower end first."
        )
    return span


def default_range(name: str, models: Iterable[Model]) -> Range:
    """From 0 to a round number a few times the value, or less if the models go no further.

    Nothing is known of a parameter but what a model accepts, so orders and probabilities are
    found by trying values. An end at 0 that is not valid moves in by one step.
    """
    models = list(models)

    def valid(value: float) -> bool:
        with Trial() as trial, held_warnings():
            for model in models:
                model.with_parameters(**{name: value})
        return trial.failure is None

    values = [numbers_of(model)[name] for model in models]
    least, size = min(values), float(np.clip(max(map(abs, values)), 0, 1e300))
    if (size == 0 or _SMALLEST_SHARE <= size <= 1) and not valid(1.001):
        high = 1.0
    elif size < 1e-290:
        high = 0.1
    else:
        power = math.floor(math.log10(size))
        rungs = [float(f"{digit}e{power + up}") for up in (0, 1) for digit in (1, 2, 5)]
        high = next(
            rung
            for rung in rungs
            if rung >= size and (rung >= _HEADROOM * size or not valid(1.001 * rung))
        )
    if least < 0:
        return Range(-high, high)
    return Range(0.0 if valid(0.0) else Range(0, high).step, high).holding(least)
