"""Each stay chooses its own way to remember, so modes and cohorts serve one model together."""

import networkx as nx
import numpy as np
import pytest
from scipy.special import erfcx

import fracomp as fc
from fracomp.plugins import FixedDelay
from tests.reference import error

DELAY, HALF = FixedDelay(3), fc.MittagLeffler(0.5, 2)
TIMES = np.array([0, 1, 2.9, 3 + 1e-9, 3 + 1e-5, 3.1, np.pi, 7, 40])


def chain(first, second, **attributes):
    """A count elsewhere in the model keeps it off the grid."""
    graph = nx.DiGraph()
    graph.add_node("A", initial="n", **attributes)
    graph.add_node("B", **attributes)
    graph.add_edge("A", "B", kernel=first)
    graph.add_edge("B", "C", kernel=second)
    graph.add_node("X", initial="n")
    graph.add_edge("X", "Y", count="n / 1000")
    return fc.Model(graph, {"n": 1000})


def half_survival(age):
    """That of the Mittag-Leffler stay of order 1/2, and 1 before age 0."""
    return erfcx(np.sqrt(np.maximum(age, 0) / 2))


@pytest.mark.parametrize("death", [0, 0.1, 4])
def test_people_who_leave_a_delay_together_enter_a_power_law(death):
    solution = fc.solve(chain(DELAY, HALF, death=death), TIMES)
    expected = 1000 * (TIMES > 3) * half_survival(TIMES - 3) * np.exp(-death * TIMES)
    assert solution.method == "cohort"
    assert solution.error <= 1e-6
    # The stated error leaves out the rounding of the 1,000 people who came by the clock.
    assert np.abs(solution["B"] - expected).max() <= solution.error * expected.max() + 1e-10


def test_a_delay_passes_on_the_outflow_of_a_power_law():
    solution = fc.solve(chain(HALF, DELAY), TIMES)
    expected = {"A": 1000 * half_survival(TIMES), "C": 1000 * (1 - half_survival(TIMES - 3))}
    assert error(solution, expected) <= solution.error <= 1e-6


def test_people_keep_their_age_in_both_kinds_of_stay_as_they_move():
    model = fc.stratify(
        chain(DELAY, HALF), ["a", "b"], np.eye(2), {"n": [1000, 0]}, moves={("a", "b"): 0.2}
    )
    solution = fc.solve(model, TIMES)
    expected = 1000 * (TIMES > 3) * half_survival(TIMES - 3) * -np.expm1(-0.2 * TIMES)
    assert solution["B", "b"] == pytest.approx(expected, abs=1e-6 * expected.max())


@pytest.mark.parametrize(("method", "is_tabulated"), [("auto", False), ("cohort", True)])
def test_a_stay_with_modes_needs_no_table_beside_a_delay(method, is_tabulated):
    asked = []

    class TwoRates(fc.Kernel):
        trusted = True

        def survival(self, age):
            asked.append(age.size)
            return (np.exp(-age) + np.exp(-age / 9)) / 2

        def modes(self, horizon, tolerance):
            return np.array([1, 1 / 9]), np.array([0.5, 0.5])

    solution = fc.solve(chain(DELAY, TwoRates()), TIMES, method)
    assert bool(asked) == is_tabulated
    assert error(solution, {"B": 1000 * (TIMES > 3) * TwoRates().survival(TIMES - 3)}) < 1e-6
