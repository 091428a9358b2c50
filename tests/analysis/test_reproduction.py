import numpy as np
import pytest
from pytest import approx
from scipy import integrate, interpolate, stats

import fracomp as fc
from fracomp.models import caputo_sir, ml_sir, sir
from fracomp.plugins import FixedDelay, Gamma
from tests import reference
from tests.analysis import graphs
from tests.analysis.graphs import N, infection, model, move

KINDS = "case", "frozen", "instantaneous"


def test_published_numbers():
    paper = ml_sir(omega=3, alpha=0.5, beta=0.9, tau=10, gamma=0.002)
    solution = fc.solve(paper, [0, fc.solve(paper, 200).peak("I")[0]])
    assert fc.reproduction_number(solution, "frozen") == approx([12.568, 2.319], abs=0.005)
    assert fc.reproduction_number(solution) == approx([5.811, 0.885], abs=0.005)


def test_a_decaying_rate_is_one_more_hazard():
    p = dict(alpha=0.6, beta=0.9, tau=7)
    solution = fc.solve(ml_sir(omega="3 * exp(-t / 70)", gamma=1e-3, **p), 150)
    now = 3 * np.exp(-solution.t / 70) * solution["S"] / N
    for kind, gamma in (("frozen", 1e-3 + 1 / 70), ("instantaneous", 1e-3)):
        expected = graphs.exact_r0(now, gamma=gamma, **p)
        assert fc.reproduction_number(solution, kind) == approx(expected, rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("build", [*graphs.GRAPHS, lambda i0: ml_sir(i0=i0, gamma=0, beta=0.8)])
def test_with_no_cases_all_are_r0(build, kind):
    numbers = fc.reproduction_number(fc.solve(build(0), 30), kind)
    assert numbers == approx(fc.r0(build(0)), rel=1e-6)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_latent_stage_and_a_lockdown_against_quadrature(kind):
    steps = fc.Schedule({0: 0.5, 60.5: 0.2})
    seir = reference.seir(N, 10, steps, FixedDelay(4), stats.gamma(2, scale=3))
    fine = fc.solve(seir, np.arange(0, 300, 0.1))
    share = interpolate.CubicSpline(fine.t, fine["S"] / N)

    def number(s):
        def infecting(t):
            rate = (0.5 if t < 60.5 else 0.2) * share(t if kind == "case" else s)
            age = (t - s - 4) / 3
            return rate * (1 + age) * np.exp(-age)

        return integrate.quad(infecting, s + 4, 290, points=[max(60.5, s + 5)], limit=200)[0]

    solution = fc.solve(seir, 70)
    expected = [number(s) for s in solution.t]
    assert fc.reproduction_number(solution, kind) == approx(expected, rel=1e-5)


def test_a_rate_that_repeats_from_one_output_to_the_next():
    daily = sir(sigma="2 * (1 + 0.9 * cos(2 * pi * t))", tau=1, i0=0)
    expected = 2 * (1 + 0.9 / (1 + 4 * np.pi**2))
    assert fc.reproduction_number(fc.solve(daily, np.arange(200.0)), "frozen") == approx(
        expected, rel=1e-3
    )


def test_more_outputs_than_the_grid_holds():
    t = np.append(np.linspace(0, 60, 4001), np.nextafter(60, 61))
    numbers = fc.reproduction_number(fc.solve(sir(sigma="0.6 * exp(-t / 20)", i0=0), t), "frozen")
    assert numbers == approx(0.6 * np.exp(-t / 20) / (1 / 7 + 1 / 20), rel=1e-5)


def test_the_unit_of_time_changes_nothing():
    days = np.array([0, 20, 50])
    usual = fc.reproduction_number(fc.solve(ml_sir(tau=7, gamma=1e-3), days))
    scaled = fc.reproduction_number(fc.solve(ml_sir(tau=7e-9, gamma=1e6), 1e-9 * days))
    assert scaled == approx(usual, rel=1e-5)


def test_a_hazard_that_changes_during_the_stay():
    edges = infection("S", "I", 0.4 / N, I=1), move("I", "R", Gamma(2, 3)), move("I", "Q", "q")
    solution = fc.solve(model({"S": N}, *edges, q=fc.Schedule({0: 0, 20: 0.3})), [5, 15, 19, 25])

    def number(s):
        def infecting(a):
            return 0.4 * (1 + a / 3) * np.exp(-a / 3 - 0.3 * max(0, s + a - max(s, 20)))

        return integrate.quad(infecting, 0, 200, points=[max(20 - s, 1)])[0]

    assert fc.reproduction_number(solution) == approx([number(s) for s in solution.t], rel=1e-5)


@pytest.mark.parametrize("beta", [0.8, 0.9])
def test_the_cases_of_an_outbreak_are_the_offspring_of_its_cases(beta):
    t = np.append(np.arange(0, 100, 0.25), np.geomspace(100, 1e9, 600))
    outbreak = ml_sir(gamma=0, beta=beta, i0=1000)
    solution = fc.solve(outbreak, t)
    numbers, new = fc.reproduction_number(solution), solution.flow("S", "I")[1:]
    offspring = 1000 * numbers[0] + new @ (numbers[1:] + numbers[:-1]) / 2
    assert offspring == approx(new.sum(), rel=3e-4)
    assert fc.reproduction_number(fc.solve(outbreak, 20))[20] == approx(numbers[80], rel=1e-4)


def test_an_infinite_number():
    solution = fc.solve(ml_sir(gamma=0), 20)
    assert all(np.isinf(fc.reproduction_number(solution, kind)).all() for kind in KINDS[1:])
    with pytest.raises(fc.ModelError, match="never stops infecting"):
        fc.reproduction_number(fc.solve(ml_sir(gamma=0, beta=0.801), 20))


@pytest.mark.parametrize("kind", KINDS)
def test_groups_that_are_alike_change_nothing(kind):
    split = {"N": [2.5e5, 7.5e5], "i0": [0.25, 0.75]}
    grouped = fc.stratify(ml_sir(), ["a", "b"], [[0.9, 0.1], [0.3, 0.7]], split)
    plain = fc.reproduction_number(fc.solve(ml_sir(), 80), kind)
    assert fc.reproduction_number(fc.solve(grouped, 80), kind) == approx(plain, rel=1e-5)


def test_a_fixed_step_keeps_its_own_susceptibles():
    whole = fc.solve(sir(), 600, dt=1)
    ages = np.arange(0, 400, 0.01)
    expected = integrate.trapezoid(
        0.5 * np.interp(40 + ages, whole.t, whole["S"] / N) * np.exp(-ages / 7), ages
    )
    assert fc.reproduction_number(fc.solve(sir(), 40, dt=1))[-1] == approx(expected, rel=1e-3)


def test_refusals():
    caputo = fc.solve(caputo_sir(), 20)
    assert fc.reproduction_number(caputo, "instantaneous") == approx(3.5 * caputo["S"] / N)
    again = model(
        {"S": N, "I": 5},
        infection("S", "E", 0.4 / N, I=1),
        infection("E", "I", 0.1 / N, I=1),
        move("E", "I", 0.1),
    )
    for arguments, message in (
        ((caputo,), "no individuals"),
        ((caputo, "frozn"), "Did you mean 'frozen'"),
        ((sir(),), "Expected a Solution"),
        ((fc.solve(again, 20),), "infected already"),
    ):
        with pytest.raises(fc.ModelError, match=message):
            fc.reproduction_number(*arguments)


def test_plot():
    solution = fc.solve(sir(), 60)
    ax = fc.plot_reproduction_numbers(solution)
    assert ax.get_legend_handles_labels()[1] == list(KINDS)
    assert ax.lines[-1].get_ydata() == approx(3.5 * solution["S"] / N)


def test_a_rate_that_swings_too_often_to_follow_is_refused():
    solution = fc.solve(sir(sigma="0.3 * (1 + sin(20 * t))", gamma=0.01), [0, 2e4], rtol=1e-3)
    with pytest.raises(fc.ModelError, match="change too often"):
        fc.reproduction_number(solution, "frozen")
