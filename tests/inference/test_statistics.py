"""Estimates, intervals and bands against textbook formulas."""

import math
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import fracomp as fc
from tests.inference.cases import ARRIVALS, LINE, line, noisy_line

RATE = {"b": (0.01, 1000)}


@pytest.fixture(scope="module")
def regression():
    data = noisy_line()
    return data, fc.fit(line(), data, free=LINE), stats.linregress(data.index, data)


def test_squares_are_linear_regression(regression):
    data, fit, exact = regression
    assert fit.parameters == pytest.approx(dict(a=exact.intercept, b=exact.slope), rel=1e-6)
    assert fit.model.parameters == fit.parameters
    residuals = data - exact.intercept - exact.slope * data.index
    assert fit.loss == pytest.approx(sum(residuals**2))
    likelihood = stats.norm.logpdf(residuals, scale=math.sqrt(fit.loss / 12)).sum()
    assert fit.aic == pytest.approx(2 * 3 - 2 * likelihood)
    assert fit.log_likelihood(fit.parameters) == pytest.approx(likelihood)
    assert fit.agreed


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_intervals_are_students(regression, level):
    _, fit, exact = regression
    for name, error in (("a", exact.intercept_stderr), ("b", exact.stderr)):
        reach = np.array(fit.intervals(level)[name]) - fit.parameters[name]
        assert reach == pytest.approx(stats.t.interval(level, 10, scale=error), rel=0.015)


def test_so_are_laplaces(regression):
    _, fit, exact = regression
    found = fit.intervals(0.9, method="laplace")
    assert found["a"] == pytest.approx(
        stats.t.interval(0.9, 10, exact.intercept, exact.intercept_stderr)
    )
    assert found["b"] == pytest.approx(stats.t.interval(0.9, 10, exact.slope, exact.stderr))
    with pytest.raises(fc.ModelError, match="Did you mean 'laplace'"):
        fit.intervals(method="Laplace")


def test_no_level_is_no_band(regression):
    fit = regression[1]
    pd.testing.assert_frame_equal(fit.forecast(20, level=None), fit.forecast(20)[["X"]])
    ax = fit.plot(level=None)
    assert (len(ax.lines), len(ax.collections)) == (2, 0)


def test_lognormal_noise_is_regression_on_the_logarithms():
    t = np.arange(15.0)
    data = pd.Series(50 * np.exp(0.2 * t + np.random.default_rng(0).normal(0, 0.3, 15)), name="X")
    fit = fc.fit(
        line(b="r * X", r=0.1), data, free={"a": (1, 1e3), "r": (0.01, 1)}, loss="lognormal"
    )
    exact = stats.linregress(t, np.log(data))
    assert fit.parameters == pytest.approx(dict(a=np.exp(exact.intercept), r=exact.slope), rel=1e-5)
    assert fit.intervals()["r"] == pytest.approx(
        stats.t.interval(0.95, 13, exact.slope, exact.stderr), rel=3e-3
    )
    medians = np.exp(exact.intercept + exact.slope * t)
    sd = np.std(np.log(data / medians))
    assert fit.loss == pytest.approx(-stats.lognorm.logpdf(data, sd, scale=medians).sum())
    reach = stats.t.ppf(0.975, 13) * sd * np.sqrt(15 / 13 * (1 + 1 / 15))
    assert np.log(fit.forecast([7]).iloc[0] / medians[7]).tolist() == pytest.approx(
        [0, -reach, reach], abs=0.1 * reach
    )


def test_initial_values_lead_to_the_nearest_optimum():
    model, free = line(a=100, b="c**2", c=1), {"c": (-5, 5)}
    found = [fc.fit(model, noisy_line(), free=free, initial={"c": c}) for c in (-1, 4)]
    t = np.arange(12)
    root = np.sqrt(t @ (noisy_line() - 100) / (t @ t))
    assert [fit.parameters["c"] for fit in found] == pytest.approx([-root, root])
    assert "There was one start" in found[0].summary(None)


def test_bands_are_prediction_intervals(regression):
    data, fit, exact = regression
    t = np.array([0, 5, 40.0])
    table = fit.forecast(t)
    leverage = 1 / 12 + (t - 5.5) ** 2 / sum((data.index - 5.5) ** 2)
    reach = stats.t.ppf(0.975, 10) * np.sqrt(fit.loss / 10 * (1 + leverage))
    assert list(table) == ["X", "X low", "X high"]
    assert table["X"].to_numpy() == pytest.approx(exact.intercept + exact.slope * t)
    assert (table["X high"] - table["X low"]).to_numpy() == pytest.approx(2 * reach, rel=0.1)


