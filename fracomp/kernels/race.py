"""Clocks that race, as branches.

Clock ``i`` rings first, and after age ``a``, with the chance ``T_i(a) = ∫_a^∞ ψ_i Π_{j≠i} φ_j``.
So the race is the same as drawing the branch ``i`` on entry, with the probability ``T_i(0)``, and
then staying with the survival ``T_i(a) / T_i(0)``.

Of clocks that ring at the same instant, each is as likely to win. Those for whom no clock ever
rings belong to the last branch, whose survival then does not fall to 0.
"""

import functools
import weakref
from collections.abc import Hashable
from typing import Any, ClassVar

import attrs
import numpy as np

from fracomp.kernels.age_hazard import AgeHazard
from fracomp.kernels.base import Kernel, sorted_breaks
from fracomp.kernels.checks import check_kernel
from fracomp.kernels.deferred import describe, expressions, resolve
from fracomp.kernels.infectivity import AgeFunction, Infectivity
from fracomp.kernels.panels import SLOPES, WEIGHTS, Integral, Panels, refined
from fracomp.kernels.tempered import untempered
from fracomp.kernels.weights import memory_form
from fracomp.support.arrays import Array
from fracomp.support.errors import Trial

_SURVEYED = 2.0 ** np.concatenate(
    [
        np.arange(-1000, -40, 20),
        np.arange(-40, -4, 2),
        np.arange(-4, 14, 1 / 8),
        np.arange(14, 40, 2),
        np.arange(40, 1001, 20),
    ]
)
_TOLERANCE = 1e-12
"""Of a polynomial's last coefficients, relative to the function at the start of its panel."""
_LEAST_KEPT = np.exp(-9.0)
"""Within a panel ``T`` keeps this share of its value, and so its relative accuracy."""
_DEEP, _DEEP_LOOSENING = 1e-25, 100.0
"""Where the survival is below the first, both of those are looser by the second."""
_ROUNDING = 1e-15
_NOISE_OF_SLOPES = 1e-13
"""The error of a density that is taken from the survival, as a share of that survival."""
_NARROW = 1e-6
"""In a narrower panel, rounded ages would spoil the sum of a steep density, so slopes serve."""
_UNDERFLOW = 1e-292
"""Below this a density has few digits."""
_LEAST_JUMP = 1e-6
"""An undeclared jump of this size becomes a break, as it does in any kernel."""
_ALMOST_ZERO = 1e-100
_MOST_KEPT = 16


@attrs.frozen(eq=False)
class Race:
    """Some clocks, whose fields may be expressions. Races of equal, frozen clocks are equal."""

    clocks: tuple[Kernel, ...]

    @property
    def texts(self) -> tuple[str, ...]:
        """The expressions in the clocks."""
        return tuple(dict.fromkeys(text for clock in self.clocks for text in expressions(clock)))

    def branch(self, winner: int) -> "Branch":
        return Branch(self, winner, self.texts)

    def __hash__(self) -> int:
        return hash(tuple(map(type, self.clocks)))

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, Race):
            return self is other
        return list(map(_identity, self.clocks)) == list(map(_identity, other.clocks))


def _identity(clock: Kernel) -> Hashable:
    try:
        hash(clock)
    except TypeError:  # It may change, or it holds an array.
        return id(clock)
    return clock


@attrs.frozen(slots=False)
class Branch(Kernel):
    """The stay of those whom one clock of a race moves. ``numbers`` are for the race's texts."""

    race: Race
    winner: int
    numbers: tuple[Any, ...]

    trusted: ClassVar[bool] = True  # The clocks have their own checks.

    def _describe(self) -> str:
        return f"the race of {' and '.join(map(describe, self.race.clocks))}"

    def _prepare(self) -> None:
        _ = self._outcome

    def chances(self, *numbers: Any) -> Any:
        """The probability of this branch, for values of the race's texts. They may be arrays."""
        arrays = np.broadcast_arrays(*numbers)
        points = zip(*(array.ravel().tolist() for array in arrays), strict=True) if arrays else [()]
        found = [_outcome(self.race, point).chances[self.winner] for point in points]
        return np.reshape(found, arrays[0].shape if arrays else ())[()]

    @functools.cached_property
    def _outcome(self) -> "_Outcome":
        outcome = _outcome(self.race, self.numbers)
        if outcome.chances[self.winner] or all(self.numbers):
            return outcome
        # Nobody takes this branch, but the derivative by a rate of 0 needs its limit.
        with Trial():
            return _outcome(self.race, tuple(number or _ALMOST_ZERO for number in self.numbers))
        return outcome

    def survival(self, age: Any) -> Array:
        return self._outcome.survival(self.winner, age)

    def density(self, age: Any) -> Array:
        return self._outcome.density(self.winner, age)

    def breaks(self) -> Array:
        return self._outcome.breaks

    def _never_leaving(self) -> float:
        return float(self.survival(np.inf))


