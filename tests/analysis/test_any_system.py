"""Equilibria, bifurcations and ends of systems that are signed, or have no infection edge."""

import itertools

import numpy as np
import pytest
from pytest import approx
from scipy import optimize

import fracomp as fc
from fracomp.operators import TemperedCaputo
from fracomp.plugins import Gamma
from tests.analysis.graphs import model, move

LORENZ = {"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8/3*z"}
BRUSSELATOR = {"x": "1 - (b + 1)*x + x^2*y", "y": "b*x - x^2*y"}
SIR = {"S": "-S*I/2000", "I": "S*I/2000 - I/5", "R": "I/5"}


def lorenz(r=28):
    return fc.from_equations(LORENZ, dict(x=1, y=1, z=1), dict(r=r))


def caputo(asked, order):
    return fc.caputo(asked, order, units="naive")


def states(asked):
    return np.array([list(one.state.values()) for one in fc.equilibria(asked)])


def assert_same_states(found, expected):
    assert len(found) == len(expected)
    for state in expected:
        assert any(np.allclose(state, one, rtol=1e-8, atol=0) for one in found)


def points(asked, name, bounds):
    return [(point.kind, point.value) for point in fc.bifurcation(asked, name, bounds).points]


@pytest.mark.parametrize("signed", [False, True])
def test_the_brusselator(signed):
    asked = fc.from_equations(BRUSSELATOR, dict(x=1.2, y=2), dict(b=3), signed=signed)
    (only,) = fc.equilibria(asked)
    assert only.state == approx({"x": 1, "y": 3}) and not only.stable
    assert only.critical_order == approx(2 / 3, abs=1e-10)
    assert points(asked, "b", (1, 3)) == [("hopf", approx(2, abs=1e-8))]
    assert points(caputo(asked, 0.8), "alpha", (0.3, 1)) == [("hopf", approx(2 / 3, abs=1e-8))]
    assert fc.final_size(caputo(asked, 0.6)) == approx({"x": 1, "y": 3})
    with pytest.raises(fc.ModelError, match="keeps oscillating"):
        fc.final_size(asked)


