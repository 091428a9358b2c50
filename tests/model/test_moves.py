"""Moves between groups, against closed forms and against chains of ordinary equations."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import fracomp as fc
from fracomp.models import caputo_sir, ml_sir, sir
from fracomp.plugins import FixedDelay, Gamma
from fracomp.special import mittag_leffler

PATCHES = ["north", "south"]
CONTACTS = np.array([[0.9, 0.1], [0.2, 0.8]])
DEATHS, PEOPLE, SEEDS = np.array([0.002, 0.03]), np.array([6000.0, 4000.0]), np.array([40.0, 0.0])
TRAVEL = {("north", "south"): "travel", ("south", "north"): 0.02}


def one_stay(kernel, moves, groups="ab", death=0, history="new", **parameters):
    graph = nx.DiGraph()
    graph.add_node("V", initial="n", death=death, history=history)
    graph.add_edge("V", "S", kernel=kernel)
    parameters = {"n": [1000] + [0] * (len(groups) - 1)} | parameters
    model = fc.Model(graph, dict.fromkeys(parameters, 1))
    return fc.stratify(model, list(groups), np.eye(len(groups)), parameters, moves=moves)


def generator(ab, ba):
    return np.array([[-ab, ba], [ab, -ba]])


STAYS = {
    "Mittag-Leffler": (
        fc.MittagLeffler(0.7, 100),
        lambda t: mittag_leffler(-((t / 100) ** 0.7), 0.7),
    ),
    "gamma": (Gamma(3, 60), stats.gamma(3, scale=60).sf),
    "fixed": (FixedDelay(365), lambda t: t < 365),
}


@pytest.mark.parametrize("name", STAYS)
def test_people_keep_their_time_in_the_stay(name):
    kernel, survival = STAYS[name]
    t = np.append(np.arange(0, 401, 20.0), 500)
    solution = fc.solve(one_stay(kernel, {("a", "b"): 0.005}), t, rtol=1e-8)
    assert solution["V", "a"] == pytest.approx(1000 * np.exp(-0.005 * t) * survival(t), abs=1e-5)
    assert solution["V", "b"] == pytest.approx(1000 * -np.expm1(-0.005 * t) * survival(t), abs=1e-5)
    assert solution["V"] + solution["S"] == pytest.approx(1000, abs=1e-9)


@pytest.mark.parametrize("name", STAYS)
def test_fast_moves_both_ways_with_deaths_that_differ(name):
    kernel, survival = STAYS[name]
    model = one_stay(kernel, {("a", "b"): 1, ("b", "a"): 3}, death="mu", mu=[0, 0.02])
    t = np.array([0.3, 1, 10, 100, 400])
    matrix = generator(1, 3) - np.diag([0, 0.02])
    expected = np.array([1000 * linalg.expm(matrix * time)[:, 0] for time in t]).T * survival(t)
    solution = fc.solve(model, t)
    assert [solution["V", "a"], solution["V", "b"]] == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize("method", ["cohort", "modes"])
def test_initial_people_of_different_pasts_move(method):
    kernel, survival = STAYS["gamma" if method == "cohort" else "Mittag-Leffler"]
    moves, mu, t = {("a", "b"): 0.01}, np.array([0.004, 0.01]), np.array([10.0, 200])
    model = one_stay(kernel, moves, death="mu", history="steady", mu=mu, n=[1000, 500])

    def older(time, rate):
        return integrate.quad(lambda a: np.exp(-rate * a) * survival(a + time), 0, np.inf)[0]

    solution = fc.solve(model, t, method=method)
    for index, time in enumerate(t):
        left = [n * older(time, r) / older(0, r) for n, r in zip([1000, 500], mu, strict=True)]
        expected = linalg.expm((generator(0.01, 0) - np.diag(mu)) * time) @ left
        assert [solution["V", g][index] for g in "ab"] == pytest.approx(expected, abs=1e-3)


def seir(moves=TRAVEL, births=0, **more):
    graph = nx.DiGraph()
    graph.add_node("S", initial="N - i0", birth=births)
    graph.add_node("I", initial="i0")
    graph.add_edge("S", "E", rate="beta / (S + E + I + R)", infectivity={"I": 1})
    graph.add_edge("E", "I", kernel=Gamma(2, "latent"))
    graph.add_edge("I", "R", kernel=Gamma(3, 2))
    nx.set_node_attributes(graph, "mu", "death")
    model = fc.Model(graph, N=1, i0=0, beta=0.45, mu=0, latent=1.5)
    values = {"N": PEOPLE, "i0": SEEDS, "mu": DEATHS, "travel": 0.05} | more
    return fc.stratify(model, PATCHES, CONTACTS, values, moves=moves)


def chain(t, travel=lambda t: 0.05, beta=0.45):
    """S, two stages of E, three of I, and R; by stage and patch."""

    def slope(time, y):
        y = y.reshape(7, 2)
        cases = beta * y[0] * (CONTACTS @ (y[3:6].sum(axis=0) / y.sum(axis=0)))
        onward = np.vstack([cases, y[1:3] / 1.5, y[3:6] / 2])
        change = y @ generator(travel(time), 0.02).T - DEATHS * y
        change[:-1] -= onward
        change[1:] += onward
        return change.ravel()

    start = np.zeros((7, 2))
    start[0], start[3] = PEOPLE - SEEDS, SEEDS
    y = integrate.solve_ivp(slope, (0, t[-1]), start.ravel(), "DOP853", t, rtol=1e-12, atol=1e-12).y
    return np.add.reduceat(y.reshape(7, 2, -1), [0, 1, 3, 6])


def curves(result):
    return np.array([[result[name, patch] for patch in PATCHES] for name in "SEIR"])


def worst(found, expected):
    return (np.abs(found - expected).max(axis=-1) / np.abs(expected).max(axis=-1)).max()


@pytest.mark.parametrize(
    ("given", "travel"),
    [(0.05, lambda t: 0.05), ("0.1 * cos(t / 9)^2", lambda t: 0.1 * np.cos(t / 9) ** 2)],
)
def test_an_seir_in_two_patches_matches_its_chain(given, travel):
    t = np.arange(121.0)
    model = pickle.loads(pickle.dumps(seir(travel=given)))
    assert worst(curves(fc.solve(model, t)), chain(t, travel)) < 1e-6


def test_derivatives_and_a_fit_by_a_rate_of_moving():
    t = np.arange(61.0)
    expected = (chain(t, lambda t: 0.05001) - chain(t, lambda t: 0.04999)) / 2e-5
    assert worst(curves(fc.derivatives(seir(), t, ["travel"])["travel"]), expected) < 1e-3
    data = pd.DataFrame({"south": chain(t)[2, 1]}, index=t).iloc[1:]
    fit = fc.fit(
        seir(), data, {"south": "I[south]"}, {"travel": (0, 1)}, start=0, initial={"travel": 0.07}
    )
    assert fit.parameters["travel"] == pytest.approx(0.05, rel=1e-4)


def test_simulation_agrees_with_the_chain():
    t = np.array([10.0, 30, 60])
    large = seir(N=20 * PEOPLE, i0=20 * SEEDS)
    runs = curves(fc.simulate(large, t, runs=12, seed=0)) / 20
    error = runs.std(axis=2, ddof=1) / 12**0.5
    assert (np.abs(runs.mean(axis=2) - chain(t)) < 4 * error).all()


def test_simulated_people_keep_their_time_and_their_infectivity():
    runs = fc.simulate(one_stay(FixedDelay(365), {("a", "b"): 0.005}), [364, 366], runs=40, seed=1)
    assert (runs["V"] == [1000, 0]).all()
    share = 1 - np.exp(-0.005 * 364)
    assert runs["V", "b"][:, 0].mean() == pytest.approx(
        1000 * share, abs=3 * (1000 * share * (1 - share) / 40) ** 0.5
    )
    values = {"N": [2e5, 2e5], "i0": [2000, 0], "omega": [0.5, 2]}
    model = fc.stratify(
        ml_sir(gamma=0), PATCHES, np.eye(2), values, moves={"I": {tuple(PATCHES): 0.2}}
    )
    cases = fc.simulate(model, [10], runs=20, seed=2).flow("S", "I", True, group="south")
    expected = fc.solve(model, [10]).flow("S", "I", True, group="south")[0]
    assert cases.mean() == pytest.approx(expected, abs=3 * cases.std() / 20**0.5)


@pytest.mark.parametrize("options", [{}, {"method": "grid"}])
def test_moves_of_compartments_without_memory(options):
    moves = {("north", "south"): {"S": 0.05, "R": "0.1 * I / N"}, ("south", "north"): 0.02}
    values = {"N": PEOPLE, "i0": SEEDS, "sigma": 0.5, "tau": 5}
    model = fc.stratify(sir(), PATCHES, CONTACTS, values, moves=moves)

    def slope(time, y):
        s, i, _ = y = y.reshape(3, 2)
        cases = 0.5 / PEOPLE * s * y.sum(axis=0) * (CONTACTS @ (i / y.sum(axis=0)))
        out = [0.05, 0, 0.1 * i[0] / PEOPLE[0]]
        moved = [generator(rate, 0.02) @ own for rate, own in zip(out, y, strict=True)]
        return (np.array([-cases, cases - i / 5, i / 5]) + moved).ravel()

    t, start = np.arange(81.0), [*PEOPLE - SEEDS, *SEEDS, 0, 0]
    expected = integrate.solve_ivp(slope, (0, 80), start, "DOP853", t, rtol=1e-12, atol=1e-12).y
    assert (
        worst(fc.solve(model, t, **options).to_frame(by_group=True).to_numpy().T, expected) < 1e-6
    )


def test_ageing_and_travel_in_two_factors_equal_the_moves_of_one():
    ages, by_age = ["young", "old"], np.array([[0.7, 0.3], [0.4, 0.5]])
    people, seeds = np.outer([0.4, 0.6], PEOPLE), np.outer([1, 0], SEEDS)
    two = fc.stratify(
        ml_sir(),
        ages,
        by_age,
        {"N": people.sum(axis=1), "i0": [40, 0]},
        moves={tuple(ages): "1 / 100"},
    )
    two = fc.stratify(
        two,
        PATCHES,
        CONTACTS,
        {"N": people, "i0": seeds, "travel": {"young": 0.1, "old": 0.01}},
        moves=TRAVEL,
    )
    moves = {(0, 2): 0.01, (1, 3): 0.01, (0, 1): 0.1, (2, 3): 0.01, (1, 0): 0.02, (3, 2): 0.02}
    values = {"N": people.ravel(), "i0": seeds.ravel()}
    one = fc.stratify(ml_sir(), range(4), np.kron(by_age, CONTACTS), values, moves=moves)
    a, b = (fc.solve(m, 60).to_frame(by_group=True).to_numpy().T for m in (two, one))
    assert worst(a, b) < 1e-7
    assert fc.r0(two) == pytest.approx(fc.r0(one), rel=1e-10)


def linearised_chain(travel=0.05, beta=0.45, people=PEOPLE):
    """The F and V of the stages of E and I, by stage and patch."""
    rates = np.array([1 / 1.5] * 2 + [1 / 2] * 3)
    onward = np.diag(rates) - np.diag(rates[:-1], -1)
    v = np.kron(onward, np.eye(2)) + np.kron(np.eye(5), np.diag(DEATHS) - generator(travel, 0.02))
    f = np.kron(np.outer(np.eye(5)[0], [0, 0, 1, 1, 1]), beta * people[:, None] * CONTACTS / people)
    return f, v


@pytest.mark.parametrize("beta", [0.45, 0.1])
def test_r0_and_the_growth_rate_match_the_chain(beta):
    f, v = linearised_chain(beta=beta)
    model = seir(beta=beta)
    assert fc.r0(model) == pytest.approx(
        np.linalg.eigvals(f @ np.linalg.inv(v)).real.max(), rel=1e-10
    )
    assert fc.growth_rate(model) == pytest.approx(np.linalg.eigvals(f - v).real.max(), rel=1e-8)
    solution = fc.solve(model, [0, 1])
    incidence = f[:2, -2:] @ [solution["I", group][0] for group in model.groups]
    expected = ((f @ np.linalg.inv(v))[:2, :2] @ incidence).sum() / incidence.sum()
    assert fc.reproduction_number(solution, "instantaneous")[0] == pytest.approx(expected, rel=0.01)


def test_r0_is_that_of_the_people_whom_births_and_moves_keep_up():
    graph = nx.DiGraph()
    graph.add_node("S", initial=10, birth="born", death="mu")
    graph.add_node("I", death="mu")
    graph.add_edge("S", "I", rate=1e-4, infectivity={"I": 1})
    graph.add_edge("I", "S", rate=0.2)
    values = {"born": [30, 0], "mu": DEATHS}
    with pytest.warns(fc.FracompWarning, match="not split"):
        model = fc.stratify(
            fc.Model(graph, born=1, mu=1), PATCHES, np.eye(2), values, moves={tuple(PATCHES): 0.005}
        )
    leaving = np.diag(DEATHS) - generator(0.005, 0)
    people = np.linalg.solve(leaving, [30, 0])
    matrix = 1e-4 * people[:, None] * np.linalg.inv(leaving + 0.2 * np.eye(2))
    assert fc.r0(model) == pytest.approx(np.linalg.eigvals(matrix).real.max(), rel=1e-12)


@pytest.mark.parametrize("gamma", [0, 0.01])
def test_r0_with_a_heavy_tail(gamma):
    omega, moves = np.array([1.0, 3.0]), {("north", "south"): 0.05, ("south", "north"): 0.075}
    values = {"N": PEOPLE, "i0": SEEDS, "omega": omega}
    model = fc.stratify(
        ml_sir(alpha=0.5, beta=0.5, tau=7, gamma=gamma), PATCHES, np.eye(2), values, moves=moves
    )
    rates, vectors = np.linalg.eig(-generator(0.05, 0.075))
    transforms = 1 / (1 + (7 * (rates.round(12) + gamma)) ** 0.5)
    matrix = omega[:, None] * (vectors * transforms) @ np.linalg.inv(vectors)
    assert fc.r0(model) == pytest.approx(np.linalg.eigvals(matrix).real.max(), rel=1e-9)


def test_equations_diagram_and_audit():
    model = fc.stratify(
        ml_sir(), PATCHES, CONTACTS, {"N": PEOPLE, "i0": SEEDS, "travel": 0.05}, moves=TRAVEL
    )
    assert "south to north 0.02" in model.equations()
    assert r"\theta_{ij}" in model.equations("latex").replace(",", "")
    assert sum(text.get_text() == "between groups" for text in model.draw().texts) == 3
    assert fc.audit(model, 40)
    assert fc.audit(seir(), 40)
    fractional = fc.stratify(
        caputo_sir(), PATCHES, CONTACTS, {"N": PEOPLE, "i0": SEEDS}, moves={tuple(PATCHES): 0.1}
    )
    assert fc.audit(fractional, 40).passed["mass"]


def test_kernels_may_differ_where_no_move_joins_them():
    model = one_stay(
        Gamma(3, "scale"), {("a", "b"): 0.1}, "abc", scale=[4, 4, 9], n=[1000, 0, 1000]
    )
    solution = fc.solve(model, [10])
    assert solution["V", "b"] == pytest.approx(
        1000 * (1 - np.exp(-1)) * stats.gamma(3, scale=4).sf(10)
    )
    assert solution["V", "c"] == pytest.approx(1000 * stats.gamma(3, scale=9).sf(10))
    with pytest.raises(fc.ModelError, match="kernel differs between the groups 'a' and 'b'"):
        model.with_parameters(**{"scale[b]": 5})


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: fc.solve(seir(), 10, method="l1", dt=0.1), "L1 scheme has no rule"),
        (lambda: seir({("north", "suoth"): 1}), "'suoth'.*'south'"),
        (lambda: seir({("north", "south"): {"X": 1}}), "no compartment"),
        (lambda: seir({"north": 1}), "no pair of groups"),
        (lambda: seir([("north", "south")]), "is no dict"),
        (lambda: seir({("north", "south"): -1}), "the rate is -1"),
        (lambda: seir(travel=-1), "Move 'north' -> 'south': the rate is -1"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(fc.ModelError, match=message):
        ask()
