import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import attrs
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp import plugins
from fracomp.models import caputo_sir, ml_sir, sis
from fracomp.stochastic import simulation
from fracomp.support.progress import Stopped, stoppable
from tests.notebook_model import NOTEBOOK
from tests.reference import one_stay

SMALL = ml_sir(N=500, i0=10, gamma=0.01)


def one_node(**attributes):
    graph = nx.DiGraph()
    graph.add_node("A", **attributes)
    return fc.Model(graph)


@pytest.fixture(scope="module")
def ensemble():
    return fc.simulate(SMALL, 60, runs=12, seed=1)


@pytest.fixture(scope="module")
def grouped():
    model = fc.stratify(SMALL, ["a", "b"], [[1, 0], [0, 1]], {"N": [300, 200], "i0": [9, 0]})
    return fc.simulate(model, 30, runs=3, seed=1)


def test_counts_are_whole_and_the_flows_account_for_them(ensemble):
    assert ensemble["I"].shape == (12, 61) and ensemble["I"].dtype.kind == "i"
    change = ensemble.flow("S", "I") - ensemble.flow("I", "R") - ensemble.flow("I", None)
    np.testing.assert_array_equal(10 + change.cumsum(axis=1), ensemble["I"])
    assert len(ensemble) == len(np.unique(ensemble["I"], axis=0)) == 12
    assert "I" in ensemble and "12 runs" in repr(ensemble)


@pytest.mark.parametrize("threads", [1, 3])
def test_a_seed_gives_the_same_runs_on_any_number_of_threads(ensemble, threads):
    with ThreadPoolExecutor(threads) as pool:
        again = fc.simulate(SMALL, 60, runs=12, seed=1, executor=pool)
    assert again.to_frame().equals(ensemble.to_frame())


def test_runs_depend_on_neither_their_number_nor_the_outputs(ensemble):
    fewer = fc.simulate(SMALL, [7, 60], seed=1)
    np.testing.assert_array_equal(fewer["I"], ensemble["I"][:1, [7, 60]])


def test_a_new_seed_is_kept():
    first, second = fc.simulate(SMALL, 60), fc.simulate(SMALL, 60)
    assert first.seed != second.seed
    np.testing.assert_array_equal(fc.simulate(SMALL, 60, seed=first.seed)["I"], first["I"])
    drawn = (fc.simulate(SMALL, 1, seed=np.random.default_rng(1)).seed for _ in range(2))
    assert len(set(drawn)) == 1


def test_a_cluster_gives_the_very_same_runs(ensemble, dask_client):
    remote = fc.simulate(SMALL, 60, runs=12, seed=1, executor=dask_client)
    assert remote.to_frame().equals(ensemble.to_frame())
    cells = {"__name__": "__main__"}
    exec(NOTEBOOK, cells)
    here, there = (fc.simulate(cells["model"], 20, 6, 2, executor=e) for e in (None, dask_client))
    assert there.to_frame().equals(here.to_frame()) and here["R"].any()
    with pytest.raises(fc.SolverError, match="birth is -"):
        fc.simulate(one_node(birth="2.5 - A"), 99, runs=2, executor=dask_client)


def test_tables(ensemble, tmp_path):
    bands = ensemble.quantiles()
    np.testing.assert_array_equal(bands["I", 0.5], np.median(ensemble["I"], axis=0))
    np.testing.assert_array_equal(ensemble.quantiles(1)["R", 1], ensemble["R"].max(axis=0))
    np.testing.assert_array_equal(ensemble.final_size()["R"], ensemble["R"][:, -1])
    np.testing.assert_array_equal(ensemble.to_frame().loc[3, "I"], ensemble["I"][3])
    ensemble.to_csv(tmp_path / "runs.csv")
    assert pd.read_csv(tmp_path / "runs.csv", index_col=[0, 1]).equals(ensemble.to_frame())
    assert pickle.loads(pickle.dumps(ensemble)).to_frame().equals(ensemble.to_frame())


def test_groups(grouped):
    assert grouped["I", "a"].any() and not grouped["I", "b"].any()
    assert not grouped.final_size(group="b")["R"].any()
    assert not grouped.quantiles(group="b")["I"].any(axis=None)
    frame = grouped.to_frame(by_group=True)
    np.testing.assert_array_equal(frame.loc[2]["S", "b"], grouped["S", "b"][2])


