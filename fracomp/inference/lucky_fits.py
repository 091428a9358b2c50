"""What chance in transmission adds to a fit's intervals and bands.

The estimate stays that of the curve without chance. Had the standard normal levels ``z`` made the
data, it would be off by ``G z``, where ``G`` regresses the residuals' slopes by ``z`` on those by
the parameters. So ``G Gᵀ`` is added to its covariance.

A draw for a band takes its own ``z``, and the parameters with which that outbreak fits the data.

Within the data the factor has the median 1, so that at ``z = 0`` the model gives the fitted curve.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import cache, partial

import attrs
import numpy as np

from fracomp.assembly.assembly import Assembly
from fracomp.declaration.names import level_name
from fracomp.declaration.timing import Schedule
from fracomp.inference.chance import Chance
from fracomp.inference.descent import Residuals, minimise
from fracomp.inference.intervals import Curvature
from fracomp.inference.linear_models import Slopes
from fracomp.inference.objective import Objective
from fracomp.inference.prediction import Prediction, Predictor
from fracomp.inference.predictive import Draws
from fracomp.inference.problem import finite
from fracomp.inference.refits import PULL
from fracomp.model.model import extended
from fracomp.parallel.executors import run_tasks
from fracomp.support.arrays import Array
from fracomp.support.errors import held_warnings

_REACH = 12.0
"""In a descent, the side of the unit cube is so many standard deviations of a level."""
_STEPS, _FTOL = 20, 1e-3
"""The most steps of a descent, and the gain at which it ends. Neither needs a precise optimum."""
_DRAWS_AT_ONCE = 16


class LuckyFit:
    """A fit, and the same model with chance in transmission.

    Attributes:
        covariance: What chance adds to that of each parameter's share of its range.
    """

    def __init__(self, chance: Chance, objective: Objective, curvature: Curvature) -> None:
        self._chance, self._objective, self._curvature = chance, objective, curvature
        self._free = int(objective.predictor.owners.max()) + 1
        self._levels = chance.levels_to(self._end_of(objective.predictor.solver.times))
        self._predictor = self._with_levels(self._levels)
        self._size = self._levels * len(chance.latent)
        point, jacobian = curvature.point, curvature.jacobian
        values = objective.values(point)
        found = self._predictor(self._joined(values, np.zeros(self._size)))
        by_means = objective.noise.residuals(found.means, curvature.noise)[1]
        by_luck = finite(by_means[:, None] * found.jacobian())[:, self._free :][:, : self._size]
        # The pull keeps a parameter that the data leaves open within its range.
        precision = jacobian.T @ jacobian + PULL**2 * np.eye(point.size)
        self._shifts = np.linalg.solve(precision, jacobian[: len(by_luck)].T @ by_luck)
        shares = objective.slopes(point) @ self._shifts / objective.space.stretch(values)[:, None]
        self.covariance: Array = shares @ shares.T

    def _end_of(self, times: Array) -> float:
        """Return the end of the latest row that has the last of these times."""
        columns = self._objective.predictor.columns
        return max(float(column.ends(times[-1:])[0]) for column in columns)

    def _with_levels(self, count: int) -> Predictor:
        """Return the fit's predictor, with the levels of so many periods after its free values."""
        plain, chance = self._objective.predictor, self._chance
        starts = list(map(chance.start_of, range(count)))
        levels = [level_name(name, start) for start in starts for name in chance.latent]
        schedules = dict.fromkeys(chance.latent, Schedule(dict.fromkeys(starts, 1.0)))
        with held_warnings():  # The fit has given them.
            model = chance.added_to(plain.assembly.model, count, keeps_mean=False)
            model = extended(model, schedules)
        assembly = Assembly(model, [*plain.assembly.names, *levels])
        scales = np.append(
            np.broadcast_to(plain.solver.scales, plain.owners.size), np.ones(len(levels))
        )
        solver = attrs.evolve(plain.solver, assembly=assembly, scales=scales)
        owners = np.append(plain.owners, self._free + np.arange(len(levels)))
        of_data = plain.calendar, plain.columns, plain.rows, plain.truncated, plain.noise
        return Predictor(solver, owners, *of_data, plain.is_strict)

    def _joined(self, values: Array, scores: Array) -> Array:
        """Return the values of a predictor with chance. The weekdays' factors come last."""
        return np.concatenate([values[: self._free], np.exp(scores), values[self._free :]])

    def _residuals(self, point: Array, scores: Array) -> tuple[Prediction, Array, Array] | None:
        """Return the means, the data's residuals and their slopes by the means, if all is valid."""
        objective = self._objective
        with np.errstate(all="ignore"):
            found = self._predictor.attempt(self._joined(objective.values(point), scores))
            if found is None:
                return None
            misfit, by_means = objective.noise.residuals(found.means, self._curvature.noise)
            return (found, misfit, by_means) if np.isfinite(misfit @ misfit) else None

    def likeliest(self) -> Prediction:
        """Return the means at the likeliest parameters and luck, by which to judge the noise."""
        start = np.append(self._curvature.point, np.full(self._size, 0.5))
        point, scores = self._split(minimise(self._with_prior, start, _STEPS, _FTOL)[0])
        return self._predictor(self._joined(self._objective.values(point), scores))

    def _split(self, both: Array) -> tuple[Array, Array]:
        return both[: -self._size], _REACH * (both[-self._size :] - 0.5)

    def _with_prior(self, both: Array) -> Residuals | None:
        """Return the residuals of the data and of the levels, for a point that holds those too."""
        objective, (point, scores) = self._objective, self._split(both)
        if (there := self._residuals(point, scores)) is None:
            return None
        found, misfit, by_means = there
        ties = objective.penalty(None, point)

        def jacobian() -> Array:
            by_values = finite(by_means[:, None] * found.jacobian())
            latent = np.arange(self._free, self._free + self._size)
            by_point = np.delete(by_values, latent, axis=1) @ objective.slopes(point)
            return np.block(
                [
                    [by_point, by_values[:, latent] * np.exp(scores) * _REACH],
                    [ties.jacobian, np.zeros((ties.values.size, self._size))],
                    [np.zeros((self._size, point.size)), _REACH * np.eye(self._size)],
                ]
            )

        return Residuals(np.concatenate([misfit, ties.values, scores]), _of(jacobian), found.means)

    def draws(
        self, refits: tuple[Array, Array], seed: int, executor: Executor | None
    ) -> tuple[Array, Array]:
        """Give each of a fit's ``refits`` its own luck, and return the values and noise again."""
        values, noise = refits
        pairs = list(zip(values, self._scores(len(values), self._levels, seed), strict=True))
        chunks = [pairs[k : k + _DRAWS_AT_ONCE] for k in range(0, len(pairs), _DRAWS_AT_ONCE)]
        found = run_tasks(self._all_matched, chunks, executor=executor, label="Sampling")
        return np.vstack(found), noise

    def _scores(self, draws: int, levels: int, seed: int) -> Array:
        """Return the scores by draw. They are drawn by period, so that the end does not matter."""
        shape = levels * len(self._chance.latent), draws // 2
        half = np.random.default_rng([seed, 3]).standard_normal(shape).T
        # With each luck's opposite too, few draws are centred.
        return np.stack([half, -half], axis=1).reshape(draws, -1)

    def _all_matched(self, pairs: list[tuple[Array, Array]]) -> Array:
        return np.array([self._matched(*pair) for pair in pairs])

    def _matched(self, values: Array, scores: Array) -> Array:
        """Return the values with which an outbreak of this luck is most like that of ``values``."""
        objective = self._objective
        start = objective.space.point(values)
        if (wanted := objective.residuals(self._curvature.noise, start)) is None:
            return values
        gaps = partial(self._gaps, start, wanted.values[: objective.noise.size], scores)
        guess = (start - self._shifts @ scores).clip(0, 1)
        point, there, _ = minimise(gaps, guess, _STEPS, _FTOL)
        return objective.values(point if there else minimise(gaps, start, _STEPS, _FTOL)[0])

    def _gaps(self, start: Array, wanted: Array, scores: Array, point: Array) -> Residuals | None:
        objective = self._objective
        if (there := self._residuals(point, scores)) is None:
            return None
        found, misfit, by_means = there
        ties = objective.penalty(None, point)

        def jacobian() -> Array:
            directions = np.insert(objective.slopes(point), [self._free] * self._size, 0, axis=0)
            by_point = finite(by_means * np.array(list(map(found.tangent, directions.T)))).T
            return np.vstack([by_point, ties.jacobian, PULL * np.eye(point.size)])

        residuals = np.concatenate([misfit - wanted, ties.values, PULL * (point - start)])
        return Residuals(residuals, _of(jacobian), found.means)

    def carried_on(
        self, draws: tuple[Array, Array], times: Array, seed: int, executor: Executor | None
    ) -> Draws:
        """Return the result of ``draws``, with luck up to the last of some ``times``."""
        values, noise = draws
        levels = max(self._chance.levels_to(self._end_of(times)), self._levels)
        predictor = self._predictor if levels == self._levels else self._with_levels(levels)
        joined = map(self._joined, values, self._scores(len(values), levels, seed))
        return Draws(predictor, np.array(list(joined)), noise, executor)


def _of(jacobian: Callable[[], Array]) -> Slopes:
    """Return the slopes of a Jacobian that is only ever formed whole."""
    whole = cache(jacobian)
    return Slopes(whole, lambda step: whole() @ step, lambda u: u @ whole(), lambda: False)
