"""The distribution of the data about the model's means.

Squares stand for normal noise of variance σ²/weight, with one σ for all such columns. A lognormal
column has that noise in its logarithm, with a σ of its own. A negative binomial count of mean μ
has the variance μ + μ²/k, with one dispersion k for each column. A beta-binomial share of n
has (k + n)/(k + 1) times the binomial variance. For counts and shares, a weight multiplies the
logarithm of the likelihood.
"""

import math
from collections.abc import Sequence

import numpy as np

from fracomp.autodiff import SparseMap, Variable
from fracomp.autodiff.variable import linear, with_jacobian
from fracomp.inference.columns import (
    BETA_BINOMIAL,
    BINOMIAL,
    DISPERSED,
    LOGNORMAL,
    NEGATIVE_BINOMIAL,
    POISSON,
    SQUARES,
    Column,
)
from fracomp.inference.densities import COUNTS, NORMAL, NORMAL_LOGARITHM, SHARES, Rows, Terms
from fracomp.support.arrays import Array

_DISPERSIONS = np.log([1e-3, 1, 30, 1e3, 3e4, 1e6, 1e9]).tolist()
"""The brackets in which the logarithm of a dispersion is sought."""
_FAMILIES = {
    SQUARES: NORMAL,
    LOGNORMAL: NORMAL_LOGARITHM,
    POISSON: COUNTS,
    NEGATIVE_BINOMIAL: COUNTS,
    BINOMIAL: SHARES,
    BETA_BINOMIAL: SHARES,
}
_NAMES = {SQUARES: "sd", LOGNORMAL: "sd[{}]"} | dict.fromkeys(DISPERSED, "dispersion[{}]")


class Noise:
    """Its methods take the means of all columns in one array, and the values of its ``names``."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.columns = columns
        ends = np.cumsum([0, *(column.values.size for column in columns)]).tolist()
        self.slices, self.size = list(map(slice, ends, ends[1:])), ends[-1]
        own = [_NAMES.get(column.loss, "").format(column.name) for column in columns]
        self.names = tuple(name for name in dict.fromkeys(own) if name)
        self._owners = [self.names.index(name) if name else -1 for name in own]
        squares = [column for column in columns if column.loss == SQUARES]
        self.only_squares, self.only_poisson = len(squares) == len(columns), not self.names
        self._values = np.concatenate([column.values for column in columns])
        sizes = np.diff(ends)
        families = np.repeat([_FAMILIES[column.loss] for column in columns], sizes)
        weights = np.concatenate([column.weights for column in columns], dtype=float)
        tested = np.concatenate([c.values if c.tested is None else c.tested for c in columns])
        self._data = Rows(families, self._values.astype(float), weights, tested.astype(float))
        self._row_owners = np.repeat(self._owners, sizes)
        self._units = np.repeat([1e-4 * np.abs(c.values).max() or 1.0 for c in columns], sizes)
        self._rows = np.zeros(len(self.names) + 1)
        self._powers = self._rows.copy()
        for column, owner in zip(columns, self._owners, strict=True):
            if column.is_normal:
                self._rows[owner] += column.values.size
                power = column.values**2 if column.loss == SQUARES else 1
                self._powers[owner] += np.sum(column.weights * power)

    @property
    def row_owners(self) -> Array:
        """For each row, the place of its noise's parameter among the ``names``, or -1."""
        return self._row_owners

    def by_column(self, noise: Array) -> list[float]:
        """Each column's σ or dispersion. That of a Poisson or binomial column is infinite."""
        values = [*noise.tolist(), math.inf]
        return [values[owner] for owner in self._owners]

    def record(self, means: Variable, noise: Variable) -> Variable:
        """Record the log-density. It is NaN if a parameter of the noise is not positive."""
        own = np.flatnonzero(self._row_owners >= 0)
        placing = SparseMap.of(own, self._row_owners[own], 1.0, (self.size, noise.size))
        sizes = linear(means.shape, [(placing, noise)], np.where(self._row_owners < 0, np.inf, 0))
        terms = Terms.empty(self.size)
        slopes = (
            (SparseMap.diagonal(terms.by_mean), means),
            (SparseMap.diagonal(terms.by_size), sizes),
        )
        step = self._data.filling(means.value, sizes.value, terms)
        return with_jacobian(Variable(means.recorder, terms.log_density), [step], slopes).sum()

    def _terms(self, means: Array, noise: Array) -> Terms:
        return self._data.terms(means, np.append(noise, math.inf)[self._row_owners])

    def log_densities(self, means: Array, noise: Array) -> Array:
        """The log-density of each row."""
        return self._terms(means, noise).log_density

    def log_density(self, means: Array, noise: Array) -> float:
        total = float(self.log_densities(means, noise).sum())
        return total if math.isfinite(total) else -math.inf

    def residuals(self, means: Array, noise: Array) -> tuple[Array, Array]:
        """Deviance residuals, and their derivatives by the means.

        At a fixed noise, half their squares sum to a constant minus the log-density.
        """
        terms = self._terms(means, noise)
        return terms.residual, terms.residual_slope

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
        misfit = self.residuals(means, found[:-1] + 1)[0] if self._rows.any() else means
        for column, place, owner in zip(self.columns, self.slices, self._owners, strict=True):
            if column.loss in DISPERSED:
                found[owner] = _dispersion(Rows(*(own[place] for own in self._data)), means[place])
            elif column.is_normal:
                found[owner] += misfit[place] @ misfit[place]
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


def _dispersion(rows: Rows, means: Array) -> float:
    """The most likely one: the first root of the score, sought from below."""
    from scipy.optimize import brentq

    sizes, terms = np.empty(means.size), Terms.empty(means.size)
    fill_terms = rows.filling(np.ascontiguousarray(means), sizes, terms)

    def score(logarithm: float) -> float:
        sizes[:] = math.exp(logarithm)
        fill_terms()
        return float(terms.by_size.sum())

    for index, top in enumerate(_DISPERSIONS):
        if not score(top) > 0:
            return math.exp(
                brentq(score, _DISPERSIONS[index - 1], top, xtol=1e-5) if index else top
            )
    return math.exp(_DISPERSIONS[-1])
