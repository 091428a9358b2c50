import itertools
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp.models import caputo_sir, ml_sir, sir
from fracomp.support.errors import LimitError


def decay(**values):
    graph = nx.DiGraph()
    graph.add_node("A", initial="n")
    graph.add_edge("A", "B", rate="k")
    return fc.Model(graph, dict(n=1, k=1) | values)


def by_age():
    split = {"N": [4e5, 6e5], "i0": [1, 0]}
    return fc.stratify(ml_sir(), ["0-4", "5+"], [[1, 0.2], [0.4, 0.7]], split)


def test_every_combination_matches_the_closed_form():
    result = fc.sweep(decay(), 3, {"n": np.array([10, 20]), "k": (k / 4 for k in (1, 2, 3))})
    table = result.table
    n, k = np.array(list(itertools.product([10, 20], [0.25, 0.5, 0.75]))).T
    assert np.array_equal(table[["n", "k"]].T, [n, k])
    assert table["A final"].to_numpy() == pytest.approx(n * np.exp(-3 * k), rel=1e-6)
    assert table["B peak"].to_numpy() == pytest.approx(-n * np.expm1(-3 * k), rel=1e-6)
    assert set(table["A peak time"]) == {0} and set(table["B peak time"]) == {3}
    assert (table["error"] <= 1e-6).all() and set(table["failure"]) == {""}
    assert repr(result) == "<Sweep of 2 n × 3 k>" and len(result) == 6
    for solution, people, rate in zip(result.solutions, n, k, strict=True):
        assert solution.model.parameters == dict(n=people, k=rate)
        assert solution["A"] == pytest.approx(people * np.exp(-rate * solution.t), rel=1e-5)
    assert pickle.loads(pickle.dumps(result)).table.equals(table)


@pytest.mark.parametrize(
    ("name", "value", "day", "height"),
    [
        ("alpha", 0.5, 61.05, 333_275),
        ("alpha", 0.9, 47.8, 299_587),
        ("beta", 0.6, 34.8, 299_451),
        ("beta", 1, 62.25, 323_013),
        ("omega", 2.5, 75.3, 278_426),
        ("omega", 4.5, 32.25, 404_410),
        ("tau", 14, 114.9, 316_061),
        ("gamma", 0.004, 57.9, 313_978),
    ],
)
def test_the_parameter_study(name, value, day, height):
    row = fc.sweep(ml_sir(alpha=0.6), 200, {name: [value]}).table.iloc[0]
    assert row["I peak time"] == pytest.approx(day, abs=0.1)
    assert row["I peak"] == pytest.approx(height, rel=1e-4)


@pytest.mark.parametrize(
    ("build", "name", "values", "options"),
    [
        (by_age, "omega[0-4]", [2, 5], {}),
        (by_age, "omega", np.array([[2, 3], [4, 1]]), {}),
        (caputo_sir, "alpha[S]", [0.7, 0.9], {}),
        (caputo_sir, "alpha", [0.7, (0.7, 0.8, 0.9)], {"method": "l1", "dt": 0.5}),
        (ml_sir, "omega", ["3 * exp(-t/70)", fc.Schedule({0: 3, 20: 1}), lambda t: 2.0], {}),
        (ml_sir, "tau", [5, 9], {"method": "cohort", "rtol": 1e-3}),
    ],
)
def test_a_point_is_what_solve_gives(build, name, values, options):
    result = fc.sweep(build(), 40, {name: values}, **options)
    for row, (value, found) in enumerate(zip(values, result.solutions, strict=True)):
        alone = fc.solve(build().with_parameters(**{name: value}), 40, **options)
        assert found.to_frame(by_group=True).equals(alone.to_frame(by_group=True))
        assert (found.method, found.dt, found.error) == (alone.method, alone.dt, alone.error)
        assert tuple(result.table.loc[row, ["I peak time", "I peak"]]) == alone.peak("I")
        assert result.table["R final"][row] == alone["R"][-1]
    assert result.table["error"].isna().all() == ("dt" in options)


def test_failed_points_do_not_lose_the_others(tmp_path):
    def broken(t):
        raise KeyError("no data")

    with pytest.warns(fc.FracompWarning, match="4 of 6 points failed.*At k=-1") as caught:
        result = fc.sweep(decay(), 2, {"k": [1, -1, "B / (t - 1)**2 + 1/(1-t)", broken, None, 2]})
    table = result.table
    assert len(caught) == 1
    assert [s is None for s in result.solutions] == [False, True, True, True, True, False]
    assert list(table["failure"] != "") == list(table["A final"].isna())
    assert "no data" in table["failure"][3]
    assert table["A final"][5] == pytest.approx(np.exp(-4), abs=1e-6)
    assert len(result.plot().lines) == 2 and "4 failed" in repr(result)
    result.to_csv(tmp_path / "t.csv")
    written = pd.read_csv(tmp_path / "t.csv")
    np.testing.assert_allclose(written["A final"], table["A final"], rtol=1e-14)
    assert written["k"][3] == "broken"


def test_a_missed_tolerance_is_in_the_table_and_in_one_warning():
    with pytest.warns(fc.FracompWarning, match="2 of 2 points.*rtol=1e-16") as caught:
        table = fc.sweep(decay(), 2, {"k": [1, 2]}, rtol=1e-16).table
    assert len(caught) == 1 and (table["error"] > 1e-16).all()
    assert table["warning"].str.contains("rtol=1e-16").all()


