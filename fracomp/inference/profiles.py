"""The whole profile of one parameter: the least loss that each of its values allows."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fracomp.declaration.values import is_number
from fracomp.inference.intervals import best_holding, doubts_of_better_fit, find_end
from fracomp.inference.objective import Objective
from fracomp.inference.problem import Optimum
from fracomp.parallel.executors import run_tasks, warn_once_each
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, suggestion

if TYPE_CHECKING:
    from pandas import Series

_LEVEL = 0.999
"""By default a profile spans the interval of this level, so that it shows the usual ones whole."""
_STEPS = 10
"""It then has so many points on each side of the estimate."""


def profile(
    objective: Objective,
    optima: list[Optimum],
    covariance: Array,
    name: str,
    values: Any,
    executor: Any,
) -> "Series":
    """What ``Fit.profile`` returns. The best of the ``optima`` comes first."""
    import pandas as pd

    if name not in objective.names:
        raise ModelError(f"{name!r} is not free.", suggestion(name, objective.names))
    index = objective.names.index(name)
    if values is None:
        held = _span(objective, optima, covariance, index, executor)
    else:
        held = _checked(objective, index, values)
    is_below = held < optima[0].values[index]
    task = partial(_follow, objective, optima, covariance, index)
    sides = [held[is_below][::-1], held[~is_below]]
    below, above = run_tasks(task, sides, executor=executor, label="Profiling")
    found = [*reversed(below), *above]
    warn_once_each(doubts_of_better_fit(objective, optima[0], found))
    losses = [_loss(objective, optimum) for optimum in found]
    return pd.Series(losses, pd.Index(held, name=name), name="loss")


def _span(
    objective: Objective, optima: list[Optimum], covariance: Array, index: int, executor: Any
) -> Array:
    """Return the estimate, and values on each side that are spread as the search spreads them."""
    space, best = objective.space, optima[0].values
    target = np.sqrt(objective.noise.threshold(_LEVEL, objective.freedom))
    task = partial(find_end, objective, optima, covariance, target)
    ends = run_tasks(task, [(index, -1), (index, 1)], executor=executor, label="Profiling")

    def towards(end: float) -> Iterator[float]:
        first, last = space.shares(best)[index], space.shares(np.full(space.size, end))[index]
        if first != last:
            yield from (space.value(index, own) for own in np.linspace(first, last, _STEPS + 1)[1:])

    return np.unique([*towards(ends[0].value), best[index], *towards(ends[1].value)])


def _checked(objective: Objective, index: int, values: Any) -> Array:
    low, high = objective.space.low[index], objective.space.high[index]
    listed = list(values) if np.iterable(values) else [values]
    if not listed or not all(is_number(value) and low <= value <= high for value in listed):
        raise ModelError(
            f"values={values!r:.80} are not all within the bounds of {objective.names[index]!r}.",
            f"Give numbers from {low:g} to {high:g}, or fit again with wider bounds.",
        )
    return np.unique(np.array(listed, dtype=float))


def _follow(
    objective: Objective, optima: list[Optimum], covariance: Array, index: int, values: Array
) -> list[Optimum]:
    """Return the best fit at each of these values, which lead away from the estimate.

    Each descent starts where the valley is expected to go on, or else in another optimum's valley.
    """
    space, found = objective.space, []
    rivals = [space.shares(optimum.values) for optimum in optima]
    last, direction = rivals[0], covariance[index] / max(covariance[index, index], 1e-30)
    for value in values:
        distance = space.shares(np.full(space.size, value))[index] - last[index]
        guesses = [last + direction * distance, last, *rivals]
        found.append(best_holding(objective, index, value, guesses))
        if distance and np.isfinite(found[-1].cost):
            shares = space.shares(found[-1].values)
            last, direction = shares, (shares - last) / distance
    return found


def _loss(objective: Objective, optimum: Optimum) -> float:
    """As ``Fit.loss``. It is infinite where the model is not valid, or cannot be solved."""
    if not (objective.noise.only_squares and np.isfinite(optimum.cost)):
        return optimum.cost
    means = objective.predictor(optimum.values).means
    return float(np.sum(objective.noise.residuals(means, np.ones(1))[0] ** 2))
