"""Four-week forecasts of COVID-19 cases and deaths, as the European hub's teams made them in 2021.

One model and one set of priors serve every country and date. Run alone, this makes one forecast for
Italy, and writes hub_forecasts.png to the current folder. With ``--score`` it makes all 51 of the
forecasts in data/hub_scores.csv, and prints its scores beside the hub's. The hub's teams worked in
real time, whereas this has hindsight and revised data. The data is credited in data/README.md.
"""

import sys
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy import stats

import fracomp as fc
from fracomp.plugins import Gamma

DATA = Path(__file__).parent / "data"
POPULATIONS = {"IT": 60_551_416, "DE": 82_695_000, "PL": 37_975_841}
QUANTILES = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
WEEKS = 16
DETECTED = 0.4
"""The share of infections that become cases. It sets how fast the susceptibles run out."""


def mended(days: pd.Series) -> pd.Series:
    """Daily counts without the accidents of reporting. A country's weekly rhythm stays."""
    known = days.where(days >= 0)
    usual = pd.concat([known.shift(7), known.shift(14)], axis=1).max(axis=1)
    skipped = (days.fillna(0) == 0) & (usual >= 10)
    # The next report makes up for a day that was skipped, so it is spread back over that day.
    totals = known.fillna(0).cumsum().mask(skipped).interpolate(limit_area="inside")
    spread = totals.diff().where(known.notna() | skipped)
    others = pd.concat([spread.shift(lag) for lag in range(-7, 8) if lag], axis=1).max(axis=1)
    spread = spread.mask(spread > 3 * others + 20)  # A backlog.
    # What is still unknown follows the week before, at the growth of the days around it.
    before = spread.shift(7)
    now, then = spread.where(before.notna()), before.where(spread.notna())
    growth = (now.rolling(7, 1).sum() + 10) / (then.rolling(7, 1).sum() + 10)
    return spread.fillna(before * growth)


def weekly_totals(daily: pd.DataFrame) -> pd.DataFrame:
    """Those of the last weeks, from the first that has a case. One with an unknown day is empty."""
    days = daily[["cases", "deaths"]].astype(float).asfreq("D").apply(mended)
    weeks = days.rolling(7).sum().round().iloc[::-7].iloc[:WEEKS].sort_index()
    return weeks.loc[(weeks["cases"] > 0).idxmax() :].copy()


def posterior(daily: pd.DataFrame, population: float) -> Any:
    """An SEIR whose R0 and fatality take a step each week. R0 is drawn back towards 1."""
    weeks = weekly_totals(daily)
    start = weeks.index[0] - pd.Timedelta(days=14)
    fatality = (weeks["deaths"].sum() + 1) / (weeks["cases"].sum() + 1) * DETECTED
    seed = (weeks["cases"].dropna().iloc[0] + 1) / DETECTED / 2
    # The first deaths are of infections from before the model's start.
    weeks.loc[weeks.index[: min(3, len(weeks) // 2)], "deaths"] = np.nan

    graph = nx.DiGraph()
    graph.add_node("S", initial="N - 2 * seed")
    graph.add_node("E", initial="seed")
    graph.add_node("I", initial="seed")
    graph.add_edge("S", "E", rate="R0 / 4 / N", infectivity={"I": 1})
    graph.add_edge("E", "I", kernel=Gamma(mean=3, sd=1.5))
    graph.add_edge("I", "R", kernel=Gamma(mean=4, sd=2))
    model = fc.Model(graph, N=population, seed=seed, R0=1).with_start(start)
    observe = {
        "cases": fc.Flow("E", "I", scale=DETECTED, period=7, delay=Gamma(mean=3, sd=2)),
        "deaths": fc.Flow("E", "I", scale="fatality", period=7, delay=Gamma(mean=19, sd=9.5)),
    }
    step = stats.lognorm(0.3, scale=0.14)
    priors = {
        "seed": stats.lognorm(0.7, scale=seed),
        "R0": fc.RandomWalk(stats.lognorm(0.2), sd=step, persistence=0.75, level=1.03),
        "fatality": fc.RandomWalk(stats.lognorm(1, scale=fatality), sd=step),
        "dispersion": stats.lognorm(1, scale=200),
    }
    return fc.sample(model, weeks, observe, priors, method="laplace", draws=200, rtol=1e-3)


def forecast(daily: pd.DataFrame, population: float) -> pd.DataFrame:
    """The quantiles of the next four weekly totals. ``daily`` ends on a Saturday."""
    ends = pd.date_range(daily.index.max(), periods=5, freq="7D")[1:]
    return posterior(daily, population).forecast(ends, QUANTILES, period=7)


def read(location: str) -> pd.DataFrame:
    return fc.read_series(DATA / "hub_daily.csv", where={"location": location})


def scores() -> pd.DataFrame:
    """The hub's table of scores, with ours and whether our 90% interval held the outcome."""
    table = pd.read_csv(DATA / "hub_scores.csv", parse_dates=["forecast_date", "week_ending"])
    for (location, monday), rows in table.groupby(["location", "forecast_date"]):
        found = forecast(read(location)[: monday - pd.Timedelta(days=2)], POPULATIONS[location])
        wide = found.pivot(index=["column", "date"], columns="quantile", values="value")
        values = wide.loc[list(zip(rows["column"], rows["week_ending"], strict=True))].to_numpy()
        truth = rows["observed"].to_numpy(float)
        excess = values - truth[:, None]
        table.loc[rows.index, "fracomp"] = 2 * np.mean(excess * ((excess > 0) - QUANTILES), axis=1)
        table.loc[rows.index, "in 90%"] = 1.0 * ((values[:, 2] <= truth) & (truth <= values[:, -3]))
    return table


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """Each country's summed score over the baseline's, averaged over the countries."""
    sums = table.groupby(["column", "location"])[
        ["fracomp", "ensemble", "EpiNow2", "baseline"]
    ].sum()
    relative = sums.div(sums.pop("baseline"), axis=0).groupby("column").mean()
    return relative.join(table.groupby("column")["in 90%"].mean())


if __name__ == "__main__":
    if "--score" in sys.argv:
        print(summary(scores()).round(2))
    else:
        italy = posterior(read("IT")[:"2021-11-13"], POPULATIONS["IT"])
        print(italy.forecast("2021-12-11", period=7).groupby("column").tail(3))
        italy.plot("2021-12-11").figure.savefig("hub_forecasts.png", dpi=100)
