"""The normal approximation to a posterior, which is also the coordinates that NUTS moves in.

About the mode the model's means are taken as linear, which makes the likelihood normal with the
Gauss–Newton curvature H. Given the hyperparameters, the other coordinates are then normal with the
precision Q = H + D, where D is the diagonal precision of their priors, and can be integrated out.
The hyperparameters are put at the mode of that marginal: at the joint mode a walk's ``sd`` would be
0, and the noise too small.

A standard normal vector is mapped first to the hyperparameters, and then through Q for *their*
value of ``sd``. So steps that the data leaves open shrink with ``sd``, those that it fixes do not,
and there is no funnel for the sampler to fall into.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fracomp.inference.bayes.joint import JointPrior
from fracomp.inference.likelihood import Likelihood
from fracomp.inference.prediction import Prediction
from fracomp.inference.search import sobol_sequence
from fracomp.parallel.executors import run_tasks
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, SolverError, Trial
from fracomp.support.progress import Progress

_ROUGH_NOISE = 0.2
"""The relative error that is assumed while the mode is sought from afar."""
_FARTHEST = 8.0
"""No hyperparameter's score goes beyond this in the search."""


class Mode(NamedTuple):
    hyper: Array
    inner: Array
    """The coordinates after the hyperparameters."""
    log_mass: float
    """The logarithm of the posterior's mass about it, but for a constant."""
    settled: bool = True


class _Linearised:
    """The model's means as a linear function of the inner coordinates."""

    def __init__(self, likelihood: Likelihood, prior: JointPrior, inner: Array) -> None:
        self.noise, self.prior, self.inner = likelihood._noise, prior, inner
        self._values, self._pull_back = prior(np.append(np.zeros(prior.hyper), inner))
        predictor = likelihood._predictor
        self._places = slice(predictor.size, len(likelihood.names))
        self._found: Prediction = predictor(self._values[: predictor.size])
        self.means, self._jacobian = self._found.means, np.empty(0)

    @property
    def jacobian(self) -> Array:
        """Of the means, and in a last row of the logarithm of the prior's weight."""
        if not self._jacobian.size:
            own = self._found.jacobian().T
            by_values = np.zeros((self._values.size, self.means.size + 1))
            by_values[: len(own), :-1], by_values[-1, -1] = own, 1
            found = self._pull_back(by_values)[self.prior.hyper :].T
            self._jacobian = np.where(np.isfinite(found), found, 0)
        return self._jacobian

    def residuals(self, hyper: Array | None) -> Array:
        """With their slopes by the means. Without ``hyper`` they are ratios, to guide from afar."""
        if hyper is None:
            found = self.noise.ratios(self.means) / _ROUGH_NOISE
        else:
            found = self.noise.residuals(self.means, self._noise_at(hyper))
        # The weight is at most 1, so it too can be written as a square.
        root = np.sqrt(1 - 2 * self._values[-1])
        return np.column_stack([found, [root, -1 / root]])

    def _noise_at(self, hyper: Array) -> Array:
        return self.prior.hyperparameters(hyper)[self._places]

    def normal(self, hyper: Array) -> tuple[Array, Array]:
        """The likelihood's curvature and gradient."""
        residuals, slopes = self.residuals(hyper)
        jacobian = slopes[:, None] * self.jacobian
        return jacobian.T @ jacobian, -residuals @ jacobian

    def marginal(self, hyper: Array) -> float:
        """The log-density of the hyperparameters, with the inner coordinates integrated out."""
        (curvature, gradient), precisions = self.normal(hyper), self.prior.precisions(hyper)[0]
        root = _inverse_root(curvature, precisions)
        gain = root @ (gradient - precisions * self.inner)
        here = self.noise.log_density(self.means, self._noise_at(hyper)) + self._values[-1]
        squares = hyper @ hyper + precisions @ self.inner**2 - gain @ gain
        found = here - squares / 2 + np.log(np.sqrt(precisions) * root.diagonal()).sum()
        return float(found) if np.isfinite(found) else -1e300


