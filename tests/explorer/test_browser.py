"""The page, in a real browser."""

import re
import threading

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import fracomp as fc
from fracomp.explorer.state import State
from fracomp.models import caputo_sir, ml_sir, sir
from fracomp.plugins import Gamma
from tests.explorer.browser import (
    await_curve,
    box,
    button,
    control,
    cut_text,
    download,
    drawn,
    enter,
    exploring,
    is_curve_of,
    served,
    showing,
    visiting,
    wait_until,
)


def test_two_models_follow_the_controls(browser, tmp_path):
    with exploring("ml_sir", "caputo_sir") as address, visiting(browser, address) as page:
        page.get_by_role("button", name="Pin curves").click()
        control(page, "alpha").get_by_role("slider").press("PageDown")
        expect(box(page, "alpha")).not_to_have_value("0.8")
        model = ml_sir(alpha=(alpha := float(box(page, "alpha").input_value())))
        await_curve(page, "ml_sir", model)
        await_curve(page, "caputo_sir", caputo_sir(alpha=alpha))
        expect(page.locator(".r0 b").first).to_have_text(f"{fc.r0(model):.4g}")
        assert is_curve_of(ml_sir(), drawn(page, "ml_sir", "pins")["I, pin 1"])

        for text, words in (("1.5", r"\(0, 1\]"), ("<b>x", "<b>x")):
            enter(page, "alpha", text)
            expect(control(page, "alpha").get_by_role("alert")).to_have_text(re.compile(words))
            await_curve(page, "ml_sir", model)

        shown = fc.solve(model, 200)["I"]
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


def test_a_fit_moves_the_sliders_and_an_ad_hoc_version_is_added(browser, data, explorer_of):
    school = data / "boarding_school_1978.csv"
    options = "--set N=763 --start 1978-01-21 --observe in_bed=I --free sigma=0.5:5 --set sigma=1"
    free = {"sigma": (0.5, 5), "tau": (0.5, 10)}
    fit = fc.fit(sir(N=763), fc.read_series(school), {"in_bed": "I"}, free, start="1978-01-21")
    with showing(browser, explorer_of(f"sir --data {school} {options}")) as page:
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
        expect(page.get_by_role("heading", name="sir+AtanganaBaleanu", exact=True)).to_be_visible()
        expect(box(page, "alpha")).to_be_visible()
        page.get_by_role("button", name="Derive").click()
        expect(page.get_by_role("heading", name="sir+constructive", exact=True)).to_be_visible()

        page.set_viewport_size({"width": 800, "height": 720})
        first, second = (page.locator(".model").nth(k) for k in (0, 1))
        verdict = first.locator(".chip").last.bounding_box()
        assert second.bounding_box()["y"] > verdict["y"] + verdict["height"]


def test_a_file_with_groups_and_names_that_look_like_markup(browser, tmp_path, explorer_of):
    name, graph = "<img src=x onerror=alert(1)>", nx.DiGraph()
    graph.add_node("I", initial="n")
    graph.add_edge("I", name, kernel=Gamma(2, "scale"))
    model = fc.stratify(fc.Model(graph, n=1, scale=3), ["<i>a", "b"], np.eye(2), {"n": [10, 20]})
    model.with_start("2021-01-01").save(path := tmp_path / "ward.toml")
    with showing(browser, explorer_of(f"{path} --until 2021-01-21")) as page:
        expect(page.get_by_role("rowheader", name=name)).to_be_visible()
        assert page.locator("img[src=x], i").count() == 0
        page.get_by_label("Show").select_option(label="Only <i>a")
        expect(page.get_by_role("rowheader", name="<i>a").first).to_be_visible()
        ((_, curve),) = (
            line for label, line in drawn(page, "ward.toml").items() if label[0] == "I"
        )
        ages = np.linspace(0, 20, len(curve)) / 3
        assert curve == pytest.approx(10 * (1 + ages) * np.exp(-ages), abs=1e-4)


def test_actions_keep_their_order_during_a_slow_solve(browser, tmp_path, monkeypatch):
    explorer, release, changed = fc.explore(sir(), 100), threading.Event(), State.changed
    monkeypatch.setattr(State, "changed", lambda *given: release.wait() and changed(*given))
    with showing(browser, explorer) as page:
        with page.expect_download() as coming:
            box(page, "tau").fill("9")
            button(page, "↓ Model").click()
            enter(page, "tau", 4)
            button(page, "Pin curves").click()
            enter(page, "tau", 5)
            enter(page, "sigma", 0.9)
            wait_until(lambda: "sigma" in explorer._session.snapshot().waiting)
            expect(page.get_by_role("status")).to_contain_text("Solving")
            release.set()
        assert fc.load(coming.value.path()).parameters == sir(tau=9).parameters
        await_curve(page, "model", sir(tau=5, sigma=0.9))
        assert is_curve_of(sir(tau=4), drawn(page, "model", "pins")["I, pin 1"])

        box(page, "tau").fill("6")
        assert fc.load(download(page, "↓ Model", tmp_path)).parameters["tau"] == 6