def test_the_plot_has_the_median_and_bands_over_the_solution(ensemble):
    ax = ensemble.plot("I")
    curve, median = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(curve, fc.solve(SMALL, 60)["I"], rtol=1e-3)
    np.testing.assert_array_equal(median, np.median(ensemble["I"], axis=0))
    assert len(ax.collections) == 2
    assert len(ensemble.plot(log=True).lines) == 6


def test_the_plot_draws_a_pulse_as_a_jump():
    model = one_node(initial=40, death=0.5, birth=fc.Pulses({2: 100}))
    ensemble = fc.simulate(model, [0, 1, 2, 3], runs=9, seed=1)
    curve, median = ensemble.plot().lines
    assert median.get_xdata().tolist() == curve.get_xdata().tolist() == [0, 1, 2, 2, 3]
    np.testing.assert_allclose(curve.get_ydata()[2:4], 40 / np.e + np.array([0, 100]), rtol=1e-3)
    after = np.median(ensemble["A"][:, 2])
    assert median.get_ydata()[2:4].tolist() == [after - 100, after]


def test_the_plot_survives_equations_that_cannot_be_solved():
    # The least excess over one person blows up in the equation. A whole birth is rare.
    ensemble = fc.simulate(one_node(initial=1, birth="A ** 3 * (A - 1) + 1e-3"), 20, seed=1)
    with pytest.warns(fc.FracompWarning, match="deterministic curve is left out"):
        assert len(ensemble.plot().lines) == 1


def test_a_rate_needs_no_value_once_nobody_is_left():
    graph = nx.DiGraph()
    graph.add_nodes_from("SI", initial=5, death=1)
    graph.add_edge("S", "I", rate="(2 + sin(t)) / (S + I)", infectivity={"I": "age"})
    last = fc.simulate(fc.Model(graph), 50, runs=5, seed=1).final_size()
    assert not last["S"].any() and not last["I"].any()


def test_models_in_which_nothing_happens():
    assert fc.simulate(one_node(initial=0.07 * 100), 3)["A"].tolist() == [[7] * 31]
    assert fc.simulate(SMALL, [0])["I"].tolist() == [[10]]


def test_a_pulse_is_in_the_output_at_its_time():
    model = one_node(birth=fc.Pulses({0: 2, 3: 10**9, 9: 0.5}))
    assert fc.simulate(model, [0, 2.9, 3])["A"].tolist() == [[2, 2, 10**9 + 2]]


def test_events_that_were_called_off_do_not_pile_up():
    graph = nx.DiGraph()
    graph.add_node("A", initial=50)
    graph.add_edge("A", "A", rate=30)
    graph.add_edge("A", "B", kernel=plugins.FixedDelay(20))
    graph.add_node("C", birth=fc.Pulses({1: 40}))
    graph.add_edge("C", "D", kernel=plugins.FixedDelay(30))
    ensemble = fc.simulate(fc.Model(graph), [30.9, 31, 60], seed=1)
    assert ensemble["A"].tolist() == [[50] * 3] and ensemble["D"].tolist() == [[0, 40, 40]]


def test_a_long_run_can_be_stopped():
    stop = threading.Event()

    @attrs.frozen
    class Stopping(fc.Kernel):
        def survival(self, age):
            return np.exp(-age)

        def sample(self, size, rng):
            stop.set()
            return rng.exponential(size=size)

    with stoppable(stop), pytest.raises(Stopped):
        fc.simulate(one_stay(Stopping(), 0, birth=1e6), 1000)


@attrs.frozen
class Careless(fc.Kernel):
    extra: float

    def survival(self, age):
        return np.exp(-age)

    def sample(self, size, rng):
        return -np.ones(size + int(self.extra))


def infectious(infectivity):
    graph = nx.DiGraph()
    graph.add_nodes_from("SI", initial=5)
    graph.add_edge("S", "I", rate=1, infectivity={"I": infectivity})
    return fc.Model(graph)


