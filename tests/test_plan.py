"""Every feature against every call: each works and agrees with another answer, or is refused.

``python -m tests.test_plan`` writes the table of docs/what-works.md again.
"""

import functools
import re
from pathlib import Path

import attrs
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp import plan
from fracomp.model import instance_of
from fracomp.operators import AtanganaBaleanu, Caputo, Operator, TemperedCaputo
from fracomp.plugins import Gamma

PAGE = Path(__file__).parents[1] / "docs" / "what-works.md"
TIMES = np.arange(13.0)
LONG = 3000
"""Births renew the people every 20 days, so every model here has settled by this time."""


def sir(stay=False, doses=None, rate="b / N", infects=True):
    graph, values = nx.DiGraph(), dict(b=0.6, N=10_000, s0=9000, i0=1000, births=500)
    graph.add_node("S", initial="s0", birth="births", death=0.05)
    graph.add_node("I", initial="i0", death=0.05)
    graph.add_node("R", death=0.05)
    graph.add_edge(
        "S", "I", **{"rate": rate, "infectivity": {"I": 1}} if infects else {"rate": "b"}
    )
    graph.add_edge(
        "I", "R", **{"kernel": fc.MittagLeffler(alpha=0.9, tau=4)} if stay else {"rate": 0.25}
    )
    if doses:
        graph.add_edge("S", "R", count=doses if isinstance(doses, fc.Pulses) else "doses")
    if isinstance(doses, int):
        values["doses"] = doses
    return fc.Model(graph, values)


def moving(model):
    moves = {("a", "z"): 0.04, ("z", "a"): 0.02}
    people = dict(PEOPLE)
    if "doses" in model.parameters:
        people["doses"] = [20, 10]
    contacts = [[0.8, 0.2], [0.2, 0.8]]
    return fc.stratify(model, ["a", "z"], contacts, people, size=1, moves=moves)


def changed(model, node, **attributes):
    graph = model.graph
    graph.nodes[node].update(attributes)
    return fc.Model(graph, model.parameters)


def racing():
    graph = (model := sir(stay=True)).graph
    graph.add_edge("I", "S", kernel=Gamma(4, 3))
    return fc.Model(graph, model.parameters)


@attrs.frozen
class ChangingOrder(Operator):
    def symbol(self, s):
        return s ** ((1.8 + self.alpha * s) / (2 + s))

    def notation(self):
        return "S", "Scarpi's derivative"


PEOPLE = dict(s0=[9000, 9800], i0=[1000, 200], births=[600, 400])
ROAD = nx.Graph([("a", "z", {"weight": 0.3})])
RETURNING = "births + 0.2 * flow(I, R)"
KINK = "max(b * (1 - I / 4000), 0.3) / N"
LAG = "b / N / (1 + lag(I, 4.3 * b) / 4000)"
SATURATING = "S * b / N * 4000 * (1 - exp(-I / 4000))"
MODELS = {
    "rates": sir,
    "stay": lambda: sir(stay=True),
    "no infection": lambda: sir(infects=False),
    "count": lambda: sir(doses=20),
    "pulse": lambda: sir(doses=fc.Pulses({4: 500})),
    "kink": lambda: sir(rate=KINK),
    "lag": lambda: sir(rate=LAG),
    "moves": lambda: moving(sir()),
    "Caputo": lambda: fc.ad_hoc(sir(), Caputo(0.9)),
    "AtanganaBaleanu": lambda: fc.ad_hoc(sir(), AtanganaBaleanu(0.9)),
    "signed": lambda: fc.from_equations(
        {"x": "y", "y": "-1 - b * x - y"}, {"x": 1, "y": -1}, {"b": 0.6}, signed=True
    ),
    "infection without edge": lambda: fc.from_equations(
        {"S": f"500 - {SATURATING} - 0.05 * S", "I": f"{SATURATING} - 0.3 * I"},
        {"S": 9000, "I": 1000},
        {"b": 0.6, "N": 10_000},
        infected=["I"],
    ),
    "constructive": lambda: fc.constructive(sir(), 0.9),
    "fractal": lambda: fc.ad_hoc(sir(), Caputo(0.9, fractal=0.95)),
    "symbol alone": lambda: fc.ad_hoc(sir(), ChangingOrder(0.8)),
    "places": lambda: fc.stratify(sir(), ["a", "z"], None, PEOPLE, moves=ROAD),
    "race": racing,
    "hazard by age": lambda: changed(sir(), "I", death="0.05 + 0.01 * age"),
    "flow": lambda: changed(sir(), "S", birth=RETURNING),
    "stay, flow": lambda: changed(sir(stay=True), "S", birth=RETURNING),
    "stay, count": lambda: sir(stay=True, doses=20),
    "stay, kink": lambda: sir(stay=True, rate=KINK),
    "stay, moves": lambda: moving(sir(stay=True)),
    "stay, lag": lambda: sir(stay=True, rate=LAG),
    "lag, moves": lambda: moving(sir(rate=LAG)),
    "Caputo, lag": lambda: fc.ad_hoc(sir(rate=LAG), Caputo(0.9)),
    "AtanganaBaleanu, lag": lambda: fc.ad_hoc(sir(rate=LAG), AtanganaBaleanu(0.9)),
    "count, moves": lambda: moving(sir(doses=20)),
    "Caputo, kink": lambda: fc.ad_hoc(sir(rate=KINK), Caputo(0.9)),
    "Caputo, moves": lambda: fc.ad_hoc(moving(sir()), Caputo(0.9)),
}


