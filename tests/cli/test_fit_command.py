import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp.cli.observations import read_observed
from fracomp.models import ml_sir, sir
from fracomp.plugins import Gamma

SAMPLE = Path(__file__).parent / "fit_version_1.json"
"""Users hold files like this one. It is never edited, and must always run."""
RUN = f"run ml_sir --parameters {shlex.quote(str(SAMPLE))} --until 30 --out curves.csv"
FIT = "fit sir cases.csv --set N=1000 --where place=north --starts 2"


@pytest.fixture
def truth(command):
    solution = fc.solve(sir(N=1000, sigma="0.7 * exp(-t/90)", tau=5), 30)
    north = pd.DataFrame(
        {"total": 1000 - solution["S"], "out": solution["R"], "new": 0.4 * solution.flow("S", "I")},
        pd.date_range("2021-01-01", periods=31, name="date"),
    )
    pd.concat([north.assign(place="north"), (2 * north).assign(place="south")]).to_csv("cases.csv")
    return solution


def curve():
    return pd.read_csv("curves.csv")["I"].to_numpy()


def test_a_fit_is_written_and_run_again(command, truth):
    status, out, err = command(
        f"{FIT} --set 'sigma=s*exp(-t/90)' --observe 'total - out=I' --loss new=poisson "
        "--observe 'new=Flow(S, I, scale=share)' --free s=0.1:2 --free tau=1:20 --free share=0:1 "
        "--loss poisson --last 2021-01-25 --out fit.json --plot fit.png --forecast next.csv "
        "--until 2021-02-10"
    )
    assert (status, err) == (0, "")
    assert "to 2021-01-25" in out and "Wrote fit.json, next.csv and fit.png." in out
    saved = json.loads(Path("fit.json").read_text())
    assert saved.keys() == json.loads(SAMPLE.read_text()).keys()
    assert saved["parameters"] == pytest.approx({"s": 0.7, "tau": 5}, rel=1e-4)
    assert saved["observation_parameters"] == pytest.approx({"share": 0.4}, rel=1e-4)
    assert saved["intervals"]["tau"][0] < 5 < saved["intervals"]["tau"][1]
    ahead = fc.read_series("next.csv")
    assert str(ahead.index[-1].date()) == "2021-02-10"
    assert ahead["total - out"].to_numpy()[:31] == pytest.approx(truth["I"], rel=1e-3)
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    assert command("run sir --parameters fit.json --until 30 --out curves.csv")[::2] == (0, "")
    assert curve() == pytest.approx(truth["I"], rel=1e-3)


def test_on_a_scheduler(command, truth, dask_client, dask_cluster):
    line = f"{FIT} --observe out=R --free tau=1:20 --no-intervals"
    there = command(f"{line} --scheduler {dask_cluster.scheduler_address}")
    assert there[:2] == command(line)[:2] and there[0] == 0


@pytest.mark.parametrize(
    ("more", "changes", "scheme"),
    [
        ("", {}, dict(method="l1", dt=0.25)),
        ("--method auto", {}, {}),
        ("--dt 0.1", {}, dict(method="l1", dt=0.1)),
        ("--method l1 --dt 0.1 --set tau=2", {"tau": 2}, dict(method="l1", dt=0.1)),
    ],
)
def test_version_1_always_runs(command, more, changes, scheme):
    assert command(f"{RUN} {more}")[::2] == (0, "")
    model = ml_sir(N=763, gamma=0, omega="3.25 * exp(-t/70)", tau=1.75).with_parameters(**changes)
    assert np.allclose(curve(), fc.solve(model, 30, **scheme)["I"], rtol=1e-9)


def test_a_file_from_another_model_is_reported(command):
    status, _, err = command(RUN.replace("ml_sir", "ml_sis", 1))
    assert status == 0 and "was fitted with ml_sir, not ml_sis" in err


@pytest.mark.parametrize(
    ("change", "text"),
    [
        (('"version": 1', '"version": 2'), "format version 2, and this fracomp reads up to 1"),
        (('"version": 1', '"version": "1"'), "its 'version' is missing or not valid"),
        (("fracomp fit", "other"), "not a fit's parameters"),
        (("3.25", "NaN"), "its 'parameters' is"),
        (('"dt"', '"step"'), "its 'dt' is"),
        (("[]\n}", "["), "not JSON, or is cut short"),
        (('"tau": 1.75', '"tua": 1.75'), "With fit.json: Nothing in the model uses"),
        (None, "Cannot read fit.json"),
    ],
)
def test_bad_files(command, change, text):
    if change:
        Path("fit.json").write_text(SAMPLE.read_text().replace(*change))
    status, out, err = command("run ml_sir --parameters fit.json")
    assert (status, out, err.count("\n")) == (1, "", 1) and text in err


