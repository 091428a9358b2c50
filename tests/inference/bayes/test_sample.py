"""Posteriors against quadrature and closed forms, and what sampling warns of and refuses."""

import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import fracomp as fc
from fracomp.inference.bayes import nuts
from fracomp.inference.bayes import sample as sampling
from fracomp.inference.bayes.target import Target
from fracomp.models import ml_sir, sir
from fracomp.parallel import processes
from tests.marks import slow
from tests.realistic_models import weekly

DAYS = np.arange(1, 9)
COUNTS = pd.DataFrame({"left": [15, 9, 10, 4, 5, 1, 2, 0]}, DAYS)
QUICK = dict(method="laplace", draws=50)
SHORT = dict(draws=60, tune=30, chains=2)


def decay(**parameters):
    graph = nx.DiGraph()
    graph.add_node("A", initial="n")
    graph.add_edge("A", "B", rate="k")
    return fc.Model(graph, {"n": 20, "k": 0.3, **parameters})


def sample(priors, data=COUNTS, model=None, **options):
    options = {"loss": "poisson", "start": 0, **options}
    return fc.sample(model or decay(), data, {"left": "A"}, priors, **options)


@pytest.mark.parametrize(
    "priors",
    [
        {"n": stats.lognorm(0.5, scale=12), "k": (0.25, 1)},
        *slow([{"n": (5, 25), "k": (0.25, 1)}]),
        *slow([{"n": stats.lognorm(0.5, scale=12), "k": stats.gamma(2, scale=0.1)}]),
        *slow([{"n": stats.norm(10, 15), "k": stats.beta(2, 2)}]),
    ],
    ids=["one of each", "bounds", "unbounded", "cut at 0"],
)
def test_nuts_matches_quadrature(priors):
    axes = {"n": np.linspace(0, 60, 1201)[1:] - 0.025, "k": np.linspace(0, 1, 1001)[1:] - 5e-4}
    n, k = np.meshgrid(*axes.values(), indexing="ij", sparse=True)
    logs = sum(stats.poisson.logpmf(y, n * np.exp(-k * day)) for day, y in COUNTS["left"].items())
    for values, own in zip((n, k), priors.values(), strict=True):
        logs += (stats.uniform(own[0], own[1] - own[0]) if type(own) is tuple else own).logpdf(
            values
        )
    weights = np.exp(logs - logs.max())
    posterior = sample(priors, draws=1000, chains=2, tune=100, target_accept=0.9)
    for axis, (name, values) in enumerate(axes.items()):
        mass = weights.sum(axis=1 - axis) / weights.sum()
        row, draws = posterior.summary().loc[name], posterior.draws[name]
        assert row["mean"] == pytest.approx(mass @ values, abs=4 * row["sd"] / row["ess"] ** 0.5)
        for level in (0.05, 0.5, 0.95):
            error = (level * (1 - level) / row["ess"]) ** 0.5
            assert mass[values < draws.quantile(level)].sum() == pytest.approx(level, abs=5 * error)
        assert row["r_hat"] < 1.02
    assert posterior.to_arviz().posterior["k"].shape == (2, 1000)


def test_laplace_is_exact_for_a_linear_model_with_normal_noise():
    shape = np.exp(-0.3 * DAYS)
    variance = 1 / (1 / 3**2 + shape @ shape / 2**2)
    mean = variance * (25 / 3**2 + shape @ COUNTS["left"] / 2**2)
    priors = {"n": stats.norm(25, 3), "sd": 2}
    posterior = sample(priors, loss="squares", method="laplace")
    row = posterior.summary().loc["n"]
    assert row["mean"] == pytest.approx(mean, abs=4 * (variance / 4000) ** 0.5)
    assert row["sd"] == pytest.approx(variance**0.5, rel=0.05)
    assert row[["ess", "r_hat"]].isna().all()
    found = posterior.forecast([2], [0.1, 0.9])["value"]
    expected = stats.norm(mean * shape[1], (variance * shape[1] ** 2 + 4) ** 0.5).ppf([0.1, 0.9])
    assert list(found) == pytest.approx(expected, abs=0.25)


