"""Keeps the papers' figures in docs/evidence.md true: ours are computed, and near theirs."""

import re
from pathlib import Path

import pytest
from scipy.signal import find_peaks

import fracomp as fc
from fracomp.models import ml_sir
from tests.reference import model_of, total

PAGE = Path(__file__).parent.parent / "docs/evidence.md"
STUDY = dict(N=1e6, i0=1, omega=3, alpha=0.6, beta=0.9, tau=7, gamma=0.001)
NAMES = {"α": "alpha", "β": "beta", "ω": "omega", "τ": "tau", "γ": "gamma"}


def rows_of(heading):
    """By label, the known figures and ours, as they are written."""
    section = PAGE.read_text(encoding="utf-8").split(f"### {heading}\n")[1].split("\n##")[0]
    rows = [line.split("|")[1:-1] for line in section.splitlines() if line.startswith("|")][2:]
    return {
        label.strip(): [re.findall(r"\d(?:[\d,.]*\d)?", cell) for cell in cells]
        for label, *cells in rows
    }


def value(text):
    return float(text.replace(",", ""))


def rounds_to(text):
    return pytest.approx(value(text), abs=0.51 * 10.0 ** -len(text.partition(".")[2]))


def check(heading, computed, near=rounds_to):
    rows = rows_of(heading)
    assert list(rows) == list(computed)
    for label, figures in computed.items():
        *known, ours = rows[label]
        assert list(figures) == list(map(rounds_to, ours)), label
        assert list(figures) == list(map(near, known[-1])), label
        for printed in known[:-1]:
            assert list(figures) == list(map(rounds_to, printed)), label


def daily_peaks(solution):
    return [(solution.t[day], solution["I"][day]) for day in find_peaks(solution["I"])[0]]


def test_brazil_with_one_wave():
    model = ml_sir(N=210147125, i0=1, omega=1.4583, alpha=1, beta=1, tau=4.5434, gamma=6.08e-5)
    computed = {
        "Peak, L1 with `dt = 1`": daily_peaks(fc.solve(model, 400, method="l1", dt=1))[0],
        "Peak, converged": daily_peaks(fc.solve(model, 400, rtol=1e-9))[0],
        "R0": [fc.r0(model)],
    }
    check("Brazil, one wave", computed)


def test_brazil_with_four_waves():
    model = model_of("brazil_waves")
    peaks = daily_peaks(fc.solve(model, 400, method="l1", dt=1))
    computed = {f"Peak {n}, L1 with `dt = 1`": peak for n, peak in enumerate(peaks, 1)}
    computed["Peak 2, converged"] = daily_peaks(fc.solve(model, 400, rtol=1e-9))[1]
    check("Brazil, four waves", computed)


def test_reproduction_numbers():
    model = ml_sir(**STUDY | dict(alpha=0.5, tau=10, gamma=0.002))
    day, _ = fc.solve(model, 200, rtol=1e-9).peak("I")
    assert day == rounds_to("87.8")
    solution, computed = fc.solve(model, [0, day], rtol=1e-9), {}
    for kind in ("frozen", "case"):
        first, last = fc.reproduction_number(solution, kind)
        computed[f"{kind.title()}, day 0"] = [first]
        computed[f"{kind.title()}, at the peak"] = [last]
    check("Reproduction numbers", computed, lambda text: pytest.approx(value(text), abs=0.005))


def test_caputo_models():
    solution = fc.solve(model_of("caputo"), 200, rtol=1e-9)
    growing = fc.solve(model_of("caputo_growing_total"), 200, rtol=1e-9)
    assert growing["R"][-1] > 210147125
    computed = {
        "One order: the day from which S rises": [solution["S"].argmin()],
        "One order: the day from which R falls": [solution["R"].argmax()],
        "Three orders: the total on day 200, in millions": [total(growing)[-1] / 1e6],
    }
    check("Ad hoc Caputo models", computed)


def test_parameter_study():
    rows = rows_of("The parameter study")
    assert len(rows) == 9
    for label, ((day, height), ours) in rows.items():
        changes = {NAMES[name]: float(v) for name, v in re.findall(r"(\w) = ([\d.]+)", label)}
        solution = fc.solve(ml_sir(**STUDY | changes), [0, value(day), 200], rtol=1e-9)
        assert list(solution.peak("I")) == list(map(rounds_to, ours)), label
        assert solution.peak("I")[0] == pytest.approx(value(day), abs=0.025), label
        assert solution["I"][1] == rounds_to(height), label
