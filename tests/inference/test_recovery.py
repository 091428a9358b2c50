"""Every kind of parameter is found again from data that it made."""

from concurrent.futures import ThreadPoolExecutor

import attrs
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import fracomp as fc
from fracomp.inference.prediction import Predictor
from fracomp.models import caputo_sir, ml_sir, sir
from fracomp.plugins import Gamma
from tests import published_fits
from tests.inference.cases import BOUNDS, LINE, TRUTH, line, noisy_line, outbreak


def recovered(model, truth, free, observe=None, until=60, **options):
    solution = fc.solve(model.with_parameters(**truth), until, rtol=1e-9, **options)
    observe = observe or {"I": "I", "R": "R"}
    data = pd.DataFrame({name: solution[key] for name, key in observe.items()}, solution.t)
    fit = fc.fit(model, data, observe, free, starts=3, **options)
    assert fit.parameters == pytest.approx(truth, rel=1e-4)
    return fit


@pytest.mark.parametrize("scheme", ["l1", "converged"])
@pytest.mark.parametrize("row", published_fits.ROWS, ids=lambda row: "-".join(map(str, row[:4])))
@pytest.mark.slow
def test_published_sums_are_reached_from_bounds_alone(data, row, scheme):
    counts = published_fits.counts(data, row.country)
    steps = dict(method="l1", dt=1) if scheme == "l1" else {}
    fit = fc.fit(row.model(), counts, published_fits.OBSERVE, published_fits.FREE, **steps)
    assert fit.loss <= 1.001 * getattr(row, scheme)
    solution = fc.solve(fit.model, len(counts) - 1, **steps)
    gaps = [counts[name] - solution[key] for name, key in published_fits.OBSERVE.items()]
    assert fit.loss == pytest.approx(np.sum(np.square(gaps)), rel=1e-5)


@pytest.mark.slow
def test_intervals_cover_the_truth_and_orders_never_fail(monkeypatch):
    crossed, solve = [], Predictor.unchecked

    def watched(self, values, *more, **named):
        crossed.append(values[2] > values[3])
        return solve(self, values, *more, **named)

    monkeypatch.setattr(Predictor, "unchecked", watched)
    covered = 0
    for seed, loss in enumerate(["poisson", "squares", "negative_binomial"]):
        fit = outbreak(seed, loss)
        assert fit.parameters == pytest.approx(TRUTH, rel=0.15)
        for name, (low, high) in fit.intervals().items():
            covered += low < TRUTH[name] < high
            assert high - low < 0.4 * TRUTH[name]
    assert covered >= 10
    assert crossed and not any(crossed)
    assert fit.log_likelihood(TRUTH | {"alpha": 0.9}) == -np.inf


def test_a_fixed_order_bounds_the_free_one():
    fit = recovered(ml_sir(N=1e4), {"alpha": 0.6}, {"alpha": (0, 2)})
    assert "0.01 to 0.9" in fit.summary(None) and "failed" not in fit.summary(None)


def test_orders_that_meet_are_reported():
    solution = fc.solve(ml_sir(N=1e4, alpha=0.7, beta=0.7, tau=6), 60)
    free = {name: BOUNDS[name] for name in ("beta", "alpha")}
    with pytest.warns(fc.FracompWarning, match="'alpha' is at its bound: it equals 'beta'"):
        fc.fit(ml_sir(N=1e4, tau=6), solution.to_frame(), free=free, starts=2)


@pytest.mark.parametrize(
    ("beta", "top", "words"),
    [
        (1, 1, "bound, 1. The data asks for no memory"),
        (1, 0.8, "bound, 0.8. If the model allows values beyond it, widen"),
        (0.9, 1, "bound, 0.9. This order cannot go beyond it"),
    ],
)
def test_wider_bounds_are_advised_only_where_an_order_can_use_them(beta, top, words):
    model = ml_sir(N=1e4, alpha=beta, beta=beta)
    with pytest.warns(fc.FracompWarning, match=f"'alpha' is at its upper {words}"):
        fc.fit(model, fc.solve(model, 30).to_frame(), free={"alpha": (0.5, top)}, starts=1)


def test_a_schedule_and_an_initial_count():
    model = sir(N=1e4, sigma=fc.Schedule({0: 0.5, "day": "low"}), day=10, low=0.3)
    free = {"day": (5, 40), "low": (0.01, 1), "i0": (0, 100)}
    recovered(model, {"day": 14.3, "low": 0.2, "i0": 4}, free)


def test_one_caputo_order():
    fit = recovered(caputo_sir(N=1e3), {"alpha[I]": 0.9}, {"alpha[I]": (0.5, 1)})
    assert fit.model.parameters["alpha"] == pytest.approx({"S": 0.8, "I": 0.9, "R": 0.8}, rel=1e-4)


