"""The search for the best optimum: screen many points, and descend from the best of them."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from fracomp.inference.objective import Objective, Optimum, minimise
from fracomp.inference.space import Space
from fracomp.parallel.executors import run_tasks
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, SolverError, Trial

_STEPS = 60
_ROUGH = 1e-3
"""The tolerance that is enough to find the optima, before the best are polished."""
_SAME_COST = 0.05
"""Two optima whose log-likelihoods differ by less are equally good."""
_LINE_POINTS, _SCAN_POINTS = 256, 4096
"""The most points in a scan of one axis, and of all axes."""
_DIPS_TRIED = 3
_MOST_SCANS = 3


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
    cost: float = math.inf
    distance: float = math.inf
    failure: str = ""
    invalid: bool = False


def sobol_sequence(dimensions: int, rng: np.random.Generator) -> Any:
    """scipy's, made in a thread: it would swallow a Ctrl-C that came while it loads its tables."""
    from scipy.stats import qmc

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(qmc.Sobol, dimensions, seed=rng).result()


def search(
    objective: Objective, guess: Array, screen: bool, starts: int | None, seed: int, executor: Any
) -> tuple[Objective, Search]:
    """The objective comes back too: its space may be spread anew, and its solver refined.

    Without ``screen`` there is one descent, from ``guess``.
    """
    explore = partial(_screened, starts=starts, seed=seed, executor=executor) if screen else _direct
    found = explore(objective, guess)
    for _ in range(3):
        space, guess = _closer_to_zero(objective, found.optima[0])
        if space is objective.space:
            break
        again = explore(closer := attrs.evolve(objective, space=space), guess)
        if again.optima[0].cost > found.optima[0].cost + _SAME_COST:
            break
        objective, found = closer, again
    return _checked(objective, found, executor)


def _checked(objective: Objective, found: Search, executor: Any) -> tuple[Objective, Search]:
    """Check the best optimum against a finer solve. If it needs that, so does their ranking."""
    optima = found.optima
    for rounds_left in (2, 1, 0):
        predictor, error, doubts = objective.predictor.refined(optima[0].values)
        is_same, objective = (
            predictor is objective.predictor,
            attrs.evolve(objective, predictor=predictor),
        )
        if is_same or not rounds_left:
            break
        optima = [own._replace(cost=objective.cost(own.values)) for own in optima]
        optima = sorted(_polished(objective, optima, executor), key=lambda optimum: optimum.cost)
    agreeing = _agreeing(objective, optima)
    return objective, Search(optima, agreeing, found.screened, found.failures, error, tuple(doubts))


def _closer_to_zero(objective: Objective, best: Optimum) -> tuple[Space, Array]:
    """Within (0, 1), a rate of 1e-8 for each pair of people is lost in one step of a descent."""
    space, guess, least = objective.space, best.values, best.cost
    for index in np.flatnonzero(space.knees).tolist():
        knee, trials = space.knees[index], np.tile(guess, (25, 1))
        trials[:, index] = *(knee * np.logspace(-0.5, -12, 24)), 0
        *costs, at_zero = map(objective.cost, trials)
        if min(costs) < least - _SAME_COST:
            guess, least = trials[np.argmin(costs)], min(costs)
        if 0 < guess[index] < knee / 20 and least < at_zero - 2:
            space = space.resolving(index, guess[index])
    return space, guess


def _direct(objective: Objective, guess: Array) -> Search:
    best = objective.descend(guess, 10 * _STEPS, 1e-9)
    if best.cost == math.inf:
        first = _screen(objective, objective.space.point(guess))
        raise (ModelError if first.invalid else SolverError)(
            "The fit cannot begin at initial=.", first.failure or "Give other values."
        )
    return Search([best], 1, 0, [])


