import attrs
import mpmath
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import fracomp as fc
from fracomp.models import caputo_sir, ml_sir, sir
from fracomp.plugins import FixedDelay, Lomax
from tests import reference
from tests.analysis import graphs
from tests.analysis.graphs import N, infection, model, move


@pytest.mark.parametrize("seed", range(40))
def test_ml_sir_has_the_closed_forms(seed):
    p = graphs.random_parameters(seed)
    assert fc.r0(ml_sir(**p)) == approx(graphs.exact_r0(**p), rel=1e-11)

    def excess(y):
        z = mpmath.exp(y)
        return p["omega"] * z ** (p["alpha"] - p["beta"]) / (z ** p["alpha"] + 1) - 1

    rate = -p["gamma"]
    if excess(-2000) > 0:
        rate += (
            float(
                mpmath.exp(
                    mpmath.findroot(excess, (-2000, 50), "bisect", maxsteps=99, verify=False)
                )
            )
            / p["tau"]
        )
    assert fc.growth_rate(ml_sir(**p)) == approx(rate, rel=1e-10)


def test_heavy_tails_are_whole():
    assert fc.r0(ml_sir(gamma=0)) == np.inf
    assert fc.r0(ml_sir(gamma=0, beta=0.8)) == approx(3, rel=1e-13)
    assert fc.r0(ml_sir(gamma=0, omega=0)) == 0
    assert fc.growth_rate(ml_sir(gamma=0, beta=0.8, omega=0.5)) == 0
    assert fc.growth_rate(ml_sir(beta=0.8, omega=0.5)) == -1e-3
    assert fc.growth_rate(ml_sir(gamma=0, omega=1e-3)) == approx(1e-30 / 7, rel=1e-9, abs=0)
    for shape, expected in ((1.05, 0.1 * 4 / 0.05), (0.9, np.inf)):
        edges = infection("S", "I", 0.1 / N, I=1), move("I", "R", Lomax(shape, 4))
        assert fc.r0(model({"S": N}, *edges)) == approx(expected, rel=1e-8)


def test_seir_reference():
    assert fc.r0(reference.model_of("seir_gamma_lognormal")) == approx(2.7195562874, abs=1e-10)


@pytest.mark.parametrize("build", graphs.GRAPHS)
def test_growth_rate_is_the_early_slope(build):
    rate = fc.growth_rate(build())
    early = fc.solve(build(1e-6), np.array([10, 12]) / rate, rtol=1e-5)["I"]
    assert np.log(early[1] / early[0]) * rate / 2 == approx(rate, rel=1e-5)


def test_decay_rates():
    assert fc.growth_rate(sir(sigma=0.05, gamma=0.01)) == approx(0.05 - 1 / 7 - 0.01, rel=1e-12)
    assert fc.growth_rate(sir(sigma=0)) == approx(-1 / 7, rel=1e-12)
    for kernel, transform in (
        (stats.gamma(2, scale=3), lambda r: (1 - (1 + 3 * r) ** -2) / r),
        (FixedDelay(6), lambda r: -np.expm1(-6 * r) / r),
    ):
        edges = infection("S", "I", 0.02 / N, I=1), move("I", "R", kernel)
        rate = fc.growth_rate(model({"S": N}, *edges))
        assert rate < 0 and 0.02 * transform(rate) == approx(1, rel=1e-9)


def test_each_infection_is_one_step():
    to_vectors = 0.2 * 3 * 0.02**-0.2 / (0.02**0.8 + 5**-0.8)
    to_hosts = 0.3 * 1.2**-4 / 0.1
    assert fc.r0(graphs.vector()) == approx(np.sqrt(to_vectors * to_hosts), rel=1e-12)
    assert fc.r0(graphs.reservoir()) == approx(0.1 * 4 * (1 - 1.06**-2) / 0.02, rel=1e-12)


def test_relapses_count_and_imports_do_not():
    edges = infection("S", "I", 0.3 / N, I=1), move("I", "R", 0.2)
    relapsing = model({"S": N}, *edges, move("R", "I", 0.01), death=0.01, born="S")
    assert fc.r0(relapsing) == approx(0.3 / (0.21 - 0.2 / 2), rel=1e-12)
    importing = model({"S": N}, *edges, move("R", "S", 0.01), move("S", "I", 1e-6))
    assert fc.r0(importing) == approx(1.5, rel=1e-12)


def test_at_and_state():
    stepped = sir(sigma=fc.Schedule({0: 0.5, 40: 0.1}))
    assert [fc.r0(stepped), fc.r0(stepped, at=40)] == approx([3.5, 0.7])
    assert fc.r0(sir(i0=1e5)) == approx(3.5, rel=1e-13)
    assert fc.growth_rate(sir(), state={"S": 4e5}) == approx(0.2 - 1 / 7)
    assert fc.r0(ml_sir(), state=fc.equilibria(ml_sir())[1].state) == approx(1, rel=1e-10)