def test_the_density_of_the_sampler_has_its_own_gradient():
    """With a walk of free sd and level, two ordered orders, a weekday effect and noise."""
    model = ml_sir(N=1e5, i0=200, gamma=0)
    cases = fc.solve(model, 21).flow("S", "I")[1:]
    data = pd.DataFrame({"cases": np.random.default_rng(0).poisson(cases)}, range(1, 22))
    positive = stats.lognorm(0.4, scale=3)
    walk = fc.RandomWalk(positive, sd=stats.halfnorm(scale=0.2), persistence=0.7, level=positive)
    share = fc.RandomWalk((0.3, 1), every=10, upper=1)
    priors = {"omega": walk, "alpha": (0.4, 1), "beta": stats.beta(5, 2), "share": share}
    observe = {"cases": fc.Flow("S", "I", scale="share", weekday=True)}
    target = Target(model, data, observe, priors, "negative_binomial", 0, None, 1e-5)
    density = sampling.approximation(target, 0)[0]
    point, direction = np.random.default_rng(1).normal(size=(2, density.size)) / 3
    ahead, behind = (density(point + step * direction)[0] for step in (1e-5, -1e-5))
    assert density(point)[1] @ direction == pytest.approx((ahead - behind) / 2e-5, rel=1e-4)


@pytest.mark.filterwarnings("ignore:The posterior is far from normal")
def test_orders_keep_their_order():
    """The truth is on the edge alpha = beta, where a normal approximation is rightly doubted."""
    model = ml_sir(N=1e4, i0=10, gamma=0, alpha=0.8, beta=0.8)
    data = fc.solve(model, range(10, 100, 10)).to_frame().round()
    priors = {"alpha": (0.5, 1), "beta": (0.5, 1)}
    draws = fc.sample(model, data, {"I": "I"}, priors, "poisson", 0, **QUICK).draws
    assert (draws["alpha"] <= draws["beta"]).all()
    assert list(draws.median()) == pytest.approx([0.8, 0.8], abs=0.02)


def test_a_walk_that_the_data_does_not_see_is_its_prior():
    """log(x / 2) starts at log 2 and is halved at each step, with noise of 0.2."""
    walk = fc.RandomWalk(4, every=2, sd=0.2, persistence=0.5, level=2)
    observe = {"left": "A", "probe": "x"}
    data = COUNTS.assign(probe=[4] + [np.nan] * 7)
    priors = {"k": (0, 1), "x": walk}
    posterior = fc.sample(decay(), data, observe, priors, "poisson", 0, "laplace", draws=500)
    within = np.log(posterior.draws[["x@2", "x@6"]] / 2)
    beyond = np.log(posterior.trajectories([13], "probe", noise=False) / 2)
    for steps, found in zip((1, 3, 6), np.hstack([within, beyond]).T, strict=True):
        assert found.mean() == pytest.approx(np.log(2) / 2**steps, abs=0.02)
        assert found.std() == pytest.approx(0.2 * np.sqrt((1 - 0.25**steps) / 0.75), rel=0.06)


