"""What draws of the parameters predict: the model's means, and new observations about them.

A fit's bands, a posterior's forecasts and a back-test all come from ``observations``. They differ
only in their ``Draws``. R(t) and scenarios start from the same draws.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from fracomp.declaration.values import is_number
from fracomp.inference import totals
from fracomp.inference.columns import LOGNORMAL, Column
from fracomp.inference.densities import LEAST_MEAN
from fracomp.inference.prediction import Predictor
from fracomp.inference.reporting import RowTimes
from fracomp.integrators.batch import Batch, Outcome, run_in_chunks
from fracomp.integrators.solution_map import SolutionMap
from fracomp.integrators.times import output_times
from fracomp.support.arrays import Array
from fracomp.support.calendar import ROUNDING, Calendar
from fracomp.support.errors import CodeError, LimitError, ModelError, Trial, held_warnings, warn
from fracomp.support.periods import Periods, Rhythm
from fracomp.support.progress import Progress

_MOST_VALUES = 50_000_000
_SMOOTH_SAMPLE = 8192
"""A smooth band comes from about so many observations at each time."""
_MOST_SMOOTH_VALUES = 10_000_000
"""It takes fewer at each time if there would be more than these in all."""
_MOST_STEPS = 10_000
"""A forecast of sub-daily data goes by the day if it would have more steps than this."""
_DRAWS_AT_ONCE = 16
"""So many share the cost of a task, which is a good part of that of one quick solve."""
_LOOSE_RTOL, _MANY_DRAWS, _TRIAL_DRAWS = 1e-4, 200, 8
"""From this tolerance and this many draws, longer steps are tried at a few of the draws."""
_KINKED_RTOL = 1e-4
"""The default tolerance for draws of a model with kinks, where a grid converges slowly.

It is far below the error of a quantile of a few thousand draws.
"""


class Draws:
    """Plausible values of the parameters, each with the size of its noise.

    Args:
        predictor: It gives the means at the data's own rows.
        values: By draw, the predictor's values.
        noise: By draw and column, the σ or the dispersion.
        executor: Where to solve the draws.
    """

    what = "plausible parameters"
    """What a message calls them."""
    attempts = 1
    """How often a draw that is not valid is made again, if a part of it is random."""

    def __init__(
        self, predictor: Predictor, values: Array, noise: Array, executor: Executor | None = None
    ) -> None:
        self.predictor, self.noise = predictor, noise
        self._values, self._executor = values, executor

    def __len__(self) -> int:
        return len(self._values)

    def values(self, attempt: int = 0) -> Array:
        """Return the predictor's values, by draw."""
        return self._values

    def typical(self) -> Array:
        """Return a valid draw near the centre of them all, at which to choose the grid."""
        some = self.values()[:200]
        gaps = np.abs(some - np.median(some, axis=0)) / (some.std(axis=0) + 1e-300)
        for values in some[np.argsort(gaps.sum(axis=1))]:
            with Trial():
                self.predictor.assembly.at(values[self.predictor.owners])
                break
        return values

    def rtol(self) -> float:
        """Return the tolerance to which the draws are solved."""
        solver = self.predictor.solver
        if len(self) > 1 and not self.predictor.is_strict and solver.method == "grid":
            return max(solver.rtol, _KINKED_RTOL) if solver.has_kinks else solver.rtol
        return solver.rtol

    def each(
        self, function: Callable[[Array], Array], label: str, at_once: int
    ) -> tuple[Array, Array]:
        """Return a function's results for the draws that can be solved, and a mask of those.

        The function takes the values of up to ``at_once`` draws, and returns a row for each.
        """
        task, pending = partial(_quietly, function), list(range(len(self)))
        outcomes: dict[int, Outcome[Array]] = {}
        for attempt in range(self.attempts):
            values = self.values(attempt)[pending]
            tried = run_in_chunks(task, values, at_once, executor=self._executor, label=label)
            outcomes.update(zip(pending, tried.outcomes, strict=True))
            pairs = zip(pending, values, strict=True)
            pending = [draw for draw, own in pairs if self._is_invalid(outcomes[draw], own)]
            if not pending:
                break
        batch = Batch(list(outcomes.values()), range(len(self)), ())
        if len(self) == 1 and (failure := batch.outcomes[0].failure) is not None:
            raise failure
        return np.array(batch.kept(self.what)), batch.solved

    def _is_invalid(self, outcome: Outcome[Array], values: Array) -> bool:
        """Whether the model refuses the values. A bug or a limit of size is no verdict on them."""
        failure = outcome.failure
        if failure is None or isinstance(failure, CodeError | LimitError):
            return False
        if isinstance(failure, ModelError):
            return True
        # A solve meets a level that is not valid only in mid-run, and calls that its own failure.
        with Trial() as trial, held_warnings():
            self.predictor.assembly.at(values[self.predictor.owners])
        return isinstance(trial.failure, ModelError)

    def valid_until(self, end: float) -> tuple[Array, Array]:
        """Return the values that ``each`` settles on for a forecast to ``end``, and their mask."""
        if self.attempts == 1:
            return self.values(), np.ones(len(self), bool)
        solver = attrs.evolve(self.predictor.solver, times=np.array([0, end]))
        checked = partial(_if_solved, solver, self.predictor.owners)
        return self.each(checked, "Forecasting", _DRAWS_AT_ONCE)


