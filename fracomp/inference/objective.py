"""A fit as a problem for the search: minus the log-likelihood, within bounds."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any, ClassVar

import attrs
import numpy as np

from fracomp.inference.descent import Watch, minimise
from fracomp.inference.likelihood import as_vector
from fracomp.inference.linear_models import Planner
from fracomp.inference.problem import Effort, Optimum, Penalty, Problem
from fracomp.inference.search import SAME_COST, Search, checked, descend_once, explore
from fracomp.inference.space import Space
from fracomp.support.arrays import Array

_TIE = 1e5
"""Only the ratios of the weekdays' factors matter. A residual this stiff holds their mean at 1."""
_MOST_TURNS = 8
"""How often a descent alternates between the parameters and the noise."""
_MOST_RESPREADS = 3
"""How often a range from 0 is spread anew."""


@attrs.frozen(eq=False)
class Objective(Problem):
    """Its hyperparameters are the noise's parameters, and they take their likeliest values."""

    space: Space
    curvature: Array | None = None
    """That at the best optimum, once it is known. A descent nearby starts from it."""

    is_bounded: ClassVar[bool] = True
    region: ClassVar[str] = "within the bounds"

    @property
    def freedom(self) -> int:
        """The number of values that can be chosen independently."""
        return self.space.size - len(self.predictor.weeks)

    @property
    def axes(self) -> Array:
        """The weekdays' factors are left out, since the means are all but linear in them."""
        weeks = self.predictor.weeks
        return np.arange(weeks[0].start if weeks else self.space.size)

    def effort(self, starts: int | None) -> Effort:
        size = self.axes.size
        starts = starts or 2 + 2 * min(max(size, 2), 6)
        return Effort(2 ** math.ceil(math.log2(max(32 * size, 8 * starts, 128))), starts)

    def spread(self, shares: Array) -> Array:
        return shares

    def values(self, point: Array) -> Array:
        return self.space.values(point)

    def slopes(self, point: Array) -> Array:
        return self.space.placed(point)[1][:-1]

    def penalty(self, hyper: Array | None, point: Array) -> Penalty:
        ties = np.zeros((len(self.predictor.weeks), point.size))
        if not self.predictor.weeks:
            return Penalty(np.empty(0), ties)
        for row, week in zip(ties, self.predictor.weeks, strict=True):
            row[week] = _TIE
        return Penalty(ties @ (self.values(point) - 1), ties @ self.slopes(point))

    def noise_at(self, hyper: Array) -> Array:
        return hyper

    def position(self, optimum: Optimum) -> Array:
        """A coordinate says nothing where one order leaves another no room, but a share does."""
        return self.space.shares(optimum.values)

    def rescored(self, optimum: Optimum) -> Optimum:
        return optimum._replace(cost=self.cost(optimum.values))

    def cost(self, values: Array) -> float:
        """Infinite for a trial that fails."""
        found = self.predictor.attempt(values)
        with np.errstate(all="ignore"):
            return math.inf if found is None else self.noise.cost(found.means)

    def log_likelihood(self, values: Any = None, /, **named: float) -> float:
        """The log-likelihood of the free parameters, at the noise that is most likely for them.

        They are a sequence in the order of ``free``, a dict, or keywords. The result is minus
        infinity outside the bounds, for ``alpha > beta``, and where the model cannot be solved.
        """
        if values is None or isinstance(values, Mapping):
            values, named = {**(values or {}), **named}, {}
        numbers = as_vector(self.names, () if named else values)
        return -self.cost(numbers) if self.space.allows(numbers) else -math.inf

    def descend(
        self,
        point: Array,
        steps: int,
        ftol: float,
        watch: Watch | None = None,
        hyper: Array | None = None,
    ) -> Optimum:
        """The noise has its own estimate at any means, so ``hyper`` is not needed."""
        noise, moving = self.noise, self.space.low < self.space.high
        if (found := self.predictor.attempt(self.values(point))) is None:
            return Optimum(point, self.values(point))
        means, converged = found.means, True
        sizes, planner = noise.estimate(means), Planner(self.curvature)
        for _ in range(_MOST_TURNS):
            if not moving.any():
                break
            residuals = partial(self.residuals, sizes)
            point, last, converged = minimise(
                residuals, point, steps, ftol, moving, watch, True, planner
            )
            means = means if last is None else last.means
            before, sizes = noise.log_density(means, sizes), noise.estimate(means)
            gain = noise.log_density(means, sizes) - before
            if noise.only_squares or gain < max(1e3 * ftol, 1e-5):
                break
            steps = max(steps // 2, 10)
        cost = -noise.log_density(means, sizes)
        return Optimum(point, self.values(point), cost, converged, sizes)


def best_fit(
    objective: Objective,
    guess: Array,
    screen: bool,
    starts: int | None,
    seed: int,
    executor: Executor | None,
) -> tuple[Objective, Search]:
    """Search from the values ``guess``: by one descent or, if ``screen``, all over the bounds.

    The objective is returned too, since its space may be spread anew and its solver refined.
    """

    def search(objective: Objective, guess: Array) -> Search:
        point = objective.space.point(guess)
        if screen:
            return explore(objective, point, starts, seed, executor)
        return descend_once(objective, point)

    found = search(objective, guess)
    for _ in range(_MOST_RESPREADS):
        space, guess = _closer_to_zero(objective, found.optima[0])
        if space is objective.space:
            break
        closer = attrs.evolve(objective, space=space)
        again = search(closer, guess)
        if again.optima[0].cost > found.optima[0].cost + SAME_COST:
            break
        objective, found = closer, again
    return checked(objective, found, executor)


def _closer_to_zero(objective: Objective, best: Optimum) -> tuple[Space, Array]:
    """Return a space that resolves any tiny value in a range from 0, and the best values seen.

    Within (0, 1), a rate of 1e-8 for each pair of people is lost in one step of a descent.
    """
    space, guess, least = objective.space, best.values, best.cost
    for index in np.flatnonzero(space.knees).tolist():
        knee, trials = space.knees[index], np.tile(guess, (25, 1))
        trials[:, index] = *(knee * np.logspace(-0.5, -12, 24)), 0
        *costs, at_zero = map(objective.cost, trials)
        if min(costs) < least - SAME_COST:
            guess, least = trials[np.argmin(costs)], min(costs)
        if 0 < guess[index] < knee / 20 and least < at_zero - 2:
            space = space.resolving(index, guess[index])
    return space, guess
