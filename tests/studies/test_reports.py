"""What the reports and the printed summaries tell a reader who has not seen the code."""

import base64
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from scipy import stats

import fracomp as fc
from fracomp import models
from fracomp.plugins import Gamma
from tests.reference import one_stay
from tests.studies.test_compare import Page

START = "2020-02-15"
TINY = re.compile(r"\de-\d")


def page_of(result, folder):
    result.to_html(folder / "page.html")
    return Page(folder / "page.html")


def cells(text, label):
    """The cells of a printed table's row."""
    (line,) = (line for line in str(text).splitlines() if line.startswith(f"{label}  "))
    return re.split(r"  +", line)[1:]


def seir(**parameters):
    graph = nx.DiGraph()
    graph.add_node("S", initial="N - 100")
    graph.add_node("E", initial=100)
    graph.add_edge("S", "E", rate="beta / N", infectivity={"I": 1})
    graph.add_edge("E", "I", kernel=stats.lognorm(s=0.4, scale=3))
    graph.add_edge("I", "R", kernel=Gamma(mean=5, sd=2.5))
    return fc.Model(graph, {"N": 1e6, "beta": 0.5, **parameters}).with_start(START)


def chain():
    """B is n k t exp(-k t), which peaks at t = 1 / k."""
    graph = nx.DiGraph()
    graph.add_node("A", initial="n")
    graph.add_edge("A", "B", rate="k")
    graph.add_edge("B", "C", rate="k")
    return fc.Model(graph, n=1e6, k=1 / 4.5).with_start(START)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    compared = fc.compare({"ml_sir": models.ml_sir(), "caputo_sir": models.caputo_sir()}, 200)
    return compared, page_of(compared, folder), (folder / "page.html").read_text(encoding="utf-8")


def test_the_page_says_which_model_is_ad_hoc_and_what_each_test_means(pair):
    _, page, _ = pair
    assert "ml_sir: a constructive model" in page.text
    assert "caputo_sir: an ad hoc model" in page.text
    assert "massThe total changes only by births and deaths" in page.text
    assert page.tags.count("dt") == 4


def test_a_test_with_nothing_to_look_at_is_no_pass_and_no_failure(pair):
    compared, _, html = pair
    assert 'monotone</th><td class="untested">untested</td><td class="FAIL">' in html
    assert 'monotone</th><td class="pass">' not in html
    assert compared.audits["ml_sir"] and compared.audits["ml_sir"].passed["monotone"] is True
    assert "pass" not in str(fc.audit(one_stay(fc.Exponential(mean=1), initial=0), 5))


def test_the_evidence_agrees_with_the_diagram(pair):
    _, page, _ = pair
    assert "has no inflow" not in page.text and "The flow into S is 0" in page.text
    # Only caputo_sir has gamma = 0, on one birth and three deaths.
    diagrams = [image for image in page.images if "γ N" in image]
    assert [image.count("(no flow)") for image in diagrams] == [0, 4]


def test_a_signed_system_is_not_said_to_lack_an_outflow():
    spring = fc.from_equations({"x": "y", "y": "-x"}, {"x": 1, "y": 0})
    audit = fc.audit(spring, 10)
    assert cells(audit, "monotone")[0] == "untested" and "people" not in str(audit)
    assert "y is negative from t = 0," in str(audit)


def test_each_kind_of_model_is_named():
    profiled = models.sir().graph
    profiled.edges["S", "I"]["infectivity"] = {"I": "exp(-age)"}
    named = {
        "rates": models.sir(),
        "exponential": one_stay(fc.Exponential(mean=2)),
        "gamma": one_stay(Gamma(mean=2, sd=1)),
        "profile": fc.Model(profiled, models.sir().parameters),
        "lag": fc.from_equations({"x": "x * (1 - x(t - 1))"}, {"x": 0.5}),
        "Caputo": models.caputo_sir(),
    }
    expected = ["classic", "classic", "constructive", "constructive", "delayed", "ad hoc"]
    assert cells(fc.compare(named, 3), "kind") == expected


def test_an_audit_has_no_figure_of_noise_and_no_claim_about_the_first_moments():
    printed = str(fc.audit(seir(beta=fc.Schedule({0: 0.5, "2020-03-20": 0.15})), "2020-09-01"))
    assert not re.search(r"\d", printed.replace("below 0", ""))
    assert "S has no inflow, and does not rise" in printed
    assert "R has no outflow, and does not fall" in printed


