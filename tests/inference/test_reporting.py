"""Scales that vary, delays, truncation, weekdays and uneven periods, against quadrature."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import fracomp as fc
from fracomp.plugins import FixedDelay, Gamma
from tests import realistic_models
from tests.inference.cases import line
from tests.inference.test_likelihood import check_derivatives

GROWING = line(a=100, b="r * X", r=0.1)
DAYS, WEEKS = np.arange(1.0, 41), np.arange(7.0, 50, 7)
UNEVEN = np.array([1.3, 2, 4.75, 9, 9.1, 17, 30])
STEP = fc.Schedule({0: 0.1, 28: 0.5, 31.5: 0.3})


def arrivals(s):
    return 10 * np.exp(0.1 * s)


def stepped(s):
    return 0.1 if s < 28 else 0.5 if s < 31.5 else 0.3


def integral(function, start, end, points=()):
    inside = [point for point in (28, 31.5, *points) if start < point < end] or None
    return integrate.quad(function, start, end, points=inside, epsrel=1e-10, limit=200)[0]


def means(flow, t, model=GROWING, **options):
    """Under squares with an sd of 1, the residuals of data that is all 0."""
    data = pd.Series(0.0, t)
    likelihood = fc.Likelihood(model, data, flow, ["r"], start=0, **options).refined([0.1, 1])
    return -likelihood.residuals_and_jacobian([0.1, 1])[0]


@pytest.mark.parametrize(
    ("scale", "exact"),
    [
        (STEP, stepped),
        ("exp(-t / 9)", lambda s: np.exp(-s / 9)),
        ("1 / (1 + X / 500)", lambda s: 1 / (1 + arrivals(s) / 50)),
        (lambda t: 2 + np.cos(t), lambda s: 2 + np.cos(s)),
    ],
)
@pytest.mark.parametrize("options", [{"period": 7}, {"cumulative": True}])
def test_a_scale_is_integrated_with_its_flow(scale, exact, options):
    starts = WEEKS - options.get("period", WEEKS)
    expected = [
        integral(lambda s: exact(s) * arrivals(s), *ends)
        for ends in zip(starts, WEEKS, strict=True)
    ]
    assert means(fc.Flow(None, "X", scale=scale, **options), WEEKS) == pytest.approx(expected, 1e-5)


def test_a_dose_counts_with_the_scale_of_its_time_and_is_delayed_whole():
    graph = nx.DiGraph()
    graph.add_node("X", birth=fc.Pulses({0: 10, 10.3: 100, 28: 1000}), death="r")
    model = fc.Model(graph, r=0.1)
    total = means(fc.Flow(None, "X", scale=STEP, cumulative=True), WEEKS, model)
    assert total == pytest.approx([1, 11, 11, 511, 511, 511, 511])
    wait = stats.gamma(2, scale=3)
    late = means(fc.Flow(None, "X", delay=wait, cumulative=True), WEEKS, model)
    assert late == pytest.approx(wait.cdf(WEEKS[:, None] - [0, 10.3, 28]) @ [10, 100, 1000])


def test_a_scale_in_a_caputo_model_and_under_the_papers_scheme():
    flow = fc.Flow(None, "X", scale=fc.Schedule({0: 1, 10: 3}), cumulative=True)
    model = line(a=0, b="10 * r", r=0.1)
    moved = np.sqrt(WEEKS) / special.gamma(1.5)
    expected = moved + 2 * (moved - np.sqrt(10) / special.gamma(1.5)).clip(0)
    assert means(flow, WEEKS, fc.caputo(model, 0.5)) == pytest.approx(expected, 1e-5)
    assert means(flow, WEEKS, model, method="l1", dt=1) == pytest.approx(
        WEEKS + 2 * (WEEKS - 10).clip(0)
    )


@pytest.mark.parametrize("t", [DAYS, WEEKS, UNEVEN], ids=["days", "weeks", "uneven"])
@pytest.mark.parametrize(
    ("kernel", "cdf"),
    [
        (Gamma(0.6, 5), stats.gamma(0.6, scale=5).cdf),
        (stats.lognorm(0.5, scale=4), stats.lognorm(0.5, scale=4).cdf),
        (fc.MittagLeffler(0.5, 2), lambda a: 1 - special.erfcx(np.sqrt(max(a, 0) / 2))),
        (FixedDelay(2.4), lambda a: float(a >= 2.4)),
    ],
    ids=["gamma", "lognormal", "mittag-leffler", "fixed"],
)
def test_a_delay_is_exact(t, kernel, cdf):
    flow = fc.Flow(None, "X", scale=STEP, delay=kernel, period="previous")
    found, rows = means(flow, t), np.unique([0, t.size // 2, t.size - 2])

    def total(end):
        return integral(lambda s: stepped(s) * arrivals(s) * cdf(end - s), 0, end, [end - 2.4])

    expected = [total(t[row + 1]) - total(t[row]) for row in rows]
    assert found[rows] == pytest.approx(expected, abs=1e-5 * found.max())


@pytest.mark.parametrize("delay", [None, fc.Exponential(rate=0.5)])
def test_truncation_thins_each_report_by_its_own_age(delay):
    def reports(s):
        return arrivals(s) if delay is None else (arrivals(s) - 10 * np.exp(-0.5 * s)) * 5 / 6

    wait = stats.gamma(1.5, scale=3)
    expected = [integral(lambda s: reports(s) * wait.cdf(49 - s), t - 7, t) for t in WEEKS]
    found = means(fc.Flow(None, "X", delay=delay, truncation=wait), WEEKS)
    assert found == pytest.approx(expected, 1e-5)


def test_a_delay_on_a_flow_that_jumps_states_its_error():
    graph = nx.DiGraph()
    graph.add_node("X", initial="1000 * r")
    graph.add_edge("X", "Y", kernel=FixedDelay(np.pi))
    flow, wait = fc.Flow("X", "Y", delay=fc.Exponential(rate=1), cumulative=True), stats.expon()
    with pytest.warns(fc.FracompWarning, match="integrated to an error of") as said:
        found = means(flow, DAYS[:10], fc.Model(graph, r=0.1), rtol=1e-6)
    stated = float(str(said[0].message).split("error of ")[1].split()[0])
    assert np.abs(found / 100 - wait.cdf(DAYS[:10] - np.pi)).max() < stated < 0.05


def test_a_row_covers_the_time_since_the_last_value():
    data = pd.Series(np.diff(100 * np.exp(0.1 * UNEVEN), prepend=0), UNEVEN)
    data[3.0] = np.nan
    flow = fc.Flow(None, "X", period="previous")
    fit = fc.fit(GROWING, data, flow, {"r": (0.01, 1)}, start=0, initial={"r": 0.2})
    assert fit.parameters["r"] == pytest.approx(0.1, 1e-6)
    ahead = fit.forecast([33, 40], level=None)["data"]
    assert ahead.to_numpy() == pytest.approx(np.diff(100 * np.exp([3, 3.3, 4])), 1e-5)
    drawn = fit.plot(level=None).lines[0].get_ydata()
    assert drawn[1:] == pytest.approx(data.dropna().iloc[1:], 1e-5)


def test_a_delay_weekdays_and_truncation_are_fitted_and_forecast_complete():
    factors = np.array([1.3, 1.2, 1.1, 1, 1, 0.8, 0.6])
    dates = pd.date_range("2021-03-03", periods=40)

    def reports(s):
        return (arrivals(s) - 10 * np.exp(-0.25 * s)) * 0.25 / 0.35

    rows = [integral(lambda s: reports(s) * -np.expm1((s - 40) / 2), t - 1, t) for t in DAYS]
    data = pd.Series(rows * factors[dates.day_of_week], dates, name="cases")
    waits = dict(delay=fc.Exponential(mean="lag"), truncation=fc.Exponential(mean="late"))
    free = {"r": (0.01, 1), "lag": (1, 10), "late": (0.5, 5)}
    flow = fc.Flow(None, "X", weekday=True, **waits)
    fit = fc.fit(GROWING, data, flow, free, "lognormal", "2021-03-02", starts=2)
    assert list(fit.parameters)[3] == "weekday[cases, Mon]"
    assert list(fit.parameters.values()) == pytest.approx([0.1, 4, 2, *factors], 1e-4)
    assert fit.aic == pytest.approx(2 * fit.loss + 2 * (3 + 6 + 1))
    table = fit.forecast([40, 45], level=None)
    expected = [integral(reports, t - 1, t) for t in (40, 45)] * factors[table.index.day_of_week]
    assert table["cases"].to_numpy() == pytest.approx(expected, 1e-4)


def test_a_delay_behind_weekly_steps_is_one_more_stay():
    model = realistic_models.weekly_model(realistic_models.LEVELS[:8])
    graph = model.graph
    graph.edges["S", "E"]["rate"] = "10 * r * beta / N"
    t = np.arange(1.0, 57)
    flow = fc.Flow("S", "E", delay=Gamma(2, 1.5))
    found = means(flow, t, fc.Model(graph, model.parameters, r=0.1))
    expected = fc.solve(model, 56, "cohort", rtol=1e-9).flow("E", "I")[1:]
    assert found == pytest.approx(expected, abs=1e-5 * expected.max())


@pytest.mark.parametrize("day", [12.3, 20, 27.9, 28.2])
def test_free_times_of_a_step_and_a_pulse_are_exact_away_from_where_they_began(day):
    graph = nx.DiGraph()
    graph.add_node("X", birth=fc.Schedule({0: 10, "day": 30}))
    graph.add_node("Y", birth=fc.Pulses({"day + 5.5": 100}))
    wait = stats.gamma(2, scale=3)
    flow = fc.Flow(None, "X", scale=STEP, delay=wait) + fc.Flow(None, "Y", delay=wait)
    data = pd.Series(0.0, DAYS)
    likelihood = fc.Likelihood(fc.Model(graph, day=9), data, flow, ["day"], start=0)

    def totals(day):
        def total(end):
            def rate(s):
                return stepped(s) * (10 if s < day else 30) * wait.cdf(end - s)

            return integral(rate, 0, end, [day]) + 100 * wait.cdf(end - day - 5.5)

        return np.array([total(end) for end in DAYS[9::10]])

    residuals, jacobian = likelihood.residuals_and_jacobian([day, 1])
    assert -residuals.cumsum()[9::10] == pytest.approx(totals(day), 1e-6)
    slopes = (totals(day + 1e-3) - totals(day - 1e-3)) / 2e-3
    assert -jacobian.cumsum()[9::10] == pytest.approx(slopes, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("gap", [0.4, 0.02, 1e-4, 0])
def test_two_free_pulses_in_one_step_are_each_reported_from_their_own_time(gap):
    graph = nx.DiGraph()
    graph.add_node("X", birth=fc.Pulses({"first": 100}))
    graph.add_node("Y", birth=fc.Pulses({"second": 300}))
    wait, model = stats.gamma(2, scale=3), fc.Model(graph, first=5, second=20)
    flow = fc.Flow(None, "X", delay=wait) + fc.Flow(None, "Y", delay=wait)
    likelihood = fc.Likelihood(model, pd.Series(0.0, DAYS), flow, ["first", "second"], start=0)
    at = [12.31, 12.31 + gap, 1]
    totals = -likelihood.refined(at).residuals_and_jacobian(at)[0].cumsum()
    exact = 100 * wait.cdf(DAYS - at[0]) + 300 * wait.cdf(DAYS - at[1])
    assert totals == pytest.approx(exact, abs=1e-3)


def test_a_delay_with_a_heavy_tail_over_20_000_rows():
    t, wait = np.arange(1.0, 20_001), stats.lomax(1.5, scale=4)
    flow, model = fc.Flow(None, "X", delay=wait), line(a=0, b="100 * r", r=0.1)
    likelihood = fc.Likelihood(model, pd.Series(0.0, t), flow, ["r"], start=0)
    waiting = 80 * (1 - (1 + np.append(0, t) / 4) ** -0.5)
    found = -likelihood.residuals_and_jacobian([0.1, 1])[0]
    assert found == pytest.approx(10 - np.diff(waiting), 1e-6)
    check_derivatives(likelihood, [0.1, 1])


def test_nobody_is_reported_before_a_fixed_delay_is_over():
    assert not means(fc.Flow(None, "X", scale=1e4, delay=FixedDelay(5)), DAYS)[:5].any()
