"""What needs no browser: the order of work, and refusals."""

import asyncio
import socket
import sys
import threading
from unittest.mock import Mock

import panel as pn
import pytest
from bokeh.document import Document
from bokeh.models import ImportedStyleSheet
from pyviz_comms import Comm

import fracomp as fc
from fracomp.explorer import parts
from fracomp.explorer.session import Session
from fracomp.explorer.state import State
from fracomp.models import ml_sir, sir
from fracomp.support.progress import Progress


def session_of(*arguments):
    return Session(fc.explore(*arguments)._first, display := Mock()), display


def test_of_many_requests_during_a_slow_solve_only_the_last_is_solved(monkeypatch):
    (session, display), solved = session_of(sir(), 20), []
    release, changed = threading.Event(), State.changed

    def slowly(state, values):
        solved.append(values["tau"])
        release.wait(60)
        return changed(state, values)

    async def drag():
        session.set("tau", 1)
        working = asyncio.create_task(session.work())
        while not display.show_work.called:
            await asyncio.sleep(0.01)
        for value in range(2, 10):
            session.set("tau", value)
            await asyncio.sleep(0)
        release.set()
        await working

    monkeypatch.setattr(State, "changed", slowly)
    asyncio.run(drag())
    assert solved == [1, 9]
    assert session.state.value("tau") == 9


def test_long_work_shows_its_progress_and_can_be_cancelled():
    session, display = session_of(sir(), 20)

    def endless(state):
        with Progress("Screening", 2) as progress:
            while not threading.Event().wait(0.01):
                progress.update(1)

    async def cancel():
        session.act("Fitting", endless)
        working = asyncio.create_task(session.work())
        while not display.show_work.called:
            await asyncio.sleep(0.01)
        session.cancel()
        await asyncio.wait_for(working, 120)

    asyncio.run(cancel())
    assert display.show_work.call_args_list[0].args == (("Fitting: screening", 0.5),)
    assert session.state is session.first


def test_a_refused_value_is_taken_once_another_makes_room_for_it():
    state = fc.explore(ml_sir(), 20)._first.changed({"alpha": "0.95"})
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


def test_in_a_notebook_no_stylesheet_comes_from_the_web(monkeypatch):
    roots, explorer = [], fc.explore(sir(), 20)

    def display(view):
        roots.append(view._render_model(Document(), Comm()))

    monkeypatch.setitem(sys.modules, "IPython.display", Mock(display=display))
    monkeypatch.setattr("fracomp.explorer.page.Page.start", Mock())
    with pn.config.set(inline=False):
        explorer._ipython_display_()
        explorer._latest.view.append(added := parts.text("Before"))
        added.object = "After"
    assert any(getattr(model, "text", "") == "After" for model in roots[0].references())
    assert not list(roots[0].select({"type": ImportedStyleSheet}))


def test_the_page_offers_only_the_versions_that_exist():
    graph = sir().graph
    graph.add_edge("S", "R", count=5)
    dosed = fc.Model(graph, sir().parameters)
    page = fc.explore({"dosed": dosed, "plain": sir()}, 20)._page("100vh")
    constructive, ad_hoc = page._offers
    assert {name for name, _ in ad_hoc.choices.values()} == {"plain"}
    assert {name for name, _ in constructive.choices.values()} == {"dosed", "plain"}
    ad_hoc = fc.explore(dosed, 20)._page("100vh")._offers[1]
    assert ad_hoc.button.disabled and "has a count" in ad_hoc.note.object


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (fc.caputo(sir(), 0.9), "ad hoc model has no individuals"),
        (fc.from_equations({"x": "-x"}, {"x": -1}), "x starts at -1"),
    ],
)
def test_a_model_with_no_individuals_says_why_it_has_no_stays(model, reason):
    outcome = fc.explore(model, 20)._first.outcomes["model"]
    assert outcome.survivals() == [] and reason in outcome.stays_refusal
