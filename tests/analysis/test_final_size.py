import mpmath
import networkx as nx
import numpy as np
import pytest
from pytest import approx
from scipy import integrate

import fracomp as fc
from fracomp.models import caputo_sir, ml_sir, sir, sis
from fracomp.plugins import FixedDelay, Gamma
from tests import reference
from tests.analysis import graphs
from tests.analysis.graphs import N, infection, model, move


def lambert(N, omega, i0=1, **_):
    with mpmath.workdps(40):
        N, omega = mpmath.mpf(N), mpmath.mpf(omega)
        spared = -N / omega * mpmath.lambertw(-(N - i0) * omega * mpmath.exp(-omega) / N).real
        return {"S": float(spared), "I": 0, "R": float(N - spared)}


@pytest.mark.parametrize("seed", range(30))
def test_lambert_w(seed):
    p = graphs.random_parameters(seed)
    p |= {"gamma": 0, "beta": p["alpha"]}
    assert fc.final_size(ml_sir(**p)) == approx(lambert(**p), rel=1e-11)


def test_seir_reference():
    final = fc.final_size(reference.model_of("seir_gamma_lognormal"))
    assert final["R"] == approx(917_526.15, abs=0.005)


def test_the_extremes():
    assert fc.final_size(ml_sir(gamma=0)) == approx({"S": 0, "I": 0, "R": N})
    for gamma in (0, 1e-3):
        assert fc.final_size(ml_sir(i0=0, gamma=gamma)) == {"S": N, "I": 0, "R": 0}
    assert fc.final_size(caputo_sir(alpha=1)) == approx(lambert(N, 3.5), rel=1e-11)


@pytest.mark.parametrize("alpha", [0.4, 0.8])
def test_extrapolation_takes_in_a_heavy_tail(alpha):
    stepped = ml_sir(alpha=alpha, beta=alpha, gamma=0, omega=fc.Schedule({0: 3, 10: 3}))
    assert fc.final_size(stepped) == approx(lambert(N, 3), abs=1e-6 * N)


SPREAD = infection("S", "I", 0.4 / N, I=1), move("I", "R", Gamma(2, 3))
ENDING = {
    "branches": graphs.asymptomatic(death=0),
    "two edges and two kinds of susceptible": model(
        {"S": 7e5, "V": 3e5, "I": 5},
        *SPREAD,
        infection("S", "A", 0.1 / N, I=1),
        infection("V", "I", "0.1 / (S + V + I + A + R)", I=1),
    ),
    "deaths": model({"S": N, "I": {"initial": 5, "death": 0.02}}, *SPREAD),
    "deaths that shrink the population": model(
        {"S": N, "I": {"initial": 5, "death": 0.05}},
        infection("S", "I", "0.4 / (S + I + R)", I=1),
        SPREAD[1],
    ),
    "pulses": model({"S": N, "I": {"birth": fc.Pulses({30: 1e4})}}, *SPREAD),
    "older cases": model({"S": N, "I": {"initial": 1e5, "history": "steady"}}, *SPREAD),
    "vaccination": model({"S": N, "I": 5}, *SPREAD, move("S", "V", 0.01)),
    "a campaign": model(
        {"S": N, "I": 5},
        SPREAD[0],
        move("I", "S", 0.1),
        move("S", "V", "v"),
        v=fc.Schedule({0: 0.01, 30: 0}),
    ),
    "in the rate": model({"S": N, "I": 5}, move("S", "I", f"0.4 * I / {N}"), SPREAD[1]),
    "a second wave": sir(sigma=fc.Schedule({0: 0.5, 30: 0.01, 300: 0.5})),
    "a periodic rate": sir(sigma="0.5 * cos(pi * t / 50)**2"),
    "a decaying rate": sir(sigma="0.6 * exp(-t / 70)"),
    "cases who stop infecting but never leave": model(
        {"S": N, "I": 5},
        infection("S", "I", f"b / {N}", I="age * exp(-age / 2)"),
        b=fc.Schedule({0: 1, 10: 0.5}),
    ),
    "births": ml_sir(gamma=0.01),
    "no infection": reference.one_stay(Gamma(2, 3)),
}


@pytest.mark.parametrize("name", ENDING)
def test_final_size_matches_a_long_run(name):
    assert fc.final_size(ENDING[name]) == approx(graphs.last(ENDING[name], 1500), abs=1e-6 * N)


def test_a_slow_rate_is_not_followed_after_the_last_case():
    slow = model({"S": N, "I": 5}, *SPREAD, move("S", "V", 1e-12), move("R", "W", 1e-9))
    outbreak = fc.final_size(model({"S": N, "I": 5}, *SPREAD))
    expected = {"S": 0, "I": 0, "R": 0, "V": outbreak["S"], "W": outbreak["R"]}
    assert fc.final_size(slow) == approx(expected, abs=1e-6 * N)


