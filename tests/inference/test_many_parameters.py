"""A descent among many parameters finds the same optimum with far fewer sweeps."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import fracomp as fc
from fracomp.autodiff import function
from fracomp.inference import linear_models
from fracomp.integrators import solution_map
from fracomp.models import sir

SIZE = 60
LEVELS = [f"b@{2 * k}" for k in range(SIZE)]
DAYS = np.arange(1.0, 2 * SIZE + 1)


def births(decay):
    """A model that is linear in its levels, and the matrix of that map in closed form."""
    graph = nx.DiGraph()
    graph.add_node("X", birth="b", death=decay)
    since = (DAYS[:, None] - 2 * np.arange(SIZE + 1)).clip(0)
    matrix = np.diff(np.exp(-decay * since), axis=1) / decay
    return fc.Model(graph, b=fc.Schedule(dict.fromkeys(range(0, 2 * SIZE, 2), 10.0))), matrix


@pytest.mark.parametrize("decay", [1.0, 0.01], ids=["well determined", "a narrow valley"])
def test_a_bounded_linear_fit_is_that_of_least_squares(decay):
    (model, matrix), rng = births(decay), np.random.default_rng(0)
    data = pd.Series(matrix @ rng.uniform(1, 25, SIZE) + rng.normal(0, 2, DAYS.size), DAYS)
    exact = optimize.lsq_linear(matrix, data, (5, 20), "bvls")
    with warnings.catch_warnings(action="ignore", category=fc.FracompWarning):
        fit = fc.fit(model, data, "X", dict.fromkeys(LEVELS, (5, 20)), start=0, initial={})
    assert np.count_nonzero(exact.active_mask) > 10
    assert fit.loss == pytest.approx(2 * exact.cost, rel=1e-5)
    assert list(fit.parameters.values()) == pytest.approx(exact.x, abs=0.02)


def test_differences_of_solves_are_taken_once_for_each_step(monkeypatch):
    (model, matrix), solves, integrate = births(1.0), [], solution_map.integrate
    monkeypatch.setattr(
        solution_map, "integrate", lambda *a, **k: solves.append(1) or integrate(*a, **k)
    )
    data = pd.Series(matrix.sum(axis=1) * 12 + np.cos(DAYS), DAYS)
    fc.fit(model, data, "X", dict.fromkeys(LEVELS, (5, 20)), start=0, method="modes", initial={})
    assert SIZE < len(solves) < 10 * SIZE


def test_a_linear_posterior_is_normal_about_the_least_squares_fit():
    (model, matrix), rng = births(0.2), np.random.default_rng(1)
    data = pd.Series(matrix @ rng.normal(100, 10, SIZE) + rng.normal(0, 2, DAYS.size), DAYS)
    priors = dict.fromkeys(LEVELS, stats.norm(100, 10)) | {"sd": 2}
    posterior = fc.sample(model, data, "X", priors, "squares", 0, "laplace", draws=500)
    covariance = np.linalg.inv(matrix.T @ matrix / 4 + np.eye(SIZE) / 100)
    mean, sd = covariance @ (matrix.T @ data / 4 + 1), np.sqrt(covariance.diagonal())
    assert np.abs((posterior.draws[LEVELS].mean() - mean) / sd).max() < 0.1
    assert posterior.draws[LEVELS].std().to_numpy() == pytest.approx(sd, rel=0.07)


def test_an_epidemic_in_many_groups_takes_less_than_half_the_sweeps(monkeypatch):
    labels, rng = [f"g{k}" for k in range(SIZE)], np.random.default_rng(2)
    values = {"N": rng.uniform(1e4, 1e6, SIZE), "sigma": rng.uniform(0.3, 0.6, SIZE)}
    contacts = 0.8 * np.eye(SIZE) + 0.2 / SIZE
    model = fc.stratify(sir(tau=4), labels, contacts, values | {"i0": [10] * SIZE})
    solution = fc.solve(model, np.arange(0.0, 81, 4))
    counts = {label: rng.poisson(solution.flow("S", "I", group=label)[1:]) for label in labels}
    observe = {label: fc.Flow("S", "I", group=label) for label in labels}
    free = {f"sigma[{label}]": (0.1, 1) for label in labels}
    sweeps, tangent, gradient = [0], function._Replay.tangent, function._Replay.gradient

    def counted(method):
        def call(*arguments):
            sweeps[-1] += 1
            return method(*arguments)

        return call

    def fit():
        data, initial = pd.DataFrame(counts, solution.t[1:]), dict.fromkeys(free, 0.45)
        return fc.fit(model, data, observe, free, "poisson", 0, initial=initial)

    monkeypatch.setattr(function._Replay, "tangent", counted(tangent))
    monkeypatch.setattr(function._Replay, "gradient", counted(gradient))
    found = fit()
    sweeps.append(0)
    monkeypatch.setattr(linear_models, "_MANY", SIZE)
    assert found.loss == pytest.approx(fit().loss, abs=1e-4)
    assert list(found.parameters.values()) == pytest.approx(values["sigma"], rel=0.02)
    assert sweeps[0] < sweeps[1] / 2
