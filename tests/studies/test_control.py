import networkx as nx
import numpy as np
import pytest
from scipy.integrate import simpson, solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

import fracomp as fc
from fracomp import models

A, B, BETA, NU, END = 1.0, 400.0, 4e-4, 0.1, 60


def vaccinated_sir():
    graph = nx.DiGraph()
    graph.add_nodes_from([("S", {"initial": 990}), ("I", {"initial": 10})])
    graph.add_edge("S", "I", rate=BETA, infectivity={"I": 1})
    graph.add_edge("I", "R", rate=NU)
    graph.add_edge("S", "R", rate="u")
    return fc.Model(graph, dict(u=0, A=A, B=B))


def forward_backward_sweep(top):
    """Pontryagin's conditions, iterated with a relaxed update."""
    t = np.linspace(0, END, 601)
    levels, tight = np.zeros(t.size), dict(rtol=1e-7, atol=1e-9, dense_output=True)
    for _ in range(40):
        u = CubicSpline(t, levels)

        def state(now, y, u=u):
            return [-(BETA * y[1] + u(now)) * y[0], (BETA * y[0] - NU) * y[1]]

        y = solve_ivp(state, (0, END), [990, 10], **tight).sol

        def adjoint(now, p, u=u, y=y):
            s, i = y(now)
            gain = BETA * (p[0] - p[1])
            return [gain * i + u(now) * p[0], gain * s + NU * p[1] - A]

        p = solve_ivp(adjoint, (END, 0), [0, 0], **tight).sol(t)
        cost = simpson(A * y(t)[1] + B * levels**2, x=t)
        levels = 0.7 * levels + 0.3 * np.clip(p[0] * y(t)[0] / (2 * B), 0, top)
    return cost, CubicSpline(t, levels)


def test_a_classic_sir_matches_a_forward_backward_sweep():
    cost, control = forward_backward_sweep(0.25)
    found = fc.optimal_control(vaccinated_sir(), END, {"u": (0, 0.25)}, "A*I + B*u^2", every=0.5)
    assert found.cost == pytest.approx(cost, rel=1e-3)
    starts, levels = np.transpose(found.schedules["u"].items())
    np.testing.assert_allclose(levels, control(starts + 0.25), atol=2e-3)
    assert found.solution.model.parameters["u"] == found.schedules["u"]


def test_with_memory_and_groups_no_nearby_control_is_cheaper():
    plain = models.ml_sir(i0=100, omega="3 * (1 - u)", u=0)
    people = {"N": [4e5, 6e5], "i0": [100, 0]}
    model = fc.stratify(plain, ["a", "b"], [[0.7, 0.3], [0.2, 0.8]], people).with_start(
        "2020-03-01"
    )
    text, weights = "total(w * I) + B * u^2", {"w": [1, 2], "B": 3e5}
    found = fc.optimal_control(model, "2020-04-30", {"u": (0, 0.8)}, text, 10, parameters=weights)
    starts, levels = np.transpose(found.schedules["u"].items())

    def cost(levels):
        t = np.linspace(0, 60, 1201)
        changed = model.with_parameters(u=fc.Schedule(dict(zip(starts, levels, strict=True))))
        solution = fc.solve(changed, t, rtol=1e-8)
        return simpson(solution["I", "a"] + 2 * solution["I", "b"], x=t) + 3e6 * levels @ levels

    assert found.cost == pytest.approx(cost(levels), rel=1e-5)
    for step in 0.01 * np.concatenate([np.eye(6), -np.eye(6)]):
        assert cost((levels + step).clip(0, 0.8)) >= found.cost * (1 - 1e-5)
    top = found.plot()
    assert [ax.get_ylabel() for ax in top.figure.axes] == ["people", "control"]


def small_outbreak():
    return models.sir(N=6e7, i0=1, sigma="0.25 * (1 - u)", u=0, tau=5, gamma=0)


@pytest.fixture(scope="module")
def levels_in_a_small_outbreak():
    """While S is all but N, I is exponential in each period, and the cost has a closed form."""

    def cost(levels):
        infected, cases, total = 1, 1, 0
        for u in levels:
            gain = 0.25 * (1 - u)
            growth = gain - 0.2
            days = infected * np.expm1(10 * growth) / growth
            total += 10 * cases + gain * (days - 10 * infected) / growth + 400 * u**2
            infected, cases = infected * np.exp(10 * growth), cases + gain * days
        return total

    return minimize(cost, np.full(5, 0.5), method="Powell", tol=1e-12).x


