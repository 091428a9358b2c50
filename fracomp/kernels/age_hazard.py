"""A hazard by age as a waiting time, whose survival is ``exp(−∫λ)``. It may never end."""

import functools
from typing import Any, ClassVar, Protocol

import attrs
import numpy as np

from fracomp.expressions.tree import Expr
from fracomp.kernels.base import Kernel
from fracomp.kernels.exponential import Exponential
from fracomp.kernels.infectivity import AgeFunction
from fracomp.kernels.panels import WEIGHTS, Integral, Panels, refined
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

_EDGES = 2.0 ** np.concatenate(
    [
        np.arange(-200, -40, 40),
        np.arange(-40, -8, 4),
        # Over the ages at which models usually have narrow features, the panels are narrow too.
        np.arange(-8, 14, 1 / 4),
        np.arange(14, 40, 2),
        np.arange(40, 1001, 60),
    ]
)
_TOLERANCE = 1e-13
"""Of the cumulative hazard in each panel, and so of the survival relative to itself."""
_NOBODY_LEFT = 746.0
"""The cumulative hazard at which the survival underflows."""
_HARDLY_ANYBODY_LEFT = 30.0
"""From this cumulative hazard on, the stay ends where its formula does, as after a pole."""
_LEAST = -1e-15
"""A difference can round to just below 0."""
_OVERFLOWS_FROM = 1e6
"""Beyond this age a NaN is taken for 0, as ``age**20 * exp(-age)`` becomes inf × 0."""
_LEAST_POWER = 1e-3
"""Near age 0, a cumulative hazard must vanish at least as this power of the age."""


class AgeFormula(Protocol):
    """A function of age and of some numbers. Its ``str`` is what the user wrote."""

    @property
    def expr(self) -> Expr:
        """For printing."""

    def given(self, numbers: tuple[float, ...]) -> Any:
        """A function of age alone, as ``AgeFunction`` takes it."""


@attrs.frozen(slots=False)
class AgeHazard(Kernel):
    """The waiting time whose hazard is ``formula``, with these ``numbers`` in it."""

    formula: AgeFormula
    numbers: tuple[Any, ...]

    trusted: ClassVar[bool] = True

    def _describe(self) -> str:
        return f"the hazard {self.formula}"

    def _prepare(self) -> None:
        _ = self._cumulative

    def survival(self, age: Any) -> Array:
        integral, first, power, end = self._cumulative
        cumulative = np.maximum(integral(age), 0.0)
        if (young := age < _EDGES[0]).any():
            cumulative[young] = first * (age[young] / _EDGES[0]) ** power
        return np.where(age < end if end < np.inf else True, np.exp(-cumulative), 0.0)

    def hazard(self, age: Any) -> Array:
        return np.maximum(self._values(age), 0.0)

    def density(self, age: Any) -> Array:
        survival = self.survival(age)
        return np.where(survival > 0, self.hazard(age) * survival, 0.0)

    def breaks(self) -> Array:
        ages = self._switches[self.survival(self._switches) > 0]
        return np.append(ages, self._end) if self.survival(self._end * (1 - 1e-9)) > 0 else ages

    @functools.cached_property
    def _function(self) -> Any:
        return self.formula.given(self.numbers)

    @functools.cached_property
    def _switches(self) -> Array:
        return AgeFunction(self._function)._breaks(Exponential(rate=0))

    @property
    def _end(self) -> float:
        return self._cumulative[-1]

    def _values(self, ages: Array) -> Array:
        values = np.broadcast_to(self._function(ages), ages.shape)
        if (undefined := np.isnan(values)).any():
            values = np.where(undefined & (ages > _OVERFLOWS_FROM), 0.0, values)
            values = np.where(undefined & (ages < _EDGES[0]), self._function(_EDGES[:1]), values)
        return values

    def _sample(self, panels: Panels) -> Array:
        """The hazard per unit of ``x``, with NaN where it is negative."""
        ages = panels.ages()
        values = self._values(ages)
        values = np.where(values >= _LEAST, np.maximum(values, 0.0), np.nan)
        return values * ages * (panels.widths[:, None] / 2)

    @functools.cached_property
    def _cumulative(self) -> tuple[Integral, float, float, float]:
        """``∫λ``, its value and power of age at the first edge, and the age at which it ends."""
        with np.errstate(all="ignore"):
            panels, samples = refined(np.union1d(_EDGES, self._switches), self._sample, _errors)
            before = _before(samples)
        count = np.count_nonzero((before < _NOBODY_LEFT) & np.isfinite(samples[:, 0]))
        end = np.inf
        if count < before.size:
            end = float(panels.low[count])
            value = float(self._values(np.array([end]))[0])
            if not (before[count] >= _HARDLY_ANYBODY_LEFT or (value == np.inf and count)):
                age = round(end, 9)
                raise ModelError(
                    f"The hazard {self.formula} is {'negative' if value < 0 else value} "
                    f"from age {age:.6g}.",
                    "It must be a number, 0 or more, at every age that people reach. "
                    "Clip it with max(0, ...).",
                )
        first, power = self._head(samples[0], panels.widths[0])
        reached = Panels(panels.low[:count], panels.high[:count])
        integral = Integral(reached, samples[:count], first + before[:count], onward=False)
        return integral, first, power, end

    def _head(self, samples: Array, width: float) -> tuple[float, float]:
        """The cumulative hazard at the first edge, below which it is a power of age."""
        if not samples[0]:
            return 0.0, 1.0
        power = float(np.log(samples[-1] / samples[0]) / width)
        if not power > _LEAST_POWER:
            raise ModelError(
                f"The hazard {self.formula} has no finite integral from age 0, so nobody would "
                "stay for any time.",
                "Near 0 it must grow more slowly than 1 / age.",
            )
        return 2 * samples[0] / (width * power), power


def _before(samples: Array) -> Array:
    """The cumulative hazard at the start of each panel. It is NaN after one that is not valid."""
    return np.append(0.0, np.cumsum(samples @ WEIGHTS)[:-1])


def _errors(panels: Panels, samples: Array) -> Array:
    before = _before(samples)
    error = np.nan_to_num(panels.error(samples), nan=1.0, posinf=1.0, neginf=1.0)
    reached = (before < _NOBODY_LEFT) & np.isfinite(samples[:, 0])
    rough = reached & (error > _TOLERANCE * np.maximum(before, 1.0))
    return np.where(rough, np.maximum(error * np.exp(-before), np.finfo(float).tiny), 0.0)
