"""The constructive form of a classic model."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp.models import caputo_sir, ml_sir, sir
from fracomp.plugins import Gamma

TIMES = np.arange(61.0)
RELAXED = 0.386948578618976846
"""E_0.8(-1), by mpmath."""


def assert_same_curves(model, other, t=TIMES):
    found, expected = (fc.solve(one, t, rtol=1e-8) for one in (model, other))
    for name in model.compartments:
        for group in model.groups or [None]:
            size = np.abs(expected[name, group]).max()
            assert found[name, group] == pytest.approx(expected[name, group], abs=1e-6 * size)


def seiard():
    equations = {
        "S": "-b * S * (I + eta * A) / N + w * R",
        "E": "b * S * (I + eta * A) / N - k * E",
        "I": "p * k * E - g * I - d * I",
        "A": "(1 - p) * k * E - g * A",
        "R": "g * I + g * A - w * R",
        "D": "d * I",
    }
    values = dict(b=0.6, eta=0.5, N=1000, k=0.3, p=0.6, g=0.2, d=0.01, w=0.02)
    return fc.from_equations(equations, {"S": 990, "I": 10}, values, infected=["E", "I", "A"])


def by_age():
    """The stays differ by group, so each scale belongs to the group that transmits."""
    values = {"N": [4e5, 6e5], "i0": [100, 0], "tau": [3, 9]}
    return fc.stratify(sir(), ["young", "old"], [[1, 0.3], [0.2, 0.6]], values)


def parallel():
    graph = nx.MultiDiGraph()
    graph.add_node("S", initial=990)
    graph.add_node("I", initial=10)
    graph.add_edge("S", "I", rate=5e-4, infectivity={"I": fc.Schedule({0: 1, 20: 0.5})})
    graph.add_edge("I", "R", rate=0.1)
    graph.add_edge("I", "R", kernel=fc.Exponential(mean=20))
    return fc.Model(graph)


def dated():
    return sir(i0=100, sigma=fc.Schedule({"2020-03-01": 0.5, "2020-03-20": 0.2})).with_start(
        "2020-03-01"
    )


def lagged():
    equations = {"S": "-b * S * I(t - 2)", "I": "b * S * I(t - 2) - g * I", "R": "g * I"}
    return fc.from_equations(equations, {"S": 0.99, "I": 0.01}, dict(b=0.5, g=0.2), infected=["I"])


def drug(**more):
    graph = nx.DiGraph()
    graph.add_node("blood", initial=1)
    graph.add_edge("blood", "urine", rate=0.3)
    graph.add_edge("blood", "bile", rate="k")
    graph.add_edge("urine", "out", **more or {"rate": "0 * t"})
    return fc.Model(graph, k=0.2)


@pytest.mark.parametrize("beta", [None, 1])
def test_the_classic_sir_becomes_the_mittag_leffler_sir(beta):
    model = fc.constructive(sir(sigma=3 / 7, tau=7, gamma=0.001), 0.8, beta)
    expected = ml_sir(omega=3, alpha=0.8, beta=beta or 0.8, tau=7, gamma=0.001)
    assert_same_curves(model, expected, 200)


@pytest.mark.parametrize("make", [seiard, by_age, parallel, dated, lagged, drug])
def test_at_order_1_it_is_the_model_itself(make):
    assert_same_curves(fc.constructive(make(), 1), make())


@pytest.mark.parametrize("make", [seiard, by_age, parallel])
def test_r0_is_kept_where_nobody_dies(make):
    assert fc.r0(fc.constructive(make(), 0.7)) == pytest.approx(fc.r0(make()), rel=1e-9)
    assert fc.r0(fc.constructive(make(), 0.7, beta=1)) == np.inf


@pytest.mark.parametrize("make", [seiard, by_age, parallel, dated])
def test_it_goes_through_a_file_and_a_pickle(make, tmp_path):
    model = fc.constructive(make(), 0.8)
    model.save(tmp_path / "model.toml")
    for other in (fc.load(tmp_path / "model.toml"), pickle.loads(pickle.dumps(model))):
        assert other.start == make().start
        assert_same_curves(other, model)


def test_rates_share_one_stay_which_follows_their_parameters():
    model = fc.constructive(drug(), 0.8).with_parameters(k=0.1)
    assert "beta" not in model.parameters
    solution = fc.solve(model, [1 / 0.4])
    assert solution["blood"] == pytest.approx(RELAXED, abs=1e-6)
    assert solution["bile"] == pytest.approx((1 - RELAXED) / 4, abs=1e-6)


def test_groups_may_come_before_or_after():
    values = {"N": [4e5, 6e5], "i0": [100, 0], "tau": [3, 9]}
    after = fc.stratify(
        fc.constructive(sir(), 0.8), ["young", "old"], [[1, 0.3], [0.2, 0.6]], values
    )
    assert_same_curves(after, fc.constructive(by_age(), 0.8))


def test_which_edges_become_stays():
    def stays(**options):
        graph = fc.constructive(seiard(), 0.8, **options).graph
        return {u + v for u, v, kernel in graph.edges(data="kernel") if kernel}

    branch = fc.constructive(seiard(), 0.8).graph.edges["E", "I"]
    assert (branch["kernel"].tau, branch["probability"]) == ("1 / k", "p")
    assert stays() == {"EI", "EA", "IR", "ID", "AR"}
    assert stays(edges=[("I", "R"), ("R", "S")]) == {"IR", "RS"}


def test_the_orders_are_parameters():
    taken = fc.constructive(sir(sigma="beta", beta=0.5), 0.8, 0.9).parameters
    assert (taken["beta"], taken["caputo_beta"]) == (0.5, 0.9)
    each = fc.constructive(seiard(), {"E": 1, "I": 0.7, "A": 0.9})
    assert each.parameters["alpha_I"] == 0.7 and each.parameters["beta_A"] == "alpha_A"
    assert fc.r0(each) == pytest.approx(fc.r0(seiard()))


def test_a_fit_finds_the_order():
    cases = fc.solve(ml_sir(i0=100, omega=3.5, alpha=0.7, beta=0.7, gamma=0), TIMES)["I"]
    data, model = pd.DataFrame({"I": cases}, TIMES), fc.constructive(sir(i0=100), 0.9)
    fit = fc.fit(model, data, {"I": "I"}, {"alpha": (0.5, 1)})
    assert fit.parameters["alpha"] == pytest.approx(0.7, abs=1e-4)


def test_an_infection_in_a_rate_goes_on_reading_the_head_count():
    with pytest.warns(fc.FracompWarning, match="as at beta=1"):
        model = fc.constructive(lagged(), 0.8)
    graph = nx.DiGraph()
    graph.add_node("S", initial=0.99)
    graph.add_node("I", initial=0.01)
    graph.add_edge("S", "I", rate="0.5 * lag(I, 2)")
    graph.add_edge("I", "R", kernel=fc.MittagLeffler(0.8, 5))
    assert_same_curves(model, fc.Model(graph))


def without_recovered():
    return fc.from_equations({"S": "-S * I", "I": "S * I - I"}, {"S": 2, "I": 1}, infected=["I"])


def with_clock():
    graph = drug().graph
    graph.add_edge("blood", "fat", kernel=Gamma(2, 1))
    return fc.Model(graph, k=0.2)


@pytest.mark.parametrize(
    ("make", "options", "words"),
    [
        (caputo_sir, {}, "An ad hoc model has no constructive form"),
        (ml_sir, {}, "'I' -> 'R' has a waiting time already"),
        (with_clock, {}, "'blood' has a waiting time already"),
        (without_recovered, {}, "Add a compartment for those who leave"),
        (lambda: fc.from_equations({"x": "y", "y": "-x"}, {"x": 1}), {}, "needs flows of people"),
        (lambda: sir(tau="7 + t"), {}, "has a rate that varies"),
        (lambda: drug(rate="k - 0.2"), {}, "out of 'urine' sum to 0"),
        (sir, {"edges": [("S", "I")]}, "is an infection"),
        (sir, {"edges": [("I", "S")]}, "no edge 'I' -> 'S'"),
        (sir, {"edges": ("I", "R")}, "no list of pairs"),
        (sir, {"beta": 0.5}, "below alpha"),
        (drug, {"beta": 0.9}, "would change nothing"),
        (seiard, {"alpha": {"I": 0.8}}, "those that need one"),
    ],
)
def test_refusals(make, options, words):
    with pytest.raises(fc.ModelError, match=words):
        fc.constructive(make(), **{"alpha": 0.8} | options)
