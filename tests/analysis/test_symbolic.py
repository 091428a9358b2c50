import sys
import time

import networkx as nx
import numpy as np
import pytest
import sympy
from pytest import approx
from scipy import stats
from sympy import exp, sqrt

import fracomp as fc
from fracomp.analysis import effort
from fracomp.models import caputo_sir, ml_sir, sir, tempered_sir
from fracomp.plugins import FixedDelay, Gamma, LogNormal
from tests.analysis.graphs import infection, model, move

A, a, b, c, d, e, g, k, m, mu, p, r, s, v, w = sympy.symbols("A a b c d e g k m mu p r s v w")
VALUES = dict(A=20, a=0.3, b=0.5, c=3, d=0.02, e=1, g=0.1, k=2, m=0.1, mu=0.02, p=0.4, r=0.03)
VALUES |= dict(s=0.2, v=0.1, w=0)
BORN = {"initial": 900, "birth": "A"}


def renewed(nodes, *edges):
    graph = model({"S": BORN, **nodes}, *edges, **VALUES).graph
    for _, data in graph.nodes(data=True):
        data["death"] = data["death"] or "mu"
    return fc.Model(graph, VALUES)


def same(formula, expected):
    """Whether they agree at other values than the model's."""
    names = sorted(expected.free_symbols | formula.free_symbols, key=str)
    point = dict(zip(names, np.random.default_rng(0).uniform(0.1, 0.9, len(names)), strict=True))
    return float(formula.subs(point)) == approx(float(expected.subs(point)), rel=1e-11)


def latent(first, second, **profile):
    spread = infection("S", "E", "b", **profile or {"I": 1})
    return renewed({"I": 1}, spread, move("E", "I", first), move("I", "R", second))


CELLS = {"T": {"initial": 500, "birth": "s + r*T", "death": "d + r*T/k"}, "I": {"death": "g"}}
HEALTHY = k * (r - d + sqrt((r - d) ** 2 + 4 * r * s / k)) / (2 * r)
TEXTBOOK = {
    "SEIR": (latent("s", "g"), b * A / mu * s / (s + mu) / (g + mu)),
    "fixed and gamma stays": (
        latent(FixedDelay("c"), Gamma("k", "a")),
        b * A / mu * exp(-mu * c) * (1 - (1 + a * mu) ** -k) / mu,
    ),
    "a gamma stay by its moments, tempered": (
        latent(stats.gamma(2, scale=3), fc.Tempered(Gamma(mean="c", sd="k"), "r")),
        b
        * A
        / mu
        / (1 + 3 * mu) ** 2
        * (1 - (1 + k**2 / c * (mu + r)) ** -(c**2 / k**2))
        / (mu + r),
    ),
    "a profile": (
        latent("s", "g", I="age * exp(-a * age) + p"),
        b * A / mu * s / (s + mu) * (1 / (a + g + mu) ** 2 + p / (g + mu)),
    ),
    "SVIR, with a perfect vaccine that does not wane": (
        renewed(
            {"I": 1},
            infection("S", "I", "b / (S + V + I + R)", I=1),
            infection("V", "I", "(1 - e) * b / (S + V + I + R)", I=1),
            *(move("S", "V", "v"), move("V", "S", "w"), move("I", "R", "g")),
        ),
        b / (g + mu) * (mu + w + (1 - e) * v) / (mu + w + v),
    ),
    "host and vector": (
        renewed(
            {"I": 1, "X": {"birth": "c", "death": "m"}, "Y": {"death": "m"}},
            infection("S", "I", "a * b / (S + I + R)", Y=1),
            infection("X", "Y", "a * p / (S + I + R)", I=1),
            move("I", "R", "g"),
        ),
        sqrt(a**2 * b * p * (c / m) / (A / mu) / m / (g + mu)),
    ),
    "two strains": (
        renewed(
            {"I": 1},
            *(infection("S", "I", "a", I=1), infection("S", "J", "b", J=1)),
            *(move("I", "R", "g"), move("J", "R", "r")),
        ),
        A / mu * sympy.Max(a / (g + mu), b / (r + mu)),
    ),
    "within-host HIV": (
        model(
            CELLS | {"V": {"birth": "p*I", "death": "c"}}, infection("T", "I", "b", V=1), **VALUES
        ),
        b * HEALTHY * p / (g * c),
    ),
    "branches and relapse": (
        renewed(
            {"I": 1},
            infection("S", "E", "b", I=1, J="a"),
            ("E", "I", {"kernel": FixedDelay("c"), "probability": "p"}),
            ("E", "J", {"kernel": FixedDelay("k"), "probability": "1 - p"}),
            *(move("I", "R", "g"), move("R", "I", "r")),
        ),
        b * A / mu**2 * (p * exp(-mu * c) * (r + mu) / (g + r + mu) + a * (1 - p) * exp(-mu * k)),
    ),
}


