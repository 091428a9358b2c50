"""A posterior as a problem for the search, which finds its mode.

The *inner* coordinates are those of the prior that are no hyperparameters. Near any point the
model's means are taken as linear in them, which makes the likelihood normal with the Gauss–Newton
curvature H. Given the hyperparameters, the inner coordinates are then normal with the precision
Q = H + D, where D is the diagonal precision of their priors, and can be integrated out.

The hyperparameters are put at the mode of that marginal. At the joint mode, a walk's ``sd`` would
be 0 and the noise too small. An optimum's cost is minus the marginal, so it measures the mass about
a mode and not its height.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import ClassVar

import attrs
import numpy as np

from fracomp.inference.bayes.joint import JointPrior
from fracomp.inference.descent import Watch, minimise
from fracomp.inference.linear_models import Planner, thinned
from fracomp.inference.problem import Effort, Optimum, Penalty, Problem, finite
from fracomp.support.arrays import Array
from fracomp.support.errors import Trial

_WIDTH = 8.0
"""The side of the unit cube, in standard deviations of the prior."""
_ROUGH_NOISE = 0.2
"""The relative error that is assumed while the mode is sought from afar."""
_PLAUSIBLE = 8
"""The search takes the longest steps that are good enough at so many draws from the priors."""
_FARTHEST = 8.0
"""No hyperparameter's score goes beyond this in the search."""
_MOST_TURNS, _MOST_STEPS = 12, 100
"""How often a descent alternates with the hyperparameters, and its steps in each turn."""
_LEAST_FTOL, _LEAST_GAIN = 1e-6, 0.01
"""A mode only centres an approximation, so it need not be found more closely than this."""
_SCORE_STEP = 1e-5
"""The step of a difference quotient by a hyperparameter's score."""


