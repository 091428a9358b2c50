import pickle

import attrs
import networkx as nx
import numpy as np
import pytest

import fracomp as fc
from fracomp import models
from fracomp.assembly.assembly import Assembly
from fracomp.assembly.routine import Routine
from fracomp.autodiff import Function
from fracomp.expressions.parser import parse
from fracomp.integrators.solve import integrate
from fracomp.model import instance_of
from fracomp.plugins import Gamma

TIMES = np.arange(0.0, 41, 5)


def everything():
    graph = nx.DiGraph()
    graph.add_node("S", initial="N - i0", birth=fc.Pulses({"when": "dose"}))
    graph.add_node("I", initial="i0", death="mu", history="steady")
    graph.add_edge("S", "I", rate="beta * exp(-t / a) / N", infectivity={"I": "1 + c * age"})
    graph.add_edge("I", "R", kernel=Gamma("shape", 2), probability="p")
    graph.add_edge("I", "D", kernel=fc.MittagLeffler(0.8, "tau"), probability="1 - p")
    values = dict(N=1000, i0=5, when=7, dose=50, mu="1 / 50", a=90, c=0.1, shape=2, p=0.9, tau=3)
    model = fc.Model(graph, values, beta=fc.Schedule({0: 0.4, 10: 0.2, "2 * when": 0.3}))
    given = {"N": [1000, 500], "i0": [5, 1], "dose": model.parameters["dose"]}
    return fc.stratify(model, ["a", "b"], [[1, 0.2], [0.3, 1]], given)


@pytest.mark.parametrize(
    "changes",
    [
        {"N[a]": 2000, "i0[b]": 3, "a": 20},
        {"beta@10": 0.6, "beta@0": 0.1, "mu": 0.1},
        {"when": 4, "dose[b]": 10},
        {"shape[a]": 3.5, "tau": 5, "c": 0.3, "p": 0.5},
    ],
)
def test_values_give_what_a_new_model_gives(changes):
    model = everything()
    assembly = pickle.loads(pickle.dumps(Assembly(model, list(changes))))
    found, *_ = integrate(assembly.at(list(changes.values())), TIMES, "auto", 1e-5, None)
    given = instance_of(model).evaluate.parameters.changed(changes)
    fresh = fc.stratify(everything_plain(model), ["a", "b"], [[1, 0.2], [0.3, 1]], given)
    expected = fc.solve(fresh, TIMES, rtol=1e-5).to_frame(by_group=True).to_numpy()
    np.testing.assert_allclose(found.counts.reshape(expected.shape), expected, 1e-9, 1e-9)
    assert np.abs(fc.solve(model, TIMES, rtol=1e-5)["R"] - found.counts[:, 2].sum(1)).max() > 1


def everything_plain(model):
    return fc.Model(model.graph, model.parameters | {"N": 1000, "i0": 5})


def test_a_kernel_is_built_only_when_its_fields_change():
    built = []

    @attrs.frozen
    class Counted(fc.Kernel):
        scale: float

        def __attrs_post_init__(self):
            built.append(self.scale)

        def survival(self, age):
            return np.exp(-((age / self.scale) ** 2))

    graph = nx.DiGraph()
    graph.add_node("A", initial="n")
    graph.add_edge("A", "B", kernel=Counted("s"))
    assembly = Assembly(fc.Model(graph, n=1, s=1), ["n", "s"])
    built.clear()
    for values in ([1, 2], [5, 2], [7, 2], [7, 3]):
        assert assembly.at(values).initial[0, 0] == values[0]
    assert built == [2, 3]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"omega": -1}, "rate is"),
        ({"i0": 2e6}, "initial count is"),
        ({"alpha": 0.95}, "below alpha"),
        ({"tau": np.nan}, "nan"),
    ],
)
def test_an_invalid_value_is_named(changes, words):
    with pytest.raises(fc.ModelError, match=words):
        Assembly(models.ml_sir(), list(changes)).at(list(changes.values()))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("beta", "varies"),
        ("N", "differ"),
        ("S", "compartment"),
        ("tua", "tau"),
        ("beta@3", "level"),
    ],
)
def test_a_name_must_stand_for_one_number(name, words):
    with pytest.raises(fc.ModelError, match=words):
        Assembly(everything(), [name])


@pytest.mark.parametrize(
    "text",
    [
        "beta * exp(-t / a) + sqrt(p) * log(a + t)",
        "sin(c * t) * cos(p) / tanh(tau) - tan(c) ** shape",
        "max(p * t, tau, 4) + min(beta, c * t) + abs(t - a / 7)",
        "gamma(shape + c * t) + gamma(-p) + erf(c * t) + mod(t, tau) * floor(t / 7)",
        "total(N * beta) * i0",
    ],
)
def test_routines_agree_with_numpy_and_with_differences(text):
    names = ["a", "p", "c", "tau", "shape", "beta@10", "N[b]"]
    assembly = Assembly(everything(), names)
    expr = parse(text, assembly.instance.evaluate.parameters.scope)
    routine, times = Routine(assembly.slots, [expr]), np.linspace(0.1, 40, 37)

    def by_numpy(values):
        found = assembly.at(values).evaluate.at(time=times[:, None])(expr)
        return np.broadcast_to(found, (times.size, 2))

    leaves, x = routine.leaves(assembly.numbers, times), assembly.values
    np.testing.assert_allclose(routine(assembly.numbers, leaves)[0], by_numpy(x), 1e-13)
    function = Function(
        lambda named: routine.record(assembly.record(named).numbers, named.constant(leaves)),
        assembly.values.size,
    )
    slopes = function.jacobian(assembly.values)[:, 0]
    for found, step in zip(slopes, np.diag(1e-6 * x), strict=True):
        expected = (by_numpy(x + step) - by_numpy(x - step)) / (2 * step.sum())
        np.testing.assert_allclose(found, expected, 1e-5, 1e-7)
    weights = np.cos(np.arange(74.0)).reshape(1, 37, 2)
    gradient = function.gradient(assembly.values, weights)
    np.testing.assert_allclose(gradient, (slopes * weights).sum((1, 2)), 1e-11, 1e-13)
