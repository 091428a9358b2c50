"""R0 from the equations themselves, against the formulas of textbooks."""

import pickle

import networkx as nx
import numpy as np
import pytest
from scipy.special import lambertw

import fracomp as fc
from fracomp.operators import Caputo
from fracomp.plugins import Gamma

VALUES = dict(L=10, b=0.0004, m=0.01, g=0.19, k=0.3, p=0.4, N=1000, tau=3, v=0.02)
LAGGED = "b * exp(-m * tau) * S(t - tau) * I(t - tau)"
HOST = "L - b * S * I - m * S"

# The equations, the initial values, the infected, and R0.
SYSTEMS = {
    "Ross": (
        {"x": "0.3 * y * (1 - x) - 0.02 * x", "y": "0.3 * x * (1 - y) - 0.1 * y"},
        {"x": 0.01},
        "x y",
        "sqrt(45)",
    ),
    "Ross with few bites": (
        {"x": "0.05 * y * (1 - x) - 0.02 * x", "y": "0.3 * x * (1 - y) - 0.1 * y"},
        {"x": 0.01},
        "x y",
        "sqrt(7.5)",
    ),
    "Ross with lags": (
        {"x": "k * y(t - 2) * (1 - x(t - 2)) - m * x", "y": "p * x(t - tau) * (1 - y) - g * y"},
        {"x": 0.01},
        "x y",
        "sqrt(k * p / (m * g))",
    ),
    "hosts in fractions": (
        {"x": "k * I * (1 - x) - m * x", "S": "L - p * x * S - g * S", "I": "p * x * S - g * I"},
        {"x": 0.01},
        "x I",
        "sqrt(k * p * L / (m * g**2))",
    ),
    "SIS in numbers": ({"I": "0.3 * I * (1 - I) - 0.1 * I"}, {"I": 0.1}, "I", "3"),
    "SIS in numbers, with infected births": (
        {"I": "0.3 * I * (1 - I) + 0.02 * I - 0.12 * I"},
        {"I": 0.1},
        "I",
        "3",
    ),
    "SIS multiplied out": ({"I": "0.3 * I - 0.3 * I**2 - 0.1 * I"}, {"I": 0.1}, "I", "3"),
    "SIS with infected births": (
        {"I": "b * (N - I) * I + p * m * I - (g + m) * I"},
        {"I": 1},
        "I",
        "b * N / (g + m - p * m)",
    ),
    "no equation for S": (
        {"I": "k * I * (N - I - R) / N - g * I", "R": "g * I - m * R"},
        {"I": 1, "R": 100},
        "I",
        "k / g",
    ),
    "no equation for S, and vaccination": (
        {"I": "(1 - p) * k * I * (N - I - V) / N - g * I", "V": "v * (N - I - V) - m * V"},
        {"I": 1},
        "I",
        "(1 - p) * k * m / (g * (m + v))",
    ),
    "no equation for S, and a latent stage": (
        {
            "E": "b * I * (N - E - I - R) - (k + m) * E",
            "I": "k * E - (g + m) * I",
            "R": "g * I - m * R",
        },
        {"I": 1},
        "E I",
        "b * N * k / ((k + m) * (g + m))",
    ),
    "no equation for R": (
        {"S": "-b * S * I + v * (N - S - I)", "I": "b * S * I - g * I"},
        {"S": 500, "I": 1},
        "I",
        "b * N / g",
    ),
    "an equation for the total": (
        {"T": "L - m * T - v * I", "I": "b * I * (T - I - V) - g * I", "V": "k - m * V"},
        {"T": 500, "I": 1},
        "I",
        "b * (L - k) / (m * g)",
    ),
    "exponential incidence": (
        {
            "S": "10 - S * (1 - exp(-0.0004 * I)) - 0.01 * S",
            "I": "S * (1 - exp(-0.0004 * I)) - 0.2 * I",
        },
        {"S": 900, "I": 1},
        "I",
        "2",
    ),
    "media": (
        {
            "S": "10 - (0.0004 - 0.0002 * I / (5 + I)) * S * I - 0.01 * S",
            "I": "(0.0004 - 0.0002 * I / (5 + I)) * S * I - 0.2 * I",
        },
        {"S": 900, "I": 1},
        "I",
        "2",
    ),
    "awareness": (
        {
            "S": "L - b * (1 - M) * S * I - m * S",
            "I": "b * (1 - M) * S * I - g * I",
            "M": "v + k * I - p * M",
        },
        {"S": 900, "I": 1},
        "I",
        "b * (1 - v / p) * L / (m * g)",
    ),
    "a closed population": (
        {"S": "-S * log(1 + b * I)", "I": "S * log(1 + b * I) - g * I", "R": "g * I"},
        {"S": 990, "I": 10},
        "I",
        "1000 * b / g",
    ),
    "vertical": (
        {"S": "L - b * S * I - m * S - p * m * I", "I": "b * S * I + p * m * I - g * I"},
        {"S": 900, "I": 1},
        "I",
        "b * L / (m * (g - p * m))",
    ),
    "within a host": (
        {
            "T": "L - m * T - b * T * V",
            "I": "b * T * V - g * I - p * I * Z",
            "V": "N * g * I - 3 * V - b * T * V",
            "Z": "k * I - v * Z",
        },
        {"T": 500, "V": 1, "Z": 5},
        "I V",
        "N * b * L / (3 * m + b * L)",
    ),
    "within a host, with a lag": (
        {
            "T": "k * T * (1 - T / N) - b * T * V",
            "I": "b * exp(-m * tau) * lag(T * V, tau) - g * I",
            "V": "L * I - 3 * V",
        },
        {"T": 5, "V": 1},
        "I V",
        "b * N * L * exp(-m * tau) / (3 * g)",
    ),
    "a latent lag": (
        {"S": HOST, "E": f"b * S * I - {LAGGED} - m * E", "I": f"{LAGGED} - g * I"},
        {"S": 900, "I": 1},
        "E I",
        "b * L * exp(-m * tau) / (m * g)",
    ),
    "an infectious lag": (
        {"S": HOST, "I": f"b * S * I - {LAGGED} - m * I"},
        {"S": 900, "I": 1},
        "I",
        "b * L * (1 - exp(-m * tau)) / m**2",
    ),
    "a lagged recovery": (
        {"S": HOST, "I": "b * S * I - g * I(t - tau)"},
        {"I": 1},
        "I",
        "b * L / (m * g)",
    ),
    "a negative state": (
        {"x": "-1 - x", "I": "k * exp(x) * I - g * I"},
        {"x": 3, "I": 1},
        "I",
        "k * exp(-1) / g",
    ),
}