def test_a_fit_of_reports_is_drawn_downloaded_and_kept(browser, tmp_path, explorer_of):
    """It has a share, weekdays and a schedule. Then the server stops."""
    model = sir(sigma=fc.Schedule({0: 0.5, 30: 0.3})).with_start("2021-01-01")
    infected = -np.diff(fc.solve(model.with_parameters(**{"sigma@30": 0.25}), 100)["S"])
    means = 0.2 * infected * np.resize([1.4, 1.2, 1, 1, 1, 0.7, 0.7], 100)
    days = pd.date_range("2021-01-02", periods=100, name="date")
    cases = pd.DataFrame({"cases": np.random.default_rng(0).poisson(means)}, days)
    cases.to_csv(tmp_path / "cases.csv")
    model.save(tmp_path / "first.toml")
    observe = {"cases": fc.Flow("S", "I", scale="share", weekday=True)}
    fit = fc.fit(model, cases, observe, {"share": (0.01, 1), "sigma@30": (0.1, 0.4)}, "poisson")
    expected = pytest.approx(fit.forecast(days, level=None)["cases"].to_numpy(), rel=1e-4)

    options = "--data cases.csv --observe cases=Flow(S,I,scale=share,weekday=true) --loss poisson"
    explorer = explorer_of(f"first.toml {options} --free share=0.01:1 --free sigma@30=0.1:0.4")
    with served(explorer) as (address, interrupt), visiting(browser, address) as page:
        button(page, "Fit ticked").click()
        expect(page.get_by_text("Fitted: ")).to_contain_text(f"AIC {fit.aic:.1f}")
        assert drawn(page, "first.toml")["cases"][1] == expected
        level = f"{fit.parameters['sigma@30']:.4f}"[:-1]
        expect(page.locator("math", has_text=level)).to_have_count(1)
        table = pd.read_csv(download(page, "↓ Curves", tmp_path), index_col=0, parse_dates=True)
        assert list(table.index) == list(days)
        assert table["cases, predicted"].to_numpy() == expected
        saved = download(page, "↓ Model", tmp_path)

        page.reload()
        expect(page.get_by_text("Fitted: ")).to_be_visible()
        expect(box(page, "share")).to_have_value(f"{fit.parameters['share']:.6g}")
        assert cut_text(page) == []
        expect(page.get_by_text("Python is not answering")).to_be_hidden()
        interrupt()
        expect(page.get_by_text("Python is not answering")).to_be_in_viewport()
    with showing(browser, explorer_of(f"{saved} {options}")) as page:
        assert drawn(page, saved.name)["cases"][1] == expected


def test_cancel_says_what_became_of_the_fit(browser, monkeypatch):
    data = fc.solve(sir(tau=5), 60).to_frame()[["I"]]
    explorer = fc.explore(sir(), data=data, free={"tau": (1, 10)})
    done, release, fitted = threading.Event(), threading.Event(), State.fitted

    def fit_and_wait(state):
        found = fitted(state)
        done.set()
        release.wait()
        return found

    monkeypatch.setattr(State, "fitted", fit_and_wait)
    with showing(browser, explorer) as page:
        button(page, "Fit ticked").click()
        wait_until(done.is_set)
        button(page, "Cancel").click()
        expect(page.get_by_text("it has changed no value")).to_be_visible()
        release.set()
        button(page, "Pin curves").click()
        expect(page.get_by_text("Pin 1")).to_be_visible()
        expect(box(page, "tau")).to_have_value("7")

        button(page, "Fit ticked").click()
        expect(box(page, "tau")).to_have_value("5")
        # A click that was still on its way when the fit ended.
        button(page, "Cancel").evaluate("button => { button.disabled = false; button.click() }")
        expect(page.get_by_text("The fit had already ended")).to_be_visible()


def test_a_long_run_reaches_its_peak_and_the_axes_pins_and_links_follow(browser):
    models = {"memory": ml_sir(), "classic": sir()}
    with showing(browser, fc.explore(models, 10_000)) as page:
        exact = fc.solve(ml_sir(), 10_000)
        x, y = drawn(page, "memory")["I"]
        assert y.max() == pytest.approx(exact.peak("I")[1], rel=1e-5)
        assert np.interp(exact.t, x, y) == pytest.approx(exact["I"], abs=0.02 * y.max())

        expect(control(page, "gamma")).to_contain_text("It is 0 in classic")
        box(page, "gamma").press("Enter")
        await_curve(page, "classic", sir(gamma=0.001))
        expect(control(page, "gamma")).not_to_contain_text("classic")

        top = "[...Bokeh.index.all_views()].find(v => v.model.type == 'Figure').model.y_range.end"
        before, place = page.evaluate(top), page.locator("canvas").first.bounding_box()
        page.locator("canvas").first.hover(force=True)
        page.mouse.down()
        page.mouse.move(place["x"] + 300, place["y"] + 180, steps=3)
        page.mouse.up()
        page.wait_for_function(f"{top} != {before}")
        for size in (3_000_000, 5_000_000):
            button(page, "Pin curves").click()
            enter(page, "N", size)
        page.wait_for_function(f"{top} > 5e6 && {top} < 6e6")
        pins = page.locator(".model").first.locator(".pin")
        expect(pins).to_have_text(["Pin 1: N = 1000000", "Pin 2: N = 3000000"])

        enter(page, "gamma", 0.003)
        expect(control(page, "gamma").locator(".noUi-tooltip")).to_have_text("0.003")
        control(page, "gamma").get_by_role("slider").press("ArrowRight")
        expect(box(page, "gamma")).not_to_have_value("0.003")
        moved = float(box(page, "gamma").input_value())
        box(page, "gamma").press("Enter")
        enter(page, "N", 1e6)
        await_curve(page, "classic", sir(gamma=moved))


