"""``fracomp sample``."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from fracomp.cli import options
from fracomp.cli.fit import Chance
from fracomp.cli.observations import read_pairs, read_prior
from fracomp.cli.outputs import deliver, plot_writer, write_frame
from fracomp.cli.problem import read_problem, takes_problem
from fracomp.cli.settings import read_value
from fracomp.inference.bayes import sample as sampling
from fracomp.inference.bayes.posterior import (
    check_forecast,
    check_outlook,
    check_reproduction_number,
    quantile_levels,
)
from fracomp.inference.bayes.priors import Pooled, Prior, RandomWalk
from fracomp.inference.bayes.target import Target
from fracomp.support.errors import ModelError, held_warnings, located


@takes_problem
def sample(
    prior: Annotated[
        list[str],
        Option(
            metavar="NAME=PRIOR",
            help="Bounds, as in tau=1:10; a scipy distribution, as in 'i0=lognorm(1, scale=100)'; "
            "or 'omega=RandomWalk(lognorm(0.3), every=7, sd=0.1)'. May be repeated.",
        ),
    ],
    method: Annotated[
        str, Option(metavar="|".join(sampling.METHODS), help="nuts needs the extra 'bayes'.")
    ] = "nuts",
    draws: Annotated[int, Option(metavar="COUNT", help="How many from each chain.")] = 1000,
    chains: Annotated[int, Option(metavar="COUNT", help="How many chains.")] = 4,
    tune: Annotated[int, Option(metavar="COUNT", help="The draws that only adapt NUTS.")] = 300,
    target_accept: Annotated[
        float, Option(metavar="SHARE", help="Nearer to 1, fewer draws diverge.")
    ] = 0.8,
    seed: Annotated[int, Option(metavar="NUMBER", help="Settles the draws.")] = 0,
    chance: Chance = None,
    out: Annotated[Path | None, options.output("the draws", ".csv")] = None,
    forecast: Annotated[
        Path | None, options.output("quantiles of the observations", ".csv")
    ] = None,
    reproduction: Annotated[Path | None, options.output("quantiles of R(t)", ".csv")] = None,
    quantiles: Annotated[str, Option(metavar="LEVEL,...", help="Their levels.")] = "0.05,0.5,0.95",
    period: Annotated[
        float | None, Option(metavar="DAYS", help="Forecast totals over periods of this length.")
    ] = None,
    **given: Any,
) -> None:
    """Draw from the posterior of a model's parameters, print its summary, and forecast."""
    priors, trials = {}, {}
    for name, text in read_pairs("--prior", prior, "omega=0.5:20").items():
        with located(f"--prior {name}"):
            priors[name] = read_prior(text)
            trials[name] = _typical(priors[name])
    levels = quantile_levels(read_value(quantiles))
    stated = read_problem(given, trials, "negative_binomial")
    arguments = stated.model, stated.table, stated.observe, priors, stated.loss, stated.start
    end = stated.end
    if period is not None and forecast is None:
        raise ModelError("--period applies only to a forecast.", "Add --forecast FILE.")
    if forecast or reproduction or given["plot"]:
        with held_warnings():  # Sampling gives them.
            target = Target(*arguments, stated.weights, given["rtol"])
            check_outlook(target, end)
            if forecast:
                check_forecast(target, end, period, draws * chains)
            if reproduction:
                check_reproduction_number(target, end, draws * chains)
    with options.connected(given["scheduler"]) as executor:
        posterior = sampling.sample(
            *arguments,
            method,
            draws,
            chains,
            seed,
            executor,
            weights=stated.weights,
            rtol=given["rtol"],
            tune=tune,
            target_accept=target_accept,
            chance="auto" if chance is None else chance,
        )
    height = 3 + 1.8 * min(len(stated.observe), 5)
    deliver(
        lambda: str(posterior),
        (out, lambda path: write_frame(path, posterior.draws)),
        (forecast, lambda path: write_frame(path, posterior.forecast(end, levels, period))),
        (reproduction, lambda path: write_frame(path, posterior.reproduction_number(end, levels))),
        (given["plot"], plot_writer(lambda ax: posterior.plot(end, ax), height)),
    )


def _typical(prior: Any) -> list[float]:
    """Two values at which to try the model."""
    first = prior.first if isinstance(prior, RandomWalk) else prior
    first = first.centre if isinstance(first, Pooled) else first
    return [first] if isinstance(first, float) else Prior(first).ppf(np.array([0.5, 0.75])).tolist()