def _if_solved(solver: SolutionMap, owners: Array, draws: Array) -> Array:
    for values in draws:
        solver(values[owners])
    return draws


def _quietly(function: Callable[[Array], Array], values: Array) -> Array:
    with held_warnings(), np.errstate(all="ignore"):
        return function(values)


def observations(
    draws: Draws,
    times: Sequence[Array],
    seed: int | None,
    *,
    period: float | None = None,
    truncated: bool = False,
    smooth: bool = False,
) -> list[Array]:
    """Return new observations of each column, by draw and time. They are NaN where it has none.

    Args:
        draws: The parameters.
        times: Sorted times for each column.
        seed: Settles the noise. None leaves it out, and gives the means.
        period: Give the totals over the periods of this length that end at the times.
        truncated: Give reports that are only as complete as the file would have them.
        smooth: Make many observations from each draw, with an even sample of the noise that all
            times share. Their quantiles are then smooth in time, but their paths mean nothing.
    """
    columns = draws.predictor.columns
    plans = [plan_rows(column, own, period) for column, own in zip(columns, times, strict=True)]
    count = sum(plan.rows.times.size for plan in plans)
    check_size(len(draws), count)
    if not count:
        return [np.full((len(draws), own.size), math.nan) for own in times]
    means, filed, solved = _solve(draws, [plan.rows for plan in plans], truncated)
    wanted = min(_SMOOTH_SAMPLE, _MOST_SMOOTH_VALUES // count) if smooth else 0
    repeats = max(wanted // len(draws), 1)
    found = []
    for index, (column, plan) in enumerate(zip(columns, plans, strict=True)):
        rng = None if seed is None else np.random.default_rng([seed, 2, index])
        values, rows = np.tile(means[index], (repeats, 1)), plan.rows.times
        sizes = np.tile(draws.noise[solved, index], repeats)
        if totals.holds_increments(column):
            unreported = np.zeros(len(values))
            if filed:
                complete = values[:, rows <= column.times[-1].round(12)].sum(axis=1)
                unreported = (complete - np.tile(filed[index].sum(axis=1), repeats)).clip(0)
            values = totals.running_totals(column, rows, values, unreported, sizes, rng)
        elif rng is not None:
            values = _with_noise(column, rows, values, sizes, rng, smooth)
        found.append(np.full((len(values), plan.covered.size), math.nan))
        found[-1][:, plan.covered] = values[:, plan.parts].sum(axis=2)
    return found


def adds_up(column: Column) -> bool:
    """Whether a column counts flows, so that it has a total over any span of time."""
    return column.tested is None and all(part.flows is not None for part in column.parts)


def totals_between(draws: Draws, start: float, end: float) -> dict[Any, Array]:
    """Return, for each column that ``adds_up``, each draw's expected reports in a span of time.

    They are complete, and are NaN for a draw that cannot be solved.
    """
    predictor, columns, rows = draws.predictor, [], []
    for column in predictor.columns:
        # Each day has its own factor, if the column has weekdays.
        days = range(math.floor(start) + 1, math.ceil(end - ROUNDING)) if column.weekday else ()
        edges = np.array([start, *days, end] if adds_up(column) else [], float)
        periods = Periods(Rhythm(edges, predictor.calendar, None), None, previous=True)
        parts = tuple(part._replace(periods=periods) for part in column.parts)
        columns.append(column._replace(parts=parts))
        rows.append(RowTimes(edges[1:], edges[:-1]))
    ahead = _refined(predictor.at_rows(rows, False, columns), draws)
    means, solved = draws.each(partial(_means, [ahead]), "Forecasting", _DRAWS_AT_ONCE)
    found = np.full((len(draws), means.shape[1]), math.nan)
    found[solved] = means
    pairs = zip(predictor.columns, ahead.slices, strict=True)
    return {column.name: found[:, own].sum(axis=1) for column, own in pairs if adds_up(column)}


def forecast_times(calendar: Calendar, t: Any) -> Array:
    """Read the ``t`` of a forecast: times as ``solve`` takes them, or dates.

    An end gives every whole unit up to it, or every step of dated rows that are under a day apart.
    """
    times = output_times(calendar.times(t))
    if np.ndim(t):
        return times
    end, step = times[-1], calendar.spacing or 1
    if not (calendar.dated and end / _MOST_STEPS <= step < 1):
        if end < 1:
            return times
        step = 1
    steps = output_times(max(end / step, 1))[:-1]
    return np.append(step * steps[steps % 1 == 0], end)


def times_by_column(predictor: Predictor, t: Any, period: float | None = None) -> list[Array]:
    """Return each column's times in a forecast. An end stands for all rows or periods up to it."""
    times, columns = forecast_times(predictor.calendar, t), predictor.columns
    if period is not None and not (is_number(period) and 0 < period <= times[-1]):
        raise ModelError(
            f"period={period!r} does not fit between the start and t.",
            "Give a number of days, such as 7.",
        )
    if np.ndim(t):
        return [times] * len(columns)
    if period is None:
        return [column.forecast_rows(times) for column in columns]
    count = int(times[-1] / period + ROUNDING)
    check_size(1, count)
    return [times[-1] - period * np.arange(count)[::-1]] * len(columns)


def quantiles(draws: Array, levels: Sequence[float] | Array, exact: bool) -> Array:
    """Quantiles by level and time. If ``exact``, each is a draw, so that counts stay whole."""
    return np.quantile(draws, levels, axis=0, method="inverted_cdf" if exact else "linear")


def check_size(draws: int, times: int) -> None:
    if draws * times > _MOST_VALUES:
        raise LimitError(
            f"{draws:,} draws of {times:,} values are more than the limit of {_MOST_VALUES:,}.",
            "Ask for fewer times.",
        )


class RowPlan(NamedTuple):
    """How a column's values at the wanted times are made up of rows like the data's."""

    rows: RowTimes
    """The rows to predict."""
    covered: Array
    """Which of the wanted times the model can give."""
    parts: Array
    """For each of those, the places of the rows that add up to it."""


def plan_rows(column: Column, times: Array, period: float | None) -> RowPlan:
    """Find the rows that give a column's values at these times.

    A period's total is a sum of rows like the data's, since each of those has its own noise.
    The period ends at its time, even if the data's rows are dated by their starts.
    """
    if period is not None:
        if any(part.periods and part.periods.months for part in column.parts):
            raise ModelError(
                f"The rows of {column.name!r} are calendar months, which period={period:g} is not.",
                "Leave it out, and add up the months of trajectories().",
            )
        times = times - (column.ends(column.times[:1]) - column.times[0])
    before = column.before(times) if period is None else times - period
    lags = _lags(column, period)
    covered = column.covers(times - lags[-1], before)
    ends = (times[covered, None] - lags).round(12)
    if totals.holds_increments(column):
        end = ends.max(initial=column.times[-1].round(12))
        reports = totals.report_times(column, end)
        every = np.union1d(ends, reports[reports <= end])
        return RowPlan(RowTimes(every, column.before(every)), covered, np.searchsorted(every, ends))
    distinct, first, parts = np.unique(ends, return_index=True, return_inverse=True)
    rows = RowTimes(distinct, before[covered][first // lags.size])
    return RowPlan(rows, covered, parts.reshape(ends.shape))


def _lags(column: Column, period: float | None) -> Array:
    """Return how long before the end of a period each of its rows ends."""
    if period is None or not column.periods or column.tested is not None:  # Shares do not add.
        return np.zeros(1)
    count = period / column.periods[0]
    if len({part.period for part in column.parts}) > 1 or abs(count - round(count)) > ROUNDING:
        raise ModelError(
            f"period={period:g} is no whole number of the rows of {column.name!r}, which cover "
            f"{' and '.join(f'{own:g}' for own in column.periods)}.",
            "Give a multiple of that, or leave it out.",
        )
    return column.periods[0] * np.arange(round(count))


def _solve(
    draws: Draws, rows: list[RowTimes], truncated: bool
) -> tuple[list[Array], list[Array], Array]:
    """Return each column's means at these rows, its means in the file, and the solved draws.

    The means in the file are left out, unless a running total still awaits some reports.
    """
    of_data = draws.predictor
    ahead = _refined(of_data.at_rows(rows, truncated), draws)
    parts = (part for c in of_data.columns if totals.holds_increments(c) for part in c.parts)
    awaits_reports = not truncated and any(part.truncation for part in parts)
    predictors = [ahead, of_data] if awaits_reports else [ahead]
    means, solved = draws.each(partial(_means, predictors), "Forecasting", _DRAWS_AT_ONCE)
    means[~np.isfinite(means)] = math.nan
    in_file = means[:, ahead.slices[-1].stop :]
    filed = [in_file[:, place] for place in of_data.slices] if awaits_reports else []
    return [means[:, place] for place in ahead.slices], filed, solved


def _refined(ahead: Predictor, draws: Draws) -> Predictor:
    """Return a predictor that is accurate enough at a typical draw."""
    ahead = ahead.with_solver(attrs.evolve(ahead.solver, rtol=draws.rtol()))
    ahead, _, doubts = ahead.refined(draws.typical())
    for doubt in doubts:
        warn(doubt)
    if doubts or ahead.solver.rtol < _LOOSE_RTOL or len(draws) < _MANY_DRAWS:
        return ahead
    return ahead.coarsened(list(draws.values()[:: len(draws) // _TRIAL_DRAWS]))


def _means(predictors: list[Predictor], draws: Array) -> Array:
    return np.hstack([list(map(predictor.means, draws)) for predictor in predictors])


def _with_noise(
    column: Column, times: Array, means: Array, sizes: Array, rng: np.random.Generator, smooth: bool
) -> Array:
    """Add noise time by time, so that a longer forecast begins with the same draws."""
    if column.tested is not None:
        return _positive_shares(np.interp(times, column.times, column.tested), means, sizes, rng)
    found, weights = np.empty(means.shape), np.interp(times, column.times, column.weights)
    shared = _errors(column, sizes, rng, even=True) if smooth else None
    with Progress("Forecasting", times.size) as progress:
        for row, mean in enumerate(means.T):
            errors = _errors(column, sizes, rng, even=False) if shared is None else shared
            if column.counts:
                rates = np.nan_to_num(mean * errors).clip(0, totals.LARGEST_RATE)
                found[:, row] = np.where(np.isnan(mean), math.nan, rng.poisson(rates))
            elif column.loss == LOGNORMAL:
                found[:, row] = mean * np.exp(errors / math.sqrt(weights[row]))
            else:
                found[:, row] = mean + errors / math.sqrt(weights[row])
            progress.update(row)
    return found


def _positive_shares(tested: Array, means: Array, sizes: Array, rng: np.random.Generator) -> Array:
    """Draw the share that is positive among so many at each time."""
    found = np.empty(means.shape)
    for row, count in enumerate(tested.round().astype(np.int64)):
        chances = np.nan_to_num(means[:, row]).clip(LEAST_MEAN, 1 - LEAST_MEAN)
        if sizes[0] < math.inf:
            chances = rng.beta(sizes * chances, sizes * (1 - chances))
        found[:, row] = rng.binomial(count, chances) / count
    return np.where(np.isnan(means), math.nan, found)


def _errors(column: Column, sizes: Array, rng: np.random.Generator, even: bool) -> Array:
    """Return a normal error for each draw or, for counts, the gamma factor of its Poisson rate."""
    from scipy.special import gammaincinv, ndtri

    if sizes[0] == math.inf:
        return np.ones(sizes.size)
    if even:
        shares = (rng.permutation(sizes.size) + 0.5) / sizes.size
        return gammaincinv(sizes, shares) / sizes if column.counts else sizes * ndtri(shares)
    return rng.gamma(sizes) / sizes if column.counts else sizes * rng.standard_normal(sizes.size)
