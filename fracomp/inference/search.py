"""The search for a problem's best optimum: screen many points, and descend from the best of them.

The search runs on a rough solver, and only the leading optima are polished on the problem's own.
"""

import math
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, TypeVar

import attrs
import numpy as np

from fracomp.inference.descent import minimise
from fracomp.inference.problem import Effort, Optimum, Problem
from fracomp.parallel.executors import run_tasks
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, SolverError, Trial

AnyProblem = TypeVar("AnyProblem", bound=Problem)

SAME_COST = 0.05
"""Two optima whose log-likelihoods differ by less are equally good."""
_SAME_PLACE = 1e-3
"""Two optima whose positions differ by less are one."""
_STEPS, _POLISHING_STEPS = 60, 600
_FTOL, _POLISHING_FTOL = 1e-5, 1e-9
_ROUGH_RTOL = 1e-3
"""The tolerance that is enough to find the optima, before the best are polished."""
_MOST_ROUNDS = 3
"""The most rounds of screening, of scanning and of refining the solver."""
_LINE_POINTS, _SCAN_POINTS = 256, 4096
"""The most points in a scan of one axis, and of all axes."""
_DIPS_TRIED = 3


class Search(NamedTuple):
    optima: list[Optimum]
    """One for each start, the best first."""
    agreeing: int
    """How many of them are as good as the best."""
    screened: int
    failures: list[str]
    """Why each screened point that failed did so."""
    error: float = 0.0
    """The solver's at the best optimum, by a finer solve."""
    doubts: tuple[str, ...] = ()


class _Screened(NamedTuple):
    """The two ``Problem.scores`` of a point, or else why it has none."""

    cost: float = math.inf
    by_ratios: float = math.inf
    failure: str = ""
    invalid: bool = False


class _Start(NamedTuple):
    point: Array
    by_ratios: bool = False
    """Whether the descent begins on the scale of ``Noise.ratios``."""


def sobol_sequence(dimensions: int, rng: np.random.Generator) -> Any:
    """Make scipy's sequence in a thread, since scipy swallows Ctrl-C while it loads its tables."""
    from scipy.stats import qmc

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(qmc.Sobol, dimensions, seed=rng).result()


def descend_once(problem: Problem, point: Array) -> Search:
    """Make one descent, from the user's ``initial=``."""
    best = problem.descend(point, _POLISHING_STEPS, _POLISHING_FTOL)
    if best.cost == math.inf:
        first = _screen(problem, point)
        raise (ModelError if first.invalid else SolverError)(
            "The fit cannot begin at initial=.", first.failure or "Give other values."
        )
    return Search([best], 1, 0, [])


def explore(
    problem: Problem, guess: Array, starts: int | None, seed: int, executor: Executor | None
) -> Search:
    """Screen the point ``guess`` and many others, and descend from the best.

    Unless ``starts`` is given, more rounds follow while only one start has found the best optimum.
    """
    rough, axes, effort = _rough(problem), problem.axes, problem.effort(starts)
    sobol = sobol_sequence(axes.size, np.random.default_rng(seed))
    optima: list[Optimum] = []
    screened: list[_Screened] = []
    for turn in range(_MOST_ROUNDS):
        points = np.tile(guess, (effort.points, 1))
        points[:, axes] = problem.spread(sobol.random(effort.points))
        if turn == 0:
            points[0] = guess
        screen = partial(_screen, rough, with_cost=not effort.always_by_ratios)
        found = run_tasks(screen, points, executor=executor, label="Screening")
        screened += found
        chosen = _choose(points, found, effort, effort.points ** (-1 / max(axes.size, 1)))
        optima = _ranked(optima + _polished(problem, _descents(rough, chosen, executor), executor))
        if optima and (starts or not axes.size or _agreeing(problem, optima) > 1):
            break
    failures = [point.failure for point in screened if point.failure]
    if not optima or optima[0].cost == math.inf:
        raise (ModelError if all(point.invalid for point in screened) else SolverError)(
            f"None of {len(screened)} trials {problem.region} could be solved.",
            failures[0] if failures else "Check the bounds or the priors.",
        )
    if _is_rugged(optima):
        optima = _scanned(problem, rough, optima, executor)
    return Search(optima, _agreeing(problem, optima), len(screened), failures)


