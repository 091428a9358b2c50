"""A few cases under periodic rates: their linear equations, and the solution for rates alone."""

import abc
import functools

import numpy as np

from fracomp.analysis.next_generation import NextGeneration
from fracomp.analysis.seasons import INTEGRALS, Cycle
from fracomp.support.arrays import Array

HOLD = "Give at= to hold the rates at one time, or solve the model."
AIM = 1e-9
"""The share of an answer to which two resolutions should agree."""
# R0 is sought within 4 to this power of the number for the mean rates.
_MOST_STRIDES = 10


class Unresolved(Exception):
    """This method gives no answer at this resolution."""


class SeasonalCases(abc.ABC):
    """A few cases through one period.

    Attributes:
        mean: The next generation at the mean rates.
        new, onward: By lag, the entries to each stay that each sum causes, at the cycle's times.
        hazard: By time and sum. Moves count as a hazard and a way onward, unless they keep an age.
        aged_moves: The head counts of those that do, and their matrix by time.
    """

    def __init__(self, generation: NextGeneration, cycle: Cycle) -> None:
        self.cycle, self.network = cycle, (network := generation.network)
        self.mean, self.owner = generation.averaged(cycle.weights), generation.owner
        self.new = {lag: pair.new for lag, pair in generation.couplings.items()}
        self.onward = {lag: pair.onward.copy() for lag, pair in generation.couplings.items()}
        self.hazard = generation.discount.copy()
        self.aged_moves: dict[int, Array] = {}
        index, self.group = np.divmod(generation.sums, network.width)
        self.stay, states = network.owner[index], np.zeros((cycle.times.size, *network.shape))
        for move in network.transfers(generation.held(), states):
            hazard = np.broadcast_to(move.hazard, (cycle.times.size, network.width))
            for stay in np.intersect1d(self.stay, network.system.stays_of[move.source]).tolist():
                heads, arrivals = np.flatnonzero(index == stay), move.destinations * hazard[:, None]
                if move.keeps_age:
                    leaving = np.eye(network.width) * hazard[:, None]
                    self.aged_moves[stay] = self.aged_moves.get(stay, 0) + arrivals - leaving
                else:
                    self.hazard[:, heads] += hazard
                    self.onward[0.0][:, heads[:, None], heads] += arrivals

    @abc.abstractmethod
    def excess(self, transmission: float) -> float:
        """Return a number that is positive if cases grow, with new infections times a factor."""

    @abc.abstractmethod
    def growth_rate(self) -> float:
        """Return the Floquet exponent."""

    def r0(self) -> float:
        guess = float(self.mean.spectral_radii()[0])
        return self._threshold(guess) if 0 < guess < np.inf else guess

    def _threshold(self, guess: float) -> float:
        """Return the number by which new infections must be divided to leave no ``excess``."""
        from scipy.optimize import brentq

        @functools.cache
        def excess(log: float) -> float:
            if np.isnan(found := self.excess(float(np.exp(-log)))):
                raise Unresolved
            return found

        near = np.log(guess)
        stride = np.log(4) if excess(near) > 0 else -np.log(4)
        for _ in range(_MOST_STRIDES):
            if (excess(near + stride) > 0) != (stride > 0):
                return float(np.exp(brentq(excess, near, near + stride, xtol=AIM / 100)))
            near += stride
        raise Unresolved


class SteppedCases(SeasonalCases):
    """The ordinary equations of the sums, by one step of Radau's method on each panel."""

    def excess(self, transmission: float) -> float:
        """Return the Floquet exponent with that transmission."""
        forms = [transform.exponential for transform in self.mean.transforms]
        height, fading = np.array(forms).T
        # A head count that no infection uses may fall more slowly than the infection does.
        kept = np.flatnonzero(self.mean.carriers())
        entering = (transmission * self.new[0.0] + self.onward[0.0])[:, self.owner]
        slopes = height[:, None] * entering - (self.hazard + fading)[:, None] * np.eye(height.size)
        size, stages = kept.size, len(INTEGRALS)
        slopes = slopes[:, kept[:, None], kept].reshape(-1, stages, size, size)
        starts, period, growth = np.tile(np.eye(size), (stages, 1)), np.eye(size), 0.0
        for width, own in zip(self.cycle.widths, slopes, strict=True):
            blocks = width * INTEGRALS[:, None, :, None] * own.swapaxes(0, 1)
            coupled = blocks.reshape(len(starts), -1)
            period = np.linalg.solve(np.eye(len(starts)) - coupled, starts)[-size:] @ period
            largest = np.abs(period).max()
            period, growth = period / largest, growth + np.log(largest)
        return float(growth + np.log(np.abs(np.linalg.eigvals(period)).max())) / self.cycle.period

    def growth_rate(self) -> float:
        return self.excess(1.0)
