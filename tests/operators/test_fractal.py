"""Fractal-fractional derivatives."""

import pickle

import mpmath
import numpy as np
import pytest

import fracomp as fc
from fracomp.models import sir
from fracomp.operators import AtanganaBaleanu, Caputo, CaputoFabrizio, TemperedCaputo
from tests.operators.examples import Mixed, decay


def relaxation(alpha, nu, t):
    """The power series of the solution of D y = -nu t^(nu - 1) y, with y(0) = 1."""
    with mpmath.workdps(40):
        power, term, total = mpmath.mpf(alpha) + nu - 1, mpmath.mpf(1), mpmath.mpf(1)
        for k in range(200):
            term *= -nu * t**power * mpmath.gammaprod([k * power + nu], [k * power + nu + alpha])
            total += term
        return float(total)


def outbreak(operator=None):
    return fc.ad_hoc(sir(i0=1000, sigma=1, gamma=0.05), operator or Caputo(0.8, fractal=0.9))


def test_the_known_relaxation():
    solution = fc.solve(fc.ad_hoc(decay(1), Caputo(0.8, fractal=0.9)), [1, 5])
    assert solution["y"] == pytest.approx([0.393440715997, 0.114268380621], abs=1e-8)


@pytest.mark.parametrize(("alpha", "nu"), [(0.9, 0.2), (0.5, 0.6), (1, 0.5), (0.8, 1)])
def test_a_steep_start_is_within_the_stated_error(alpha, nu):
    times = [1e-3, 1, 5]
    solution = fc.solve(fc.ad_hoc(decay(1), Caputo(alpha, fractal=nu)), times)
    expected = [relaxation(alpha, nu, t) for t in times]
    assert solution["y"] == pytest.approx(expected, abs=solution.error)
    assert solution.error <= 1e-6


@pytest.mark.parametrize("options", [{"dt": 0.05}, {"method": "grid", "dt": 0.01}])
def test_fixed_steps_state_their_error(options):
    solution = fc.solve(fc.ad_hoc(decay(1), Caputo(0.8, fractal=0.9)), [0, 1, 5], **options)
    gap = np.abs(solution["y"][1:] - [0.393440715997, 0.114268380621]).max()
    assert gap <= 2 * solution.error + 1e-10 < 1e-3


def test_flows_are_paced_too():
    solution = fc.solve(fc.ad_hoc(sir(i0=1000), Caputo(0.8, fractal=0.9)), 30)
    assert solution.flow("I", "R").sum() == pytest.approx(solution["R"][-1], rel=1e-6)


def test_the_dimension_is_a_parameter():
    model = fc.ad_hoc(decay(1), Caputo(0.8, fractal=0.9))
    slope = (relaxation(0.8, 0.90001, 5) - relaxation(0.8, 0.89999, 5)) / 2e-5
    assert fc.derivatives(model, [5], ["fractal"])["fractal"]["y"] == pytest.approx(slope, rel=1e-4)
    swept = fc.sweep(model, [5], {"fractal": [0.7, 1]}).table["y final"]
    assert swept.tolist() == pytest.approx([relaxation(0.8, nu, 5) for nu in (0.7, 1)], abs=1e-6)
    assert "fractal" not in fc.caputo(sir(), 0.8).parameters


def test_it_is_printed_saved_and_pickled(tmp_path):
    model = outbreak()
    assert "D^alpha[R] = fractal t^(fractal - 1) (I / tau - gamma R)" in model.equations()
    assert "fractal-fractional" in model.equations("latex")
    model.save(tmp_path / "model.toml")
    for other in (fc.load(tmp_path / "model.toml"), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(fc.solve(other, 20)["I"], fc.solve(model, 20)["I"])


def test_the_audit_counts_the_dimension_in_the_units():
    def passes(rate):
        return fc.audit(fc.ad_hoc(decay(rate, k=2), Caputo(0.8, fractal=0.9)), 5).passed["units"]

    assert passes("k ** 0.7") and not passes("k ** 0.8") and not passes("k")


def test_it_has_the_threshold_and_the_equilibria_of_the_plain_model():
    model = outbreak()
    assert fc.r0(model) == pytest.approx(1 / (1 / 7 + 0.05))
    (stable,) = (one for one in fc.equilibria(model) if one.stable)
    assert fc.solve(model, [1e9], rtol=1e-4)["I"] == pytest.approx(stable.state["I"], rel=1e-3)


@pytest.mark.parametrize(("alpha", "stable"), [(0.6, True), (0.75, False)])
def test_the_critical_order_is_that_of_the_plain_model(alpha, stable):
    """The Brusselator's is 2/3."""
    equations = {"x": "1 - 4 * x + x**2 * y", "y": "3 * x - x**2 * y"}
    model = fc.ad_hoc(fc.from_equations(equations, {"x": 1.05, "y": 3}), Caputo(alpha, fractal=0.9))
    late = fc.solve(model, np.linspace(150, 200, 51), rtol=1e-4)["x"]
    assert (np.ptp(late) < 0.01) == stable


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: AtanganaBaleanu(0.8, fractal=0.9), "instantaneous term"),
        (lambda: outbreak(CaputoFabrizio(0.9, fractal=1)).with_parameters(fractal=0.9), "infinite"),
        (lambda: Caputo(0.3, fractal=0.7), "continuous at time 0"),
        (lambda: outbreak().with_parameters(**{"alpha[S]": 0.1}), "continuous at time 0"),
        (lambda: Caputo(0.8, fractal=1.2), r"in \(0, 1\]"),
        (lambda: Mixed(0.7, 0.5, fractal=0.4), "no power law"),
        (lambda: outbreak().with_parameters(fractal="0.9 + 0 * t"), "fractal varies"),
        (lambda: fc.solve(outbreak(), 10, method="l1"), "fractal derivative"),
        (lambda: fc.final_size(outbreak()), "only a solve tells"),
        (lambda: fc.equilibria(outbreak(Caputo([0.7, 0.8, 0.9], fractal=0.9))), "that differ"),
        (lambda: fc.equilibria(outbreak(TemperedCaputo(0.8, 0.1, fractal=0.9))), "but 0"),
        (lambda: fc.r0(outbreak(TemperedCaputo(0.8, 0.1, fractal=0.9))), "no threshold"),
        (lambda: fc.growth_rate(outbreak()), "no one rate of growth"),
    ],
)
def test_refusals(attempt, words):
    with pytest.raises(fc.ModelError, match=words):
        attempt()


def test_groups_share_one_dimension():
    with pytest.raises(fc.ModelError, match="differs by group"):
        fc.stratify(outbreak(), ["a", "b"], parameters={"fractal": [0.8, 0.9]})
