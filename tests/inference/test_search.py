"""The search ends, finds the best of many optima, and hides no error."""

import attrs
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp.models import sir

INCIDENCE = {"n": fc.Flow("S", "I")}
SIR = dict(N=1e6, i0=100, tau=5, gamma=0)


def incidence(model, days):
    return pd.DataFrame({"n": fc.solve(model, days).flow("S", "I")[1:]}, np.arange(1.0, days + 1))


def test_a_descent_that_slides_along_a_face_ends():
    counts = [554, 2292, 9092, 28371, 41664, 16427, 10731, 4506, 3094, 1901, 1142, 1446, 3128]
    counts += [4691, 9288, 27194, 51565, 79894, 190497, 265922]
    steps = fc.Schedule({0: "b1", "t1": "b2", "t2": "b3"})
    model = sir(**SIR | dict(N=1e7, sigma=steps, b1=0.3, b2=0.3, b3=0.3, t1=20, t2=60))
    free = dict.fromkeys(["b1", "b2", "b3"], (0.05, 1)) | dict.fromkeys(["t1", "t2"], (1, 140))
    data = pd.DataFrame({"n": counts}, 7.0 * np.arange(1, 21))
    fit = fc.fit(model, data, INCIDENCE, free, "negative_binomial", 0)
    # The counts turn in the fifth week and in the twelfth.
    assert [fit.parameters["t1"], fit.parameters["t2"]] == pytest.approx([31.5, 80.5], abs=3.5)


@pytest.mark.filterwarnings("ignore:The starts did not agree")
@pytest.mark.parametrize(("period", "amplitude", "days"), [(9, 0.15, 200), (3.5, 0.3, 80)])
def test_a_period_is_found_among_many_optima(period, amplitude, days):
    model = sir(**SIR, sigma="b * (1 + a * sin(2 * pi * t / P))", b=0.3, a=amplitude, P=period)
    data = incidence(model, days)
    data["n"] = np.random.default_rng(0).poisson(data["n"])
    free = dict(b=(0.1, 1), a=(0, 1), P=(3, 100))
    fit = fc.fit(model.with_parameters(P=30, a=0.5), data, INCIDENCE, free, "poisson", 0)
    assert fit.parameters["P"] == pytest.approx(period, rel=0.002)


def test_a_step_alone_does_not_bias_a_fit():
    data = incidence(sir(**SIR), 80)
    fit = fc.fit(sir(**SIR), data, INCIDENCE, dict(sigma=(0.1, 2), tau=(1, 20)), start=0, dt=1)
    assert fit.parameters == pytest.approx(dict(sigma=0.5, tau=5), rel=1e-5)


@attrs.frozen
class Fragile(fc.Kernel):
    """It refuses a scale above 20, and has a bug above 10."""

    scale: float

    def survival(self, age):
        if self.scale > 20:
            raise ValueError("the scale is too large")
        return np.exp(-age / self.scale) * [1][self.scale > 10]


def fragile():
    graph = nx.DiGraph(sir(**SIR).graph)
    graph.remove_edge("I", "R")
    graph.add_edge("I", "R", kernel=Fragile("tau"))
    return fc.Model(graph, sir(**SIR).parameters)


def test_only_invalid_values_give_minus_infinity():
    likelihood = fc.Likelihood(fragile(), incidence(sir(**SIR), 30), INCIDENCE, ["tau"], start=0)
    assert likelihood([5, 1]) > -np.inf == likelihood([25, 1])
    for call in (likelihood, likelihood.value_and_gradient):
        with pytest.raises(fc.FracompError, match=r"survival.*IndexError") as caught:
            call([15, 1])
        assert isinstance(caught.value.__cause__, IndexError)


def test_a_bug_ends_a_fit_and_a_sample():
    given = fragile(), incidence(sir(**SIR), 30).round(), INCIDENCE, {"tau": (1, 19)}, "poisson", 0
    with pytest.raises(fc.FracompError, match="IndexError"):
        fc.fit(*given)
    with pytest.raises(fc.FracompError, match="IndexError"):
        fc.sample(*given, method="laplace")


def test_a_function_of_time_that_fails_is_no_invalid_value():
    levels = np.full(20, 0.5)
    model, data = sir(**SIR, sigma=lambda t: levels[int(t)]), incidence(sir(**SIR), 30)
    with pytest.raises(fc.FracompError, match=r"t = 20.*IndexError"):
        fc.Likelihood(model, data, INCIDENCE, ["tau"], start=0)([5, 1])


def test_a_limit_of_size_is_no_invalid_value():
    model = fc.ad_hoc(sir(**SIR), fc.operators.AtanganaBaleanu(0.9))
    data = incidence(sir(**SIR), 20)
    wide = fc.stratify(model, range(400), np.eye(400), {"N": [1e6] * 400, "i0": [1] * 400})
    with pytest.raises(fc.FracompError, match="limit"):
        fc.Likelihood(wide, data, INCIDENCE, ["tau"], "squares", 0, "modes")([5, 1])
