"""Plots of a model that holds a drug, and gets it in pulses."""

import networkx as nx
import numpy as np
import pytest

import fracomp as fc
from fracomp.models import caputo_sir, sir

TIMES = [0, 6, 12, 18]


def drug():
    graph = nx.DiGraph()
    graph.add_node("blood", birth=fc.Pulses({0: "dose", "second": "dose"}))
    graph.add_edge("blood", "urine", rate="log(2) / 6")
    return fc.Model(graph, dict(dose=100, second=12))


def test_shares_are_not_called_people_nor_cut_off_below_one_person():
    model = sir(N=1, i0=0.001)
    assert fc.solve(model, 5).plot().get_ylabel() == "share"
    assert fc.compare({"a": model}, 5).plot("I").get_ylabel() == "share in I"
    ax = fc.scenarios(model, 5, {"none": {}}).plot("I", log=True)
    assert ax.get_ylabel() == "share in I" and ax.get_ylim()[0] < 0.001


@pytest.mark.parametrize(
    ("model", "word"), [(drug(), "amount"), (sir(), "people"), (caputo_sir(), "people")]
)
def test_only_an_epidemic_counts_people(model, word):
    name, parameter = model.compartments[0], next(iter(model.parameters))
    assert fc.solve(model, 5).plot().get_ylabel() == word
    assert fc.compare({"a": model}, 5).plot().get_ylabel() == word
    assert fc.sweep(model, 5, {parameter: [50, 60]}).plot(name).get_ylabel() == f"{word} in {name}"


def test_a_dose_is_drawn_as_a_jump_from_its_trough():
    expected = np.array([[0, 100], [6, 50], [12, 25], [12, 125], [18, 62.5]])
    for ax in (fc.solve(drug(), TIMES).plot(), fc.compare({"a": drug()}, TIMES).plot()):
        assert ax.lines[0].get_xydata() == pytest.approx(expected, rel=1e-5)
        assert list(ax.lines[1].get_xdata()) == TIMES


def test_each_group_and_each_point_of_a_sweep_has_its_own_jumps():
    early, late = fc.sweep(drug(), TIMES, {"second": [6, 12]}).plot("blood").lines
    assert early.get_ydata() == pytest.approx([100, 50, 150, 75, 37.5], rel=1e-5)
    assert late.get_ydata() == pytest.approx([100, 50, 25, 125, 62.5], rel=1e-5)
    solution = fc.solve(
        fc.stratify(drug(), ["a", "b"], np.eye(2), parameters={"dose": [100, 20]}), TIMES
    )
    for group, dose in (("b", 20), (None, 120)):
        drawn = solution.plot(group=group).lines[0].get_ydata()
        assert drawn == pytest.approx(dose * np.array([1, 0.5, 0.25, 1.25, 0.625]), rel=1e-5)
