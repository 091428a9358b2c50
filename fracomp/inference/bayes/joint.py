"""All the priors together, as a map from independent normal coordinates to the values.

The coordinates are, in order: the scores of the *hyperparameters*, which are each ``sd`` of a walk
or a pool, and the noise's parameters; the scores of the other parameters; the steps of the walks;
and the steps by which the groups of each pool leave its centre. Steps are on the scale of the
logarithm. A score has the prior N(0, 1), and a step N(0, sd²).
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


def link(values: Any, upper: float | None) -> Any:
    """Return values on the scale where steps are normal: the logarithm, or that of the odds."""
    return np.log(values if upper is None else values / (upper - values))


def unlink(linked: Any, upper: float | None) -> Any:
    return np.exp(linked) if upper is None else upper / (1 + np.exp(-linked))


class Pool(NamedTuple):
    """Values by group that scatter about a shared one, and where they stand among the values.

    A pooled parameter has one centre. A walk by group has one for each level of the shared walk,
    and a group keeps the share ``persistence`` of its distance from one to the next.
    """

    centres: slice
    entries: slice
    """They go by centre, and then by group."""
    sd: int
    upper: float | None
    persistence: float = 0.0

    @property
    def groups(self) -> int:
        return (self.entries.stop - self.entries.start) // (self.centres.stop - self.centres.start)

    def record(self, values: Variable, steps: Variable) -> Variable:
        """Return the values, with the entries filled in."""
        groups = self.groups
        gaps = [steps[:groups]]
        for start in range(groups, steps.size, groups):
            gaps.append(self.persistence * gaps[-1] + steps[start : start + groups])
        centres = link(values[self.centres], self.upper).reshape(-1, 1)
        entries = unlink(centres + concatenate(gaps).reshape(-1, groups), self.upper)
        return replaced(values, self.entries, entries.reshape(-1))


class Walk(NamedTuple):
    """A random walk, and where its parts stand among the values."""

    rule: RandomWalk
    levels: slice
    sd: int
    level: int
    pool: Pool | None = None
    """The groups' own walks, if they have them."""

    @property
    def in_model(self) -> slice:
        """The levels that the model takes."""
        return self.levels if self.pool is None else self.pool.entries

    @property
    def strands(self) -> int:
        """How many steps lead to each level: the shared one, and one for each group's own walk."""
        return 1 if self.pool is None else 1 + self.pool.groups

    def record(self, values: Variable, steps: Variable) -> Variable:
        """Return the values, with the later levels filled in."""
        upper, places = self.rule.upper, (self.levels.start, self.level)
        first, level = (link(values[place : place + 1], upper) for place in places)
        gaps = concatenate([first - level, steps]).running_sum(float(self.rule.persistence))
        return replaced(values, self.levels, unlink(level + gaps, upper))

    def carried_on(self, values: Array, steps: Sequence[Array]) -> Array:
        """Return, by draw, the values that would follow those ``in_model``.

        Args:
            values: By draw and name.
            steps: For each further level, standard normal numbers by strand and draw.
        """
        upper, kept, pool = self.rule.upper, self.rule.persistence, self.pool
        with np.errstate(all="ignore"):  # A level that overflows makes its draw invalid.
            level = link(values[:, self.level], upper)
            last = link(values[:, self.levels.stop - 1], upper)
            if pool is not None:  # Both walks have one persistence, so their sum has it too.
                last = link(values[:, pool.entries][:, -pool.groups :].T, upper)
            gaps = [last - level]
            for step in steps:
                change = values[:, self.sd] * step[0]
                if pool is not None:
                    change = change + values[:, pool.sd] * step[1:]
                gaps.append(kept * gaps[-1] + change)
            return unlink(level + np.vstack(gaps[1:]), upper).T


def replaced(values: Variable, places: slice, new: Variable) -> Variable:
    """Return the values, with new ones at these places."""
    return concatenate([values[: places.start], new, values[places.stop :]])


