"""The descent from one point to the nearest minimum of a sum of squares."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracomp.inference.linear_models import LinearModel, Planner, Slopes
from fracomp.support.arrays import Array
from fracomp.support.blas import one_blas_thread
from fracomp.support.errors import Trial
from fracomp.support.progress import Progress

_FIRST_RADIUS, _FEW = 0.5, 20
"""With more coordinates than these few, each may still move as far, if a prior holds it back."""
_SHORTEST = 1e-12
"""A descent ends when its step, or the radius that bounds it, is as short as this."""
_CORRECTIONS = 3
"""How often a step that disappoints may be bent."""
_CONFIRMED = 1e-8
"""A descent with a smaller ``ftol`` ends only where the whole Jacobian finds no gain either."""


class Residuals(NamedTuple):
    values: Array
    slopes: Slopes
    means: Array

    @property
    def cost(self) -> float:
        return float(self.values @ self.values)


Watch = Callable[[Array, Array], None]
"""Is shown the point and the means at each step of a descent, and may raise to end it."""


@one_blas_thread()
def minimise(
    function: Callable[[Array], Residuals | None],
    point: Array,
    steps: int,
    ftol: float,
    moving: Array | bool = True,
    watch: Watch | None = None,
    bounded: bool = True,
    planner: Planner | None = None,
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
        planner: One that knows the curvature nearby, from an earlier descent.

    Returns:
        The end point, its residuals, and whether it converged.
    """
    if (here := function(point)) is None:
        return point, None, False
    radius = _FIRST_RADIUS * (1 if bounded else max(point.size / _FEW, 1) ** 0.5)
    planner, confirming = planner or Planner(), False

    def free_at(gradient: Array) -> Array:
        is_inside = np.where(gradient > 0, point > 0, point < 1)
        return np.logical_and(moving, is_inside | (not bounded))

    with Progress("Fitting", 1) as progress, np.errstate(all="ignore"):
        for _ in range(steps):
            if watch is not None:
                watch(point, here.means)
            with Trial() as beside:  # A kernel may be invalid on both sides of these values.
                given = here.slopes, here.values, free_at
                model = (
                    planner.exact(*given)
                    if confirming
                    else planner.cheapest(*given, point.size, radius)
                )
            if beside.failure:
                break
            # To confirm an end, any step that is worth less than ftol is left untaken.
            least = (1 if confirming else 1e-3) * ftol * here.cost
            step = _step(function, here, point, model, radius, least, bounded, progress)
            is_last = step.there is None or max(step.gain, step.hoped) < ftol * here.cost
            if step.there is not None:
                point, here = step.point, step.there
            # A model that is not exact may also end a descent by pointing uphill.
            confirming = (
                is_last and not model.is_exact and (ftol < _CONFIRMED or step.hoped < -least)
            )
            if is_last and not confirming:
                return point, here, True
            radius = max(radius, _FIRST_RADIUS) if confirming else step.radius
    return point, here, False


class _Step(NamedTuple):
    point: Array
    there: Residuals | None
    """None if no step gains enough."""
    gain: float
    hoped: float
    """The gain that the linear model promised."""
    radius: float
    """That of the next step."""


def _step(
    function: Callable[[Array], Residuals | None],
    here: Residuals,
    point: Array,
    model: LinearModel,
    radius: float,
    least: float,
    bounded: bool,
    progress: Progress,
) -> _Step:
    """Try ever shorter steps, until one gains or none promises more than ``least``."""
    while True:
        progress.update(0)
        solve = _damped_step(model, point, radius, bounded)
        trial = solve(here.values)
        length, change = float(np.linalg.norm(trial - point)), model.times(trial - point)
        hoped = here.cost - float(np.sum((here.values + change) ** 2))
        if not (min(length, radius) > _SHORTEST and hoped > least):
            return _Step(point, None, 0.0, hoped, radius)
        there = function(trial)
        for _ in range(_CORRECTIONS):
            if there is None or here.cost - there.cost > 0.75 * hoped:
                break
            bent = solve(there.values - change)
            further = model.times(bent - trial)
            promise = np.sum((there.values + further) ** 2)
            if np.linalg.norm(bent - trial) > length or there.cost - promise < 0.1 * hoped:
                break
            if (better := function(bent)) is None or better.cost >= there.cost:
                break
            trial, there, change = bent, better, change + further
        gain = 0.0 if there is None else here.cost - there.cost
        if gain < 0.25 * hoped:
            # A step that slides along a face may be longer than the radius.
            radius = min(length, radius) / 4
        elif gain > 0.75 * hoped:
            radius = max(radius, 2 * length)
        if gain > 0:
            return _Step(trial, there, gain, hoped, radius)


def _damped_step(
    model: LinearModel, point: Array, radius: float, bounded: bool
) -> Callable[[Array], Array]:
    """Return a function from any residuals to the point that damped least squares lead to.

    The damping keeps the step for the model's residuals within ``radius``. A bounded step closes
    in on a face of the cube by stages, since the slopes often vanish there and would hold it.
    """
    free, damped = model.free, model.damped(radius)

    def unbounded_step(residuals: Array) -> Array:
        moved = point.copy()
        moved[free] += damped.step(residuals)
        return moved

    if not bounded:
        return unbounded_step
    matrix, start = damped.matrix(), point[free]
    low, high = np.where(start > 1e-3, start / 10, 0), np.where(start < 0.999, 0.9 + start / 10, 1)

    def step(residuals: Array) -> Array:
        target = -damped.project(residuals)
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
