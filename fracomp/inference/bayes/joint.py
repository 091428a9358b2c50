"""All the priors together, as a map from independent normal coordinates to the values.

The coordinates are, in order: the scores of the *hyperparameters*, which are the walks' ``sd`` and
the noise's parameters; the scores of the other parameters; and the steps of the walks, on the scale
of the logarithm. A score has the prior N(0, 1), and a step N(0, sd²).
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fracomp.inference.bayes.priors import Prior, RandomWalk
from fracomp.inference.transform import Between, PullBack, Transform
from fracomp.support.arrays import Array


class Walk(NamedTuple):
    """A random walk, and where its parts stand among the values."""

    rule: RandomWalk
    levels: slice
    sd: int
    level: int

    def link(self, values: Any) -> Any:
        """The scale on which its steps are normal."""
        upper = self.rule.upper
        return np.log(values if upper is None else values / (upper - values))

    def unlink(self, linked: Any) -> Any:
        upper = self.rule.upper
        return np.exp(linked) if upper is None else upper / (1 + np.exp(-linked))

    def stretch(self, values: Any) -> Any:
        """The derivative of ``unlink``."""
        return values if self.rule.upper is None else values * (1 - values / self.rule.upper)


class JointPrior(Transform):
    """The transform of a posterior. Each score sets a value by the quantiles of its prior.

    Args:
        names: Those of the values.
        priors: By the place of a value, its prior or its fixed number. A walk's later levels have
            neither.
        hyper: The places of the hyperparameters.
        ordered: Places ``(a, b)`` whose values must obey a ≤ b ≤ a + 1. The prior is the product
            of the two, cut down to that.

    Attributes:
        places: That of each score's value.
        hyper: How many of the coordinates are hyperparameters.
    """

    def __init__(
        self,
        names: Sequence[str],
        priors: Mapping[int, Prior | float],
        walks: Sequence[Walk],
        hyper: Sequence[int],
        ordered: Sequence[tuple[int, int]],
    ) -> None:
        self.names, self.walks = tuple(names), walks
        free = {place: own for place, own in priors.items() if isinstance(own, Prior)}
        self.fixed = {place: own for place, own in priors.items() if not isinstance(own, Prior)}
        places = sorted(free, key=lambda place: place not in hyper)
        self.priors, self.hyper = [free[place] for place in places], len(free.keys() & hyper)
        fixed = np.array([self.fixed.get(place, 0.0) for place in range(len(names))])
        low, high = np.reshape([(own.low, own.high) for own in self.priors], (-1, 2)).T
        super().__init__(places, fixed, low, high, ordered)
        self.size, self._steps = len(free), []
        for walk in walks:
            lags = np.arange(walk.levels.stop - walk.levels.start)
            # How the first level, and then each step, carries over to each level.
            carried = np.tril(float(walk.rule.persistence) ** np.abs(lags[:, None] - lags))
            self._steps.append((slice(self.size, self.size + lags.size - 1), carried))
            self.size += lags.size - 1

    def precisions(self, hyper: Array) -> tuple[Array, Array]:
        """Of the coordinates after the hyperparameters, with their derivatives by those."""
        found, slopes = np.ones(self.size), np.zeros((self.hyper, self.size))
        for walk, (steps, _) in zip(self.walks, self._steps, strict=True):
            if walk.sd in self.fixed:
                found[steps] = self._fixed[walk.sd] ** -2
            else:
                index = self.places.index(walk.sd)
                sd, slope = np.array(self.priors[index](float(hyper[index])))
                found[steps], slopes[index, steps] = sd**-2, -2 * slope / sd**3
        return found[self.hyper :], slopes[:, self.hyper :]

    def hyperparameters(self, hyper: Array) -> Array:
        """The values, of which only these and the fixed ones are filled in."""
        values = self._fixed.copy()
        for place, prior, score in zip(self.places, self.priors, hyper.tolist(), strict=False):
            values[place] = prior(score)[0]
        return values

    def __call__(self, coordinates: Array) -> tuple[Array, PullBack]:
        scores = len(self.places)
        values, to_scores = super().__call__(coordinates[:scores])
        for walk, (steps, carried) in zip(self.walks, self._steps, strict=True):
            first, level = walk.link(values[walk.levels.start]), walk.link(values[walk.level])
            linked = level + carried[:, 0] * (first - level) + carried[:, 1:] @ coordinates[steps]
            values[walk.levels] = walk.unlink(linked)

        def pull_back(by_values: Array) -> Array:
            by_coordinates = np.empty((self.size, *by_values.shape[1:]))
            for walk, (steps, carried) in zip(self.walks, self._steps, strict=True):
                stretch = walk.stretch(values[walk.levels])
                by_linked = (by_values[walk.levels].T * stretch).T
                by_steps = carried.T @ by_linked
                by_coordinates[steps], by_level = by_steps[1:], by_linked.sum(axis=0) - by_steps[0]
                by_values[walk.levels.start] = by_steps[0] / stretch[0]
                by_values[walk.level] += by_level / walk.stretch(values[walk.level])
            by_coordinates[:scores] = to_scores(by_values)
            return by_coordinates

        return values, pull_back

    def _separately(self, coordinates: Array) -> tuple[Array, Array]:
        pairs = zip(self.priors, coordinates.tolist(), strict=True)
        found = np.array([prior(score) for prior, score in pairs]).reshape(-1, 2)
        return found[:, 0], found[:, 1]

    def _between(self, index: int, coordinate: float, floor: float, ceiling: float) -> Between:
        """The score gives a quantile of the prior, once that is cut to the range."""
        prior, share = self.priors[index], math.erfc(-coordinate / math.sqrt(2)) / 2
        below, up_to = prior.cdf(np.array([floor, ceiling]))
        mass = up_to - below
        value = np.clip(prior.ppf(below + mass * share), floor, ceiling)
        at_floor, at_ceiling, density = prior.pdf(np.array([floor, ceiling, value]))
        normal = math.exp(-coordinate * coordinate / 2) / math.sqrt(2 * math.pi)
        return Between(
            value=value,
            slope=mass * normal / density,
            by_ends=(at_floor * (1 - share) / density, at_ceiling * share / density),
            log_weight=np.log(mass),
            weight_by_ends=(-at_floor / mass, at_ceiling / mass),
        )