@attrs.frozen(eq=False)
class PosteriorProblem(Problem):
    """A point holds the inner coordinates, with the priors' medians at the centre of the cube."""

    prior: JointPrior

    is_bounded: ClassVar[bool] = False
    region: ClassVar[str] = "from the priors"

    @cached_property
    def units(self) -> Array:
        """The derivative of each inner coordinate by the point's."""
        return _WIDTH / np.sqrt(self.prior.precisions(np.zeros(self.prior.hyper)))

    @cached_property
    def term_owners(self) -> Array:
        """The hyperparameter of each row and then of each inner coordinate, or else their count."""
        prior, rows = self.prior, self.noise.row_owners
        by_place = np.full(len(prior.names), prior.hyper)
        by_place[prior.places[: prior.hyper]] = np.arange(prior.hyper)
        of_coordinates = np.full(prior.size, prior.hyper)
        for sd, steps in zip(prior.sds, prior.steps, strict=True):
            of_coordinates[steps] = by_place[sd]
        of_rows = np.where(rows < 0, prior.hyper, by_place[self.predictor.size + rows])
        return np.append(of_rows, of_coordinates[prior.hyper :])

    def inner(self, point: Array) -> Array:
        return (point - 0.5) * self.units

    def coordinates(self, point: Array, hyper: Array | None = None) -> Array:
        """Return all the prior's coordinates. No mean depends on the hyperparameters."""
        return np.append(np.zeros(self.prior.hyper) if hyper is None else hyper, self.inner(point))

    def point(self, values: Array) -> Array:
        """Return the point with these of the predictor's values on its ``axes``, or near them."""
        prior, point = self.prior, np.full(self.units.size, 0.5)
        guesses = dict(enumerate(values))
        guesses |= {pool.centres.start: np.median(values[pool.entries]) for pool in prior.pools}
        for axis in self.axes.tolist():
            index = prior.hyper + axis
            point[axis] += prior.priors[index].score(guesses[prior.places[index]]) / _WIDTH
        return point

    @property
    def axes(self) -> Array:
        """The scores of the model's own parameters, and of the pools' centres. Steps start at 0."""
        places = np.array(self.prior.places[self.prior.hyper :])
        is_centre = np.isin(places, [pool.centres.start for pool in self.prior.pools])
        return np.flatnonzero((places <= self.predictor.owners.max()) | is_centre)

    def effort(self, starts: int | None) -> Effort:
        """A walk can bend any start to the data, so a few suffice, and each is costly."""
        has_walks = bool(self.prior.walks)
        points = 64 if self.axes.size < 4 else 128
        return Effort(points, starts or (3 if has_walks else 6), always_by_ratios=has_walks)

    def spread(self, shares: Array) -> Array:
        from scipy.special import ndtri

        return 0.5 + ndtri(shares.clip(1e-6, 1 - 1e-6)) / _WIDTH

    def plausible_values(self) -> list[Array]:
        """Draws from the priors, with half the steps: a long, free walk may be slow to solve."""
        scores = np.random.default_rng(0).standard_normal((_PLAUSIBLE, self.units.size)) / 2
        scores[:, self.axes] *= 2
        with np.errstate(all="ignore"):
            return [self.values(0.5 + own / _WIDTH) for own in scores]

    def values(self, point: Array) -> Array:
        return self.prior.values(self.coordinates(point))[: self.predictor.size]

    def slopes(self, point: Array) -> Array:
        return self._all_slopes(point)[: self.predictor.size]

    def products(self, point: Array) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        prior, here, still = self.prior, self.coordinates(point), np.zeros(self.prior.hyper)

        def to_values(step: Array) -> Array:
            found = prior.tangent(here, np.append(still, step * self.units))
            return finite(found[: self.predictor.size])

        return to_values, lambda own: finite(prior.gradient(here, own)[prior.hyper :]) * self.units

    def _all_slopes(self, point: Array) -> Array:
        found = self.prior.jacobian(self.coordinates(point))
        return finite(found[:, self.prior.hyper :]) * self.units

    def log_weight(self, point: Array) -> float:
        """Return the logarithm of the weight that keeping orders in order puts on a point."""
        return self.prior(self.coordinates(point))[-1] if self.prior.ordered else 0.0

    def weight_penalty(self, point: Array) -> Penalty:
        """That weight is at most 1, so it too can be written as one square."""
        root = np.sqrt([1 - 2 * self.log_weight(point)])
        slopes = self._all_slopes(point)[-1:] if self.prior.ordered else np.zeros((1, point.size))
        return Penalty(root, -slopes / root)

    def penalty(self, hyper: Array | None, point: Array) -> Penalty:
        roots = np.sqrt(self.prior.precisions(self.coordinates(point, hyper)[: self.prior.hyper]))
        weight, scale = self.weight_penalty(point), _ROUGH_NOISE if hyper is None else 1.0
        jacobian = np.zeros((1 + point.size, point.size))
        jacobian[:1] = scale * weight.jacobian
        np.fill_diagonal(jacobian[1:], scale * roots * self.units)
        return Penalty(scale * np.append(weight.values, roots * self.inner(point)), jacobian)

    def scores(self, point: Array, with_cost: bool = True) -> tuple[float, float]:
        cost, by_ratios = super().scores(point, with_cost)
        with np.errstate(all="ignore"):
            penalty = self.penalty(np.zeros(self.prior.hyper), point).values
        return cost + float(penalty @ penalty) / 2, by_ratios

    def noise_at(self, hyper: Array) -> Array:
        first = self.predictor.size
        return self.prior.hyperparameters(hyper)[first : first + len(self.noise.names)]

    def rescored(self, optimum: Optimum) -> Optimum:
        with Trial(), np.errstate(all="ignore"):
            if optimum.hyper is not None:
                cost = -Linearised(self, optimum.point).marginal(optimum.hyper)
                return optimum._replace(cost=cost)
        return optimum._replace(cost=math.inf)

    def descend(
        self,
        point: Array,
        steps: int,
        ftol: float,
        watch: Watch | None = None,
        hyper: Array | None = None,
    ) -> Optimum:
        hyper = np.zeros(self.prior.hyper) if hyper is None else hyper
        steps, ftol, arrived = min(steps, _MOST_STEPS), max(ftol, _LEAST_FTOL), False
        with Trial(), np.errstate(all="ignore"):
            here = Linearised(self, point)
            for _ in range(_MOST_TURNS):
                hyper, gain = here.better_hyperparameters(hyper)
                if arrived and gain < _LEAST_GAIN:
                    break
                residuals = partial(self.residuals, hyper)
                planner = Planner(here.curvature(hyper) * np.outer(self.units, self.units))
                point, _, arrived = minimise(
                    residuals, point, steps, ftol, True, watch, False, planner
                )
                here = Linearised(self, point)
            cost, converged = -here.marginal(hyper), arrived and gain < 1
            return Optimum(point, self.values(point), cost, converged, hyper)
        return Optimum(point, self.values(point))


