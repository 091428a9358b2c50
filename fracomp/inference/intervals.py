"""Intervals, from the curvature of the likelihood at its optimum or by its profiles.

The profile of a parameter is the least cost with that parameter held. An interval ends where the
root z = √(2 × its rise) reaches a threshold. z is nearly linear, so a few secants find that.
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from fracomp.inference.objective import Objective
from fracomp.inference.problem import Optimum
from fracomp.parallel.executors import run_tasks
from fracomp.support.arrays import Array
from fracomp.support.errors import SolverError

Intervals = dict[str, tuple[float, float]]
_BISECTIONS = 40
_MOST_PROBES = 40
"""So many points of a profile are tried for each end."""
_CLOSE_ENOUGH = 0.004
"""An end is found once z is within this share of its threshold."""
_JUMP = 2e-3
"""A bracket that is narrower than this share of the step holds a jump of the profile."""
_LONGEST_FIRST_STEP = 0.1
"""As a share of the parameter's range."""


class Curvature(NamedTuple):
    """The shape of the likelihood at its optimum, to first order in the residuals."""

    point: Array
    noise: Array
    residuals: Array
    jacobian: Array
    """That of the residuals, in the unit cube."""
    covariance: Array
    """Of each parameter's share of its range."""


def curvature_at(objective: Objective, optimum: Optimum, noise: Array) -> Curvature:
    space, point, values = objective.space, optimum.point, optimum.values
    if (found := objective.residuals(noise, point)) is None:
        raise SolverError(f"The optimum, {objective.describe(values)}, cannot be solved again.")
    jacobian = found.slopes.jacobian()
    # A parameter that changes nothing to first order may do so to second, as c does in c² at 0.
    for index in np.flatnonzero(np.linalg.norm(jacobian, axis=0) < 4):
        step = (1e-3 if point[index] < 0.5 else -1e-3) * np.eye(point.size)[index]
        if (beside := objective.residuals(noise, point + step)) is not None:
            jacobian[:, index] = (beside.values - found.values) / step[index]
    # On data with no noise, the error of the Jacobian would pass for information.
    trusted = 1 / (1e-4 * objective.noise.precision(noise)[1]).max(initial=1)
    _, sizes, axes = np.linalg.svd(np.linalg.qr(trusted * jacobian, mode="r"), full_matrices=False)
    to_shares = objective.slopes(point) / space.stretch(values)[:, None]
    spread = to_shares @ axes.T / np.maximum(sizes, 1e-2)
    return Curvature(point, noise, found.values, jacobian, spread @ spread.T)


def laplace_intervals(
    objective: Objective, values: Array, covariance: Array, level: float
) -> Intervals:
    """From the normal distribution with the Gauss–Newton curvature, cut to the valid values."""
    space, errors = objective.space, np.sqrt(np.diag(covariance))
    reach = objective.noise.quantile(level, objective.freedom) * errors * space.stretch(values)
    reach[errors > 1] = np.inf  # The data says nothing of it, on whatever scale.
    low, high = ((values + sign * reach).clip(space.low, space.high) for sign in (-1, 1))
    return {
        name: (
            _last_valid(objective, values, index, low[index]),
            _last_valid(objective, values, index, high[index]),
        )
        for index, name in enumerate(objective.names)
    }


def widened(objective: Objective, values: Array, intervals: Intervals, ratios: Array) -> Intervals:
    """Move each end so many times further from its estimate, as far as the values are valid."""
    space, found = objective.space, {}
    for index, (name, ends) in enumerate(intervals.items()):
        further = values[index] + ratios[index] * (np.array(ends) - values[index])
        low, high = further.clip(space.low[index], space.high[index])
        found[name] = (
            _last_valid(objective, values, index, low),
            _last_valid(objective, values, index, high),
        )
    return found


def _last_valid(objective: Objective, values: Array, index: int, end: float) -> float:
    """Return ``end`` or, if the model refuses it, the furthest value towards it that is valid."""
    if any(index in pair for pair in objective.space.ordered):
        return float(end)  # Its partner can make room for it.
    trial, inside = values.copy(), values[index]
    trial[index] = end
    if objective.is_valid(trial):
        return float(end)
    for _ in range(_BISECTIONS):
        trial[index] = (inside + end) / 2
        inside, end = (trial[index], end) if objective.is_valid(trial) else (inside, trial[index])
    return float(inside)


class _Point(NamedTuple):
    """A point of a profile: each value's share of its range, and the root z of the rise."""

    shares: Array
    z: float


class _End(NamedTuple):
    """One end of an interval, the best fit met on the way, and why the end may be wrong."""

    value: float
    best: Optimum
    trouble: str = ""


def profile_intervals(
    objective: Objective, optima: list[Optimum], covariance: Array, level: float, executor: Any
) -> tuple[Intervals, list[str]]:
    """The intervals, and anything that makes them doubtful."""
    target = math.sqrt(objective.noise.threshold(level, objective.freedom))
    sides = [(index, sign) for index in range(objective.space.size) for sign in (-1, 1)]
    task = partial(find_end, objective, optima, covariance, target)
    ends = run_tasks(task, sides, executor=executor, label="Profiling")
    doubts = [
        f"The {'lower' if sign < 0 else 'upper'} end of the interval of {objective.names[index]!r} "
        f"may lie further out: {end.trouble}."
        for (index, sign), end in zip(sides, ends, strict=True)
        if end.trouble
    ]
    doubts += doubts_of_better_fit(objective, optima[0], (end.best for end in ends))
    pairs = zip(objective.names, ends[::2], ends[1::2], strict=True)
    return {name: (low.value, high.value) for name, low, high in pairs}, doubts


