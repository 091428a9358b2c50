"""Every feature stays on the grid, and has the curves and the derivatives of the adaptive steps."""

import networkx as nx
import numpy as np
import pytest

import fracomp as fc
from fracomp.assembly.assembly import Assembly
from fracomp.integrators.solution_map import SolutionMap
from fracomp.models import sir
from fracomp.operators import AtanganaBaleanu, CaputoFabrizio, TemperedCaputo
from fracomp.plugins import FixedDelay, Gamma, LogNormal
from tests.operators.examples import Mixed

TIMES = np.arange(61.0)
STEPS = fc.Schedule({0: 1, "day": 0.5, 42: 0.8})


def seir(*edges, rate="beta / N", recovery=None, nodes=(), **values):
    g = nx.MultiDiGraph()
    g.add_nodes_from([("S", {"initial": "N - i0"}), ("I", {"initial": "i0"}), *nodes])
    g.add_edge("S", "E", rate=rate, infectivity={"I": 1})
    g.add_edge("E", "I", kernel=Gamma(2, 1.5))
    g.add_edge("I", "R", kernel=recovery or Gamma(mean="stay", sd=3))
    g.add_edges_from(edges)
    return fc.Model(g, dict(N=1e4, i0=40, beta=0.45, stay=5) | values)


def towns(model, moves, **given):
    given = {"N": [4e3, 6e3], "i0": [40, 0]} | given
    return fc.stratify(model, ["a", "b"], [[0.9, 0.1], [0.1, 0.9]], given, moves=moves)


def ad_hoc(operator, **values):
    return fc.ad_hoc(sir(**dict(N=1e4, i0=40, gamma=0.01) | values), operator)


CASES = {
    "a count that runs out": (seir(("S", "V", {"count": "n"}), n=310), ["n", "beta"]),
    "a count of 0": (seir(("S", "V", {"count": "n"}), n=0), ["n"]),
    "two counts share an inflow": (
        seir(("R", "V", {"count": "n"}), ("R", "W", {"count": 30}), n=90),
        ["n", "beta"],
    ),
    "a chain of counts": (
        seir(("S", "V", {"count": "n"}), ("V", "W", {"count": 170}), n=260),
        ["n", "beta"],
    ),
    "a count of people with ages": (seir(("I", "H", {"count": "n"}), n=6), ["n", "beta", "stay"]),
    "a count that empties a stay": (
        seir(("I", "H", {"count": fc.Schedule({0: 0, 20: "n"})}), n=330),
        ["n", "beta"],
    ),
    "pulses of a count": (
        seir(
            ("S", "V", {"count": fc.Pulses({0: "n", 10: "n", 30: 1e4})}),
            ("I", "H", {"count": fc.Pulses({8: "n / 100", 25: 1e4})}),
            n=1500,
        ),
        ["n", "beta"],
    ),
    "the time of a counted pulse": (
        seir(("S", "V", {"count": fc.Pulses({"day": "n"})}), n=3000, day=20.4),
        ["day", "n"],
    ),
    "the time of a pulse that takes everyone": (
        seir(("R", "V", {"count": fc.Pulses({"day": 1e4})}), day=20.4),
        ["day", "beta"],
    ),
    "the time of a pulse": (
        seir(nodes=[("E", {"birth": fc.Pulses({"day": "n", 3.3: 5})})], n=80, day=10.6),
        ["day", "n"],
    ),
    "a maximum": (seir(rate="beta / N * max(0.6, 1 - I / k)", k=1500), ["k", "beta"]),
    "the time of a step": (seir(rate="beta * cut / N", cut=STEPS, day=20.3), ["day", "cut@42"]),
    "a step on the grid": (seir(rate="beta * cut / N", cut=STEPS, day=20), ["day"]),
    "a step to 0": (
        seir(rate="beta * cut / (S + E + I + R)", cut=fc.Schedule({0: 1, "day": 0}), day=20.3),
        ["day"],
    ),
    "a step by group": (
        towns(seir(rate="beta * cut / N", cut=STEPS, day=20), None, day=[15.2, 25.7]),
        ["day[a]", "day[b]"],
    ),
    "a bend in time": (
        seir(rate="beta / N * exp(-max(0, t - day) / 20)", day=15.5),
        ["day", "beta"],
    ),
    "a fixed delay": (seir(recovery=FixedDelay("stay"), stay=5.4), ["stay", "beta"]),
    "moves": (
        towns(seir(m=0.05), {("a", "b"): "m", ("b", "a"): 0.01}),
        ["m", "beta", "stay"],
    ),
    "moves, deaths and a history": (
        towns(
            seir(
                nodes=[("I", {"death": "d", "history": 0.1})],
                recovery=LogNormal(mean="stay", sd=3),
                d=0.02,
            ),
            {("a", "b"): 0.1},
            d=[0.02, 0.1],
        ),
        ["d[b]", "stay", "i0[a]"],
    ),
    "moves and counts": (
        towns(seir(("S", "V", {"count": "n"}), n=0), {("a", "b"): 0.02}, n=[150, 90]),
        ["n[a]", "beta"],
    ),
    "Atangana-Baleanu": (ad_hoc(AtanganaBaleanu(0.85)), ["alpha", "sigma", "normalisation"]),
    "no jump": (ad_hoc(AtanganaBaleanu(0.85, jump=False)), ["alpha", "sigma", "i0"]),
    "Caputo-Fabrizio with a step": (
        ad_hoc(CaputoFabrizio(0.8), sigma=fc.Schedule({0: 0.5, 20: 0.2})),
        ["alpha", "sigma@20"],
    ),
    "tempered": (ad_hoc(TemperedCaputo(0.8, 0.02)), ["alpha", "rate", "sigma", "i0"]),
    "an operator with only modes": (ad_hoc(Mixed(0.7, share=0.5)), ["alpha", "share"]),
}


