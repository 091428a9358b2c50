"""``flow(A, B)`` in expressions."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp.plugins import FixedDelay, Gamma

TIMES = np.arange(0.0, 21, 2)


def bursting(birth="100 * flow(C, D)", parameters=None, cell=None, **edge):
    graph = nx.MultiDiGraph()
    graph.add_node("C", **{"initial": 1} if cell is None else cell)
    graph.add_node("V", birth=birth, death=3)
    graph.add_edge("C", "D", **edge or {"kernel": fc.MittagLeffler(0.7, 2)})
    return fc.Model(graph, parameters)


def within_host(staged):
    """Infected cells burst after two exponential stages: as one Gamma stay, or written out."""
    graph = nx.DiGraph()
    graph.add_node("T", initial=1000, birth=100, death=0.1)
    graph.add_node("I", initial=5, death=0.1)
    graph.add_node("V", birth="n * J / s" if staged else "n * flow(I, D)", death=3)
    graph.add_node("D", death=1)
    graph.add_edge("T", "I", rate="b", infectivity={"V": 1})
    if staged:
        graph.add_node("J", death=0.1)
        graph.add_edges_from(["IJ", "JD"], rate="1 / s")
    else:
        graph.add_edge("I", "D", kernel=Gamma(2, "s"))
    return fc.Model(graph, dict(b=1e-4, n=100, s=1.5))


def assert_close(found, expected, share=1e-6):
    assert np.abs(found - expected).max() <= share * np.abs(expected).max()


@pytest.mark.parametrize("method", ["auto", "modes", "cohort"])
def test_the_known_answer(method):
    found = fc.solve(bursting(), [0, 1, 10], method=method)["V"][1:]
    assert found == pytest.approx([9.4948041369, 0.370842914], rel=1e-6)


def test_virus_that_is_born_of_bursting_cells():
    model, staged = within_host(False), within_host(True)
    expected = fc.solve(staged, TIMES, rtol=1e-8)["V"]
    assert_close(fc.solve(model, TIMES)["V"], expected, 1e-5)
    assert_close(fc.solve(model, TIMES, method="grid", rtol=1e-4)["V"], expected, 1e-4)
    assert_close(fc.solve(model, TIMES, method="l1", dt=0.002)["V"], expected, 2e-2)
    found, slopes = (fc.derivatives(m, TIMES, ["n", "s"], rtol=1e-4) for m in (model, staged))
    for name in "ns":
        assert_close(found[name]["V"], slopes[name]["V"], 1e-3)
    assert fc.audit(model, TIMES).passed["units"]


def test_the_analyses_of_that_virus():
    model, staged = within_host(False), within_host(True)
    assert fc.r0(model) == pytest.approx(1e-4 * 1000 * 100 / 3 / 1.15**2, rel=1e-9)
    assert fc.growth_rate(model) == pytest.approx(fc.growth_rate(staged), rel=1e-7)
    for found, expected in zip(fc.equilibria(model), fc.equilibria(staged), strict=True):
        for name in "TV":
            assert found.state[name] == pytest.approx(expected.state[name], rel=1e-7)
        assert found.stable == expected.stable
    found, expected = (fc.reproduction_number(fc.solve(m, 30)) for m in (model, staged))
    assert np.asarray(found) == pytest.approx(np.asarray(expected), rel=1e-4)
    formula = fc.symbolic(model).r0
    values = {symbol: model.parameters[symbol.name] for symbol in formula.free_symbols}
    assert float(formula.subs(values)) == pytest.approx(fc.r0(staged))
    with pytest.raises(fc.ModelError, match="Node 'V' uses a flow that depends on people's ages"):
        fc.simulate(model, 5)


def test_an_infection_that_responds_to_a_flow_has_r0_but_no_later_number():
    graph = within_host(False).graph
    graph.edges["T", "I"]["rate"] = "b / (1 + flow(I, D))"
    model = fc.Model(graph, within_host(False).parameters)
    assert fc.r0(model) == pytest.approx(fc.r0(within_host(True)))
    with pytest.raises(fc.ModelError, match="those do not give that flow"):
        fc.reproduction_number(fc.solve(model, 5))


@pytest.mark.parametrize("form", [lambda model: model, lambda model: fc.caputo(model, 0.8)])
def test_a_flow_at_a_rate_is_its_amount(form):
    """It sums parallel edges, and may stand in a parameter or read another flow."""
    graph = bursting("shed", {"shed": 1}, rate="0.2").graph
    graph.add_edge("C", "D", rate="0.1 * (1 + sin(t))")
    graph.add_node("W", birth="2 * flow(None, V) + flow(V, None)")
    model = form(fc.Model(graph, shed="100 * flow(C, D)"))
    graph.nodes["W"]["birth"] = "2 * shed + 3 * V"
    expected = fc.solve(form(fc.Model(graph, shed="(30 + 10 * sin(t)) * C")), TIMES)["W"]
    assert_close(fc.solve(model, TIMES)["W"], expected)
    assert_close(fc.solve(model.with_parameters(shed="flow(C, D) * 100"), TIMES)["W"], expected)


@pytest.mark.parametrize("way", ["rate", "count"])
@pytest.mark.parametrize("history", ["new", "steady"])
def test_a_rate_or_a_count_follows_a_clock(way, history):
    """Each person who leaves C takes a share of X, or two of its people."""
    graph = bursting(0, cell={"initial": 1, "history": history}, kernel=Gamma(3, 1)).graph
    graph.add_node("X", initial=5)
    graph.add_edge("X", "Y", **{way: "2 * flow(C, D)"})
    found = fc.solve(fc.Model(graph), 5 * TIMES)
    assert_close(found["X"], 5 * np.exp(-2 * found["D"]) if way == "rate" else 5 - 2 * found["D"])


def test_a_rate_that_a_flow_makes_negative_is_an_error():
    with pytest.raises(fc.SolverError, match="Node 'V': the birth is -"):
        fc.solve(bursting("0.1 - flow(C, D)", kernel=Gamma(3, 1)), 10)


def test_a_lag_of_a_flow():
    now = fc.solve(bursting(kernel=Gamma(3, 1)), TIMES)["V"]
    late = fc.solve(bursting("100 * lag(flow(C, D), 2)", kernel=Gamma(3, 1)), TIMES)["V"]
    assert_close(late, np.append(0, now[:-1]))


def test_a_fixed_delay_that_nobody_enters_at_once():
    found = fc.solve(bursting(cell={"birth": 3}, kernel=FixedDelay(1)), TIMES)["V"]
    assert_close(found, -100 * np.expm1(-3 * np.maximum(TIMES - 1, 0)))


def test_groups_have_their_own_flows():
    model = bursting(parameters={"cells": 1}, cell={"initial": "cells"})
    found = fc.solve(fc.stratify(model, ["x", "y"], np.eye(2), {"cells": [3, 1]}), [0, 1])
    for group, cells in ("x", 3), ("y", 1):
        assert found["V", group][1] == pytest.approx(cells * 9.4948041369, rel=1e-6)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (
            lambda: bursting(rate="flow(None, V)"),
            r"cycle: flow\(C, D\) -> flow\(None, V\)|cycle: flow\(None",
        ),
        (lambda: bursting(parameters={"k": "flow(C, D)"}, rate="k"), "in a cycle"),
        (lambda: bursting("flow(D, C)"), r"There is no flow\(D, C\)"),
        (lambda: bursting("flow(C, Z)"), "'Z', which is no compartment"),
        (lambda: bursting("flow(C)"), "no pair of compartments"),
        (lambda: bursting(cell={"initial": "flow(C, D)"}), "must be constant"),
        (lambda: bursting(kernel=FixedDelay(2)), "leave together"),
        (lambda: bursting(cell={"birth": fc.Pulses({1: 1})}, kernel=FixedDelay(2)), "together"),
        (lambda: bursting(count=fc.Pulses({1: 1})), "has pulses"),
        (lambda: bursting(count=1), "is a count"),
        (lambda: bursting("lag(flow(C, D), 1)", cell={"history": 1}), "not known before time 0"),
    ],
)
def test_refusals(build, words):
    with pytest.raises(fc.ModelError, match=words):
        build()


def test_observations_and_costs_are_right_or_refused():
    data = pd.DataFrame({"y": 2 * np.exp(-0.5 * TIMES)}, TIMES)
    plain = bursting("shed", {"shed": "4 * flow(C, D)", "k": 1}, rate="k")
    fit = fc.fit(plain, data, {"y": "shed"}, {"k": (0.1, 2)})
    assert fit.parameters["k"] == pytest.approx(0.5, rel=1e-4)
    with pytest.raises(fc.ModelError, match=r"To observe a flow, use Flow\(A, B\)"):
        fc.fit(plain, data, {"y": "flow(C, D)"}, {"k": (0.1, 2)})
    aged = bursting("shed", {"shed": "4 * flow(C, D)", "k": 1}, kernel=Gamma(2, "k"))
    with pytest.raises(fc.ModelError, match="depends on people's ages"):
        fc.fit(aged, data, {"y": "shed"}, {"k": (0.1, 2)})


def test_a_name_flow_keeps_its_meaning():
    model = bursting("flow * flow(C, D)", {"flow": 100})
    assert fc.solve(model, [0, 1])["V"][1] == pytest.approx(9.4948041369, rel=1e-6)


def test_a_flow_is_printed_drawn_and_saved(tmp_path):
    model = bursting()
    assert "V' = 100 Q - 3 V" in model.equations()
    assert "100 flow(C, D)" in [text.get_text() for text in model.draw().texts]
    model.save(tmp_path / "flow.toml")
    for other in fc.load(tmp_path / "flow.toml"), pickle.loads(pickle.dumps(model)):
        assert fc.solve(other, [0, 1])["V"][1] == pytest.approx(9.4948041369, rel=1e-6)