@pytest.mark.parametrize(
    ("more", "text"),
    [
        ("--free sigma", "is not name=value"),
        ("--free sigma=3", "is not LOW:HIGH"),
        ("--free tau=1:3", "names tau twice"),
        ("--observe nwe=I", "neither a column"),
        ("--observe 'new=S->I'", "Write Flow(S, I)"),
        ("--observe 'new=Flow(S, I, scael=2)'", "Did you mean 'scale'"),
        ("--loss poisson --loss squares", "given twice"),
        ("--last soon", "--last='soon' is not a date"),
        ("--out fit.txt", "End the name in .json"),
    ],
)
def test_bad_options(command, truth, more, text):
    status, out, err = command(f"{FIT} --observe out=R --free tau=1:20 {more}")
    assert (status, out, err.count("\n")) == (1, "", 1) and text in err


def test_flows_are_written_as_in_python():
    text = "Flow('I', None, group=0-4, period=7) + Flow(I, R, scale=(a) + (b), cumulative=True)"
    first = fc.Flow("I", None, group="0-4", period=7)
    assert read_observed(text) == first + fc.Flow("I", "R", scale="(a) + (b)", cumulative=True)


def test_columns_are_matched_regardless_of_case(command, truth):
    line = f"{FIT} --free tau=1:20 --no-intervals --observe 'total-out=I' --observe out=R"
    line += " --loss out=poisson"
    shouted = line.replace("total-out", "Total-OUT").replace("observe out", "observe Out")
    status, out, _ = command(shouted)
    assert status == 0 and out.lower() == command(line)[1].lower()


def test_an_argument_that_is_built_into_the_graph_is_not_fitted(command, truth):
    Path("m.py").write_text(
        "from fracomp.models import sir\ndef model(N=1000):\n    return sir(N=N, i0=N / 1000)\n"
    )
    status, _, err = command(
        "fit m.py cases.csv --where place=north --observe out=R --free N=9:2e3"
    )
    assert status == 1 and "does more with its argument N" in err


def test_a_flows_kernels_are_read_as_in_python():
    text = "Flow(S, I, delay=Gamma(mean=lag, sd=2), truncation=Tempered(Gamma(2, 3), 0.1), "
    flow = read_observed(text + "scale=max(a, b), period=previous)").flows[0]
    waits = dict(delay=Gamma(mean="lag", sd=2), truncation=fc.Tempered(Gamma(2, 3), 0.1))
    assert flow == fc.Flow("S", "I", scale="max(a, b)", period="previous", **waits)
    with pytest.raises(fc.ModelError, match="Did you mean 'Gamma'"):
        read_observed("Flow(S, I, delay=Gama(2, 3))")


def test_levels_are_fitted_from_initial_values_and_run_again(command):
    solution = fc.solve(sir(N=1e5, i0=50, sigma=fc.Schedule({0: 0.6, 14: 0.2})), 30)
    solution.to_frame().to_csv("cases.csv")
    status, out, err = command(
        "fit sir cases.csv --set N=1e5 --set i0=50 --set 'sigma={0: 1, 14: 1}' --observe I=I "
        "--free sigma@0=0.1:2 --free sigma@14=0.1:2 --initial sigma@0=0.5 --loss lognormal "
        "--no-intervals --out fit.json"
    )
    assert (status, err) == (0, "") and "There was one start" in out
    assert command("run sir --parameters fit.json --until 30 --out curves.csv")[0] == 0
    assert curve() == pytest.approx(solution["I"], rel=1e-4)


def test_rows_up_to_last_are_as_complete_as_the_file_has_them(command):
    cases = fc.solve(sir(N=1e6, i0=100, sigma=0.3, tau=5), 80).flow("S", "I")[1:]
    pd.DataFrame({"new": cases}, pd.RangeIndex(1, 81, name="day")).to_csv("old.csv")
    observe = "--observe 'new=Flow(S, I, truncation=Gamma(2, 1))' --free sigma=0.1:1"
    line = f"fit sir old.csv --set i0=100 --set tau=5 --start 0 --last 40 {observe} --out fit.json"
    assert command(line)[0] == 0
    saved = json.loads(Path("fit.json").read_text())
    assert saved["parameters"]["sigma"] == pytest.approx(0.3, rel=1e-5)