def in_stay(profile: Infectivity, kernel: Kernel | None) -> Infectivity:
    """The profile for people with this kernel. In a race, it does not depend on who will win.

    It reads the only kernel of the race that it suits, and else the time until any clock rings.
    """
    if not isinstance(kernel, Branch) or isinstance(profile, AgeFunction):
        return profile
    whole, suited = kernel._outcome.first, []
    for clock in whole.clocks:
        if not isinstance(clock, AgeHazard):
            with Trial() as trial:
                profile._check(clock)
                suited.append(clock)
            if trial.failure is not None and _has_form(clock):
                raise trial.failure
    return _Reading(profile, suited[0] if len(suited) == 1 else whole)


def _has_form(clock: Kernel) -> bool:
    """Whether a Mittag-Leffler profile could read the clock, so that a failure is its numbers'."""
    return memory_form(clock) is not None


@attrs.frozen
class _Reading(Infectivity):
    """A profile that reads ``clock``, whatever the kernel of the stay."""

    inner: Infectivity
    clock: Kernel

    def _describe(self) -> str:
        return describe(self.inner)

    def profile(self, age: Any, kernel: Kernel | None) -> Array:
        return self.inner.profile(age, self.clock)

    def _check(self, kernel: Kernel | None) -> None:
        self.inner._check(self.clock)


@attrs.frozen
class _First(Kernel):
    """The time until the first of some clocks rings."""

    clocks: tuple[Kernel, ...]

    trusted: ClassVar[bool] = True

    def _describe(self) -> str:
        return f"of a race of {' and '.join(map(describe, self.clocks))}"

    def survival(self, age: Any) -> Array:
        return functools.reduce(np.multiply, (clock.survival(age) for clock in self.clocks))

    def density(self, age: Any) -> Array:
        return np.sum([self.flux(winner, age) for winner in range(len(self.clocks))], axis=0)

    def flux(self, winner: int, age: Array) -> Array:
        """``ψ_i Π_{j≠i} φ_j``."""
        others = [clock.survival(age) for j, clock in enumerate(self.clocks) if j != winner]
        present = functools.reduce(np.multiply, others)
        return np.where(present > 0, self.clocks[winner].density(age) * present, 0.0)

    def breaks(self) -> Array:
        return np.concatenate(list(map(sorted_breaks, self.clocks)))


_in_use: "weakref.WeakValueDictionary[Hashable, _Outcome]" = weakref.WeakValueDictionary()


@functools.lru_cache(_MOST_KEPT)
def _outcome(race: Race, numbers: tuple[float, ...]) -> "_Outcome":
    """Every branch and chance of a race asks for this, so those in use and the latest are kept."""
    if (known := _in_use.get((race, numbers))) is not None:
        return known
    values = dict(zip(race.texts, numbers, strict=True))
    clocks = tuple(resolve(clock, values.__getitem__) for clock in race.clocks)
    for clock in clocks:
        check_kernel(clock)
    with np.errstate(all="ignore"):
        return _in_use.setdefault((race, numbers), _Outcome(_First(clocks)))


