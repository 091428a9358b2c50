import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import fracomp as fc
from fracomp import models
from tests.reference import CASES, model_of
from tests.studies.test_audit import everything, grouped

ODD = '<script>alert("x")</script> $\\frac$ & 病\x02b\x03'


@pytest.fixture(scope="module")
def three():
    named = {"memory": model_of("base"), "ad hoc": model_of("caputo"), "sis": models.sis()}
    return fc.compare(named, 200)


class Page(HTMLParser):
    """Also checks that the tags nest, and that no formula has text outside a token."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.open, self.text, self.images = [], [], "", []
        self.feed(path.read_text(encoding="utf-8"))
        assert not self.open

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        assert not [key for key, _ in attributes if key == "href" or key.startswith("on")]
        if source := dict(attributes).get("src"):
            start, _, data = source.partition(",")
            assert start == "data:image/svg+xml;base64"
            self.images.append("".join(ElementTree.fromstring(base64.b64decode(data)).itertext()))
        if tag not in ("meta", "img", "br"):
            self.open.append(tag)

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, data):
        self.text += data
        if "math" in self.open and data.strip():
            assert self.open[-1] in ("mi", "mn", "mo", "mtext")


def test_the_table_has_peaks_final_values_and_verdicts(three):
    table = three.table
    assert list(table.index) == ["memory", "ad hoc", "sis"]
    assert table["monotone"].tolist() == table["units"].tolist() == [True, False, True]
    assert table["mass"].dtype == bool
    assert table.loc["ad hoc", "R final"] == pytest.approx(CASES["caputo"]["values"]["R"][-1])
    assert table.loc["sis", "I peak"] == pytest.approx(1e6 * (1 - 1 / 3.5))
    assert table.loc["memory", "I peak time"] == fc.solve(model_of("base"), 200).peak("I")[0]
    assert np.isnan(table.loc["sis", "R peak"])
    assert re.search(r"monotone +untested +FAIL +untested", str(three))


def test_a_plot_has_a_colour_for_each_compartment_and_a_dash_for_each_model(three):
    lines = {line.get_label(): line for line in three.plot().lines}
    assert len(lines) == 8
    np.testing.assert_array_equal(lines["ad hoc: I"].get_ydata(), three.solutions["ad hoc"]["I"])
    assert lines["memory: I"].get_color() == lines["sis: I"].get_color()
    assert lines["memory: I"].get_color() != lines["memory: R"].get_color()
    assert lines["memory: I"].get_linestyle() != lines["sis: I"].get_linestyle()
    assert len(three.plot("R", log=True).lines) == 2
    with pytest.raises(fc.ModelError, match="Did you mean 'I'"):
        three.plot("i")


def test_the_page_is_whole_and_needs_nothing_else(three, tmp_path):
    three.to_html(path := tmp_path / "report.html")
    page = Page(path)
    assert len(page.images) == 3 + 2 * 3
    assert page.tags.count("section") == 3
    assert "mfrac" in page.tags
    assert not {"script", "link", "iframe"} & set(page.tags)
    assert not re.search(r"https?:|url\(|@import", path.read_text(encoding="utf-8"))
    assert "The flow into S is 0, but S rises" in page.text
    assert not pyplot.get_fignums()


def test_two_numbers_in_a_product_are_kept_apart(tmp_path):
    fc.compare({"a": models.sir(sigma="3 * 2**-t")}, 1).to_html(path := tmp_path / "report.html")
    assert "σ(t)=3·2−t" in Page(path).text


def test_names_stay_text_in_any_kind_of_model(tmp_path):
    graph = nx.DiGraph()
    graph.add_node(ODD, initial=10)
    graph.add_edge(ODD, "_b", kernel=fc.MittagLeffler(0.7, 2))
    by_group = fc.stratify(models.sir(), [ODD, "b"], np.eye(2), {"N": [9, 8], "i0": [1, 2]})
    named = {ODD: fc.Model(graph), 2: by_group, "all": everything(), "g": grouped(models.ml_sir())}
    fc.compare(named, 5).to_html(path := tmp_path / "report.html")
    page, shown = Page(path), ODD.replace("\x02", r"\x02").replace("\x03", r"\x03")
    assert not {"script", "b"} & set(page.tags)
    assert f"{shown} has no inflow" in page.text
    assert shown in page.images[0]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "dict of models"),
        ([models.sir()], "dict of models"),
        ({"a": models.sir(), "b": models.sir}, "Model 'b': Expected a Model"),
    ],
)
def test_bad_models(given, message):
    with pytest.raises(fc.ModelError, match=message):
        fc.compare(given, 10)


def test_a_failed_solve_names_its_model():
    with pytest.raises(fc.SolverError, match="Model 'b': "):
        fc.compare({"a": models.sir(), "b": models.sir(sigma="1 - t")}, 10)


def test_a_bad_path_is_refused(three, tmp_path):
    with pytest.raises(fc.FracompError, match="folder does not exist"):
        three.to_html(tmp_path / "nowhere/report.html")
    with pytest.raises(fc.ModelError, match="no file name"):
        three.to_html(None)


def test_the_command_writes_a_report(command, tmp_path):
    status, out, _ = command("compare ml_sir caputo_sir sir --out report.html --plot a.png")
    assert status == 0
    assert "The flow into S is 0, but S rises" in out
    assert re.search(r"mass +The total changes only by births and deaths", out)
    assert Page(tmp_path / "report.html").tags.count("section") == 3
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_setting_goes_to_the_models_that_have_it(command):
    line = "compare ml_sis sir --set N=500 --set 'omega=2*w' --set w=0.1 --out a.csv"
    assert command(line)[0] == 0
    table = pd.read_csv("a.csv", index_col="model")
    assert table["I peak"]["sir"] == pytest.approx(fc.solve(models.sir(N=500), 200).peak("I")[1])
    assert table["I final"]["ml_sis"] == pytest.approx(
        fc.solve(models.ml_sis(N=500, omega=0.2), 200)["I"][-1]
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sir ml_sir --set omgea=2", "Did you mean 'omega'"),
        ("sir sir", "named twice"),
        ("sir --out report.pdf", "End the name in .html"),
    ],
)
def test_mistakes_on_the_command_line(command, line, message):
    status, _, err = command(f"compare {line}")
    assert status == 1
    assert message in err
