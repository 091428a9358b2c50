"""Bad input is refused when the model is built, with the place, the value and the fix."""

import math

import networkx as nx
import pytest

import fracomp as fc
from fracomp.models import ml_sir

STAY = fc.MittagLeffler(0.5, 2)


def refused(build, *words):
    with pytest.raises(fc.ModelError) as caught:
        build()
    assert caught.value.hint
    assert [word for word in words if word not in str(caught.value)] == [], str(caught.value)


def build(node=None, *edges, **parameters):
    graph = nx.DiGraph()
    graph.add_node("A", **{"initial": 1, **(node or {})})
    for target, edge in zip("BC", edges or [dict(kernel=STAY)], strict=False):
        graph.add_edge("A", target, **edge)
    return fc.Model(graph, parameters)


@pytest.mark.parametrize("make", [ml_sir, ml_sir().with_parameters], ids=["new", "changed"])
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (dict(alpha=0), ["'I' -> 'R'", "alpha=0", "(0, 1]"]),
        (dict(alpha=1.5), ["'I' -> 'R'", "alpha=1.5", "(0, 1]"]),
        (dict(beta=0.5), ["'S' -> 'I'", "beta=0.5", "alpha=0.8", "alpha <= beta <= 1"]),
        (dict(beta=1.9), ["'S' -> 'I'", "beta=1.9", "above 1 + alpha"]),
        (dict(tau=-1), ["'I' -> 'R'", "tau=-1", "above 0"]),
        (dict(omega=-2), ["'S' -> 'I'", "omega = -2", "not negative"]),
        (dict(omega=math.inf), ["'S' -> 'I'", "omega = inf", "finite"]),
        (dict(omega=math.nan), ["'omega'", "nan", "Give a number"]),
        (dict(omega="log(-1)"), ["'S' -> 'I'", "omega = nan", "finite"]),
        (dict(omega=10**400), ["'omega'", "too large"]),
        (dict(omega=True), ["'omega'", "True", "Give a number"]),
        (dict(omega=None), ["'omega'", "None", "Give a number"]),
        (dict(omega={0: 3, 40: 1}), ["'omega'", "Schedule"]),
        (dict(omega=lambda: 3), ["'S' -> 'I'", "t = 0", "must take a time"]),
        (dict(i0=2e6), ["Node 'S'", "i0 = 2000000", "not negative"]),
        (dict(omgea=2), ["omgea=2", "Did you mean 'omega'"]),
        (dict(omega="2 * tua"), ["'omega'", "'tua'", "Did you mean 'tau'"]),
        (dict(omega="print(1)"), ["'omega'", "'print'", "An expression holds"]),
        (dict(omega="w", w="omega"), ["omega -> w", "cycle"]),
        (dict(tau="7 + t"), ["'I' -> 'R'", "'tau'", "must be constant"]),
        (dict(t=3), ["'t'", "stands for time"]),
        (dict(omega=fc.Schedule({5: 3})), ["'omega'", "t = 5", "time 0"]),
        (dict(omega=fc.Schedule({0: 3, 40: -1})), ["'S' -> 'I'", "t = 40", "omega = -1"]),
        (dict(omega=fc.Schedule({0: 3, "t": 1})), ["'omega'", "must be constant"]),
        (dict(omega=fc.Schedule({0: "I"})), ["'omega'", "outside the Schedule"]),
    ],
    ids=lambda case: next(iter(case)) if isinstance(case, dict) else "",
)
def test_parameters(make, change, words):
    refused(lambda: make(**change), *words)


