"""Reasons to doubt a posterior, each with what to do about it."""

import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from fracomp.assembly.varying import base_name
from fracomp.inference.bayes.laplace import Laplace, Mode
from fracomp.inference.bayes.posterior import Posterior
from fracomp.inference.bayes.target import Target
from fracomp.inference.likelihood import Likelihood
from fracomp.support.arrays import Array

_CHECKED = 20
"""So many draws are solved again."""


def doubts_of_modes(density: Laplace, modes: Sequence[Mode]) -> Iterator[str]:
    """Chains start near the best mode, so they may all agree and yet miss another."""
    best, prior = modes[0], density.prior
    for mode in modes[1:]:
        if mode.settled and mode.log_mass > best.log_mass - 3 and density.distance(mode) > 8:
            scores = np.append(best.hyper, best.inner), np.append(mode.hyper, mode.inner)
            index = np.abs(scores[0] - scores[1])[: len(prior.places)].argmax()
            here, there = (prior(own)[0][prior.places[index]] for own in scores)
            yield (
                f"The posterior has a second mode of like weight, with "
                f"{prior.names[prior.places[index]]} near {there:.3g} and not {here:.3g}, which "
                "the draws may miss. Narrow the priors to the one that makes sense."
            )
            return


def doubts_of_chains(posterior: Posterior, statistics: dict[str, Array]) -> Iterator[str]:
    summary, diverged = posterior.summary(), statistics["diverging"]
    if diverged.mean() > 0.001:
        yield (
            f"{diverged.sum():,} of {diverged.size:,} draws diverged, so part of the posterior may "
            "be missed. Raise target_accept to 0.95 or more. If that does not help, keep the "
            "priors to values at which the model is valid, or narrow them."
        )
    moving = summary[summary["sd"] > 0]
    # Short chains that agree pass 1.01 by chance.
    limit = 1.01 + 10 / diverged.shape[1] * (diverged.shape[1] < 1000)
    if moving.empty or not moving["r_hat"].max() <= limit:
        worst = moving["r_hat"].nlargest(3)
        listed = ", ".join(f"{r_hat:.3f} for {name}" for name, r_hat in worst.items())
        yield (
            f"The chains disagree: R-hat is {listed or 'unknown, as none of them moved'}. Do not "
            "rely on the draws. Raise draws and tune, or narrow the priors of parameters that "
            "trade off."
        )
    elif (least := moving["ess"].min()) < min(100, diverged.size / 10):
        yield (
            f"The draws of {moving['ess'].idxmin()} are worth only {least:.0f} independent ones, "
            "so its interval is rough. Raise draws."
        )


def doubts_of_laplace(density: Laplace, mode: Mode, points: Array) -> Iterator[str]:
    if not mode.settled:
        yield (
            "The search for the posterior's mode did not settle, so the approximation about it "
            "may be poor. Use method='nuts', or narrow the priors."
        )
    top = density(np.zeros(density.size))[0]
    losses = np.array([top - point @ point / 2 - density(point)[0] for point in points[:50]])
    if (invalid := np.mean(losses == math.inf)) > 0.1:
        yield (
            f"The model cannot be solved at about {invalid:.0%} of the draws. Keep the priors to "
            "values at which it is valid, or use method='nuts'."
        )
    elif np.median(losses) > max(10, density.size):
        yield (
            "The posterior is far from normal: a typical draw of the approximation is "
            f"{np.median(losses):.0f} lower in log-density than it should be, so its bands are too "
            "wide. Use method='nuts', or narrow the priors of parameters that trade off."
        )


def doubts_of_priors(target: Target, coordinates: Array) -> Iterator[str]:
    """A wide, flat prior has far tails too, so the density must be low there as well."""
    joint, scores = target.prior, np.median(coordinates, axis=0).tolist()
    for place, prior, score in zip(joint.places, joint.priors, scores, strict=False):
        name, value = joint.names[place], prior(score)[0]
        chosen = {name, base_name(name)} & target.chosen or name.startswith("walk_")
        if chosen and abs(score) > 4 and prior.pdf(value) < 1e-3 * prior.pdf(prior.median):
            yield (
                f"The data pulls {name} to {value:.3g}, far into the tail of its prior, whose "
                f"median is {prior.median:.3g}. Check the prior's scale, and the model."
            )


def doubts_of_grid(likelihood: Likelihood, values: Array) -> Iterator[str]:
    """Only an error that differs between the draws changes their weights."""
    predictor, noise, errors = likelihood._predictor, likelihood._noise, []
    solver = predictor.solver
    step = solver.grid.h / 2 if solver.method == "grid" else math.inf
    finer = predictor.with_solver(attrs.evolve(solver, rtol=solver.rtol / 30, step=step))
    for own in values[:: max(len(values) // _CHECKED, 1)]:
        rough, fine = (each.attempt(own[: predictor.size]) for each in (predictor, finer))
        if rough is not None and fine is not None:
            sizes = own[predictor.size : len(likelihood.names)]
            errors += [noise.log_density(rough.means, sizes) - noise.log_density(fine.means, sizes)]
    if errors and (spread := float(np.std(errors))) > 0.1:
        yield (
            "The solver's grid is too coarse for the draws: a finer one changes their "
            f"log-likelihoods by about {spread:.2g}. Lower rtol from {solver.rtol:g} to "
            f"{solver.rtol / 100:g}."
        )
