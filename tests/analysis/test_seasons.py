"""R0 and the growth rate of periodic rates, against closed forms and Floquet multipliers."""

import itertools

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import fracomp as fc
from fracomp.models import ml_sir, sir
from fracomp.operators import Caputo, CaputoFabrizio
from fracomp.plugins import FixedDelay, Gamma, LogNormal

WAVE = "cos(2 * pi * t / 4)"


def wave(t):
    return np.cos(2 * np.pi * t / 4)


def exponent(matrix, times=(0, 4)):
    """The Floquet exponent of x' = matrix(t) x, which is smooth between the times."""
    size = len(matrix(0))
    state = np.eye(size).ravel()
    for start, end in itertools.pairwise(times):

        def slope(t, x, inside=(start + 1e-11, end - 1e-11)):
            return (matrix(np.clip(t, *inside)) @ x.reshape(size, size)).ravel()

        state = solve_ivp(
            slope, (start, end), state, "DOP853", rtol=1e-11, atol=1e-100, first_step=1e-3
        ).y[:, -1]
    return np.log(np.abs(np.linalg.eigvals(state.reshape(size, size))).max()) / times[-1]


def assert_floquet(model, matrix, times=(0, 4), within=1e-8, **options):
    """``matrix`` takes the time and a factor on the transmission."""
    rate, number = fc.growth_rate(model, **options), fc.r0(model, **options)
    assert rate == pytest.approx(exponent(lambda t: matrix(t, 1), times), abs=within)
    assert exponent(lambda t: matrix(t, 1 / number), times) == pytest.approx(0, abs=within)


def seir(beta=f"1 + 0.8 * {WAVE}", latency=None, death=0, birth=0, **values):
    graph = nx.DiGraph()
    graph.add_node("S", initial="s0", birth=birth, death=0.5 if birth else 0)
    graph.add_node("E", death=death)
    graph.add_edge("S", "E", rate="beta", infectivity={"I": 1})
    graph.add_edge("E", "I", **{"kernel": latency} if latency else {"rate": 1})
    graph.add_edge("I", "R", rate=1)
    return fc.Model(graph, values, beta=beta, s0=1)


def two_stages(beta, death=lambda t: 0):
    """E as two stages of rate 2, and then I."""
    return lambda t, k: np.array(
        [[-2 - death(t), 0, k * beta(t)], [2, -2 - death(t), 0], [0, 2, -1]]
    )


def test_the_seasonal_seir_has_its_known_threshold():
    model = seir()
    assert fc.r0(model) == pytest.approx(0.947755044432, abs=1e-10)
    assert fc.growth_rate(model) == pytest.approx(-0.0258930991708, abs=1e-10)
    assert fc.r0(model, at=0) == pytest.approx(1.8)
    assert fc.r0(model, state={"S": 0.5}) == pytest.approx(0.947755044432 / 2)


def test_the_papers_transmission_has_its_known_threshold():
    model = ml_sir(omega="3 * cos(pi * t / 110)**2")
    assert fc.r0(model) == pytest.approx(2.88743203255, abs=1e-9)
    at_threshold = ml_sir(omega="3 / 2.88743203255 * cos(pi * t / 110)**2")
    assert fc.growth_rate(at_threshold) == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    ("sigma", "mean"),
    [
        ("2 * (1 + cos(2 * pi * t / 365))", 2),  # A few cases rise and fall by e^116.
        ("2 + sin(2 * pi * (t - 3) / 7) + cos(2 * pi * t / 30)", 2),
        ("mod(t, 10)", 5),
        ("t - 10 * floor(t / 10)", 5),
        ("abs(sin(t))", 2 / np.pi),
        ("max(0, swing)", 1 / np.pi),
    ],
)
def test_an_sir_has_the_threshold_of_its_mean_rates(sigma, mean):
    model = sir(sigma=sigma, tau=0.5, **{"swing": "cos(t / 3)"} if "swing" in sigma else {})
    assert fc.r0(model) == pytest.approx(mean / 2, rel=1e-8)
    assert fc.growth_rate(model) == pytest.approx(mean - 2, abs=1e-8)


@pytest.mark.parametrize(
    "sigma",
    [
        "2 + cos(t) + sin(sqrt(2) * t)",
        "3 * exp(-t) * cos(t)**2",
        "2 + cos(t**2)",
        lambda t: 2 + np.cos(t),
    ],
)
def test_any_other_model_is_held_at_0(sigma):
    assert fc.r0(sir(sigma=sigma, tau=1)) == pytest.approx(3)


def test_a_period_can_be_given_for_a_function_or_a_schedule():
    assert fc.r0(seir(lambda t: 1 + 0.8 * wave(t)), period=4) == pytest.approx(0.947755044432)
    terms = fc.Schedule({0: 2, 1.3: 0.2})

    def beta(t):
        return 2 if t < 1.3 else 0.2

    def matrix(t, k):
        return np.array([[-1, k * beta(t)], [1, -1]])

    assert_floquet(seir(terms), matrix, (0, 1.3, 4), period=4)
    assert_floquet(seir(terms, Gamma(2, 0.5)), two_stages(beta), (0, 1.3, 4), 1e-6, period=4)


