import warnings

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import fracomp as fc
from fracomp import models
from fracomp.plugins import Empirical, FixedDelay, Gamma, LogNormal, Lomax
from tests import reference
from tests.marks import slow
from tests.random_models import draw, measure
from tests.realistic_models import weekly_cases, weekly_model


@pytest.mark.parametrize("name", reference.CASES)
def test_the_known_curves(name, data):
    case = reference.CASES[name]
    model = reference.italy_by_age(data) if name == "age_groups" else reference.model_of(name)
    solution = fc.solve(model, case["t"], method="grid")
    curves = {key: solution[(*key.split(), None)[:2]] for key in case["values"]}
    error = reference.error(curves, case["values"])
    assert (solution.method, solution.dt) == ("grid", None)
    assert error <= min(1e-6, solution.error + 1e-9)
    for compartment in case.get("relative", ()):
        np.testing.assert_allclose(solution[compartment], case["values"][compartment], rtol=1e-3)


def order(errors):
    return np.polyfit(np.log(0.5 ** np.arange(len(errors))), np.log(errors), 1)[0]


def test_the_order_is_six_with_smooth_kernels():
    truth = weekly_cases()
    solutions = (fc.solve(weekly_model(), 182, "grid", dt=dt) for dt in (1, 0.5, 0.25))
    errors = [np.abs(solution.flow("S", "E")[1:] / truth - 1).max() for solution in solutions]
    assert order(errors) == pytest.approx(6, abs=0.2)


@pytest.mark.parametrize("name", ["base", "equal_orders", "heavy_tail", "caputo"])
def test_the_order_is_between_three_and_four_with_singular_kernels(name):
    case = reference.CASES[name]
    solutions = (
        fc.solve(reference.model_of(name), case["t"], "grid", dt=h) for h in (1, 0.5, 0.25)
    )
    assert order([reference.error(s, case["values"]) for s in solutions]) == pytest.approx(
        3.6, abs=0.3
    )


@pytest.mark.parametrize("seed", [0, 2, 3, 5, *slow([1, 4, 6, 7])])
def test_random_models_meet_the_tolerance_or_say_so(seed):
    true, stated, warned = measure(draw(seed, "cohort"), "grid", rtol=1e-4)
    assert true <= 3 * stated + 1e-9
    assert warned or true <= 1e-4


def everything():
    graph = nx.DiGraph()
    graph.add_node("S", initial=5000, birth=fc.Pulses({10: 300, 40: 100}))
    graph.add_node("E", birth=fc.Pulses({2.5: 20}), death=0.02)
    graph.add_node("I", initial=30, history=0.1, death="0.01 + 1e-5 * I")
    graph.add_edge("S", "V", rate=fc.Schedule({0: 0, 15: 0.02}))
    graph.add_edge("S", "E", rate=1e-4, infectivity={"I": "age * exp(-age / 3)"})
    graph.add_edge("V", "E", rate=2e-5, infectivity={"I": 1})
    graph.add_edge("V", "S", kernel=LogNormal(mean=20, sd=8))
    graph.add_edge("E", "I", kernel=FixedDelay(3), probability="0.7 + 0.1 * sin(t / 5)")
    graph.add_edge("E", "R", kernel=Empirical([1, 2, 2, 4.5]), probability="0.3 - 0.1 * sin(t / 5)")
    graph.add_edge("I", "R", kernel=Gamma(2.5, 2))
    return fc.Model(graph)


def test_hazards_pulses_jumps_branches_and_histories_agree_with_the_cohorts():
    t = np.arange(0, 40.5, 0.5)
    found, truth = fc.solve(everything(), t, "grid"), fc.solve(everything(), t, "cohort", 1e-9)
    assert reference.error(found, truth.to_frame()) <= 1e-6
    for ends in (("E", "R"), ("V", "S"), (None, "S"), ("I", None)):
        np.testing.assert_allclose(found.flow(*ends), truth.flow(*ends), rtol=1e-5, atol=1e-5)
    assert found.peak("V") == pytest.approx(truth.peak("V"), rel=1e-5)
    born, died = (sum(found.flow(*e, cumulative=True) for e in ends) for ends in (
        [(None, "S"), (None, "E")], [("E", None), ("I", None)]))  # fmt: skip
    np.testing.assert_allclose(reference.total(found), 5030 + born - died, rtol=1e-12)


