"""What a search minimises: the misfit of a model to its data, plus a penalty on the values.

A fit and a posterior are the same problem with different penalties. ``objective.Objective`` keeps
the values within bounds, and ``bayes.mode.PosteriorProblem`` weighs them by their priors.

A *point* holds the coordinates that a descent moves. They are scaled so that the plausible values
fill the unit cube. The *hyperparameters* are those of the noise, and of a prior's own spread. A
descent holds them fixed, and they are estimated anew between descents.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, partial
from typing import ClassVar, NamedTuple, Self

import attrs
import numpy as np

from fracomp.inference.descent import Residuals, Watch
from fracomp.inference.linear_models import Slopes, thinned
from fracomp.inference.noise import Noise
from fracomp.inference.prediction import Predictor
from fracomp.support.arrays import Array
from fracomp.support.errors import Trial


class Optimum(NamedTuple):
    """The end of a descent."""

    point: Array
    values: Array
    """The predictor's values at that point."""
    cost: float = math.inf
    converged: bool = False
    hyper: Array | None = None


class Penalty(NamedTuple):
    """The residuals that a problem adds to those of the data."""

    values: Array
    jacobian: Array
    """By residual, and by coordinate of the point."""


class Effort(NamedTuple):
    """How widely a search looks in each round."""

    points: int
    """How many points it screens. It is a power of two."""
    starts: int
    always_by_ratios: bool = False
    """Whether every descent begins on the scale of ``Noise.ratios``. If not, every other does."""


@attrs.frozen(eq=False)
class Problem(ABC):
    """It pickles, and travels whole to a worker.

    Attributes:
        names: Those of the predictor's values.
    """

    names: tuple[str, ...]
    predictor: Predictor
    noise: Noise

    is_bounded: ClassVar[bool]
    """Whether a point must stay within the unit cube."""
    region: ClassVar[str]
    """Where the trials come from, for a message."""

    @property
    @abstractmethod
    def axes(self) -> Array:
        """The coordinates that a screening varies. The others start from the guess."""

    @abstractmethod
    def effort(self, starts: int | None) -> Effort:
        """Return the effort of a search. ``starts`` is the user's choice, if there is one."""

    @abstractmethod
    def spread(self, shares: Array) -> Array:
        """Return the coordinates that lie these shares of the way through the plausible values."""

    @abstractmethod
    def values(self, point: Array) -> Array:
        """Return the predictor's values at a point."""

    @abstractmethod
    def slopes(self, point: Array) -> Array:
        """Return the derivatives of ``values``, by value and coordinate."""

    @abstractmethod
    def penalty(self, hyper: Array | None, point: Array) -> Penalty:
        """Return the penalty. With no ``hyper`` it is on the scale of ``Noise.ratios``."""

    @abstractmethod
    def noise_at(self, hyper: Array) -> Array:
        """Return the noise's parameters, given the hyperparameters."""

    @abstractmethod
    def descend(
        self,
        point: Array,
        steps: int,
        ftol: float,
        watch: Watch | None = None,
        hyper: Array | None = None,
    ) -> Optimum:
        """Alternate between the point and the hyperparameters, to the nearest optimum.

        ``hyper`` is an earlier estimate. The other arguments are those of ``minimise``.
        """

    @abstractmethod
    def rescored(self, optimum: Optimum) -> Optimum:
        """Return the same optimum, with the cost that this problem's solver gives it."""

    def products(self, point: Array) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """Return the products of ``slopes`` with a step, and of its transpose with a gradient."""
        slopes = cache(partial(self.slopes, point))
        return lambda step: slopes() @ step, lambda gradient: gradient @ slopes()

    def plausible_values(self) -> list[Array]:
        """Return a few that stand for all that a search will meet, or none if a few cannot."""
        return []

    def position(self, optimum: Optimum) -> Array:
        """Return coordinates that are close only for optima with nearly the same values."""
        return optimum.point

    def scores(self, point: Array, with_cost: bool = True) -> tuple[float, float]:
        """Return a point's cost at the likeliest noise, and its misfit by ratios, for a screening.

        The noise of many columns takes longer than a solve, so the cost may be left infinite.

        Raises:
            FracompError: Where the model is not valid, or cannot be solved.
        """
        with np.errstate(all="ignore"):
            means = self.predictor(self.values(point)).means
            ratios = np.append(self.noise.ratios(means)[0], self.penalty(None, point).values)
            return self.noise.cost(means) if with_cost else math.inf, float(ratios @ ratios)

    def residuals(self, hyper: Array | None, point: Array) -> Residuals | None:
        """Return the data's residuals and then the penalty's, or None if the trial fails.

        With no ``hyper`` they are those of ``Noise.ratios``, which guide a descent from afar.
        """
        with np.errstate(all="ignore"):
            if (found := self.predictor.attempt(self.values(point))) is None:
                return None
            if hyper is None:
                misfit, by_means = self.noise.ratios(found.means)
            else:
                misfit, by_means = self.noise.residuals(found.means, self.noise_at(hyper))
            penalty = self.penalty(hyper, point)
            residuals = np.append(misfit, penalty.values)
            if not np.isfinite(residuals @ residuals):
                return None

        to_values, from_values = self.products(point)

        def jacobian() -> Array:
            by_values = finite(by_means[:, None] * found.jacobian())
            return np.vstack([thinned(by_values) @ self.slopes(point), penalty.jacobian])

        def times(step: Array) -> Array:
            return np.append(by_means * found.tangent(to_values(step)), penalty.jacobian @ step)

        def transposed_times(weights: Array) -> Array:
            of_data, of_penalty = np.split(weights, [misfit.size])
            return from_values(found.gradient(by_means * of_data)) + of_penalty @ penalty.jacobian

        slopes = Slopes(jacobian, times, transposed_times, found.has_cheap_products, found.passes)
        return Residuals(residuals, slopes, found.means)

    def is_valid(self, values: Array) -> bool:
        """Whether the model accepts these values. It is not solved."""
        with Trial() as trial:
            self.predictor.assembly.at(values[self.predictor.owners])
        return trial.failure is None

    def with_predictor(self, predictor: Predictor) -> Self:
        return attrs.evolve(self, predictor=predictor)

    def describe(self, values: Array) -> str:
        return ", ".join(f"{n}={v:.6g}" for n, v in zip(self.names, values, strict=True))


def finite(slopes: Array) -> Array:
    """Replace by 0 any slope that is not finite, as that of a square root is at 0."""
    return np.where(np.isfinite(slopes), slopes, 0)