def test_a_stay_with_memory_may_have_a_periodic_hazard():
    model = seir(latency=Gamma(2, 0.5), death=f"0.3 * (1 - {WAVE})")
    assert_floquet(model, two_stages(lambda t: 1 + 0.8 * wave(t), lambda t: 0.3 * (1 - wave(t))))


@pytest.mark.parametrize(
    ("beta", "function", "times"),
    [
        ("2 * cos(pi * t / 200)**2", lambda t: 2 * np.cos(np.pi * t / 200) ** 2, (0, 200)),
        ("0.3 + 2 * floor(mod(t, 200) / 123)", lambda t: 0.3 + 2 * (t > 123), (0, 123, 200)),
    ],
    ids=["smooth", "terms"],
)
def test_cases_with_memory_may_rise_and_fall_by_many_powers_of_ten(beta, function, times):
    model = seir(beta, Gamma(2, 0.5), death="0.1 * (1 - sin(pi * t / 100))")
    matrix = two_stages(function, lambda t: 0.1 * (1 - np.sin(np.pi * t / 100)))
    assert_floquet(model, matrix, times, within=1e-7)


def test_periodic_births_make_the_susceptibles_periodic():
    def susceptible(t):
        return 2 + (0.8 * np.exp(0.5j * np.pi * t) / (0.5 + 0.5j * np.pi)).real

    def matrix(t, k):
        return np.array([[-1, k * (1 + 0.8 * wave(t)) * susceptible(t)], [1, -1]])

    assert_floquet(seir(birth=f"1 + 0.8 * {WAVE}"), matrix)


def test_births_that_replace_the_deaths_over_a_year_keep_the_initial_size():
    def matrix(t, k):
        size = np.exp(0.4 * np.sin(np.pi * t / 2) / (np.pi / 2))
        return np.array([[-1, k * (1 + 0.8 * wave(t)) * size], [1, -1]])

    assert_floquet(seir(birth=f"(0.5 + 0.4 * {WAVE}) * S"), matrix)


def test_vectors_with_a_seasonal_capacity_follow_their_own_cycle():
    model = fc.from_equations(
        {
            "x": "0.4 * Y * (1 - x) - 0.2 * x",
            "M": f"M * (1 - M / (2 + 1.5 * {WAVE})) - 0.3 * M * x",
            "Y": "0.3 * M * x - 0.5 * Y",
        },
        {"M": 0.01, "x": 0.01},
        infected=["x", "Y"],
    )
    logistic = solve_ivp(
        lambda t, m: m * (1 - m / (2 + 1.5 * wave(t))),
        (0, 44),
        [1],
        "DOP853",
        dense_output=True,
        rtol=1e-12,
        atol=0,
    )
    assert_floquet(
        model, lambda t, k: np.array([[-0.2, 0.4 * k], [0.3 * k * logistic.sol(40 + t)[0], -0.5]])
    )


def test_a_species_may_all_but_vanish_in_winter():
    """Over a year its crowding takes what its births add, so its mean is 0.1 / 1e-4."""
    births = "0.5 * (1 + cos(2 * pi * t / 365)) * S"
    equations = {
        "S": f"{births} - 0.4 * S - 1e-4 * S**2 - S * I / 1000",
        "I": "S * I / 1000 - I / 5",
    }
    assert fc.r0(fc.from_equations(equations, {"S": 10}, infected="I")) == pytest.approx(
        5, rel=1e-8
    )


def test_waning_with_memory_and_seasonal_vaccination():
    graph = seir(birth=1).graph
    graph.add_node("V", death=0.5)
    graph.add_edge("S", "V", rate=f"1 + {WAVE}")
    graph.add_edge("V", "S", kernel=Gamma(2, 0.5))

    def healthy(t, x):
        doses = (1 + wave(t)) * x[0]
        return np.array([1 - doses + 2 * x[2], doses - 2 * x[1], 2 * x[1] - 2 * x[2]]) - 0.5 * x

    state = solve_ivp(
        healthy, (0, 44), [2, 0, 0], "DOP853", dense_output=True, rtol=1e-12, atol=1e-14
    )
    assert_floquet(
        fc.Model(graph, beta=1, s0=1),
        lambda t, k: np.array([[-1, k * state.sol(40 + t)[0]], [1, -1]]),
    )


