"""Whatever varies a parameter refuses to erase what the model says of it."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import fracomp as fc

DATA = pd.DataFrame({"A": [80, 55, 37]}, [1, 3, 5])
CALLERS = {
    "walk": lambda model: fc.sample(
        model, DATA, {"A": "A"}, {"k": fc.RandomWalk((0.01, 1))}, start=0
    ),
    "fit": lambda model: fc.fit(model, DATA, {"A": "A"}, {"k": (0.01, 1)}, start=0),
    "prior": lambda model: fc.sample(model, DATA, {"A": "A"}, {"k": (0.01, 1)}, start=0),
    "draws": lambda model: fc.scenarios(model, 5, {"none": {}}, {"k": [0.1, 0.2]}),
    "sweep": lambda model: fc.sweep(model, 5, {"k": [0.1, 0.2]}),
    "table": lambda model: fc.sweep(model, 5, pd.DataFrame({"k": [0.1, 0.2]})),
    "ranges": lambda model: fc.global_sensitivity(model, 5, {"k": (0.1, 0.2)}, "A final"),
}


def decay(k, rate="k"):
    graph = nx.DiGraph()
    graph.add_node("A", initial="n")
    graph.add_edge("A", "B", rate=rate)
    return fc.Model(graph, dict(n=100, k=k, cut=0.6))


@pytest.mark.parametrize("caller", CALLERS)
@pytest.mark.parametrize(
    "given", ["0.4 * (1 - cut)", "exp(-t)", fc.Schedule({0: 0.4, 3: 0.1}), lambda t: 0.4]
)
def test_a_number_erases_no_formula_or_schedule(caller, given):
    with pytest.raises(fc.ModelError, match="would erase"):
        CALLERS[caller](decay(given))


@pytest.mark.parametrize("caller", CALLERS)
def test_a_number_erases_no_difference_between_groups(caller):
    model = fc.stratify(decay(0.1), ["a", "b"], np.eye(2), {"k": [0.1, 0.2], "n": [60, 40]})
    with pytest.raises(fc.ModelError, match="make them equal"):
        CALLERS[caller](model)


def test_a_level_that_is_a_formula_is_kept_too():
    model = decay(fc.Schedule({0: 0.4, 3: "0.4 * (1 - cut)"}))
    with pytest.raises(fc.ModelError, match="erase the effect of 'cut'"):
        fc.sweep(model, 5, {"k@3": [0.1]})


def test_an_explicit_change_replaces_anything():
    model = decay(fc.Schedule({0: 0.4, 3: 0.1}))
    table = fc.sweep(model.with_parameters(k=1), 5, {"k": [0.2]}).table
    assert table["A final"][0] == pytest.approx(100 * np.exp(-1), rel=1e-5)
    table = fc.sweep(model, 5, {"k": [0.2, fc.Schedule({0: 0, 4: 2})]}).table
    assert list(table["A final"]) == pytest.approx(100 * np.exp([-1, -2]), rel=1e-5)


@pytest.mark.parametrize("caller", ["fit", "prior", "sweep", "table", "ranges"])
def test_a_name_that_nothing_uses_is_refused(caller):
    with pytest.raises(fc.ModelError, match=r"uses the .*parameter 'k'"):
        CALLERS[caller](decay(0.1, rate="cut"))
