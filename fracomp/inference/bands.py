"""Bands for new observations: the parameters' uncertainty, and the noise on top of it.

Each draw of the parameters is the best fit to residuals shifted by fresh noise (randomised maximum
likelihood). For a linear model that samples the posterior exactly. Unlike draws from a normal
approximation, these follow a curved valley and respect the bounds. A weak pull to a random point
spreads a parameter that the data leaves open over its whole range.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fracomp.inference.columns import LOGNORMAL, SQUARES, Column
from fracomp.inference.intervals import Curvature
from fracomp.inference.objective import Objective, Residuals, minimise
from fracomp.inference.prediction import Predictor
from fracomp.inference.search import sobol_sequence
from fracomp.parallel.executors import run_tasks
from fracomp.support.arrays import Array
from fracomp.support.errors import FracompError, Trial
from fracomp.support.failures import check_failures
from fracomp.support.progress import Progress

_DRAWS = 128
_REPEATS = 64
_PULL = math.sqrt(12)
"""One over the standard deviation of a uniform share."""


class Draw(NamedTuple):
    values: Array
    spread: float
    """The noise over its estimate, which is uncertain too, and on average too small."""


def draw_parameters(
    objective: Objective, curvature: Curvature, seed: int, executor: Any
) -> list[Draw]:
    from scipy.special import chdtri, ndtri

    rng, size, rows = np.random.default_rng(seed), objective.space.size, objective.noise.size
    # Only the shift along the slopes moves the fit, so an even sample of that part does best.
    even = sobol_sequence(2 * size + 1, rng).random(_DRAWS).clip(1e-9, 1 - 1e-9)
    spreads = np.sqrt(rows / chdtri(rows - objective.freedom, even[:, -1]))
    if objective.noise.only_poisson:
        spreads[:] = 1
    basis = np.linalg.qr(curvature.jacobian)[0]
    shifts = rng.standard_normal((_DRAWS, len(basis)))
    shifts += (ndtri(even[:, :size]) - shifts @ basis) @ basis.T
    items = zip(shifts, even[:, size:-1], spreads, strict=True)
    return run_tasks(
        partial(_draw, objective, curvature), items, executor=executor, label="Sampling"
    )


def _draw(objective: Objective, curvature: Curvature, item: tuple[Array, Array, float]) -> Draw:
    from scipy.optimize import lsq_linear

    shift, anchor, spread = item

    def shifted(found: Array, point: Array) -> Array:
        return np.concatenate([found / spread + shift, _PULL * (point - anchor)])

    def stacked(jacobian: Array) -> Array:
        return np.vstack([jacobian / spread, _PULL * np.eye(anchor.size)])

    def residuals(point: Array) -> Residuals | None:
        if (found := objective.residuals(curvature.noise, point)) is None:
            return None
        return Residuals(
            shifted(found.values, point), lambda: stacked(found.jacobian()), found.means
        )

    slopes = stacked(curvature.jacobian)
    point, here = curvature.point, shifted(curvature.residuals, curvature.point)
    step = lsq_linear(slopes, -here, (-point, 1 - point), method="bvls").x
    there, expected = residuals(point + step), here + slopes @ step
    if there is not None and there.cost < here @ here + 1:
        point = point + step
    # Where the linear model foretold the residuals, one run was enough.
    if there is None or np.linalg.norm(there.values - expected) > 0.3:
        point = minimise(residuals, point, 20, 0.03 / here.size)[0]
    return Draw(objective.space.values(point), float(spread))


def bands(
    predictor: Predictor,
    draws: list[Draw],
    noise: list[float],
    level: float,
    seed: int,
    executor: Any,
) -> list[Array]:
    """By column, as ``noise`` is: the low and the high edge at the predictor's rows."""
    values = [draw.values for draw in draws]
    runs = run_tasks(partial(_means, predictor), values, executor=executor, label="Forecasting")
    failures = [run for run in runs if isinstance(run, FracompError)]
    check_failures(len(failures), len(runs), next(iter(failures), None), "plausible parameters")
    solved = [run for run in runs if isinstance(run, list)]
    spreads = np.array(
        [d.spread for d, run in zip(draws, runs, strict=True) if isinstance(run, list)]
    )
    rng, found = np.random.default_rng(seed), []
    for index, (column, rows) in enumerate(zip(predictor.columns, predictor.rows, strict=True)):
        means = np.array([run[index] for run in solved]).T
        sigmas = noise[index] / np.sqrt(np.interp(rows.times, column.times, column.weights))
        k = noise[index] if column.counts else math.inf
        found.append(_edges(column, means, spreads, sigmas, k, level, rng))
    return found


def _means(predictor: Predictor, values: Array) -> list[Array] | FracompError | None:
    with Trial() as trial:
        return predictor(values).columns
    return trial.failure


def _edges(
    column: Column, means: Array, spreads: Array, sigmas: Array, k: float, level: float, rng: Any
) -> Array:
    """``means`` is by time and draw. All times share their noise, which keeps the edges smooth."""
    from scipy.special import gammaincinv, ndtri

    count = _REPEATS * spreads.size
    even = rng.permutation((np.arange(count) + 0.5) / count).reshape(_REPEATS, -1)
    normal, shape = spreads * ndtri(even), k / spreads**2
    factor = np.ones_like(even) if k == math.inf else gammaincinv(shape, even) / shape
    edges, tails = np.empty((2, len(means))), [(1 - level) / 2, (1 + level) / 2]
    with Progress("Forecasting", len(means)) as progress:
        for row, mean in enumerate(means):
            if column.loss == SQUARES:
                sample = mean + sigmas[row] * normal
            elif column.loss == LOGNORMAL:
                sample = mean * np.exp(sigmas[row] * normal)
            else:
                sample = rng.poisson((mean * factor).clip(0, 1e18))
            edges[:, row] = np.quantile(sample, tails, method="inverted_cdf")
            progress.update(row)
    never_negative = column.values.min() >= 0 and means.min(initial=0) >= -1e-9 * means.max(
        initial=0
    )
    return edges.clip(0) if never_negative else edges