def test_two_free_sds_match_the_marginal_of_a_normal_hierarchy():
    """Each walk's logarithm is seen with normal noise, so its levels can be integrated out."""
    rng, days, sds = np.random.default_rng(0), np.arange(12.0), np.linspace(0, 1.5, 600)
    logs = {name: rng.normal(0, sd, 12).cumsum() for name, sd in (("a", 0.05), ("b", 0.4))}
    data = pd.DataFrame({name: own - own[0] + rng.normal(0, 0.1, 12) for name, own in logs.items()})
    prior = stats.halfnorm(scale=0.3)
    priors = dict.fromkeys("ab", fc.RandomWalk(1, every=1, sd=prior)) | {"sd": 0.1}
    observe = {name: f"log({name})" for name in "ab"}
    posterior = fc.sample(decay(), data, observe, priors, "squares", 0, chains=2, draws=2500)
    assert not posterior.to_arviz().sample_stats["diverging"].any()
    for name in "ab":
        covariances = (sd**2 * np.minimum.outer(days, days) + np.eye(12) / 100 for sd in sds)
        weights = [stats.multivariate_normal.pdf(data[name], cov=own) for own in covariances]
        shares = integrate.cumulative_trapezoid(weights * prior.pdf(sds), sds, initial=0)
        found = np.interp(posterior.draws[f"walk_sd[{name}]"], sds, shares / shares[-1])
        assert np.quantile(found, [0.1, 0.5, 0.9]) == pytest.approx([0.1, 0.5, 0.9], abs=0.04)


@pytest.mark.parametrize("rtol", [None, 1e-5])
def test_the_density_is_one_compiled_call_on_steps_that_the_noise_allows(rtol):
    case = weekly()
    priors = {"beta": fc.RandomWalk((0.1, 1), sd=stats.halfnorm(scale=0.2))}
    model = case.model.with_parameters(beta=0.3)
    target = Target(model, case.data, case.observe, priors, case.loss, 0, None, rtol)
    density = sampling.approximation(target, 0)[0]
    assert not density.calls_python
    assert (density.predictor.solver.grid.h > 1) == (rtol is None)
    values = density.draw(np.random.default_rng(5).standard_normal(density.size))[1]
    levels = dict(zip(target.prior.names[:26], values, strict=False))
    tight = fc.solve(case.model.with_parameters(**levels), 182, "cohort", 1e-9).flow("S", "E")[1:]
    gaps = density.predictor(values[:26]).means - tight
    assert np.linalg.norm(gaps / np.sqrt(tight + tight**2 / values[26])) < 0.01


@pytest.mark.slow
def test_the_draws_are_the_same_wherever_the_chains_run(monkeypatch):
    def draws(**more):
        with warnings.catch_warnings(action="ignore", category=fc.FracompWarning):
            return sample({"k": (0, 1)}, draws=30, tune=50, chains=2, **more).draws

    here = draws()
    with ThreadPoolExecutor(1) as pool:
        assert draws(executor=pool).equals(here)
    assert not draws(seed=1).equals(here)
    monkeypatch.setattr(processes, "_WORTHWHILE", 0)
    assert draws().equals(here)


def test_arviz_takes_any_name():
    data = pd.DataFrame({"ill/day": COUNTS["left"], "ill_per_day": COUNTS["left"]})
    observe, model = dict.fromkeys(data, "A"), decay(n="draw", draw=20)
    with warnings.catch_warnings(action="ignore", category=fc.FracompWarning):
        posterior = fc.sample(model, data, observe, {"draw": (5, 50)}, start=0, **QUICK)
    found = posterior.to_arviz().posterior
    assert found["draw_"].shape == found["dispersion[ill_per_day]"].shape == (4, 50)
    draws = [found[name].to_numpy().ravel() for name in found.data_vars]
    assert np.array_equal(draws, posterior.draws.to_numpy().T)


@pytest.mark.parametrize("calls", [0, 50])
def test_an_error_inside_a_chain_is_raised_as_itself(calls):
    class Failing:
        size, left, calls_python = 1, calls + 3, True

        def __call__(self, point):
            self.left -= 1
            if self.left < 0:
                raise IndexError("A bug.")
            return -0.5 * float(point @ point), -point

    with pytest.raises(IndexError, match="A bug"):
        nuts.run_chains(Failing(), [1], None, draws=100, tune=100)


def test_a_posterior_pickles():
    posterior = sample({"k": (0, 1)}, **QUICK)
    assert pickle.loads(pickle.dumps(posterior)).forecast(10).equals(posterior.forecast(10))


def test_the_noise_does_not_take_the_name_of_a_parameter():
    posterior = sample({"n": (5, 50)}, model=decay(k="1 / sd", sd=3), loss="squares", **QUICK)
    assert list(posterior.draws) == ["n", "noise_sd"]