def test_numbered_days_are_cut_and_drawn_as_in_fit(browser, tmp_path, explorer_of):
    days, model = pd.Index(range(22, 36), name="day"), sir(N=763, sigma=1.7, tau=2)
    table = pd.DataFrame({"in_bed": fc.solve(model, days - 21)["I"].round()}, days)
    table.to_csv(tmp_path / "school.csv")
    fit = fc.fit(sir(N=763, tau=2), table.loc[24:33], {"in_bed": "I"}, {"sigma": (1, 3)}, start=21)
    options = "--set N=763 --set tau=2 --start 21 --first 24 --last 33 --free sigma=1:3"
    explorer = explorer_of(f"sir --data school.csv --observe in_bed=I {options}")
    with showing(browser, explorer) as page:
        assert list(drawn(page, "sir", "points")["in_bed, data"][0]) == list(range(24, 34))
        expect(box(page, "Until")).to_have_value("33")
        expect(box(page, "Lowest sigma")).to_have_value("1")
        enter(page, "Until", 40)
        button(page, "Fit ticked").click()
        expect(box(page, "sigma")).to_have_value(f"{fit.parameters['sigma']:.6g}")
        x, y = drawn(page, "sir")["I"]
        assert (x[0], x[-1]) == (21, 40) and is_curve_of(fit.model, (x - 21, y))
        peak = 21 + fc.solve(fit.model, 19).peak("I")[0]
        expect(page.get_by_role("cell", name=f"{peak:.4g}", exact=True)).to_be_visible()
        assert list(pd.read_csv(download(page, "↓ Curves", tmp_path))["day"]) == [*range(24, 41)]


def test_a_date_is_shown_and_taken_and_the_equations_follow_a_level(browser, tmp_path):
    steps = fc.Schedule({0: 0.4, "2020-03-10": 0.1, "reopening": 0.3})
    model = sir(sigma=steps, reopening="2020-05-04").with_start("2020-02-15")
    with showing(browser, fc.explore(model, "2020-12-31")) as page:
        expect(box(page, "reopening")).to_have_value("2020-05-04")
        enter(page, "reopening", "2020-06-01")
        enter(page, "sigma@24", 0.123)
        model = model.with_parameters(**{"reopening": "2020-06-01", "sigma@24": 0.123})
        await_curve(page, "model", model)
        expect(page.locator("math", has_text="0.123")).to_have_count(1)
        control(page, "reopening").get_by_role("slider").press("ArrowRight")
        expect(box(page, "reopening")).to_have_value("2020-06-02")
        expect(control(page, "reopening").locator(".noUi-tooltip")).to_have_text("2020-06-02")
        assert "reopening = 2020-06-02" in download(page, "↓ Model", tmp_path).read_text()
        assert cut_text(page) == []


def test_with_three_to_six_models_nothing_is_cut_or_out_of_view(browser):
    classic = sir(N=6e7, gamma=1e-4).with_start("2020-02-15")
    models = {"the_whole_country": classic, "Caputo": fc.caputo(classic, 0.8)}
    with showing(browser, fc.explore(models | {"memory": ml_sir(N=6e7)})) as page:
        for count in range(3, 7):
            expect(page.locator(".model")).to_have_count(count)
            expect(page.locator(".model").last.get_by_role("heading")).to_be_in_viewport(ratio=1)
            if count in (3, 6):
                expect(page.locator(".evidence")).to_have_count(count)
                assert cut_text(page) == []
            button(page, "Add").click()
        expect(page.get_by_text("up to 6 models")).to_be_in_viewport(ratio=1)
        # A diagram's labels are 11 points high at its natural size, which is 14.7 pixels.
        scales = "all => all.map(img => img.getBoundingClientRect().width / img.naturalWidth)"
        assert 14.7 * min(page.locator(".details img").evaluate_all(scales)) > 10
        last = page.locator(".parameter").last
        last.get_by_role("textbox").first.fill("none")
        last.get_by_role("textbox").first.press("Enter")
        expect(last.get_by_role("alert")).to_be_in_viewport(ratio=0.9)
