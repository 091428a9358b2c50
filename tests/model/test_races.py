"""Clocks that race, and hazards by age.

Weibull clocks of one shape have proportional hazards. Their race is therefore a pair of branches
with one Weibull stay, which is known in closed form and is what most tests here compare with.
"""

import pickle

import attrs
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import fracomp as fc
from fracomp.plugins import Empirical, FixedDelay, Gamma, Lomax, Weibull

TIMES = np.arange(0.0, 41, 4)


def cohort(*clocks, people=1, death=0, **parameters):
    """People in I, who leave for R, D and X. A clock that is text is a rate."""
    graph = nx.DiGraph()
    graph.add_node("I", initial=people, death=death)
    for target, clock in zip("RDX", clocks, strict=False):
        graph.add_edge("I", target, **{"rate" if isinstance(clock, str) else "kernel": clock})
    return fc.Model(graph, parameters)


def sird(form, births=0.0, infectivity=1, **infected):
    """The hazards out of I are ``2 age / a²`` and ``2 age / c²``, in one of three forms."""
    graph = nx.DiGraph()
    graph.add_node("S", initial="s0", birth=1000 * births, death=births)
    graph.add_node("I", initial="i0", death=births, **infected)
    graph.add_nodes_from("RD", death=births)
    graph.add_edge("S", "I", rate="b / 1000", infectivity={"I": infectivity})
    for target, scale in ("R", "a"), ("D", "c"):
        ways = {
            "race": {"kernel": Weibull(2, scale)},
            "hazards": {"rate": f"2 * age / {scale}^2"},
            "branches": {"kernel": Weibull(2, "both"), "probability": f"(both / {scale})^2"},
        }
        graph.add_edge("I", target, **ways[form])
    return fc.Model(graph, dict(s0=990, i0=10, a=6, b=0.5, c=11, both="(a^-2 + c^-2)^-0.5"))


def curves(result):
    return np.array([result[name] for name in "SIRD"])


def assert_close(found, expected, share=1e-6):
    assert np.abs(found - expected).max() <= share * np.abs(expected).max()


@pytest.mark.parametrize(
    "options", [{}, {"method": "cohort"}, {"method": "grid"}, {"method": "l1", "dt": 0.05}], ids=str
)
def test_known_answers(options):
    found = fc.solve(cohort(Gamma(4, 2.5), Weibull(2, 15)), [0, 10], **options)
    assert [found["I"][1], found["D"][1]] == pytest.approx([0.2779325401, 0.2599546995], abs=1e-8)
    heavy = cohort(fc.MittagLeffler(0.8, 1), fc.MittagLeffler(0.5, 2))
    found = fc.solve(heavy, [0, 1, 5], **options)
    assert found["I"][1:] == pytest.approx([0.2024346964696, 0.02712054457681], abs=1e-8)
    assert found["R"][2] == pytest.approx(0.560104570181, abs=1e-8)
    hazard = "0.01 * (1 - exp(-age / 100))"
    for model in cohort(hazard), cohort(death=hazard):
        assert fc.solve(model, [0, 200], **options)["I"][1] == pytest.approx(0.3213143719, abs=1e-8)


def test_the_final_size_of_a_race():
    found = fc.final_size(cohort(Gamma(4, 2.5), Weibull(2, 15)))
    assert found["D"] == pytest.approx(0.3568936346, abs=1e-9)


BY_GROUP = dict(a=[6, 3], s0=[990, 500], i0=[10, 0])
VARIANTS = {
    "plain": lambda form: sird(form),
    "history": lambda form: sird(form, births=0.02, history=0.1),
    "pulse": lambda form: sird(form, birth=fc.Pulses({7: 50})),
    "infectivity by age": lambda form: sird(form, infectivity="age * exp(-age / 3)"),
    "groups": lambda form: fc.stratify(sird(form), ["x", "y"], [[1, 0.2], [0.2, 1]], BY_GROUP),
}


