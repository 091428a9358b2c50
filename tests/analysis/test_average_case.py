"""R(t) with several types of case: by incidence, over a cycle, and by group."""

import networkx as nx
import numpy as np
import pytest
from pytest import approx

import fracomp as fc
from fracomp.plugins import Gamma

pytestmark = pytest.mark.filterwarnings("ignore:The initial count")
KINDS = "case", "frozen", "instantaneous"
HUGE = 1e16
"""A population in which the susceptibles do not run down, so that the three kinds agree."""


def strains(a, b, first="I"):
    graph = nx.DiGraph()
    graph.add_node("S", initial=HUGE)
    for strain, number, cases in ("a", 0.8, a), ("b", 1.4, b):
        graph.add_edge("S", f"E{strain}", rate=number / 4 / HUGE, infectivity={f"I{strain}": 1})
        graph.add_edge(f"E{strain}", f"I{strain}", rate=1)
        graph.add_edge(f"I{strain}", "R", kernel=Gamma(mean=4, sd=2))
        graph.add_node(f"{first}{strain}", initial=cases)
    return fc.Model(graph)


def sir(infectivity=1, **parameters):
    graph = nx.DiGraph()
    graph.add_node("S", initial="N - i0")
    graph.add_node("I", initial="i0")
    graph.add_edge("S", "I", rate="beta / N", infectivity={"I": infectivity})
    graph.add_edge("I", "R", rate=0.25)
    return fc.Model(graph, dict(N=HUGE, i0=10, beta=0.25) | parameters)


def vector_borne():
    graph = nx.DiGraph()
    graph.add_nodes_from(["S", "M"], initial=HUGE)
    graph.add_node("I", initial="i0")
    graph.add_node("V", initial=3, death=0.1)
    graph.add_edge("S", "I", rate=0.02 / HUGE, infectivity={"V": 1})
    graph.add_edge("M", "V", rate=2 / HUGE, infectivity={"I": 1})
    graph.add_edge("I", "R", rate=0.25)
    return fc.Model(graph, i0=100)


@pytest.mark.parametrize("kind", KINDS)
def test_a_strain_with_no_cases_does_not_count(kind):
    solution = fc.solve(strains(1e4, 0), [0, 5, 50, 300])
    assert fc.reproduction_number(solution, kind) == approx(0.8, rel=1e-5)


def test_strains_count_by_their_incidence():
    solution = fc.solve(strains(1e4, 100), 60)
    a, b = 0.8 * solution["Ia"], 1.4 * solution["Ib"]
    expected = (0.8 * a + 1.4 * b) / (a + b)
    assert fc.reproduction_number(solution, "instantaneous") == approx(expected, rel=1e-6)


def test_with_no_incidence_it_is_the_spectral_radius():
    latent = fc.solve(strains(1e4, 0, first="E"), [0, 1])
    assert fc.reproduction_number(latent, "instantaneous") == approx([1.4, 0.8])
    assert fc.reproduction_number(fc.solve(strains(0, 0), [0, 9])) == approx(1.4, rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_regions_that_barely_mix(kind):
    model = fc.stratify(sir(), ["a", "b"], [[0.8, 1e-9], [1e-9, 1.4]], {"i0": [1e4, 0]})
    solution = fc.solve(model, [0, 10])
    for group, expected in (None, 0.8), ("a", 0.8), ("b", 1.4):
        assert fc.reproduction_number(solution, kind, group) == approx(expected, rel=1e-5)


@pytest.mark.parametrize("first", [[10, 0], [0, 0]])
def test_a_group_counts_all_whom_its_cases_infect(first):
    model = fc.stratify(sir(), ["a", "b"], [[1.0, 0.5], [0.0, 2.0]], {"i0": first})
    solution = fc.solve(model, [0, 10])
    assert fc.reproduction_number(solution, "instantaneous", "a") == approx(1.0)
    assert fc.reproduction_number(solution, "instantaneous", "b") == approx(2.5)
    with pytest.raises(fc.ModelError, match="no group 'c'"):
        fc.reproduction_number(solution, group="c")


@pytest.mark.parametrize("kind", KINDS)
def test_hosts_and_vectors_give_the_root_over_the_cycle(kind):
    solution = fc.solve(vector_borne(), [0, 3, 20])
    assert fc.reproduction_number(solution, kind) == approx(np.sqrt(0.2 * 8), rel=1e-5)


def test_a_cycle_of_three_groups():
    contacts = [[0, 0, 3], [2, 0, 0], [0, 0.5, 0]]
    solution = fc.solve(fc.stratify(sir(), list("abc"), contacts, {"i0": [9, 0, 1]}), [0, 4])
    for group in None, "c":
        assert fc.reproduction_number(solution, "instantaneous", group) == approx(3 ** (1 / 3))


def test_infectivity_that_fades_with_age_weights_by_the_true_incidence():
    """Each group's pressure obeys P' = (beta - 0.25 - fade) P, and its incidence is beta P."""
    beta, fade, first = np.array([0.4, 0.9]), np.array([0.05, 0.7]), np.array([10, 50])
    split = {"beta": beta, "fade": fade, "i0": first}
    model = fc.stratify(sir("exp(-fade * age)", fade=0.1), ["a", "b"], None, split)
    solution = fc.solve(model, 30)
    incidence = beta * first * np.exp(np.outer(solution.t, beta - 0.25 - fade))
    expected = incidence @ (beta / (0.25 + fade)) / incidence.sum(axis=1)
    assert fc.reproduction_number(solution, "instantaneous") == approx(expected, rel=1e-4)


@pytest.mark.parametrize("alternating", [False, True])
def test_many_groups_need_no_matrix(alternating):
    rng = np.random.default_rng(0)
    ages, towns = rng.uniform(0, 0.3, (12, 12)), rng.uniform(0, 0.2, (10, 10))
    if alternating:
        towns[:5, :5] = towns[5:, 5:] = 0
    first = rng.uniform(0, 9, (12, 10))
    model = fc.stratify(sir(), [f"age {k}" for k in range(12)], ages)
    model = fc.stratify(model, [f"town {k}" for k in range(10)], towns)
    solution = fc.solve(model.with_parameters(i0=first), [0, 1e-9])
    matrix, cycle = np.kron(ages, towns), 1 + alternating
    for group, chosen in (None, 1), ("age 0", np.arange(120) < 10):
        incidence = matrix @ first.ravel() * chosen
        caused = np.linalg.matrix_power(matrix, cycle) @ incidence
        expected = (caused.sum() / incidence.sum()) ** (1 / cycle)
        assert fc.reproduction_number(solution, "instantaneous", group) == approx(expected)
