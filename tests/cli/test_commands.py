import os
import signal
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest

import fracomp as fc
from fracomp import models

DECAY = """\
import networkx as nx
import fracomp as fc

def build(people=100, k=0.5):
    graph = nx.DiGraph()
    graph.add_node("[bold]α", initial=people)
    graph.add_edge("[bold]α", "[/x]$^$", rate="k")
    return fc.Model(graph, dict(k=k))

model = build()
"""


def write(text, name="m.py"):
    Path(name).write_text(text, encoding="utf-8")


def failure(command, line):
    status, out, err = command(line)
    assert (status, out) == (1, "")
    assert err.startswith("Error: ") and err.count("\n") == 1
    return err


def test_run_reports_and_writes_the_solution(command):
    status, out, err = command("run ml_sir --set omega=4 --until 90 --out c.csv --plot c.png")
    solution = fc.solve(models.ml_sir(omega=4), 90)
    assert (status, err) == (0, "")
    time, height = solution.peak("I")
    row = ["I", f"{height:,.0f}", f"{time:.4g}", f"{solution['I'][-1]:,.0f}"]
    assert row in [line.split() for line in out.splitlines()]
    assert solution.method in out and f"{solution.error:.2g}" in out
    table = np.genfromtxt("c.csv", delimiter=",", names=True)
    assert table.dtype.names == ("t", "S", "I", "R")
    assert np.array_equal(table["I"], solution["I"])
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(os.listdir()) == ["c.csv", "c.png"]


def test_a_fixed_step_states_its_error(command):
    error = fc.solve(models.ml_sir(), 100, "l1", dt=1).error
    assert (
        f"l1 with dt = 1. Estimated error: {error:.2g}"
        in command("run ml_sir --until 100 --method l1 --dt 1")[1]
    )


@pytest.mark.parametrize(("name", "start"), [("a.PDF", b"%PDF"), ("a.svg", b"<?xml")])
def test_names_stay_text(command, name, start):
    write(DECAY)
    status, out, _ = command(f"run m.py --until 2 --plot {name}")
    assert status == 0 and "[bold]α" in out and "[/x]$^$" in out
    assert Path(name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("model", "left"),
    [
        ("m.py", "50"),
        ("m.py:model --set k=0.25", "75"),
        ("m.py:build --set people=10", "5"),
        ("m.py:build --set people=10 --set k=half/2 --set half=0.5", "7.5"),
    ],
)
def test_models_from_a_file(command, model, left):
    write(DECAY + "if __name__ == '__main__':\n    raise SystemExit\n")
    out = command(f"run {model} --until 1 --method l1 --dt 1")[1]
    assert out.splitlines()[1].split()[-1] == left


def test_a_file_imports_its_neighbours(command):
    os.mkdir("a b")
    write(DECAY, "a b/decay_neighbour.py")
    write("from decay_neighbour import model", "a b/m.py")
    assert command("equations 'a b/m.py'")[0] == 0


def test_equations(command):
    expected = models.caputo_sir(units="power").equations("latex")
    assert command("equations caputo_sir --set units=power --format latex")[1] == expected + "\n"


def test_list_and_version(command):
    out = command("list")[1]
    assert all(f"  {name}(" in out for name in (*models.__all__, *fc.available_kernels()))
    assert "omega=3" in out
    assert command("--version")[:2] == (0, f"fracomp {metadata.version('fracomp')}\n")


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("run mlsir", "Did you mean 'ml_sir'"),
        ("run none.py:model", "Cannot read none.py"),
        ("run ml_sir --set omega", "name=value"),
        ("run ml_sir --set omgea=2", "Did you mean 'omega'"),
        ("run ml_sir --set alpha=2", "(0, 1]"),
        ("run ml_sir --until -1", "forward from 0"),
        ("run ml_sir --until nan", "nan"),
        ("run ml_sir --until 1e15", "limit"),
        ("run ml_sir --method L1", "Did you mean 'l1'"),
        ("run ml_sir --dt 0", "not a step"),
        ("run ml_sir --rtol 2", "rtol"),
        ("run sir --set sigma=50 --method l1 --dt 1 --out c.csv", "Try dt="),
        ("equations sir --format pdf", "latex"),
    ],
)
def test_a_mistake_is_one_line(command, line, said):
    assert said in failure(command, line)
    assert not os.listdir()


