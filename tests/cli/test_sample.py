"""``fracomp sample``."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import fracomp as fc
from fracomp.models import sir
from tests.inference.cases import line


@pytest.fixture
def sample(command, data):
    school = f"sample sir {data / 'boarding_school_1978.csv'} --set N=763 --start 1978-01-21"
    return lambda more: command(f"{school} --observe in_bed=I --method laplace --draws 20 {more}")


def test_it_writes_what_the_api_gives(sample, data):
    status, out, _ = sample(
        "--prior tau=1:5 --prior 'sigma=RandomWalk(stats.lognorm(0.3, scale=1.7), 5, sd=0:0.3)' "
        "--first 1978-01-23 --last 1978-02-02 --until 1978-02-10 --quantiles 0.1,0.9 "
        "--out draws.csv --forecast q.csv --reproduction r.csv --plot p.png"
    )
    assert status == 0
    assert "walk_sd[sigma]" in out
    assert "Wrote draws.csv, q.csv, r.csv and p.png." in out
    table = fc.read_series(data / "boarding_school_1978.csv")["1978-01-23":"1978-02-02"]
    walk = fc.RandomWalk(stats.lognorm(0.3, scale=1.7), every=5, sd=(0, 0.3))
    priors, options = {"tau": (1, 5), "sigma": walk}, dict(method="laplace", draws=20)
    posterior = fc.sample(sir(N=763), table, {"in_bed": "I"}, priors, start="1978-01-21", **options)
    assert pd.read_csv("draws.csv").to_numpy() == pytest.approx(posterior.draws.to_numpy())
    for name, method in (("q.csv", posterior.forecast), ("r.csv", posterior.reproduction_number)):
        found, expected = pd.read_csv(name), method("1978-02-10", [0.1, 0.9])
        assert list(found["value"]) == pytest.approx(list(expected["value"]))
        assert found["date"].iloc[-1] == "1978-02-10"
    assert Path("p.png").stat().st_size
    found = pd.read_csv("q.csv")
    assert list(found) == ["column", "date", "quantile", "value", "future"]
    assert list(found["future"]) == list(found["date"] > "1978-02-02")


PLACES = ["01", "02", "04", "05", "06", "08", "09", "US", "NA"]


@pytest.fixture
def places(command):
    """Runs on a wide file, to 2023-11-11. The place at position k has 70 (k + 1) in a week."""
    rates = {place: 10 * (k + 1) for k, place in enumerate(PLACES)}
    fc.stratify(
        line(a=0, b="c * rate", c=1, rate=1), PLACES, parameters={"rate": rates, "a": 0}
    ).save("m.toml")
    weeks = pd.date_range("2023-10-07", "2023-11-11", freq="7D", name="date")
    table = 7 * pd.DataFrame(rates, weeks)
    table.to_csv("ends.csv")
    table.shift(-6, "D").rename_axis("week_start").to_csv("starts.csv")
    options = "--start 2023-09-30 --prior c=0.5:2 --loss poisson --method laplace --draws 25"
    return lambda more: command(f"sample m.toml {more} {options} --observe '*=Flow(None, X)'")


@pytest.mark.parametrize("file", ["ends.csv", "starts.csv"])
def test_a_hubs_file_for_many_places(places, file):
    assert places(f"{file} --hubverse hub.csv --target 'wk inc flu hosp'")[0] == 0
    table = pd.read_csv("hub.csv", dtype=str, keep_default_na=False)
    assert set(table["reference_date"]) == {"2023-11-18"}
    medians = table.query("output_type_id == '0.5'")
    assert list(medians["horizon"]) == list("0123") * 9
    last = medians.query("target_end_date == '2023-12-09'")
    assert list(last["location"]) == PLACES
    assert list(map(int, last["value"])) == pytest.approx(list(range(70, 700, 70)), rel=0.06)


def test_the_dates_of_a_hubs_file_and_the_future_of_totals(places):
    files = "--hubverse hub.csv --target x --forecast q.csv"
    assert (
        places(f"starts.csv {files} --period 7 --reference-date 2023-11-25 --until 2023-12-02")[0]
        == 0
    )
    assert set(pd.read_csv("hub.csv")["target_end_date"]) == {"2023-11-25", "2023-12-02"}
    assert pd.read_csv("q.csv").query("future")["date"].min() == "2023-11-18"


def test_each_groups_own_number_and_the_plot_run_to_the_hubs_last_date(command, monkeypatch):
    """Nearly all stay susceptible, so a town's R(t) is its sigma times tau."""
    rates = {"north": 0.3, "south": 0.2}
    model = fc.stratify(
        sir(tau=4, gamma=0), list(rates), parameters={"sigma": rates, "N": 1e9, "i0": 1000}
    )
    model.save("m.toml")
    days = pd.date_range("2024-01-01", periods=6, name="date")
    growth = {town: np.exp((rate - 1 / 4) * np.arange(6)) for town, rate in rates.items()}
    (1000 * pd.DataFrame(growth, days)).round().to_csv("d.csv")
    figures = []
    monkeypatch.setattr(
        Figure, "savefig", lambda self, path, **_: figures.append(self) or Path(path).touch()
    )
    common = (
        "sample m.toml d.csv --observe '*=I' --prior tau=3:5 --loss poisson --method laplace "
        "--draws 10 --no-chance --hubverse h.csv --target x --quantiles 0.5 --reproduction r.csv"
    )
    status, _, err = command(f"{common} --by-group --plot p.png")
    assert status == 0, err
    last = pd.read_csv("r.csv").groupby("group").last()
    assert dict(last["value"]) == pytest.approx({"north": 1.2, "south": 0.8}, rel=0.03)
    assert set(last["date"]) == {pd.read_csv("h.csv")["target_end_date"].max()} == {"2024-02-03"}
    top, *_, foot = figures[0].axes
    assert top.lines[0].get_xdata()[-1] == pd.Timestamp("2024-02-03")
    assert "all groups" in foot.get_ylabel()
    assert command(common)[0] == 0
    assert list(pd.read_csv("r.csv")) == ["date", "quantile", "value"]


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("--prior 'tau=lognormal(1)'", "Did you mean 'lognorm'"),
        ("--prior 'tau=lognorm()'", "lognorm(): missing"),
        ("--prior 'tau=lognorm(1, scale=x)'", "'x' is no prior"),
        ("--prior 'tau=__import__(os)'", "no prior"),
        ("--prior tau=3", "set it in the model"),
        ("--prior tau=1:2:3", "no pair of bounds"),
        ("--prior tau=1:5 --quantiles 5,95", "between 0 and 1"),
        ("--prior tau=1:5 --first 1979-01-01", "No row"),
        ("--prior tau=1:5 --hubverse h.csv", "go together"),
        ("--prior tau=1:5 --reference-date 1978-02-11", "go together"),
        ("--prior tau=1:5 --hubverse h.csv --target x --period 0", "no whole number of days"),
        ("--prior tau=1:5 --hubverse h.csv --target x --until 1978-02-05", "date, 1978-02-11"),
        ("--prior tau=1:5 --reproduction r.csv --by-group", "a model with groups"),
        ("--prior tau=1:5 --observe '*=I'", "needs a model with one stratification"),
    ],
)
def test_mistakes(sample, more, words):
    status, _, err = sample(more)
    assert status == 1
    assert words in err
