import math
import re

import attrs
import networkx as nx
import numpy as np
import pytest
from scipy import stats

import fracomp as fc
from fracomp import models
from fracomp.integrators.radau import solve_to_tolerance
from fracomp.model import instance_of
from fracomp.plugins import Empirical, FixedDelay, Gamma, Lomax
from fracomp.studies import audit as auditing
from fracomp.studies.time_units import restated
from tests.reference import CASES, PLAIN_CASES, model_of, one_stay, seir


def failed(audit):
    return {name for name, passed in audit.passed.items() if not passed}


def figures(pattern, audit):
    found = re.search(pattern.replace("#", r"(-?[\d,]+(?:\.\d+)?)"), str(audit))
    assert found, str(audit)
    return [float(text.replace(",", "")) for text in found.groups()]


@attrs.frozen
class LogLogistic(fc.Kernel):
    scale: float

    def survival(self, age):
        return 1 / (1 + (age / self.scale) ** 3)


def everything():
    """Each thing that has a unit of time."""
    graph = nx.MultiDiGraph()
    graph.add_node("S", initial=1000, birth="b", death=lambda t: 0.01 + 0.005 * math.sin(t))
    graph.add_node("E", birth=fc.Pulses({0: 2, "late": 30}))
    graph.add_node("I", initial=20, history=0.1, death=0.02)
    graph.add_edge("S", "E", rate="w / 1000", infectivity={"I": "age * exp(-age / 3)", "E": "f"})
    graph.add_edge("E", "I", kernel=Gamma(shape=2, scale="late / 10"), probability="p")
    graph.add_edge("E", "R", kernel=FixedDelay(3.3), probability="1 - p")
    graph.add_edge("I", "R", kernel=LogLogistic(4))
    graph.add_edge("I", "R", kernel=fc.Exponential(mean=30))
    graph.add_edge("R", "S", rate=fc.Schedule({0: 0, 20: 0.05}))
    values = dict(b="5 + t / 10", late=17.3, p="0.5 + t / 200", f="0.1 * exp(-t / 9)")
    return fc.Model(graph, values, w=fc.Schedule({0: 1, "late": 0.4}))


def grouped(model, **more):
    values = {"N": [6e5, 4e5, 0], "i0": [5, 0, 0], **more}
    layers = {"all": (np.array([[0.7, 0.4, 1], [0.2, 0.9, 1], [1, 1, 1]]), "1 - t / 1000")}
    return fc.stratify(model, ["young", "old", "none"], layers, values)


def with_past():
    graph = models.ml_sir().graph
    graph.nodes["I"]["history"] = 0.2
    return fc.Model(graph, models.ml_sir().parameters)


SOUND = {
    "everything": everything,
    "history": with_past,
    "groups": lambda: grouped(models.ml_sir(), alpha=[0.8, 0.6, 0.7]),
    "delay": lambda: seir(1e4, 3, 0.5, FixedDelay(2.1), stats.gamma(3, scale=2), waning=0.01),
    "observed": lambda: one_stay(Empirical([1.5, 2, 2, 7.25])),
    "steady": lambda: one_stay(Lomax(shape=2.5, scale=4), history="steady"),
    "nobody": lambda: one_stay(fc.MittagLeffler(0.5, 1), initial=0),
    "order 1, naive": lambda: models.caputo_sir(alpha=1),
    "order 1, power": lambda: models.caputo_sir(alpha=1, units="power", gamma=0.01),
    "order 1, time constant": lambda: models.caputo_sis(alpha=1, units="time_constant"),
}


@pytest.mark.parametrize("gamma", [0, 0.01])
@pytest.mark.parametrize("name", ["sir", "sis", "ml_sir", "ml_sis", "tempered_sir"])
def test_every_constructive_built_in_passes(name, gamma):
    audit = fc.audit(getattr(models, name)(gamma=gamma), 400)
    assert audit.passed == dict(units=True, mass=True, positive=True, monotone=True)
    assert {type(passed) for passed in audit.passed.values()} == {bool}
    assert audit


@pytest.mark.parametrize("name", [name for name in PLAIN_CASES if "caputo" not in name])
def test_every_constructive_reference_case_passes(name):
    assert fc.audit(model_of(name), CASES[name]["t"])


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_model_passes(name):
    assert fc.audit(SOUND[name](), 60)


@pytest.mark.parametrize("t", [200, [200], [190, 200]])
def test_caputo_fails_monotony_from_day_92_whatever_times_are_given(t):
    audit = fc.audit(model_of("caputo"), t)
    assert failed(audit) == {"units", "monotone"}
    assert not audit
    assert figures("The flow into S is 0, but S rises from t = #", audit) == pytest.approx(
        [92], abs=0.5
    )
    assert figures("The flow out of R is 0, but R falls from t = #", audit) == pytest.approx(
        [150], abs=1
    )


def test_a_verdict_covers_only_the_time_asked_for():
    assert fc.audit(model_of("caputo"), 91).passed["monotone"]
    assert not fc.audit(model_of("caputo"), 93).passed["monotone"]


