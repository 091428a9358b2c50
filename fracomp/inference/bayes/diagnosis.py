"""Reasons to doubt a posterior, each with what to do about it."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import attrs
import numpy as np

from fracomp.declaration.names import base_name
from fracomp.inference.bayes.laplace import Laplace
from fracomp.inference.bayes.posterior import Posterior
from fracomp.inference.bayes.target import Target
from fracomp.inference.descent import minimise
from fracomp.inference.linear_models import Planner
from fracomp.inference.problem import Optimum, Problem
from fracomp.support.arrays import Array

_CHECKED = 20
"""So many draws are solved again."""
_NEGLIGIBLE = 5
"""A draw whose log-weight is this far below the median stands for next to none of the posterior."""
_MOST_WASTED, _MOST_MISSED = 0.7, 0.08
"""Beyond either share, a 5% or 95% quantile of Laplace's draws is far from the posterior's."""
_FEWEST_WASTED = 4
"""Fewer such draws may lie in one tail by chance."""
_MOST_JUDGED = 1000
"""The weights of no more draws than these are judged."""
_MOST_PROBED, _PROFILE_STEPS = 5, 8
"""The tails of so many parameters are followed, each for so many standard deviations."""
_LIKE_WEIGHT, _APART = 3, 8
"""A second mode matters within this log-weight of the best, and this many deviations away."""
_MOST_DIVERGENT = 0.001
"""A larger share of divergent draws is worth a warning."""
_MOST_R_HAT, _FEWEST_EFFECTIVE = 1.01, 100
"""The usual limits for chains."""
_LONG_CHAIN = 1000
"""Shorter chains that agree pass that R-hat by chance, so they are allowed more."""
_FAR_SCORE, _LOW_DENSITY = 4, 1e-3
"""Data contradicts a prior beyond this score, and below this share of the median's density."""
_MOST_GRID_NOISE = 0.1
"""The solver's error may vary the draws' log-likelihoods by this much, without biasing them."""
_FINER = 30
"""The draws are solved again at a tolerance so many times lower."""


def doubts_of_modes(density: Laplace, modes: Sequence[Optimum]) -> Iterator[str]:
    """Look for a second mode. Chains start near the best, so they may agree and yet miss it."""
    best, prior = modes[0], density.prior
    for mode in modes[1:]:
        is_rival = mode.converged and mode.cost < best.cost + _LIKE_WEIGHT
        if is_rival and density.distance(mode) > _APART:
            scores = [density.problem.coordinates(own.point, own.hyper) for own in (best, mode)]
            index = np.abs(scores[0] - scores[1])[: len(prior.places)].argmax()
            here, there = (prior.values(own)[prior.places[index]] for own in scores)
            yield (
                f"The posterior has a second mode of like weight, with "
                f"{prior.names[prior.places[index]]} near {there:.3g} and not {here:.3g}, which "
                "the draws may miss. Narrow the priors to the one that makes sense."
            )
            return


def doubts_of_chains(posterior: Posterior, statistics: dict[str, Array]) -> Iterator[str]:
    summary, diverged = posterior.summary(), statistics["diverging"]
    if diverged.mean() > _MOST_DIVERGENT:
        yield (
            f"{diverged.sum():,} of {diverged.size:,} draws diverged, so part of the posterior may "
            "be missed. Raise target_accept to 0.95 or more. If that does not help, keep the "
            "priors to values at which the model is valid, or narrow them."
        )
    moving = summary[summary["sd"] > 0]
    length = diverged.shape[1]
    limit = _MOST_R_HAT + (10 / length if length < _LONG_CHAIN else 0)
    if moving.empty or not moving["r_hat"].max() <= limit:
        worst = moving["r_hat"].nlargest(3)
        listed = ", ".join(f"{r_hat:.3f} for {name}" for name, r_hat in worst.items())
        yield (
            f"The chains disagree: R-hat is {listed or 'unknown, as none of them moved'}. Do not "
            "rely on the draws. Raise draws and tune, or narrow the priors of parameters that "
            "trade off."
        )
    elif (least := moving["ess"].min()) < min(_FEWEST_EFFECTIVE, diverged.size / 10):
        yield (
            f"The draws of {moving['ess'].idxmin()} are worth only {least:.0f} independent ones, "
            "so its interval is rough. Raise draws."
        )


def doubts_of_laplace(
    target: Target, density: Laplace, mode: Optimum, points: Array, log_weights: Array
) -> Iterator[str]:
    """Judge the approximation by the importance weights of its draws, and by the tails beyond."""
    if not mode.converged:
        yield (
            "The search for the posterior's mode did not settle, so the approximation about it "
            "may be poor. Use method='nuts', or narrow the priors."
        )
    points, log_weights = points[:_MOST_JUDGED], log_weights[:_MOST_JUDGED]
    if (wasted := _wasted_tails(density, points, log_weights)).max(initial=0) > _MOST_WASTED:
        fault = f"it rules out the {_worst(target, wasted)} that Laplace's approximation draws"
    elif (missed := _missed_tails(density, mode)).max(initial=0) > _MOST_MISSED:
        fault = f"it allows {_worst(target, missed)} that Laplace's approximation misses"
    else:
        return
    yield (
        f"The posterior is far from normal: {fault}, so intervals and bands may be far off. Use "
        "method='nuts', or narrow the priors of parameters that the data leaves open."
    )


