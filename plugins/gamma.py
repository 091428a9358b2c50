"""The gamma waiting time."""

import math
from typing import Any, ClassVar

import attrs
import numpy as np

from ._fields import ShapeAndScale
from ._numerics import Array, log1p

_FEW_STAGES = frozenset(range(1, 13))
_NO_UNDERFLOW = 700
"""Below this, ``exp(-x)`` keeps all its digits."""


@attrs.frozen(repr=False)
class Gamma(ShapeAndScale):
    """Waiting time with survival Q(shape, age/scale), the regularised upper gamma function.

    Give ``shape`` and ``scale``, or ``mean`` = shape·scale and ``sd`` = √shape·scale; all are
    above 0. A whole shape is a chain of that many exponential stages, each of mean ``scale``.
    """

    trusted: ClassVar[bool] = True

    def _from_moments(self, mean: float, sd: float) -> tuple[float, float]:
        shape = (mean / sd) ** 2
        return shape, mean / shape

    def survival(self, age: Any) -> Array:
        x = age / self.scale
        if self.shape in _FEW_STAGES and x.max(initial=0) < _NO_UNDERFLOW:
            # The chance that a Poisson number of stages is below the shape: five times as fast.
            total = np.ones_like(x)
            for stage in range(int(self.shape) - 1, 0, -1):
                total = 1 + total * (x / stage)
            return np.minimum(total * np.exp(-x), 1.0)
        from scipy.special import gammaincc

        return gammaincc(self.shape, x)

    def density(self, age: Any) -> Array:
        from scipy.special import xlogy

        x = age / self.scale
        logs = xlogy(self.shape - 1, x) - x - math.lgamma(self.shape)
        return np.where(np.isinf(x), 0.0, np.exp(logs) / self.scale)

    def mean(self) -> float:
        return self.shape * self.scale

    def laplace(self, s: Any) -> Array:
        """(1 − (1 + scale·s)^(−shape))/s, with a branch cut left of −1/scale."""
        z = self.scale * s
        transform = -np.expm1(-self.shape * log1p(z)) / s
        transform[np.abs(z) * (1 + self.shape) < 1e-17] = self.mean()
        return np.where((z.imag == 0) & (z.real <= -1), np.inf, transform)

    @staticmethod
    def laplace_formula(
        s: Any, shape: Any = None, scale: Any = None, mean: Any = None, sd: Any = None
    ) -> Any:
        """``laplace`` for SymPy expressions."""
        if shape is None:
            shape, scale = (mean / sd) ** 2, sd**2 / mean
        return shape * scale if s == 0 else (1 - (1 + scale * s) ** -shape) / s

    def sample(self, size: Any, rng: Any) -> Array:
        return rng.gamma(self.shape, self.scale, size)