def test_groups_give_the_spectral_radius():
    contacts, sizes = np.array([[2, 0.3, 1], [1, 0.5, 1], [0, 0, 1]]), np.array([2e5, 8e5, 0])
    split = {"N": sizes, "i0": [1, 0, 0], "tau": [7, 3, 1]}
    grouped = fc.stratify(sir(), ["a", "b", "c"], contacts, split)
    matrix = 0.5 * contacts[:2, :2] * [7, 3]
    assert fc.r0(grouped) == approx(np.linalg.eigvals(matrix).max(), rel=1e-12)
    jacobian = 0.5 * contacts[:2, :2] - np.diag([1 / 7, 1 / 3])
    assert fc.growth_rate(grouped) == approx(np.linalg.eigvals(jacobian).max(), rel=1e-12)
    for state in ({"S": [0, 8e5, 0]}, {"S": {"a": 0}}, {("S", "a"): 0}):
        assert fc.r0(grouped, state=state) == approx(0.75)
    with pytest.raises(fc.ModelError, match="there are 3 groups"):
        fc.r0(grouped, state={"S": 5})


def test_caputo_threshold():
    assert fc.r0(caputo_sir(units="power", alpha=(0.5, 0.8, 0.9))) == approx(3.5**0.8)
    assert fc.growth_rate(caputo_sir()) == approx((0.5 - 1 / 7) ** (1 / 0.8), rel=1e-12)
    assert fc.growth_rate(caputo_sir(sigma=0.1)) == 0


@pytest.mark.parametrize(
    ("asked", "arguments", "message"),
    [
        (reference.one_stay(FixedDelay(2)), {}, "has no infection"),
        (model({"S": 9, "I": 1}, move("S", "I", "I / 10")), {}, "written into its rate"),
        (sir(), {"at": -1}, "not a time"),
        (sir(sigma="1 - t"), {"at": 2}, "at t = 2"),
        (sir(), {"state": [1]}, "no dict"),
        (sir(), {"state": {"s": 1}}, "Did you mean 'S'"),
        (sir(), {"state": {"S": -1}}, "0 or more"),
        (sir(sigma="1e6 / S"), {"state": {"S": 0}}, "must be finite"),
        (sir, {}, "Expected a Model"),
    ],
)
def test_refusals(asked, arguments, message):
    with pytest.raises(fc.ModelError, match=message):
        fc.r0(asked, **arguments)


@pytest.mark.parametrize("order", ["SV", "VS"])
def test_the_first_cases_return_to_the_most_susceptible(order):
    people = {"S": 4e5, "V": 5e5}
    edges = infection("V", "I", 0.03 / N, I=1), infection("S", "I", 0.3 / N, I=1)
    nodes = {name: people[name] for name in order} | {"I": 1e5}
    assert fc.r0(model(nodes, *edges, move("I", "R", 0.1))) == approx(1.5 + 0.15)


@pytest.mark.parametrize("order", ["SV", "VS"])
def test_imported_cases_do_not_make_the_susceptibles_infected(order):
    nodes = dict.fromkeys(order, N / 2)
    edges = [
        infection("V", "I", 0.03 / N, I=1),
        infection("S", "I", 0.3 / N, I=1),
        move("S", "I", 1e-3),
        move("I", "R", 0.1),
        move("R", "S", 0.01),
    ]
    assert fc.r0(model(nodes, *edges, move("V", "S", 0.01))) == approx(1.65)
    # With nobody coming from V, the graph is also that of a relapse from S.
    with pytest.raises(fc.ModelError, match="susceptibles or cases"):
        fc.r0(model(nodes, *edges))
    assert fc.r0(model(nodes, *edges[:2], *edges[3:])) == approx(1.65)


@pytest.mark.parametrize("death", [0, 0.01])
def test_cases_who_stop_infecting_but_never_leave(death):
    """The Euler–Lotka equation is 0.16 / (r + death + 0.5)² = 1."""
    spread = infection("S", "I", 0.16 / N, I="age * exp(-age / 2)")
    renewal = model({"S": N - 1, "I": 1}, spread, death=death, born="S")
    assert fc.growth_rate(renewal) == approx(-0.1 - death, rel=1e-9)
    (free,) = fc.equilibria(renewal)
    assert free.stable and free.eigenvalue == approx(-0.1 - death, rel=1e-7)


def test_a_fixed_delay_far_below_the_threshold():
    edges = infection("S", "E", "b", I=1), move("E", "I", 1000), move("I", "R", FixedDelay(4))
    delayed = model({"S": N}, *edges, b=0.1 / N)
    r = fc.growth_rate(delayed)
    assert 0.1 * -np.expm1(-4 * r) / r * 1000 / (1000 + r) == approx(1, rel=1e-12)
    assert fc.growth_rate(delayed.with_parameters(b=0)) == approx(-1000)
    assert fc.growth_rate(model({"S": N}, infection("S", "I", 0, I=1), edges[2])) == -np.inf


