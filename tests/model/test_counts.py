"""Edges that move a set number of people."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import fracomp as fc
from fracomp.kernels import MittagLeffler
from fracomp.plugins import FixedDelay, Gamma


def programme(count, kernel=None, initial=1000, birth=0, **parameters):
    graph = nx.DiGraph()
    graph.add_node("S", initial=initial, birth=birth)
    graph.add_edge("S", "V", count=count)
    if kernel is not None:
        graph.add_edge("S", "X", kernel=kernel)
    return fc.Model(graph, **parameters)


def epidemic(count="doses", **parameters):
    graph = nx.DiGraph()
    graph.add_node("S", initial=9990)
    graph.add_node("I", initial=10)
    graph.add_edge("S", "I", rate="beta / 10000", infectivity={"I": 1})
    graph.add_edge("I", "R", kernel=Gamma(2, 2.5))
    graph.add_edge("S", "V", count=count)
    return fc.Model(graph, {"beta": 0.5, "doses": 150, **parameters})


def by_scipy(slopes, demand, start, t, stages, breaks=()):
    """An ODE whose first ``stages`` states are a stock, and whose last one counts those taken.

    ``slopes(t, y)`` leaves the count out, and gives the stock's inflow too.
    """

    def full(t, y):
        change = np.append(slopes(t, y)[0], demand(t))
        change[:stages] -= demand(t) * (y[:stages] / y[:stages].sum() if stages > 1 else 1)
        return change

    def empty(t, y):
        change, inflow = slopes(t, y)
        passed = min(inflow, demand(t))
        return np.append([change[0] - passed, *change[1:]], passed)

    def runs_out(t, y):
        return y[:stages].sum() - 1e-8

    def fills(t, y):
        return y[:stages].sum() - 1e-5

    runs_out.terminal = fills.terminal = True
    runs_out.direction, fills.direction = -1, 1
    y, now, found = np.append(start, 0.0), 0.0, np.empty((len(t), len(start) + 1))
    occupied = y[:stages].sum() > 0
    for end in (*breaks, t[-1]):
        while now < end:
            piece = integrate.solve_ivp(
                *(full if occupied else empty, (now, end), y, "LSODA"),
                events=runs_out if occupied else fills,
                dense_output=True,
                rtol=1e-11,
                atol=1e-11,
                max_step=0.5,
            )
            within = (t >= now) & (t <= piece.t[-1])
            if within.any():
                found[within] = piece.sol(t[within]).T
            now, y, occupied = piece.t[-1], piece.y[:, -1], occupied != (piece.status == 1)
    return found.T


def assert_close(solution, expected, tolerance=1e-6):
    for name, curve in expected.items():
        assert np.abs(solution[name] - curve).max() <= tolerance * np.abs(curve).max(), name


def test_doses_are_given_until_nobody_is_left():
    solution = fc.solve(programme(100), 20)
    assert solution["S"][5] == pytest.approx(500, rel=1e-12)
    assert solution["S"][10:] == pytest.approx(0, abs=1e-9)
    assert solution["S"][20] == 0
    assert solution.flow("S", "V")[1:12] == pytest.approx([100] * 10 + [0], abs=1e-9)


@pytest.mark.parametrize("options", [{}, {"method": "cohort", "dt": 0.25}])
def test_people_of_every_age_are_taken_alike(options):
    t = [5, 8.5877, 8.5879, 20]
    solution = fc.solve(programme(100, Gamma(3, 4)), t, **options)
    assert solution["S"][0] == pytest.approx(415.490810, abs=1e-4)
    assert solution["S"][1] == pytest.approx(100 * (8.587801 - 8.5877), rel=0.02)
    assert list(solution["S"][2:]) == [0, 0]
    assert solution["V"][-1] == pytest.approx(858.7801, abs=2e-4)


def test_a_heavy_tailed_stay_runs_out_when_its_closed_form_does():
    def survival(age):
        return special.erfcx(np.sqrt(age / 7))

    def unspent(t):
        return 1000 - 100 * integrate.quad(lambda s: 1 / survival(s), 0, t, epsabs=1e-12)[0]

    t = np.linspace(0, 8, 33)
    solution = fc.solve(programme(100, MittagLeffler(0.5, 7)), t)
    assert_close(solution, {"S": [survival(s) * max(unspent(s), 0) for s in t]})
    assert solution["V"][-1] == pytest.approx(100 * optimize.brentq(unspent, 0, 10), rel=1e-6)


@pytest.mark.parametrize("waning", [0, 0.01])
def test_an_epidemic_with_and_without_arrivals_after_the_source_has_emptied(waning):
    graph = epidemic().graph
    graph.add_edge("R", "S", rate=waning)
    t = np.arange(151.0)

    def slopes(t, y):
        s, first, second, r = y[:4]
        infected = 0.5 * s * (first + second) / 1e4
        onward = [infected - first / 2.5, (first - second) / 2.5, second / 2.5 - waning * r]
        return [waning * r - infected, *onward], waning * r

    s, first, second, r, v = by_scipy(slopes, lambda t: 150, [9990, 10, 0, 0], t, 1)
    solution = fc.solve(fc.Model(graph, beta=0.5, doses=150), t)
    assert s[60] < 1e-6
    assert_close(solution, {"S": s, "I": first + second, "R": r, "V": v})


@pytest.mark.parametrize("stages", [1, 3])
@pytest.mark.parametrize("initial", [0, 300])
def test_a_stay_that_empties_and_fills_again(stages, initial):
    def births(t):
        return 90 - 60 * np.cos(t / 5)

    def slopes(t, y):
        return np.append(births(t), y[:stages] / 2) - np.append(y[:stages] / 2, 0), births(t)

    t = np.linspace(0, 70, 281)
    *stock, gone, taken = by_scipy(slopes, lambda t: 100, [initial] + [0] * stages, t, stages)
    model = programme(100, Gamma(stages, 2), initial, "90 - 60 * cos(t / 5)")
    assert_close(fc.solve(model, t), {"S": sum(stock), "X": gone, "V": taken})


def test_counts_out_of_one_source_share_its_arrivals_and_a_chain_passes_them_on():
    graph = programme(75, birth=40, initial=600).graph
    graph.add_edge("S", "W", count=25)
    graph.add_edge("V", "Z", count=50)
    model = fc.Model(graph)
    # S runs out on day 10. V then has 250, gains 30 a day, and runs out on day 22.5.
    expected = {"S": [300, 0, 0], "W": [125, 350, 450], "V": [125, 50, 0], "Z": [250, 1000, 1350]}
    assert_close(fc.solve(model, [5, 20, 30]), expected, 1e-9)
    runs = fc.simulate(model, [5, 20, 30], runs=200, seed=1)
    assert set(runs["W"][:, 0]) == {125}
    assert runs["W"][:, 2].mean() == pytest.approx(450, abs=3)
    assert runs["Z"][:, 2].mean() == pytest.approx(1350, abs=8)


def test_a_fixed_stay_after_the_count_ends_as_the_count_did():
    graph = programme(130).graph
    graph.add_edge("V", "W", kernel=FixedDelay(11))
    t = np.linspace(0, 30, 301)
    assert_close(fc.solve(fc.Model(graph), t), {"W": np.clip(130 * (t - 11), 0, 1000)})


def test_a_case_that_is_taken_seeds_nothing_once_the_count_stops():
    graph = epidemic(count=0).graph
    graph.add_edge("I", "Q", count=fc.Schedule({0: 50, 3: 0}))
    solution = fc.solve(fc.Model(graph, beta=2), 100)
    assert not solution["I"][1:].any()


def test_a_dated_series_gives_each_days_doses():
    doses = pd.Series([10, 30, 0, 2000, 0], pd.date_range("2021-01-03", periods=5))
    model = programme(doses).with_start("2021-01-01")
    doses[:] = 0
    given = [0, 0, 10, 30, 0, 960, 0, 0, 0]
    solution = fc.solve(pickle.loads(pickle.dumps(model)), range(9))
    assert solution.flow("S", "V") == pytest.approx(given)
    assert list(fc.simulate(model, range(9), seed=0).flow("S", "V")[0]) == given


@pytest.mark.parametrize("kernel", [None, Gamma(3, 4), MittagLeffler(0.5, 7)])
def test_pulses_take_their_amount_or_everyone(kernel):
    model = programme(fc.Pulses({0: 100, 2: "dose", 6: 5000}), kernel, dose=300)
    t = np.array([0, 1, 2, 4, 6, 9.0])
    survival = np.ones(6) if kernel is None else kernel.survival(t)
    left = survival * np.where(t < 2, 900, 900 - 300 / survival[2])
    solution = fc.solve(model, t)
    assert_close(solution, {"S": left * (t < 6), "V": [100, 100, 400, 400, *[400 + left[4]] * 2]})
    runs = fc.simulate(model, t, runs=100, seed=2)
    assert (runs["V"][:, :4] == [100, 100, 400, 400]).all()
    assert not runs["S"][:, 4:].any()
    assert runs["S"][:, 3].mean() == pytest.approx(left[3], abs=6)
    line = solution.plot("S").lines[0]
    assert line.get_ydata()[line.get_xdata() == 2] == pytest.approx([left[2] + 300, left[2]])


def test_a_pulse_takes_those_who_arrive_at_that_moment():
    graph = nx.DiGraph()
    graph.add_edge("S", "V", count=fc.Pulses({5: 70}))
    graph.add_node("A", initial=50)
    graph.add_node("S", birth=fc.Pulses({5: 30}))
    graph.add_edge("A", "S", kernel=FixedDelay(5))
    graph.add_edge("V", "W", kernel=FixedDelay(2))
    model = fc.Model(graph)
    for result in (fc.solve(model, [5, 7]), fc.simulate(model, [5, 7], seed=0)):
        found = np.ravel([result["S"], result["V"], result["W"]])
        assert found == pytest.approx([10, 10, 70, 0, 0, 70], abs=1e-9)


def test_each_group_runs_out_in_its_turn_and_those_who_move_in_are_taken():
    model = fc.stratify(
        programme("doses", initial="n", n=0, doses=0),
        ["young", "old"],
        np.eye(2),
        {"n": [1000, 100], "doses": [0, 50]},
        moves={"S": {("young", "old"): 0.01}},
    )
    solution = fc.solve(model, [1, 50])
    assert solution["S", "old"] == pytest.approx([1050 - 1000 * np.exp(-0.01), 0])
    assert solution["V"][1] == pytest.approx(1100 - 1000 * np.exp(-0.5))
    runs = fc.simulate(model, [1, 50], runs=100, seed=0)
    assert runs["V"].mean(axis=0) == pytest.approx(solution["V"], abs=6)


def test_a_simulation_moves_exactly_the_count():
    runs = fc.simulate(programme(100, Gamma(3, 4)), [1, 5, 20], runs=300, seed=3)
    assert (runs["V"][:, :2] == [100, 500]).all()
    assert runs["S"][:, 1].mean() == pytest.approx(415.4908, abs=4 * runs["S"][:, 1].std() / 17)
    assert not runs["S"][:, 2].any()
    t = np.arange(12.0)
    wavy = fc.simulate(programme("40 + 30 * sin(t)"), t, seed=0)
    assert list(wavy["V"][0]) == list(np.rint(40 * t + 30 * (1 - np.cos(t))))


def test_a_count_that_reads_the_people():
    model = programme("min(100, S / 4)")
    t = np.arange(20.0)
    expected = np.where(t < 6, 1000 - 100 * t, 400 * np.exp((6 - t) / 4))
    assert_close(fc.solve(model, t), {"S": expected})
    runs = fc.simulate(model, t, runs=200, seed=0)
    assert runs["S"].mean(axis=0) == pytest.approx(expected, abs=7)


def test_derivatives_and_a_fit_by_the_count():
    model = programme("doses", Gamma(3, 4), doses=100)
    stay = stats.gamma(3, scale=4)
    expected = -stay.sf(5) * integrate.quad(lambda s: 1 / stay.sf(s), 0, 5)[0]
    assert fc.derivatives(model, [5, 20], "doses")["doses"]["S"] == pytest.approx(
        [expected, 0], rel=1e-5, abs=1e-6
    )
    data = fc.solve(epidemic(), np.arange(0.0, 80, 4)).to_frame()
    found = fc.fit(epidemic(), data, {"I": "I"}, {"doses": (50, 400)}, initial={"doses": 90})
    assert found.parameters["doses"] == pytest.approx(150, rel=1e-4)


@pytest.mark.parametrize("count", ["doses", fc.Pulses({10: 4000, 30: 9000})])
def test_the_audit_and_the_reproduction_numbers(count):
    model = epidemic(count)
    assert fc.audit(model, 100)
    assert fc.r0(model) == pytest.approx(2.5)
    solution = fc.solve(model, 60)
    now = fc.reproduction_number(solution, "instantaneous")
    assert now == pytest.approx(2.5 * solution["S"] / 1e4, abs=1e-9)
    fine = fc.solve(model, np.linspace(5, 105, 20001))
    infecting = 0.5 * fine["S"] / 1e4 * stats.gamma(2, scale=2.5).sf(fine.t - 5)
    case = fc.reproduction_number(solution)[5]
    assert case == pytest.approx(integrate.trapezoid(infecting, fine.t), rel=3e-4)


def test_the_equations_and_the_diagram_show_the_count():
    model = programme("doses", Gamma(3, 4), birth=5, doses=100)
    text = model.equations()
    assert "V' = doses sigma_S" in text
    assert "min(1, 5 / doses)  otherwise" in text
    assert "count doses" in [label.get_text() for label in model.draw().texts]
    assert "V' = min(500, S) delta(t - 30)" in programme(fc.Pulses({30: 500})).equations()


def test_a_rate_that_stands_for_a_count_gets_a_hint():
    graph = nx.DiGraph()
    graph.add_node("S", initial="n")
    graph.add_edge("S", "V", rate="doses / S")
    with pytest.raises(fc.SolverError, match="count="):
        fc.solve(fc.Model(graph, n=1000, doses=100), 20)
    with pytest.raises(fc.ModelError, match="count="):
        fc.Model(graph, n=0, doses=100)


def with_edge(model, source, target, **attributes):
    graph = model.graph
    graph.add_edge(source, target, **attributes)
    return fc.Model(graph, model.parameters)


def with_births(model):
    graph = model.graph
    nx.set_node_attributes(graph, 0.01, "death")
    graph.nodes["S"]["birth"] = 100
    return fc.Model(graph, model.parameters)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: programme(-1), "count is -1"),
        (lambda: programme(fc.Pulses({3: -1})), "amount of a pulse"),
        (lambda: with_edge(programme(1), "S", "V", rate=1), "both a rate and a count"),
        (lambda: with_edge(programme(1), "S", "V", probability=1), "needs a kernel"),
        (lambda: with_edge(programme(1), "V", "S", count=1), "loop of counts"),
        (lambda: fc.solve(programme(1), 5, method="l1", dt=1), "runs out"),
        (lambda: fc.caputo(programme(1), 0.8), "has a count"),
        (lambda: fc.symbolic(epidemic()), "has a count"),
        (lambda: fc.r0(with_edge(epidemic(), "I", "Q", count=5)), "set number of the infected"),
        (lambda: fc.r0(with_births(epidemic())), "state='initial'"),
        (
            lambda: fc.stratify(
                programme(1, Gamma(2, 1), 0), ["a", "b"], np.eye(2), moves={("a", "b"): 1}
            ),
            "leave this one out",
        ),
    ],
)
def test_refusals(attempt, words):
    with pytest.raises(fc.ModelError, match=words):
        attempt()


def test_r0_with_births_before_the_programme_begins():
    assert fc.r0(with_births(epidemic(fc.Schedule({50: 100})))) == pytest.approx(
        0.5 * (1 - 1.025**-2) / 0.01
    )
