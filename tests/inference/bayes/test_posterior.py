"""Forecasts, R(t) and back-tests."""

import importlib.util
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fracomp as fc
from fracomp.models import sir
from fracomp.support.errors import LimitError
from tests.inference.cases import ARRIVALS, line
from tests.realistic_models import weekly_model, weekly_reports

PRIORS = {"i0": stats.lognorm(1, scale=100), "beta": fc.RandomWalk(stats.lognorm(0.3, scale=0.3))}
LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])


@pytest.fixture(scope="module")
def posterior():
    data, observe, _ = weekly_reports()
    options = dict(start="2023-12-31", method="laplace", draws=100)
    return fc.sample(weekly_model().with_parameters(beta=0.3), data, observe, PRIORS, **options)


def test_the_band_of_r_holds_the_truth_despite_delay_weekdays_and_truncation(posterior):
    truth = weekly_reports()[2]
    found = posterior.reproduction_number(83)
    assert list(found) == ["date", "quantile", "value"]
    low, _, high = found["value"].to_numpy().reshape(-1, 3).T
    assert np.mean((low <= truth) & (truth <= high)) >= 0.8
    assert np.median(high / low) < 1.3
    assert posterior.draws["weekday[cases, Sun]"].mean() == pytest.approx(0.5, abs=0.1)


def test_forecasts_are_quantiles_of_trajectories_and_weeks_are_their_sums(posterior):
    paths = posterior.trajectories("2024-04-07", "cases")
    assert paths.shape == (400, 98)
    table = posterior.forecast(98, quantiles=[0.25])
    assert list(table) == ["column", "date", "quantile", "value"]
    assert list(table["date"]) == list(paths.columns)
    assert list(table["value"]) == list(np.sort(paths, axis=0)[99])
    daily = posterior.trajectories(98, noise=False).to_numpy()
    weekly = posterior.trajectories(98, period=7, noise=False)
    assert weekly.to_numpy() == pytest.approx(daily.reshape(400, 14, 7).sum(axis=2), rel=1e-4)


def test_a_forecast_is_not_truncated_and_widens(posterior):
    means = np.log(posterior.trajectories([77, 84, 112], noise=False).to_numpy())
    assert np.exp(means[:, 1].mean()) > 4 * weekly_reports()[0]["cases"].iloc[-1]
    assert means[:, 2].std() > 3 * means[:, 0].std()


def test_the_plot_has_a_panel_for_r(posterior):
    figure = posterior.plot(100).figure
    assert [panel.get_ylabel() for panel in figure.axes] == ["cases", "R(t)"]


def test_scenarios_take_the_draws_as_they_are(posterior):
    study = fc.scenarios(weekly_model(), 84, {"fitted": {}}, posterior.draws[:3])
    row = posterior.draws.iloc[2]
    model = weekly_model(row.filter(like="beta@")).with_parameters(i0=row["i0"])
    assert study.table["R final"][2] == pytest.approx(fc.solve(model, 84)["R"][-1], rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(dict(quantiles=[5, 95]), "between 0 and 1"), (dict(period=2.5), "whole")],
)
def test_a_forecast_that_is_not_valid(posterior, arguments, words):
    with pytest.raises(fc.ModelError, match=words):
        posterior.forecast(90, **arguments)


def school_backtest(table, **options):
    arguments = sir(N=763), table, {"in_bed": "I"}, {"sigma": (0.5, 5), "tau": (0.5, 10)}
    options = dict(origins=["1978-01-29", "1978-02-02"], horizons=[1, 3]) | options
    return fc.backtest(*arguments, start="1978-01-21", method="laplace", draws=50, **options)


def test_a_backtest_scores_by_the_hubs_formula_and_never_sees_the_future(data):
    table = fc.read_series(data / "boarding_school_1978.csv")
    test = school_backtest(table)
    assert list(test.table["horizon"]) == [1, 3, 1]  # The data ends before the last.
    for row in test.table.itertuples():
        own = test.forecasts.query("origin == @row.origin and horizon == @row.horizon")
        q, y = own["value"].to_numpy(), table["in_bed"][row.origin + pd.Timedelta(days=row.horizon)]
        assert row.wis == pytest.approx(np.mean(2 * ((y < q) - LEVELS) * (q - y)))
        assert (row.covered_50, row.covered_90) == (q[6] <= y <= q[16], q[2] <= y <= q[20])
    table.loc["1978-02-03":] *= 10
    with ThreadPoolExecutor(2) as pool:
        assert school_backtest(table, executor=pool).forecasts.equals(test.forecasts)
    assert test.plot().get_ylabel() == "in_bed"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"origins": ["1978-03-01"]}, "nearest is 1978-02-04"),
        ({"origins": ["1978-02-04"]}, "too soon"),
        ({"horizons": [0]}, "horizons"),
        ({"window": 1.5}, "window"),
    ],
)
def test_a_backtest_that_is_not_valid(data, options, words):
    with pytest.raises(fc.FracompError, match=words):
        school_backtest(fc.read_series(data / "boarding_school_1978.csv"), **options)


@pytest.fixture(scope="module")
def hub():
    path = Path(__file__).parents[3] / "examples/hub_forecasts.py"
    module = importlib.util.module_from_spec(
        spec := importlib.util.spec_from_file_location("h", path)
    )
    spec.loader.exec_module(module)
    return module


def test_the_hub_example_is_not_misled_by_accidents_of_reporting(hub):
    clean = hub.read("PL")[:"2021-03-27"].astype(float)
    faulty = clean.copy()
    faulty.loc["2021-03-21"] += faulty.loc["2021-03-20"]
    faulty.loc[["2021-03-20", "2021-03-27"]] = 0
    faulty.loc["2021-03-17", "cases"] = -300_000
    faulty.loc["2021-03-23", "deaths"] = 9000
    faulty = faulty.drop(pd.Timestamp("2021-03-02"))
    found, expected = (hub.forecast(own, 38e6).query("quantile == 0.5") for own in (faulty, clean))
    assert len(found) == 8
    assert list(found["value"]) == pytest.approx(list(expected["value"]), rel=0.3)


def test_the_hub_example_serves_a_small_country_with_no_deaths(hub):
    days = pd.date_range(end="2021-07-10", periods=70)
    daily = pd.DataFrame({"cases": [1, 0, 0, 1, 0, 0, 0] * 10, "deaths": 0}, days)
    with warnings.catch_warnings(action="ignore", category=fc.FracompWarning):
        medians = hub.forecast(daily, 4e5).query("quantile == 0.5").groupby("column")["value"]
    assert medians.max().to_dict() == {"cases": pytest.approx(2, abs=1), "deaths": 0}


def test_a_forecast_is_refused_if_many_draws_have_none():
    data = pd.Series([9.0, 11, 10, 10], range(1, 5))
    model, options = line(a=0, b="10 * sqrt(1 - t / end)", end=50), dict(start=0, draws=50)
    posterior = fc.sample(model, data, ARRIVALS, {"end": (20, 200)}, method="laplace", **options)
    assert posterior.forecast(15)["value"].notna().all()
    with pytest.raises(fc.ModelError, match="of 200 draws have no result"):
        posterior.forecast(35)
    with pytest.raises(LimitError, match="more than the limit"):
        posterior.forecast(np.linspace(1, 15, 300_000))
