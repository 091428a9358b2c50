"""Newton's method, from many starts at once. It finds steady states, and follows their branches.

Conserved totals make more equations than unknowns, so each step is solved by least squares.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fracomp.support.arrays import Array
from fracomp.support.progress import Progress

Residual = Callable[[Array, Array], Array]
"""Takes points by start, trial and unknown, and the indices of those starts."""

_MOST_ITERATIONS = 100
# The error of a difference with this step slows the iteration, and moves no root.
_DIFFERENCE = 1e-6
# The line search tries these fractions of a step, after cutting the step to the longest.
_FRACTIONS, _LONGEST_STEP = np.array([1, 0.5, 0.2, 0.05, 0.005]), 30
# Slow births make a narrow, curved valley, where a good step raises the residual. So steps below
# this length are taken whole, for so many iterations.
_TRUSTED_STEP, _TRUSTED_ITERATIONS = 2, 25
_LEAST_GAIN = 1e-5
# A sum with a lower logarithm has so few digits that rounding alone can make it a root.
_UNDERFLOW = np.log(np.finfo(float).tiny)
# The rounding error of a differenced Jacobian, for each unit of a logarithm.
_NOISE = 2e-9


class Root(NamedTuple):
    point: Array
    jacobian: Array


def newton(
    linearised: Callable[[Array, Array], tuple[Array, Array]],
    points: Array,
    tolerance: float,
    last_step: float,
    residual: Residual | None = None,
) -> dict[int, Root]:
    """Return, by row, the root that each row of ``points`` leads to, if any.

    Args:
        linearised: Gives the residuals and Jacobians at some points, given their rows too.
        points: The starts.
        tolerance: The largest residual of a root.
        last_step: The longest step that may end at a root.
        residual: For a line search, which starts far from a root need. Without it, a start is
            given up as soon as its steps grow, so that it cannot jump to some other root.
    """
    found: dict[int, Root] = {}
    rows, before = np.arange(len(points)), np.full(len(points), np.inf)
    singular = 1e-15 if residual is None else 1e-11
    with Progress("Equilibria", _MOST_ITERATIONS) as progress:
        for iteration in range(_MOST_ITERATIONS):
            miss, jacobian = linearised(points, rows)
            sound = np.isfinite(jacobian).all(axis=(1, 2))
            points, miss, jacobian, rows = points[sound], miss[sound], jacobian[sound], rows[sound]
            if not rows.size:
                break
            step = -(np.linalg.pinv(jacobian, singular) @ miss[:, :, None])[:, :, 0]
            length, error = np.abs(step).max(axis=1), np.linalg.norm(miss, axis=1)
            done = (error < tolerance) & (length < last_step)
            for row in np.flatnonzero(done):
                found[int(rows[row])] = Root(points[row] + step[row], jacobian[row])
            if done.all():
                break
            if residual is None:
                points, going = points + step, length < np.maximum(before[rows], last_step)
                before[rows] = length
            else:
                step *= (_LONGEST_STEP / np.maximum(length, _LONGEST_STEP))[:, None]
                trials = points[:, None] + _FRACTIONS[:, None] * step[:, None]
                errors = np.linalg.norm(residual(trials, rows), axis=2)
                errors[~np.isfinite(errors)] = np.inf
                if iteration < _TRUSTED_ITERATIONS:
                    errors[(length < _TRUSTED_STEP) & (errors[:, 0] < np.inf), 0] = -1.0
                points = trials[np.arange(rows.size), errors.argmin(axis=1)]
                going = errors.min(axis=1) < error * (1 - _LEAST_GAIN)
            points, rows = points[going & ~done], rows[going & ~done]
            if not rows.size:
                break
            progress.update(iteration)
    return found


def differenced(residual: Residual, points: Array, rows: Array) -> tuple[Array, Array]:
    """Return the residuals and their Jacobians. A Laplace transform takes no complex step."""
    size = points.shape[1]
    values = residual(points[:, None] + _DIFFERENCE * np.eye(size + 1, size, -1), rows)
    with np.errstate(invalid="ignore"):
        changes = values[:, 1:] - values[:, :1]
    return values[:, 0], changes.swapaxes(1, 2) / _DIFFERENCE


def simple_roots(residual: Residual, logs: Array, tolerance: float = 1e-11) -> dict[int, Array]:
    """Return, by row, the root that each row of logarithms leads to, if that root is simple.

    The residual also vanishes with no root: on a threshold as the cases go to 0, and where births
    are lost in rounding. In both, the Jacobian is singular but for noise.
    """
    roots = newton(partial(differenced, residual), logs, tolerance, 1e5 * tolerance, residual)
    return {
        row: point
        for row, (point, jacobian) in roots.items()
        if point.min() > _UNDERFLOW
        and np.linalg.svd(jacobian, compute_uv=False)[-1] > _NOISE * point.max(initial=5)
    }
