"""No command writes over its own inputs, and a failed output costs no other."""

import os
import shutil
from pathlib import Path

import pytest

import fracomp as fc
from fracomp.inference.bayes.posterior import Posterior
from fracomp.inference.fit import Fit
from fracomp.models import sir

OBSERVED = "--set N=763 --start 1978-01-21 --observe in_bed=I"
FIT = f"fit sir data.csv {OBSERVED} --free tau=1:5 --starts 2"
SAMPLE = f"sample sir data.csv {OBSERVED} --prior tau=1:5 --method laplace --draws 10"
SCRIPT = """\
import pandas as pd
from fracomp.models import sir

{}
"""


@pytest.fixture(autouse=True)
def inputs(command, data, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    shutil.copy(data / "boarding_school_1978.csv", "data.csv")
    shutil.copy(Path(__file__).with_name("fit_version_1.json"), "fit.json")
    sir().save("m.toml")
    shutil.copy("m.toml", "model.csv")
    size = "sir(N=pd.read_csv('data.csv')['in_bed'].sum())"
    Path("m.py").write_text(SCRIPT.format(f"model = {size}"))
    Path("later.py").write_text(SCRIPT.format(f"def model():\n    return {size}"))
    os.mkdir("folder")
    os.link("data.csv", "hard.csv")
    links = {"soft.csv": "data.csv", "toml.png": "m.toml", "py.csv": "m.py", "json.csv": "fit.json"}
    for link, target in (links | {"here": ".", "new.png": "new.csv"}).items():
        os.symlink(target, link)


def contents():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.mark.parametrize(
    ("line", "what"),
    [
        (f"{SAMPLE} --out data.csv", "the data"),
        (f"{SAMPLE} --reproduction folder/../data.csv", "the data"),
        (f"{SAMPLE} --forecast '~/data.csv'", "the data"),
        (f"{FIT} --forecast soft.csv", "the data"),
        (f"{FIT} --forecast hard.csv", "the data"),
        (f"{FIT} --forecast here/data.csv", "the data"),
        (f"{SAMPLE} --out a.csv --forecast a.csv", "the file of --"),
        (f"{SAMPLE} --forecast a.csv --reproduction here/a.csv", "the file of --"),
        ("run sir --out new.csv --plot new.png", "the file of --"),
        ("run ml_sir --parameters fit.json --out json.csv", "the file of --parameters"),
        ("run model.csv --out model.csv", "the model's file"),
        ("simulate m.toml --plot toml.png", "the model's file"),
        ("compare sir m.toml+Caputo --plot toml.png", "the model's file"),
        ("sweep m.py:model --vary tau=2,3 --out py.csv", "the model's file"),
        ("run m.py --out data.csv", "a file that m.py reads"),
        ("run later.py --out soft.csv", "a file that later.py reads"),
    ],
)
def test_an_output_that_is_another_file_of_the_command_is_refused(command, line, what):
    before = contents()
    status, out, err = command(line)
    assert (status, out) == (1, "") and f"is also {what}" in err
    assert contents() == before


def test_an_earlier_output_is_replaced(command):
    Path("old.csv").write_text("old")
    assert command("run m.py --until 3 --out old.csv")[0] == 0
    assert Path("old.csv").read_text().startswith("t,S,I,R")


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("--period -7 --forecast f.csv", "does not fit"),
        ("--period nan --forecast f.csv", "does not fit"),
        ("--period 99 --forecast f.csv", "does not fit"),
        ("--period 7", "Add --forecast"),
        ("--observe 'convalescent=Flow(I, R)' --period 2.5 --forecast f.csv", "no whole number"),
        ("--draws 100000 --until 500 --forecast f.csv", "the limit"),
        ("--prior 'sigma=RandomWalk(1:2, every=1, sd=0.1)' --until 2000 --plot p.png", "levels"),
    ],
)
def test_a_forecast_is_checked_before_sampling(command, monkeypatch, more, words):
    monkeypatch.delattr("fracomp.inference.bayes.sample.sample")
    status, _, err = command(f"{SAMPLE} {more}")
    assert status == 1 and words in err


def test_a_reproduction_number_is_checked_before_sampling(command, monkeypatch):
    monkeypatch.delattr("fracomp.inference.bayes.sample.sample")
    Path("decay.py").write_text(
        "import fracomp as fc\nmodel = fc.from_equations({'I': '-I/tau'}, {'I': 9}, {'tau': 3})"
    )
    line = "sample decay.py data.csv --observe in_bed=I --prior tau=1:5 --reproduction r.csv"
    status, _, err = command(line)
    assert status == 1 and "no infection" in err


def fail_with(error):
    def fail(*_, **__):
        raise error

    return fail


def test_a_failed_output_costs_no_other(command, monkeypatch):
    monkeypatch.setattr(Posterior, "forecast", fail_with(fc.SolverError("Too far.")))
    status, out, err = command(f"{SAMPLE} --out d.csv --forecast f.csv --reproduction r.csv")
    assert status == 1 and "Error: f.csv was not written. Too far." in err
    assert out.startswith("Posterior given") and out.endswith("Wrote d.csv and r.csv.\n")
    assert [os.path.exists(name) for name in ("d.csv", "f.csv", "r.csv")] == [True, False, True]


def test_a_bug_in_the_summary_is_raised_after_the_files_are_written(command, monkeypatch):
    monkeypatch.setattr(Fit, "summary", fail_with(KeyError("bug")))
    with pytest.raises(KeyError, match="bug"):
        command(f"{FIT} --no-intervals --out new.json")
    assert os.path.exists("new.json")


def test_ctrl_c_among_the_outputs_keeps_the_summary(command, monkeypatch):
    monkeypatch.setattr(Posterior, "forecast", fail_with(KeyboardInterrupt()))
    status, out, _ = command(f"{SAMPLE} --forecast f.csv --reproduction r.csv")
    assert status == 130 and out.startswith("Posterior given")
    assert not os.path.exists("r.csv")