def checked(
    problem: AnyProblem, found: Search, executor: Executor | None
) -> tuple[AnyProblem, Search]:
    """Check the best optimum against a finer solve, and return the problem with the solver needed.

    If that is a finer one, the optima are polished and ranked again with it.
    """
    optima = found.optima
    for turn in range(1, _MOST_ROUNDS + 1):
        predictor, error, doubts = problem.predictor.refined(optima[0].values)
        if predictor is problem.predictor:
            break
        problem = problem.with_predictor(predictor)
        if turn < _MOST_ROUNDS:
            optima = _ranked(_polished(problem, list(map(problem.rescored, optima)), executor))
    agreeing = _agreeing(problem, optima)
    return problem, Search(optima, agreeing, found.screened, found.failures, error, tuple(doubts))


def _ranked(optima: list[Optimum]) -> list[Optimum]:
    return sorted(optima, key=lambda optimum: optimum.cost)


def _rough(problem: Problem) -> Problem:
    solver = problem.predictor.solver
    loose = attrs.evolve(solver, rtol=max(solver.rtol, _ROUGH_RTOL))
    predictor, trials = problem.predictor.with_solver(loose), problem.plausible_values()
    return problem.with_predictor(predictor.coarsened(trials, _ROUGH_RTOL))


def _screen(problem: Problem, point: Array, with_cost: bool = True) -> _Screened:
    with Trial() as trial:
        return _Screened(*problem.scores(point, with_cost))
    failure = f"At {problem.describe(problem.values(point))}: {trial.failure}"
    return _Screened(failure=failure, invalid=isinstance(trial.failure, ModelError))


def _choose(points: Array, found: list[_Screened], effort: Effort, radius: float) -> list[_Start]:
    """Take in turn the best point by ratios and by the loss, but none near an earlier choice.

    Ratios find the way from afar, but they may lead every start past an optimum of the loss.
    """
    scores = np.array([(point.cost, point.by_ratios) for point in found])
    chosen = []
    for turn in range(effort.starts):
        by_ratios = effort.always_by_ratios or turn % 2 == 0
        best = scores[:, int(by_ratios)].argmin()
        if scores[best, int(by_ratios)] < math.inf:
            chosen.append(_Start(points[best], by_ratios))
            near = np.linalg.norm(points - points[best], axis=1) < radius
            scores[near, int(by_ratios)] = scores[best] = math.inf
    return chosen


def _descents(problem: Problem, chosen: list[_Start], executor: Executor | None) -> list[Optimum]:
    """Two starts go all the way. The rest stop if they enter the basin of one of those."""
    run = partial(run_tasks, executor=executor, label="Fitting")
    first = run(partial(_descent, problem, []), chosen[:2])
    if not chosen[2:]:
        return first
    known = [optimum for optimum in _distinct(problem, first) if optimum.converged]
    basins = [basin for optimum in known if (basin := _basin(problem, optimum)) is not None]
    return first + run(partial(_descent, problem, basins), chosen[2:])


class _Basin(NamedTuple):
    """An optimum, and the linear model of the data's residuals around it."""

    optimum: Optimum
    noise: Array
    residuals: Array
    jacobian: Array


class _Arrived(Exception):
    """A descent has entered the basin of the optimum that this holds."""


def _basin(problem: Problem, optimum: Optimum) -> _Basin | None:
    rows, hyper = problem.noise.size, optimum.hyper
    with Trial():  # A kernel may be invalid on both sides of these values.
        if hyper is not None and (found := problem.residuals(hyper, optimum.point)) is not None:
            noise = problem.noise_at(hyper)
            return _Basin(optimum, noise, found.values[:rows], found.slopes.jacobian()[:rows])
    return None


def _descent(problem: Problem, basins: list[_Basin], start: _Start) -> Optimum:
    def watch(point: Array, means: Array) -> None:
        """A descent will end at a nearby optimum whose linear model foretells its residuals."""
        for basin in basins:
            offset = point - basin.optimum.point
            if np.abs(offset).max() < 0.1:
                change = problem.noise.residuals(means, basin.noise)[0] - basin.residuals
                expected = basin.jacobian @ offset
                if np.linalg.norm(change - expected) < 0.2 * np.linalg.norm(expected):
                    raise _Arrived(basin.optimum)

    point = start.point
    try:
        if start.by_ratios:
            ratios = partial(problem.residuals, None)
            point = minimise(ratios, point, 15, 1e-2, watch=watch, bounded=problem.is_bounded)[0]
        return problem.descend(point, _STEPS, _FTOL, watch)
    except _Arrived as arrival:
        return arrival.args[0]


