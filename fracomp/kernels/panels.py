"""Integrals up to any age, or from any age on, as polynomials on panels of log age.

A power of age is an exponential of log age. So a few panels hold a density that is infinite at 0,
and a few more hold a heavy tail. Within a panel, the position ``x`` runs from −1 to 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

_DEGREE = 20
NODES = -np.cos(np.linspace(0, np.pi, _DEGREE + 1))
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, _DEGREE)).T
_UP_TO = chebyshev.chebint(_TO_SERIES, lbnd=-1, axis=1)
_ONWARD = -chebyshev.chebint(_TO_SERIES, lbnd=1, axis=1)
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, _DEGREE + 1 - k)) for k in range(_DEGREE + 2)]
)
WEIGHTS = _UP_TO.sum(axis=1)
"""From the values at the nodes to their integral over ``x``."""
SLOPES = chebyshev.chebder(_TO_SERIES, axis=1) @ chebyshev.chebvander(NODES, _DEGREE - 1).T
"""From the values at the nodes to their derivatives by ``x``."""

_PARTS = np.arange(4) / 4
_ROUNDING = 16 * np.finfo(float).eps
_NOISY_FROM = 300
"""So many rough panels at once may be the noise of a function, which no cut removes."""
_NOISE = 1e-10
"""The error, as a share of all people, that is then accepted in a panel."""
_MOST_ROUGH = 2**15
_CHUNK = 2048
"""The coefficients for so many ages stay in the processor's cache."""


class Panels(NamedTuple):
    """Each panel holds the ages from ``low`` up to, but not including, ``high``."""

    low: Array
    high: Array

    @property
    def widths(self) -> Array:
        """In log age."""
        return np.log1p((self.high - self.low) / self.low)

    def ages(self) -> Array:
        """By panel and node."""
        ages = self.low[:, None] * np.exp(self.widths[:, None] * ((NODES + 1) / 2))
        ages[:, -1] = self.high
        return np.minimum(ages, np.nextafter(self.high, 0)[:, None])

    def error(self, values: Array) -> Array:
        """How far values by panel and node are from a polynomial, beyond the rounding of ages."""
        highest = np.abs(values @ _TO_SERIES[:, -2:])
        # A jump is never put down to rounding, however narrow its panel.
        rounding = np.minimum(_ROUNDING / self.widths, 1e-3)
        spread = np.abs(values[..., -1] - values[..., 0])
        return highest[..., 0] + highest[..., 1] - rounding * spread


def refined(
    edges: Array,
    sample: Callable[[Panels], Array],
    errors: Callable[[Panels, Array], Array],
) -> tuple[Panels, Array]:
    """Cut the panels between ``edges`` until all of them fit. Return them with their samples.

    Args:
        edges: Sorted ages above 0.
        sample: It gives an array whose last two axes are by panel and node.
        errors: By panel, 0 if it fits, and else its error as a share of all people.
    """
    panels = Panels(edges[:-1], edges[1:])
    samples = sample(panels)
    while True:
        error = errors(panels, samples)
        rough = (error > 0) & (np.nextafter(panels.low, np.inf) < panels.high)
        if np.count_nonzero(rough) > _NOISY_FROM:
            rough &= error > _NOISE
        if not rough.any():
            return panels, samples
        if np.count_nonzero(rough) > _MOST_ROUGH:
            raise ModelError(
                "A function of age is too rough to integrate over all the ages that people reach.",
                "Smooth it, or let it become constant at some age.",
            )
        cuts = _cuts(Panels(panels.low[rough], panels.high[rough]))
        edges = np.union1d(edges, cuts)
        kept, panels = panels.low[~rough], Panels(edges[:-1], edges[1:])
        is_new = ~np.isin(panels.low, kept)
        merged = np.empty((*samples.shape[:-2], is_new.size, NODES.size))
        merged[..., ~is_new, :] = samples[..., ~rough, :]
        merged[..., is_new, :] = sample(Panels(panels.low[is_new], panels.high[is_new]))
        samples = merged


def _cuts(panels: Panels) -> Array:
    low = panels.low[:, None]
    return low + low * np.expm1(panels.widths[:, None] * _PARTS)


class Integral:
    """The integral over ``x`` of some samples, for any age within the panels.

    Args:
        panels: They must adjoin.
        samples: By panel and node.
        offsets: By panel, what is added to the integral within it.
        onward: Integrate from the age to the end of its panel, and not from the start to the age.
    """

    def __init__(self, panels: Panels, samples: Array, offsets: Array, onward: bool) -> None:
        self._low, self._scale = panels.low, 2 / panels.widths
        self._powers = (samples @ (_ONWARD if onward else _UP_TO) @ _TO_POWERS).T.copy()
        self._powers[0] += offsets

    def __call__(self, ages: Array) -> Array:
        """At a flat array of ages. One outside the panels counts as their nearer end."""
        ages = np.maximum(ages, self._low[0])
        panel = self._low.searchsorted(ages, side="right") - 1
        x = np.minimum(np.log(ages / self._low[panel]) * self._scale[panel] - 1, 1.0)
        values = np.empty(ages.size)
        for first in range(0, ages.size, _CHUNK):
            chunk = slice(first, first + _CHUNK)
            total, *lower = self._powers.take(panel[chunk], axis=1)[::-1]
            own = x[chunk]
            for coefficients in lower:
                total *= own
                total += coefficients
            values[chunk] = total
        return values
