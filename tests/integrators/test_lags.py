"""Lags, against closed forms, mpmath, and solvers that are written here."""

import math
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.special import erf

import fracomp as fc
from fracomp.operators import AtanganaBaleanu, Caputo
from fracomp.plugins import FixedDelay, Gamma

START = np.array([990.0, 10.0])


def decay(tau=1.0):
    return fc.from_equations({"y": "-y(t - tau)"}, {"y": 1}, {"tau": tau})


def sir(tau=2.0, **more):
    equations = {"S": "-b * S * I(t - tau) / 1000", "I": "b * S * I(t - tau) / 1000 - g * I"}
    return fc.from_equations(equations, {"S": 990, "I": 10}, dict(b=0.9, g=0.2, tau=tau), **more)


def right_side(state, lagged):
    cases = 0.9 * state[0] * lagged / 1000
    return np.array([-cases, cases - 0.2 * state[1]])


def counter(counted, parameters=None, **source):
    """B counts the integral of an expression, and A is there for it to read."""
    graph = nx.DiGraph()
    graph.add_node("A", **source)
    graph.add_node("B", birth=counted)
    return fc.Model(graph, parameters)


@pytest.mark.parametrize("method", ["auto", "grid"])
@pytest.mark.parametrize(
    ("tau", "expected"),
    [
        (1, {1: -0.0736712740308, 2: -0.169885918511, 5: -0.00472482601617, 10: 0.0335376947245}),
        (2**0.5, {2: -0.572093545264, 5: 0.401531469514}),
    ],
)
def test_a_caputo_equation_with_a_lag_has_its_series(tau, expected, method):
    found = fc.solve(fc.ad_hoc(decay(tau), Caputo(0.8)), list(expected), method)["y"]
    assert found == pytest.approx(list(expected.values()), abs=1e-6)


def by_the_method_of_steps(tau, intervals, past):
    """The state at each multiple of the lag."""
    state, found = START, []
    for k in range(intervals):
        step = solve_ivp(
            lambda t, x, past=past: right_side(x, past(t - tau)),
            (k * tau, (k + 1) * tau),
            state,
            "DOP853",
            rtol=1e-12,
            atol=1e-12,
            dense_output=True,
        )
        state, past = step.y[:, -1], lambda t, step=step: step.sol(t)[1]
        found.append(state)
    return np.array(found)


@pytest.mark.parametrize("method", ["auto", "cohort", "grid"])
@pytest.mark.parametrize(
    ("tau", "past", "function"),
    [
        (2, None, lambda t: 10),
        (0.37, None, lambda t: 10),
        (5, "4 * exp(t)", lambda t: 4 * np.exp(t)),
    ],
    ids=["plain", "shorter than a step", "a past that jumps at 0"],
)
def test_an_sir_with_a_lag_matches_the_method_of_steps(tau, past, function, method):
    intervals = round(30 / tau)
    expected = by_the_method_of_steps(tau, intervals, function)
    model = sir(tau, past=past and {"I": past})
    if method == "cohort":  # The same model, with an exponential stay that takes cohorts.
        graph = model.graph
        del graph.nodes["I"]["death"]
        graph.add_edge("I", "R", kernel=Gamma(1, 5))
        model = fc.Model(graph, model.parameters)
    found = fc.solve(model, tau * np.arange(1, intervals + 1), method)
    assert found["I"] == pytest.approx(expected[:, 1], abs=1e-6 * expected[:, 1].max())


def by_product_integration(alpha, instantaneous, tau, intervals, points):
    """The state halfway between multiples of the lag, for x = x0 + c f + (1 - c) J^alpha f.

    f is linear between points that crowd towards the start of each interval, where it may jump.
    """
    within = tau * np.linspace(0, 1, points + 1) ** 3
    times = (tau * np.arange(intervals)[:, None] + within).ravel()
    rates, states = np.zeros((times.size, 2)), np.zeros((times.size, 2))
    state, widths = START, np.diff(times)
    nodes, masses = np.polynomial.legendre.leggauss(4)
    for n, time in enumerate(times):
        near, width = np.maximum(time - times[1 : n + 1], 0), np.maximum(widths[:n], 1e-300)
        whole = ((near + width) ** alpha - near**alpha) / alpha
        moment = ((near + width) ** (alpha + 1) - near ** (alpha + 1)) / (alpha + 1)
        older = (moment - near * whole) / width
        # Far away those differences cancel, and Gauss's rule is exact to rounding.
        far, shares = near > 30 * width, (nodes + 1) / 2
        samples = (near[far, None] + width[far, None] * shares) ** (alpha - 1) * masses / 2
        whole[far], older[far] = width[far] * samples.sum(axis=1), width[far] * (samples @ shares)
        weights = (np.append(older, 0) + np.append(0, whole - older)) / math.gamma(alpha)
        weights *= 1 - instantaneous
        known = START + weights[:n] @ rates[:n]
        lagged = states[n - points - 1, 1] if n > points else 10.0
        for _ in range(25):
            state = known + (instantaneous + weights[n]) * right_side(state, lagged)
        states[n], rates[n] = state, right_side(state, lagged)
    middle = points * 4 // 5
    return times[middle :: points + 1], states[middle :: points + 1]


