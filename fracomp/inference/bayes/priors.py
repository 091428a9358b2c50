"""The prior of one parameter: a distribution, a random walk in time, or a pool of groups."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from fracomp.autodiff import SparseMap, Variable
from fracomp.autodiff.variable import with_jacobian
from fracomp.declaration.values import is_number
from fracomp.studies.ranges import FORMS, quantiles, read_distribution
from fracomp.support.arrays import Array
from fracomp.support.calls import Call
from fracomp.support.errors import ModelError, located
from fracomp.support.jit import called_by_address

_REACH, _CELLS = 6, 32
"""The quantiles are tabulated to this many standard deviations, with so many cells in each."""
_MARGIN = 1e-9
"""It keeps a score at the very end of a table from rounding into a cell that is not there."""


class Prior:
    """A continuous distribution, as the quantile function of a standard normal *score*.

    A parameter is ``F⁻¹(Φ(score))``. Whatever its support, the score is then unbounded and has the
    prior N(0, 1), which takes the place of a Jacobian.

    Args:
        given: Bounds, or a scipy distribution of either the old or the new kind.
        low: It is cut off below this, and above ``high``.
    """

    def __init__(self, given: Any, low: float = -math.inf, high: float = math.inf) -> None:
        self.given, self._own = given, _continuous(given)
        least, most = map(float, self._own.support())
        self.low, self.high = max(low, least), min(high, most)
        self._below, self._above = float(self.cdf(self.low)), float(self._sf(self.high))
        self._mass = 1 - self._below - self._above
        if not self._mass > 1e-9:
            raise ModelError(
                f"It has next to no weight between {low:g} and {high:g}, where the value must lie.",
                "Move it there.",
            )

    def cdf(self, values: Any) -> Any:
        """Before any cut, as ``pdf`` and ``ppf`` are."""
        return self._own.cdf(values)

    def pdf(self, values: Any) -> Any:
        return self._own.pdf(values)

    def ppf(self, shares: Any) -> Any:
        return quantiles(self._own, shares)

    def _sf(self, values: Any) -> Any:
        return self._method("sf", "ccdf")(values)

    def _method(self, old: str, new: str) -> Callable[[Any], Any]:
        return getattr(self._own, old if hasattr(self._own, old) else new)

    @property
    def median(self) -> float:
        return float(self.ppf(self._below + self._mass / 2))

    def score(self, value: float) -> float:
        """The normal score of a value, clipped to the prior's central range."""
        from scipy.special import ndtri

        return float(ndtri(np.clip((self.cdf(value) - self._below) / self._mass, 1e-4, 1 - 1e-4)))

    def __call__(self, scores: Array) -> tuple[Array, Array]:
        """The values, and their derivatives by the scores."""
        from scipy.special import ndtr

        tails, upper, values = self._mass * ndtr(-np.abs(scores)), scores > 0, np.empty(scores.size)
        with np.errstate(all="ignore"):
            values[~upper] = self.ppf(self._below + tails[~upper])
            values[upper] = self._method("isf", "iccdf")(self._above + tails[upper])
            values = values.clip(self.low, self.high)
            normal = np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
            return values, self._mass * normal / self.pdf(values)

    @cached_property
    def cubics(self) -> Array:
        """Hermite's cubics, with slopes held to three times the secants so that they never fall."""
        from scipy.interpolate import CubicHermiteSpline

        cells = np.arange(2 * _REACH * _CELLS + 1)
        values, slopes = self(cells / _CELLS - _REACH)
        values = np.maximum.accumulate(np.nan_to_num(values, posinf=1e300, neginf=-1e300))
        rises = np.pad(np.diff(values), 1, "edge")
        slopes = np.fmin(slopes / _CELLS, 3 * np.minimum(rises[1:], rises[:-1]))
        return CubicHermiteSpline(cells, values, slopes).c.T


def record_quantiles(priors: Sequence[Prior], scores: Variable) -> Variable:
    """Record each prior's value at its score. A call of scipy would cost more than a solve."""
    values, slopes = scores.new(scores.size), np.zeros(scores.size)
    cubics = np.array([prior.cubics for prior in priors]).reshape(-1, 2 * _REACH * _CELLS, 4)

    def beyond_the_tables(status: int) -> None:
        for index in np.flatnonzero(~(np.abs(scores.value) < _REACH - _MARGIN)).tolist():
            own = slice(index, index + 1)
            values.value[own], slopes[own] = priors[index](scores.value[own])

    fields = _Lookup(cubics.copy(), scores.value, values.value, slopes)
    step = Call(_look_up, fields, beyond_the_tables)
    return with_jacobian(values, [step], [(SparseMap.diagonal(slopes), scores)])


class _Lookup(NamedTuple):
    cubics: Array
    scores: Array
    values: Array
    slopes: Array


