"""Lags in equilibria, bifurcations and final sizes."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, special

import fracomp as fc
from fracomp.operators import AtanganaBaleanu, CaputoFabrizio
from fracomp.plugins import FixedDelay, Gamma
from tests.analysis.graphs import infection, model, move


def scalar(equation, start=1, **parameters):
    return fc.from_equations({"y": equation}, {"y": start}, parameters)


def caputo(asked, order):
    return fc.caputo(asked, order, units="naive")


def lambert_root(now, then, lag):
    """The leading root of z = now + then × exp(−z × lag)."""
    root = now + special.lambertw(then * lag * np.exp(-now * lag)) / lag
    return complex(root.real, abs(root.imag))


def rightmost(equation, heights):
    """The rightmost root that the secant method reaches from many starts."""
    starts = [complex(x, y) for x in (-0.3, 0.05) for y in heights]
    with np.errstate(all="ignore"):
        tries = [optimize.root_scalar(equation, x0=z, x1=z + 1e-3, xtol=1e-13) for z in starts]
        roots = [one.root for one in tries if abs(equation(one.root)) < 1e-10]
    best = max(roots, key=np.real)
    return complex(best.real, abs(best.imag))


@pytest.mark.parametrize(
    ("now", "then", "lag"),
    [
        (0, -1, 1),
        (0, -1, 1e-6),
        (0, -1, 300),
        (-1, 0.5, 2),
        (0.5, -1, 0.3),
        (-30, 1e-3, 1),
        (-1, -1.001, 60),
        (-1, 0.999, 1e-3),
        (2, -0.1, 5),
    ],
)
def test_one_lag_has_lambert_s_root(now, then, lag):
    (only,) = fc.equilibria(scalar(f"({now})*y + ({then})*y(t - {lag})", -1))
    root = lambert_root(now, then, lag)
    assert only.eigenvalue == approx(root, rel=1e-7)
    assert (only.stable, only.critical_order) == (root.real < 0, None)


@pytest.mark.parametrize(
    ("equation", "order", "high", "lags"),
    [
        ("-y(t - tau)", 0.8, 3, [0.6 * np.pi]),
        ("-y(t - tau)", 1, 9, [np.pi / 2, 5 * np.pi / 2]),
        ("3.5*y*(1 - y(t - tau))", 0.97, 1, [0.4446949634]),
    ],
)
def test_hopf_points_in_the_lag(equation, order, high, lags):
    diagram = fc.bifurcation(caputo(scalar(equation, tau=1), order), "tau", (0, high))
    assert [point.kind for point in diagram.points] == ["hopf"] * len(lags)
    assert [point.value for point in diagram.points] == approx(lags, abs=2e-8)
    table = diagram.table.query("branch == 0")
    assert table["stable"].equals(table["tau"] < diagram.points[0].value)


def test_a_lag_of_zero_leaves_a_critical_order():
    (only,) = fc.equilibria(scalar("-y(t - tau)", tau=0))
    assert (only.eigenvalue, only.critical_order) == (approx(-1), 1)


def test_lags_add_up_and_may_cancel_at_rest():
    (nested,) = fc.equilibria(scalar("-lag(y(t - 0.3), 0.9)"))
    assert nested.eigenvalue == approx(lambert_root(0, -1, 1.2))
    (both,) = fc.equilibria(scalar("-y/2 + 2*(y(t - 1) - y(t - 2.5))"))
    root = rightmost(lambda z: z + 0.5 - 2 * (np.exp(-z) - np.exp(-2.5 * z)), range(12))
    assert both.eigenvalue == approx(root) and not both.stable


def test_a_real_root_crosses_beside_the_branch_point():
    asked = caputo(scalar("m*y(t - 1) - y - y^2", -1, m=1), 0.4)
    (point,) = fc.bifurcation(asked, "m", (0.5, 1.6)).points
    assert (point.kind, point.value) == ("transcritical", approx(1, abs=1e-8))


@pytest.mark.parametrize(("operator", "power"), [(AtanganaBaleanu, 0.8), (CaputoFabrizio, 1)])
def test_an_instantaneous_term(operator, power):
    def symbol(z):
        return z**power / (0.8 + 0.2 * z**power)

    asked = fc.ad_hoc(scalar("-y/2 - k*y(t - tau)", k=2, tau=1), operator(0.8), units="naive")
    root = rightmost(lambda z: symbol(z) + 0.5 + 2 * np.exp(-z), range(1, 30))
    assert fc.equilibria(asked)[0].eigenvalue == approx(root)
    speed = optimize.brentq(lambda w: abs(symbol(1j * w) + 0.5) - 2, 0.1, 100, xtol=1e-14)
    (hopf,) = fc.bifurcation(asked, "tau", (0, 2)).points
    assert hopf.value == approx((np.pi - np.angle(symbol(1j * speed) + 0.5)) / speed, abs=1e-8)
    with pytest.raises(fc.SolverError, match="infinitely many roots"):
        fc.equilibria(asked.with_parameters(k=6))


def sir(*edges, **parameters):
    nodes = {"S": {"initial": "s0", "birth": "births"}, "I": "i0"}
    return model(nodes, *edges, death=0.01, s0=999, i0=1, births=10, **parameters)


def test_a_lag_beside_a_kernel():
    asked = sir(move("S", "I", "lag(I, 5) / 2000"), move("I", "R", Gamma(2, 3)))

    def heads(z):
        return (1 - (1 + 3 * (z + 0.01)) ** -2) / (z + 0.01)

    free, endemic = fc.equilibria(asked)[::-1]
    susceptible = 2000 / heads(0)
    force = 10 / susceptible - 0.01
    assert endemic.state["S"] == approx(susceptible)

    def equation(z):
        return 1 + force / (z + 0.01) - heads(z) / heads(0) * np.exp(-5 * z)

    assert endemic.eigenvalue == approx(rightmost(equation, np.linspace(0.02, 2, 30)))
    growth = optimize.brentq(lambda z: heads(z) * np.exp(-5 * z) - 2, 0, 1)
    assert free.eigenvalue == approx(growth)
    assert fc.final_size(asked) == approx(endemic.state)


def test_lagged_terms_have_the_roots_of_a_fixed_stay():
    equations = {
        "S": "10 - S/100 - S*I/2000",
        "E": "S*I/2000 - exp(-0.05)*lag(S*I, 5)/2000 - E/100",
        "I": "exp(-0.05)*lag(S*I, 5)/2000 - 0.21*I",
    }
    lagged = fc.from_equations(equations, dict(S=1000, I=1), infected=["E", "I"])
    edges = infection("S", "E", 1 / 2000, I=1), move("E", "I", FixedDelay(5)), move("I", "R", 0.2)
    for found, stay in zip(fc.equilibria(lagged), fc.equilibria(sir(*edges)), strict=True):
        assert found.state["E"] == approx(stay.state["E"])
        assert found.eigenvalue == approx(stay.eigenvalue)


@pytest.mark.parametrize("moves", [None, {("a", "b"): 1e-9, ("b", "a"): 1e-9}])
def test_each_group_has_its_own_lag(moves):
    edges = infection("S", "I", "exp(-lag(I, tau) / 20) / 1000", I=1), move("I", "R", Gamma(2, 3))
    alone = [fc.equilibria(sir(*edges, tau=tau))[-1] for tau in (2, 20)]
    values = {"tau": [2, 20], "s0": [999, 999], "i0": [1, 1], "births": [10, 10]}
    groups = fc.stratify(sir(*edges, tau=1), ["a", "b"], np.eye(2), values, size=1, moves=moves)
    assert [one.stable for one in alone] == [True, False]
    assert fc.equilibria(groups)[-1].eigenvalue == approx(alone[1].eigenvalue, rel=1e-5)


def test_people_who_return_after_a_lag():
    equations = {"S": "I(t - 5)/5 - S*I/2000", "I": "S*I/2000 - I/5"}
    asked = fc.from_equations(equations, dict(S=999, I=1), infected=["I"])
    with pytest.raises(fc.ModelError, match="depends on its past"):
        fc.equilibria(asked)
    # S + I + those in transit stays 1001, and as many are in transit at the end as are in I.
    assert fc.final_size(asked) == approx({"S": 400, "I": 300.5}, abs=1e-3)


@pytest.mark.parametrize(("start", "past"), [(1, 1), (0, 3)])
def test_the_final_size_counts_the_past(start, past):
    equations = {"S": "-S*I(t - 5)/2000", "I": "S*I(t - 5)/2000 - I/5", "R": "I/5"}
    asked = fc.from_equations(equations, dict(S=999, I=start), infected=["I"], past={"I": past})
    left = optimize.brentq(lambda s: np.log(s / 999) + (999 + start - s + past) / 400, 1, 400)
    assert fc.final_size(asked)["S"] == approx(left, abs=1e-3)


@pytest.mark.parametrize("order", [1, 0.8])
def test_a_lag_decides_whether_there_is_an_end(order):
    asked = caputo(scalar("3.5*y*(1 - y(t - tau))", 0.5, tau=0.2), order)
    assert fc.final_size(asked) == approx({"y": 1})
    with pytest.raises(fc.ModelError, match="keeps oscillating"):
        fc.final_size(asked.with_parameters(tau=1))
