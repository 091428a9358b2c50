"""Pooled priors and walks by group, against the closed forms of normal hierarchies.

In each model a column measures a parameter itself, with lognormal noise. So the logarithms of the
data are normal about those of the parameter's values.
"""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fracomp as fc
from fracomp.models import sir

GROUPS = list("abcde")
LOGS = np.array([-0.9, -0.1, 0.2, 0.5, 1.1])
TIMES = np.array([0.5, 1.5, 2.5, 3.5])


def model_of(groups, **parameters):
    graph = nx.DiGraph()
    graph.add_node("A", initial="one")
    graph.add_edge("A", "B", rate="0 * x")
    return fc.stratify(fc.Model(graph, one=1, x=0.5), groups, parameters={"one": 1, **parameters})


def sample(prior, logs, noise, **options):
    """``logs`` has a row for each time, and a column for each group."""
    groups = GROUPS[: logs.shape[1]]
    data = pd.DataFrame(np.exp(logs), TIMES[: len(logs)], groups)
    observe = {group: ("x * A", group) for group in groups}
    priors = {"x": prior, "sd": noise}
    return fc.sample(model_of(groups), data, observe, priors, "lognormal", 0, **options)


def assert_normal(draws, mean, covariance, effective):
    spread = np.sqrt(covariance.diagonal())
    assert (draws.mean(axis=0) - mean) / spread == pytest.approx(0, abs=4.5 / effective**0.5)
    found = np.cov(draws.T) / np.outer(spread, spread)
    assert found == pytest.approx(covariance / np.outer(spread, spread), abs=6 / effective**0.5)


def conditioned(mean, covariance, seen, values, noise):
    """A normal vector's mean and covariance, given noisy values of its entries ``seen``."""
    total = covariance[np.ix_(seen, seen)] + noise**2 * np.eye(len(seen))
    gain = np.linalg.solve(total, covariance[seen]).T
    return mean + gain @ (values - mean[seen]), covariance - gain @ covariance[seen]


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_a_pooled_posterior_is_that_of_a_normal_hierarchy(method):
    prior = fc.Pooled(stats.lognorm(0.7, scale=2), 0.4)
    posterior = sample(prior, LOGS[None], 0.3, method=method, chains=2, tune=100)
    names = [f"x[{group}]" for group in GROUPS] + ["x.centre"]
    assert list(posterior.draws) == names
    covariance = 0.7**2 + np.diag([0.4**2] * 5 + [0])
    exact = conditioned(np.full(6, np.log(2)), covariance, np.arange(5), LOGS, 0.3)
    assert_normal(np.log(posterior.draws.to_numpy()), *exact, effective=1500)


@pytest.mark.parametrize(
    ("logs", "noise"),
    [(LOGS, 0.005), (LOGS / 10, 0.5)],
    ids=["the data fixes each group", "the data allows an sd of 0"],
)
def test_nuts_matches_quadrature_over_a_flat_centre_and_a_free_sd(logs, noise):
    """The first would be a curved ridge, and the second a funnel."""
    centre, sd = np.meshgrid(np.arange(0.105, 6, 0.01), np.arange(0.002, 3, 0.004), sparse=True)
    spread = np.hypot(sd, noise)
    weights = np.exp(sum(stats.norm.logpdf(y, np.log(centre), spread) for y in logs))
    weights *= stats.halfnorm.pdf(sd, scale=0.6)
    weights /= weights.sum()
    prior = fc.Pooled((0.1, 6), stats.halfnorm(scale=0.6))
    posterior = sample(prior, logs[None], noise, chains=2, tune=150, target_accept=0.9)
    assert not posterior.warnings
    summary = posterior.summary()
    assert summary["ess"].min() > 400
    for name, values in {"x.centre": centre, "x.sd": sd}.items():
        for level in (0.05, 0.5, 0.95):
            below = (weights * (values < posterior.draws[name].quantile(level))).sum()
            error = (level * (1 - level) / summary["ess"][name]) ** 0.5
            assert below == pytest.approx(level, abs=5 * error)
    shrunk = (sd**2 * logs[0] + noise**2 * np.log(centre)) / spread**2
    first = np.log(posterior.draws["x[a]"])
    assert first.mean() == pytest.approx((weights * shrunk).sum(), abs=first.std() / 5)


