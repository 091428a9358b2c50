"""The coordinates in which a curve of steady states is followed, and its equations in them.

Both kinds have the same methods. ``logs`` are the coordinates, and a ``position`` is along the
range of the parameter.
"""

import numpy as np

from fracomp.analysis.family import Family
from fracomp.analysis.network import Network
from fracomp.analysis.regimes import fits_regime
from fracomp.analysis.right_sides import RightSides
from fracomp.analysis.steady_equations import SteadyStateEquations
from fracomp.analysis.steady_states import SteadyState
from fracomp.analysis.supports import Support, supports
from fracomp.support.arrays import Array

# A smaller arsinh is 0 but for the error of Newton's method.
_ZERO = 1e-11
# Past this arsinh a state is over 500 times its usual size.
_REMOTE = 7
# A remote state is bound for infinity if a step changes the parameter by less than this share.
_STANDING = 1e-3


class Logarithms:
    """The coordinates of the states on one support."""

    unit = 10
    """The change of a coordinate that is as long as the whole range of the parameter."""
    sharp_bend = 0.15
    """A step that bends by this much is halved."""

    def __init__(self, family: Family, state: SteadyState, support: Support, position: float):
        self.family, self.support, self.regime = family, support, state.regime
        self._template = SteadyStateEquations(self._network(position), family.time, support)
        other = self._support_at(0.3 if position > 0.5 else 0.7)
        self._totals_vary = not np.allclose(_totals(other), _totals(support), 1e-13, 0)
        self._largest = self.of(state)

    def _network(self, position: float) -> Network:
        return self.family.network(position).in_regime(self.regime)

    def _support_at(self, position: float) -> Support:
        found = supports(self._network(position), self.family.time, self.support.absent)
        alike = (s for s in found if np.array_equal(s.flowing, self.support.flowing))
        return next(alike, self.support)

    def _equations(self, position: float) -> SteadyStateEquations:
        network = self._network(position)
        if self._totals_vary:
            return SteadyStateEquations(network, self.family.time, self._support_at(position))
        return self._template.of(network)

    def takes(self, state: SteadyState) -> bool:
        if state.support is None or not np.array_equal(state.support.flowing, self.support.flowing):
            return False
        return not (
            self.regime and state.regime and (self.regime.empty != state.regime.empty).any()
        )

    def of(self, state: SteadyState) -> Array:
        return np.log(state.sums[self._template.free])

    def sums(self, logs: Array, position: float) -> Array:
        equations = self._equations(position)
        return equations.filled(equations.sums(logs))

    def residual(self, logs: Array, position: float) -> Array:
        return self._equations(position).residual(logs)

    def conserved(self, position: float) -> None:
        return None

    def fits(self, logs: Array, position: float) -> bool:
        """Whether the point is within its regime."""
        equations = self._equations(position)
        return fits_regime(equations.network, equations.sums(logs))

    def is_steady(self, logs: Array, position: float) -> bool:
        """Whether the flows that the support takes to be closed are still so."""
        equations = self._equations(position)
        return not self.family.base.piecewise or equations.is_at_rest(equations.sums(logs))

    def visible(self, logs: Array) -> Array:
        """Return how much of a change in each coordinate a plot would show, at least a tenth."""
        self._largest = np.maximum(self._largest, logs)
        return np.maximum(np.exp(logs - self._largest), 0.1)

    def diverges(self, logs: Array, before: float, value: float) -> bool:
        """Whether coordinates that still change go to ±∞, given the parameter's last values."""
        return self.family.same(before, value)


class Arsinh:
    """The coordinates of states of any sign."""

    # Curves cross here, and a step that cuts a bend may land on another.
    unit, sharp_bend = 3, 0.04

    def __init__(self, family: Family, state: SteadyState, position: float) -> None:
        self.family, self._template = family, RightSides(family.network(position), family.time)
        self._scale = np.maximum(np.abs(state.sums[self._template.free]), self._template.scale)
        with np.errstate(all="ignore"):
            slopes = self._template.jacobian(self._scale * (1 + np.sin(self._scale) / 9))
        self._slopes = np.abs(np.where(np.isfinite(slopes), slopes, 0.0))
        self._slopes[~self._slopes.any(axis=1)] = 1 / self._scale

    def _equations(self, position: float) -> RightSides:
        return self._template.of(self.family.network(position))

    def takes(self, state: SteadyState) -> bool:
        return state.support is None

    def of(self, state: SteadyState) -> Array:
        return np.arcsinh(state.sums[self._template.free] / self._scale)

    def sums(self, logs: Array, position: float) -> Array:
        equations = self._equations(position)
        values = np.where(np.abs(logs) < _ZERO, 0.0, np.sinh(logs))
        return equations.filled(equations.sums(self._scale * values))

    def residual(self, logs: Array, position: float) -> Array:
        with np.errstate(all="ignore"):
            values = self._equations(position).values(self._scale * np.sinh(logs))[0]
            return values / (self._scale * np.cosh(logs) @ self._slopes.T)

    def conserved(self, position: float) -> Array:
        return self._equations(position).conserved

    def fits(self, logs: Array, position: float) -> bool:
        return self.family.base.may_be_negative or bool(np.all(logs > -_ZERO))

    def is_steady(self, logs: Array, position: float) -> bool:
        return True

    def visible(self, logs: Array) -> Array:
        return np.ones(logs.size)

    def diverges(self, logs: Array, before: float, value: float) -> bool:
        stands = abs(value - before) < _STANDING * self.family.scale(value)
        return stands and bool(np.abs(logs).max() > _REMOTE)


def _totals(support: Support) -> list[float]:
    return [*support.resting, *(size for _, size in support.totals)]