def test_susceptibles_who_are_yet_to_come_are_waited_for():
    spread = infection("S", "I", "0.4 / (P + S + V + I + R)", I=1)
    edges = spread, move("I", "R", 0.2), move("P", "S", 1e-3), move("S", "V", 2e-4)
    late = model({"P": N, "S": 1, "I": 10}, *edges)
    expected = graphs.last(late, np.array([3e5]))
    assert expected["R"] > 0.1 * N
    assert fc.final_size(late) == approx(expected, abs=1e-5 * N)


@pytest.mark.parametrize(("start", "survives"), [(10, False), (1000, True)])
def test_a_population_too_small_to_last(start, survives):
    allee = {"initial": start, "birth": "0.2 * S * S / (S + 300)", "death": "0.1 + 1e-7 * S"}
    sizes = np.sort(np.roots([1e-7, 300e-7 - 0.1, 30]))
    assert [e.state["S"] for e in fc.equilibria(model({"S": allee}))] == approx([*sizes[::-1], 0])
    assert fc.final_size(model({"S": allee}))["S"] == approx(sizes[1] * survives, abs=1e-3)


def test_a_disease_that_wipes_out_its_host():
    death = "0.05 + 5e-8 * (S + I)"
    nodes = {"S": {"initial": 1000, "birth": "0.1 * S"}, "I": 1}
    doomed = model(nodes, infection("S", "I", "0.5 / (S + I)", I=1), death=death)
    assert fc.final_size(doomed) == {"S": 0, "I": 0}


def test_by_group():
    split = {"N": [2e5, 8e5, 1e5, 0], "i0": [1, 0, 0, 0]}
    contacts = [[1, 0.2, 1, 1], [0.5, 0.4, 0, 1], [0, 0, 3, 0], [1, 1, 1, 1]]
    grouped = fc.stratify(sir(), list("abcd"), contacts, split)
    final, late = fc.final_size(grouped), fc.solve(grouped, [2000], rtol=1e-9)
    assert list(final) == ["S", "I", "R"] and final["R", "c"] == 0
    for key in ("R", ("R", "a"), ("S", "b"), ("S", "d")):
        assert final[key] == approx(late[key][-1], rel=1e-8)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (graphs.sirs(FixedDelay(100)), "keeps oscillating"),
        (ml_sir(omega="3 + sin(t)"), "keeps changing with time"),
        (sis(sigma="0.5 + 0.2 * sin(2 * pi * t / 56)"), "has not settled"),
        (model({"S": {"birth": 5}}, infection("S", "I", 1e-3, I=1)), "has not settled"),
        (caputo_sir(), "Caputo model"),
    ],
)
def test_refusals(asked, message):
    with pytest.raises(fc.ModelError, match=message):
        fc.final_size(asked)


def test_a_population_that_grows_as_a_root_of_time_is_refused_early():
    growing = model({"S": {"birth": "5 / (1 + R / 200)"}}, move("S", "R", Gamma(2.5, 2)))
    with pytest.raises(fc.ModelError, match=r"has not settled by t = [\d.]+(e\+03)?,"):
        fc.final_size(growing)


def test_a_slow_limit_warns():
    with pytest.warns(fc.FracompWarning, match="settles slowly"):
        final = fc.final_size(ml_sir(gamma=0, beta=0.8, omega="3 * cos(pi * t / 50)**2"))
    assert np.sum(list(final.values())) == approx(N, rel=1e-3)


@pytest.mark.parametrize(("reopening", "endemic"), [(12, True), (50, False)])
def test_a_lockdown_longer_than_any_stay_ends_the_disease(reopening, endemic):
    graph = nx.DiGraph()
    graph.add_nodes_from([("S", {"initial": 990, "birth": 50}), ("I", {"initial": 10})])
    graph.add_edge("S", "I", rate="sigma / 1000", infectivity={"I": 1})
    graph.add_edge("I", "R", kernel=FixedDelay(5))
    nx.set_node_attributes(graph, 0.05, "death")
    model = fc.Model(graph, sigma=fc.Schedule({0: 0.5, 10: 0, reopening: 0.5}))
    r0 = 0.5 * -np.expm1(-0.25) / 0.05
    assert fc.final_size(model)["S"] == pytest.approx(1000 / r0 if endemic else 1000)


def imported(birth, **more):
    edges = infection("S", "I", 0.5 / N, I=1), move("I", "R", 1 / 7)
    return model({"S": N, "I": {"birth": birth}}, *edges, **more)


def test_the_limit_of_a_python_function_is_not_guessed():
    with pytest.raises(fc.ModelError, match="Python function, whose limit is not known"):
        fc.final_size(imported(lambda t: 1.0 * ((t > 3000) & (t < 3010))))


@pytest.mark.parametrize(
    "birth",
    [
        fc.Schedule({0: 0, 3000: 1, 3010: 0}),
        fc.Schedule({0: 0, 3000: lambda t: 1.0, 3010: 0}),
        "2 * max(0, 1 - abs(t - 30005) / 5)",
        "exp(-((t - 3000) / 10)^2) / sqrt(pi)",
    ],
)
def test_ten_cases_imported_late(birth):
    assert fc.final_size(imported(birth))["R"] == approx(lambert(N + 10, 3.500035, 10)["R"], abs=1)


