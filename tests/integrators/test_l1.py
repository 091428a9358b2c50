import math
import re

import attrs
import networkx as nx
import numpy as np
import pytest
from scipy import signal, special, stats

import fracomp as fc
from fracomp.models import caputo_sir, ml_sir, sir, tempered_sir
from tests.reference import CASES, PLAIN_CASES, error, model_of, ode, one_stay, total


def order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def test_brazil_gives_the_printed_peak():
    model = ml_sir(N=210147125, gamma=6.08e-5, alpha=1, beta=1, omega=1.4583, tau=4.5434)
    day, height = fc.solve(model, 400, method="l1", dt=1).peak("I")
    assert (day, round(height)) == (185, 12_004_863)


def test_brazil_waves_have_their_four_peaks_and_a_stated_error():
    solution = fc.solve(model_of("brazil_waves"), 400, method="l1", dt=1)
    peaks = [(day, round(solution["I"][day])) for day in signal.find_peaks(solution["I"])[0]]
    assert peaks == [(39, 5776), (140, 731162), (238, 521185), (331, 181318)]
    case = CASES["brazil_waves"]
    listed = fc.solve(solution.model, case["t"], method="l1", dt=1)
    assert listed.error == pytest.approx(error(listed, case["values"]), rel=1e-3)


@pytest.mark.parametrize("name", PLAIN_CASES)
def test_converges_to_the_reference_at_first_order(name):
    case = CASES[name]
    first = 0.01 if name == "deep_trough" else case["t"][-1] / 12_800
    steps = first / 2.0 ** np.arange(2 if name == "deep_trough" else 3)
    errors = [
        error(fc.solve(model_of(name), case["t"], method="l1", dt=dt), case["values"])
        for dt in steps
    ]
    assert order(steps, errors) == pytest.approx(1, abs=0.15)


def direct_ml_sir(N, omega, alpha, beta, tau, gamma, tempering, h, steps):
    lags = np.arange(1.0, steps + 1, dtype=np.longdouble)
    b = {a: ((lags + 1) ** a - 2 * lags**a + (lags - 1) ** a).astype(float) for a in (alpha, beta)}
    state, exposure = np.zeros((steps + 1, 3)), np.zeros(steps + 1)
    state[0] = N - 1, 1, 0
    for j in range(steps):
        s, i, r = state[j]
        past = (state[:j, 1] * np.exp(exposure[:j] - exposure[j]))[::-1]
        q, p = (
            h ** (a - 1) / math.gamma(a + 1) / tau**a * (i + past @ b[a][:j]) for a in (alpha, beta)
        )
        new, out, g = omega(j * h) * s * p / N, q + tempering * i, gamma(j * h)
        state[j + 1] = state[j] + h * np.array([g * (N - s) - new, new - out - g * i, out - g * r])
        exposure[j + 1] = exposure[j] + h * (g + tempering)
    return dict(zip("SIR", state.T, strict=True))


@pytest.mark.parametrize(
    ("alpha", "beta", "tempering"),
    [(0.8, 0.9, 0), (0.3, 1, 0), (1, 1, 0), (0.6, 0.8, 0.05), (0.1, 0.999999, 0)],
)
def test_equals_the_direct_sum(alpha, beta, tempering):
    values = dict(N=1e6, alpha=alpha, beta=beta, tau=7)
    values |= dict(omega=lambda t: 3 + math.cos(t / 20), gamma=lambda t: 0.001 * (1 + t / 40))
    model = tempered_sir(tempering=tempering, **values) if tempering else ml_sir(**values)
    solution = fc.solve(model, np.arange(5501) * 0.05, method="l1", dt=0.05)
    assert error(solution, direct_ml_sir(**values, tempering=tempering, h=0.05, steps=5500)) < 1e-9


def test_a_deep_tempered_trough_equals_the_direct_sum_point_by_point():
    values = dict(N=1e6, alpha=0.6, beta=0.8, tau=7, tempering=0.1)
    values |= dict(omega=lambda t: 5.0 if t < 100 else 0.1, gamma=lambda t: 0.0)
    expected = direct_ml_sir(**values, h=0.1, steps=9000)["I"]
    assert expected[-1] < 1e-30
    solution = fc.solve(tempered_sir(**values), np.arange(9001) * 0.1, method="l1", dt=0.1)
    assert solution["I"] == pytest.approx(expected, rel=1e-6, abs=0)


def test_caputo_equals_the_direct_sum():
    orders, h, steps = np.array([0.7, 1.0, 0.9]), 0.05, 2500
    k = np.arange(1.0, steps)[:, None]
    b = (k + 1) ** (1 - orders) - k ** (1 - orders)
    gain = np.array([math.gamma(2 - a) * h**a for a in orders])
    x = np.zeros((steps + 1, 3))
    x[0] = 999, 1, 0
    for j in range(steps):
        new, out = 0.5 * x[j, 0] * x[j, 1] / 1000, x[j, 1] / 7
        memory = (b[:j] * np.diff(x[: j + 1], axis=0)[::-1]).sum(axis=0)
        x[j + 1] = x[j] + gain * np.array([-new, new - out, out]) - memory
    solution = fc.solve(
        caputo_sir(N=1000, alpha=tuple(orders)), np.arange(steps + 1) * h, method="l1", dt=h
    )
    assert error(solution, dict(zip("SIR", x.T, strict=True))) < 1e-9


