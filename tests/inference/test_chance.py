"""Chance in transmission, in fits and in posteriors."""

import pickle
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fracomp as fc
from fracomp.models import sir
from fracomp.operators import Caputo
from tests.benchmarks.chance import R0, estimate, model_of, outbreaks

CASES, FREE = fc.Flow("S", "I"), {"sigma": (0.1, 2)}
QUICK = dict(loss="poisson", start=0, method="laplace", draws=100, chains=1)
pytestmark = pytest.mark.filterwarnings("ignore:The posterior is far from normal")


def village(size=300, i0=1):
    return sir(N=size, i0=i0, sigma=0.5, tau=4, gamma=0)


def reports(model, days=60, scale=1):
    means = scale * fc.solve(model, days).flow("S", "I")
    return pd.Series(np.random.default_rng(0).poisson(means), name="cases")


def width(fit, **options):
    low, high = fit.intervals(**options)["sigma"]
    return high - low


@pytest.fixture(scope="module")
def both_fits():
    arguments = village(), reports(village()), CASES, FREE, "poisson"
    return [fc.fit(*arguments, initial={}, chance=chance) for chance in (False, "auto")]


@pytest.mark.parametrize("method", ["fit", "laplace"])
def test_intervals_hold_r0_in_exact_simulations_from_one_case(method):
    model, held = model_of("gamma", 300), {False: 0, "auto": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fc.FracompWarning)
        for table in outbreaks(model, 300, 8):
            for chance in held:
                *_, low, high = estimate(method, model, *table, chance)
                held[chance] += low < R0 < high
    assert held["auto"] >= 7
    assert held[False] <= 4


@pytest.mark.parametrize(
    ("size", "i0", "free", "counted"),
    [
        (120, 1, {}, True),
        (500, 20, {"i0": (1, 100)}, True),
        (1e5, 1, {}, True),
        (1e5, 1, {"i0": (0.1, 100)}, False),
        (1e5, 100, {}, False),
    ],
)
def test_it_is_counted_where_few_are_infected(size, i0, free, counted):
    model = village(size, i0)
    fit = fc.fit(model, reports(model, 80), CASES, FREE | free, "poisson", initial={})
    assert fit.chance is counted
    assert ("chance in transmission" in fit.summary(None)) is counted


def test_a_model_in_shares_has_none():
    model = village(1, 1e-3)
    arguments = model, reports(model, scale=1000), fc.Flow("S", "I", scale=1000), FREE, "poisson"
    assert not fc.fit(*arguments, initial={}).chance
    with pytest.raises(fc.ModelError, match="in shares"):
        fc.fit(*arguments, initial={}, chance=True)


def test_it_is_refused_without_an_infection_or_for_another_word():
    graph = nx.DiGraph([("A", "B", {"rate": "k"})])
    graph.add_node("A", initial=30)
    arguments = fc.Model(graph, k=0.2), pd.Series([30, 22, 19, 15, 14], name="A"), "A"
    for call in (fc.fit, fc.sample):
        options = QUICK if call is fc.sample else {}
        with pytest.raises(fc.ModelError, match="no edge has an infectivity"):
            call(*arguments, {"k": (0.01, 1)}, **options, chance=True)
        with pytest.raises(fc.ModelError, match="no chance='yes'"):
            call(*arguments, {"k": (0.01, 1)}, **options, chance="yes")


def test_a_fit_keeps_its_estimate_and_widens_both_intervals_alike(both_fits):
    plain, lucky = both_fits
    assert (lucky.parameters, lucky.loss, lucky.aic) == (plain.parameters, plain.loss, plain.aic)
    ratio = width(lucky, method="laplace") / width(plain, method="laplace")
    assert ratio > 2
    assert width(lucky) / width(plain) == pytest.approx(ratio)


def test_the_variance_of_a_growth_rate_is_that_of_a_pure_birth_process():
    """A Yule process from n people grows by the factor W e^(rt), and W has the variance 1 / n.

    Nobody recovers, so all cases are alike. Three exact counts at one time give r = log(I / n) / t.
    """
    graph = nx.DiGraph([("S", "I", {"rate": "sigma / 1e9", "infectivity": {"I": 1}})])
    nx.set_node_attributes(graph, {"S": 1e9, "I": 400}, "initial")
    late = 400 * np.exp(0.5 * 16)
    data = pd.DataFrame(
        dict(zip("abc", late * np.array([[0.999], [1], [1.001]]), strict=True)), [16]
    )
    arguments = fc.Model(graph, sigma=0.4), data.round(), dict.fromkeys("abc", "I"), FREE, "poisson"
    fit = fc.fit(*arguments, start=0, initial={}, chance=True)
    sd = width(fit, method="laplace") / (2 * stats.norm.ppf(0.975))
    assert sd == pytest.approx(np.sqrt(1 / 400) / 16, rel=0.03)


def test_a_fits_bands_widen_about_the_same_curve(both_fits):
    plain, lucky = (fit.forecast(70) for fit in both_fits)
    assert lucky["cases"].equals(plain["cases"])
    widths = [(table["cases high"] - table["cases low"]).sum() for table in (plain, lucky)]
    assert 1.1 * widths[0] < widths[1] < 3 * widths[0]
    assert pickle.loads(pickle.dumps(both_fits[1])).forecast(70).equals(lucky)


def test_a_posterior_hides_its_luck_and_carries_it_on():
    priors = {"sigma": fc.RandomWalk(stats.lognorm(0.3, scale=0.5), every=10, sd=0.02)}
    posterior = fc.sample(village(), reports(village(), 20), CASES, priors, **QUICK)
    assert posterior.chance
    assert list(posterior.summary().index) == list(posterior.draws) == ["sigma@0", "sigma@10"]
    short, long = (posterior.trajectories(end, noise=False) for end in (30, 40))
    assert long[short.columns].to_numpy() == pytest.approx(short.to_numpy(), rel=1e-3)
    # Without new luck, a draw's curve would be smooth past the data.
    assert np.log(long.loc[:, 22:29]).diff(axis=1).diff(axis=1).abs().max(axis=1).median() > 0.2
    # R(t) is an expected number: at the start it is sigma × tau × S / N.
    start = posterior.reproduction_number([0], 0.5)["value"].item()
    assert start == pytest.approx(4 * 299 / 300 * posterior.draws["sigma@0"].median(), rel=0.01)


@pytest.mark.parametrize("units", ["naive", "power", "time_constant"])
def test_an_ad_hoc_model_of_order_one_has_the_chance_of_the_classic(both_fits, units):
    model = fc.ad_hoc(village(), Caputo(1.0), units=units)
    fit = fc.fit(model, reports(village()), CASES, FREE, "poisson", initial={})
    expected = width(both_fits[1], method="laplace")
    assert width(fit, method="laplace") == pytest.approx(expected, rel=0.01)


def test_groups_that_do_not_mix_have_their_own_luck(both_fits):
    """Two like outbreaks halve the variance of the estimate."""
    model = fc.stratify(village(), ["a", "b"], None, {"N": [300, 300], "i0": [1, 1]})
    data = pd.DataFrame(dict.fromkeys("ab", reports(village())))
    observe = {group: fc.Flow("S", "I", group=group) for group in "ab"}
    fit = fc.fit(model, data, observe, FREE, "poisson", initial={})
    expected = width(both_fits[1], method="laplace") / np.sqrt(2)
    assert width(fit, method="laplace") == pytest.approx(expected, rel=0.01)
