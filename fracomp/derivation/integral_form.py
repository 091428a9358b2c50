"""An ad hoc equation as a memory term, which is all that the integrators know of its operator.

Whatever the operator, ``D x = f`` stands for the integral equation

    x(t) = x₀ exp(−decay t) + c f(t) + ∫₀ᵗ g(t − u) f(u) du.

That is a weight ``g`` convolved with the input ``f``, an instantaneous part ``c f``, and a known
forcing. The people who take a flow are counted by the same equation, with that flow as its input.
"""

import functools
import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from fracomp.derivation.binding import Instance
from fracomp.derivation.system import System
from fracomp.expressions.tree import ONE, TIME, Expr, add, apply, multiply
from fracomp.operators import Operator, can_jump, plain_order
from fracomp.support.arrays import Array

_MODES_TOLERANCE = 1e-12
"""Of the exponentials that stand for a weight with no closed form, where it is sampled."""


class IntegralForm(NamedTuple):
    """Which parts the equations of a system have, whatever its numbers."""

    remembers: bool
    """Whether ``g`` can be anything but 1."""
    has_instantaneous_part: bool
    decays: bool
    starts_continuous: bool
    """Whether ``c (f − f(0))`` stands for the instantaneous part."""
    numbers: tuple[Expr, ...]
    """The expressions that ``g``, ``c`` and the decay depend on."""
    pace: Expr = ONE
    """A function of time that multiplies every input: ``ν t^(ν−1)``, for a fractal derivative."""


def integral_form(system: System) -> IntegralForm | None:
    """None for a system of stays, whose channels are plain integrals of their net flows."""
    if not system.orders:
        return None
    if (ad_hoc := system.declaration.ad_hoc) is None:
        return IntegralForm(False, False, False, False, ())
    operator = ad_hoc.operator
    fields = [Expr("parameter", value=name) for name in ad_hoc.fields.values()]
    return IntegralForm(
        remembers=set(system.orders) != {ONE},
        has_instantaneous_part=can_jump(operator),
        decays=type(operator).decay is not Operator.decay,
        starts_continuous=can_jump(operator) and not operator.jump,
        numbers=(*system.orders, *fields),
        pace=pace_of(system),
    )


def pace_of(system: System) -> Expr:
    """The factor on every right-hand side. It moves no zero, so the ``System`` leaves it out."""
    ad_hoc = system.declaration.ad_hoc
    if ad_hoc is None or "fractal" not in ad_hoc.fields:
        return ONE
    fractal = Expr("parameter", value=ad_hoc.fields["fractal"])
    return multiply(fractal, apply("pow", TIME, add([fractal], [ONE])))


@attrs.frozen
class IntegralWeight:
    """The ``g``, ``c`` and decay of one equation. It is sampled as a stay's ``Weight`` is."""

    _operator: Operator
    counts_flow: bool
    """Whether the equation counts the people who took a flow. Decay does not undo a move."""

    @property
    def instantaneous(self) -> float:
        return self._operator.instantaneous()

    @property
    def decay(self) -> float:
        return self._operator.decay()

    @property
    def plain_order(self) -> float | None:
        """``α`` if the equation is ``x = x₀ + J^α f``, at these numbers and at any others."""
        return plain_order(self._operator)

    def modes(self, horizon: float, tolerance: float) -> tuple[Array, Array]:
        """Rates and weights for which ``g(age) = Σ weight × exp(−rate × age)`` to ``horizon``."""
        given = self._operator.modes(horizon, tolerance)
        rates, weights = (np.asarray(part, float) for part in given)
        if self.counts_flow and self.decay:
            # Adding back what decays, decay × ∫x, turns a share of each mode into a constant.
            lasting = weights * self.decay / rates
            constant = lasting.sum() + self.decay * self.instantaneous
            return np.append(rates, 0), np.append(weights - lasting, constant)
        return rates, weights

    def breaks(self) -> Array:
        return np.empty(0)

    def values(self, age: Any) -> Array:
        """``g(age)``. Nothing enters all at once, so any finite value will do at age 0."""
        if (law := self._power_law()) is None:
            rates, weights = self._sampled_modes(np.max(age))
            return np.exp(-np.multiply.outer(age, rates)) @ weights
        scale, order, rate = law
        power = np.where(age > 0, age, 1.0) ** (order - 1)
        return scale / math.gamma(order) * power * (np.exp(-rate * age) if rate else 1.0)

    def integrals(self, edges: Any) -> Array:
        """The integrals of ``g`` from each of ``edges`` to the next."""
        from scipy.special import exprel, hyp1f1

        edges = np.asarray(edges, float)
        if (law := self._power_law()) is None:
            rates, weights = self._sampled_modes(edges.max())
            return np.diff(edges * (exprel(-np.outer(edges, rates)) @ weights))
        scale, order, rate = law
        tempering = hyp1f1(order, order + 1, -rate * edges)
        return scale / math.gamma(order + 1) * np.diff(edges**order * tempering)

    def _power_law(self) -> tuple[float, float, float] | None:
        return None if self.counts_flow and self.decay else self._operator.power_law()

    def _sampled_modes(self, oldest: float) -> tuple[Array, Array]:
        return _modes_to(self, 2.0 ** math.ceil(math.log2(max(oldest, 1.0))))


@functools.lru_cache(maxsize=64)
def _modes_to(weight: IntegralWeight, horizon: float) -> tuple[Array, Array]:
    return weight.modes(horizon, _MODES_TOLERANCE)


@functools.lru_cache(maxsize=256)
def _shared_weight(operator: Operator, counts_flow: bool) -> IntegralWeight:
    return IntegralWeight(operator, counts_flow and bool(operator.decay()))


def integral_weights(instance: Instance, channel: int) -> list[IntegralWeight]:
    """By group, the weights of a compartment's equation, or after those of a flow's count.

    Equal weights are one object.
    """
    system = instance.system
    compartment, counts_flow = channel, channel >= len(system.compartments)
    if counts_flow:
        flow = system.flows[channel - len(system.compartments)]
        compartment = (flow.target if flow.source is None else flow.source) or 0
    return [_shared_weight(operator, counts_flow) for operator in instance.operators[compartment]]
