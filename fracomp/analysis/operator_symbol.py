"""The Laplace symbol of the derivative on the left of each equation."""

from collections.abc import Callable

import numpy as np

from fracomp.operators import Operator
from fracomp.support.arrays import Array

_ROUNDING = 1e-13
"""Far out, a symbol less its instantaneous term is this small a share of it, and has no digits."""


class OperatorSymbol:
    """What the operators on the left of some equations multiply exp(z·t) by, such as z^α.

    This is all that stability and the growth rate know of an operator. Its value at 0 is left
    out, because the network counts that as a death rate.
    """

    def __init__(self, operators: Array) -> None:
        self.operators = operators
        self.kinds: list[Operator] = list(dict.fromkeys(operators.flat))
        """The distinct operators."""
        self.shared = len(self.kinds) == 1
        """Whether every equation has the same operator."""
        self.edge = max(map(_branch_point, self.kinds))
        """The right end of its branch cut."""
        self.instantaneous = self._each(lambda operator: operator.instantaneous())
        self.leak = self._each(_at_zero)
        """The symbol at 0."""

    def of(self, equations: Array) -> "OperatorSymbol":
        """Return the symbol of some of the equations, given by flat index."""
        return OperatorSymbol(np.asarray(self.operators.ravel()[equations]))

    def _each(self, value: Callable[[Operator], float | Array]) -> Array:
        found = np.zeros(self.operators.shape)
        for operator in self.kinds:
            own = True if self.shared else self.operators == operator
            found = np.where(own, value(operator), found)
        return found

    def __call__(self, z: float) -> Array:
        """Return the symbol at a real ``z``, or −inf left of its branch point or its pole."""

        def value(operator: Operator) -> float:
            if z < _branch_point(operator):
                return -np.inf
            found = operator.symbol(np.complex128(z)).real if z else _at_zero(operator)
            past_pole = z < -operator.decay() and not found < 0
            return -np.inf if past_pole else found

        with np.errstate(all="ignore"):
            return self._each(value) - self.leak

    def delayed(self, z: Array) -> Array:
        """Return the symbol without its instantaneous term. That grows without bound with z."""

        def value(operator: Operator) -> Array:
            if (law := operator.power_law()) is not None:
                return (z + law[2]) ** law[1] / law[0]
            symbol = operator.symbol(z)
            rest = 1 - operator.instantaneous() * symbol
            return symbol / np.where(np.abs(rest) < _ROUNDING, _ROUNDING, rest)

        return self._each(value) - self.leak

    def inverse(self, values: Array) -> Array | None:
        """Return the ``z`` at which the symbol has each value, or nan if none is off the cut.

        The result is None if the operators differ, or if there is no closed form.
        """
        if not self.shared or (law := self.kinds[0].power_law()) is None:
            return None
        (scale, order, rate), symbols = law, values + self.leak.flat[0]
        powers = scale * symbols / (1 - self.instantaneous.flat[0] * symbols)
        found = (order == 1) | (np.abs(np.angle(powers)) < order * np.pi)
        return np.where(found, powers ** (1 / order) - rate, np.nan)


def _at_zero(operator: Operator) -> float:
    return float(np.real(operator.symbol(np.complex128(0)))) if operator.decay() else 0.0


def _branch_point(operator: Operator) -> float:
    law = operator.power_law()
    return -np.inf if law is not None and law[1] == 1 else 0.0 - operator.decay()
