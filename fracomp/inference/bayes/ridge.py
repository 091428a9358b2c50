"""Laplace's draws, moved on to the curved ridge that chance in transmission makes.

The data fixes some combinations of the latent levels closely, and leaves the rest open. A draw that
goes far along the open ones leaves the ridge, since the means are not quite linear in them, and its
curve then misses the data. So it is moved back until its residuals ``r`` are as near as the prior
allows to those that the linear model foretold. With the names of ``mode.py``, the move δ solves

    D δ + Jᵀ (r(x + δ) − r_linear(x)) = 0.

That is randomised maximum likelihood with the mode's slopes, and changes nothing in a linear model.
"""

from collections.abc import Callable

import numpy as np

from fracomp.inference.bayes.mode import PosteriorProblem
from fracomp.inference.prediction import Predictor
from fracomp.inference.problem import Optimum
from fracomp.support.arrays import Array
from fracomp.support.errors import SolverError

_MOST_SOLVES = 10
_CLOSE = 0.3
"""A draw has arrived when its next step is below so many standard deviations."""


class ToRidge:
    """Moves a standard normal point to where its draw lies on the ridge.

    Args:
        problem: The problem that was searched.
        mode: Its best optimum.
        axes: The derivative of the inner coordinates by the point's, about the mode.
        draw: For a point, it gives the prior's coordinates and values, as ``Laplace.draw`` does.
    """

    def __init__(
        self,
        problem: PosteriorProblem,
        mode: Optimum,
        axes: Array,
        draw: Callable[[Array], tuple[Array, Array, float]],
    ) -> None:
        self._problem, self._axes, self._draw = problem, axes, draw
        found, rows = problem.residuals(mode.hyper, mode.point), problem.noise.size
        if found is None or mode.hyper is None:
            raise SolverError(f"The mode, {problem.describe(mode.values)}, cannot be solved again.")
        self._jacobian = found.slopes.jacobian()[:rows] / problem.units
        self._at_zero = found.values[:rows] - self._jacobian @ problem.inner(mode.point)
        self._noise = problem.noise_at(mode.hyper)
        self._precisions = problem.prior.precisions(mode.hyper)

    def __call__(self, predictor: Predictor, point: Array) -> Array:
        """Return the point as it is if its draw is not valid."""
        with np.errstate(all="ignore"):
            start = self._draw(point)[0][self._problem.prior.hyper :]
            step, length = self._step(predictor, start, point), 1.0
            for _ in range(_MOST_SOLVES - 1):
                if step is None or np.linalg.norm(step) < _CLOSE:
                    break
                trial = point + length * step
                following = self._step(predictor, start, trial)
                if following is not None and following @ following < step @ step:
                    point, step, length = trial, following, min(2 * length, 1.0)
                else:
                    length /= 2
        return point

    def _step(self, predictor: Predictor, start: Array, point: Array) -> Array | None:
        """Return Newton's step for the draw that began at the inner coordinates ``start``."""
        problem, (coordinates, values, _) = self._problem, self._draw(point)
        if (found := predictor.attempt(values[: predictor.size])) is None:
            return None
        foretold = self._at_zero + self._jacobian @ start
        missed = problem.noise.residuals(found.means, self._noise)[0] - foretold
        moved = coordinates[problem.prior.hyper :] - start
        step = -(self._precisions * moved + missed @ self._jacobian) @ self._axes
        return np.append(np.zeros(problem.prior.hyper), step) if np.isfinite(step).all() else None
