"""Finite differences, which step to the other side where the model is not valid."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fracomp.support.arrays import Array
from fracomp.support.errors import Trial

Rule = dict[int, float]
"""The weight of the function at each multiple of the step."""

FIRST_ORDER: list[Rule] = [{1: 1.0, 0: -1.0}, {-1: -1.0, 0: 1.0}]
SECOND_ORDER: list[Rule] = [
    {1: 0.5, -1: -0.5},
    {1: 2.0, 2: -0.5, 0: -1.5},
    {-1: -2.0, -2: 0.5, 0: 1.5},
]
FROM_BELOW: list[Rule] = [{-1: 2.5, -2: -4.0, -3: 1.5}, {1: -2.5, 2: 4.0, 3: -1.5}]
"""Of the second order too, for a function that may jump or bend at the point itself."""


_SHARE = 1e-5
"""The longest step of a difference, as a share of the value."""
_LEAST_SHARE = 1e-6
"""In a shorter step, the noise of a kernel that is found by quadrature would take over."""


def within(error: float) -> tuple[float, list[Rule]]:
    """Return the step, as a share of the value, and the cheapest rules for this relative error."""
    if error < _LEAST_SHARE:
        return _SHARE, SECOND_ORDER
    # The error of a one-sided difference is about half its share of the value.
    return min(error, _SHARE), FIRST_ORDER


def stencil(
    function: Callable[[Array], Any], values: Array, index: int, step: float, rules: Sequence[Rule]
) -> list[tuple[float, Any]]:
    """The weights and results of the first of ``rules`` at whose points the function has values."""
    shift = step * (np.arange(values.size) == index)
    for rule in rules:
        with Trial() as trial:
            return [
                (w / step, function(values + n * shift if n else values)) for n, w in rule.items()
            ]
    assert trial.failure is not None
    raise trial.failure


def difference(
    function: Callable[[Array], Array],
    values: Array,
    index: int,
    step: float,
    rules: Sequence[Rule] = SECOND_ORDER,
) -> Any:
    """The derivative of a function by one of its ``values``."""
    return sum(weight * result for weight, result in stencil(function, values, index, step, rules))