def branching(share, other):
    graph = nx.DiGraph()
    graph.add_node("A", birth=10)
    graph.add_edge("A", "B", kernel=plugins.Gamma(2, 1), probability=share)
    graph.add_edge("A", "C", kernel=plugins.Gamma(2, 1), probability=other)
    return fc.Model(graph)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (caputo_sir, {}, "no individuals behind it"),
        (lambda: ml_sir(i0=2.4), {}, r"'S': the initial count is 999997.6, .* Round it.* 999998"),
        (lambda: one_node(birth=fc.Pulses({1: 0.7})), {}, "pulse at t = 1 is 0.7, .* whole"),
        (
            lambda: fc.stratify(SMALL, ["a", "b"], np.eye(2), {"N": [9, 8.5], "i0": [1, 0]}),
            {},
            "8.5 in group 'b'",
        ),
        (lambda: one_node(initial=1e20), {}, "limit is 1e"),
        (lambda: ml_sir(N=1e9, i0=1e8), {}, "age of their own"),
        (lambda: ml_sir(alpha=0.005, beta=0.006), {}, "order cannot be told"),
        (lambda: one_stay(plugins.Lomax(1.01, 1), history="steady"), {}, "tail too long"),
        (lambda: infectious("1 / age"), {}, "integral from age 0 is infinite"),
        (lambda: infectious(lambda a: np.inf if 2.2 < a < 2.4 else 1), {}, "inf at age 2."),
        (lambda: one_stay(Careless(0)), {}, "holds -1"),
        (lambda: one_stay(Careless(1)), {}, "Sampling .* raised ValueError"),
        (ml_sir, {"runs": 0}, "runs=0"),
        (ml_sir, {"runs": 2.5}, "runs=2.5"),
        (ml_sir, {"runs": 10**12}, "from 1 to 1,000,000"),
        (ml_sir, {"runs": 10**6}, "limit is 100,000,000"),
        (ml_sir, {"seed": -1}, "seed=-1"),
        (ml_sir, {"seed": "a"}, "seed='a'"),
        (ml_sir, {"executor": 4}, "not an executor"),
    ],
)
def test_refusals(model, options, message):
    built = model()
    with pytest.raises(fc.ModelError, match=message):
        fc.simulate(built, 100, **options)


@pytest.mark.parametrize("q", [95, [], "a", np.nan, [[0.5]]])
def test_bad_quantiles(ensemble, q):
    with pytest.raises(fc.ModelError, match="from 0 to 1"):
        ensemble.quantiles(q)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: one_node(birth="2.5 - A"), r"birth is -0.5 at t = .*max\(\)"),
        (lambda: one_node(initial=1, birth="1e-9 * (A - t / 7)"), "birth is -.* at t = 7"),
        (lambda: one_node(birth="1 / (3 - A)"), "birth is inf"),
        (lambda: one_node(birth="sqrt(2.5 - A)"), "birth is nan"),
        (lambda: one_node(birth="5 - t"), "birth is -"),
        (lambda: one_node(initial=5, death=1e300), "'A': a rate has no finite bound"),
        (lambda: branching("(1 + B) / 4.5", "1 - (1 + B) / 4.5"), "probability is -"),
        (lambda: branching("0.5 + B / 100", 0.5), "sum of probabilities"),
        (lambda: one_node(initial=5, birth="A"), "'A': births have added .* runaway"),
        (lambda: one_node(initial=5, birth="A ** 2"), "runaway"),
        (lambda: sis(N=1000, i0=500, sigma=2e9, tau=1e-9), "would pass the limit"),
    ],
)
def test_runs_that_go_wrong_say_when_and_why(model, message, monkeypatch):
    monkeypatch.setattr(simulation, "MAX_GROWTH", 10**5)
    monkeypatch.setattr(simulation, "_TRIAL_STEPS", 10**5)
    with pytest.raises(fc.SolverError, match=message):
        fc.simulate(model(), 100, seed=1)


def test_a_far_end_is_free_when_a_crowd_leaves_early(monkeypatch):
    monkeypatch.setattr(simulation, "_TRIAL_STEPS", 10**5)
    ensemble = fc.simulate(one_node(initial=2**19 + 1000, death=1), [1e9], seed=1)
    assert ensemble["A"].tolist() == [[0]]


def test_too_many_people_with_ages(monkeypatch):
    monkeypatch.setattr(simulation, "MAX_FOLLOWED", 1000)
    with pytest.raises(fc.SolverError, match="age of their own"):
        fc.simulate(ml_sir(i0=100), 100, seed=1)