def system(name, **changes):
    equations, initial, infected, _ = SYSTEMS[name]
    return fc.from_equations(equations, initial, VALUES | changes, infected.split())


def textbook(name, values):
    return eval(SYSTEMS[name][3], dict(sqrt=np.sqrt, exp=np.exp), values)


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_system_has_its_r0_as_a_number_and_a_formula(name):
    model, expected = system(name), textbook(name, VALUES)
    assert fc.r0(model) == pytest.approx(expected, rel=1e-9)
    assert (fc.growth_rate(model) > 0) == (expected > 1)
    formula, other = (
        fc.symbolic(model).r0,
        {k: v * (1 + i / 50) for i, (k, v) in enumerate(VALUES.items())},
    )
    assert float(formula.subs({s: other[s.name] for s in formula.free_symbols})) == pytest.approx(
        textbook(name, other)
    )


def test_the_growth_rate_is_the_leading_eigenvalue():
    expected = np.linalg.eigvals([[-0.02, 0.3], [0.3, -0.1]]).max()
    assert fc.growth_rate(system("Ross")) == pytest.approx(expected, rel=1e-10)
    for units, scale in (("naive", 1), ("time_constant", 4**0.2)):
        model = fc.ad_hoc(system("Ross"), Caputo(0.8), units, 4)
        assert fc.r0(model) == pytest.approx(np.sqrt(45))
        assert fc.growth_rate(model) == pytest.approx((scale * expected) ** 1.25, rel=1e-10)


