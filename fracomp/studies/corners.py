"""The corners of a cost, such as that of ``max(0, I - beds)``, and how to round them off.

The best control often keeps a compartment right on such a corner, where a search by gradients
stalls. So it is given a series of smooth costs, which come ever closer to the true one. In each,
``|x|`` becomes ``sqrt(x² + width²)``, and ``max`` and ``min`` are written by ``|a − b|``.
"""

from collections.abc import Callable
from functools import cache, reduce

from fracomp.assembly.assembly import Assembly
from fracomp.expressions.tree import Expr, add, apply, multiply, number
from fracomp.support.errors import ModelError

_WIDTHS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
"""Of the rounding in each cost of the series, as shares of the usual distance from the corner."""
_JUMPS = ("floor", "mod")
_CORNERS = ("abs", "max", "min")


def smooth_rates(assembly: Assembly, rate: Expr, size_of: Callable[[Expr], float]) -> list[Expr]:
    """Ever closer smooth stand-ins for a rate. One that has no corner stands for itself.

    Args:
        assembly: Its names are the levels of the controls.
        rate: The cost per unit time.
        size_of: Gives the usual absolute value of an expression.

    Raises:
        ModelError: If the rate jumps with a compartment or a control. No gradient sees a jump.
    """
    parameters, size_of = assembly.instance.evaluate.parameters, cache(size_of)

    def is_controlled(expr: Expr) -> bool:
        return "state" in parameters.needs(expr) or bool(assembly.moving([expr]).size)

    def has(ops: tuple[str, ...], expr: Expr) -> bool:
        return any(node.op in ops and is_controlled(node) for node in parameters.reached([expr]))

    def rounded(expr: Expr, share: float) -> Expr:
        if not has(_CORNERS, expr):
            return expr
        if expr.op == "parameter":
            return rounded(parameters.definitions[expr.value], share)
        args = tuple(rounded(arg, share) for arg in expr.args)
        if expr.op not in _CORNERS:
            return expr._replace(args=args)
        if expr.op == "abs":
            return _rounded_abs(args[0], share * size_of(expr.args[0]))
        width = share * size_of(add(expr.args[:1], expr.args[1:2]))
        return reduce(lambda a, b: _rounded_extreme(expr.op, a, b, width), args)

    if has(_JUMPS, rate):
        raise ModelError(
            "It takes floor() or mod() of a compartment or a control, and the search cannot follow "
            "such a jump.",
            "Use a ramp, such as max(0, I - beds), or a smooth step by tanh.",
        )
    return list(dict.fromkeys(rounded(rate, share) for share in _WIDTHS))


def _rounded_abs(x: Expr, width: float) -> Expr:
    if not width:
        return apply("abs", x)
    return apply("sqrt", add([multiply(x, x), number(width**2)]))


def _rounded_extreme(op: str, a: Expr, b: Expr, width: float) -> Expr:
    """``max`` or ``min``. It is never below the true one, so that what is positive stays so."""
    gap = _rounded_abs(add([a], [b]), width)
    twice = add([a, b, gap]) if op == "max" else add([a, b, number(width)], [gap])
    return multiply(number(0.5), twice)
