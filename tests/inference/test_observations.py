"""What is compared with each row, and on which date."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot

import fracomp as fc
from fracomp.models import sir
from tests.inference.cases import ARRIVALS, LINE, line, noisy_line

RAMP = line(a=0, b="2 * c * t", c=1)
"""c t² people have arrived by time t."""


def slope(data, observe=ARRIVALS, **options):
    fit = fc.fit(RAMP, data, observe, {"c": (0.1, 50)}, starts=1, **options)
    assert fit.loss < 1e-6
    return fit.parameters["c"]


def test_a_flow_covers_one_period_even_after_a_gap():
    t = np.array([3, 10, 17, 38, 45, 52])
    weekly = pd.Series(
        3.0 * (t**2 - (t - 7) ** 2), pd.Timestamp("2020-01-01") + pd.to_timedelta(t, "D")
    )
    weekly.iloc[0] = 1e9  # Its week begins before time 0.
    assert slope(weekly, start="2020-01-01") == pytest.approx(3)


def test_irregular_times_scales_sums_and_totals():
    t = np.array([0, 0.7, 1.9, 4.3, 4.4, 9])
    flows = [fc.Flow(None, "X", period=0.3, scale="1 + t"), fc.Flow(None, "X", cumulative=True)]
    scaled = [s**2 + 2 / 3 * s**3 for s in (t, t - 0.3)]
    data = pd.Series(3 * (scaled[0] - scaled[1] + t**2), t)
    assert slope(data, sum(flows)) == slope(data, flows[0] + flows[1]) == pytest.approx(3)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2021-03-25", periods=6, tz="Europe/Rome"),
        pd.date_range("2021-03-25", periods=6).strftime("%Y-%m-%d"),
        pd.date_range("2021-03-25", periods=6).date,
        pd.period_range("2021-03-25", periods=6),
        pd.to_timedelta(range(6), "D"),
        range(10, 16),
        pd.Index(range(6), dtype=object),
        pd.CategoricalIndex(range(6)),
        pd.Index(range(6), dtype="Int64"),
        [20200227, 20200228, 20200229, 20200301, 20200302, 20200303],
    ],
)
def test_kinds_of_index_in_any_order(index):
    data = pd.Series([0, 3, 12, None, 48, 75], index, dtype="Int64")
    assert slope(data.iloc[[3, 5, 0, 1, 4, 2]], {"total": "X"}) == pytest.approx(3)


WEEKS = pd.date_range("2021-01-01", periods=3, freq="7D")


@pytest.mark.parametrize("when", [WEEKS, WEEKS.date, WEEKS.astype(str), WEEKS.to_period("W")])
def test_a_column_of_dates_is_not_taken_for_daily_rows(when):
    assert slope(pd.DataFrame({"when": when, "X": [0, 49, 196]}), None) == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Hours", [0, 7, 14]),
        ("time (h)", [0, 7, 14]),
        ("study_day", [0, 7, 14]),
        ("elapsed", WEEKS - WEEKS[0]),
    ],
)
def test_nor_is_a_column_of_other_times(name, cells):
    data = pd.DataFrame({name: cells, "X": [0, 1, 4], "new per day": [0, 1, 3]})
    with pytest.raises(fc.DataError, match="set_index"):
        slope(data, None)
    assert slope(data.drop(columns=name), None) == pytest.approx(1)
    assert slope(data.rename_axis("day"), None) == pytest.approx(1)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2021-03-27 22:00", periods=8, freq="h", tz="Europe/Rome"),
        pd.date_range("2021-10-30 22:00", periods=8, freq="h", tz="Europe/Rome"),
        pd.period_range("2021-03-27 22:00", periods=8, freq="h"),
    ],
)
def test_every_hour_is_as_long_when_the_clocks_change(index):
    assert slope(pd.Series(3 * (np.arange(8) / 24) ** 2, index), "X") == pytest.approx(3)


def test_hourly_rows_are_forecast_by_the_hour():
    hours = pd.date_range("2021-01-01", periods=37, freq="h")
    fit = fc.fit(line(), pd.Series([5, 4, 6, 5, 5], hours[:5]), ARRIVALS, {"b": (1, 500)}, starts=1)
    assert "over 1 hour:" in fit.summary(None)
    table = fit.forecast("2021-01-02 12:00")
    assert list(table.index) == list(hours)
    assert table["data"].iloc[1:].to_numpy() == pytest.approx(5)


def test_weights_may_be_a_table_that_is_missing_where_the_data_is():
    data = pd.DataFrame({"u": noisy_line(), "v": noisy_line(seed=1).mask(lambda x: x.index == 3)})
    fit = fc.fit(line(), data, {"u": "X", "v": "X"}, LINE, weights=1 / data, starts=1)
    rows = pd.concat([data["u"], data["v"]]).dropna()
    exact = np.polyfit(rows.index, rows, 1, w=rows**-0.5)
    assert [fit.parameters["b"], fit.parameters["a"]] == pytest.approx(exact)


def test_a_forecast_is_nan_where_an_expression_has_no_value():
    data = pd.Series(np.log([2.1, 3.9, 6.1, 7.9]), [1, 2, 3, 4])
    fit = fc.fit(line(a=0), data, "log(X)", {"b": (0.1, 10)}, start=0, starts=1)
    table = fit.forecast(5)
    assert table.iloc[0].isna().all() and table.iloc[1:].notna().all(axis=None)
    assert table["data"].iloc[-1] == pytest.approx(np.log(5 * fit.parameters["b"]))


def test_rows_before_the_start_are_reported():
    with pytest.warns(fc.FracompWarning, match="1 row.s. before start, time 1"):
        assert slope(pd.Series([99, 0, 2, 8]), "X", start=1) == pytest.approx(2)


@pytest.mark.parametrize("t", [[0.25, 0.5, 1, 2, 4], [1, 2, 3, 4], [24, 30, 36], [-1, 0, 1, 2]])
def test_a_first_row_that_is_not_at_0_is_refused_unless_start_is_given(t):
    data = pd.Series(3 * (np.array(t) - t[0]) ** 2, pd.Index(t, name="hour"))
    with pytest.raises(fc.DataError, match=f"first row is hour {t[0]}.*hour 0, give start=0"):
        slope(data, "X")
    assert slope(data, "X", start=t[0]) == pytest.approx(3)


def test_a_share_belongs_to_the_observation():
    solution = fc.solve(sir(N=1e4, gamma=0.01), 50)
    data = pd.DataFrame({"cases": 0.3 * solution.flow("S", "I"), "ill": 0.5 * solution["I"]})
    observe = {"cases": fc.Flow("S", "I", scale="share"), "ill": "seen * I"}
    free = {"share": (0, 1), "seen": (0, 1), "sigma": (0.1, 2)}
    fit = fc.fit(sir(N=1e4, gamma=0.01, sigma=1), data, observe, free, "poisson", starts=2)
    assert fit.parameters == pytest.approx(dict(share=0.3, seen=0.5, sigma=0.5), rel=1e-5)
    assert "share" not in fit.model.parameters


def test_groups():
    model = fc.stratify(sir(), ["a", "b"], [[1, 0.2], [0.4, 1]], {"N": [100, 300], "i0": [1, 2]})
    s = fc.solve(model, 30, rtol=1e-9)
    expected = {
        "I": s["I"],
        "total(I)": s["I"],
        "I / total(N)": s["I"] / 400,
        "total(I / N)": s["I", "a"] / 100 + s["I", "b"] / 300,
        "(I[a] + R[b]) / N[b]": (s["I", "a"] + s["R", "b"]) / 300,
        ("I / N", "a"): s["I", "a"] / 100,
        fc.Flow("S", "I", group="b"): s.flow("S", "I", group="b"),
        fc.Flow("S", "I", scale="i0"): s.flow("S", "I") + s.flow("S", "I", group="b"),
    }
    data = pd.DataFrame(dict(enumerate(expected.values())))
    fit = fc.fit(model, data, dict(enumerate(expected)), {"tau": (2, 20)}, starts=1)
    assert fit.loss < 1e-6
    with pytest.raises(fc.ModelError, match=r"differs by group.*total\(N\)"):
        fc.fit(model, data, {0: "I / N"}, {"tau": (2, 20)})
    with pytest.raises(fc.ModelError, match="entries differ"):
        fc.fit(model, data, {0: "I"}, {"N": (2, 2000)})


def test_a_reporting_share_for_each_group():
    model = fc.stratify(line(), ["a", "b"], np.eye(2), {"a": [10, 20], "b": [1, 2]})
    data = pd.DataFrame({"a": [0.3 * 1] * 4, "b": [0.6 * 2] * 4})
    observe = {group: fc.Flow(None, "X", group=group, scale="share") for group in data}
    fit = fc.fit(model, data, observe, {"share[a]": (0, 1), "share[b]": (0, 1)}, starts=1)
    assert fit.parameters == pytest.approx({"share[a]": 0.3, "share[b]": 0.6})
    with pytest.raises(fc.ModelError, match="free every group's entry"):
        fc.fit(model, data, observe, {"share[a]": (0, 1)})


@pytest.mark.parametrize(("name", "text"), [("hour", "hour"), (None, "time")])
def test_a_plot_has_the_datas_unit_and_draws_a_dose_as_a_jump(name, text):
    graph = nx.DiGraph()
    graph.add_node("X", birth=fc.Pulses({0: 100, 10.03: 100}), death="k")
    t = pd.Index([0, 3, 8, 12, 24], name=name)
    exact = 100 * np.exp(-0.1 * t) + 100 * np.exp(-0.1 * (t - 10.03)) * (t > 10.03)
    data = pd.Series(exact + np.array([1, -1, 1, -1, 1]) / 100, t, name="X")
    ax = fc.fit(fc.Model(graph, dict(k=1)), data, free={"k": (0.01, 1)}, starts=1).plot()
    assert ax.figure.axes[1].get_xlabel() == text
    points = ax.lines[0].get_xydata()
    steps = np.diff(points, axis=0)
    assert steps[steps[:, 1].argmax()] == pytest.approx([0, 100], abs=1e-3)


@pytest.fixture(scope="module")
def dated():
    levels = noisy_line().set_axis(pd.date_range("2020-03-03", periods=12))
    data = pd.DataFrame({"$a$": levels, "_new": [4, 7, 5, 3, 6, 5, 8, 2, 5, 4, 6, 5]})
    observe = {"$a$": "X", "_new": ARRIVALS}
    return fc.fit(line(), data, observe, LINE, {"_new": "poisson"}, start="2020-03-01")


def test_a_forecast_is_dated_and_counts_from_time_0(dated):
    table = dated.forecast(15)
    assert list(table.index) == list(pd.date_range("2020-03-01", "2020-03-16"))
    a, b = dated.parameters.values()
    assert table["$a$"].to_numpy() == pytest.approx(a + b * np.arange(16))
    assert table["_new"].to_numpy() == pytest.approx([np.nan, *[b] * 15], nan_ok=True)
    pd.testing.assert_frame_equal(dated.forecast("2020-03-16"), table)
    assert dated.forecast(table.index[-2:])["$a$"].iloc[-1] == pytest.approx(a + 15 * b)
    assert dated.forecast([0]).shape == (1, 6)
    with pytest.raises(fc.DataError, match="2020-02-01 is before the model starts"):
        dated.forecast("2020-02-01")
    with pytest.raises(fc.ModelError, match="level=95"):
        dated.intervals(95)


def test_the_plot_has_data_fit_band_and_residuals(dated):
    ax = dated.plot(30)
    ax.figure.canvas.draw()
    *upper, below = ax.figure.axes
    drawn = [(len(one.lines), len(one.collections)) for one in upper]
    assert drawn == [(2, 1)] * 2
    # Each axis names its column, so no legend repeats that.
    assert not upper[0].get_legend().texts and upper[1].get_legend() is None
    assert ax.lines[0].get_xydata()[-1, 0] == dates.datestr2num("2020-03-31")
    assert np.mean(below.lines[0].get_ydata() ** 2) == pytest.approx(1)
    own = pyplot.figure().add_axes((0.1, 0.1, 0.8, 0.8))
    assert dated.plot(ax=own, column="_new") is own and len(own.collections) == 1
    with pytest.raises(fc.DataError, match="Did you mean '_new'"):
        dated.plot(column="news")
