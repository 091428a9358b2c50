"""Requests that are refused, and runs that fail."""

import math

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import fracomp as fc
from fracomp.models import caputo_sir, ml_sir, sir
from fracomp.operators import AtanganaBaleanu
from tests.reference import one_stay

METHODS = ["modes", "cohort", "l1"]


@pytest.mark.parametrize(
    ("end", "count", "second"),
    [(400, 401, 1), (20.5, 22, 1), (19, 20, 1), (5, 51, 0.1), (0.3, 31, 0.01)],
)
def test_an_end_time_gives_round_outputs(end, count, second):
    t = fc.solve(sir(), end).t
    assert (t.size, t[0], t[1], t[-1]) == (count, 0, second, end)


@pytest.mark.parametrize("method", METHODS)
def test_time_zero_alone_gives_the_initial_state(method):
    assert fc.solve(ml_sir(), [0], method)["I"] == pytest.approx([1], abs=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(t=-1), "holds -1"),
        (dict(t=0), "must be positive"),
        (dict(t=[0, math.nan]), "holds nan"),
        (dict(t=[0, 2, 1]), "1 follows 2"),
        (dict(t=[]), "not a time"),
        (dict(t="400"), "not a time"),
        (dict(t=1e12), "limit is 100,000,000"),
        (dict(t=400, dt=1e-9), "limit is 100,000,000"),
        (dict(t=10, dt=0), "dt=0 is not a step"),
        (dict(t=10, rtol=0), "rtol=0 is not between"),
        (dict(t=10, method="mode"), "Did you mean 'modes'"),
        (dict(t=10, method="modes", dt=1), "Give rtol instead"),
    ],
)
def test_a_bad_request_is_refused(arguments, message):
    with pytest.raises(fc.ModelError, match=message):
        fc.solve(ml_sir(), **arguments)


def test_an_integrator_refuses_a_model_that_it_cannot_serve():
    with pytest.raises(fc.ModelError, match=r"'A' -> 'B'.*method='cohort'"):
        fc.solve(one_stay(stats.gamma(2.5)), 10, "modes")
    with pytest.raises(fc.ModelError, match="no cohorts"):
        fc.solve(caputo_sir(), 10, "cohort")
    with pytest.raises(fc.ModelError, match=r"Call it"):
        fc.solve(ml_sir, 10)


def fails_late(t):
    return 0.1 if t < 30 else {}["rate"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("0.3 - t / 100", r"rate is -.* at t = 30(\.\d+)?\b"),
        ("sqrt(30 - t)", r"rate is nan at t = 30(\.\d+)?\b"),
        (fails_late, r"fails_late failed at t = 30.*KeyError"),
        ("0.01 * (30 - C)", r"rate is -.* at t = 30(\.\d+)?\b"),
        ("0.01 * sqrt(30 - C)", r"t = (30|29\.99)"),
    ],
)
def test_a_rate_that_goes_bad_names_the_time_and_the_flow(rate, message, method):
    graph = nx.DiGraph()
    graph.add_node("A", initial=1)
    graph.add_node("C", birth=1)
    graph.add_edge("A", "B", rate=rate)
    with pytest.raises(fc.SolverError, match=message) as caught:
        fc.solve(fc.Model(graph), 100, method)
    assert "'A' -> 'B'" in str(caught.value)


@pytest.mark.parametrize("method", METHODS)
def test_a_blow_up_names_the_time_and_the_flow(method):
    graph = nx.DiGraph()
    graph.add_node("A", initial=0.5, birth="A**2")
    with pytest.raises(fc.SolverError, match=r"t = (2|1\.99).*Node 'A'"):
        fc.solve(fc.Model(graph), 5, method)


@pytest.mark.parametrize("method", METHODS)
def test_a_rate_may_approach_zero(method):
    graph = nx.DiGraph()
    graph.add_node("A", initial=1000)
    graph.add_edge("A", "H", rate="0.1 * (1 - H / 100)")
    assert fc.solve(fc.Model(graph), 400, method)["H"][-1] == pytest.approx(100)


@pytest.mark.parametrize("method", METHODS)
def test_nobody_and_no_flows_are_models_too(method):
    graph = nx.DiGraph()
    graph.add_node("A", initial=3)
    assert np.all(fc.solve(fc.Model(graph), 10, method)["A"] == 3)
    assert np.all(fc.solve(ml_sir(i0=0), 10, method)["I"] == 0)
    assert np.all(fc.solve(one_stay(fc.MittagLeffler(0.5, 1), initial=0), 10, method)["B"] == 0)


def test_new_values_and_new_graphs_compile_nothing():
    from numba.core import event

    for method in METHODS:
        fc.solve(ml_sir(), 10, method)
    with event.install_recorder("numba:compile") as recorder:
        for method in METHODS:
            fc.solve(ml_sir(alpha=1, beta=1, omega="3 * S / N * exp(-t / 50)"), [1, 2], method)
            fc.solve(sir(tau=fc.Schedule({0: 3, 5: 4})), 10, method)
            fc.solve(one_stay(fc.Exponential(mean=2)), np.arange(10)[::2], method)
    assert not recorder.buffer


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (fc.models.sir(), "grid"),
        (fc.models.ml_sir(), "grid"),
        (fc.models.caputo_sir(), "grid"),
        (fc.models.sir(sigma=8, tau=0.3), "modes"),
        (fc.models.sir(sigma=fc.Schedule({0: 0.5, 30.4: 0.2})), "modes"),
        (fc.ad_hoc(fc.models.sir(), AtanganaBaleanu(0.8)), None),
    ],
)
def test_a_step_alone_takes_an_accurate_method(model, method):
    solution = fc.solve(model, 200, dt=1)
    assert solution.dt == 1
    assert solution.method == (method or solution.method) != "l1"
    assert solution.error < 1e-3
    assert solution.peak("I") == pytest.approx(fc.solve(model, 200).peak("I"), rel=2e-3)
