"""A few cases with memory under periodic rates, followed until each period is like the last.

This keeps its digits however far the cases rise and fall within a period. It ends in a few periods
if a generation is short beside one, which is just where a Fourier series fails.

The entries to each stay are a polynomial on each of some equal panels. Each sum, at each lag at
which it is read, is their convolution with its weight, by product integration.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.polynomial import legendre

from fracomp.analysis.euler_lotka import euler_lotka_root
from fracomp.analysis.laplace import LaplaceTransform
from fracomp.analysis.next_generation import NextGeneration
from fracomp.analysis.seasonal_cases import AIM, SeasonalCases, Unresolved
from fracomp.analysis.seasons import INTEGRALS, NODES, Cycle, lagrange
from fracomp.kernels import Headcount, Outflow
from fracomp.operators import Operator
from fracomp.support.arrays import Array

_MOST_PERIODS = 6
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(10)
# Cells shrink towards age 0, where a weight may be singular. These are in panels.
_YOUNG_AGES = 2.0 ** np.arange(-200, 3)
# Weights this far below the largest are dropped, so that the entries they reach cannot overflow.
_NEGLIGIBLE = 1e-200
# The entries are scaled to 1 again when they have changed by this factor.
_RESCALING = 1e30


class MarchedCases(SeasonalCases):
    """A *reading* is one sum at one lag."""

    def __init__(self, generation: NextGeneration, cycle: Cycle) -> None:
        super().__init__(generation, cycle)
        if self.aged_moves or not all(kind.power_law() for kind in self.network.symbol.kinds):
            raise Unresolved
        self.step, heads = cycle.period / cycle.size, np.arange(self.mean.size)
        if self.network.fractional:  # The weight is the operator's, and a hazard a negative entry.
            leak = self.network.symbol.leak[self.stay, self.group]
            self.onward[0.0][:, heads, heads] -= self.hazard - leak
            self.hazard[:] = 0.0
        new, onward = (np.concatenate(list(by.values()), axis=2) for by in (self.new, self.onward))
        read = np.flatnonzero(new.any(axis=(0, 1)) | onward.any(axis=(0, 1)))
        which, self.sums = np.divmod(read, self.owner.size)
        self.lags = np.array(list(self.new))[which]
        self.swing, lagged = self._swings()
        self.parts = [
            cycle.on_panels(part[..., read]) / lagged[:, :, None] for part in (new, onward)
        ]
        self._discount(0.0)

    def _swings(self) -> tuple[Array, Array]:
        """Return ``exp ∫ (λ − mean λ)`` by panel, node and reading: now, and its lag ago."""
        cycle = self.cycle
        varying = cycle.on_panels(self.hazard - cycle.mean(self.hazard))[..., self.sums]
        logs = self.step * INTEGRALS @ varying
        logs += (np.cumsum(logs[:, -1], axis=0) - logs[:, -1])[:, None]
        lagged = np.empty_like(logs)
        for reading, lag in enumerate(self.lags):
            back, basis = _panels_back(lag / self.step - NODES)
            earlier = logs[(np.arange(cycle.size)[:, None] - back) % cycle.size, :, reading]
            lagged[..., reading] = (earlier * basis).sum(axis=2)
        return np.exp(logs), np.exp(lagged)

    def _discount(self, z: float) -> None:
        """Find the weights of cases that are discounted at the rate ``z``."""
        rates = self.cycle.mean(self.hazard)[self.sums] + z
        sources = self.mean.transforms
        if self.network.fractional:
            sources = list(self.network.symbol.operators[self.stay, self.group])
        weights = cache(partial(_weights, self.step, _MOST_PERIODS * self.cycle.size))
        readings = zip(self.sums, rates, self.lags, strict=True)
        found = np.array(
            [np.exp(-z * lag) * weights(sources[i], rate, lag) for i, rate, lag in readings]
        )
        if not np.isfinite(found).all():
            raise Unresolved
        sizes = np.abs(found).max(axis=(0, 2, 3))
        reach = max(np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max()).max(), 1)
        self.present = found[:, 0]
        self.earlier = found[:, reach:0:-1].swapaxes(1, 2).reshape(len(found), NODES.size, -1)

    def _march(self, transmission: float) -> tuple[float, bool]:
        """Return the rate of growth over the last period, and whether it has settled."""
        panels, stays, nodes = self.cycle.size, self.mean.size, NODES.size
        causes, owner = transmission * self.parts[0] + self.parts[1], self.owner[self.sums]
        mine = np.eye(stays)[owner]
        within = np.einsum(
            "pisr,rij,pjr,rt->pisjt", causes, self.present, self.swing, mine, optimize=True
        )
        solvers = np.linalg.inv(np.eye(nodes * stays) - within.reshape(panels, nodes * stays, -1))
        entered = np.zeros((owner.size, (_MOST_PERIODS + 1) * panels * nodes))
        entered[:, : panels * nodes] = self.swing.reshape(-1, owner.size).T
        log_scale, before, rate = 0.0, np.zeros(stays), np.nan
        for period in range(1, _MOST_PERIODS + 1):
            logs = np.empty((panels, stays))
            for panel in range(panels):
                end = (period * panels + panel) * nodes
                past = entered[:, max(end - self.earlier.shape[2], 0) : end]
                sums = self.earlier[:, :, -past.shape[1] :] @ past[..., None]
                entries = solvers[panel] @ (causes[panel] @ sums.swapaxes(0, 1)).ravel()
                entries = entries.reshape(nodes, stays)
                entered[:, end : end + nodes] = (entries[:, owner] * self.swing[panel]).T
                size = np.abs(entries).sum(axis=0)
                logs[panel] = np.log(size) + log_scale
                if (largest := size.max()) > _RESCALING or 0 < largest < 1 / _RESCALING:
                    entered[:, end - past.shape[1] : end + nodes] /= largest
                    log_scale += np.log(largest)
            # Each stay has its own rate, so that a larger strain cannot hide a faster one.
            totals, last = np.logaddexp.reduce(logs, axis=0), rate
            rate = float(np.fmax.reduce(totals - before)) / self.cycle.period
            if period > 2 and abs(rate - last) <= AIM / 10 * max(abs(rate), 1 / self.cycle.period):
                return rate, True
            before = totals
        return rate, False

    def excess(self, transmission: float) -> float:
        with np.errstate(all="ignore"):
            return max(self._march(transmission)[0], -1 / self.step * np.log(_RESCALING))

    def _threshold(self, guess: float) -> float:
        """Far from it, the sign of a rate that has not settled is enough."""
        found = super()._threshold(guess)
        with np.errstate(all="ignore"):
            if not self._march(1 / found)[1]:
                raise Unresolved
        return found

    def growth_rate(self) -> float:
        """Cases fall no faster than with no transmission. A heavy tail shows that only late."""
        least = euler_lotka_root(self.mean, lambda z, yields: 0.0)
        with np.errstate(all="ignore"):
            rate, has_settled = self._march(1.0)
            if has_settled:
                return max(rate, least)
            if not 0 < (guess := self.mean.spectral_radii(least)[0]) < np.inf:
                raise Unresolved
            self._discount(least)
        if self._threshold(guess) > 1:
            raise Unresolved
        return least


def _panels_back(distance: Array) -> tuple[Array, Array]:
    """For times so many panels before one begins: how far back their own is, and its basis."""
    back = np.maximum(np.ceil(distance), 0).astype(int)
    return back, lagrange(back - distance)


def _weights(
    step: float, count: int, source: LaplaceTransform | Operator, rate: float, lag: float
) -> Array:
    """Return ``∫ g(a) exp(−rate a) ℓ(t − lag − a) da`` by panels back, node and basis."""
    function, breaks, at_once, by_parts = _weight_of(source)
    found = np.zeros((count + 1, NODES.size, NODES.size))
    for node, weights in zip(NODES, found.swapaxes(0, 1), strict=True):
        ends = step * (np.arange(count + 1) + node) - lag
        edges = np.unique(np.concatenate([[0.0], ends, breaks, step * _YOUNG_AGES]))
        edges = edges[(edges >= 0) & (edges <= ends[-1])]
        if edges.size < 2:
            raise Unresolved
        halves, back = np.diff(edges)[:, None] / 2, ends.searchsorted(edges[1:])
        ages = edges[:-1, None] + halves * (1 + _GAUSS_NODES)

        def basis(at: Array, own: Array = ends[back, None], order: int = 0) -> Array:
            return lagrange((own - at) / step, order) * np.exp(-rate * at)[..., None]

        factors = -rate * basis(ages) - basis(ages, order=1) / step if by_parts else basis(ages)
        cells = np.einsum("cg,cgj->cj", function(ages) * halves * _GAUSS_WEIGHTS, factors)
        if by_parts:
            left = np.append(1.0, function(edges[1:]))[:, None]
            cells += (
                left[:-1] * basis(edges[:-1, None])[:, 0] - left[1:] * basis(edges[1:, None])[:, 0]
            )
        cells[0] += at_once * basis(edges[:-1, None])[0, 0]
        np.add.at(weights, back, cells)
    return found


def _weight_of(
    source: LaplaceTransform | Operator,
) -> tuple[Callable[[Array], Array], Array, float, bool]:
    """Return a function of age, its breaks, its mass at age 0, and whether it is a survival.

    An outflow may have jumps, so it is integrated by parts against its survival.
    """
    if isinstance(source, Operator):
        scale, order, decay = source.power_law() or (0.0, 1.0, 0.0)

        def power(age: Array) -> Array:
            return scale * age ** (order - 1) * np.exp(-decay * age) / math.gamma(order)

        return power, np.empty(0), source.instantaneous(), False
    if form := source.exponential:
        return lambda age: form[0] * np.exp(-form[1] * age), np.empty(0), 0.0, False
    is_outflow = isinstance(source.weight, Outflow)
    weight = Headcount(source.weight.kernel) if is_outflow else source.weight
    return weight.values, weight.breaks(), 0.0, is_outflow
