"""The normal approximation to a posterior, which is also the coordinates that NUTS moves in.

``mode.py`` defines the inner coordinates and their precision Q. A standard normal vector is mapped
first to the hyperparameters, and then through Q for *their* value of a walk's ``sd``. So steps that
the data leaves open shrink with ``sd``, those that it fixes do not, and there is no funnel for the
sampler to fall into.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracomp.inference.bayes.mode import Linearised, PosteriorProblem, inverse_root
from fracomp.inference.likelihood import Likelihood
from fracomp.inference.problem import Optimum
from fracomp.integrators.batch import run_batch
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

_FEWEST_VALID = 0.05
"""With a smaller share of valid draws, an approximation is refused."""
_LEAST_TRIED = 200
"""That share is judged from at least so many."""
_ROUNDING = 1e-6
"""A mean count may lie below 0 by this share of the largest, through the solver's error."""


class _Mapped(NamedTuple):
    """The prior's coordinates for a standard normal vector, with the steps on the way to them."""

    hyper: Array
    inner: Array
    mean: Array
    """That of the inner coordinates, given these hyperparameters."""
    root: Array
    """The inverse of the Cholesky factor of Q."""
    precisions: Array
    slopes: Array
    """The derivatives of the prior's ``precisions`` by the hyperparameters."""

    @property
    def coordinates(self) -> Array:
        return np.concatenate([self.hyper, self.inner])


class Laplace:
    """The posterior in coordinates where it is nearly a standard normal. Threads may share it.

    Args:
        likelihood: It has the problem's own solver.
        problem: The problem that was searched.
        mode: Its best optimum.
    """

    def __init__(self, likelihood: Likelihood, problem: PosteriorProblem, mode: Optimum) -> None:
        self.likelihood, self.problem, self.prior = likelihood, problem, problem.prior
        self.size, self._inner = self.prior.size, problem.inner(mode.point)
        self._centre = problem.coordinates(mode.point, mode.hyper)[: self.prior.hyper]
        with np.errstate(all="ignore"):
            here = Linearised(problem, mode.point)
            self._curvature, gradient = here.normal(self._centre)
            self._pull = self._curvature @ self._inner + gradient
            sizes, axes = np.linalg.eigh(-_hessian(here.marginal, self._centre))
        self._spread = axes / np.sqrt(sizes.clip(0.5))
        precisions, slopes = self.prior.precisions(self._centre)
        self._root = inverse_root(self._curvature, precisions)
        self._has_free_sd = bool(slopes.any())

    def distance(self, other: Optimum) -> float:
        """Return how far another mode is from this one, in standard deviations."""
        gap = self.problem.inner(other.point) - self._inner
        return float(np.linalg.norm(np.linalg.solve(self._root.T, gap)))

    def covariance(self) -> Array:
        """Return that of the inner coordinates, at the mode's hyperparameters."""
        return self._root.T @ self._root

    def coordinates(self, point: Array) -> Array:
        """Return the prior's coordinates at a point."""
        return self._mapped(point).coordinates

    def _mapped(self, point: Array) -> _Mapped:
        hyper = self._centre + self._spread @ point[: self.prior.hyper]
        precisions, slopes = self.prior.precisions(hyper)
        root = inverse_root(self._curvature, precisions) if self._has_free_sd else self._root
        mean = root @ self._pull @ root
        return _Mapped(hyper, mean + point[hyper.size :] @ root, mean, root, precisions, slopes)

    def _log_prior(self, at: _Mapped) -> float:
        """Return the prior's log-density, with the Jacobian of the map, but for a constant."""
        value = -(at.hyper @ at.hyper + at.precisions @ at.inner**2) / 2
        if self._has_free_sd:
            value += np.log(np.sqrt(at.precisions) * at.root.diagonal()).sum()
        return value

    def __call__(self, point: Array) -> tuple[float, Array]:
        """Return the exact log-density but for a constant, and its gradient."""
        with np.errstate(all="ignore"):
            hyper, inner, mean, root, precisions, slopes = at = self._mapped(point)
            values, pull_back = self.prior(at.coordinates)
            count, by_values = len(self.likelihood.names), np.zeros(values.size)
            value, by_values[:count] = self.likelihood.value_and_gradient(values[:count])
            value += values[-1] + self._log_prior(at)
            by_values[-1] = 1
            gradient = pull_back(by_values)
            by_hyper = gradient[: hyper.size] - hyper
            by_point = root @ (gradient[hyper.size :] - precisions * inner)
            if self._has_free_sd:
                # With R the inverse root, dR = −Φ(R dQ Rᵀ) R, where Φ keeps the lower triangle and
                # half of the diagonal.
                terms = root * by_point[:, None]
                moved = point[hyper.size :] @ (root * (terms.cumsum(axis=0) - terms / 2))
                own = 1 / precisions - inner**2 - (root * root).sum(axis=0)
                by_hyper += slopes @ (own / 2 - (by_point @ root) * mean - moved)
            gradient = np.concatenate([by_hyper @ self._spread, by_point])
            if math.isfinite(value + gradient.sum()):
                return float(value), gradient
        return -math.inf, np.zeros(self.size)

    def valid_draws(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw from the approximation, cut to the values at which the model can be solved.

        Returns:
            The points, and the logarithms of their importance weights.
        """
        points, log_weights, tried = np.empty((0, self.size)), np.empty(0), 0
        while len(points) < count:
            more = rng.standard_normal((count - len(points), self.size))
            found, failure = self._log_weights(more)
            valid, tried = ~np.isnan(found), tried + len(more)
            points, log_weights = (
                np.vstack([points, more[valid]]),
                np.append(log_weights, found[valid]),
            )
            if tried >= _LEAST_TRIED and len(points) < _FEWEST_VALID * tried:
                raise ModelError(
                    f"Only {len(points):,} of {tried:,} draws of Laplace's approximation are "
                    f"valid. {failure}",
                    "Keep the priors to values at which the model is valid, or use method='nuts'.",
                )
        return points, log_weights

    def _log_weights(self, points: Array) -> tuple[Array, str]:
        """Return the logarithm of each point's importance weight, and why the first one fails.

        The weight is the ratio of the posterior to the approximation, but for a constant. It is
        NaN at a point that is not valid.
        """
        batch = run_batch(self._log_weight, points, label="Sampling")
        batch.raise_faults()
        found = np.array([outcome.result for outcome in batch.outcomes], dtype=float)
        return found, batch.first_failure()

    def _log_weight(self, point: Array) -> float:
        """Raises a ``FracompError`` if the draw is not valid."""
        predictor, noise = self.problem.predictor, self.problem.noise
        with np.errstate(all="ignore"):
            at = self._mapped(point)
            values = self.prior(at.coordinates)[0]
            found = predictor(values[: predictor.size])
            for column, means in zip(noise.columns, found.columns, strict=True):
                if column.counts and means.min() < -_ROUNDING * max(means.max(), 1):
                    raise ModelError(f"The expected count of {column.name!r} is negative.")
            value = noise.log_density(found.means, self.problem.noise_at(at.hyper))
            return float(value + values[-1] + self._log_prior(at) + point @ point / 2)


def _hessian(function: Callable[[Array], float], point: Array, step: float = 0.05) -> Array:
    shifts, found = step * np.eye(point.size), np.zeros((point.size, point.size))
    for i, j in zip(*np.tril_indices(point.size), strict=True):
        corners = (
            a * b * function(point + a * shifts[i] + b * shifts[j])
            for a in (1, -1)
            for b in (1, -1)
        )
        found[i, j] = found[j, i] = sum(corners) / (4 * step**2)
    return found