@functools.cache
def model_of(name):
    return MODELS[name]()


def curves(result, model):
    return np.array([result[name] for name in model.compartments])


def adaptive(model):
    return "cohort" if plan.refusal(instance_of(model), "solve by modes") else "modes"


@functools.cache
def tight(model):
    return curves(fc.solve(model, TIMES, method=adaptive(model), rtol=1e-8), model)


def assert_close(found, expected, share):
    assert np.abs(found - expected).max() <= share * np.abs(expected).max()


def solves_by(method, share, **options):
    def check(model):
        found = fc.solve(model, TIMES, method=method, **options)
        assert_close(curves(found, model), tight(model), share)

    return check


def differentiates(model):
    above, below = (tight(model.with_parameters(b=0.6 + step)) for step in (1e-3, -1e-3))
    found = fc.derivatives(model, TIMES, ["b"], rtol=1e-4)["b"]
    assert_close(curves(found, model), (above - below) / 2e-3, 1e-2)


def simulates(model):
    """Four runs of 10,000 people have a mean within about 0.5% of the curve."""
    runs = fc.simulate(model, TIMES, runs=4, seed=1)
    assert_close(curves(runs, model).mean(axis=1), tight(model), 0.03)


def at_threshold(model):
    return model.with_parameters(N=10_000 * fc.r0(model, state="initial"))


def has_r0(model):
    """R0 is in proportion to the transmission. The next test ties it to the growth of cases."""
    assert fc.r0(at_threshold(model), state="initial") == pytest.approx(1, abs=1e-5)


def has_growth_rate(model):
    """Cases neither grow nor fall where the transmission is divided by R0."""
    assert fc.growth_rate(at_threshold(model), state="initial") == pytest.approx(0, abs=1e-5)


def has_instantaneous_number(model):
    """In a steady state each case causes one more."""
    found = np.asarray(fc.reproduction_number(long_solve(model), kind="instantaneous"))
    assert found[-1] == pytest.approx(1, abs=1e-3)


def has_case_number(model):
    """In a steady state each case causes one more."""
    found = np.asarray(fc.reproduction_number(fc.solve(model, 500), kind="case"))
    assert found[400] == pytest.approx(1, abs=1e-3)


@functools.cache
def long_solve(model):
    """An ad hoc model nears its end as a power of time, and so needs far longer."""
    end = 1e9 if instance_of(model).system.declaration.ad_hoc else LONG
    return fc.solve(model, [0, end], method=adaptive(model), rtol=1e-5)


def assert_settled(state, model):
    found = np.array([state[name] for name in model.compartments])
    assert_close(found, curves(long_solve(model), model)[:, -1], 1e-3)


def has_equilibria(model):
    (stable,) = (one for one in fc.equilibria(model) if one.stable)
    assert_settled(stable.state, model)


def has_final_size(model):
    assert_settled(fc.final_size(model), model)


def has_bifurcations(model):
    """The infection invades where R0 is 1, and a model without one has a single branch."""
    if not has_cases(model):
        assert not fc.bifurcation(model, "b", (0.3, 0.9)).points
        return
    # Near 10,000, the second eigenvalue of two groups' next-generation matrix also crosses 1.
    points = fc.bifurcation(model, "N", (12_000, 40_000)).points
    (crossing,) = (point for point in points if point.kind == "transcritical")
    by_group = [crossing.state["S", group] for group in model.groups]
    state = {"S": by_group or crossing.state["S"]}
    assert fc.r0(model.with_parameters(N=crossing.value), state=state) == pytest.approx(1, rel=1e-4)


def has_cases(model):
    return plan.refusal(instance_of(model), "r0") is None


def has_formulas(model):
    formula = fc.symbolic(model).r0
    if not has_cases(model):
        assert formula is None
        return
    values = {symbol: model.parameters[symbol.name] for symbol in formula.free_symbols}
    assert float(formula.subs(values)) == pytest.approx(fc.r0(model))


def is_audited(model):
    """Only the ad hoc models here have rates in the wrong units."""
    is_ad_hoc = instance_of(model).system.declaration.ad_hoc is not None
    assert fc.audit(model, TIMES).passed["units"] != is_ad_hoc


CALLS = {
    "solve": solves_by("auto", 1e-5),
    "solve by modes": solves_by("modes", 1e-5),
    "solve by cohort": solves_by("cohort", 1e-5),
    "solve by grid": solves_by("grid", 1e-4, rtol=1e-4),
    "solve by l1": solves_by("l1", 1e-2, dt=0.01),
    "differentiate": differentiates,
    "simulate": simulates,
    "r0": has_r0,
    "growth_rate": has_growth_rate,
    "instantaneous number": has_instantaneous_number,
    "case number": has_case_number,
    "equilibria": has_equilibria,
    "bifurcation": has_bifurcations,
    "final_size": has_final_size,
    "symbolic": has_formulas,
    "audit": is_audited,
}


