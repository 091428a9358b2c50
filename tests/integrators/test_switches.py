"""Rates that switch, in time or with the state, where a step could pass over it."""

import numpy as np
import pytest
from scipy import special
from scipy.integrate import solve_ivp

import fracomp as fc
from tests.integrators.test_hard_cases import model


@pytest.mark.parametrize("method", ["modes", "cohort"])
@pytest.mark.parametrize("half", [3, 0.01])
def test_a_window_that_depends_on_a_compartment(half, method):
    rate = f"0.3 / {half} * max(0, S/1000 - ((t - 200) / {half})^2)"
    solution = fc.solve(model({"S": {"initial": 1000}}, ("S", "V", {"rate": rate})), 365, method)

    def slope(x, s):
        return -0.3 * s * np.maximum(0, s / 1000 - x**2)

    left = solve_ivp(slope, (-1, 1), [1000], rtol=1e-12, atol=0).y[0, -1]
    assert solution["S"][-1] == pytest.approx(left, rel=1e-6)


@pytest.mark.parametrize("clock", ["t", "C"])
@pytest.mark.parametrize(
    ("birth", "added"),
    [
        ("365 * max(0, 1 - 365 * abs(@ - 3))", 1),
        ("1e5 * max(0, min(@ - 7, 7.002 - @, 1))", 0.1),
        ("1e3 - min(1e3, 1e6 * abs(@ - 12.3))", 1),
        ("max(0, sin(@) - cos(1e-2))", 5 * 2 * (np.sin(1e-2) - 1e-2 * np.cos(1e-2))),
        ("floor(@ / 7)", 7 * (1 + 2 + 3) + 2 * 4),
        ("floor(1.0001 - abs(@ - 11) / 20)", 4e-3),
        ("max(0, mod(@, 7) - 6.99)", 4 * 0.01**2 / 2),
    ],
)
def test_narrow_windows_in_time_and_in_the_state(birth, added, clock):
    nodes = {"A": {"birth": birth.replace("@", clock)}, "C": {"birth": 1}}
    assert fc.solve(model(nodes), 30)["A"][-1] == pytest.approx(added, rel=2e-6)


@pytest.mark.parametrize(
    ("birth", "added"),
    [
        ("exp(-((t - 3) / 1e-4)^2)", 1e-4 * special.gamma(0.5)),
        ("tanh(1e5 * (t - 3)) - tanh(1e5 * (t - 3.001))", 2e-3),
    ],
)
def test_narrow_windows_with_smooth_edges(birth, added):
    assert fc.solve(model({"A": {"birth": birth}}), 30)["A"][-1] == pytest.approx(added, rel=1e-6)


def test_each_group_has_its_own_window():
    single = model({"A": {"birth": "1e3 * max(0, 1 - 1e3 * abs(t - day))"}}, day=3)
    groups = fc.stratify(single, ["a", "b"], np.eye(2), {"day": [3, fc.Schedule({0: 50, 9: 17})]})
    solution = fc.solve(groups, [0, 10, 30])
    assert [*solution["A", "a"], *solution["A", "b"]] == pytest.approx([0, 1, 1, 0, 0, 1])


@pytest.mark.parametrize("clock", ["t", "C"])
def test_l1_owns_up_to_a_window_between_its_steps(clock):
    nodes = {"A": {"birth": f"365 * max(0, 1 - 365 * abs({clock} - 3.3))"}, "C": {"birth": 1}}
    assert fc.solve(model(nodes), 30, method="l1", dt=0.25).error == pytest.approx(1, rel=1e-3)


def test_a_tie_that_rounding_decides_does_not_hold_the_steps_back():
    nodes = {"A": {"initial": 0.7}, "B": {"initial": 0.3}, "X": {"birth": "1 + abs(A + B - 1)"}}
    solution = fc.solve(model(nodes, ("A", "B", {"rate": "0.1 + 0.1 * sin(t)"})), 100)
    assert solution["X"][-1] == pytest.approx(100)