def test_weights_multiply_the_squares():
    data = noisy_line()
    weights = np.linspace(0, 2, 12)
    fit = fc.fit(line(), data[::-1], free=LINE, weights={"X": pd.Series(weights, data.index)})
    (b, a), (total,), *_ = np.polyfit(data.index, data, 1, w=weights**0.5, full=True)
    assert (fit.parameters["a"], fit.parameters["b"], fit.loss) == pytest.approx((a, b, total))


def test_poisson():
    counts = pd.Series([np.nan, 3, 0, 5, 2, np.nan, 4, 1])
    fit = fc.fit(line(), counts, ARRIVALS, RATE, "poisson")
    likelihood = stats.poisson.logpmf(counts.dropna(), 2.5).sum()
    assert (fit.parameters["b"], fit.loss) == pytest.approx((2.5, -likelihood), rel=1e-5)
    assert fit.aic == pytest.approx(2 - 2 * likelihood)
    for end in fit.intervals()["b"]:
        fall = likelihood - stats.poisson.logpmf(counts.dropna(), end).sum()
        assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), rel=0.01)
    # A flat prior makes the next count negative binomial.
    edges = fit.forecast([9]).iloc[0, 1:]
    assert list(edges) == pytest.approx(stats.nbinom.interval(0.95, 15.5, 6 / 7), abs=1)


def test_each_column_has_its_own_dispersion_and_loss():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({k: rng.negative_binomial(k, k / (k + 80), 60) for k in (2, 30)})
    data["level"] = rng.normal(80, 4, 60)
    loss = {2: "negative_binomial", 30: "negative_binomial"}
    fit = fc.fit(line(), data, dict.fromkeys(data, ARRIVALS), RATE, loss, start=-1)

    def cost(logs):
        mean, first, second, sigma = np.exp(logs)
        total = stats.norm.logpdf(data["level"], mean, sigma).sum()
        for name, k in ((2, first), (30, second)):
            total += stats.nbinom.logpmf(data[name], k, k / (k + mean)).sum()
        return -total

    exact = optimize.minimize(cost, np.log([80, 2, 30, 4]))
    found = [fit.parameters["b"], fit.dispersion[2], fit.dispersion[30]]
    assert found == pytest.approx(np.exp(exact.x[:3]), rel=1e-3)
    assert (fit.loss, fit.aic) == pytest.approx((exact.fun, 2 * exact.fun + 8))
    width = np.diff(stats.nbinom.interval(0.95, found[1], found[1] / (found[1] + found[0])))
    row = fit.forecast([70]).iloc[0]
    assert row["2 high"] - row["2 low"] == pytest.approx(width[0], rel=0.07)


def test_the_log_likelihood_is_a_plain_function(regression):
    function = pickle.loads(pickle.dumps(regression[1].log_likelihood))
    assert function([99, 5]) == function({"b": 5, "a": 99}) == function(a=99, b=5) > -100
    assert function([99, 101]) == function([math.nan, 5]) == -math.inf
    with pytest.raises(fc.ModelError, match="Give a, b, in that order"):
        function([99])
    with pytest.raises(fc.ModelError, match="'c' is not free"):
        function(a=1, b=1, c=1)


def test_a_fit_can_be_pickled(regression):
    fit = regression[1]
    assert pickle.loads(pickle.dumps(fit)).intervals(0.8) == fit.intervals(0.8)


def test_an_interval_spans_two_optima_that_fit_alike():
    fit = fc.fit(line(a=100, b="c**2", c=1), noisy_line(), free={"c": (-5, 5)})
    low, high = fit.intervals()["c"]
    assert low == pytest.approx(-high, rel=1e-3)
    assert high > abs(fit.parameters["c"]) > 2


def test_a_bound_is_reported_and_ends_the_interval():
    with pytest.warns(fc.FracompWarning, match="'b' is at its upper bound, 4.5"):
        fit = fc.fit(line(), noisy_line(), free=LINE | {"b": (0.1, 4.5)})
    assert fit.parameters["b"] == fit.intervals()["b"][1] == 4.5
    assert "to 4.5*" in str(fit)


@pytest.mark.parametrize("sd", [0, 3])
def test_only_a_product_is_determined(sd):
    free = {"a": (1, 1000), "c": (0.1, 10), "d": (1, 10)}
    with pytest.warns(fc.FracompWarning) as said:
        fit = fc.fit(line(b="c * d", c=1, d=2), noisy_line(sd=sd), free=free)
    assert any("cannot determine 'c', 'd':" in str(warning.message) for warning in said)
    if sd:
        assert fit.intervals()["d"] == (1, 10)
        # The valley is curved, and draws that left it would blow the band up.
        plain = fc.fit(line(), noisy_line(), free=LINE)
        widths = [np.ptp(each.forecast([40]).to_numpy()) for each in (fit, plain)]
        assert widths[0] == pytest.approx(widths[1], rel=0.25)


