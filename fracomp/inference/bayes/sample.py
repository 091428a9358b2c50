"""Drawing from a posterior: the entry point."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fracomp.inference.bayes import diagnosis, nuts
from fracomp.inference.bayes.laplace import Laplace
from fracomp.inference.bayes.mode import PosteriorProblem
from fracomp.inference.bayes.posterior import Posterior
from fracomp.inference.bayes.prior_draws import PriorDraws, unweighted
from fracomp.inference.bayes.target import Target
from fracomp.inference.chance import chance_about, check_chance, counts_chance
from fracomp.inference.checks import check_data
from fracomp.inference.columns import NoWeight
from fracomp.inference.options import check_choice, check_probability, check_whole
from fracomp.inference.search import Search, checked, explore
from fracomp.model import Model
from fracomp.parallel.executors import as_executor, warn_once_each
from fracomp.support.arrays import Array
from fracomp.support.blas import one_blas_thread
from fracomp.support.errors import LimitError, held_warnings
from fracomp.support.progress import Progress

METHODS = "nuts", "laplace"
_MOST_VALUES = 50_000_000
_STARTS_WITH_CHANCE = 2
"""Luck can bend any start to the data, and each descent is costly."""


@one_blas_thread()
def sample(
    model: Model,
    data: Any,
    observe: Any = None,
    priors: Mapping[str, Any] | None = None,
    loss: str | Mapping[Any, str] = "negative_binomial",
    start: Any = None,
    method: str = "nuts",
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    executor: Any = None,
    *,
    weights: Any = None,
    rtol: float | None = None,
    tune: int = 300,
    target_accept: float = 0.8,
    chance: bool | str = "auto",
) -> Posterior:
    """Draw from the posterior of a model's parameters, given data.

    It warns, and says what to do, if draws diverge, if the chains disagree, if there is a second
    mode, if the data contradicts a prior, or if the solver's grid is too coarse for the draws. It
    checks the data as ``fit`` does. With every weight at 0, it draws from the priors.

    Args:
        model: It gives the values that have no prior.
        data: As in ``fit``, and so are ``observe``, ``loss``, ``start``, ``weights`` and ``rtol``.
            The default of ``rtol`` stands for 1e-5.
        priors: By name, a continuous scipy distribution, ``(low, high)`` for a uniform one, or a
            ``RandomWalk``. The names are those that ``fit`` can free. The noise's parameters, such
            as ``"dispersion[cases]"``, have weak priors, which a prior or a number here replaces.
        method: ``"nuts"`` is nutpie's No-U-Turn sampler, from the extra ``bayes``. ``"laplace"``
            draws from a normal approximation about the mode, which is quick and needs no extra.
        draws: How many to keep from each chain.
        chains: How many. By either method there are ``draws * chains`` draws in all.
        seed: Settles the draws and their forecasts, on any executor.
        executor: A ``concurrent.futures.Executor`` or a Dask client, to run a chain in each task.
        tune: The draws of each chain that only adapt NUTS's steps, and are dropped.
        target_accept: Nearer to 1, NUTS takes shorter steps, and fewer draws diverge.
        chance: Whether to count the chance in transmission. By default it is counted if the
            outbreak is small, or grows from few people.

    Returns:
        The draws, with their summary, forecasts and plot.

    Raises:
        ModelError: If a name, a prior or an option is not valid.
        DataError: If the data does not suit the model.
        SolverError: If no draw from the priors can be solved.
    """
    check_choice("method", method, METHODS)
    check_probability("target_accept", target_accept)
    check_whole("draws", draws, 10)
    check_whole("chains", chains, 1)
    check_whole("seed", seed, 0)
    check_whole("tune", tune, 20)
    check_chance(chance)
    executor = as_executor(executor)
    if method == "nuts":
        nuts.extra("nutpie")
    with held_warnings() as said:
        try:
            target = Target(model, data, observe, priors, loss, start, weights, rtol)
            has_weight = True
        except NoWeight:
            target = Target(model, data, observe, priors, loss, start, unweighted(weights), rtol)
            has_weight = False
    warn_once_each(said)
    _check_size(target, draws * chains)
    if not has_weight:
        if chance and chance != "auto":  # With no data, no curve shows whether chance matters.
            typical = target.likelihood.unrefined(target.likelihood.typical)
            if counts_chance(typical, chance):
                target = target.with_chance(chance_about(typical, True, has_data=False))
        return PriorDraws(target, chains, draws, seed)
    with held_warnings() as announced:
        problem, search = _modes(target, seed)
        best = problem.predictor(search.optima[0].values)
        if counts_chance(best, chance):
            target = target.with_chance(chance_about(best, is_asked_for=chance != "auto"))
            _check_size(target, draws * chains)
            problem, search = _modes(target, seed)
        density = _about_the_mode(target, problem, search)
    mode = search.optima[0]
    centre = target.prior.values(problem.coordinates(mode.point, mode.hyper))
    sizes = centre[problem.predictor.size : len(target.likelihood.names)]
    of_data = check_data(problem.predictor(mode.values), problem.noise, sizes)
    of_mode = [*announced, *search.doubts, *of_data]
    warn_once_each(of_mode)  # Before the chains, which may run for long.

    rng, statistics = np.random.default_rng([seed, 0]), None
    if method == "nuts":
        seeds = rng.integers(2**63, size=chains).tolist()
        settings = dict(draws=int(draws), tune=int(tune), target_accept=float(target_accept))
        found = nuts.run_chains(density, seeds, executor, **settings)
        points = np.concatenate([chain.points for chain in found])
        statistics = {k: np.array([c.statistics[k] for c in found]) for k in found[0].statistics}
    else:
        points, log_weights = density.valid_draws(chains * draws, rng)
    coordinates, values = _values_at(density, points)
    posterior = Posterior(target, values.reshape(chains, draws, -1), statistics, seed)

    if statistics is None:
        posterior.log_weights = log_weights
        doubts = list(diagnosis.doubts_of_laplace(target, density, mode, points, log_weights))
    else:
        doubts = list(diagnosis.doubts_of_chains(posterior, statistics))
    doubts += diagnosis.doubts_of_modes(density, search.optima)
    doubts += diagnosis.doubts_of_priors(target, coordinates)
    doubts += diagnosis.doubts_of_grid(density, values)
    warn_once_each(doubts)
    posterior.warnings = said + of_mode + doubts
    return posterior


def _check_size(target: Target, draws: int) -> None:
    if draws * target.prior.size > _MOST_VALUES:
        raise LimitError(
            f"{draws:,} draws of {target.prior.size:,} parameters are more than the limit "
            f"of {_MOST_VALUES:,} values.",
            "Lower draws or chains.",
        )


def approximation(target: Target, seed: int) -> tuple[Laplace, Search]:
    """Search for the mode, and return the approximation about it."""
    problem, search = _modes(target, seed)
    return _about_the_mode(target, problem, search), search


def _modes(target: Target, seed: int) -> tuple[PosteriorProblem, Search]:
    """Search for the modes. The solver's grid is refined at the best, and serves every draw."""
    likelihood = target.likelihood
    names = likelihood.names[: likelihood.predictor.size]
    problem = PosteriorProblem(names, likelihood.predictor, likelihood.noise, target.prior)
    starts = _STARTS_WITH_CHANCE if target.chance else None
    found = explore(problem, problem.point(likelihood.typical), starts, seed, None)
    return checked(problem, found, None)


def _about_the_mode(target: Target, problem: PosteriorProblem, found: Search) -> Laplace:
    is_accurate = found.error <= problem.predictor.solver.rtol
    return Laplace(problem, found.optima[0], is_accurate, is_curved=target.chance is not None)


def _values_at(density: Laplace, points: Array) -> tuple[Array, Array]:
    """Return the prior's coordinates and the values, by draw."""
    prior = density.prior
    coordinates, values = np.empty(points.shape), np.empty((len(points), len(prior.names)))
    with Progress("Sampling", len(points)) as progress, np.errstate(all="ignore"):
        for row, point in enumerate(points):
            coordinates[row], values[row], _ = density.draw(point)
            progress.update(row)
    for week in density.problem.predictor.weeks:
        values[:, week] /= values[:, week].mean(axis=1, keepdims=True)
    return coordinates, values
