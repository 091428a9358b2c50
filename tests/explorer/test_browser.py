"""The page, in a real browser."""

import re
import time

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

import fracomp as fc
from fracomp.models import caputo_sir, ml_sir, sir
from fracomp.plugins import Gamma
from tests.explorer.browser import (
    box,
    control,
    download,
    drawn,
    enter,
    exploring,
    find_chromium,
    visiting,
)


@pytest.fixture
def browser():
    with sync_playwright() as playwright:
        if (path := find_chromium(playwright)) is None:
            pytest.skip("No Chromium: install the system's, or run 'playwright install chromium'.")
        yield playwright.chromium.launch(executable_path=path)


def await_curve(page, name, model, until=200):
    expected, deadline = fc.solve(model, until)["I"], time.monotonic() + 120
    while drawn(page, name)["I"] != pytest.approx(expected, abs=2e-6 * expected.max()):
        assert time.monotonic() < deadline, f"{name} never showed the curve of {model}"
        page.wait_for_timeout(100)


def test_two_models_follow_the_controls(browser, tmp_path):
    with exploring("ml_sir", "caputo_sir") as address, visiting(browser, address) as page:
        assert page.evaluate("document.documentElement.scrollWidth") <= 1280
        page.get_by_role("button", name="Pin curves").click()
        control(page, "alpha").get_by_role("slider").press("PageDown")
        expect(box(page, "alpha")).not_to_have_value("0.8")
        model = ml_sir(alpha=(alpha := float(box(page, "alpha").input_value())))
        await_curve(page, "ml_sir", model)
        await_curve(page, "caputo_sir", caputo_sir(alpha=alpha))
        expect(page.locator(".r0 b").first).to_have_text(f"{fc.r0(model):.4g}")
        (pin,) = (y for label, y in drawn(page, "ml_sir", "pins").items() if label[0] == "I")
        assert pin == pytest.approx(fc.solve(ml_sir(), 200)["I"], abs=1)

        for text, words in (("1.5", r"\(0, 1\]"), ("<b>x", "<b>x")):
            enter(page, "alpha", text)
            expect(control(page, "alpha").get_by_role("alert")).to_have_text(re.compile(words))
            await_curve(page, "ml_sir", model)

        shown = drawn(page, "ml_sir")["I"]
        loaded = fc.load(download(page, "↓ Model", tmp_path))
        assert fc.solve(loaded, 200)["I"] == pytest.approx(shown, rel=1e-9)
        assert list(pd.read_csv(download(page, "↓ Curves", tmp_path))["I"]) == pytest.approx(shown)
        assert download(page, "Download figure", tmp_path).read_bytes()[1:4] == b"PNG"
        expect(page.locator(".model").last.locator(".chip.FAIL").first).to_be_visible()

        page.get_by_label("Log scale").check()
        page.get_by_role("button", name="Reset").first.click()
        await_curve(page, "ml_sir", ml_sir())
        expect(page.get_by_role("alert")).to_have_count(0)
        expect(page.get_by_label("Log scale")).not_to_be_checked()


def test_a_fit_moves_the_sliders_and_an_ad_hoc_version_is_added(browser, data):
    school = data / "boarding_school_1978.csv"
    options = "--set N=763 --start 1978-01-21 --observe in_bed=I --free sigma=0.5:5 --set sigma=1"
    free = {"sigma": (0.5, 5), "tau": (0.5, 10)}
    fit = fc.fit(sir(N=763), fc.read_series(school), {"in_bed": "I"}, free, start="1978-01-21")
    with exploring("sir", "--data", school, *options.split()) as at, visiting(browser, at) as page:
        assert list(drawn(page, "sir", "points")) == ["in_bed, data"]
        page.get_by_label("Fit tau").check()
        page.get_by_role("button", name="Fit ticked").click()
        expect(page.get_by_text("Fitted: ")).to_be_visible()
        for name, value in fit.parameters.items():
            assert float(box(page, name).input_value()) == pytest.approx(value, rel=1e-3)
            place = control(page, name).get_by_role("slider").get_attribute("aria-valuenow")
            assert float(place) == pytest.approx(value, abs=0.1)
        page.get_by_label("Ad hoc version").select_option(label="sir + AtanganaBaleanu")
        page.get_by_role("button", name="Add", exact=True).click()
        expect(page.get_by_role("heading", name="sir+AtanganaBaleanu")).to_be_visible()
        expect(box(page, "alpha")).to_be_visible()
        page.get_by_role("button", name="Derive").click()
        expect(page.get_by_role("heading", name="sir+constructive")).to_be_visible()

        page.set_viewport_size({"width": 800, "height": 720})
        first, second = (page.locator(".model").nth(k) for k in (0, 1))
        verdict = first.locator(".chip").last.bounding_box()
        assert second.bounding_box()["y"] > verdict["y"] + verdict["height"]


def test_a_file_with_groups_and_names_that_look_like_markup(browser, tmp_path):
    name, graph = "<img src=x onerror=alert(1)>", nx.DiGraph()
    graph.add_node("I", initial="n")
    graph.add_edge("I", name, kernel=Gamma(2, "scale"))
    model = fc.stratify(fc.Model(graph, n=1, scale=3), ["<i>a", "b"], np.eye(2), {"n": [10, 20]})
    model.with_start("2021-01-01").save(path := tmp_path / "ward.toml")
    with exploring(path, "--until", "2021-01-21") as at, visiting(browser, at) as page:
        expect(page.get_by_role("rowheader", name=name)).to_be_visible()
        assert page.locator("img[src=x], i").count() == 0
        page.get_by_label("Show").select_option(label="Only <i>a")
        expect(page.get_by_role("rowheader", name="<i>a").first).to_be_visible()
        (curve,) = (y for label, y in drawn(page, path).items() if label[0] == "I")
        ages = np.linspace(0, 20, len(curve)) / 3
        assert curve == pytest.approx(10 * (1 + ages) * np.exp(-ages), abs=1e-4)
