"""The expression tree that every later stage reads."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple


class Expr(NamedTuple):
    """An operation on ``args``, or a leaf that ``value`` identifies.

    Leaves are ``number``, ``parameter``, ``count`` (of a compartment), ``time``, ``age`` and
    ``function`` (of time, in Python). ``add`` and ``mul`` take any number of arguments, among
    which ``neg`` subtracts and ``inv`` divides. A ``schedule`` alternates times and levels, and
    a ``stack`` has one argument for each group. A ``lag`` is its first argument, as it was the
    time of its second ago. The rest are ``pow`` and the named functions.

    A ``flow`` is a leaf that names its source and target, and the derivation replaces it. That adds
    the constant ``chance``, with which a branch wins its race for the values of its arguments.

    It also adds the leaves ``head`` (the people in one stay), ``term`` (a memory term) and
    ``served`` (the share of its counted flows that a compartment can meet).
    For groups it adds ``contact`` (its argument times the matrices that it numbers) and
    ``unless_empty`` (its second argument, but 0 where that is not finite because the first, a
    size, is 0).
    """

    op: str
    args: tuple["Expr", ...] = ()
    value: Any = None


def number(value: float) -> Expr:
    return Expr("number", value=float(value))


ZERO, ONE = number(0), number(1)
TIME, AGE = Expr("time"), Expr("age")


def apply(op: str, *args: Expr) -> Expr:
    return Expr(op, args)


def add(terms: Iterable[Expr], minus: Iterable[Expr] = ()) -> Expr:
    args = [term for term in terms if term != ZERO]
    args += [apply("neg", term) for term in minus if term != ZERO]
    return apply("add", *args) if len(args) > 1 else args[0] if args else ZERO


def multiply(*factors: Expr) -> Expr:
    if ZERO in factors:
        return ZERO
    args = [factor for factor in factors if factor != ONE]
    return apply("mul", *args) if len(args) > 1 else args[0] if args else ONE


def divide(numerator: Expr, denominator: Expr) -> Expr:
    return apply("mul", numerator, apply("inv", denominator))


def replaced(expr: Expr, replacement: Callable[[Expr], Expr | None]) -> Expr:
    """``expr`` with each outermost part for which there is a ``replacement`` changed to that."""
    if (other := replacement(expr)) is not None:
        return other
    args = []
    for arg in expr.args:  # A generator would double the depth of Python's own stack.
        args.append(replaced(arg, replacement))
    return expr._replace(args=tuple(args))


def without_cancellation(expr: Expr) -> Expr:
    """Rewrite a difference from 1 so that it keeps its digits for a small ``x``.

    The forms are ``1 - exp(x)``, ``1 - q^x``, ``1 - (1 + x)^n`` and ``log(1 + x)``. As an
    incidence, each would otherwise be nothing but rounding in a trough.
    """
    match expr:
        case ("add", (one, ("neg", (power,), _)), _) if one == ONE and (less := _less_one(power)):
            return apply("neg", less)
        case ("add", (power, ("neg", (one,), _)), _) if one == ONE and (less := _less_one(power)):
            return less
        case ("log", (("add", (first, second), _),), _) if ONE in (first, second):
            return apply("log1p", second if first == ONE else first)
    return expr


def _less_one(expr: Expr) -> Expr | None:
    """Return a power minus 1 as one operation, or None for anything that is no power."""
    match _as_power(expr):
        case (("exp", (argument,), _), exponent):
            return apply("expm1", multiply(argument, exponent))
        case (_, exponent) if exponent == ONE:
            return None
        case (("add", (first, second), _), exponent) if ONE in (first, second):
            return apply("pow1pm1", second if first == ONE else first, exponent)
    return apply("powm1", *expr.args) if expr.op == "pow" else None


def _as_power(expr: Expr) -> tuple[Expr, Expr]:
    """Return a base and an exponent. A root and a reciprocal are powers too."""
    match expr:
        case ("pow", (base, exponent), _):
            return base, exponent
        case ("sqrt", (base,), _):
            return base, number(0.5)
        case ("inv", (denominator,), _):
            base, exponent = _as_power(denominator)
            return base, apply("neg", exponent)
        case ("mul", (one, factor), _) if one == ONE:
            return _as_power(factor)
    return expr, ONE


def walk(expr: Expr) -> Iterator[Expr]:
    """Yield ``expr`` and everything below it, from left to right."""
    pending = [expr]
    while pending:
        node = pending.pop()
        yield node
        pending.extend(reversed(node.args))