def test_a_plugins_field_with_trials_that_fail():
    @attrs.frozen
    class Brittle(fc.Kernel):
        scale: float

        def survival(self, age):
            if self.scale > 12:
                raise ZeroDivisionError("too wide")
            return np.exp(-((age / self.scale) ** 2))

    graph = nx.DiGraph()
    graph.add_node("I", initial=100)
    graph.add_edge("I", "R", kernel=Brittle("scale"))
    t = np.arange(20.0)
    data = pd.Series(100 * np.exp(-((t / 9) ** 2)), t, name="I")
    fit = fc.fit(fc.Model(graph, scale=3), data, free={"scale": (1, 30)}, starts=2)
    assert fit.parameters["scale"] == pytest.approx(9, rel=1e-5)
    assert "too wide" in " ".join(fit.summary(None).split())


def test_entries_of_a_stratified_model():
    split = {"N": [3e3, 2e3, 5e3], "i0": [3, 0, 0]}
    model = fc.stratify(ml_sir(), ["0-4", "5-64", "65+"], np.eye(3) / 2 + 0.2, split)
    truth = {"omega": 2.5, "omega[0-4]": 4.0, "alpha[65+]": 0.6}
    free = {"omega": (1, 9), "omega[0-4]": (1, 9), "alpha[65+]": (0.3, 1)}
    fit = recovered(model, truth, free, {"young": ("I", "0-4"), "old": ("R", "65+"), "all": "I"})
    assert list(fit.model.parameters["omega"].values()) == pytest.approx([4, 2.5, 2.5], rel=1e-4)
    assert "failed" not in fit.summary(None)


def test_the_papers_scheme_states_its_error():
    fit = recovered(ml_sir(N=1e4), {"omega": 2.5}, {"omega": (1, 5)}, method="l1", dt=1)
    error = fc.solve(fit.model, 60, "l1", dt=1).error
    assert f"l1 with dt = 1. The scheme's error: {error:.2g} of" in fit.summary(None)


def test_a_missed_tolerance_is_never_silent():
    data = fc.solve(sir(N=100), 10).to_frame()
    with pytest.warns(fc.FracompWarning) as said:
        fc.fit(sir(N=100), data, free={"tau": (1, 20)}, rtol=1e-17, starts=1)
    assert any("not the rtol=1e-17" in str(warning.message) for warning in said)


def results(fit):
    return fit.parameters, fit.intervals(), fit.forecast(20).to_dict()


def test_any_executor_gives_the_same_even_once_closed(dask_client, dask_cluster):
    from distributed import Client

    model = line(b=lambda t: 5.0)
    arguments = model, noisy_line(), {"X": "X + c * t"}, {"a": LINE["a"], "c": (-5, 5)}
    expected = results(fc.fit(*arguments, starts=2))
    assert results(fc.fit(*arguments, starts=2, executor=dask_client)) == expected
    for executor in (ThreadPoolExecutor(1), Client(dask_cluster, set_as_default=False)):
        with executor:
            fit = fc.fit(*arguments, starts=2, executor=executor)
        assert fit.intervals() == expected[1]


@pytest.mark.parametrize("step", ["D", pytest.param("h", marks=pytest.mark.slow)])
def test_20000_rows_with_a_reporting_delay(step):
    """The data comes from scipy's solution of SIRS, with the delay as a chain of three stages."""
    people, truth = 1e7, dict(beta=0.3, share=0.4, stage=2.0)

    def slopes(t, state):
        s, i, *stages, _ = state
        new = truth["beta"] * s * i / people
        through = np.array([truth["share"] * new, *np.divide(stages, truth["stage"])])
        return [(people - s - i) / 400 - new, new - i / 6, *-np.diff(through), through[-1]]

    dates = pd.date_range("1970", periods=20_001, freq=step)
    t = np.asarray((dates - dates[0]) / pd.Timedelta(days=1))
    first = [people - 1e4, 1e4, 0, 0, 0, 0]
    reported = solve_ivp(slopes, (0, t[-1]), first, "LSODA", t, rtol=1e-11, atol=1e-9).y[-1]
    cases = pd.Series(np.random.default_rng(0).poisson(np.diff(reported)), dates[1:], name="cases")

    graph = nx.DiGraph()
    graph.add_node("S", initial=first[0])
    graph.add_node("I", initial=first[1])
    graph.add_edge("S", "I", rate=f"beta / {people}", infectivity={"I": 1})
    graph.add_edge("I", "R", rate=1 / 6)
    graph.add_edge("R", "S", rate=1 / 400)
    flow = fc.Flow("S", "I", scale="share", delay=Gamma(shape=3, scale="stage"))
    bounds = dict(beta=(0.2, 0.6), share=(0.05, 1), stage=(0.5, 6))
    fit = fc.fit(fc.Model(graph, {"beta": 0.45}), cases, flow, bounds, "poisson", dates[0])

    assert fit.summary(None).startswith("Fit to 20,000 values")
    for name, (low, high) in fit.intervals(0.999, "laplace").items():
        assert low < truth[name] < high and high - low < 0.02 * truth[name]