def test_a_general_kernel_equals_the_scheme_with_divided_series():
    stay, h, steps, death = stats.gamma(2.5, scale=3), 0.02, 2500, 0.03
    phi = stay.sf(np.arange(steps + 1) * h)
    w = signal.lfilter(-np.diff(phi) / h, phi[:-1], np.eye(1, steps)[0])
    w *= (1 - h * death) ** np.arange(1, steps + 1)
    x = np.full(steps + 1, 1000.0)
    for j in range(steps):
        x[j + 1] = x[j] + h * (20 - death * x[j] - w[: j + 1] @ x[j::-1])
    solution = fc.solve(
        one_stay(stay, birth=20, death=death), np.arange(steps + 1) * h, method="l1", dt=h
    )
    assert error(solution, {"A": x}) < 1e-9


def test_orders_of_one_converge_to_the_classic_model():
    t = np.arange(151.0)
    slope = lambda _, y: np.array([-3e-6 * y[0], 3e-6 * y[0] - 1, 1]) * y[1] / 7  # noqa: E731
    expected = dict(zip("SIR", ode(slope, [999_999, 1, 0], t), strict=True))
    model, steps = ml_sir(alpha=1, beta=1, gamma=0), [0.02, 0.01, 0.005]
    errors = [error(fc.solve(model, t, method="l1", dt=dt), expected) for dt in steps]
    assert order(steps, errors) == pytest.approx(1, abs=0.05)


def test_a_branching_cycle_conserves_people():
    graph = nx.DiGraph()
    graph.add_node("S", initial=9990)
    graph.add_node("E", initial=10)
    graph.add_edge("S", "E", rate=4e-5, infectivity={"I": 1, "A": 0.5})
    graph.add_edge("E", "I", kernel=fc.MittagLeffler(0.8, 3), probability=0.7)
    graph.add_edge("E", "A", kernel=fc.Exponential(mean=2), probability=0.3)
    graph.add_edge("I", "R", kernel=fc.MittagLeffler(0.6, 7))
    graph.add_edge("A", "R", kernel=stats.gamma(3, scale=2))
    graph.add_edge("R", "S", rate=0.01)
    solution = fc.solve(fc.Model(graph), 400, method="l1", dt=0.01)
    assert np.abs(total(solution) / 1e4 - 1).max() < 1e-12
    assert solution["R"].max() > 3000
    assert solution.error < 0.01


@pytest.mark.parametrize(
    "kernel",
    [
        fc.MittagLeffler(0.6, 5),
        fc.Tempered(fc.MittagLeffler(0.7, 5), 0.1),
        fc.Tempered(stats.lognorm(0.5, scale=5), 0.1),
    ],
)
def test_one_stay_converges_to_its_survival(kernel):
    t, steps = np.arange(1.0, 30), [0.02, 0.01, 0.005]
    expected = {"A": 1000 * kernel.survival(t) * np.exp(-0.05 * t)}
    errors = [
        error(fc.solve(one_stay(kernel, death=0.05), t, method="l1", dt=dt), expected)
        for dt in steps
    ]
    assert order(steps, errors) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("model", [sir(tau=0.3), ml_sir(tau=0.05, alpha=0.7)])
def test_a_step_that_is_too_long_names_the_time_and_a_step_that_works(model):
    with pytest.raises(fc.SolverError, match=r"'[SI]' turned negative .* at t = ") as caught:
        fc.solve(model.with_parameters(i0=9e5), 30, method="l1", dt=1)
    dt = float(re.search(r"Try dt=([\d.e-]+\d)", str(caught.value))[1])
    assert fc.solve(model.with_parameters(i0=9e5), 30, method="l1", dt=dt)["I"].min() >= 0


def test_a_caputo_model_may_go_negative():
    graph = nx.DiGraph()
    graph.add_node("A", initial=1)
    graph.add_edge("A", "B", rate=1)
    graph.add_edge("B", "C", rate=1)
    solution = fc.solve(fc.caputo(fc.Model(graph), (1, 1, 0.5)), 20, method="l1", dt=2.5)
    assert solution["A"].min() < -1


def test_a_break_off_the_grid_is_refused_with_a_step_that_fits():
    model = ml_sir(omega=fc.Schedule({0: 3, 40.25: 1}))
    with pytest.raises(fc.ModelError, match=r"t = 40\.25.*dt=0\.05,"):
        fc.solve(model, 100, method="l1", dt=0.1)
    assert fc.solve(model, 40, method="l1", dt=0.1).t[-1] == 40


def test_a_break_acts_at_its_step_however_the_time_rounds():
    graph = nx.DiGraph()
    graph.add_node("A", birth=fc.Schedule({0: 0, 0.9: 1}))
    assert 3 * 0.3 < 0.9
    assert fc.solve(fc.Model(graph), [0.9, 1.5], method="l1", dt=0.3)["A"] == pytest.approx(
        [0, 0.6]
    )


@pytest.mark.parametrize("tempering", [0, 0.1])
def test_a_plugin_with_integrated_memory_gets_the_same_scheme(tempering):
    @attrs.frozen
    class Halved(fc.Kernel):
        def survival(self, age):
            return special.erfcx(np.sqrt(age / 4))

        def integrated_memory(self, t):
            return np.sqrt(t / 4) / math.gamma(1.5)

    kernels = Halved(), fc.MittagLeffler(0.5, 4)
    kernels = [fc.Tempered(k, tempering) for k in kernels] if tempering else kernels
    own, core = (
        fc.solve(one_stay(k, birth=5, death=0.01), 100, method="l1", dt=0.02) for k in kernels
    )
    assert error(own, {"A": core["A"]}) < 1e-9


def test_a_general_kernel_keeps_its_digits_in_a_deep_trough():
    stay, t = stats.gamma(2, scale=1), np.arange(201.0)
    solution = fc.solve(one_stay(stay), t, method="l1", dt=0.02)
    assert solution["A"] == pytest.approx(1000 * stay.sf(t), rel=1e-6, abs=0)
