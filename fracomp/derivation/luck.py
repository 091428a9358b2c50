"""The factor by which chance multiplies an infection. ``inference.chance`` explains its use.

In a period with ``expected`` infections, their number has the variance ``spread × expected``. A
lognormal factor has that relative variance if its logarithm has ``v = log(1 + spread / expected)``.
So it is ``exp(√v z − v/2)``, with ``z`` standard normal, and it fades in a large outbreak.
"""

from fracomp.declaration.schema import Luck
from fracomp.expressions.tree import Expr, add, apply, divide, multiply, number

_FEWEST = 0.01
"""The infections of a period count as at least about so many, which keeps ``v`` finite."""


def luck_factor(luck: Luck, amount: Expr) -> Expr:
    """Return the factor on an infection that would move ``amount`` people in a unit of time."""
    expected = multiply(number(luck.period), apply("total", amount) if luck.is_shared else amount)
    # The root of a square has no kink, and stays positive while an implicit step is iterated.
    floored = apply("sqrt", add([multiply(expected, expected), number(_FEWEST**2)]))
    variance = apply("log1p", divide(number(luck.spread), floored))
    score = apply("log", Expr("parameter", value=luck.parameter))
    drift = [multiply(number(0.5), variance)] if luck.keeps_mean else []
    return apply("exp", add([multiply(apply("sqrt", variance), score)], drift))
