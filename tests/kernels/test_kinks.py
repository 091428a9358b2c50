"""An infectivity that switches, however briefly, is not stepped over."""

import itertools

import networkx as nx
import numpy as np
import pytest
from scipy import integrate

import fracomp as fc

# The profile, with an age at each of its corners, and the recovery rate.
CASES = [
    ("max(0, 1 - abs(age - 6) / 2)", lambda a: max(0, 1 - abs(a - 6) / 2), [4, 6, 8], 0.1),
    (
        "1e4 * max(0, 1 - 1e4 * abs(age - 6.3))",
        lambda a: 1e4 * max(0, 1 - 1e4 * abs(a - 6.3)),
        [6.2999, 6.3, 6.3001],
        0.1,
    ),
    (
        "50 * max(0, min(age - 3000, 3000.4 - age))",
        lambda a: 50 * max(0, min(a - 3000, 3000.4 - a)),
        [3000, 3000.2, 3000.4],
        1e-4,
    ),
    ("max(0, sin(age))", lambda a: max(0, np.sin(a)), np.pi * np.arange(40), 0.2),
]


@pytest.mark.parametrize(("text", "profile", "corners", "recovery"), CASES)
def test_every_method_sees_a_narrow_profile(text, profile, corners, recovery):
    cells = itertools.pairwise(corners)
    each = sum(integrate.quad(lambda a: profile(a) * np.exp(-recovery * a), *c)[0] for c in cells)

    def model(target, rate):
        graph = nx.DiGraph()
        graph.add_nodes_from([("S", {"initial": 10**6}), ("I", {"initial": 1000})])
        graph.add_edge("S", target, rate=rate, infectivity={"I": text})
        graph.add_edge("I", "R", rate=recovery)
        return fc.Model(graph)

    assert fc.r0(model("I", 1 / 1_001_000)) == pytest.approx(each, rel=1e-8)
    dead_end, times = model("C", "1 / S"), [0, 1.5 * corners[-1]]
    assert fc.solve(dead_end, times)["C"][-1] == pytest.approx(1000 * each, rel=2e-6)
    assert fc.solve(dead_end, times, method="l1", dt=times[1] / 4000)["C"][-1] == pytest.approx(
        1000 * each, rel=0.01
    )
    drawn = fc.simulate(dead_end, times, runs=20, seed=0)["C"][:, -1]
    assert drawn.mean() == pytest.approx(1000 * each, rel=0.05)


@pytest.mark.parametrize(
    ("profile", "area"),
    [
        (lambda a: 20 * (30 < a < 30.05), 20 * (np.exp(-1.5) - np.exp(-1.5025)) / 0.05),
        (lambda a: 1.0 * (3 < a < 3.5), (np.exp(-0.15) - np.exp(-0.175)) / 0.05),
        (lambda a: 100 * np.exp(-(((a - 7.7) / 0.01) ** 2)), np.sqrt(np.pi) * np.exp(-0.385)),
    ],
)
def test_a_spike_in_a_python_function_of_age_is_found(profile, area):
    def model(target, rate):
        graph = nx.DiGraph()
        graph.add_nodes_from([("S", {"initial": 10**6}), ("I", {"initial": 1000})])
        graph.add_edge("S", target, rate=rate, infectivity={"I": profile})
        graph.add_edge("I", "R", rate=0.05)
        return fc.Model(graph)

    assert fc.r0(model("I", 1 / 1_001_000)) == pytest.approx(area, rel=1e-6)
    dead_end = model("C", "1 / S")
    assert fc.solve(dead_end, [0, 3650])["C"][-1] == pytest.approx(1000 * area, rel=2e-6)
    drawn = fc.simulate(dead_end, [0, 3650], runs=20, seed=0)["C"][:, -1]
    assert drawn.mean() == pytest.approx(1000 * area, rel=0.05)
