"""The slope, the inverse and the limit of a survival function that is known only by its values."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

Survival = Callable[[Array], Array]

_EPSILON = np.finfo(float).eps
_ORDER = 5
_RARE = 1e-9
_NODES = (1 - np.cos(np.linspace(0, np.pi, 13))) / 2
_DENSE = np.linspace(0, 1, 1024)
_TO_SERIES = np.linalg.inv(chebvander(2 * _NODES - 1, 12)).T
_FROM_SERIES = chebvander(2 * _DENSE - 1, 12).T


def density(survival: Survival, ages: Array, breaks: Array) -> Array:
    """−φ' by forward differences and Richardson extrapolation.

    No single step suits every kernel, so the step doubles from a billionth of the age. A longer
    step wins while its estimate is more certain and agrees with the best one so far. The steps
    that cross a jump or a kink disagree, and end the search.
    """
    following = np.append(breaks, np.inf)[np.searchsorted(breaks, ages, side="right")]
    ages = np.minimum(ages, following * (1 - 2.0**-22))
    start = survival(ages)
    step = np.where(ages > 0, ages, 2.0**-10) * 2.0**-30
    best, doubt = np.zeros_like(ages), np.full_like(ages, np.inf)
    searching = np.ones(ages.shape, dtype=bool)
    row: list[Array] = []
    for level in range(90):
        step = (ages + step) - ages  # The step that floating point really takes.
        previous, row = row, [(start - survival(ages + step)) / step]
        for power, finer in enumerate(previous[:_ORDER], 1):
            row.append(finer + (finer - row[-1]) / (2.0**power - 1))
        if level >= _ORDER:
            rounding = 2.0 ** (_ORDER + 4) * _EPSILON * start / step
            error = np.abs(row[-1] - row[-2]) + np.abs(row[-1] - previous[-1]) + rounding
            searching &= np.abs(row[-1] - best) <= 8 * doubt
            better = searching & (error < doubt)
            best[better], doubt[better] = row[-1][better], error[better]
            if not searching.any():
                break
        step = 2 * step
    if (ages == 0).any():
        near, far = 1 - survival(np.array([2.0**-40, 2.0**-36]))
        if near > 100 * _EPSILON and 16 * near > 1.02 * far:  # φ falls as a power below 1.
            best[ages == 0] = np.inf
    return np.where(np.isnan(start), np.nan, np.maximum(best, 0.0))


def _survey(survival: Survival, lowest: float) -> tuple[Array, Array]:
    """φ at every fourth octave of age, until it is below ``lowest`` or the floats end."""
    ages = np.append(0.0, 2.0 ** np.arange(-1020, 20, 4))
    values = np.nan_to_num(survival(ages), nan=1.0)
    while values.min() >= lowest and ages[-1] < 2.0**990:
        more = ages[-1] * 2.0 ** np.arange(4, 33, 4)
        ages, values = np.append(ages, more), np.append(values, np.nan_to_num(survival(more)))
    return ages, np.minimum.accumulate(values)


def age_at(survival: Survival, levels: Array, bits: int = 52) -> Array:
    """The first age at which φ is below each level, to ``bits`` bits; inf if there is none.

    Floats are ordered as their bit patterns are, so bisecting those lands on a jump exactly.
    """
    ages, values = _survey(survival, levels.min(initial=np.inf))
    index = np.searchsorted(-values, -levels, side="right")
    patterns = ages.view(np.int64)
    low, high = patterns[np.maximum(index - 1, 0)], patterns[np.minimum(index, ages.size - 1)]
    while (wide := np.flatnonzero(high - low > 2 ** (52 - bits))).size:
        middle = low[wide] + (high[wide] - low[wide]) // 2
        present = survival(middle.view(float)) >= levels[wide]
        low[wide[present]], high[wide[~present]] = middle[present], middle[~present]
    return np.where(index < ages.size, high.view(float), np.inf)


class SurvivalTable:
    """φ at so many ages that it is linear between them, to about 1e-7 of the age.

    φ itself is evaluated only to fit Chebyshev polynomials on panels, which are halved until they
    fit. A jump ends up between two adjacent floats. Outside the table, where all but a billionth
    of people are still present or have left, the methods call φ.
    """

    def __init__(self, survival: Survival, breaks: Array) -> None:
        self._survival = survival
        ages, values = _survey(survival, _RARE)
        first = max(int(np.sum(values > 1 - _RARE)) - 1, 1)
        last = min(int(np.sum(values >= _RARE)), ages.size - 1)
        falling = ages[first:last][np.diff(values[first : last + 1]) < 0]
        inside = breaks[(breaks > ages[first]) & (breaks < ages[last])]
        ends = ages[[first, max(last, first)]]
        edges = np.union1d(np.outer(falling, 2.0 ** np.arange(5)), np.append(inside, ends))
        parts = [(ends, survival(ends))]
        low, high = edges[:-1], edges[1:]
        while low.size:
            width = np.nextafter(high, 0) - low
            samples = survival((low[:, None] + width[:, None] * _NODES).ravel())
            samples = np.nan_to_num(samples).reshape(low.size, -1)
            series = samples @ _TO_SERIES
            done = np.abs(series[:, -2:]).max(axis=1) <= 1e-9 * samples[:, 0] + 1e-14
            # Many rough panels at once are the noise of φ, which halving does not remove.
            plain = (samples[:, 0] == samples[:, -1]) | (~done & (np.count_nonzero(~done) > 2000))
            done &= ~plain
            dense = low[done, None] + width[done, None] * _DENSE
            parts += [(low[plain], samples[plain, 0]), ((low + width)[plain], samples[plain, -1])]
            parts.append((dense.ravel(), (series[done] @ _FROM_SERIES).ravel()))
            low, high = low[~(done | plain)], high[~(done | plain)]
            middle = low + (high - low) / 2
            low, high = np.append(low, middle), np.append(middle, high)
        ages, values = map(np.concatenate, zip(*parts, strict=True))
        self.ages, order = np.unique(ages, return_index=True)
        self.levels = np.minimum.accumulate(np.clip(np.nan_to_num(values[order]), 0, 1))

    def describes(self, survival: Survival) -> bool:
        """Whether ``survival`` is still the function that was tabulated, judged at a few ages."""
        knots = np.linspace(0, self.ages.size - 1, 9).astype(int)
        knots = np.append(knots, np.searchsorted(-self.levels, -0.5).clip(max=knots[-1]))
        return np.allclose(survival(self.ages[knots]), self.levels[knots], rtol=1e-6, atol=1e-8)

    def survival(self, ages: Array) -> Array:
        """φ at a flat array of ages."""
        values = np.interp(ages, self.ages, self.levels)
        if (outside := (ages < self.ages[0]) | (ages > self.ages[-1])).any():
            values[outside] = self._survival(ages[outside])
        return values

    def age_at(self, levels: Array) -> Array:
        """The first age at which φ is below each level; inf if there is none."""
        after = np.searchsorted(-self.levels, -levels, side="right")
        ages = np.full(levels.shape, np.inf)
        inside = (after > 0) & (after < self.ages.size)
        low, high = after[inside] - 1, after[inside]
        share = (self.levels[low] - levels[inside]) / (self.levels[low] - self.levels[high])
        between = self.ages[low] + share * (self.ages[high] - self.ages[low])
        ages[inside] = np.maximum(between, np.nextafter(self.ages[low], np.inf))
        if (outside := (after == 0) | (~inside & (self.levels[-1] < _RARE))).any():
            ages[outside] = age_at(self._survival, levels[outside])
        return ages

    def jumps(self) -> Array:
        """The ages at which φ drops by more than 1e-6 from one float to the next."""
        adjacent = np.nextafter(self.ages[:-1], np.inf) == self.ages[1:]
        return self.ages[1:][adjacent & (np.diff(self.levels) < -1e-6)]


def limit(survival: Survival) -> float:
    """φ(∞). A survival that is still falling at the end of the floats is taken to reach 0."""
    last = before = 1.0
    for age in (1e3, 1e6, 1e12, 1e25, 1e50, 1e100, 1e200, 1e300):
        value = float(survival(np.array([age]))[0])
        if np.isnan(value):
            break
        before, last = last, value
        if last <= 0:
            return 0.0
    return last if before - last <= 1e-9 * last else 0.0


def ages_to_plot(survival: Survival, breaks: Array, end: Any, log: bool) -> Array:
    """Ages up to ``end`` that show the shape of φ, with both sides of each break.

    ``end`` may also be None, to cover most stays, or the ages themselves.
    """
    if np.ndim(end):
        return np.asarray(end, dtype=float)
    if end is None:
        staying = limit(survival)
        median, late = age_at(survival, staying + (1 - staying) * np.array([0.5, 0.01]))
        median = median if 1e-100 < median < 1e100 else 1.0
        # A heavy tail would squeeze the bulk into the first pixel.
        end = 1.2 * min(max(late, median), median * (1e4 if log else 10))
        first = median / 100
    elif 0 < end < np.inf:
        first = end / 1e4
    else:
        raise ModelError(f"Cannot plot up to age {end!r}.", "Give a finite age above 0.")
    ages = np.geomspace(first, end, 500) if log else np.linspace(0, end, 500)
    shown = breaks[(breaks > ages[0]) & (breaks < end)]
    return np.unique(np.concatenate([ages, shown, shown * (1 - 1e-6)]))
