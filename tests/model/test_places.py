"""Groups with no contacts, and a graph of places as their moves."""

import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm

import fracomp as fc
from fracomp.models import sir

PLACES = ["a", "b", "c"]
ROADS = [("a", "b", 0.3), ("b", "c", 0.1)]


def travellers(moves):
    graph = nx.DiGraph()
    graph.add_node("X", initial="n")
    return fc.stratify(fc.Model(graph, n=1), PLACES, parameters={"n": [1, 0, 0]}, moves=moves)


@pytest.mark.parametrize(
    ("kind", "edges", "generator"),
    [
        (nx.DiGraph, ROADS, [[-0.3, 0, 0], [0.3, -0.1, 0], [0, 0.1, 0]]),
        (nx.Graph, [*ROADS, ("a", "a", 5)], [[-0.3, 0.3, 0], [0.3, -0.4, 0.1], [0, 0.1, -0.1]]),
        (
            nx.MultiGraph,
            [*ROADS, ("b", "a", "1 / 5")],
            [[-0.5, 0.5, 0], [0.5, -0.6, 0.1], [0, 0.1, -0.1]],
        ),
    ],
)
def test_the_weights_are_the_hazards(kind, edges, generator, tmp_path):
    places = kind()
    places.add_weighted_edges_from(edges)
    travellers(places).save(path := tmp_path / "places.toml")
    assert "contacts" not in path.read_text()
    for model in (travellers(places), fc.load(path)):
        solution = fc.solve(model, [4])
        found = [solution["X", place][0] for place in PLACES]
        assert found == pytest.approx(expm(4 * np.array(generator))[:, 0], abs=1e-6)


@pytest.mark.parametrize("in_rate", [False, True])
def test_with_no_contacts_the_groups_do_not_mix(in_rate, tmp_path):
    graph = sir().graph
    if in_rate:
        graph.edges["S", "I"].update(rate="sigma * I / N", infectivity=None)
    alone, values = fc.Model(graph, sir().parameters), {"i0": [1, 0], "N": [1e6, 500]}
    fc.stratify(alone, ["a", "b"], parameters=values).save(tmp_path / "apart.toml")
    solution = fc.solve(fc.load(tmp_path / "apart.toml"), 60)
    assert solution["I", "a"] == pytest.approx(fc.solve(sir(), 60)["I"], rel=1e-5)
    assert not solution["I", "b"].any()


def test_refusals():
    with pytest.raises(fc.ModelError, match="'a' -> 'b' has no weight"):
        travellers(nx.path_graph(PLACES))
    with pytest.raises(fc.ModelError, match="names 'd', which is none of the groups"):
        travellers(nx.Graph([("a", "d", {"weight": 1})]))
    with pytest.raises(fc.ModelError, match="Give it as moves="):
        fc.stratify(sir(), PLACES, nx.path_graph(PLACES))
