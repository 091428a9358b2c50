import math

import mpmath
import numpy as np
import pytest
from scipy import special, stats

from fracomp.kernels import (
    AgeFunction,
    Exponential,
    Headcount,
    MittagLeffler,
    MittagLefflerInfectivity,
    Outflow,
    Pressure,
    Tempered,
    as_kernel,
)
from fracomp.support.errors import FracompWarning, ModelError
from tests.kernels.examples import CHRONIC, Delay, Formula, Lomax, Weibull

ALL = [0, np.inf]


def function_of_age(function):
    return Pressure(None, AgeFunction(function))


@pytest.mark.parametrize("discount", [0.0, 0.7, -0.2, 0.3 + 4j, 1e3])
def test_each_cell_is_discounted_from_its_own_start(discount):
    edges = np.array([0, 0, 1e-9, 0.5, 0.5, 3, 200, np.inf])
    total = 0.25 + discount
    shares = np.append(-np.expm1(-total * np.diff(edges[:-1])), 1)
    exact = np.exp(-0.25 * edges[:-1]) * shares / total
    kernel = Weibull(1, 4)
    np.testing.assert_allclose(Headcount(kernel).integrals(edges, discount), exact, rtol=1e-11)
    outflow = Outflow(kernel).integrals(edges, discount)
    np.testing.assert_allclose(outflow, exact / 4, rtol=1e-10, atol=1e-15)


@pytest.mark.parametrize("beta", [0.01, 0.1, 0.5, 0.9])
def test_a_singularity_at_zero(beta):
    edges = np.array([0, 0.1, 2, np.inf])
    exact = np.diff(special.gammainc(beta, edges)) * special.gamma(beta)
    pressure = Pressure(Weibull(1), AgeFunction(lambda age: age ** (beta - 1)))
    np.testing.assert_allclose(pressure.integrals(edges), exact, rtol=1e-11)


@pytest.mark.parametrize("alpha", [0.01, 0.03, 0.3, 0.999999])
def test_mittag_leffler_pressure_is_singular_at_both_ends(alpha):
    kernel = MittagLeffler(alpha, 7)
    edges = np.array([0, 0.1, 50, np.inf])
    integrals = Pressure(kernel, MittagLefflerInfectivity(alpha)).integrals(edges)
    np.testing.assert_allclose(
        integrals, -np.diff(kernel.survival(edges)), rtol=1e-9 if alpha < 0.03 else 3e-11
    )
    assert Pressure(kernel, MittagLefflerInfectivity(1)).integrals(ALL)[0] == np.inf


def test_divergence_at_zero():
    assert function_of_age(lambda age: 1 / age).integrals([0, 1])[0] == np.inf


@pytest.mark.parametrize("delay", [1e-4, 0.999999, 1.0, 1.000001, math.e])
def test_an_undeclared_jump_is_found(delay):
    edges = np.arange(5000) / 1000
    for cells in (edges, edges[::1000]):
        exact = np.diff(np.minimum(cells, delay))
        found = Headcount(Delay(delay)).integrals(cells)
        np.testing.assert_allclose(found, exact, rtol=1e-11, atol=2 * np.spacing(delay))


def test_a_feature_far_narrower_than_its_cell():
    assert Headcount(Weibull(1, 1e-9)).integrals([0, 1e6])[0] == pytest.approx(
        1e-9, rel=1e-11, abs=0
    )
    bump = function_of_age(stats.norm(5.3, 0.003).pdf)
    assert bump.integrals([0, 1e6])[0] == pytest.approx(1, rel=1e-11)


def test_many_cells_across_chunks():
    edges = np.arange(50_001) * 0.01
    exact = np.log1p(np.diff(edges) / (1 + edges[:-1]))
    np.testing.assert_allclose(Headcount(Lomax(1)).integrals(edges), exact, rtol=1e-11)


def test_rounding_noise_does_not_stall_the_halving():
    calls = []

    def survival(age):
        calls.append(age.size)
        return np.exp(-age).astype(np.float32)

    total = Headcount(Formula(survival)).integrals(np.linspace(0, 20, 1001)).sum()
    assert total == pytest.approx(1, rel=1e-7)
    assert sum(calls) < 3e5


