"""What a fit minimises, and the descent from one point to the nearest optimum."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from fracomp.inference.likelihood import as_vector
from fracomp.inference.noise import Noise
from fracomp.inference.prediction import Predictor
from fracomp.inference.space import Space
from fracomp.support.arrays import Array
from fracomp.support.errors import Trial
from fracomp.support.progress import Progress

_FIRST_RADIUS = 0.5
_SHORTEST = 1e-12
"""A descent ends when its step, or the radius that bounds it, is as short as this."""
_CORRECTIONS = 3
_DAMPINGS = 2.0 ** np.arange(-90, 60)
_TIE = 1e5
"""Only the ratios of the weekdays' factors matter. A residual this stiff holds their mean at 1."""


class Optimum(NamedTuple):
    values: Array
    cost: float
    converged: bool = False


class Residuals(NamedTuple):
    values: Array
    jacobian: Callable[[], Array]
    """By the point in the unit cube. It is worked out only when a step is accepted."""
    means: Array

    @property
    def cost(self) -> float:
        return float(self.values @ self.values)


Watch = Callable[[Array, Array], None]
"""Is shown the point and the means at each step of a descent, and may raise to end it."""


@attrs.frozen(eq=False)
class Objective:
    """Minus a likelihood within bounds, at the most likely noise. It travels whole to a worker."""

    names: tuple[str, ...]
    predictor: Predictor
    noise: Noise
    space: Space

    @property
    def freedom(self) -> int:
        """The number of values that can be chosen independently."""
        return self.space.size - len(self.predictor.weeks)

    def cost(self, values: Array) -> float:
        """Infinite for a trial that fails."""
        found = self.predictor.attempt(values)
        with np.errstate(all="ignore"):
            return math.inf if found is None else self.noise.cost(found.means)

    def log_likelihood(self, values: Any = None, /, **named: float) -> float:
        """The log-likelihood of the free parameters, at the noise that is most likely for them.

        They are a sequence in the order of ``free``, a dict, or keywords. The result is minus
        infinity outside the bounds, for ``alpha > beta``, and where the model cannot be solved.
        """
        if values is None or isinstance(values, Mapping):
            values, named = {**(values or {}), **named}, {}
        numbers = as_vector(self.names, () if named else values)
        return -self.cost(numbers) if self.space.allows(numbers) else -math.inf

    def describe(self, values: Array) -> str:
        return ", ".join(f"{n}={v:.6g}" for n, v in zip(self.names, values, strict=True))

    def residuals(self, noise: Array | None, point: Array) -> Residuals | None:
        """At a point of the unit cube, or None if it fails. With no ``noise`` they are ratios."""
        values, weeks = self.space.values(point), self.predictor.weeks
        if (found := self.predictor.attempt(values)) is None:
            return None
        with np.errstate(all="ignore"):
            measure = (
                self.noise.ratios if noise is None else partial(self.noise.residuals, noise=noise)
            )
            residuals, slopes = measure(found.means)
            if not np.isfinite(residuals @ residuals):
                return None
        ties = np.zeros((len(weeks), values.size))
        for row, week in zip(ties, weeks, strict=True):
            row[week] = _TIE

        def jacobian() -> Array:
            by_values = np.vstack([slopes[:, None] * found.jacobian(), ties])
            # A slope may be infinite on a face of the cube, as that of a square root is at 0.
            return np.where(np.isfinite(by_values), by_values, 0) @ self.space.jacobian(point)

        return Residuals(np.append(residuals, ties @ (values - 1)), jacobian, found.means)

    def descend(
        self, values: Array, steps: int, ftol: float, watch: Watch | None = None
    ) -> Optimum:
        """Alternate between the parameters and the noise, which barely depend on each other."""
        noise, point = self.noise, self.space.point(values)
        if (found := self.predictor.attempt(self.space.values(point))) is None:
            return Optimum(values, math.inf)
        means, moving, converged = found.means, self.space.low < self.space.high, True
        own = noise.estimate(means)
        for _ in range(8 if moving.any() else 0):
            point, last, converged = minimise(
                partial(self.residuals, own), point, steps, ftol, moving, watch
            )
            means = means if last is None else last.means
            before, own = noise.log_density(means, own), noise.estimate(means)
            gain = noise.log_density(means, own) - before
            if noise.only_squares or gain < max(1e3 * ftol, 1e-5):
                break
            steps = max(steps // 2, 10)
        return Optimum(self.space.values(point), -noise.log_density(means, own), converged)


def minimise(
    function: Callable[[Array], Residuals | None],
    point: Array,
    steps: int,
    ftol: float,
    moving: Array | bool = True,
    watch: Watch | None = None,
) -> tuple[Array, Residuals | None, bool]:
    """Levenberg–Marquardt steps in the cube, for the coordinates that are ``moving``.

    An epidemic's parameters trade off along narrow, curved valleys. So a step that disappoints is
    solved again with the same Jacobian, allowing for what the linear model missed. That costs one
    solve and bends the step along the valley, where scipy's methods take many short ones.

    Returns the end point, its residuals, and whether it converged.
    """
    if (here := function(point)) is None:
        return point, None, False
    radius = _FIRST_RADIUS
    with Progress("Fitting", 1) as progress, np.errstate(all="ignore"):
        for _ in range(steps):
            if watch is not None:
                watch(point, here.means)
            with Trial() as beside:  # A kernel may be invalid on both sides of these values.
                jacobian = here.jacobian()
            if beside.failure:
                break
            gradient, gain = here.values @ jacobian, 0.0
            free = moving & np.where(gradient > 0, point > 0, point < 1) & jacobian.any(axis=0)
            while gain <= 0:
                progress.update(0)
                step = _damped_step(jacobian, here.values, point, free, radius)
                trial = step(here.values)
                length = float(np.linalg.norm(trial - point))
                hoped = here.cost - np.sum((here.values + jacobian @ (trial - point)) ** 2)
                if not (min(length, radius) > _SHORTEST and hoped > 1e-3 * ftol * here.cost):
                    return point, here, True
                there = function(trial)
                for _ in range(_CORRECTIONS):
                    if there is None or here.cost - there.cost > 0.75 * hoped:
                        break
                    bent = step(there.values - jacobian @ (trial - point))
                    promise = np.sum((there.values + jacobian @ (bent - trial)) ** 2)
                    if np.linalg.norm(bent - trial) > length or there.cost - promise < 0.1 * hoped:
                        break
                    if (better := function(bent)) is None or better.cost >= there.cost:
                        break
                    trial, there = bent, better
                gain = 0.0 if there is None else here.cost - there.cost
                if gain < 0.25 * hoped:
                    # A step that slides along a face may be longer than the radius.
                    radius = min(length, radius) / 4
                elif gain > 0.75 * hoped:
                    radius = max(radius, 2 * length)
            point, here = trial, there or here
            if max(gain, hoped) < ftol * here.cost:
                return point, here, True
    return point, here, False


def _damped_step(
    jacobian: Array, residuals: Array, point: Array, free: Array, radius: float
) -> Callable[[Array], Array]:
    """The point that least squares give for any residuals, damped to keep these within ``radius``.

    It closes in on a face by stages, since the slopes often vanish there and would hold it.
    """
    left, sizes, right = np.linalg.svd(jacobian[:, free], full_matrices=False)
    dampings = sizes.max(initial=0) ** 2 * _DAMPINGS
    lengths = np.linalg.norm(sizes * (residuals @ left) / (sizes**2 + dampings[:, None]), axis=1)
    damping = dampings[min(np.count_nonzero(lengths > radius), dampings.size - 1)]
    matrix = np.vstack([sizes[:, None] * right, math.sqrt(damping) * np.eye(len(right.T))])
    start = point[free]
    low, high = np.where(start > 1e-3, start / 10, 0), np.where(start < 0.999, 0.9 + start / 10, 1)

    def step(residuals: Array) -> Array:
        target = np.append(-residuals @ left, np.zeros(start.size))
        x, loose = start.copy(), np.ones(start.size, bool)
        # Go towards the optimum until a limit is met, hold that coordinate, and solve again.
        while loose.any():
            way = np.zeros(start.size)
            way[loose] = np.linalg.lstsq(matrix[:, loose], target - matrix @ (x - start), 1e-15)[0]
            limits = np.where(way > 0, high, low)
            shares = np.where(way, (limits - x) / way, np.inf)
            first = shares.argmin()
            x += min(shares[first], 1) * way
            if shares[first] >= 1:
                break
            x[first], loose[first] = limits[first], False
        moved = point.copy()
        moved[free] = x.clip(0, 1)
        return moved

    return step
