"""``Scale``, against the closed form of a decay."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import fracomp as fc
from fracomp.plugins import Gamma

pytestmark = pytest.mark.filterwarnings("ignore:The initial count")
HALF = fc.Scale(0.5, since=4)


def decay(k=0.1, **more):
    graph = nx.DiGraph()
    graph.add_node("A", initial=100)
    graph.add_edge("A", "B", rate="k")
    return fc.Model(graph, k=k, **more)


def exponents(model, change, draws=None, group=None):
    study = fc.scenarios(model, 10, {"changed": change}, draws)
    return [-np.log(own["A", group][-1] / 100) for own in study.solutions["changed"]]


@pytest.mark.parametrize(
    ("model", "draws", "expected"),
    [
        (decay(), None, [0.7]),
        (decay(), {"k": [0.1, 0.2]}, [0.7, 1.4]),
        (decay(fc.Schedule({0: 0.1, 6: 0.3})), None, [1.1]),
        (decay(fc.Schedule({0: 0.1, 6: 0.3})), {"k@6": [0.1, 0.2]}, [0.7, 0.9]),
        (decay(), {"k@0": [0.1, 0.2], "k@6": [0.3, 0.1]}, [1.1, 1.2]),
        (decay("a * t", a=0.01), {"a": [0.01, 0.02]}, [0.29, 0.58]),
        (decay(lambda t: 0.01 * t), None, [0.29]),
        (decay("k_scale + k_unscaled", k_scale=0.04, k_unscaled=0.06), None, [0.7]),
    ],
    ids=["number", "drawn", "schedule", "level", "walk", "formula", "function", "taken names"],
)
def test_a_scale_multiplies_whatever_the_parameter_would_have_been(model, draws, expected):
    assert exponents(model, {"k": HALF}, draws) == approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("since", "expected"),
    [("2021-03-05", 0.7), (pd.Timestamp("2021-03-05"), 0.7), ("2020-01-01", 0.5), (50, 1)],
    ids=["text", "timestamp", "before the start", "after the end"],
)
def test_a_scale_from_a_date(since, expected):
    model, scale = decay().with_start("2021-03-01"), fc.Scale(0.5, since)
    assert exponents(model, {"k": pickle.loads(pickle.dumps(scale))}) == approx([expected])


@pytest.mark.parametrize(
    ("change", "draws", "young", "old"),
    [
        ({"k": HALF}, None, 0.7, 1.4),
        ({"k[old]": HALF}, None, 1, 1.4),
        ({"k": {"old": HALF}}, {"k[old]": [0.3]}, 1, 2.1),
        ({"k": fc.Scale(2), "k[old]": HALF}, None, 2, 2.8),
        ({"k": 0.3, "k[old]": HALF}, {"k[old]": [0.5]}, 3, 2.1),
        ({"k[young]": 0, "k[old]": HALF}, {"k[young]": [0.5], "k[old]": [0.3]}, 0, 2.1),
    ],
)
def test_scales_by_group(change, draws, young, old):
    model = fc.stratify(decay(), ["young", "old"], None, {"k": [0.1, 0.2]})
    found = [exponents(model, change, draws, group)[0] for group in model.groups]
    assert found == approx([young, old], rel=1e-5)


def test_a_value_for_one_group_leaves_the_walk_of_the_others():
    model, draws = fc.stratify(decay(), ["young", "old"]), {"k@0": [0.1], "k@6": [0.3]}
    found = [exponents(model, {"k[old]": 0.05}, draws, group)[0] for group in model.groups]
    assert found == approx([1.8, 0.5], rel=1e-5)


def test_a_kernel_is_scaled_in_its_draws_and_only_from_the_start():
    graph = nx.DiGraph()
    graph.add_node("A", initial=100)
    graph.add_edge("A", "B", kernel=Gamma(1, "stay"), probability="p")
    graph.add_edge("A", "C", kernel=Gamma(1, "stay"), probability="1 - p")
    model, change = fc.Model(graph, stay=5, p=0.5), {"stay": fc.Scale(2), "p": fc.Scale(3)}
    study = fc.scenarios(model, 10, {"more": change}, {"p": [0.1, 0.2]})
    assert list(study.table["B final"]) == approx(np.array([30, 60]) * (1 - np.exp(-1)))
    with pytest.raises(fc.ModelError, match=r"Scenario 'late'.*stay"):
        fc.scenarios(model, 10, {"late": {"stay": HALF}})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"kk": HALF}, "no parameter 'kk'"),
        ({"k[old]": HALF}, "no groups"),
        ({"k@0": HALF}, "neither"),
        ({"k": fc.Scale(0.5, "2021-03-01")}, "no start"),
        ({"k": 0.1, "a": HALF}, "Nothing uses"),
    ],
)
def test_a_scale_that_does_not_suit_the_model(change, words):
    with pytest.raises(fc.ModelError, match=words):
        fc.scenarios(decay("2 * a", a=0.1), 10, {"changed": change})


@pytest.mark.parametrize(
    "given", [(-1,), (np.nan,), ("half",), (1, -2), (1, "01/02/2021"), (1, "x")]
)
def test_a_scale_that_is_not_valid(given):
    with pytest.raises(fc.ModelError):
        fc.Scale(*given)
