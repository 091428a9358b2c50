import math
import socket
import sys
from pathlib import Path

import pandas as pd
import pytest

import fracomp as fc
from fracomp.cli import options
from fracomp.models import ml_sir

MODEL_FILE = """\
import numpy as np
from fracomp.models import ml_sir

model = ml_sir(omega=lambda t: 3 * np.exp(-t / 70))
"""


def test_sweep_prints_and_writes_every_point(command):
    status, out, err = command(
        "sweep ml_sir --vary alpha=0.7:0.9:3 --vary 'omega=2,max(3,4)' --set tau=5 --until 80 "
        "--out t.csv --plot t.png"
    )
    assert (status, err) == (0, "")
    table = pd.read_csv("t.csv")
    assert list(table["alpha"]) == [0.7, 0.7, 0.8, 0.8, 0.9, 0.9]
    day, height = fc.solve(ml_sir(alpha=0.8, omega=4, tau=5), 80).peak("I")
    assert table["I peak"][3] == pytest.approx(height, rel=1e-14)
    assert out.splitlines()[4].split()[:4] == ["0.8", "max(3,4)", f"{height:,.0f}", f"{day:.4g}"]
    assert Path("t.png").read_bytes().startswith(b"\x89PNG")


def test_schedules_and_lists_are_single_values(command):
    line = "sweep caputo_sir --vary 'sigma={0: 0.5, 9: 0.2}' --vary 'alpha=(0.7,0.8,0.9),1'"
    status, out, err = command(f"{line} --until 20")
    assert (status, err, len(out.splitlines())) == (0, "", 3)


def test_a_new_name_needs_no_value_if_it_is_varied(command):
    status, _, err = command("sweep sir --set sigma=2*w --vary w=0,1 --until 7 --out t.csv")
    assert (status, err) == (0, "")
    assert pd.read_csv("t.csv")["I final"][0] == pytest.approx(math.exp(-1), rel=1e-5)


@pytest.mark.parametrize(("initial", "refused"), [("N / 2", True), ("'N / 2'", False)])
def test_an_argument_that_is_built_into_the_graph_is_not_swept(command, initial, refused):
    Path("m.py").write_text(
        "import networkx as nx, fracomp as fc\n"
        "def model(N=10):\n"
        "    graph = nx.DiGraph()\n"
        f"    graph.add_node('A', initial={initial}, death='d / N')\n"
        "    return fc.Model(graph, dict(N=float(N), d=lambda t: t))\n"
    )
    status, out, err = command("sweep m.py --vary N=10,40 --until 1")
    if refused:
        assert status == 1 and "does more with its argument N" in err
    else:
        assert out.splitlines()[2].split()[:2] == ["40", "20"]


def test_one_failed_point_is_a_warning_and_all_are_an_error(command):
    status, out, err = command("sweep ml_sir --vary alpha=0.5,2")
    assert status == 0 and "failed" in out and err.startswith("Warning: 1 of 2 points failed")
    status, out, err = command("sweep ml_sir --vary alpha=2,3 --out t.csv")
    assert status == 1 and "Error: Every point failed" in err and not Path("t.csv").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--vary alpha", "is not name=values"),
        ("--vary alpah=1", "Did you mean 'alpha'"),
        ("--vary tau=1 --vary tau=2", "twice"),
        ("--vary tau=1,,2", "missing"),
        ("--vary N=10,000,20,000", "comma inside a number"),
        ("--vary tau=1:2", "FIRST:LAST:COUNT"),
        ("--vary tau=1:2:0.1", "FIRST:LAST:COUNT"),
        ("--vary tau=1:inf:3", "FIRST:LAST:COUNT"),
        ("--vary tau=1:2:99999999999", "limit"),
        ("--vary tau=1 --compartment X", "no compartment"),
        ("--vary tau=1,2 --vary omega=1,2 --vary i0=1,2 --plot p.png", "3 vary"),
        ("--vary tau=1 --scheduler ''", "--scheduler is empty"),
    ],
)
def test_a_mistake_gets_one_line(command, options, message):
    status, out, err = command(f"sweep ml_sir {options}")
    assert (status, out, err.count("\n")) == (1, "", 1) and message in err


def test_a_model_file_runs_on_a_scheduler(command, dask_cluster, dask_client):
    Path("m.py").write_text(MODEL_FILE)
    line, before = "sweep m.py --vary tau=5,6,7", dask_cluster.scheduler.n_tasks
    remote = command(f"{line} --scheduler {dask_cluster.scheduler_address}")
    assert remote == command(line) and remote[0] == 0
    assert dask_cluster.scheduler.n_tasks == before + 3


def test_a_scheduler_that_does_not_answer_is_named(command, monkeypatch):
    monkeypatch.setattr(options, "_TIMEOUT", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        status, _, err = command(f"sweep sir --vary tau=5 --scheduler {address}")
    assert status == 1 and f"Cannot reach a scheduler at '{address}'" in err


def test_without_dask_the_error_names_the_extra(command, dask_cluster, monkeypatch):
    line = f"sweep sir --vary tau=5 --scheduler {dask_cluster.scheduler_address}"
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "distributed", None)
        status, _, err = command(line)
    assert status == 1 and 'pip install ".[dask]"' in err
