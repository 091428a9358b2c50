"""The distribution of the data about the model's means.

Squares stand for normal noise of variance σ²/weight, with one σ for all such columns. A lognormal
column has that noise in its logarithm, with a σ of its own. A negative binomial count of mean μ
has the variance μ + μ²/k, with one dispersion k for each column. In a count likelihood, a weight
multiplies the logarithm.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fracomp.inference.columns import LOGNORMAL, NEGATIVE_BINOMIAL, POISSON, SQUARES, Column
from fracomp.support.arrays import Array

LEAST_MEAN = 1e-12
"""Stands in for a mean of 0, under which any count would make every trial equally impossible."""
_DISPERSIONS = np.log([1e-3, 1, 30, 1e3, 3e4, 1e6, 1e9]).tolist()


class _Normal:
    """The noise of one column. Its methods take the means and the value of its parameter."""

    def __init__(self, column: Column) -> None:
        self.weights, self.roots = column.weights, np.sqrt(column.weights)
        self.values, slopes = self.transformed(column.values)
        self.constant = float(np.log(self.roots * slopes / math.sqrt(2 * math.pi)).sum())

    def transformed(self, mean: Array) -> tuple[Array, Any]:
        """The means on the scale of the noise, and the slope of that map."""
        return mean, 1.0

    def log_density(self, mean: Array, sd: float) -> float:
        residuals = self.residuals(mean, sd)[0]
        return self.constant - residuals.size * math.log(sd) - float(residuals @ residuals) / 2

    def slopes(self, mean: Array, sd: float) -> tuple[Array, float]:
        """The derivatives of the log-density, by the means and by the parameter."""
        residuals, slopes = self.residuals(mean, sd)
        return -residuals * slopes, float(residuals @ residuals - residuals.size) / sd

    def residuals(self, mean: Array, sd: float) -> tuple[Array, Array]:
        """Deviance residuals, and their derivatives by the means."""
        centre, slopes = self.transformed(mean)
        return (self.values - centre) * self.roots / sd, -slopes * self.roots / sd


class _LogNormal(_Normal):
    def transformed(self, mean: Array) -> tuple[Array, Any]:
        floored = np.maximum(mean, 1e-300)
        return np.log(floored), (mean > 1e-300) / floored


class _Counts:
    """Negative binomial noise, which is Poisson where ``k`` is infinite."""

    def __init__(self, column: Column) -> None:
        from scipy import special

        self.values, self.weights = column.values, column.weights
        self.roots, self.total = np.sqrt(column.weights), column.weights.sum()
        self.factorials = float(self.weights @ special.gammaln(self.values + 1))

    def log_density(self, mean: Array, k: float) -> float:
        from scipy.special import betaln

        y, mean = self.values, np.maximum(mean, LEAST_MEAN)
        if k == math.inf:
            return float(self.weights @ (y * np.log(mean) - mean)) - self.factorials
        ways = betaln(k, y + 1) + np.log(k + y)
        return -float(self.weights @ (ways + k * np.log1p(mean / k) + y * np.log1p(k / mean)))

    def slopes(self, mean: Array, k: float) -> tuple[Array, float]:
        floored = np.maximum(mean, LEAST_MEAN)
        by_mean = self.weights * (self.values / floored - 1) / (1 + floored / k)
        return by_mean * (mean > LEAST_MEAN), 0.0 if k == math.inf else self.score(floored, k)

    def score(self, mean: Array, k: float) -> float:
        from scipy.special import digamma

        rest = digamma(k + self.values) - np.log1p(mean / k) + (mean - self.values) / (k + mean)
        return float(self.weights @ (rest - digamma(k)))

    def residuals(self, mean: Array, k: float) -> tuple[Array, Array]:
        from scipy.special import xlog1py

        y, floored = self.values, np.maximum(mean, LEAST_MEAN)
        gap, variance = y - floored, floored * (1 + floored / k)
        # log1p keeps the digits of a small residual.
        rest = gap if k == math.inf else xlog1py(y + k, gap / (floored + k))
        found = np.sign(gap) * np.sqrt(2 * np.maximum(xlog1py(y, gap / floored) - rest, 0))
        small = np.abs(found) < 1e-4
        slopes = np.where(small, variance**-0.5, gap / (variance * (found + small)))
        return self.roots * found, -self.roots * slopes * (mean > LEAST_MEAN)

    def dispersion(self, mean: Array) -> float:
        """The first root of the score, sought from below: for a large k it is mostly rounding."""
        from scipy.optimize import brentq

        mean = np.maximum(mean, LEAST_MEAN)
        for index, top in enumerate(_DISPERSIONS):
            if not self.score(mean, math.exp(top)) > 0:
                if index:
                    low = _DISPERSIONS[index - 1]
                    top = brentq(lambda x: self.score(mean, math.exp(x)), low, top, xtol=1e-5)
                break
        return math.exp(top)


_KINDS = {SQUARES: _Normal, LOGNORMAL: _LogNormal, POISSON: _Counts, NEGATIVE_BINOMIAL: _Counts}
_NAMES = {SQUARES: "sd", LOGNORMAL: "sd[{}]", NEGATIVE_BINOMIAL: "dispersion[{}]"}


class Noise:
    """Its methods take the means of all columns in one array, and the values of its ``names``."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.columns = columns
        ends = np.cumsum([0, *(column.values.size for column in columns)]).tolist()
        self.slices, self.size = list(map(slice, ends, ends[1:])), ends[-1]
        self._kinds: list[Any] = [_KINDS[column.loss](column) for column in columns]
        own = [_NAMES.get(column.loss, "").format(column.name) for column in columns]
        self.names = tuple(name for name in dict.fromkeys(own) if name)
        self._owners = [self.names.index(name) if name else -1 for name in own]
        squares = [column for column in columns if column.loss == SQUARES]
        self.only_squares, self.only_poisson = len(squares) == len(columns), not self.names
        self._values = np.concatenate([column.values for column in columns])
        sizes = np.diff(ends)
        self._units = np.repeat([1e-4 * np.abs(c.values).max() or 1.0 for c in columns], sizes)
        self._rows = np.zeros(len(self.names) + 1)
        self._powers = self._rows.copy()
        for column, owner in zip(columns, self._owners, strict=True):
            if not column.counts:
                self._rows[owner] += column.values.size
                power = column.values**2 if column.loss == SQUARES else 1
                self._powers[owner] += np.sum(column.weights * power)

    def by_column(self, noise: Array) -> list[float]:
        """Each column's σ or dispersion. That of a Poisson column is infinite."""
        values = [*noise.tolist(), math.inf]
        return [values[owner] for owner in self._owners]

    def _each(self, means: Array, noise: Array) -> Any:
        own = (means[place] for place in self.slices)
        return zip(self._kinds, own, self.by_column(noise), strict=True)

    def log_density(self, means: Array, noise: Array) -> float:
        total = sum(kind.log_density(mean, value) for kind, mean, value in self._each(means, noise))
        return total if math.isfinite(total) else -math.inf

    def slopes(self, means: Array, noise: Array) -> tuple[Array, Array]:
        """The derivatives of the log-density, by the means and by the noise's parameters."""
        by_means, by_noise = np.empty(self.size), np.zeros(len(self.names) + 1)
        for index, (kind, mean, value) in enumerate(self._each(means, noise)):
            by_means[self.slices[index]], own = kind.slopes(mean, value)
            by_noise[self._owners[index]] += own
        return by_means, by_noise[:-1]

    def residuals(self, means: Array, noise: Array) -> Array:
        """Deviance residuals, and in a second row their derivatives by the means.

        At a fixed noise, half their squares sum to a constant minus the log-density.
        """
        found = np.empty((2, self.size))
        for place, (kind, mean, value) in zip(self.slices, self._each(means, noise), strict=True):
            found[:, place] = kind.residuals(mean, value)
        return found

    def ratios(self, means: Array) -> Array:
        """As ``residuals``, on a scale that is nearly logarithmic, for finding the way from afar.

        An epidemic's curve is exponential in its parameters, so squares have a cliff on one side
        of the optimum and a plain on the other. On this scale both are slopes.
        """
        gaps = np.arcsinh(self._values / self._units) - np.arcsinh(means / self._units)
        return np.array([gaps, -1 / np.hypot(means, self._units)])

    def estimate(self, means: Array) -> Array:
        """The most likely noise about these means."""
        found = np.zeros(len(self.names) + 1)
        for column, kind, place, owner in zip(
            self.columns, self._kinds, self.slices, self._owners, strict=True
        ):
            if column.loss == NEGATIVE_BINOMIAL:
                found[owner] = kind.dispersion(means[place])
            elif not column.counts:
                found[owner] += np.sum(kind.residuals(means[place], 1.0)[0] ** 2)
        normal = self._rows > 0
        least = 1e-30 * np.where(self._powers, self._powers, self._rows)
        found[normal] = np.sqrt(np.maximum(found, least)[normal] / self._rows[normal])
        return found[:-1]

    def distance(self, means: Array, exact: Array) -> float:
        """The norm of the change in the residuals, at the noise that is most likely for ``exact``.

        No estimate moves by more than so many of its standard errors.
        """
        noise = self.estimate(exact)
        change = self.residuals(means, noise)[0] - self.residuals(exact, noise)[0]
        return float(np.linalg.norm(change))

    def cost(self, means: Array) -> float:
        """Minus the log-density, at the most likely noise."""
        return -self.log_density(means, self.estimate(means))

    def precision(self, noise: Array) -> tuple[Array, Array]:
        """For each σ, its number of rows, and the size of their values over it."""
        normal = np.flatnonzero(self._rows)
        return self._rows[normal], np.sqrt(self._powers / self._rows.clip(1))[normal] / noise[
            normal
        ]

    def quantile(self, level: float, free: int) -> float:
        """How many standard errors an interval reaches, given the noise's most likely value.

        With estimated noise it is Student's, widened since that estimate is on average too small.
        """
        from scipy.special import ndtri, stdtrit

        if self.only_poisson:
            return float(ndtri((1 + level) / 2))
        spare = self.size - free
        return float(stdtrit(spare, (1 + level) / 2)) * math.sqrt(self.size / spare)

    def threshold(self, level: float, free: int) -> float:
        """How far twice the cost rises at the ends of an interval.

        With estimated noise this is the F test's n log(1 + t²/(n − p)), which is exact for a
        linear model and tends to the χ² quantile as the rows n outnumber the parameters p.
        """
        square = self.quantile(level, free) ** 2
        return square if self.only_poisson else self.size * math.log1p(square / self.size)
