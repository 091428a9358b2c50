"""What needs no browser: the order of work, and refusals."""

import socket
import sys
import threading

import pytest

import fracomp as fc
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
