"""A Series of people by period, as the value of a count."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import fracomp as fc

WEEKS = pd.date_range("2021-01-10", periods=3, freq="7D")
DOSES = pd.Series([700, 700, 0], WEEKS)


def campaign(doses, count="doses", start="2021-01-01"):
    graph = nx.DiGraph()
    graph.add_node("S", initial=1e6)
    graph.add_edge("S", "V", count=count)
    return fc.Model(graph, doses=doses).with_start(start)


def vaccinated(model, t):
    return list(fc.solve(model, t)["V"].round(6))


@pytest.mark.parametrize(
    "doses",
    [
        DOSES,
        DOSES[:2],
        DOSES[::-1],
        DOSES.asfreq("D"),
        DOSES.to_period("W"),
        DOSES.tz_localize("Europe/Rome"),
        DOSES.set_axis(WEEKS.astype(str)),
        DOSES.set_axis([9, 16, 23]),
        DOSES.shift(-6, "D").rename_axis("week_start"),
    ],
)
def test_each_row_is_moved_in_the_week_that_it_covers(doses):
    assert vaccinated(campaign(doses), [0, 2, 3, 9, 16, 60]) == [0, 0, 100, 700, 1400, 1400]


@pytest.mark.parametrize("frequency", ["MS", "ME"])
def test_monthly_rows_cover_calendar_months(frequency):
    doses = pd.Series([280, 620, 30], pd.date_range("2021-02-01", periods=3, freq=frequency))
    dates = ["2021-01-31", "2021-02-01", "2021-02-28", "2021-03-31", "2021-12-31"]
    assert vaccinated(campaign(doses), dates) == [0, 10, 280, 900, 930]


def test_those_before_the_start_and_in_absent_rows_are_not_moved():
    assert vaccinated(campaign(DOSES, start="2021-01-08"), [0, 2, 60]) == [0, 200, 900]
    gapped = pd.Series(70, [7, 14, 35])
    assert vaccinated(campaign(gapped), [0, 14, 28, 35, 60]) == [0, 140, 140, 210, 210]


def test_it_may_be_scaled_changed_and_given_by_group():
    assert vaccinated(campaign(DOSES, "0.5 * doses"), [0, 60]) == [0, 700]
    assert vaccinated(campaign(3).with_parameters(doses=DOSES), [0, 60]) == [0, 1400]
    for doses in ({"a": DOSES, "b": 2 * DOSES}, pd.DataFrame({"a": DOSES, "b": 2 * DOSES})):
        graph = campaign(0).graph
        graph.nodes["S"]["initial"] = "N"
        model = fc.Model(graph, N=1, doses=0).with_start("2021-01-01")
        model = fc.stratify(model, ["a", "b"], np.eye(2), {"N": [1e4, 1e4], "doses": doses})
        assert fc.solve(model, 60)["V", "b"][-1] == pytest.approx(2800)


def test_a_file_of_doses_is_an_edges_count(tmp_path):
    DOSES.rename("doses").to_csv(tmp_path / "doses.csv", index_label="date")
    graph = campaign(0).graph
    graph.edges["S", "V"]["count"] = fc.read_series(tmp_path / "doses.csv")["doses"]
    assert vaccinated(fc.Model(graph).with_start("2021-01-03"), [0, 7, 60]) == [0, 700, 1400]


def test_a_stored_model_moves_as_many(tmp_path):
    model = campaign(DOSES)
    model.save(tmp_path / "doses.toml")
    for again in (fc.load(tmp_path / "doses.toml"), pickle.loads(pickle.dumps(model))):
        assert vaccinated(again, [0, 9, 60]) == [0, 700, 1400]
        assert vaccinated(again.with_start("2021-01-10"), [0, 60]) == [0, 700]


def test_a_schedule_of_a_series_is_a_rate():
    model = campaign(fc.Schedule(DOSES), start="2021-01-10")
    assert vaccinated(model, [0, 60]) == [0, 9800]


@pytest.mark.parametrize(
    ("doses", "words"),
    [
        (DOSES[:1], "no usual spacing.*Pulses"),
        (pd.Series(1, [7, 14, 21, 22]), "mostly 7 apart, but also 1"),
        (pd.Series([1, 1, None, 1], [7, 14, 21, 28]), "no value at 21"),
        (-DOSES, "has -700 at 2021-01-10"),
        (pd.concat([DOSES, DOSES]), "one value for each time"),
    ],
)
def test_counts_that_are_not_clear_are_refused(doses, words):
    with pytest.raises(fc.ModelError, match=words):
        campaign(doses)


def test_a_series_is_no_rate():
    graph = campaign(0).graph
    graph.add_edge("V", "S", rate="waning")
    with pytest.raises(fc.ModelError, match=r"'doses' is a Series.*Schedule\(series\)"):
        fc.Model(graph, doses=DOSES, waning="doses / 1e6")