@called_by_address
def _look_up(own: _Lookup) -> int:
    """Return how many scores lie beyond the tables."""
    missed = 0
    for index in range(own.scores.size):
        if not abs(own.scores[index]) < _REACH - _MARGIN:
            missed += 1
            continue
        place = (own.scores[index] + _REACH) * _CELLS
        cubic, rest = own.cubics[index, int(place)], place - int(place)
        a, b, c, d = cubic[0], cubic[1], cubic[2], cubic[3]
        own.values[index] = ((a * rest + b) * rest + c) * rest + d
        own.slopes[index] = ((3 * a * rest + 2 * b) * rest + c) * _CELLS
    return missed


def _continuous(given: Any) -> Any:
    if not (isinstance(given, tuple | list | np.ndarray) or hasattr(given, "support")):
        raise ModelError(f"{given!r:.80} is no prior.", f"{FORMS} To fix it, set it in the model.")
    distribution = read_distribution(given)
    if not (hasattr(distribution, "pdf") and np.isfinite(distribution.pdf(distribution.median()))):
        raise ModelError("A discrete distribution cannot be a prior.", FORMS)
    return distribution


@attrs.frozen(eq=False)
class RandomWalk:
    """The prior of a positive parameter that changes in steps, such as a transmission rate.

    It holds a level ``x`` for each ``every`` units of time from 0. ``log(x / level)`` is
    ``persistence`` times its last value, plus normal noise of standard deviation ``sd``. In a
    forecast it goes on past the data.

    Attributes:
        first: The prior of the first level: a scipy distribution or bounds. Or a number.
        every: The time between steps.
        sd: A number, or a prior.
        persistence: From 0 to 1. Below 1, the walk is drawn back towards ``level``.
        level: A number, or a prior. The default is the first level.
        upper: A ceiling, such as 1 for a probability. The walk is then that of the odds
            ``x / (upper − x)``.
        group_sd: A number, or a prior. Each group then has its own walk on top of the shared one,
            with steps of this size and the same persistence. Its first step is at time 0, so the
            groups differ from the start. Their levels are named as ``"beta[CA]@7"`` is.
    """

    first: Any
    every: float = 7
    sd: Any = 0.1
    persistence: float = 1
    level: Any = None
    upper: float | None = attrs.field(default=None, kw_only=True)
    group_sd: Any = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        _check_number(self, "every")
        if self.upper is not None:
            _check_number(self, "upper")
        if not (is_number(self.persistence) and 0 <= self.persistence <= 1):
            raise ModelError(
                f"A RandomWalk has persistence={self.persistence!r:.80}.",
                "Give a number from 0 to 1.",
            )
        if self.level is not None and self.persistence == 1 and not is_number(self.level):
            raise ModelError(
                "With persistence=1 a RandomWalk never returns to its level, so the data cannot "
                "tell what that is.",
                "Lower the persistence, or leave out level.",
            )
        field_of(self, "first")
        field_of(self, "sd")
        for name in ("level", "group_sd"):
            if getattr(self, name) is not None:
                field_of(self, name)

    def __getattr__(self, name: str) -> None:
        """A walk that was pickled with no ``group_sd`` leaves that slot empty."""
        if name != "group_sd":
            raise AttributeError(f"'RandomWalk' object has no attribute {name!r}")


@attrs.frozen(eq=False)
class Pooled:
    """The prior of a positive parameter that differs by group, where the groups are alike.

    The logarithm of each entry is normal about that of ``centre``. The draws have the entries, such
    as ``"alpha[north]"``, and also ``"alpha.centre"`` and ``"alpha.sd"`` if those have priors.

    Attributes:
        centre: The median of the entries: a scipy distribution or bounds. Or a number.
        sd: The standard deviation of their logarithms. A prior, or a number.
        upper: A ceiling, such as 1 for an order or a probability. It is then the logarithm of the
            odds ``x / (upper − x)`` that is normal.
    """

    centre: Any
    sd: Any
    upper: float | None = None

    def __attrs_post_init__(self) -> None:
        if self.upper is not None:
            _check_number(self, "upper")
        field_of(self, "centre")
        field_of(self, "sd")


def _check_number(rule: RandomWalk | Pooled, name: str) -> None:
    if not (is_number(value := getattr(rule, name)) and 0 < value < math.inf):
        raise ModelError(f"A {type(rule).__name__} has {name}={value!r}.", "Give a number above 0.")


def field_of(rule: RandomWalk | Pooled, name: str) -> Prior | float:
    """Read a field that may be a number or a prior, such as ``first``, ``centre`` or ``sd``."""
    upper = None if name in ("sd", "group_sd") else rule.upper
    with located(f"The {name} of a {type(rule).__name__}"):
        return positive(getattr(rule, name), upper or math.inf)


def positive(given: Any, upper: float = math.inf) -> Prior | float:
    """A fixed number, or a prior, between 0 and ``upper``."""
    if not is_number(given):
        return Prior(given, 0, upper)
    if not 0 < given < upper:
        below = f" and below {upper:g}" * (upper < math.inf)
        raise ModelError(f"It is {given!r}.", f"Give a number above 0{below}, or a prior.")
    return float(given)
