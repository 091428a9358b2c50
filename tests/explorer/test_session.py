"""What needs no browser: the order of work, and refusals."""

import socket
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp.explorer.downloads import model_file
from fracomp.explorer.page import Page
from fracomp.explorer.state import State
from fracomp.models import ml_sir, sir
from fracomp.support.progress import Progress
from tests.explorer.browser import wait_until


def session_of(*arguments):
    return fc.explore(*arguments)._session


def test_of_many_requests_during_a_slow_solve_only_the_last_is_solved(monkeypatch):
    session, solved = session_of(sir(), 20), []
    release, changed = threading.Event(), State.changed

    def slowly(state, values):
        solved.append(values["tau"])
        release.wait(60)
        return changed(state, values)

    monkeypatch.setattr(State, "changed", slowly)
    session.set("tau", 1)
    wait_until(lambda: session.snapshot().work)
    for value in range(2, 10):
        session.set("tau", value)
    release.set()
    wait_until(lambda: not session.snapshot().waiting)
    assert solved == [1, 9]
    assert session.state.value("tau") == 9


def test_long_work_shows_its_progress_and_can_be_cancelled(monkeypatch):
    session = session_of(sir(), 20)

    def endless(state):
        with Progress("Screening", 2) as progress:
            while not threading.Event().wait(0.01):
                progress.update(1)

    monkeypatch.setattr(State, "fitted", endless)
    session.fit()
    wait_until(lambda: session.snapshot().work == ("Fitting: screening", 0.5))
    session.cancel_fit()
    wait_until(lambda: session.snapshot().work is None)
    assert session.state is session.first


def test_the_file_of_a_model_that_was_just_removed_is_refused():
    state = session_of({"sir": sir()}, 20).first.with_form("sir", "Caputo").without("sir+Caputo")
    with pytest.raises(fc.ModelError, match="has been removed"):
        model_file(state, "sir+Caputo")


def test_a_refused_value_is_taken_once_another_makes_room_for_it():
    state = session_of(ml_sir(), 20).first.changed({"alpha": "0.95"})
    assert (state.value("alpha"), list(state.refused)) == (0.8, ["alpha"])
    state = state.changed({"beta": 1})
    assert (state.value("alpha"), state.refused) == (0.95, {})


def test_the_command_names_its_extra_and_a_port_that_is_taken(command, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, _, err = command(f"explore sir --no-browser --port {taken.getsockname()[1]}")
    assert (status, "Cannot listen on port" in err) == (1, True)
    monkeypatch.setitem(sys.modules, "panel", None)
    assert 'pip install ".[explore]"' in command("explore sir")[2]


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (([sir()],), {}, "needs a Model"),
        (({"a": sir},), {}, "Call it"),
        (({k: sir() for k in range(7)},), {}, "up to 6 models"),
        ((sir(),), {"observe": {"a": "I"}}, "no data"),
        ((sir(),), {"free": {"sigmma": (0, 1)}}, "Did you mean 'sigma'"),
    ],
)
def test_refusals(arguments, options, words):
    with pytest.raises(fc.ModelError, match=words):
        fc.explore(*arguments, **options)


def test_the_page_offers_only_the_versions_that_exist():
    graph = sir().graph
    graph.add_edge("S", "R", count=5)
    dosed = fc.Model(graph, sir().parameters)
    page = Page(session_of({"dosed": dosed, "plain": sir()}, 20), "100vh")
    constructive, ad_hoc = page._offers
    assert {name for name, _ in ad_hoc.choices.values()} == {"plain"}
    assert {name for name, _ in constructive.choices.values()} == {"dosed", "plain"}
    ad_hoc = Page(session_of(dosed, 20), "100vh")._offers[1]
    assert ad_hoc.button.disabled and "has a count" in ad_hoc.note.object


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (fc.caputo(sir(), 0.9), "ad hoc model has no individuals"),
        (fc.from_equations({"x": "-x"}, {"x": -1}), "x starts at -1"),
    ],
)
def test_a_model_with_no_individuals_says_why_it_has_no_stays(model, reason):
    outcome = session_of(model, 20).first.outcomes["model"]
    assert outcome.survivals() == [] and reason in outcome.stays_refusal


def test_the_command_fits_groups_a_proportion_and_weights_as_fit_does(explorer_of, tmp_path):
    sizes = {"N": [6000, 4000], "i0": [5, 0]}
    model = fc.stratify(sir(sigma=0.2), ["young", "old"], [[2, 1], [1, 1]], sizes)
    solution, rng = fc.solve(model, range(0, 71, 7)), np.random.default_rng(0)
    table = pd.DataFrame(
        {group: rng.poisson(-0.3 * np.diff(solution["S", group])) for group in model.groups}
        | {"positive": rng.binomial(200, solution["R"][1:] / 1e4), "tested": 200},
        pd.Index(range(7, 71, 7), name="day"),
    )
    table.to_csv(tmp_path / "weeks.csv")
    model.save(tmp_path / "ages.toml")
    observe = {group: fc.Flow("S", "I", scale="share", group=group) for group in model.groups}
    observe["positive"] = fc.Proportion("R / 10000", of="tested")
    free = {"share": (0.1, 1), "sigma": (0.1, 1)}
    fit = fc.fit(model, table, observe, free, "poisson", 0, weights={"old": 3})

    explorer = explorer_of(
        "ages.toml --data weeks.csv --start 0 --loss poisson --weight old=3 "
        "--observe *=Flow(S,I,scale=share) --observe positive=Proportion(R/10000,of=tested) "
        "--free share=0.1:1 --free sigma=0.1:1"
    )
    (outcome,) = explorer._session.state.fitted().outcomes.values()
    assert {name: outcome.numbers[name] for name in free} == pytest.approx(fit.parameters)
    expected = fit.forecast(table.index, level=None)
    for series in outcome.series:
        curve = np.interp(table.index, series.curve_times, series.curve)
        assert curve == pytest.approx(expected[series.name].to_numpy(), rel=1e-4)


def test_each_wave_of_equations_with_a_lag_is_drawn():
    model = fc.from_equations({"x": "0.9 * x * (1 - x(t - 2))"}, {"x": 0.1})
    line, exact = (
        session_of(model, 1000).state.outcomes["model"].solution,
        fc.solve(model, np.arange(0, 1000, 0.1)),
    )
    assert np.interp(exact.t, line.t, line["x"]) == pytest.approx(exact["x"], abs=0.05)
