"""Small numbers that grow again."""

import numpy as np
import pytest
from scipy import special
from scipy.integrate import solve_ivp

import fracomp as fc
from fracomp.models import ml_sir, sir
from fracomp.plugins import FixedDelay, Gamma
from tests.integrators.test_hard_cases import model
from tests.random_models import Chains, Outbreak, measure
from tests.reference import error, one_stay


def logarithms(slope, start, t):
    options = dict(t_eval=t, rtol=1e-12, atol=1e-12, max_step=0.25)
    return np.exp(solve_ivp(slope, (0, t[-1]), np.log(start), "DOP853", **options).y)


def test_births_bring_a_second_wave_with_no_event_to_announce_it():
    mu = 1 / 18250
    nodes = {name: {"death": mu, "initial": n} for name, n in zip("SIR", (1e6, 1, 0), strict=True)}
    nodes["S"]["birth"] = 1e6 * mu
    infection = "S", "I", {"rate": 3e-6, "infectivity": {"I": 1}}
    solution = fc.solve(model(nodes, infection, ("I", "R", {"kernel": Gamma(2, 2.5)})), 3650)
    assert solution["I"][1000:].argmax() + 1000 == 2709
    assert [solution["I"][2709], solution["S"][-1]] == pytest.approx([29_296, 74_416], abs=0.5)


def culled(until):
    node = {"death": "k + 0.5 * A / 1e9", "birth": "0.5 * A", "initial": 1e9}
    return model({"A": node}, k=fc.Schedule({0: 2, until: 0}))


@pytest.mark.parametrize("method", ["modes", "cohort"])
def test_a_population_recovers_from_a_cull(method):
    solution = fc.solve(culled(28), np.arange(28, 163.0), method)
    low = 3 / (4 * np.exp(1.5 * 28) - 1)
    expected = 1e9 * special.expit(special.logit(low) + (solution.t - 28) / 2)
    assert error(solution, {"A": expected}) < 1e-6


def test_a_recovery_from_below_the_smallest_number_is_refused():
    with pytest.raises(fc.SolverError, match="cannot be followed"):
        fc.solve(culled(600), 3000, rtol=1e-3)


def test_predators_and_prey_each_come_back():
    prey = {"initial": 100, "birth": "x", "death": "y"}
    solution = fc.solve(model({"x": prey, "y": {"initial": 1, "birth": "x * y", "death": 1}}), 300)
    x, y = logarithms(lambda _, u: [1 - np.exp(u[1]), np.exp(u[0]) - 1], [100, 1], solution.t)
    assert error(solution, {"x": x, "y": y}) < 1e-6


def test_births_to_everyone_do_not_hide_the_trough_of_the_infected():
    def slope(_, u):
        s, i = np.exp(u)
        return [1e-4 * (1 / s - 1) - 2 * i, 2 * s - 0.2001]

    nodes = {
        "S": {"initial": 0.999, "birth": "1e-4 * (S + I + R)"},
        "I": {"initial": 1e-3},
        "R": {},
    }
    nodes = {name: node | {"death": 1e-4} for name, node in nodes.items()}
    edges = ("S", "I", {"rate": 2, "infectivity": {"I": 1}}), ("I", "R", {"rate": 0.2})
    solution = fc.solve(model(nodes, *edges), 3000)
    s, i = logarithms(slope, [0.999, 1e-3], solution.t)
    assert i[500:].max() > 1e-3
    assert error(solution, {"S": s, "I": i}) < 1e-6


@pytest.mark.parametrize("stay", [Gamma(1, 5), fc.Exponential(mean=5)])
def test_a_trough_in_one_group_while_another_is_endemic(stay):
    infection = "S", "I", {"rate": "b / 1000", "infectivity": {"I": 1}}
    nodes = {"S": {"initial": "n - 1"}, "I": {"initial": "n / 1000"}}
    sis = model(nodes, infection, ("I", "S", {"kernel": stay}), b=0.5, n=1000)
    given = {"b": [0.5, fc.Schedule({0: 0, 400: 0.5})], "n": [1000, 1000]}
    solution = fc.solve(fc.stratify(sis, ["a", "b"], np.eye(2), given), np.arange(400, 901.0))
    expected = 600 * special.expit(-80 - np.log(600) + 0.3 * (solution.t - 400))
    assert solution["I", "b"] == pytest.approx(expected, abs=6e-4)


def test_a_pressure_that_fades_far_below_its_head_count():
    case = Outbreak(79)
    assert case.fade > 0.25 and 0 in case.levels.values()
    assert measure(case).true < 1e-6


def test_new_cases_are_resolved_beside_old_ones_who_no_longer_infect():
    def slope(_, u):
        return [-2 * np.exp(u[1]), 2 * np.exp(u[0]) - 1]

    infection = "S", "I", {"rate": "b", "infectivity": {"I": "exp(-0.99 * age)"}}
    edges = infection, ("I", "R", {"kernel": Gamma(1, 100)})
    nodes = {"S": {"initial": 1}, "I": {"initial": 0.01}}
    solution = fc.solve(model(nodes, *edges, b=fc.Schedule({0: 0, 60: 2})), np.arange(60, 161.0))
    s, _ = logarithms(slope, [1, 0.01 * np.exp(-60)], solution.t - 60)
    assert error(solution, {"S": s}) < 1e-6


@pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-6])
def test_an_outbreak_that_a_lockdown_ended_stays_at_zero_among_births(rtol):
    nodes = {"S": {"initial": 990, "birth": 10}, "I": {"initial": 10}, "R": {}}
    nodes = {name: node | {"death": 0.01} for name, node in nodes.items()}
    infection = "S", "I", {"rate": "b / 1000", "infectivity": {"I": 1}}
    edges = infection, ("I", "R", {"kernel": FixedDelay(5)})
    ended = model(nodes, *edges, b=fc.Schedule({0: 0.5, 10: 0, 50: 0.5}))
    assert not fc.solve(ended, [50, 500, 600], "cohort", rtol)["I"].any()


def test_a_lineage_that_starts_as_the_rounding_of_the_clocks_before_it():
    assert measure(Chains(183), "cohort").true < 1e-6


def test_groups_in_contact_die_away_together_until_they_underflow():
    solution = fc.solve(Outbreak(78, exponential=True, autonomous=True).model(), [1000, 1e5])
    assert solution["B"].max() < 1e-150
    assert solution["S"][1] == pytest.approx(solution["S"][0])


def test_one_output_long_after_the_outbreak_needs_no_warning():
    assert fc.solve(sir(), [5000]).error < 1e-6


def test_a_caputo_decay_is_not_resolved_below_its_rounding():
    relaxing = fc.caputo(model({"A": {"initial": 1, "death": 1}}), 0.999)
    left = fc.solve(relaxing, [0, 1e5], rtol=1e-9)["A"][-1]
    assert left == pytest.approx(1e5**-0.999 / special.gamma(0.001), rel=1e-4)


@pytest.mark.parametrize("stay", [Gamma(6, 2.5), Gamma(2, 30), FixedDelay(6)])
def test_what_only_falls_peaks_at_the_start(stay):
    assert fc.solve(one_stay(stay), 200).peak("A") == (0, 1000)
    assert fc.solve(ml_sir(), 200).peak("S")[0] == 0