@pytest.mark.parametrize("form", ["race", "hazards"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_race_is_its_branches(variant, form):
    race, branches = VARIANTS[variant](form), VARIANTS[variant]("branches")
    assert_close(curves(fc.solve(race, TIMES)), curves(fc.solve(branches, TIMES)))
    assert fc.r0(race) == pytest.approx(fc.r0(branches), rel=1e-9)
    names = ["a[y]" if race.groups else "a", "c"]
    found, expected = (fc.derivatives(model, TIMES, names, rtol=1e-4) for model in (race, branches))
    for name in names:
        assert_close(curves(found[name]), curves(expected[name]), 1e-4)


def test_the_analyses_of_a_race():
    race, branches = sird("race", births=0.02), sird("branches", births=0.02)
    assert fc.growth_rate(race) == pytest.approx(fc.growth_rate(branches), rel=1e-8)
    for found, expected in zip(fc.equilibria(race), fc.equilibria(branches), strict=True):
        assert found.state == pytest.approx(expected.state, rel=1e-8)
        assert found.stable == expected.stable
    assert fc.final_size(sird("hazards")) == pytest.approx(fc.final_size(sird("branches")))
    assert all(fc.audit(sird("hazards"), TIMES).passed.values())
    with pytest.raises(fc.ModelError, match="clocks that race"):
        fc.symbolic(race)


def test_sweeps_and_fits_follow_the_kernels():
    swept = fc.sweep(sird("race"), TIMES, {"c": [7, 20]}).solutions
    for c, solution in zip([7, 20], swept, strict=True):
        expected = fc.solve(sird("branches").with_parameters(c=c), TIMES)
        assert_close(curves(solution), curves(expected), 1e-5)
    truth = fc.solve(sird("branches").with_parameters(a=5, c=14), TIMES)
    data = pd.DataFrame({name: truth[name] for name in "RD"}, TIMES)
    fit = fc.fit(sird("race"), data, {"R": "R", "D": "D"}, {"a": (2, 20), "c": (2, 40)})
    assert [fit.parameters["a"], fit.parameters["c"]] == pytest.approx([5, 14], rel=1e-4)


def test_the_derivative_by_a_hazard_of_0():
    """At ``c = 0`` the deaths grow with ``c`` as ``∫ age φ``, which is half the mean square."""
    found = fc.derivatives(cohort(Gamma(4, 1), "c * age", c=0), [0, 60], ["c"], rtol=1e-4)
    assert found["c"]["D"][1] == pytest.approx(4 * 5 / 2, rel=1e-3)


def test_a_tie_has_no_derivative():
    with pytest.raises(fc.ModelError, match="jumps at d = 3"):
        fc.derivatives(cohort(FixedDelay(3), FixedDelay("d"), d=3), [0, 2, 7], ["d"])


@attrs.frozen
class Halved(fc.Kernel):
    """It has no density, and does not declare its jump."""

    def survival(self, age):
        return np.exp(-age / 9) * np.where(age >= 3.3, 0.5, 1)


@pytest.mark.parametrize(
    ("clocks", "shares"),
    [
        ([FixedDelay(5), FixedDelay(3)], [0, 1]),
        ([FixedDelay(4), FixedDelay(4), FixedDelay(4)], [1 / 3, 1 / 3, 1 / 3]),
        ([FixedDelay(5), stats.uniform(2, 5)], [0.4, 0.6]),
        ([Empirical([1, 2, 5, 8]), FixedDelay(5)], [0.625, 0.375]),
        ([Halved(), FixedDelay(4)], [1 - np.exp(-4 / 9) / 2, np.exp(-4 / 9) / 2]),
        ([Lomax(0.1, 2), Lomax(0.3, 2)], [0.25, 0.75]),
        (["0.1 / sqrt(age)", "0.3 / sqrt(age)"], [0.25, 0.75]),
        (["exp(-age)", "3 * exp(-age)"], -np.expm1(-4) * np.array([0.25, 0.75])),
        (["1 / (10 - age)", FixedDelay(4)], [0.4, 0.6]),
        (["max(0, age - 3)", FixedDelay(4)], [1 - np.exp(-0.5), np.exp(-0.5)]),
        (["0 * age", "0 * age"], [0, 0]),
    ],
)
def test_who_wins(clocks, shares):
    found = fc.final_size(cohort(*clocks))
    assert [found[name] for name in "RDX"[: len(shares)]] == pytest.approx(shares, abs=1e-9)
    assert found["I"] == pytest.approx(1 - sum(shares), abs=1e-9)


def drawn_and_racing(people=1):
    graph = nx.DiGraph()
    graph.add_node("I", initial=people, death="0.02 * age")
    graph.add_edge("I", "R", kernel=Gamma(0.5, 8), probability="q")
    graph.add_edge("I", "X", kernel=FixedDelay(5), probability="1 - q")
    graph.add_edge("I", "D", kernel=Empirical([2, 5, 9]))
    return fc.Model(graph, q=0.6)


def test_solve_and_simulate_match_independent_draws_of_the_clocks():
    rng, people, times = np.random.default_rng(3), 100_000, np.array([0, 1, 4.5, 6, 30])
    is_first = rng.random(people) < 0.6
    rings = {
        "R": np.where(is_first, rng.gamma(0.5, 8, people), np.inf),
        "X": np.where(is_first, np.inf, 5.0),
        "D": rng.choice([2.0, 5, 9], people),
        None: 10 * rng.weibull(2, people),
    }
    ages = np.array(list(rings.values())) + 1e-9 * rng.random((4, people))  # It breaks the ties.
    model = drawn_and_racing(people)
    solved, simulated = fc.solve(model, times), fc.simulate(model, times, runs=1, seed=4)
    noise = np.sqrt(people / 4)  # The largest standard deviation of a binomial count.
    for index, target in enumerate(rings):
        drawn = ((ages.argmin(axis=0) == index) & (ages[index] <= times[:, None])).sum(axis=1)
        expected = solved.flow("I", target, cumulative=True)
        run = simulated.flow("I", target, cumulative=True)[0]
        assert np.abs(expected - drawn).max() < 4 * noise
        assert np.abs(run - expected).max() < 4 * noise
        assert np.abs(run - drawn).max() < 4 * noise * np.sqrt(2)


def test_an_epidemic_with_a_race_matches_its_simulation():
    graph = sird("race").graph
    graph.edges["I", "R"]["kernel"] = Gamma(4, 2.5)
    model = fc.Model(graph, dict(s0=18_000, i0=2000, b=0.015, c=15))
    runs = curves(fc.simulate(model, TIMES, runs=12, seed=1))
    noise = runs.std(axis=1, ddof=1) / np.sqrt(12)
    assert np.all(np.abs(runs.mean(axis=1) - curves(fc.solve(model, TIMES))) <= 5 * noise + 1)


def test_a_probability_that_varies_in_time_races_too():
    graph = drawn_and_racing().graph
    graph.nodes["I"].update(initial=0, birth=fc.Pulses({1: 1}))
    late = fc.Model(graph, q=fc.Schedule({0: 0.1, 0.5: 0.6}))
    found, expected = fc.solve(late, [0, 5, 13]), fc.solve(drawn_and_racing(), [0, 4, 12])
    for name in "IRXD":
        assert found[name][1:] == pytest.approx(expected[name][1:], abs=1e-7)


@pytest.mark.parametrize("rival", [{"kernel": Weibull(2, 10)}, {"rate": "0.02 * age"}], ids=str)
def test_an_infectivity_reads_its_own_clock_in_a_race(rival):
    """At ``β = α`` the profile is the Mittag-Leffler hazard, so R0 is 3 times who recover."""
    graph, clock = nx.DiGraph(), fc.MittagLeffler(0.8, 7)
    graph.add_node("S", initial=1000)
    graph.add_edge("S", "I", rate=0.003, infectivity={"I": fc.MittagLefflerInfectivity(0.8)})
    graph.add_edge("I", "R", kernel=clock)
    graph.add_edge("I", "D", **rival)
    dead = integrate.quad(lambda a: 0.02 * a * np.exp(-0.01 * a * a) * clock.survival(a), 0, 80)
    assert fc.r0(fc.Model(graph)) == pytest.approx(3 * (1 - dead[0]), rel=1e-7)


def test_the_constructive_form_keeps_a_hazard_by_age():
    graph = sird("hazards").graph
    graph.edges["I", "R"]["rate"] = 0.2
    classic = fc.Model(graph, dict(s0=990, i0=10, b=0.5, c=11))
    found = fc.solve(fc.constructive(classic, 1), TIMES)
    assert_close(curves(found), curves(fc.solve(classic, TIMES)))


def test_a_name_age_keeps_its_meaning():
    assert fc.solve(cohort("0.1 * age", age=2), [0, 5])["I"][1] == pytest.approx(np.exp(-1))
    graph = cohort("0.1 * age").graph
    graph.add_node("age", initial=2)
    assert fc.solve(fc.Model(graph), [0, 5])["I"][1] == pytest.approx(np.exp(-1))


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        ("age * t", "with age and with time"),
        ("age * R", "with age and with the compartments"),
        ("0.1 - 0.001 * age", "is negative from age 100"),
        ("1 / age", "no finite integral from age 0"),
        ("sqrt(2 - age)", "is nan from age 2"),
    ],
)
def test_a_bad_hazard_by_age_is_refused(rate, words):
    for build in (lambda: cohort(rate)), (lambda: cohort("0.1", death=rate)):
        with pytest.raises(fc.ModelError, match=words):
            build()


