"""The Mittag-Leffler infectivity with beta above 1."""

import mpmath
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp.kernels import Pressure
from fracomp.models import ml_sir

ORDERS = [(0.3, 1.1), (0.8, 1.2), (0.8, 1.7), (0.7, 1.7), (0.99, 1.5), (1, 1.4), (1, 2)]
TIMES = np.array([0, 1, 10, 40])


def contacts(alpha, beta):
    """1,000 cases, each of whose contacts infects someone, who infects nobody."""
    graph = nx.DiGraph()
    graph.add_nodes_from([("S", {"initial": 10**6}), ("I", {"initial": 1000})])
    graph.add_edge("S", "C", rate="1 / S", infectivity={"I": fc.MittagLefflerInfectivity(beta)})
    graph.add_edge("I", "R", kernel=fc.MittagLeffler(alpha, 7))

    def transform(s):
        return 1000 * (7 * s) ** (alpha - beta) / (1 + (7 * s) ** alpha) / s

    return fc.Model(graph), [0, *(float(mpmath.invertlaplace(transform, t)) for t in TIMES[1:])]


@pytest.mark.parametrize(("alpha", "beta"), ORDERS)
def test_every_integrator_counts_the_contacts(alpha, beta):
    model, exact = contacts(alpha, beta)
    for method in ("auto", "cohort") if alpha == 1 else ("modes", "cohort"):
        solution = fc.solve(model, TIMES, method=method, rtol=1e-8)
        assert solution["C"] == pytest.approx(exact, abs=1e-7 * exact[-1])
    grid = fc.solve(model, TIMES, method="grid", rtol=1e-5)
    assert grid["C"] == pytest.approx(exact, abs=1e-5 * exact[-1])
    coarse, fine = (
        fc.solve(model, TIMES, method="l1", dt=dt)["C"][-1] - exact[-1] for dt in (0.02, 0.01)
    )
    assert abs(fine) < 1e-3 * exact[-1]
    assert coarse / fine == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(("alpha", "beta"), [(0.8, 1.2), (0.7, 1.7)])
def test_simulation_counts_the_contacts(alpha, beta):
    model, exact = contacts(alpha, beta)
    drawn = fc.simulate(model, TIMES, runs=40, seed=0)["C"]
    assert (abs(drawn.mean(axis=0) - exact) <= 4 * drawn.std(axis=0) / np.sqrt(40)).all()


@pytest.mark.parametrize("alpha", [0.001, 0.1, 0.5, 0.9, 0.999999])
@pytest.mark.parametrize("share", [0.01, 0.5, 0.999, 1])
@pytest.mark.parametrize("tau", [0.01, 7, 1e4])
def test_modes_sum_to_the_pressure(alpha, share, tau):
    pressure = Pressure(
        fc.MittagLeffler(alpha, tau), fc.MittagLefflerInfectivity(1 + share * alpha)
    )
    rates, weights = pressure.modes(400, 1e-8)
    ages = np.geomspace(1e-6 * min(tau, 400), 400, 40)
    assert rates.min() >= 0
    summed = np.exp(-np.outer(ages, rates)) @ weights
    np.testing.assert_allclose(summed, pressure.values(ages), rtol=0, atol=3e-8 / tau)


def test_r0_and_the_equations():
    model = ml_sir(N=1e6, omega=3, alpha=0.8, beta=1.3, tau=7, gamma=0.01)
    assert fc.r0(model) == pytest.approx(3 * 0.07**-0.5 / (1 + 0.07**0.8), rel=2e-6)
    assert fc.r0(model.with_parameters(gamma=0)) == np.inf
    assert "fractional integral" in model.equations()
    assert "fractional integral" not in ml_sir().equations()


@pytest.mark.parametrize("alpha_is_free", [False, True])
def test_a_fit_reaches_beta_above_one(alpha_is_free):
    truth = ml_sir(N=1e4, i0=10, omega=2, alpha=0.6, beta=1.4, tau=7, gamma=0.01)
    times = np.arange(0, 100, 4.0)
    data = pd.DataFrame({"I": fc.solve(truth, times)["I"]}, index=times)
    free = {"beta": (0.1, 3)} | ({"alpha": (0.3, 1)} if alpha_is_free else {})
    found = fc.fit(truth.with_parameters(beta=1), data, {"I": "I"}, free).parameters
    assert found["beta"] == pytest.approx(1.4, abs=1e-3)