def test_births_that_fade_leave_a_final_size():
    assert fc.final_size(model({"A": {"birth": "exp(-t / 9)"}}))["A"] == approx(9, rel=1e-6)


def test_a_rate_that_changes_only_in_some_states():
    rate = f"0.4 / {N} * (1 - 0.9 * max(0, 1 - abs(I - 2e4) / 1e4))"
    wary = model({"S": N, "I": 5}, infection("S", "I", rate, I=1), move("I", "R", 0.2))

    def change(t, y):
        new = 0.4 / N * (1 - 0.9 * max(0, 1 - abs(y[1] - 2e4) / 1e4)) * y[0] * y[1]
        return -new, new - 0.2 * y[1]

    spared = integrate.solve_ivp(change, (0, 3000), [N, 5], rtol=1e-10, atol=1e-8).y[0, -1]
    assert fc.final_size(wary)["S"] == approx(spared, abs=2)


def test_cases_too_few_for_a_float_still_come_back():
    lockdown = sis(sigma=fc.Schedule({0: 0.5, 10: 0, 9000: 0.5}))
    assert fc.final_size(lockdown)["S"] == approx(N / 3.5)


@pytest.mark.parametrize(
    ("start", "end"), [((0.5, 1), [0, 0]), ((4.1, 1), [4, 1]), ((6, 30), [0, 0])]
)
def test_a_stable_empty_state_is_a_rival(start, end):
    equations = {"x": "x*(1 - x/6)*(x - 1) - x*y", "y": "0.5*x*y - 2*y"}
    asked = fc.from_equations(equations, dict(zip("xy", start, strict=True)), infected=["y"])
    assert list(fc.final_size(asked).values()) == approx(end, abs=1e-10)


def ringed(radius):
    """About (3, 3), circles of radius 1 and 2 are an unstable and a stable cycle."""
    squared = "((x - 3)^2 + (y - 3)^2)"
    growth = f"0.1 * ({squared} - 1) * (4 - {squared}) / (1 + {squared}^2)"
    changes = {"x": f"{growth} * (x - 3) - (y - 3)", "y": f"{growth} * (y - 3) + (x - 3)"}
    return model(
        {
            name: {"initial": start, "birth": f"max(0, 20 * {name} + {changes[name]})", "death": 20}
            for name, start in (("x", 3 + radius), ("y", 3))
        }
    )


def test_a_cycle_round_the_only_stable_state_is_seen():
    assert fc.final_size(ringed(0.5)) == approx({"x": 3, "y": 3}, rel=1e-9)
    with pytest.raises(fc.ModelError, match="keeps oscillating"):
        fc.final_size(ringed(1.5))


PREDATION = {"x": "x*(1 - x/4) - x*y/(1 + x)", "y": "2*x*y/(1 + x) - y"}
IN_TURN = {a: f"{a}*(1 - {a} - 0.8*{b} - 1.4*{c})" for a, b, c in ("xyz", "yzx", "zxy")}


@pytest.mark.parametrize(
    ("equations", "infected", "message"),
    [
        (PREDATION, [], "No equilibrium is stable"),
        (PREDATION, ["y"], "No equilibrium is stable"),
        ({"x": "1/(1 + z^12) - x/2", "y": "x - y/2", "z": "y - z/2"}, [], "keeps oscillating"),
        (IN_TURN, [], "No equilibrium is stable"),
        ({"x": "2*x - x"}, [], "No equilibrium is stable"),
        ({"x": "x - x*y", "y": "x*y - y"}, [], r"root 0\+1j, so the model keeps oscillating"),
        ({"x": "1 + x^2*y - 4*x", "y": "3*x - x^2*y"}, [], "No equilibrium is stable"),
        ({a: f"{a}*(0.5*{b} - {c})" for a, b, c in ("xyz", "yzx", "zxy")}, [], "has not settled"),
    ],
)
def test_a_model_that_never_settles_is_refused_early(equations, infected, message):
    initial = dict(zip(equations, [0.2, 0.1, 0.3], strict=False))
    with pytest.raises(fc.ModelError, match=message):
        fc.final_size(fc.from_equations(equations, initial, infected=infected))


def test_a_start_in_an_unstable_equilibrium_is_the_end():
    assert fc.final_size(fc.from_equations(PREDATION, {"x": 1, "y": 1.5})) == {"x": 1, "y": 1.5}


def test_a_running_total_ends_at_the_number_of_cases():
    equations = {"C": "b*S*I", "S": "-b*S*I", "I": "b*S*I - I/7", "R": "I/7"}
    counted = fc.from_equations(equations, {"S": N - 1, "I": 1}, {"b": 0.5 / N}, ["I"])
    assert fc.final_size(counted)["C"] == approx(lambert(N, 3.5)["R"] - 1, abs=1e-6 * N)