def test_age_is_refused_in_an_infection_and_in_an_ad_hoc_model():
    graph = sird("race").graph
    graph.edges["S", "I"]["rate"] = "age"
    with pytest.raises(fc.ModelError, match="edge that is no infection"):
        fc.Model(graph, dict(s0=9, i0=1, a=1, c=1))
    with pytest.raises(fc.ModelError, match="depends on age"):
        fc.caputo(cohort(death="age"), 0.8)


def test_a_race_is_printed_drawn_and_saved(tmp_path):
    model = cohort(Gamma(4, 2.5), "c * age", c=0.01)
    lines = model.equations().splitlines()
    assert "p_{I,1} = integral_0^inf g_1(a) G_2(a) da" in lines
    assert "psi_2(a) = g_2(a) G_1(a) / p_{I,2}" in lines
    assert "h_2(a) = c a" in lines
    assert r"h_{2}(a) &= c\,a" in model.equations("latex")
    model = drawn_and_racing()
    labels = [text.get_text() for text in model.draw().texts]
    assert labels.count("0.02 age") == labels.count("probability q\nGamma(0.5, 8)") == 1
    model.save(tmp_path / "race.toml")
    for other in fc.load(tmp_path / "race.toml"), pickle.loads(pickle.dumps(model)):
        assert fc.solve(other, 9)["D"] == pytest.approx(fc.solve(model, 9)["D"])