@pytest.mark.parametrize(
    ("priors", "options", "words"),
    [
        ({"k": (0, 1), "n": stats.lognorm(0.1, scale=400)}, QUICK, "tail of its prior"),
        (
            {"k": (0, 1), "n": (1, 99)},
            SHORT | {"target_accept": 0.02, "draws": 300},
            "diverged.*target_acc",
        ),
        ({"k": (0, 1), "n": (1, 99)}, SHORT | {"target_accept": 0.001}, "chains disagree"),
    ],
)
def test_doubts_are_warned_of_and_kept(priors, options, words):
    with warnings.catch_warnings(record=True, action="always") as said:
        posterior = sample(priors, **options)
    assert pd.Series(posterior.warnings).str.contains(words).any()
    assert set(posterior.warnings) <= {str(own.message) for own in said}


def test_a_second_mode_is_warned_of():
    counts = pd.DataFrame({"left": (2000 * np.exp(-0.3 * DAYS)).round()}, DAYS)
    with pytest.warns(fc.FracompWarning, match="second mode"):
        sample({"x": (-1, 1)}, counts, decay(k="x^2", x=1, n=2000), **QUICK)


def test_a_grid_that_is_too_coarse_for_the_draws_is_warned_of():
    model = sir(N=2e13, i0=2e7, sigma=4, tau=1)
    data = fc.solve(model, 20, rtol=1e-10).to_frame().iloc[1:].round()
    with warnings.catch_warnings(action="ignore", category=fc.FracompWarning):
        found = [
            fc.sample(model, data, {"I": "I"}, {"sigma": (1, 5)}, "poisson", 0, rtol=rtol, **QUICK)
            for rtol in (0.3, 1e-9)
        ]
    assert ["too coarse" in " ".join(own.warnings) for own in found] == [True, False]


def test_nuts_names_its_extra_and_laplace_needs_none(monkeypatch):
    for name in ("nutpie", "arviz"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(fc.FracompError, match=r"\.\[bayes\]"):
        sample({"k": (0, 1)})
    assert "Laplace" in str(sample({"k": (0, 1)}, **QUICK))


@pytest.mark.parametrize(
    ("priors", "options", "words"),
    [
        ({}, {}, "at least one"),
        ({"kk": (0, 1)}, {}, "kk"),
        ({"k": (1, 0)}, {}, "the lower first"),
        ({"k": (0, np.inf)}, {}, "no upper bound"),
        ({"k": 0.3}, {}, "set it in the model"),
        ({"k": stats.poisson(3)}, {}, "discrete"),
        ({"k": stats.gamma}, {}, "lacks its parameters"),
        ({"k": stats.gamma(-1)}, {}, "valid parameters"),
        ({"k": (-2, -1)}, {}, "prior|-1"),
        ({"k": (0, 1), "dispersion": (1, 9)}, {}, "noise does not have"),
        ({"n": fc.RandomWalk((1, 99), every=2)}, {}, "constant|vary|varies"),
        ({"k": fc.RandomWalk((0, 1), every=1e-4)}, {}, "limit is 1,000"),
        ({"k": (0, 1)}, {"method": "nut"}, "Did you mean 'nuts'"),
        ({"k": (0, 1)}, {"draws": 1e3}, "whole number"),
        ({"k": (0, 1)}, {"draws": 10**9}, "limit"),
    ],
)
def test_refusals(priors, options, words):
    with pytest.raises(fc.ModelError, match=words):
        sample(priors, **options)


@pytest.mark.parametrize(
    "options", [{"every": 0}, {"sd": -1}, {"persistence": 2}, {"level": (1, 2)}, {"upper": 0.1}]
)
def test_a_walk_that_is_not_valid(options):
    with pytest.raises(fc.ModelError, match="RandomWalk"):
        fc.RandomWalk(0.5, **options)