def test_scenarios_give_peaks_by_date_and_their_differences_in_days(tmp_path):
    changes = {"fast": {}, "slow": {"k": 1 / 9.5}, "still": {"k": 0}}
    study = fc.scenarios(chain(), 400, changes, pd.DataFrame({"n": [1e6, 2e6, 3e6]}))
    assert cells(study, "B peak date") == ["2020-02-19", "2020-02-24", "never"]
    assert cells(study, "B on 2021-03-21") == ["0", "0", "0"]
    text = page_of(study, tmp_path).text
    assert "B peak date2020-02-192020-02-24never" in text and "B peak date, in days5B on" in text
    # C only rises, and where on its level stretch it is highest is noise.
    assert "C peak" not in text and "peak time" not in text and not TINY.search(text)
    assert "n = drawn" in text and "same draw" in text
    assert study.difference("B peak date").loc["slow", "median"] == pytest.approx(5, abs=0.02)
    assert study.difference("C on 2021-03-21").loc["still", "median"] == pytest.approx(-2e6)


def test_scenarios_without_draws_do_not_speak_of_them(tmp_path):
    study = fc.scenarios(chain(), 9, {"none": {}, "slow": {"k": 0.1}})
    assert [text.get_text() for text in study.plot("B").get_legend().texts] == ["none", "slow"]
    assert "draw" not in page_of(study, tmp_path).text


def test_values_by_group_are_worded_in_any_container(tmp_path):
    graph = nx.DiGraph()
    graph.add_node("S", initial="n")
    graph.add_edge("S", "V", count="doses")
    base = fc.Model(graph, n=100, doses=0).with_start(START)
    model = fc.stratify(base, ["a", "b"], parameters={"n": [100, 200], "doses": [0, 0]})
    doses = pd.DataFrame({"a": [1, 2], "b": [3, 4]}, pd.date_range("2020-03-01", periods=2))
    changes = {
        "frame": {"doses": doses},
        "list": {"doses": [doses["a"], doses["b"]]},
        "labels": {"n": pd.Series({"a": 5, "b": 6})},
    }
    text = page_of(fc.scenarios(model, 20, changes), tmp_path).text
    a, b = "1 on 2020-03-01, 2 on 2020-03-02", "3 on 2020-03-01, 4 on 2020-03-02"
    assert f"{{a: {a}; b: {b}}}" in text and f"({a}; {b})" in text and "n = {a: 5; b: 6}" in text


def test_only_a_form_that_comes_to_the_classic_model_says_so(tmp_path):
    sir, operators = models.sir(), fc.operators
    named = {
        "classic": sir,
        "stays": fc.constructive(sir, 1),
        "AB": fc.ad_hoc(sir, operators.AtanganaBaleanu(1)),
        "slowed": fc.ad_hoc(sir, operators.AtanganaBaleanu(1, normalisation=2)),
        "fractal": fc.ad_hoc(sir, operators.Caputo(1, fractal=0.9)),
        "rising": fc.constructive(sir, 1, beta=1.2),
        "lower": fc.caputo(sir, 0.9),
    }
    compared, words = fc.compare(named, 3), "At order 1 this is the classic model"
    assert f"\nstays, AB: {words}" in str(compared) and words in str(compared.audits["AB"])
    text = page_of(fc.compare({"AB": named["AB"]}, 3), tmp_path).text
    assert f"AB: {words}" in text and text.count(words) == 2


def test_a_computed_number_is_a_ratio_or_is_short_in_a_diagram():
    graph = nx.DiGraph()
    graph.add_node("A", initial=1)
    graph.add_edge("A", "B", rate=1 / 3)
    graph.add_edge("B", "C", rate=np.log(2))
    graph.add_edge("C", "D", rate=0.123456)
    model = fc.Model(graph)
    assert {"1 / 3", "0.6931", "0.123456"} <= {text.get_text() for text in model.draw().texts}
    assert "A / 3" in str(model.equations()) and "0.6931471805599453" in str(model.equations())
    assert "D^(1 / 3)" in str(one_stay(fc.MittagLeffler(2 / 3, 5)).equations())


