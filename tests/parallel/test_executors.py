import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import pytest

import fracomp as fc
from fracomp.parallel import dispatch, executors, worker
from fracomp.parallel.executors import run_tasks
from fracomp.support.errors import warn
from fracomp.support.progress import Progress


class Inline(Executor):
    """Gets pickled work, as a remote executor does, and counts it."""

    calls = 0

    def submit(self, function, *args):
        self.calls += 1
        future = Future()
        self.settle(future, lambda: function(*args))
        return future

    def settle(self, future, call):
        future.set_result(call())


def process_pool(**options):
    # Workers then start from a process that has imported fracomp, which makes a new pool cheap.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["fracomp"])
    return ProcessPoolExecutor(2, context, **options)


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(executors, "cores", lambda: 2)


@pytest.fixture(params=["default", "threads", "processes", "client", "client's executor"])
def executor(request):
    if request.param == "default":
        yield None
    elif request.param.startswith("client"):
        client = request.getfixturevalue("dask_client")
        yield client if request.param == "client" else client.get_executor()
    else:
        with ThreadPoolExecutor(2) if request.param == "threads" else process_pool() as pool:
            yield pool


def run(function, items, executor=None, **options):
    return run_tasks(function, items, executor=executor, label="Testing", **options)


def test_results_come_in_order(executor):
    assert run(lambda x: x * x, range(150), executor) == [x * x for x in range(150)]
    assert run(lambda x: x, [], executor) == []


def test_equal_items_are_each_run(executor):
    assert len(set(run(lambda size: os.urandom(size), [16] * 5, executor))) == 5


def test_an_error_reaches_the_caller_as_itself(executor):
    def task(x):
        if x == 3:
            raise fc.DataError("Three.", "Avoid it.")

    with pytest.raises(fc.DataError) as raised:
        run(task, range(6), executor)
    assert raised.value.hint == "Avoid it."


def test_a_warning_reaches_the_caller_once(executor):
    with pytest.warns(fc.FracompWarning, match="Take care") as caught:
        run(lambda x: warn("Take care."), range(5), executor)
    assert [warning.filename for warning in caught] == [__file__]


def test_nested_tasks_stay_on_their_worker(executor):
    def outer(x):
        inner = run_tasks(lambda y: threading.get_ident(), range(4), label="Inner")
        return set(inner) == {threading.get_ident()}

    assert all(run(outer, range(4), executor))


def test_nesting_on_a_full_pool_does_not_deadlock():
    with ThreadPoolExecutor(1) as pool:
        assert run(lambda x: run(abs, [-x, x], pool), [1, 2], pool) == [[1, 1], [2, 2]]


def test_the_default_runs_tasks_side_by_side():
    barrier = threading.Barrier(2, timeout=30)
    assert sorted(run(lambda x: barrier.wait(), range(2))) == [0, 1]


def test_work_goes_in_chunks_and_slow_ones_are_split(monkeypatch):
    quick, slow = Inline(), Inline()
    monkeypatch.setattr(worker, "_CHUNK_SECONDS", 1e9)
    assert run(abs, range(1000), quick) == list(range(1000))
    monkeypatch.setattr(worker, "_CHUNK_SECONDS", -1)
    assert run(abs, range(1000), slow) == list(range(1000))
    assert quick.calls <= 64 and slow.calls == 1000


@pytest.mark.parametrize("pooled", [False, True])
def test_ctrl_c_stops_running_tasks_and_starts_no_more(pooled):
    begun, ended, both = [], threading.Semaphore(0), threading.Barrier(2, timeout=30)

    def endless(x):
        begun.append(x)
        try:
            with Progress("Task", 1) as progress:
                if both.wait() == 0:
                    signal.raise_signal(signal.SIGINT)
                for _ in range(6000):
                    time.sleep(0.01)
                    progress.update(0)
        finally:
            ended.release()

    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyboardInterrupt):
        run(endless, range(500), pool if pooled else None)
    assert ended.acquire(timeout=30) and ended.acquire(timeout=30)
    assert len(begun) == 2


def test_a_dead_pool_worker_loses_no_task(tmp_path):
    def task(x):
        if x == 70 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return -x

    with process_pool() as pool, pytest.warns(fc.FracompWarning, match="new pool"):
        assert run(task, range(200), pool) == [-x for x in range(200)]


