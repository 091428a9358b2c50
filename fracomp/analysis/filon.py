"""Filon's method for the Laplace transform of a weight that has no formula.

The function g(a)·exp(−edge·a) is held as a polynomial on each of many panels, and each polynomial
is transformed exactly. Unlike quadrature of the whole integrand, that costs the same at every
frequency.
"""

import numpy as np
from numpy.polynomial import legendre

from fracomp.kernels import Weight
from fracomp.support.arrays import Array

_DEGREE, _MOST_PANELS = 15, 4000
_NODES, _WEIGHTS = legendre.leggauss(24)
_TO_LEGENDRE = legendre.legvander(_NODES, _NODES.size - 1) * _WEIGHTS[:, None]
_TO_LEGENDRE *= np.arange(_NODES.size) + 0.5
# A kink beyond a panel's last node shows only here, just inside its ends.
_NEAR_ENDS = np.array([-1, 1]) * (1 - 1e-6)
# Below this age the weight, which may be singular there, counts as a point mass.
_FIRST_AGE = 2.0**-40
# The nodes integrate exp(−w·x) over a panel to rounding for |w| below this.
_RESOLVED = 12


class Panels:
    """The transform right of ``edge``, from panels that start ``octaves`` wide and are halved."""

    def __init__(self, weight: Weight, edge: float, octaves: float) -> None:
        self.edge, self.mass = edge, float(weight.integrals([0.0, _FIRST_AGE])[0])
        cuts = np.union1d(_FIRST_AGE * 2.0 ** np.arange(110), weight.breaks())
        cuts = np.union1d(cuts, 2.0 ** np.arange(-8, 14, octaves))
        middle, half = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts) / 2
        kept: list[tuple[Array, Array, Array]] = []
        total = 0.0
        while middle.size:
            ages = middle[:, None] + half[:, None] * np.append(_NODES, _NEAR_ENDS)
            with np.errstate(all="ignore"):
                values = np.exp(np.log(np.nan_to_num(weight.values(ages))) - edge * ages)
            values, at_ends = np.hsplit(np.nan_to_num(values, posinf=0.0), [_NODES.size])
            series, height = values @ _TO_LEGENDRE, values.max(axis=1)
            total = total or float((height * half)[middle < 1e6].sum())
            error = np.abs(series[:, _DEGREE + 1 :]).max(axis=1)
            missed = np.abs(legendre.legval(_NEAR_ENDS, series.T) - at_ends).max(axis=1)
            error = np.maximum(error, missed / _NODES.size**2)  # Rounding grows so much there.
            done = (error <= 1e-12 * height) | (error * half <= 1e-14 * total)
            done |= (half < 1e-13 * middle) | (middle.size > _MOST_PANELS)
            keep = done & (height * half > 1e-18 * total)
            kept.append((middle[keep], half[keep], series[keep, : _DEGREE + 1]))
            middle, half = middle[~done], half[~done] / 2
            middle, half = np.append(middle - half, middle + half), np.append(half, half)
        self.middle, self.half, series = (np.concatenate(part) for part in zip(*kept, strict=True))
        self.weighted = legendre.legval(_NODES, series.T) * _WEIGHTS
        self.derivatives = np.array(
            [legendre.legval([-1, 1], legendre.legder(series.T, k)) for k in range(_DEGREE + 1)]
        )
        """Those of the polynomials at their ends, by order, panel and end."""

    def rule(self) -> tuple[Array, Array]:
        """Return ages and weights that integrate a smooth function against g(a)·exp(−edge·a)."""
        ages = np.append(0.0, self.middle[:, None] + self.half[:, None] * _NODES)
        return ages, np.append(self.mass, self.weighted * self.half[:, None])

    def __call__(self, s: Array) -> Array:
        parts = np.array_split(s - self.edge, 1 + s.size * self.half.size // 50_000)
        return np.concatenate([self._sum(part) for part in parts])

    def _sum(self, s: Array) -> Array:
        result = np.zeros((s.size, self.half.size), dtype=s.dtype)
        turns, start = s[:, None] * self.half, s[:, None] * (self.middle - self.half)
        slow = np.abs(turns) < _RESOLVED
        w, panel = turns[slow], np.nonzero(slow)[1]
        result[slow] = (np.exp(-w[:, None] * (1 + _NODES)) * self.weighted[panel]).sum(axis=1)
        # Integration by parts ends after as many steps as the polynomial has terms.
        w, panel = turns[~slow], np.nonzero(~slow)[1]
        ends = np.zeros((w.size, 2), dtype=s.dtype)
        for derivative in self.derivatives[::-1]:
            ends = (ends + derivative[panel]) / w[:, None]
        result[~slow] = ends[:, 0] - np.exp(-2 * w) * ends[:, 1]
        youngest = self.mass / (1 + s * _FIRST_AGE)
        return youngest + (result * np.exp(-start)) @ self.half