@pytest.mark.parametrize("purpose", plan.PURPOSES)
@pytest.mark.parametrize("name", MODELS)
def test_a_call_is_right_or_is_refused_as_the_plan_says(name, purpose):
    model = model_of(name)
    refusal = plan.refusal(instance_of(model), purpose)
    if refusal is None:
        CALLS[purpose](model)
        return
    with pytest.raises(fc.ModelError) as raised:
        CALLS[purpose](model)
    assert str(raised.value) == str(refusal)


@pytest.mark.parametrize("stay", [False, True], ids=["rates", "stay"])
def test_a_seasonal_model_is_right_in_each_call_that_needs_no_equilibrium(stay):
    model = sir(stay, rate="b / N * (1 + 0.5 * cos(t))")
    for purpose in ("solve by grid", "differentiate", "simulate", "growth_rate"):
        CALLS[purpose](model)
    for call in (fc.equilibria, fc.symbolic):
        with pytest.raises(fc.ModelError, match="at="):
            call(model)


def with_history(model):
    graph = model.graph
    graph.nodes["I"]["history"] = 0.1
    return fc.Model(graph, model.parameters)


def with_step(model):
    """Its time is tied to ``b``, so that varying ``b`` moves it."""
    graph = model.graph
    graph.edges["S", "I"]["rate"] += " * cut"
    return fc.Model(graph, model.parameters, cut=fc.Schedule({0: 1, "9 * b": 0.6}))


STUDIED = MODELS | {
    "tempered": lambda: fc.ad_hoc(sir(), TemperedCaputo(0.9, 0.02)),
    "stay, history": lambda: with_history(sir(stay=True)),
    "stay, history, moves": lambda: moving(with_history(sir(stay=True))),
    "stay, free time": lambda: with_step(sir(stay=True)),
    "count, kink, free time, moves": lambda: moving(with_step(sir(doses=20, rate=KINK))),
    "AtanganaBaleanu, kink": lambda: fc.ad_hoc(sir(rate=KINK), AtanganaBaleanu(0.9)),
}


@pytest.mark.parametrize("name", STUDIED)
def test_a_study_gives_what_a_solve_gives(name):
    model, values = STUDIED[name](), [0.55, 0.6]
    draws = pd.DataFrame({"b": values})
    swept = fc.sweep(model, TIMES, {"b": values}).solutions
    drawn = fc.scenarios(model, TIMES, {"none": {}}, draws).solutions["none"]
    for value, *solutions in zip(values, swept, drawn, strict=True):
        for solution in solutions:
            assert_close(curves(solution, model), tight(model.with_parameters(b=value)), 1e-5)


@pytest.mark.parametrize("delay", [None, Gamma(2, 1)], ids=["at once", "delayed"])
@pytest.mark.parametrize("name", [name for name in STUDIED if name != "signed"])
def test_a_likelihood_has_its_gradient_from_the_grid(name, delay):
    """Giving the grid up would warn, and so fail."""
    model, observe = STUDIED[name](), {"n": fc.Flow("S", "I", delay=delay)}
    cases = fc.solve(model, TIMES).flow("S", "I")[1:] * (1 + 0.2 * np.sin(TIMES[1:]))
    given = model, pd.DataFrame({"n": cases.round()}, TIMES[1:]), observe, ["b"], "squares", 0
    exact = fc.Likelihood(*given, method=adaptive(model), rtol=1e-7)
    # Near the optimum the slope is near 0, and a share of it would mean nothing.
    slope = (exact([0.801, 100]) - exact([0.799, 100])) / 0.002
    assert fc.Likelihood(*given).value_and_gradient([0.8, 100])[1][0] == pytest.approx(slope, 0.01)


CALL_TITLES = {
    "solve": "`solve`, `sweep`, `scenarios`",
    "solve by modes": '`method="modes"`',
    "solve by cohort": '`method="cohort"`',
    "solve by grid": '`method="grid"`',
    "solve by l1": '`method="l1"`',
    "differentiate": "`derivatives`, `fit`, `sample`",
    "instantaneous number": "`reproduction_number`, instantaneous",
    "case number": "`reproduction_number`, case and frozen",
}


def table():
    rows = ["| Call | Refuses a model with |", "|---|---|"]
    for purpose, (_, refusals) in plan.PURPOSES.items():
        title = CALL_TITLES.get(purpose, f"`{purpose}`")
        rows.append(f"| {title} | {', '.join(refusals) or 'none of these'} |")
    return "\n".join(rows) + "\n"


def test_the_docs_show_the_plan():
    text = PAGE.read_text(encoding="utf-8")
    assert table() in text
    assert all(f"\n| {feature} | " in text for feature in plan.FEATURES)
    assert all(reason in text for reason in plan.Differences)


if __name__ == "__main__":
    page = PAGE.read_text(encoding="utf-8")
    PAGE.write_text(re.sub(r"\| Call \| Refuses.*\n(\|.*\n)*", table(), page), encoding="utf-8")