def test_two_pools_that_trade_off_make_no_funnel():
    """The data sees only the product, so each ``sd`` may be near 0."""
    data = pd.DataFrame([np.exp(LOGS / 4)], [1], GROUPS)
    observe = {group: ("x * y * A", group) for group in GROUPS}
    spread = stats.halfnorm(scale=0.3)
    priors = {"x": fc.Pooled(1, spread), "y": fc.Pooled(1, spread), "sd": 0.15}
    options = dict(chains=2, tune=150, target_accept=0.9)
    posterior = fc.sample(model_of(GROUPS), data, observe, priors, "lognormal", 0, **options)
    assert not posterior.warnings
    x, y = np.meshgrid(*[np.arange(0.001, 1.5, 0.002)] * 2, sparse=True)
    total = np.sqrt(x**2 + y**2 + 0.15**2)
    weights = np.exp(sum(stats.norm.logpdf(own, 0, total) for own in LOGS / 4))
    weights *= spread.pdf(x) * spread.pdf(y)
    for name in ("x.sd", "y.sd"):
        for level in (0.05, 0.5, 0.95):
            below = (weights * (x < posterior.draws[name].quantile(level))).sum() / weights.sum()
            assert below == pytest.approx(level, abs=5 * (level * (1 - level) / 700) ** 0.5)


def test_laplace_keeps_groups_as_narrow_as_the_data_does_under_a_flat_centre():
    posterior = sample(fc.Pooled((0.1, 6), 0.8), LOGS[None], 0.005, method="laplace", draws=250)
    entries = np.log(posterior.draws.to_numpy()[:, :5])
    assert_normal(entries, LOGS, 0.005**2 * np.eye(5), effective=1000)


def test_with_a_ceiling_it_is_the_log_odds_that_are_normal():
    posterior = sample(fc.Pooled(1.5, 0.7, upper=2), LOGS[None], 1e3, method="laplace", draws=250)
    odds = special.logit(posterior.draws.to_numpy() / 2)
    assert_normal(odds, np.full(5, np.log(3)), 0.7**2 * np.eye(5), effective=1000)


@pytest.mark.parametrize(("method", "persistence"), [("nuts", 1), ("laplace", 0.6)])
def test_walks_by_group_and_their_forecasts_are_those_of_a_normal_process(method, persistence):
    logs = np.array([[0.1, -0.4], [0.5, -0.3], [0.4, -0.9]])
    walk = fc.RandomWalk(stats.lognorm(0.5), 1, 0.2, persistence, group_sd=0.3)
    posterior = sample(walk, logs, 0.25, method=method, chains=2, draws=400, tune=100)
    kept = np.tril(float(persistence) ** np.subtract.outer(np.arange(5), np.arange(5)))
    shared = 0.5**2 + 0.2**2 * kept[:, 1:] @ kept[:, 1:].T
    covariance = np.kron(shared, np.ones((2, 2))) + np.kron(0.3**2 * kept @ kept.T, np.eye(2))
    exact = conditioned(np.zeros(10), covariance, np.arange(6), logs.ravel(), 0.25)

    posterior = pickle.loads(pickle.dumps(posterior))
    levels = posterior.draws[[f"x[{group}]@{time}" for time in range(3) for group in "ab"]]
    paths = [posterior.trajectories([3.5, 4.5], group, noise=False) for group in "ab"]
    ahead = np.stack(paths, axis=2).reshape(len(levels), 4)
    assert_normal(np.log(np.hstack([levels, ahead])), *exact, effective=600)
    assert "x@2" in posterior.draws


def test_the_size_of_the_groups_own_steps_is_learnt():
    logs = 0.3 * np.random.default_rng(0).standard_normal((4, 5)).cumsum(axis=0)
    walk = fc.RandomWalk(1, 1, 0.1, group_sd=(0, 1))
    draws = sample(walk, logs, 0.1, chains=2, draws=300, tune=100).draws["walk_group_sd[x]"]
    steps, sizes = np.minimum.outer(np.arange(4), np.arange(4)), np.arange(0.0025, 1, 0.005)
    others = np.kron(0.1**2 * steps, np.ones((5, 5))) + 0.1**2 * np.eye(20)
    own = np.kron(steps + 1, np.eye(5))
    weights = [stats.multivariate_normal.pdf(logs.ravel(), cov=others + s * s * own) for s in sizes]
    assert draws.mean() == pytest.approx(np.average(sizes, weights=weights), abs=draws.std() / 4)