class _Outcome:
    """``T_i`` for each clock. Arrays go by clock, panel and node.

    Before the first panel and after the last, each clock takes a fixed share of those who leave.
    """

    def __init__(self, first: _First) -> None:
        self.first, clocks = first, first.clocks
        self._has_density = [type(untempered(c)[0]).density is not Kernel.density for c in clocks]
        self._declared = declared = sorted_breaks(first)
        edges, is_endless = _first_edges(first, declared)
        self._never = float(np.prod([c._never_leaving() for c in clocks])) if is_endless else 0.0
        panels, (survivals, fluxes) = refined(edges, self._sample, self._errors)
        self._start, self._end = panels.low[0], panels.high[-1]
        at_edges, after = self._last_masses
        self._head, self._tail = at_edges[:, 0], after[:, -1].copy()
        self._at_start = float(survivals[:, 0, 0].prod())
        after[-1] += self._never
        self._totals = after[:, 0] + fluxes[:, 0] @ WEIGHTS + self._head
        self.chances = self._totals / self._totals.sum()
        self._onward = [Integral(panels, *own, True) for own in zip(fluxes, after, strict=True)]
        found = panels.low[1:][at_edges[:, 1:].sum(axis=0) > _LEAST_JUMP]
        reached = panels.high[survivals[:, :, -1].prod(axis=0) + fluxes.sum(axis=(0, 2)) > 0]
        self.breaks = np.union1d(declared[declared <= reached.max(initial=0)], found)

    def survival(self, winner: int, ages: Array) -> Array:
        if not (total := self._totals[winner]):
            return self.first.survival(ages)
        values = self._onward[winner](ages)
        if self._head[winner] and (young := ages < self._start).any():
            left = (self.first.survival(ages[young]) - self._at_start) / (1 - self._at_start)
            values[young] += self._head[winner] * left
        if (old := ages >= self._end).any():
            values[old] = self._never if winner == len(self._totals) - 1 else 0.0
            if self._tail[winner] > _UNDERFLOW:
                left = np.nan_to_num(self.first.survival(ages[old])) / self._tail.sum()
                values[old] = self._tail[winner] * left * (ages[old] < np.inf)
        return np.where(ages == 0, 1.0, np.clip(values / total, 0.0, 1.0))

    def density(self, winner: int, ages: Array) -> Array:
        total = self._totals[winner]
        return self.first.flux(winner, ages) / total if total else self.first.density(ages)

    def _sample(self, panels: Panels) -> Array:
        """Each ``φ_i``, and then each ``ψ_i Π φ_j`` per unit of ``x``."""
        ages, clocks = panels.ages(), self.first.clocks
        samples = np.empty((2, len(clocks), *ages.shape))
        survivals, fluxes = samples
        widths = panels.widths
        stretch, is_narrow = ages * (widths[:, None] / 2), widths < _NARROW
        for i, clock in enumerate(clocks):
            survivals[i] = own = np.fmax(clock.survival(ages), 0.0)
            if self._has_density[i]:
                fluxes[i] = np.fmax(clock.density(ages), 0.0) * stretch
            if (sloped := is_narrow | (not self._has_density[i])).any():
                fallen = own[sloped, :1] - own[sloped]
                falls = fallen[:, -1:] > _ROUNDING * own[sloped, :1]
                fluxes[i, sloped] = falls * (fallen @ SLOPES)
        # A density may be infinite at a break. The panel shrinks to that age, and becomes a jump.
        fluxes[np.isinf(fluxes)] = 0.0
        fluxes *= _others(survivals)
        return samples

    def _masses(self, survivals: Array, fluxes: Array) -> tuple[Array, Array]:
        """What each clock takes at the start of each panel, and after the end of each."""
        starts, ends = survivals[..., 0], survivals[..., -1]
        before = np.concatenate([np.ones((len(ends), 1)), ends[:, :-1]], axis=1)
        at_edges = np.zeros_like(starts)
        jumps = before - starts > _TOLERANCE * before
        if (sudden := jumps.any(axis=0)).any():
            at_edges[:, sudden] = _ties(before[:, sudden], starts[:, sudden]) * jumps[:, sudden]
        masses = fluxes @ WEIGHTS + at_edges
        last = np.maximum(fluxes[:, -1, -1], 0.0)
        shares = last / last.sum() if last.any() else np.full(last.size, 1 / last.size)
        tail = shares * (0.0 if self._never else ends[:, -1].prod())
        later = np.concatenate([masses[:, 1:], tail[:, None]], axis=1)
        return at_edges, later[:, ::-1].cumsum(axis=1)[:, ::-1]

    def _errors(self, panels: Panels, samples: Array) -> Array:
        survivals, fluxes = samples
        self._last_masses = self._masses(survivals, fluxes)
        after, masses = self._last_masses[1], fluxes @ WEIGHTS
        present = survivals[..., 0].prod(axis=0)
        in_survivals, in_fluxes = panels.error(samples)
        in_survivals *= _others(survivals[..., 0])
        underflow = _UNDERFLOW * np.maximum(panels.high, 1.0)
        floor = underflow + np.outer(np.logical_not(self._has_density), _NOISE_OF_SLOPES * present)
        loosening = np.where(present < _DEEP, _DEEP_LOOSENING, 1.0)
        rough = in_survivals > _TOLERANCE * loosening * present + underflow
        rough |= in_fluxes > _TOLERANCE * loosening * (after + masses) + floor
        # At a break, ``T`` may end as a power of the time that is left, which no panel follows.
        fades = (after * loosening < _LEAST_KEPT * masses) & (after > floor)
        rough |= fades & ~np.isin(panels.high, self._declared) if self._declared.size else fades
        error = np.maximum(in_survivals, in_fluxes).max(axis=0)
        return np.where(rough.any(axis=0), np.maximum(error, _UNDERFLOW), 0.0)