def test_only_the_task_that_kills_its_workers_is_lost():
    def task(x):
        return os._exit(1) if x == 70 else x

    with process_pool() as pool, pytest.warns(fc.FracompWarning, match="new pool"):
        results = run(task, range(100), pool, if_lost=lambda x: f"lost {x}")
    assert results == [*range(70), "lost 70", *range(71, 100)]
    with process_pool() as pool, pytest.raises(fc.SolverError, match="Task 71 of 100"):
        run(task, range(100), pool)


def test_workers_that_cannot_start_are_an_error():
    pool = process_pool(initializer=os._exit, initargs=(1,))
    with pool, pytest.raises(fc.SolverError, match="keep dying"):
        run(abs, range(1000), pool, if_lost=str)


@pytest.mark.parametrize("raises", [True, False])
def test_a_pool_that_breaks_while_it_takes_work_is_replaced(raises):
    """In that race, Python's pool fails on a closed pipe, or never settles the future."""

    def submit(*_):
        with pytest.raises(BrokenExecutor):
            ProcessPoolExecutor.submit(pool, os._exit, 1).result()
        if raises:
            raise ValueError("bad value(s) in fds_to_keep")
        return Future()

    with process_pool() as pool, pytest.warns(fc.FracompWarning, match="new pool"):
        pool.submit = submit
        assert run(abs, [-1, -2], pool) == [1, 2]


@pytest.mark.parametrize("error", [EOFError, ConnectionRefusedError])
def test_a_pool_that_fails_to_start_a_worker_is_replaced(error):
    def submit(*_):
        raise error

    with process_pool() as pool, pytest.warns(fc.FracompWarning, match="new pool"):
        pool.submit = submit
        assert run(abs, [-1, -2], pool) == [1, 2]


def test_a_failed_future_is_sent_again():
    class Flaky(Inline):
        def settle(self, future, call):
            if self.calls == 2:
                future.set_exception(ConnectionError())
            else:
                future.set_result(call())

    assert run(abs, range(200), Flaky()) == list(range(200))


def test_cancelled_work_is_an_error():
    class Cancelling(Inline):
        def settle(self, future, call):
            future.cancel()

    with pytest.raises(fc.SolverError, match="cancelled"):
        run(abs, range(3), Cancelling())


@pytest.mark.parametrize("wrong", [4, "threads", ThreadPoolExecutor])
def test_what_is_no_executor_is_refused(wrong):
    with pytest.raises(fc.ModelError, match="is not an executor"):
        run(abs, [1], wrong)


def test_a_closed_executor_is_named():
    pool = ThreadPoolExecutor(1)
    pool.shutdown()
    with pytest.raises(fc.SolverError, match="takes no work"):
        run(abs, [1], pool)


def test_what_cannot_travel_is_named():
    class Unloadable:
        def __reduce__(self):
            return __import__, ("a_module_that_the_worker_lacks",)

    class Awkward(Exception):
        def __init__(self, *, code):
            super().__init__(f"code {code}")

    def awkward(x):
        raise Awkward(code=x)

    lock = threading.Lock()
    with pytest.raises(fc.ModelError, match=r"cannot be sent.*lock"):
        run(lambda x: lock, [1], Inline())
    with pytest.raises(fc.ModelError, match=r"cannot be sent.*lock"):
        run(lambda x: threading.Lock(), [1], Inline())
    with pytest.raises(fc.SolverError, match=r"cannot load.*a_module_that_the_worker_lacks"):
        run(str, [Unloadable()], Inline())
    with pytest.raises(fc.SolverError, match="Awkward: code 7"):
        run(awkward, [7], Inline())


def test_dask_loses_only_the_task_that_kills_and_not_one_beside_it():
    from distributed import KilledWorker

    class OneWorker(Executor):
        """As on Dask, all that a worker holds fails when it dies."""

        def __init__(self):
            self.held = []

        def submit(self, function, *args):
            if not self.held:
                threading.Timer(0.2, self.work).start()
            self.held.append((future := Future(), function, args))
            return future

        def work(self):
            held, self.held = self.held, []
            dies = any(b"fatal" in args[1] for *_, args in held)
            for future, function, args in held:
                if dies:
                    future.set_exception(KilledWorker("task", None, 3))
                else:
                    future.set_result(function(*args))

    results = run(str.upper, ["slow", "fatal"], OneWorker(), if_lost=lambda x: None)
    assert results == ["SLOW", None]


def test_a_cluster_with_no_workers_warns_while_it_waits(monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr(dispatch, "_PATIENCE", 0.1)
    local = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with (
        LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
        pytest.raises(fc.FracompWarning, match=r"no workers.*adapt"),
    ):
        run(abs, [1, 2], client)
