"""An incidence such as 1 - exp(-k I) keeps its digits, however few the cases are."""

import math

import pytest

import fracomp as fc


@pytest.mark.parametrize("force", ["1 - exp(-k * I)", "exp(k * I) - 1", "log(1 + k * I)"])
def test_a_dying_outbreak_keeps_its_rate_and_has_no_false_endemic_state(force):
    equations = {"S": f"10 - S * ({force}) - 0.01 * S", "I": f"S * ({force}) - 0.2 * I"}
    model = fc.from_equations(equations, {"S": 1000, "I": 1e-9}, {"k": 1e-4}, infected=["I"])
    assert fc.solve(model, [400])["I"][0] == pytest.approx(1e-9 * math.exp(-40), rel=1e-4, abs=0)
    assert [found.state["I"] for found in fc.equilibria(model)] == [0]
