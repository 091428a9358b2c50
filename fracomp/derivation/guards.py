"""Checking the values that must not be negative."""

from typing import Any

import numpy as np

from fracomp.declaration.evaluation import Evaluator
from fracomp.declaration.parameters import Parameters
from fracomp.derivation.system import Guard, Role
from fracomp.expressions.tree import Expr, walk
from fracomp.support.errors import ModelError, located

SUM_TOLERANCE = 1e-9
LARGEST = float(np.finfo(float).max)
_LEAST = -1e-15
"""A remainder such as 1 - p - q can round to just below zero."""
USE_A_COUNT = (
    "To move a set number of people per unit time until they run out, give the edge that number "
    "as count= in place of its rate."
)


def check_guard(guard: Guard, evaluate: Evaluator, times: Any = None) -> Any:
    """Return the guarded value, or raise. ``times`` are those that ``evaluate`` was given."""
    try:
        value = evaluate(guard.value)
    except ModelError:
        with located(f"{guard.place}, {guard.what}"):
            raise
    good = holds(value, guard.sum)
    if good if good.ndim == 0 else good.all():
        return value
    shape = (np.size(times), evaluate.width)
    row, group = np.argwhere(~np.broadcast_to(good, shape))[0]
    context = "" if times is None else f" at t = {np.ravel(times)[row]:.6g}"
    context += in_group(evaluate, group) + _inputs(guard.value, evaluate, shape, (row, group))
    message, hint = complaint(guard, found := np.broadcast_to(value, shape)[row, group], context)
    if guard.role is Role.RATE and np.isinf(found) and divisors(guard.value, evaluate.parameters):
        hint += f" {USE_A_COUNT}"
    raise ModelError(message, hint)


def divisors(rate: Expr, parameters: Parameters) -> set[str]:
    """The compartments whose head count alone divides a rate, as in ``100 / S``."""
    below = (node.args[0] for node in parameters.reached([rate]) if node.op == "inv")
    return {node.value for node in below if node.op == "count"}


def holds(value: Any, is_sum: Any) -> Any:
    """Where a guarded value is allowed."""
    return (value >= _LEAST) & (value < np.inf) & ((abs(value - 1) <= SUM_TOLERANCE) >= is_sum)


def allowed_range(is_sum: Any) -> tuple[Any, Any]:
    """The least and the most for which ``holds`` is true."""
    return np.where(is_sum, 1 - SUM_TOLERANCE, _LEAST), np.where(is_sum, 1 + SUM_TOLERANCE, LARGEST)


def complaint(guard: Guard, value: float, context: str) -> tuple[str, str]:
    """The message and the hint for a guard that failed."""
    hint = "They must sum to 1." if guard.sum else "It must be finite and not negative."
    return f"{guard.place}: the {guard.what} is {value:.10g}{context}.", hint


def in_group(evaluate: Evaluator, group: int) -> str:
    groups = evaluate.groups
    return f" in group {groups.labels[group]!r}" if groups else ""


def _inputs(expr: Expr, evaluate: Evaluator, shape: tuple[int, int], index: tuple[int, int]) -> str:
    used = dict.fromkeys(node for node in walk(expr) if node.op == "parameter")
    shown = [f"{n.value} = {np.broadcast_to(evaluate(n), shape)[index]:.10g}" for n in used]
    return f", with {', '.join(shown[:8])}" if shown else ""
