"""An incidence such as 1 - exp(-k I) keeps its digits, however few the cases are."""

import math

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fracomp as fc

FORCES = [
    *("1 - exp(-k * I)", "exp(k * I) - 1", "log(1 + k * I)"),
    *("1 - (1 + k)^(-I * k / log(1 + k))", "1 - 0.5^(k * I / log(2))"),
    *("1 - (1 - k * I / 2.5)^2.5", "1 - (1 + k * I / 12)^(-12)", "(k * I / 12 + 1)^12 - 1"),
    *("1 - (1 - k * I / 2)^2", "1 - 1 / (1 + k * I)", "1 - 1 / (1 + k * I / 3)^3"),
    *("1 - 1 / exp(k * I)", "sqrt(1 + 2 * k * I) - 1"),
]


@pytest.mark.parametrize("force", FORCES)
def test_a_dying_outbreak_keeps_its_rate_and_has_no_false_endemic_state(force):
    equations = {"S": f"10 - S * ({force}) - 0.01 * S", "I": f"S * ({force}) - 0.2 * I"}
    model = fc.from_equations(equations, {"S": 1000, "I": 1e-9}, {"k": 1e-4}, infected=["I"])
    assert fc.solve(model, [400])["I"][0] == pytest.approx(1e-9 * math.exp(-40), rel=1e-4, abs=0)
    assert [found.state["I"] for found in fc.equilibria(model)] == [0]


@pytest.mark.parametrize("force", FORCES)
@pytest.mark.parametrize("method", ["auto", "grid"])
def test_a_rate_of_a_graph_keeps_its_digits(force, method):
    graph = nx.DiGraph()
    graph.add_node("S", initial=1000)
    graph.add_node("I", initial=1e-20)
    graph.add_edge("S", "I", rate=force)
    graph.add_edge("I", "R", rate=0.05)
    model = fc.Model(graph, k=1e-4)
    grown = 1e-20 * math.exp(0.05 * 100)
    assert fc.solve(model, [100], method=method)["I"][0] == pytest.approx(grown, rel=1e-5, abs=0)
    slope = fc.derivatives(model, [100], ["k"])["k"]["I"][0]
    assert slope == pytest.approx(1000 * 100 * grown, rel=1e-5, abs=0)


def test_reed_frost_incidence_gives_the_wave_after_a_deep_trough():
    def infected(force):
        equations = {"S": f"-c * S * ({force})", "I": f"c * S * ({force}) - I"}
        parameters = {"p": 1e-3, "c": fc.Schedule({0: 0.1, 50: 2})}
        return fc.solve(fc.from_equations(equations, {"S": 1000, "I": 1}, parameters), 150)["I"]

    def change(t, y):  # In S and the logarithm of I.
        force = -math.expm1(math.log1p(-1e-3) * math.exp(y[1])) * y[0] * (0.1 if t < 50 else 2)
        return [-force, force / math.exp(y[1]) - 1]

    tight = dict(rtol=1e-12, atol=1e-12, max_step=0.5)
    exact = solve_ivp(change, (0, 150), [1000, 0], t_eval=range(151), **tight)
    assert infected("1 - (1 - p)^I") == pytest.approx(np.exp(exact.y[1]), rel=1e-4, abs=0)


def test_other_powers_keep_their_values_and_their_flows():
    logistic = fc.from_equations({"N": "N * (1 - (N / 10)^q)"}, {"N": 20}, {"q": 1.5})
    assert not logistic.graph.graph.get("signed")
    exact = 10 * (1 + (0.5**1.5 - 1) * math.exp(-1.5)) ** (-1 / 1.5)
    assert fc.solve(logistic, [1])["N"][0] == pytest.approx(exact, rel=1e-6)
    negative = fc.from_equations({"x": "1 - (1 - a)^n + (1 - b^n)"}, {}, {"a": 3, "b": -2, "n": 3})
    assert fc.solve(negative, [1])["x"][0] == pytest.approx(18)


def test_a_steep_logistic_step_does_not_overflow():
    graph = nx.DiGraph()
    graph.add_node("A", birth="1 - 1 / (1 + exp(-200 * (t - 5)))")
    assert fc.solve(fc.Model(graph), [10])["A"][0] == pytest.approx(5, rel=1e-6)