@pytest.mark.parametrize("name", TEXTBOOK)
def test_the_textbook_r0(name):
    asked, expected = TEXTBOOK[name]
    assert same(fc.symbolic(asked).r0, expected)


def test_the_built_in_models():
    N, omega, alpha, beta, tau, gamma, cut, sigma = sympy.symbols(
        "N omega alpha beta tau gamma tempering sigma"
    )
    found = fc.symbolic(ml_sir())
    assert found.r0 == omega / ((tau * gamma) ** (beta - alpha) + (tau * gamma) ** beta)
    assert found.disease_free == {"S": N, "I": 0, "R": 0} and found.jacobian is None
    assert fc.symbolic(ml_sir(gamma=0, omega=fc.Schedule({0: 3, 9: 1}))).r0 == found.r0
    assert same(fc.symbolic(tempered_sir()).r0, found.r0.subs(gamma, gamma + cut))
    assert same(fc.symbolic(sir()).r0, sigma / (gamma + 1 / tau))
    powers = sigma**alpha / (gamma**alpha + tau**-alpha)
    assert same(fc.symbolic(caputo_sir(units="power", gamma=0.01)).r0, powers)


def test_births_that_replace_deaths_keep_the_initial_total():
    nodes = {"S": {"initial": "A - 1", "birth": "mu * (S + V + I)"}, "I": 1, "V": 0}
    edges = infection("S", "I", "b", I=1), move("S", "V", "v"), move("V", "S", FixedDelay("c"))
    graph = model(nodes, *edges, **VALUES).graph
    nx.set_node_attributes(graph, "mu", "death")
    state = fc.symbolic(fc.Model(graph, VALUES)).disease_free
    assert same(state["S"], A * mu / (mu + v - v * exp(-mu * c))) and same(sum(state.values()), A)


def test_a_parameter_of_0_that_closes_the_population_is_left_out():
    graph = sir().graph
    graph.nodes["R"]["initial"], graph.nodes["S"]["initial"] = "N / 2", "N / 2 - i0"
    found = fc.symbolic(fc.Model(graph, sir().parameters))
    assert found.r0 == sympy.Symbol("sigma") * sympy.Symbol("tau") / 2


def test_two_groups():
    split = {"N": [2e5, 8e5], "i0": [1, 0], "tau": [7, 3]}
    found = fc.symbolic(fc.stratify(sir(), ["a", "b"], [[1, 0.2], [0.5, 0.4]], split))
    point = {"sigma": 0.3, "gamma": 0.1, "tau[a]": 2, "tau[b]": 5}
    value = found.r0.subs({sympy.Symbol(name): number for name, number in point.items()})
    matrix = 0.3 * np.array([[1, 0.2], [0.5, 0.4]]) / [0.6, 0.3]
    assert float(value) == approx(np.linalg.eigvals(matrix).max())
    assert found.disease_free["S", "b"] == sympy.Symbol("N[b]")