@pytest.mark.parametrize(("operator", "c"), [(Caputo(0.8), 0), (AtanganaBaleanu(0.8), 0.2)])
def test_an_ad_hoc_sir_with_a_lag_matches_product_integration(operator, c):
    _, coarse = by_product_integration(0.8, c, 2, 6, 80)
    times, fine = by_product_integration(0.8, c, 2, 6, 160)
    expected = (4 * fine - coarse) / 3
    found = fc.solve(fc.ad_hoc(sir(), operator), times)
    assert np.column_stack([found["S"], found["I"]]) == pytest.approx(expected, rel=1e-6)


def test_an_instantaneous_term_passes_a_jump_on_to_each_multiple_of_the_lag():
    """In y = 1 - c y(t - 1) + ..., the jump at time k is (-c)^(k + 1)."""
    model, whole = fc.ad_hoc(decay(), AtanganaBaleanu(0.6)), np.arange(1.0, 9)
    found = fc.solve(model, np.union1d(whole, whole - 1e-9), rtol=1e-8)["y"]
    assert found[1::2] - found[::2] == pytest.approx((-0.4) ** (whole + 1), abs=1e-7)


@pytest.mark.parametrize("operator", [None, Caputo(0.7), AtanganaBaleanu(0.7, jump=False)])
def test_a_lag_of_0_is_the_present(operator):
    plain = {"S": "-b * S * I / 1000", "I": "b * S * I / 1000 - g * I"}
    models = sir(0), fc.from_equations(plain, {"S": 990, "I": 10}, dict(b=0.9, g=0.2))
    found, expected = (fc.solve(fc.ad_hoc(m, operator) if operator else m, 40) for m in models)
    assert found["I"] == pytest.approx(expected["I"], rel=1e-6)


def test_a_long_step_does_not_pass_over_the_echo_of_a_brief_feature():
    model = counter("lag(exp(-((t - 10) / 0.01)^2), 300)")
    times = np.array([300, 310, 310.01, 1000])
    expected = 0.01 * math.sqrt(math.pi) * (1 + erf((times - 310) / 0.01)) / 2
    assert fc.solve(model, times)["B"] == pytest.approx(expected, abs=1e-6 * expected[-1])


@pytest.mark.parametrize("options", [{}, {"method": "grid"}, {"dt": 0.5}], ids=str)
def test_a_lag_echoes_schedules_pulses_and_other_lags(options):
    level = fc.Schedule({0: 1, 3: 4})
    past = fc.Schedule({-9: 7, -1: 5})
    model = counter(
        "lag(k * A, 2) + lag(lag(A, 1), 2)", {"k": level}, past=past, birth=fc.Pulses({1: 2})
    )
    times, middles = np.arange(1.0, 9), np.arange(8) + 0.5

    def source(t):
        return np.select([t < -1, t < 0, t < 1], [7, 5, 0], 2)

    rates = np.where(middles < 5, 1, 4) * source(middles - 2) + source(middles - 3)
    assert fc.solve(model, times, **options)["B"] == pytest.approx(rates.cumsum(), rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "grid"])
def test_each_group_has_its_own_lag(method):
    model = counter("lag(total(A), tau)", {"tau": 1, "n": 1}, initial="n", death=1, past="exp(-t)")
    taus, times = {"a": 0, "b": 1.5, "c": 4}, np.arange(1.0, 9)
    found = fc.solve(
        fc.stratify(model, list(taus), np.eye(3), {"tau": taus, "n": 1}), times, method
    )
    for group, tau in taus.items():
        expected = 3 * math.exp(tau) * -np.expm1(-times)
        assert found["B", group] == pytest.approx(expected, rel=1e-6)


def test_a_lagged_rate_gives_the_fixed_stay_that_it_stands_for():
    equations = {
        "S": "-b * S * I",
        "E": "b * S * I - b * S(t - tau) * I(t - tau)",
        "I": "b * S(t - tau) * I(t - tau) - g * I",
    }
    values = dict(b=1e-3, g=0.25, tau=3.3)
    lagged = fc.from_equations(equations, {"S": 990, "I": 10}, values, past={"I": 0})
    graph = nx.DiGraph()
    graph.add_node("S", initial=990)
    graph.add_node("I", initial=10, death="g")
    graph.add_edge("S", "E", rate="b", infectivity={"I": 1})
    graph.add_edge("E", "I", kernel=FixedDelay("tau"))
    found, expected = fc.solve(lagged, 80), fc.solve(fc.Model(graph, values), 80)
    assert found["E"] == pytest.approx(expected["E"], abs=2e-6 * expected["E"].max())


