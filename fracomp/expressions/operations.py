"""The one table of operations: each one's value, derivatives, range and notation.

A new function is one row. Its parts are written for single numbers, in the subset of Python that
numba compiles. All take two operands, and an operation of one ignores the second.
"""

import math
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from fracomp.expressions.tree import ZERO, Expr, apply, divide, multiply, number

Interval = tuple[float, float]
SEVERAL = -1
"""The arity of a function of two or more arguments, which is applied from left to right."""

_ANYTHING = (-math.inf, math.inf)
_LOWEST_GAMMA = (1.4616321449683623, 0.8856031944108886)


class Operation(NamedTuple):
    arity: int
    value: Callable[[Any, Any], Any]
    slopes: Callable[[float, float, float], tuple[float, float]]
    """The derivatives by either operand, from the operands and the result."""
    range: Callable[[float, float, float, float], Interval] | None = None
    """Bounds on the result, from the lower and upper end of each operand. None if it only rises."""
    latex: str = ""
    """A function's notation, with ``@`` for its arguments, or else its name before a bracket.

    Operations with none cannot be called by name in an expression.
    """
    sympy: str = ""
    switch: Callable[[Expr, Expr], tuple[Expr, Expr]] | None = None
    """For one that is smooth only in pieces: two values that cross where it changes piece."""
    array: Callable[[Any, Any], Any] | None = None
    """The value for real or complex arrays, where ``value`` takes only single numbers."""


@register_jitable
def _hull(a: float, b: float, c: float, d: float) -> Interval:
    """The range of four corners. One that is 0 × inf says nothing of the points inside."""
    low, high = math.inf, -math.inf
    for corner in (a, b, c, d):
        low = corner if corner < low else low
        high = corner if corner > high else high
    return (low, high) if low <= high else (math.nan, math.nan)


def _product_range(a: float, A: float, b: float, B: float) -> Interval:
    return (a * b, A * B) if a > 0 and b > 0 else _hull(a * b, a * B, A * b, A * B)


def _quotient_range(a: float, A: float, b: float, B: float) -> Interval:
    return _ANYTHING if b < 0 <= B else _hull(a / b, a / B, A / b, A / B)


@register_jitable
def _power_range(a: float, A: float, b: float, B: float) -> Interval:
    low, high = _hull(a**b, a**B, A**b, A**B)
    if not a < 0 or (a == A and b == B):
        return low, high
    if b != B or b % 1 != 0 or (b < 0 and A >= 0):
        return _ANYTHING
    return (min(low, 0.0) if A > 0 else low), high


@register_jitable
def _powm1(a: float, b: float) -> float:
    """Return ``a^b - 1``."""
    return math.expm1(b * math.log(a)) if a > 0 and abs(b * math.log(a)) < 1 else a**b - 1


@register_jitable
def _pow1pm1(a: float, b: float) -> float:
    """Return ``(1 + a)^b - 1``."""
    return np.expm1(b * math.log1p(a)) if abs(a) < 1 else _powm1(1 + a, b)


@register_jitable
def _power_slopes(a: float, b: float, power: float) -> tuple[float, float]:
    return b * a ** (b - 1), power * math.log(a) if power else 0.0


def _powm1_range(a: float, A: float, b: float, B: float) -> Interval:
    if a > 0:
        return _hull(_powm1(a, b), _powm1(a, B), _powm1(A, b), _powm1(A, B))
    low, high = _power_range(a, A, b, B)
    return low - 1, high - 1


def _pow1pm1_range(a: float, A: float, b: float, B: float) -> Interval:
    if a > -1:
        return _hull(_pow1pm1(a, b), _pow1pm1(a, B), _pow1pm1(A, b), _pow1pm1(A, B))
    low, high = _power_range(1 + a, 1 + A, b, B)
    return low - 1, high - 1


def _powers_less_one(base: Any, logarithm: Callable[[], Any], exponent: Any) -> Any:
    """Return ``base^exponent - 1`` for arrays, by way of the base's logarithm where it is small."""
    with np.errstate(all="ignore"):
        growth = exponent * logarithm()
        return np.where(np.abs(growth) < 1, np.expm1(growth), np.power(base, exponent) - 1)


