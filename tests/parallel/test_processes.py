"""The local processes that long tasks get by default."""

import os
import signal

import pytest

import fracomp as fc
from fracomp.parallel import executors, processes


def test_a_killed_worker_loses_no_task(tmp_path, monkeypatch):
    def task(x):
        if x == 1 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return x, os.environ["MKL_NUM_THREADS"], signal.getsignal(signal.SIGINT)

    monkeypatch.setattr(processes, "cores", lambda: 2)
    with pytest.warns(fc.FracompWarning, match="new pool"):
        found = processes.run_long_tasks(
            task, range(4), executor=None, label="Testing", seconds=1e3, ticks=4
        )
    assert found == [(x, "1", signal.SIG_IGN) for x in range(4)]


def test_the_cores_are_those_that_loky_finds_granted(monkeypatch):
    monkeypatch.setattr("loky.backend.context._cpu_count_cgroup", lambda count: 1)
    assert executors.cores() == 1
