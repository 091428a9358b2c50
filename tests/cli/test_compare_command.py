from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp.models import sir

COMPARE = "compare --data cases.csv --set N=1e5 --set i0=100 --starts 2"
CASES = "--observe 'new=Flow(S, I, scale=share)' --free share=0.05:1 --start 2020-12-31"


@pytest.fixture
def data(command):
    maker = fc.constructive(sir(N=1e5, i0=100), 0.7)
    means = 0.4 * fc.solve(maker, 40).flow("S", "I")[1:]
    dates = pd.date_range("2021-01-01", periods=40, name="date")
    table = pd.DataFrame({"new": np.random.default_rng(0).poisson(means)}, dates)
    table.to_csv("cases.csv")
    return table


def test_each_model_is_fitted_with_the_names_that_it_has(command, data):
    status, out, err = command(
        f"{COMPARE} sir sir+constructive sir+Caputo {CASES} --loss poisson --set 'sigma=r/tau' "
        "--free r=1:10 --free alpha=0.4:1 --out scores.csv --plot fits.png --log --until 2021-03-01"
    )
    assert status == 0 and "Wrote scores.csv and fits.png." in out
    scores = pd.read_csv("scores.csv", index_col="model")
    assert list(scores["parameters"]) == [2, 3, 3] and scores["aic"].idxmin() == "sir+constructive"
    observe, free = fc.Flow("S", "I", scale="share"), {"sigma": (0.1, 2), "share": (0.05, 1)}
    alone = fc.fit(sir(N=1e5, i0=100), data, observe, free, "poisson", "2020-12-31", starts=2)
    assert scores.loc["sir", "aic"] == pytest.approx(alone.aic, abs=0.01)
    rows = {label: cells for label, *cells in map(str.split, out.split("\n\n")[0].splitlines())}
    assert rows["sir+constructive"] == ["sir+Caputo", "sir"]
    assert rows["units"] == ["pass", "FAIL", "pass"]
    assert float(rows["order"][0]) == pytest.approx(0.7, abs=0.02)
    assert "Poisson counts do" in out and not err


@pytest.mark.parametrize(
    ("given", "names"),
    [
        ("x/a/m.toml x/a/m.toml+Caputo sir", "m.toml m.toml+Caputo sir"),
        ("x/a/m.toml x/b/m.toml", "a/m.toml b/m.toml"),
        ("sir sir.toml", "sir sir.toml"),
    ],
)
def test_files_get_short_and_distinct_names(command, given, names):
    for file in map(Path, ["x/a/m.toml", "x/b/m.toml", "sir.toml"]):
        file.parent.mkdir(parents=True, exist_ok=True)
        sir().save(file)
    assert command(f"compare {given} --until 2")[1].splitlines()[0].split() == names.split()


def test_the_page_is_written(command, data):
    assert command(f"{COMPARE} sir {CASES} --last 2021-01-20 --out fits.html")[0] == 0
    assert "Fit to 20 values" in Path("fits.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("compare sir --free tau=1:9", "--free needs --data"),
        ("compare sir --add-all", "--add-all needs --data"),
        (f"{COMPARE} sir --observe new=I", "needs --observe and --free"),
        (f"{COMPARE} sir ml_sir {CASES} --free omgea=1:9", "has 'omgea'. Did you mean 'omega'?"),
        (f"{COMPARE} sir {CASES} --free scale=1:9", "None of the models has 'scale'"),
        (f"{COMPARE} sir ml_sir --observe new=I --free omega=1:9", "sir has none of the param"),
        (f"{COMPARE} sis --observe new=R --free tau=1:9", "Model 'sis': Column 'new'"),
        (f"{COMPARE} sir {CASES} --out cases.csv", "is also the data"),
    ],
)
def test_a_mistake_is_named(command, data, line, words):
    status, _, err = command(line)
    assert status == 1 and words in err
