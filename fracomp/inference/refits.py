"""The draws of a fit's parameters, from which its bands are made.

Each draw of the parameters is the best fit to residuals shifted by fresh noise (randomised maximum
likelihood). For a linear model that samples the posterior exactly. Unlike draws from a normal
approximation, these follow a curved valley and respect the bounds. A weak pull to a random point
spreads a parameter that the data leaves open over its whole range.

The draws are taken in order outwards along the valley, each starting from the linear model of an
earlier one. Most then need one solve and no derivative.
"""

import math
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from fracomp.inference.descent import Residuals, minimise
from fracomp.inference.intervals import Curvature
from fracomp.inference.linear_models import Planner, Slopes
from fracomp.inference.objective import Objective
from fracomp.inference.search import sobol_sequence
from fracomp.parallel.executors import run_tasks
from fracomp.support.arrays import Array
from fracomp.support.errors import Trial
from fracomp.support.progress import Progress

_DRAWS = 128
PULL = math.sqrt(12)
"""One over the standard deviation of a uniform share."""
_CLOSE = 0.3
"""A draw is found if its residuals are within this norm of what a linear model foretold."""
_CORRECTIONS = 2
"""So many more steps are taken on the same slopes, before a draw gets a descent of its own."""


class _Noise(NamedTuple):
    """What makes one draw differ from the best fit."""

    shift: Array
    anchor: Array
    spread: float

    def residuals(self, of_data: Array, point: Array) -> Array:
        return np.append(of_data / self.spread + self.shift, PULL * (point - self.anchor))

    def jacobian(self, of_data: Array) -> Array:
        return np.vstack([of_data / self.spread, PULL * np.eye(self.anchor.size)])


class _Tangent(NamedTuple):
    """The linear model of the data's residuals at a point. Its Jacobian is in QR factors."""

    point: Array
    residuals: Array
    basis: Array
    triangle: Array

    def step(self, noise: _Noise) -> Array:
        """Return the step to the best point for a draw, within the bounds."""
        from scipy.optimize import lsq_linear

        of_data, pull = np.split(noise.residuals(self.residuals, self.point), [len(self.basis)])
        target, bounds = -np.append(of_data @ self.basis, pull), (-self.point, 1 - self.point)
        return lsq_linear(noise.jacobian(self.triangle), target, bounds, method="bvls").x


def draw_parameters(
    objective: Objective, curvature: Curvature, seed: int, executor: Executor | None
) -> tuple[Array, Array]:
    """Return the values by draw, and the noise by draw and column."""
    from scipy.special import chdtri, ndtri

    rng, size, rows = np.random.default_rng(seed), objective.space.size, objective.noise.size
    # Only the shift along the slopes moves the fit, so an even sample of that part does best.
    even = sobol_sequence(2 * size + 1, rng).random(_DRAWS).clip(1e-9, 1 - 1e-9)
    # The estimate of the noise is uncertain too, and on average too small.
    spreads = np.sqrt(rows / chdtri(rows - objective.freedom, even[:, -1]))
    if objective.noise.only_poisson:
        spreads[:] = 1
    best = _Tangent(curvature.point, curvature.residuals, *np.linalg.qr(curvature.jacobian))
    shifts = rng.standard_normal((_DRAWS, len(best.basis)))
    shifts += (ndtri(even[:, :size]) - shifts @ best.basis) @ best.basis.T
    noises = list(map(_Noise, shifts, even[:, size:-1], spreads))

    steps = np.array([best.step(noise) for noise in noises])
    order = np.argsort(steps @ np.linalg.svd(steps, full_matrices=False)[2][0])
    sides = order[: _DRAWS // 2][::-1], order[_DRAWS // 2 :]
    task = partial(_refit_in_order, objective, curvature.noise, best)
    items = [[noises[draw] for draw in side] for side in sides]
    values = np.empty((_DRAWS, size))
    values[np.concatenate(sides)] = np.vstack(
        run_tasks(task, items, executor=executor, label="Sampling")
    )
    # The variance of the noise grows with σ², but with 1 / k.
    powers = np.array([1 if column.is_normal else -2 for column in objective.noise.columns])
    return values, objective.noise.by_column(curvature.noise) * spreads[:, None] ** powers


def _refit_in_order(
    objective: Objective, sizes: Array, tangent: _Tangent, noises: list[_Noise]
) -> list[Array]:
    """Return the values of some draws. ``sizes`` are the parameters of the data's noise."""
    found = []
    with Progress("Sampling", len(noises)) as progress:
        for noise in noises:
            point = _on_the_same_slopes(objective, sizes, tangent, noise)
            if point is None:
                point, tangent = _by_descent(objective, sizes, tangent, noise)
            found.append(objective.values(point))
            progress.update(len(found))
    return found


def _on_the_same_slopes(
    objective: Objective, sizes: Array, tangent: _Tangent, noise: _Noise
) -> Array | None:
    """Return a draw's point, or None if the residuals are too far from linear on the way to it."""
    for _ in range(1 + _CORRECTIONS):
        step = tangent.step(noise)
        if (there := objective.residuals(sizes, tangent.point + step)) is None:
            return None
        missed = there.values - tangent.residuals - tangent.basis @ (tangent.triangle @ step)
        tangent = tangent._replace(point=tangent.point + step, residuals=there.values)
        if np.linalg.norm(missed) <= _CLOSE * noise.spread:
            return tangent.point
        # A correction can only mend what lies along the slopes.
        if (
            np.linalg.norm(missed - tangent.basis @ (missed @ tangent.basis))
            > _CLOSE * noise.spread
        ):
            return None
    return None


def _by_descent(
    objective: Objective, sizes: Array, tangent: _Tangent, noise: _Noise
) -> tuple[Array, _Tangent]:
    """Return a draw's point, and the linear model there."""
    rows = len(tangent.basis)

    def residuals(point: Array) -> Residuals | None:
        if (found := objective.residuals(sizes, point)) is None:
            return None
        own = found.slopes
        slopes = Slopes(
            lambda: noise.jacobian(own.jacobian()),
            lambda step: np.append(own.times(step) / noise.spread, PULL * step),
            lambda u: own.transposed_times(u[:rows]) / noise.spread + PULL * u[rows:],
            own.has_cheap_products,
        )
        return Residuals(noise.residuals(found.values, point), slopes, found.means)

    guess = noise.jacobian(tangent.triangle)
    planner = Planner(guess.T @ guess)
    point = minimise(residuals, tangent.point, 20, 0.03 / rows, planner=planner)[0]
    with Trial():  # A kernel may be invalid on both sides of these values.
        if (there := objective.residuals(sizes, point)) is not None:
            tangent = _Tangent(point, there.values, *np.linalg.qr(there.slopes.jacobian()))
    return point, tangent
