"""The weights of the L1 scheme's memory sums, by lag in steps.

A power law keeps only its first two weights. The later ones are a sum of exponentials, so that a
step costs the same however long the past is. Any other kernel keeps a weight for every lag.
"""

import math
from typing import NamedTuple

import numpy as np

from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import Forcing, Start, integral_weights, primitives_of
from fracomp.integrators.l1.loop import ENTRANTS, HEADS, INCREMENTS
from fracomp.kernels import PowerMemory
from fracomp.support.arrays import Array

_SPACING = 0.3
"""Between the logarithms of the tail's rates, for the trapezoid rule."""
_FASTEST, _SLOWEST = 30, 1e-9
"""The tail's rates run from the first for each step down to the second for the whole run."""
_VECTOR = 16
"""Their number is a multiple of this, which fills whole vector instructions."""
_NUDGE = 1 + 1e-13
"""Ages are stretched by this, so that a jump on the grid lies on the same side for every step."""


class Tail(NamedTuple):
    """The weights from lag 2 on, as a sum of exponentials."""

    rates: Array
    """Per step, by group and mode."""
    weights: Array
    """At lag 2, by row, group and mode."""


class Rows(NamedTuple):
    """The sums of one channel. A stay has a row for each register, and an equation has one."""

    channel: int
    scheme: int
    """What is convolved: ``HEADS``, ``ENTRANTS`` or ``INCREMENTS``."""
    weights: Array
    """By row, group and lag. Groups that all agree share one entry."""
    tail: Tail | None = None
    """If there is one, ``weights`` stops at lag 1."""
    gain: Array | float = 0.0
    """As in ``Block``."""
    forcing: Array | None = None
    """What the initial people add, by row, group and step, if they have a past."""


def all_rows(instance: Instance, start: Start, dt: float, steps: int) -> list[Rows]:
    system = instance.system
    if primitives_of(instance).form:
        return _equation_rows(instance, dt, steps)
    aging = [index for index, stay in enumerate(system.stays) if stay.terms]
    return [_stay_rows(instance, start, index, dt, steps) for index in aging]


def _equation_rows(instance: Instance, dt: float, steps: int) -> list[Rows]:
    """The plan gives this scheme only equations whose weight is a plain power law."""
    rates = _tail_rates(steps)
    rows = []
    for channel in range(len(instance.system.stays) + len(instance.system.flows)):
        orders = np.array([[weight.plain_order] for weight in integral_weights(instance, channel)])
        first = np.diff(np.arange(4.0) ** (1 - orders) * [0, 1, 1, 1])[None]
        gain = np.array([math.gamma(2 - order) * dt**order for order in orders[:, 0]])
        # (k + 1)^(1-α) - k^(1-α) is a multiple of ∫ x^(α-2) (1 - exp(-x)) exp(-k x) dx.
        tail = first[..., 2:] * _spectrum(rates, -np.expm1(-rates) / rates, orders)
        rows.append(Rows(channel, INCREMENTS, first[..., :2], Tail(rates[None], tail), gain))
    return rows


def _tail_rates(steps: int) -> Array:
    count = _VECTOR * math.ceil(math.log(_FASTEST / _SLOWEST * steps) / _SPACING / _VECTOR)
    return _FASTEST * np.exp(-_SPACING * np.arange(count)[::-1])


def _spectrum(rates: Array, shape: Array, power: Array) -> Array:
    """Each mode's share of lag 2, by the trapezoid rule in the log of the rate."""
    weights = shape * rates**power * np.exp(-2 * rates)
    weights[..., :1] /= -np.expm1(-power * _SPACING)  # All the slower modes, as a geometric sum.
    return weights / weights.sum(axis=-1, keepdims=True)


def _first_weights(form: PowerMemory, dt: float) -> Array:
    """Lags 0 to 2: τ^(−β) h^(β−1)/Γ(β+1) times 1 and b_m = (m+1)^β − 2m^β + (m−1)^β."""
    order = float(form.order)
    rate = float(form.rate or 0) if form.scale is None else 1 / float(form.scale)
    # Each power less its value at β = 1, or at β = 0, keeps the digits that the difference loses.
    near = min(round(order), 1)
    two, three = (n**near * math.expm1((order - near) * math.log(n)) for n in (2, 3))
    lags = np.array([1, two + near - 1, three - 2 * two])
    return lags * (dt * rate) ** order / (dt * math.gamma(order + 1))


