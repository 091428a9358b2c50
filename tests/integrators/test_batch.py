"""Many solves at once: failures stay apart, and what the points share changes no result."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest

import fracomp as fc
from fracomp.integrators import solves
from fracomp.integrators.batch import run_batch, run_in_chunks
from fracomp.integrators.grid import refinement
from fracomp.operators import Caputo
from fracomp.plugins import FixedDelay, Gamma
from fracomp.support.errors import CodeError, warn
from tests.random_models import Chains, Outbreak


def root(point):
    (x,) = point
    if x < 0:
        raise fc.ModelError("It is negative.")
    if x == 0:
        warn("It is zero.")
    return x**0.5


def roots(values):
    return run_batch(root, [(x,) for x in values], label="Testing", names=["x"])


def test_failures_and_warnings_stay_with_their_points():
    batch = roots([4, -1, 0, 9])
    assert [outcome.result for outcome in batch.outcomes] == [2, None, 0, 3]
    assert list(batch.solved) == [True, False, True, True]
    assert batch.first_failure() == "At x=-1: It is negative."
    with pytest.warns(fc.FracompWarning, match="1 of 4 solves gave a warning. At x=0: It is zero"):
        batch.pass_on_warnings()


def test_one_failure_in_a_hundred_is_left_out_and_more_are_refused():
    with pytest.warns(fc.FracompWarning, match="1 of 100 draws have no result"):
        assert roots([-1] + [4] * 99).kept() == [2] * 99
    with pytest.raises(fc.ModelError, match="more than 1%"):
        roots([-1] + [4] * 98).kept()


def test_a_bug_in_a_function_is_not_left_out():
    def task(x):
        if x == 7:
            raise CodeError("A bug.")
        return x

    with pytest.raises(CodeError):
        run_batch(task, range(1000), label="Testing").kept()


def outbreak():
    graph = nx.DiGraph()
    graph.add_node("S", initial="n")
    graph.add_node("E", initial="i0", birth=fc.Pulses({"arrival": "imported"}))
    graph.add_edge("S", "E", rate="beta * max(0.5, min(1, t / ramp)) / 1e4", infectivity={"I": 1})
    graph.add_edge("E", "I", kernel=FixedDelay("latent"))
    graph.add_edge("I", "R", kernel=Gamma(3, "scale"))
    values = dict(n=1e4, i0=10, arrival=5, imported=20, ramp=8, latent=2, scale=2, day=20)
    return fc.Model(graph, values, beta=fc.Schedule({0: 0.6, "day": 0.2}))


def seasonal():
    graph = outbreak().graph
    graph.edges["S", "E"]["rate"] = "beta * (1 + swing * cos(t * pace)) / 1e4"
    graph.add_node("I", initial="old", history="steady")
    return fc.Model(graph, outbreak().parameters, swing=0.3, pace=0.1, old=5)


def caputo():
    return fc.ad_hoc(fc.models.sir(), Caputo(0.9))


def two_towns():
    split = {"day": [20, 30], "n": [1e4, 5e3], "i0": [10, 1], "imported": [20, 0]}
    return fc.stratify(outbreak(), ["a", "b"], [[1, 0], [0.3, 0.5]], split)


@pytest.mark.parametrize(
    ("build", "values"),
    [
        (outbreak, {"beta@0": [0.3, 0.6, 2.5], "i0": [1, 50]}),
        (outbreak, {"scale": [1, 2], "latent": [1, 2, 2.5]}),
        (outbreak, {"day": [10, 20], "arrival": [5, 10], "imported": [0, 30]}),
        (outbreak, {"ramp": [4, 8, 9.1]}),
        (seasonal, {"swing": [0, 0.5], "pace": [0.1, 9], "old": [1, 50]}),
        (seasonal, {"beta@0": [0, 0.3, 0.9], "pace": [9]}),
        (seasonal, {"old": [1, 50], "n": [1e3, 1e4]}),
        (two_towns, {"day[a]": [20, 30], "day[b]": [20, 30]}),
    ],
)
@pytest.mark.parametrize("options", [{}, {"method": "grid", "dt": 0.25}])
def test_a_point_does_not_depend_on_the_others(build, values, options):
    model = build()
    backwards = {name: own[::-1] for name, own in values.items()}
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(3) as three:
        found = fc.sweep(model, 40, values, executor=one, **options)
        again = fc.sweep(model, 40, backwards, executor=three, **options)
    assert found.table.equals(again.table[::-1].reset_index(drop=True))
    for solution in found.solutions:
        alone = fc.solve(solution.model, 40, **options)
        assert solution.to_frame(by_group=True).equals(alone.to_frame(by_group=True))
    assert "grid" in {solution.method for solution in found.solutions}


def stepped_ml_sir():
    graph = fc.models.ml_sir().graph
    graph.nodes["I"]["birth"] = fc.Pulses({"arrival": "imported"})
    values = fc.models.ml_sir().parameters | dict(day=20, arrival=5, imported=20)
    return fc.Model(graph, values | {"omega": fc.Schedule({0: 3, "day": 1.5})})


@pytest.mark.parametrize(
    ("build", "values"),
    [
        (stepped_ml_sir, {"alpha": [0.6, 0.9], "i0": [1, 500], "omega@0": [2, 4]}),
        (stepped_ml_sir, {"arrival": [5, 10.5, 60], "imported": [0, 300]}),
        (stepped_ml_sir, {"gamma": [0, 0.1], "day": [10, 25]}),
        (caputo, {"alpha": [0.7, 1], "i0": [1, 500], "sigma": [0.3, 0.5]}),
    ],
)
def test_a_point_by_modes_is_what_a_new_integrator_gives(build, values):
    with ThreadPoolExecutor(1) as pool:
        found = fc.sweep(build(), 40, values, "modes", executor=pool)
    for solution in found.solutions:
        alone = fc.solve(pickle.loads(pickle.dumps(solution.model)), 40, "modes")
        assert solution.to_frame().equals(alone.to_frame())
        assert solution.flow("S", "I").tolist() == alone.flow("S", "I").tolist()
        assert (solution.peak("I"), solution.error) == (alone.peak("I"), alone.error)


def test_a_point_of_an_ad_hoc_model_does_not_depend_on_the_others():
    values = {"alpha": [0.7, 0.9, 1], "sigma": [0.3, 0.5]}
    with ThreadPoolExecutor(1) as pool:
        found = fc.sweep(caputo(), 20, values, "grid", dt=0.25, executor=pool)
    for solution in found.solutions:
        assert solution.to_frame().equals(fc.solve(solution.model, 20, "grid", dt=0.25).to_frame())


def test_a_rate_that_dips_below_0_is_reported_with_the_numbers_of_its_own_point():
    points = {"beta@0": [0.3, 0.5], "swing": [0.5, 1.5]}
    with pytest.warns(fc.FracompWarning, match="2 of 4 points failed"):
        found = fc.sweep(seasonal().with_parameters(pace=0.2), 40, points)
    assert "beta = 0.3" in found.table["failure"][1] and "beta = 0.5" in found.table["failure"][3]


def test_a_solve_that_fails_halfway_spoils_no_later_one():
    graph = outbreak().graph
    graph.edges["S", "E"]["rate"] = "beta * (1 - I / room) / 1e4"
    model, rooms = fc.Model(graph, outbreak().parameters, room=1e4), [1e4, 12, 2e4, 1e4]
    with ThreadPoolExecutor(1) as pool, pytest.warns(fc.FracompWarning, match="1 of 4 points"):
        found = fc.sweep(model, 40, {"room": rooms}, "grid", dt=0.25, executor=pool)
    for solution in filter(None, found.solutions):
        alone = fc.solve(solution.model, 40, "grid", dt=0.25)
        assert solution.to_frame().equals(alone.to_frame())
        assert solution.peak("I") == alone.peak("I")


def test_a_point_that_fails_spoils_no_other_in_its_chunk():
    def roots(rows):
        return np.array([root(row) for row in rows])

    points = np.arange(200.0)[:, None] ** 2
    points[77] = -1
    batch = run_in_chunks(roots, points, 5, label="Testing")
    assert np.flatnonzero(~batch.solved).tolist() == [77]
    with pytest.warns(fc.FracompWarning):
        assert batch.kept() == [*range(77), *range(78, 200)]


def test_points_share_their_grids(monkeypatch):
    made, grid = [], refinement.Grid

    def noting(*given, **options):
        made.append(given[2])
        return grid(*given, **options)

    monkeypatch.setattr(refinement, "Grid", noting)
    with ThreadPoolExecutor(1) as pool:
        found = fc.sweep(outbreak(), 40, {"beta@0": np.linspace(0.4, 0.8, 20)}, executor=pool)
    assert 2 <= len(made) == len(set(made))
    assert pickle.loads(pickle.dumps(found)).table.equals(found.table)


def test_a_level_that_is_not_valid_fails_though_the_run_ends_before_it():
    model = outbreak().with_parameters(beta=fc.Schedule({0: 0.6, 90: 0.2}))
    graph = model.graph
    graph.edges["S", "E"]["rate"] = "beta / 1e4"
    with pytest.warns(fc.FracompWarning, match="1 of 2 points failed"):
        found = fc.sweep(fc.Model(graph, model.parameters), 40, {"beta@90": [0.1, -0.1]})
    assert found.solutions[0] is not None and found.solutions[1] is None


@pytest.mark.parametrize("method", ["auto", "grid"])
@pytest.mark.parametrize(
    ("family", "seed"),
    [
        (Chains, 0),
        (Chains, 3),
        pytest.param(Outbreak, 1, marks=pytest.mark.slow),
        *(
            pytest.param(family, seed, marks=pytest.mark.slow)
            for family in (Chains, Outbreak)
            for seed in range(4, 10)
        ),
    ],
)
def test_each_point_of_a_random_model_states_its_error(family, seed, method):
    case, levels, rtol = family(seed), [1.0, 0.3, 1.6], 1e-4
    points = [(level,) for level in levels]
    name = "level@0" if len(case.levels) > 1 else "level"
    found = solves.solve_batch(case.model(), case.times, [name], points, method, rtol)
    for level, outcome in zip(levels, found.batch.outcomes, strict=True):
        case.levels[0] = level
        exact, run = case.exact(), outcome.result
        size = np.maximum(np.abs(exact).max(axis=0), run.trajectory.size)
        # The exact curves are themselves good only to about this share of the population.
        gap = np.abs(run.trajectory.counts - exact).max(axis=0) - 1e-12 * exact.max()
        true = (gap / np.maximum(size, 1e-300)).max()
        assert true <= 3 * run.error + 1e-9
        assert true <= rtol or outcome.warning