@pytest.mark.parametrize(
    ("node", "words"),
    [
        (dict(inital=5), ["inital=5", "Did you mean 'initial'"]),
        (dict(rate=1), ["rate=1", "belongs on an edge"]),
        (dict(initial=-5), ["-5", "not negative"]),
        (dict(initial=math.nan), ["initial", "nan"]),
        (dict(initial="B"), ["'B'", "must be constant"]),
        (dict(birth=-2), ["birth is -2"]),
        (dict(death="mu"), ["death", "'mu'", "needs a value"]),
        (dict(death=fc.Schedule({0: "B"})), ["death", "outside the Schedule"]),
        (dict(death=fc.Pulses({1: 1})), ["death", "node's birth"]),
        (dict(birth=fc.Pulses({-1: 2})), ["time of a pulse is -1"]),
        (dict(birth=fc.Pulses({1: -2})), ["amount of a pulse is -2"]),
        (dict(history="stedy"), ["'stedy'", "'steady'"]),
        (dict(history="steady"), ["no finite sum", "add a death rate"]),
    ],
)
def test_nodes(node, words):
    refused(lambda: build(node), "Node 'A'", *words)


@pytest.mark.parametrize(
    ("edge", "words"),
    [
        ({}, ["neither a rate nor a kernel"]),
        (dict(kernal=STAY), ["kernal=", "Did you mean 'kernel'"]),
        (dict(rate=1, death=2), ["death=2", "belongs on a node"]),
        (dict(rate=-3), ["-3", "not negative"]),
        (dict(rate=math.nan), ["rate", "nan"]),
        (dict(rate=STAY), ["MittagLeffler", "kernel attribute"]),
        (dict(rate=1, kernel=STAY), ["both", "MultiDiGraph"]),
        (dict(kernel=3), ["Exponential(rate=3)"]),
        (dict(kernel=fc.MittagLeffler), ["class", "Call it"]),
        (dict(rate=1, probability=0.5), ["probability=0.5", "needs a kernel"]),
        (dict(infectivity={"A": 1}), ["no rate"]),
        (dict(rate=1, infectivity="A"), ["'A'", "Give a dict"]),
        (dict(rate=1, infectivity={"a": 1}), ["'a'", "Did you mean 'A'"]),
        (dict(rate=1, infectivity={"A": -1}), ["is -1", "not negative"]),
        (dict(rate=1, infectivity={"A": "1 - age"}), ["at age", "0 or more"]),
        (dict(rate=1, infectivity={"A": "age + t"}), ["'age + t'", "must be constant"]),
        (dict(rate=1, infectivity={"A": fc.MittagLefflerInfectivity(1)}), ["no kernel"]),
    ],
)
def test_edges(edge, words):
    refused(lambda: build(None, edge), "Edge 'A' -> 'B'", *words)


@pytest.mark.parametrize(
    ("shares", "words"),
    [
        ((0.5, 0.4), ["Node 'A'", "0.9", "sum to 1"]),
        ((1.5, -0.5), ["'A' -> 'C'", "-0.5", "not negative"]),
        ((0.7, None), ["Node 'A'", "0.7", "sum to 1"]),
    ],
)
def test_branches(shares, words):
    refused(lambda: build(None, *(dict(kernel=STAY, probability=p) for p in shares)), *words)


def test_a_parallel_edge_is_named_by_its_key():
    graph = nx.MultiDiGraph([("A", "B", "good", dict(rate=1)), ("A", "B", "bad", dict(rate=-1))])
    refused(lambda: fc.Model(graph), "key 'bad'")


def test_graphs():
    refused(lambda: fc.Model(nx.DiGraph()), "empty", "add_node")
    refused(lambda: fc.Model(nx.Graph([("A", "B")])), "not Graph", "DiGraph")
    refused(lambda: fc.Model(nx.DiGraph([(1, 2)])), "Node 1", "relabel_nodes")
    refused(lambda: fc.Model(nx.empty_graph(10_001, nx.DiGraph)), "10,001", "10,000")


def test_names_of_parameters():
    refused(lambda: build(**{"my rate": 1}), "'my rate'", "letters")
    refused(lambda: build(dict(death="B"), B=1), "'B'", "compartment or the parameter")


@pytest.mark.parametrize("kind", [fc.Schedule, fc.Pulses])
@pytest.mark.parametrize("given", [{}, [(0, 1)], 3])
def test_tables_by_time(kind, given):
    refused(lambda: kind(given), repr(given), f"Write {kind.__name__}(")
