import networkx as nx
import pytest

import fracomp as fc
from fracomp.model import instance_of
from fracomp.models import caputo_sir, ml_sir, sir


def orders(model):
    return instance_of(model).orders.ravel().tolist()


@pytest.mark.parametrize(
    ("units", "factor", "power"),
    [
        ("naive", lambda a: 1, lambda a: 1),
        ("power", lambda a: 1, lambda a: a),
        ("time_constant", lambda a: 3 ** (1 - a), lambda a: 1),
    ],
)
def test_right_hand_sides(units, factor, power):
    alphas = (0.5, 0.6, 0.7)
    instance = instance_of(
        fc.caputo(sir(N=100, i0=10, sigma=0.4, tau=5), alphas, units, time_scale=3)
    )
    expected = [
        factor(a) * (gain * 0.4 ** power(a) * 90 * 10 / 100 + loss * 5 ** -power(a) * 10)
        for a, gain, loss in zip(alphas, (-1, 1, 0), (0, -1, 1), strict=True)
    ]
    found = [instance.at_start().by_group(change)[0] for change in instance.system.change]
    assert found == pytest.approx(expected)


def test_ways_to_give_orders():
    assert orders(fc.caputo(sir(), 0.5)) == [0.5] * 3
    assert orders(fc.caputo(sir(), dict(R=1, S=0.5, I=0.6))) == [0.5, 0.6, 1]
    assert orders(fc.caputo(sir(), ("a", "a / 2", 1), a=0.8)) == [0.8, 0.4, 1]
    assert orders(caputo_sir().with_parameters(**{"alpha[I]": 0.3}, alpha=0.9)) == [0.9, 0.3, 0.9]
    assert orders(caputo_sir(alpha=(0.5, 0.6, 0.7)).with_parameters(alpha=1)) == [1] * 3


def test_a_model_keeps_its_own_alpha():
    model = fc.caputo(sir(sigma="alpha", alpha=2), 0.5)
    assert (model.parameters["alpha"], model.parameters["caputo_alpha"]) == (2, 0.5)
    assert orders(model) == [0.5] * 3


def pulsed():
    graph = nx.DiGraph()
    graph.add_node("A", birth=fc.Pulses({1: 1}))
    return fc.Model(graph)


@pytest.mark.parametrize(
    ("build", "said"),
    [
        (lambda: fc.caputo(ml_sir(), 0.5), "'I' -> 'R' depends on age.*only rates"),
        (lambda: fc.caputo(pulsed(), 0.5), "'A' has pulses.*Schedule"),
        (lambda: fc.caputo(caputo_sir(), 0.5), "already"),
        (lambda: fc.caputo(sir, 0.5), "Call it"),
        (lambda: caputo_sir(alpha=(0.5, 0.6, 1.2)), r"'R'.*1\.2.*\(0, 1\]"),
        (lambda: caputo_sir(alpha=0), r"'S'.*is 0.*\(0, 1\]"),
        (lambda: caputo_sir(alpha=(0.5, 0.6)), "2 entries.*3 compartments"),
        (lambda: caputo_sir(alpha=dict(S=1, I=1)), "no entry for the compartment 'R'"),
        (lambda: caputo_sir(alpha="exp(-t)"), "varies"),
        (lambda: caputo_sir().with_parameters(**{"alpha[s]": 1}), "Did you mean 'S'"),
        (lambda: caputo_sir(units="pow"), "Did you mean 'power'"),
        (lambda: caputo_sir(time_scale=0), "time_scale is 0.*positive"),
    ],
)
def test_refusals(build, said):
    with pytest.raises(fc.ModelError, match=said):
        build()


def test_power_scales_a_rate_by_its_own_population():
    graph, values = sir().graph, sir(N=1000).parameters
    graph.add_node("others", initial=1e6, birth=5)
    model = fc.caputo(fc.Model(graph, values), 0.8, units="power")
    alone, t = fc.solve(fc.caputo(sir(N=1000), 0.8, units="power"), [0, 30]), [0, 30]
    assert fc.solve(model, t)["R"] == pytest.approx(alone["R"], rel=1e-5)
    assert fc.r0(model) == pytest.approx(3.5**0.8, rel=2e-3)
    graph.nodes["others"]["initial"] = 0
    with pytest.raises(fc.ModelError, match=r"'others'.*its own initial population"):
        fc.caputo(fc.Model(graph, values), 0.8, units="power")