def _worst(target: Target, tails: Array) -> str:
    """Name the largest of ``tails``, which go by side and by inner coordinate."""
    side, index = np.unravel_index(tails.argmax(), tails.shape)
    place = target.prior.owners[target.prior.hyper + index]
    name = "the chance in transmission" if place in target.latent else target.prior.names[place]
    return f"{'high' if side else 'low'} values of {name}"


def _wasted_tails(density: Laplace, points: Array, log_weights: Array) -> Array:
    """Return the share of next to no weight among the outer 5% of each parameter's draws."""
    # The weights spread more with each dimension, even where every marginal is good.
    is_wasted = log_weights < np.median(log_weights) - _NEGLIGIBLE - density.size / 4
    if is_wasted.sum() < _FEWEST_WASTED:
        return np.zeros((2, 0))
    with np.errstate(all="ignore"):
        inner = np.array([density.draw(point)[0] for point in points])[:, density.prior.hyper :]
    low, high = np.quantile(inner, [0.05, 0.95], axis=0)
    tails = np.stack([inner < low, inner > high], axis=1)
    return tails[is_wasted].sum(axis=0) / tails.sum(axis=0).clip(1)


def _missed_tails(density: Laplace, mode: Optimum) -> Array:
    """Estimate the posterior's share in each parameter's tails, where few draws reach.

    No weight tells of a place without draws, so each profile is followed outwards. The parameters
    that the data leaves most open are the likeliest to have such a tail.
    """
    problem, covariance = density.problem.with_predictor(density.predictor), density.covariance()
    planner = Planner(np.linalg.inv(covariance) * np.outer(problem.units, problem.units))
    spreads, masses = np.sqrt(covariance.diagonal()), np.zeros((2, len(covariance)))
    for axis in sorted(problem.axes.tolist(), key=lambda axis: -spreads[axis])[:_MOST_PROBED]:
        step = covariance[axis] / spreads[axis] / problem.units
        masses[:, axis] = [
            _tail_mass(problem, mode, axis, sign * step, planner) for sign in (-1, 1)
        ]
    return masses / (1 + masses)


def _tail_mass(problem: Problem, mode: Optimum, axis: int, step: Array, planner: Planner) -> float:
    """Sum the profile of one coordinate from 3 steps out, in units of the normal's whole mass.

    A step moves that coordinate by one standard deviation.
    """
    residuals, others = partial(problem.residuals, mode.hyper), np.arange(step.size) != axis
    top, point, mass = residuals(mode.point), mode.point + 2 * step, 0.0
    for _ in range(_PROFILE_STEPS):
        point, there, _ = minimise(residuals, point + step, 10, 1e-3, others, None, False, planner)
        if top is None or there is None or (fall := (there.cost - top.cost) / 2) > _NEGLIGIBLE:
            break
        mass += math.exp(-max(fall, 0)) / math.sqrt(2 * math.pi)
    return mass


def doubts_of_priors(target: Target, coordinates: Array) -> Iterator[str]:
    """Look for a value that lies far in the tail of its prior, and where the density is low.

    The tail alone is not enough, since a wide, flat prior allows a value near its end.
    """
    joint, scores = target.prior, np.median(coordinates, axis=0).tolist()
    for place, prior, score in zip(joint.places, joint.priors, scores, strict=False):
        name, value = joint.names[place], prior(np.array([score]))[0].item()
        chosen = {name, base_name(name)} & target.chosen or name.startswith("walk_")
        is_far = chosen and abs(score) > _FAR_SCORE
        if is_far and prior.pdf(value) < _LOW_DENSITY * prior.pdf(prior.median):
            yield (
                f"The data pulls {name} to {value:.3g}, far into the tail of its prior, whose "
                f"median is {prior.median:.3g}. Check the prior's scale, and the model."
            )


def doubts_of_grid(density: Laplace, values: Array) -> Iterator[str]:
    """Solve some draws on a finer grid. Only an error that varies among them biases the result."""
    predictor, noise, errors = density.problem.predictor, density.problem.noise, []
    solver = predictor.solver
    step = solver.grid.h / 2 if solver.method == "grid" else math.inf
    finer = predictor.with_solver(attrs.evolve(solver, rtol=solver.rtol / _FINER, step=step))
    for own in values[:: max(len(values) // _CHECKED, 1)]:
        rough, fine = (each.attempt(own[: predictor.size]) for each in (density.predictor, finer))
        if rough is not None and fine is not None:
            sizes = own[predictor.size : predictor.size + len(noise.names)]
            errors += [noise.log_density(rough.means, sizes) - noise.log_density(fine.means, sizes)]
    if errors and (spread := float(np.std(errors))) > _MOST_GRID_NOISE:
        yield (
            "The solver's grid is too coarse for the draws: a finer one changes their "
            f"log-likelihoods by about {spread:.2g}. Lower rtol from {solver.rtol:g} to "
            f"{solver.rtol / 100:g}."
        )
