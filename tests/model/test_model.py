import copy
import math
import pickle

import networkx as nx
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import fracomp as fc
from fracomp.model import instance_of
from fracomp.models import caputo_sir, ml_sir, tempered_sir


def infected(model):
    return fc.solve(model, 20, method="l1", dt=0.5)["I"]


@settings(max_examples=30)
@given(st.text().filter(lambda name: name != "other"))
@example("")
@example("t")
@example("k")
@example("a`b\n$x_{[/red]}\\")
def test_any_string_names_a_compartment(name):
    graph = nx.DiGraph()
    graph.add_node(name, initial=8)
    graph.add_edge(name, "other", rate="k", infectivity={name: 1})
    if name == "k":
        graph.edges[name, "other"]["rate"] = 1 / 16
    model = fc.Model(graph, dict(k=1 / 16))
    assert model.compartments == (name, "other")
    assert model.equations() != model.equations("latex")
    assert fc.solve(model, [1], method="l1", dt=1)[name] == pytest.approx([4])


def test_a_model_is_frozen():
    model = ml_sir()
    with pytest.raises(AttributeError, match="with_parameters"):
        model.omega = 2
    with pytest.raises(AttributeError, match="frozen"):
        del model._graph


def test_a_model_shares_nothing_that_a_user_can_change():
    graph, parameters = ml_sir().graph, ml_sir().parameters | {"omega": np.array(3.0)}
    model = fc.Model(graph, parameters)
    for changed in (graph, model.graph):
        changed.edges["S", "I"]["infectivity"]["I"] = 0
        changed.nodes["I"]["initial"] = 50
        changed.remove_node("R")
    parameters["omega"] += 1
    model.parameters["omega"] += 1
    parameters["tau"] = model.parameters["tau"] = 1
    assert np.array_equal(infected(model.with_parameters(i0="1")), infected(ml_sir()))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize(
    "model",
    [
        ml_sir(omega=fc.Schedule({0: 3, 5: "low"}), low=1).with_parameters(low=2),
        tempered_sir(omega=math.sqrt),
        caputo_sir(alpha=(0.7, 0.8, 1), units="power"),
    ],
)
def test_a_copy_is_the_same_model(model, duplicate):
    other = duplicate(model)
    assert other.parameters == model.parameters
    assert np.array_equal(infected(other), infected(model))


@pytest.mark.parametrize(
    "changes",
    [
        dict(N=500, alpha=0.5, tau=2),
        dict(alpha=0.95, beta=1),
        dict(omega="w * exp(-t / 70)", w=6),
        dict(omega=fc.Schedule({0: 3, 10: 1})),
    ],
)
def test_with_parameters_equals_a_new_model_and_leaves_the_old(changes):
    model = ml_sir()
    before = infected(model)
    assert np.array_equal(infected(model.with_parameters(**changes)), infected(ml_sir(**changes)))
    assert np.array_equal(infected(model), before)
    assert model.parameters == ml_sir().parameters


def test_a_change_reaches_what_depends_on_it():
    model = ml_sir(omega=fc.Schedule({0: 3, "start + 5": 1}), start=10, i0="N / 100")
    instance = instance_of(model.with_parameters(start=20, N=300))
    assert instance.breaks.tolist() == [25]
    assert instance.initial.ravel().tolist() == [297, 3, 0]


def test_drawing_attributes_and_a_spare_parameter_pass():
    graph = ml_sir().graph
    graph.add_node("S", pos=(0, 0), label="susceptible", color="red")
    graph.add_edge("I", "R", label="recovery", color="blue")
    model = fc.Model(nx.freeze(graph), ml_sir().parameters | {"spare": 1})
    assert model.equations() == ml_sir().equations()


def test_a_notebook_shows_the_equations():
    assert ml_sir().equations("latex") in ml_sir()._repr_latex_()