def _others(survivals: Array) -> Array:
    """For each clock, the product of the others' survivals."""
    if len(survivals) == 2:
        return survivals[::-1]
    return np.array([np.delete(survivals, i, axis=0).prod(axis=0) for i in range(len(survivals))])


@functools.cache
def _gauss(count: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _ties(before: Array, after: Array) -> Array:
    """What each clock takes at jumps, as if all survivals fell evenly within the same instant."""
    nodes, weights = _gauss(len(before))
    falls = before - after
    return falls * (_others(after[..., None] + falls[..., None] * nodes) @ weights)


def _first_edges(first: _First, breaks: Array) -> tuple[Array, bool]:
    """Edges that will nearly always do, and whether anyone is left at the last of them."""
    ages = np.union1d(_SURVEYED, [breaks, np.nextafter(breaks, 0)]) if breaks.size else _SURVEYED
    survival = np.minimum.accumulate(np.fmax(first.survival(ages), 0.0).clip(max=1.0))
    is_endless = bool(survival[-1] > _UNDERFLOW)
    ended = survival < _UNDERFLOW * np.maximum(ages, 1.0)
    last = ages.size - 1 if is_endless else max(int(ended.argmax()), 2)
    typical = ages[np.argmax(survival <= (1 + survival[-1]) / 2)]
    unmoved = (survival >= 1 - _ROUNDING) & (ages <= _ROUNDING * typical)
    span = slice(min(max(np.count_nonzero(unmoved) - 1, 0), last - 2), last + 1)
    ages, cumulative = ages[span], -np.log(np.maximum(survival[span], np.finfo(float).tiny))
    if not survival[last]:  # Where the survival underflows, its logarithm goes on as a power.
        rise = cumulative[-2] / max(cumulative[-3], 1.0)
        cumulative[-1] = cumulative[-2] * min(max(rise, 1.0), 2.0)
    # Each term counts the panels that one kind of change needs.
    logs, deep = np.log(ages) - np.log(typical), np.maximum(cumulative + np.log(_DEEP), 0.0)
    needed = (cumulative - deep) / 5 + deep / 9.5 + 8 * np.minimum(cumulative, 1.0) ** 0.125
    needed += 2.5 * np.arcsinh(logs)
    count = int(needed[-1] - needed[0]) + 1
    levels = needed[0] + (needed[-1] - needed[0]) / count * np.arange(count)
    edges = np.exp(np.interp(levels, needed, logs) + np.log(typical))
    end = ages[-1:] * 1.01  # A last jump then lies between two panels, as any other does.
    return np.unique(np.concatenate([edges, end, breaks[breaks < end]])), is_endless