@pytest.mark.parametrize("b", [0.0004, 0.00005])
def test_a_latent_lag_discounts_the_growth_rate(b):
    """The root of z = c exp(-3 z) - g. E infects nobody, so its slow deaths do not count."""
    c = b * 1000 * np.exp(-0.03)
    expected = lambertw(3 * c * np.exp(0.57)).real / 3 - 0.19
    assert fc.growth_rate(system("a latent lag", b=b)) == pytest.approx(expected, rel=1e-10)


def test_a_lagged_recovery_may_make_cases_swing():
    expected = 0.05 + lambertw(-0.57 * np.exp(-0.15)) / 3
    assert expected.imag
    assert fc.growth_rate(system("a lagged recovery", b=0.00005)) == pytest.approx(expected.real)


def test_a_kernel_can_be_added():
    model = system("a closed population")
    graph = model.graph
    graph.edges["I", "R"].clear()
    graph.edges["I", "R"]["kernel"] = Gamma(3, 2)
    model = fc.Model(graph, model.parameters)
    assert fc.r0(model) == pytest.approx(0.4 * 6)
    z = fc.growth_rate(model)
    assert 0.4 * (1 - (1 + 2 * z) ** -3) == pytest.approx(z)
    assert float(fc.symbolic(model).r0.subs("b", 0.001)) == pytest.approx(6)


def test_births_from_a_flow_with_memory_have_a_formula():
    graph = nx.DiGraph()
    graph.add_node("T", initial=9, birth=10, death=0.01)
    graph.add_node("V", initial=1, birth="burst * flow(I, D)", death=3)
    graph.add_edge("T", "I", rate=1e-4, infectivity={"V": 1})
    graph.add_edge("I", "D", kernel=fc.MittagLeffler(0.7, 2))
    model = fc.Model(graph, burst=100)
    assert fc.r0(model) == pytest.approx(10 / 3)
    assert str(fc.symbolic(model).r0) == "burst/30"


def test_it_goes_through_a_file_a_pickle_and_the_elasticities(tmp_path):
    model = system("Ross with lags")
    model.save(tmp_path / "ross.toml")
    for other in (fc.load(tmp_path / "ross.toml"), pickle.loads(pickle.dumps(model))):
        assert fc.r0(other) == pytest.approx(textbook("Ross with lags", VALUES))
    found = fc.elasticities(model, parameters=["k", "m", "tau"])
    assert list(found) == pytest.approx([0.5, -0.5, 0], abs=1e-7)


def test_immune_cells_are_gone_in_every_row_of_a_batch():
    found = fc.elasticities(system("within a host"), parameters=["N", "p"])
    assert list(found) == pytest.approx([1, 0], abs=1e-7)


@pytest.mark.parametrize(
    ("equations", "infected", "words"),
    [
        ({"S": "-S * sqrt(I)", "I": "S * sqrt(I) - I"}, "I", "no finite slope"),
        ({"S": "-S * I", "I": "S * I - lag(S * I, 2)"}, "I", "FixedDelay"),
        ({"S": "0", "I": "S * I - I - J", "J": "I - J"}, "I J", "below 0"),
        ({"S": "1 - S - S * V", "I": "S * V - I", "V": "9 * I - V"}, "I", "infected="),
        (
            {"S": "1 - S - S * V - S * I", "I": "S * V + S * I - I", "V": "9 * I - V"},
            "I",
            "'V'.*infected=",
        ),
    ],
)
def test_refusals(equations, infected, words):
    with pytest.raises(fc.ModelError, match=words):
        fc.r0(fc.from_equations(equations, {"S": 1, "I": 1}, infected=infected.split()))


def test_powers_of_the_rates_leave_no_threshold():
    with pytest.raises(fc.ModelError, match="units='power'"):
        fc.r0(fc.ad_hoc(system("Ross"), Caputo(0.8), "power"))


@pytest.mark.parametrize("name", ["Ross", "a latent lag"])
def test_numbers_over_time_are_refused(name):
    with pytest.raises(fc.ModelError, match="Ask for r0"):
        fc.reproduction_number(fc.solve(system(name), 5), "instantaneous")