class Linearised:
    """The model's means near a point, as a linear function of the inner coordinates."""

    def __init__(self, problem: PosteriorProblem, point: Array) -> None:
        self._problem, self._inner = problem, problem.inner(point)
        found, weight = problem.predictor(problem.values(point)), problem.weight_penalty(point)
        self._means, self._log_weight = found.means, problem.log_weight(point)
        self._jacobian = thinned(finite(found.jacobian())) @ problem.slopes(point) / problem.units
        self._thin = thinned(self._jacobian)
        self._weight = Penalty(weight.values, weight.jacobian / problem.units)
        self._last: tuple[bytes, Array, Array] | None = None

    def normal(self, hyper: Array) -> tuple[Array, Array]:
        """Return the curvature H of the log-likelihood, and its gradient."""
        misfit, slopes = self._problem.noise.residuals(self._means, self._problem.noise_at(hyper))
        curvature, weight = self._thin.T @ (slopes[:, None] ** 2 * self._jacobian), self._weight
        if weight.jacobian.any():
            curvature += weight.jacobian.T @ weight.jacobian
        return curvature, -(misfit * slopes) @ self._jacobian - weight.values @ weight.jacobian

    def curvature(self, hyper: Array) -> Array:
        """Return Q."""
        return self.normal(hyper)[0] + np.diag(self._problem.prior.precisions(hyper))

    def _factored(self, hyper: Array) -> tuple[Array, Array]:
        """Return the inverse root of Q, and the gradient of the log-posterior times that root."""
        if self._last is None or self._last[0] != hyper.tobytes():
            curvature, gradient = self.normal(hyper)
            precisions = self._problem.prior.precisions(hyper)
            root = inverse_root(curvature, precisions)
            self._last = hyper.tobytes(), root, root @ (gradient - precisions * self._inner)
        return self._last[1:]

    def marginal(self, hyper: Array) -> float:
        """Return the log-density of the hyperparameters, with the inner ones integrated out."""
        problem, inner = self._problem, self._inner
        (root, gain), precisions = self._factored(hyper), problem.prior.precisions(hyper)
        here = problem.noise.log_density(self._means, problem.noise_at(hyper)) + self._log_weight
        squares = hyper @ hyper + precisions @ inner**2 - gain @ gain
        found = here - squares / 2 + np.log(np.sqrt(precisions) * root.diagonal()).sum()
        return float(found) if np.isfinite(found) else -1e300

    def marginal_gradient(self, hyper: Array) -> Array:
        """Return the gradient of ``marginal``, from one factoring of Q.

        By Fisher's identity it is that of the joint log-density's mean over the inner coordinates,
        with their distribution held as it is at ``hyper``.
        """
        problem, (root, gain) = self._problem, self._factored(hyper)
        step = gain @ root
        shifts = self._jacobian @ step
        squared_shifts = shifts**2 + ((self._thin @ root.T) ** 2).sum(axis=1)
        squared_inner = (self._inner + step) ** 2 + (root**2).sum(axis=0)

        def mean_log_densities(scores: Array) -> Array:
            """A term for each row, and then for each inner coordinate."""
            noise, precisions = problem.noise_at(scores), problem.prior.precisions(scores)
            misfit, slopes = problem.noise.residuals(self._means, noise)
            of_data = 2 * misfit * slopes * shifts + slopes**2 * squared_shifts
            of_data -= 2 * problem.noise.log_densities(self._means, noise)
            return -np.append(of_data, precisions * squared_inner - np.log(precisions)) / 2

        # A term depends on at most one hyperparameter, so one difference serves for them all.
        changes = mean_log_densities(hyper + _SCORE_STEP) - mean_log_densities(hyper)
        sums = np.bincount(problem.term_owners, changes, hyper.size + 1)[:-1]
        return finite(sums / _SCORE_STEP - hyper)

    def better_hyperparameters(self, hyper: Array) -> tuple[Array, float]:
        """Return the nearby hyperparameters of the highest marginal, and how much that gains."""
        from scipy.optimize import minimize

        if not hyper.size:
            return hyper, 0.0
        # From afar, the linear model promises a fit that would make the noise too small.
        limits = np.add.outer(hyper, [-2, 2]).clip(-_FARTHEST, _FARTHEST)
        best = minimize(
            lambda scores: -self.marginal(scores),
            hyper,
            jac=lambda scores: -self.marginal_gradient(scores),
            method="L-BFGS-B",
            bounds=limits,
            options={"gtol": 1e-2, "maxiter": 30},
        )
        return best.x, -best.fun - self.marginal(hyper)


def inverse_root(curvature: Array, precisions: Array) -> Array:
    """The inverse of the lower Cholesky factor of Q."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    matrix = curvature.copy()
    # Rounding in a vast curvature must not outweigh the prior, and leave Q indefinite.
    matrix.flat[:: len(matrix) + 1] += precisions + 1e-13 * curvature.diagonal()
    root, failed = dpotrf(matrix, lower=True)
    return root * math.nan if failed else dtrtri(root, lower=True)[0]
