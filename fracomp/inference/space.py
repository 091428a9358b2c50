"""The allowed values of the free parameters, as a map from the unit cube."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fracomp.assembly.assembly import Assembly
from fracomp.derivation.system import System
from fracomp.expressions.tree import ONE, Expr, number
from fracomp.inference.prediction import Predictor
from fracomp.inference.transform import Between, Transform
from fracomp.kernels import Branch, MittagLeffler, MittagLefflerInfectivity
from fracomp.kernels.tempered import untempered
from fracomp.studies.ranges import read_pair
from fracomp.support.arrays import Array
from fracomp.support.calendar import WEEK
from fracomp.support.errors import ModelError, located

_FROM_ZERO = 200
"""At first, the knee of a range from 0 is its top over this."""


class Space(Transform):
    """The transform of a fit. Each coordinate is a share, from 0 to 1, of a value's range.

    Rates and sizes are spread by their logarithm, and those marked ``linear`` evenly. A range from
    0 has no logarithm, so it is spread evenly below a small value, its *knee*.
    """

    def __init__(
        self,
        low: Array,
        high: Array,
        ordered: Sequence[tuple[int, int]],
        linear: Array,
        knees: Array | None = None,
    ) -> None:
        super().__init__(range(low.size), np.zeros(low.size), low.copy(), high.copy(), ordered)
        self.size, self._linear = low.size, linear | (low < 0)
        # Each order's bounds narrow its partner's, and so on along a chain of pairs.
        for first, second in [*ordered] * len(ordered):
            self.high[first] = min(self.high[first], self.high[second])
            self.low[second] = max(self.low[second], self.low[first])
            self.low[first] = max(self.low[first], self.low[second] - 1)
            self.high[second] = min(self.high[second], self.high[first] + 1)
        from_zero = (low == 0) & ~self._linear
        self.knees = np.where(from_zero, high / _FROM_ZERO, 0) if knees is None else knees
        self._widths = self.high - self.low
        self._bases = np.where(self._linear, 1.0, self.low + self.knees)
        with np.errstate(all="ignore"):  # Bounds that leave no room are refused afterwards.
            self._logs = np.log1p(self._widths / self._bases)

    def holding(self, index: int, value: float) -> "Space":
        """The same space, with one value fixed."""
        low, high = self.low.copy(), self.high.copy()
        low[index] = high[index] = value
        return Space(low, high, self.ordered, self._linear, self.knees)

    def resolving(self, index: int, value: float) -> "Space":
        """The same bounds, with a knee that lies well below ``value``."""
        knees = self.knees.copy()
        knees[index] = value / 20
        return Space(self.low, self.high, self.ordered, self._linear, knees)

    def allows(self, values: Array) -> bool:
        inside = np.all((self.low <= values) & (values <= self.high))
        ordered = all(values[a] <= values[b] <= values[a] + 1 for a, b in self.ordered)
        return bool(inside) and ordered

    def values(self, point: Array) -> Array:
        return self.placed(point)[0][:-1]

    def spread(self, shares: Array) -> Array:
        """The values that lie these shares of the way between their own bounds."""
        shares = shares.clip(0, 1)
        curved = self._bases * np.expm1(shares * self._logs)
        values = self.low + np.where(self._linear, shares * self._widths, curved)
        return np.where(shares < 1, np.minimum(values, self.high), self.high)

    def value(self, index: int, share: float) -> float:
        return float(self.spread(np.full(self.size, share))[index])

    def shares(self, values: Array) -> Array:
        """The inverse of ``spread``, for the nearest values in range."""
        above = values.clip(self.low, self.high) - self.low
        with np.errstate(all="ignore"):
            curved = np.log1p(above / self._bases) / self._logs
            return np.where(self._widths, np.where(self._linear, above / self._widths, curved), 0.5)

    def stretch(self, values: Array) -> Array:
        """The derivative of each value by its share."""
        return np.where(self._linear, self._widths, (values + self.knees) * self._logs)

    def point(self, values: Array) -> Array:
        """The coordinates of the nearest values that are allowed."""
        values, point = values.clip(self.low, self.high), self.shares(values)
        for index, firsts in self._seconds:
            point[index] = np.interp(values[index], self._range(index, firsts, values)[1], (0, 1))
        return point

    def _separately(self, coordinates: Array) -> tuple[Array, Array]:
        values = self.spread(coordinates)
        return values, self.stretch(values)

    def _between(self, index: int, coordinate: float, floor: float, ceiling: float) -> Between:
        value = float(np.interp(coordinate, (0, 1), (floor, ceiling)))
        return Between(value, ceiling - floor, (1 - coordinate, coordinate))


def read_bounds(free: Any) -> dict[str, tuple[float, float]]:
    """Check a user's ``free=``."""
    if not isinstance(free, Mapping) or not free:
        raise ModelError(
            "free= must give bounds for at least one parameter.",
            "Write free={'omega': (0.5, 20)}.",
        )
    return {name: _bounds(name, given) for name, given in free.items()}