def test_inflow_counts_from_when_it_starts():
    audit = fc.audit(model_of("caputo", gamma=fc.Schedule({0: 0, 120: 0.01})), 200)
    assert "The flow into S is 0 up to t = 120, but S rises" in str(audit)
    audit = fc.audit(model_of("caputo", gamma=0.01), 200)
    assert audit.passed["monotone"] and audit.passed["mass"]
    assert "nothing to test" in str(audit)


def test_unequal_orders_fail_mass():
    audit = fc.audit(model_of("caputo_growing_total"), 200)
    assert audit.passed["units"] and not audit.passed["mass"]
    expected = sum(values[-1] for values in CASES["caputo_growing_total"]["values"].values())
    assert figures("At t = # the total is #, but .* make #", audit) == pytest.approx(
        [200, expected, 210147125], rel=1e-6
    )


def test_a_drift_is_seen_through_births_and_deaths_and_named_by_group():
    model = grouped(models.caputo_sir(alpha=(0.8, 0.8, 0.801), units="power", gamma=0.01))
    audit = fc.audit(model, 200)
    assert failed(audit) == {"mass"}
    assert "the total in group" in str(audit)


@pytest.mark.parametrize("alpha", [0.8, 0.9999, (0.7, 1, 0.9)])
@pytest.mark.parametrize("units", ["naive", "power", "time_constant"])
def test_only_naive_units_fail_units(units, alpha):
    model = models.caputo_sir(alpha=alpha, units=units, time_scale=3, tau="time_scale + 4")
    assert fc.audit(model, 100).passed["units"] == (units != "naive")


def test_the_units_evidence_is_what_converting_by_hand_gives():
    audit = fc.audit(models.caputo_sir(), 200)
    name = re.search(r"half as long, (\w) at", str(audit))[1]
    time, after, before = figures("at t = # is # instead of #", audit)
    assert fc.solve(models.caputo_sir(), [time])[name] == pytest.approx([before], rel=1e-3)
    by_hand = models.caputo_sir(sigma=0.25, tau=14)
    assert fc.solve(by_hand, [2 * time])[name] == pytest.approx([after], rel=1e-3)


def test_restating_holds_for_another_factor():
    model, t = everything(), np.linspace(0.05, 40, 30)
    course, *_ = solve_to_tolerance(restated(instance_of(model), 24), 24 * t, "auto", 1e-6)
    expected = fc.solve(model, t).to_frame().to_numpy()
    np.testing.assert_allclose(course.counts[..., 0], expected, atol=2e-3)


def test_a_model_that_blows_up_only_in_the_other_unit_fails_units(monkeypatch):
    graph = nx.DiGraph()
    graph.add_node("X", initial=1, birth="X**2")
    monkeypatch.setattr(auditing, "_FACTOR", 1 / 64)
    audit = fc.audit(fc.caputo(fc.Model(graph), 0.8), 0.4)
    assert failed(audit) == {"units"}
    assert "breaks down" in str(audit)


def test_a_fixed_number_of_doses_fails_positivity():
    graph = nx.DiGraph()
    graph.add_node("S", initial=103)
    graph.add_edge("S", "V", rate="10 / S")
    audit = fc.audit(fc.caputo(fc.Model(graph), 0.8, "time_constant"), 40)
    assert failed(audit) == {"positive"}
    # S = 103 - 10 t^α / Γ(1 + α)
    scale = 10 / math.gamma(1.8)
    assert figures("S is negative from t = #, and reaches # at t = #", audit) == pytest.approx(
        [(103 / scale) ** 1.25, 103 - scale * 40**0.8, 40], rel=1e-3
    )


def test_a_coarse_solve_is_reported(monkeypatch):
    monkeypatch.setattr(auditing, "solve_to_tolerance", lambda *a: solve_to_tolerance(*a[:3], 1e-2))
    with pytest.warns(fc.FracompWarning, match="cannot see a fault"):
        fc.audit(models.ml_sir(), 200)


@pytest.mark.parametrize(
    ("model", "t", "message"),
    [
        (models.sir, 10, "Call it"),
        (models.sir(), [0], "t ends at 0"),
        (models.sir(), -1, "runs forward"),
        (models.sir(), "long", "not a time"),
    ],
)
def test_bad_input(model, t, message):
    with pytest.raises(fc.ModelError, match=message):
        fc.audit(model, t)


@pytest.mark.parametrize(
    ("death", "units", "sound"),
    [
        ("k**alpha", "naive", True),
        ("raised + 1 / tau**alpha", "naive", True),
        ("k * tau**(1 - alpha) * A / N", "naive", True),
        (fc.Schedule({0: 0, 2: "k**0.8"}), "naive", True),
        ("k**alpha + k", "naive", False),
        ("k**0.7", "naive", False),
        ("k * (A / N)**alpha", "naive", False),
        ("k**alpha", "power", False),
    ],
)
def test_a_rate_raised_to_the_order_by_hand_has_the_right_units(death, units, sound):
    graph = nx.DiGraph()
    graph.add_node("A", initial="N", death=death)
    model = fc.Model(graph, dict(N=100, k=0.3, tau=4, alpha=0.8, raised="k**alpha"))
    assert fc.audit(fc.caputo(model, "alpha", units), 10).passed["units"] == sound