@pytest.mark.parametrize(
    ("given", "values"),
    [({"w": 1}, {"w": [1, 2]}), ({"k": "2 * w", "w": 1}, {"k": ["t", "2 * t"], "w": [1, 2]})],
)
def test_a_parameter_that_nothing_uses_is_refused(given, values):
    with pytest.raises(fc.ModelError, match="Nothing uses the parameter 'w'"):
        fc.sweep(decay(**given), 1, values)


def test_a_swept_formula_brings_a_parameter_into_use():
    table = fc.sweep(decay(w=1), 1, {"k": [1, "2 * w"], "w": [1, 2]}).table
    assert list(table["A final"]) == pytest.approx(np.exp([-1, -1, -2, -4]), rel=1e-5)


def test_a_parameter_may_have_the_name_of_a_column():
    table = fc.sweep(decay(k="error", error=1), 1, {"error": [2]}).table
    assert table["parameter error"][0] == 2 and table["error"][0] < 1e-6


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"alpah": [0.5]}, {}, "Did you mean 'alpha'"),
        ({3: [0.5]}, {}, "no parameter 3"),
        ({"omgea[0-4]": [1]}, {}, "Did you mean 'omega'"),
        ({"omega[0-5]": [1]}, {}, "Did you mean '0-4'"),
        ({"[0-4]": [1]}, {}, "no parameter ''"),
        ({}, {}, "no values"),
        ([1, 2], {}, "no values"),
        ({"alpha": 0.5}, {}, "not a list"),
        ({"alpha": "beta"}, {}, "not a list"),
        ({"alpha": []}, {}, "empty"),
        ({"tau": itertools.count(1)}, {}, "limit is 1,000,000"),
        ({"tau": range(10**4), "omega": range(10**4)}, {}, "100,000,000 points"),
        ({"tau": range(500), "omega": range(500)}, {}, "fewer times"),
        ({"tau": [1]}, {"method": "mods"}, "Did you mean 'modes'"),
        ({"tau": [1]}, {"method": "modes", "dt": 1}, "its own steps"),
        ({"tau": [1]}, {"rtol": 2}, "rtol=2"),
        ({"tau": [1]}, {"executor": 2}, "not an executor"),
    ],
)
def test_a_bad_request_is_refused_before_any_solve(values, options, message):
    with pytest.raises(fc.ModelError, match=message):
        fc.sweep(by_age(), 100, values, **options)


def test_too_large_a_sweep_is_past_a_limit():
    with pytest.raises(LimitError):
        fc.sweep(decay(), 1, {"k": range(10**4), "n": range(10**4)})


def test_one_parameter_plots_a_family_of_curves():
    result = fc.sweep(sir(), 50, {"sigma": [0.6, 0.4], "tau": [7]})
    ax = result.plot()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["0.4", "0.6"]
    assert np.array_equal(ax.lines[0].get_ydata(), result.solutions[1]["I"])
    line = result.plot("R", quantity="final").lines[0]
    assert np.array_equal(line.get_xydata(), result.table[["sigma", "R final"]][::-1])
    many = fc.sweep(decay(), 1, {"k": range(12)}).plot(log=True)
    assert many.get_legend() is None and many.figure.axes[1].get_ylabel() == "k"


def test_two_parameters_plot_a_heat_map():
    with pytest.warns(fc.FracompWarning):
        result = fc.sweep(decay(), 1, {"k": [2, -1, 1], "n": [10, 20]})
    ax = result.plot("A", quantity="final")
    expected = np.outer([10, 20], np.exp([np.nan, -1, -2]))
    np.testing.assert_allclose(ax.images[0].get_array().filled(np.nan), expected, rtol=1e-5)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("k", "n")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["-1", "1", "2"]


def test_a_plot_takes_one_group():
    result = fc.sweep(by_age(), 40, {"omega[0-4]": [2, 5], "tau": [6, 7]})
    cells = result.plot(group="5+").images[0].get_array()
    assert cells[0, 1] == result.solutions[2].peak("I", "5+")[1]


def test_a_plot_that_cannot_be_drawn_says_why():
    result = fc.sweep(sir(), 1, {"sigma": [1, 2], "tau": [1, 2], "i0": [1, 2]})
    for options, message in [
        ({}, "3 vary"),
        ({"compartment": "i"}, "Did you mean 'I'"),
        ({"quantity": "peek"}, "Did you mean 'peak'"),
        ({"group": "old"}, "no group"),
    ]:
        with pytest.raises(fc.ModelError, match=message):
            result.plot(**options)
    with pytest.warns(fc.FracompWarning), pytest.raises(fc.ModelError, match="Every point"):
        fc.sweep(decay(), 1, {"k": [-1]}).plot()


def test_a_table_is_solved_row_by_row():
    import pandas as pd

    draws = pd.DataFrame({"omega": [2, 3, 4], "tau": [5.0, 6, 7], "i0": [1, 2, 3]}, [7, 7, 1])
    result = fc.sweep(ml_sir(), 50, draws)
    assert result.table[list(draws)].to_numpy().tolist() == draws.to_numpy().tolist()
    expected = fc.solve(ml_sir(omega=3, tau=6, i0=2), 50)["I"]
    assert result.solutions[1]["I"] == pytest.approx(expected)
    assert len(result.plot().lines) == 3
    with pytest.raises(fc.ModelError, match="two columns named 'tau'"):
        fc.sweep(ml_sir(), 50, draws[["tau", "tau"]])


def test_numbers_are_swept_with_no_model_for_each_point(monkeypatch):
    expected = fc.solve(ml_sir(alpha=0.7, omega=4), 50)["I"][-1]
    monkeypatch.delattr(fc.Model, "with_parameters")
    result = fc.sweep(ml_sir(), 50, {"alpha": [0.6, 0.7], "omega": [3, 4]})
    assert result.table["I final"][3] == expected