def test_what_cannot_be_integrated_accurately_is_not_passed_off():
    with pytest.raises(ModelError, match="too rough"):
        function_of_age(lambda age: age * 1e7 % 1).integrals([1, 2])
    with pytest.warns(FracompWarning, match="too slowly"):
        function_of_age(lambda age: 1 / ((age + 2) * np.log(age + 2) ** 2)).integrals(ALL)


@pytest.mark.parametrize("declared", [True, False])
def test_an_atom_belongs_to_the_cell_that_it_ends(declared):
    outflow = Outflow(Delay(2, declared))
    assert list(outflow.integrals([0, 1, 2, 3, np.inf])) == [0, 1, 0, 0]
    np.testing.assert_allclose(outflow.integrals([0, 1.5, 3], 0.4), [0, math.exp(-0.2)])
    s = np.array([0, 0.5, -1, 1j])
    np.testing.assert_allclose(outflow.laplace(s), np.exp(-2 * s), rtol=1e-10)


def test_those_who_never_leave_are_no_outflow():
    outflow = Outflow(CHRONIC)
    for s in (0, 0.5, 1j, -0.1):
        assert outflow.laplace(s) == pytest.approx(0.7 / (1 + s), rel=1e-10)
        assert outflow.integrals(ALL, s)[0] == pytest.approx(0.7 / (1 + s), rel=1e-10)
    assert Outflow(Lomax(0.01)).laplace(0) == 1
    assert Outflow(Lomax(2)).laplace(-0.1) == Outflow(Lomax(2)).integrals(ALL, -0.1)[0] == np.inf


@pytest.mark.parametrize(
    "kernel",
    [
        MittagLeffler(0.6, 3),
        MittagLeffler(1, 3),
        Exponential(rate=0.4),
        Exponential(rate=0),
        Tempered(MittagLeffler(0.6, 3), 0.2),
    ],
    ids=repr,
)
@pytest.mark.parametrize("s", [0, 1e-12, 0.3, 0.1 + 2j, -0.1, -3])
def test_closed_transforms_equal_the_integrals(kernel, s):
    beta = 0.8 if "0.6" in repr(kernel) else 1
    for weight in (
        Headcount(kernel),
        Outflow(kernel),
        Pressure(kernel, MittagLefflerInfectivity(beta)),
    ):
        assert weight.laplace(s) == pytest.approx(weight.integrals(ALL, s)[0], rel=1e-9)


def test_the_outflow_transform_keeps_its_digits_when_small():
    exact = float(1 / (1 + mpmath.mpf(7e20) ** 0.9))
    assert Outflow(MittagLeffler(0.9, 7)).laplace(1e20) == pytest.approx(exact, rel=1e-13, abs=0)


def test_a_stay_without_a_clock():
    assert Headcount(None).values(5) == 1
    assert Headcount(None).laplace([0, 4]).tolist() == [np.inf, 0.25]
    assert not Outflow(None).integrals([0, 1, np.inf], 0.5).any()


def test_breaks_are_sorted_positive_and_finite():
    class Untidy(Weibull):
        def breaks(self):
            return [3, 0, np.inf, 1, 3]

    assert list(Outflow(Tempered(Untidy(1), 1)).breaks()) == [1, 3]
    assert list(Headcount(as_kernel(stats.uniform(2, 3))).breaks()) == [2, 5]


def test_bad_requests_are_refused():
    for edges in ([2, 1], [-1, 1], [0, np.nan], [0, np.inf, np.inf], 3):
        with pytest.raises(ModelError, match="sorted ages"):
            Headcount(None).integrals(edges)
    with pytest.raises(ModelError, match="discount at the rate nan"):
        Headcount(None).integrals(ALL, np.nan)
    with pytest.raises(ModelError, match="NaN at age 1"):
        Headcount(Formula(lambda age: np.sqrt(1 - age))).integrals([0, 2])
