"""A sum of exponentials for a weight that is known only by its Laplace transform.

The rates are fixed, and evenly spaced in their logarithm. The weights are fitted by least squares,
so that ``Σ weight / (s + rate)`` has the transform's values on the line ``Re s = 1/horizon``. Those
values settle the weight up to the horizon, so what the fit leaves over is also its error. It never
looks at the negative axis, where a transform may be far too singular to give the weights directly.
The weights may have either sign.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracomp.support.arrays import Array

_SPACINGS = 0.35, 0.22, 0.13
"""Between the logarithms of the rates, in the order of trial. Closer ones only add rounding."""
_POINTS_PER_RATE = 2
_KNOTS = 6
"""At so many points the size of the transform is noted, to weigh the errors by."""
_FINEST = 1e-10
"""No closer fit is asked for, since weights of both signs lose digits to each other."""
_COARSEST = 1e-8
"""A fit that misses both this and the tolerance is of no use."""
_SLOWER, _FASTER = 4.0, 3.0
"""The rates reach so far, in their logarithm, beyond the frequencies that are fitted."""
_DAMPING = 0.03
"""The penalty on the size of the weights, as a share of the tolerance."""


class _Design(NamedTuple):
    """Where a fit has its rates and its points, with the horizon as the unit of time."""

    top: int
    """The logarithm of the highest frequency that is fitted."""
    spacing: float
    tolerance: float

    def rates(self) -> Array:
        return np.append(0, np.exp(np.arange(-_SLOWER, self.top + _FASTER, self.spacing)))

    def points(self) -> Array:
        """Every other one is kept out of the fit, and only checks it."""
        return 1 + 1j * np.sinh(np.arange(0, self.top + 1, self.spacing / _POINTS_PER_RATE / 2))


def fit_exponentials(
    transform: Callable[[Array], Array], constant: float, horizon: float, tolerance: float
) -> tuple[Array, Array] | None:
    """Rates and weights with ``transform(s) = constant + Σ weight / (s + rate)``, if any fit.

    The error is relative, and holds for times from ``tolerance × horizon / 100`` to ``horizon``.
    """
    top, tolerance = math.ceil(math.log(100 / tolerance)), max(tolerance, _FINEST)
    best, least = None, max(tolerance, _COARSEST)
    for spacing in _SPACINGS:
        modes, error = _fit(transform, constant, horizon, _Design(top, spacing, tolerance))
        if error <= least:
            best, least = modes, error
        if error <= tolerance:
            break
    return best


def _fit(
    transform: Callable[[Array], Array], constant: float, horizon: float, design: _Design
) -> tuple[tuple[Array, Array] | None, float]:
    """The modes of one design, and their largest error."""
    from scipy.linalg import solve_triangular

    rates, s = design.rates(), design.points()
    values = transform(s / horizon)
    if not np.all(np.isfinite(values) & (values != 0)):
        return None, math.inf
    outline = np.log(np.abs(values / values[0]))[_knots(s.size)].round()
    basis = _basis(design, tuple(outline.tolist()))
    wanted = ((values - constant) / basis.heights)[::2]
    projected = np.concatenate([wanted.real, wanted.imag]) @ basis.orthogonal
    weights = solve_triangular(basis.triangle, projected) / basis.sizes
    found = constant + np.einsum("ij,j->i", basis.terms, weights)
    return (rates / horizon, weights / horizon), float(np.abs(found / values - 1).max())


def _knots(points: int) -> Array:
    return np.linspace(0, points - 1, _KNOTS).astype(int)


class _Basis(NamedTuple):
    """A least-squares problem, in QR form."""

    terms: Array
    """``1 / (s + rate)``, by point and rate."""
    heights: Array
    """By point, what an error is divided by."""
    sizes: Array
    """By rate, what its column is divided by."""
    orthogonal: Array
    triangle: Array


@functools.lru_cache(maxsize=16)
def _basis(design: _Design, outline: tuple[float, ...]) -> _Basis:
    """``outline`` is the logarithm of the transform's size at the knots, rounded.

    Transforms that differ a little, as in a gradient or late in a fit, thus share the costly part.
    """
    rates, s = design.rates(), design.points()
    heights = np.exp(np.interp(np.arange(s.size), _knots(s.size), outline))
    terms = 1 / (s[:, None] + rates)
    fitted = (terms / heights[:, None])[::2]
    sizes = np.abs(fitted).max(axis=0)
    penalty = _DAMPING * design.tolerance * np.eye(rates.size)
    orthogonal, triangle = np.linalg.qr(
        np.vstack([fitted.real / sizes, fitted.imag / sizes, penalty])
    )
    return _Basis(terms, heights, sizes, orthogonal[: -rates.size], triangle)
