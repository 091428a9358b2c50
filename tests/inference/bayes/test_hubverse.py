"""The table that a forecast hub takes."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fracomp as fc

COLUMNS = "reference_date,target,horizon,target_end_date,location,output_type,output_type_id,value"
LEVELS = """
    0.01 0.025 0.05 0.1 0.15 0.2 0.25 0.3 0.35 0.4 0.45 0.5
    0.55 0.6 0.65 0.7 0.75 0.8 0.85 0.9 0.95 0.975 0.99
""".split()  # noqa: SIM905
"""As FluSight's instructions to its teams list them."""
TARGET = "wk inc flu hosp"
DAYS = pd.date_range("2023-10-08", "2023-11-11")
WEEKS, AHEAD = DAYS[6::7], pd.date_range("2023-11-18", periods=4, freq="7D")
PLACES = {"01": 10, "US": 100, "NA": 0.2}
"""The arrivals in a day."""
ARRIVALS = fc.Flow(None, "A")


def arrivals():
    graph = nx.DiGraph()
    graph.add_node("A", birth="rate * factor")
    return fc.Model(graph, rate=10, factor=1).with_start("2023-10-07")


def sample(data, observe, loss="poisson", model=None):
    """The prior settles the rates, so that a forecast is its noise alone."""
    priors = {"factor": stats.norm(1, 1e-4)}
    return fc.sample(model or arrivals(), data, observe, priors, loss, method="laplace", draws=250)


@pytest.fixture(scope="module")
def places():
    model = fc.stratify(arrivals(), list(PLACES), parameters={"rate": PLACES})
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.poisson(rate, DAYS.size) for name, rate in PLACES.items()}, DAYS)
    return sample(data, {name: fc.Flow(None, "A", group=name) for name in PLACES}, model=model)


def test_the_file_is_as_flusight_asks(places):
    table = places.to_hubverse(AHEAD, TARGET)
    header, *lines = table.to_csv(index=False).splitlines()
    assert header == COLUMNS
    assert [line.rpartition(",")[0] for line in lines] == [
        f"2023-11-18,{TARGET},{horizon},{date:%Y-%m-%d},{place},quantile,{level}"
        for place in PLACES
        for horizon, date in enumerate(AHEAD)
        for level in LEVELS
    ]
    assert all(line.rpartition(",")[2].isdigit() for line in lines)
    assert np.diff(table["value"].to_numpy().reshape(-1, 23)).min() >= 0
    assert list(table["output_type_id"][:23]) == list(map(float, LEVELS))


def test_days_add_up_to_weeks(places):
    table = places.to_hubverse(AHEAD, TARGET)
    means = 7 * table["location"].map(PLACES).to_numpy()
    errors = table["value"] - stats.poisson.ppf(table["output_type_id"], means)
    assert np.all(np.abs(errors) <= 1 + 0.4 * np.sqrt(means))


@pytest.mark.parametrize(
    ("t", "period", "horizons"),
    [
        ("2023-11-18", 7, [0]),
        (["2023-11-11", "2023-11-18", "2023-12-02"], 7, [0, 1, 3]),
        (["2023-11-13", "2023-11-15"], 1, [0, 2]),
    ],
)
def test_horizons_count_periods_from_the_first_date(places, t, period, horizons):
    table, dates = places.to_hubverse(t, TARGET, period), np.ravel(t).tolist()
    assert list(table["horizon"].unique()) == horizons
    assert set(table["reference_date"]) == {pd.Timestamp(dates[0])}
    forecast = places.forecast(dates, list(map(float, LEVELS)), period)
    assert list(table["target_end_date"]) == list(forecast["date"])
    assert list(table["value"]) == list(forecast["value"])


def test_only_counts_are_rounded_and_none_is_negative():
    few = {"counts": [0, 3, 0, 0, 4], "rates": [0.1, 3.2, 0, 0.3, 4], "signed": [-1.5, 2, -3, 0, 1]}
    flow = fc.Flow(None, "A", scale=0.02)
    observe = {"counts": flow, "rates": flow, "signed": "A - 10 * t"}
    table = sample(pd.DataFrame(few, WEEKS), observe, "squares").to_hubverse(AHEAD, TARGET)
    counts, rates, signed = table["value"].to_numpy().reshape(3, -1)
    assert set(counts % 1) == {0} and np.any(rates % 1)
    assert counts.min() == rates.min() == 0 > signed.min()


def test_a_running_total_stays_one():
    data = pd.DataFrame({"US": [70, 140, 210, 280, 350]}, WEEKS)
    table = sample(data, fc.Flow(None, "A", cumulative=True)).to_hubverse(AHEAD, "wk cum")
    assert list(table["value"][11::23]) == pytest.approx([420, 490, 560, 630], abs=3)


def test_a_share_is_given_only_over_its_own_period():
    data = pd.DataFrame({"US": 25, "tested": 100}, WEEKS)
    posterior = sample(data, {"US": fc.Proportion(fc.Flow(None, "A", scale=0.25) / ARRIVALS)})
    values = posterior.to_hubverse(AHEAD[0], "wk share")["value"]
    assert list(values[[2, 11, 20]]) == pytest.approx([0.18, 0.25, 0.32], abs=0.011)
    with pytest.raises(fc.ModelError, match="shares over 7 days, which give no share over 14"):
        posterior.to_hubverse(AHEAD[0], "share", period=14)
    with pytest.raises(fc.ModelError, match="period=1 is no whole number of the rows"):
        sample(pd.Series(70, WEEKS), ARRIVALS).to_hubverse(AHEAD, TARGET, period=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": AHEAD[::-1]}, "rising order"),
        ({"t": []}, "rising order"),
        ({"t": ["2023-11-18", "2023-11-22"]}, "2023-11-22 is no whole number of periods of 7 days"),
        ({"t": ["2023-10-10", "2023-10-17"]}, "2023-10-10 begins before the model starts"),
        ({"target": None}, "target=None is no name"),
        ({"period": None}, "no whole number of days"),
        ({"period": 0.5}, "no whole number of days"),
    ],
)
def test_what_makes_no_table_is_refused(places, change, message):
    with pytest.raises(fc.ModelError, match=message):
        places.to_hubverse(**{"t": AHEAD, "target": TARGET} | change)


def test_data_without_dates_is_refused():
    posterior = sample(pd.Series(10, range(9)), ARRIVALS)
    with pytest.raises(fc.DataError, match="Index the data by dates"):
        posterior.to_hubverse([14, 21], TARGET)


def test_many_places_have_a_panel_each_and_a_short_summary():
    names = [f"P{place}" for place in range(10)]
    model = fc.stratify(arrivals(), names, parameters={"rate": 10})
    observe = {name: fc.Flow(None, "A", group=name) for name in names}
    priors = {"rate": fc.RandomWalk(10, every=2, sd=0.01, group_sd=0.01), "factor": (0.5, 2)}
    data = pd.DataFrame(70, WEEKS, names)
    posterior = fc.sample(
        model, data, observe, priors, "poisson", method="laplace", draws=10, weights=0
    )
    assert [panel.get_ylabel() for panel in posterior.plot(reproduction=False).figure.axes] == names
    lines = str(posterior).splitlines()
    assert len(lines) < 20 and any(line.startswith("factor") for line in lines)
    last = posterior.summary().filter(like="[P9]", axis=0).index[-1]
    assert [line.split()[0] for line in lines if "[P9]" in line] == [last]
    assert lines[-1].startswith(f"and {len(posterior.summary()) - len(lines) + 4} more")