def _screened(
    objective: Objective, guess: Array, starts: int | None, seed: int, executor: Any
) -> Search:
    """By default, further rounds follow while only one start has found the best optimum."""
    space, predictor, rough = objective.space, objective.predictor, _rough(objective)
    size = predictor.weeks[0].start if predictor.weeks else space.size
    count = starts or 2 + 2 * min(max(size, 2), 6)
    sobol = sobol_sequence(size, np.random.default_rng(seed))
    batch = 2 ** math.ceil(math.log2(max(32 * size, 8 * count, 128)))
    optima: list[Optimum] = []
    screened: list[_Screened] = []
    for _ in range(3):
        # The weekdays start alike: their factors are all but linear.
        points, drawn = np.tile(space.point(guess), (batch, 1)), sobol.random(batch)
        points[not screened :, :size] = drawn[not screened :]
        found = run_tasks(partial(_screen, rough), points, executor=executor, label="Screening")
        screened += found
        chosen = _choose(points, found, count, batch ** (-1 / size))
        optima += _polished(objective, _descents(rough, chosen, executor), executor)
        optima.sort(key=lambda optimum: optimum.cost)
        if optima and (starts or _agreeing(objective, optima) > 1):
            break
    for _ in range(_MOST_SCANS if _is_rugged(optima) else 0):
        best = optima[0]
        chosen = [(point, False) for point in _dips(rough, best, size, executor)]
        found_again = _polished(objective, _descents(rough, chosen, executor), executor)
        better = [own for own in found_again if own.cost < best.cost - _SAME_COST]
        optima = sorted([*optima, *better], key=lambda optimum: optimum.cost)
        if not better:
            break
    failures = [point.failure for point in screened if point.failure]
    if not optima or optima[0].cost == math.inf:
        raise (ModelError if all(point.invalid for point in screened) else SolverError)(
            f"None of {len(screened)} trials within the bounds could be solved.",
            failures[0] if failures else "Check the bounds.",
        )
    return Search(optima, _agreeing(objective, optima), len(screened), failures)


def _is_rugged(optima: list[Optimum]) -> bool:
    """Whether the starts ended at three or more heights, so that others may have been missed."""
    costs = [own.cost for own in optima if own.cost < math.inf]
    return bool(np.count_nonzero(np.diff(costs) > _SAME_COST) >= 2)


