"""The map from the coordinates that a search or a sampler moves to the values of the parameters.

Each coordinate sets one value, within that value's bounds or by its prior. Orders come in pairs
that must obey first ≤ second ≤ first + 1, and the second of a pair ranges only over what the first
leaves it. So the orders are valid at every point, and no search needs a constraint for them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from fracomp.support.arrays import Array

PullBack = Callable[[Array], Array]
"""Takes derivatives by the values to those by the coordinates. It overwrites its argument, which
may have a second axis."""


class Between(NamedTuple):
    """A value that was placed between a floor and a ceiling."""

    value: float
    slope: float
    """The value's derivative by its coordinate."""
    by_ends: tuple[float, float]
    """The value's derivatives by the floor and by the ceiling."""
    log_weight: float = 0.0
    """The logarithm of the prior's probability between the two."""
    weight_by_ends: tuple[float, float] = (0.0, 0.0)


class Transform(ABC):
    """A subclass says how each value is spread. This class keeps the orders in order.

    Args:
        places: For each coordinate, the place of its value among all the values.
        fixed: All the values, with any number for those that a coordinate sets.
        low: For each coordinate, the least that its value may be. ``high`` is the most.
        ordered: The places of each pair of orders.
    """

    def __init__(
        self,
        places: Sequence[int],
        fixed: Array,
        low: Array,
        high: Array,
        ordered: Sequence[tuple[int, int]],
    ) -> None:
        self.places, self.low, self.high, self.ordered = list(places), low, high, ordered
        self._fixed = np.append(fixed, 0.0)
        graph = nx.DiGraph(ordered)
        self._seconds = [
            (self.places.index(second), list(graph.predecessors(second)))
            for second in sorted(graph, key=lambda place: len(nx.ancestors(graph, place)))
            if graph.in_degree(second)
        ]

    @abstractmethod
    def _separately(self, coordinates: Array) -> tuple[Array, Array]:
        """Return each coordinate's value and its derivative, with no regard to the pairs."""

    @abstractmethod
    def _between(self, index: int, coordinate: float, floor: float, ceiling: float) -> Between:
        """Place the value of coordinate ``index`` within a narrower range than its own."""

    def _range(self, index: int, firsts: list[int], values: Array) -> tuple[list[int], Array]:
        """Return the two orders that limit the second of a pair most, and the range left to it."""
        setters = [max(firsts, key=values.__getitem__), min(firsts, key=values.__getitem__)]
        return setters, (values[setters] + [0, 1]).clip(self.low[index], self.high[index])

    def __call__(self, coordinates: Array) -> tuple[Array, PullBack]:
        """Return the values, and the function that takes derivatives back to the coordinates.

        After the values comes one more number. It is the logarithm of the weight that a prior
        keeps at this point, once it is cut down to pairs that are in order.
        """
        values = self._fixed.copy()
        values[self.places], slopes = self._separately(coordinates)
        links = []
        for index, firsts in self._seconds:
            second = self.places[index]
            setters, ends = self._range(index, firsts, values)
            placed = self._between(index, float(coordinates[index]), *ends.tolist())
            values[second], slopes[index] = placed.value, placed.slope
            values[-1] += placed.log_weight
            for side, first in enumerate(setters):
                if ends[side] == values[first] + side:  # Otherwise its own bound sets this end.
                    links.append((first, second, placed.by_ends[side], placed.weight_by_ends[side]))

        def pull_back(by_values: Array) -> Array:
            for first, second, slope, weight in reversed(links):
                by_values[first] += slope * by_values[second] + weight * by_values[-1]
            return (by_values[self.places].T * slopes).T

        return values, pull_back

    def values(self, coordinates: Array) -> Array:
        return self(coordinates)[0][:-1]

    def jacobian(self, coordinates: Array) -> Array:
        """Return the derivatives by value and coordinate. The last row is the weight's."""
        values, pull_back = self(coordinates)
        return pull_back(np.eye(values.size)).T
