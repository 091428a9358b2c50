"""The example that forecasts influenza, on a few places. tests/benchmarks/flu.py scores it."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"
ORIGIN = pd.Timestamp("2025-02-22")
PLACES = ["AK", "CA", "NY", "VT", "WY"]
COLUMNS = [
    *("reference_date", "target", "horizon", "target_end_date"),
    *("location", "output_type", "output_type_id", "value"),
]
LEVELS = [0.01, 0.025, *(k / 100 for k in range(5, 100, 5)), 0.975, 0.99]


@pytest.fixture(scope="module")
def flu():
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / "flu_forecasts.py")))


@pytest.fixture(scope="module")
def reports(flu):
    return flu.as_it_stood(ORIGIN)[PLACES]


@pytest.fixture(scope="module")
def table(flu, reports):
    return flu.forecast(reports, flu.read_population())


def quantiles(table):
    return table.pivot(index=["location", "horizon"], columns="output_type_id", values="value")


def test_the_table_is_flusights(table):
    assert sorted(table.columns) == sorted(COLUMNS)
    assert set(table["target"]) == {"wk inc flu hosp"}
    assert set(table["output_type"]) == {"quantile"}
    assert set(pd.to_datetime(table["reference_date"])) == {pd.Timestamp("2025-03-01")}
    ends = pd.Timestamp("2025-03-01") + pd.to_timedelta(7 * table["horizon"], unit="D")
    assert (pd.to_datetime(table["target_end_date"]) == ends).all()
    values = quantiles(table)
    assert values.index.tolist() == [(place, week) for place in PLACES for week in range(4)]
    assert values.columns.tolist() == LEVELS
    assert table["value"].dtype.kind == "i"
    assert (values[0.01] >= 0).all()
    assert (np.diff(values, axis=1) >= 0).all()


def test_no_later_report_reaches_the_forecast(flu, table, tmp_path):
    released = pd.read_csv(EXAMPLES / "data/flu_reports.csv", parse_dates=["date", "as_of"])
    later = released["as_of"] > ORIGIN
    assert (released.loc[later, "date"] <= ORIGIN).any()  # Some of them revise the fitted weeks.
    released.loc[later, "admissions"] *= 10
    released.to_csv(tmp_path / "changed.csv", index=False)

    def forecast_with_releases_to(day):
        reports = flu.as_it_stood(day, tmp_path / "changed.csv").loc[:ORIGIN, PLACES]
        return flu.forecast(reports, flu.read_population())

    assert forecast_with_releases_to(ORIGIN).equals(table)
    assert not forecast_with_releases_to("2025-03-01").equals(table)


def test_it_survives_gaps_and_tiny_counts(flu, reports, table):
    damaged = reports.astype(float).drop(pd.Timestamp("2025-02-01"))
    damaged.loc["2024-12-01":, "AK"] = np.nan
    damaged.loc[:"2024-07-01", "VT"] = np.nan
    damaged.loc[ORIGIN, "NY"] = 3
    damaged["WY"] = 0.0
    found, whole = quantiles(flu.forecast(damaged, flu.read_population())), quantiles(table)
    assert found.index.equals(whole.index)
    assert (found.loc["WY", 0.5] <= 1).all()
    for place in ("AK", "CA", "NY", "VT"):
        usual = whole.loc[(place, 0), 0.5]
        assert found.loc[(place, 0), 0.05] < usual < found.loc[(place, 0), 0.95]


def test_the_rows_may_be_in_any_order_and_dated_by_text(flu, reports, table):
    as_text = reports.set_axis(reports.index.strftime("%Y-%m-%d"))[::-1]
    assert quantiles(flu.forecast(as_text, flu.read_population())).equals(quantiles(table))


def test_it_needs_an_earlier_season(flu, reports):
    with pytest.raises(ValueError, match="no earlier season"):
        flu.forecast(reports["2024-07-01":], flu.read_population())
