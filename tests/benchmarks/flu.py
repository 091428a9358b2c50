"""The forecasts of examples/flu_forecasts.py, scored beside FluSight's teams, and timed.

Run from the top of the repository: python -m tests.benchmarks.flu [scores] [speed]
"""

import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from tests.benchmarks.timing import best, report

EXAMPLES = Path(__file__).parents[2] / "examples"
EXAMPLE = runpy.run_path(str(EXAMPLES / "flu_forecasts.py"))
forecast, as_it_stood = EXAMPLE["forecast"], EXAMPLE["as_it_stood"]
POPULATION = EXAMPLE["read_population"]()


def _scored(origin, outcomes):
    """By place, the WIS summed over the four weeks, and the share of them in two intervals."""
    table = forecast(as_it_stood(origin), POPULATION)
    table["target_end_date"] = pd.to_datetime(table["target_end_date"])
    levels = table.pivot(
        index=["target_end_date", "location"], columns="output_type_id", values="value"
    )
    truth = outcomes.reindex(levels.index).dropna()
    levels = levels.loc[truth.index]
    excess = levels.sub(truth, axis=0)
    rows = pd.DataFrame(
        {
            "fracomp": (2 * excess * ((excess > 0) - levels.columns.to_numpy())).mean(axis=1),
            "in 50%": truth.between(levels[0.25], levels[0.75]),
            "in 90%": truth.between(levels[0.05], levels[0.95]),
        }
    )
    return rows.groupby("location").agg({"fracomp": "sum", "in 50%": "mean", "in 90%": "mean"})


def scores():
    hub = pd.read_csv(EXAMPLES / "data/flu_scores.csv", parse_dates=["origin"])
    outcomes = as_it_stood(pd.Timestamp.max).stack()
    ours = {origin: _scored(origin, outcomes) for origin in hub["origin"].unique()}
    table = hub.join(pd.concat(ours), on=["origin", "location"])
    first_year = table["origin"].dt.year - (table["origin"].dt.month < 7)
    seasons = table.groupby(first_year.rename("season from"))
    sums = seasons[["fracomp", "ensemble", "flusion", "PROF", "baseline"]].sum()
    relative = sums.div(sums.pop("baseline"), axis=0)
    print(relative.join(seasons[["in 50%", "in 90%"]].mean()).round(3))


def speed():
    for origin in ("2023-12-02", "2024-11-16", "2025-01-25", "2025-04-05"):
        reports = as_it_stood(origin)
        five = reports.iloc[:, np.linspace(0, reports.shape[1] - 1, 5, dtype=int)]
        few, _ = best(lambda five=five: forecast(five, POPULATION), repeat=2)
        many, _ = best(lambda reports=reports: forecast(reports, POPULATION), repeat=2)
        report(f"{origin}, {reports.shape[1]} places", many, f"and {few:.1f} s for 5")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["scores", "speed"]:
        {"scores": scores, "speed": speed}[part]()
