"""All the priors together, as a map from independent normal coordinates to the values.

The coordinates are, in order: the scores of the *hyperparameters*, which are the walks' ``sd`` and
the noise's parameters; the scores of the other parameters; and the steps of the walks, on the scale
of the logarithm. A score has the prior N(0, 1), and a step N(0, sd²).
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from fracomp.autodiff import Function, SparseMap, Variable
from fracomp.autodiff.in_python import with_slopes
from fracomp.autodiff.variable import concatenate, linear
from fracomp.inference.bayes.priors import Prior, RandomWalk, record_quantiles
from fracomp.inference.transform import Between, Transform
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
        steps: For each walk, where its steps stand among the coordinates.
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
        counts = [walk.levels.stop - walk.levels.start - 1 for walk in walks]
        ends = np.cumsum([len(free), *counts]).tolist()
        self.size, self.steps = ends[-1], list(map(slice, ends, ends[1:]))
        self._of_scores = Function(partial(record_quantiles, self.priors), len(free))
        self._function = Function.of_method(self.record, self.size)

    def __call__(self, coordinates: Array) -> Array:
        """Return the values, and after them the logarithm of the weight that ``placed`` gives."""
        return self._function(coordinates)

    def jacobian(self, coordinates: Array) -> Array:
        """Return the derivatives of those, by value and coordinate."""
        return self._function.jacobian(coordinates).T

    def values(self, coordinates: Array) -> Array:
        return self(coordinates)[:-1]

    def record(self, coordinates: Variable) -> Variable:
        """As a call, within a function that is being recorded."""
        values = self._record_scores(coordinates[: len(self.places)])
        for walk, steps in zip(self.walks, self.steps, strict=True):
            start, stop = walk.levels.start, walk.levels.stop
            first, level = (walk.link(values[place : place + 1]) for place in (start, walk.level))
            gaps = concatenate([first - level, coordinates[steps]])
            levels = walk.unlink(level + gaps.running_sum(float(walk.rule.persistence)))
            values = concatenate([values[:start], levels, values[stop:]])
        return values

    def _record_scores(self, scores: Variable) -> Variable:
        """Record the values that the scores set, and the fixed ones."""
        if not self._seconds:
            shape = self._fixed.size, scores.size
            placing = SparseMap.of(np.array(self.places, int), np.arange(scores.size), 1.0, shape)
            return linear(
                shape[:1], [(placing, record_quantiles(self.priors, scores))], self._fixed
            )
        # A prior that is cut down anew for each point needs scipy.
        placed = lru_cache(1)(lambda key: self.placed(np.frombuffer(key)))
        return with_slopes(
            scores,
            self._fixed.shape,
            value=lambda: placed(scores.value.tobytes())[0],
            places=range(scores.size),
            slope=lambda place: placed(scores.value.tobytes())[1][:, place],
        )

    def hyperparameters(self, hyper: Array) -> Array:
        """The values, of which only these and the fixed ones are filled in."""
        values, scores = self._fixed.copy(), np.zeros(len(self.places))
        scores[: self.hyper] = hyper
        values[self.places[: self.hyper]] = self._of_scores(scores)[: self.hyper]
        return values

    def precisions(self, hyper: Array) -> Array:
        """Those of the coordinates after the hyperparameters."""
        found, values = np.ones(self.size), self.hyperparameters(hyper)
        for walk, steps in zip(self.walks, self.steps, strict=True):
            found[steps] = values[walk.sd] ** -2
        return found[self.hyper :]

    def _separately(self, coordinates: Array) -> tuple[Array, Array]:
        values = self._of_scores(coordinates)
        return values, self._of_scores.gradient(coordinates, np.ones(values.size))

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
