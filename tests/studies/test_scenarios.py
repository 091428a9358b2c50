"""Scenarios of a decay, whose results have closed forms."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import fracomp as fc

RNG = np.random.default_rng(0)
DRAWS = pd.DataFrame({"n": RNG.uniform(50, 150, 20), "k": RNG.uniform(0.05, 0.2, 20)})
CHANGES = {"none": {}, "slow": {"factor": 0.5}}


def decay(**parameters):
    graph = nx.DiGraph()
    graph.add_node("A", initial="n")
    graph.add_edge("A", "D", rate="k * factor")
    return fc.Model(graph, {"n": 100, "k": 0.1, "factor": 1, **parameters})


def left(model, changes, draws):
    return list(fc.scenarios(model, 10, {"only": changes}, draws).table["A final"])


def test_differences_are_taken_draw_by_draw():
    draws = DRAWS.assign(share=0.3, **{"dispersion[cases]": 9, "weekday[cases, Mon]": 1})
    study = fc.scenarios(decay(), 10, CHANGES, draws)
    gaps = DRAWS["n"] * (np.exp(-10 * DRAWS["k"]) - np.exp(-5 * DRAWS["k"]))
    found = study.difference("D final", against="none")
    assert list(found) == ["median", "low", "high"]
    assert list(found.loc["slow"]) == pytest.approx(gaps.quantile([0.5, 0.025, 0.975]), rel=1e-5)
    assert list(found.loc["none"]) == [0, 0, 0]
    deaths = study.difference(lambda s: s.flow("A", "D").sum(), "slow", level=0.5)
    assert list(deaths.loc["none"]) == pytest.approx(-gaps.quantile([0.5, 0.75, 0.25]), rel=1e-5)
    assert list(study.table["draw"]) == [*range(20)] * 2
    assert "ignored: share, dispersion[cases]" in repr(pickle.loads(pickle.dumps(study)))


def test_without_draws_each_is_solved_once():
    found = fc.scenarios(decay(), 10, CHANGES).difference("A final").loc["slow"]
    assert list(found) == pytest.approx([100 * (np.exp(-0.5) - np.exp(-1))] * 3, rel=1e-5)


@pytest.mark.parametrize(
    ("given", "draws", "changes", "exponent"),
    [
        (0.1, {"k@0": 0.2, "k@4": 0.1}, {}, 1.4),
        (0.1, {"k@4.0": 0.1, "k@0": 0.2}, {"k@4": 0}, 0.8),
        (0.1, {"k@0": 0.2, "k@4": 0.1}, {"k": 0.3}, 3),
        (0.1, {"k@4": 0.2}, {}, 1.6),
        (0.1, {"k": 0.2}, {"k": fc.Schedule({0: 0, 9: 1})}, 1),
        (fc.Schedule({0: 0.1, 4: 0, 8: 0.5}), {"k@4": 0.2}, {}, 2.2),
        (fc.Schedule({0: 0.1, 5: 0}), {"k@0": 0.2}, {}, 1),
        (fc.Schedule({0: 0.1, "n / 20": 0}), {"k@0": 0.2}, {}, 1),
        (fc.Schedule({0: 0.1, 3: 0}), {"k": 0.2}, {"k": 0.3}, 3),
        ("1 / 10", {"k": 0.2}, {}, 2),
    ],
)
def test_columns_form_a_schedule_and_changes_override_them(given, draws, changes, exponent):
    found = left(decay(k=given), changes, pd.DataFrame([draws] * 2))
    assert found == pytest.approx([100 * np.exp(-exponent)] * 2, rel=1e-5)


@pytest.mark.parametrize("columns", [["k@0", "k@4"], ["k@4"], ["k@0", "k@3", "k@6"]])
@pytest.mark.parametrize("given", [fc.Schedule({0: 0.1, 3: 0}), "0.1 * factor", lambda t: 0.1])
def test_drawn_levels_erase_no_schedule_or_formula(given, columns):
    with pytest.raises(fc.ModelError, match="would erase"):
        left(decay(k=given), {}, dict.fromkeys(columns, (0.1, 0.2)))


def test_a_policy_acts_on_draws_of_a_name_inside_its_formula():
    model = decay(k="base * (1 - cut)", base=0.1, cut=0)
    found = left(model, {"cut": 0.6}, {"base": [0.1, 0.2]})
    assert found == pytest.approx(100 * np.exp([-0.4, -0.8]), rel=1e-5)
    with pytest.raises(fc.ModelError, match="erase the effect of"):
        left(model, {"cut": 0.6}, {"k": [0.1, 0.2]})
    with pytest.raises(fc.ModelError, match="Nothing uses the parameter 'cut'"):
        left(model, {"k": 0.2, "cut": 0.6}, None)


def test_a_posterior_of_one_level_keeps_the_others():
    model = decay(k=fc.Schedule({0: 0.1, 5: 0}))
    data = pd.DataFrame({"A": [80, 55, 37, 37]}, [1, 3, 5, 8])
    drawn = fc.sample(model, data, {"A": "A"}, {"k@0": (0, 1)}, "poisson", 0, "laplace", 10).draws
    assert left(model, {}, drawn) == pytest.approx(100 * np.exp(-5 * drawn["k@0"]), rel=1e-5)


@pytest.mark.parametrize("column", ["k", "k[young]"])
def test_a_change_to_one_group_overrides_a_draw_of_all(column):
    model = fc.stratify(decay(), ["young", "old"], np.eye(2), {"n": [100, 10]})
    draws = pd.DataFrame({column: [0.2]})
    study = fc.scenarios(model, 10, {"none": {}, "shield": {"k[old]": 0}}, draws)
    assert study.table["A final"][1] == pytest.approx(100 * np.exp(-2) + 10, rel=1e-5)
    assert study.difference("A final", group="young")["median"]["shield"] == pytest.approx(
        0, abs=1e-4
    )


def test_one_failed_draw_in_a_hundred_is_left_out_of_every_scenario():
    rates = np.linspace(0.1, 0.2, 100)
    model, changes = decay(), {"none": {}, "slow": {"factor": "0.1995 / k - 1"}}
    with pytest.warns(fc.FracompWarning, match="1 of 100 draws have no result") as caught:
        study = fc.scenarios(model, 10, changes, {"k": rates})
    assert len(caught) == 1 and "1 draws failed" in repr(study)
    gaps = 100 * (np.exp(10 * rates - 1.995) - np.exp(-10 * rates))[:-1]
    assert study.difference("A final")["median"]["slow"] == pytest.approx(np.median(gaps), rel=1e-5)
    median = study.plot("A").lines[0].get_ydata()[-1]
    assert median == pytest.approx(100 * np.exp(-10 * rates[49]), rel=1e-5)


def test_more_failed_draws_are_refused():
    changes = {"a": {"factor": "0.1995 / k - 1"}, "b": {"factor": "k / 0.1005 - 1"}}
    with pytest.raises(fc.ModelError, match=r"2 of 100 draws .* Scenario 'a': At k=0\.2"):
        fc.scenarios(decay(k=0.15), 10, changes, {"k": np.linspace(0.1, 0.2, 100)})
    study = fc.scenarios(decay(), 10, CHANGES, DRAWS)
    with pytest.raises(fc.ModelError, match="more than 1%"):
        study.difference(lambda s: np.nan if s["A"][0] > 100 else 1)


def test_a_scenario_that_cannot_be_solved_is_an_error():
    with pytest.raises(fc.SolverError, match="Scenario 'only'"):
        left(decay(), {"factor": "1 - D / 10 - t / 2"}, None)


def test_a_column_that_is_nearly_a_parameter_is_refused():
    with pytest.raises(fc.ModelError, match="'Factor' is no parameter, but 'factor' is"):
        fc.scenarios(decay(), 10, CHANGES, DRAWS[:1].assign(Factor=2))


def test_the_plot_and_the_report(tmp_path):
    changes = {"<b>$none$": {}, "slow": {"factor": 0.5}}
    study = fc.scenarios(decay().with_start("2021-01-01"), "2021-01-11", changes, DRAWS)
    median = study.plot("A").lines[1].get_ydata()[-1]
    assert median == pytest.approx(np.median(DRAWS["n"] * np.exp(-5 * DRAWS["k"])), rel=1e-5)
    study.to_html(tmp_path / "report.html", against="slow")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<b>" not in text
    assert f"{study.difference('D final', 'slow')['median'].iloc[0]:.4g} <small>(" in text


def test_on_processes():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        study = fc.scenarios(decay(), 10, CHANGES, DRAWS, executor=pool)
    assert study.table.equals(fc.scenarios(decay(), 10, CHANGES, DRAWS).table)


@pytest.mark.parametrize(
    ("changes", "draws", "words"),
    [
        ({}, None, "dict of changes"),
        ({"k": 0.2}, None, "dict of changes"),
        ({"a": {"factr": 1}}, None, "Scenario 'a'.*Did you mean 'factor'"),
        (CHANGES, DRAWS[:0], "no draws"),
        (CHANGES, DRAWS["k"], "no draws"),
        (CHANGES, {"x": [1]}, "No column"),
        (CHANGES, {"k": [0.1, np.nan]}, "gaps"),
        (CHANGES, {"k": [0.1], "k@0": [0.1]}, "both"),
        (CHANGES, {"k@x": [0.1]}, "names no time"),
        (CHANGES, {"k[old]": [0.1]}, "no groups"),
        (CHANGES, DRAWS[["k", "k"]], "two columns"),
    ],
)
def test_refusals(changes, draws, words):
    with pytest.raises(fc.ModelError, match=words):
        fc.scenarios(decay(), 10, changes, draws)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("D finl",), "'D final'"),
        (("D final", "non"), "'none'"),
        ((lambda s: s["A"],), "one number"),
    ],
)
def test_a_difference_that_is_not_valid(arguments, words):
    with pytest.raises(fc.ModelError, match=words):
        fc.scenarios(decay(), 10, CHANGES).difference(*arguments)