@pytest.mark.parametrize(
    "cost", ["N - S + 40*u^2", "-S + 40*u^2", "1e9 - S + 40*u^2", "1e-9 * (40*u^2 - S) + sin(t)"]
)
def test_neither_a_constant_nor_a_factor_moves_the_optimum(cost, levels_in_a_small_outbreak):
    found = fc.optimal_control(small_outbreak(), 50, {"u": (0, 1)}, cost, 10)
    levels = [level for _, level in found.schedules["u"].items()]
    assert levels == pytest.approx(levels_in_a_small_outbreak, abs=5e-4)


@pytest.mark.parametrize(
    ("weight", "extra"),
    [
        (fc.Schedule({0: 0, 403: 1000, 404: 0}), 1000),
        (lambda t: 1000 * (403 <= t < 404), 1000),
        (lambda t: 1000 * (390.001 <= t < 391), 999),
        ("1000 * exp(-((t - 403.3) / 0.1)^2)", 100 * np.sqrt(np.pi)),
        ("1000 * floor(mod(t, 365) / 364)", 2000),
        ("t^-0.5", 2 * np.sqrt(1080)),
    ],
)
def test_a_brief_cost_is_counted(weight, extra):
    found = fc.optimal_control(
        vaccinated_sir(), 1080, {"u": (0, 1)}, "u^2 + 1 + w", 30, parameters={"w": weight}
    )
    assert found.cost == pytest.approx(1080 + extra, rel=1e-5)


def test_a_brief_cost_moves_the_control_of_its_own_period():
    weight = fc.Schedule({0: 0, 43: 100, 43.1: 0})
    found = fc.optimal_control(
        vaccinated_sir(), 90, {"u": (0, 1)}, "u^2 + w * (1 - u)^2", 30, parameters={"w": weight}
    )
    assert dict(found.schedules["u"].items()) == pytest.approx({0: 0, 30: 0.25, 60: 0}, abs=1e-5)


@pytest.mark.parametrize(
    "over", ["max(0, I - 100)", "-min(0, 100 - I)", "abs(I - 100) / 2 + I / 2"]
)
def test_a_cap_on_beds_is_met_exactly(over):
    """A steady 20 fall ill each day, and the cheapest way to hold 100 is to keep out half."""
    graph = nx.DiGraph()
    graph.add_node("I", initial=100, birth="20 * (1 - u)", death=0.1)
    found = fc.optimal_control(
        fc.Model(graph, u=0), 60, {"u": (0, 0.9)}, "9 * over + u^2", 10, parameters={"over": over}
    )
    assert [level for _, level in found.schedules["u"].items()] == pytest.approx(
        [0.5] * 6, abs=1e-4
    )


def test_a_control_replaces_an_earlier_schedule_but_no_formula():
    earlier = vaccinated_sir().with_parameters(u=fc.Schedule({0: 0, 7: 1}))
    found = fc.optimal_control(earlier, 20, {"u": (0, 1)}, "(u - 0.3)^2", 20)
    assert dict(found.schedules["u"].items()) == pytest.approx({0: 0.3}, abs=1e-6)
    with pytest.raises(fc.ModelError, match="erase the effect of 'u'"):
        fc.optimal_control(small_outbreak(), 20, {"sigma": (0, 1)}, "I")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"controls": {"v": (0, 1)}}, "Nothing uses the parameter 'v'"),
        ({"parameters": {"b": 9}, "cost": "B * u"}, "Nothing uses .*Did you mean 'B'"),
        ({"cost": "floor(I / 100) + u"}, "cannot follow such a jump"),
        ({"cost": "I + floor(2 * u)"}, "cannot follow such a jump"),
        ({"cost": "I * sin(1e6 * t)"}, "more than 50,000 panels"),
        ({"controls": {"u": (1, 0)}}, "lower first"),
        ({"controls": {"u": (-1, 1)}}, "rate is -1"),
        ({"cost": "C * I"}, "The cost.*unknown name 'C'"),
        ({"every": 1e-3}, "limit is 5,000"),
        ({"every": 0}, "no period"),
    ],
)
def test_a_bad_request_is_refused(changes, words):
    request = {"controls": {"u": (0, 1)}, "cost": "I"} | changes
    with pytest.raises(fc.ModelError, match=words):
        fc.optimal_control(vaccinated_sir(), END, **request)
