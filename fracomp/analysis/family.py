"""One model over a range of one of its parameters."""

from typing import Any

import numpy as np

from fracomp.analysis.equilibrium import autonomous
from fracomp.analysis.network import Network
from fracomp.assembly.assembly import Assembly
from fracomp.assembly.varying import check_replaceable, check_used
from fracomp.declaration.values import is_number
from fracomp.model import Model, instance_of
from fracomp.support.errors import ModelError

INSIDE = 2**0.5 - 1
"""A position that is irrational, and so lies on no threshold, as the middle of the range might."""


class Family:
    """The model at each position from 0 to 1 along the parameter's range."""

    def __init__(self, model: Model, name: str, bounds: Any, at: float | None) -> None:
        instance = instance_of(model)
        pair = isinstance(bounds, tuple | list | np.ndarray) and len(bounds) == 2
        if not (pair and all(map(is_number, bounds)) and 0 < bounds[1] - bounds[0] < np.inf):
            raise ModelError(
                f"bounds={bounds!r:.80} is no range.", "Give (low, high), both finite."
            )
        if not isinstance(name, str):
            raise ModelError(f"parameter={name!r:.80} is no name.", "Give one, such as 'beta'.")
        check_replaceable(instance, [name])
        check_used(instance, [name])
        self.name, (self.low, self.high) = name, map(float, bounds)
        self.logarithmic = 0 < 100 * self.low <= self.high
        for end in (self.low, self.high):
            model.with_parameters(**{name: end})
        self.assembly = Assembly(model.with_parameters(**{name: self.value(INSIDE)}), [name])
        self.base, self.time = autonomous(self.assembly.instance, "bifurcation", at)
        self._networks: dict[float, Network] = {}

    def value(self, position: float) -> float:
        position = float(position)
        if self.logarithmic:
            return self.low ** (1 - position) * self.high**position
        # A rate of exactly 0 would empty a compartment, which has no logarithm.
        return self.low * (1 - position) + self.high * position or 1e-12 * (self.high + self.low)

    def ends_at_zero(self, position: float) -> bool:
        """Whether the position is an end of the range, at which the parameter is 0."""
        return (position, 0) in ((0, self.low), (1, self.high))

    def scale(self, value: float) -> float:
        """Return the size against which a change of the value is judged."""
        if self.low < 0 < self.high:  # A parameter that changes its sign is at no limit at 0.
            return self.high - self.low
        return min(abs(value) + 1e-9 * (self.high - self.low), self.high - self.low)

    def reach(self, position: float) -> float:
        """Return the change of position over which the parameter changes by about its own size."""
        share = self.scale(self.value(position)) / (self.high - self.low)
        return 1.0 if self.logarithmic else max(share, 1e-8)

    def same(self, a: float, b: float) -> bool:
        """Whether two values are too close to tell apart."""
        return abs(a - b) < 1e-5 * self.scale(a)

    def network(self, position: float) -> Network:
        if position not in self._networks:
            if len(self._networks) > 8:
                self._networks.clear()
            instance = self.assembly.at([self.value(position)])
            self._networks[position] = self.base.with_values(instance)
        return self._networks[position]