def _unless_empty_range(a: float, A: float, b: float, B: float) -> Interval:
    if a <= 0 <= A and not math.isfinite(b) and not b < B:
        return (0.0, 0.0) if a == A else _ANYTHING
    return b, B


@register_jitable
def _wave_range(middle: float, reach: float) -> Interval:
    return (-1.0, 1.0) if reach > 2 else (max(middle - reach, -1.0), min(middle + reach, 1.0))


def _tangent_range(a: float, A: float, b: float, B: float) -> Interval:
    low, high = math.tan(a), math.tan(A)
    return _ANYTHING if A - a > 3 or low > high else (low, high)


def _remainder_range(a: float, A: float, b: float, B: float) -> Interval:
    if a == A and b == B:
        return a % b, a % b
    turns = np.floor(a / B)
    if b > 0 and turns == np.floor(A / b) == np.floor(a / b) == np.floor(A / B):
        return max(a - max(turns * b, turns * B), 0.0), min(A - min(turns * b, turns * B), B)
    return min(b, 0.0), max(B, 0.0)


def _gamma_range(a: float, A: float, b: float, B: float) -> Interval:
    if a <= 0 and a < A:
        return _ANYTHING
    first, last = math.gamma(a), math.gamma(A)
    return _LOWEST_GAMMA[1] if a < _LOWEST_GAMMA[0] < A else min(first, last), max(first, last)


@register_jitable
def digamma(a: float) -> float:
    """The function ψ = Γ'/Γ, by reflection, recurrence and Stirling's series."""
    x, found = (a, 0.0) if a > 0 else (1 - a, -math.pi / math.tan(math.pi * a))
    while x < 20:
        x, found = x + 1, found - 1 / x
    y = 1 / (x * x)
    return found + math.log(x) - 0.5 / x - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y / 240)))


def _remainders(a: Any, b: Any) -> Any:
    remainder = np.mod(np.real(a), np.real(b))
    if np.isrealobj(a) and np.isrealobj(b):
        return remainder
    return remainder + 1j * (np.imag(a) - np.imag(b) * np.floor(np.real(a / b)))


def _from_scipy(name: str) -> Callable[[Any, Any], Any]:
    return lambda a, b: getattr(import_module("scipy.special"), name)(a)


def _chosen_slopes(a: float, b: float, result: float) -> tuple[float, float]:
    return (0.0, 1.0) if result == b else (1.0, 0.0)


def _at_whole_numbers(a: Expr) -> tuple[Expr, Expr]:
    return apply("sin", multiply(number(math.pi), a)), ZERO