def test_a_parameter_that_goes_by_one_stratification_is_pooled_over_that_one():
    model = fc.stratify(model_of(["a", "b"], x=[1, 2]), ["north", "south"], parameters={"one": 1})
    data = pd.DataFrame({"a": [2.0], "b": [6.0]}, [1])
    observe = {"a": ("x * A", "a"), "b": ("x * A", "b")}
    priors = {"x": fc.Pooled(1, 1), "sd": 0.001}
    posterior = fc.sample(model, data, observe, priors, "lognormal", 0, "laplace", 10)
    assert dict(posterior.draws.mean()) == pytest.approx({"x[a]": 1, "x[b]": 3}, rel=0.01)


def test_the_order_of_an_ad_hoc_model_is_pooled_by_group_and_not_by_compartment():
    graph = nx.DiGraph()
    graph.add_node("A", initial="one")
    graph.add_edge("A", "B", rate=1)
    model = fc.caputo(fc.stratify(fc.Model(graph, one=1), ["a", "b"], parameters={"one": 1}), 0.7)
    # E_α(−t^α) is erfcx(√t) at α = 1/2, and for α = 0.8 its series converges quickly.
    powers = np.arange(80)[:, None]
    series = ((-(TIMES**0.8)) ** powers * special.rgamma(0.8 * powers + 1)).sum(axis=0)
    data = pd.DataFrame({"a": special.erfcx(TIMES**0.5), "b": series}, TIMES)
    priors = {"alpha": fc.Pooled((0.3, 1), 1, upper=1), "sd": 0.005}
    observe = {"a": "A[a]", "b": "A[b]"}
    draws = fc.sample(model, data, observe, priors, "lognormal", 0, "laplace", 10).draws
    assert list(draws[["alpha[a]", "alpha[b]"]].mean()) == pytest.approx([0.5, 0.8], abs=0.005)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fc.Pooled(-1, 1), "centre of a Pooled"),
        (lambda: fc.Pooled(2, 1, upper=1), "below 1"),
        (lambda: fc.Pooled(1, 0), "sd of a Pooled"),
        (lambda: fc.Pooled(1, 1, upper="one"), "upper='one'"),
        (lambda: fc.RandomWalk(1, group_sd=-1), "group_sd of a RandomWalk"),
    ],
    ids=["centre", "centre above upper", "sd", "upper", "group_sd"],
)
def test_a_wrong_field_is_refused(make, message):
    with pytest.raises(fc.ModelError, match=message):
        make()


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"x[0]": fc.Pooled(1, 1)}, "whole parameter"),
        ({"x": fc.Pooled(1, 1), "x[0]": (0, 1)}, "Both 'x' and"),
        ({"one": fc.Pooled(1, 1)}, "would erase"),
        ({"x": fc.RandomWalk(1, every=0.01, group_sd=1)}, "limit is 5,000"),
    ],
    ids=["an entry", "twice", "a formula", "too many levels"],
)
def test_what_cannot_go_by_group_is_refused(priors, message):
    model, data = (
        model_of(list(map(str, range(60))), one="2 * y", y=1),
        pd.DataFrame({"y": [1.0]}, [1]),
    )
    with pytest.raises(fc.FracompError, match=message):
        fc.sample(model, data, {"y": "A"}, priors, "lognormal", 0, "laplace")


@pytest.mark.parametrize(
    "prior", [fc.Pooled(1, 1), fc.RandomWalk(1, group_sd=1)], ids=["pooled", "walk"]
)
def test_a_model_with_no_groups_is_refused(prior):
    with pytest.raises(fc.ModelError, match="has no groups"):
        fc.sample(sir(), pd.DataFrame({"I": [1]}, [1]), priors={"sigma": prior}, start=0)
