"""Ctrl-C, sent to a real process in the middle of work that would take minutes."""

import signal
import subprocess
import sys

import pytest

SCRIPT = """
import numpy as np, pandas as pd, fracomp as fc, fracomp.models as models
model = models.ml_sir(omega="3 + cos(t + S / N)")
data = pd.DataFrame({{"I": [1.0, 5, 9]}}, [0, 1e6, 2e6])
{warm}
print("ready", flush=True)
{work}
"""
SOLVE = "fc.solve(model, 1, 'l1', dt=0.1).error"
WORK = {
    "l1": (SOLVE, "fc.solve(model, [1e7], 'l1', dt=0.1)"),
    "modes": (SOLVE, "fc.solve(model, [1e9])"),
    "sweep": (SOLVE, "fc.sweep(model, [1e9], {'tau': np.linspace(5, 9, 50)})"),
    "fit": (SOLVE, "fc.fit(model, data, free={'tau': (1, 40)})"),
    "simulate": ("fc.simulate(model, 1)", "fc.simulate(models.ml_sir(i0=100), 400, runs=1000)"),
}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("kind", WORK)
def test_ctrl_c_stops_long_work(kind):
    warm, work = WORK[kind]
    command = [sys.executable, "-c", SCRIPT.format(warm=warm, work=work)]
    pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    with subprocess.Popen(command, **pipes) as process:
        try:
            process.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(1.5)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=20)[1]
        finally:
            process.kill()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_is_not_lost_while_scipy_loads_its_sobol_tables():
    script = """
import os, signal, numpy as np, scipy.stats
from fracomp.inference.search import sobol_sequence
load = np.load
def interrupted(*args, **kwargs):
    np.load = load
    os.kill(os.getpid(), signal.SIGINT)
    return load(*args, **kwargs)
np.load = interrupted
sobol_sequence(2, np.random.default_rng(0))
print("went on")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "KeyboardInterrupt" in done.stderr
    assert not done.stdout


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("as_module", [False, True])
def test_ctrl_c_while_the_command_imports_gives_no_traceback(as_module, tmp_path):
    (script := tmp_path / "fracomp").write_text("from fracomp.cli import main; main()")
    start = ["-m", "fracomp"] if as_module else [str(script)]
    command = [sys.executable, "-X", "importtime", *start, "run", "sir"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "numpy" in line)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == -signal.SIGINT


def test_the_command_says_in_one_line_that_it_needs_the_compiler(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    command = [sys.executable, "-m", "fracomp", "run", "sir"]
    (line,) = subprocess.run(command, capture_output=True, text=True).stderr.splitlines()
    assert line.startswith("Error: NUMBA_DISABLE_JIT is set")
