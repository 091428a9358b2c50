"""The normal approximation to a posterior, which is also the coordinates that NUTS moves in.

``mode.py`` defines the inner coordinates and their precision Q. A standard normal vector is mapped
first to the hyperparameters, and then through Q for *their* value of a walk's ``sd``. So steps that
the data leaves open shrink with ``sd``, those that it fixes do not, and there is no funnel for the
sampler to fall into.

Factoring Q anew for each draw would take the cube of its size. So the steps of each free ``sd``
are drawn as a block, given the blocks before, and the other coordinates last. Along the principal
axes of a block, a change of its ``sd`` only rescales each coordinate. That is exact for one free
``sd``. With several, a block takes those of the later blocks to be at the mode. The density
includes the Jacobian of the map, so NUTS is exact anyway.

The steps by which a pool's groups leave its centre are treated as a walk's are. But where the data
fixes the groups, those steps must undo each move of the centre, whose logarithm is not linear in
its score. That would be a narrow, curved ridge, so the map bends with it.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fracomp.autodiff import Function, Variable
from fracomp.autodiff.variable import concatenate
from fracomp.inference.bayes.joint import JointPrior, link, replaced
from fracomp.inference.bayes.mode import Linearised, PosteriorProblem, inverse_root
from fracomp.inference.bayes.priors import Prior, record_quantiles
from fracomp.inference.bayes.ridge import ToRidge
from fracomp.inference.problem import Optimum
from fracomp.integrators.batch import run_batch
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, Trial, held_warnings

_FEWEST_VALID = 0.05
"""With a smaller share of valid draws, an approximation is refused."""
_LEAST_TRIED = 200
"""That share is judged from at least so many."""
_TRIAL_DRAWS, _WIDENED = 8, 1.5
"""A coarser grid is tried at so many draws, each so many times further out than is usual."""
_DIVERGED = 2000
"""Twice the loss of log-density at which NUTS gives up a trajectory."""
_ROUNDING = 1e-6
"""A mean count may lie below 0 by this share of the largest, through the solver's error."""


class _Mapped(NamedTuple):
    """What a standard normal vector is mapped to."""

    coordinates: Variable
    """Those of the prior."""
    values: Variable
    log_prior: Variable
    """With the Jacobian of the map, but for a constant."""


class _Block(NamedTuple):
    """The steps of one free ``sd``, along axes on which their variances are 1 at the mode."""

    sd: int
    """Its place among the prior's coordinates."""
    steps: slice
    """Their places among the inner coordinates."""
    shares: Array
    """The prior's share of the precision along each axis."""
    mean: Array
    by_earlier: Array
    """How that mean moves with the distances along the earlier blocks' axes."""


class _Bend(NamedTuple):
    """How the inner coordinates follow the pools' centres, beyond their linear regression on them.

    The centres' own scores are not moved, so the Jacobian is 1.
    """

    axes: list[int]
    """The centres' scores among the inner coordinates."""
    priors: list[Prior]
    uppers: list[float | None]
    tangents: Array
    """The intercepts and the slopes of the centres' logarithms by their scores, at the mode."""
    responses: Array
    """The change of each inner coordinate with each of those logarithms."""

    @classmethod
    def of(cls, prior: JointPrior, mode: Array, root: Array) -> "_Bend | None":
        """``root`` is the inverse root of Q at the ``mode``. None if no centre is free."""
        pools = [pool for pool in prior.pools if pool.centres.start in prior.places]
        if not pools:
            return None
        indices = [prior.places.index(pool.centres.start) for pool in pools]
        axes, priors = [i - prior.hyper for i in indices], [prior.priors[i] for i in indices]
        tangents = np.empty((2, len(pools)))
        for column, (pool, own, score) in enumerate(zip(pools, priors, mode[axes], strict=True)):
            (value,), (slope,) = own(np.array([score]))
            slope *= 1 / value + 1 / ((pool.upper or math.inf) - value)
            tangents[:, column] = link(value, pool.upper) - slope * score, slope
        covariances = root[:, axes].T @ root
        responses = np.linalg.solve(covariances[:, axes], covariances).T / tangents[1]
        responses[axes] = 0
        return cls(axes, priors, [pool.upper for pool in pools], tangents, responses)

    def record(self, inner: Variable, tightening: Variable) -> Variable:
        """Return the shifts. ``tightening`` is each prior's precision over that at the mode."""
        scores = inner[self.axes]
        centres = record_quantiles(self.priors, scores)
        linked = [link(centres[i : i + 1], upper) for i, upper in enumerate(self.uppers)]
        excess = concatenate(linked) - self.tangents[0] - self.tangents[1] * scores
        # A step undoes a move by as much as the data's share of its precision, at this sd.
        of_data = np.abs(self.responses).max(axis=1).clip(max=1)
        return self.responses @ excess / (of_data + (1 - of_data) * tightening)