def doubts_of_better_fit(
    objective: Objective, optimum: Optimum, met: Iterable[Optimum]
) -> Iterator[str]:
    """Speak up if one of the fits that a profile has ``met`` is better than the ``optimum``."""
    best = min(met, key=lambda other: other.cost)
    moved = np.abs(objective.space.shares(best.values) - objective.space.shares(optimum.values))
    if best.cost < optimum.cost - 0.1 and moved.max() > 1e-4:
        yield (
            f"Profiling found a better fit, at {objective.describe(best.values)}. "
            "Fit again from a model with those values, or with more starts."
        )


def best_holding(objective: Objective, index: int, value: float, guesses: list[Array]) -> Optimum:
    """Hold one parameter, and descend from the best guess. A guess holds each value's share."""
    space = objective.space
    held = attrs.evolve(objective, space=space.holding(index, value))
    starts = [held.space.values(held.space.point(space.spread(guess))) for guess in guesses]
    return held.descend(held.space.point(min(starts, key=objective.cost)), 40, 1e-6)


def find_end(
    objective: Objective,
    optima: list[Optimum],
    covariance: Array,
    target: float,
    side: tuple[int, int],
) -> _End:
    """``side`` holds the parameter's index, and -1 for the lower end or 1 for the upper."""
    return _Profile(objective, optima, covariance, target, *side).end()


class _Profile:
    """Follows one parameter's profile outwards until z passes ``target``, and closes in on that.

    Attributes:
        inside: The outermost point that is known to lie within the interval.
        outside: The innermost point that is known to lie beyond it, once there is one.
        direction: How all the shares move with this parameter's.
        step: How far out the next probe goes, while nothing is known to lie outside.
        best: The best fit that has been met.
    """

    def __init__(
        self,
        objective: Objective,
        optima: list[Optimum],
        covariance: Array,
        target: float,
        index: int,
        sign: int,
    ) -> None:
        self.objective, self.target, self.index, self.sign = objective, target, index, sign
        self.best, self._least_cost = optima[0], optima[0].cost
        # Another optimum that fits about as well belongs inside the interval.
        rivals = [point for point in map(self._point_of, optima) if point.z < target]
        self.inside = max(rivals, key=lambda point: sign * point.shares[index] - 1e-3 * point.z)
        self.outside: _Point | None = None
        variance = max(covariance[index, index], 1e-30)
        self.direction = covariance[index] / variance
        self.step = min((target - self.inside.z) * math.sqrt(variance), _LONGEST_FIRST_STEP)

    def end(self) -> _End:
        for _ in range(_MOST_PROBES):
            here = self.inside.shares[self.index]
            if here == (1 if self.sign > 0 else 0):  # The bound ends the interval.
                return self._end_at(here)
            share, is_at_jump = self._next_share()
            point = self._probe(share)
            if abs(point.z - self.target) < _CLOSE_ENOUGH * self.target:
                return self._end_at(share)
            if point.z <= self.target:
                self._move_out(point, is_at_jump)
            elif is_at_jump:
                is_unsolved = point.z == math.inf
                return self._end_at(share, "the model cannot be solved beyond it" * is_unsolved)
            else:
                self.outside = point
        last = self.outside or self.inside
        return self._end_at(last.shares[self.index], "its profile is too rough to follow")

    def _end_at(self, share: float, trouble: str = "") -> _End:
        return _End(self.objective.space.value(self.index, share), self.best, trouble)

    def _point_of(self, optimum: Optimum) -> _Point:
        rise = max(optimum.cost - self._least_cost, 0)
        return _Point(self.objective.space.shares(optimum.values), math.sqrt(2 * rise))

    def _next_share(self) -> tuple[float, bool]:
        """Return where to probe, and whether the profile seems to jump just before there."""
        inside, outside, here = self.inside, self.outside, self.inside.shares[self.index]
        if outside is None:
            return min(max(here + self.sign * self.step, 0.0), 1.0), False
        width = outside.shares[self.index] - here
        if abs(width) < _JUMP * self.step:
            # A descent from afar may have stuck, so a jump is tried again from next to it.
            return here + width, True
        part = (self.target - inside.z) / (outside.z - inside.z) if outside.z < math.inf else 0.5
        return here + width * min(max(part, 0.1), 0.95), False

    def _probe(self, share: float) -> _Point:
        """Hold the parameter at this share of its range, and descend from the best guess."""
        objective, space, index = self.objective, self.objective.space, self.index
        start, distance = self.inside.shares, share - self.inside.shares[index]
        guesses = [start + self.direction * distance, start]
        if self.outside is not None and self.outside.z < math.inf:
            across = self.outside.shares - start
            guesses.append(start + across / across[index] * distance)
        found = best_holding(objective, index, space.value(index, share), guesses)
        self.best = min(self.best, found, key=lambda optimum: optimum.cost)
        point = self._point_of(found)
        point.shares[index] = share
        return point

    def _move_out(self, point: _Point, is_at_jump: bool) -> None:
        """Take a point that lies within the interval as the new ``inside``."""
        distance = point.shares[self.index] - self.inside.shares[self.index]
        if self.outside is None or is_at_jump:
            # The secant to the target gives the next step, which may at most triple.
            gain = max(point.z - self.inside.z, 1e-9)
            self.step = max(abs(distance), 1e-12) * min((self.target - point.z) / gain, 3)
            self.outside = None
        if distance:
            self.direction = (point.shares - self.inside.shares) / distance
        self.inside = point
