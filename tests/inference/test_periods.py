"""What a row covers, in fits, forecasts and back-tests."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import fracomp as fc
from tests.inference.cases import ARRIVALS, line

START = pd.Timestamp("2023-12-31")
RAMP = line(a=0, b="2 * c * t", c=1)
DAILY = pd.Series(3.0 * np.diff(np.arange(732) ** 2), pd.date_range("2024-01-01", periods=731))
"""3 t² people have arrived by time t."""
MONTHS = DAILY.resample("ME").sum()
STARTS = "week_start", "StartDt", "DateFrom", "Week-of", "data_início", "Wochenbeginn"
WEEKS = DAILY.resample("W").sum()[:20]
SINCE = fc.Flow(None, "X", period="previous")


def fitted(data, observe=ARRIVALS):
    fit = fc.fit(RAMP, data, observe, {"c": (0.1, 50)}, start=START, initial={"c": 2})
    assert fit.parameters["c"] == pytest.approx(3, rel=1e-6)
    return fit


def sampled(data, observe=ARRIVALS):
    options = dict(loss="poisson", start=START, method="laplace", draws=10)
    return fc.sample(RAMP, data, observe, {"c": (0.1, 50)}, **options)


@pytest.mark.parametrize(
    "data",
    [
        MONTHS,
        MONTHS[:2],
        MONTHS.drop(MONTHS.index[[2, 5, 6]]),
        MONTHS.to_period("M"),
        DAILY.resample("MS").sum(),
        DAILY.resample("MS").sum().shift(14, "D"),
        MONTHS.set_axis(pd.date_range("2024-01-01", periods=24, freq="BME")),
        MONTHS.set_axis(pd.date_range("2024-01-01", periods=24, freq="WOM-1MON")),
        DAILY.resample("QS").sum(),
        DAILY.resample("QE").sum(),
        DAILY["2024-03":"2025-11"].resample("QS-DEC").sum(),
        DAILY.resample("YS").sum(),
        DAILY.rolling(28).sum()[27::28],
        DAILY.rolling(30).sum()[44::30][:4],
        *(WEEKS.shift(-6, "D").rename_axis(name) for name in STARTS),
        WEEKS.shift(-6, "D").rename_axis("WeekCommencing"),
        WEEKS.shift(-6, "D").rename_axis("Week of").asfreq("D"),
        WEEKS.to_period("W").rename_axis("week_start"),
        DAILY[:20].rename_axis("start_date"),
    ],
)
def test_a_row_is_the_sum_of_its_days_however_it_is_dated(data):
    fitted(data)


@pytest.mark.parametrize(
    "options",
    [{}, dict(period=7), dict(period="previous"), dict(cumulative=True), dict(scale="1 + 0 * t")],
)
def test_a_file_of_weeks_by_their_starts(tmp_path, options):
    weeks = WEEKS.cumsum() if "cumulative" in options else WEEKS
    weeks.shift(-6, "D").rename("n").to_csv(tmp_path / "weeks.csv", index_label="week_start")
    table, flow = fc.read_series(tmp_path / "weeks.csv"), fc.Flow(None, "X", **options)
    for data in (table, table["n"][2:9], table.shift(6, "D")):
        fitted(data, flow)


def test_each_column_has_its_own_period():
    data = pd.DataFrame({"days": DAILY[:140], "weeks": WEEKS, "months": MONTHS[:4]})
    fit = fitted(data, dict.fromkeys(data, ARRIVALS))
    assert "over 7 days" in fit.summary(None) and "over its calendar month" in fit.summary(None)
    last = fit.forecast("2024-06-30", level=None).iloc[-2:].to_numpy()
    assert last[1] == pytest.approx([DAILY["2024-06-30"], DAILY[175:182].sum(), MONTHS.iloc[5]])
    assert np.isnan(last[0]).tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("frequency", "flow"), [("ME", SINCE), ("ME", ARRIVALS), ("MS", ARRIVALS)], ids=str
)
def test_future_rows_are_months_too(frequency, flow):
    months = DAILY.resample(frequency).sum()
    fit, posterior = fitted(months[:8], flow), sampled(months[:8], flow)
    for t, rows in [("2024-10-31", slice(1, 10)), (["2024-10-31"], slice(9, 10))]:
        expected = months[rows]
        found = fit.forecast(t)["data"][-len(expected) :]
        paths = posterior.trajectories(t, noise=False).mean()[-len(expected) :]
        for own in (found, paths):
            assert own.to_numpy() == pytest.approx(expected.to_numpy(), rel=2e-3)
            assert list(own.index) == list(pd.to_datetime(t) if np.ndim(t) else expected.index)
    assert fit.plot("2024-10-31").lines[0].get_ydata()[-1] == pytest.approx(months.iloc[9])
    assert posterior.plot("2024-10-31").get_ylabel() == "data"


@pytest.mark.parametrize("weekdays", ["Mon Tue Wed Thu Fri", "Mon Wed Fri", "Tue Fri", "Thu"])
def test_future_rows_keep_to_the_days_of_the_week(weekdays):
    days = pd.bdate_range("2024-01-01", "2024-03-15", freq="C", weekmask=weekdays)
    reports = DAILY.cumsum()[days].diff().fillna(1)
    found = fitted(reports[:"2024-02-20"], SINCE).forecast("2024-03-15", level=None)["data"]
    assert list(found.index) == list(days)
    assert found[1:].to_numpy() == pytest.approx(reports[1:].to_numpy())


def test_weeks_by_their_starts_are_forecast_so_but_totals_end_at_their_dates():
    starts = WEEKS.shift(-6, "D").rename_axis("week_start")
    found = fitted(starts[:10]).forecast(starts.index[-2:], level=None)["data"]
    assert found.to_numpy() == pytest.approx(WEEKS[-2:].to_numpy())
    total = sampled(starts[:10]).trajectories(WEEKS.index[-1:], period=14, noise=False)
    assert total.mean().iloc[0] == pytest.approx(WEEKS[-2:].sum(), rel=1e-2)


def test_a_series_of_counts_is_fitted_exactly():
    doses = pd.Series([700, 1400, 0, 350.0], pd.date_range("2024-02-01", periods=4, freq="MS"))
    graph = nx.DiGraph()
    graph.add_node("S", initial=1e5)
    graph.add_edge("S", "V", count="doses")
    flow = fc.Flow("S", "V", scale="share")
    fit = fc.fit(fc.Model(graph, doses=doses), doses, flow, {"share": (0, 2)}, start=START)
    assert fit.parameters["share"] == pytest.approx(1) and fit.loss < 1e-6


@pytest.mark.parametrize(
    ("days", "words"),
    [
        ([14, 21, 35, 49, 63], "mostly 14 apart, but also 7"),
        ([2, 4, 7, 9, 11, 14, 16, 18, 21], "mostly 2 apart, but also 3"),
        ([*range(1, 15), 21, 28, 35, 42], "mostly 1 apart, but also 7"),
        ([31, 60, 91, 121, 152], "mostly 31 apart, but also 29"),
    ],
)
def test_periods_that_cannot_be_told_are_refused(days, words):
    with pytest.raises(fc.DataError, match=f"{words}.*period="):
        fc.fit(RAMP, pd.Series(50.0, days), ARRIVALS, {"c": (0.1, 50)}, start=0)


@pytest.mark.parametrize("weekends", ["absent", "empty"])
def test_mondays_that_hold_the_weekend_are_refused(weekends):
    days = pd.bdate_range("2021-01-05", periods=20)
    counts = pd.Series(np.random.default_rng(0).poisson(50, 20), days)
    options = dict(free={"b": (1, 500)}, starts=1)
    fc.fit(line(), counts, ARRIVALS, **options)
    counts *= np.where(days.day_of_week == 0, 3, 1)
    counts = counts.asfreq("D") if weekends == "empty" else counts
    with pytest.raises(fc.DataError, match="as on 2021-01-11, seem to count the whole gap"):
        fc.fit(line(), counts, ARRIVALS, **options)
    with pytest.raises(fc.DataError, match="seem to count the whole gap"):
        fc.sample(line(), counts, ARRIVALS, options["free"], method="laplace")
    assert fc.fit(line(), counts, SINCE, **options).parameters["b"] == pytest.approx(50, abs=4)


def test_small_counts_without_their_zeros_are_refused():
    counts, options = pd.Series([2, 1, 3, 1, 2], [1, 2, 3, 6, 7]), dict(start=0, starts=1)
    with pytest.raises(fc.DataError, match=r"no zero.*after time 3.*absent=0"):
        fc.fit(line(), counts, ARRIVALS, {"b": (0.1, 9)}, **options)
    for absent, rate in [(0, 9 / 7), (np.nan, 9 / 5)]:
        whole = counts.reindex(range(1, 8), fill_value=absent)
        fit = fc.fit(line(), whole, ARRIVALS, {"b": (0.1, 9)}, **options)
        assert fit.parameters["b"] == pytest.approx(rate, rel=1e-4)


LATE = fc.Flow(None, "X", truncation=fc.Exponential(mean=4))


def in_the_file(ends, length):
    """The arrivals of each period that were reported by the end of the last."""
    reported = lambda s: -6 * s * np.expm1((s - ends[-1]) / 4)  # noqa: E731
    values = [integrate.quad(reported, end - length, end)[0] for end in ends]
    return pd.Series(values, START + pd.to_timedelta(ends, "D"))


def test_a_file_is_made_at_the_end_of_its_last_row():
    days = in_the_file(np.arange(1, 21), 1)
    days.iloc[-2:] = np.nan
    fitted(days, LATE)
    fitted(in_the_file(np.arange(7, 50, 7), 7).shift(-6, "D").rename_axis("week_start"), LATE)


def backtest(data, observe, origin, **options):
    options = dict(loss="poisson", start=START, method="laplace", draws=50) | options
    return fc.backtest(RAMP, data, observe, {"c": (0.1, 50)}, origins=[origin], **options).table


@pytest.mark.parametrize("window", [None, 5])
def test_a_backtest_takes_each_row_to_be_as_complete_as_it_is(window):
    days = in_the_file(np.arange(1, 61), 1).round()
    table = backtest(days, LATE, days.index[39], horizons=[1, 18], window=window)
    assert list(table["median"]) == pytest.approx(list(days.iloc[[40, 57]]), rel=0.1)


def test_a_backtest_forecasts_the_period_that_each_outcome_covers():
    reports = DAILY[:60].cumsum().mask(lambda days: days.index.day.isin([11, 12])).dropna().diff()
    table = backtest(reports.asfreq("D"), SINCE, "2024-02-09")
    assert list(table["horizon"]) == [1, 4]
    assert list(table["median"]) == pytest.approx(list(table["observed"]), rel=0.05)


def test_a_backtest_does_not_use_a_month_that_has_not_ended():
    data = pd.DataFrame({"days": DAILY[:120], "months": DAILY[:121].resample("MS").sum()})
    changed = data.copy()
    changed.loc["2024-03-01", "months"] *= 10
    observe = dict.fromkeys(data, ARRIVALS)
    assert backtest(changed, observe, "2024-03-10").equals(backtest(data, observe, "2024-03-10"))
