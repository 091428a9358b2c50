"""Subclasses of finished kernels."""

import attrs
import networkx as nx
import numpy as np
import pytest
from scipy import stats

import fracomp as fc
from fracomp.plugins import Gamma
from tests.reference import one_stay

EXACT = stats.weibull_min(2, scale=3)
PARENTS = [
    (fc.MittagLeffler, dict(alpha=0.5, tau=2)),
    (fc.Exponential, dict(rate=2)),
    (fc.Tempered, dict(kernel=fc.MittagLeffler(0.5, 2), rate=1)),
    (Gamma, dict(shape=5, scale=2)),
]


class Rayleigh:
    def survival(self, age):
        return np.exp(-((age / 3) ** 2))


@pytest.mark.parametrize("mixin", [False, True])
@pytest.mark.parametrize(("parent", "fields"), PARENTS)
def test_a_new_survival_replaces_every_closed_form(parent, fields, mixin):
    own = ((Rayleigh, parent), {}) if mixin else ((parent,), {"survival": Rayleigh.survival})
    kernel = attrs.frozen(type(parent)("Mine", *own))(**fields)
    assert kernel.mean() == pytest.approx(EXACT.mean())
    assert kernel.density(2) == pytest.approx(EXACT.pdf(2))
    assert stats.kstest(kernel.sample(2000, 1), EXACT.cdf).pvalue > 0.01
    model = one_stay(kernel)
    for solution in (fc.solve(model, 8), fc.solve(model, 8, method="l1", dt=0.01)):
        assert solution["A"] == pytest.approx(1000 * EXACT.sf(solution.t), abs=1e-3)
    assert "D^" not in model.equations()


def test_a_new_survival_is_checked():
    class Rising(fc.MittagLeffler):
        def survival(self, age):
            return 2 - super().survival(age)

    with pytest.raises(fc.ModelError, match="never rise"):
        one_stay(Rising(0.5, 2))


def test_a_subclass_with_the_same_survival_keeps_the_closed_forms():
    class Named(fc.MittagLeffler):
        pass

    assert fc.solve(one_stay(Named(0.5, 2)), 8).method == "modes"


def test_a_new_profile_replaces_the_fractional_derivative():
    class Doubled(fc.MittagLefflerInfectivity):
        def profile(self, age, kernel):
            return 2 * super().profile(age, kernel)

    def infected(rate, profile):
        graph = nx.DiGraph()
        graph.add_nodes_from([("S", {"initial": 1000}), ("I", {"initial": 1})])
        graph.add_edge("S", "I", rate=rate, infectivity={"I": profile})
        graph.add_edge("I", "R", kernel=fc.MittagLeffler(0.8, 5))
        return fc.solve(fc.Model(graph), 40)["I"]

    expected = infected(4e-3, fc.MittagLefflerInfectivity(0.9))
    assert infected(2e-3, Doubled(0.9)) == pytest.approx(expected, abs=2e-6 * expected.max())
