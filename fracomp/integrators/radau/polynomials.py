"""The polynomial through the six values of a step: at its start, and at its five nodes.

Its ``powers`` are the coefficients in a variable that runs from -1 to 1 over the step.
"""

import math

from fracomp.integrators.radau.tableau import NODES, STAGES, TO_POWERS
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal

_SCANNED_PARTS = 32
"""A root is looked for in each of so many equal parts, and at the turning point within each."""
_BISECTIONS = 45
"""Enough to narrow one of those parts down to rounding."""
_NEWTON_STEPS = 5
"""For the top of a peak, which starts from the highest node."""


@internal
def to_powers(values: Array, powers: Array) -> None:
    """Find the polynomial through the values less the first, so that a constant stays exact."""
    for k in range(STAGES + 1):
        powers[k] = 0
        for i in range(1, STAGES + 1):
            powers[k] += TO_POWERS[k, i] * (values[i] - values[0])


@inlined
def horner(powers: Array, x: float) -> float:
    """The value of a polynomial of any degree."""
    value = 0.0
    for index in range(powers.size - 1, -1, -1):
        value = value * x + powers[index]
    return value


@inlined
def with_derivatives(powers: Array, x: float) -> tuple[float, float, float]:
    """The polynomial's value and its first two derivatives."""
    value, slope, bend = 0.0, 0.0, 0.0
    for k in range(STAGES, -1, -1):
        value, slope, bend = value * x + powers[k], slope * x + value, bend * x + 2 * slope
    return value, slope, bend


@internal
def first_root(powers: Array, start: float, stop: float) -> tuple[float, float]:
    """The first root, or 1 if there is none, and how near to 0 any earlier turning point comes."""
    nearest, left = math.inf, start
    first, slope_before, _ = with_derivatives(powers, start)
    for n in range(1, _SCANNED_PARTS + 1):
        right = start + (stop - start) * n / _SCANNED_PARTS
        value, slope, _ = with_derivatives(powers, right)
        if (slope < 0) != (slope_before < 0):
            turn = _bisect(powers, 1, left, right)
            extreme = with_derivatives(powers, turn)[0]
            if (extreme < 0) != (first < 0):
                right, value = turn, extreme
            nearest = min(nearest, abs(extreme))
        if (value < 0) != (first < 0):
            return _bisect(powers, 0, left, right), nearest
        left, slope_before = right, slope
    return 1.0, nearest


@internal
def _bisect(powers: Array, derivative: int, left: float, right: float) -> float:
    negative = with_derivatives(powers, left)[derivative] < 0
    for _ in range(_BISECTIONS):
        middle = (left + right) / 2
        if (with_derivatives(powers, middle)[derivative] < 0) == negative:
            left = middle
        else:
            right = middle
    return left


@internal
def highest_point(values: Array, powers: Array, to_beat: float) -> tuple[float, float]:
    """The share of the step at which the polynomial is highest, and its height there.

    It looks between the nodes only if that could beat ``to_beat``. ``powers`` is scratch.
    """
    best, lowest = 0, values[0]
    for i in range(1, STAGES + 1):
        best = i if values[i] > values[best] else best
        lowest = min(lowest, values[i])
    place, height = (NODES[best - 1] if best else 0.0), values[best]
    if 2 * height - lowest <= to_beat:
        return place, height
    to_powers(values, powers)
    x = 2 * place - 1
    for _ in range(_NEWTON_STEPS):
        value, slope, bend = with_derivatives(powers, x)
        if values[0] + value > height:
            place, height = (x + 1) / 2, values[0] + value
        if not bend < 0:
            break
        x = min(max(x - slope / bend, -1.0), 1.0)
    return place, height
