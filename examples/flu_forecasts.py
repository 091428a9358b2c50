"""Four-week forecasts of influenza admissions in 52 places of the US, as FluSight asks for them.

One SEIR model with gamma stays is sampled twice. First its groups are the earlier seasons of the
whole country, and what they share is how transmission goes with the calendar. Then its groups are
the places in their last few weeks, which stray from that calendar both together and alone.

Run alone, this makes one forecast from the reports as they stood on 25 January 2025. It writes
flu_forecasts.csv and flu_forecasts.png to the current folder. The settings were tuned on the season
of 2024-25. The data is credited in data/README.md.
"""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
from scipy import stats

import fracomp as fc
from fracomp.plugins import Gamma

DATA = Path(__file__).parent / "data"
WEEK = pd.Timedelta(weeks=1)
VOLUNTARY = pd.Timestamp("2024-05-01"), pd.Timestamp("2024-11-02")
"""Hospitals did not have to report in these weeks, so the counts are far too low."""
WINDOW = 7
"""The weeks of each place that are fitted. Earlier ones only use up its susceptible people."""
LEAD = 2 * WEEK
"""A model starts so long before its first row ends, so that admissions are under way by then."""
ATTACK_RATE = 0.15
"""The share of people whom a usual season infects. It sets how soon a large season turns."""
PERSISTENCE = 0.7
"""The part of a departure from the calendar that is left after a week."""
STEP = 0.06
"""The standard deviation of a week's new departure, in the logarithm of R0."""
LEAST_CHANGE = 0.45
"""A count below this share of what the last weeks foretell lacks most of its hospitals."""


def seir(groups: pd.DataFrame, start: pd.Timestamp) -> fc.Model:
    """Return the model of some groups that do not mix. Its R0 is ``season * walk``.

    Each row of ``groups`` has the people ``N``, the part of them that is ``susceptible``, the
    ``share`` of cases that is admitted, and a guess at the weekly ``admissions`` at the start.
    """
    two_days_of_cases = "seed * admissions / share * 2 / 7"
    graph = nx.DiGraph()
    graph.add_node("S", initial="N * susceptible")
    graph.add_node("E", initial=two_days_of_cases)
    graph.add_node("I", initial=two_days_of_cases)
    graph.add_edge("S", "E", rate="season * walk / 2 / N", infectivity={"I": 1})
    graph.add_edge("E", "I", kernel=Gamma(mean=2, sd=1))
    graph.add_edge("I", "R", kernel=Gamma(mean=2, sd=1))
    model = fc.Model(graph, seed=1, season=1, walk=1, **groups.iloc[0])
    split = fc.stratify(model, list(groups.index), parameters={"seed": 1, **groups})
    return split.with_start(start)


def departures() -> fc.RandomWalk:
    """Return the prior of a factor of R0 that has a shared part, and a part for each group."""
    first = stats.lognorm(STEP / np.sqrt(1 - PERSISTENCE**2))
    return fc.RandomWalk(first, sd=STEP, group_sd=STEP, persistence=PERSISTENCE, level=1)


def sample(model: fc.Model, weeks: pd.DataFrame, priors: dict[str, Any], **reporting: Any) -> Any:
    """Return the posterior, given a column of weekly admissions for each group."""
    delay = Gamma(mean=2, sd=1.4)
    observe = {
        group: fc.Flow("E", "I", group=group, period=7, delay=delay, **reporting) for group in weeks
    }
    priors = {"seed": fc.Pooled(stats.lognorm(1), sd=1), **priors}
    # The walks already hold the luck of transmission.
    return fc.sample(
        model, weeks, observe, priors, method="laplace", draws=125, rtol=1e-3, chance=False
    )


def trusted(reports: pd.DataFrame) -> pd.DataFrame:
    """Return the reports with gaps in place of the weeks that most hospitals left out."""
    counts = reports.astype(float).asfreq(WEEK)
    if counts.index[-1] > VOLUNTARY[1]:
        counts.loc[slice(*VOLUNTARY)] = np.nan
    # Adding 5 keeps the chance falls of small counts from looking like missing hospitals.
    change = (counts + 5) / (counts.shift().rolling(3, min_periods=1).median() + 5)
    usual_change = change.median(axis=1).clip(upper=1)
    return counts.mask(change.lt(LEAST_CHANGE * usual_change, axis=0))


def earlier_seasons(series: pd.Series, weeks: pd.DatetimeIndex) -> pd.DataFrame:
    """Return a column for the same weeks of each earlier year, dated as ``weeks`` are."""
    seasons = {}
    for year in range(series.index[0].year, weeks[0].year):
        shift = round((weeks[0].year - year) * 365.25 / 7) * WEEK
        seasons[f"season_{year}"] = series.reindex(weeks - shift).set_axis(weeks)
    if not seasons:
        raise ValueError("The reports hold no earlier season. Give them from an earlier July.")
    return pd.DataFrame(seasons).dropna(axis=1, how="all")