def _inverse_root(curvature: Array, precisions: Array) -> Array:
    """The inverse of the lower Cholesky factor of Q."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    matrix = curvature.copy()
    # Rounding in a vast curvature must not outweigh the prior, and leave Q indefinite.
    matrix.flat[:: len(matrix) + 1] += precisions + 1e-13 * curvature.diagonal()
    root, failed = dpotrf(matrix, lower=True)
    return root * math.nan if failed else dtrtri(root, lower=True)[0]


def find_modes(likelihood: Likelihood, prior: JointPrior, seed: int) -> list[Mode]:
    """The ends of descents from the best of many draws of the prior, with the best first."""
    from scipy.special import ndtri

    places, priors = prior.places[prior.hyper :], prior.priors[prior.hyper :]
    typical = likelihood._typical
    free = np.flatnonzero(np.array(places) < likelihood._predictor.owners.max() + 1)
    points = np.zeros((2 + (64 if free.size < 4 else 128), prior.size - prior.hyper))
    points[1, free] = [priors[index].score(typical[places[index]]) for index in free]
    if free.size:
        even = sobol_sequence(free.size, np.random.default_rng(seed)).random(len(points) - 2)
        points[2:, free] = ndtri(even.clip(1e-6, 1 - 1e-6))
    found = run_tasks(partial(_screen, likelihood, prior), points, label="Screening")
    costs = np.array([math.inf if isinstance(own, Exception) else own for own in found])
    if not np.isfinite(costs).any():
        cause = found[0]
        raise (ModelError if isinstance(cause, ModelError) else SolverError)(
            f"None of {len(points)} draws from the priors could be solved.",
            f"At their medians: {cause}",
        )
    best = [points[i] for i in np.argsort(costs)[: 3 if prior.walks else 6] if costs[i] < math.inf]
    starts: list[Array] = []
    modes = []
    with Progress("Finding the mode", len(best)) as progress, np.errstate(all="ignore"):
        for index, start in enumerate(best):
            # Ratios find the way from afar, but may lead every start past a mode of the loss.
            if prior.walks or index % 2 == 0:
                start = _descend(likelihood, prior, None, start, 1e-4)[0].inner
            if not any(np.abs(start - other).max() < 0.1 for other in starts):
                starts.append(start)
                modes.append(settle(likelihood, prior, Mode(np.zeros(prior.hyper), start, 0)))
            progress.update(index + 1)
    return sorted(modes, key=lambda mode: -mode.log_mass)


def _screen(likelihood: Likelihood, prior: JointPrior, inner: Array) -> float | Exception:
    with Trial() as trial, np.errstate(all="ignore"):
        residuals = _Linearised(likelihood, prior, inner).residuals(None)[0]
    return trial.failure or float(residuals @ residuals + inner @ inner)


def settle(likelihood: Likelihood, prior: JointPrior, start: Mode) -> Mode:
    """Alternate between the hyperparameters and the inner coordinates, until neither gains."""
    from scipy.optimize import minimize

    with np.errstate(all="ignore"):
        hyper, here, arrived = start.hyper, _Linearised(likelihood, prior, start.inner), False
        for turn in range(12):
            gain = 0.0
            if prior.hyper:
                # From afar, the linear model promises a fit that would make the noise too small.
                limits = np.add.outer(hyper, [-2, 2]).clip(-_FARTHEST, _FARTHEST)
                best = minimize(
                    lambda hyper, here=here: -here.marginal(hyper),
                    hyper,
                    method="L-BFGS-B",
                    bounds=limits,
                    options={"eps": 1e-5, "gtol": 1e-2, "maxiter": 30},
                )
                hyper, gain = best.x, -best.fun - here.marginal(hyper)
            if turn and arrived and gain < 0.01:
                break
            here, arrived = _descend(likelihood, prior, hyper, here.inner, 1e-6)
        return Mode(hyper, here.inner, here.marginal(hyper), arrived and gain < 1)


def _descend(
    likelihood: Likelihood, prior: JointPrior, hyper: Array | None, start: Array, ftol: float
) -> tuple[_Linearised, bool]:
    """Gauss–Newton steps in a trust region. Returns their end, and whether they converged."""
    from scipy.optimize import least_squares

    roots = np.sqrt(prior.precisions(np.zeros(prior.hyper) if hyper is None else hyper)[0])
    last = reached = _Linearised(likelihood, prior, start)

    def residuals(step: Array) -> Array:
        nonlocal last
        progress.update(0)
        with Trial() as trial:
            last = _Linearised(likelihood, prior, start + step / roots)
        if trial.failure:
            return np.full(last.means.size + 1 + start.size, math.inf)
        return np.append(last.residuals(hyper)[0], roots * last.inner)

    def jacobian(step: Array) -> Array:
        nonlocal reached
        found, reached = last.residuals(hyper)[1][:, None] * last.jacobian / roots, last
        return np.vstack([found, np.eye(start.size)])

    with Progress("Finding the mode", 1) as progress:
        result = least_squares(residuals, 0 * start, jacobian, ftol=ftol, max_nfev=100)
    return reached, result.status > 0


class Laplace:
    """The posterior in coordinates where it is nearly a standard normal. Threads may share it."""

    def __init__(self, likelihood: Likelihood, prior: JointPrior, mode: Mode) -> None:
        self.likelihood, self.prior, self.size, self._centre = (
            likelihood,
            prior,
            prior.size,
            mode.hyper,
        )
        with np.errstate(all="ignore"):
            here = _Linearised(likelihood, prior, mode.inner)
            self._curvature, gradient = here.normal(mode.hyper)
            self._pull = self._curvature @ mode.inner + gradient
            sizes, axes = np.linalg.eigh(-_hessian(here.marginal, mode.hyper))
        self._spread = axes / np.sqrt(sizes.clip(0.5))
        precisions, slopes = prior.precisions(mode.hyper)
        self._root = _inverse_root(self._curvature, precisions)
        self._varies, self._inner = bool(slopes.any()), mode.inner

    def distance(self, other: Mode) -> float:
        """From the mode, in standard deviations."""
        return float(np.linalg.norm(np.linalg.solve(self._root.T, other.inner - self._inner)))

    def _mapped(self, point: Array) -> tuple[Array, Array, Array, Array, Array, Array]:
        hyper = self._centre + self._spread @ point[: self.prior.hyper]
        precisions, slopes = self.prior.precisions(hyper)
        root = _inverse_root(self._curvature, precisions) if self._varies else self._root
        mean = root @ self._pull @ root
        return hyper, mean + point[hyper.size :] @ root, mean, root, precisions, slopes

    def coordinates(self, point: Array) -> Array:
        """Those of the prior."""
        return np.concatenate(self._mapped(point)[:2])

    def __call__(self, point: Array) -> tuple[float, Array]:
        """The exact log-density but for a constant, and its gradient."""
        with np.errstate(all="ignore"):
            hyper, inner, mean, root, precisions, slopes = self._mapped(point)
            values, pull_back = self.prior(np.concatenate([hyper, inner]))
            count, by_values = len(self.likelihood.names), np.zeros(values.size)
            value, by_values[:count] = self.likelihood.value_and_gradient(values[:count])
            by_values[-1], pulled = 1, precisions * inner
            gradient = pull_back(by_values)
            value += values[-1] - (hyper @ hyper + pulled @ inner) / 2
            by_hyper = gradient[: hyper.size] - hyper
            by_point = root @ (gradient[hyper.size :] - pulled)
            if self._varies:
                value += np.log(np.sqrt(precisions) * root.diagonal()).sum()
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


def _hessian(function: Any, point: Array, step: float = 0.05) -> Array:
    shifts, found = step * np.eye(point.size), np.zeros((point.size, point.size))
    for i, j in zip(*np.tril_indices(point.size), strict=True):
        corners = (
            a * b * function(point + a * shifts[i] + b * shifts[j])
            for a in (1, -1)
            for b in (1, -1)
        )
        found[i, j] = found[j, i] = sum(corners) / (4 * step**2)
    return found
