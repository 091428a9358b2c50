"""The reproduction numbers of many instances at once are those of each model alone."""

import networkx as nx
import numpy as np
import pytest

import fracomp as fc
from fracomp.analysis.average_case import Cases, chosen_groups, measuring_time
from fracomp.analysis.instantaneous import numbers_of_many
from fracomp.analysis.network import Network
from fracomp.analysis.reproduction_numbers import _moved
from fracomp.assembly.assembly import Assembly
from fracomp.model import instance_of
from fracomp.operators import Caputo
from fracomp.plugins import Gamma

TIMES = np.linspace(0, 30, 7)


def outbreak():
    graph = nx.DiGraph()
    graph.add_node("S", initial="N - i0")
    graph.add_node("I", initial="i0", death="mu * (1 + t / 30)")
    graph.add_edge("S", "E", rate="beta * wary * season / N", infectivity={"I": "exp(-fade * age)"})
    graph.add_edge("E", "I", rate=fc.Schedule({0: "2 * mu + 0.3", 12: 0.5}))
    graph.add_edge("I", "R", kernel=Gamma(3, "scale"))
    given = dict(wary="1 / (1 + fear * I)", season="1 + 0.2 * cos(t / 5)", i0=10)
    beta = fc.Schedule({0: 0.6, "day": 0.3})
    return fc.Model(graph, given, beta=beta, N=1e4, mu=0.01, fade=0.1, scale=2, fear=1e-3, day=9)


def towns():
    split = {
        "mu": [0.01, "fear * 20"],
        "scale": [2, 3],
        "day": [9, 16],
        "N": [1e4, 5e3],
        "i0": [9, 1],
    }
    return fc.stratify(outbreak(), ["a", "b"], [[1, 0.2], [0.3, 0.5]], split)


def caputo():
    return fc.ad_hoc(fc.models.sir(), Caputo(0.9))


@pytest.mark.parametrize(
    ("build", "names"),
    [
        (outbreak, ["beta@0", "day", "mu", "fear", "N"]),
        (outbreak, ["scale", "fade", "mu"]),
        (towns, ["mu[a]", "scale[b]", "day[a]", "fear", "beta@0"]),
        (caputo, ["alpha", "sigma"]),
    ],
)
def test_many_instances_have_the_numbers_of_their_own_models(build, names):
    assembly = Assembly(build(), names)
    rows = assembly.values * np.random.default_rng(0).uniform(0.5, 1.1, (3, len(names)))
    models = [assembly.model.with_parameters(**assembly.changes(row)) for row in rows]
    solutions = [fc.solve(model, TIMES, rtol=1e-4) for model in models]
    counts = np.array([solution._counts for solution in solutions])
    network = Network(assembly.instance)
    cases = Cases(chosen_groups(network, None))
    if measuring_time(network):
        moved = [_moved(s, measuring_time(Network(instance_of(s.model)))) for s in solutions]
        cases = cases._replace(moved=np.concatenate(moved, axis=1))
    found = numbers_of_many(network, [*map(assembly.at, rows)], TIMES, counts, cases)
    expected = [fc.reproduction_number(solution, kind="instantaneous") for solution in solutions]
    np.testing.assert_allclose(found, expected, rtol=1e-8)
