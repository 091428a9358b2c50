"""The draws of a fit's parameters, from which its bands are made.

Each draw of the parameters is the best fit to residuals shifted by fresh noise (randomised maximum
likelihood). For a linear model that samples the posterior exactly. Unlike draws from a normal
approximation, these follow a curved valley and respect the bounds. A weak pull to a random point
spreads a parameter that the data leaves open over its whole range.
"""

import math
from concurrent.futures import Executor
from functools import partial

import numpy as np

from fracomp.inference.descent import Residuals, minimise
from fracomp.inference.intervals import Curvature
from fracomp.inference.linear_models import Planner, Slopes
from fracomp.inference.objective import Objective
from fracomp.inference.search import sobol_sequence
from fracomp.parallel.executors import run_tasks
from fracomp.support.arrays import Array

_DRAWS = 128
_PULL = math.sqrt(12)
"""One over the standard deviation of a uniform share."""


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
    basis = np.linalg.qr(curvature.jacobian)[0]
    shifts = rng.standard_normal((_DRAWS, len(basis)))
    shifts += (ndtri(even[:, :size]) - shifts @ basis) @ basis.T
    items = zip(shifts, even[:, size:-1], spreads, strict=True)
    refit = partial(_refit, objective, curvature)
    values = run_tasks(refit, items, executor=executor, label="Sampling")
    # The variance of the noise grows with σ², but with 1 / k.
    powers = np.array([-2 if column.counts else 1 for column in objective.noise.columns])
    return np.array(values), objective.noise.by_column(curvature.noise) * spreads[:, None] ** powers


def _refit(objective: Objective, curvature: Curvature, item: tuple[Array, Array, float]) -> Array:
    """Return the best values for shifted and scaled residuals, with a pull to an anchor."""
    from scipy.optimize import lsq_linear

    shift, anchor, spread = item

    def shifted(found: Array, point: Array) -> Array:
        return np.concatenate([found / spread + shift, _PULL * (point - anchor)])

    def stacked(jacobian: Array) -> Array:
        return np.vstack([jacobian / spread, _PULL * np.eye(anchor.size)])

    def residuals(point: Array) -> Residuals | None:
        if (found := objective.residuals(curvature.noise, point)) is None:
            return None
        own = found.slopes
        slopes = Slopes(
            lambda: stacked(own.jacobian()),
            lambda step: np.append(own.times(step) / spread, _PULL * step),
            lambda u: own.transposed_times(u[: shift.size]) / spread + _PULL * u[shift.size :],
        )
        return Residuals(shifted(found.values, point), slopes, found.means)

    slopes = stacked(curvature.jacobian)
    point, here = curvature.point, shifted(curvature.residuals, curvature.point)
    step = lsq_linear(slopes, -here, (-point, 1 - point), method="bvls").x
    there, expected = residuals(point + step), here + slopes @ step
    if there is not None and there.cost < here @ here + 1:
        point = point + step
    # Where the linear model foretold the residuals, one run was enough.
    if there is None or np.linalg.norm(there.values - expected) > 0.3:
        point = minimise(
            residuals, point, 20, 0.03 / here.size, planner=Planner(slopes.T @ slopes)
        )[0]
    return objective.values(point)
