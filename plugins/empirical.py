"""The waiting time of a set of observed stays."""

import math
import reprlib
import warnings
from numbers import Number
from typing import Any, ClassVar

import attrs
import numpy as np

import fracomp as fc

from ._numerics import Array, delay_laplace

_SHOWN = 5


class _Tally:
    """Observed durations as distinct ages and counts. It is hashable, and prints briefly."""

    def __init__(self, durations: Array) -> None:
        self.ages, self.counts = np.unique(durations, return_counts=True)
        self.size = durations.size
        self.levels = (self.size - np.append(0, np.cumsum(self.counts))) / self.size

    def values(self) -> Array:
        return np.repeat(self.ages, self.counts)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.values(), dtype)

    def _key(self) -> tuple[bytes, bytes]:
        return self.ages.tobytes(), self.counts.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Tally) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        if self.size <= _SHOWN:
            return f"[{', '.join(f'{age:g}' for age in self.values())}]"
        return f"{self.size} values from {self.ages[0]:g} to {self.ages[-1]:g}"


def _checked(durations: Any) -> Array:
    if isinstance(durations, _Tally):
        return durations.values()
    values = _numbers(durations)
    for bad, hint in (
        (np.isnan(values), "Leave out missing values."),
        (np.isinf(values), "Each must be finite."),
        (values < 0, "Each must be above 0."),
        (values == 0, "Each must be above 0: count a stay that ends on its first day as 0.5, say."),
    ):
        if bad.any():
            first = bad.argmax()
            raise fc.ModelError(
                f"Empirical has the duration {values[first]:g} at position {first}.", hint
            )
    return values


def _numbers(durations: Any) -> Array:
    hint = "Give a list, array or Series with one number for each observed stay."
    try:
        given = np.asarray(durations)
        if given.dtype.kind in "mM":
            hint = "Give numbers in the model's unit of time, such as (end - start).dt.days."
        numeric = given.dtype.kind in "iuf" or (
            given.dtype.kind == "O" and all(x is None or isinstance(x, Number) for x in given.flat)
        )
        if numeric and given.ndim == 1 and given.size:
            masked = np.ma.getmask(durations) if np.ma.isMaskedArray(durations) else False
            return np.where(masked, np.nan, given.astype(float))
    except (TypeError, ValueError, OverflowError):  # Ragged lists, and numbers that are no floats.
        pass
    shown = " ".join(reprlib.repr(durations).split())
    raise fc.ModelError(f"Empirical cannot read durations from {shown}.", hint)


def _flags(censored: Any, size: int) -> Array:
    flags = np.asarray(censored)
    if flags.shape != (size,) or not all(
        isinstance(x, Number) and x in (0, 1) for x in flags.tolist()
    ):
        shown = " ".join(reprlib.repr(censored).split())
        raise fc.ModelError(
            f"Empirical has {size} durations, and censored={shown}.",
            "Give True or False for each duration: True where the stay had not yet ended.",
        )
    if flags.astype(bool).all():
        raise fc.ModelError(
            "Empirical has no completed stay: every duration is censored.",
            "censored is True where the stay had not yet ended.",
        )
    return flags.astype(bool)


@attrs.frozen(repr=False, slots=False)
class Empirical(fc.Kernel):
    """Waiting time whose survival is the share of ``durations`` that are longer than the age.

    Ties make one larger step. The density leaves out the steps, so it is 0.

    Attributes:
        durations: A list, array or Series of observed stays, each finite and above 0.
        censored: For each duration, whether the stay had not yet ended when it was recorded. The
            survival is then the Kaplan-Meier estimate, from ``scipy.stats.ecdf``. If the longest
            stay is censored, that stops above 0. It goes on, with a warning, as the exponential
            survival that passes through its last point.
    """

    _durations: Any = attrs.field(converter=_checked)
    _censored: Any = None

    trusted: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        values, flags = self._durations, None
        tally = _Tally(values)
        if self._censored is not None and (ongoing := _flags(self._censored, values.size)).any():
            from scipy import stats

            estimate = stats.ecdf(stats.CensoredData.right_censored(values, ongoing)).sf
            tally.levels = np.append(1.0, estimate.evaluate(tally.ages))
            flags = tuple(ongoing[np.lexsort((ongoing, values))].tolist())
        vars(self).update(_durations=tally, _censored=flags)
        if rest := tally.levels[-1]:
            warnings.warn(
                f"The longest stay of {self!r} is censored, so the data do not say when the last "
                f"{rest:.1%} leave. They are given an exponential tail, with a further "
                f"{1 / self._tail_rate:.4g} on average.",
                fc.FracompWarning,
                stacklevel=4,
            )

    def __repr__(self) -> str:
        ongoing = "" if self._censored is None else f", {sum(self._censored)} censored"
        return f"{type(self).__name__}({self._durations!r}{ongoing})"

    @property
    def durations(self) -> Array:
        """The observed stays, in order of length."""
        # Until a model resolves them, expressions stay as they were given.
        given: Any = self._durations
        return given.values() if isinstance(given, _Tally) else given

    @property
    def _tail_rate(self) -> float:
        """The hazard after the longest stay; inf if nobody is left then."""
        tally = self._durations
        return -math.log(tally.levels[-1]) / tally.ages[-1] if tally.levels[-1] else math.inf

    def survival(self, age: Any) -> Array:
        tally = self._durations
        levels = tally.levels[np.searchsorted(tally.ages, age, side="right")]
        return np.where(age <= tally.ages[-1], levels, np.exp(-self._tail_rate * age))

    def density(self, age: Any) -> Array:
        if not self._durations.levels[-1]:
            return np.zeros_like(age)
        return np.where(age < self._durations.ages[-1], 0.0, self._tail_rate * self.survival(age))

    def mean(self) -> float:
        return float(self.laplace(0.0))

    def laplace(self, s: Any) -> Array:
        """The sum over the steps, at ages d, of their heights times (1 − exp(−s·d))/s."""
        tally = self._durations
        batches = np.array_split(s, 1 + s.size * tally.ages.size // 2**18)  # Bounds the memory.
        shares, rest, last = -np.diff(tally.levels), tally.levels[-1], tally.ages[-1]
        steps = np.concatenate([delay_laplace(z[:, None], tally.ages) @ shares for z in batches])
        if not rest:
            return steps
        shifted = s + self._tail_rate
        tail = rest * (delay_laplace(s, last) + np.exp(-s * last) / shifted)
        return np.where((shifted.imag == 0) & (shifted.real <= 0), np.inf, steps + tail)

    def sample(self, size: Any, rng: Any) -> Array:
        if self._censored is None:
            return rng.choice(self.durations, size)
        tally, levels = self._durations, 1 - rng.random(size)
        step = np.searchsorted(-tally.levels[1:], -levels, side="right")
        listed = tally.ages[np.minimum(step, tally.ages.size - 1)]
        return np.where(step < tally.ages.size, listed, -np.log(levels) / self._tail_rate)

    def breaks(self) -> Array:
        tally = self._durations
        return np.union1d(tally.ages[np.diff(tally.levels) < 0], tally.ages[-1:])
