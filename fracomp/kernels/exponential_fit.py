"""A sum of exponentials for a weight that is known only by its Laplace transform.

The rates are fixed, and evenly spaced in their logarithm. The weights are fitted by least squares,
so that ``Σ weight / (s + rate)`` has the transform's values on the line ``Re s = 1/horizon``. Those
values settle the weight up to the horizon, so what the fit leaves over is also its error. It never
looks at the negative axis, where a transform may be far too singular to give the weights directly.
The weights may have either sign.
"""

import math
from collections.abc import Callable

import numpy as np

from fracomp.support.arrays import Array

_SPACINGS = 0.35, 0.22, 0.13
"""Between the logarithms of the rates, in the order of trial. Closer ones only add rounding."""
_POINTS_PER_RATE = 2
_FINEST = 1e-11
"""No closer fit is asked for, since weights of both signs lose digits to each other."""
_COARSEST = 1e-8
"""A fit that misses both this and the tolerance is of no use."""
_SLOWER, _FASTER = 4.0, 3.0
"""The rates reach so far, in their logarithm, beyond the frequencies that are fitted."""
_DAMPING = 0.03
"""The penalty on the size of the weights, as a share of the tolerance."""


def fit_exponentials(
    transform: Callable[[Array], Array], constant: float, horizon: float, tolerance: float
) -> tuple[Array, Array] | None:
    """Rates and weights with ``transform(s) = constant + Σ weight / (s + rate)``, if any fit.

    The error is relative, and holds for times from ``tolerance × horizon / 100`` to ``horizon``.
    """
    tolerance = max(tolerance, _FINEST)
    best, least = None, max(tolerance, _COARSEST)
    for spacing in _SPACINGS:
        modes, error = _fit(transform, constant, horizon, tolerance, spacing)
        if error <= least:
            best, least = modes, error
        if error <= tolerance:
            break
    return best


def _fit(
    transform: Callable[[Array], Array],
    constant: float,
    horizon: float,
    tolerance: float,
    spacing: float,
) -> tuple[tuple[Array, Array] | None, float]:
    from scipy.linalg import qr, solve_triangular

    top = math.log(100 / tolerance)
    rates = np.append(0, np.exp(np.arange(-_SLOWER, top + _FASTER, spacing))) / horizon
    # Every other point is kept out of the fit, to check it.
    s = (1 + 1j * np.sinh(np.arange(0, top, spacing / _POINTS_PER_RATE / 2))) / horizon
    values = transform(s)
    if not np.all(np.isfinite(values) & (values != 0)):
        return None, math.inf
    shares, wanted = 1 / ((s[:, None] + rates) * values[:, None]), 1 - constant / values
    sizes = np.abs(shares).max(axis=0)
    fitted = np.column_stack([shares / sizes, wanted])[::2]
    penalty = _DAMPING * tolerance * np.eye(rates.size, rates.size + 1)
    (triangle,) = qr(np.vstack([fitted.real, fitted.imag, penalty]), mode="r")
    weights = solve_triangular(triangle[: rates.size, :-1], triangle[: rates.size, -1]) / sizes
    return (rates, weights), float(np.abs(shares @ weights - wanted).max())
