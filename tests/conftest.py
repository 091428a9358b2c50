import gc
import logging
import os
import shlex
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
# The workers already fill the cores, and idle BLAS threads would spin on them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# So would the profilers of an idle Dask cluster.
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"
os.environ["DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL"] = "1s"

# A background job starts with Ctrl-C ignored, and so would the processes that the tests start.
signal.signal(signal.SIGINT, signal.default_int_handler)

# No deadline: whichever example comes first may pay for a compilation.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    # The cluster starts last, since it works even when idle.
    items.sort(key=lambda item: "dask_cluster" in item.fixturenames)
    # Searching the imported libraries for garbage would take a twentieth of the time.
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a shell line's ``fracomp`` arguments in an empty folder: (status, stdout, stderr)."""
    from fracomp.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line, comments=True))
        return stop.value.code or 0, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def dask_cluster():
    """Two worker processes on this machine. A worker that is killed starts again."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        # With None in its place, the scheduler would still take the usual port for its status.
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    ) as cluster:
        yield cluster


@pytest.fixture
def dask_client(dask_cluster):
    """For ``executor=``. ``dask_cluster.scheduler_address`` is for ``--scheduler``."""
    from distributed import Client

    with Client(dask_cluster, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
        yield client


@pytest.fixture(scope="session")
def data():
    """The folder of tidy outbreak data that the examples use."""
    return Path(__file__).parent.parent / "examples/data"
