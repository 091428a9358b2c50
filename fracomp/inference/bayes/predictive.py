"""What the draws of a posterior predict: new observations, and the reproduction number."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np

from fracomp.analysis.many_groups import spectral_radii
from fracomp.analysis.network import Network
from fracomp.analysis.next_generation import refuse_reinfection, require_infections
from fracomp.inference.bayes.joint import Walk
from fracomp.inference.bayes.target import Target
from fracomp.inference.columns import LOGNORMAL, SQUARES, Column
from fracomp.inference.prediction import Predictor, RowTimes
from fracomp.integrators.solution_map import SolutionMap
from fracomp.parallel.executors import run_tasks
from fracomp.support.arrays import Array
from fracomp.support.errors import (
    FracompError,
    LimitError,
    ModelError,
    Trial,
    held_warnings,
    warn,
)
from fracomp.support.failures import check_failures

_TRIES = 20
"""A future that makes the model invalid, as by a probability above 1, is drawn so many times."""
_MOST_VALUES = 50_000_000


class Futures:
    """The draws, with their walks carried on to the end of a row at ``end``.

    A draw has the same future however far it is followed, so separate calls agree.

    Args:
        values: By draw, those of the target's prior.
        rows: The draws that are wanted.
    """

    def __init__(self, target: Target, values: Array, rows: Array, end: float, seed: int) -> None:
        self._values, self._rows, self._seed, self._walks = (
            values[rows],
            rows,
            seed,
            target.prior.walks,
        )
        columns = target.likelihood._unrefined.columns
        end = max(float(column.ends(np.array([end]))[0]) for column in columns)
        counts = [target.levels_to(walk.rule, end, True) for walk in self._walks]
        self._extra = np.subtract(counts, target.counts).clip(0).tolist()
        likelihood = target.likelihood
        self._size = likelihood._unrefined.size
        self.noise = self._values[:, self._size : len(likelihood.names)]
        if any(self._extra):
            with held_warnings():  # The data's have been given.
                likelihood = target.with_levels(np.add(target.counts, self._extra).tolist())
        self.predictor = likelihood._unrefined

    def values(self, draw: int, attempt: int = 0) -> Array:
        """Those of ``predictor``."""
        own = self._values[draw]
        pieces, done = [], 0
        for index, (walk, count) in enumerate(zip(self._walks, self._extra, strict=True)):
            if count:
                rng = np.random.default_rng([self._seed, 1, self._rows[draw], index, attempt])
                pieces += [own[done : walk.levels.stop], _carried_on(walk, own, count, rng)]
                done = walk.levels.stop
        return np.concatenate([*pieces, own[done : self._size]])

    def typical(self) -> Array:
        """Valid values near the centre of the draws, at which to choose the grid."""
        own = np.array([self.values(draw) for draw in range(min(len(self._rows), 200))])
        gaps = np.abs(own - np.median(own, axis=0)) / (own.std(axis=0) + 1e-300)
        for values in own[np.argsort(gaps.sum(axis=1))]:
            with Trial():
                self.predictor.assembly.at(values[self.predictor.owners])
                break
        return values

    def each(self, function: Callable[[Array], Array], label: str) -> tuple[Array, Array]:
        """Its results for the values of each draw that can be solved, and which those are."""
        results = run_tasks(partial(self._one, function), range(len(self._rows)), label=label)
        errors = [own for own in results if isinstance(own, Exception)]
        check_failures(len(errors), len(results), next(iter(errors), None))
        solved = np.flatnonzero([not isinstance(own, Exception) for own in results])
        return np.array([results[draw] for draw in solved]), solved

    def _one(self, function: Callable[[Array], Array], draw: int) -> Array | FracompError | None:
        for attempt in range(_TRIES if any(self._extra) else 1):
            with Trial() as trial, held_warnings(), np.errstate(all="ignore"):
                return function(self.values(draw, attempt))
            if not isinstance(trial.failure, ModelError):
                break
        return trial.failure


def _carried_on(walk: Walk, values: Array, count: int, rng: np.random.Generator) -> Array:
    level = walk.link(values[walk.level])
    gaps = [walk.link(values[walk.levels.stop - 1]) - level]
    for step in (values[walk.sd] * rng.standard_normal(count)).tolist():
        gaps.append(walk.rule.persistence * gaps[-1] + step)
    return walk.unlink(level + np.array(gaps[1:]))


def observations(
    target: Target,
    futures: Futures,
    times: list[Array],
    period: float | None,
    seed: int | None,
    truncated: bool = False,
) -> list[Array]:
    """For each column at its own times, new observations by draw and time.

    They are NaN where the model has no value. Without a ``seed`` they are the means. If
    ``truncated``, they are only as complete as the file would have them.
    """
    base, noise = futures.predictor, target.likelihood._noise
    plans = [_rows(column, own, period) for column, own in zip(base.columns, times, strict=True)]
    rows = [own for own, _, _ in plans]
    _check_size(len(futures.noise), sum(own.times.size for own in rows))
    if not any(own.times.size for own in rows):
        return [np.full((len(futures.noise), own.size), math.nan) for own in times]
    predictor = Predictor(base.solver, base.owners, base.timeline, base.columns, rows, truncated)
    predictor, _, doubts = predictor.refined(futures.typical())
    for doubt in doubts:
        warn(doubt)
    means, solved = futures.each(lambda values: predictor.unchecked(values).means, "Forecasting")
    means[~np.isfinite(means)] = math.nan
    sizes = np.array([noise.by_column(own) for own in futures.noise[solved]])
    found = []
    for index, (column, (own, covered, parts)) in enumerate(zip(base.columns, plans, strict=True)):
        values = means[:, predictor.slices[index]]
        if seed is not None:
            rng = np.random.default_rng([seed, 2, index])
            values = _with_noise(column, own.times, values, sizes[:, index, None], rng)
        found.append(np.full((len(values), covered.size), math.nan))
        found[-1][:, covered] = values[:, parts].sum(axis=2)
    return found


def _check_size(draws: int, times: int) -> None:
    if draws * times > _MOST_VALUES:
        raise LimitError(
            f"{draws:,} draws of {times:,} values are more than the limit of {_MOST_VALUES:,}.",
            "Ask for fewer times.",
        )


def _rows(column: Column, times: Array, period: float | None) -> tuple[RowTimes, Array, Array]:
    """The rows to predict, which of the times the model covers, and the rows that add up to each.

    A total is a sum of rows like the data's, since each of those has its own noise. It ends at its
    time, even if the data's rows are dated by their starts.
    """
    if period is not None:
        if any(part.periods and part.periods.months for part in column.parts):
            raise ModelError(
                f"The rows of {column.name!r} are calendar months, which period={period:g} is not.",
                "Leave it out, and add up the months of trajectories().",
            )
        times = times - (column.ends(column.times[:1]) - column.times[0])
    before = column.before(times) if period is None else times - period
    lags: Array = np.zeros(1)
    if period is not None and column.periods:
        count = period / column.periods[0]
        if len({part.period for part in column.parts}) > 1 or abs(count - round(count)) > 1e-9:
            raise ModelError(
                f"period={period:g} is no whole number of the rows of {column.name!r}, which cover "
                f"{' and '.join(f'{own:g}' for own in column.periods)}.",
                "Give a multiple of that, or leave it out.",
            )
        lags = column.periods[0] * np.arange(round(count))
    covered = column.covers(times - lags[-1], before)
    ends = (times[covered, None] - lags).round(12)
    distinct, first, parts = np.unique(ends, return_index=True, return_inverse=True)
    rows = RowTimes(distinct, before[covered][first // lags.size])
    return rows, covered, parts.reshape(ends.shape)


def _with_noise(column: Column, times: Array, means: Array, sizes: Array, rng: Any) -> Array:
    """Drawn time by time, so that asking for later times leaves the earlier ones as they were."""
    found, weights = np.empty(means.shape), np.interp(times, column.times, column.weights)
    size = sizes[:, 0]
    for row, mean in enumerate(means.T):
        if column.loss in (SQUARES, LOGNORMAL):
            errors = size / math.sqrt(weights[row]) * rng.standard_normal(size.size)
            found[:, row] = mean + errors if column.loss == SQUARES else mean * np.exp(errors)
        else:
            rate = mean if size[0] == math.inf else mean * rng.gamma(size) / size
            found[:, row] = rng.poisson(np.nan_to_num(rate).clip(0, 1e18)) + 0 * mean
    return found


def reproduction_numbers(futures: Futures, times: Array) -> Array:
    """The instantaneous number, by draw and time."""
    _check_size(len(futures.noise), times.size)
    owners, typical = futures.predictor.owners, futures.typical()
    solver = attrs.evolve(futures.predictor.solver, times=np.union1d(0, times))
    network = Network(solver.assembly.at(typical[owners]), for_threshold=True)
    require_infections(network)
    with held_warnings():
        solver = solver.refined(typical[owners])[0]
    numbers = partial(_numbers, network, solver, owners)
    numbers(typical)  # What the model itself is refused for is said once, in its own words.
    return futures.each(numbers, "Reproduction numbers")[0][:, -times.size :]


def _numbers(network: Network, solver: SolutionMap, owners: Array, values: Array) -> Array:
    curves = solver(values[owners])
    network, counts = network.with_values(curves.instance), np.maximum(curves.counts, 0)
    refuse_reinfection(network, counts)
    chunk = 1 + 20_000 // network.width**2
    parts = (slice(first, first + chunk) for first in range(0, len(counts), chunk))
    return np.concatenate([spectral_radii(network, solver.times[p], counts[p]) for p in parts])
