"""The descent from one point to the nearest minimum of a sum of squares."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracomp.support.arrays import Array
from fracomp.support.errors import Trial
from fracomp.support.progress import Progress

_FIRST_RADIUS = 0.5
_SHORTEST = 1e-12
"""A descent ends when its step, or the radius that bounds it, is as short as this."""
_CORRECTIONS = 3
"""How often a step that disappoints may be bent."""
_DAMPINGS = 2.0 ** np.arange(-90, 60)


class Residuals(NamedTuple):
    values: Array
    jacobian: Callable[[], Array]
    """By the point. It is worked out only when a step is accepted."""
    means: Array

    @property
    def cost(self) -> float:
        return float(self.values @ self.values)


Watch = Callable[[Array, Array], None]
"""Is shown the point and the means at each step of a descent, and may raise to end it."""


def minimise(
    function: Callable[[Array], Residuals | None],
    point: Array,
    steps: int,
    ftol: float,
    moving: Array | bool = True,
    watch: Watch | None = None,
    bounded: bool = True,
) -> tuple[Array, Residuals | None, bool]:
    """Take at most so many Levenberg–Marquardt ``steps``.

    An epidemic's parameters trade off along narrow, curved valleys. So a step that disappoints is
    solved again with the same Jacobian, allowing for what the linear model missed. That costs one
    solve and bends the step along the valley, where scipy's methods take many short ones.

    Args:
        function: It gives the residuals at a point, or None where there are none.
        point: The start.
        steps: The most that are taken.
        ftol: The descent ends when a step gains less than this share of the sum.
        moving: A mask of the coordinates that may change.
        watch: It is called before each step.
        bounded: Whether the point must stay within the unit cube.

    Returns:
        The end point, its residuals, and whether it converged.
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
            free = np.logical_and(moving, jacobian.any(axis=0))
            if bounded:
                free &= np.where(gradient > 0, point > 0, point < 1)
            while gain <= 0:
                progress.update(0)
                step = _damped_step(jacobian, here.values, point, free, radius, bounded)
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
    jacobian: Array, residuals: Array, point: Array, free: Array, radius: float, bounded: bool
) -> Callable[[Array], Array]:
    """Return a function from any residuals to the point that damped least squares lead to.

    The damping keeps the step for the given ``residuals`` within ``radius``. A bounded step closes
    in on a face of the cube by stages, since the slopes often vanish there and would hold it.
    """
    left, sizes, right = np.linalg.svd(jacobian[:, free], full_matrices=False)
    dampings = sizes.max(initial=0) ** 2 * _DAMPINGS
    lengths = np.linalg.norm(sizes * (residuals @ left) / (sizes**2 + dampings[:, None]), axis=1)
    damping = dampings[min(np.count_nonzero(lengths > radius), dampings.size - 1)]

    def unbounded_step(residuals: Array) -> Array:
        moved = point.copy()
        moved[free] -= (sizes * (residuals @ left) / (sizes**2 + damping)) @ right
        return moved

    if not bounded:
        return unbounded_step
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