def test_a_predator_and_its_prey():
    equations = {"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "x*y/(1 + x) - y/2"}
    asked = fc.from_equations(equations, dict(x=1, y=1), dict(K=4))
    both, prey, nobody = fc.equilibria(asked)
    assert (nobody.state, nobody.eigenvalue) == ({"x": 0, "y": 0}, approx(1))
    assert both.state == approx({"x": 1, "y": 1.5}) and prey.state == approx({"x": 4, "y": 0})
    root = np.linalg.eigvals([[1 / 8, -1 / 2], [3 / 8, 0]])[0]
    assert both.critical_order == approx(2 / np.pi * abs(np.angle(root)), abs=1e-10)
    expected = [("transcritical", approx(1, abs=1e-8)), ("hopf", approx(3, abs=1e-8))]
    assert points(asked, "K", (0.5, 5)) == expected
    assert both.plot("x", "y").get_legend_handles_labels()[1] == ["unstable"]


def test_a_centre_is_stable_only_below_order_one():
    asked = fc.from_equations({"x": "x/3 - x*y", "y": "x*y - 1.3*y"}, dict(x=1, y=2))
    centre, _ = fc.equilibria(asked)
    assert centre.eigenvalue == approx(1j * np.sqrt(1.3 / 3)) and centre.critical_order == 1
    assert not centre.stable and fc.equilibria(caputo(asked, 0.99))[0].stable


def test_a_predator_that_matures_in_a_stay():
    nodes = {"x": {"initial": 1, "birth": "x", "death": "x/4"}, "J": 0, "A": {"death": 0.5}}
    asked = model(nodes, move("x", "J", "A"), move("J", "A", Gamma(2, 0.25)))
    assert_same_states(states(asked), [[0.5, 7 / 32, 7 / 8], [4, 0, 0], [0, 0, 0]])


def test_lorenz():
    side = np.sqrt(72)
    assert states(lorenz()) == approx(np.array([[side, side, 27], [-side, -side, 27], [0, 0, 0]]))
    root = max(np.roots([1, 41 / 3, 304 / 3, 1440]), key=np.real)
    order = 2 / np.pi * abs(np.angle(root))
    assert [one.critical_order for one in fc.equilibria(lorenz())] == approx([order, order, 0])
    for alpha in (0.994, 0.995):
        assert fc.equilibria(caputo(lorenz(), alpha))[0].stable == (alpha < order)
    hopf = ("hopf", approx(470 / 19, abs=1e-7))
    assert points(lorenz(), "r", (0, 30)) == [("pitchfork", approx(1, abs=1e-8)), hopf, hopf]


def test_a_signed_system_under_a_tempered_derivative():
    asked = fc.from_equations({"x": "x - x^3"}, {"x": -2})
    found = fc.equilibria(fc.ad_hoc(asked, TemperedCaputo(0.5, 0.25), units="naive"))
    assert [one.state["x"] for one in found] == approx([0.5**0.5, 0, -(0.5**0.5)])
    assert [one.stable for one in found] == [True, False, True]


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_every_state_of_a_food_chain_is_found_whatever_the_units(seed, signed):
    rng, names = np.random.default_rng(seed), "wxyz"
    matrix, growth = rng.normal(size=(4, 4)), rng.normal(size=4)
    matrix[np.diag_indices(4)] = -rng.uniform(0.1, 1, 4)
    for prey in range(3):
        matrix[prey + 1, prey] = abs(matrix[prey + 1, prey])
        matrix[prey, prey + 1] = -matrix[prey + 1, prey]
    matrix /= 10.0 ** rng.integers(-3, 6, 4)
    equations = {
        name: f"{name}*({own} + {' + '.join(map('({})*{}'.format, row, names))})"
        for name, own, row in zip(names, growth, matrix, strict=True)
    }
    expected = []
    for alive in map(np.array, itertools.product([False, True], repeat=4)):
        state = np.zeros(4)
        state[alive] = np.linalg.solve(matrix[np.ix_(alive, alive)], -growth[alive])
        if signed or state.min() >= 0:
            expected.append(state)
    asked = fc.from_equations(equations, dict.fromkeys(names, 1), signed=signed)
    assert_same_states(states(asked), expected)


@pytest.mark.parametrize("infected", [[], ["I", "V"]])
def test_a_virus_and_an_immune_response(infected):
    equations = {
        "T": "1e4 - T/100 - 2e-7*T*V",
        "I": "2e-7*T*V - I/2 - I*Z/100",
        "V": "100*I - 10*V",
        "Z": "1e-4*I*Z - Z/10",
    }
    asked = fc.from_equations(equations, dict(T=1e6, V=1e-3), infected=infected)
    expected = [[1e6, 0, 0, 0], [2.5e5, 1.5e4, 1.5e5, 0], [1e6 / 1.2, 1e3, 1e4, 350 / 3]]
    assert_same_states(states(asked), expected)


def test_ross_has_a_disease_free_state():
    equations = {"x": "b*y*(1 - x) - 0.02*x", "y": "0.3*x*(1 - y) - 0.1*y"}
    asked = fc.from_equations(equations, {"x": 0.01}, {"b": 0.3}, ["x", "y"])
    assert states(asked) == approx(np.array([[0, 0], [11 / 12, 11 / 15]]))
    assert points(asked, "b", (0.001, 0.3)) == [("transcritical", approx(0.3 / 45, rel=1e-8))]


def test_a_total_written_into_the_equations():
    equations = {"S": "-b*S*I/N + (N - S - I)/100", "I": "b*S*I/N - I/5"}
    asked = fc.from_equations(equations, dict(S=999_999, I=1), dict(b=0.5, N=1e6), ["I"])
    assert states(asked) == approx(np.array([[1e6, 0], [4e5, 6e5 / 21]]))
    assert states(asked.with_parameters(b=0.1)).tolist() == [[1e6, 0]]  # None with I below 0.
    assert points(asked, "b", (0.1, 1)) == [("transcritical", approx(0.2, abs=1e-9))]
    assert fc.final_size(asked) == approx({"S": 4e5, "I": 6e5 / 21})


def test_closed_populations_keep_their_totals():
    cycle = {"a": "a*b - a*c", "b": "b*c - a*b", "c": "a*c - b*c"}
    found = states(fc.from_equations(cycle, dict(a=0.5, b=0.3, c=0.2)))
    assert_same_states(found, [[1 / 3] * 3, *np.eye(3)])
    assert states(fc.from_equations(SIR, dict(S=999, I=1))).tolist() == [[1000, 0, 0]]


def test_an_enzyme_is_conserved():
    equations = {"E": "2*C - E*S", "S": "k + C - E*S", "C": "E*S - 2*C"}
    asked = fc.from_equations(equations, dict(E="total", S=3), dict(k=0.5, total=1))
    (only,) = fc.equilibria(asked)
    assert only.state == approx({"E": 0.5, "S": 2, "C": 0.5})
    assert only.eigenvalue == approx(np.linalg.eigvals([[-0.5, 3], [0.5, -4]]).max())
    table = fc.bifurcation(asked, "total", (0.6, 2)).table
    assert list(table["E"]) == approx(list(table["total"] - 0.5)) and table["stable"].all()


@pytest.mark.parametrize(
    ("equations", "start", "gap"),
    [
        ({"x": "x*(1 - x^2 - y^2)", "y": "y*(1 - x^2 - y^2)"}, -1, lambda x, y: x * x + y * y - 1),
        ({"x": "x*(1 - x - y)", "y": "2*y*(1 - x - y)"}, 1, lambda x, y: x + y - 1),
    ],
)
def test_a_continuum_is_told(equations, start, gap):
    with pytest.warns(fc.FracompWarning, match="form a continuum"):
        found = states(fc.from_equations(equations, dict(x=start, y=2)))
    (inner,) = found[found.all(axis=1)]
    assert gap(*inner) == approx(0, abs=1e-12)


def test_a_pendulum_has_too_many():
    asked = fc.from_equations({"x": "v", "v": "-sin(x) - k*v"}, {"x": 1}, {"k": 0.5})
    with pytest.warns(fc.FracompWarning, match="over 100"):
        nearest = fc.equilibria(asked)[:3]
    assert [one.state["x"] for one in nearest] == approx([0, np.pi, -np.pi])
    assert [one.stable for one in nearest] == [True, False, False]
    with pytest.raises(fc.ModelError, match="too many equilibria"):
        fc.bifurcation(asked, "k", (0.1, 1))


@pytest.mark.parametrize("equation", ["1 + x^2", "exp(-x)", "1/x"])
def test_no_root_is_made_up(equation):
    with pytest.raises(fc.ModelError, match="No equilibrium was found"):
        fc.equilibria(fc.from_equations({"x": equation}, {"x": -1}))


def test_an_infinite_slope_gives_no_eigenvalue():
    asked = fc.from_equations({"x": "sqrt(x) - x"}, {"x": 1}, infected=["x"])
    none, some = fc.equilibria(asked)
    assert (none.stable, none.eigenvalue, some.eigenvalue) == (False, None, approx(-0.5))


CROSSING = optimize.brentq(lambda m: np.sin(m) + m * m - 2, 0, 2, xtol=1e-14)


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        ("m - x^2", [("fold", 0)]),
        ("m*x - x^2", [("transcritical", 0)]),
        ("m*x - x^3", [("pitchfork", 0)]),
        ("m + x - x^3", [("fold", -2 / 27**0.5), ("fold", 2 / 27**0.5)]),
        ("(x - sin(m))*(x + m^2 - 2)", [("transcritical", CROSSING)]),
        ("1 - m*x", []),
    ],
)
def test_normal_forms(equation, expected):
    found = points(fc.from_equations({"x": equation}, {"x": -1}, {"m": 1}), "m", (-1, 1.7))
    assert found == [(kind, approx(value, abs=1e-7)) for kind, value in expected]


def test_the_ends_of_signed_systems():
    end = fc.solve(lorenz(10), [0, 100], rtol=1e-9)
    assert fc.final_size(lorenz(10)) == approx({name: end[name][-1] for name in "xyz"}, rel=1e-6)
    with pytest.raises(fc.ModelError, match="has not settled"):
        fc.final_size(lorenz())
    left = optimize.brentq(lambda s: np.log(s / 999) + (1000 - s) / 400, 1, 400)
    ended = fc.final_size(fc.from_equations(SIR, dict(S=999, I=1), signed=True))
    assert ended == approx({"S": left, "I": 0, "R": 1000 - left}, rel=1e-7)
    with pytest.raises(fc.ModelError, match="keeps changing"):
        fc.final_size(fc.from_equations({"x": "sin(t) - x"}, {"x": -1}))