def test_a_deep_trough_keeps_its_digits():
    """exp(-t) solves it, with that past."""
    equations = {"y": "0.5 * exp(-1) * y(t - 1) - 1.5 * y"}
    model = fc.from_equations(equations, {"y": 1}, past={"y": "exp(-t)"})
    assert fc.solve(model, [200])["y"][0] == pytest.approx(math.exp(-200), rel=1e-4, abs=0)


@pytest.mark.parametrize("tau", [0.7, 2])
def test_the_derivative_by_a_lag_has_its_closed_form(tau):
    """y is the sum over k of (-1)^k (t - (k - 1) tau)^k / k!, as far as those are positive."""
    times, k = np.array([1.1, 2.5, 6.3])[:, None], np.arange(2, 14)
    since = np.maximum(times - (k - 1) * tau, 0)
    factorials = np.array([math.factorial(n - 2) for n in k])
    expected = -((-1.0) ** k * since ** (k - 1) / factorials).sum(axis=1)
    found = fc.derivatives(decay(tau), times[:, 0], ["tau"])["tau"]["y"]
    assert found == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("operator", [None, Caputo(0.85), AtanganaBaleanu(0.85)])
def test_a_fit_finds_the_lag_and_the_past(operator):
    def model(**values):
        base = sir(past={"I": "10 * exp(g * t)"})
        return (fc.ad_hoc(base, operator) if operator else base).with_parameters(**values)

    days = np.arange(1.0, 41)
    cases = fc.solve(model(tau=2.6), days)["I"]
    data = pd.DataFrame({"n": np.random.default_rng(0).poisson(cases)}, days)
    free = {"tau": (0.5, 6), "b": (0.3, 2), "g": (0.05, 0.5)}
    fit = fc.fit(model(), data, {"n": "I"}, free, "poisson", 0, starts=1)
    low, high = fit.intervals(method="laplace")["tau"]
    assert 1 < low < 2.6 < high < 4
    arguments = model(), data, {"n": "I"}, list(free), "poisson", 0
    point, exact = np.array([2.3, 0.8, 0.22]), fc.Likelihood(*arguments, method="modes", rtol=1e-8)
    slopes = [(exact(point + s) - exact(point - s)) / 2e-4 for s in 1e-4 * np.eye(3)]
    assert fc.Likelihood(*arguments).value_and_gradient(point)[1] == pytest.approx(slopes, 0.01)


@pytest.mark.parametrize("options", [{}, {"method": "grid"}], ids=str)
def test_a_sweep_of_the_lag_gives_what_solves_give(options):
    lags = [0, 0.5, 2, 2.5]
    for tau, found in zip(
        lags, fc.sweep(sir(), 30, {"tau": lags}, **options).solutions, strict=True
    ):
        assert found["I"] == pytest.approx(fc.solve(sir(tau), 30)["I"], rel=1e-5)


def test_a_lag_is_printed_saved_and_pickled(tmp_path):
    model = sir(past={"I": "4 * exp(t)"})
    assert "S' = -0.001 b I(t - tau) S" in model.equations()
    assert "I(t) = 4 exp(t)  if t < 0" in model.equations()
    model.save(tmp_path / "model.toml")
    for other in (fc.load(tmp_path / "model.toml"), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(fc.solve(other, 20)["I"], fc.solve(model, 20)["I"])


def test_a_parameter_or_a_compartment_may_be_called_lag():
    model = counter("lag * lag(A, lag)", {"lag": 2}, initial=3)
    assert fc.solve(model, [1])["B"][0] == pytest.approx(6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: decay(-1), "A lag: the length is -1"),
        (lambda: decay("1 + t"), "length of a lag varies with time"),
        (lambda: counter("A(t + 1)"), r"A\(t - tau\) for its value at an earlier time"),
        (lambda: counter("A", past="t"), "has a past, which only a lag reads"),
        (lambda: counter("lag(A, 1)", past="B"), "past uses a compartment"),
        (lambda: fc.solve(counter("lag(A, 2)", past="1 / sqrt(-t - 1)"), 5), "reads the value nan"),
        (lambda: fc.solve(counter("A - lag(A, 1)", initial=1, death=1), 5), "the birth is -"),
        (
            lambda: fc.fit(
                sir(), pd.DataFrame({"n": [1, 2, 3]}), {"n": "lag(I, 1)"}, {"b": (0, 1)}
            ),
            r"lag\(\) can be used only in a model's own",
        ),
    ],
)
def test_a_wrong_lag_is_refused(call, message):
    with pytest.raises(fc.FracompError, match=message):
        call()