def _polished(problem: Problem, optima: list[Optimum], executor: Executor | None) -> list[Optimum]:
    """Descend further from the best optimum, and from the next if it may yet overtake that."""
    leaders = _distinct(problem, optima)[:2]
    if leaders[1:] and leaders[1].converged and _agreeing(problem, leaders, 10, _ROUGH_RTOL) < 2:
        leaders = leaders[:1]
    found = run_tasks(partial(_polish, problem), leaders, executor=executor, label="Refining")
    pairs = list(zip(leaders, found, strict=True))
    return [
        next((new for old, new in pairs if _is_same(problem, old, own)), None)
        or problem.rescored(own)
        for own in optima
    ]


def _polish(problem: Problem, optimum: Optimum) -> Optimum:
    return problem.descend(optimum.point, _POLISHING_STEPS, _POLISHING_FTOL, hyper=optimum.hyper)


def _distinct(problem: Problem, optima: list[Optimum]) -> list[Optimum]:
    """Return each optimum only once, with the best first."""
    found: list[Optimum] = []
    for optimum in _ranked(optima):
        if not any(_is_same(problem, optimum, other) for other in found):
            found.append(optimum)
    return found


def _is_same(problem: Problem, one: Optimum, other: Optimum) -> bool:
    gaps = np.abs(problem.position(one) - problem.position(other))
    return bool(gaps.max(initial=0) < _SAME_PLACE)


def _agreeing(
    problem: Problem, optima: list[Optimum], margin: float = SAME_COST, rtol: float = 0
) -> int:
    """Count the optima within ``margin`` of the first's cost, or within what ``rtol`` allows."""
    noise, good_enough = problem.noise, optima[0].cost + margin
    if (found := problem.predictor.attempt(optima[0].values)) is not None:
        # Without noise in the data, sums that differ by the solver's error are the same.
        rows, ratios = noise.precision(noise.estimate(found.means))
        floors = 10 * (rtol or problem.predictor.solver.rtol) * ratios
        good_enough += float(rows @ np.log1p(floors**2)) / 2
    return int(sum(optimum.cost <= good_enough for optimum in optima))


def _is_rugged(optima: list[Optimum]) -> bool:
    """Whether the starts ended at three or more heights, so that others may have been missed."""
    costs = [own.cost for own in optima if own.cost < math.inf]
    return bool(np.count_nonzero(np.diff(costs) > SAME_COST) >= 2)


def _scanned(
    problem: Problem, rough: Problem, optima: list[Optimum], executor: Executor | None
) -> list[Optimum]:
    """Add any better optimum that a scan of the axes through the best one leads to."""
    for _ in range(_MOST_ROUNDS):
        chosen = [_Start(point) for point in _dips(rough, optima[0].point, executor)]
        found = _polished(problem, _descents(rough, chosen, executor), executor)
        better = [optimum for optimum in found if optimum.cost < optima[0].cost - SAME_COST]
        if not better:
            break
        optima = _ranked(optima + better)
    return optima


def _dips(problem: Problem, centre: Array, executor: Executor | None) -> list[Array]:
    """Return the deepest other dips of the cost along each axis through ``centre``.

    A period, or the time of a step, has basins too narrow for a screening of the whole cube. But
    the other parameters are nearly right in each of them, so a fine scan of one axis sees them.
    """
    axes = problem.axes
    count = min(_LINE_POINTS, 1 + _SCAN_POINTS // axes.size)
    line = problem.spread((np.arange(count) + 0.5) / count)
    points = np.tile(centre, (axes.size, count, 1))
    points[np.arange(axes.size), :, axes] = line
    listed = points.reshape(-1, centre.size)
    found = run_tasks(partial(_screen, problem), listed, executor=executor, label="Scanning")
    costs = np.reshape([point.cost for point in found], (axes.size, count))
    beside = np.pad(costs, [(0, 0), (1, 1)], constant_values=math.inf)
    is_dip = (costs < beside[:, :-2]) & (costs < beside[:, 2:])
    is_dip &= np.abs(line - centre[axes, None]) > 1.5 / count
    return list(points[is_dip][np.argsort(costs[is_dip])[:_DIPS_TRIED]])
