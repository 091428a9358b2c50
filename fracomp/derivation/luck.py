"""The factor by which chance multiplies an infection. ``inference.chance`` explains its use.

In a period with ``expected`` infections, their number has the variance ``spread × expected``. A
lognormal factor has that relative variance if its logarithm has ``v = log(1 + spread / expected)``.
So it is ``exp(√v z − v/2)``, with ``z`` standard normal, and it fades in a large outbreak.
"""

import math

from fracomp.declaration.schema import Luck
from fracomp.expressions.tree import ONE, ZERO, Expr, add, apply, divide, multiply, number

_FEWEST = 0.01
"""The infections of a period count as at least about so many, which keeps ``v`` finite."""


def luck_factor(luck: Luck, amount: Expr) -> Expr:
    """Return the factor on an infection that would move ``amount`` people in a unit of time."""
    given = Expr("parameter", value=luck.variance)
    later = [] if luck.until == math.inf else [_variance_after(luck, amount)]
    score = apply("log", Expr("parameter", value=luck.parameter))
    drifts = [multiply(number(0.5), part) for part in [given] * luck.keeps_mean + later]
    return apply("exp", add([multiply(apply("sqrt", add([given, *later])), score)], drifts))


def _variance_after(luck: Luck, amount: Expr) -> Expr:
    """Return ``v`` as it follows the outbreak from the time ``until``, and 0 before that."""
    expected = multiply(number(luck.period), apply("total", amount) if luck.is_shared else amount)
    # The root of a square has no kink, and stays positive while an implicit step is iterated.
    floored = apply("sqrt", add([multiply(expected, expected), number(_FEWEST**2)]))
    is_after = Expr("schedule", (ZERO, ZERO, number(luck.until), ONE)) if luck.until else ONE
    return multiply(is_after, apply("log1p", divide(number(luck.spread), floored)))
