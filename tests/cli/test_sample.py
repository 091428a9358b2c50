"""``fracomp sample``."""

from pathlib import Path

import pandas as pd
import pytest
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
        ("--prior tau=1:5 --observe '*=I'", "needs a model with one stratification"),
    ],
)
def test_mistakes(sample, more, words):
    status, _, err = sample(more)
    assert status == 1
    assert words in err
