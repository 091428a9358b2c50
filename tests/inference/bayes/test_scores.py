"""The baseline of a back-test."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fracomp as fc
from fracomp.inference.bayes.scores import LEVELS, baseline, weighted_interval_score

DATA = Path(__file__).parents[3] / "examples/data"


def test_the_baseline_of_a_normal_random_walk_is_that_walk():
    values = 1000 + np.random.default_rng(0).normal(0, 2, 20_000).cumsum()
    found = baseline(7.0 * np.arange(-19_999, 1), values, np.array([7.0, 28]))
    assert found - values[-1] == pytest.approx(np.outer([2, 4], stats.norm.ppf(LEVELS)), abs=0.25)


def test_the_hubs_own_baseline_scores_about_as_ours_does():
    table = pd.read_csv(DATA / "hub_scores.csv", parse_dates=["forecast_date"])
    for location, own in table.groupby("location"):
        weeks = fc.read_series(DATA / "hub_daily.csv", where={"location": location})
        weeks = weeks.resample("W-SAT").sum()
        for (monday, column), rows in own.groupby(["forecast_date", "column"]):
            past = weeks[column][:monday].to_numpy()
            ahead = past.size - 1.0 + rows["weeks_ahead"].to_numpy()
            quantiles = baseline(np.arange(past.size), past, ahead)
            observed = rows["observed"].to_numpy()
            table.loc[rows.index, "ours"] = weighted_interval_score(observed, quantiles)
    sums = table.groupby("column")[["baseline", "ours"]].sum()
    assert list(sums["baseline"] / sums["ours"]) == pytest.approx([1, 1], abs=0.15)
