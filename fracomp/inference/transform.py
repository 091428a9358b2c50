"""The map from the coordinates that a search or a sampler moves to the values of the parameters.

Each coordinate sets one value, within that value's bounds or by its prior. Orders come in pairs
that must obey first ≤ second ≤ first + 1, and the second of a pair ranges only over what the first
leaves it. So the orders are valid at every point, and no search needs a constraint for them.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from fracomp.support.arrays import Array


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

    def placed(self, coordinates: Array) -> tuple[Array, Array]:
        """Return the values, and their derivatives by value and coordinate.

        After the values comes one more number. It is the logarithm of the weight that a prior
        keeps at this point, once it is cut down to pairs that are in order.
        """
        values, own = self._fixed.copy(), np.arange(len(self.places))
        jacobian = np.zeros((values.size, own.size))
        values[self.places], jacobian[self.places, own] = self._separately(coordinates)
        for index, firsts in self._seconds:
            second = self.places[index]
            setters, ends = self._range(index, firsts, values)
            placed = self._between(index, float(coordinates[index]), *ends.tolist())
            values[second], jacobian[second, index] = placed.value, placed.slope
            values[-1] += placed.log_weight
            for side, first in enumerate(setters):
                if ends[side] == values[first] + side:  # Otherwise its own bound sets this end.
                    jacobian[second] += placed.by_ends[side] * jacobian[first]
                    jacobian[-1] += placed.weight_by_ends[side] * jacobian[first]
        return values, jacobian