class JointPrior(Transform):
    """The transform of a posterior. Each score sets a value by the quantiles of its prior.

    Args:
        names: Those of the values.
        priors: By the place of a value, its prior or its fixed number. A walk's later levels and
            a pool's entries have neither.
        hyper: The places of the hyperparameters.
        ordered: Places ``(a, b)`` whose values must obey a ≤ b ≤ a + 1. The prior is the product
            of the two, cut down to that.
        pools: Those of the pooled parameters, and of the walks that go by group.

    Attributes:
        places: That of each score's value.
        hyper: How many of the coordinates are hyperparameters.
        steps: For each walk and then each pool, where its steps stand among the coordinates.
        sds: For each of those, the place of its ``sd`` among the values.
    """

    def __init__(
        self,
        names: Sequence[str],
        priors: Mapping[int, Prior | float],
        walks: Sequence[Walk],
        hyper: Sequence[int],
        ordered: Sequence[tuple[int, int]],
        pools: Sequence[Pool] = (),
    ) -> None:
        self.names, self.walks, self.pools = tuple(names), walks, pools
        self.sds = [walk.sd for walk in walks] + [pool.sd for pool in pools]
        free = {place: own for place, own in priors.items() if isinstance(own, Prior)}
        self.fixed = {place: own for place, own in priors.items() if not isinstance(own, Prior)}
        places = sorted(free, key=lambda place: place not in hyper)
        self.priors, self.hyper = [free[place] for place in places], len(free.keys() & hyper)
        fixed = np.array([self.fixed.get(place, 0.0) for place in range(len(names))])
        low, high = np.reshape([(own.low, own.high) for own in self.priors], (-1, 2)).T
        # A pool's entry has no score to keep in order. The model's own check cuts its prior.
        super().__init__(places, fixed, low, high, [own for own in ordered if {*own} <= {*free}])
        counts = [walk.levels.stop - walk.levels.start - 1 for walk in walks]
        counts += [pool.entries.stop - pool.entries.start for pool in pools]
        ends = np.cumsum([len(free), *counts]).tolist()
        self.size, self.steps = ends[-1], list(map(slice, ends, ends[1:]))
        self._of_scores = Function(partial(record_quantiles, self.priors), len(free))
        self._function = Function.of_method(self.record, self.size)

    @property
    def owners(self) -> list[int]:
        """For each coordinate, the place of the value that it sets, or that it is the step to."""
        every = range(len(self.names))
        levels = (place for walk in self.walks for place in every[walk.levels][1:])
        entries = (place for pool in self.pools for place in every[pool.entries])
        return [*self.places, *levels, *entries]

    def __call__(self, coordinates: Array) -> Array:
        """Return the values, and after them the logarithm of the weight that ``placed`` gives."""
        return self._function(coordinates)

    def jacobian(self, coordinates: Array) -> Array:
        """Return the derivatives of those, by value and coordinate."""
        groups = np.zeros(len(self.names) + 1, np.int64)
        for pool in self.pools:
            groups[pool.entries] = 1 + np.arange(groups[pool.entries].size) % pool.groups
        return self._function.jacobian(coordinates, groups).T

    def tangent(self, coordinates: Array, step: Array) -> Array:
        return self._function.tangent(coordinates, step)

    def gradient(self, coordinates: Array, by_values: Array) -> Array:
        """``by_values`` holds the derivatives by the first so many values."""
        weights = np.pad(by_values, (0, len(self.names) + 1 - by_values.size))
        return self._function.gradient(coordinates, weights)

    def values(self, coordinates: Array) -> Array:
        return self(coordinates)[:-1]

    def record(self, coordinates: Variable) -> Variable:
        """As a call, within a function that is being recorded."""
        values = self._record_scores(coordinates[: len(self.places)])
        parts: list[Walk | Pool] = [*self.walks, *self.pools]
        for part, steps in zip(parts, self.steps, strict=True):
            values = part.record(values, coordinates[steps])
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
        for sd, steps in zip(self.sds, self.steps, strict=True):
            found[steps] = values[sd] ** -2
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
