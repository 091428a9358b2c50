"""The prior of one parameter: a distribution, or a random walk in time."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from fracomp.declaration.values import is_number
from fracomp.studies.ranges import FORMS, quantiles, read_distribution
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, located

_REACH, _CELLS = 6, 32
"""The quantiles are tabulated to this many standard deviations, with so many cells in each."""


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
        self._cubics: list[list[float]] = []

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

    def __call__(self, score: float) -> tuple[float, float]:
        """The value, and its derivative. A call of scipy would cost a tenth of a whole solve."""
        if not abs(score) < _REACH - 1e-9:
            value, slope = self._exact(np.array([score]))
            return float(value[0]), float(slope[0])
        if not self._cubics:
            self._cubics = self._tabulated()
        cell, rest = divmod((score + _REACH) * _CELLS, 1)
        a, b, c, d = self._cubics[int(cell)]
        return ((a * rest + b) * rest + c) * rest + d, ((3 * a * rest + 2 * b) * rest + c) * _CELLS

    def _exact(self, scores: Array) -> tuple[Array, Array]:
        from scipy.special import ndtr

        tails, upper, values = self._mass * ndtr(-np.abs(scores)), scores > 0, np.empty(scores.size)
        with np.errstate(all="ignore"):
            values[~upper] = self.ppf(self._below + tails[~upper])
            values[upper] = self._method("isf", "iccdf")(self._above + tails[upper])
            values = values.clip(self.low, self.high)
            normal = np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
            return values, self._mass * normal / self.pdf(values)

    def _tabulated(self) -> list[list[float]]:
        """Hermite's cubics, with slopes held to three times the secants so that they never fall."""
        from scipy.interpolate import CubicHermiteSpline

        cells = np.arange(2 * _REACH * _CELLS + 1)
        values, slopes = self._exact(cells / _CELLS - _REACH)
        values = np.maximum.accumulate(np.nan_to_num(values, posinf=1e300, neginf=-1e300))
        rises = np.pad(np.diff(values), 1, "edge")
        slopes = np.fmin(slopes / _CELLS, 3 * np.minimum(rises[1:], rises[:-1]))
        return CubicHermiteSpline(cells, values, slopes).c.T.tolist()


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
    """

    first: Any
    every: float = 7
    sd: Any = 0.1
    persistence: float = 1
    level: Any = None
    upper: float | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        for name in ("every",) if self.upper is None else ("every", "upper"):
            if not (is_number(value := getattr(self, name)) and 0 < value < math.inf):
                raise ModelError(f"A RandomWalk has {name}={value!r}.", "Give a number above 0.")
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
        if self.level is not None:
            field_of(self, "level")


def field_of(walk: RandomWalk, name: str) -> Prior | float:
    """The ``first``, ``sd`` or ``level`` of a walk."""
    with located(f"The {name} of a RandomWalk"):
        return positive(getattr(walk, name), math.inf if name == "sd" else walk.upper or math.inf)


def positive(given: Any, upper: float = math.inf) -> Prior | float:
    """A fixed number, or a prior, between 0 and ``upper``."""
    if not is_number(given):
        return Prior(given, 0, upper)
    if not 0 < given < upper:
        below = f" and below {upper:g}" * (upper < math.inf)
        raise ModelError(f"It is {given!r}.", f"Give a number above 0{below}, or a prior.")
    return float(given)
