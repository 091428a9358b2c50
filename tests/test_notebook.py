"""What a notebook shows, with stand-ins for IPython's printer, stream and display."""

import io
import sys
from types import SimpleNamespace

import pytest

import fracomp as fc
from fracomp.models import sir
from fracomp.support import compile_cache, progress
from tests.inference.cases import LINE, line, noisy_line


def shown(value):
    parts = []
    value._repr_pretty_(SimpleNamespace(text=parts.append), False)
    return "".join(parts)


def enter_notebook(monkeypatch):
    stream = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    monkeypatch.setattr(sys, "stderr", stream)
    return stream


def test_equations_are_shown_as_lines():
    assert shown(sir().equations()).splitlines()[0] == "S' = gamma N - sigma S I / N - gamma S"


def test_a_sweep_shows_its_table():
    result = fc.sweep(sir(), 5, {"tau": [3, 4]})
    assert repr(result.table) in shown(result)


def test_a_fit_shows_its_summary_with_the_intervals_it_has():
    result = fc.fit(line(), noisy_line(), free=LINE, starts=2)
    assert "estimate" in shown(result) and "interval" not in shown(result)
    result.intervals(0.9)
    assert "90% interval" in shown(result)


def test_a_bar_is_updated_in_place_and_emptied_even_by_an_interrupt(monkeypatch):
    lines = []

    def record(data, raw):
        lines.append(data["text/plain"])

    display = SimpleNamespace(DisplayHandle=lambda: SimpleNamespace(display=record, update=record))
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    monkeypatch.setattr(progress, "_DELAY", -1)
    enter_notebook(monkeypatch)
    with pytest.raises(KeyboardInterrupt), progress.Progress("Fitting", 1000) as bar:
        for done in range(501):
            bar.update(done)
        raise KeyboardInterrupt
    assert len(lines) == 53
    assert lines[-2].startswith("Fitting") and lines[-2].endswith(" 50%") and lines[-1] == ""


def test_compiling_is_announced(monkeypatch):
    stream = enter_notebook(monkeypatch)
    compile_cache._say_once.__wrapped__("fracomp is compiling.")
    assert "compiling" in stream.getvalue()
