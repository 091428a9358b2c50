"""Likelihoods stay on the grid across kinks, and say so when they cannot."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp.plugins import FixedDelay
from tests.composed_models import CASES
from tests.inference.cases import line


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_on_the_grid_and_agrees_with_a_tight_solve(name):
    case = CASES[name]()
    likelihood, x = case.likelihood()
    assert likelihood.predictor(x[:-1]).curves.is_on_grid
    method = "modes" if name == "operator" else "cohort"
    tight = case.likelihood(method=method, rtol=1e-8)[0].unrefined

    def exact(at):
        return likelihood.noise.log_density(tight(at[:-1]).means, at[-1:])

    gradient = likelihood.value_and_gradient(x)[1]
    # The largest entry, a level after the doses run out, and the last name, which may be a time.
    for index in {np.abs(gradient).argmax(), 15, x.size - 2}:
        step = 1e-4 * x * (np.arange(x.size) == index)
        expected = (exact(x + step) - exact(x - step)) / (2 * step.sum())
        assert gradient[index] == pytest.approx(expected, abs=0.01 * np.abs(gradient).max())
        assert gradient[index] == pytest.approx(expected, rel=0.02)


def test_only_a_given_rtol_leads_to_differences_and_that_is_said_once():
    graph = nx.DiGraph()
    graph.add_node("X", initial="a")
    graph.add_edge("X", "Y", kernel=FixedDelay(np.pi))
    graph.add_edge("Y", "Z", rate="0.3 * max(0.5, Y / 40)")
    given, x = (fc.Model(graph, a=100), pd.Series(np.arange(12.0)), "Z", ["a"]), np.array([100.0])
    strict = fc.Likelihood(*given, rtol=1e-10)
    with pytest.warns(fc.FracompWarning, match="differences of solves.*no grid") as said:
        exact = strict.refined([100, 1]).predictor(x).means
    assert len(said) == 1
    found = fc.Likelihood(*given).predictor(x)
    sd = np.sqrt(np.mean((exact - np.arange(12)) ** 2))
    assert found.curves.is_on_grid
    assert np.abs(found.means - exact).max() > 1e-6 * exact.max()
    assert np.linalg.norm(found.means - exact) <= 0.01 * sd


def test_a_model_that_the_grid_cannot_take_says_so_before_any_solve():
    model, data = line(b="floor(r * t)", r=0.3), pd.Series(np.arange(100.0, 112))
    with pytest.warns(fc.FracompWarning, match="differences of solves.*a floor or a mod"):
        fc.Likelihood(model, data, "X", ["r"])
    fc.Likelihood(model, data, "X", ["r"], method="cohort")
