"""Rates that are infinite for an instant, or that act only briefly."""

import math

import networkx as nx
import numpy as np
import pytest

import fracomp as fc
from fracomp.models import sir
from fracomp.plugins import LogNormal


def lone(**attributes):
    g = nx.DiGraph()
    g.add_node("y", **{"initial": 1} | attributes)
    return fc.Model(g)


@pytest.mark.parametrize(
    ("death", "exposure"),
    [
        (lambda t: 0.1 * t**-0.9 if t > 0 else 0, 1),
        (lambda t: 0.1 * t**-0.9, 1),
        ("0.1 * t^-0.9", 1),
        ("0.1 * (t + 1e-30)^-0.9", 1 - 1e-3),
        ("0.05 / t^0.95", 1),
        ("1 / sqrt(t)", 2),
        ("0.1 * (abs(t - 0.5) + 1e-40)^-0.1", 0.2 * 0.5**0.9 / 0.9),
    ],
)
def test_a_pole_with_an_integral_is_solved(death, exposure):
    solution = fc.solve(lone(death=death), 1)
    assert abs(solution["y"][-1] - math.exp(-exposure)) <= solution.error <= 1e-6


def test_a_pole_beside_a_stay():
    g = nx.DiGraph()
    g.add_node("A", initial=1, death="0.2 * t^-0.8")
    g.add_edge("A", "B", kernel=(stay := LogNormal(mean=2, sd=1)))
    solution = fc.solve(fc.Model(g), 4)
    exact = np.exp(-(solution.t**0.2)) * stay.survival(solution.t)
    assert solution["A"] == pytest.approx(exact, abs=1e-6)


def test_births_with_a_pole_under_an_operator():
    solution = fc.solve(fc.caputo(lone(initial=0, birth="t^-0.5"), 0.8), 2)
    exact = math.gamma(0.5) / math.gamma(1.3) * solution.t**0.3
    assert solution["y"] == pytest.approx(exact, abs=2e-6)


def test_individuals_feel_a_pole():
    left = fc.simulate(lone(initial=20_000, death="0.1 * t^-0.9"), 1, seed=1)["y"][..., -1]
    assert left == pytest.approx(20_000 / math.e, abs=4 * math.sqrt(20_000 * 0.233))


@pytest.mark.parametrize(
    "death",
    [lambda t: 1 / t if t > 0 else 0, "0.001 * t^-0.999", "0.1 * (abs(t - 0.5) + 1e-40)^-0.9"],
)
def test_a_pole_whose_integral_is_out_of_reach_is_refused(death):
    with pytest.raises(fc.FracompError, match=r"without bound|is inf"):
        fc.solve(lone(death=death), 1)


DAY = 1 / 365


@pytest.mark.parametrize("unit", [1e-3, 1, 365])
@pytest.mark.parametrize("end", [5, 10, 100])
def test_a_day_of_imports_is_found_in_any_unit(end, unit):
    def imports(t):
        return np.where((t >= 3.3 * unit) & (t < (3.3 + DAY) * unit), 10 / (DAY * unit), 0)

    assert fc.solve(lone(initial=0, birth=imports), [end * unit])["y"] == pytest.approx([10])


def test_those_imports_start_an_outbreak():
    def model(imports):
        g = sir(i0=0, gamma=0).graph
        g.nodes["I"]["birth"] = imports
        return fc.Model(g, sir(i0=0, gamma=0, sigma=150, tau=5 * DAY).parameters)

    exact = fc.solve(model(fc.Schedule({0: 0, 3.3: 3650, 3.3 + DAY: 0})), 10)["R"][-1]
    found = fc.solve(model(lambda t: 3650 if 3.3 <= t < 3.3 + DAY else 0), 10)["R"][-1]
    assert found == pytest.approx(exact, rel=1e-6)
    assert found > 0.5 * sir().parameters["N"]


@pytest.mark.parametrize(
    ("birth", "total"),
    [
        ("1 / (1 + exp(1e5 * (3.3 - t))) / (1 + exp(1e5 * (t - 3.301)))", 1e-3),
        ("exp(1e7 * (cos(t - 4.4) - 1))", math.sqrt(2 * math.pi / 1e7) * (1 + 1 / 8e7)),
    ],
)
def test_a_brief_feature_of_an_expression_is_found(birth, total):
    assert fc.solve(lone(initial=0, birth=birth), [10])["y"] == pytest.approx([total], rel=1e-5)


def test_the_scan_is_kept_with_the_model():
    calls = []

    def rate(t):
        calls.append(t)
        return 0.5 if t < 20 else 0.3

    model = sir(sigma=rate)
    fc.solve(model, 50)
    first = len(calls)
    fc.solve(model.with_parameters(tau=4), 50)
    assert first > 100_000
    assert len(calls) - first < first / 10
