"""Back-tests on the data as it stood at each origin."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import fracomp as fc
from fracomp.plugins import Gamma
from tests.inference.cases import ARRIVALS, line

START, WEEK = pd.Timestamp("2023-09-30"), pd.Timedelta(days=7)
WEEKS = pd.date_range(START + WEEK, periods=12, freq=WEEK)
ORIGIN = WEEKS[7]
LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
MODEL, PRIORS = line(a=0, b=10).with_start(START), {"b": (1, 100)}
OBSERVE = {"north": ARRIVALS, "south": fc.Flow(None, "X", scale=2)}
FINAL = pd.DataFrame(np.random.default_rng(0).poisson([70, 140], (12, 2)), WEEKS, list(OBSERVE))
OPTIONS = dict(loss="poisson", method="laplace", draws=25, chance=False)


def stood(origin):
    """The last week is later revised upwards."""
    table = FINAL[:origin].astype(float)
    table.iloc[-1] -= 9
    return table


def backtest(vintages, data=FINAL, observe=OBSERVE, **options):
    options = OPTIONS | dict(origins=[ORIGIN], horizons=2, vintages=vintages) | options
    return fc.backtest(MODEL, data, observe, PRIORS, **options)


def by_hand(table, observe=OBSERVE, **options):
    posterior = fc.sample(MODEL, table, observe, PRIORS, **OPTIONS | options)
    return list(posterior.forecast(WEEKS[8:10], LEVELS)["value"])


def interval_score(outcome, quantiles):
    """As Bracher, Ray, Gneiting and Reich (2021) define it, by 11 intervals and the median."""
    low, high, alpha = quantiles[:11], quantiles[:11:-1], 2 * LEVELS[:11]
    scores = high - low + 2 / alpha * ((low - outcome).clip(0) + (outcome - high).clip(0))
    return (abs(outcome - quantiles[11]) / 2 + np.sum(alpha / 2 * scores)) / 11.5


def test_forecast_and_baseline_are_the_vintages_and_outcomes_are_the_datas():
    test, quantiles = backtest(stood), np.reshape(by_hand(stood(ORIGIN)), (4, 23))
    outcomes = FINAL[8:10].to_numpy().T.ravel()
    assert list(test.table["observed"]) == list(outcomes)
    assert list(test.table["wis"]) == pytest.approx(list(map(interval_score, outcomes, quantiles)))
    past = stood(ORIGIN)["north"].to_numpy()
    steps = np.append(np.diff(past), -np.diff(past))
    walks = steps, np.add.outer(steps, steps).repeat(100)
    naive = [past[-1] + np.quantile(walk, LEVELS) for walk in walks]
    expected = list(map(interval_score, outcomes, naive))
    assert list(test.table["baseline_wis"][:2]) == pytest.approx(expected, rel=0.03)
    ratio = test.table["wis"].sum() / test.table["baseline_wis"].sum()
    assert str(test).splitlines()[-1].split()[::3] == ["together", f"{ratio:.2f}"]


@pytest.mark.parametrize("truncation", [None, Gamma(mean=1, sd=1)])
def test_no_later_report_reaches_a_forecast(truncation):
    observe = {"north": fc.Flow(None, "X", truncation=truncation)}
    test = backtest(stood, observe=observe)
    # Every row is revised, and the vintage holds later ones by mistake.
    revised = 3 * FINAL
    careless = backtest(lambda origin: stood(origin).combine_first(revised), revised, observe)
    assert careless.forecasts.equals(test.forecasts)
    same_outcomes = backtest(stood, pd.concat([revised[:8], FINAL[8:]]), observe)
    assert same_outcomes.table.equals(test.table)
    earlier = backtest(lambda origin: stood(origin).add(8 * np.eye(8, 2)), observe=observe)
    assert earlier.table["median"].sum() > test.table["median"].sum()


def test_a_vintage_may_be_late_unsorted_and_have_gaps():
    table = stood(WEEKS[6]).drop(WEEKS[2])[::-1]
    table.loc[WEEKS[6], "south"] = np.nan
    test = backtest(lambda origin: table.rename(columns=str.upper))
    assert list(test.forecasts["value"]) == by_hand(table)
    assert list(test.table["date"]) == 2 * list(WEEKS[8:10])


@pytest.mark.parametrize("lacking", [lambda t: t[["south"]], lambda t: t.assign(north=np.nan)])
def test_a_place_that_has_not_yet_reported_is_not_forecast(lacking):
    options = dict(loss=dict.fromkeys(OBSERVE, "poisson"), weights={"north": 2})
    with pytest.warns(fc.FracompWarning, match="2023-11-25: The vintage has no value of 'north'"):
        test = backtest(lambda origin: lacking(stood(origin)), **options)
    assert list(test.forecasts["value"]) == by_hand(stood(ORIGIN), {"south": OBSERVE["south"]})


def test_the_prior_of_a_lacking_columns_noise_is_left_out_with_it():
    priors = PRIORS | {"dispersion[south]": 30}
    options = OPTIONS | {"loss": "negative_binomial"}
    when = dict(origins=[ORIGIN], horizons=2)
    south = stood(ORIGIN)[["south"]]
    with pytest.warns(fc.FracompWarning, match="no value of 'north'"):
        both = priors | {"dispersion[north]": 5}
        test = fc.backtest(
            MODEL, FINAL, OBSERVE, both, vintages=lambda origin: south, **when, **options
        )
    alone = fc.sample(MODEL, south, {"south": OBSERVE["south"]}, priors, **options)
    assert list(test.forecasts["value"]) == list(alone.forecast(WEEKS[8:10], LEVELS)["value"])


@pytest.mark.parametrize("vintages", [None, stood])
def test_a_window_keeps_each_rows_own_weight(vintages):
    weights = np.linspace(0.1, 1, 12)
    table = FINAL[:8] if vintages is None else stood(ORIGIN)
    test = backtest(vintages, FINAL[::-1], window=4, weights=weights[::-1])
    assert list(test.forecasts["value"]) == by_hand(table[4:], weights=weights[4:8])


def test_a_vintage_may_reach_further_back_than_the_data():
    for window, first in ((None, 0), (5, 3)):
        test = backtest(stood, FINAL[7:], window=window)
        assert list(test.forecasts["value"]) == by_hand(stood(ORIGIN)[first:])


def test_completeness_counts_from_the_vintages_last_row_and_outcomes_are_complete():
    def filed(origin):
        """Made a week before the origin. Reports take 10 days on average to arrive."""
        ends = np.arange(7, (origin - START).days, 7)
        arrived = lambda s: -50 * np.expm1((s - ends[-1]) / 10)  # noqa: E731
        values = [round(integrate.quad(arrived, end - 7, end)[0]) for end in ends]
        return pd.Series(values, WEEKS[: ends.size])

    late = fc.Flow(None, "X", truncation=Gamma(mean=10, sd=10))
    test = backtest(filed, pd.Series(350, WEEKS[:10], name="north"), late)
    assert list(test.table["median"]) == pytest.approx([350, 350], rel=0.03)


def test_a_forecast_covers_the_period_that_its_outcome_does():
    data = pd.Series(70.0, WEEKS)
    data.iloc[8:10] = np.nan, 140
    since = fc.Flow(None, "X", period="previous")
    test = backtest(lambda origin: data[: origin - WEEK], data, since, horizons=3)
    assert list(test.table["median"]) == pytest.approx([140, 70], rel=0.07)


def test_shares_and_day_numbers():
    data = pd.DataFrame({"positive": 30, "tested": 100}, np.arange(9))
    share = {"positive": fc.Proportion("b / 100")}
    test = backtest(lambda day: data.loc[:day].assign(tested=200), data, share, origins=[5])
    assert list(test.table["observed"]) == [0.3, 0.3]
    assert list(test.table["median"]) == pytest.approx([0.15, 0.15], abs=0.015)
    assert list(test.table["baseline_wis"]) == pytest.approx([0.15, 0.15])


def test_the_function_stays_in_the_callers_process():
    asked = []
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        test = backtest(lambda origin: asked.append(origin) or stood(origin), executor=pool)
    assert asked == [ORIGIN]
    assert list(test.forecasts["value"]) == by_hand(stood(ORIGIN))


@pytest.mark.parametrize(
    ("vintages", "message"),
    [
        ({ORIGIN: FINAL}, "vintages is dict, not a function"),
        (lambda origin: None, "vintage of 2023-11-25: The data is NoneType"),
        (lambda origin: FINAL[9:], "no row up to that origin"),
        (lambda origin: pd.concat([FINAL, FINAL]), "vintage of 2023-11-25: .* several rows"),
        (lambda origin: FINAL.reset_index(drop=True), "Only one of it and the data"),
        (lambda origin: FINAL.add_prefix("old_"), "no value of 'north', 'south'"),
        (lambda origin: 2 * FINAL[1::2], "14 days apart in the vintage, but 7 days in the data"),
    ],
)
def test_a_vintage_that_does_not_match_is_refused(vintages, message):
    with pytest.raises(fc.FracompError, match=message):
        backtest(vintages)


def test_a_month_that_had_not_ended_is_refused():
    days = pd.Series(10, pd.date_range("2023-10-01", "2024-01-31"))
    data = pd.DataFrame({"days": days, "months": days.resample("MS").sum()})
    with pytest.raises(fc.DataError, match="'months' on 2023-12-01, for a period that had not"):
        backtest(lambda origin: data, data, dict.fromkeys(data, ARRIVALS), origins=["2023-12-10"])


def test_the_plot_shows_each_origin_and_what_was_known_then():
    origins = WEEKS[[5, 7]]
    ax = backtest(stood, observe={"north": ARRIVALS}, origins=origins).plot()
    (rings,) = (own for own in ax.lines if own.get_markerfacecolor() == "none")
    assert list(rings.get_xdata()) == list(origins)
    assert list(rings.get_ydata()) == list(FINAL["north"][origins] - 9)
    assert [own.get_xdata()[0] for own in ax.lines if own.get_linestyle() == ":"] == list(origins)