@pytest.mark.parametrize("kernel", [Lomax(1.5, 4), LogNormal(1, 1), fc.MittagLeffler(0.4, 3)])
def test_a_long_tail_keeps_its_digits_through_the_coarse_cells(kernel):
    t = np.arange(0, 5001.0, 50)
    solution = fc.solve(reference.one_stay(kernel, death=0.05), t, "grid", dt=0.5)
    np.testing.assert_allclose(solution["A"], 1000 * np.exp(-0.05 * t) * kernel.survival(t), 1e-7)


def test_a_second_wave_comes_out_of_a_trough_of_1e_minus_79():
    graph = nx.DiGraph()
    graph.add_node("S", initial=1e6, birth=1e6 / 18250)
    graph.add_node("I", initial=1)
    graph.add_edge("S", "I", rate=3e-6, infectivity={"I": 1})
    graph.add_edge("I", "R", kernel=Gamma(2, 2.5))
    nx.set_node_attributes(graph, 1 / 18250, "death")
    solution = fc.solve(fc.Model(graph), np.arange(1000, 3651), "grid")
    assert solution.t[solution["I"].argmax()] == 2709
    assert (solution["I"].max(), solution["S"][-1]) == pytest.approx((29296, 74416), abs=1)


@pytest.mark.parametrize("rate", [1e2, 1e4])
def test_fast_rates_that_feed_back(rate):
    graph = nx.DiGraph()
    graph.add_node("A", initial=100)
    graph.add_edge("A", "B", rate=rate)
    graph.add_edge("B", "A", rate=f"{rate} * (1 + B / 100)")
    graph.add_edge("B", "C", rate=0.3)
    t = np.arange(0.0, 21, 2)
    truth = fc.solve(fc.Model(graph), t, rtol=1e-9).to_frame()
    assert reference.error(fc.solve(fc.Model(graph), t, "grid"), truth) <= 1e-6


def test_a_rate_that_flips_a_sign_in_each_step_is_not_taken_for_none():
    graph = nx.DiGraph()
    graph.add_node("A", initial=100, death=1e15)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        solution = fc.solve(fc.Model(graph), [0, 4, 8], "grid")
    assert solution["A"][-1] < 1e-4 or (said and solution.error > 0.5)


def test_a_brief_change_between_the_nodes_is_not_lost():
    graph = nx.DiGraph()
    graph.add_node("A", birth="exp(-((t - 50.3) / 0.03)^2)")
    graph.add_edge("A", "B", kernel=Gamma(2, 3))
    for method in ("grid", "auto"):
        found = fc.solve(fc.Model(graph), 200, method)["B"][-1]
        assert found == pytest.approx(0.03 * np.sqrt(np.pi), rel=1e-6)


def test_auto_takes_the_grid_only_where_it_is_the_faster():
    assert fc.solve(weekly_model(), 182).method == "grid"
    assert fc.solve(models.ml_sir(), 182).method == "modes"
    off_grid = weekly_model().with_parameters(beta=fc.Schedule({0: 0.3, 10 * np.pi: 0.2}))
    assert fc.solve(off_grid, 182).method == "cohort"


def test_outputs_and_peaks_between_the_steps():
    model, t = (
        reference.seir(1e6, 10, 0.4, Gamma(2.5, 2), stats.lognorm(0.5, scale=6)),
        [0.1, np.e, 99.123],
    )
    found, truth = fc.solve(model, t, "grid"), fc.solve(model, t, "cohort", 1e-9)
    assert reference.error(found, truth.to_frame()) <= 1e-6
    assert found.peak("I") == pytest.approx(truth.peak("I"), rel=1e-5)


def test_a_fixed_step_need_not_meet_each_event():
    times = np.arange(0, 183, 2)
    found, exact = (fc.solve(weekly_model(), times, *way) for way in (["grid", 1e-6, 2], []))
    assert found["R"] == pytest.approx(exact["R"], rel=1e-3)


def test_a_model_with_no_solution_is_explained():
    graph = nx.DiGraph()
    graph.add_node("A", initial=1, birth="A^2")
    with pytest.raises(fc.SolverError, match="past t = 1"):
        fc.solve(fc.Model(graph), 3, "grid")
