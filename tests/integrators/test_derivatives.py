import attrs
import networkx as nx
import numpy as np
import pytest

import fracomp as fc
from fracomp import models
from fracomp.assembly.assembly import Assembly
from fracomp.integrators.solution_map import SolutionMap
from fracomp.plugins import FixedDelay, Gamma, LogNormal

TIMES = np.arange(0.0, 41, 2)


@attrs.frozen
class LogLogistic(fc.Kernel):
    median: float

    def survival(self, age):
        return 1 / (1 + (age / self.median) ** 3)


def random_model(seed):
    """A cycle of stays with a branch, deaths, a pulse and a schedule, at times in two groups."""
    rng = np.random.default_rng(seed)
    kernels = [Gamma("shape", 2), LogNormal(mean="mean", sd=2), LogLogistic("median")]
    kernels += [fc.MittagLeffler("alpha", "mean"), fc.Exponential(mean="median"), FixedDelay(3)]
    a, b, c, d = (kernels[index] for index in rng.permutation(6)[:4])
    graph = nx.DiGraph()
    graph.add_node("S", initial="1000 - i0", birth="mu * 500")
    graph.add_node("E", birth=fc.Pulses({6: "dose"}), death=rng.choice(["mu", "0"]))
    graph.add_node("I", initial="i0", death="mu", history=rng.choice(["new", "new", "growth"]))
    profile = rng.choice(["1", "exp(-decay * age)"])
    graph.add_edge("S", "E", rate="beta / (1000 + I)", infectivity={"I": profile, "E": "decay"})
    graph.add_edge("E", "I", kernel=a, probability="p")
    graph.add_edge("E", "R", kernel=b, probability="1 - p")
    graph.add_edge("I", "R", kernel=c)
    graph.add_edge("R", "S", kernel=d)
    graph.add_edge("R", "E", rate="1e-3 * decay * (2 + sin(t / median))", infectivity={"I": 1})
    values = dict(i0=20, mu=0.02, dose=30, growth=0.2, decay=0.1, p=0.7, shape=2.5, mean=5)
    values = {name: value * rng.uniform(0.8, 1.2) for name, value in values.items()}
    values |= dict(median=4.0, alpha=rng.choice([0.7, 1.0]), beta=fc.Schedule({0: 0.5, 14: 0.3}))
    model, names = fc.Model(graph, values), [*list(values)[:-1], "beta@14"]
    if seed % 3:
        return model, names
    given = {"i0": [20, 3], "mu": values["mu"], "dose": values["dose"]}
    model = fc.stratify(model, ["a", "b"], [[1, 0.4], [0.2, 1]], given, size=1000)
    return model, ["i0[b]", "mean[a]", *names[1:7], *names[8:]]


def by_differences(model, name, value, method):
    """Second-order differences of tight adaptive solves, from below at an order of 1."""
    step = 2e-4 * value
    stencil = {0: 1.5, -1: -2, -2: 0.5} if value == 1 else {1: 0.5, -1: -0.5}
    solved = {
        n: fc.solve(model.with_parameters(**{name: value + n * step}), TIMES, method, 1e-10)
        for n in stencil
    }
    counts = sum(weight * solved[n].to_frame() for n, weight in stencil.items()) / step
    moved = sum(weight * solved[n].flow("I", "R") for n, weight in stencil.items()) / step
    return counts.to_numpy(), moved


def check(model, names, method):
    found, values = fc.derivatives(model, TIMES, names), Assembly(model, names).values
    for name, value in zip(names, values, strict=True):
        counts, moved = by_differences(model, name, float(value), method)
        assert np.abs(found[name].to_frame() - counts).max().max() <= 1e-5 * abs(counts).max(), name
        assert np.abs(found[name].flow("I", "R") - moved).max() <= 1e-5 * abs(counts).max(), name


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_derivatives_agree_with_differences_on_random_graphs(seed):
    model, names = random_model(seed)
    check(model, names[seed % 3 :: 3], "cohort")


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (models.ml_sir(i0=1000), ["omega", "alpha", "beta", "tau", "gamma", "i0"]),
        (models.ml_sir(i0=1000, alpha=1, beta=1), ["alpha", "tau"]),
        (models.caputo_sir(i0=1000, units="power"), ["sigma", "alpha", "i0"]),
        (models.caputo_sir(i0=1000, alpha=1), ["alpha"]),
    ],
)
def test_orders_up_to_and_at_one(model, names):
    check(model, names, "modes")


@pytest.mark.parametrize("seed", range(12))
def test_the_forward_and_reverse_sweeps_agree(seed):
    model, names = random_model(seed)
    assembly = Assembly(model, names)
    # The short step brings in the coarse cells, and the last time lies within a step.
    solver = SolutionMap(assembly, np.append(TIMES, 41.03), "grid", dt=[0.5, 0.0625][seed % 2])
    curves, rng = solver(assembly.values), np.random.default_rng(seed)
    weights = [rng.normal(size=part.shape) for part in (curves.counts, curves.moved)]
    forward = sum(map(np.tensordot, curves.jacobian(), weights, (3, 3)))
    np.testing.assert_allclose(curves.gradient(*weights), forward, rtol=1e-9, atol=1e-9)
    assert np.count_nonzero(forward) >= 8


def test_a_name_that_moves_a_break_is_differenced():
    graph = nx.DiGraph()
    graph.add_node("A", initial=100, death=fc.Schedule({0: 0, "start": 0.1}))
    graph.add_node("B", birth=2)
    graph.add_edge("B", "C", kernel=FixedDelay("delay"))
    t = np.array([1.0, 7, 20])
    found = fc.derivatives(fc.Model(graph, start=5, delay=3), t, ["start", "delay"])
    np.testing.assert_allclose(found["start"]["A"], (t > 5) * 10 * np.exp(-0.1 * (t - 5)), 1e-6)
    np.testing.assert_allclose(found["delay"]["B"], [0, 2, 2], atol=1e-5)
    np.testing.assert_allclose(
        fc.derivatives(fc.Model(graph, start=5, delay=3), t, "delay")["delay"]["C"],
        [0, -2, -2],
        atol=1e-5,
    )


def test_an_unknown_name_is_refused():
    with pytest.raises(fc.ModelError, match="Did you mean 'omega'"):
        fc.derivatives(models.ml_sir(), 10, ["omgea"])


def pulsed(time):
    graph = nx.DiGraph()
    graph.add_node("A", birth=fc.Pulses({"when": 50}), death=0.1)
    return fc.Model(graph, when=time)


def test_a_jump_just_after_an_output_time_is_not_crossed():
    t = np.array([4.0, 5, 6])
    found = fc.derivatives(pulsed(5.0001), t, "when")["when"]["A"]
    assert found == pytest.approx([0, 0, 5 * np.exp(-0.09999)], rel=1e-5)


def test_there_is_no_derivative_at_a_jump():
    with pytest.warns(fc.FracompWarning, match="no derivative by 'when', first at t = 5"):
        found = fc.derivatives(pulsed(5), [4, 5, 6], "when")["when"]["A"]
    assert found == pytest.approx([0, np.nan, 5 * np.exp(-0.1)], rel=1e-5, nan_ok=True)
