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
