"""Memory as exponential modes, for the terms whose weights are sums of exponentials."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import Start, integral_weights, primitives_of
from fracomp.integrators.radau.mode_sums import Bank
from fracomp.integrators.radau.tableau import LANES
from fracomp.kernels import Weight
from fracomp.support.arrays import Array
from fracomp.support.vectors import PADDED, zero_vectors

_ACCURACY_SHARE, _BEST_ACCURACY = 5e-4, 1e-14
"""The modes' error is this share of a step's tolerance, so that they also serve the next run."""
_STILL_SERVES = 1e-2
"""Modes are used again while their error is below this share of the tolerance."""
_BRIEF_WAIT, _MOST_SHARPENING = 1e-4, 1e-25
"""A wait from an event to an output below this share of the run sharpens the modes in proportion.

The fastest mode's rate is at least ``1/(accuracy × horizon)``, and it must be over by that output.
"""
_FORGOTTEN = 30
"""The initial people older than this over their discount are too few to matter."""
_LEAST_DISCOUNT = 1e-9
"""A discount counts as at least this over the horizon, so that the oldest age is finite."""


class _Term(NamedTuple):
    """The modes of one channel in one group, and what else its memory term has, as in ``Bank``."""

    rates: Array
    weights: Array
    amounts: Array
    """Those of one initial person."""
    fading: float = 0.0
    instantaneous: float = 0.0


class Modes:
    """The modes of every equation in integral form, and of those ``stays`` that can have them.

    Args:
        start: Only the ages of its people count here. ``set_people`` takes their numbers.
        soonest: The shortest wait from an event to an output.

    Attributes:
        unserved: Those of the ``stays`` that have a weight which is no sum of exponentials.
    """

    def __init__(
        self,
        instance: Instance,
        stays: Iterable[int],
        start: Start,
        horizon: float,
        tolerance: float,
        soonest: float,
    ) -> None:
        self._accuracy = max(_ACCURACY_SHARE * tolerance, _BEST_ACCURACY)
        sharpening = min(1, max(soonest / horizon / _BRIEF_WAIT, _MOST_SHARPENING))
        accuracy = self._accuracy * sharpening
        channels = len(start.heads) + len(instance.system.flows)
        terms = {stay: _stay_terms(instance, stay, start, horizon, accuracy) for stay in stays}
        self.unserved = [stay for stay, own in terms.items() if not own]
        self._in_integral_form = primitives_of(instance).form is not None
        if self._in_integral_form:
            terms |= _equation_terms(instance, channels, horizon, accuracy)
        self._store(terms, (channels, instance.width))
        self._heads: Array | None = None

    def _store(self, by_channel: dict[int, list[_Term]], shape: tuple[int, int]) -> None:
        """Lay the terms end to end in a ``Bank``."""
        terms = {(c, g): term for c, own in by_channel.items() for g, term in enumerate(own)}
        sizes = np.zeros(shape, np.int64)
        for place, term in terms.items():
            sizes[place] = term.rates.size
        first = np.zeros(sizes.size + 1, np.int64)
        self._padded_sizes = (sizes + -sizes % PADDED).ravel()
        self._padded_sizes.cumsum(out=first[1:])
        rows = max((len(term.weights) for term in terms.values()), default=0)
        self.bank = bank = Bank(
            first=first,
            sizes=sizes,
            rates=np.zeros(first[-1]),
            weights=np.zeros((rows, first[-1])),
            amounts=np.zeros(first[-1]),
            offset=np.zeros(shape),
            fading=np.zeros(shape),
            instantaneous=np.zeros(shape),
            resolvent=zero_vectors(LANES, 2, first[-1] // PADDED).reshape(LANES, 2, first[-1]),
        )
        self._unit_amounts = np.zeros(first[-1])
        self._is_lone = np.zeros(shape, bool)
        """Where an equation has one mode, which decays as its forcing does."""
        starts = first[:-1].reshape(shape)
        for place, term in terms.items():
            span = slice(starts[place], starts[place] + term.rates.size)
            bank.rates[span], self._unit_amounts[span] = term.rates, term.amounts
            bank.weights[: len(term.weights), span] = term.weights
            bank.fading[place], bank.instantaneous[place] = term.fading, term.instantaneous
            self._is_lone[place] = term.rates.size == 1 and term.rates[0] == term.fading

    def serves(self, tolerance: float) -> bool:
        """Whether they are accurate enough for another run, at this tolerance."""
        return self._accuracy <= _STILL_SERVES * tolerance

    def restart(self) -> None:
        self.bank.amounts[:] = self._initial_amounts

    def set_people(self, heads: Array, withheld: Array | None) -> None:
        """Take the initial people by stay and group. ``withheld`` is as in ``Jumps``."""
        if heads is self._heads and withheld is None:
            return
        self._heads = heads if withheld is None else None
        bank, lone = self.bank, self._is_lone
        values = np.zeros(lone.shape)
        values[: len(heads)] = heads
        self._initial_amounts = self._unit_amounts * values.repeat(self._padded_sizes)
        if self._in_integral_form:
            values -= 0.0 if withheld is None else withheld
            # A lone mode can hold the initial value, so that no sum with that spoils a deep trough.
            modes = bank.first[:-1][lone.ravel()]
            self._initial_amounts[modes] = values[lone] / bank.weights[0, modes]
            bank.offset[:] = np.where(lone, 0, values)

    def enter(self, stay: int, people: Array) -> None:
        span, sizes = self._modes_of(stay)
        self.bank.amounts[span] += np.repeat(people, sizes)

    def spare(self, stay: int, shares: Array) -> None:
        span, sizes = self._modes_of(stay)
        self.bank.amounts[span] *= np.repeat(shares, sizes)

    def _modes_of(self, stay: int) -> tuple[slice, Array]:
        """Where a stay's modes lie, and how many each group has, with its padding."""
        groups = self.bank.offset.shape[1]
        first = self.bank.first[stay * groups : (stay + 1) * groups + 1]
        return slice(first[0], first[-1]), np.diff(first)


