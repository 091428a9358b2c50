import mpmath
import numpy as np
import pytest
from pytest import approx
from scipy import optimize

import fracomp as fc
from fracomp.models import ml_sir, ml_sis, sir, sis
from fracomp.plugins import FixedDelay, Gamma
from tests.analysis import graphs
from tests.analysis.graphs import N, infection, model, move


def found(diagram):
    return [point.kind for point in diagram.points], [point.value for point in diagram.points]


@pytest.mark.parametrize("recovery", [0.25, Gamma(2, 2)])
def test_a_leaky_vaccine_makes_a_backward_bifurcation(recovery):
    death, leak, uptake, waning = 1e-3, 0.05, 0.015, 7.5e-4
    stay = 1 / (death + 0.25) if recovery == 0.25 else (1 - (1 + 2 * death) ** -2) / death
    edges = infection("S", "I", f"b / {N}", I=1), infection("V", "I", f"{leak} * b / {N}", I=1)
    edges += move("I", "S", recovery), move("S", "V", uptake), move("V", "S", waning)
    diagram = fc.bifurcation(model({"S": N}, *edges, death=death, born="S", b=1), "b", (0, 4))

    def needed(force):
        """The transmission rate at which this force of infection is steady."""
        return force + (1 + (1 - leak) * uptake / (waning + death + leak * (force + uptake))) / stay

    fold = np.sqrt((1 - leak) * uptake / stay / leak) - (waning + death) / leak - uptake
    assert found(diagram) == (["fold", "transcritical"], approx([needed(fold), needed(0)], 1e-8))
    table = diagram.table
    assert list(table) == ["b", "S", "I", "V", "stable", "branch"]
    free, endemic = table[table.branch == 0], table[(table.branch == 1) & (table.I > 0)]
    forces = endemic.b * endemic.I / N
    assert endemic.b.to_numpy() == approx(needed(forces).to_numpy(), rel=1e-9)
    assert (endemic.stable == (forces > fold * (1 + 1e-5))).all() and endemic.b.max() == 4
    assert (free.stable == (free.b < needed(0) * (1 - 1e-7))).all()


def test_fixed_immunity_makes_a_hopf_point():
    edges = infection("S", "I", 3 / 7 / N, I=1), move("I", "R", 1 / 7)
    sirs = model({"S": N - 1, "I": 1}, *edges, move("R", "S", FixedDelay("days")), days=20)

    def equation(days, frequency):
        z, force = 1j * frequency, 2 / 7 / (1 + days / 7)
        value = z + force * (1 + (1 - mpmath.exp(-days * z)) / (7 * z))
        return value.real, value.imag

    diagram = fc.bifurcation(sirs, "days", (20, 100))
    (hopf,) = diagram.points
    assert hopf.kind == "hopf"
    assert (hopf.value, hopf.frequency) == approx(list(mpmath.findroot(equation, (40, 0.1))), 1e-7)
    ax = diagram.plot("I")
    assert sorted(ax.get_legend_handles_labels()[1]) == ["Hopf", "stable", "unstable"]
    (solid,) = (line for line in ax.lines if line.get_label() == "stable")
    assert solid.get_xdata()[[0, -1]] == approx([20, hopf.value])


def test_a_kernel_s_order_as_the_parameter():
    p = dict(omega=0.8, beta=0.9, tau=7, gamma=1e-3)
    threshold = optimize.brentq(lambda alpha: graphs.exact_r0(alpha=alpha, **p) - 1, 0.3, 0.9)
    diagram = fc.bifurcation(ml_sir(**p), "alpha", (0.3, 0.9))
    assert found(diagram) == (["transcritical"], approx([threshold], rel=1e-7))


def test_the_paradox_of_enrichment_and_its_critical_order():
    nodes = {
        "x": {"initial": 1, "birth": "x", "death": "x/K + y/(1+x)"},
        "y": {"initial": 1, "birth": "2*x*y/(1+x)", "death": 1},
    }
    diagram = fc.bifurcation(model(nodes, K=4), "K", (0.2, 6))
    assert found(diagram) == (["transcritical", "hopf"], approx([1, 3], rel=1e-7))
    diagram = fc.bifurcation(fc.caputo(model(nodes, K=4), 0.8, units="naive"), "alpha", (0.5, 1))
    assert found(diagram) == (["hopf"], approx([0.9349119311395], rel=1e-7))


