"""A bound that is too low would lose events silently, so the bounds are tested on their own."""

import networkx as nx
import numpy as np
import pytest

import fracomp as fc
from fracomp.kernels import AgeFunction, MittagLefflerInfectivity, Pressure
from fracomp.model import instance_of
from fracomp.stochastic import profiles, thinning
from fracomp.stochastic.rates import lower_rates
from fracomp.support import jit


@jit.compiled
def evaluate(rates, registers, piece, start, stop):
    thinning.evaluate(rates, registers, piece, start, stop)


@pytest.mark.parametrize(
    "rate",
    [
        "(A - 5) * (t - 2) * (B - 7) + 1000",
        "abs(A - B * t)",
        "1 + sin(A * t) * cos(B - t)",
        "abs(tan(A / 5 + t))",
        "(A - 2 * t) ** 2 + abs((B - 6) ** 3) + (A - 4.5) ** -2",
        "(A / 4) ** (t - B / 3)",
        "abs(t / (A - 5.5)) + abs(1 / (B - 2 * t - 0.123))",
        "min(A, 2 * t, 9 - B / 2) + max(B, t * t)",
        "exp(-A * t / 9) + log(1 + B * t) + sqrt(A + t) + tanh(B - t) + 1",
    ],
)
def test_the_bounds_of_a_box_hold_every_rate_inside_it(rate):
    graph = nx.DiGraph()
    graph.add_nodes_from("AB", initial=3)
    graph.add_node("C", birth=rate)
    instance, rng = instance_of(fc.Model(graph)), np.random.default_rng(0)
    rates = lower_rates(instance, 5.0)
    for _ in range(200):
        piece = rng.integers(rates.edges.size - 1)
        times = np.sort(rng.uniform(*rates.edges[piece : piece + 2], 2))
        counts = np.sort(rng.integers(1, 12, (2, 2)))
        t, (a, b) = rng.uniform(*times, 50), rng.integers(counts[:, :1], counts[:, 1:] + 1, (2, 50))
        named = {"A": a.astype(float), "B": b.astype(float)}
        true = instance.evaluate.at(time=t, count=named)(instance.system.flows[0].amount)
        registers = rates.constants.copy()
        registers[rates.heads[:2], 0] = counts
        evaluate(rates, registers, piece, *times)
        low, high = registers[rates.amounts[0], 0]
        assert low - 1e-9 <= true.min() and true.max() <= high + 1e-9
        registers[rates.heads[:2], 0] = [[a[0]], [b[0]]]
        evaluate(rates, registers, piece, t[0], t[0])
        assert registers[rates.amounts[0], 0] == pytest.approx(true[0], rel=1e-9)


@pytest.mark.parametrize(
    "profile",
    [
        MittagLefflerInfectivity(0.4),
        MittagLefflerInfectivity(0.9),
        AgeFunction(lambda age: np.sin(age) ** 2 * (age > 1.5)),
    ],
)
def test_the_staircase_encloses_the_infectivity(profile):
    kernel = fc.MittagLeffler(0.4, 3)
    table = profiles.join([profiles.tabulate(Pressure(kernel, profile), 50.0, 0.0)])
    ages = np.geomspace(1e-13, 49.9, 100_000)
    steps, true = np.searchsorted(table.age, ages, "right") - 1, profile.profile(ages, kernel)
    assert (table.bottom[steps] <= true * (1 + 1e-9) + 1e-12).all()
    assert (table.top[steps] >= true * (1 - 1e-9) - 1e-12).all()
    start, width, *powers = table.powers[table.polynomial[steps]].T
    found = np.polynomial.polynomial.polyval(2 * (ages - start) / width - 1, powers, tensor=False)
    np.testing.assert_allclose(found, true, rtol=1e-8, atol=1e-9)