def _bounds(name: Any, given: Any) -> tuple[float, float]:
    if not isinstance(name, str):
        raise ModelError(f"free= has {name!r}: {given!r}.", "Give a name and (low, high).")
    with located(f"Free parameter {name!r}"):
        return read_pair(given, "To hold it fixed, set it in the model.")


def _order_pairs(system: System) -> Iterator[tuple[Expr, Expr]]:
    """Each ``a ≤ b ≤ a + 1`` that the model's orders must obey."""

    def field(value: Any) -> Expr:
        return system.declaration.fields[value] if isinstance(value, str) else number(value)

    def orders(kernel: Any) -> list[Expr]:
        clocks = kernel.race.clocks if isinstance(kernel, Branch) else [kernel]
        inner = (untempered(clock)[0] for clock in clocks)
        return [field(own.alpha) for own in inner if isinstance(own, MittagLeffler)] or [ONE]

    yield from ((order, ONE) for order in system.orders)
    yield from ((order, ONE) for stay in system.stays for order in orders(stay.kernel))
    for term in system.terms:
        if isinstance(term.profile, MittagLefflerInfectivity):
            yield orders(system.stays[term.stay].kernel)[0], field(term.profile.beta)


def _followed(assembly: Assembly, expr: Expr, group: int) -> Expr:
    """What ``expr`` is in one group, through any names that only stand for other names."""
    while expr.op in ("stack", "parameter"):
        expr = expr.args[group] if expr.args else assembly.slots.definitions[expr.value]
    return expr


def space_of(predictor: Predictor, bounds: Mapping[str, tuple[float, float]]) -> Space:
    """The bounds, narrowed so that the orders are valid. The factors of weekdays follow them."""
    assembly, names = predictor.assembly, list(bounds)
    low, high = np.array([*bounds.values(), *[(0, WEEK)] * (predictor.size - len(names))]).T.copy()
    instance, directions = assembly.instance, assembly.directions()

    def role(expr: Expr, group: int) -> tuple[int | None, float | None]:
        """The free value that an order is, or else its fixed value, if it has one."""
        end = _followed(assembly, expr, group)
        if end.op == "slot" and (own := predictor.owners[directions[:, end.value, group] > 0]).size:
            return int(own[0]), None
        moves = end.op != "slot" and assembly.moving([end]).size
        return None, None if moves else instance.evaluate.by_group(expr)[group]

    orders, ordered = np.zeros(low.size, bool), set()
    for pair in _order_pairs(instance.system):
        for group in range(instance.width):
            (a, least), (b, most) = (role(expr, group) for expr in pair)
            orders[[index for index in (a, b) if index is not None]] = True
            if a is not None and b is not None:
                if a != b:
                    ordered.add((a, b))
            elif a is not None and most is not None:
                low[a], high[a] = max(low[a], most - 1), min(high[a], most)
            elif b is not None and least is not None:
                low[b], high[b] = max(low[b], least), min(high[b], least + 1)
    # Below this an order has no sum of exponentials, and a trial is very slow.
    low[orders & (low <= 0)] = 0.01
    high[orders] = np.minimum(high[orders], 2)
    space = Space(low, high, sorted(ordered), orders | (np.arange(low.size) >= len(names)))
    if (empty := np.flatnonzero(space.low >= space.high)).size:
        name = names[empty[0]]
        raise ModelError(
            f"The bounds ({bounds[name][0]:g}, {bounds[name][1]:g}) leave {name!r} no "
            "room, since orders lie in (0, 1] and an infectivity needs alpha <= beta <= 1 + alpha.",
            "Widen them, or free both orders.",
        )
    return space
