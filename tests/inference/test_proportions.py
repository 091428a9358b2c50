"""Positives among those tested, against scipy.stats and quadrature."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import fracomp as fc
from fracomp.cli.observations import read_observed

DAYS = np.arange(1.0, 13)
TESTED = np.array([40, 5, 60, 1, 200, 30, 80, 25, 3, 150, 70, 90.0])
SERUM = {"positive": fc.Proportion("B / 1000", of="tested")}


def two_ways(k=0.1, m=0.0):
    """A leaves for B at the rate k, and for C at the rate m t."""
    graph = nx.DiGraph()
    graph.add_node("A", initial=1000)
    graph.add_edge("A", "B", rate="k")
    graph.add_edge("A", "C", rate="m * t")
    return fc.Model(graph, k=k, m=m)


def chance(k, days=DAYS):
    return -np.expm1(-np.multiply.outer(k, days))


def survey(dispersion=None, tested=TESTED, seed=0):
    rng, p = np.random.default_rng(seed), chance(0.1)
    p = p if dispersion is None else rng.beta(dispersion * p, dispersion * (1 - p))
    positive = rng.binomial(tested.astype(int), p)
    return pd.DataFrame({"positive": positive, "tested": tested}, DAYS)


def by_scipy(data, k, dispersion=None):
    p, given = chance(k), (data["positive"].to_numpy(), data["tested"].to_numpy())
    if dispersion is None:
        return stats.binom.logpmf(*given, p).sum(axis=-1)
    return stats.betabinom.logpmf(*given, dispersion * p, dispersion * (1 - p)).sum(axis=-1)


@pytest.mark.parametrize("point", [[0.13], [0.13, 0.4], [0.02, 7], [0.5, 3000]])
def test_the_likelihood_and_its_gradient_are_those_of_scipy(point):
    data, loss = survey(20), "beta_binomial" if point[1:] else "poisson"
    likelihood = fc.Likelihood(two_ways(), data, SERUM, ["k"], loss, 0, rtol=1e-9)
    value, gradient = likelihood.value_and_gradient(point)
    assert value == pytest.approx(by_scipy(data, *point), rel=1e-7)
    for slope, step in zip(gradient, np.diag(point) * 1e-4, strict=True):
        change = by_scipy(data, *(point + step)) - by_scipy(data, *(point - step))
        assert slope == pytest.approx(change / (2 * step.sum()), rel=1e-4)


@pytest.mark.parametrize("dispersion", [None, 8])
def test_a_fit_is_at_the_maximum(dispersion):
    data = survey(dispersion)
    loss = {"positive": "beta_binomial"} if dispersion else "squares"
    fit = fc.fit(two_ways(), data, SERUM, {"k": (0.01, 1)}, loss, 0)
    start = np.log([0.1, dispersion] if dispersion else [0.1])
    best = optimize.minimize(lambda x: -by_scipy(data, *np.exp(x)), start, tol=1e-10)
    found = [fit.parameters["k"], *fit.dispersion.values()]
    assert found == pytest.approx(np.exp(best.x), rel=1e-3)
    assert fit.loss == pytest.approx(best.fun, abs=1e-5)
    assert ("beta-binomial" if dispersion else ": binomial") in fit.summary(None)


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_the_posterior_matches_quadrature(method):
    data, prior, rates = survey(), stats.lognorm(1, scale=0.2), np.linspace(0.05, 0.2, 2000)
    posterior = fc.sample(two_ways(), data, SERUM, {"k": prior}, start=0, method=method)
    density = np.exp(by_scipy(data, rates)) * prior.pdf(rates)
    shares = integrate.cumulative_trapezoid(density, rates, initial=0)
    found = np.interp(posterior.draws["k"], rates, shares / shares[-1])
    assert np.quantile(found, [0.05, 0.5, 0.95]) == pytest.approx([0.05, 0.5, 0.95], abs=0.03)


def test_a_forecast_is_of_the_share_among_as_many_as_were_last_tested():
    fit = fc.fit(
        two_ways(), survey(tested=np.append([1e5] * 11, 50)), SERUM, {"k": (0.01, 1)}, start=0
    )
    middle, low, high = fit.forecast([15]).iloc[0]
    assert middle == pytest.approx(chance(0.1, 15), rel=0.01)
    assert [low, high] == pytest.approx(stats.binom.ppf([0.025, 0.975], 50, middle) / 50, abs=0.021)


def test_a_ratio_of_flows_is_over_the_period_of_each_row():
    def moved(rate, day):
        return integrate.quad(lambda t: rate(t) * np.exp(-0.1 * t - 0.01 * t**2), day - 1, day)[0]

    b, c = (
        np.array([moved(rate, day) for day in DAYS]) for rate in (lambda t: 0.1, lambda t: t / 50)
    )
    data, to_b, to_c = survey(), fc.Flow("A", "B"), fc.Flow("A", "C")
    observe = {"positive": fc.Proportion(to_c / (to_b + to_c))}
    found = fc.Likelihood(two_ways(m=0.02), data, observe, ["k"], start=0)([0.1])
    assert found == pytest.approx(stats.binom.logpmf(data["positive"], TESTED, c / (b + c)).sum())


def test_other_columns_keep_their_loss_and_rows_with_no_test_are_left_out():
    data = survey().assign(left=np.round(1000 - 990 * chance(0.1)))
    data.loc[2.0, ["positive", "tested"]] = 0
    data.loc[4.0, ["positive", "tested"]] = np.nan
    found = fc.Likelihood(two_ways(), data, SERUM | {"left": "A"}, ["k"], "poisson", 0)([0.1])
    of_shares = np.nansum(stats.binom.logpmf(data["positive"], data["tested"], chance(0.1)))
    of_counts = stats.poisson.logpmf(data["left"], 1000 - 1000 * chance(0.1)).sum()
    assert found == pytest.approx(of_shares + of_counts)


def test_a_back_test_scores_the_share():
    data = survey(tested=np.full(12, 400.0))
    found = fc.backtest(
        two_ways(), data, SERUM, {"k": (0.01, 1)}, origins=[8], horizons=[2], start=0
    ).table
    assert found["observed"].item() == data["positive"][10.0] / 400
    assert found["median"].item() == pytest.approx(chance(0.1, 10), abs=0.03)


def test_shares_that_vary_too_much_get_a_warning():
    with pytest.warns(fc.FracompWarning, match="Use loss='beta_binomial'"):
        fc.fit(two_ways(), survey(5, 10 * TESTED), SERUM, {"k": (0.01, 1)}, start=0).intervals()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Proportion((I + R) / N, of=all tests)", fc.Proportion("(I + R) / N", "all tests")),
        (
            "Proportion(Flow(A, C) / (Flow(A, B) + Flow(A, C)))",
            fc.Proportion(fc.Flow("A", "C") / (fc.Flow("A", "B") + fc.Flow("A", "C"))),
        ),
    ],
)
def test_a_command_reads_it_as_python_does(text, expected):
    assert read_observed(text) == expected


@pytest.mark.parametrize(
    ("change", "observe", "loss", "message"),
    [
        ({"positive": 0.3}, SERUM, "squares", "0.3 positive of the 40 in 'tested'"),
        ({"positive": 6}, SERUM, "squares", "6 positive of the 5"),
        ({"tested": np.nan}, SERUM, "squares", "of the nan"),
        ({}, {"positive": fc.Proportion("B / 1000", "n")}, "squares", "no column 'n'"),
        ({}, SERUM, {"positive": "poisson"}, "loss='poisson'"),
        ({}, {"positive": "B"}, "binomial", "is for a Proportion"),
        ({}, {"positive": fc.Proportion("B")}, "squares", "between 0 and 1"),
        (
            {},
            {"positive": fc.Flow("A", "B") / fc.Flow("A", "C")},
            "squares",
            "how many were tested",
        ),
    ],
)
def test_what_is_no_proportion_is_refused(change, observe, loss, message):
    with pytest.raises(fc.FracompError, match=message):
        fc.fit(two_ways(), survey().assign(**change), observe, {"k": (0.01, 1)}, loss, 0)