def test_a_level_after_the_data_is_open_and_so_is_the_forecast():
    model = line(a=100, b=fc.Schedule({0: "early", 20: "late"}), early=1, late=1)
    with pytest.warns(fc.FracompWarning, match="cannot determine 'late'"):
        fit = fc.fit(model, noisy_line(), free={"early": (1, 10), "late": (0.1, 10)})
    table = fit.forecast([20, 120])
    assert np.ptp(table.iloc[0]) < 30 and np.ptp(table.iloc[1]) > 700


def test_starts_that_disagree_are_reported():
    model = line(a=100, b="5 + 20 * (c - 0.5)**2 + 2 * sin(60 * c)**2", c=0.1)
    data = noisy_line() - np.arange(12) / 2
    with pytest.warns(fc.FracompWarning, match="only 1 of 3 reached"):
        fit = fc.fit(model, data, free={"c": (-3, 3)}, starts=3)
    assert not fit.agreed and "did not agree" in fit.summary(None)


def test_noise_that_is_not_as_assumed_is_reported():
    rng, t = np.random.default_rng(0), np.arange(80.0)
    wide = pd.Series(rng.negative_binomial(3, 0.05, 80))
    totals = pd.Series(100 + np.cumsum(rng.poisson(5, 80)))
    growing = pd.Series((20 + 5 * t) + rng.normal(0, 0.01 + t**2 / 200))
    unequal = pd.DataFrame({"u": noisy_line(80), "v": noisy_line(80, 1, sd=20)})
    for text, arguments in {
        "as much as Poisson": (line(), wide, ARRIVALS, RATE, "poisson"),
        "run in streaks": (line(), totals, "X", LINE),
        "grow with the values": (line(), growing, "X", LINE),
        "'v' are larger than those of 'u'": (line(), unequal, {"u": "X", "v": "X"}, LINE),
    }.items():
        fit = fc.fit(*arguments)
        with pytest.warns(fc.FracompWarning) as said:
            fit.intervals()
        assert any(text in str(warning.message) for warning in said), text
        assert text in " ".join(str(fit).split())


def test_totals_and_fractions_are_reported_however_few_the_rows():
    counts = pd.Series([48, 57, 41, 52, 60, 45, 49, 55], range(1, 9))
    for text, (data, observe, loss) in {
        "are running totals": (counts.cumsum(), fc.Flow(None, "X", cumulative=True), "squares"),
        "holds fractions": (counts.rolling(3).mean(), ARRIVALS, "poisson"),
    }.items():
        fit = fc.fit(line(), data, observe, RATE, loss, start=0, starts=1)
        with pytest.warns(fc.FracompWarning, match=text):
            fit.intervals()


@pytest.mark.parametrize(("size", "top"), [(1e-9, 1), (1, 1e12)])
def test_values_far_below_the_top_of_a_range_from_0(size, top):
    data = size * noisy_line()
    exact, fit = (
        stats.linregress(data.index, data),
        fc.fit(line(), data, free=dict.fromkeys("ab", (0, top)), starts=2),
    )
    assert fit.parameters == pytest.approx(dict(a=exact.intercept, b=exact.slope), rel=1e-6, abs=0)
    ends = stats.t.interval(0.95, 10, exact.slope, exact.stderr)
    assert fit.intervals()["b"] == pytest.approx(ends, rel=2e-3, abs=0)


def test_a_mass_action_rate_within_0_and_1():
    graph = nx.DiGraph()
    graph.add_node("S", initial=1e7 - 10)
    graph.add_node("I", initial=10)
    graph.add_edge("S", "I", rate="b", infectivity={"I": 1})
    t = np.arange(0, 60, 4.0)
    logistic = pd.Series(1e7 / (1 + (1e6 - 1) * np.exp(-0.4 * t)), t, name="I")
    fit = fc.fit(fc.Model(graph, dict(b=1e-3)), logistic, free={"b": (0, 1)}, starts=2)
    assert fit.parameters["b"] == pytest.approx(4e-8, rel=1e-5, abs=0)


def test_a_count_where_the_model_has_nobody_is_refused():
    with pytest.raises(fc.DataError, match="counts 2 at time 0, where the model has nobody"):
        fc.fit(line(a=0), pd.Series([2, 5, 11, 14]), "X", RATE, "poisson")
