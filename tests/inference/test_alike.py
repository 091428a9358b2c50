"""A fit and a posterior treat one problem alike: its data, its valid values and its solver."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fracomp as fc
from fracomp.integrators.solution_map import SolutionMap
from fracomp.models import sir

QUICK = dict(method="laplace", draws=100)
TOTAL = fc.Flow(None, "X", cumulative=True)
CASES = fc.Flow("S", "I")
DAYS = np.arange(1, 31)
ARRIVED = pd.Series(np.random.default_rng(0).poisson(50, 30), DAYS, name="n")


def arrivals():
    graph = nx.DiGraph()
    graph.add_node("X", birth="b")
    return fc.Model(graph, b=10)


def quick_sample(*arguments, **options):
    return fc.sample(*arguments, **QUICK | options)


def everything_said(call, *arguments):
    with warnings.catch_warnings(record=True, action="always") as said:
        result = call(*arguments)
        result.forecast(arguments[1].index[-1] + 5)
    return result, [str(warning.message) for warning in said]


both = pytest.mark.parametrize("call", [fc.fit, quick_sample], ids=["fit", "sample"])


def test_the_likelihood_of_a_running_total_is_that_of_its_increments():
    totals = ARRIVED.cumsum().drop([1, 2, 9])
    found = fc.Likelihood(arrivals(), totals, TOTAL, ["b"], "poisson", 0)([48])
    counts, days = np.diff(totals, prepend=0), np.diff(totals.index, prepend=0)
    assert found == pytest.approx(stats.poisson.logpmf(counts, 48 * days).sum())


def test_a_fit_goes_on_from_the_last_total():
    fit = fc.fit(arrivals(), ARRIVED.cumsum(), TOTAL, {"b": (1, 200)}, "poisson", 0)
    total = ARRIVED.sum()
    reach = 1.96 * total**0.5 / 30
    assert fit.intervals()["b"] == pytest.approx(total / 30 + np.array([-reach, reach]), rel=2e-3)
    # Under a flat prior, the count of ten more days is negative binomial.
    later = total + stats.nbinom(total + 1, 30 / 40).ppf([0.025, 0.975])
    table = fit.forecast([30, 40])
    assert table.to_numpy() == pytest.approx(
        np.array([[total] * 3, [total * 4 / 3, *later]]), abs=5
    )
    assert list(fit.plot().lines[1].get_ydata()) == list(ARRIVED.cumsum())


@pytest.mark.parametrize("loss", ["poisson", "negative_binomial"])
def test_a_posterior_goes_on_from_the_last_total(loss):
    weekly = ARRIVED.cumsum().loc[[2, 9, 16, 23, 30]]
    priors = {"b": (1, 200)} | ({} if loss == "poisson" else {"dispersion": 20})
    posterior = quick_sample(arrivals(), weekly, TOTAL, priors, loss, 0, draws=500)
    paths = posterior.trajectories(44)
    assert (np.diff(paths) >= 0).all()
    assert (paths[30] == weekly[30]).all()
    week, means = paths[37] - paths[30], 7 * posterior.draws["b"]
    extra = 0 if loss == "poisson" else np.mean(means**2) / 20
    assert week.mean() == pytest.approx(means.mean(), rel=0.02)
    assert week.var() == pytest.approx(means.mean() + means.var() + extra, rel=0.12)


def test_a_truncated_total_gains_its_late_reports():
    flow = fc.Flow(None, "X", cumulative=True, truncation=fc.Exponential(rate=0.5))
    filed = 1000 * (DAYS - 2 * (np.exp((DAYS - 30) / 2) - np.exp(-15)))
    fit = fc.fit(arrivals(), pd.Series(filed.round(), DAYS), flow, {"b": (1, 2e3)}, "poisson", 0)
    assert list(fit.forecast([30, 35], None).iloc[:, 0]) == pytest.approx([3e4, 3.5e4], rel=1e-4)


@both
def test_a_total_of_counts_that_falls_is_refused(call):
    totals = ARRIVED.cumsum().mask(DAYS == 12, 400)
    with pytest.raises(fc.DataError, match=r"falls from \d+ to 400 at time 12"):
        call(arrivals(), totals, TOTAL, {"b": (1, 200)}, "poisson", 0)


@both
@pytest.mark.parametrize(
    ("data", "flow", "loss", "words"),
    [
        (ARRIVED / 7, fc.Flow(None, "X"), "poisson", "holds fractions"),
        (ARRIVED.rolling(7, 1).mean(), fc.Flow(None, "X"), "negative_binomial", "holds fractions"),
        (20 * ARRIVED, fc.Flow(None, "X"), "poisson", "times as much as Poisson"),
        (ARRIVED + 3 * DAYS, fc.Flow(None, "X"), "squares", "streaks"),
        (ARRIVED.cumsum()[:4], TOTAL, "squares", "running totals"),
    ],
)
def test_the_data_is_doubted_alike(call, data, flow, loss, words):
    said = everything_said(call, arrivals(), data, flow, {"b": (1, 2000)}, loss, 0)[1]
    assert words in " ".join(said)


@both
def test_a_count_where_the_model_has_nobody_is_refused(call):
    data = pd.Series([3, 50, 100, 150], range(4), name="X")
    with pytest.raises(fc.DataError, match="the model has nobody"):
        call(arrivals(), data, "X", {"b": (1, 200)}, "poisson", 0)


def decay():
    graph = nx.DiGraph()
    graph.add_node("A", initial="n")
    graph.add_edge("A", "B", rate=0.3)
    return fc.Model(graph, n=1)


FAINT = pd.Series([2.0, -1, 1.5, -2, 1, 0.5], range(1, 7), name="A")


def test_laplace_draws_only_valid_values():
    """The model is linear in n, so the posterior is a normal one that is cut off at 0."""
    shape = np.exp(-0.3 * FAINT.index.to_numpy())
    variance = 1 / (1 / 10**2 + shape @ shape / 2**2)
    mean, sd = variance * (3 / 10**2 + shape @ FAINT / 2**2), variance**0.5
    priors = {"n": stats.norm(3, 10), "sd": 2}
    draws = quick_sample(decay(), FAINT, "A", priors, "squares", 0, draws=500).draws["n"]
    assert draws.min() >= 0
    assert stats.kstest(draws, stats.truncnorm(-mean / sd, np.inf, mean, sd).cdf).pvalue > 1e-3


def test_laplace_draws_no_negative_count():
    data = pd.Series([0, 1, 0, 0], range(1, 5), name="n")
    flow, priors = fc.Flow(None, "X", scale="share"), {"share": stats.norm(0.02, 0.1)}
    with warnings.catch_warnings(action="ignore", category=fc.FracompWarning):
        assert quick_sample(arrivals(), data, flow, priors, "poisson", 0).draws["share"].min() >= 0


def test_a_laplace_interval_holds_only_valid_values():
    fit = fc.fit(decay(), FAINT, "A", {"n": (-20, 20)}, start=0)
    assert fit.intervals(method="laplace")["n"][0] == pytest.approx(0, abs=1e-9)
    assert fit.forecast(6).notna().all(axis=None)


@pytest.mark.parametrize(
    ("loss", "seed", "words"),
    [
        ("poisson", 1, "rules out the low values of N"),
        ("negative_binomial", 2, "rules out the low values of N"),
        ("negative_binomial", 0, "allows high values of N"),
    ],
)
def test_laplace_owns_up_to_tails_that_are_wrong(loss, seed, words):
    """Early growth bounds the population only from below."""
    model = sir(N=1e6, i0=10, sigma=0.35, tau=5, gamma=0)
    counts = np.random.default_rng(seed).poisson(fc.solve(model, 30).flow("S", "I")[1:])
    priors = {"sigma": (0.1, 1), "i0": (1, 100), "N": stats.loguniform(1e4, 1e8)}
    with pytest.warns(fc.FracompWarning, match=f"far from normal.*({words}).*method='nuts'"):
        quick_sample(model, pd.Series(counts, DAYS), CASES, priors, loss, 0)


def test_a_posterior_finds_a_period_among_many_optima():
    sigma = "0.3 * (1 + a * sin(2 * pi * t / P))"
    model = sir(N=1e6, i0=100, tau=5, gamma=0, sigma=sigma, a=0.15, P=9)
    counts = np.random.default_rng(0).poisson(fc.solve(model, 120).flow("S", "I")[1:])
    data, priors = pd.Series(counts, range(1, 121)), {"a": (0, 1), "P": stats.loguniform(3, 100)}
    posterior = quick_sample(model.with_parameters(P=30), data, CASES, priors, "poisson", 0)
    assert posterior.draws["P"].median() == pytest.approx(9, rel=0.002)


def with_feature(feature):
    model = sir(N=1e5, i0=50, sigma=0.4, tau=5, gamma=0)
    if feature == "doses":
        graph = nx.DiGraph(model.graph)
        graph.add_edge("S", "V", count=fc.Schedule({0: 0, 10: 1500}))
        return fc.Model(graph, model.parameters)
    if feature == "max":
        return sir(N=1e5, i0=50, sigma="b * max(0.6, 1 - t / 47.3)", b=0.4, tau=5, gamma=0)
    if feature == "moves":
        moves = {("a", "b"): 0.02, ("b", "a"): 0.01}
        return fc.stratify(
            model, ["a", "b"], np.eye(2), {"N": [1e5] * 2, "i0": [50, 5]}, moves=moves
        )
    if feature == "operator":
        return fc.ad_hoc(model, fc.operators.AtanganaBaleanu(0.95))
    steps = fc.Schedule({0: 0.4, "day": 0.25})
    return sir(N=1e5, i0=50, sigma=steps, day=20.4, tau=5, gamma=0)


@both
@pytest.mark.parametrize("feature", ["doses", "max", "moves", "operator", "date"])
def test_a_model_with_a_feature_stays_on_the_grid(call, feature, monkeypatch):
    model = with_feature(feature)
    counts = np.random.default_rng(0).poisson(fc.solve(model, 60).flow("S", "I")[1:])
    free = {"day": (5, 40)} if feature == "date" else {"tau": (2, 10)}
    methods, solve = set(), SolutionMap.__call__

    def recorded(solver, values):
        methods.add(solver.method)
        return solve(solver, values)

    monkeypatch.setattr(SolutionMap, "__call__", recorded)
    data = pd.Series(counts, range(1, 61))
    result, said = everything_said(call, model, data, CASES, free, "poisson", 0)
    assert (said, methods) == ([], {"grid"})
    found = result.parameters if call is fc.fit else result.draws.median()
    assert dict(found) == pytest.approx({name: model.parameters[name] for name in free}, rel=0.02)