@pytest.mark.parametrize(
    ("option", "said"),
    [
        ("--out c.xlsx", ".csv"),
        ("--plot c", ".png"),
        ("--out none/c.csv", "folder does not exist"),
        ("--plot folder.png", "is a folder"),
    ],
)
def test_a_bad_output_is_refused_before_the_model_is_read(command, option, said):
    os.mkdir("folder.png")
    assert said in failure(command, f"run none.py {option}")


@pytest.mark.parametrize(
    ("source", "said"),
    [
        ("x = 1\nmodel = (", "m.py, line 2: SyntaxError"),
        ("\0", "null bytes"),
        ("import no_such_module", "m.py, line 1: ModuleNotFoundError"),
        ("def model():\n    return 1 / 0", "m.py, line 2: ZeroDivisionError"),
        ("def model():\n    return model()", "RecursionError"),
        ("raise ValueError('two\\nlines')", "ValueError: two lines"),
        ("raise SystemExit(0)", "exited before"),
        ("def model(n): ...", "--set n="),
        ("def model(): ...", "NoneType, not a Model"),
        ("import networkx\nmodel = networkx.DiGraph()", "fracomp.Model(graph"),
        ("from fracomp.models import sir\nmodle = sir()", "Did you mean 'modle'"),
        ("from fracomp.models import sir\nsir(tau=-1)", "m.py, line 2: Edge 'I' -> 'R'"),
        (DECAY + "model = build(k=lambda t: [0.1][int(t)])", "IndexError"),
    ],
    ids=lambda text: text[-20:].replace("\0", "nul"),
)
def test_a_mistake_in_a_file_is_one_line(command, source, said):
    write(source)
    assert said in failure(command, "run m.py")


def test_the_file_is_suggested_for_its_bare_name(command):
    write(DECAY)
    assert "m.py:model" in failure(command, "run m")


def test_a_bug_is_not_disguised_as_a_mistake(command, monkeypatch):
    monkeypatch.setattr(fc.Model, "equations", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        command("equations sir")


def test_a_warning_is_one_line(command):
    write(DECAY + "import warnings\nwarnings.warn('Look\\n  out.', fc.FracompWarning)")
    status, _, err = command("equations m.py")
    assert (status, err) == (0, "Warning: Look out.\n")


def process(folder, *arguments, **environment):
    return subprocess.Popen(
        [sys.executable, "-m", "fracomp", *arguments],
        cwd=folder,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def test_an_ascii_terminal_with_no_display(tmp_path):
    write(DECAY, tmp_path / "m.py")
    settings = dict(PYTHONIOENCODING="ascii", DISPLAY="", MPLBACKEND="no_such_backend")
    with process(tmp_path, "run", "m.py", "--plot", "a.png", **settings) as child:
        out, err = child.communicate()
    assert child.returncode == 0, err
    assert r"[bold]\u03b1" in out
    assert (tmp_path / "a.png").exists()


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c(tmp_path):
    write(
        "import signal, time\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "print(flush=True)\n"
        "time.sleep(60)",
        tmp_path / "m.py",
    )
    with process(tmp_path, "run", "m.py", "--out", "c.csv") as child:
        child.stdout.readline()
        child.send_signal(signal.SIGINT)
        err = child.communicate()[1]
    assert child.returncode and "Traceback" not in err
    assert os.listdir(tmp_path) == ["m.py"]


def test_a_star_stays_text_on_windows(tmp_path):
    script = (
        "import os, sys, types, typer.core\n"
        "from fracomp.cli import main\n"
        "windows = types.SimpleNamespace(**{**vars(os), 'name': 'nt'})\n"
        "for name, module in list(sys.modules.items()):\n"
        "    if name.endswith(('typer.core', 'click.core')):\n"
        "        module.os = windows\n"
        "main()"
    )
    (tmp_path / "sir").touch()
    line = [sys.executable, "-c", script, "equations", "*"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert "Nothing called '*' is installed" in done.stderr
