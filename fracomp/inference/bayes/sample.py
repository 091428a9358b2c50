"""Drawing from a posterior: the entry point."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from fracomp.declaration.values import is_number
from fracomp.inference.bayes import diagnosis, nuts
from fracomp.inference.bayes.laplace import Laplace, Mode, find_modes, settle
from fracomp.inference.bayes.posterior import Posterior
from fracomp.inference.bayes.target import Target
from fracomp.inference.diagnosis import check_gaps
from fracomp.model import Model
from fracomp.parallel.executors import as_executor
from fracomp.support.errors import LimitError, ModelError, held_warnings, suggestion, warn
from fracomp.support.progress import Progress

METHODS = "nuts", "laplace"
_MOST_VALUES = 50_000_000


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
    rtol: float = 1e-5,
    tune: int = 300,
    target_accept: float = 0.8,
) -> Posterior:
    """Draw from the posterior of a model's parameters, given data.

    It warns, and says what to do, if draws diverge, if the chains disagree, if there is a second
    mode, if the data contradicts a prior, or if the solver's grid is too coarse for the draws.

    Args:
        model: It gives the values that have no prior.
        data: As in ``fit``, and so are ``observe``, ``loss``, ``start``, ``weights`` and ``rtol``.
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

    Returns:
        The draws, with their summary, forecasts and plot.

    Raises:
        ModelError: If a name, a prior or an option is not valid.
        DataError: If the data does not suit the model.
        SolverError: If no draw from the priors can be solved.
    """
    _check_options(method, target_accept, draws=draws, chains=chains, seed=seed, tune=tune)
    executor = as_executor(executor)
    if method == "nuts":
        nuts.extra("nutpie")
    with held_warnings() as said:
        target = Target(model, data, observe, priors, loss, start, weights, rtol)
    for message in said:
        warn(message)
    if draws * chains * target.prior.size > _MOST_VALUES:
        raise LimitError(
            f"{draws * chains:,} draws of {target.prior.size:,} parameters are more than the limit "
            f"of {_MOST_VALUES:,} values.",
            "Lower draws or chains.",
        )
    with held_warnings() as doubts:
        density, modes = _approximation(target, seed)
    rng, statistics = np.random.default_rng([seed, 0]), None
    if method == "nuts":
        seeds = rng.integers(2**63, size=chains).tolist()
        settings = dict(draws=int(draws), tune=int(tune), target_accept=float(target_accept))
        found = nuts.run_chains(density, seeds, executor, **settings)
        points = np.concatenate([chain.points for chain in found])
        statistics = {k: np.array([c.statistics[k] for c in found]) for k in found[0].statistics}
    else:
        points = rng.standard_normal((chains * draws, density.size))
    coordinates, values = np.empty(points.shape), np.empty((len(points), len(target.prior.names)))
    with Progress("Sampling", len(points)) as progress, np.errstate(all="ignore"):
        for row, point in enumerate(points):
            coordinates[row] = density.coordinates(point)
            values[row] = target.prior(coordinates[row])[0][:-1]
            progress.update(row)
    for week in target.likelihood._unrefined.weeks:
        values[:, week] /= values[:, week].mean(axis=1, keepdims=True)
    posterior = Posterior(target, values.reshape(chains, draws, -1), statistics, seed)
    if statistics is None:
        doubts += diagnosis.doubts_of_laplace(density, modes[0], points)
    else:
        doubts += diagnosis.doubts_of_chains(posterior, statistics)
    doubts += diagnosis.doubts_of_modes(density, modes)
    doubts += diagnosis.doubts_of_priors(target, coordinates)
    doubts += diagnosis.doubts_of_grid(density.likelihood, values)
    for doubt in doubts:
        warn(doubt)
    posterior.warnings = said + doubts
    return posterior


def _approximation(target: Target, seed: int) -> tuple[Laplace, list[Mode]]:
    """The search keeps one grid. That is refined at the mode, and then serves every draw."""
    likelihood, prior = target.likelihood, target.prior
    best, *others = find_modes(likelihood, prior, seed)
    values = prior(np.append(best.hyper, best.inner))[0]
    refined = likelihood.refined(values[: len(likelihood.names)])
    if refined._predictor is not likelihood._predictor:
        best = settle(refined, prior, best)
    check_gaps(refined._predictor(values[: refined._predictor.size]))
    return Laplace(refined, prior, best), [best, *others]


def _check_options(method: Any, target_accept: Any, **counts: Any) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise ModelError(f"There is no method={method!r}.", suggestion(method, METHODS))
    if not (is_number(target_accept) and 0 < target_accept < 1):
        raise ModelError(f"target_accept={target_accept!r} is not between 0 and 1.", "Try 0.95.")
    for name, value in counts.items():
        least = {"draws": 10, "chains": 1, "seed": 0, "tune": 20}[name]
        if not isinstance(value, numbers.Integral) or isinstance(value, bool) or value < least:
            raise ModelError(
                f"{name}={value!r} is not valid.", f"Give a whole number from {least} up."
            )