def _equation_terms(
    instance: Instance, channels: int, horizon: float, accuracy: float
) -> dict[int, list[_Term]]:
    """By channel and group."""
    modes_of = functools.cache(lambda weight: weight.modes(horizon, accuracy))
    terms: dict[int, list[_Term]] = {channel: [] for channel in range(channels)}
    for channel, own in terms.items():
        for weight in integral_weights(instance, channel):
            rates, weights = modes_of(weight)
            parts = weight.decay, weight.instantaneous
            own.append(_Term(rates, weights[None], np.zeros(rates.size), *parts))
    return terms


def _stay_terms(
    instance: Instance, stay: int, start: Start, horizon: float, accuracy: float
) -> list[_Term]:
    """By group, or none at all if any group has a weight that is no sum of exponentials."""
    is_older, discount = start.entering[stay] > 0, start.discount[stay]
    # The modes must also reach the oldest of the initial people, wherever those go.
    oldest = is_older * (_FORGOTTEN / np.maximum(discount, _LEAST_DISCOUNT / horizon))
    if stay in primitives_of(instance).mixed_stays:
        oldest[:] = oldest.max()
    terms, made = [], {}
    for group, alike in enumerate(instance.first_alike(stay)):
        reach = max(horizon, oldest[group])
        if (alike, reach) not in made:
            made[alike, reach] = _common_modes(instance.sums(stay, alike), reach, accuracy)
        if (modes := made[alike, reach]) is None:
            return []
        rates, weights = modes
        # The forcing of a sum of exponentials is an initial amount in each mode.
        amounts = 1 / (rates + discount[group]) if is_older[group] else np.ones(rates.size)
        terms.append(_Term(rates, weights, amounts / (weights[0] @ amounts)))
    return terms


def _common_modes(
    sums: list[Weight], horizon: float, accuracy: float
) -> tuple[Array, Array] | None:
    """One set of rates for all of a stay's sums, and the weights by register and mode."""
    parts = [modes for weight in sums if (modes := weight.modes(horizon, accuracy)) is not None]
    if len(parts) < len(sums):
        return None
    rates = np.concatenate([own for own, _ in parts])
    rates.sort()
    rates = np.concatenate([rates[:1], rates[1:][rates[1:] > rates[:-1]]])
    weights = np.zeros((len(parts) + 1, rates.size))
    # Register 1 is the outflow's, which needs no weights of its own.
    for row, (own, values) in zip((0, *range(2, len(weights))), parts, strict=True):
        weights[row] = np.bincount(rates.searchsorted(own), values, rates.size)
    return rates, weights
