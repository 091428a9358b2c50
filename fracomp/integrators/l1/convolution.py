"""The memory sums of the L1 scheme: their weights, and their far part by FFT."""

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


class Rows(NamedTuple):
    """One memory's weights by row, group and lag. Groups that all agree share one entry."""

    channel: int
    scheme: int
    weights: Array
    forcing: Array | None = None
    """What the initial people add, by row, group and step, if they have a past."""
    gain: Array | float = 0.0
    tail: tuple[Array, Array] | None = None
    """For power laws, ``weights`` stops at lag 1, and the later ones are a sum of exponentials.

    These are its rates per step, by group and mode, and its weights at lag 2, by row too.
    """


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
        rows.append(Rows(channel, INCREMENTS, first[..., :2], None, gain, (rates[None], tail)))
    return rows


def _tail_rates(steps: int) -> Array:
    # From 30 down to below 1e-9 / steps, in a number that fills whole vector instructions.
    count = 16 * math.ceil(math.log(3e10 * steps) / _SPACING / 16)
    return 30 * np.exp(-_SPACING * np.arange(count)[::-1])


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
    return Rows(index, HEADS, first[..., :2], tail=(rates + tempering * dt, tail))


def _ages(dt: float, steps: int) -> Array:
    # The nudge puts a jump that lies on the grid on the same side for every dt.
    return np.arange(steps + 1) * (dt * (1 + 1e-13))


def _general_rows(instance: Instance, index: int, dt: float, steps: int) -> Rows:
    stay, alike, ages = instance.system.stays[index], instance.first_alike(index), _ages(dt, steps)
    made = {}
    if not stay.pressures:
        for group in set(alike):
            outflow = instance.weights[stay.terms[0]][group]
            if (known := outflow.integrated_memory(dt * np.arange(1, steps + 1))) is not None:
                kappa, rate = known
                closed = _tempered(np.diff(kappa, 2, prepend=(0.0, 0.0)) / dt, rate, dt, True)
                made[group] = np.array([np.zeros(steps), closed])
    scheme = HEADS if len(made) == len(set(alike)) else ENTRANTS
    if scheme == ENTRANTS:
        # Dividing the series g(z) by φ(z), as the scheme is usually stated, gives weights for the
        # head count. Applying g(z) to the entrants is the same, and keeps every weight positive.
        for group in set(alike):
            heads, *pressures = instance.sums(index, group)
            means = [weight.integrals(ages).real / dt for weight in pressures]
            made[group] = _stacked(heads.values(ages), means, dt)
    weights = np.stack([made[g] for g in alike], axis=1) if len(made) > 1 else made[0][:, None]
    return Rows(index, scheme, weights)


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
    return np.array([survival[:-1], -np.diff(survival) / dt, *pressures])


class _Ahead(NamedTuple):
    """What is already known to add to the steps from ``start`` on, and its discount since."""

    start: int
    values: Array
    discount: Array


class FarPast:
    """The part of a memory sum that lies before the present block, for any weights.

    After ``k`` blocks, the last ``2^j`` of them, for the largest ``2^j`` that divides ``k``, are
    convolved into the next ``2^j``. That covers each pair of blocks once, in ``n log² n`` time.
    """

    def __init__(self, rows: Rows, groups: int, block: int) -> None:
        self.steps = rows.weights.shape[-1]
        self.block = block
        self.live = np.flatnonzero(rows.weights[:, :, 1:].any(axis=(1, 2)) & (rows.tail is None))
        self.weights = rows.weights
        kept = self.steps if self.live.size and self.steps > block else 0
        self.signal, self.discount = np.empty((groups, kept)), np.empty((groups, kept // block))
        self.spectra: dict[int, tuple[Array, Array | None]] = {}
        self.ahead = [] if rows.forcing is None else [_Ahead(0, rows.forcing, np.ones(groups))]

    def fill(self, far: Array, start: int) -> None:
        """Write the contribution to the block from ``start`` into ``far``."""
        far[:] = 0
        self.ahead = [part for part in self.ahead if start < part.start + part.values.shape[-1]]
        for part in self.ahead:
            values = part.values[..., start - part.start :][..., : self.block]
            far[..., : values.shape[-1]] += values * part.discount[:, None]

    def push(self, end: int, signal: Array, overall: Array) -> None:
        """Take in the block that stops at ``end``, discounted to there, and its whole discount."""
        from scipy import fft

        for part in self.ahead:
            part.discount[:] *= overall
        if not self.live.size:
            return
        self.signal[:, end - self.block : end] = signal
        blocks = end // self.block
        self.discount[:, blocks - 1] = overall
        size = self.block * (blocks & -blocks)
        reach = min(size, self.steps - end)
        length = fft.next_fast_len(size + reach, real=True)
        spectrum, tilt = self._spectrum(length)
        # Each block is stored discounted to its own end, and here on to the end of the last.
        later = np.ones((len(signal), size // self.block, 1))
        later[:, -2::-1, 0] = self.discount[:, blocks - 1 : blocks - len(later[0]) : -1].cumprod(1)
        source = self.signal[:, end - size : end].reshape(len(signal), -1, self.block) * later
        source = source.reshape(len(signal), size)
        if tilt is not None:
            source *= tilt[size:0:-1]
        result = fft.irfft(fft.rfft(source, length) * spectrum, length)[..., size : size + reach]
        values = np.zeros((len(self.weights), *result.shape[1:]))
        values[self.live] = result if tilt is None else result * tilt[:reach]
        self.ahead.append(_Ahead(end, values, np.ones(len(signal))))

    def _spectrum(self, size: int) -> tuple[Array, Array | None]:
        """The transformed weights, with their exponential decay taken out and returned apart.

        Otherwise the rounding from an epidemic's peak would swamp the trough that follows it.
        """
        from scipy import fft

        if size not in self.spectra:
            weights = self.weights[self.live, :, :size]
            weights[..., 0] = 0
            lags = np.arange(weights.shape[-1])
            sizes = np.abs(weights[..., 1:])
            largest = 10 * sizes.max(axis=-1, keepdims=True)
            tilt = None
            if np.all(sizes[..., -1:] <= 1e-14 * largest):
                with np.errstate(divide="ignore", invalid="ignore"):
                    decay_rates = (np.log(largest) - np.log(sizes)) / lags[1:]
                decay = np.min(decay_rates, where=sizes > 0, initial=700.0)
                weights *= np.exp(np.minimum(decay * lags, 700))
                tilt = np.exp(-decay * np.arange(size))
            self.spectra[size] = fft.rfft(weights, size), tilt
        return self.spectra[size]
