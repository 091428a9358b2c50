"""Operators that give only their symbol and their notation."""

import cmath

import attrs
import mpmath
import numpy as np
import pytest

import fracomp as fc
from fracomp.models import sir
from fracomp.operators import AtanganaBaleanu, Caputo, Operator
from tests.operators.examples import decay


def known_by(symbol, alpha=0.8, **options):
    @attrs.frozen
    class Own(Operator):
        def notation(self):
            return "O", "known by its symbol"

        def symbol(self, s):
            return symbol(s, self.alpha)

    return Own(alpha, **options)


def scarpi(s, alpha):
    return s ** ((1.6 + alpha * s) / (2 + s))


def relaxation(alpha, t):
    """The solution of D y = -4 y under Scarpi's symbol, by mpmath's inversion."""
    with mpmath.workdps(30):
        return float(mpmath.invertlaplace(lambda s: 1 / s / (1 + 4 / scarpi(s, alpha)), t))


def test_scarpis_known_relaxation():
    solution = fc.solve(fc.ad_hoc(decay(4), known_by(scarpi, 0.6)), [0.5, 1, 2])
    assert solution["y"] == pytest.approx([0.2020997567, 0.1066210411, 0.03928202032], abs=1e-8)


def test_times_that_lie_far_apart():
    times = [1e-9, 1e-3, 1e5]
    solution = fc.solve(fc.ad_hoc(decay(4), known_by(scarpi, 0.6)), times)
    assert solution["y"] == pytest.approx([relaxation(0.6, t) for t in times], abs=1e-7)


def test_the_gradient_by_a_field_of_the_symbol():
    found = fc.derivatives(fc.ad_hoc(decay(4), known_by(scarpi, 0.6)), [1], ["alpha"], rtol=1e-4)
    slope = (relaxation(0.60001, 1) - relaxation(0.59999, 1)) / 2e-5
    assert found["alpha"]["y"] == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize(
    ("symbol", "built_in"),
    [
        (lambda s, alpha: s**alpha, Caputo(0.8)),
        (lambda s, alpha: s**alpha / ((1 - alpha) * s**alpha + alpha), AtanganaBaleanu(0.8)),
    ],
)
def test_the_symbol_of_a_built_in_gives_its_answers(symbol, built_in):
    own, known = (fc.ad_hoc(sir(i0=1000, gamma=0.01), one) for one in (known_by(symbol), built_in))
    assert fc.solve(own, 100)["I"] == pytest.approx(fc.solve(known, 100)["I"], rel=1e-6)
    assert [one.stable for one in fc.equilibria(own)] == [False, True]
    assert fc.growth_rate(own) == pytest.approx(fc.growth_rate(known))
    assert fc.audit(own, 50).passed == fc.audit(known, 50).passed
    assert ("jump" in own.equations()) == ("jump" in known.equations())


def test_it_may_be_fractal():
    model = fc.ad_hoc(decay(1), known_by(lambda s, alpha: s**alpha, fractal=0.9))
    assert fc.solve(model, [1, 5])["y"] == pytest.approx([0.393440715997, 0.114268380621], abs=1e-7)


@pytest.mark.parametrize(
    ("symbol", "words"),
    [
        (lambda s, _: s**1.5, r"goes as s\*\*1.5"),
        (lambda s, _: s - 1, "finite and positive"),
        (lambda s, _: cmath.sqrt(s), "numpy's functions"),
        (lambda s, alpha: s**alpha * (1 + np.exp(-s) / 2), "no delay or oscillation"),
        (lambda s, _: s + 1 / s, "no delay or oscillation"),
    ],
)
def test_refusals(symbol, words):
    with pytest.raises(fc.ModelError, match=words):
        fc.ad_hoc(decay(), known_by(symbol))
