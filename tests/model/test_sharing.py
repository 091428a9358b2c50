"""Models of one form share their instructions and grids, and no number passes between them."""

import networkx as nx
import numpy as np
import pytest
from scipy.special import gammaincc

import fracomp as fc
from fracomp.model import instance_of
from fracomp.plugins import Gamma

TIMES = np.arange(0, 40.0)


def leaving(shape=2.5, people=100, day=10, level=0.1, death="k"):
    graph = nx.DiGraph()
    graph.add_node("A", initial="people", death=death)
    graph.add_edge("A", "B", kernel=Gamma(shape, 4))
    return fc.Model(graph, dict(people=people, day=day, k=fc.Schedule({0: 0, "day": level})))


def test_only_models_of_one_form_share():
    def kept(model):
        return instance_of(model).system.kept

    assert kept(leaving()) is kept(leaving(shape=3, people=5, day=2))
    assert kept(leaving()) is not kept(leaving(death="2 * k"))
    assert kept(leaving()) is not kept(leaving(level="0.1 * t"))


@pytest.mark.parametrize("options", [{}, {"dt": 0.25}, {"method": "cohort"}], ids=str)
def test_each_model_has_its_own_curve(options):
    changes = {}, {"shape": 3}, {"people": 7}, {"day": 12}, {"level": 0.3}, {}
    for change in changes:
        own = dict(shape=2.5, people=100, day=10, level=0.1) | change
        spared = np.exp(-own["level"] * np.maximum(TIMES - own["day"], 0))
        expected = own["people"] * gammaincc(own["shape"], TIMES / 4) * spared
        found = fc.solve(leaving(**own), TIMES, **options)["A"]
        assert found == pytest.approx(expected, abs=1e-6 * own["people"])


def test_a_later_solve_leaves_an_earlier_solution_as_it_was():
    first = fc.solve(leaving(), TIMES)
    before = first.to_frame().copy(), first.flow("A", "B").copy(), first.peak("B")
    fc.solve(leaving(people=3), TIMES)
    assert first.to_frame().equals(before[0])
    assert np.array_equal(first.flow("A", "B"), before[1])
    assert first.peak("B") == before[2]
