"""``fracomp sample``."""

from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

import fracomp as fc
from fracomp.models import sir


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
    ],
)
def test_mistakes(sample, more, words):
    status, _, err = sample(more)
    assert status == 1
    assert words in err
