"""Anything a user may give as a value, turned into an expression."""

import numbers
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from fracomp.declaration.timing import Pulses, Schedule
from fracomp.expressions.parser import Scope, parse
from fracomp.expressions.tree import Expr, number
from fracomp.kernels import Infectivity, Kernel
from fracomp.support.calendar import is_date
from fracomp.support.errors import ModelError


def is_number(value: Any) -> bool:
    if isinstance(value, float) or type(value) is int:
        return True
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "iuf"
    return isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)


def are_numbers(values: Sequence[Any]) -> bool:
    """Whether each of many values ``is_number``."""
    return set(map(type, values)) <= {float, int} or all(map(is_number, values))


def as_expression(value: Any, scope: Scope) -> Expr:
    """Read a number, a date, an expression, a schedule or a Python function of time."""
    if is_number(value):
        try:
            expr = number(value)
        except OverflowError:
            raise ModelError("The value is too large for a float.", "Use other units.") from None
        if expr.value != expr.value:
            raise ModelError("The value is nan.", "Give a number.")
        return expr
    if isinstance(value, str) and not is_date(value):
        return parse(scope.calendar.in_days(value), scope)
    if is_date(value):
        return number(scope.calendar.time_of(value))
    if isinstance(value, Schedule):
        parts = (as_expression(part, scope) for step in value.items() for part in step)
        return Expr("schedule", tuple(parts))
    if isinstance(value, Pulses):
        raise ModelError(
            f"{value!r} is not a value.",
            "Give it as a node's birth or an edge's count. Its times and amounts may be names.",
        )
    if isinstance(value, Kernel | Infectivity) or hasattr(value, "sf"):
        raise ModelError(
            f"{value!r} is not a value.", "A waiting time goes in an edge's kernel attribute."
        )
    if callable(value) and not isinstance(value, type):
        return Expr("function", value=_Identity(value))
    raise ModelError(
        f"{value!r} is not a value.", "Give a number, an expression, a Schedule or a function of t."
    )


class _Identity:
    """A callable that can be hashed and compared, as ``numpy.poly1d`` and others cannot."""

    def __init__(self, function: Any) -> None:
        self.function = function
