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
from fracomp.declaration.groups import spelled
from fracomp.inference.bayes import sample as sampling
from fracomp.inference.bayes.hubverse import check_request, target_times
from fracomp.inference.bayes.posterior import (
    check_forecast,
    check_outlook,
    check_reproduction_number,
    quantile_levels,
)
from fracomp.inference.bayes.priors import Pooled, Prior, RandomWalk
from fracomp.inference.bayes.target import Target
from fracomp.inference.prediction import Predictor
from fracomp.support.arrays import Array
from fracomp.support.calendar import ROUNDING, WEEK
from fracomp.support.errors import ModelError, held_warnings, located

_HORIZONS = 4
"""A hub asks for so many periods, unless --until says otherwise."""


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
    chains: Annotated[
        int, Option(metavar="COUNT", help="Either method makes --draws times this many draws.")
    ] = 4,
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
    by_group: Annotated[
        bool, Option("--by-group", help="Write each group's own R(t), not that of all together.")
    ] = False,
    quantiles: Annotated[str, Option(metavar="LEVEL,...", help="Their levels.")] = "0.05,0.5,0.95",
    period: Annotated[
        float | None, Option(metavar="DAYS", help="Forecast totals over periods of this length.")
    ] = None,
    hubverse: Annotated[Path | None, options.output("a forecast hub's table", ".csv")] = None,
    target: Annotated[
        str | None, Option(metavar="NAME", help="The hub's target, such as 'wk inc flu hosp'.")
    ] = None,
    reference_date: Annotated[
        str | None,
        Option(metavar="DATE", help="The hub's first date. By default, a period after the data."),
    ] = None,
    **given: Any,
) -> None:
    """Draw from the posterior of a model's parameters, print its summary, and forecast.

    With --hubverse and no --until, every forecast, R(t) and the plot end at the hub's last date.
    """
    priors, trials = {}, {}
    for name, text in read_pairs("--prior", prior, "omega=0.5:20").items():
        with located(f"--prior {name}"):
            priors[name] = read_prior(text)
            trials[name] = _typical(priors[name])
    levels = quantile_levels(read_value(quantiles))
    stated = read_problem(given, trials, "negative_binomial")
    arguments = stated.model, stated.table, stated.observe, priors, stated.loss, stated.start
    end = stated.end
    if period is not None and not (forecast or hubverse):
        raise ModelError("--period applies only to a forecast.", "Add --forecast FILE.")
    if bool(hubverse) != bool(target) or (reference_date and not hubverse):
        raise ModelError(
            "--hubverse and --target go together, and --reference-date needs both.",
            "Write --hubverse hub.csv --target 'wk inc flu hosp'.",
        )
    groups = stated.model.groups
    if by_group and not (reproduction and groups):
        raise ModelError(
            "--by-group needs --reproduction and a model with groups.",
            "Add --reproduction FILE." if groups else "Leave it out.",
        )
    hub_period = WEEK if period is None else period
    if forecast or reproduction or hubverse or given["plot"]:
        with held_warnings():  # Sampling gives them.
            problem = Target(*arguments, stated.weights, given["rtol"])
            predictor = problem.likelihood.unrefined
            if hubverse:
                check_request(predictor.calendar, target, hub_period)
                until = None if given["until"] is None else end
                hub_times = _hub_times(predictor, reference_date, until, hub_period)
                check_outlook(problem, target_times(predictor, hub_times, hub_period))
                end = max(end, float(hub_times[-1]))
            check_outlook(problem, end)
            if forecast:
                check_forecast(problem, end, period, draws * chains)
            if reproduction:
                check_reproduction_number(problem, end, draws * chains)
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

    def write_forecast(path: Path) -> None:
        table = posterior.forecast(end, levels, period)
        # A total is dated by the end of its period, even if the data's rows are not.
        last = _end_of_data(predictor) if period else max(c.times[-1] for c in predictor.columns)
        calendar = predictor.calendar
        times = calendar.times_of(table["date" if calendar.dated else "t"])
        write_frame(path, table.assign(future=times > last + ROUNDING))

    def write_hubverse(path: Path) -> None:
        write_frame(path, posterior.to_hubverse(hub_times, str(target), hub_period))

    def write_reproduction(path: Path) -> None:
        import pandas as pd

        if not by_group:
            return write_frame(path, posterior.reproduction_number(end, levels))
        tables = {spelled(own): posterior.reproduction_number(end, levels, own) for own in groups}
        return write_frame(path, pd.concat(tables, names=["group"]).reset_index("group"))

    columns = len(stated.observe)
    height = 3 + 1.8 * min(columns, 5)
    deliver(
        lambda: str(posterior),
        (out, lambda path: write_frame(path, posterior.draws)),
        (forecast, write_forecast),
        (hubverse, write_hubverse),
        (reproduction, write_reproduction),
        (given["plot"], plot_writer(lambda ax: posterior.plot(end, ax), height, columns)),
    )


def _end_of_data(predictor: Predictor) -> float:
    """The time up to which the last value counts."""
    return max(column.ends(column.times[-1:])[0] for column in predictor.columns)


def _hub_times(
    predictor: Predictor, first: str | None, until: float | None, period: float
) -> Array:
    """The ends of the periods from the reference date on."""
    calendar, start = predictor.calendar, _end_of_data(predictor) + period
    if first is not None:
        start = calendar.time_of(first, "--reference-date")
    if until is None:
        return start + period * np.arange(_HORIZONS)
    if until < start:
        raise ModelError(
            f"--until is before the reference date, {calendar.row(start)}.",
            "Give a later --until, or an earlier --reference-date.",
        )
    return np.arange(start, until + ROUNDING, period)


def _typical(prior: Any) -> list[float]:
    """Two values at which to try the model."""
    first = prior.first if isinstance(prior, RandomWalk) else prior
    first = first.centre if isinstance(first, Pooled) else first
    return [first] if isinstance(first, float) else Prior(first).ppf(np.array([0.5, 0.75])).tolist()
