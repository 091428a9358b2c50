import itertools

import numpy as np
import pytest
from pytest import approx

import fracomp as fc
from tests.analysis import agreement
from tests.analysis.graphs import model


@pytest.mark.parametrize("seed", [0, *range(2, 15)])
def test_the_answers_agree_on_a_random_model(seed):
    checks = agreement.compare(agreement.draw(seed), end=2000)
    assert checks and checks == dict.fromkeys(checks, True)


def test_a_population_so_large_that_births_round_away_is_no_equilibrium():
    growing = agreement.draw(737).model()
    early, late = fc.solve(growing, [2000, 4000], rtol=1e-3)["S"]
    assert late > 1.5 * early
    with pytest.raises(fc.ModelError, match="grows without bound"):
        fc.equilibria(growing)


@pytest.mark.parametrize("seed", range(6))
def test_every_equilibrium_of_competing_species_is_listed(seed):
    rng = np.random.default_rng(seed)
    sizes, growth = 10 ** rng.uniform(-2, 7, 3), rng.uniform(0.2, 2, 3)
    crowding = rng.uniform(0.2, 2, (3, 3)) / sizes
    nodes = {
        name: {
            "initial": 1,
            "birth": f"{r} * {name}",
            "death": "{} * x + {} * y + {} * z".format(*row),
        }
        for name, r, row in zip("xyz", growth, crowding, strict=True)
    }
    expected = {}
    for alive in map(np.array, itertools.product([True, False], repeat=3)):
        x = np.zeros(3)
        x[alive] = np.linalg.solve(crowding[np.ix_(alive, alive)], growth[alive])
        if (x[alive] > 0).all():
            jacobian = np.diag(growth - crowding @ x) - x[:, None] * crowding
            expected[tuple(alive)] = x, np.linalg.eigvals(jacobian).real.max()
    found = fc.equilibria(model(nodes))
    assert len(found) == len(expected)
    for one in found:
        x, root = expected[tuple(value > 0 for value in one.state.values())]
        assert list(one.state.values()) == approx(x, rel=1e-8)
        assert one.eigenvalue.real == approx(root, rel=1e-7) and one.stable == (root < 0)