@pytest.mark.parametrize("latency", [None, Gamma(2, 0.5)], ids=["rates", "memory"])
def test_groups_may_have_their_own_seasons_and_moves(latency):
    betas = {"beta": [f"1 + 0.8 * {WAVE}", "2 + sin(pi * t)"], "s0": [1, 1]}
    moves = {("a", "z"): 0.3, ("z", "a"): 0.1}
    model = fc.stratify(seir(latency=latency), ["a", "z"], np.eye(2), betas, moves=moves)
    own = two_stages if latency else lambda b: lambda t, k: np.array([[-1, k * b(t)], [1, -1]])
    first, second = own(lambda t: 1 + 0.8 * wave(t)), own(lambda t: 2 + np.sin(np.pi * t))

    def matrix(t, k):
        within = np.kron(np.diag([1, 0]), first(t, k)) + np.kron(np.diag([0, 1]), second(t, k))
        return within + np.kron([[-0.3, 0.1], [0.3, -0.1]], np.eye(len(within) // 2))

    assert_floquet(model, matrix)


def test_a_lag_of_one_period_and_a_fixed_stay_have_a_closed_form():
    """With I' = b(t) I(t - 4) - I, the exponent z solves z = mean(b) exp(-4 z) - 1."""
    expected = brentq(lambda z: 1.5 * np.exp(-4 * z) - 1 - z, 0, 1)
    equations = {"S": "0", "I": f"lag((1.5 + {WAVE}) * S * I, 4) - I"}
    lagged = fc.from_equations(equations, {"S": 1}, infected="I")
    for model in (lagged, seir(f"1.5 + {WAVE}", FixedDelay(4))):
        assert fc.r0(model) == pytest.approx(1.5, rel=1e-8)
        assert fc.growth_rate(model) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("beta", [f"1.5 + {WAVE}", "1.5 + cos(2 * pi * t / 200)"])
def test_any_other_lag_is_the_same_as_a_fixed_stay(beta):
    equations = {"S": "0", "I": "lag(beta * S * I, 1.3) - I"}
    lagged = fc.from_equations(equations, {"S": 1}, {"beta": beta}, "I")
    staged = seir(beta, FixedDelay(1.3))
    assert fc.r0(lagged) == pytest.approx(fc.r0(staged), rel=1e-8)
    assert fc.growth_rate(lagged) == pytest.approx(fc.growth_rate(staged), rel=1e-8)


@pytest.mark.parametrize("season", [WAVE, "cos(2 * pi * t / 100)"])
def test_an_operator_with_an_exponential_kernel_has_the_exponent_of_its_ordinary_form(season):
    """Under Caputo and Fabrizio's, x - 0.2 a(t) x has the derivative 0.8 a(t) x."""
    model = fc.ad_hoc(
        sir(sigma=f"2 + {season}", tau=f"1 / (1 - 0.5 * {season})"), CaputoFabrizio(0.8)
    )
    expected = quad(lambda t: 0.8 / (1 / (1 + 1.5 * wave(t)) - 0.2), 0, 4)[0] / 4
    assert fc.growth_rate(model) == pytest.approx(expected, rel=1e-7)


def test_a_caputo_model_grows_at_its_exponent():
    model = fc.ad_hoc(sir(N=1e30, sigma=f"1.4 + {WAVE}", tau=1), Caputo(0.8))
    cases = fc.solve(model, [0, 48, 52], rtol=1e-7)["I"]
    assert fc.growth_rate(model) == pytest.approx(np.log(cases[2] / cases[1]) / 4, rel=1e-5)


def test_a_heavy_tail_sets_the_rate_below_the_threshold():
    model = seir("0.4 * cos(pi * t / 200)**2", LogNormal(0.5, 0.3), death=0.01)
    assert fc.growth_rate(model) == pytest.approx(-0.01)


def test_elasticities_are_those_of_the_seasonal_threshold():
    model = seir(f"b * (1 + swing * {WAVE})", b=1, swing=0.8)
    above, below = (fc.r0(model.with_parameters(swing=0.8 * np.exp(h))) for h in (1e-4, -1e-4))
    expected = {"b": 1, "swing": np.log(above / below) / 2e-4}
    assert fc.elasticities(model, parameters=["b", "swing"]).to_dict() == pytest.approx(
        expected, rel=1e-5
    )
    assert fc.elasticities(model, at=0)["swing"] == pytest.approx(0.8 / 1.8)


def test_a_period_has_no_elasticity_if_it_must_fit_another():
    model = sir(sigma="2 + cos(t) + cos(t / length)", length=2)
    with pytest.warns(fc.FracompWarning, match="no elasticity by length"):
        assert fc.elasticities(model, parameters="length").isna().all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fc.r0(seir(), at=1, period=4), "only one"),
        (lambda: fc.r0(seir(), period=0), "no length of time"),
        (lambda: fc.r0(seir(f"0.5 + {WAVE}")), "negative"),
        (lambda: fc.r0(seir(birth=f"0.2 * (1 + {WAVE}) * S")), "susceptibles last"),
        (lambda: fc.symbolic(seir()), "seasonal R0 has no closed form"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(fc.ModelError, match=words):
        call()