def test_the_jacobian():
    found = fc.symbolic(renewed({"I": 1}, infection("S", "I", "b", I=1), move("I", "R", "g")))
    S, cases = sympy.symbols("S I")
    general = [[-b * cases - mu, -b * S, 0], [b * cases, b * S - g - mu, 0], [0, g, -mu]]
    assert (found.jacobian_at() - sympy.Matrix(general)).expand().is_zero_matrix
    free = sympy.Matrix(general).subs({S: A / mu, cases: 0})
    assert (found.jacobian - free).expand().is_zero_matrix
    closed = fc.symbolic(model({"x": 1}, move("x", "y", "k * x"), k=1))
    assert (closed.r0, closed.disease_free) == (None, None)
    assert closed.jacobian[1, 0] == 2 * k * sympy.Symbol("x")


def test_names_stay_names():
    name = r"\input{x}$"
    edges = infection(name, "I", "lambda * E", I=1), move("I", "R", "gamma")
    found = fc.symbolic(model({name: "N"}, *edges, N=9, E=2, gamma=1, **{"lambda": 3}))
    assert sorted(map(str, found.r0.free_symbols)) == ["E", "N", "gamma", "lambda"]
    assert r"\mathcal{R}_0 &= \frac{E N \lambda}{\gamma}" in found.latex()
    assert r"\input" not in found.latex()


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (latent("s", LogNormal(mean=5, sd=2)), "LogNormal.* no Laplace transform in closed form"),
        (latent("s", "g", I="1 / (1 + age)"), "no Laplace transform in closed form"),
        (latent("s", "g", I=lambda age: 1), "has no formula"),
        (
            fc.stratify(
                sir(), range(3), np.eye(3) * [1, 2, 3] + 1, {"N": [1e3] * 3, "i0": [1] * 3}
            ),
            "degree 3",
        ),
    ],
)
def test_refusals(asked, message):
    with pytest.raises(fc.ModelError, match=message):
        fc.symbolic(asked)


def test_algebra_that_would_not_end_is_stopped(monkeypatch):
    monkeypatch.setattr(effort, "MOST_STEPS", 500_000)
    tracer = sys.gettrace()
    spread = infection("S", "I", "(a + b + d + g + m + p)^99 + 1", I=1)
    with pytest.raises(fc.ModelError, match="did not end"):
        fc.symbolic(renewed({}, spread))
    assert sys.gettrace() is tracer


def test_products_of_large_polynomials_are_stopped(monkeypatch):
    monkeypatch.setattr(effort, "MOST_STEPS", 500_000)
    _, *symbols = sympy.ring("x:12", sympy.ZZ)
    large = (sum(symbols) + 1) ** 4
    with pytest.raises(fc.ModelError, match="did not end"):
        effort.limited(lambda: large * (large + 1))


def test_no_clock_has_a_bearing_on_the_answer(monkeypatch):
    hours = iter(range(0, 10**12, 3600))
    for clock in ("monotonic", "perf_counter", "process_time", "thread_time"):
        monkeypatch.setattr(time, clock, lambda: next(hours))
    asked, expected = TEXTBOOK["within-host HIV"]
    assert same(fc.symbolic(asked).r0, expected)


def treated(rate):
    return renewed({"I": 1}, infection("S", "I", "b", I=1), move("I", "R", f"g + {rate}"))


@pytest.mark.parametrize(
    ("rate", "at_first"),
    [
        ("min(r, c / I)", r),
        ("min(r, c / (I + R)^2)", r),
        ("max(0, r - c / I)", 0),
        ("r / (1 + c / I)", 0),
    ],
)
def test_a_rate_that_divides_by_the_cases_takes_its_limit(rate, at_first):
    found = fc.symbolic(treated(rate))
    assert same(found.r0, b * A / mu / (g + at_first + mu))
    assert same(found.jacobian[1, 1], b * A / mu - g - at_first - mu)


@pytest.mark.parametrize("rate", ["r * exp(-c / I)", "mod(I, 2)"])
def test_a_slope_that_is_not_found_is_refused(rate):
    found = fc.symbolic(treated(rate))
    assert same(found.r0, b * A / mu / (g + mu))
    with pytest.raises(fc.ModelError, match="no Jacobian"):
        found.jacobian_at(found.disease_free)