def test_strains_that_coexist_in_a_narrow_range():
    edges = infection("S", "A", 0.3 / N, A=1), infection("S", "B", f"b / {N}", B=1)
    edges += infection("A", "B", f"0.5 * b / {N}", B=1), move("A", "R", 0.09), move("B", "R", 0.09)
    diagram = fc.bifurcation(model({"S": N}, *edges, death=0.01, born="S", b=1), "b", (0, 1))
    ends = [
        0.1 / (1 / 3 + 0.5 / 15),
        optimize.brentq(lambda b: 0.03 / b - 0.095 - 0.05 * b, 0.1, 1),
    ]
    assert found(diagram) == (["transcritical"] * 3, approx([0.1, *ends], rel=1e-7))
    assert diagram.table.query("A > 0 and B > 0").b.between(*ends).agg(["all", "any"]).all()


def test_a_branch_turns_at_the_corner_of_a_full_hospital():
    edges = infection("S", "I", f"b / {N}", I=1), move("I", "R", "0.1 + 600 / max(I, 2000)")
    diagram = fc.bifurcation(model({"S": N}, *edges, death=0.01, born="S", b=1), "b", (0.3, 0.6))
    assert found(diagram) == (["transcritical", "fold"], approx([0.41, 0.41 / 0.918], rel=1e-4))


@pytest.mark.slow
def test_other_ranges():
    wide = fc.bifurcation(sis(), "sigma", (1e-3, 10))
    assert found(wide) == (["transcritical"], approx([1 / 7], rel=1e-7))
    assert wide.plot("I").get_xscale() == "log"
    edges = infection("S", "I", 1e-3, I=1), move("I", "S", 0.1)
    growing = fc.bifurcation(model({"S": "n", "I": 1}, *edges, n=5), "n", (50, 150))
    assert found(growing) == (["transcritical"], approx([99], rel=1e-7))
    edges = infection("S", "I", 0.5 / N, I=1), move("I", "R", 0.09), move("S", "V", "v")
    vaccinated = fc.bifurcation(model({"S": N}, *edges, death=0.01, born="S", v=0), "v", (0, 0.1))
    assert found(vaccinated) == (["transcritical"], approx([0.04], rel=1e-7))
    assert vaccinated.table.branch.max() == 1


def test_one_entry_of_a_parameter():
    split = {"N": [2e5, 8e5], "i0": [1, 0]}
    grouped = fc.stratify(sis(sigma=0.1), ["a", "b"], [[1, 0.2], [0.5, 0.4]], split)
    (point,) = fc.bifurcation(grouped, "tau[a]", (2, 20)).points
    assert point.value == approx(0.72 / (0.072 + 0.007), rel=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((sir(), "sigma", (1, 0)), "no range"),
        ((sir(), "sigma", 3), "no range"),
        ((sir(), "sigm", (0, 1)), "Did you mean 'sigma'"),
        ((ml_sir(), "alpha", (0.5, 1.5)), "alpha"),
        ((sir(sigma="1 + sin(t)"), "tau", (1, 2)), "keeps changing"),
        ((ml_sis(gamma=0), "omega", (1, 2)), "infinite mean"),
        ((model({"S": {"birth": "b"}}, infection("S", "I", 1, I=1), b=1), "b", (1, 2)), "No equi"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(fc.ModelError, match=message):
        fc.bifurcation(*arguments)


@pytest.mark.parametrize("start", [0.05, 0.5])
def test_a_harvest_folds_from_any_start(start):
    harvested = fc.from_equations({"x": "x*(1 - x) - h"}, {"x": start}, {"h": 0.1})
    (point,) = fc.bifurcation(harvested, "h", (0, 0.3)).points
    assert (point.kind, point.value) == ("fold", pytest.approx(0.25))


def test_the_empty_state_has_a_branch_where_it_is_stable():
    fished = fc.from_equations({"x": "x*(1 - x) - h*x"}, {"x": 1}, {"h": 0.1})
    stable = fc.bifurcation(fished, "h", (0, 3)).table.query("stable")
    assert stable["h"].max() == 3
    assert list(stable["x"]) == pytest.approx(list((1 - stable["h"]).clip(0)), abs=1e-7)


def test_a_schedule_is_not_flattened():
    stepped = fc.from_equations({"x": "1 - h*x"}, {"x": 1}, {"h": fc.Schedule({0: 1, 5: 2})})
    with pytest.raises(fc.ModelError, match="chedule"):
        fc.bifurcation(stepped, "h", (1, 3))


def test_a_branch_that_is_lost_is_refused(monkeypatch):
    monkeypatch.setattr("fracomp.analysis.continuation._MOST_STEPS", 3)
    with pytest.raises(fc.SolverError, match="could not be followed past h"):
        fc.bifurcation(fc.from_equations({"x": "1 - h*x"}, {"x": 1}, {"h": 1}), "h", (1, 3))