def both(model):
    solution = fc.solve(model, TIMES, rtol=1e-9)
    return np.concatenate([solution._trajectory.counts, solution._trajectory.moved], axis=1)


def relative(found, exact):
    """The error of each channel in the mean square, as a share of the largest of any channel."""
    return np.linalg.norm(found - exact, axis=0).max() / np.linalg.norm(exact, axis=0).max()


@pytest.fixture(scope="module", params=CASES)
def case(request):
    model, names = CASES[request.param]
    assembly = Assembly(model, names)
    # Where a stay runs out, the ages of its last people are right only to the second order.
    step = 1 / 16 if request.param == "a count that empties a stay" else 1 / 4
    curves = SolutionMap(assembly, TIMES, step=step)(assembly.values)
    assert curves.is_on_grid
    return assembly, curves


def test_the_curves_are_those_of_the_adaptive_steps(case):
    assembly, curves = case
    found = np.concatenate([curves.counts, curves.moved], axis=1)
    assert relative(found, both(assembly.model)) < 2e-5


def test_the_derivatives_are_differences_of_the_adaptive_steps(case):
    assembly, curves = case
    slopes = np.concatenate(curves.jacobian(), axis=2)
    for name, value, found in zip(assembly.names, assembly.values, slopes, strict=True):
        step = 1e-5 * (value or 1e3)
        low, high = (both(assembly.model.with_parameters(**{name: value + s})) for s in (0, step))
        assert relative(found, (high - low) / step) < 3e-3, name


def test_the_reverse_sweep_is_the_transpose_of_the_forward_one(case):
    _, curves = case
    rng = np.random.default_rng(0)
    weights = rng.normal(size=curves.counts.shape), rng.normal(size=curves.moved.shape)
    expected = sum(np.tensordot(d, w, 3) for d, w in zip(curves.jacobian(), weights, strict=True))
    assert curves.gradient(*weights) == pytest.approx(expected, rel=1e-6)


def test_a_free_time_moves_on_one_grid():
    assembly = Assembly(CASES["the time of a step"][0], ["day"])
    solver = SolutionMap(assembly, TIMES)
    for day in (3, 17.77, 42, 59.5, 70):
        curves, exact = solver([day]), fc.solve(assembly.model.with_parameters(day=day), TIMES)
        assert curves.is_on_grid
        assert curves.counts[:, 0, 0] == pytest.approx(exact["S"], rel=1e-5)


def test_a_ramp_too_steep_for_the_nodes_is_not_taken_on_its_values_alone():
    model = seir(rate="beta / N * max(0.3, min(1, 1 - 1e3 * (R - k)))", k=900)
    assembly = Assembly(model, ["k"])
    solver, _ = SolutionMap(assembly, TIMES).refined(assembly.values, lambda *_: True)
    exact = fc.derivatives(model, TIMES, "k", method="cohort")["k"]["S"]
    assert solver(assembly.values).jacobian()[0][0, :, 0, 0] == pytest.approx(exact, abs=0.02)


def test_an_ill_posed_model_is_refused_on_the_grid_too():
    model = ad_hoc(AtanganaBaleanu(0.5), sigma=2.5)
    with pytest.raises(fc.FracompError, match=r"ill-posed|no solution"):
        fc.solve(model, 20, "grid", dt=0.1)