def _dips(objective: Objective, best: Optimum, size: int, executor: Any) -> list[Array]:
    """The deepest other dips of the cost along each of the first ``size`` axes through ``best``.

    A period, or the time of a step, has basins too narrow for a screening of the whole cube. But
    the other parameters are nearly right in each of them, so a fine scan of one axis sees them.
    """
    centre, count = objective.space.point(best.values), min(_LINE_POINTS, 1 + _SCAN_POINTS // size)
    shares = (np.arange(count) + 0.5) / count
    points = np.tile(centre, (size, count, 1))
    points[np.arange(size), :, np.arange(size)] = shares
    listed = points.reshape(-1, centre.size)
    found = run_tasks(partial(_screen, objective), listed, executor=executor, label="Scanning")
    costs = np.reshape([point.cost for point in found], (size, count))
    beside = np.pad(costs, [(0, 0), (1, 1)], constant_values=math.inf)
    is_dip = (costs < beside[:, :-2]) & (costs < beside[:, 2:])
    is_dip &= np.abs(shares - centre[:size, None]) > 1.5 / count
    return list(points[is_dip][np.argsort(costs[is_dip])[:_DIPS_TRIED]])


def _rough(objective: Objective) -> Objective:
    solver = objective.predictor.solver
    loose = attrs.evolve(solver, rtol=max(solver.rtol, _ROUGH))
    return attrs.evolve(objective, predictor=objective.predictor.with_solver(loose))


def _descents(
    objective: Objective, chosen: list[tuple[Array, bool]], executor: Any
) -> list[Optimum]:
    """Two starts go all the way. The rest stop if they enter the basin of one of those."""
    run = partial(run_tasks, executor=executor, label="Fitting")
    first = run(partial(_start, objective, []), chosen[:2])
    known = [own for own in _distinct(objective, first) if own.converged and chosen[2:]]
    basins = [basin for own in known if (basin := _basin(objective, own)) is not None]
    return first + run(partial(_start, objective, basins), chosen[2:])


def _polished(objective: Objective, optima: list[Optimum], executor: Any) -> list[Optimum]:
    """Descend further from the best, and from the next if it may yet overtake that."""
    leaders = _distinct(objective, optima)[:2]
    if leaders[1:] and leaders[1].converged:
        leaders = leaders[: 1 + (_agreeing(objective, leaders, 10, _ROUGH) > 1)]
    closer = partial(objective.descend, steps=10 * _STEPS, ftol=1e-9)
    found = run_tasks(closer, [own.values for own in leaders], executor=executor, label="Refining")
    pairs = list(zip(leaders, found, strict=True))
    return [
        next((new for old, new in pairs if _is_same(objective, old, own)), None)
        or own._replace(cost=objective.cost(own.values))
        for own in optima
    ]


def _distinct(objective: Objective, optima: list[Optimum]) -> list[Optimum]:
    """The best first, and each only once."""
    found: list[Optimum] = []
    for own in sorted(optima, key=lambda optimum: optimum.cost):
        found += [] if any(_is_same(objective, own, other) for other in found) else [own]
    return found


def _is_same(objective: Objective, one: Optimum, other: Optimum) -> bool:
    shares = objective.space.shares
    return bool(np.abs(shares(one.values) - shares(other.values)).max() < 1e-3)


def _screen(objective: Objective, point: Array) -> _Screened:
    values = objective.space.values(point)
    with Trial() as trial:
        means = objective.predictor(values).means
    if trial.failure:
        failure = f"At {objective.describe(values)}: {trial.failure}"
        return _Screened(failure=failure, invalid=isinstance(trial.failure, ModelError))
    with np.errstate(all="ignore"):
        ratios = objective.noise.ratios(means)[0]
        return _Screened(objective.noise.cost(means), float(ratios @ ratios))


def _choose(
    points: Array, found: list[_Screened], count: int, radius: float
) -> list[tuple[Array, bool]]:
    """In turn, the best point by ratios and by the loss that is not next to an earlier choice."""
    scores = np.array([(point.cost, point.distance) for point in found])
    chosen = []
    for turn in range(count):
        by_ratios = turn % 2 == 0
        best = scores[:, int(by_ratios)].argmin()
        if scores[best, int(by_ratios)] < math.inf:
            chosen.append((points[best], by_ratios))
            near = np.linalg.norm(points - points[best], axis=1) < radius
            scores[near, int(by_ratios)] = scores[best] = math.inf
    return chosen


class _Basin(NamedTuple):
    """An optimum, and the linear model of the residuals around it."""

    optimum: Optimum
    point: Array
    noise: Array
    residuals: Array
    jacobian: Array


class _Arrived(Exception):
    """A descent has entered the basin of the optimum that this holds."""


def _basin(objective: Objective, optimum: Optimum) -> _Basin | None:
    point, rows = objective.space.point(optimum.values), objective.noise.size
    with Trial():  # A kernel may be invalid on both sides of these values.
        noise = objective.noise.estimate(objective.predictor(optimum.values).means)
        found = objective.residuals(noise, point)
        return found and _Basin(optimum, point, noise, found.values[:rows], found.jacobian()[:rows])
    return None


def _start(objective: Objective, basins: list[_Basin], start: tuple[Array, bool]) -> Optimum:
    def watch(point: Array, means: Array) -> None:
        """A descent will end at a nearby optimum whose linear model foretells its residuals."""
        for basin in basins:
            if np.abs(point - basin.point).max() < 0.1:
                change = objective.noise.residuals(means, basin.noise)[0] - basin.residuals
                expected = basin.jacobian @ (point - basin.point)
                if np.linalg.norm(change - expected) < 0.2 * np.linalg.norm(expected):
                    raise _Arrived(basin.optimum)

    point, by_ratios = start
    try:
        if by_ratios:
            point = minimise(partial(objective.residuals, None), point, 15, 1e-2, watch=watch)[0]
        return objective.descend(objective.space.values(point), _STEPS, 1e-5, watch)
    except _Arrived as arrival:
        return arrival.args[0]


def _agreeing(
    objective: Objective, optima: list[Optimum], margin: float = _SAME_COST, rtol: float = 0
) -> int:
    """How many have a cost within ``margin`` of the first's, or within what ``rtol`` allows."""
    noise, good_enough = objective.noise, optima[0].cost + margin
    if (found := objective.predictor.attempt(optima[0].values)) is not None:
        # Without noise in the data, sums that differ by the solver's error are the same.
        rows, ratios = noise.precision(noise.estimate(found.means))
        floors = 10 * (rtol or objective.predictor.solver.rtol) * ratios
        good_enough += float(rows @ np.log1p(floors**2)) / 2
    return int(sum(optimum.cost <= good_enough for optimum in optima))