OPERATIONS = {
    "add": Operation(
        SEVERAL, lambda a, b: a + b, lambda a, b, r: (1.0, 1.0), lambda a, A, b, B: (a + b, A + B)
    ),
    "sub": Operation(
        2, lambda a, b: a - b, lambda a, b, r: (1.0, -1.0), lambda a, A, b, B: (a - B, A - b)
    ),
    "mul": Operation(SEVERAL, lambda a, b: a * b, lambda a, b, r: (b, a), _product_range),
    "div": Operation(2, lambda a, b: a / b, lambda a, b, r: (1 / b, -r / b), _quotient_range),
    "pow": Operation(
        2,
        lambda a, b: a**b,
        lambda a, b, r: _power_slopes(a, b, r),
        lambda a, A, b, B: _power_range(a, A, b, B),
        sympy="Pow",
    ),
    "powm1": Operation(
        2,
        lambda a, b: _powm1(a, b),
        lambda a, b, r: _power_slopes(a, b, a**b),
        _powm1_range,
        array=lambda a, b: _powers_less_one(a, lambda: np.log(a), b),
    ),
    "pow1pm1": Operation(
        2,
        lambda a, b: _pow1pm1(a, b),
        lambda a, b, r: _power_slopes(1 + a, b, (1 + a) ** b),
        _pow1pm1_range,
        array=lambda a, b: _powers_less_one(1 + a, lambda: _from_scipy("log1p")(a, b), b),
    ),
    "unless_empty": Operation(
        2,
        lambda a, b: 0.0 if a == 0 and not math.isfinite(b) else b,
        lambda a, b, r: (0.0, 1.0 if r == b else 0.0),
        _unless_empty_range,
        array=lambda a, b: np.where((a == 0) & ~np.isfinite(b), 0.0, b),
    ),
    "exp": Operation(1, lambda a, b: np.exp(a), lambda a, b, r: (r, 0.0), None, r"\exp", "exp"),
    "log": Operation(1, lambda a, b: np.log(a), lambda a, b, r: (1 / a, 0.0), None, r"\log", "log"),
    "expm1": Operation(1, lambda a, b: np.expm1(a), lambda a, b, r: (np.exp(a), 0.0)),
    "log1p": Operation(
        1, lambda a, b: np.log1p(a), lambda a, b, r: (1 / (1 + a), 0.0), array=_from_scipy("log1p")
    ),
    "sqrt": Operation(
        1, lambda a, b: np.sqrt(a), lambda a, b, r: (0.5 / r, 0.0), None, r"\sqrt{@}", "sqrt"
    ),
    "sin": Operation(
        1,
        lambda a, b: np.sin(a),
        lambda a, b, r: (math.cos(a), 0.0),
        lambda a, A, b, B: _wave_range(math.sin(a + (A - a) / 2), (A - a) / 2),
        r"\sin",
        "sin",
    ),
    "cos": Operation(
        1,
        lambda a, b: np.cos(a),
        lambda a, b, r: (-math.sin(a), 0.0),
        lambda a, A, b, B: _wave_range(math.cos(a + (A - a) / 2), (A - a) / 2),
        r"\cos",
        "cos",
    ),
    "tan": Operation(
        1, lambda a, b: np.tan(a), lambda a, b, r: (1 + r * r, 0.0), _tangent_range, r"\tan", "tan"
    ),
    "tanh": Operation(
        1, lambda a, b: np.tanh(a), lambda a, b, r: (1 - r * r, 0.0), None, r"\tanh", "tanh"
    ),
    "abs": Operation(
        1,
        lambda a, b: abs(a),
        lambda a, b, r: (math.copysign(1.0, a), 0.0),
        lambda a, A, b, B: (0.0 if a < 0 < A else min(abs(a), abs(A)), max(abs(a), abs(A))),
        r"\left|@\right|",
        "Abs",
        switch=lambda a, b: (a, ZERO),
    ),
    "min": Operation(
        SEVERAL,
        lambda a, b: a if a < b or a != a else b,
        _chosen_slopes,
        None,
        r"\min",
        "Min",
        switch=lambda a, b: (a, b),
        array=np.minimum,
    ),
    "max": Operation(
        SEVERAL,
        lambda a, b: a if a > b or a != a else b,
        _chosen_slopes,
        None,
        r"\max",
        "Max",
        switch=lambda a, b: (a, b),
        array=np.maximum,
    ),
    "floor": Operation(
        1,
        lambda a, b: np.floor(a.real),
        lambda a, b, r: (0.0, 0.0),
        None,
        r"\left\lfloor @\right\rfloor",
        "floor",
        switch=lambda a, b: _at_whole_numbers(a),
    ),
    "mod": Operation(
        2,
        lambda a, b: a % b,
        lambda a, b, r: (1.0, -np.floor(a / b)),
        _remainder_range,
        r"\operatorname{mod}",
        "Mod",
        switch=lambda a, b: _at_whole_numbers(divide(a, b)),
        array=_remainders,
    ),
    "gamma": Operation(
        1,
        lambda a, b: math.gamma(a),
        lambda a, b, r: (r * digamma(a), 0.0),
        _gamma_range,
        r"\Gamma",
        "gamma",
        array=_from_scipy("gamma"),
    ),
    "erf": Operation(
        1,
        lambda a, b: math.erf(a),
        lambda a, b, r: (2 / math.sqrt(math.pi) * math.exp(-a * a), 0.0),
        None,
        r"\operatorname{erf}",
        "erf",
        array=_from_scipy("erf"),
    ),
}
