"""Newton's method in logarithms, from many starts at once."""

from collections.abc import Callable

import numpy as np

from fracomp.support.arrays import Array
from fracomp.support.progress import Progress

_MOST_ITERATIONS = 100
# The step of the differences that give the Jacobian. Its error slows the method, and moves no root.
_NUDGE = 1e-6
# The line search tries these fractions of a step, after cutting the step to the longest.
_FRACTIONS, _LONGEST_STEP = np.array([1, 0.5, 0.2, 0.05, 0.005]), 30
# A sum with a lower logarithm has so few digits that rounding alone can make it a root.
_UNDERFLOW = np.log(np.finfo(float).tiny)


def newton(
    residual: Callable[[Array, Array], Array], logs: Array, tolerance: float = 1e-11
) -> dict[int, Array]:
    """The root that each row leads to, if any. ``residual`` is also told which rows it is given.

    This is Gauss–Newton, as the totals make more equations than unknowns.
    """
    found: dict[int, Array] = {}
    rows, size = np.arange(len(logs)), logs.shape[1]
    nudges = np.vstack([np.zeros(size), _NUDGE * np.eye(size)])
    with Progress("Equilibria", _MOST_ITERATIONS) as progress:
        for iteration in range(_MOST_ITERATIONS):
            values = residual(logs[:, None] + nudges, rows)
            sound = np.isfinite(values).all(axis=(1, 2)) & (logs > _UNDERFLOW).all(axis=1)
            logs, values, rows = logs[sound], values[sound], rows[sound]
            if not rows.size:
                break
            miss, jacobian = values[:, 0], (values[:, 1:] - values[:, :1]).swapaxes(1, 2) / _NUDGE
            step = -(np.linalg.pinv(jacobian, 1e-11) @ miss[:, :, None])[:, :, 0]
            length, error = np.abs(step).max(axis=1), np.linalg.norm(miss, axis=1)
            done = (error < tolerance) & (length < 1e5 * tolerance)
            # On a threshold the residual also vanishes as the cases do, but so does a slope.
            # So it does where births are lost in rounding, and there the slopes are noisier.
            noise = 2e-9 * logs[done].max(axis=1, initial=5)
            done[done] = np.linalg.svd(jacobian[done], compute_uv=False)[:, -1] > noise
            found.update(zip(rows[done].tolist(), (logs + step)[done], strict=True))
            step *= (_LONGEST_STEP / np.maximum(length, _LONGEST_STEP))[:, None]
            trials = logs[:, None] + _FRACTIONS[:, None] * step[:, None]
            errors = np.nan_to_num(np.linalg.norm(residual(trials, rows), axis=2), nan=np.inf)
            # Slow births make a narrow, curved valley, where a good step raises the residual.
            errors[(length < 2) & np.isfinite(errors[:, 0]) & (iteration < 25), 0] = -1.0
            going = ~done & (errors.min(axis=1) < error * (1 - 1e-5))
            logs, rows = trials[np.arange(rows.size), errors.argmin(axis=1)][going], rows[going]
            if not rows.size:
                break
            progress.update(iteration)
    return found