class Laplace:
    """The posterior in coordinates where it is nearly a standard normal. Threads may share it.

    Args:
        problem: The problem that was searched.
        mode: Its best optimum.
        may_coarsen: Whether the solver meets its tolerance there, and so has accuracy to spare.
        is_curved: Whether its draws must be moved back to the data, as ``ridge.py`` explains.

    Attributes:
        predictor: The one that solves the draws.
    """

    def __init__(
        self, problem: PosteriorProblem, mode: Optimum, may_coarsen: bool, is_curved: bool = False
    ) -> None:
        self.problem, self.prior = problem, problem.prior
        self._count = problem.predictor.size + len(problem.noise.names)
        """How many of the prior's values the likelihood takes."""
        self.size, self._inner = self.prior.size, problem.inner(mode.point)
        self._centre = problem.coordinates(mode.point, mode.hyper)[: self.prior.hyper]
        with np.errstate(all="ignore"):
            here = Linearised(problem, mode.point)
            curvature, gradient = here.normal(self._centre)
            sizes, axes = np.linalg.eigh(-_hessian(here.marginal_gradient, self._centre))
        self._spread = axes / np.sqrt(sizes.clip(0.5))
        self._precisions = self.prior.precisions(self._centre)
        blocks = _steps_with_free_sd(self.prior)
        self._root = root = _root_by_blocks(curvature, self._precisions, list(blocks.values()))
        self._mean = root @ (curvature @ self._inner + gradient) @ root
        self._axes = root.T.copy()
        self._blocks = [self._block(sd, steps) for sd, steps in blocks.items()]
        self._bend = _Bend.of(self.prior, self._inner, root)
        self._draw = Function.of_method(self._record_draw, self.size)
        self.predictor = problem.predictor
        self._to_ridge = ToRidge(problem, mode, self._axes, self.draw) if is_curved else None
        if may_coarsen:
            points = np.random.default_rng(0).standard_normal((_TRIAL_DRAWS, self.size))
            points = self._on_the_ridge(_WIDENED * points)
            with np.errstate(all="ignore"):
                trials = [self.draw(point)[1][: self.predictor.size] for point in points]
            self.predictor = self.predictor.coarsened([mode.values, *trials])
        self._density = Function.of_method(self._record_density, self.size)

    def _block(self, sd: int, steps: slice) -> _Block:
        """Turn the axes of these steps to be their principal ones. Earlier blocks must be done."""
        left, spreads, right = np.linalg.svd(self._axes[steps, steps])
        self._axes[:, steps] = self._axes[:, steps] @ right.T
        to_axes = left.T / spreads[:, None]
        by_earlier = to_axes @ self._axes[steps]
        by_earlier[:, steps] = 0
        shares = (self._precisions[steps] * spreads**2).clip(max=1)
        return _Block(sd, steps, shares, to_axes @ self._mean[steps], by_earlier)

    @cached_property
    def _hopeless(self) -> float:
        """A log-density so far below the mode's that a trajectory which reaches it has diverged."""
        with Trial():  # The centre of the approximation need not be valid.
            return self._density(np.zeros(self.size)).item() - _DIVERGED - self.size
        return -math.inf

    @property
    def calls_python(self) -> bool:
        with Trial(), held_warnings(), np.errstate(all="ignore"):
            return self._density.calls_python(np.zeros(self.size))
        return True

    def distance(self, other: Optimum) -> float:
        """Return how far another mode is from this one, in standard deviations."""
        gap = self.problem.inner(other.point) - self._inner
        return float(np.linalg.norm(np.linalg.solve(self._root.T, gap)))

    def covariance(self) -> Array:
        """Return that of the inner coordinates, at the mode's hyperparameters."""
        return self._root.T @ self._root

    def draw(self, point: Array) -> tuple[Array, Array, float]:
        """Return the prior's coordinates and values at a point, and the prior's log-density."""
        found = self._draw(point)
        return found[: self.size], found[self.size : -1], found[-1]

    def __call__(self, point: Array) -> tuple[float, Array]:
        """Return the exact log-density but for a constant, and its gradient."""
        with Trial(), held_warnings(), np.errstate(all="ignore"):
            value, gradient = self._density.value_and_gradient(point, self._hopeless)
            if math.isfinite(value + gradient.sum()):
                return value, gradient
        return -math.inf, np.zeros(self.size)

    def _record_draw(self, point: Variable) -> Variable:
        return concatenate(self._mapped(point))

    def _record_density(self, point: Variable) -> Variable:
        mapped, predictor = self._mapped(point), self.predictor
        return predictor.record_log_density(mapped.values[: self._count]) + mapped.log_prior

    def _mapped(self, point: Variable) -> _Mapped:
        hyper = self._centre + self._spread @ point[: self.prior.hyper]
        along_axes, precisions, log_scales = self._rescaled(hyper, point[self.prior.hyper :])
        inner = self._mean + self._axes @ along_axes
        if self._bend is not None:
            inner = inner + self._bend.record(inner, precisions / self._precisions)
        coordinates = concatenate([hyper, inner])
        values = self.prior.record(coordinates)
        squares = (hyper * hyper).sum() + (precisions * inner * inner).sum()
        return _Mapped(coordinates, values[:-1], values[-1] + log_scales - squares / 2)

    def _rescaled(self, hyper: Variable, normal: Variable) -> tuple[Variable, Variable, Variable]:
        """Allow for each free ``sd``, as these hyperparameters have it.

        Returns:
            The distances along the axes, the prior's precisions, and what the two add to the
            logarithm of the density.
        """
        distances, precisions = normal, normal.constant(self._precisions)
        log_scales = normal.constant(0.0)
        for block in self._blocks:
            sd = record_quantiles([self.prior.priors[block.sd]], hyper[block.sd : block.sd + 1])
            tightening = 1 / (sd * sd * self._precisions[block.steps])
            variances = 1 / (1 + block.shares * (tightening - 1))
            mean = block.mean + block.by_earlier @ distances
            own = np.sqrt(variances) * normal[block.steps] + (variances - 1) * mean
            distances = replaced(distances, block.steps, own)
            precisions = replaced(precisions, block.steps, tightening * precisions[block.steps])
            log_scales = log_scales + np.log(tightening * variances).sum() / 2
        return distances, precisions, log_scales

    def valid_draws(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw from the approximation, cut to the values at which the model can be solved.

        Returns:
            The points, and the logarithms of their importance weights.
        """
        points, log_weights, tried = np.empty((0, self.size)), np.empty(0), 0
        while len(points) < count:
            normal = rng.standard_normal((count - len(points), self.size))
            more = self._on_the_ridge(normal)
            found, failure = self._log_weights(more)
            found += ((normal**2).sum(axis=1) - (more**2).sum(axis=1)) / 2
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

    def _on_the_ridge(self, points: Array) -> Array:
        if self._to_ridge is None:
            return points
        batch = run_batch(partial(self._to_ridge, self.predictor), points, label="Sampling")
        batch.raise_faults()
        return np.array([outcome.result for outcome in batch.outcomes])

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
        predictor, noise = self.predictor, self.problem.noise
        with np.errstate(all="ignore"):
            _, values, log_prior = self.draw(point)
            found = predictor(values[: predictor.size])
            for column, means in zip(noise.columns, found.columns, strict=True):
                if column.counts and means.min() < -_ROUNDING * max(means.max(), 1):
                    raise ModelError(f"The expected count of {column.name!r} is negative.")
            value = noise.log_density(found.means, values[predictor.size : self._count])
            return float(value + log_prior + point @ point / 2)


def _steps_with_free_sd(prior: JointPrior) -> dict[int, slice]:
    """By the coordinate of each free ``sd``, the places of its steps among the inner ones.

    The longest come last, since the ``sd`` of many steps strays least from its mode.
    """
    found = {
        prior.places.index(sd): slice(steps.start - prior.hyper, steps.stop - prior.hyper)
        for sd, steps in zip(prior.sds, prior.steps, strict=True)
        if sd in prior.places and steps.stop > steps.start
    }
    return dict(sorted(found.items(), key=lambda item: item[1].stop - item[1].start))


def _root_by_blocks(curvature: Array, precisions: Array, blocks: list[slice]) -> Array:
    """An inverse root of Q, under which a block depends only on its own axes and earlier ones."""
    ranks = np.zeros(precisions.size)
    for index, steps in enumerate(blocks):
        ranks[steps] = len(blocks) - index
    order = np.argsort(ranks, kind="stable")
    root, cells = np.empty(curvature.shape), np.ix_(order, order)
    root[cells] = inverse_root(curvature[cells], precisions[order])
    return root


def _hessian(gradient: Callable[[Array], Array], point: Array, step: float = 0.05) -> Array:
    shifts = step * np.eye(point.size)
    changes = [gradient(point + shift) - gradient(point - shift) for shift in shifts]
    found = np.reshape(changes, shifts.shape) / (2 * step)
    return (found + found.T) / 2