def _tempered(weights: Array, rate: float, dt: float, outflow: bool) -> Array:
    """Tempering is a hazard like any other: it discounts the past, and adds to the outflow."""
    weights = weights * np.exp(-rate * dt * np.arange(weights.size))
    weights[0] += rate * outflow
    return weights


def _power_rows(instance: Instance, index: int, dt: float, steps: int) -> Rows | None:
    """The rows of a stay whose terms are all fractional derivatives, tempered or not."""
    stay = instance.system.stays[index]
    by_term = [instance.weights[term] for term in stay.terms]
    first = np.zeros((1 + len(by_term), instance.width, 3))
    orders, tempering = np.ones((*first.shape[:2], 1)), np.zeros((instance.width, 1))
    for row, weights in enumerate(by_term, 1):
        for group, weight in enumerate(weights):
            if (form := weight.power_memory()) is None:
                return None
            tempering[group] = rate = sum(map(float, form.tempering))
            outflow = row == 1 and stay.kernel is not None
            first[row, group] = _tempered(_first_weights(form, dt), rate, dt, outflow)
            orders[row, group] = form.order
    # (m + 1)^α - 2 m^α + (m - 1)^α is a multiple of ∫ x^(-1-α) sinh²(x/2) exp(-m x) dx.
    rates = _tail_rates(steps)
    tail = first[..., 2:] * _spectrum(
        rates, (np.sinh(rates / 2) / rates) ** 2, np.maximum(2 - orders, 1e-100)
    )
    return Rows(index, HEADS, first[..., :2], Tail(rates + tempering * dt, tail))


def _ages(dt: float, steps: int) -> Array:
    return np.arange(steps + 1) * (dt * _NUDGE)


def _general_rows(instance: Instance, index: int, dt: float, steps: int) -> Rows:
    """The rows of any other stay: by its head count if that has weights, else by its entrants."""
    alike = instance.first_alike(index)
    scheme, made = HEADS, _head_count_weights(instance, index, set(alike), dt, steps)
    if made is None:
        scheme = ENTRANTS
        made = {g: _entrant_weights(instance, index, g, dt, steps) for g in set(alike)}
    weights = np.stack([made[g] for g in alike], axis=1) if len(made) > 1 else made[0][:, None]
    return Rows(index, scheme, weights)


def _head_count_weights(
    instance: Instance, index: int, groups: set[int], dt: float, steps: int
) -> dict[int, Array] | None:
    """By group, for a stay with no pressure whose kernels give their memory in closed form."""
    stay, made = instance.system.stays[index], {}
    if stay.pressures:
        return None
    for group in groups:
        outflow = instance.weights[stay.terms[0]][group]
        if (known := outflow.integrated_memory(dt * np.arange(1, steps + 1))) is None:
            return None
        kappa, rate = known
        by_lag = _tempered(np.diff(kappa, 2, prepend=(0.0, 0.0)) / dt, rate, dt, outflow=True)
        made[group] = np.array([np.zeros(steps), by_lag])
    return made


def _entrant_weights(instance: Instance, index: int, group: int, dt: float, steps: int) -> Array:
    """The scheme is usually stated for the head count, with the series g(z) divided by φ(z).

    Applying g(z) to the entrants is the same, and keeps every weight positive.
    """
    ages, (heads, *pressures) = _ages(dt, steps), instance.sums(index, group)
    return _stacked(heads.values(ages), [own.integrals(ages).real / dt for own in pressures], dt)


def _stay_rows(instance: Instance, start: Start, index: int, dt: float, steps: int) -> Rows:
    rows = _power_rows(instance, index, dt, steps) or _general_rows(instance, index, dt, steps)
    if not start.entering[index].any():
        return rows
    forcing, ages = np.zeros((len(rows.weights), instance.width, steps)), _ages(dt, steps)
    for group in map(int, np.flatnonzero(start.entering[index])):
        discount, entering = start.discount[index, group], start.entering[index, group]
        heads, *pressures = (Forcing(w, discount).values(ages) for w in instance.sums(index, group))
        forcing[:, group] = entering * _stacked(heads, [own[:-1] for own in pressures], dt)
    return rows._replace(forcing=forcing)


def _stacked(survival: Array, pressures: list[Array], dt: float) -> Array:
    """The rows of the head count, the outflow and the pressures."""
    return np.array([survival[:-1], -np.diff(survival) / dt, *pressures])
