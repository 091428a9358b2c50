"""The search for the highest point of a step, which all integrators share."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial

from fracomp.integrators.polynomials import highest_point
from fracomp.support.jit import compiled


@compiled
def highest(powers, start, stop):
    return highest_point(powers, start, stop, -np.inf)


@pytest.mark.parametrize("degree", [1, 3, 5])
def test_the_highest_point_is_an_end_or_the_best_turning_point(degree):
    rng = np.random.default_rng(degree)
    for _ in range(200):
        curve = Polynomial.fromroots(rng.uniform(-0.2, 1.2, degree)) * rng.normal()
        start, stop = np.sort(rng.uniform(-0.5, 1.5, 2)).clip(0, 1)
        candidates = np.append(curve.deriv().roots().real.clip(start, stop), [start, stop])
        place, height = highest(curve.coef, start, stop)
        assert height == pytest.approx(curve(candidates).max(), abs=1e-12)
        assert height == pytest.approx(curve(place), abs=1e-14)
        assert start <= place <= stop + 1e-15