def calendar(seasons: pd.DataFrame, people: float, share: float) -> pd.Series:
    """Return the weekly R0 that the seasons have in common, from a column of admissions each."""
    start = seasons.index[0] - LEAD
    groups = pd.DataFrame(index=seasons.columns).assign(
        N=people, susceptible=1, share=share, admissions=seasons.bfill().iloc[0].min() + 1
    )
    priors = {
        # A slow swing, and brief turns that come back each year, such as those of the holidays.
        "season": fc.RandomWalk(stats.lognorm(0.1), sd=0.02),
        "walk": departures(),
        "dispersion": 300,
    }
    draws = sample(seir(groups, start), seasons, priors, scale="share").draws
    r0 = draws.filter(like="season@").to_numpy() * draws.filter(like="walk@").to_numpy()
    return pd.Series(np.median(r0, axis=0), pd.date_range(start, periods=r0.shape[1], freq=WEEK))


def posterior(reports: pd.DataFrame, population: pd.Series) -> Any:
    """Return the posterior of all the places. The last row of ``reports`` is the origin."""
    counts, people = trusted(reports), population[reports.columns]
    weeks = counts.iloc[-WINDOW:]
    start = weeks.index[0] - LEAD
    july = pd.Timestamp(start.year - (start.month < 7), 7, 1)  # The season began then.
    rates = counts / people
    country = counts.sum(axis=1, min_count=1) / counts.notna().mul(people).sum(axis=1)

    year = pd.date_range(july, periods=52, freq="W-SAT")
    national_share = earlier_seasons(country, year).sum().mean() / ATTACK_RATE
    span = pd.date_range(july, weeks.index[-1] + 10 * WEEK, freq="W-SAT")
    seasons = earlier_seasons(country * people.sum(), span).round()
    r0 = calendar(seasons, people.sum(), national_share)

    # Some places admit more than others in every season. The root draws them towards the country.
    past = rates[:july]
    relative = past.sum() / past.notna().mul(country[:july], axis=0).sum()
    relative = np.sqrt(relative.fillna(1).clip(0.25, 4))
    share = national_share * relative

    # A place with no report in these weeks is taken to have begun them as the country did.
    guess = (people * relative * country[weeks.index].bfill().iloc[0]).round()
    weeks = weeks.fillna(guess[weeks.isna().all()], limit=1)

    places = pd.DataFrame(
        {
            "N": people,
            "susceptible": np.exp(-rates[july:start].sum() / share),
            "share": share,
            "admissions": weeks.bfill().iloc[0] + 1,
        }
    )
    model = seir(places, start).with_parameters(season=fc.Schedule(r0[start:]))
    priors = {
        "walk": departures(),
        # What lifts or lowers one week's admissions in the whole country, such as a holiday.
        "reported": fc.RandomWalk(1, sd=0.1, persistence=0),
        "dispersion": 40,
    }
    late = stats.expon(scale=0.6)  # The last week then lacks about 8% of its admissions.
    return sample(model, weeks, priors, scale="share * reported", truncation=late)


def forecast(reports: pd.DataFrame, population: pd.Series) -> pd.DataFrame:
    """Return FluSight's table of the four weeks after the last row of ``reports``.

    Args:
        reports: Admissions as they stood, with a row for each Saturday and a column for each place.
        population: The people in each place.
    """
    reports = reports.set_axis(pd.to_datetime(reports.index)).sort_index()
    ends = pd.date_range(reports.index[-1], periods=5, freq=WEEK)[1:]
    return posterior(reports, population).to_hubverse(ends, "wk inc flu hosp")


def as_it_stood(origin: Any, path: Path = DATA / "flu_reports.csv") -> pd.DataFrame:
    """Return the last report of each place and week that had been released by ``origin``."""
    released = pd.read_csv(path, parse_dates=["date", "as_of"]).sort_values("as_of")
    known = released[released["as_of"] <= origin]
    return known.groupby(["date", "location"])["admissions"].last().unstack()


def read_population() -> pd.Series:
    return pd.read_csv(DATA / "flu_population.csv", index_col="location")["population"]


def draw(table: pd.DataFrame, reports: pd.DataFrame, outcomes: pd.DataFrame) -> Any:
    """Return a figure of the forecasts of some places, with what was known and what came after."""
    figure, panels = plt.subplots(2, 3, figsize=(10, 5.5), sharex=True, layout="constrained")
    for axes, place in zip(panels.flat, ["CA", "TX", "NY", "MN", "PR", "VT"], strict=True):
        rows = table[table["location"] == place]
        levels = rows.pivot(index="target_end_date", columns="output_type_id", values="value")
        ends = pd.to_datetime(levels.index)
        axes.fill_between(ends, levels[0.05], levels[0.95], alpha=0.2, label="90% interval")
        axes.plot(ends, levels[0.5], label="median")
        axes.plot(reports[place].iloc[-10:], "ko", markersize=4, label="as it stood")
        axes.plot(outcomes[place][reports.index[-10] : ends[-1]], "k:", label="as revised")
        axes.set(title=place, ylim=(0, None))
    panels[0, 0].legend()
    figure.supylabel("Weekly admissions")
    figure.autofmt_xdate()
    return figure


if __name__ == "__main__":
    reports = as_it_stood("2025-01-25")
    table = forecast(reports, read_population())
    table.to_csv("flu_forecasts.csv", index=False)
    print(table[(table["location"] == "CA") & table["output_type_id"].isin([0.05, 0.5, 0.95])])
    draw(table, reports, as_it_stood(pd.Timestamp.max)).savefig("flu_forecasts.png", dpi=100)
