"""The log-density of each row of data, with its deviance residual and their derivatives.

A count's density is written as that at its own value, less half its deviance (Loader, 2000). The
usual sum of log-gamma functions would lose most of its digits for a large count or dispersion.
"""

import math
from typing import NamedTuple

import numpy as np

from fracomp.expressions.operations import digamma
from fracomp.support.arrays import Array
from fracomp.support.calls import Call
from fracomp.support.jit import called_by_address, inlined, internal

NORMAL, NORMAL_LOGARITHM, COUNTS, SHARES = range(4)
"""The families. Counts are negative binomial, and shares beta-binomial.

Where the dispersion is infinite, they are Poisson and binomial.
"""
LEAST_MEAN = 1e-12
"""Stands in for a mean of 0, under which any count would make every trial equally impossible."""
_LEAST_POSITIVE = 1e-300
"""Stands in for a mean of 0 or less, whose logarithm is needed."""
_SMALL_RESIDUAL = 1e-4
"""Below this, the slope of a deviance residual is its limit at 0."""
_STIRLING_FROM = 15
"""From here on, five terms of Stirling's series are exact to rounding."""
_HALVINGS = 32
"""So many find the share at which a row is most likely, and its density there to rounding."""
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Terms(NamedTuple):
    """By row. A *size* is the standard deviation or the dispersion."""

    log_density: Array
    by_mean: Array
    by_size: Array
    residual: Array
    residual_slope: Array
    """The residual's derivative by the mean."""

    @classmethod
    def empty(cls, rows: int) -> "Terms":
        return cls(*np.zeros((5, rows)))


class Rows(NamedTuple):
    families: Array
    values: Array
    weights: Array
    tested: Array
    """Only the rows of shares use it."""

    def filling(self, means: Array, sizes: Array, terms: Terms, residuals: bool = False) -> Call:
        """Return the step that fills ``terms``. Without ``residuals``, those may be left out."""
        return Call(_fill_terms, _Given(self, means, sizes, terms, int(residuals)))

    def terms(self, means: Array, sizes: Array) -> Terms:
        found = Terms.empty(means.size)
        self.filling(np.ascontiguousarray(means, float), sizes, found, residuals=True)()
        return found


class _Given(NamedTuple):
    rows: Rows
    means: Array
    sizes: Array
    terms: Terms
    wants_residuals: int


_Five = tuple[float, float, float, float, float]
"""The ``Terms`` of one row."""


@called_by_address
def _fill_terms(given: _Given) -> int:
    rows, terms = given.rows, given.terms
    last_size, of_size = math.inf, (0.0, 0.0)
    for row in range(rows.values.size):
        y, weight, mean, size = (
            rows.values[row],
            rows.weights[row],
            given.means[row],
            given.sizes[row],
        )
        if not size > 0:
            found = math.nan, 0.0, 0.0, math.nan, 0.0
        elif rows.families[row] == COUNTS:
            if size != last_size:
                last_size, of_size = size, _stirling_error(size)
            found = _count(y, weight, mean, size, of_size)
        elif rows.families[row] == SHARES:
            found = _share(y, rows.tested[row], weight, mean, size, given.wants_residuals)
        elif rows.families[row] == NORMAL:
            found = _normal(y - mean, weight, 1.0, 0.0, size)
        else:
            floored = max(mean, _LEAST_POSITIVE)
            slope = 1 / floored if mean > _LEAST_POSITIVE else 0.0
            found = _normal(math.log(y) - math.log(floored), weight, slope, -math.log(y), size)
        terms.log_density[row], terms.by_mean[row], terms.by_size[row] = found[:3]
        terms.residual[row], terms.residual_slope[row] = found[3:]
    return 0


@internal
def _normal(gap: float, weight: float, slope: float, log_jacobian: float, sd: float) -> _Five:
    """``gap`` is on the noise's scale, and ``slope`` is the mean's derivative on that scale."""
    scale = math.sqrt(weight) / sd
    residual = gap * scale
    log_density = log_jacobian + math.log(scale) - _LOG_ROOT_TWO_PI - residual**2 / 2
    return log_density, residual * slope * scale, (residual**2 - 1) / sd, residual, -slope * scale