@pytest.mark.parametrize(
    "profile",
    ["0.05 + max(0, 1 - abs(age-6)/2)", lambda age: 0.05 + np.maximum(0, 1 - np.abs(age - 6) / 2)],
)
def test_a_profile_that_looks_exponential_at_some_ages(profile):
    peaked = model({"S": N, "I": 1}, infection("S", "I", 1e-6, I=profile), move("I", "R", 0.1))

    def offspring(rate):
        s = rate + 0.1
        return 0.05 / s + np.exp(-6 * s) * (np.cosh(2 * s) - 1) / s**2

    assert fc.r0(peaked) == approx(offspring(0) * (1 + 1 / N), rel=1e-9)
    assert offspring(fc.growth_rate(peaked)) * (1 + 1 / N) == approx(1, rel=1e-9)
    spared = fc.final_size(peaked)["S"]
    assert np.log(N / spared) == approx(offspring(0) * (N + 1 - spared) / N, rel=1e-9)
    assert fc.equilibria(peaked)[0].eigenvalue == approx(fc.growth_rate(peaked), rel=1e-7)


def test_a_survival_that_looks_exponential_at_some_ages():
    @attrs.frozen
    class Dented(fc.Kernel):
        def survival(self, age):
            return np.exp(-np.where((age > 4) & (age < 8), 4, age) / 10)

    dented = model({"S": N}, infection("S", "I", 1 / N, I=1), move("I", "R", Dented()))
    assert fc.r0(dented) == approx(10 - 6 * np.exp(-0.4) + 10 * np.exp(-0.8), rel=1e-9)


@pytest.mark.parametrize("profile", ["2 * exp(-age / 5)", "2 / exp(0.2 * age)", "2 * c^(-age)"])
def test_a_profile_written_as_an_exponential_gives_ordinary_equations(profile):
    spread = infection("S", "I", 0.05 / N, I=profile)
    fading = model({"S": N}, spread, move("I", "R", 0.1), c=np.exp(0.2))
    assert fc.growth_rate(fading) == approx(-0.2, rel=1e-13)
    assert fc.equilibria(fading)[0].eigenvalue == approx(-0.1, rel=1e-13)


@pytest.mark.parametrize("imports", [(), [move("S", "I", 1e-6)]])
def test_r0_belongs_to_the_state_that_births_and_deaths_fix(imports):
    nodes = {"S": {"initial": 500, "birth": 20, "death": 0.02}, "I": {"initial": 10, "death": 0.27}}
    growing = model(nodes, infection("S", "I", 4e-4, I=1), *imports)
    assert (fc.r0(growing), fc.growth_rate(growing)) == approx((40 / 27, 0.13), rel=1e-12)
    assert fc.r0(growing, state="initial") == approx(4e-4 * 510 / 0.27, rel=1e-12)
    assert fc.growth_rate(growing, state="initial") == approx(-0.066, rel=1e-12)


def test_the_default_state_of_other_populations():
    edges = infection("S", "I", 0.5 / N, I=1), move("I", "R", 0.09)
    waning = move("S", "V", 0.09), move("V", "S", FixedDelay(10))
    share = 0.01 / (0.1 - 0.09 * np.exp(-0.1))
    assert fc.r0(model({"S": N}, *edges, *waning, death=0.01, born="S")) == approx(5 * share)
    assert fc.r0(model({"S": N / 2, "R": N / 2}, *edges, *waning)) == approx(0.25 / 0.09)
    for start in (10, 2 * N):
        logistic = {"initial": start, "birth": f"0.02 * S * max(0, 1 - S / {N})"}
        assert fc.r0(model({"S": logistic}, *edges, death=0.01)) == approx(2.5)
    hosts = {"S": N / 2, "R": N / 2, "X": {"birth": 0.3 * N, "death": 0.1}, "Y": {"death": 0.1}}
    bites = infection("S", "I", 0.2 / N, Y=1), infection("X", "Y", 0.2 / N, I=1)
    assert fc.r0(model(hosts, *bites, move("I", "R", 0.1))) == approx(np.sqrt(6))


@pytest.mark.parametrize(
    ("profile", "area"),
    [
        ("200 * max(0, 1 - 200 * abs(age - 6.3))", 1),
        ("50 * exp(-(50 * (age - 6.3))^2)", np.pi**0.5),
    ],
)
def test_a_narrow_peak_of_infectivity(profile, area):
    spread = infection("S", "I", 3 / N, I=f"0.01 + {profile}")
    peaked = model({"S": N}, spread, move("I", "R", 0.1))
    assert fc.r0(peaked) == approx(0.3 + 3 * area * np.exp(-0.63), rel=1e-5)
    assert fc.equilibria(peaked)[0].eigenvalue == approx(fc.growth_rate(peaked), rel=1e-7)
