"""Newton's method in logarithms, from many starts at once."""

from collections.abc import Callable

import numpy as np

from fracomp.analysis.slopes import value_and_jacobian
from fracomp.support.arrays import Array
from fracomp.support.progress import Progress

_MOST_ITERATIONS = 100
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
    rows = np.arange(len(logs))

    def of_open_rows(trials: Array) -> Array:
        return residual(trials, rows)

    with Progress("Equilibria", _MOST_ITERATIONS) as progress:
        for iteration in range(_MOST_ITERATIONS):
            miss, jacobian = value_and_jacobian(of_open_rows, logs)
            sound = np.isfinite(jacobian).all(axis=(1, 2)) & (logs > _UNDERFLOW).all(axis=1)
            logs, miss, jacobian, rows = logs[sound], miss[sound], jacobian[sound], rows[sound]
            if not rows.size:
                break
            step = -(np.linalg.pinv(jacobian, 1e-11) @ miss[:, :, None])[:, :, 0]
            length, error = np.abs(step).max(axis=1), np.linalg.norm(miss, axis=1)
            done = (error < tolerance) & (length < 1e5 * tolerance)
            # The residual also vanishes with no root: on a threshold as the cases go to 0, and
            # where births are lost in rounding. In both, the Jacobian is singular but for noise.
            noise = 2e-9 * logs[done].max(axis=1, initial=5)
            done[done] = np.linalg.svd(jacobian[done], compute_uv=False)[:, -1] > noise
            found.update(zip(rows[done].tolist(), (logs + step)[done], strict=True))
            step *= (_LONGEST_STEP / np.maximum(length, _LONGEST_STEP))[:, None]
            trials = logs[:, None] + _FRACTIONS[:, None] * step[:, None]
            errors = np.nan_to_num(np.linalg.norm(of_open_rows(trials), axis=2), nan=np.inf)
            # Slow births make a narrow, curved valley, where a good step raises the residual.
            errors[(length < 2) & np.isfinite(errors[:, 0]) & (iteration < 25), 0] = -1.0
            going = ~done & (errors.min(axis=1) < error * (1 - 1e-5))
            logs, rows = trials[np.arange(rows.size), errors.argmin(axis=1)][going], rows[going]
            if not rows.size:
                break
            progress.update(iteration)
    return found