@inlined
def _count(y: float, weight: float, mean: float, k: float, of_k: tuple[float, float]) -> _Five:
    """``of_k`` is the ``_stirling_error`` of the dispersion."""
    moves, mean = mean > LEAST_MEAN, LEAST_MEAN if mean <= LEAST_MEAN else mean
    gap, spread = y - mean, 1 + y / k
    variance, own, by_k = mean * (1 + mean / k), 0.0, 0.0
    half_deviance = -gap
    if k < math.inf:
        pooled = _log_ratio(y + k, mean + k, gap)
        half_deviance, by_k = -k * pooled, pooled - gap / (mean + k)
    if y > 0:
        half_deviance += y * _log_ratio(y * (1 + mean / k), mean * spread, gap)
        of_sum = _stirling_error(y + k)
        own = of_sum[0] - of_k[0] - _stirling_error(y)[0] - math.log(y * spread) / 2
        own -= _LOG_ROOT_TWO_PI
        by_k += of_sum[1] - of_k[1] + y / (2 * k * (k + y))
    residual = math.copysign(math.sqrt(2 * max(half_deviance, 0.0)), gap)
    slope = (
        1 / math.sqrt(variance) if abs(residual) < _SMALL_RESIDUAL else gap / (variance * residual)
    )
    root, by_mean = math.sqrt(weight), weight * moves * gap / variance
    return (
        weight * (own - half_deviance),
        by_mean,
        weight * by_k,
        root * residual,
        -root * moves * slope,
    )


@internal
def _share(y: float, tested: float, weight: float, mean: float, k: float, in_full: int) -> _Five:
    """``y`` is the positive share of those ``tested``. The residual is found only ``in_full``."""
    p = min(max(mean, LEAST_MEAN), 1 - LEAST_MEAN) if mean == mean else mean
    moves, positive = p == mean, np.rint(y * tested)
    log_density, by_p, by_k = _positives(positive, tested, p, k)
    residual = slope = 0.0
    if in_full:
        best = _likeliest_share(positive, tested, k)
        gain = _positives(positive, tested, best, k)[0] - log_density
        residual = math.copysign(math.sqrt(2 * max(gain, 0.0)), best - p)
        if abs(residual) < _SMALL_RESIDUAL:
            slope = math.sqrt(tested * (1 + 1 / k) / (p * (1 - p) * (1 + tested / k)))
        else:
            slope = by_p / residual
    root = math.sqrt(weight)
    return (
        weight * log_density,
        weight * moves * by_p,
        weight * by_k,
        root * residual,
        -root * moves * slope,
    )


@internal
def _positives(positive: float, tested: float, p: float, k: float) -> tuple[float, float, float]:
    """The log-density of so many positives, and its derivatives by ``p`` and by ``k``.

    Positives and negatives are as two counts with the dispersions ``k p`` and ``k (1 − p)``, given
    their sum. So the density is theirs over that of the sum, and keeps its digits as they do.
    """
    log_density = by_p = by_k = 0.0
    for count, share, slope, sign in (
        (positive, p, 1.0, 1.0),
        (tested - positive, 1 - p, -1.0, 1.0),
        (tested, 1.0, 0.0, -1.0),
    ):
        mean, size = max(tested * share, 2 * LEAST_MEAN), k * share
        own, by_mean, by_size, _, _ = _count(count, 1.0, mean, size, _stirling_error(size))
        log_density += sign * own
        by_p += slope * tested * by_mean
        if k < math.inf:
            by_p += slope * k * by_size
            by_k += sign * share * by_size
    return log_density, by_p, by_k


@internal
def _likeliest_share(positive: float, tested: float, k: float) -> float:
    """It lies between the observed share and a half, where the log-density is concave."""
    near, far = min(max(positive / tested, LEAST_MEAN), 1 - LEAST_MEAN), 0.5
    if k == math.inf or positive == 0 or positive == tested:
        return near
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        if _positives(positive, tested, middle, k)[1] * (far - near) > 0:
            near = middle
        else:
            far = middle
    return near


@inlined
def _log_ratio(a: float, b: float, gap: float) -> float:
    """``log(a / b)``, with all its digits where the ``gap`` between them is small."""
    return math.log1p(gap / b) if abs(gap) < 0.01 * b else math.log(a / b)


@internal
def _stirling_error(x: float) -> tuple[float, float]:
    """What Stirling's formula leaves out of ``log(x!)``, and the derivative of that."""
    if x < _STIRLING_FROM:
        error = math.lgamma(x + 1) - (x + 0.5) * math.log(x) + x - _LOG_ROOT_TWO_PI
        return error, digamma(x + 1) - math.log(x) - 0.5 / x
    inverse = 1 / x
    u = inverse * inverse
    error = inverse * (1 / 12 - u * (1 / 360 - u * (1 / 1260 - u * (1 / 1680 - u / 1188))))
    return error, -u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u / 132))))
