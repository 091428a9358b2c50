import inspect

import networkx as nx
import numpy as np
import pytest

import fracomp as fc
from fracomp import models
from fracomp.support.entry_points import load_one

each = pytest.mark.parametrize("name", models.__all__)


def curves(model):
    return fc.solve(model, 60, method="l1", dt=0.25).to_frame().to_numpy()


@each
def test_it_is_announced(name):
    assert load_one("fracomp.models", name) is getattr(models, name)


@each
def test_every_argument_is_a_parameter_of_that_name(name):
    function = getattr(models, name)
    arguments = inspect.signature(function).parameters
    defaults = {key: p.default for key, p in arguments.items() if key not in ("units", "more")}
    assert function().parameters == defaults
    for key, default in defaults.items():
        value = 0.99 * default or 0.01
        assert function(**{key: value}).parameters == defaults | {key: value}


@each
def test_a_further_keyword_is_a_new_parameter_or_a_misspelling(name):
    function = getattr(models, name)
    assert np.array_equal(curves(function(tau="2 * half", half=4)), curves(function(tau=8)))
    with pytest.raises(fc.ModelError, match=r"gama=1.*Did you mean 'gamma'"):
        function(gama=1)


def test_an_expression_may_use_the_caputo_order():
    model = models.caputo_sir(sigma="alpha / 2", alpha=0.8)
    assert np.array_equal(curves(model), curves(models.caputo_sir(sigma=0.4, alpha=0.8)))


def test_the_graph_written_out_is_ml_sir():
    g = nx.DiGraph()
    g.add_node("S", initial="N - i0", birth="gamma * N", death="gamma")
    g.add_node("I", initial="i0", death="gamma")
    g.add_node("R", death="gamma")
    g.add_edge("S", "I", rate="omega / N", infectivity={"I": fc.MittagLefflerInfectivity("beta")})
    g.add_edge("I", "R", kernel=fc.MittagLeffler("alpha", "tau"))
    values = dict(N=1e6, i0=1, omega=3, alpha=0.8, beta=0.9, tau=7, gamma=1e-3)
    assert np.array_equal(curves(fc.Model(g, values)), curves(models.ml_sir(**values)))


@pytest.mark.parametrize(
    ("model", "limit"),
    [
        (models.ml_sir(alpha=1, beta=1, omega=3.5, gamma=0), models.sir()),
        (models.ml_sis(alpha=1, beta=1, omega=3.5, gamma=0), models.sis()),
        (models.caputo_sir(alpha=1), models.sir()),
        (models.caputo_sis(alpha=1), models.sis()),
        (models.tempered_sir(tempering=0), models.ml_sir()),
    ],
)
def test_limits(model, limit):
    assert curves(model) == pytest.approx(curves(limit), rel=1e-8)


@pytest.mark.parametrize("name", ["ml_sir", "ml_sis", "tempered_sir", "sir", "sis", "caputo_sis"])
@pytest.mark.parametrize("keyword", ["parameters", "graph", "model", "self"])
def test_the_arguments_of_model_are_refused_with_the_fix(name, keyword):
    with pytest.raises(fc.ModelError, match=f"takes no {keyword}=.*as a keyword"):
        getattr(models, name)(**{keyword: {"tau": 3}})
