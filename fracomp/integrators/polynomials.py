"""Values, roots and highest points of a polynomial, which is given by its coefficients.

``powers[k]`` is the coefficient of ``x^k``.
"""

import math

import numpy as np

from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal

_SCANNED_PARTS = 32
"""A root or a turning point is looked for in each of so many equal parts."""
_BISECTIONS = 45
"""Enough to narrow one of those parts down to rounding."""
_VALUE, _SLOPE = range(2)


@inlined
def last_at_most(values: Array, first: int, stop: int, limit: float) -> int:
    """The last index, from ``first`` to before ``stop``, whose value is at most ``limit``.

    The values are sorted. If they are the edges of a piecewise polynomial, this finds the piece.
    """
    count = stop - first
    while count > 1:
        half = count >> 1
        first += half * (values[np.uint64(first + half)] <= limit)
        count -= half
    return first


@inlined
def horner(powers: Array, x: float) -> float:
    """The value of the polynomial at ``x``."""
    value = 0.0
    for k in range(powers.size - 1, -1, -1):
        value = value * x + powers[k]
    return value


@internal
def _value_and_slope(powers: Array, x: float) -> tuple[float, float]:
    value = slope = 0.0
    for k in range(powers.size - 1, -1, -1):
        value, slope = value * x + powers[k], slope * x + value
    return value, slope


@internal
def _bisect(powers: Array, which: int, left: float, right: float) -> float:
    """Where the value or the slope changes sign, given that it does."""
    negative = _value_and_slope(powers, left)[which] < 0
    for _ in range(_BISECTIONS):
        middle = (left + right) / 2
        if (_value_and_slope(powers, middle)[which] < 0) == negative:
            left = middle
        else:
            right = middle
    return left


@internal
def first_root(powers: Array, start: float, stop: float) -> tuple[float, float]:
    """The first root, or 1 if there is none, and how near to 0 any earlier turning point comes."""
    nearest, left = math.inf, start
    first, slope_before = _value_and_slope(powers, start)
    for n in range(1, _SCANNED_PARTS + 1):
        right = start + (stop - start) * n / _SCANNED_PARTS
        value, slope = _value_and_slope(powers, right)
        if (slope < 0) != (slope_before < 0):
            turn = _bisect(powers, _SLOPE, left, right)
            extreme = horner(powers, turn)
            if (extreme < 0) != (first < 0):
                right, value = turn, extreme
            nearest = min(nearest, abs(extreme))
        if (value < 0) != (first < 0):
            return _bisect(powers, _VALUE, left, right), nearest
        left, slope_before = right, slope
    return 1.0, nearest


@inlined
def highest_point(powers: Array, start: float, stop: float, to_beat: float) -> tuple[float, float]:
    """The place and the height of the highest point from ``start`` to ``stop``, within [0, 1].

    If nothing there is above ``to_beat``, it may return any height that is not.
    """
    # On [0, 1] each term lies between 0 and its coefficient, which bounds the value and the slope.
    most, least_slope, most_slope = powers[0] + max(powers[1], 0.0), powers[1], powers[1]
    for k in range(2, powers.size):
        most += max(powers[k], 0.0)
        least_slope += k * min(powers[k], 0.0)
        most_slope += k * max(powers[k], 0.0)
    if most <= to_beat:
        return start, most
    if least_slope < 0 < most_slope:
        return _highest_by_scan(powers, start, stop)
    place = stop if most_slope > 0 else start
    return place, horner(powers, place)


@internal
def _highest_by_scan(powers: Array, start: float, stop: float) -> tuple[float, float]:
    place = left = start
    height, slope_before = _value_and_slope(powers, start)
    for n in range(1, _SCANNED_PARTS + 1):
        right = start + (stop - start) * n / _SCANNED_PARTS
        value, slope = _value_and_slope(powers, right)
        x = right
        if slope < 0 <= slope_before:
            x = _bisect(powers, _SLOPE, left, right)
            value = horner(powers, x)
        if value > height:
            place, height = x, value
        left, slope_before = right, slope
    return place, height