def test_no_curve_is_faint_on_white():
    graph = nx.DiGraph()
    nx.add_path(graph, "ABCDEFGH", rate=1)
    graph.nodes["A"]["initial"] = 1
    colours = [to_rgb(line.get_color()) for line in fc.solve(fc.Model(graph), 1).plot().lines]
    luminance = np.array(colours) ** 2.2 @ [0.2126, 0.7152, 0.0722]
    assert len(set(colours)) == 8 and (1.05 / (luminance + 0.05)).min() > 2


def test_long_schedules_and_series_are_summarised(tmp_path):
    levels = pd.Series(np.linspace(0.2, 0.5, 100), pd.date_range(START, periods=100))
    changes = {
        "short": {"k": fc.Schedule({0: 0.5, pd.Timestamp("2020-03-01"): 0.1 + 0.2})},
        "cut": {"k": fc.Scale(0.8, since=10)},
    }
    model = chain().with_parameters(k=fc.Schedule(levels))
    text = page_of(fc.scenarios(model, 120, changes), tmp_path).text
    assert "k = 0.5 from 2020-02-15, 0.3 from 2020-03-01" in text
    assert "k = 0.8 times what it would have been, from 2020-02-25" in text
    assert "k = 100 levels between 0.2 and 0.5, from 2020-02-15 to 2020-05-24" in text
    assert "Timestamp" not in text and text.count("≤") < 12 and not re.search(r"\.\d{13}", text)


@pytest.mark.parametrize(
    ("n", "end", "last"),
    [(1e6, 80, "0"), (1, 80, "0"), (1, 10, "4.5e-05"), (1e9, 16, "113"), (1e-15, 1, "3.679e-16")],
)
def test_only_the_digits_of_noise_are_dropped(n, end, last):
    graph = nx.DiGraph()
    graph.add_node("A", initial=n, death=1)
    compared = fc.compare({"decay": fc.Model(graph)}, end, rtol=1e-10)
    assert cells(compared, f"A at t = {end}") == [last]


def test_a_command_prints_no_noise(command):
    out = command("run sir --set sigma=2 --set tau=1 --until 350")[1]
    assert cells(out, "I")[-1] == "0" and cells(out, "R")[1] == "350"


def test_columns_that_do_not_fit_go_on_below(tmp_path):
    changes = {f"a scenario with a long name, {k}": {"k": 1 / k} for k in range(2, 7)}
    fc.scenarios(chain(), 30, changes).to_html(tmp_path / "page.html")
    heads = re.findall("<thead>.*?</thead>", (tmp_path / "page.html").read_text(encoding="utf-8"))
    assert [head.count("long name") for head in heads] == [2, 2, 1, 2, 2]


def test_a_long_diagram_is_not_shrunk_until_its_labels_are_tiny(tmp_path):
    graph = nx.DiGraph()
    nx.add_path(graph, [f"A{k}" for k in range(20)], rate=1)
    graph.nodes["A0"]["initial"] = 1
    fc.scenarios(fc.Model(graph), 1, {"none": {}}).to_html(tmp_path / "page.html")
    html = (tmp_path / "page.html").read_text(encoding="utf-8")
    least, data = re.search(r'min-width: (\d+)pt" src="[^,]*,([^"]*)"', html).groups()
    svg = base64.b64decode(data).decode()
    points = min(map(float, re.findall(r"font(?:-size)?: ([\d.]+)px", svg)))
    shrunk = float(least) / float(re.search(r'width="([\d.]+)pt"', svg)[1])
    assert points * shrunk * 4 / 3 >= 10


def test_fits_of_dated_data_are_audited_by_date(tmp_path):
    days = np.arange(0, 40, 4)
    ill = fc.solve(models.sir(i0=5000), days)["I"] * (1 + 0.02 * (-1) ** np.arange(10))
    data = pd.DataFrame({"I": ill}, pd.Timestamp(START) + pd.to_timedelta(days, "D"))
    fit = fc.fit(
        models.caputo_sir(i0=5000, alpha=0.99), data, {"I": "I"}, {"tau": (1, 20)}, starts=1
    )
    text = page_of(fc.compare_fits({"Caputo": fit}), tmp_path).text
    assert "Caputo: an ad hoc model" in text and "Solved from 2020-02-15 to 2020-03-22" in text
    assert re.search(r"half as long, \w on 2020-0", text)
